"""`--jobs`, with real worker processes."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cli.cluster import traps
from tests.cli.cluster.sockets import have_ended, listening, wants_a_key
from tests.cli.running import PATIENCE, run, run_json, saved_levels, start, wait_for
from tests.study.samples import figures

pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")
pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals")


def with_traps(*levels):
    arguments = ["study", "study.yaml", "--jobs", 2, "-o", "o.json"]
    environment = os.environ | {"DASK_DISTRIBUTED__WORKER__PRELOAD": repr([traps.__file__])}
    return start(*arguments, "--set", f"mesh.levels={list(levels)}", env=environment)


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_a_signal_to_the_group_keeps_the_finished_levels_and_ends_the_workers(name):
    with with_traps(2, 4, traps.ENDLESS) as process:
        wait_for(lambda: saved_levels("o.json") == [2, 4])
        parent = psutil.Process(process.pid)
        members = [parent, *parent.children(recursive=True)]
        ports = listening(members)
        assert len(ports) == 5  # the scheduler, two workers and their nannies
        assert all(port.ip == "127.0.0.1" and wants_a_key(port) for port in ports)

        os.killpg(process.pid, getattr(signal, name))
        stdout, stderr = process.communicate(timeout=PATIENCE)
        assert have_ended(members)
    assert process.returncode == 128 + getattr(signal, name)
    assert stderr == "Stopped after 2 of 3 levels. Saved: o.json.\n"
    assert stdout == run("report", "o.json").stdout
    assert saved_levels("o.json") == [2, 4]


def test_ctrl_c_while_the_workers_start_is_silent():
    with with_traps(traps.ENDLESS, traps.ENDLESS) as process:
        parent = psutil.Process(process.pid)
        # Python's tracker of resources comes first, and a worker that is importing has threads.
        wait_for(lambda: len(parent.children()) == 3)
        members = parent.children()
        wait_for(lambda: members[-1].cpu_times().user > 0.05)
        os.killpg(process.pid, signal.SIGINT)
        assert process.communicate(timeout=PATIENCE) == ("", "")
        assert process.returncode == 130
        assert have_ended(members)


def test_only_the_level_that_kills_its_worker_when_alone_is_blamed():
    with with_traps(2, traps.DEADLY_ONCE, traps.DEADLY) as process:
        stderr = process.communicate(timeout=PATIENCE)[1]
    assert process.returncode == 3
    assert stderr.startswith("Error: Every worker that tried zigzag n=13 died")
    assert len(stderr.splitlines()) == 2
    serial = run_json("study", "study.yaml", "--set", f"mesh.levels=[2,{traps.DEADLY_ONCE}]")
    assert figures(json.loads(Path("o.json").read_text())) == figures(serial)


def test_the_api_gives_the_serial_results_and_leaves_its_caller_as_it_was(folder):
    (folder / "script.py").write_text("""
import json, logging, os, signal, warnings, wgcli

def state():
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [])
    return dict(os.environ), handlers, mask, logging.getLogger("asyncio").level

if __name__ == "__main__":
    before = state()
    print(json.dumps(wgcli.run_study("study.yaml", ["method.k=[1,2,3]"], jobs=2)))
    assert state() == before
""")
    # With encryption required and no certificates, --jobs makes its own.
    environment = {name: value for name, value in os.environ.items() if "_THREADS" not in name}
    environment["DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION"] = "True"
    done = subprocess.run([sys.executable, "script.py"], env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")
    serial = run_json("study", "study.yaml", "--set", "method.k=[1,2,3]")
    assert figures(json.loads(done.stdout)) == figures(serial)


def test_without_dask_both_ways_to_install_it_are_named(monkeypatch):
    monkeypatch.setattr("wgcli.study.runner.find_spec", lambda name: None)
    stderr = run("study", "study.yaml", "--jobs", 2, status=2).stderr
    assert "pip install '.[cluster]'" in stderr and "uv tool install '.[cluster]'" in stderr


def test_without_cryptography_no_worker_is_started(monkeypatch):
    monkeypatch.setattr("wgcli.study.runner.find_spec", {"distributed": True}.get)
    monkeypatch.delattr("distributed.LocalCluster")
    result = run("study", "study.yaml", "--jobs", 2, "--quiet", status=2)
    assert result.stdout == ""
    assert "needs the package cryptography" in result.stderr and "[cluster]" in result.stderr


def test_a_failure_to_start_the_workers_is_named(monkeypatch):
    def no_room(**options):
        raise OSError("No space left on device")

    monkeypatch.setattr("distributed.LocalCluster", no_room)
    (error,) = run("study", "study.yaml", "--jobs", 2, status=3).stderr.splitlines()
    assert "could not be started (No space left on device)" in error
