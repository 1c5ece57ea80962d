"""The table of terms: what each row promises, and that a new row reaches the whole solve."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from wgcli.cell.degree import constant_mode

from tests.galerkin.support import family_mesh
from wgcli.core import forms as terms
from wgcli.core.forms import Term, bilinear_form, terms_of
from wgcli.core.system.condensation import condense
from wgcli.core.weights import weighted_gram, weighted_mass
from wgcli.drivers.steady import solve
from wgcli.equations.problem import Problem
from wgcli.method import Method
from wgcli.solvers.catalogue import Structure

RICH = Problem(exact="exp(x)*sin(y)", diffusion=[["2 + y", "x/2"], ["x/2", 1]], reaction="1 + x^2")


def add_term(monkeypatch, term):
    for name, module in list(sys.modules.items()):
        if name.startswith("wgcli.") and getattr(module, "terms_of", None) is terms_of:
            monkeypatch.setattr(module, "terms_of", lambda data: [*terms_of(data), term])
    assert terms.terms_of is not terms_of


def solution_of(problem, mesh, **method):
    return solve(mesh, problem.on(mesh), Method(2, **method))


@pytest.fixture(scope="module", params=[{}, {"convection": ["1 - 2*y", 1], "reaction": "x - 30"}])
def form(request):
    problem = replace(RICH, **request.param)
    return solution_of(problem, family_mesh("zigzag", 3, perturb=0.2), scheme="stabilized").forms[0]


def test_each_term_is_what_its_row_says(form):
    n_0, n_q, n_faces = 6, 3, 5
    for term in terms_of(form.data):
        if (matrices := term.matrices(form)) is None:
            continue
        size = np.abs(matrices).max()
        assert matrices.shape[1] == (n_0 if term.interior else n_0 + n_faces * n_q)
        if not term.interior:
            assert np.abs(matrices @ constant_mode(n_0, n_q, n_faces)).max() < 1e-12 * size
        if term.structure >= Structure.SYMMETRIC:
            assert np.abs(matrices - matrices.mT).max() < 1e-13 * size
        if term.structure is Structure.DEFINITE:
            assert np.linalg.eigvalsh(matrices).min() > -1e-13 * size


def test_the_condensed_matrix_inverts_the_face_block_of_the_inverse(form):
    """(A⁻¹)_bb = S⁻¹, and the reaction makes A regular."""
    schur, _ = condense(form)
    corner = np.linalg.inv(bilinear_form(form)[0])[:, 6:, 6:]
    assert np.abs(schur @ corner - np.eye(15)).max() < 1e-9


@pytest.mark.parametrize("boundary", [[], [{"on": "x > -1", "type": "neumann", "value": 0}]])
def test_a_new_interior_term_acts_as_the_same_reaction_does(boundary, monkeypatch):
    """The cells are translates, which must not share a matrix, and the term needs a finer rule."""
    mesh, data = family_mesh("simplex", 4), {"source": "1 + x*y", "boundary": boundary}
    expected = solution_of(Problem(reaction="20*exp(3*x)", **data), mesh)

    def uptake(form):
        return weighted_mass(form, lambda x, cells: 20 * np.exp(3 * x[0]))

    add_term(monkeypatch, Term(uptake, Structure.DEFINITE, True, True, interior=True))
    found = solution_of(Problem(**data), mesh)
    np.testing.assert_allclose(found.cell_values, expected.cell_values, rtol=0, atol=1e-13)


def test_a_new_term_on_the_faces_enters_the_solution_and_its_fluxes(monkeypatch):
    mesh, data = family_mesh("zigzag", 4), {"source": "1 + x*y", "dirichlet": "x^2"}
    expected = solution_of(Problem(diffusion=3, **data), mesh)
    fluxes = expected.face_fluxes()

    def more(form):
        return 2 * weighted_gram(form, form.operators.gradient)

    add_term(monkeypatch, Term(more, Structure.DEFINITE, False, False))
    found = solution_of(Problem(**data), mesh)
    np.testing.assert_allclose(found.cell_values, expected.cell_values, rtol=0, atol=1e-12)
    np.testing.assert_allclose(found.face_fluxes(), fluxes, rtol=0, atol=1e-11)


def test_the_rule_for_a_diffusion_that_barely_varies_gives_the_digits_of_a_constant_one():
    """At r near 8 the masses from monomials have their largest round-off."""
    mesh = family_mesh("agglomerated", 12)
    constant, varying = (
        solve(mesh, Problem(source="exp(x)", dirichlet=0, diffusion=a).on(mesh), Method(2))
        for a in (1, "1 + 1e-30*x")
    )
    assert varying.data.diffusion_varies and varying.r.max() >= 8
    assert varying.integral == pytest.approx(constant.integral, rel=1e-12, abs=0)
