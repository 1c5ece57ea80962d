"""Unpacking compressed data, within a limit that no mesh reaches."""

import bz2
import lzma
import zlib
from collections.abc import Callable
from typing import Any

from wgcli.errors import MeshError
from wgcli.formats.parsing.refusals import damaged, truncated

_ALWAYS_ALLOWED = 64 << 20  # So many bytes harm no machine.
_LARGEST_RATIO = 256  # This is far more than a mesh packs by, and less than a run of zeros.
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "zlib": zlib.decompressobj,
    "gzip": lambda: zlib.decompressobj(zlib.MAX_WBITS + 16),
    "bzip2": bz2.BZ2Decompressor,
    "lzma": lambda: lzma.LZMADecompressor(memlimit=256 << 20),
}
_SIGNATURES = {b"\x1f\x8b": "gzip", b"BZh": "bzip2", b"\xfd7zXZ\0": "lzma"}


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


def unpack_file(data: bytes) -> bytes:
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
        return _unpack_lz4(data, limit), b""
    decompressor = _DECOMPRESSORS[method]()
    try:
        contents = decompressor.decompress(data, limit + 1)
    except (zlib.error, lzma.LZMAError, OSError):
        raise damaged(f"its {method} data cannot be unpacked") from None
    if len(contents) <= limit and not decompressor.eof:
        raise truncated(f"its {method} stream")
    return contents, decompressor.unused_data


def _unpack_lz4(block: bytes, limit: int) -> bytes:
    import lz4.block

    try:
        return lz4.block.decompress(block, uncompressed_size=limit)
    except (lz4.block.LZ4BlockError, OverflowError):
        raise damaged("its lz4 data cannot be unpacked") from None
