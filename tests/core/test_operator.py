"""One operator serves many loads, for scalars and for vectors with any kernel."""

import pickle
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest

import wgcli
from tests.equations.studies import CASES
from wgcli import Method, generate_mesh
from wgcli.core import (
    DIM,
    Equation,
    Field,
    Operator,
    Reconstruction,
    Scalar,
    Space,
    as_datum,
    boundary_values,
    cell_grad,
    div,
    grad,
    inner,
    interpolate,
    mass_load,
    project,
    rigid_motions,
    source_load,
    stabilizer,
    sym,
)
from wgcli.core.floating import Leeway
from wgcli.drivers.steady import solve
from wgcli.errors import ExpressionError
from wgcli.problem.statement import Statement

REFERENCE = Path(__file__).parents[1] / "reference"
FREE = [{"on": "all", "type": "neumann"}]


def strain(u):
    return sym(grad(u))


class Elasticity(Equation):
    name = "elasticity"
    keys: ClassVar = {"mu": Scalar(positive=True), "lambda": Scalar()}
    field, metric = Field((DIM,), strain, rigid_motions), "mu"

    def flux(self, u, c):
        dilation = np.trace(u.gradient) * np.eye(len(u.value), dtype=int)
        return c["mu"] * (u.gradient + u.gradient.T) + c["lambda"] * dilation

    def form(self, u, v, c):
        du, dv = project(div(u), u.k), project(div(v), v.k)
        return 2 * inner(strain(u), strain(v), c["mu"]) + inner(du, dv, c["lambda"])


def elastic(mesh, method, solver="auto", **problem):
    data = Statement(Elasticity(), **{"mu": 2, "lambda": 3} | problem).on(mesh)
    return solve(mesh, data, method, solver)


def laplacian(u, v):
    return inner(grad(u), grad(v))


def test_one_operator_solves_for_many_loads_and_boundary_values():
    """−u'' = f with u(0) = 0 and u(1) = g has u = f x (1 − x) / 2 + g x."""
    space = Space(generate_mesh("box", 8, 1), Method(2))
    operator, u = Operator(space, laplacian, solver="cg"), None
    for f, g in ((1, 0), (0, 1), (-3, 1e6)):

        def exact(x, f=f, g=g):
            return f * x[0] * (1 - x[0]) / 2 + g * x[0]

        u = operator.solve(f * source_load(space, lambda x: 1), boundary_values(space, exact), u)
        assert u.distance(interpolate(space, exact)) < 1e-12 * max(g, 1)


def test_two_operators_share_a_space_whose_weak_gradients_were_dropped():
    """Inverse iteration finds the eigenvalues 2π² of −Δ and 2π² + 5 of −Δ + 5."""
    space, values = Space(generate_mesh("voronoi", 8), Method(3)), []
    for form in (laplacian, lambda u, v: laplacian(u, v) + inner(u, v, 5)):
        operator, u = Operator(space, form), interpolate(space, lambda x: 1)
        for _ in range(12):
            last, u = u, operator.solve(mass_load(u))
        values.append(np.linalg.norm(last.cell_values) / np.linalg.norm(u.cell_values))
    assert any(block.element.kept is None for block in space.blocks)
    assert values == pytest.approx([2 * np.pi**2, 2 * np.pi**2 + 5], rel=1e-5)


@pytest.mark.parametrize("case", [case for case in CASES if case["kind"] == "elasticity"])
def test_elasticity_from_its_exact_solution_alone(case):
    """The errors come from an independent solver in double precision."""
    problem = {key: value for key, value in case["config"]["problem"].items() if key != "equation"}
    solution = elastic(
        wgcli.read_mesh(REFERENCE / case["mesh"]), Method(**case["config"]["method"]), **problem
    )
    assert wgcli.measure_errors(solution, ["l2", "h1"]) == pytest.approx(case["errors"], rel=1e-7)


QUADRATIC = {2: ["x^2 - y + 3", "x*y + 2*y^2"], 3: ["x^2 - y*z", "x*y + 2*z^2 + 1", "z*x - y"]}
ROBIN = [{"on": "x == 1", "type": "robin", "alpha": "1 + y"}, {"on": "y == 0", "type": "neumann"}]


@pytest.mark.parametrize("boundary", [[], ROBIN, FREE], ids=["fixed", "robin", "free"])
@pytest.mark.parametrize(
    ("family", "dim", "n", "solver"),
    [("voronoi", 2, 5, "direct"), ("zigzag", 2, 12, "cg"), ("dented", 3, 2, "auto")],
)
def test_a_quadratic_displacement_is_reproduced(family, dim, n, solver, boundary):
    """A free body takes the rigid motion of the exact solution."""
    problem = {"exact": QUADRATIC[dim], "mu": "2 + x", "boundary": boundary}
    solution = elastic(generate_mesh(family, n, dim), Method(2), solver, **problem)
    assert max(wgcli.measure_errors(solution, ["l2", "h1", "linf"]).values()) < 1e-8
    assert not solution.warnings and not solution.uncertain


def test_two_materials_with_a_jump_between_them():
    sides = {"x < 0.5": ["x*y", "y^2"], "else": ["x - y^2", "1 + x^2"]}
    problem = {
        "exact": sides,
        "mu": {"x < 0.5": 1e4, "else": 1},
        "interfaces": [{"between": list(sides)}],
    }
    assert wgcli.measure_errors(elastic(generate_mesh("box", 4), Method(2), **problem))["h1"] < 1e-8


def test_a_free_body_is_refused_a_torque_that_no_force_shows():
    with pytest.raises(ExpressionError, match=r"moments of the source .* add up to 0.166667"):
        elastic(
            generate_mesh("box", 4),
            Method(),
            source=["0.5 - y", "x - 0.5"],
            boundary=[FREE[0] | {"value": [0, 0]}],
        )


