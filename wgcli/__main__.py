"""`python -m wgcli` is the same as `wgcli`."""

from wgcli.cli import main

if __name__ == "__main__":
    main()
