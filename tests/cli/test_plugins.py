"""`--plugin`, as a user meets it."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import wgcli
from tests.cli.running import COMMAND, ROOT, run, run_json
from wgcli.plugin.loading import plugins_loaded

EXAMPLE = ROOT / "configs" / "raviart_thomas.py"
STUDY = ("study", "--exact", "exp(x)*sin(y)", "--family", "simplex", "--levels", "2,4")
HEAD = "from wgcli.plugin import *\n\nclass Mine(Scheme):\n    name = 'mine'\n"
EQUATION = """from wgcli.plugin import *

class Mine(Equation):
    name = "mine"
    keys = {"kappa": Tensor(default=1, positive=True), "decay": Scalar(default=0)}

    def flux(self, u, c):
        return c["kappa"] @ u.gradient

    def lower_order(self, u, c):
        return c["decay"] * u.value

    def form(self, u, v, c):
        return inner(grad(u), grad(v), c["kappa"]) + inner(u, v, c["decay"])
"""
MINE = ("--plugin", "mine.py", "--scheme", "mine")
OWN_EQUATION = ("--plugin", "mine.py", "--set", "problem.equation=mine")


def errors(results):
    return [level["errors"] for own in results["runs"] for level in own["levels"]]


def close(found, expected):
    return found == [pytest.approx(own, rel=1e-9) for own in expected]


def refusal(code, *options):
    Path("mine.py").write_text(code)
    return run(*STUDY, *options, status=2).stderr


def test_a_config_alone_runs_no_code_and_a_command_leaves_nothing_loaded():
    Path("mine.py").write_text(HEAD + "open('ran', 'w').close()\n")
    assert "never runs code" in run(*STUDY, "--set", "plugin=mine.py", status=2).stderr
    assert "--plugin" in run(*STUDY, "--scheme", "mine", status=2).stderr
    assert not Path("ran").exists()
    run(*STUDY, *MINE)
    assert Path("ran").exists()
    run(*STUDY, "--scheme", "mine", status=2)


def test_a_scheme_that_spells_out_the_classical_one_gives_its_figures():
    Path("mine.py").write_text(
        HEAD + "    projected, stabilization = True, '3/h'\n"
        "    def gradient(self, cells):\n"
        "        return cells.nearest(cells.weak_gradient, cells.vectors(cells.k - 1))\n"
        "    def gaps(self, cells):\n"
        "        return cells.vb - cells.trace(cells.v0)\n"
    )
    sweep = ("-k", "1,2", "--family", "voronoi,box", "--norms", "l2,h1,triple_bar")
    classical = run_json(*STUDY, *sweep, "--scheme", "stabilized", "--stabilization", "3/h")
    assert close(errors(run_json(*STUDY, *sweep, *MINE, "-r", "k+1")), errors(classical))


def test_a_scheme_with_its_own_gradient_gets_the_least_stable_r():
    """Its gradient has one degree less than r, so it needs one more than the paper's scheme."""
    Path("mine.py").write_text(
        HEAD + "    def gradient(self, cells):\n"
        "        return cells.project(cells.weak_gradient, cells.r - 1)\n"
    )
    mine, papers = (run_json(*STUDY, "--norms", "l2", *own) for own in (MINE, ()))
    assert mine["runs"][0]["levels"][0]["r_max"] == papers["runs"][0]["levels"][0]["r_max"] + 1
    assert close(errors(mine), errors(papers))


def test_fields_can_be_taken_apart_and_rotated():
    """Curls and x P_k together span RT_k too, on cells of any orientation."""
    Path("mine.py").write_text(
        HEAD + "    def r(self, k, q): return k + 1\n"
        "    def degree(self, k, q): return k + 1\n"
        "    def gradient(self, cells):\n"
        "        import numpy as np\n"
        "        slopes = cells.grad(cells.scalars(cells.k + 1, least=1))\n"
        "        curls = cells.transform([[0, 1], [-1, 0]], slopes)\n"
        "        span = np.concatenate([curls, cells.times_x(cells.scalars(cells.k))], axis=-1)\n"
        "        return cells.nearest(cells.weak_gradient, span)\n"
    )
    options = (*STUDY, "-k", "1,2", "--set", "mesh.perturb=0.2")
    example = run_json(*options, "--plugin", EXAMPLE, "--scheme", "raviart-thomas")
    assert close(errors(run_json(*options, *MINE)), errors(example))


