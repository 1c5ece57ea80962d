"""What only a process of its own can show: imports, signals, pipes and terminals."""

import contextlib
import csv
import json
import os
import re
import signal
import subprocess
import sys
import time

import pytest

from tests.cli.running import COMMAND, PATIENCE, run, run_json, saved_levels, shell, start, wait_for
from tests.study.samples import figures

# Two quick levels, then enough work that the process is still running when the test acts.
LONG = ["study", "study.yaml", "--format", "jsonl", "--set", f"mesh.levels={[2, 4] + [96] * 200}"]

pytestmark = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals and terminals")


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return {line.split("|")[-1].strip().split(".")[0] for line in log.splitlines()}


def test_nothing_heavy_is_imported_unless_it_is_used():
    assert not imported_by("--help") & {"numpy", "scipy", "sympy", "yaml", "rich"}
    assert not imported_by("study", "study.yaml") & {"matplotlib", "meshio", "rich", "distributed"}


def test_saved_results_and_plain_meshes_need_no_algebra():
    run("study", "study.yaml", "-o", "o.json")
    assert not imported_by("report", "o.json", "--table", "wide") & {"scipy", "sympy"}
    assert not imported_by("mesh", "box") & {"scipy", "sympy"}
    assert "numpy" not in imported_by("init")


def stopped_after_two_levels(stop, *options, **popen):
    with start(*LONG, *options, **popen) as process:
        assert [json.loads(process.stdout.readline())["n"] for _ in range(2)] == [2, 4]
        stop(process)
        return process.wait(timeout=PATIENCE), process.stderr.read()


def test_ctrl_c_twice_ends_with_one_message_and_still_draws_the_finished_levels(folder):
    def impatient(process):
        for _ in range(2):
            process.send_signal(signal.SIGINT)
            time.sleep(0.1)

    # A notebook passes its backend on to a tool in another environment.
    notebook = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline"}
    status, stderr = stopped_after_two_levels(impatient, "--plot", "errors.svg", env=notebook)
    assert status == 130
    assert re.fullmatch(r"Stopped after \d+ of 202 levels. Saved: errors.svg.\n", stderr)
    assert "</svg>" in (folder / "errors.svg").read_text()


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_signal_in_a_rerun_leaves_the_complete_results_and_saves_its_own_beside_them(
    name, folder
):
    run("study", "study.yaml", "-o", "o.json")
    complete = (folder / "o.json").read_bytes()
    with start(*LONG[:2], *LONG[4:], "-o", "o.json") as process:
        wait_for(lambda: saved_levels("o.partial.json")[:2] == [2, 4])
        process.send_signal(getattr(signal, name))
        stdout, stderr = process.communicate(timeout=PATIENCE)
    assert process.returncode == 128 + getattr(signal, name)
    assert stderr.endswith("Saved: o.partial.json. Left with its earlier results: o.json.\n")
    assert (folder / "o.json").read_bytes() == complete
    saved = json.loads((folder / "o.partial.json").read_text())
    assert saved["runs"][0]["status"] == "interrupted"
    assert stdout == run("report", "o.partial.json").stdout


def test_a_stream_is_written_once_and_what_it_held_stays(folder):
    done = shell(
        "echo old > log; echo old > three; "
        "wgcli study study.yaml --format csv -o /dev/stdout --resume /dev/null >> log && "
        "wgcli study study.yaml --format csv -o /dev/fd/3 3>> three 2>&-"
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    for name in ("log", "three"):
        old, *rows = (folder / name).read_text().splitlines()
        assert old == "old"
        assert [row["n"] for row in csv.DictReader(rows)] == ["2", "4", "8"]
    assert sorted(os.listdir()) == ["log", "study.yaml", "three"]


def test_a_disk_that_is_full_is_found_before_solving_and_one_that_fills_loses_nothing():
    early = shell("ulimit -f 1; wgcli study study.yaml --jobs 2 -o o.json")
    assert (early.returncode, early.stdout) == (2, "")
    assert early.stderr.startswith("Error: o.json cannot be written: file too large. Make room")
    late = shell("ulimit -f 4; wgcli study study.yaml --format json -o o.json")
    assert late.returncode == 2
    assert late.stderr.count("Error:") == 1 and "on standard output" in late.stderr
    assert figures(json.loads(late.stdout)) == figures(run_json("study", "study.yaml"))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_little_address_space_means_fewer_threads():
    done = shell(
        "ulimit -v 900000; WGCLI_THREADS=8 wgcli study study.yaml --set mesh.levels=64,128"
    )
    assert (done.returncode, done.stderr) == (0, "")


def test_what_a_library_prints_stays_off_stdout_and_no_argument_is_taken_for_a_pattern(folder):
    """The second as on Windows, where click expands patterns itself."""
    (folder / "xy_study.py").touch()
    (folder / "x_y").touch()
    script = """
import os, sys, types, click.core, wgcli.solvers.direct as direct
from wgcli.cli import main
factors = direct.factors
direct.factors = lambda *given: os.write(1, b"Not enough memory\\n") and factors(*given)
click.core.os = types.SimpleNamespace(**vars(os) | {"name": "nt"})
sys.argv[1:] = ["solve", "m.json", "--exact", "x*y", "--format", "json"]
main()
"""
    run("mesh", "box", "-n", 2, "-o", "m.json")
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stderr == "Not enough memory\n"
    assert json.loads(done.stdout)["config"]["problem"] == {"exact": "x*y"}


def test_on_a_mac_accelerate_keeps_to_one_thread_and_its_false_warnings_are_dropped():
    script = """
import os, sys, warnings
from wgcli.cli.process import prepare_process
sys.platform = "darwin"
del os.environ["VECLIB_MAXIMUM_THREADS"]
prepare_process()
for place in ("matmul", "divide"):
    warnings.warn("overflow encountered in " + place, RuntimeWarning)
print(os.environ["VECLIB_MAXIMUM_THREADS"])
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "1\n" and "in divide" in done.stderr and "in matmul" not in done.stderr


def test_a_closed_pipe_ends_quietly():
    assert stopped_after_two_levels(lambda process: process.stdout.close()) == (141, "")


def test_a_killed_study_resumes():
    stopped_after_two_levels(lambda process: process.kill(), "--resume", "levels")
    result = run("study", "study.yaml", "--resume", "levels", "--format", "json")
    assert "Reused 2 levels" in result.stderr
    assert figures(json.loads(result.stdout)) == figures(run_json("study", "study.yaml"))


def test_progress_is_shown_on_a_terminal_and_stays_off_stdout():
    screen, terminal = os.openpty()
    with start("study", "study.yaml", stderr=terminal, env=os.environ | {"TERM": "xterm"}) as child:
        os.close(terminal)
        shown = b""
        # Linux reports the end of a terminal's output as an error.
        with contextlib.suppress(OSError):
            while chunk := os.read(screen, 4096):
                shown += chunk
        os.close(screen)
        assert child.stdout.read() == run("study", "study.yaml").stdout
    assert b"Levels" in shown


def test_the_shell_completes_commands_and_examples():
    assert "_WGCLI_COMPLETE=bash_complete" in run("completion", "bash").stdout
    asked = {"_WGCLI_COMPLETE": "bash_complete", "COMP_WORDS": "wgcli init zi", "COMP_CWORD": "2"}
    with start(env=os.environ | asked) as process:
        assert process.communicate()[0] == "plain,zigzag\n"
