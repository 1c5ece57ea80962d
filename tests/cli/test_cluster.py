"""Dask, with a scheduler and workers that these tests start on the loopback interface."""

import json
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import pytest

from tests.cases.shapes import NUMBERS
from tests.cli.running import run, run_json, start
from tests.study.samples import figures

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
SWEEP = ["study", "study.yaml", "--set", "method.k=[1,2,3]"]


@contextmanager
def dask(folder, *arguments):
    command = [sys.executable, "-m", "dask", *map(str, arguments), *LOOPBACK]
    with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


@pytest.fixture
def cluster(tmp_path_factory):
    """A client and two workers by name. They run in another folder than the study's files."""
    elsewhere = tmp_path_factory.mktemp("cluster")
    contact = elsewhere / "scheduler.json"
    with ExitStack() as stack:
        stack.enter_context(dask(elsewhere, "scheduler", "--port", 0, "--scheduler-file", contact))
        wait_for(lambda: contact.exists() and contact.read_text().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        worker = ["worker", address, "--nthreads", 1, "--no-nanny", "--local-directory", elsewhere]
        workers = {n: stack.enter_context(dask(elsewhere, *worker, "--name", n)) for n in "ab"}
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        yield client, workers


def test_workers_give_the_serial_results_also_when_one_is_killed(cluster):
    client, workers = cluster
    run("mesh", "voronoi", "-n", 4, "-o", "m.json")
    study = [*SWEEP, "--set", "mesh.file=m.json", "--set", "mesh.refine=2"]
    serial = figures(run_json(*study))
    remote = [*study, "--scheduler", client.scheduler.address]

    with start(*remote, "--format", "json") as process:
        try:
            busy = wait_for(lambda: [at for at, tasks in client.processing().items() if tasks])
            workers[client.scheduler_info()["workers"][busy[0]]["name"]].kill()
            stdout, stderr = process.communicate(timeout=300)
        finally:
            process.kill()
    assert process.returncode == 0, stderr
    wait_for(lambda: len(client.nthreads()) == 1)
    assert figures(json.loads(stdout)) == serial

    blind = ["study", "study.yaml", "--set", "problem={source: 1}", "--set", "method.r=[0,auto]"]
    assert figures(run_json(*blind, *remote[-2:], status=2)) == figures(run_json(*blind, status=2))
    for name in ("arc-after-refinement", "neumann-disc"):
        curved = ["study", NUMBERS / f"{name}.yaml", "--start", "zero"]
        assert figures(run_json(*curved, *remote[-2:])) == figures(run_json(*curved))


def test_local_jobs_give_the_serial_results_and_listen_on_loopback_only():
    hosts = set()
    with start(*SWEEP, "--jobs", 2, "--format", "jsonl") as process:
        try:
            lines = [process.stdout.readline()]
            parent = psutil.Process(process.pid)
            for member in [parent, *parent.children(recursive=True)]:
                hosts |= {c.laddr.ip for c in member.net_connections() if c.status == "LISTEN"}
            lines += process.stdout.readlines()
            assert (process.wait(timeout=300), process.stderr.read()) == (0, "")
        finally:
            process.kill()
    serial = [level["errors"] for each in run_json(*SWEEP)["runs"] for level in each["levels"]]
    assert [json.loads(line)["errors"] for line in lines] == serial
    assert hosts == {"127.0.0.1"}


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr("wgcli.study.run.cluster.CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        result = run("study", "study.yaml", "--scheduler", address, status=2)
    assert f"No Dask scheduler answers at {address}" in result.stderr
