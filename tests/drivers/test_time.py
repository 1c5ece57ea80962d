"""Problems in time, against a plain solver, closed forms and the theory's orders."""

import math
import pickle

import numpy as np
import pytest
import sympy
from scipy.linalg import eigh

import wgcli
from tests.schemes.plain import System, X, Y, function
from wgcli import Method, Problem, Time, generate_mesh, measure_errors, solve
from wgcli.core import loads
from wgcli.drivers import implicit
from wgcli.errors import ConvergenceError

SHAPE = X**4 * Y - 3 * X * Y**3 + Y**2
MESH = generate_mesh("zigzag", 2, perturb=0.1)
INSULATED = [{"on": "all", "type": "neumann", "value": 0}]
SQUARES = generate_mesh("box", 2)


def plain_system():
    return System(MESH, 2, 2, "auto-stabilized", r=lambda edges: 4)


def plain_steps(scheme, steps, capacity):
    """The l2 error after each step, and the errors at t = 1, for u = cos(3t) SHAPE."""
    system, dt = plain_system(), 1 / steps
    stiffness, mass = system.matrix, capacity * system.mass
    shape = system.projected(function(SHAPE))
    laplacian = system.load(function(-SHAPE.diff(X, 2) - SHAPE.diff(Y, 2)))

    def load(t):
        return np.cos(3 * t) * laplacian - 3 * np.sin(3 * t) * mass @ shape

    # ub at the start is that which the equations on the faces give for u0.
    start, faces = shape.copy(), system.free & (np.arange(system.size) >= system.inner)
    start[faces] -= np.linalg.solve(
        stiffness[faces][:, faces].toarray(), (stiffness @ shape)[faces]
    )
    states = [start]
    for t in dt * np.arange(1, steps + 1):
        u = states[-1]
        if scheme == "crank-nicolson":
            rate, right = 2 / dt, 2 / dt * mass @ u - stiffness @ u + load(t - dt)
        elif scheme == "bdf2" and len(states) > 1:
            rate, right = 1.5 / dt, mass @ (4 * u - states[-2]) / (2 * dt)
        else:
            rate, right = 1 / dt, mass @ u / dt
        matrix = stiffness + rate * mass
        states.append(system.solved(matrix, right + load(t), np.cos(3 * t) * shape))
    errors = [system.errors(u, math.cos(3 * i * dt) * SHAPE) for i, u in enumerate(states)]
    return errors[-1] | {"l2_max": max(own["l2"] for own in errors)}


@pytest.mark.parametrize("steps", [3, 70])  # With 70, the data are interpolated.
@pytest.mark.parametrize("scheme", ["backward-euler", "crank-nicolson", "bdf2"])
def test_a_classical_scheme_is_its_definition(scheme, steps):
    problem = Problem(exact=f"cos(3*t)*({SHAPE})", capacity=5)
    u = solve(MESH, problem, Method(2, r=4), time=Time(1, scheme, steps))
    expected = plain_steps(scheme, steps, capacity=5)
    assert measure_errors(u, expected) == pytest.approx(expected, rel=1e-9)


def plain_without_time_error(rate, end):
    """The semi-discrete solution for u = exp(rate t) SHAPE, by the modes of its matrices."""
    system = plain_system()
    stiffness, mass, shape = system.matrix, system.mass, system.projected(function(SHAPE))
    load = system.load(function(rate * SHAPE - SHAPE.diff(X, 2) - SHAPE.diff(Y, 2)))
    forced = system.solved(stiffness + rate * mass, load, shape)
    a, m = (own[system.free][:, system.free].toarray() for own in (stiffness, mass))
    inverses, modes = (own[..., -system.inner :] for own in eigh(m, a))
    weights = modes.T @ m @ (shape - forced)[system.free] / inverses
    solution = np.exp(rate * end) * forced
    solution[system.free] += modes @ (weights * np.exp(-end / inverses))
    integral = system.load(lambda p: 1.0) @ solution
    return system.errors(solution, math.exp(rate * end) * SHAPE), integral


@pytest.mark.parametrize(("rate", "end"), [(-1, 1), (-1, 0.003), (2, 3), (-15, 1)])
def test_by_default_the_time_error_does_not_show(rate, end):
    u = solve(MESH, Problem(exact=f"exp({rate}*t)*({SHAPE})"), Method(2, r=4), time=Time(end))
    errors, integral = plain_without_time_error(rate, end)
    assert measure_errors(u, errors) == pytest.approx(errors, rel=5e-6)
    assert abs(u.integral - integral) / u.size <= u.accuracy < 1e-7
    assert not u.warnings


