import json
import threading
from pathlib import Path

import numpy as np
import pytest
import sympy

import wgcli
from tests.study.samples import SMALL, study_of
from wgcli.errors import ConfigError, WgcliError
from wgcli.study.config.document import Document
from wgcli.study.config.reader import read_document, read_study
from wgcli.study.sources import Loaded


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("family:", "famly:", ["line 4", "mesh.famly", "Did you mean 'family'"]),
        ("norms:", "nroms:", ["line 8", "Did you mean 'norms'"]),
        ("  k: 1", "k: 1", ["line 7", "method.k"]),
        ("  k: 1", "  k: 1\n  K: 2", ["line 8", "repeated", "line 7"]),
        ("  k: 1", "  k: 1.5", ["line 7", "method.k", "whole number"]),
        ("  k: 1", "  k: true", ["line 7", "whole number"]),
        ("  k: 1", "  k: []", ["line 7", "empty"]),
        ("  k: 1", "  k: [1, 2]\n  q: k-2", ["line 8", "method.q", "q = -1 with k = 1"]),
        ("  k: 1", "  r: papr", ["line 7", "Did you mean 'paper'"]),
        ("  k: 1", "  scheme: projectd", ["line 7", "Did you mean 'projected'"]),
        ("  k: 1", "\tk: 1", ["line 7", "tabs"]),
        ("zigzag", "zigzog", ["line 4", "Did you mean 'zigzag'"]),
        ("zigzag", "zigzag\n  dim: 1", ["line 5", "mesh.dim"]),
        ("zigzag", "zigzag\n  perturb: 0.7", ["line 5", "mesh.perturb"]),
        ("zigzag", "zigzag\n  refine: 2", ["line 5", "does not go with 'family'"]),
        ("[2, 4, 8]", "[2, 0]", ["line 5", "mesh.levels"]),
        ("[2, 4, 8]", "[2, 4", ["line 5", "not valid YAML"]),
        ("[2, 4, 8]", "[2, 30000]", ["line 5", "GB of memory"]),
        ("[2, 4, 8]", "[2, 3]\n  domain: l-shape", ["line 5", "even"]),
        ("norms:", "solver: false\nnorms:", ["line 8", "solver"]),
        ("mesh:", "  boundary: [{on: x == 7, type: neumann}]\nmesh:", ["line 3", "matches no"]),
        ("mesh:", "  wind: [1, 0]\nmesh:", ["line 3", "Did you mean 'convection'"]),
        ("mesh:", "  convection: (1, 2)\nmesh:", ["line 3", "problem.convection", "[1, 2]"]),
        ("mesh:", "  jumps: []\nmesh:", ["line 3", "Did you mean 'interfaces'"]),
        ("mesh:", "  interfaces: {jump: 1}\nmesh:", ["line 3", "give a list"]),
        ("mesh:", "  interfaces:\n  - between: [x < 0.3, else]\nmesh:", ["line 4", "mesh.breaks"]),
        ("[l2, h1]", "[l2, enrgy]", ["line 8", "Did you mean 'energy'"]),
        ("sin(pi*y)", "sine(y)", ["line 2", "problem.exact", "sine"]),
        ("mesh:", "  boundary:\n    - {on: x == 0, type: noyman}\nmesh:", ["line 4", "neumann"]),
        ("norms:", "expect: {l2: -1}\nnorms:", ["line 8", "expect.l2", "negative"]),
        ("norms:", "---\nnorms:", ["second document"]),
        ("k: 1", "k: &a [*a]", ["nested too deeply"]),
        ("k: 1", "k: !!python/name:os.getcwd ''", ["line 7", "tag"]),
    ],
)
def test_a_fault_is_named_with_its_file_line_and_key(old, new, expected):
    with pytest.raises(WgcliError) as caught:
        study_of(SMALL.replace(old, new))
    for part in ["study.yaml", *expected]:
        assert part in str(caught.value)


@pytest.mark.parametrize("text", ["", "[1, 2]", "words", "mesh: 3", "mesh:\n  dim: 2", "\0"])
def test_what_is_no_study_is_refused(text):
    with pytest.raises(WgcliError, match=r"study\.yaml"):
        study_of(text)


@pytest.mark.parametrize(
    "data",
    [
        SMALL.replace("\n", "\r\n").encode("utf-8-sig"),
        SMALL.encode("utf-16"),
        ("# Poincaré\n---\n" + SMALL + "\n\n---\n").encode("latin-1"),
        ("# “a” – b … k: 3\n" + SMALL).encode("cp1252"),
        SMALL.replace("family: zigzag", "Family:\tZIGZAG").replace("l2", "L2").encode(),
        SMALL.replace("[2, 4, 8]", "2, 4, 8").replace("k: 1", "k: '1'").encode(),
        SMALL.replace("[2, 4, 8]", "[2.0, 0.4D+1, 08]").encode(),
    ],
)
def test_spelling_and_encoding_make_no_difference(tmp_path, data):
    (tmp_path / "a.yaml").write_bytes(data)
    assert read_study(read_document(tmp_path / "a.yaml")).config == study_of(SMALL).config


