"""Laws that only these tests declare get all that the elliptic one gets."""

import dataclasses
import pickle
from typing import ClassVar

import numpy as np
import pytest
import sympy

from tests.mesh.samples import face_centroids
from tests.problem.helpers import generated, interior, untraceable
from wgcli.equations.catalogue import EQUATIONS, problem_keys
from wgcli.equations.problem import Problem
from wgcli.errors import ExpressionError, WgcliError
from wgcli.findings import Finding
from wgcli.problem.law import Law, Scalar, Tensor, Vector
from wgcli.problem.statement import Statement

X = x, y, z = sympy.symbols("x y z")
MESH = generated()
HALVES = ["x < 0.5", "else"]


class Elasticity(Law):
    name = "elasticity"
    keys: ClassVar = {"mu": Scalar(positive=True), "lambda": Scalar()}
    rank = 1

    def flux(self, u, c):
        """μ(∇u + ∇uᵀ) + λ div u I."""
        identity = np.eye(len(u.gradient))
        return c["mu"] * (u.gradient + u.gradient.T) + c["lambda"] * np.trace(u.gradient) * identity


class Drift(Law):
    name = "drift"
    keys: ClassVar = {
        "mobility": Tensor(default=1),
        "drift": Vector(default=0),
        "decay": Scalar(default=2),
    }

    def flux(self, u, c):
        """m∇u − u w."""
        return c["mobility"] @ u.gradient - u.value * c["drift"]

    def lower_order(self, u, c):
        """κu."""
        return c["decay"] * u.value

    def examine(self, binding):
        if binding.coefficients["decay"].is_negative:
            yield Finding("growth", "decay", "It is negative somewhere.")


def elastic(**values):
    return Statement(Elasticity(), **{"mu": 1, "lambda": 2, **values})


def stress(u, mu, lam):
    gradient = sympy.Matrix(u).jacobian(X[: len(u)])
    return mu * (gradient + gradient.T) + lam * gradient.trace() * sympy.eye(len(u))


def minus_divergence(rows):
    return [-sum(map(sympy.diff, row, X)) for row in rows.tolist()]


def at(exprs, points):
    """SymPy's own values, in the shape of the expressions and then that of the points."""
    exprs = np.array(exprs, dtype=object)
    functions = [sympy.lambdify(X[: len(points)], expr) for expr in exprs.flat]
    values = [np.broadcast_to(function(*points), points.shape[1:]) for function in functions]
    return np.reshape(values, (*exprs.shape, *points.shape[1:]))


def on(mesh, faces):
    """The centres of some faces, their first cells, and the normals out of those."""
    points = face_centroids(mesh)[faces].T[:, :, None]
    return points, mesh.face_cells[faces, 0], mesh.face_normals[faces].T[:, :, None]


def assert_close(found, expected):
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)  # Terms up to 100 cancel.


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_data_of_elasticity_follow_from_its_flux(dim):
    mesh, last = generated(n=2, dim=dim), X[dim - 1]
    u = [sympy.sin(3 * x) * last, x * sympy.exp(y), x * y * z**2][:dim]
    data = elastic(
        exact=["sin(k*x)*" + str(last), "x*exp(y)", "x*y*z^2"][:dim],
        parameters={"k": 3},
        mu="1 + x",
        boundary=[
            {"on": "x == 1", "type": "neumann"},
            {"on": "x == 0", "type": "robin", "alpha": 5},
        ],
    ).on(mesh)
    sigma, (points, cells) = stress(u, 1 + x, 2), interior(mesh)
    assert_close(data.source(points, cells), at(minus_divergence(sigma), points))
    assert_close(data.exact(points, cells), at(u, points))
    value, gradient = data.exact_with_gradient(points, cells)
    assert_close(value, at(u, points))
    assert_close(gradient, at(sympy.Matrix(u).jacobian(X[:dim]).tolist(), points))
    assert_close(data.source_by_parts(points, cells)[:, 1:], at(sigma.tolist(), points))
    assert_close(data.coefficients["mu"](points, cells), 1 + points[0])
    traction = sigma[:, 0]
    expected = [list(traction), list(5 * sympy.Matrix(u) - traction), u]
    for part, exprs in zip(data.boundary, expected, strict=False):
        place = on(mesh, part.faces)
        assert_close(part.value(*place), at(exprs, place[0]))
    assert data.boundary[1].alpha(*on(mesh, data.boundary[1].faces)).ndim == 2
    assert [own.varies for own in data.coefficients.values()] == [True, False]
    assert data.findings == ()


