"""What only a process of its own can show: imports, signals, pipes and terminals."""

import contextlib
import json
import os
import signal
import subprocess
import sys

import pytest

from tests.cli.running import COMMAND, run, run_json, start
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


def stopped_after_two_levels(stop, *options):
    with start(*LONG, *options) as process:
        try:
            assert [json.loads(process.stdout.readline())["n"] for _ in range(2)] == [2, 4]
            stop(process)
            return process.wait(timeout=60), process.stderr.read()
        finally:
            process.kill()


def test_ctrl_c_ends_quietly_and_keeps_the_finished_levels(folder):
    status, stderr = stopped_after_two_levels(
        lambda process: process.send_signal(signal.SIGINT), "--plot", "errors.svg"
    )
    assert status == 130
    assert "Traceback" not in stderr
    assert (folder / "errors.svg").exists()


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
    assert start(env=os.environ | asked).communicate()[0] == "plain,zigzag\n"
