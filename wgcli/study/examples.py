"""The example configs that are shipped with the package."""

import glob
import json
import os
import re
from pathlib import Path

from wgcli.errors import ConfigError
from wgcli.support.text import suggest

STARTER = "starter"
_PACKAGE = Path(__file__).resolve().parents[1]


def _root() -> Path:
    """The folder that holds configs/ and meshes/: in an installed wheel, or else a checkout."""
    installed = _PACKAGE / "examples"
    return installed if installed.is_dir() else _PACKAGE.parent


def _files() -> dict[str, Path]:
    return {path.stem: path for path in sorted((_root() / "configs").glob("*.yaml"))}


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
        folder = str(_root() / "meshes")
        folder = glob.escape(folder) if "*" in match[1] else folder
        return json.dumps(os.path.join(folder, match[1]), ensure_ascii=False)

    return re.sub(r"\.\./meshes/([\w.*-]+)", absolute, path.read_text(encoding="utf-8"))
