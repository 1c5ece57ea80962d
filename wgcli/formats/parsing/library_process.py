"""A program that reads one file with a library and pickles plain arrays into another.

On a damaged file, meshio, SciPy and HDF5 may print, crash, loop for ever or allocate what a
wrong count asks for. So they run in a process of their own, with limits on time and memory.
"""

import os
import pickle
import re
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

Found = dict[str, Any]
Links = dict[str, bool]  # Each file that an HDF5 file refers to is HDF5 too, or is not.

# Generous bounds for readers that loop in Python, and make an object of each number.
_BYTES_PER_SECOND = 500_000
_BASE_MEMORY, _MEMORY_PER_BYTE = 1 << 30, 200
_PLAIN = "fiuSU"  # These are NumPy's kinds of numbers and text.
_IN_HDF5 = ("cgns", "h5m", "hmf")  # These formats of meshio's are kept in HDF5.


def seconds_allowed(file_size: int) -> int:
    return 1 + file_size // _BYTES_PER_SECOND


def _limit_resources(file_size: int) -> None:
    with suppress(ImportError, OSError, ValueError):  # Not every system has these limits.
        import resource

        seconds = int(time.process_time()) + 1 + seconds_allowed(file_size)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
        memory = _BASE_MEMORY + _MEMORY_PER_BYTE * file_size
        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))


def _with_meshio(meshio: Any, path: str, links: Links, file_format: str) -> Found:
    if file_format in _IN_HDF5 and (new := _new_links(import_module("h5py"), path, links)):
        return {"links": new}
    mesh = meshio.read(path, file_format)
    return {
        "points": mesh.points,
        "blocks": [(block.type, block.data) for block in mesh.cells],
        "cell_data": dict(mesh.cell_data),
        "cell_sets": dict(mesh.cell_sets),
    }


def _with_h5py(h5py: Any, path: str, links: Links, wanted: str | list[str], allowed: int) -> Found:
    """`wanted` is a pattern for the names of groups and arrays, or a list of them."""
    arrays, attributes = {}, {}
    allowed += _MEMORY_PER_BYTE * sum(map(os.path.getsize, links))
    with h5py.File(path, "r", locking=False) as file:
        is_local = isinstance(wanted, list) and all(_is_local(h5py, file, name) for name in wanted)
        if not is_local and (new := _new_links(h5py, path, links)):
            return {"links": new}
        if isinstance(wanted, str):
            wanted = list(filter(re.compile(wanted).fullmatch, _names(h5py, file)))
        for name in wanted:
            if (node := file.get(name)) is None:
                continue
            attributes[name] = {key: node.attrs[key] for key in node.attrs if _is_plain(node, key)}
            if isinstance(node, h5py.Dataset) and node.dtype.base.kind in _PLAIN and node.shape:
                if (allowed := allowed - node.nbytes) < 0:
                    return {"too large": True}
                if not _is_complete(h5py, node):
                    return {}
                arrays[name] = node[()]
    return {"arrays": arrays, "attributes": attributes}


def _names(h5py: Any, group: Any) -> Iterator[str]:
    """The names of all that a group holds, also through links to groups of other files."""
    for name, link in _entries(group):
        yield name
        if isinstance(link, h5py.ExternalLink) and isinstance(group[name], h5py.Group):
            yield from (f"{name}/{inner}" for inner in _names(h5py, group[name]))


def _entries(group: Any) -> list[tuple[str, Any]]:
    """The name and link of all that lies below a group. Only hard links are followed."""
    entries: list[tuple[str, Any]] = []
    group.visititems_links(lambda name, link: entries.append((name, link)))
    return entries


def _is_local(h5py: Any, file: Any, name: str) -> bool:
    """Whether this is an array that is reached by hard links alone, and is stored in its file."""
    node = file
    for part in filter(None, name.split("/")):
        link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
        if not isinstance(link, h5py.HardLink):
            return False
        node = node[part]
    return isinstance(node, h5py.Dataset) and not node.is_virtual and not node.external


