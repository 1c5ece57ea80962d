"""A file as a reader is given it: unpacked, and the way to every other file of its mesh.

Compressed data are unpacked only within a limit that no mesh reaches.
"""

from __future__ import annotations

import bz2
import lzma
import os
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from wgcli.errors import MeshError
from wgcli.formats.parsing.refusals import blaming, damaged, truncated
from wgcli.formats.parsing.scanning import as_utf8
from wgcli.support.files import is_stream, read_bytes
from wgcli.support.paths import relative_path

_PACKED_SUFFIXES = (".gz", ".bz2", ".xz")
_ALLOW = "If you trust the mesh, pass --allow-outside, or allow_outside=True in Python."

_DEEPEST = 20  # Includes may be nested so deeply. Abaqus allows 5 levels and Nastran 10.
_LEAST_COST = 1 << 12  # Each inclusion counts for so many bytes, which bounds their number too.

_ALWAYS_ALLOWED = 64 << 20  # So many bytes harm no machine.
_LARGEST_RATIO = 256  # This is far more than a mesh packs by, and less than a run of zeros.
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "zlib": zlib.decompressobj,
    "gzip": lambda: zlib.decompressobj(zlib.MAX_WBITS + 16),
    "bzip2": bz2.BZ2Decompressor,
    "lzma": lambda: lzma.LZMADecompressor(memlimit=256 << 20),
}
_SIGNATURES = {b"\x1f\x8b": "gzip", b"BZh": "bzip2", b"\xfd7zXZ\0": "lzma"}


@dataclass(frozen=True, eq=False)
class MeshFile:
    """A reader comes by other files only through `need` and `open`.

    So all of them are hashed, and none lies outside the mesh's folder unless the user allows it.
    """

    data: bytes  # The data are empty for a folder, and for a file that is left to a library.
    path: Path | None = None  # The path starts at the working folder. Standard input has none.
    packed: bool = False  # This says that `data` had to be unpacked.
    used: list[Path] = field(default_factory=list)  # The mesh's files all add to one list.
    reach: tuple[Path, ...] | None = ()  # It may refer to files in these folders, or any if None.
    tags: tuple[MeshFile, ...] = ()  # The user has named these files of tags with it.

    @classmethod
    def named(cls, name: str, allow_outside: bool = False) -> MeshFile:
        """A file or a folder that the user has named, or standard input for "-"."""
        path = None if name == "-" else Path(relative_path(name))
        stored = b"" if path and os.path.isdir(name) else read_bytes(name, MeshError)
        with blaming(source_name(name)):
            data = _unpack_file(stored)
        reach = None if allow_outside else _own_folders(name)
        return cls(data, path, data is not stored, [path] if path and path.is_file() else [], reach)

    @property
    def text(self) -> bytes:
        """The data of a text file in UTF-8, with plain line ends and blanks."""
        return as_utf8(self.data)

    @property
    def suffix(self) -> str:
        return unpacked_name(self.path).suffix.lower() if self.path else ""

    @property
    def is_folder(self) -> bool:
        return self.path is not None and os.path.isdir(self.path)

    @property
    def folder(self) -> Path:
        """The folder in which the files that this one refers to are looked for."""
        if self.path is None:
            return Path()
        return self.path if self.is_folder else self.path.parent

    def reaches(self, path: Path) -> bool:
        """Whether the mesh may refer to the place that a path leads to, be a file there or not."""
        if self.reach is None or "\0" in str(path):  # No file has such a name.
            return True
        return any(map(Path(os.path.realpath(path)).is_relative_to, self.reach))

    def first_of(self, *paths: Path) -> Path:
        """The first path within reach that has a file, or else one for `need` to refuse.

        Paths out of reach are not looked at, so that a message cannot tell what is there.
        """
        within = [path for path in paths if self.reaches(path)]
        outside = [path for path in paths if path not in within]
        return [*filter(stored_as, within), *outside, *within][0]

    def need(self, path: Path, role: str) -> Path:
        """Count a file as part of the mesh. `role` says what it is to the mesh, as "piece"."""
        path = Path(relative_path(path))
        found = (self.reaches(path) and stored_as(path)) or path
        if not self.reaches(found):
            where = "leads outside the mesh's folder"
            if not self.reach:
                where = "is another file, and a mesh that is piped in has no folder of its own"
            raise MeshError(f"its {role}, {found}, {where}. {_ALLOW}")
        if not _is_file(found):
            folder = os.path.abspath(path.parent)
            raise MeshError(f"its {role}, {path.name}, is missing from {folder}. Put it there.")
        self.used.append(found)
        return found

    def open(self, path: Path, role: str) -> MeshFile:
        found = self.need(path, role)
        stored = read_bytes(found.absolute(), MeshError)  # A bare "-" would be standard input.
        with blaming(found.name):
            data = _unpack_file(stored)
        return replace(self, data=data, path=found, packed=data is not stored)


