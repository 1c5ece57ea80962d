"""The rounding covers what the number format did to the points, and is 0 if it did nothing."""

import numpy as np
import pytest

from wgcli.mesh.families import Family
from wgcli.mesh.formats.rounding import rounding_of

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


def test_single_precision_is_seen_when_stored_and_believed_when_printed():
    points = 3 * MESH.points
    singles = points.astype(np.float32).astype(float)
    for found, declared in ((singles, False), (printed(singles, "%.9g"), True)):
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
