"""What runs on a Dask worker."""

import os
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

from wgcli.study.run.jobs import Job, outcomes_of
from wgcli.study.sources import MeshStore
from wgcli.support import machine
from wgcli.version import __version__


@dataclass(frozen=True)
class _Call:
    """An object that is unpickled as the result of a call."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


def pickled_job(job: Job, topic: str, number: int) -> bytes:
    """Bytes on which `pickle.loads` runs the job, and sends its number and messages to the topic.

    Dask ends a worker that cannot unpickle a task, as one with another wgcli may not. Within the
    task, that is only an error. Nor does the scheduler have to read it.
    """
    return pickle.dumps(_Call(_work, (__version__, pickle.dumps(job), topic, number)))


def memory(dask_worker: Any) -> float:
    """Heed the worker's --memory-limit, and return the bytes that a level may take here."""
    machine.limit_memory(dask_worker.memory_manager.memory_limit)
    return machine.available_memory()


def _work(version: str, job: bytes, topic: str, number: int) -> None:
    """Run a job. Each warning and outcome is sent at once, so that a later death loses none."""
    from distributed import get_worker

    if version != __version__:
        raise ImportError(f"a worker has wgcli {__version__}, not {version}")
    worker = get_worker()

    def send(message: object) -> None:
        worker.log_event(topic, pickle.dumps((number, message)))

    memory(worker)
    machine.tune_process()
    _use_one_blas_thread()
    for outcome in outcomes_of(pickle.loads(job), MeshStore(), warn=send):
        send(outcome)
    if worker.memory_manager.memory_limit:  # The worker would else pause, with nothing to free.
        machine.return_freed_memory()


@cache
def _use_one_blas_thread() -> None:
    """Keep BLAS to one thread, as the command line does. Dask may have loaded it already."""
    if not any(name in os.environ for name in machine.BLAS_THREADS):
        from threadpoolctl import threadpool_limits

        os.environ.update(dict.fromkeys(machine.BLAS_THREADS, "1"))
        threadpool_limits(1, "blas")
