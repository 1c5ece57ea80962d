"""Limits on memory, cores and threads, and signals that wait."""

import os
import signal
import threading
import weakref

import numpy as np
import psutil
import pytest

from wgcli.support import machine
from wgcli.support.signals import signals_held
from wgcli.support.threads import map_chunks, thread_count

V2 = {
    "memory.max": "max",
    "slurm/job/memory.max": "2000000000",
    "slurm/job/step/memory.max": "3000000000",
    "slurm/other/memory.max": "1000",
    "slurm/cpu.max": "250000 100000",
    "slurm/job/cpu.max": "max 100000",
}
V1 = {
    "memory/memory.limit_in_bytes": "9223372036854771712",
    "memory/slurm/job/memory.limit_in_bytes": "2000000000",
    "cpu/cpu.cfs_quota_us": "-1",
    "cpu/cpu.cfs_period_us": "100000",
    "cpu/docker/cpu.cfs_quota_us": "250000",
    "cpu/docker/cpu.cfs_period_us": "100000",
}


@pytest.mark.parametrize(
    ("memberships", "files"),
    [("0::/slurm/job/step", V2), ("5:memory:/slurm/job/step\n3:cpu,cpuacct:/docker/a:b\n0::/", V1)],
)
def test_the_least_limit_of_a_cgroup_and_those_above_it_counts(
    memberships, files, tmp_path, monkeypatch
):
    for name, text in (files | {"cgroup": memberships}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_cpu_quota", machine._cpu_quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("WGCLI_THREADS", raising=False)
    assert (machine.available_memory(), thread_count()) == (2e9, 3)


def test_a_system_without_sysconf_or_cgroups_is_asked_for_its_memory(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(machine, "_MEMBERSHIPS", tmp_path / "none")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    assert machine.available_memory() == psutil.virtual_memory().total


@pytest.mark.parametrize("allowed", [0, 1, 8])
def test_each_chunk_is_done_once_with_as_many_threads_as_can_be_had(allowed, monkeypatch):
    start, started, done = threading.Thread.start, [], []

    def limited(thread):
        if len(started) == allowed:
            raise RuntimeError("can't start new thread")
        started.append(start(thread))

    monkeypatch.setenv("WGCLI_THREADS", str(20 + allowed))  # Each count has a pool of its own.
    monkeypatch.setattr(threading.Thread, "start", limited)
    assert map_chunks(lambda n: done.append(n) or n * n, range(50)) == [n * n for n in range(50)]
    assert sorted(done) == list(range(50))


def test_the_first_chunk_that_fails_is_the_one_reported(monkeypatch):
    later = threading.Event()

    def work(n):
        later.wait() if n == 0 else later.set()
        raise IndexError(n)

    monkeypatch.setenv("WGCLI_THREADS", "2")
    with pytest.raises(IndexError, match="0"):
        map_chunks(work, range(9))


def test_every_thread_works_as_its_caller_would_and_starts_no_others(monkeypatch):
    both = threading.Barrier(2, timeout=30)

    def work(_):
        both.wait()
        inner = map_chunks(lambda _: threading.current_thread(), range(20))
        return (
            np.geterr()["over"],
            set(inner) == {threading.current_thread()},
            threading.get_ident(),
        )

    monkeypatch.setenv("WGCLI_THREADS", "2")
    for _ in range(2):
        with np.errstate(over="raise"):
            first, second = map_chunks(work, range(2))
        assert first[:2] == second[:2] == ("raise", True) and first[2] != second[2]


def test_threads_stand_by_between_calls_and_hold_nothing_of_the_last(monkeypatch):
    monkeypatch.setenv("WGCLI_THREADS", "2")
    both = threading.Barrier(2, timeout=30)

    def work(_):
        both.wait()
        return threading.current_thread(), np.zeros(3)

    first, second = (map_chunks(work, range(2)) for _ in range(2))
    (helper,) = {t for t, _ in first + second} - {threading.current_thread()}
    array = weakref.ref(second[0][1])
    del second
    for _ in range(3000):
        helper.join(0.01 if array() is not None else 0)
    assert array() is None and helper.is_alive()


def test_an_interrupt_does_not_wait_for_the_other_threads_and_starts_no_more_chunks(monkeypatch):
    monkeypatch.setenv("WGCLI_THREADS", "2")
    both, released, started = threading.Barrier(2, timeout=30), threading.Event(), []

    def work(n):
        started.append(n)
        both.wait()
        if threading.current_thread() is threading.main_thread():
            raise KeyboardInterrupt
        released.wait(30)
        started.append("late")

    with pytest.raises(KeyboardInterrupt):
        map_chunks(work, range(9))
    assert set(started) == {0, 1}
    released.set()
    map_chunks(lambda _: both.wait(), range(2))
    assert set(started) == {0, 1, "late"}


@pytest.mark.parametrize(("signals", "steps"), [(2, 2), (5, 2)])
def test_a_signal_waits_for_the_end_of_a_block_unless_it_keeps_coming(signals, steps):
    before, done = signal.signal(signal.SIGINT, signal.default_int_handler), []
    try:
        with pytest.raises(KeyboardInterrupt), signals_held():
            for _ in range(signals):
                done.append(signal.raise_signal(signal.SIGINT))
        assert len(done) == steps
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
