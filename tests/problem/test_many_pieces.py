"""Many pieces and groups are told apart rightly, with work in proportion to their number."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from tests.problem.helpers import generated, interior, solved
from tests.work import steps_of
from wgcli.equations.problem import Problem

CONDITIONS = {
    "x < 0.1": lambda x, y: x < 0.1,
    "0.9 <= x": lambda x, y: x >= 0.9,
    "0.2 < x < 0.3 and not y > 0.7": lambda x, y: (x > 0.2) & (x < 0.3) & (y <= 0.7),
    "3*x - y > pi/2": lambda x, y: 3 * x - y > np.pi / 2,
    "y - 3*x > 1/7": lambda x, y: y - 3 * x > 1 / 7,
    "r < besselj(0, 2) or r > erf(1) + 0.3": lambda x, y: (
        (np.hypot(x, y) < special.j0(2)) | (np.hypot(x, y) > special.erf(1) + 0.3)
    ),
    "theta < pi/7": lambda x, y: np.arctan2(y, x) < np.pi / 7,
    "min(x, y) > 0.45": lambda x, y: np.minimum(x, y) > 0.45,
    "else": lambda x, y: x == x,
}


@pytest.mark.parametrize("n", [1, 3, 16])
def test_each_point_has_the_first_piece_that_holds_there(n):
    mesh = generated(n=n)
    source = Problem(source={where: i for i, where in enumerate(CONDITIONS)}).on(mesh).source
    for count in (3, 3000):  # the second time, some of the slabs are known and others are not
        x, cells = interior(mesh, count)
        wanted = np.argmax([holds(*x) for holds in CONDITIONS.values()], axis=0)
        assert (source(x, cells) == wanted).all()


def strips(count):
    return {f"x < {i}/{count}": i for i in range(1, count)} | {"else": count}


def test_a_point_is_placed_among_many_strips_with_no_more_work():
    mesh = generated(n=1)

    def work(count):
        source = Problem(source=strips(count)).on(mesh).source.values.args[0]
        x, cells = interior(mesh, 1000)
        assert (source.codes(x, cells) == np.floor(count * x[0])).all()
        return steps_of(lambda: source.codes(x, cells))

    assert work(100) < 2 * work(3) + 2 * 100  # one look-up for each strip


def test_the_work_of_binding_grows_as_the_pieces():
    def work(count):
        mesh = generated(n=count, dim=1)
        exact = {where: f"x*{i}" for where, i in strips(count).items()}
        return steps_of(lambda: Problem(exact=exact, diffusion=strips(count)).on(mesh))

    work(3)  # which imports what is needed
    assert work(80) < 4.4 * work(20)


def test_each_of_many_groups_has_its_flux():
    mesh = generated(n=16)
    faces = mesh.boundary_faces
    mesh = replace(mesh, groups={f"g{face}": np.array([face]) for face in faces})
    fluxes = solved(Problem(exact="x + 2*y"), mesh, 1).fluxes()
    wanted = mesh.face_normals[faces] @ [1, 2] / 16
    assert [fluxes[f"g{face}"] for face in faces] == pytest.approx(wanted)
