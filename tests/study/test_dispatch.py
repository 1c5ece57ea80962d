"""What is sent to which worker, against a client that only records it."""

import importlib
from types import SimpleNamespace

import pytest

from tests.study.samples import SMALL, study_of
from wgcli import WgcliWarning, __version__
from wgcli.study.runner import Runner
from wgcli.support import machine

versions = pytest.importorskip("distributed.versions")
cluster = importlib.import_module("wgcli.study.run.cluster")  # It imports Dask.

JOBS = list(Runner(study_of(SMALL, "mesh.levels=[8,64,65,128]"))._jobs())
SIZES = [job.memory() for job in JOBS]


class Future:
    def __init__(self, workers):
        self.workers, self.cancelled = workers, False

    def add_done_callback(self, callback):
        pass

    def cancel(self):
        self.cancelled = True


class Client:
    scheduler, status = SimpleNamespace(address="here", identity=None), "running"

    def __init__(self, memory, **packages):
        self.memory, self.packages, self.sent, self.state = memory, packages, [], "running"

    def scheduler_info(self):
        raise AssertionError("it may be stale")

    def sync(self, identity, n_workers):
        return {"workers": {address: {"status": self.state} for address in self.memory}}

    def get_versions(self):
        ours = versions.get_versions()
        theirs = {"packages": ours["packages"] | self.packages}
        return {"scheduler": ours, "workers": dict.fromkeys(self.memory, theirs)}

    def run(self, function, *arguments, workers, on_error):
        asks_memory = function is cluster.worker_memory
        return {at: self.memory[at] if asks_memory else __version__ for at in workers}

    def submit(self, *call, workers=None, **options):
        self.sent.append(Future(workers))
        return self.sent[-1]


def dispatching(client, local_workers=None):
    dispatcher = cluster._Dispatcher(client, JOBS, lambda job: True, print, local_workers)
    dispatcher.workers.update()
    assert list(dispatcher._submit()) == []
    return dispatcher


def test_a_level_goes_only_to_workers_that_can_hold_it_and_fails_if_they_have_gone():
    client = Client({"small": SIZES[2], "large": SIZES[3]})
    dispatcher = dispatching(client)
    assert [future.workers for future in client.sent] == [["large"], None, None, None]
    del client.memory["large"]
    dispatcher.workers.update()
    assert list(dispatcher._recall_stranded()) == [] and client.sent[0].cancelled
    dispatcher.running.clear()
    (outcome,) = dispatcher._submit()
    assert outcome.place == 3 and "n=128 needs about" in outcome.result.message


def test_local_workers_take_together_no_more_than_the_machine_has(monkeypatch):
    memory = SIZES[3] + SIZES[0]
    monkeypatch.setattr(machine, "available_memory", lambda: memory)
    dispatcher = dispatching(Client(dict.fromkeys("abc", memory)), local_workers=3)
    assert [task.job.places for task in dispatcher.running.values()] == [(3,), (0,)]


def test_another_python_is_announced_and_named_when_the_cluster_fails():
    mismatch = "has Python 3.9 and Dask 2.0, and this process has Python 3."
    with pytest.warns(WgcliWarning, match=mismatch):
        dispatcher = dispatching(Client({"a": 1e12}, python="3.9.0.final.0", distributed="2.0"))
    assert mismatch in str(dispatcher.lost(TypeError("unexpected keyword")))


def test_a_wait_for_paused_workers_is_announced_and_an_empty_cluster_sees_a_task():
    dispatcher = dispatching(client := Client({"a": 1e12}))
    client.state = "paused"
    with pytest.warns(WgcliWarning, match="paused every worker"):
        dispatcher.workers.update()
    with pytest.warns(WgcliWarning, match="no workers yet"):
        dispatcher = dispatching(empty := Client({}))
    assert len(empty.sent) == 1 and not dispatcher.running