def test_the_condition_number_of_a_free_body_leaves_out_three_rigid_motions():
    solution = elastic(generate_mesh("simplex", 3), Method(), exact=QUADRATIC[2], boundary=FREE)
    assert 10 < solution.condition_number() < 1e5
    np.testing.assert_allclose(solution.matrix() @ solution.vector(), solution.rhs(), atol=1e-10)


def test_a_load_that_is_out_of_balance_is_refused_by_the_operator_itself():
    space = Space(generate_mesh("box", 4), Method())
    with pytest.raises(ExpressionError, match="not compatible"):
        Operator(space, laplacian, conditions=[]).solve(source_load(space, lambda x: 1))


@pytest.mark.parametrize(
    ("family", "degrees"),
    [("simplex", [2, 3, 4]), ("box", [4, 5, 6]), ("zigzag", [3, 4, 5]), ("u-shape", [5, 6, 8])],
)
def test_r_is_the_least_at_which_only_rigid_motions_have_no_strain(family, degrees):
    """The degrees come from the ranks of a prototype's matrices."""
    mesh = generate_mesh(family, 2)
    for k, r in enumerate(degrees, start=1):
        assert Space(mesh, Method(k), Elasticity.field).degrees().r.max() == r
        lower = Space(mesh, Method(k, r=r - 1), Elasticity.field).degrees()
        assert lower.warnings[0].code == "singular-cells"


def test_a_vector_has_the_figures_of_its_components_but_no_estimator():
    solution = elastic(generate_mesh("box", 2), Method(), exact=["x", "2*y"])
    assert solution.component(1).integral == pytest.approx(1)
    assert solution.integral == pytest.approx([0.5, 1])
    with pytest.raises(wgcli.WgcliError, match="has no estimator"):
        solution.indicators()


def test_a_narrow_front_in_a_displacement_is_found_and_integrated_by_parts():
    """In the vector Laplacian each component is a Poisson problem of its own."""
    mesh, front = generate_mesh("box", 4), "tanh((x - 0.3)/1e-6)"

    class Uncoupled(Elasticity):
        field = Field((DIM,))

        def flux(self, u, c):
            return u.gradient

        def form(self, u, v, c):
            return laplacian(u, v)

    data = Statement(Uncoupled(), exact=["x*y", front], mu=1, **{"lambda": 1}).on(mesh)
    vector = solve(mesh, data, Method(2))
    scalar = wgcli.solve(mesh, wgcli.Problem(exact=front), Method(2))
    assert vector.component(1).distance(scalar) < 1e-7 and not vector.uncertain


def test_a_solution_for_a_vector_can_be_pickled():
    solution = elastic(generate_mesh("voronoi", 3), Method(), exact=QUADRATIC[2], mu="2 + x")
    copy = pickle.loads(pickle.dumps(solution))
    assert wgcli.measure_errors(copy) == wgcli.measure_errors(solution)


def test_a_free_vector_in_a_flow_is_balanced_in_each_component():
    """With ∂u/∂n = 0 only constants are left, so all of a constant source must be taken off."""
    space = Space(generate_mesh("box", 4), Method(), Field((DIM,)))
    along_x = as_datum(lambda x: [[[1, 0], [0, 0]], [[0, 0], [1, 0]]])
    operator = Operator(space, lambda u, v: laplacian(u, v) + inner(cell_grad(u), v, along_x), [])
    source = source_load(space, lambda x: [2, -3])
    u = operator.solve(source, leeway=Leeway(is_derived=True))
    np.testing.assert_allclose(u.balance.removed.on_cells, source.on_cells, atol=1e-12)
    with pytest.raises(ExpressionError, match="compatible only if -3 is taken off"):
        operator.solve(source)


def from_face_means(block, weights):
    """Matrices with one coefficient, from weights (n or 1, axes, N) on the means of the faces."""
    n_0, n_q = block.element.cell_basis.shape[1], block.variant.q + 1
    matrices = np.zeros((*weights.shape[:2], 1, n_0 + n_q * weights.shape[2]))
    matrices[:, :, 0, n_0::n_q] = weights
    return matrices


@pytest.mark.parametrize("family", ["simplex", "voronoi"])
def test_a_gradient_of_ones_own_gives_the_classical_scheme(family):
    """For k = 1 that scheme's gradient is Σ_F |F| n_F mean(vb) / |T|."""
    own = Reconstruction(lambda b: from_face_means(b, b.element.shapes.area_normals.mT), 1, True)
    space = Space(generate_mesh(family, 4), Method(1))
    operator = Operator(space, lambda u, v: inner(own(u), own(v)) + stabilizer(u, v))
    u = operator.solve(source_load(space, lambda x: np.exp(x[0])))
    expected = wgcli.solve(
        space.mesh, wgcli.Problem(source="exp(x)"), Method(1, scheme="stabilized")
    )
    np.testing.assert_allclose(u.face_values, expected.face_values, atol=1e-12)


def test_a_value_that_reads_the_faces_holds_the_constants():
    """With such a value in the mass term, a source of 1 and no flux give u = 1."""
    own = Reconstruction(lambda b: from_face_means(b, np.full((1, 1, 4), 1 / 4)), 0, True)
    space = Space(generate_mesh("box", 4), Method(1))
    operator = Operator(space, lambda u, v: laplacian(u, v) + inner(own(u), v), conditions=[])
    u = operator.solve(source_load(space, lambda x: 1))
    assert u.distance(interpolate(space, lambda x: 1)) < 1e-12
