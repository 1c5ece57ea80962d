"""A comma, a point or a space that has two readings is refused; one that has one is read."""

import re

import pytest

from tests.cli.running import run, run_json
from wgcli.errors import WgcliError
from wgcli.formulas.constants import parse_number
from wgcli.study.config.document import Document
from wgcli.study.config.reader import read_document, read_study
from wgcli.study.single import read_point

SWEEP = "problem.parameters.a"


def as_config(key, text):
    *sections, name = key.split(".")
    lines = [f"{'  ' * depth}{section}:" for depth, section in enumerate(sections)]
    indent = "  " * len(sections)
    return "\n".join([*lines, f"{indent}{name}: " + text.replace("\n", f"\n{indent} ")])


@pytest.mark.parametrize(
    ("key", "text", "named", "remedy"),
    [
        (SWEEP, "[0,1, 0,01]", "comma in 0,1", "write 0.1."),
        (SWEEP, "[1,000, 10,000]", "comma in 1,000", "write 1000."),
        (SWEEP, "[0,01]", "comma in 0,01", "write 0.01."),
        (SWEEP, "[1,000,000]", "comma in 1,000", "thousands"),
        (SWEEP, "[1, -2,5e-3]", "comma in 2,5", "write 2.5."),
        (SWEEP, "[1,200.5, 3]", "comma in 1,200.5", "write 1200.5."),
        (SWEEP, "[1.200,5, 3]", "comma in 1.200,5", "write 1200.5."),
        (SWEEP, "[0,5,\n0,25]", "comma in 0,5", "write 0.5."),
        (SWEEP, "[0,5 , 1]", "comma in 0,5", "write 0.5."),
        (SWEEP, "[1 -1]", "space in 1 -1", "write [1, -1]. For one value, write 1 - 1."),
        (SWEEP, "[2, 1e-3 +1e-2]", "space in", "[1e-3, +1e-2]"),
        (SWEEP, "[pi/2 −sqrt(2), 0]", "space in", "[pi/2, -sqrt(2)]"),
        (SWEEP, "[b -b]", "space in", "[b, -b]"),
        (SWEEP, "1 -1 -2", "space in", "[1, -1, -2]"),
        ("problem.convection", "[0,5*y, x]", "comma in 0,5", "write 0.5."),
        ("problem.convection", "[y -x]", "space in", "[y, -x]"),
        ("problem.diffusion", "[[2 -1], [-1 2]]", "space in", "[2, -1]"),
        ("mesh.breaks", "{x: [0, 0,1, 1]}", "comma in 0,1", "write 0.1."),
        ("mesh.domain", "{polygon: [[0,0], [1,5, 0], [0,1]]}", "comma in 1,5", "write 1.5."),
        ("mesh.adapt.unknowns", "20.000", "point in 20.000", "write 20000."),
        ("mesh.adapt.unknowns", "1.500.000", "point in", "write 1500000."),
        ("mesh.adapt.unknowns", "20,000", "comma in", "write 20000."),
        ("mesh.adapt.unknowns", "20 000", "space in", "write 20000."),
        ("mesh.adapt", "{steps: 1.000}", "point in", "write 1000."),
        ("mesh.seed", "1.000", "point in", "write 1000."),
        ("mesh.levels", "[500, 1.000]", "point in", "write 1000."),
        ("mesh.levels", "[512,1,024]", "comma in 1,024", "write 1024."),
        ("mesh.levels", "600, 1,200", "comma in 1,200", "write 1200."),
        ("mesh.levels", "600;1,200", "comma in 1,200", "write 1200."),
        ("mesh.levels", "[600, 1 200]", "space in 1 200", "write 1200."),
        ("mesh.levels", "1\u202f200", "space in", "write 1200."),
    ],
)
def test_two_readings_are_named_in_a_config_and_in_an_override(key, text, named, remedy):
    message = f"the {re.escape(named)}.*{re.escape(remedy)}"
    with pytest.raises(WgcliError, match=rf"^s\.yaml, line \d, {key}\S*: {message}"):
        Document(as_config(key, text), "s.yaml")
    with pytest.raises(WgcliError, match=f"(?s)^--set {key}=.*: {message}"):
        Document().assign(f"{key}={text}")


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        (SWEEP, "[4,8,16]", [4, 8, 16]),
        (SWEEP, "[ 1,10,100, ]", [1, 10, 100]),
        (SWEEP, "[0,0.5, 1]", [0, 0.5, 1]),
        (SWEEP, "[1e-1,1e-2, 1e-10]", [0.1, 0.01, 1e-10]),
        (SWEEP, "[1,-1, 2]", [1, -1, 2]),
        (SWEEP, "[1,2,3,\n4,5]", [1, 2, 3, 4, 5]),
        (SWEEP, "[1.000, 2.500]", [1, 2.5]),
        (SWEEP, "[1 - 1, 2-1, 2 * -1, exp(1 -2)]", ["1 - 1", "2-1", "2 * -1", "exp(1 -2)"]),
        (SWEEP, "['1 -1']", ["1 -1"]),
        (SWEEP, "[max(1, 2),3,4]", ["max(1, 2)", 3, 4]),
        (SWEEP, "1 -x", "1 -x"),
        ("problem.convection", "[1 - x]", ["1 - x"]),
        ("problem.convection", "[x^2 -1, y]", ["x^2 -1", "y"]),
        ("problem.diffusion", "1.000", 1),
        ("problem.boundary", "[{on: [1,2, 3]}]", [{"on": [1, 2, 3]}]),
        ("mesh.domain", "[[0,0],[2,0], [0,1]]", [[0, 0], [2, 0], [0, 1]]),
        ("mesh.curves", "[x^2 +y^2 == 1]", ["x^2 +y^2 == 1"]),
        ("mesh.files", "[a-1,02.msh, b -1.msh]", ["a-1", "02.msh", "b -1.msh"]),
        ("mesh.levels", "[4,8, 16]", [4, 8, 16]),
        ("mesh.levels", "[64,128,256]", [64, 128, 256]),
        ("mesh.levels", "64 128 256", "64 128 256"),
        ("mesh.adapt.unknowns", "2.5e4", 25000),
        ("mesh.adapt.unknowns", "2.000e4", 20000),
        ("method.q", "[k -1]", ["k -1"]),
    ],
)
def test_one_reading_is_taken(key, text, value):
    assert Document(as_config(key, text)).get(*key.split(".")) == value


