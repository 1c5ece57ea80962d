"""The rounding covers what the number format did to the points, and is 0 if it did nothing."""

import numpy as np
import pytest

from wgcli.formats.parsing.rounding import rounding_of
from wgcli.mesh.families import Family
from wgcli.numerics.arrays import Ragged

MESH = Family("simplex", perturb=0.2).generate(6)


def printed(points, form):
    return np.char.mod(form, points).astype(float)


@pytest.mark.parametrize(
    ("form", "scale", "shift"),
    [
        ("%g", 1, 0),
        ("%g", 1e-9, 0),
        ("%g", 50, -7),
        ("%.4f", 1, 0),
        ("%.6f", 30, 0),
        ("%.8e", 1, 0),
        ("%.3f", 100, 4.6e6),
    ],
)
def test_printed_digits_bound_the_error_closely(form, scale, shift):
    points = MESH.points * scale + shift
    error = np.abs(printed(points, form) - points).max()
    assert error <= rounding_of(printed(points, form), MESH.cell_vertices) < 1.5 * error


def test_single_precision_is_seen_in_the_values_or_believed():
    points = 3 * MESH.points
    singles = points.astype(np.float32).astype(float)
    cases = [(singles, False), (printed(singles, "%.8g"), True)]
    cases += [(printed(singles, form), False) for form in ("%.9g", "%.10f", "%.16g")]
    for found, declared in cases:
        error = np.abs(found - points).max()
        assert error <= rounding_of(found, MESH.cell_vertices, single=declared) < 2 * error
    assert rounding_of(points, MESH.cell_vertices, single=True) == 0


@pytest.mark.parametrize(
    ("n", "scale", "shift"),
    [(2, 1, 0), (8, 1, 0), (128, 1, 0), (10, 1, 0), (80, 1, 0), (10, 1, 5e5), (4, 1e-9, 0)],
)
def test_short_exact_numbers_are_not_rounded(n, scale, shift):
    mesh = Family("box").generate(n)
    points = printed(mesh.points * scale + shift, "%.12g")
    assert rounding_of(points, mesh.cell_vertices) == 0


@pytest.mark.parametrize(
    ("values", "rounding"),
    [((0.3333, 1.1667), 5e-5), ((1.001, 2.001), 0), ((0.999, 1.999), 0), ((0.4999, 0.5001), 0)],
)
def test_two_values_show_rounding_unless_they_are_offsets_from_round_numbers(values, rounding):
    points = np.array([(0, 0), (1, 0), values])
    assert rounding_of(points, Ragged.from_rows([[0, 1, 2]])) == pytest.approx(rounding)
