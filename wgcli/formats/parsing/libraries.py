"""Having a library read a file in the process of `library_process`, and what it finds there."""

import io
import os
import pickle
import re
import subprocess
import sys
import tempfile
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.parsing import library_process
from wgcli.formats.parsing.library_process import Found, Links
from wgcli.formats.parsing.mesh_file import Allowance, MeshFile, unpacked_name
from wgcli.formats.parsing.records import as_ints
from wgcli.formats.parsing.refusals import damaged, quoted
from wgcli.numerics.arrays import Floats, Ints
from wgcli.support.files import is_stream
from wgcli.support.text import decode

_HDF5 = b"\x89HDF\r\n\x1a\n"
_USER_BLOCKS = (0, 512, 1024, 2048, 4096)  # HDF5's signature may follow so many bytes of text.

# Wall time is limited too, with room for a slow start and for a busy machine.
_START_SECONDS, _BUSY = 60, 10


def is_hdf5(data: bytes) -> bool:
    return any(data.startswith(_HDF5, start) for start in _USER_BLOCKS)


def is_netcdf(data: bytes) -> bool:
    """Whether the data are netCDF in one of its forms that are not HDF5."""
    return data[:4] in (b"CDF\1", b"CDF\2", b"CDF\5")


@dataclass(frozen=True, eq=False)
class Container:
    """What an HDF5 or netCDF file holds, by paths without the leading slash."""

    arrays: dict[str, np.ndarray]
    attributes: dict[str, dict[str, Any]]
    dimensions: dict[str, int] = field(default_factory=dict)  # HDF5 has these as arrays.

    def __contains__(self, name: str) -> bool:
        return name in self.attributes

    @cached_property
    def _children(self) -> dict[str, list[str]]:
        children: dict[str, list[str]] = {}
        for name in self.attributes:
            children.setdefault(name.rpartition("/")[0], []).append(name)
        return children

    def children(self, name: str) -> list[str]:
        return self._children.get(name, [])

    def dimension(self, name: str) -> int | None:
        return len(self.arrays[name]) if name in self.arrays else self.dimensions.get(name)

    def numbers(self, name: str) -> np.ndarray:
        if name not in self.arrays or self.arrays[name].dtype.kind not in "fiu":
            raise damaged(f"its array {quoted(name[-40:])} is missing, or holds no numbers")
        return self.arrays[name]

    def ints(self, name: str, count: int | None = None) -> Ints:
        """The array, flat. It must have `count` entries, if that is given."""
        values, what = self.numbers(name).ravel(), f"its array {quoted(name[-40:])}"
        if count not in (None, len(values)):
            raise damaged(f"{what} has {len(values):,} entries where {count:,} are needed")
        return as_ints(values, what)

    def floats(self, name: str) -> Floats:
        return self.numbers(name).astype(np.float64)

    def names(self, name: str, width: int | None = None) -> list[str]:
        """The rows of a table of characters, if there is one, or every `width` characters."""
        table = np.atleast_1d(self.arrays.get(name, np.zeros(0)))
        data, width = table.tobytes(), width or table[:1].nbytes or 1
        return [_text(data[start : start + width]) for start in range(0, len(data), width)]

    def text(self, name: str, attribute: str) -> str:
        return _text(self.attributes.get(name, {}).get(attribute, ""))

    def integer(self, name: str, attribute: str, default: int = 0) -> int:
        value = np.ravel(self.attributes.get(name, {}).get(attribute, default))
        return int(value[0]) if value.size and value.dtype.kind in "iu" else default


def _text(value: Any) -> str:
    if not isinstance(value, str):
        value = decode(np.asarray(value).tobytes().partition(b"\0")[0])
    return value.strip()


def open_container(file: MeshFile, wanted: str | list[str]) -> Container:
    """The arrays and groups whose names match `wanted` or, for HDF5, are in that list."""
    if file.data[:4] in (b"CDF\1", b"CDF\2") and isinstance(wanted, str):
        return _with_scipy(file.data, wanted)
    size = file.path.stat().st_size if file.path and not file.data else len(file.data)
    allowance, netcdf = Allowance(size), is_netcdf(file.data)
    found = run_library("netCDF4" if netcdf else "h5py", file, wanted, allowance.left)
    if not found:
        raise _unopened("netCDF" if netcdf else "HDF5")
    if "too large" in found:
        allowance.spend(allowance.left + 1)
    return Container(**found)


def _with_scipy(data: bytes, wanted: str) -> Container:
    from scipy.io import netcdf_file

    try:
        with warnings.catch_warnings(action="ignore"), netcdf_file(io.BytesIO(data)) as file:
            chosen = {name: v for name, v in file.variables.items() if re.fullmatch(wanted, name)}
            return Container(
                {name: variable.data for name, variable in chosen.items()},
                # SciPy lists no attributes. Of the formats in netCDF, Exodus needs this one.
                {name: {"elem_type": getattr(v, "elem_type", "")} for name, v in chosen.items()},
                {name: size or 0 for name, size in file.dimensions.items()},
            )
    except Exception:  # SciPy raises errors of many kinds on a wrong count.
        raise _unopened("netCDF") from None


def _unopened(kind: str) -> MeshError:
    return MeshError(
        f"the {kind} library cannot read it. If it is truncated, copy it again; if it is "
        "compressed with a plug-in, save it with gzip compression or none."
    )


def run_library(library: str, file: MeshFile, *arguments: Any) -> Found:
    """What the library found; nothing if it failed.

    It follows no link from an HDF5 file to another file until that has become part of the mesh.
    """
    with tempfile.TemporaryDirectory() as folder:
        path = _on_disk(file, Path(folder))
        links: Links = {}
        while "links" in (found := _run(library, path, links, arguments, Path(folder))):
            for target in found["links"]:
                _admit(file, Path(target), is_copy=path.parent == Path(folder))
            links |= found["links"]
    if "missing" in found:
        raise MeshError(
            f"reading it needs {library}. Install the extra wgcli[formats]: in a checkout of "
            "wgcli, run  pip install '.[formats]'"
        )
    return found


def _run(library: str, path: Path, links: Links, arguments: tuple[Any, ...], folder: Path) -> Found:
    result, size = folder / "result.pickle", sum(map(os.path.getsize, [str(path), *links]))
    with suppress(subprocess.TimeoutExpired, subprocess.CalledProcessError):
        subprocess.run(
            [sys.executable, "-P", library_process.__file__, result],
            input=pickle.dumps((library, str(path), links, arguments)),
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            timeout=_START_SECONDS + _BUSY * library_process.seconds_allowed(size),
            check=True,
        )
        with result.open("rb") as stream:
            found: Found = pickle.load(stream)
        return found
    return {}


def _admit(file: MeshFile, target: Path, is_copy: bool) -> None:
    """HDF5 must find the very file that was admitted, or it would look for one elsewhere."""
    if is_copy:
        raise MeshError(
            f"it links to the file {target.name}, which HDF5 cannot find from a file that is "
            "compressed or piped in. Unpack it, and give its name."
        )
    found = file.need(target, "linked file")
    if found.name != target.name or not target.is_file():
        raise MeshError(
            f"HDF5 cannot open its linked file, {found}. If it is compressed, unpack it."
        )


def _on_disk(file: MeshFile, folder: Path) -> Path:
    """The file itself, or else a copy of its data under its name, which may tell its layout."""
    if file.path and not is_stream(file.path) and not file.packed:
        return file.path.absolute()
    copy = folder / ("mesh." + (unpacked_name(file.path).name[-100:] if file.path else ""))
    copy.write_bytes(file.data)
    return copy