def test_pieces_of_a_vector_have_their_sources_and_their_jumps():
    left, right = [x * y, y**2], [x**2, sympy.sin(y)]
    values = {
        "exact": dict(zip(HALVES, (left, right), strict=True)),
        "mu": {"x < 0.5": 1, "else": "stiff"},
        "parameters": {"stiff": 10},
    }
    (mismatch,) = elastic(**values).on(MESH).mismatches
    assert "add to problem.interfaces: [{between: [x < 0.5, else]}]" in mismatch
    data = elastic(**values, interfaces=[{"between": HALVES}]).on(MESH)
    sigmas, (points, cells) = (stress(left, 1, 2), stress(right, 10, 2)), interior(MESH)
    sources = (at(minus_divergence(sigma), points) for sigma in sigmas)
    assert_close(data.source(points, cells), np.where(points[0] < 0.5, *sources))
    (interface,) = data.interfaces
    place = *on(MESH, interface.faces), MESH.face_cells[interface.faces, 1]
    assert_close(interface.jump(*place), at(left, place[0]) - at(right, place[0]))
    assert_close(interface.flux_jump(*place), at(list((sigmas[0] - sigmas[1])[:, 0]), place[0]))
    assert data.findings == ()


def test_data_that_are_not_given_are_zero_vectors_and_a_traction_may_use_the_normal():
    pressure = {"on": "y == 1", "type": "neumann", "value": ["-3*nx", "-3*ny"]}
    data = elastic(boundary=[pressure]).on(MESH)
    top, rest = (part.value(*on(MESH, part.faces)) for part in data.boundary)
    assert_close(top, np.tile([[[0.0]], [[-3.0]]], (1, 4, 1)))
    assert_close(rest, np.zeros((2, 12, 1)))
    assert_close(data.source(*interior(MESH)), np.zeros((2, 16, 5)))


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ({"source": [0, -8]}, {"source": [0, -7]}),
        ({"dirichlet": ["x", "y^2"]}, {"dirichlet": ["x", "y"]}),
        *[
            [{"boundary": [{"on": "y == 1", "type": "neumann", "value": [0, t]}]} for t in (10, 9)],
            [{"interfaces": [{"between": HALVES, "jump": [0, j]}]} for j in (0, 1)],
            [{"interfaces": [{"between": HALVES, "flux_jump": [0, j]}]} for j in (0, 1)],
        ],
    ],
)
def test_a_datum_that_is_wrong_in_its_second_component_is_found(right, wrong):
    assert elastic(exact=["x", "y^2"], **right).on(MESH).findings == ()
    (mismatch,) = elastic(exact=["x", "y^2"], **wrong).on(MESH).mismatches
    assert mismatch.startswith("Component 1 (counting from 0) of ")


def test_round_off_in_a_component_that_vanishes_is_no_mismatch():
    """Under uniaxial tension σ_yy is zero only as far as the contraction is exact."""
    free = {"on": "y == 1", "type": "neumann", "value": 0}
    exact = ["x", f"-{np.pi / (2 + np.pi)}*y"]
    assert elastic(exact=exact, boundary=[free], **{"lambda": "pi"}).on(MESH).findings == ()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"exact": ["x", "abs(x - 0.3)"]}, r"Its flux σn jumps by 2 .* exact and mu and lambda"),
        ({"exact": ["x", "log(hypot(x - 0.3, y - 0.4))"]}, r"not finite at \(0.3, 0.4\)"),
        ({"exact": ["x", "1/x"]}, "not finite or not real"),
        ({"exact": [0, "exp(-1000 - x)"]}, "underflows"),
        ({"exact": "x"}, "It has 1 component, but the mesh is 2D"),
        ({"mu": "x - 0.5"}, r"mu .* not positive\. It must be positive"),
        ({"mu": 0}, "every point"),
        ({"mu": None}, "mu: it is missing. The equation elasticity needs it."),
        ({"lamda": 1}, "lamda: unknown key. Did you mean 'lambda'"),
        ({"boundary": [{"on": "all", "type": "robin"}]}, r"σn \+ alpha u"),
    ],
)
def test_a_faulty_vector_problem_is_refused(values, message):
    with pytest.raises(ExpressionError, match=message):
        elastic(**values).on(MESH)


def test_a_jump_and_a_layer_in_the_second_component_are_found():
    lid = {"on": "y == 1", "type": "dirichlet", "value": [0, 1]}
    data = elastic(source=[0, "exp(-x/1e-4)"], boundary=[lid]).on(MESH)
    assert data.dirichlet_jumps.tolist() == [[0, 1], [1, 1]]
    assert [finding.code for finding in data.singularities + data.warnings] == [
        "dirichlet-jump"
    ] * 2
    assert any(feature.narrow.any() for feature in data.source.features)


CALLABLES = {
    "exact": lambda x, y: [x * y, y**2],
    "gradient": lambda x, y: [[y, x], [0, 2 * y]],
    "source": lambda x, y: [0, -11],
}


