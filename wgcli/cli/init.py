"""`wgcli init`."""

import click

from wgcli.cli.console import Console
from wgcli.study.examples import STARTER, example_summaries, example_text


def _complete(ctx: click.Context, parameter: click.Parameter, start: str) -> list[str]:
    return [name for name in example_summaries() if name.startswith(start)]


@click.command("init")
@click.argument("name", default=STARTER, required=False, shell_complete=_complete)
@click.option("--list", "listing", is_flag=True, help="List the shipped examples.")
def command(name: str, listing: bool) -> None:
    """Print a commented config, or the shipped example NAME.

    \b
    Examples:
      wgcli init > study.yaml
      wgcli init singular-corner | wgcli study - --check
    """
    if listing:
        summaries = example_summaries()
        width = max(map(len, summaries))
        text = "".join(f"{example:{width}}  {line}\n" for example, line in summaries.items())
    else:
        text = example_text(name)
    Console.current().result(text)
