"""No column is dropped: not a flux that only some levels have, nor a probe beside another."""

import copy
import csv
import json

import pytest

from tests.cli.running import run, run_json
from wgcli import format_results
from wgcli.report.formats import Stream

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
MESHES = {
    "g1.json": {"points": SQUARE, "cells": [[0, 1, 2], [0, 2, 3]], "groups": {"inlet": [[3, 0]]}},
    "g2.json": {
        "points": [*SQUARE, [0.5, 0.5]],
        "cells": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
        "groups": {"Inlet": [[3, 0]], "flow_rate": [[1, 2]]},
    },
}
STUDY = ("study", "--files", *MESHES, "--exact", "3*x", "--columns", "flux")


@pytest.fixture(autouse=True)
def meshes(folder):
    for name, mesh in MESHES.items():
        (folder / name).write_text(json.dumps(mesh))


def fluxes_in(text):
    """For each row of CSV, those that are not blank."""
    return [
        {name: round(float(x), 9) for name, x in row.items() if name.startswith("flux_") and x}
        for row in csv.DictReader(text.splitlines())
    ]


def test_csv_has_the_fluxes_of_every_level(folder):
    """The outward flux of u = 3x is −3 on the left side, and 3 on the right."""
    expected = [
        {"flux_inlet": -3, "flux_total": 0},
        {"flux_Inlet": -3, "flux_flow_rate": 3, "flux_total": 0},
    ]
    assert fluxes_in(run(*STUDY, "-k", "1,2", "--format", "csv").stdout) == 2 * expected
    run(*STUDY, "-o", "o.csv")
    assert fluxes_in((folder / "o.csv").read_text()) == expected
    solved = run("solve", "g2.json", "--exact", "3*x", "--format", "csv")
    assert fluxes_in(solved.stdout) == expected[1:]


def test_a_swept_parameter_shares_no_column_with_a_later_flux():
    sweep = ["--set", "problem.parameters.flux_Inlet=[7]", "--exact", "3*x + flux_Inlet"]
    rows = list(csv.DictReader(run(*STUDY, *sweep, "--format", "csv").stdout.splitlines()))
    assert [row["parameter_flux_Inlet"] for row in rows] == ["7", "7"]
    assert rows[0]["flux_Inlet"] == ""


@pytest.mark.parametrize("arrangement", ["separate", "stacked", "wide"])
@pytest.mark.parametrize("format", ["table", "markdown", "latex"])
def test_a_table_that_is_printed_as_levels_finish_has_them_too(format, arrangement):
    options = ["-k", "1,2", "--table", arrangement, "--resume", "levels"]  # for equal times
    text = run(*STUDY, *options, "--format", format).stdout
    assert all(f"flux: {name}" in text for name in ("inlet", "Inlet", "flow", "total"))
    assert text == format_results(run_json(*STUDY, *options), format)


def test_a_condition_that_has_faces_only_on_finer_meshes_has_its_column():
    rules = "[{on: x < 0.3, type: dirichlet}, {on: x >= 0, type: neumann}]"
    study = ["study", "--family", "box", "--levels", "2,4", "--set", f"problem.boundary={rules}"]
    results = run_json(*study, "--columns", "flux")
    results["runs"][0]["levels"][1]["fluxes"]["rest"] = 0.25
    stream = Stream("csv")
    text = stream.more(after_first_level(results)) + stream.rest(results)
    assert [row.get("flux_rest") for row in fluxes_in(text)] == [None, 0.25]


def test_rows_are_not_held_back_if_all_levels_have_the_same_parts():
    results = run_json("study", "study.yaml", "--columns", "flux")
    assert len(fluxes_in(Stream("csv").more(after_first_level(results)))) == 1


def after_first_level(results):
    early = copy.deepcopy(results)
    early["runs"][0] |= {"status": "running", "levels": early["runs"][0]["levels"][:1]}
    return early


@pytest.mark.parametrize(
    ("typed", "labels"),
    [
        (["0.9999991", "0.9999992"], ["0.9999991", "0.9999992"]),
        (["0.123456789", "1/3", "1e-7"], ["0.123456789", "0.333333", "1e-07"]),
        (["1/3", "0.333333"], ["0.3333333333333333", "0.333333"]),
    ],
)
def test_each_probe_has_its_column_with_the_digits_that_were_typed(typed, labels):
    probes = [f"--probe={x},0.25" for x in typed]
    text = run("solve", "g1.json", "--exact", "3*x", *probes, "--format", "csv").stdout
    (row,) = csv.DictReader(text.splitlines())
    found = {name: float(value) for name, value in row.items() if name.startswith("u(")}
    assert found == {f"u({x}, 0.25)": pytest.approx(3 * float(x), abs=2e-6) for x in labels}
