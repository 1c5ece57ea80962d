"""Having a library read a file, in the process of `library_process`."""

import pickle
import subprocess
import sys
import tempfile
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from wgcli.errors import MeshError
from wgcli.mesh.formats.parsing import library_process
from wgcli.mesh.formats.parsing.library_process import Found
from wgcli.mesh.formats.parsing.mesh_file import MeshFile, unpacked_name

# A bound on wall time, where processor time cannot be limited: for a slow start, on a busy machine.
_START_SECONDS, _BUSY = 60, 10


def run_library(library: str, source: MeshFile | Path, *arguments: Any) -> Found:
    """What the library found; nothing if it failed."""
    if find_spec(library) is None:
        raise _not_installed(library)
    with tempfile.TemporaryDirectory() as folder:
        path, result = _on_disk(source, Path(folder)), Path(folder, "result.pickle")
        seconds = library_process.seconds_allowed(path.stat().st_size)
        with suppress(subprocess.TimeoutExpired, subprocess.CalledProcessError):
            subprocess.run(
                [sys.executable, "-P", library_process.__file__, result],
                input=pickle.dumps((library, str(path), arguments)),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                timeout=_START_SECONDS + _BUSY * seconds,
                check=True,
            )
            with result.open("rb") as stream:
                found: Found = pickle.load(stream)
            if "missing" in found:
                raise _not_installed(library)
            return found
    return {}


def _on_disk(source: MeshFile | Path, folder: Path) -> Path:
    """The file itself, or else a copy of its data under its name, which may tell its layout."""
    if isinstance(source, Path):
        return source
    if source.path and source.path.is_file() and not source.packed:
        return source.path
    copy = folder / ("mesh." + (unpacked_name(source.path).name[-100:] if source.path else ""))
    copy.write_bytes(source.data)
    return copy


def _not_installed(library: str) -> MeshError:
    return MeshError(
        f"reading it needs {library}. Install the extra wgcli[formats]: in a checkout of wgcli, "
        "run  pip install '.[formats]'"
    )