def _own_folders(name: str) -> tuple[Path, ...]:
    """The folder that a mesh is named in, and if it is a link, the one that it lies in."""
    real = Path(os.path.realpath(name))
    if name != "-" and real.is_dir():
        return (real,)
    if name == "-" or is_stream(name):
        return ()
    return Path(os.path.realpath(Path(name).parent)), real.parent


def _is_file(path: Path) -> bool:
    """Whether the path is a regular file, and each link on the way to it can be followed."""
    with suppress(OSError, ValueError):
        return os.path.isfile(os.path.realpath(path, strict=True))
    return False


def source_name(name: str) -> str:
    return "standard input" if name == "-" else relative_path(name)


def stored_as(path: Path) -> Path | None:
    """The file of this name, or else its compressed form. A link counts, wherever it leads."""
    forms = (f"{path}{suffix}" for suffix in ("", *_PACKED_SUFFIXES))
    return next((Path(f) for f in forms if os.path.islink(f) or os.path.isfile(f)), None)


def unpacked_name(path: Path) -> Path:
    """The path without any suffix for compression."""
    return path.with_suffix("") if path.suffix.lower() in _PACKED_SUFFIXES else path


def with_includes(
    file: MeshFile,
    pattern: re.Pattern[bytes],
    rewrite: Callable[[re.Match[bytes]], tuple[bytes, str]],
) -> bytes:
    """The text, with each match replaced by what `rewrite` keeps and by the file it names."""
    texts: dict[str, tuple[MeshFile, bytes]] = {}
    allowance = Allowance(len(file.data))

    def expand(within: MeshFile, text: bytes, depth: int) -> bytes:
        def insert(match: re.Match[bytes]) -> bytes:
            kept, name = rewrite(match)
            if depth == _DEEPEST:
                raise MeshError(f"its include {name} includes itself. Remove that line.")
            # The codes look from the job's folder; exporters also from the including file's.
            paths = [folder / name.replace("\\", "/") for folder in (file.folder, within.folder)]
            path = file.first_of(*paths)
            if (key := os.path.normpath(path)) not in texts:
                opened = file.open(path, "include")
                texts[key] = opened, opened.text
                allowance.left += len(opened.data)
            allowance.spend(len(texts[key][1]) + _LEAST_COST)
            return b"\n".join([kept, expand(*texts[key], depth + 1)]).strip(b"\n")

        return pattern.sub(insert, text)

    return expand(file, file.text, 0)


class Allowance:
    """How many more bytes may be unpacked from a file of a given size."""

    def __init__(self, file_size: int) -> None:
        self.left = _ALWAYS_ALLOWED + _LARGEST_RATIO * file_size

    def spend(self, size: int) -> None:
        self.left -= size
        if self.left < 0:
            raise MeshError(
                f"its compressed data would unpack to over {_LARGEST_RATIO} times the file's "
                "size, which no mesh does. If the file is sound, save it without compression."
            )


def _unpack_file(data: bytes) -> bytes:
    """The contents of a gzip, bzip2 or xz file; any other data as it is."""
    allowance, parts = Allowance(len(data)), []
    while method := next((m for mark, m in _SIGNATURES.items() if data.startswith(mark)), None):
        part, data = unpack(data, method, allowance.left)
        allowance.spend(len(part))
        parts.append(part)
    return b"".join(parts) if parts else data


def unpack(data: bytes, method: str, limit: int) -> tuple[bytes, bytes]:
    """One stream, cut off once it is longer than `limit`, and the data that follows it."""
    if method == "lz4":
        import lz4.block

        try:
            return lz4.block.decompress(data, uncompressed_size=limit), b""
        except (lz4.block.LZ4BlockError, OverflowError):
            raise damaged("its lz4 data cannot be unpacked") from None
    decompressor = _DECOMPRESSORS[method]()
    try:
        contents = decompressor.decompress(data, limit + 1)
    except (zlib.error, lzma.LZMAError, OSError):
        raise damaged(f"its {method} data cannot be unpacked") from None
    if len(contents) <= limit and not decompressor.eof:
        raise truncated(f"its {method} stream")
    return contents, decompressor.unused_data
