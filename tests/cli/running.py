"""The command line, in this process or in one of its own."""

import json
import subprocess
import sys
from pathlib import Path

from click.testing import CliRunner

from wgcli.cli import wgcli

ROOT = Path(__file__).resolve().parents[2]
COMMAND = [sys.executable, "-m", "wgcli"]


def run(*arguments, input=None, status=0):
    result = CliRunner().invoke(wgcli, [*map(str, arguments)], input, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def run_json(*arguments, **options):
    return json.loads(run(*arguments, "--format", "json", **options).stdout)


def start(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*COMMAND, *map(str, arguments)], **pipes | options)
