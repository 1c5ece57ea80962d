import contextlib
import copy
import dataclasses
import pickle

import numpy as np
import pytest
import sympy

import wgcli
from tests.cli.running import run
from tests.problem.helpers import with_names
from wgcli.mesh.families import Family


def test_the_steps_give_the_figures_of_a_study():
    mesh = wgcli.generate_mesh("u-shape", 3, perturb=0.1, seed=2)
    errors = wgcli.measure_errors(wgcli.solve(mesh, method=wgcli.Method(2)))
    section = {"family": "u-shape", "levels": np.array([3]), "perturb": 0.1, "seed": 2}
    results = wgcli.run_study({"mesh": section}, ["method.k=2"])
    assert errors == results["runs"][0]["levels"][0]["errors"]


@pytest.mark.parametrize(
    "call",
    [
        lambda mesh: wgcli.solve(mesh, solver="lu"),
        lambda mesh: wgcli.solve(mesh, start="one"),
        lambda mesh: wgcli.measure_errors(wgcli.solve(mesh), ["l3"]),
        lambda mesh: wgcli.measure_errors(wgcli.solve(mesh, wgcli.Problem(source=1))),
        lambda mesh: wgcli.format_results(wgcli.inspect_mesh(mesh), "xml"),
        lambda mesh: wgcli.run_study({"problem": mesh, "mesh": mesh}),
        lambda mesh: wgcli.run_study({"mesh": {"family": "box"}}, jobs=0),
    ],
)
def test_bad_input_raises_the_packages_own_error(call):
    with pytest.raises(wgcli.WgcliError):
        call(wgcli.generate_mesh("box", 2))


def test_the_solver_starts_from_zero_unless_it_is_told_otherwise():
    mesh, problem = wgcli.generate_mesh("simplex", 16), wgcli.Problem(exact="x*x + 2*y")
    default, zero, exact = (
        wgcli.solve(mesh, problem, wgcli.Method(2), "cg", **start).solver.iterations
        for start in ({}, {"start": "zero"}, {"start": "exact"})
    )
    assert default == zero > exact


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda mesh: wgcli.solve(mesh, "x*y"), "argument problem"),
        (lambda mesh: wgcli.solve("a.vtu"), "argument mesh"),
        (lambda mesh: wgcli.solve(mesh, wgcli.Method(2)), "argument problem"),
        (lambda mesh: wgcli.solve(mesh, mehtod=wgcli.Method(2)), "Did you mean 'method'"),
        (lambda mesh: wgcli.solve(), "'mesh'"),
        (lambda mesh: wgcli.measure_errors(mesh), "argument solution"),
        (lambda mesh: wgcli.write_mesh("a.vtu", mesh), "argument mesh"),
        (lambda mesh: wgcli.generate_mesh("box", 4, sed=1), "Did you mean 'seed'"),
        (lambda mesh: wgcli.generate_mesh("box", 4, name="x"), "no argument 'name'"),
        (lambda mesh: wgcli.format_results({"runs": [1]}), "argument results"),
        (lambda mesh: wgcli.Problem(exakt="x"), "Did you mean 'exact'"),
        (lambda mesh: wgcli.Method(degree=2), "no argument 'degree'"),
        (lambda mesh: wgcli.Problem(exact=sympy.I * sympy.Symbol("x")), "exact .* must be real"),
        (lambda mesh: wgcli.solve(mesh).probe([0.5, 0.5, 0.5]), "shape \\(n, 2\\)"),
    ],
)
def test_a_wrong_argument_is_named(call, named):
    with pytest.raises(wgcli.WgcliError, match=named):
        call(wgcli.generate_mesh("box", 2))