def test_a_dependent_spanning_set_gives_the_same_scheme():
    Path("mine.py").write_text(EXAMPLE.read_text().replace(", least=cells.k", ""))
    options = (*STUDY, "-k", "2", "--scheme", "raviart-thomas", "--plugin")
    assert close(errors(run_json(*options, "mine.py")), errors(run_json(*options, EXAMPLE)))


@pytest.mark.parametrize("scheme", ["auto-stabilized", "hho"])
def test_an_equation_gets_its_data_derived_and_works_with_any_scheme(scheme):
    Path("mine.py").write_text(EQUATION)
    common = (*STUDY, "--scheme", scheme, "--set", "problem.boundary=[{on: x==0, type: neumann}]")
    a, c = "=[[3, 1], [1, 2]]", "=1+x"
    mine = (*OWN_EQUATION, "--set", f"problem.kappa{a}", "--set", f"problem.decay{c}")
    ours = ("--set", f"problem.diffusion{a}", "--set", f"problem.reaction{c}")
    assert close(errors(run_json(*common, *mine)), errors(run_json(*common, *ours)))


def test_an_edit_solves_again_only_the_runs_of_the_plugin():
    def stored(code):
        Path("mine.py").write_text(code)
        run(*STUDY, "--plugin", "mine.py", "--scheme", "mine,hho", "--resume", "levels")
        return len(Path("levels").read_text().splitlines())

    assert [stored(HEAD), stored(HEAD), stored(HEAD + "    projected = True\n")] == [4, 4, 6]


def test_an_edit_to_a_module_that_the_plugin_imports_solves_again():
    """The plug-in imports a package within a function, and that imports the module in question."""
    Path("own").mkdir()
    Path("own/__init__.py").write_text("from .degrees import R")
    Path("own/degrees.py").write_text("import numpy\nfrom chosen import R")
    Path("own/draft.py").write_text("def (")
    method = "    def r(self, k, q):\n        import own\n        return own.R\n"
    Path("mine.py").write_text("import sys\nsys.path.append('.')\n" + HEAD + method)

    def degree_and_levels_stored(code):
        Path("chosen.py").write_text(code)
        command = [*COMMAND, *STUDY, *MINE, "--resume", "levels", "--format", "json"]
        results = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        return results["runs"][0]["levels"][0]["r_max"], Path("levels").read_text().count("\n")

    found = [degree_and_levels_stored(code) for code in ("R = 2", "R = 2", "R = 2 + 1")]
    assert found == [(2, 2), (2, 2), (3, 4)]


def test_workers_get_the_file():
    pytest.importorskip("distributed")
    Path("mine.py").write_text(EQUATION)
    options = [*STUDY, *OWN_EQUATION, "--plugin", str(EXAMPLE), "--scheme", "raviart-thomas"]
    command = [*COMMAND, *options, "--jobs", "2", "--format", "json"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert errors(json.loads(done.stdout)) == errors(run_json(*options))


def test_a_pickled_solution_carries_its_plugin_to_a_new_process():
    with plugins_loaded([EXAMPLE]):
        method = wgcli.Method(scheme="raviart-thomas")
    solution = wgcli.solve(wgcli.generate_mesh("simplex", 2), method=method)
    script = "import pickle, sys, wgcli; print(wgcli.measure_errors(pickle.load(sys.stdin.buffer)))"
    done = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(solution), capture_output=True
    )
    assert done.stdout.decode().strip() == str(wgcli.measure_errors(solution))


def test_solve_and_inspect_take_it_and_report_needs_none():
    run("mesh", "simplex", "-n", "4", "-o", "m.json")
    options = ("--plugin", EXAMPLE, "--scheme", "raviart-thomas")
    study = run(*STUDY, *options, "-o", "r.json").stdout
    level = run_json("solve", "m.json", "--exact", STUDY[2], *options)
    assert close([level["errors"]], errors(json.loads(Path("r.json").read_text()))[1:])
    assert run_json("inspect", "m.json", *options)["stability"]["c1"] > 0.1
    assert run("report", "r.json", "--report", "r.html").stdout == study


def test_no_output_replaces_the_file():
    assert "already read" in refusal(HEAD, *MINE, "-o", "mine.py", "--format", "json")
    assert Path("mine.py").read_text() == HEAD


