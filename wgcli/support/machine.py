"""What this process may use of its machine, and the settings with which it computes fastest."""

import gc
import math
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

# BLAS reads these when NumPy is first imported. Chunks of cells run in threads of our own, which
# BLAS's would only contend with.
BLAS_THREADS = (
    "OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS",
)  # fmt: skip
# glibc takes arrays of up to so many bytes from its heap, and keeps room for a few of them.
_HEAP_UP_TO, _KEPT_FREE = 2**25, 2**27
_OBJECTS_BETWEEN_COLLECTIONS = 1_000_000  # All imports make fewer. Python's default is 700.

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")

_granted = math.inf


def available_memory() -> float:
    """The machine's memory in bytes, or less if a cgroup or `ulimit -v` says so."""
    import psutil

    limits = [psutil.virtual_memory().total, address_space(), _granted]
    for folder in _cgroups("memory"):
        limits += _numbers(folder, "memory.max") + _numbers(folder, "memory.limit_in_bytes")
    return min(limits)


def limit_memory(size: float | None) -> None:
    """Take note of a limit that the system does not know of, such as that of a Dask worker."""
    global _granted
    _granted = size or math.inf


def address_space() -> float:
    """The bytes of address space that `ulimit -v` allows."""
    with suppress(ImportError):
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            return limit
    return math.inf


def usable_cores() -> int:
    """The number of cores that the process may run on, or fewer under a cgroup's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(cores or 1, _cpu_quota()))


@cache
def _cpu_quota() -> float:
    quotas = [math.inf]
    for folder in _cgroups("cpu"):
        pair = _numbers(folder, "cpu.max") or _numbers(folder, "cpu.cfs_quota_us")
        pair += _numbers(folder, "cpu.cfs_period_us")
        if len(pair) == 2:
            quotas.append(pair[0] / pair[1])
    return min(quotas)


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of all above it, in both versions of the tree.

    psutil knows no cgroups, and Dask reads only the root, which misses the limit of a Slurm job.
    """
    try:
        lines = _MEMBERSHIPS.read_text(errors="replace").splitlines()
    except OSError:
        lines = ["0::/", f"0:{controller}:/"]
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            own = PurePosixPath(path.lstrip("/"))
            root = _CGROUPS / controller if controllers else _CGROUPS
            yield from (root / part for part in (own, *own.parents))


def _numbers(folder: Path, name: str) -> list[int]:
    """The numbers in a cgroup's file; none if it is missing or says that there is no limit."""
    with suppress(OSError, ValueError):
        numbers = [int(word) for word in (folder / name).read_text().split()]
        if min(numbers) > 0:
            return numbers
    return []


def tune_process() -> None:
    """Set up a process that exists to solve: the command line, or a worker."""
    # Importing SciPy and SymPy makes many objects and no garbage: searching them for cycles costs
    # a noticeable part of a short run.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    # Have glibc reuse the memory of one chunk's arrays for the next, in any thread. The page faults
    # that this saves would cost a large run up to 10%.
    trim_threshold, top_pad, mmap_threshold, most_heaps = -1, -2, -3, -8
    _glibc("mallopt", most_heaps, 1)
    _glibc("mallopt", mmap_threshold, _HEAP_UP_TO)
    _glibc("mallopt", trim_threshold, _KEPT_FREE)
    if threading.current_thread() is not threading.main_thread():
        _glibc("mallopt", top_pad, 2 * _HEAP_UP_TO)  # Else it unmaps this thread's empty heaps.


def return_freed_memory() -> None:
    gc.collect()
    _glibc("malloc_trim", 0)


def _glibc(function: str, *arguments: int) -> None:
    if sys.platform == "linux":
        import ctypes

        with suppress(OSError, AttributeError):
            getattr(ctypes.CDLL(None), function)(*arguments)
