"""Work on chunks in several threads. NumPy releases the interpreter lock in its loops."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from wgcli.errors import ConfigError

Item = TypeVar("Item")
Result = TypeVar("Result")

# Beyond this the threads only queue for the interpreter lock.
MOST_THREADS = 8
_PREFIX = "wgcli-chunk"


def thread_count() -> int:
    """WGCLI_THREADS, or else the number of cores that this process may use."""
    if text := os.environ.get("WGCLI_THREADS"):
        if not text.isdecimal() or int(text) < 1:
            raise ConfigError(f"WGCLI_THREADS is {text!r}. Set it to a whole number from 1 up.")
        return int(text)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MOST_THREADS)


def map_chunks(work: Callable[[Item], Result], chunks: Iterable[Item]) -> list[Result]:
    """`[work(chunk) for chunk in chunks]`, in threads; a call from within `work` is serial.

    Chunks must not depend on the number of threads, so that results do not either.
    """
    chunks = list(chunks)
    count = min(thread_count(), len(chunks))
    if count <= 1 or threading.current_thread().name.startswith(_PREFIX):
        return [work(chunk) for chunk in chunks]
    pool = ThreadPoolExecutor(count, _PREFIX)
    try:
        return list(pool.map(work, chunks))
    finally:
        pool.shutdown(cancel_futures=True)


def slices(count: int, size: int) -> list[slice]:
    """Cut range(count) into consecutive pieces of at most `size`, and at least one, each."""
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
