"""Python functions that cannot be traced: the figures of their formulas, or a word on why not."""

import json
import math
import pickle

import numpy as np
import pytest

import wgcli
from tests.problem.helpers import untraceable
from wgcli import Problem, WgcliError

MESH = wgcli.generate_mesh("simplex", 4)
NORMS = ("l2", "h1", "energy", "estimator")
CUBIC = {
    "exact": lambda x: x[0] ** 3,
    "gradient": lambda x, y: [3 * x**2, 0],
    "source": lambda x: -6 * x[0],
}


def sampled(*values, **data):
    return Problem(*untraceable(list(values)), **untraceable(data))


def errors(mesh=MESH, norms=NORMS, **data):
    solution = wgcli.solve(mesh, sampled(**data))
    assert not solution.warnings
    return wgcli.measure_errors(solution, norms)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_smooth_problem_has_the_errors_of_its_formulas(dim):
    def u(x):
        return np.exp(x.sum(axis=0))

    mesh, text = wgcli.generate_mesh("box", 2, dim), f"exp({'+'.join('xyz'[:dim])})"
    found = errors(
        mesh,
        exact=u,
        gradient=lambda x: [u(x)] * dim,
        source=lambda x: (2 - 1 - dim * (1 + x[0])) * u(x),
        diffusion=lambda x: 1 + x[0],
        reaction=lambda x: 2,
    )
    assert found == pytest.approx(errors(mesh, exact=text, diffusion="1 + x", reaction=2), rel=1e-8)


@pytest.mark.parametrize(
    "tensor",
    [
        lambda x, y: [[2 + x, y], [y, 3]],
        lambda x: np.array([[2 + x[0], x[1]], [x[1], 3 + 0 * x[0]]]),
        [[lambda x, y: 2 + x, "y"], [lambda x: x[1], 3]],
    ],
)
def test_tensors_pieces_and_boundary_data(tensor):
    def solved(diffusion, f, c, g, value, alpha):
        robin = [{"on": "x == 1", "type": "robin", "value": value, "alpha": alpha}]
        problem = sampled(None, {"x < 0.5": f, "else": 1}, g, diffusion, c, boundary=robin)
        return wgcli.solve(MESH, problem).vector()

    def careless(x):
        x *= 2
        return x[1]

    found = solved(tensor, np.hypot, lambda x1, x2: x2, careless, lambda x: 4, lambda _, y: 1 + y)
    expected = solved([["2 + x", "y"], ["y", 3]], "r", "y", "2*y", 4, "1 + y")
    assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"source": lambda x: x}, r"source .* shape \(2, 3\). Return an array of shape \(m,\)"),
        ({"source": lambda x: None}, "returned None"),
        ({"diffusion": lambda x: 1 + x}, r"diffusion .* \(2, 2, m\)"),
        (CUBIC | {"gradient": lambda x: x.T}, r"gradient .* \(2, m\)"),
        ({"source": lambda x: math.sin(x[0, 0]) / 0}, "raised ZeroDivisionError"),
        ({"source": lambda x: np.sqrt(x[0] - 0.5)}, r"source .* not finite or not real at \("),
        ({"diffusion": lambda x: np.ma.masked_all((2, 2, x.shape[1]))}, "not finite"),
        ({"dirichlet": lambda x: 1j * x[0]}, "dirichlet .* complex"),
        ({"source": lambda x: np.linalg.norm(x)}, "axis=0"),
        ({"source": lambda x, y: x[0]}, "its own point alone"),
        ({"source": lambda r, theta: r}, r"takes \(r, theta\).* f\(x, y\)"),
        ({"source": lambda y, x: x}, r"takes \(y, x\)"),
        ({"source": lambda x, y, z: x}, "on a 2D mesh"),
        ({"source": {len: 1}}, "can select only if it has a formula"),
        ({"diffusion": lambda x, y: [[1, x], [0, 1]]}, "not symmetric"),
        (untraceable({"exact": CUBIC["exact"]}), "needs gradient and source"),
        (untraceable({"exact": "x^2", "diffusion": lambda x: 1 + x[0]}), "Give source too"),
        (CUBIC | {"gradient": lambda x, y: [3.001 * x**2, 0]}, "gradient does not match"),
    ],
)
@pytest.mark.parametrize("stated", [sampled, Problem])
def test_a_faulty_callable_is_refused(data, message, stated):
    with pytest.raises(WgcliError, match=message):
        wgcli.solve(MESH, stated(**data))


def test_a_wrong_source_is_warned_of():
    (warning,) = wgcli.solve(MESH, sampled(**CUBIC | {"source": lambda x: 6 * x[0]})).warnings
    assert "exact does not solve this problem" in warning


def test_a_changed_callable_is_neither_remembered_nor_mixed_with_its_past():
    scale = [1.0]
    problem = sampled(source=lambda x: scale[0])
    first = wgcli.solve(MESH, problem)
    scale[0] = 2.0
    assert wgcli.solve(MESH, problem).integral == pytest.approx(2 * first.integral)
    with pytest.raises(WgcliError, match="do not change"):
        first.rhs()
    assert problem != Problem(source=lambda x: 1)


def test_a_solution_is_pickled_with_its_callables():
    solution = wgcli.solve(MESH, Problem(source=np.hypot))
    assert np.array_equal(pickle.loads(pickle.dumps(solution)).rhs(), solution.rhs())


