"""A file as a reader is given it: unpacked, and with its path if it has one."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from wgcli.errors import MeshError
from wgcli.mesh.formats.parsing.compression import unpack_file
from wgcli.support.files import read_bytes

_PACKED_SUFFIXES = (".gz", ".bz2", ".xz")


@dataclass(frozen=True, eq=False)
class MeshFile:
    data: bytes
    path: Path | None = None  # None for standard input
    packed: bool = False  # whether `data` had to be unpacked

    @classmethod
    def of(cls, stored: bytes, path: Path | None) -> MeshFile:
        data = unpack_file(stored)
        return cls(data, path, data is not stored)

    @property
    def suffix(self) -> str:
        return suffix_of(self.path) if self.path else ""


def suffix_of(path: Path) -> str:
    """In lower case, and ahead of any suffix for compression."""
    packed = path.suffix.lower() in _PACKED_SUFFIXES
    return (Path(path.stem) if packed else path).suffix.lower()


def contents(path: Path) -> bytes:
    """Of a file that the one being read refers to."""
    return unpack_file(read_bytes(path, MeshError))