def rates(problem, family, levels, k, time, dim=2, **options):
    meshes = [generate_mesh(family, n, dim, **options) for n in levels]
    coarse, fine = (measure_errors(solve(m, problem, Method(k), time=time)) for m in meshes)
    ratio = math.log(meshes[1].n_cells / meshes[0].n_cells) / dim
    return [math.log(coarse[norm] / fine[norm]) / ratio for norm in ("l2", "h1")]


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize(
    ("family", "dim", "levels"), [("zigzag", 2, (4, 8)), ("dented", 3, (2, 4))]
)
def test_the_orders_in_space_are_optimal(family, dim, levels, k):
    problem = Problem(exact="cos(t)*exp(x/2)*sin(y + 1)" + "*cos(z)" * (dim == 3))
    found = rates(problem, family, levels, k, Time(0.5), dim)
    assert found == pytest.approx([k + 1, k], abs=0.2)


@pytest.mark.parametrize(
    ("scheme", "order"), [("backward-euler", 1), ("crank-nicolson", 2), ("bdf2", 2)]
)
@pytest.mark.parametrize("more", [{}, {"reaction": "u^2 - 1", "diffusion": "1 + t"}])
def test_the_orders_in_time(scheme, order, more):
    problem = Problem(exact="exp(t)*(1 + x - y/2)", **more)
    coarse, fine = (
        measure_errors(solve(MESH, problem, time=Time(1, scheme, steps)))["l2"]
        for steps in (16, 32)
    )
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(
    "data",
    [
        {"exact": "sin(3*t)*(x + 2*y)"},
        {"exact": "(1 + t)*x", "diffusion": "2 + t", "capacity": "1 + t", "convection": ["t", 1]},
        {"exact": "cos(t)*y", "boundary": [{"on": "y == 1", "type": "robin", "alpha": "1 + t"}]},
        {"exact": "abs(t - 0.3)*x + y", "boundary": [{"on": "all", "type": "neumann"}]},
        {
            "exact": {"x < 0.5": "cos(t)*x", "else": "t + y"},
            "diffusion": {"x < 0.5": 10, "else": 1},
            "interfaces": [{"between": ["x < 0.5", "else"]}],
        },
    ],
)
def test_a_solution_in_the_space_is_found_to_round_off(data):
    u = solve(SQUARES, Problem(**data), time=Time(1))
    assert max(measure_errors(u).values()) < 1e-9


@pytest.mark.parametrize("scheme", ["auto-stabilized", "hho"])
def test_curves_keep_a_polynomial(scheme):
    mesh, problem = generate_mesh("simplex", 4, domain="disk"), Problem(exact="(1 + t)*x*y")
    u = solve(mesh, problem, Method(2, scheme=scheme), time=Time(1, "crank-nicolson", 3))
    assert max(measure_errors(u).values()) < 1e-10


@pytest.mark.parametrize(
    ("source", "supply"),
    [
        ("1e5/sqrt(pi)*exp(-1e10*(t - 0.37)^2)", 1),
        ("1 + sign(t - 0.3)", 1.4),
        ("sign(t - 0.612) - sign(t - 0.6121)", 2e-4),
        ("1e6/pi*exp(-1e6*((x - 0.1 - t/4)^2 + (y - 0.27)^2))", 1),
        ("0", 0),
    ],
)
def test_no_brief_or_narrow_source_is_missed(source, supply):
    problem = Problem(source=source, initial=0, boundary=INSULATED)
    u = solve(generate_mesh("box", 1), problem, time=Time(1))
    assert u.integral == pytest.approx(supply, rel=1e-6)
    assert not u.uncertain


@pytest.mark.parametrize(
    "profile", ["1e6/sqrt(pi)*exp(-1e12*s^2)", "heaviside(1e-6 - abs(s))/2e-6"]
)
def test_a_narrow_source_that_briefly_visits_a_cell_loads_it(profile):
    """It is beyond x = 1/2 while |t − 0.437| < 0.005, and next to nothing diffuses."""
    parameters = {"s": "x - 0.50001 + 0.4*(t - 0.437)^2"}
    problem = Problem(source=profile, parameters=parameters, diffusion=1e-12, boundary=INSULATED)
    mesh = generate_mesh("box", 2, 1)
    for time, tolerance in ((Time(1), 1e-3), (Time(1, "backward-euler", 2000), 0.03)):
        in_the_right_cell = solve(mesh, problem, time=time).probe([[0.75]]) / 2
        assert in_the_right_cell == pytest.approx([0.01], rel=tolerance)


