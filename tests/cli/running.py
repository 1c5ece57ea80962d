"""The command line, in this process or in one of its own."""

import json
import os
import re
import shlex
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from click.testing import CliRunner

from wgcli.cli import wgcli

ROOT = Path(__file__).resolve().parents[2]
COMMAND = [sys.executable, "-m", "wgcli"]
PATIENCE = 120  # seconds, after which a process is taken to hang


def run(*arguments, input=None, status=0):
    result = CliRunner().invoke(wgcli, [*map(str, arguments)], input, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def run_json(*arguments, **options):
    return json.loads(run(*arguments, "--format", "json", **options).stdout)


def untypeset(text):
    """With the numbers of LaTeX as the other formats write them."""
    power = r"\$(-?[\d.]+)\{\\times\}10\^\{(-?\d+)\}(\\hphantom\{\^\{[-0]+\}\})?\$"
    text = re.sub(power, lambda match: f"{match[1]}e{int(match[2]):+03d}", text)
    return re.sub(r"\$(-?[\d.]+)\$", r"\1", text)


def heed_signals():
    """Also if the tests run in the background or under nohup, which ignore some."""
    for number in (signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)


@contextmanager
def start(*arguments, **options):
    """In a process group of its own, which is killed after the block."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [*COMMAND, *map(str, arguments)]
    own = {"start_new_session": True, "preexec_fn": heed_signals} if os.name == "posix" else {}
    with subprocess.Popen(command, **own | pipes | options) as process:
        try:
            yield process
        finally:
            process.kill()
            with suppress(AttributeError, OSError):
                os.killpg(process.pid, signal.SIGKILL)


def shell(script):
    """A line of bash, in which `wgcli` is the command."""
    function = f'wgcli() {{ {shlex.join(COMMAND)} "$@"; }}; '
    return subprocess.run(
        ["bash", "-c", function + script], capture_output=True, text=True, timeout=PATIENCE
    )


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return found


def saved_levels(path):
    """The n of each level in saved results, if there are any yet."""
    runs = json.loads(Path(path).read_text())["runs"] if Path(path).exists() else []
    return [level["n"] for each in runs for level in each["levels"]]
