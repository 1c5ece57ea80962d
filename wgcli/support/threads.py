"""Work on chunks in several threads. NumPy releases the interpreter lock in its loops."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from contextvars import ContextVar, copy_context
from typing import TypeVar

from wgcli.errors import ConfigError
from wgcli.support.machine import address_space, usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

# Beyond this the threads only queue for the interpreter lock.
MOST_THREADS = 8
# Bytes of `ulimit -v` for each thread. Its stack, heap and BLAS buffer reserve a fifth of this, and
# BLAS ends the process if it gets no buffer.
_SPACE_PER_THREAD = 2**30

_within_chunk = ContextVar("within_chunk", default=False)


def thread_count() -> int:
    """WGCLI_THREADS, or else the cores that this process may use; fewer under `ulimit -v`."""
    text = os.environ.get("WGCLI_THREADS")
    if text and (not text.isdecimal() or int(text) < 1):
        raise ConfigError(f"WGCLI_THREADS is {text!r}. Set it to a whole number from 1 up.")
    wanted = int(text) if text else min(usable_cores(), MOST_THREADS)
    return max(int(min(wanted, address_space() / _SPACE_PER_THREAD)), 1)


def map_chunks(work: Callable[[Item], Result], chunks: Iterable[Item]) -> list[Result]:
    """`[work(chunk) for chunk in chunks]`, in threads; a call from within `work` is serial.

    Chunks must not depend on the number of threads, so that results do not either.
    """
    chunks = list(chunks)
    count = min(thread_count(), len(chunks))
    if count <= 1 or _within_chunk.get():
        return [work(chunk) for chunk in chunks]
    waiting = deque(enumerate(chunks))
    results: dict[int, Result] = {}
    failures: dict[int, Exception] = {}

    def drain() -> None:
        _within_chunk.set(True)
        with suppress(IndexError):
            while not failures:
                index, chunk = waiting.popleft()
                try:
                    results[index] = work(chunk)
                except Exception as error:
                    failures[index] = error

    # Each works in a copy of the caller's context, and so under the same `np.errstate`.
    threads = []
    try:
        with suppress(RuntimeError):  # the system allows no more threads
            for _ in range(count - 1):
                (thread := threading.Thread(target=copy_context().run, args=[drain])).start()
                threads.append(thread)
        copy_context().run(drain)
        for thread in threads:
            thread.join()
    finally:
        waiting.clear()
    if failures:
        raise failures[min(failures)]
    return [results[index] for index in range(len(chunks))]


def slices(count: int, size: int) -> list[slice]:
    """Cut range(count) into consecutive pieces of at most `size`, and at least one, each."""
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
