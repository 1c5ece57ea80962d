"""A file as a reader is given it: unpacked, and the way to every other file of its mesh."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from wgcli.errors import MeshError
from wgcli.mesh.formats.parsing.compression import unpack_file
from wgcli.support.files import read_bytes

_PACKED_SUFFIXES = (".gz", ".bz2", ".xz")


@dataclass(frozen=True, eq=False)
class MeshFile:
    """A reader comes by other files only through `need` and `open`, so that all are hashed."""

    data: bytes  # empty for a folder
    path: Path | None = None  # None for standard input
    packed: bool = False  # whether `data` had to be unpacked
    used: list[Path] = field(default_factory=list)  # the files of the mesh so far; they share it

    @classmethod
    def named(cls, name: str) -> MeshFile:
        """A file, a folder, or standard input for "-"."""
        if name != "-" and os.path.isdir(name):
            return cls(b"", Path(name))
        stored = read_bytes(name, MeshError)
        with blaming(source_name(name)):
            data = unpack_file(stored)
        path = None if name == "-" else Path(name)
        return cls(data, path, data is not stored, [path] if path else [])

    @property
    def suffix(self) -> str:
        return unpacked_name(self.path).suffix.lower() if self.path else ""

    @property
    def is_folder(self) -> bool:
        return self.path is not None and os.path.isdir(self.path)

    @property
    def folder(self) -> Path:
        """Where the files that it refers to are looked for."""
        if self.path is None:
            return Path()
        return self.path if self.is_folder else self.path.parent

    def need(self, path: Path, role: str) -> Path:
        """Count a file as part of the mesh. `role` says what it is to the mesh, as "piece"."""
        found = stored_as(path)
        if found is None:
            raise MeshError(
                f"its {role}, {path.name}, is missing from {path.parent.absolute()}. Put it there."
            )
        self.used.append(found)
        return found

    def open(self, path: Path, role: str) -> MeshFile:
        found = self.need(path, role)
        stored = read_bytes(found, MeshError)
        with blaming(found.name):
            data = unpack_file(stored)
        return MeshFile(data, found, data is not stored, self.used)


def source_name(name: str) -> str:
    return "standard input" if name == "-" else name


def stored_as(path: Path) -> Path | None:
    """The regular file of this name, or else its compressed form."""
    forms = (f"{path}{suffix}" for suffix in ("", *_PACKED_SUFFIXES))
    return next((Path(form) for form in forms if os.path.isfile(form)), None)


def unpacked_name(path: Path) -> Path:
    """The path without any suffix for compression."""
    return path.with_suffix("") if path.suffix.lower() in _PACKED_SUFFIXES else path


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Put the place ahead of any refusal."""
    try:
        yield
    except MeshError as error:
        raise MeshError(f"{place}: {error}") from None
