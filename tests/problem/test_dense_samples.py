"""A callable that cannot be traced is sampled as densely on every mesh, and only in the domain."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import wgcli
from tests.problem.helpers import generated, untraceable


def solved(mesh, **data):
    return wgcli.solve(mesh, wgcli.Problem(**untraceable(data)), wgcli.Method(k=2))


def peak(x, width):
    """Its integral over the space of its points is 1."""
    squares = ((x.T - [0.3137, 0.5719, 0.4253][: len(x)]) ** 2).sum(axis=1)
    return np.exp(-squares / width**2) / (width * np.pi**0.5) ** len(x)


def strip(x, start, width):
    return (abs(x - start - width / 2) < width / 2) / width


@pytest.mark.parametrize(
    ("mesh", "width"),
    [
        (("box", 2, 1), 1e-4),
        *(((family, n), 1e-3) for family, n in (("simplex", 1), ("zigzag", 4), ("voronoi", 12))),
        (("box", 2, 3), 0.03),
    ],
)
def test_a_peak_between_all_gauss_points_has_its_flux(mesh, width):
    solution = solved(generated(*mesh), source=lambda x: 1 + peak(x, width))
    assert not solution.uncertain and solution.fluxes()["total"] == pytest.approx(-2, rel=2e-6)


def test_a_source_with_no_mean_and_a_peak_of_the_diffusion_are_found():
    for data in (
        {"source": lambda x: 1 + (x[0] - 0.3137) * peak(x, 3e-3) / 3e-3**2},
        {"source": 1, "diffusion": lambda x: 1 + peak(x, 3e-3)},
    ):
        traced = wgcli.solve(generated(n=2), wgcli.Problem(**data), wgcli.Method(k=2))
        assert solved(generated(n=2), **data).integral == pytest.approx(traced.integral, rel=1e-5)


@pytest.mark.parametrize(
    ("dim", "value"),
    [
        (2, lambda x: peak(x[1:], 1e-4)),
        (3, lambda x: peak(x[1:], 5e-3)),
        *((2, lambda x, at=at: strip(x[1], at, 2e-4)) for at in (0.25 + 1e-6, 0.3137, 0.7)),
    ],
)
def test_a_narrow_load_on_a_face_has_its_flux(dim, value):
    boundary = [{"on": "x == 0", "type": "neumann", "value": value}]
    solution = solved(generated(n=2, dim=dim), source=0, boundary=boundary)
    assert not solution.uncertain and solution.fluxes()["x == 0"] == pytest.approx(1, rel=2e-6)


@pytest.mark.parametrize(
    "source",
    [
        lambda x: 1.0 * (np.hypot(x[0] - 0.3, x[1] - 0.4) < 0.004),
        lambda x: 1.0 * (x[0] < 0.25 + 1e-5),
        lambda x: 1 + peak(x[:1] + 0.1 * x[1], 3e-5),
    ],
)
def test_what_samples_cannot_resolve_is_marked(source):
    assert "Give it as text" in solved(generated("simplex", 2), source=source).uncertain


def test_a_table_may_end_where_the_domain_does():
    """Between its points the table is exactly 1 + xy."""
    grid = np.linspace(0, 1, 5)
    table = RegularGridInterpolator((grid, grid), 1 + np.outer(grid, grid))
    solution = solved(generated("simplex"), source=1, diffusion=lambda x: table(x.T))
    assert not solution.warnings and solution.integral == pytest.approx(0.02864489042, abs=1e-11)


def triangle():
    return wgcli.refine(wgcli.refine(wgcli.make_mesh([[0, 0], [0.7, 0], [0, 0.7]], [[0, 1, 2]])))


@pytest.mark.parametrize(
    ("mesh", "is_inside"),
    [
        (lambda: generated("voronoi", 5), lambda x: (x >= 0) & (x <= 1)),
        (lambda: generated("simplex", 6, domain="l-shape"), lambda x: (x[0] <= 0) | (x[1] >= 0)),
        (triangle, lambda x: (x >= 0) & (x.sum(axis=0) <= 0.7)),
    ],
)
def test_a_datum_is_called_only_inside_the_domain(mesh, is_inside):
    def datum(x):
        assert is_inside(x).all()
        return 2 + x[0]

    data = dict.fromkeys(("source", "diffusion", "reaction", "dirichlet"), datum)
    robin = {"on": "x <= 0", "type": "robin", "value": datum, "alpha": datum}
    assert np.isfinite(solved(mesh(), **data, boundary=[robin]).indicators()).all()
