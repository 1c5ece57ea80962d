"""Where `wgcli` and `python -m wgcli` start."""

import signal


def main() -> None:
    # Until the command line has loaded there is nothing to save, so Ctrl-C may end it at once.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from wgcli import cli

    cli.main()


if __name__ == "__main__":
    main()