def test_no_value_of_any_argument_raises_anything_else(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mesh = wgcli.generate_mesh("box", 1)
    solution, config = wgcli.solve(mesh), {"mesh": {"family": "box", "levels": [1]}}
    wgcli.write_mesh(mesh, "m.json")
    shape = {"dim": 2, "domain": "unit", "perturb": 0, "lloyd": 0, "seed": 0, "grading": 1}
    shape["curves"] = []
    calls = {
        wgcli.generate_mesh: {"family": "voronoi", "n": 2, **shape},
        wgcli.read_mesh: {"path": "m.json", "merge_points": True, "curves": []},
        wgcli.write_solution: {"solution": solution, "path": "u.vtu"},
        wgcli.plot_solution: {"solution": solution, "path": "u.svg"},
        wgcli.plot_mesh: {"mesh": mesh, "path": "m.svg", "method": wgcli.Method()},
        wgcli.plot_results: {"results": wgcli.run_study(config), "path": "e.svg", "against": "h"},
        wgcli.write_mesh: {"mesh": mesh, "path": "o.json"},
        wgcli.make_mesh: {"points": [0, 1], "cells": [[0, 1]], "regions": None, "groups": None},
        wgcli.refine: {"mesh": mesh, "marked": [0]},
        wgcli.inspect_mesh: {"mesh": mesh, "method": None},
        wgcli.solve: {
            "mesh": mesh,
            "problem": None,
            "method": None,
            "solver": "cg",
            "start": "zero",
        },
        wgcli.measure_errors: {
            "solution": solution,
            "norms": ["l2"],
            "exact": "x",
            "gradient": None,
        },
        wgcli.run_study: {"config": config, "overrides": (), "resume": None},
        wgcli.format_results: {"results": wgcli.inspect_mesh(mesh), "format": "csv"},
        wgcli.Method: {"k": 1, "q": 1, "r": 2, "scheme": "projected", "quadrature": 4},
        wgcli.Problem: {field.name: None for field in dataclasses.fields(wgcli.Problem)},
        solution.probe: {"points": [0.5, 0.5]},
    }
    odd = [None, -1, 2.5, 1j, float("nan"), "?", b"?", [], [[]], [3], {}, {1: 2}, np.ones(2), len]
    for function, good in calls.items():
        function(**good)
        for name in good:
            for value in (*odd, mesh):
                with contextlib.suppress(wgcli.WgcliError):
                    function(**good | {name: value})


@pytest.mark.parametrize(
    ("data", "degrees"), [({"exact": "x^2", "source": 1}, {}), ({"exact": "x"}, {"k": 2, "q": 1})]
)
def test_a_solution_has_the_warnings_of_the_command_line(data, degrees, tmp_path):
    wgcli.write_mesh(wgcli.generate_mesh("box", 2), path := tmp_path / "m.json")
    options = [f"--{name}={value}" for name, value in data.items()]
    options += [f"-{name}{value}" for name, value in degrees.items()]
    printed = run("solve", path, *options).stderr.splitlines()
    solution = wgcli.solve(wgcli.read_mesh(path), wgcli.Problem(**data), wgcli.Method(**degrees))
    assert [f"Warning: {text}" for text in solution.warnings] == printed != []


def arrays_in(value):
    if isinstance(value, np.ndarray):
        yield value
    elif dataclasses.is_dataclass(value) or isinstance(value, dict | tuple):
        within = vars(value) if dataclasses.is_dataclass(value) else value
        for part in within.values() if isinstance(within, dict) else within:
            yield from arrays_in(part)


@pytest.mark.parametrize(
    "twin", [lambda m: m, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_a_mesh_cannot_be_changed(twin):
    mesh = twin(wgcli.refine(with_names(wgcli.generate_mesh("box", 2, 3))))
    assert len(arrays := list(arrays_in(mesh))) > 40
    assert not any(array.flags.writeable for array in arrays)
    with pytest.raises(wgcli.WgcliError, match=r"dataclasses\.replace"):
        mesh.groups["new"] = mesh.boundary_faces
    assert list(dataclasses.replace(mesh, groups={"new": mesh.boundary_faces}).groups) == ["new"]
    assert repr(mesh) == "<Mesh box n=2: 3D, 64 cells, 240 faces, h = 0.433>"


def test_a_solution_can_be_pickled_and_probed_at_one_point():
    robin = [{"on": "x == 0", "type": "robin", "alpha": 2}]
    problem = wgcli.Problem(exact="x*y", diffusion="1 + x", reaction="abs(x - 0.3)", boundary=robin)
    solution = wgcli.solve(wgcli.generate_mesh("zigzag", 2), problem, wgcli.Method(2))
    twin = pickle.loads(pickle.dumps(solution))
    assert wgcli.measure_errors(twin) == wgcli.measure_errors(solution)
    assert twin.fluxes() == solution.fluxes()
    assert twin.condition_number() == pytest.approx(solution.condition_number())
    assert twin.probe([0.5, 0.25]) == solution.probe([[0.5, 0.25]])[0]
    assert np.shape(twin.probe([0.5, 0.25])) == () and len(repr(twin)) < 150


def test_an_interrupt_carries_the_finished_levels(monkeypatch):
    def generate(family, n, original=Family.generate):
        if n == 4:
            raise KeyboardInterrupt
        return original(family, n)

    monkeypatch.setattr(Family, "generate", generate)
    with pytest.raises(KeyboardInterrupt) as caught:
        wgcli.run_study({"mesh": {"family": "box"}}, "mesh.levels=[1,2,4]")
    assert [level["n"] for level in caught.value.results["runs"][0]["levels"]] == [1, 2]
