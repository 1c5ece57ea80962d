"""Small configs, and made-up runs whose errors follow a known law."""

from wgcli.study.config.document import Document
from wgcli.study.config.reader import check_keys, read_study

SMALL = """\
problem:
  exact: sin(pi*x)*sin(pi*y)
mesh:
  family: zigzag
  levels: [2, 4, 8]
method:
  k: 1
norms: [l2, h1]
"""


def study_of(text, *overrides):
    document = Document(text, "study.yaml")
    for assignment in overrides:
        document.assign(assignment)
    check_keys(document)
    return read_study(document)


def made_up_run(sizes, errors, floor=1e-14, **changes):
    """A finished run in 2D with one norm, l2, whose expected order is 2."""
    levels = [
        {
            "mesh": f"m{i}",
            "dim": 2,
            "h": h,
            "cells": round(h**-2),
            "errors": {"l2": error},
            "floors": {"l2": floor},
            "rates": {"l2": None},
            "integral": 1.0,
            "reentrant_corner": False,
            "short_faces": 0,
        }
        for i, (h, error) in enumerate(zip(sizes, errors, strict=True))
    ]
    method = {"k": 1, "q": 1, "r": "auto", "scheme": "auto-stabilized"}
    run = {"family": "box", "status": "done", "estimated": False, "expected": {"l2": 2}}
    return run | method | {"levels": levels} | changes


def figures(results):
    """Every level, without the times, which alone may differ between two equal studies."""
    return [
        [
            {key: value for key, value in level.items() if key != "seconds"}
            for level in run["levels"]
        ]
        for run in results["runs"]
    ]
