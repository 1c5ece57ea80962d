"""`wgcli completion`."""

import click
from click.shell_completion import BashComplete, FishComplete, ZshComplete

from wgcli.cli.console import Console

SHELLS = {"bash": BashComplete, "zsh": ZshComplete, "fish": FishComplete}


@click.command("completion")
@click.argument("shell", type=click.Choice(list(SHELLS)))
def command(shell: str) -> None:
    """Print the script that makes a shell complete wgcli's commands.

    \b
    Example, as a line of ~/.bashrc:
      eval "$(wgcli completion bash)"
    """
    root = click.get_current_context().find_root().command
    Console.current().result(SHELLS[shell](root, {}, "wgcli", "_WGCLI_COMPLETE").source() + "\n")
