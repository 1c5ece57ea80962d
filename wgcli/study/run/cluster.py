"""Running a study's jobs on Dask Distributed. A job carries all it needs: no file is shared."""

import math
import os
import pickle
import time
import uuid
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pkgutil import resolve_name
from queue import Empty, SimpleQueue
from typing import Any

from distributed import KilledWorker, get_worker

from wgcli.errors import ClusterError, ConfigError, WaitWarning, WgcliError, WgcliWarning
from wgcli.findings import Finding
from wgcli.study.run.connection import connected, version_warning
from wgcli.study.run.jobs import Fault, Job, Outcome, Wanted, outcomes_of
from wgcli.study.run.levels import Warn
from wgcli.study.sources import MeshStore
from wgcli.support import machine
from wgcli.version import __version__

_POLL_SECONDS = 0.5  # The workers are looked at so often, which is soon enough for whoever watches.

_RESTART_SECONDS = 30  # Within this time, Dask brings back a local worker that died.


def run_on_cluster(
    jobs: Sequence[Job], wanted: Wanted, warn: Warn, workers: int, scheduler: str | None
) -> Iterator[Outcome]:
    """Run the jobs, largest first, on a scheduler's workers or else on local ones."""
    if not jobs:
        return
    workers = min(workers, len(jobs))
    with connected(workers, scheduler) as client:
        dispatcher = _Dispatcher(client, jobs, wanted, warn, None if scheduler else workers)
        try:
            yield from dispatcher.outcomes()
        except (WgcliError, BrokenPipeError, Warning):  # The last two come of warning the user.
            raise
        except Exception as error:
            raise dispatcher.lost(error) from None


@dataclass(eq=False)
class _Task:
    number: int
    job: Job
    memory: float
    due: int | None  # This is the place of its next outcome, or None once the last has come.
    suspect: bool = False  # A worker died while it had this task, and perhaps others.
    hosts: frozenset[str] = frozenset()  # Only these workers can hold it, unless all can.


