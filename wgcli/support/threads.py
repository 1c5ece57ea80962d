"""Work on chunks in several threads. NumPy releases the interpreter lock in its loops."""

import atexit
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from contextvars import ContextVar, copy_context
from functools import partial
from queue import SimpleQueue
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


class _Helpers:
    """Threads that stand by, since to start one takes as long as a sweep over a large matrix.

    Unlike with `ThreadPoolExecutor`, a thread that the system refuses loses no job.
    """

    def __init__(self) -> None:
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._threads: list[threading.Thread] = []

    def offer(self, job: Callable[[], None], count: int) -> list[threading.Lock]:
        """Have up to so many run the job. Taking a lock waits for one, or withdraws its offer."""
        with suppress(RuntimeError):  # the system allows no more threads
            while len(self._threads) < count:
                (thread := threading.Thread(target=self._serve, daemon=True)).start()
                self._threads.append(thread)
        claims = [threading.Lock() for _ in self._threads[:count]]
        for claim in claims:  # in the caller's context, and so under the same `np.errstate`
            self._jobs.put(partial(copy_context().run, self._run, job, claim))
        return claims

    @staticmethod
    def _run(job: Callable[[], None], claim: threading.Lock) -> None:
        if claim.acquire(blocking=False):
            try:
                job()
            finally:
                claim.release()

    def _serve(self) -> None:
        while job := self._jobs.get():
            job()
            del job  # and with it the arrays that it refers to

    def dismiss(self) -> None:
        """Wait for chunks that an interrupt left running, lest BLAS be unloaded under them."""
        threads, self._threads = self._threads, []
        for _ in threads:
            self._jobs.put(None)
        for thread in threads:
            thread.join()


_helpers = _Helpers()
atexit.register(_helpers.dismiss)
if hasattr(os, "register_at_fork"):  # a child inherits no threads
    os.register_at_fork(after_in_child=partial(_Helpers.__init__, _helpers))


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

    try:
        claims = _helpers.offer(drain, count - 1)
        copy_context().run(drain)
        for claim in claims:
            claim.acquire()
    finally:
        waiting.clear()
    if failures:
        raise failures[min(failures)]
    return [results[index] for index in range(len(chunks))]


def slices(count: int, size: int) -> list[slice]:
    """Cut range(count) into consecutive pieces of at most `size`, and at least one, each."""
    size = max(size, 1)
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
