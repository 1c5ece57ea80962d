"""Adaptive runs: their orders, their ends, and resuming them."""

import gc
import json
from pathlib import Path

import numpy as np
import pytest

import wgcli
from tests.study.samples import figures, study_of
from wgcli.measure.error_integrals import measure_errors
from wgcli.mesh.geometry import cell_centroids
from wgcli.mesh.refine import refine
from wgcli.study.config.reader import saved_sequences
from wgcli.study.config.sequences import source_of
from wgcli.study.run import Observer
from wgcli.study.runner import Runner
from wgcli.study.sources import MeshStore

MESHES = Path(__file__).parents[2] / "meshes"
CORNER = "r^(2/3)*sin(2*theta/3)"
# Given data, so that no singular error has to be integrated: a step takes milliseconds.
QUICK = """\
problem: {source: 1}
mesh:
  family: box
  domain: l-shape
  levels: [2]
  adapt: {steps: 4}
"""


def adapted(problem, unknowns, k=1, **mesh):
    mesh["adapt"] = {"unknowns": unknowns}
    config = {"problem": problem, "mesh": mesh, "method": {"k": k}, "norms": ["h1"]}
    results = wgcli.run_study(config)
    assert results["runs"][0]["status"] == "done"
    return results


def last_mesh(results):
    (run,) = results["runs"]
    return MeshStore().take(source_of(run, len(run["levels"]) - 1, saved_sequences(results)))


def levels_of(*overrides, text=QUICK):
    return Runner(study_of(text, *overrides)).run()["runs"][0]["levels"]


def at_origin(mesh):
    return cell_centroids(mesh).max(axis=1) < mesh.cell_diameters / 2


def constant(level, k, norm="h1"):
    return level["errors"][norm] * level["unknowns"] ** (k / level["dim"])


@pytest.mark.parametrize(("family", "k", "most"), [("voronoi", 1, 2.1), ("simplex", 2, 12)])
def test_a_corner_singularity_converges_at_order_k(family, k, most):
    results = adapted({"exact": CORNER}, 3000, k, family=family, domain="l-shape", levels=[4])
    (run,) = results["runs"]
    assert results["verdict"]["passed"] and results["config"]["rate_by"] == "unknowns"
    assert constant(run["levels"][-1], k) < most
    assert all(0.6 < x["effectivity"] < 2 and x["r_max"] <= k + 4 for x in run["levels"])
    decade = [x for x in run["levels"] if 10 * x["unknowns"] >= run["levels"][-1]["unknowns"]]
    sizes, errors = zip(*((x["unknowns"], x["errors"]["h1"]) for x in decade), strict=True)
    slope = -2 * np.polyfit(np.log(sizes), np.log(errors), 1)[0]
    assert run["fitted"]["h1"] == pytest.approx(slope) == results["verdict"]["findings"][0]["rate"]
    assert len(decade) < len(run["levels"])


def test_the_integral_on_the_l_shape_has_seven_digits_within_a_few_thousand_unknowns():
    results = adapted({"source": 1}, 5000, 3, file=str(MESHES / "lshape.msh"))
    last = results["runs"][0]["levels"][-1]
    assert last["integral"] == pytest.approx(0.214075802, rel=1e-7)
    assert list(last["errors"]) == ["estimator"] and last["effectivity"] is None
    assert results["runs"][0]["integral"] == {"order": None, "extrapolated": None}


def test_a_jump_of_the_dirichlet_data_does_not_draw_all_the_refinement():
    """Graetz's problem. Marking by the plain η_T leaves the integral 5e-3 too large."""
    boundary = [
        {"on": "x == 0", "type": "dirichlet", "value": 0},
        {"on": "y == 0", "type": "dirichlet", "value": 1},
        {"on": "all", "type": "neumann"},
    ]
    problem = {"source": 0, "convection": ["100*y*(2 - y)", 0], "boundary": boundary}
    mesh = {
        "family": "box",
        "domain": [[0, 10], [0, 1]],
        "levels": [4],
        "adapt": {"unknowns": 1500},
    }
    last = wgcli.run_study({"problem": problem, "mesh": mesh, "method": {"k": 2}})["runs"][0][
        "levels"
    ][-1]
    assert last["integral"] == pytest.approx(3.151637, abs=3e-4)
    assert "jump by 1 at (0, 0)" in last["singularities"][0]