class _Dispatcher:
    """The sending of jobs to workers that can hold them, and the gathering of their outcomes.

    Dask counts a worker's death against all its tasks, begun or not. So each of them runs again
    at the end, alone, and only one that then kills its worker is blamed.
    """

    def __init__(
        self, client: Any, jobs: Sequence[Job], wanted: Wanted, warn: Warn, local: int | None
    ) -> None:
        """`local` is the number of workers, if they were started on this machine."""
        self.client, self.wanted, self.warn = client, wanted, warn
        self.address = client.scheduler.address
        self.workers = _Workers(client, is_local=bool(local))
        # Local workers share one machine's memory, so they get only what can run at once.
        self.slots = local or math.inf
        self.budget = machine.available_memory() if local else math.inf
        self.tasks = [_Task(i, job, job.memory(), job.places[0]) for i, job in enumerate(jobs)]
        self.waiting = sorted(self.tasks, key=lambda task: task.memory, reverse=True)
        self.running: dict[Any, _Task] = {}
        self.topic = f"wgcli-{uuid.uuid4().hex}"
        self.inbox: SimpleQueue[Any] = SimpleQueue()  # It gets messages, and futures that ended.
        self.dummy_task: Any = None

    def outcomes(self) -> Iterator[Outcome]:
        self.client.subscribe_topic(self.topic, lambda event: self.inbox.put(event[1]))
        looked = -math.inf
        while self.waiting or self.running:
            if self.inbox.empty():
                if self.client.status != "running":
                    raise self.lost()
                if time.monotonic() > looked + _POLL_SECONDS:
                    self.workers.update()
                    looked = time.monotonic()
                    yield from self._recall_stranded()
                yield from self._submit()
            try:
                item = self.inbox.get(timeout=_POLL_SECONDS if self.waiting or self.running else 0)
            except Empty:
                continue
            yield from self._read(item) if isinstance(item, bytes) else self._conclude(item)

    def lost(self, error: Exception | None = None) -> ClusterError:
        """The error that says why the study cannot go on."""
        if error is None or isinstance(error, OSError) or self.client.status != "running":
            fact = f"The connection to the Dask scheduler at {self.address} was lost."
        else:
            fact = f"The Dask scheduler at {self.address} failed ({type(error).__name__}: {error})."
        remedy = "Start it again; with --resume, finished levels are not solved twice."
        return ClusterError(f"{fact} {self.workers.version_warning or remedy}")

    def _submit(self) -> Iterator[Outcome]:
        self.waiting = [task for task in self.waiting if self.wanted(task.job)]
        for future in [f for f, task in self.running.items() if not self.wanted(task.job)]:
            self._withdraw(future)
        if not self.workers.memory:
            # A cluster that adapts to its work starts no worker until it sees a task.
            self.dummy_task = self.dummy_task or self.client.submit(int, pure=False)
            return
        self.dummy_task = None
        for task in [task for task in self.waiting if not task.suspect]:
            if len(self.running) >= self.slots:
                break
            load = sum(t.memory for t in self.running.values()) if self.budget < math.inf else 0
            if not self.running or load + task.memory <= self.budget:
                yield from self._send(task)
        if self.waiting and not self.running and all(task.suspect for task in self.waiting):
            yield from self._send(min(self.waiting, key=lambda task: task.memory))

    def _send(self, task: _Task) -> Iterator[Outcome]:
        self.waiting.remove(task)
        sizes = self.workers.memory
        hosts = frozenset(address for address, size in sizes.items() if size >= task.memory)
        if not hosts:
            yield from self._fail(
                task,
                f"{task.job.largest.name} needs about {task.memory / 1e9:.3g} GB of memory, and "
                f"the largest worker has {max(sizes.values()) / 1e9:.3g} GB. Use fewer cells or a "
                "lower k, or give a worker more memory.",
            )
            return
        task.hosts = hosts if len(hosts) < len(sizes) else frozenset()
        future = self.client.submit(
            pickle.loads,
            pickle.dumps(_Work(task.job, self.topic, task.number)),
            key=f"wgcli-{uuid.uuid4().hex}",
            priority=task.memory,
            workers=list(task.hosts) or None,
        )
        self.running[future] = task
        future.add_done_callback(self.inbox.put)

    def _withdraw(self, future: Any) -> _Task:
        future.cancel()
        return self.running.pop(future)

    def _recall_stranded(self) -> Iterator[Outcome]:
        """Take back each task whose workers have all gone, which Dask would keep for ever."""
        for future, task in list(self.running.items()):
            if task.hosts and not task.hosts & self.workers.memory.keys():
                yield from self._after_death(self._withdraw(future))

    def _read(self, pickled: bytes) -> Iterator[Outcome]:
        number, message = pickle.loads(pickled)
        task = self.tasks[number]
        if isinstance(message, str):
            self.warn(message)
        elif message.place == task.due:  # A job that runs again repeats itself.
            task.due = task.job.place_after(message.place) if message.has_more else None
            yield message

    def _conclude(self, future: Any) -> Iterator[Outcome]:
        """Deal with a task that has ended. Its outcomes have come before, if it had any."""
        if (task := self.running.pop(future, None)) is None:
            return
        if future.status == "cancelled":
            raise self.lost()
        error = future.exception() if future.status == "error" else None
        if isinstance(error, KilledWorker):
            yield from self._after_death(task)
        elif error:
            self.workers.update()  # This refuses a worker that joined with another wgcli.
            remedy = "Check that every worker has the same wgcli[cluster]."
            text = f"The cluster could not run this level ({type(error).__name__}: {error})."
            yield from self._fail(task, f"{text} {self.workers.version_warning or remedy}")

    def _after_death(self, task: _Task) -> Iterator[Outcome]:
        if task.suspect:
            yield from self._fail(
                task,
                f"Every worker that tried {task.job.largest.name} died, also with no other level "
                f"to solve. It needs about {task.memory / 1e9:.2g} GB of memory or more, which "
                "one worker must have. Use fewer cells or a lower k.",
            )
        elif task.due is not None:
            task.suspect = True
            self.waiting.append(task)

    def _fail(self, task: _Task, message: str) -> Iterator[Outcome]:
        if (place := task.due) is not None:
            task.due = None
            yield Outcome(task.job.run, place, Fault(message, ClusterError.exit_status))


