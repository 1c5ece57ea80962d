"""Each way of saving time gives what the general path gives."""

import numpy as np
import pytest

from tests.solving import errors, family_mesh, solved
from wgcli.cell import cell_basis, element
from wgcli.cell.batches import batches
from wgcli.cell.shapes import Placement
from wgcli.core.space import Space
from wgcli.drivers.steady import solve
from wgcli.equations.problem import Problem
from wgcli.formats import read_mesh, write_mesh
from wgcli.measure.error_integrals import measure_errors
from wgcli.method import SCALAR_NORMS, Method
from wgcli.numerics import arnoldi
from wgcli.numerics.memo import Memo

SKEW = "exp(x)*sin(3*y+1)"


@pytest.mark.parametrize(
    ("family", "dim", "n", "options"),
    [
        ("simplex", 2, 6, {"perturb": 0.2}),
        ("simplex", 3, 2, {"perturb": 0.2}),
        ("simplex", 4, 1, {}),
        ("box", 2, 6, {"grading": 2}),
        ("zigzag", 2, 6, {}),
        ("hexagon", 2, 6, {}),
        ("hanging", 2, 4, {}),
        ("dented", 3, 3, {}),
    ],
)
@pytest.mark.parametrize("method", [{"k": 2}, {"k": 2, "q": 1, "scheme": "stabilized"}], ids=str)
def test_shared_shapes(family, dim, n, options, method):
    mesh = family_mesh(family, n, dim, **options)
    quick, plain = (errors(mesh, SKEW, share=share, **method) for share in (True, False))
    assert quick == pytest.approx(plain, rel=2e-7)


@pytest.mark.parametrize(
    ("family", "dim", "n"), [("simplex", 2, 7), ("simplex", 3, 3), ("zigzag", 2, 7)]
)
def test_translates_are_condensed_once(family, dim, n, monkeypatch):
    mesh = family_mesh(family, n, dim)
    quick = solved(mesh, SKEW, k=2)
    assert quick.forms[0].block.placement.translates()
    monkeypatch.setattr(Placement, "translates", lambda self: None)
    np.testing.assert_allclose(quick.cell_values, solved(mesh, SKEW, k=2).cell_values, atol=1e-13)


def test_cells_that_are_only_nearly_translates_are_condensed_apart():
    (form,) = solved(family_mesh("simplex", 7, perturb=1e-11), SKEW).forms
    assert form.block.placement.translates() is None


def count_shapes(mesh):
    space = Space(mesh, Method())
    return sum(len(shapes) for _, shapes in batches(space.faces, space.short))


@pytest.mark.parametrize(
    ("family", "dim"), [("zigzag", 2), ("zigzag", 3), ("u-shape", 3), ("dented", 3)]
)
def test_copies_are_found_in_a_file(family, dim, tmp_path):
    """Copies whose points are numbered in another order count as other shapes: a few, for any n."""
    counts = []
    for n in (4, 7):
        write_mesh(family_mesh(family, n, dim), tmp_path / "anonymous.vtu")
        counts.append(count_shapes(read_mesh(tmp_path / "anonymous.vtu")))
    assert counts[0] == counts[1] <= 4


def test_cells_that_are_only_nearly_copies_are_not_shared():
    assert count_shapes(family_mesh("box", 6, perturb=1e-10)) == 36


@pytest.mark.parametrize(("family", "dim", "n"), [("voronoi", 2, 8), ("dented", 3, 2)])
def test_monomials_against_arnoldi(family, dim, n, monkeypatch):
    mesh = family_mesh(family, n, dim)
    quick = errors(mesh, SKEW, k=2)
    monkeypatch.setattr(cell_basis, "_LOSS", 0.0)
    assert errors(mesh, SKEW, k=2) == pytest.approx(quick, rel=1e-8)


def fresh_store(monkeypatch):
    """The degrees of the recurrences that are computed from now on."""
    made = []

    def recurrence(simplices, volumes, degree):
        made.append(degree)
        return arnoldi.recurrence(simplices, volumes, degree)

    monkeypatch.setattr(cell_basis, "_recurrence", Memo(recurrence, cell_basis.MOST_KEPT_BYTES))
    return made


@pytest.mark.parametrize(("family", "dim", "r"), [("zigzag", 2, 14), ("dented", 3, 5)])
def test_a_finer_level_reuses_the_bases_and_gives_the_bits_it_gives_alone(
    family, dim, r, monkeypatch
):
    monkeypatch.setattr(cell_basis, "_LOSS", 0.0)
    coarse, fine = (family_mesh(family, n, dim) for n in (2, 2 ** (5 - dim)))
    fresh_store(monkeypatch)
    alone = solved(fine, SKEW, r=r)
    made = fresh_store(monkeypatch)
    solved(coarse, SKEW, r=r)
    assert made == [r, r]
    assert solved(fine, SKEW, r=r).face_values.tobytes() == alone.face_values.tobytes()
    assert made == [r, r]


def test_a_varying_diffusion_in_pieces_of_the_rule_against_monomials(monkeypatch):
    mesh = family_mesh("agglomerated", 4)
    data = Problem(exact=SKEW, diffusion="2+x*y").on(mesh)
    quick = solve(mesh, data, Method(r=6)).face_values
    monkeypatch.setattr(cell_basis, "_LOSS", 0.0)
    monkeypatch.setattr(cell_basis, "_VALUES", 1)
    monkeypatch.setattr(cell_basis, "_LEAST_POINTS", 50)
    monkeypatch.setattr(element, "CHUNK", 1000)
    np.testing.assert_allclose(solve(mesh, data, Method(r=6)).face_values, quick, atol=1e-9)


def test_dropped_operators_are_recomputed():
    mesh = family_mesh("voronoi", 8)
    kept = errors(mesh, SKEW, SCALAR_NORMS, k=2)
    solution = solve(mesh, Problem(exact=SKEW).on(mesh), Method(2), keep=False)
    assert any(form.block.element.kept is None for form in solution.forms)
    assert measure_errors(solution, SCALAR_NORMS).values == pytest.approx(kept, rel=1e-10)


def test_the_number_of_threads_changes_no_bit(monkeypatch):
    mesh, found = family_mesh("voronoi", 96), []
    for threads in ("1", "3"):
        monkeypatch.setenv("WGCLI_THREADS", threads)
        solution = solved(mesh, SKEW, solver="cg")
        found.append(
            (solution.face_values.tobytes(), measure_errors(solution, SCALAR_NORMS).values)
        )
    assert found[0] == found[1]


@pytest.mark.parametrize(
    ("family", "dim", "n", "k"), [("simplex", 2, 64, 1), ("voronoi", 2, 32, 3), ("zigzag", 3, 6, 1)]
)
def test_chosen_rules_against_much_finer_ones(family, dim, n, k):
    mesh = family_mesh(family, n, dim)
    assert errors(mesh, k=k) == pytest.approx(errors(mesh, k=k, quadrature=2 * k + 10), rel=2e-6)


def test_the_guess_leaves_no_trace_in_the_solution():
    mesh = family_mesh("zigzag", 12)
    guessed, plain = (solved(mesh, SKEW, "cg", guess=guess, k=2) for guess in (True, False))
    np.testing.assert_allclose(guessed.face_values, plain.face_values, rtol=0, atol=1e-10)
