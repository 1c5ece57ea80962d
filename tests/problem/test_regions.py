"""Coefficients, and values given piece by piece."""

from dataclasses import replace

import numpy as np
import pytest

from tests.problem.helpers import generated, interior, on_faces, with_names
from wgcli.equations.problem import Problem
from wgcli.errors import ExpressionError

KINKED = {"x < 0.5": "10*(x - 0.5) + y", "else": "x - 0.5 + y"}


def test_with_nothing_given_the_data_are_zero_and_the_problem_is_plain():
    mesh = generated()
    data = Problem().on(mesh)
    assert data.exact is None and not data.coefficients
    assert not data.source(*interior(mesh)).any()
    assert not on_faces(mesh, data.boundary[0])[1].any()


@pytest.mark.parametrize(
    "diffusion",
    [
        {"soft": 1, "hard rock": 10},
        {"x < 0.5": 1, "x > 0.5": [[10, 0], [0, 10]]},
        {"not soft": 10, "default": 1},
        {"soft and y < 2": 1, "x > 0.25": 10},
    ],
)
def test_a_cell_takes_its_own_piece_even_on_its_faces(diffusion):
    mesh = with_names(generated())
    data = Problem(exact=KINKED, diffusion=diffusion).on(mesh)
    cells = np.arange(mesh.n_cells)
    corners = mesh.points[mesh.cell_vertices.table(cells)].transpose(2, 0, 1)
    a = np.where(corners[0].mean(axis=1) < 0.5, 1, 10)[:, None] * np.ones(4)
    diffusion = data.coefficients["diffusion"]
    np.testing.assert_array_equal(diffusion(corners, cells), np.eye(2)[..., None, None] * a)
    np.testing.assert_array_equal(data.exact_with_gradient(corners, cells)[1][0], 10 / a)
    assert not data.warnings and not diffusion.varies


def test_cut_cells_are_evaluated_point_by_point_with_a_warning():
    mesh = generated(n=3)
    data = Problem(
        exact={"x < 0.5": "(x - 0.5)^2", "x > 0.5": "3*(x - 0.5)^2"},
        reaction={"y < 0.5": 0, "else": 1},
        boundary=[{"on": "y == 0", "type": "neumann"}],
    ).on(mesh)
    x, cells = interior(mesh, 20)
    x[0, :, 0] = np.where(np.abs(x[0, :, 0] - 0.5) < 0.1, 0.5, x[0, :, 0])
    weight = np.where(x[0] < 0.5, 1, 3)
    expected = weight * ((x[1] > 0.5) * (x[0] - 0.5) ** 2 - 2)
    np.testing.assert_allclose(data.source(x, cells), expected)
    assert len(data.warnings) == 2
    assert all("beside 3 cells" in text and "rates suffer" in text for text in data.warnings)


def test_a_curve_may_enter_a_cell_between_its_vertices():
    mesh = generated(n=5)
    x, cells = interior(mesh, 400)
    x[:, :, 0] = x.mean(axis=2) + 0.45 * (0.5 - x.mean(axis=2)).clip(-0.21, 0.21)
    source = Problem(source={"(x - 0.5)^2 + (y - 0.5)^2 < 0.1": 1, "else": 0}).on(mesh).source
    np.testing.assert_array_equal(source(x, cells), ((x - 0.5) ** 2).sum(axis=0) < 0.1)


def test_a_mesh_that_follows_an_interface_to_rounding_is_not_cut():
    mesh = generated(n=10)
    rounded = replace(mesh, points=mesh.points.astype(np.float32).astype(float), rounding=6e-8)
    pieces = {"x < 0.3": "7*(x - 0.3)", "else": "x - 0.3"}
    assert not Problem(exact=pieces, diffusion={"x < 0.3": 1, "else": 7}).on(rounded).warnings


def test_sectors_about_the_origin_are_not_cut():
    mesh = generated("simplex", domain="l-shape")
    data = Problem(source={"theta < pi/2": 1, "theta < pi": 2, "theta <= 3*pi/2": 3}).on(mesh)
    x, cells = interior(mesh)
    np.testing.assert_array_equal(data.source(x, cells), 1 + (x[0] < 0) + (x[1] < 0))
    assert not data.warnings


