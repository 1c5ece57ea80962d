"""The figures of independent prototypes, through the command line."""

import json

import pytest

from tests.cli.running import run_json
from tests.solving import REFERENCE

CASES = json.loads((REFERENCE / "drivers.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['kind']}-{case['mesh']}")
def test_the_case_matches(case):
    config = case["config"] | {"mesh": {"files": [str(REFERENCE / case["mesh"])]}}
    level = run_json("study", "-", input=json.dumps(config))["runs"][0]["levels"][0]
    if case["kind"] == "eigenvalues":
        assert level["eigenvalues"] == pytest.approx(case["eigenvalues"], rel=1e-9)
    else:
        has_time_error = "time" in config and "scheme" not in config["time"]
        found = {norm: level["errors"][norm] for norm in case["errors"]}
        assert found == pytest.approx(case["errors"], rel=1e-7 if has_time_error else 1e-9)
    assert not level["uncertain"]
