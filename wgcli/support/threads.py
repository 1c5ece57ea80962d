"""Work on chunks in several threads. NumPy releases the interpreter lock in its loops."""

import os
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from contextvars import ContextVar, copy_context
from functools import cache, partial
from queue import SimpleQueue
from typing import TYPE_CHECKING, TypeVar

from wgcli.errors import ConfigError
from wgcli.support.machine import address_space, usable_cores

if TYPE_CHECKING:
    from concurrent.futures import ThreadPoolExecutor

Item = TypeVar("Item")
Result = TypeVar("Result")

# Beyond this the threads only queue for the interpreter lock.
MOST_THREADS = 8
# Each thread needs so many bytes of `ulimit -v`. Its stack, heap and BLAS buffer reserve a fifth,
# and BLAS ends the process if it gets no buffer.
_SPACE_PER_THREAD = 2**30

_within_chunk = ContextVar("within_chunk", default=False)


def thread_count() -> int:
    """WGCLI_THREADS, or else the cores that this process may use; fewer under `ulimit -v`."""
    text = os.environ.get("WGCLI_THREADS")
    if text and (not text.isdecimal() or int(text) < 1):
        raise ConfigError(f"WGCLI_THREADS is {text!r}. Set it to a whole number from 1 up.")
    wanted = int(text) if text else min(usable_cores(), MOST_THREADS)
    return max(int(min(wanted, address_space() / _SPACE_PER_THREAD)), 1)


@cache
def _pool(workers: int) -> "ThreadPoolExecutor":
    """Threads stand by, since to start one takes as long as a sweep over a large matrix."""
    from concurrent.futures import ThreadPoolExecutor

    return ThreadPoolExecutor(workers)


if hasattr(os, "register_at_fork"):  # A child process inherits no threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def map_chunks(work: Callable[[Item], Result], chunks: Iterable[Item]) -> list[Result]:
    """`[work(chunk) for chunk in chunks]`, in threads; a call from within `work` is serial.

    Chunks must not depend on the number of threads, so that results do not either. The caller takes
    chunks too, so none is lost if the system refuses a thread, and Ctrl-C reaches it at once.
    """
    chunks, threads = list(chunks), thread_count()
    count = len(chunks)
    if min(threads, count) <= 1 or _within_chunk.get():
        return [work(chunk) for chunk in chunks]
    waiting = deque((index, partial(work, chunk)) for index, chunk in enumerate(chunks))
    finished: SimpleQueue[int] = SimpleQueue()
    results: dict[int, Result] = {}
    failures: dict[int, Exception] = {}

    def take_chunks() -> None:
        _within_chunk.set(True)
        with suppress(IndexError):  # No chunk is left.
            while True:
                index, task = waiting.popleft()
                try:
                    if index < min([*failures, count]):
                        results[index] = task()
                except Exception as error:
                    failures[index] = error
                finally:
                    finished.put(index)

    try:
        with suppress(RuntimeError):  # The system allows no more threads.
            for _ in range(min(threads, count) - 1):
                # In a copy of the caller's context, a thread has the same `np.errstate`.
                _pool(threads - 1).submit(copy_context().run, take_chunks)
        copy_context().run(take_chunks)
        for _ in chunks:
            finished.get()
    finally:
        waiting.clear()
    if failures:
        raise failures[min(failures)]
    return [results.pop(index) for index in range(count)]


def slices(count: int, size: int) -> list[slice]:
    """Cut range(count) into consecutive pieces of at most `size`, and at least one, each."""
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