@pytest.mark.parametrize(
    ("option", "text", "named"),
    [
        ("--levels", "2,1,024", "--levels: the comma in 1,024"),
        ("--levels", "[2, 1.000]", "--levels: the point in 1.000"),
        ("-k", "1,01", "-k: the comma in 1,01"),
        ("-r", "k+1 2", "-r: the space in 1 2"),
        ("--domain", "[[0, 1], [-2 -1]]", "--domain: the space in -2 -1"),
        ("--exact", "max(x, 0,5)", "In max, the comma in 0,5"),
        ("--exact", "sin(min(x,1,000))", "In min, the comma in 1,000"),
        ("--exact", "besselj(0,05*x)", "In besselj, the comma in 0,05"),
    ],
)
def test_an_option_with_two_readings_is_refused(option, text, named):
    assert named in run("study", "--family", "box", option, text, status=2).stderr


@pytest.mark.parametrize("text", ["0,05", "0,5, 1", "(1, 0,5)", "1 -1, 0"])
def test_a_probe_with_two_readings_is_refused(text):
    with pytest.raises(WgcliError, match=r"^--probe .*: the (comma|space) in"):
        read_point(text)


def test_lists_in_options_and_in_calls_need_no_spaces():
    (only,) = run_json("study", "--family", "box", "--levels", "2,3,4")["runs"]
    assert [level["n"] for level in only["levels"]] == [2, 3, 4]
    assert parse_number("max(1,5,min(7, 9)) + pow(2,3)") == 15


def test_a_space_within_an_expected_order_joins_no_digits():
    document = read_document({"mesh": {"family": "box"}, "expect": {"l2": "k + 0 5"}})
    with pytest.raises(WgcliError, match="the space in 0 5"):
        read_study(document)