def _is_complete(h5py: Any, array: Any) -> bool:
    """HDF5 would put zeros in the place of what the other files of an array lack."""
    if not (array.is_virtual or array.external):
        return True
    holder, layout = Path(array.file.filename), array.id.get_create_plist()
    if array.external:
        sizes = (min(n, (holder.parent / raw).stat().st_size - at) for raw, at, n in array.external)
        return bool(sum(sizes) >= array.nbytes)
    for index in range(layout.get_virtual_count()):
        name = layout.get_virtual_filename(index)
        with h5py.File(holder if name == "." else holder.parent / name, locking=False) as source:
            if source.get(layout.get_virtual_dsetname(index)) is None:
                return False
    return True


def _new_links(h5py: Any, path: str, known: Links) -> Links:
    """The further files that this one and the known ones refer to. None of those is opened."""
    found: Links = {}
    for holder in [path, *filter(known.get, known)]:
        folder = os.path.realpath(os.path.dirname(holder))  # A circle of links must end.
        with h5py.File(holder, "r", locking=False) as file:
            for name, is_hdf5 in _references(h5py, file):
                target = os.path.join(folder, name)
                if target not in known or (is_hdf5 and not known[target]):
                    found[target] = is_hdf5 or found.get(target, False)
    return found


def _references(h5py: Any, file: Any) -> Iterator[tuple[str, bool]]:
    """The files of external links, virtual data sets and external storage, and which are HDF5."""
    for name, link in _entries(file):
        if isinstance(link, h5py.ExternalLink):
            yield link.filename, True
        elif isinstance(link, h5py.HardLink) and isinstance(node := file[name], h5py.Dataset):
            yield from ((raw, False) for raw, _, _ in node.external or ())
            layout = node.id.get_create_plist()
            for index in range(layout.get_virtual_count() if node.is_virtual else 0):
                source = layout.get_virtual_filename(index)
                if "%" in source:
                    raise ValueError("A pattern stands for files that cannot be listed.")
                if source != ".":  # A dot is the file itself.
                    yield source, True


def _is_plain(node: Any, key: str) -> bool:
    attribute = node.attrs.get_id(key)
    dtype = attribute.dtype
    is_text = (dtype.metadata or {}).get("vlen") in (str, bytes)
    return attribute.shape is not None and (dtype.kind in _PLAIN or is_text)


def _with_netcdf4(netcdf4: Any, path: str, links: Links, wanted: str, allowed: int) -> Found:
    with netcdf4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        file.set_auto_chartostring(False)
        chosen = {name: each for name, each in file.variables.items() if re.fullmatch(wanted, name)}
        if sum(each.size * each.dtype.itemsize for each in chosen.values()) > allowed:
            return {"too large": True}
        return {
            "arrays": {name: each[...] for name, each in chosen.items()},
            "attributes": {name: vars(each) for name, each in chosen.items()},
            "dimensions": {name: len(each) for name, each in file.dimensions.items()},
        }


def _with_loadmat(scipy_io: Any, path: str, links: Links) -> Found:
    """Only try to load the file: to pickle a cell array takes ten times as long as to load it."""
    scipy_io.loadmat(path, appendmat=False)
    return {"loads": True}


_READERS: dict[str, Any] = {
    "meshio": _with_meshio,
    "h5py": _with_h5py,
    "netCDF4": _with_netcdf4,
    "scipy.io": _with_loadmat,
}


def _read(library: str, path: str, links: Links, arguments: tuple[Any, ...]) -> Found:
    try:
        module = import_module(library)
        _limit_resources(sum(map(os.path.getsize, [path, *links])))
        return _READERS[library](module, path, links, *arguments)
    except ImportError:
        return {"missing": True}
    except (Exception, SystemExit):
        return {}


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    # HDF5 is to look for a linked file first where `_new_links` does: beside the file that links.
    os.environ.update(HDF5_EXTFILE_PREFIX="${ORIGIN}", HDF5_VDS_PREFIX="", HDF5_EXT_PREFIX="")
    with Path(sys.argv[1]).open("wb") as target:
        pickle.dump(_read(*pickle.load(sys.stdin.buffer)), target, pickle.HIGHEST_PROTOCOL)
