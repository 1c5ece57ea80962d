"""`wgcli init`, and the example configs that are shipped with the package."""

import glob
import json
import os
import re
from pathlib import Path

import click

from wgcli.cli.console import Console
from wgcli.errors import ConfigError
from wgcli.support.text import suggest

STARTER = "starter"
_PACKAGE = Path(__file__).resolve().parents[1]
# The folders configs/ and meshes/ lie in an installed wheel, or else in a checkout.
_ROOT = _PACKAGE / "examples" if (_PACKAGE / "examples").is_dir() else _PACKAGE.parent


def _files() -> dict[str, Path]:
    return {path.stem: path for path in sorted((_ROOT / "configs").glob("*.yaml"))}


def example_summaries() -> dict[str, str]:
    """Each example's name and first line."""
    texts = {name: path.read_text(encoding="utf-8") for name, path in _files().items()}
    return {name: text.partition("\n")[0].lstrip("# ") for name, text in texts.items()}


def example_text(name: str) -> str:
    """An example, with its meshes named by absolute paths so that it runs from any folder."""
    files = _files()
    path = files.get(name.lower().removesuffix(".yaml"))
    if path is None:
        hint = suggest(name, files)
        raise ConfigError(f"There is no example '{name}'.{hint} Choose from {', '.join(files)}.")

    def absolute(match: re.Match[str]) -> str:
        folder = str(_ROOT / "meshes")
        folder = glob.escape(folder) if "*" in match[1] else folder
        return json.dumps(os.path.join(folder, match[1]), ensure_ascii=False)

    return re.sub(r"\.\./meshes/([\w.*-]+)", absolute, path.read_text(encoding="utf-8"))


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