def test_a_peak_is_found_where_the_rest_of_the_source_is_small():
    def source(x, y):
        return 100 * x**4 + 400 * np.exp(-((x - 0.31) ** 2 + (y - 0.57) ** 2) / 0.005**2)

    solution = wgcli.solve(wgcli.generate_mesh("simplex", 16), sampled(source=source))
    assert -solution.fluxes()["total"] == pytest.approx(20 + np.pi / 100, rel=2e-6)


def test_a_bump_of_the_diffusion_is_found_beside_a_steeper_part():
    def a(x):
        return np.exp(20 * x**2) + 0.05 * np.exp(-(((x - 0.27) / 0.004) ** 2))

    mesh, text = wgcli.generate_mesh("box", 20, 1), "exp(20*x^2) + 0.05*exp(-((x - 0.27)/0.004)^2)"
    found, expected = (wgcli.solve(mesh, sampled(source=1, diffusion=d)) for d in (a, text))
    assert found.integral == pytest.approx(expected.integral, rel=2e-6)


def test_a_singular_point_has_the_errors_and_the_estimator_of_its_formula():
    found = errors(
        exact=lambda x, y: np.hypot(x, y) ** (2 / 3),
        gradient=lambda x: 2 / 3 * x * np.hypot(*x) ** (-4 / 3),
        source=lambda x, y: -4 / 9 * np.hypot(x, y) ** (-4 / 3),
    )
    expected = errors(exact="r^(2/3)")
    assert found.pop("estimator") == pytest.approx(expected.pop("estimator"), rel=0.02)
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", ["source", "diffusion", "reaction"])
@pytest.mark.parametrize("place", [0, 0.5])
def test_a_layer_before_all_gauss_points_puts_the_solution_in_doubt(name, place):
    data = {"source": 1, name: lambda x, y: 1 + 1e8 * np.exp(-abs(x - place) / 1e-8)}
    assert f"beside the face at ({place}, " in wgcli.solve(MESH, sampled(**data)).uncertain


def test_a_jump_is_exact_on_faces_and_in_doubt_within_cells():
    found, expected = (
        wgcli.solve(MESH, sampled(source=1, diffusion=a))
        for a in (lambda x, y: np.where(x < 0.5, 1, 10), {"x < 0.5": 1, "else": 10})
    )
    assert not found.warnings and found.integral == pytest.approx(expected.integral, rel=1e-10)
    disc = sampled(source=lambda x, y: 1 + 299 * (np.hypot(x - 0.3, y - 0.5) < 0.02))
    assert "pieces for a jump" in wgcli.solve(wgcli.generate_mesh("simplex", 16), disc).uncertain


def test_a_study_has_the_figures_of_its_formulas_and_results_that_only_name_callables():
    mesh = {"family": "simplex", "levels": [2, 4]}
    results = wgcli.run_study({"problem": untraceable(CUBIC), "mesh": mesh})
    assert results["runs"][0]["levels"][1]["errors"] == pytest.approx(
        errors(norms=NORMS[:3], exact="x^3"), rel=1e-8
    )
    saved = json.loads(wgcli.format_results(results, "json"))["config"]
    with pytest.raises(WgcliError, match="<callable lambda> only names a Python function"):
        wgcli.run_study(saved)


def test_a_study_of_files_estimates_its_errors(tmp_path):
    files = [tmp_path / f"{n}.json" for n in (1, 2)]
    for n, path in enumerate(files, 1):
        wgcli.write_mesh(wgcli.generate_mesh("box", n), path)
    found, expected = (
        wgcli.run_study({"problem": {"source": f}, "mesh": {"files": files}})["runs"][0]["levels"]
        for f in (untraceable(lambda x, y: x * y), "x*y")
    )
    assert found[0]["errors"] == pytest.approx(expected[0]["errors"], rel=1e-8)


def test_a_study_with_callables_is_not_resumed_or_sent_away(tmp_path):
    config = {"problem": CUBIC, "mesh": {"family": "box", "levels": [1]}}
    for name, value in {"resume": tmp_path / "r", "jobs": 2, "scheduler": ""}.items():
        with pytest.raises(WgcliError, match=f"argument {name} cannot be used with a callable"):
            wgcli.run_study(config, **{name: value})
    assert not list(tmp_path.iterdir())


def test_a_source_that_is_only_round_off_has_no_layers():
    found = errors(
        exact=lambda x, y: np.exp(x) * np.sin(y),
        gradient=lambda x, y: np.exp(x) * [np.sin(y), np.cos(y)],
        source=lambda x, y: np.sin(x) ** 2 + np.cos(x) ** 2 - 1,
    )
    assert found == pytest.approx(errors(exact="exp(x)*sin(y)"), rel=1e-8)


def test_samples_show_a_negative_reaction_a_spreading_flow_and_a_kink_on_an_interface():
    data = sampled(source=1, reaction=lambda x, y: x - 0.05).on(MESH)
    assert data.coefficients["reaction"].is_negative
    flow = {"source": 1, "convection": lambda x, y: [x, 3 * y]}
    assert "c - div(b)/2 is -1.5 at" in sampled(**flow, reaction=0.5).on(MESH).warnings[0]
    assert not sampled(**flow, reaction=2).on(MESH).warnings
    found = errors(
        exact=lambda x, y: np.where(x < 0.5, -0.5 - x, 0.5 + x),
        gradient=lambda x, y: [np.where(x < 0.5, -1, 1), 0],
        source=0,
        interfaces=[{"between": ["x < 0.5", "else"]}],
    )
    assert found["h1"] < 1e-9
