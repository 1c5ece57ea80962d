"""Having a library read a file, in the process of `library_process`."""

import os
import pickle
import subprocess
import sys
import tempfile
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from wgcli.errors import MeshError
from wgcli.formats.parsing import library_process
from wgcli.formats.parsing.library_process import Found, Links
from wgcli.formats.parsing.mesh_file import MeshFile, unpacked_name
from wgcli.support.files import is_stream

# Wall time is limited too, with room for a slow start and for a busy machine.
_START_SECONDS, _BUSY = 60, 10


def run_library(library: str, file: MeshFile, *arguments: Any) -> Found:
    """What the library found; nothing if it failed.

    It follows no link from an HDF5 file to another file until that has become part of the mesh.
    """
    if find_spec(library) is None:
        raise _not_installed(library)
    with tempfile.TemporaryDirectory() as folder:
        path = _on_disk(file, Path(folder))
        links: Links = {}
        while "links" in (found := _run(library, path, links, arguments, Path(folder))):
            for target in found["links"]:
                _admit(file, Path(target), is_copy=path.parent == Path(folder))
            links |= found["links"]
    if "missing" in found:
        raise _not_installed(library)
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


def _not_installed(library: str) -> MeshError:
    return MeshError(
        f"reading it needs {library}. Install the extra wgcli[formats]: in a checkout of wgcli, "
        "run  pip install '.[formats]'"
    )