def test_on_and_exponents_are_read_as_written():
    study = study_of(
        SMALL + "expect: {l2: 4/3, h1: k-1, tolerance: 1e-1}",
        "problem.boundary=[{on: x == 0, type: neumann}]",
        "problem.parameters={N: 1e-10, n: 2}",
        "method.k=3",
    )
    assert study.config["problem"]["boundary"] == [{"on": "x == 0", "type": "neumann"}]
    assert study.config["problem"]["parameters"] == {"N": 1e-10, "n": 2}
    assert study.plans[0].expected == {"l2": 4 / 3, "h1": 2}
    assert study.tolerance == 0.1


def test_a_sweep_is_every_distinct_combination():
    study = study_of(SMALL, "method.k=[1,2]", "method.q=[k,1]", "mesh.family=[box,simplex]")
    assert [(plan.method.k, plan.method.q) for plan in study.plans] == [(1, 1), (2, 2), (2, 1)] * 2
    assert [sequence.name for sequence in study.sequences] == ["box", "simplex"]


@pytest.mark.parametrize("assignment", ["method.k", "method.kk=2", "method.k=two", "norms.a.b=1"])
def test_a_bad_override_is_blamed_and_not_the_file(assignment):
    with pytest.raises(WgcliError, match=f"^--set {assignment}"):
        study_of(SMALL, assignment)


def test_the_resolved_config_is_a_config_that_resolves_to_itself():
    config = study_of(SMALL, "mesh.domain=[[0, pi], [1, 2]]", "method.r=[auto,k+2]").config
    assert read_study(read_document(json.loads(json.dumps(config)))).config == config


@pytest.fixture
def folder(tmp_path):
    """Boxes with 2, 4 and 10 cells per side, in a folder whose name looks like a glob."""
    folder = tmp_path / "run[1]"
    folder.mkdir()
    for n in (2, 4, 10):
        wgcli.write_mesh(wgcli.generate_mesh("box", n), folder / f"m{n}.json")
    (folder / "a.yaml").write_text(SMALL)
    return folder


def test_a_glob_is_relative_to_the_config_and_in_natural_order(folder):
    results = wgcli.run_study(folder / "a.yaml", ["mesh.files=m*.json"])
    assert [level["cells"] for level in results["runs"][0]["levels"]] == [4, 16, 100]


def test_refining_a_file_gives_the_errors_of_the_finer_family(folder):
    refined = wgcli.run_study(folder / "a.yaml", ["mesh.file=m2.json", "mesh.refine=2"])
    generated = wgcli.run_study(folder / "a.yaml", ["mesh.family=box"])
    pairs = zip(refined["runs"][0]["levels"], generated["runs"][0]["levels"], strict=True)
    for one, other in pairs:
        assert one["errors"] == pytest.approx(other["errors"], rel=1e-6)


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        (["mesh.files=[m2.json, absent.json]"], "no such file"),
        (["mesh.files=n*.json"], "no file matches"),
        (["mesh.file=m*.json"], "files:"),
        (["mesh.file=m2.json", "mesh.refine=20"], "memory"),
        (["mesh.file=m2.json", "problem.boundary=[{on: top, type: neumann}]"], "top"),
    ],
)
def test_files_are_checked_before_any_solve(folder, overrides, expected):
    with pytest.raises(WgcliError, match=expected):
        read_study(read_document(folder / "a.yaml", overrides))


def test_globs_and_commas_in_calls_need_no_quotes():
    text = """
        a: {on: hypot(x, max(y,-1)) < 1, value: [[min(x, y), 2]], "b(": 1, c: d)}
        e: [*.vtu, *_1.msh]
        f: &k 2
        g: *k
    """
    assert Document(text).values == {
        "a": {"on": "hypot(x, max(y,-1)) < 1", "value": [["min(x, y)", 2]], "b(": 1, "c": "d)"},
        "e": ["*.vtu", "*_1.msh"],
        "f": 2,
        "g": 2,
    }


def test_an_override_that_would_be_lost_is_refused():
    text = SMALL.replace("sin(pi*y)", "beta\n  parameters: {beta: 2, spare: 1}")
    with pytest.raises(ConfigError, match="Did you mean 'beta'"):
        study_of(text, "problem.parameters.bta=3")
    with pytest.raises(ConfigError, match="empty"):
        study_of(text, "method.k=")
    study_of(
        text, "problem.parameters.spare=3", "problem.parameters.a=3", "problem.parameters.beta=a"
    )


def test_mesh_options_are_read_as_they_are_meant():
    study = study_of(SMALL, "mesh.family=[box, voronoi]", "mesh.lloyd=2", "mesh.levels[2]=6")
    assert [s.sources[2].family.lloyd for s in study.sequences] == [None, 2]
    assert (study.config["mesh"]["lloyd"], study.config["mesh"]["levels"]) == (2, [2, 4, 6])
    assert study_of(SMALL, "mesh.domain=[[0,1],[0,1],[0,2]]").sequences[0].sources[0].dim == 3


def test_an_expected_order_may_be_a_fraction_away_from_k():
    study = study_of(SMALL, "method.k=2", "expect={l2: k + 1/2, h1: k}")
    assert study.plans[0].expected == {"l2": 2.5, "h1": 2}


