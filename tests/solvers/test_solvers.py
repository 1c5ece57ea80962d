import numpy as np
import pytest

import wgcli
from tests.solving import errors, family_mesh, solved
from wgcli import cost
from wgcli.drivers.steady import solve
from wgcli.errors import MethodError, SolverError
from wgcli.measure.distance import estimate_errors
from wgcli.measure.error_integrals import measure_errors
from wgcli.method import Method
from wgcli.solvers import cg, linear
from wgcli.solvers.catalogue import SOLVERS, Entry, Structure, check_solver

SKEW = "exp(x)*sin(3*y+1)"
INSULATED = {"on": "all", "type": "neumann", "value": 0}
PLANAR = (
    "simplex",
    "box",
    "zigzag",
    "u-shape",
    "hexagon",
    "kershaw",
    "hanging",
    "voronoi",
    "agglomerated",
)


@pytest.mark.parametrize(
    ("family", "dim", "n"),
    [*((family, 2, 12) for family in PLANAR), ("voronoi", 3, 3), ("dented", 3, 3)],
)
@pytest.mark.parametrize(
    "method", [{"k": 1}, {"k": 3}, {"k": 1, "q": 0, "scheme": "projected"}], ids=str
)
def test_cg_agrees_with_the_direct_solver_in_few_iterations(family, dim, n, method):
    mesh = family_mesh(family, n, dim)
    direct, iterative = (solved(mesh, SKEW, name, **method) for name in ("direct", "cg"))
    assert (direct.solver.name, iterative.solver.name) == ("direct", "cg")
    assert 0 < iterative.solver.iterations <= 60

    first, second = (
        measure_errors(s, ["l2", "l2_projected", "energy"]) for s in (direct, iterative)
    )
    assert second.values == pytest.approx(first.values, rel=1e-6)


def test_a_tiny_error_is_not_spoiled_by_the_algebraic_one():
    mesh = family_mesh("zigzag", 32)
    direct, iterative = (errors(mesh, None, ["l2"], solver=s, k=4) for s in ("direct", "cg"))
    assert direct["l2"] < 1e-9
    assert iterative == pytest.approx(direct, rel=1e-5, abs=0)


def test_iterations_do_not_grow_with_refinement():
    coarse, fine = (solved(family_mesh("simplex", n, perturb=0.2), SKEW, "cg") for n in (16, 160))
    assert fine.solver.iterations <= coarse.solver.iterations + 3


def test_iterations_for_one_tolerance_do_not_grow_with_refinement(monkeypatch):
    """A whole solve asks for more digits on the finer mesh, so this fixes the tolerance."""
    solve, counts = cg.ConjugateGradients.solve, {}

    def counted(self, load, tolerance):
        counts.setdefault(len(load), solve(self, load, 1e-12)[1])
        return solve(self, load, tolerance)

    monkeypatch.setattr(cg.ConjugateGradients, "solve", counted)
    for n in (16, 160):
        solved(family_mesh("simplex", n, perturb=0.2), SKEW, "cg")
    coarse, fine = counts.values()
    assert fine <= coarse + 3


def test_a_solver_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr(cg, "MOST_ITERATIONS", 2)
    with pytest.raises(SolverError, match=r"did not converge.*direct solver"):
        solved(family_mesh("zigzag", 8), SKEW, "cg")


def test_auto_turns_to_the_direct_solver_when_cg_stalls(monkeypatch):
    mesh = family_mesh("box", 64)
    assert solved(mesh, SKEW).solver.name == "cg"
    monkeypatch.setattr(linear, "_PATIENCE", 2)
    assert solved(mesh, SKEW).solver.name == "direct"


@pytest.mark.parametrize("n", [20, 600])
def test_condition_number_in_1d(n):
    """On intervals the condensed matrix is the second difference, whatever k."""
    expected = 1 / np.tan(np.pi / (2 * n)) ** 2
    assert solved(family_mesh("box", n, 1), k=2).condition_number() == pytest.approx(
        expected, rel=1e-3
    )


