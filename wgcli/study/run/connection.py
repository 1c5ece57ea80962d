"""A Dask client: of the user's scheduler, or of one that is started here and stopped again."""

import asyncio
import json
import logging
import os
import signal
import tempfile
import time
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

import dask
import distributed
import psutil
from distributed import versions

from wgcli.errors import ClusterError, ConfigError, WgcliWarning
from wgcli.findings import Finding
from wgcli.support.machine import BLAS_THREADS
from wgcli.support.signals import signals_held
from wgcli.support.threads import thread_count

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 15  # A scheduler that is just starting gets this long to answer.
FILE_SECONDS = 60  # It gets this long to write its file, since a shared disk loads Dask slowly.
_FILE_POLL_SECONDS = 0.1  # That file is looked for so often.
_CLOSE_SECONDS = 5  # A scheduler that may be dead gets this long to take its leave.

_UNSECURED = ("tcp://", "ws://", "ucx://")  # These protocols of Dask ask for no key.
_RECIPE = "docs/cluster.md shows how to start a scheduler that only you can use."
# These log as errors, with tracebacks, what is normal here or what we report ourselves.
_LOGGERS = ("distributed", "asyncio", "tornado", "concurrent.futures")
# Dask puts these, and the threads of BLAS, into the environment of whoever starts its workers.
_LEAKED = ("PYTHONHASHSEED", "__DASK_PARENT_PID", "DASK_PARENT", "MALLOC_TRIM_THRESHOLD_")
_SETTINGS = {"distributed.admin.large-graph-warning-threshold": "1TB"}  # A task holds its mesh.
_LOCAL_SETTINGS: dict[str, Any] = {
    **_SETTINGS,
    "distributed.nanny.pre-spawn-environ": dict.fromkeys(BLAS_THREADS, 1),
    "distributed.scheduler.allowed-failures": 0,  # `cluster.py` retries, and finds the culprit.
    "distributed.scheduler.worker-ttl": None,  # A long call into SciPy sends no heartbeat.
    "distributed.worker.profile.enabled": False,
    # TLS does not guard the ports for HTTP. They serve nothing until `dask_setup` closes them.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}


@contextmanager
def connected(workers: int, scheduler: str | None) -> Iterator[Any]:
    """A client of the scheduler, or else of so many local workers."""
    stack = ExitStack()
    try:
        with signals_held():
            _silence_dask(stack)
            stack.enter_context(dask.config.set(_SETTINGS if scheduler else _LOCAL_SETTINGS))
            target = scheduler or _local_cluster(stack, workers)
        is_file = isinstance(target, str) and target.endswith(".json")
        address = _address_in(target) if is_file else target
        with _blocked("SIGPIPE"):
            client = _client(address)
        stack.callback(_close, client)
        if (address := client.scheduler.address).startswith(_UNSECURED):
            text = f"The scheduler at {address} runs code for anyone who can reach its port."
            warnings.warn(Finding("open-scheduler", "", text, _RECIPE), WgcliWarning, stacklevel=1)
        yield client
    finally:
        with signals_held():
            stack.close()


def _silence_dask(stack: ExitStack) -> None:
    stack.enter_context(warnings.catch_warnings())
    warnings.simplefilter("ignore", versions.VersionMismatchWarning)  # Ours says it better.
    below = [name for name in [*logging.root.manager.loggerDict] if name.startswith(_LOGGERS)]
    for logger in map(logging.getLogger, {*_LOGGERS, *below}):
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL + 1)


def _address_in(scheduler_file: str) -> str:
    """The address in a scheduler file, for which Dask's own client would wait for ever."""
    deadline = time.monotonic() + FILE_SECONDS
    while True:
        try:
            return json.loads(Path(scheduler_file).read_bytes())["address"]
        except (FileNotFoundError, json.JSONDecodeError):  # It is not written yet, or only in part.
            if time.monotonic() > deadline:
                break
            time.sleep(_FILE_POLL_SECONDS)
        except (OSError, ValueError, LookupError, TypeError):
            break
    raise ConfigError(
        f"No Dask scheduler has written its address into {scheduler_file}. Give the file that "
        "`dask scheduler --scheduler-file` names, and see whether that command has failed."
    )


