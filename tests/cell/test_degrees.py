"""The choice of r, its fallback and its refusals."""

import numpy as np
import pytest

import wgcli
from tests.solving import errors, family_mesh, operator_of, polygons, polynomial, solved
from wgcli import cost
from wgcli.equations.problem import Problem
from wgcli.errors import MethodError
from wgcli.measure.error_integrals import measure_errors
from wgcli.measure.stability import stability_of
from wgcli.method import Method

# No Dirichlet condition holds what a cell's matrix leaves free on the lower side.
FREE_BELOW = Problem(exact="exp(x + y)", boundary=[{"on": "y == 0", "type": "neumann"}])


def comb(edges):
    """A unit square whose lower side is this many collinear edges."""
    points = [*((i / edges, 0) for i in range(edges + 1)), (1, 1), (0, 1)]
    return polygons(points, [list(range(len(points)))])


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize(
    ("family", "dim"), [("simplex", 2), ("box", 2), ("kershaw", 2), ("simplex", 3), ("box", 3)]
)
def test_auto_takes_the_least_degree_on_simple_cells(family, dim, k):
    assert set(stability_of(family_mesh(family, 4, dim), Method(k)).r) == {k + 1}


def test_auto_depends_on_the_aspect_of_a_cell_only_if_it_is_stretched():
    hexagon = np.array([(np.cos(t), np.sin(t)) for t in np.arange(6) * np.pi / 3])
    meshes = [polygons(hexagon @ [[1, 1], [-w, w]], [range(6)]) for w in (1, 0.05, 1e-4)]
    for k in (1, 2, 3):
        plain, oblong, thin = (stability_of(mesh, Method(k)) for mesh in meshes)
        assert thin.r > oblong.r == plain.r > k + 1


@pytest.mark.parametrize(("edges", "k"), [(2, 1), (3, 1), (2, 2), (3, 2)])
def test_collinear_edges_need_as_many_modes_as_they_carry(edges, k):
    least = edges * (k + 1) - 1
    assert stability_of(comb(edges), Method(k, r=least)).c1 > 1e-4
    lower = stability_of(comb(edges), Method(k, r=least - 1))
    assert lower.c1 < 1e-7 and lower.warnings[0].code == "singular-cells"
    with pytest.raises(
        MethodError, match=rf"(?s)cell 0 .*least r that works on this cell is {least}\b"
    ):
        wgcli.solve(comb(edges), FREE_BELOW, Method(k, r=least - 1))


def test_the_papers_degree_is_checked_too():
    with pytest.raises(MethodError, match=r"(?s)r = 11, .*singular.*No r up to 11.*r = auto"):
        wgcli.solve(comb(8), FREE_BELOW, Method(r="paper"))


def test_a_cell_that_no_degree_stabilises_falls_back_and_says_so():
    solution = solved(comb(12), polynomial(2, 2), k=2)
    assert (solution.degrees.stabilized_cells, solution.r[0]) == (1, 2)
    assert "stabilized form" in solution.warnings[0]
    assert measure_errors(solution, ["h1"]).values["h1"] < 1e-12
    assert errors(comb(12), k=2) == pytest.approx(errors(comb(12), k=2, r=2, scheme="stabilized"))


@pytest.mark.parametrize("k", [7, 9, 11])
def test_faces_that_are_short_for_a_high_degree_leave_a_quadratic_exact(k):
    """Four faces are about 1/14 as wide as their cells. With no guard, h1 is up to 2e-6."""
    mesh = wgcli.generate_mesh("voronoi", 4, domain="disk")
    solution = wgcli.solve(mesh, wgcli.Problem(exact="x^2 + x*y"), Method(k, geometry="flat"))
    errors = measure_errors(solution, ["l2", "h1"])
    assert errors.values["h1"] < 2e-10
    assert all(error <= errors.floors[norm] for norm, error in errors.values.items())


def test_h1_discrete_is_flagged_on_short_faces():
    mesh = polygons([(0, 0), (1, 0), (1, 0.999), (0.999, 1), (0, 1)], [[0, 1, 2, 3, 4]])
    assert "short face" in measure_errors(solved(mesh), ["h1_discrete"]).warnings[0]
    assert not measure_errors(solved(mesh), ["h1"]).warnings


@pytest.mark.parametrize(
    "given",
    [
        {"k": -1},
        {"k": 1.5},
        {"k": True},
        {"q": 13},
        {"q": "k-2"},
        {"r": "best"},
        {"k": 3, "r": 1},
        {"k": 0, "scheme": "projected"},
        {"scheme": "hdg"},
        {"scheme": "hho", "r": 3},
        {"scheme": "hho", "k": 3, "q": 1},
        {"stabilization": "1/h"},
        {"r": "n+k"},
        {"r": "k/2"},
        {"k": 99},
    ],
    ids=str,
)
def test_impossible_methods_are_refused(given):
    with pytest.raises(MethodError):
        Method(**given)


def test_a_level_beyond_memory_is_refused_with_the_estimate():
    cost.check_size(2, 1e4, 3, Method(), "n = 70")
    with pytest.raises(MethodError, match=r"n = 9999 needs about [\d.e+]+ GB of memory"):
        cost.check_size(3, 6e12, 4, Method(), "n = 9999")


def test_the_tables_of_a_varying_diffusion_count_towards_memory(monkeypatch):
    """With r = 14 they were measured at 0.8 GB, and all else at 0.3 GB."""
    monkeypatch.setattr(cost, "available_memory", lambda: 5e8)
    mesh, method = family_mesh("zigzag", 1, 3), Method(r="paper")
    cost.check_mesh(mesh, method)
    operator_of(mesh, Problem(diffusion=2), method)
    with pytest.raises(MethodError, match="with r up to 14, needs about"):
        operator_of(mesh, Problem(diffusion="2+x"), method)


def test_the_papers_degree_on_voronoi_polyhedra_is_warned_of():
    mesh = family_mesh("voronoi", 4, 3)
    assert "r = auto" in cost.cost_warnings(mesh, Method(r="paper"))[0]
    assert not cost.cost_warnings(mesh, Method())
    assert not cost.cost_warnings(family_mesh("zigzag", 32), Method(3, r="paper"))
