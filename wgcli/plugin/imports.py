"""The user's own modules that a plug-in imports. Its results depend on them as on its own file."""

import ast
import sys
from importlib.util import find_spec
from pathlib import Path

from wgcli.errors import PluginError
from wgcli.support.files import file_hash

_NOT_THE_USERS = {"wgcli", "__main__", *sys.stdlib_module_names}
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


def imported_hashes(code: bytes) -> tuple[str, ...]:
    """The SHA-256 of each of the user's files that this code imports, directly or not."""
    hashes: dict[Path, str] = {}
    pending = [code]
    while pending:
        for name in _imported_names(pending.pop()):
            for path in _own_files(name):
                if path not in hashes:
                    hashes[path] = file_hash(path, PluginError)
                    pending += [path.read_bytes()] if path.suffix == ".py" else []
    return tuple(hashes.values())


def _imported_names(code: bytes) -> list[str]:
    """The top-level modules and packages in all import statements, also those within functions."""
    try:
        nodes = ast.walk(ast.parse(code))
    except SyntaxError:  # A package may hold a draft that nothing imports.
        return []
    names = []
    for node in nodes:
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names.append(node.module)
    return sorted({name.partition(".")[0] for name in names} - _NOT_THE_USERS)


def _own_files(name: str) -> list[Path]:
    """The file of a module, or all those of a package; none if it is an installed library."""
    try:
        spec = find_spec(name)
    except ValueError:  # The module was made in memory.
        return []
    if spec is None:
        return []
    places = spec.submodule_search_locations or filter(None, [spec.origin])
    files = []
    for place in map(Path, places):
        if _LIBRARY_FOLDERS.isdisjoint(place.parts):
            files += sorted(place.rglob("*.py")) if place.is_dir() else [place]
    return [file for file in files if file.is_file()]