def _client(target: Any) -> Any:
    try:
        return distributed.Client(target, timeout=CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        reason = " ".join(str(error).split())
        if any(word in reason.lower() for word in ("tls", "ssl", "encrypt")):
            raise ConfigError(
                f"The connection to the Dask scheduler at {target} could not be secured "
                f"({reason}). Give a tls:// address, and name the certificates under "
                "distributed.comm.tls in Dask's configuration: ca-file, client.cert and client.key."
            ) from None
        if not isinstance(error, OSError) and (found := _scheduler_versions(target)):
            raise ConfigError(f"The Dask scheduler at {target} cannot be used. {found}") from None
        raise ConfigError(
            f"No Dask scheduler answers at {target} ({reason}). Give the address that "
            f"`dask scheduler` prints, or its scheduler file. {_RECIPE}"
        ) from None


def version_warning(others: Iterable[dict[str, Any]]) -> str:
    """A warning, if the Python or the Dask in some of Dask's lists of versions is not ours."""

    def libraries(listed: dict[str, Any]) -> str:
        python = ".".join(str(listed["packages"].get("python")).split(".")[:2])
        return f"Python {python} and Dask {listed['packages'].get('distributed')}"

    ours = libraries(versions.get_versions())
    theirs = "; ".join(sorted(set(map(libraries, others)) - {ours}))
    if not theirs:
        return ""
    statement = f"The cluster has {theirs}, and this process has {ours}."
    return Finding("other-versions", "", statement, "Install the same versions on every machine.")


def _scheduler_versions(address: str) -> str:
    """The warning about a scheduler's versions. It is asked with no client, which it may refuse."""

    async def ask() -> dict[str, Any]:
        secured = distributed.Security().get_connection_args("client")
        scheduler = distributed.rpc(address, connection_args=secured, timeout=_CLOSE_SECONDS)
        async with scheduler:
            return await scheduler.versions()

    with suppress(Exception), ThreadPoolExecutor(1) as thread:  # A notebook's own loop is running.
        return version_warning([thread.submit(lambda: asyncio.run(ask())).result()])
    return ""


def _close(connection: Any) -> None:
    with suppress(Exception):
        connection.close(timeout=_CLOSE_SECONDS)


def _local_cluster(stack: ExitStack, workers: int) -> Any:
    """Worker processes that share this machine's cores, and that only this process can reach."""
    for name in (*_LEAKED, *BLAS_THREADS):
        if name in os.environ:
            stack.callback(os.environ.update, {name: os.environ[name]})
        else:
            stack.callback(os.environ.pop, name, None)
    threads = os.environ.get("WGCLI_THREADS") or max(thread_count() // workers, 1)
    try:
        folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        # Dask imports modules from its scratch folders, so they must not lie in a shared one.
        settings: dict[str, Any] = {"temporary-directory": folder}
        for key in ("distributed.scheduler.preload", "distributed.worker.preload"):
            settings[key] = [__name__, *dask.config.get(key)]
        stack.enter_context(dask.config.set(settings))
        with _blocked("SIGINT", "SIGPIPE"):
            cluster = distributed.LocalCluster(
                n_workers=workers,
                processes=True,
                threads_per_worker=1,
                host=LOOPBACK,
                security=True,
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                env={"WGCLI_THREADS": threads},
            )
    except Exception as error:
        raise ClusterError(
            f"The workers of --jobs could not be started ({error.__cause__ or error}). They need "
            f"room in {tempfile.tempdir or 'TMPDIR'}, and a Python script needs the guard "
            "`if __name__ == '__main__':`. Or run without --jobs."
        ) from None
    stack.callback(_stop, cluster)
    return cluster


def dask_setup(server: Any) -> None:
    """Close the HTTP port of a scheduler or a worker. Dask has no setting that leaves it closed.

    Dask calls the function of this name in each module that it preloads.
    """
    server.http_server.stop()


@contextmanager
def _blocked(*names: str) -> Iterator[None]:
    """Block these signals. The threads and the workers that are started within keep them blocked.

    A terminal sends SIGINT to the workers too. SIGPIPE comes when Dask writes to a worker that has
    ended, and would end the user's script if a library, such as Gmsh, has stopped ignoring it.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # Its start would lift the mask.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.Signals[name] for name in names])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _stop(cluster: Any) -> None:
    """Kill the workers, which hold nothing to save. Dask would wait for their levels."""
    for nanny in cluster.workers.values():
        nanny.close_gracefully()
        with suppress(psutil.Error):
            if pid := nanny.pid:
                psutil.Process(pid).kill()
    _close(cluster)
