"""`--scheduler`, with a scheduler and workers that these tests start on the loopback interface."""

import gc
import json
import shutil
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest

import wgcli
from tests.cases.shapes import NUMBERS
from tests.cli.cluster import traps
from tests.cli.running import PATIENCE, ROOT, run, run_json, saved_levels, start, wait_for
from tests.study.samples import figures
from wgcli.support import machine

distributed = pytest.importorskip("distributed")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster:
    """Its processes run in another folder than the study's files."""

    def __init__(self, folder, stack):
        self.folder, self.stack = folder, stack
        contact = folder / "scheduler.json"
        self.scheduler = self.dask("scheduler", "--port", 0, "--scheduler-file", contact)
        wait_for(lambda: contact.exists() and contact.read_text().endswith("}"))
        self.address = json.loads(contact.read_text())["address"]

    def dask(self, *arguments, folder=None):
        command = [sys.executable, "-m", "dask", *map(str, arguments), *LOOPBACK]
        process = subprocess.Popen(command, cwd=folder or self.folder, stderr=subprocess.DEVNULL)
        self.stack.enter_context(process)
        self.stack.callback(process.kill)
        return process

    def worker(self, *options, folder=None):
        own = ["--nthreads", 1, "--no-nanny", "--local-directory", self.folder]
        own += ["--preload", traps.__file__]
        return self.dask("worker", self.address, *own, *options, folder=folder)

    def client(self, workers):
        client = self.stack.enter_context(distributed.Client(self.address, set_as_default=False))
        client.wait_for_workers(workers, timeout=PATIENCE)
        return client

    def study(self, *levels):
        own = ["--scheduler", self.address, "--set", f"mesh.levels={list(levels)}"]
        return ["study", "study.yaml", *own, "-o", "o.json"]


@pytest.fixture
def cluster(tmp_path_factory):
    with ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("cluster"), stack)


def test_workers_give_the_serial_results_also_when_one_dies(cluster):
    for _ in range(2):
        cluster.worker()
    client = cluster.client(2)
    run("mesh", "voronoi", "-n", 4, "-o", "m.json")
    studies = [
        ["study.yaml", "--set", f"mesh.levels=[2,{traps.DEADLY_ONCE}]"],
        ["study.yaml", "--set", "mesh.file=m.json", "--set", "mesh.refine=1"],
        [NUMBERS / "arc-after-refinement.yaml", "--start", "zero"],
        [NUMBERS / "neumann-disc.yaml", "--start", "zero"],
        ["study.yaml", "--set", "problem={source: 1}", "--set", "method.r=[0,auto]"],
    ]
    for study in studies:
        options = {"status": 2 if study is studies[-1] else 0}
        remote = run_json("study", *study, "--scheduler", cluster.address, **options)
        assert figures(remote) == figures(run_json("study", *study, **options))
    # The one that is left has been set up as the command line is.
    (thresholds,) = client.run(gc.get_threshold).values()
    assert thresholds[0] == gc.get_threshold()[0] > 10_000


def test_a_dead_scheduler_leaves_the_finished_levels_and_one_error(cluster):
    for _ in range(2):
        cluster.worker()
    with start(*cluster.study(2, 4, traps.ENDLESS), "--quiet") as process:
        wait_for(lambda: saved_levels("o.json") == [2, 4])
        cluster.scheduler.kill()
        stdout, stderr = process.communicate(timeout=PATIENCE)
    assert process.returncode == 3
    lines = [line for line in stderr.splitlines() if "no workers yet" not in line]
    assert len(lines) == 2, stderr
    error, stop = lines
    assert error.startswith(f"Error: The connection to the Dask scheduler at {cluster.address} was")
    assert stop == "Stopped after 2 of 3 levels. Saved: o.json."
    assert stdout == run("report", "o.json").stdout


def test_each_wait_is_announced_even_if_quiet_and_another_wgcli_is_sent_no_work(cluster, folder):
    other = folder / "other"
    shutil.copytree(ROOT / "wgcli", other / "wgcli")
    (other / "wgcli/version.py").write_text('__version__ = "0.0.7"')
    plans = other / "wgcli/study/config/plans.py"
    plans.write_text(plans.read_text().replace("class Settings", "class Renamed"))

    with start(*cluster.study(traps.DEADLY), "--quiet") as process:
        assert "has no workers yet. Waiting" in process.stderr.readline()
        first = cluster.worker()
        assert "has no workers left. Waiting" in process.stderr.readline()
        assert first.wait(PATIENCE) == 9
        second = cluster.worker(folder=other)
        error = process.stderr.readline()
        assert process.wait(PATIENCE) == 2
    assert "has wgcli 0.0.7" in error and f"this is wgcli {wgcli.__version__}" in error
    assert "has wgcli 0.0.7" in run(*cluster.study(2), status=2).stderr
    assert second.poll() is None


def test_memory_is_judged_where_a_level_will_run(cluster, request):
    cluster.worker("--memory-limit", "600MB")
    cluster.client(1)
    request.addfinalizer(lambda: machine.limit_memory(None))
    machine.limit_memory(1e5)
    assert "this machine has" in run("study", "study.yaml", status=2).stderr
    stderr = run(*cluster.study(4, 8, 16, 1500), status=3).stderr
    assert saved_levels("o.json") == [4, 8, 16]
    assert "zigzag n=1500 needs about" in stderr and "the largest worker has 0.6 GB" in stderr


def test_a_scheduler_that_does_not_answer_or_wants_certificates_is_named(monkeypatch):
    monkeypatch.setattr("wgcli.study.run.connection.CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        place = f"127.0.0.1:{silent.getsockname()[1]}"
        plain = run("study", "study.yaml", "--scheduler", f"tcp://{place}", status=2).stderr
        secure = run("study", "study.yaml", "--scheduler", f"tls://{place}", status=2).stderr
    assert plain.startswith(f"Error: No Dask scheduler answers at tcp://{place}")
    assert "name the certificates" in secure and len(secure.splitlines()) == 1


def test_an_open_scheduler_is_used_with_a_warning_also_by_its_scheduler_file(cluster):
    cluster.worker()
    result = run("study", "study.yaml", "--scheduler", cluster.folder / "scheduler.json")
    assert f"{cluster.address} runs code for anyone" in result.stderr
    assert result.stdout == run("study", "study.yaml").stdout


@pytest.mark.parametrize("text", [None, "", '{"addr', "{}", "[1]"])
def test_a_scheduler_file_with_no_address_is_named(text, folder, monkeypatch):
    monkeypatch.setattr("wgcli.study.run.connection.FILE_SECONDS", 0)
    if text is not None:
        (folder / "s.json").write_text(text)
    stderr = run("study", "study.yaml", "--scheduler", "s.json", status=2).stderr
    assert stderr.startswith("Error: No Dask scheduler has written its address into s.json.")


def test_a_scheduler_whose_dask_turns_the_client_away_is_named_with_its_version(
    cluster, monkeypatch
):
    def refuse(*arguments, **options):
        raise TypeError("identity() got an unexpected keyword argument")

    monkeypatch.setattr(distributed, "Client", refuse)
    ours = {"packages": {"python": "3.11.0", "distributed": "2099.1"}}
    monkeypatch.setattr("distributed.versions.get_versions", lambda: ours)
    stderr = run(*cluster.study(2), status=2).stderr
    assert "The cluster has Python" in stderr and "and Dask 2099.1. Install the same" in stderr