def test_a_slit_needs_no_theta_from_and_keeps_its_named_conditions():
    """Uniform meshes give the order 1/4 here."""
    problem = {"exact": "r^(1/4)*sin(theta/4)", "boundary": [{"on": "lower", "type": "neumann"}]}
    results = adapted(problem, 900, family="box", domain="slit", levels=[2])
    assert results["config"]["problem"]["theta_from"] == 0
    assert results["runs"][0]["fitted"]["h1"] > 0.6
    assert results["runs"][0]["levels"][-1]["fluxes"]["lower"] == pytest.approx(0, abs=1e-9)


def test_a_vertex_singularity_in_3d_and_a_power_in_1d_do_too():
    results = adapted({"exact": "r^(1/2)"}, 2500, family="box", dim=3, levels=[2])
    assert results["verdict"]["passed"]
    results = adapted({"exact": "x^1.1"}, 60, 2, family="box", dim=1, levels=[2])
    assert results["runs"][0]["fitted"]["h1"] > 1.8


def test_the_error_is_still_measured_in_the_tiniest_cells_at_a_pole():
    """The mesh repeats itself, so the corner cell's error scales as h^(0.1 + 1)."""
    mesh, problem = wgcli.generate_mesh("box", 1), wgcli.Problem(exact="r^0.1")
    errors = []
    for step in range(1, 91):
        mesh = refine(mesh, at_origin(mesh))
        if step in (20, 90):
            found = measure_errors(wgcli.solve(mesh, problem), ["l2", "h1"])
            errors.append(found.cell_l2[at_origin(mesh)].sum())
            assert not found.uncertain
    assert errors[1] / errors[0] == pytest.approx(2 ** (-70 * 1.1), rel=1e-3, abs=0)


def test_regions_and_curves_follow_the_steps():
    file = str(MESHES / "two-materials.msh")
    first = wgcli.read_mesh(file)
    problem = {"source": 1, "diffusion": dict(zip(first.regions, (1, 100), strict=True))}
    mesh = last_mesh(adapted(problem, 600, file=file))
    for name, cells in first.regions.items():
        area = first.cell_measures[cells].sum()
        assert mesh.cell_measures[mesh.regions[name]].sum() == pytest.approx(area)
    results = adapted({"source": 4}, 2000, family="simplex", domain="disk", levels=[4])
    mesh = last_mesh(results)
    on_circle = mesh.points[mesh.face_vertices.take(mesh.groups["circle"]).values]
    assert np.linalg.norm(on_circle, axis=1) == pytest.approx(1, rel=1e-14)
    assert results["runs"][0]["levels"][-1]["integral"] == pytest.approx(np.pi / 2, rel=0.01)


def test_a_run_ends_at_the_first_of_its_limits():
    whole = levels_of("mesh.adapt.steps=6")
    assert [level["step"] for level in whole] == list(range(7))
    estimate, unknowns = whole[3]["errors"]["estimator"], whole[3]["unknowns"]
    assert len(levels_of(f"mesh.adapt={{tolerance: {estimate * 1.001}, unknowns: 1e6}}")) == 4
    assert len(levels_of(f"mesh.adapt={{unknowns: {unknowns}}}")) == 5
    assert len(levels_of("mesh.adapt={unknowns: 1e6, steps: 2}")) == 3
    assert [level["cells"] for level in levels_of("mesh.adapt={steps: 2, fraction: 1}")] == [
        3,
        12,
        48,
    ]


def test_a_warning_that_every_step_has_is_given_once():
    class Listener(Observer):
        def warn(self, text):
            heard.append(text)

    heard, condition = [], "problem.boundary=[{on: y == 1 or x > 3, type: neumann}]"
    (run,) = Runner(study_of(QUICK, condition), Listener()).run()["runs"]
    assert all(len(level["warnings"]) == 1 for level in run["levels"])
    assert run["levels"][0]["warnings"] == heard
    assert len(heard) == 1 and "matches no boundary face" in heard[0]


def test_data_for_a_curved_boundary_are_compared_with_exact_on_the_curve():
    mesh = wgcli.generate_mesh("voronoi", 4, domain="disk")
    for right, robin in ((True, -2), (False, -2.1)):
        boundary = [{"on": "y > 0", "type": "robin", "alpha": 1, "value": robin}]
        found = wgcli.Problem(exact="1 - r^2", dirichlet=0, boundary=boundary).on(mesh).warnings
        assert sum("does not solve" in text for text in found) == (not right)


