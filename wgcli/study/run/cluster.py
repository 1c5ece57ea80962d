"""Running a study's jobs on Dask Distributed. A job carries all it needs: no file is shared."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from importlib.util import find_spec
from typing import Any

from wgcli.errors import ConfigError, SolverError
from wgcli.study.config.sources import MeshStore
from wgcli.study.run.jobs import Fault, Job, Outcome, outcomes_of
from wgcli.study.run.levels import Warn
from wgcli.support.threads import thread_count
from wgcli.version import __version__

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 15  # time for a scheduler that is just starting


def require_dask() -> None:
    if find_spec("distributed") is None:
        raise ConfigError(
            "--jobs and --scheduler need Dask Distributed. Install the extra wgcli[cluster]: "
            "in a checkout of wgcli, run  pip install '.[cluster]'"
        )


def run_on_cluster(
    jobs: Sequence[Job],
    wanted: Callable[[Job], bool],
    warn: Warn,
    workers: int,
    scheduler: str | None,
) -> Iterator[Outcome]:
    """Run the jobs, largest first, on a scheduler's workers or else on local ones."""
    from distributed import as_completed

    if not jobs:
        return
    with ExitStack() as stack:
        client = _client(stack, min(workers, len(jobs)), scheduler)
        if not client.nthreads():
            warn(f"The scheduler at {scheduler} has no workers yet. Waiting for one to join.")
        ordered = sorted(jobs, key=Job.work, reverse=True)
        waiting = {
            client.submit(_work, job, priority=-rank, pure=False): job
            for rank, job in enumerate(ordered)
        }
        for future in as_completed(list(waiting), loop=client.loop):
            job = waiting.pop(future)
            if wanted(job):
                yield from _collect(future, job)
            for other, other_job in waiting.items():
                if not wanted(other_job):
                    other.cancel()


def _client(stack: ExitStack, workers: int, scheduler: str | None) -> Any:
    import dask
    from distributed import Client

    # Dask warns of what is normal here: a mesh sent within a task, and a worker that is busy.
    stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}))
    logger = logging.getLogger("distributed")
    stack.callback(logger.setLevel, logger.level)
    logger.setLevel(logging.CRITICAL)
    target = scheduler or stack.enter_context(local_cluster(workers))
    try:
        return stack.enter_context(Client(target, timeout=CONNECT_SECONDS, set_as_default=False))
    except (OSError, ValueError) as error:
        raise ConfigError(
            f"No Dask scheduler answers at {scheduler} ({error}). Start one with `dask scheduler`, "
            "and give the address that it prints, such as tcp://127.0.0.1:8786."
        ) from None


def local_cluster(workers: int) -> Any:
    """Worker processes that share this machine's cores, reachable from it alone."""
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
        memory_limit=0,
        silence_logs=logging.CRITICAL,
        env={"WGCLI_THREADS": os.environ.get("WGCLI_THREADS") or max(thread_count() // workers, 1)},
    )


def _work(job: Job) -> list[Outcome]:
    """What a worker runs. Its warnings come back within the levels."""
    if job.version != __version__:
        message = f"A worker has wgcli {__version__}, not {job.version}. Install the same on all."
        return [Outcome(job.run, job.places[0], Fault(message, ConfigError.exit_status))]
    return list(outcomes_of(job, MeshStore(), warn=lambda text: None))


def _collect(future: Any, job: Job) -> list[Outcome]:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        message = "Every worker that tried this level died. One level must fit in one's memory."
    except Exception as error:
        message = (
            f"The cluster could not run this level ({type(error).__name__}: {error}). Check that "
            f"the scheduler is up, and that it and every worker have wgcli {__version__} installed."
        )
    return [Outcome(job.run, job.places[0], Fault(message, SolverError.exit_status))]
