"""The mesh files that a config names, and the options with which each is read."""

import glob
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from wgcli.errors import ConfigError
from wgcli.mesh.read_options import ReadOptions
from wgcli.study.config import keys
from wgcli.study.config.document import Document, Key
from wgcli.study.config.yaml_text import BACKSLASH
from wgcli.support.paths import relative_path
from wgcli.support.text import plural

_TAGS: Key = ("mesh", "tags")


def named_files(document: Document) -> Iterator[str]:
    """The mesh files that a config names. A name that stands for no file is passed over."""
    for key in (("mesh", "file"), ("mesh", "files"), _TAGS):
        value = document.get(*key)
        for pattern in value if isinstance(value, list) else [value]:
            with suppress(ConfigError):
                yield from paths_of(document, key, pattern)


def natural_order(path: str) -> list[tuple[int, str]]:
    """A sort key that puts mesh_2 before mesh_10."""
    parts = re.split(r"([0-9]+)", path)
    return [(int(part), "") if i % 2 else (0, part.lower()) for i, part in enumerate(parts)]


def paths_of(document: Document, key: Key, pattern: Any) -> list[str]:
    """The files that a name or a glob stands for, as paths from the working folder."""
    pattern = str(pattern) if type(pattern) in (int, float) else pattern
    if not isinstance(pattern, str) or not pattern:
        raise document.error(key, f"found {pattern!r}. Give the name of a mesh file.")
    pattern = os.path.expanduser(pattern)
    # What is typed on the command line is first looked for from there.
    folders = [Path(), document.folder] if document.is_overridden(key) else [document.folder]
    for folder in folders:
        for spelling in () if "\0" in pattern else (pattern, pattern.replace("\\", "/")):
            if os.path.exists(folder / spelling):
                return [relative_path(folder / spelling)]
            if found := glob.glob(spelling, root_dir=folder, recursive=True):
                paths = [relative_path(folder / name) for name in sorted(found, key=natural_order)]
                return _without_companions(paths)
    if not pattern.isprintable():
        raise document.error(key, f"found {pattern!r}. {BACKSLASH}")
    if len(parts := re.split(r"\s*,\s*", pattern)) > 1:
        return [path for part in parts for path in paths_of(document, key, part)]
    if glob.escape(pattern) != pattern:
        folder = document.folder.resolve()
        raise document.error(key, f"no file matches '{pattern}', looking from {folder}.")
    return [str((document.folder / pattern).absolute())]


def _without_companions(paths: list[str]) -> list[str]:
    """The paths without each .node that has its .ele, since the two are one mesh."""
    return [p for p in paths if not (p.endswith(".node") and p[:-4] + "ele" in paths)]


def listed_paths(document: Document, key: Key) -> list[tuple[Key, str]]:
    """The files that a name, a glob or a list of them stands for, each with the key to blame."""
    if (value := document.get(*key)) is None:
        return []
    patterns = {key: value}
    if isinstance(value, list) and value:
        patterns = {(*key, index): pattern for index, pattern in enumerate(value)}
    return [(at, path) for at in patterns for path in paths_of(document, at, patterns[at])]


def read_options(document: Document, allow_outside: bool) -> ReadOptions:
    """The options for reading, with the files of tags of all the meshes together."""
    tags = tuple(path for _, path in listed_paths(document, _TAGS))
    return ReadOptions(keys.truth(document, ("mesh", "merge_points"), True), tags, allow_outside)


def dealt_options(document: Document, options: ReadOptions, paths: list[str]) -> list[ReadOptions]:
    """The options of each mesh. The files of tags are dealt out to the meshes in turn."""
    if len(options.tags) % len(paths):
        raise document.error(
            _TAGS,
            f"found {plural(len(options.tags), 'file')} of tags for {len(paths)} meshes. Give one "
            "for each mesh, in the same order.",
        )
    return [replace(options, tags=options.tags[i :: len(paths)]) for i in range(len(paths))]


def options_for(document: Document, path: str, allow_outside: bool) -> ReadOptions:
    """How to read a mesh that is named on the command line.

    If the config has meshes of its own, then its files of tags go only with those.
    """
    options = read_options(document, allow_outside)
    if not options.tags or document.is_overridden(_TAGS):
        return options
    paths = [p for kind in ("file", "files") for _, p in listed_paths(document, ("mesh", kind))]
    paths = list(map(os.path.realpath, paths or [path]))
    by_path = dict(zip(paths, dealt_options(document, options, paths), strict=True))
    return by_path.get(os.path.realpath(path), replace(options, tags=()))