@pytest.mark.parametrize("n", [4, 5], ids=["fitted", "cut"])
@pytest.mark.parametrize(
    ("exact", "diffusion", "message"),
    [
        (KINKED, None, "flux a∇u·n jumps by 9 at (0.5, "),
        ("x + y", {"x < 0.5": 1, "else": 3}, "flux a∇u·n jumps by 2 at (0.5, "),
        ({"x < 0.5": "x", "else": "x + 0.01"}, None, "It jumps by 0.01 at (0.5, "),
        (KINKED, {"x < 0.5": 1, "else": 10}, None),
    ],
)
def test_jumps_across_an_interface_are_warned_of(exact, diffusion, message, n):
    warnings = Problem(exact=exact, diffusion=diffusion).on(generated(n=n)).warnings
    jumps = [text for text in warnings if "jumps" in text]
    assert [message in text for text in jumps] == ([True] if message else [])


@pytest.mark.parametrize(
    ("given", "count"),
    [
        ({"source": "2*pi^2*sin(pi*x)*sin(pi*y)", "dirichlet": 0}, 0),
        ({"source": "-2*pi^2*sin(pi*x)*sin(pi*y)"}, 1),
        ({"dirichlet": 0.001}, 1),
        ({"boundary": [{"on": "x == 0", "type": "neumann", "value": "-pi*sin(pi*y)"}]}, 0),
        ({"boundary": [{"on": "x == 0", "type": "neumann", "value": "pi*sin(pi*y)"}]}, 1),
    ],
)
def test_data_that_disagree_with_the_exact_solution_are_warned_of(given, count):
    warnings = Problem(exact="sin(pi*x)*sin(pi*y)", **given).on(generated()).warnings
    assert ["where exact gives" in text for text in warnings] == [True] * count


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"diffusion": {"soft": 1}}, r"no piece covers cell \d+ .*'else: VALUE'"),
        ({"diffusion": {"sofft": 1, "else": 2}}, "Did you mean 'soft'.*'soft', 'hard rock'"),
        ({"source": {"x > 5": 1, "else": 2}}, "matches no cell"),
        ({"source": {"else": 1, "soft": 2}}, "put this piece last"),
        ({"source": {"x < 0.4": 1, "x > 0.45": 2}}, r"no piece covers .* at \(0.4"),
        ({"dirichlet": {"left": 1, "else": 0}}, "use the key boundary"),
        ({"diffusion": 0}, "0 at every point, which is not positive definite"),
        ({"diffusion": "x - 0.5"}, r"-0.5 at \(0, 0\), which is not positive definite"),
        ({"diffusion": [[1, 2], [2, 1]]}, "not positive definite"),
        ({"diffusion": [[0.1, 0.3], [0.3, 0.9]]}, "not positive definite"),
        ({"diffusion": [[1, "2*x"], ["2*x", 1]]}, r"at \(0.5, 0\), which is not positive"),
        ({"diffusion": [[2, "x"], ["y", 2]]}, r"at \(.*not symmetric"),
        ({"diffusion": [[1]]}, "1 by 1, but the mesh is 2D"),
        ({"diffusion": [1, 2]}, "square list of rows"),
        ({"exact": [1]}, "found a list"),
    ],
)
def test_ill_posed_data_are_refused(given, message):
    mesh = with_names(generated())
    with pytest.raises(ExpressionError, match=message) as caught:
        data = Problem(**given).on(mesh)
        data.coefficients.get("reaction", data.source)(*interior(mesh, 50))
    assert caught.value.key[0] in given


def test_definiteness_is_judged_as_by_eigenvalues():
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(40):
        root = rng.standard_normal((3, 3))
        matrix = root @ root.T - 0.2 * np.eye(3)
        try:
            Problem(diffusion=matrix).check(3)
            accepted = True
        except ExpressionError:
            accepted = False
        assert accepted == (np.linalg.eigvalsh(matrix)[0] > 0)
        outcomes.add(accepted)
    assert len(outcomes) == 2


def test_a_reaction_may_vanish_on_a_boundary_that_is_slightly_off():
    reaction = Problem(reaction="x").on(generated(n=1)).coefficients["reaction"]
    assert reaction(np.reshape([-1e-9, 0.5], (2, 1, 1)), np.array([0])) == 0