def test_a_solution_in_the_space_ends_the_run_and_passes():
    results = Runner(study_of(QUICK, "problem={exact: x + y}")).run()
    assert len(results["runs"][0]["levels"]) == 1 and results["verdict"]["passed"]


def test_a_run_that_double_precision_stops_says_so():
    mesh = "mesh={family: box, dim: 1, domain: [[1e6, 1000001]], levels: [2], adapt: {steps: 99}}"
    levels = levels_of(mesh)
    assert 8 < len(levels) < 30 and "marked" not in levels[-1]
    assert "too small to be split in double precision" in levels[-1]["warnings"][-1]


def test_steps_are_resumed_and_continued_without_solving_them_again(tmp_path):
    class Count(Observer):
        def __init__(self):
            self.reused = []

        def level_finished(self, run, level, reused):
            self.reused.append(reused)

    def run(*overrides):
        count = Count()
        results = Runner(study_of(QUICK, *overrides), count, tmp_path / "steps").run()
        return figures(results), count.reused

    assert run("mesh.adapt.steps=2")[1] == [False] * 3
    continued, reused = run()
    assert reused == [True] * 3 + [False] * 2
    assert continued == figures(Runner(study_of(QUICK)).run())
    assert run() == (continued, [True] * 5)
    assert run("mesh.adapt.steps=1")[1] == [True] * 2
    assert not any(run("mesh.adapt.fraction=0.7")[1])


def test_the_saved_config_and_marks_give_the_same_run_and_its_last_mesh():
    results = json.loads(json.dumps(Runner(study_of(QUICK, "mesh.family=zigzag")).run()))
    assert figures(wgcli.run_study(results["config"])) == figures(results)
    again = wgcli.solve(last_mesh(results), wgcli.Problem(source=1))
    assert again.integral == results["runs"][0]["levels"][-1]["integral"]


def test_no_step_stays_in_memory_until_a_search_for_cycles():
    gc.collect()
    gc.disable()
    try:
        before = sum(type(each) is wgcli.Solution for each in gc.get_objects())
        levels_of(f"problem={{exact: {CORNER}}}", "mesh.adapt.steps=1")
        assert sum(type(each) is wgcli.Solution for each in gc.get_objects()) == before
    finally:
        gc.enable()


def test_a_step_that_fails_keeps_the_earlier_ones(monkeypatch):
    from wgcli.study import sources as module

    def stuck(mesh, marked, refine=module.refine):
        if mesh.origin:
            raise MemoryError
        return refine(mesh, marked)

    monkeypatch.setattr(module, "refine", stuck)
    (run,) = Runner(study_of(QUICK)).run()["runs"]
    assert (run["status"], run["failure"]["mesh"], len(run["levels"])) == (
        "failed",
        "box n=2 step 2",
        2,
    )


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("mesh.adapt={fraction: 0.3}", "nothing says when to stop"),
        ("mesh.adapt=true", "The keys are unknowns, tolerance"),
        ("mesh.adapt={dofs: 5}", "Did you mean 'unknowns'"),
        ("mesh.unknowns=5", "Did you mean 'adapt: {unknowns"),
        ("mesh.adapt.fraction=50", "a share above 0, up to 1"),
        ("mesh.adapt.tolerance=0", "a number above 0"),
        ("mesh.adapt.steps=1e4", "the limit is 1000"),
        ("mesh.adapt={unknowns: 1e12}", "The last mesh needs about"),
        ("mesh.levels=[2, 4]", "starts from one mesh"),
        ("mesh.dim=4", "4 dimensions cannot be refined"),
        ("mesh.curves=[r == 7]", "no face of box n=2 lies along 'r == 7'"),
        ("mesh.curves=[r < 1]", "Give one equation"),
        ("mesh.curves=[r == 1 and x > 0]", "Give one equation"),
        ("mesh.curves=[r == R]", "Unknown name 'R'"),
    ],
)
def test_bad_settings_are_refused_before_solving(override, message):
    with pytest.raises(wgcli.WgcliError) as refusal:
        study_of(QUICK, override)
    assert message in str(refusal.value)


def test_a_tolerance_is_refused_for_a_method_that_cannot_meet_it():
    with pytest.raises(wgcli.WgcliError, match="no tolerance would be met"):
        study_of(QUICK, "mesh.adapt={tolerance: 1e-3}", "method.q=0")
