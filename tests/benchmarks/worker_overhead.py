"""A level's time on a worker of `--jobs`, as a ratio to its time in a serial run."""

import json
import os
import statistics
import subprocess
import sys

CONFIG = "{mesh: {family: voronoi, levels: [160]}, method: {k: 2}}"
PAIRS = 9


def seconds(*options):
    command = [sys.executable, "-m", "wgcli", "study", "-", "--format", "json", "--quiet", *options]
    environment = os.environ | {"WGCLI_THREADS": "1"}
    output = subprocess.check_output(command, input=CONFIG, env=environment, text=True)
    return json.loads(output)["runs"][0]["levels"][0]["seconds"]["total"]


if __name__ == "__main__":
    pairs = [(seconds(), seconds("--jobs", "2")) for _ in range(PAIRS)]
    serial, worker = map(statistics.median, zip(*pairs, strict=True))
    ratios = sorted(b / a for a, b in pairs)
    print(f"serial {serial:.2f} s, on a worker {worker:.2f} s")
    print(f"ratio {statistics.median(ratios):.2f}, from {ratios[0]:.2f} to {ratios[-1]:.2f}")