def test_meshes_from_pipes_are_told_apart():
    one, other = (Loaded("pipe", wgcli.generate_mesh("box", n)) for n in (1, 2))
    assert one.identity() != other.identity()


def test_the_new_terms_use_parameters_and_a_jump_alone_is_data():
    problem = {
        "convection": ["speed", 0],
        "interfaces": [{"between": ["x < 0.3", "else"], "jump": "gap"}],
        "parameters": {"speed": [1, 2], "gap": [1, 2]},
    }
    mesh = {"family": "zigzag", "levels": [2, 4], "breaks": {"x": [0, 0.3, 1]}}
    study = read_study(read_document({"problem": problem, "mesh": mesh}))
    assert (len(study.plans), study.warnings) == (4, [])
    assert "exact" not in study.config["problem"]


@pytest.mark.parametrize(
    "assignment",
    [
        "problem.boundary=- {ON: x == 0, Type: Neumann}",
        "problem.interfaces=- {Between: [x < 0.5, Else], JUMP: 1}",
        "Columns=None",
    ],
)
def test_the_entries_of_every_list_may_be_in_any_letter_case(assignment):
    def lowered(text):
        return json.dumps(study_of(SMALL, text).config).lower()

    assert lowered(assignment) == lowered(assignment.lower())


@pytest.mark.parametrize("name", ["1.10", "007", "true", "1e3"])
def test_an_interface_takes_the_name_of_a_region_as_it_is_written(name):
    """As a number, 1.10 would select another region, 1.1."""
    document = Document(f"problem: {{interfaces: [{{between: [{name}, else]}}]}}")
    problem = wgcli.Problem(**document.get("problem"))
    assert problem.interfaces[0]["between"] == [name, "else"]


def test_a_dict_gives_the_values_of_a_file_in_which_its_texts_are_quoted():
    given = {
        "Problem": {
            "exact": sympy.Symbol("x") ** 2,
            "diffusion": {1: np.eye(2), " Steel ": np.float32(2)},
            "boundary": ({"ON": "007", "type": "\xa0neumann "},),
        },
        "mesh": {"files": [Path("a.msh")], "refine": "1, 2", "dim": None, "merge_points": True},
    }
    text = """
        problem:
          exact: x^2
          diffusion: {1: [[1.0, 0.0], [0.0, 1.0]], Steel: 2.0}
          boundary: [{on: "007", type: neumann}]
        mesh: {files: [a.msh], refine: "1, 2", dim: null, merge_points: true}
    """
    assert repr(Document.from_dict(given).values) == repr(Document(text).values)


ENDLESS: list = []
ENDLESS.append(ENDLESS)


@pytest.mark.parametrize(
    ("section", "expected"),
    [
        ({"method": {"k": 1.5}}, "config, method.k: found 1.5"),
        ({"method": {"k": 1, "K": 2}}, "config, method.k: this key is repeated"),
        ({"method": {"k": "1.000"}}, "config, method.k: the point in 1.000"),
        ({"method": {"k": len}}, "config, method.k: only the problem's data"),
        ({"method": {"k": [1, {2}]}}, "config, method.k[1]: found a set"),
        ({"method": {"k": ENDLESS}}, "config, method.k: too large or nested"),
        ({"method": {(1, 2): 1}}, "config, method: found the key (1, 2)"),
        ({"expect": {"l2": 10**400}}, "config, expect.l2: the number is not finite"),
        ({"expect": {"l2": np.nan}}, "config, expect.l2: the number is not finite"),
        ({"problem": {"exact": "sine(x)"}}, "config, problem.exact 'sine(x)'"),
        ({"problem": {"exact": "x", "gradient": 1}}, "config, problem.gradient: unknown key"),
        ({"problem": {"parameters": {"a": len}}}, "config, problem.parameters.a: expected"),
        ({"problem": {"parameters": {len: [1]}}}, "config, problem.parameters"),
        ({"problem": {"boundary": [{len: 1}]}}, "config, problem.boundary[0]: found the key"),
        ({"problem": {"boundary": {len: 1}}}, "config, problem.boundary: give a list"),
    ],
)
def test_a_fault_in_a_dict_is_named_with_its_key(section, expected):
    with pytest.raises(WgcliError) as caught:
        read_study(read_document({"mesh": {"family": "box"}} | section))
    assert str(caught.value).startswith(expected)


def test_a_sweep_takes_callables_as_they_are_and_leaves_the_dict_alone():
    class Source:
        def __init__(self):
            self.lock = threading.Lock()  # which cannot be copied

        def __call__(self, x):
            return x[0]

    def left(x):
        return x[0] < 0.5

    source = Source()
    problem = {"source": source, "diffusion": {left: "a", "else": 1}, "parameters": {"a": [1, 2]}}
    study = read_study(read_document({"problem": problem, "mesh": {"family": "box"}}))
    assert [plan.settings.problem.diffusion[left] for plan in study.plans] == ["a", "a"]
    assert all(plan.settings.problem.source is source for plan in study.plans)
    assert problem["parameters"] == {"a": [1, 2]}