class Dense:
    """A new solver."""

    def __init__(self, system, hints):
        self.matrix = system.whole().toarray()

    def solve(self, load, tolerance):
        return np.linalg.solve(self.matrix, load), 7


class Sloppy(Dense):
    def solve(self, load, tolerance):
        return 1.01 * super().solve(load, tolerance)[0], 7


class Idle(Dense):
    def solve(self, load, tolerance):
        return 0 * load, 7


def test_a_new_solver_is_one_row(monkeypatch):
    monkeypatch.setitem(SOLVERS, "dense", Entry(f"{__name__}:Dense", Structure.GENERAL, False))
    config = {"mesh": {"family": "zigzag", "levels": [4]}}
    new, old = (
        wgcli.run_study(config | {"solver": name})["runs"][0]["levels"][0]
        for name in ("dense", "auto")
    )
    assert new["solver"]["name"] == "dense" and new["solver"]["iterations"] in (14, 21)
    assert old["solver"]["name"] == "direct"
    assert new["errors"] == pytest.approx(old["errors"], rel=1e-10)


def test_what_a_new_solver_returns_is_corrected_or_refused(monkeypatch):
    for name in ("Sloppy", "Idle"):
        monkeypatch.setitem(SOLVERS, name, Entry(f"{__name__}:{name}", Structure.GENERAL, False))
    sloppy, direct = (solved(family_mesh("zigzag", 4), SKEW, name) for name in ("Sloppy", "direct"))
    assert sloppy.face_values == pytest.approx(direct.face_values, abs=1e-13)
    with pytest.raises(SolverError, match="linear solver failed"):
        solved(family_mesh("zigzag", 4), SKEW, "Idle")


def test_solvers_are_chosen_by_the_structure_of_the_matrix():
    small, large = family_mesh("box", 4), family_mesh("box", 64)
    for structure, expected in {
        Structure.DEFINITE: [("direct",), ("cg", "direct")],
        Structure.SYMMETRIC: [("direct",), ("gmres", "direct")],
        Structure.GENERAL: [("direct",), ("gmres", "direct")],
    }.items():
        chosen = [
            cost.solvers_to_try(
                m, cost.MatrixSize.of(m, m.face_cells[:, 1] >= 0, 2), Method(), "auto", structure
            )
            for m in (small, large)
        ]
        assert chosen == expected
    with pytest.raises(MethodError, match=r"cg needs a definite matrix.*auto, direct, gmres\."):
        check_solver("cg", Structure.SYMMETRIC)
    with pytest.raises(MethodError, match=r"is not symmetric, as with any term of first order"):
        check_solver("cg", Structure.GENERAL)


@pytest.mark.parametrize(
    ("mesh", "data"),
    [
        (("zigzag", 16), {"dirichlet": "sin(3*x)*exp(3*y)"}),
        (("voronoi", 3, 3), {"dirichlet": "x*y*z", "diffusion": "1 + x"}),
        (("zigzag", 16), {"source": "cos(pi*x)*exp(y)", "boundary": [INSULATED]}),
        (("simplex", 16), {"convection": [2, 1], "dirichlet": "x*y"}),
    ],
    ids=str,
)
def test_a_start_from_a_lower_degree_leaves_a_millionth_of_that_one_s_error(mesh, data):
    mesh = family_mesh(*mesh)
    data = wgcli.Problem(**{"source": 1} | data).on(mesh)
    name = "gmres" if "convection" in data.coefficients else "cg"
    lower, cold = (solve(mesh, data, Method(k), name) for k in (1, 2))
    warm = solve(mesh, data, Method(2), name, lower=lower)
    error, gap = (estimate_errors(own, cold).values for own in (lower, warm))
    assert warm.solver.iterations < 0.75 * cold.solver.iterations
    assert gap["l2"] < 2e-6 * error["l2"] and gap["h1"] < 2e-6 * error["h1"]
