"""Polynomials in time stand in for a function only where they are right."""

import numpy as np
import pytest

from wgcli.numerics.interpolant import Interpolant, Sample


def sampled(function, calls):
    return lambda t: calls.append(t) or Sample(np.array([function(t), 0.0]), 0.0, None)


@pytest.mark.parametrize(
    ("function", "most_calls"),
    [(np.cos, 17), (lambda t: np.exp(-60 * t), 1000), (lambda t: abs(t - 0.3) + 1, 600)],
)
def test_values_are_right_relative_to_themselves(function, most_calls):
    interpolant, calls, missed = Interpolant([(0.0, 1.0)], lambda a, b: True), [], 0
    for t in np.linspace(0, 1, 2001):
        if found := interpolant.at(t, 1 / 2000, sampled(function, calls)):
            assert found.vector == pytest.approx([function(t), 0.0], rel=1e-11, abs=0)
        missed += not found
    assert len(calls) + missed <= most_calls


def test_a_pulse_between_the_points_is_not_taken_for_nothing():
    def pulse(t):
        return float(0.4001 < t < 0.4002)

    interpolant = Interpolant([(0.0, 1.0)], lambda a, b: b < 0.4001 or a > 0.4002)
    assert interpolant.at(0.40015, 1e-3, sampled(pulse, [])) is None


def test_few_uses_are_not_worth_it():
    calls = []
    assert Interpolant([(0.0, 1.0)], lambda a, b: True).at(0.5, 0.1, sampled(np.cos, calls)) is None
    assert not calls
