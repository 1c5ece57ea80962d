"""Telling a mesh file's format from its contents, and failing that from its name."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from wgcli.errors import MeshError
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.scanning import SAVE_AS, as_utf8, without_comments
from wgcli.mesh.raw import RawMesh

_HEAD = 1 << 16  # bytes that are searched: room for a licence in comments, yet quick

# A pattern for the start of the text, or a test of the file and that text.
Sign = bytes | Callable[[MeshFile, bytes], bool]


@dataclass(frozen=True)
class Format:
    """A reader, and the signs of its files from the surest to the least sure."""

    name: str
    read: Callable[[MeshFile], RawMesh]
    mark: Sign | None = None  # in the text as it is
    keyword: Sign | None = None  # once comments are gone
    suffixes: tuple[str, ...] = ()  # that no other format uses
    hint: Sign | None = None  # once comments are gone; other formats may show it by chance
    loose_suffixes: tuple[str, ...] = ()  # that other formats use too
    folder: Callable[[Path], bool] | None = None  # whether a folder holds a mesh of this format
    listed: bool = True  # by name, when a file is of no known format


def shows(sign: Sign | None, file: MeshFile, text: bytes) -> bool:
    if isinstance(sign, bytes):
        return bool(re.search(sign, text, re.IGNORECASE | re.MULTILINE))
    return sign is not None and sign(file, text)


def detect_format(file: MeshFile, formats: Sequence[Format]) -> Format:
    """The format with the surest sign; of several, the first."""
    if file.is_folder:
        return _of_folder(file.folder, formats)
    text = as_utf8(file.data[:_HEAD])
    if not text.strip() and len(file.data) <= _HEAD and file.suffix != ".foam":  # a mere marker
        raise MeshError("it is empty. Check the command that wrote it.")
    if text.startswith(b"version https://git-lfs"):
        raise MeshError("it is a Git LFS pointer and not the mesh. Fetch it with `git lfs pull`.")
    if found := next(_candidates(file, text, formats), None):
        return found
    names = ", ".join(sorted((row.name for row in formats if row.listed), key=str.lower))
    raise MeshError(
        f"it is in no known mesh format, or its start is lost. {SAVE_AS} The formats are {names} "
        "and most of meshio's formats."
    )


def _of_folder(folder: Path, formats: Sequence[Format]) -> Format:
    if found := next((row for row in formats if row.folder and row.folder(folder)), None):
        return found
    names = " or ".join(row.name for row in formats if row.folder)
    raise MeshError(f"it is a folder, and holds no mesh of {names}. Give the name of a file.")


def _candidates(file: MeshFile, text: bytes, formats: Sequence[Format]) -> Iterator[Format]:
    yield from (row for row in formats if shows(row.mark, file, text))
    bare = without_comments(text)
    yield from (row for row in formats if shows(row.keyword, file, bare))
    yield from (row for row in formats if file.suffix in row.suffixes)
    yield from (row for row in formats if shows(row.hint, file, bare))
    yield from (row for row in formats if file.suffix in row.loose_suffixes)