@pytest.mark.parametrize(
    "values",
    [
        {"exact": CALLABLES["exact"], "mu": lambda x: 1},
        {"exact": [lambda x, y: x * y, "y^2"], "gradient": CALLABLES["gradient"]},
        untraceable(CALLABLES),
        untraceable(CALLABLES | {"exact": ["x*y", lambda x, y: y**2]}),
    ],
)
def test_callables_give_vectors(values):
    data, expected = elastic(**values).on(MESH), elastic(exact=["x*y", "y^2"]).on(MESH)
    points = interior(MESH)
    assert_close(data.source(*points), expected.source(*points))
    assert_close(data.exact_with_gradient(*points)[1], expected.exact_with_gradient(*points)[1])
    assert data.findings == ()


@pytest.mark.parametrize("change", [untraceable, dict])
def test_callables_with_a_wrong_second_component_are_found(change):
    transposed = CALLABLES | {"gradient": lambda x, y: [[y, 0], [x, 2 * y]]}
    with pytest.raises(ExpressionError, match=r"does not match it: component \[0, 1\]"):
        elastic(**change(transposed)).on(MESH)
    (mismatch,) = elastic(**change(CALLABLES | {"source": lambda x: [0, 1]})).on(MESH).mismatches
    assert mismatch.startswith("Component 1 ")


def test_the_derived_text_of_a_vector_can_be_read_back():
    derived = elastic(exact=["x*y", "y^2"]).derived(2)
    assert derived == {"f": "[0, -11]", "grad u": "[(y, x), (0, 2*y)]"}


def test_a_second_scalar_law_has_its_own_keys_and_checks():
    neumann = [{"on": "x == 1", "type": "neumann"}]
    values = {"exact": "exp(x)*y", "drift": ["x*y", 1], "mobility": [[1, "x"], [0, 1]]}
    data = Statement(Drift(), **values, boundary=neumann).on(MESH)
    u = sympy.exp(x) * y
    flux = sympy.Matrix([[u.diff(x) + x * u.diff(y) - u * x * y, u.diff(y) - u]])
    points, cells = interior(MESH)
    assert_close(data.source(points, cells), at(minus_divergence(flux)[0] + 2 * u, points))
    place = on(MESH, data.boundary[0].faces)
    assert_close(data.boundary[0].value(*place), at(flux[0], place[0]))
    assert_close(data.coefficients["mobility"](points, cells), at([[1, x], [0, 1]], points))
    assert data.findings == ()
    assert Statement(Drift(), decay="x - 0.1").on(MESH).warnings == (
        "decay: It is negative somewhere.",
    )


def test_only_a_default_that_is_neutral_is_left_out():
    assert list(Statement(Drift(), drift=[0, "x - x"]).on(MESH).coefficients) == ["decay"]
    assert list(elastic(**{"lambda": 0}).on(MESH).coefficients) == ["mu", "lambda"]


def test_statements_are_compared_and_pickled_with_their_laws():
    problem = elastic(exact=["x", "y"])
    assert problem == Statement(Elasticity(), **dict(reversed(problem.describe().items())))
    assert len({problem, pickle.loads(pickle.dumps(problem)), elastic(exact=["y", "x"])}) == 2
    assert Statement(Drift(), exact="x") != Problem(exact="x")
    assert pickle.loads(pickle.dumps(problem.on(MESH))).law == Elasticity()


def test_a_problem_names_its_equation(monkeypatch):
    monkeypatch.setitem(EQUATIONS, "drift", Drift())
    problem = Problem("x", equation="drift", decay=3)
    assert (problem.decay, problem.drift, problem.derived(2)["f"]) == (3, None, "3*x")
    assert problem.describe() == {"equation": "drift", "exact": "x", "decay": 3}
    assert Problem(**problem.describe()) == problem == pickle.loads(pickle.dumps(problem))
    assert dataclasses.replace(problem, exact="y").derived(2)["f"] == "3*y"
    assert Problem("x", equation="elliptic") == Problem("x")
    assert Problem("x").describe() == {"exact": "x"}
    assert "decay" in problem_keys("drift") and "decay" not in problem_keys()
    for values, message in [
        ({"equation": "drif"}, "unknown equation 'drif'. Did you mean 'drift'"),
        ({"decay": 1}, "decay: it is a key of the equation drift, and not of elliptic"),
        ({"equation": "drift", "reaction": 1}, "reaction: it is a key of the equation elliptic"),
        ({"equation": "drift", "decai": 1}, "no argument 'decai'. Did you mean 'decay'"),
    ]:
        with pytest.raises(WgcliError, match=message):
            Problem(**values)
