"""Conditions on a group that has faces between cells."""

from dataclasses import replace

import numpy as np
import pytest

from tests.mesh.samples import face_centroids
from tests.problem.helpers import generated, solved
from wgcli.equations.problem import Problem
from wgcli.errors import ExpressionError
from wgcli.mesh.refine import refine

COLD = {"on": "x == 1", "type": "dirichlet", "value": 0}
INSULATED = {"on": "all", "type": "neumann"}


def with_seam(family="box", dim=2):
    """The group `seam` is x = 1/2, and `hot` is that and x = 0."""
    mesh = generated(family, 2, dim)
    x = face_centroids(mesh)[:, 0]
    seam, left = (np.flatnonzero(np.isclose(x, at)) for at in (0.5, 0))
    return replace(mesh, groups={"seam": seam, "hot": np.union1d(seam, left)})


def held(on, *others, **given):
    boundary = [{"on": on, "type": "dirichlet", "value": 1}, *others, COLD, INSULATED]
    return Problem(source=0, boundary=boundary, **given)


@pytest.mark.parametrize("solver", ["direct", "cg"])
@pytest.mark.parametrize("group", ["seam", "hot"])
@pytest.mark.parametrize(("family", "dim"), [("box", 1), ("simplex", 2), ("box", 3)])
def test_a_dirichlet_condition_holds_inside_and_its_kink_is_no_error(family, dim, group, solver):
    """u = min(1, 2 − 2x)."""
    u = solved(held(group), refine(with_seam(family, dim)), 1, solver)
    assert u.integral == pytest.approx(0.75, rel=1e-10)
    assert u.indicators().max() < 1e-9


@pytest.mark.parametrize(
    ("on", "inside"),
    [
        ("seam and y < 0.3", 0.3),
        ("(seam and y < 0.3) or y > 0.1", 0.3),
        ("hot and on_boundary", 0),
        ("not hot", 0),
        ("x < 0.75 and not (seam and y < 0.3)", 0),
    ],
)
@pytest.mark.parametrize("dim", [2, 3])
def test_an_inner_face_is_selected_only_through_its_group(on, inside, dim):
    data = Problem(boundary=[{"on": on, "type": "dirichlet"}]).on(with_seam(dim=dim))
    mesh = data.mesh
    fixed = data.fixed_faces(mesh.n_faces) & (mesh.face_cells[:, 1] >= 0)
    assert mesh.face_measures[fixed].sum() == pytest.approx(inside)


@pytest.mark.parametrize("entry", [{"type": "neumann"}, {"type": "robin", "alpha": 1}])
def test_a_flux_condition_inside_is_refused_with_a_remedy_that_works(entry):
    with pytest.raises(ExpressionError, match=r"2 faces inside.*'\(hot\) and on_boundary'"):
        Problem(boundary=[{"on": "hot", **entry}]).on(with_seam())
    Problem(boundary=[{"on": "(hot) and on_boundary", **entry}]).on(with_seam())
    held("seam", {"on": "hot", **entry}).on(with_seam())


def test_a_face_has_a_dirichlet_condition_or_jumps_but_not_both():
    with pytest.raises(ExpressionError, match="cannot hold on the same face"):
        held("seam", interfaces=[{"between": ["x < 0.5", "else"], "jump": 1}]).on(with_seam())


@pytest.mark.parametrize("exact", ["abs(x - 0.5)", {"x < 0.5": "0.5 - x", "else": "x - 0.5"}])
def test_an_exact_solution_may_have_a_kink_where_it_is_held(exact):
    u = solved(Problem(exact=exact, boundary=[{"on": "seam", "type": "dirichlet"}]), with_seam(), 1)
    assert u.integral == pytest.approx(0.25, rel=1e-10)
    assert u.data.warnings == ()
