"""Stretched cells and anisotropic diffusion: r, the stabilizer, the solver and round-off."""

from dataclasses import replace

import numpy as np
import pytest

import wgcli
from tests.solving import family_mesh, polygons
from wgcli.drivers.steady import solve
from wgcli.equations.problem import Problem
from wgcli.measure import round_off
from wgcli.measure.error_integrals import measure_errors
from wgcli.measure.stability import stability_of
from wgcli.mesh.families import FAMILIES, Family, raw_mesh
from wgcli.mesh.repair import build_mesh
from wgcli.method import Method

STRETCHED_CELLS = """
problem: {exact: sin(pi*x)*sin(pi*y/1e-6)}
mesh: {family: zigzag, domain: [[0, 1], [0, 1e-6]], levels: [4, 8, 16]}
method: {k: 2}
"""
STRONG_ANISOTROPY = """
problem: {exact: sin(pi*x)*sin(pi*y), diffusion: [[1, 0], [0, 1e6]]}
mesh: {family: zigzag, levels: [4, 8, 16]}
method: {k: 2}
"""
NORMS = ("l2", "h1", "energy")
THIN = np.diag([1, 1e-6])
TURN = np.array([[0.8, -0.6], [0.6, 0.8]])
INSULATED = [{"on": "x > 0", "type": "neumann"}]
WAVE, PLANE = "exp({0})*sin(3*{1} + 1)", "0.3 + {0} + 0.7*{1}"


def mapped(family, n, matrix, exact=WAVE, perturb=0.0, **data):
    """A family's mesh under a linear map, and a problem whose u is carried along."""
    raw = raw_mesh(Family(family, dim=len(matrix), perturb=perturb), n)
    mesh = build_mesh(replace(raw, points=raw.points @ matrix.T), trusted=True)
    back = np.linalg.inv(matrix).tolist()
    own = ["(" + "+".join(f"({c})*x{j + 1}" for j, c in enumerate(row)) + ")" for row in back]
    return mesh, Problem(exact=exact.format(*own), **data).on(mesh)


def measured(case, solver="auto", **method):
    return measure_errors(solve(*case, Method(**method), solver), NORMS)


def rotation(rng, dim):
    return np.linalg.qr(rng.normal(size=(dim, dim)))[0]


@pytest.mark.parametrize(("text", "h1"), [(STRETCHED_CELLS, 4.63), (STRONG_ANISOTROPY, 0.0204)])
def test_the_zigzag_family_converges(text, h1, tmp_path):
    """The values are those of r = 4."""
    path = tmp_path / "study.yaml"
    path.write_text(text)
    levels = wgcli.run_study(path)["runs"][0]["levels"]
    assert levels[-1]["errors"]["h1"] == pytest.approx(h1, rel=0.01)
    assert levels[-1]["rates"]["energy"] == pytest.approx(2, abs=0.05)
    assert not any(level["warnings"] for level in levels)


@pytest.mark.parametrize(
    ("family", "dim"), [(f, d) for d in (2, 3) for f in FAMILIES if (f, d) != ("dented", 2)]
)
def test_random_metrics_cost_no_more_accuracy_than_on_simplices(family, dim):
    """A family's errors over those of `simplex` stay near what they are in the plain metric."""
    rng = np.random.default_rng([FAMILIES.index(family), dim])
    k, n = (int(rng.integers(1, 4)), 4) if dim == 2 else (1, 2)
    exact, perturb = WAVE + "*cos(2*{2})" * (dim - 2), 0.2 * (family in ("simplex", "box"))

    def ratios(matrix, **data):
        found = measured(mapped(family, n, matrix, exact, perturb, **data), k=k)
        simplices = measured(mapped("simplex", n, matrix, exact, **data), k=k)
        assert not found.uncertain and all(found.floors[e] < found.values[e] for e in NORMS)
        return np.array([found.values[norm] / simplices.values[norm] for norm in ("l2", "h1")])

    def scales():
        return 10 ** rng.permutation([0, rng.uniform(5, 6), *rng.uniform(0, 6, dim - 2)])

    most, frame = 5 * ratios(np.eye(dim)), rotation(rng, dim) * scales() ** 0.5
    assert (ratios(rotation(rng, dim) / scales()) < most).all()
    assert (ratios(np.eye(dim), diffusion=(frame @ frame.T).tolist()) < most).all()


def test_a_generic_triangle_needs_one_more_degree_and_an_aligned_one_does_not():
    """∂y sees 2k + 3 modes above degree k − 1, and each side not along y has k + 1 jumps."""
    for k in (1, 2, 3):
        for apex, r in ((0.0, k + 1), (0.4, k + 2)):
            mesh = polygons([(0, 0), (1, 0), (apex, 1e-6)], [[0, 1, 2]])
            assert stability_of(mesh, Method(k)).r == r


@pytest.mark.parametrize("share", [True, False])
@pytest.mark.parametrize("strength", ["1e6", "1e6*(1 + y)"])
def test_r_rises_only_where_the_diffusion_is_anisotropic(share, strength):
    tensor = [[1, 0], [0, f"1 + {strength}*(abs(x - 0.5) + x - 0.5)"]]
    mesh = family_mesh("zigzag", 4)
    data = Problem(source="1", diffusion=tensor).on(mesh)
    right = mesh.points[mesh.cell_vertices.table(np.arange(mesh.n_cells)), 0].mean(axis=1) > 0.5
    assert (solve(mesh, data, Method(2), share=share).r == 3 + right).all()


