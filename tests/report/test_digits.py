"""No digit is printed that means nothing."""

import numpy as np
import pytest

import wgcli
from wgcli.report.tabular.columns import error_text, rate_text, value_text
from wgcli.report.typeset import latex_of, number


def levels(problem, mesh, **config):
    return wgcli.run_study({"problem": problem, "mesh": mesh} | config)["runs"][0]["levels"]


def test_a_figure_that_is_0_to_its_accuracy_is_printed_as_0():
    (level,) = levels({"exact": "exp(x)*sin(y)"}, {"family": "simplex", "levels": [64]})
    assert value_text(level, level["fluxes"]["total"], "fluxes") == "0"
    insulated = {"source": "cos(pi*x)", "boundary": [{"on": "all", "type": "neumann"}]}
    (level,) = levels(insulated, {"family": "zigzag", "levels": [8]}, norms=["estimator"])
    assert value_text(level, level["integral"], "integral") == "0"


def test_an_error_below_its_floor_is_printed_as_a_bound():
    """The same problem at the origin, and in the coordinates of a map."""
    near, far = (
        levels(
            {"exact": f"sin(x - {x})*cos(y - {y})"},
            {"family": "box", "domain": [[x, x + 1], [y, y + 1]], "levels": [8]},
            method={"k": 4},
            relative=True,
        )[0]
        for x, y in ((0, 0), (500_000, 4_100_000))
    )
    for relative, errors in ((False, near["errors"]), (True, near["relative_errors"])):
        text = error_text(far, "energy", relative)
        assert text[0] == "<" and errors["energy"] < float(text[1:]) < 1e-5
        assert error_text(near, "energy", relative) == f"{errors['energy']:.3e}"
    assert latex_of(number("<3e-09")) == r"${<}3{\times}10^{-9}$"


def test_the_rounding_of_a_file_hides_smaller_errors(tmp_path):
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((3, 3)))[0]
    cube = wgcli.generate_mesh("box", 2, 3)
    faces = [[cube.face_vertices[f].tolist() for f in cube.cell_faces[c]] for c in range(8)]
    wgcli.write_mesh(wgcli.make_mesh((cube.points @ turn).round(6), faces), tmp_path / "cube.json")
    config = {"problem": {"exact": "exp(x/2)*sin(y/2+z/3)"}, "method": {"k": 5}, "norms": ["l2"]}
    (level,) = wgcli.run_study(config | {"mesh": {"files": [tmp_path / "cube.json"]}})["runs"][0][
        "levels"
    ]
    assert error_text(level, "l2", False).startswith("<")


def test_a_layer_leaves_the_integral_ten_right_digits():
    """The value is that of a rule of degree 60."""
    problem = {"exact": "exp(-x/0.0125)*sin(pi*y)"}
    (level,) = levels(problem, {"family": "simplex", "levels": [8]}, norms=["l2"])
    assert value_text(level, level["integral"], "integral") == "0.002087586511"


def test_the_estimator_of_a_narrow_peak_has_only_its_right_digits():
    """With a rule of degree 60 it is 1.913."""
    problem = {"exact": "exp(-((x - 0.31)^2 + (y - 0.42)^2)/0.02^2)"}
    (level,) = levels(problem, {"family": "simplex", "levels": [8]}, norms=["estimator"])
    assert error_text(level, "estimator", False) in ("1.9e+00", "1.91e+00", "1.913e+00")


@pytest.mark.parametrize(
    ("accuracy", "error", "rate"),
    [(0, "1.234e-03", "1.96"), (4e-6, "1.23e-03", "1.96"), (2e-4, "1.2e-03", "2.0")],
)
def test_an_error_and_its_rate_have_the_digits_that_its_accuracy_leaves(accuracy, error, rate):
    level = {"errors": {"l2": 1.234e-3}, "floors": {"l2": 0}, "rates": {"l2": 1.96}}
    level["error_accuracy"] = {"l2": accuracy}
    assert (error_text(level, "l2", False), rate_text(level, "l2")) == (error, rate)


def test_errors_of_the_rules_for_a_coefficient_are_below_the_floor():
    """The scheme reproduces u."""
    problem = {"exact": "x + y", "reaction": "1/r"}
    for level in levels(problem, {"family": "simplex", "levels": [4, 16, 96]}, norms=["l2", "h1"]):
        assert not level["uncertain"]
        assert all(error <= level["floors"][norm] < 1e-7 for norm, error in level["errors"].items())
