"""A program that reads one file with meshio and pickles plain arrays into another.

On a damaged file meshio may print, exit, loop for ever or allocate what a wrong count asks for.
So it runs in a process of its own, with limits on time and memory.
"""

import os
import pickle
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

# Generous bounds for readers that loop in Python, and make an object of each number.
_BYTES_PER_SECOND = 500_000
_BASE_MEMORY, _MEMORY_PER_BYTE = 1 << 30, 200


def seconds_allowed(file_size: int) -> int:
    return 1 + file_size // _BYTES_PER_SECOND


def _limit_resources(file_size: int) -> None:
    with suppress(ImportError, OSError, ValueError):  # not every system has these limits
        import resource

        seconds = int(time.process_time()) + 1 + seconds_allowed(file_size)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
        memory = _BASE_MEMORY + _MEMORY_PER_BYTE * file_size
        resource.setrlimit(resource.RLIMIT_DATA, (memory, memory))


def _read(path: str, file_format: str, file_size: int) -> dict[str, Any]:
    import meshio

    _limit_resources(file_size)
    try:
        mesh = meshio.read(path, file_format)
    except ModuleNotFoundError as error:
        return {"missing": error.name}
    except (Exception, SystemExit):
        return {}
    return {
        "points": mesh.points,
        "blocks": [(block.type, block.data) for block in mesh.cells],
        "cell_data": dict(mesh.cell_data),
        "cell_sets": dict(mesh.cell_sets),
    }


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    source, name, size, target = sys.argv[1:]
    Path(target).write_bytes(pickle.dumps(_read(source, name, int(size))))