@pytest.mark.parametrize("family", ["zigzag", "voronoi"])
def test_stretching_and_anisotropy_that_cancel_leave_the_isotropic_solution(family):
    plain = solve(*mapped(family, 6, np.eye(2)), Method(2))
    thin = solve(*mapped(family, 6, THIN, diffusion=(THIN**2).tolist()), Method(2))
    assert (thin.r == plain.r).all()
    expected, found = (measure_errors(solution, NORMS) for solution in (plain, thin))
    for norm in ("l2", "energy"):
        assert found.floors[norm] < 1e-6 * found.values[norm]
        assert found.values[norm] == pytest.approx(1e-3 * expected.values[norm], rel=1e-6)


@pytest.mark.parametrize("data", [{}, {"diffusion": (THIN**2).tolist()}], ids=["thin", "cancel"])
def test_the_stabilizer_is_weighted_in_the_metric(data):
    def loss(case):
        stabilized, auto = (measured(case, k=2, scheme=s) for s in ("stabilized", "projected"))
        return stabilized.values["l2"] / auto.values["l2"]

    plain = loss(mapped("hexagon", 8, np.eye(2)))
    assert loss(mapped("hexagon", 8, THIN, **data)) < 2 * plain


def test_stretching_and_anisotropy_may_multiply_beyond_double_precision():
    plain, both = (
        measured(mapped("simplex", 8, THIN, **data), k=2).values
        for data in ({}, {"diffusion": [[1, 0], [0, 1e6]]})
    )
    assert both["h1"] == pytest.approx(plain["h1"], rel=1e-6)


def test_a_prescribed_r_that_is_weak_in_the_metric_is_warned_of():
    case = mapped("zigzag", 4, np.eye(2), diffusion=[[1, 0], [0, 1e6]])
    assert "barely stable on 32 cells of 32" in solve(*case, Method(2, r=3)).warnings[0]
    assert not solve(*case, Method(2, r=4)).warnings
    assert not stability_of(case[0], Method(2, r=3)).warnings
    assert stability_of(mapped("zigzag", 4, THIN)[0], Method(2, r=3)).warnings


def test_a_slow_iteration_still_reaches_the_printed_digits():
    case = mapped("zigzag", 32, THIN)
    direct, iterative = (solve(*case, Method(2), solver) for solver in ("direct", "cg"))
    assert iterative.solver.iterations > 100
    expected, found = (measure_errors(solution, NORMS).values for solution in (direct, iterative))
    assert found == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("guess", [True, False])
@pytest.mark.parametrize("matrix", [THIN, TURN @ THIN], ids=["aligned", "turned"])
@pytest.mark.parametrize("family", ["simplex", "voronoi"])
def test_the_floors_on_thin_cells_are_sound_and_tight(family, matrix, guess):
    found = measure_errors(solve(*mapped(family, 8, matrix, PLANE), Method(), guess=guess), NORMS)
    assert not found.uncertain
    for norm, size in {"l2": 1e-3, "h1": 1e3, "energy": 1e3}.items():
        assert found.values[norm] <= found.floors[norm] < (1e-7 if guess else 1e-6) * size


def test_round_off_that_is_not_negligible_is_uncertain():
    """The reaction is within 1e-11 of an eigenvalue."""
    problem = Problem(exact="x*(1 - x)", reaction=-(np.pi**2) * (1 + 1e-11))
    mesh = family_mesh("simplex", 16, 1)
    found = measure_errors(solve(mesh, problem.on(mesh), Method(3)), ["l2"])
    assert 1e-6 < found.values["l2"] <= found.floors["l2"]
    assert found.uncertain["l2"].startswith(f"{mesh.source}: the error in l2 is not negligible")


def test_a_constant_solution_is_exact_though_its_gradient_is_all_round_off():
    found = measured(mapped("voronoi", 4, np.eye(2), "2.3"), k=2)
    assert found.values["h1"] > 0 and not found.uncertain


def test_an_error_just_above_a_magnified_floor_is_uncertain():
    errors, floors = {"l2": 2e-12, "h1": 1e-11, "energy": 5e-14}, dict.fromkeys(NORMS, 1e-13)
    assert not round_off.uncertain(solve(*mapped("box", 2, np.eye(2)), Method()), errors, floors)
    weak = {"reaction": 1e-9, "boundary": [{"on": "all", "type": "neumann"}]}
    solution = solve(*mapped("box", 2, np.eye(2), **weak), Method())
    found = round_off.uncertain(solution, errors, floors)
    assert list(found) == ["l2"] and "close to round-off" in found["l2"]


@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_magnified_round_off_is_measured(solver):
    case = mapped("zigzag", 8, np.eye(2), PLANE, diffusion=[[1, 0], [0, 1e6]], boundary=INSULATED)
    found = measure_errors(solve(*case, Method(), solver), NORMS)
    assert all(found.values[norm] <= found.floors[norm] < 1e-5 for norm in NORMS)