def hook(name, body):
    return f"{HEAD}    def {name}:\n        {body}\n"


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("x = (\n", "mine.py, line 1: SyntaxError"),
        ("\nimport no_such_module\n", "mine.py, line 2: ModuleNotFoundError"),
        ("import sys\nsys.exit(0)\n", "mine.py, line 2: SystemExit"),
        ("x = 1\n", "mine.py defines no scheme"),
        (HEAD.replace("'mine'", "'hho'"), "wgcli already has a scheme named 'hho'"),
        (HEAD.replace("name =", "title ="), "class Mine: give it a name"),
        (HEAD + "    r = 3\n", "r must be a function"),
        (HEAD + "    stabilization = 'big'\n", "must be a positive formula"),
        (hook("gradient(self, cells)", "return 1 / 0"), "mine.py, line 6: ZeroDivisionError"),
        (hook("gradient(self, cells)", "return cells.vectors(9)"), "line 6: ValueError: vectors"),
        (hook("gradient(self)", "pass"), "mine.py, line 5: TypeError"),
        (hook("gradient(self, cells)", "pass"), "line 5: gradient must return real numbers"),
        (
            hook("gradient(self, cells)", "return cells.weak_gradient + 1"),
            "constant v0 = vb = 1 to 0",
        ),
        (hook("potential(self, cells)", "return 2 * cells.v0"), "constant v0 = vb = 1 to 1"),
        (hook("order(self, k, q)", "return 1.5"), "line 5: order must return an integer"),
        (hook("check(self, k, q)", "return 'Take k = 2.'"), "--scheme: Take k = 2."),
    ],
)
def test_a_fault_of_a_scheme_names_its_file_and_line(code, message):
    assert message in refusal(code, *MINE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('c["decay"] * u.value', 'c["nope"]', "mine.py, line 11: KeyError: 'nope'"),
        ('c["decay"] * u.value', "u.value**2", "line 10: lower_order must be linear"),
        ('c["kappa"] @ u.gradient', "u.value", "line 7: flux must return an array of shape (2,)"),
        ("return inner(grad(u)", "inner(grad(u)", "line 13: form must return a sum of terms"),
        ("inner(grad(u), grad(v)", "inner(grad(u), v", "mine.py, in its form: inner: a weight"),
        ('"decay": Scalar', '"source": Scalar', "'source' cannot be a coefficient's key"),
        ("def form", "def forms", "needs the function form"),
    ],
)
def test_a_fault_of_an_equation_names_its_file_and_line(old, new, message):
    assert message in refusal(EQUATION.replace(old, new), *OWN_EQUATION)


@pytest.mark.parametrize("solver", ["direct", "cg"])
@pytest.mark.parametrize("exact", ["exp(x)*sin(2*y)", "x + y"])
@pytest.mark.parametrize(
    ("code", "options"),
    [
        (hook("gradient(self, cells)", "return cells.grad(cells.v0)"), MINE),
        (hook("r(self, k, q)", "return k"), MINE),
        (hook("gaps(self, cells)", "return 0 * cells.vb") + "    stabilization = '1/h'\n", MINE),
        (EQUATION.replace("grad(u), grad(v)", "cell_grad(u), cell_grad(v)"), OWN_EQUATION),
        (
            EQUATION.replace("grad(u), grad(v)", "project(grad(u), 0), project(grad(v), 0)"),
            OWN_EQUATION,
        ),
        (
            EQUATION.replace("grad(u), grad(v)", "project(grad(u), 1), project(grad(v), 1)"),
            OWN_EQUATION,
        ),
    ],
    ids=["gradient", "r", "gaps", "cell_grad", "constant", "linear"],
)
def test_a_singular_form_names_the_file_and_a_cell(code, options, exact, solver):
    message = refusal(code, *options, "--exact", exact, "--set", f"solver={solver}")
    assert "singular" in message and "mine.py" in message and "(counting from 0)" in message


@pytest.mark.parametrize("solver", ["direct", "cg"])
def test_a_form_that_is_singular_only_on_the_faces_names_a_cell_too(solver):
    code = EQUATION.replace("grad(u), grad(v)", "project(grad(u), 2), project(grad(v), 2)")
    message = refusal(code, *OWN_EQUATION, "--family", "u-shape", "--set", f"solver={solver}")
    assert "the form of mine.py is singular on cell" in message


def test_two_files_cannot_share_a_name():
    Path("other.py").write_text(HEAD + "\n")
    assert "other.py: mine.py already has" in refusal(HEAD, *MINE, "--plugin", "other.py")