def test_fishers_equation_follows_the_logistic_curve():
    problem = Problem(source="u*(1 - u)", initial=0.1, boundary=INSULATED)
    u = solve(generate_mesh("box", 1), problem, time=Time(3))
    assert abs(u.integral - 1 / (1 + 9 * math.exp(-3))) / u.size <= u.accuracy < 1e-7


def test_a_solution_that_blows_up_gives_no_figure():
    problem = Problem(source="u^2", initial=2, boundary=INSULATED)
    with pytest.raises(ConvergenceError, match=r"near t = 0\.5, where the solution may blow up"):
        solve(generate_mesh("box", 1, 1), problem, time=Time(1))


def test_a_time_error_that_cannot_be_removed_is_marked():
    """The solution decays by 1e-400, so nothing but the steps' errors is left of it."""
    problem = Problem(source=0, initial=1, reaction=1000, boundary=INSULATED)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("wgcli.drivers.transient.bdf._VANISHED", 1e-3)  # It gives up sooner.
        u = solve(generate_mesh("box", 1, 1), problem, time=Time(1))
    assert "the time steps do not settle" in u.uncertain


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or original(*a, **k))
    return calls


def test_what_does_not_change_is_done_once(monkeypatch):
    matrices = counted(monkeypatch, implicit, "Operator")
    sources = counted(monkeypatch, loads, "project_source")
    problem, compiled = Problem(exact="cos(t)*sin(x)*exp(y)"), []
    for steps in (100, 200):
        differentiated = counted(monkeypatch, sympy.Expr, "diff")
        solve(MESH, problem, time=Time(1, "backward-euler", steps))
        compiled.append(len(differentiated))
    assert len(matrices) == 2
    assert len(sources) <= 2 * 20
    assert compiled[1] <= compiled[0]


def test_an_iterative_solver_leaves_no_more_than_the_accuracy_says():
    """Most of its steps take one rough correction from an extrapolated guess."""
    mesh, problem = generate_mesh("voronoi", 12), Problem(exact="cos(t)*sin(3*x)*exp(y)")
    direct, iterated = (
        solve(mesh, problem, Method(2), solver, time=Time(1, "bdf2", 60))
        for solver in ("direct", "cg")
    )
    assert iterated.distance(direct) / direct.size <= iterated.accuracy < 1e-9
    assert iterated.solver.iterations <= 8


@pytest.mark.parametrize("time", [Time(0.5), Time(0.5, "bdf2", 200)])
def test_l2_max_is_measured_though_the_solution_starts_at_1e_minus_109(time):
    """The solution only grows, so its largest error is the last."""
    u = solve(generate_mesh("box", 2, 1), Problem(exact="exp(-1000*(t - 0.5)^2)*x^2"), time=time)
    errors = measure_errors(u, ["l2", "l2_max"])
    assert errors["l2_max"] == pytest.approx(errors["l2"], rel=1e-5)


def test_a_solution_that_ends_too_small_for_its_squares_is_refused():
    with pytest.raises(wgcli.WgcliError, match="too extreme"):
        solve(SQUARES, Problem(exact="1e-120*(1 + t)*x"), time=Time(1, "bdf2", 2))


def test_a_solution_can_be_pickled():
    u = solve(MESH, Problem(exact="t^2*x^2"), time=Time(1, "bdf2", 4))
    assert measure_errors(pickle.loads(pickle.dumps(u))) == measure_errors(u)


@pytest.mark.parametrize(
    ("data", "time", "cause"),
    [
        ({"exact": "t*x"}, None, "uses the time t, but the problem is steady"),
        ({"exact": "x*sign(t - 0.5)"}, Time(1), "jumps by .* at t = 0.5"),
        ({"exact": "t*x", "capacity": "x - 0.5"}, Time(1), "must be positive"),
        ({"exact": "t*x", "diffusion": "t - 0.4"}, Time(1), "not positive"),
        ({"exact": "t*x", "parameters": {"t": 2}}, Time(1), "t is the time here"),
        ({"eigenvalues": 2}, Time(1), "do not go with time"),
    ],
)
def test_a_problem_that_is_not_posed_is_refused(data, time, cause):
    with pytest.raises(wgcli.WgcliError, match=cause):
        solve(SQUARES, Problem(**data), time=time)
