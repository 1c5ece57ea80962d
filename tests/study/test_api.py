import numpy as np
import pytest

import wgcli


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
        lambda mesh: wgcli.run_study({"mesh": mesh}),
        lambda mesh: wgcli.run_study({"mesh": {"family": "box"}}, jobs=0),
    ],
)
def test_bad_input_raises_the_packages_own_error(call):
    with pytest.raises(wgcli.WgcliError):
        call(wgcli.generate_mesh("box", 2))


def test_the_solver_can_start_from_zero():
    mesh = wgcli.generate_mesh("box", 2)
    assert wgcli.solve(mesh).guessed and not wgcli.solve(mesh, start="zero").guessed