class _Workers:
    """The workers of a scheduler, as they were at the last `update`."""

    def __init__(self, client: Any, is_local: bool) -> None:
        self.client, self.is_local = client, is_local
        self.memory: dict[str, float] = {}  # bytes, by the address of each worker that may be used
        self.version_warning = ""  # It is empty unless their Python or Dask differs from ours.
        self._waiting_for = ""
        self._last_seen = -math.inf  # There was last a worker at this time.

    def update(self) -> None:
        """Examine workers that have joined, forget those that have gone, and announce a wait."""
        present = self._present()
        self.memory = {at: size for at, size in self.memory.items() if at in present}
        if new := [address for address in present if address not in self.memory]:
            self._admit(new)
        if present:
            self._last_seen = time.monotonic()
        if present or not self.is_local or time.monotonic() > self._last_seen + _RESTART_SECONDS:
            self._announce(list(present.values()))

    def _present(self) -> dict[str, dict[str, Any]]:
        """The scheduler's own list. `Client.scheduler_info` hides a failure, and may be stale."""
        return self.client.sync(self.client.scheduler.identity, n_workers=-1)["workers"]

    def _admit(self, addresses: list[str]) -> None:
        self._compare_libraries()
        # A worker with any wgcli, or with none, can run this function of the standard library.
        for address, found in self._ask(addresses, resolve_name, "wgcli:__version__").items():
            if found != __version__:
                has = f"wgcli {found}" if isinstance(found, str) else f"no wgcli ({found})"
                raise self._refusal(f"The worker at {address} has {has}")
        for address, found in self._ask(addresses, worker_memory).items():
            if isinstance(found, Exception):
                raise self._refusal(f"The worker at {address} has other code ({found})")
            self.memory[address] = found

    def _ask(self, addresses: list[str], *call: Any) -> dict[str, Any]:
        """The answers, or the errors, of those workers that are still there."""
        answers = self.client.run(*call, workers=addresses, on_error="return")
        return {at: found for at, found in answers.items() if not isinstance(found, OSError)}

    def _refusal(self, fact: str) -> ConfigError:
        return ConfigError(
            f"{fact}, and this is wgcli {__version__}. Install the same wgcli for every worker, "
            f"and start them again. {self.version_warning}".rstrip()
        )

    def _compare_libraries(self) -> None:
        found = self.client.get_versions()
        text = version_warning([found["scheduler"], *found["workers"].values()])
        if text and not self.version_warning:
            self.version_warning = text
            warnings.warn(text, WgcliWarning, stacklevel=1)

    def _announce(self, records: list[dict[str, Any]]) -> None:
        if not records and self._last_seen > -math.inf:
            text = "has no workers left. Waiting for one to join"
        elif not records:
            text = "has no workers yet. Waiting for one to join"
        elif all(map(_is_stuck, records)):
            text = "has paused every worker, for lack of memory. Waiting for one to go on"
        else:
            text = ""
        if text and text != self._waiting_for:
            statement = f"The scheduler at {self.client.scheduler.address} {text}."
            remedy = "Ctrl-C ends the study and keeps its finished levels."
            warnings.warn(Finding("no-workers", "", statement, remedy), WaitWarning, stacklevel=1)
        self._waiting_for = text


def _is_stuck(record: dict[str, Any]) -> bool:
    """Whether a worker is paused and idle. One that is paused still finishes its level."""
    tasks = record.get("metrics", {}).get("task_counts", {})
    return record.get("status") == "paused" and not tasks.get("executing")


@dataclass(frozen=True)
class _Work:
    """An object that runs a job as it is unpickled, and sends its number and messages to the topic.

    Dask ends a worker that cannot unpickle a task, as one with another wgcli may not. Within the
    task, that is only an error. Nor does the scheduler have to read it.
    """

    job: Job
    topic: str
    number: int

    def __reduce__(self) -> tuple[Any, ...]:
        return _work, (__version__, pickle.dumps(self.job), self.topic, self.number)


def worker_memory(dask_worker: Any) -> float:
    """Heed the worker's --memory-limit, and return the bytes that a level may take here."""
    machine.limit_memory(dask_worker.memory_manager.memory_limit)
    return machine.available_memory()


def _work(version: str, job: bytes, topic: str, number: int) -> None:
    """Run a job. Each warning and outcome is sent at once, so that a later death loses none."""
    if version != __version__:
        raise ImportError(f"a worker has wgcli {__version__}, not {version}")
    worker = get_worker()

    def send(message: object) -> None:
        worker.log_event(topic, pickle.dumps((number, message)))

    worker_memory(worker)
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
