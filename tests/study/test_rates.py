import math

import numpy as np
import pytest

from tests.study.samples import made_up_run
from wgcli.study.results.rates import extrapolate, update_rates
from wgcli.study.results.verdict import judge

SIZES = [1 / 20, 1 / 30, 1 / 70]


def rated(*arguments, rate_by="h", **changes):
    run = made_up_run(*arguments, **changes)
    update_rates(run, rate_by)
    return run


def rates_of(run):
    return [level["rates"]["l2"] for level in run["levels"]]


@pytest.mark.parametrize("rate_by", ["h", "cells"])
def test_rates_use_the_true_ratio_of_sizes(rate_by):
    run = rated(SIZES, [5 * h**2.5 for h in SIZES], rate_by=rate_by, expected={"l2": 2.5})
    assert rates_of(run) == [None, pytest.approx(2.5), pytest.approx(2.5)]
    assert run["notes"] == []


def test_the_fitted_order_is_the_least_squares_slope():
    errors = [1e-2, 7e-3, 1e-4]
    slope = np.polyfit(np.log(SIZES), np.log(errors), 1)[0]
    assert rated(SIZES, errors)["fitted"]["l2"] == pytest.approx(slope)


def test_no_rate_comes_from_round_off_and_a_note_says_so():
    run = rated(SIZES, [9e-12, 4e-12, 0.0])
    assert rates_of(run) == [None, pytest.approx(2), None]
    assert run["fitted"]["l2"] == pytest.approx(2)
    assert "round-off on m2" in run["notes"][0]


def test_no_rate_comes_from_equal_sizes_and_a_note_says_so():
    run = rated([0.1, 0.1 + 1e-9], [1e-2, 1e-3])
    assert rates_of(run) == [None, None]
    assert run["fitted"]["l2"] is None
    assert "same h" in run["notes"][0]


@pytest.mark.parametrize("order", [2 / 3, 2, 7])
@pytest.mark.parametrize("sizes", [[0.5, 0.25, 0.125], [0.5, 0.4, 0.1], [0.1, 0.5, 0.2]])
def test_extrapolation_is_exact_for_a_power_law(order, sizes):
    found = extrapolate([math.log(h) for h in sizes], [3 - 2 * h**order for h in sizes], 0)
    assert found == pytest.approx({"order": order, "extrapolated": 3}, rel=1e-9)


@pytest.mark.parametrize("values", [[1, 2, 1.5], [1, 2, 4], [1, 1 + 4e-15, 1 + 5e-15]])
def test_no_extrapolation_from_values_that_oscillate_diverge_or_are_noise(values):
    assert extrapolate([0, -1, -2], values, 1e-13) == {"order": None, "extrapolated": None}


@pytest.mark.parametrize(
    ("run", "passed"),
    [
        (rated(SIZES, [h**1.81 for h in SIZES]), True),
        (rated(SIZES, [h**1.79 for h in SIZES]), False),
        (rated(SIZES, [1, 1e-3, 9e-4]), False),
        (rated(SIZES[::-1], [9e-4, 1e-3, 1]), False),
        (rated(SIZES, [1e-15, 2e-15, 3e-15]), True),
        (rated(SIZES, [1e-15, 2e-15, 1e-3]), False),
        (rated([0.1, 0.1], [1e-2, 1e-3]), False),
        (rated([0.1], [1e-2]), False),
        (rated(SIZES, [h**2 for h in SIZES], status="failed"), False),
    ],
)
def test_the_check_takes_the_finest_rate_and_never_passes_for_want_of_one(run, passed):
    assert judge([run], "h", 0.2)["passed"] is passed


def test_only_the_causes_that_apply_are_named():
    def causes(sizes=SIZES, corner=False, **changes):
        run = rated(sizes, sizes, **changes)
        run["levels"][-1]["reentrant_corner"] = corner
        return judge([run], "h", 0.2)["causes"]

    assert causes() == []
    for found, expected in [
        (causes(k=2), "q < k"),
        (causes(corner=True), "re-entrant"),
        (causes(floor=1e-3), "near round-off"),
        (causes([0.5, 0.25]), "too few cells"),
    ]:
        assert len(found) == 1
        assert expected in found[0]
