"""Estimates, on problems whose solution is known but withheld."""

import math
import re

import numpy as np
import pytest
from scipy.integrate import quad

import wgcli
from tests.cases.shapes import NUMBERS
from tests.cli.running import run as command
from tests.study import hidden
from wgcli.study.run import reference

SMOOTH = ("sin(pi*x)*exp(y)", "(pi^2 - 1)*sin(pi*x)*exp(y)")
CORNER = ("r^(2/3)*sin(2*theta/3)", 0)
CRACK = ("r^(1/2)*sin(theta/2)", 0)
TORSION = {"problem": {"source": 1, "dirichlet": 0}, "mesh": {"family": "zigzag"}}


def assert_within_a_fifth(solution, mesh, **method):
    exact, source = solution
    config = {"mesh": mesh, "method": method, "norms": ["l2", "h1"]}
    (known,) = wgcli.run_study(config | {"problem": {"exact": exact}})["runs"]
    (blind,) = wgcli.run_study(config | {"problem": {"source": source, "dirichlet": exact}})["runs"]
    assert blind["estimated"] and not known["estimated"]
    assert blind["status"] == "done"
    for estimate, truth in zip(blind["levels"], known["levels"], strict=True):
        assert not estimate["uncertain"]
        for norm, error in estimate["errors"].items():
            assert (
                abs(error - truth["errors"][norm])
                <= 2 * estimate["error_accuracy"][norm] + 1e-3 * error
            )
            assert error == pytest.approx(truth["errors"][norm], rel=0.2, abs=0)


@pytest.mark.parametrize(
    ("solution", "mesh", "k"),
    [
        (SMOOTH, {"family": "zigzag", "levels": [2, 4, 8]}, 1),
        (SMOOTH, {"family": "voronoi", "levels": [3, 5, 8]}, 2),
        (SMOOTH, {"family": "dented", "levels": [2, 3]}, 1),
        (CORNER, {"family": "zigzag", "domain": "l-shape", "levels": [2, 4, 8]}, 1),
        (CORNER, {"family": "simplex", "domain": "l-shape", "levels": [2, 4]}, 5),
        (CRACK, {"family": "box", "domain": [[-1, 1], [0, 1]], "levels": [2, 4]}, 2),
    ],
)
def test_every_level_of_a_family_is_within_a_fifth(solution, mesh, k):
    assert_within_a_fifth(solution, mesh, k=k)


@pytest.mark.parametrize("solution", [SMOOTH, CORNER])
def test_every_level_of_files_is_within_a_fifth(tmp_path, solution):
    for n in (4, 6):
        mesh = wgcli.generate_mesh("zigzag", n, domain="l-shape", perturb=0.1)
        wgcli.write_mesh(mesh, tmp_path / f"{n}.json")
    assert_within_a_fifth(solution, {"files": str(tmp_path / "*.json")}, k=2)


@pytest.mark.parametrize("k", [11, 12])
def test_the_highest_degrees_are_within_a_fifth(k):
    assert_within_a_fifth(
        ("sin(30*x)", "900*sin(30*x)"), {"family": "box", "dim": 1, "levels": [2, 4]}, k=k
    )


def test_the_highest_degree_takes_a_finer_mesh_for_its_reference(monkeypatch):
    monkeypatch.setattr(reference, "MEMORY_SHARE", 0)  # a second reference takes seconds more
    (run,) = wgcli.run_study(NUMBERS / "high-degree-no-exact.yaml", ["mesh.levels=2"])["runs"]
    assert run["status"] == "done"
    assert run["levels"][-1]["reference"] == "k = 12 on box n=2, refined to 16 cells"
    assert run["levels"][-1]["integral"] == pytest.approx(0.0351442537, rel=1e-6)


def test_extrapolation_nears_the_known_torsion_integral():
    (run,) = wgcli.run_study(TORSION, ["mesh.levels=[8,12,24]"])["runs"]
    error = abs(run["levels"][-1]["integral"] - 0.0351442537)
    assert run["integral"]["order"] == pytest.approx(2, abs=0.25)
    assert abs(run["integral"]["extrapolated"] - 0.0351442537) < error / 5


@pytest.mark.parametrize("format", ["table", "markdown", "latex", "csv", "json", "jsonl"])
def test_estimates_are_labelled_in_every_format(format):
    text = wgcli.format_results(wgcli.run_study(TORSION, ["mesh.levels=[2]"]), format)
    assert {"csv": "l2_estimate", "json": '"estimated": true'}.get(format[:4], "(est.)") in text


def only_run(problem, norms=("l2", "h1"), k=1, **mesh):
    config = {"problem": problem, "mesh": {"family": "box"} | mesh, "norms": list(norms)}
    (run,) = wgcli.run_study(config | {"method": {"k": k}})["runs"]
    return run


def finest_errors(*arguments, **mesh):
    level = only_run(*arguments, **mesh)["levels"][-1]
    assert not level["uncertain"]
    return level["errors"]


@pytest.mark.parametrize(
    ("kind", "seed"), [(kind, seed) for kind in hidden.KINDS for seed in (1, 2)]
)
def test_a_hidden_solution_is_within_a_fifth_or_marked(kind, seed):
    """Of a smooth one, nothing is marked. `python -m tests.study.hidden` runs more seeds."""
    found = hidden.compared(*hidden.configs(kind, seed, dim=seed))
    assert any(not is_marked for _, _, is_marked, _ in found)
    for estimate, accuracy, is_marked, truth in found:
        assert not (is_marked and kind is hidden.smooth)
        assert is_marked or abs(estimate - truth) <= min(0.2 * truth, 2 * accuracy + 1e-3 * truth)


@pytest.mark.parametrize(
    ("kind", "seed"), [(hidden.laminate, 108), (hidden.contrast, 82), (hidden.smooth, 81)]
)
def test_the_last_printed_digit_of_an_estimate_is_right(kind, seed):
    """On these problems the error that the reference shows of itself is too small by half."""
    for estimate, accuracy, is_marked, truth in hidden.compared(*hidden.configs(kind, seed)):
        assert is_marked or abs(estimate - truth) <= accuracy


def test_a_reaction_layer_that_no_cell_shows_is_counted():
    """It is e^(x + y) exp(−s/w) along the four sides, on which e^(2x + 2y) adds up to e^4 − 1."""
    run = only_run({"source": "exp(x + y)", "diffusion": 1e-10, "reaction": 1}, levels=[8, 16, 32])
    level = run["levels"][-1]
    expected = {"l2": (math.expm1(4) * 1e-5 / 2) ** 0.5, "h1": (math.expm1(4) / 2e-5) ** 0.5}
    assert level["errors"] == pytest.approx(expected, rel=2e-3)
    assert level["rates"]["h1"] == pytest.approx(0, abs=1e-3)
    assert not level["uncertain"]


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize(
    ("problem", "squares"),
    [
        # A jump of the source by 2 is bridged by two layers of height 1 and width 1e-5.
        ({"source": {"x < 0.5": 1, "else": 3}, "reaction": 1, "diffusion": 1e-10}, 2 * 1e5 / 2),
        # With four times the diffusion on the right, the heights are 4/3 and 2/3.
        (
            {"source": {"x < 0.5": 1, "else": 3}, "reaction": 1}
            | {"diffusion": {"x < 0.5": 1e-10, "else": 4e-10}},
            (16 / 9 * 1e5 + 4 / 9 * 5e4) / 2,
        ),
        # No flux at the ends bends u = x by layers of slope 1.
        ({"source": "x", "reaction": 1, "diffusion": 1e-10}, 2 * 1e-5 / 2),
        # u = x falls to 0 at the outflow.
        ({"source": 1, "convection": "along x", "diffusion": 1e-8}, 1e8 / 2),
    ],
    ids=["jump", "two materials", "no flux", "outflow"],
)
def test_a_thin_layer_is_counted_on_any_kind_of_face(problem, squares, dim):
    boundary = [{"on": "all", "type": "neumann", "value": 0}]
    if "convection" in problem:
        problem = problem | {"convection": [1, 0][:dim]}
        boundary = [{"on": "x == 0 or x == 1", "type": "dirichlet", "value": 0}]
        boundary += [{"on": "y == 0 or y == 1", "type": "neumann", "value": 0}] * (dim - 1)
    errors = finest_errors(problem | {"boundary": boundary}, ["h1"], levels=[4], dim=dim)
    assert errors["h1"] == pytest.approx(squares**0.5, rel=0.01)


def test_a_laminate_has_the_errors_of_the_wrong_mean():
    """The levels take the arithmetic mean of a, 2. Across the sheets u has the harmonic one."""
    across, odd = math.sqrt(2**2 - 1.9**2), np.arange(1, 200, 2)
    m, n = np.meshgrid(odd, odd)
    sines = 16 / (np.pi**4 * m * n)
    gaps = sines / (across * m**2 + 2 * n**2) - sines / (2 * m**2 + 2 * n**2)
    errors = finest_errors(
        {"source": 1, "diffusion": "2 + 1.9*sin(128*pi*x)"}, ["l2"], levels=[4, 8]
    )
    # The sheets are 1/64 wide, which the limit of thin sheets misses by a few percent.
    assert errors["l2"] == pytest.approx(np.linalg.norm(gaps) / 2, rel=0.05)


def test_a_thin_barrier_is_found_where_its_diffusion_looks_like_a_parabola():
    """The flux is one over the resistance, and the levels are close to u = x."""
    problem = {"diffusion": "1 - 0.99999*exp(-((x - 0.3)/1e-4)^2)", "dirichlet": "x"}

    def excess(power):
        """Of the integral of a^-power over that of 1."""
        return (
            2e-4
            * quad(
                lambda t: (1 - 0.99999 * np.exp(-t * t)) ** -power - 1, 0, 8, points=[0.003, 0.1]
            )[0]
        )

    flux = 1 / (1 + excess(1))
    errors = finest_errors(problem, levels=[4], dim=1)
    assert errors["h1"] == pytest.approx((flux**2 * (1 + excess(2)) - 1) ** 0.5, rel=0.02)


def test_a_strong_corner_is_refined_until_its_error_is_seen():
    assert_within_a_fifth(("r^0.1*sin(0.1*theta)", 0), {"family": "simplex", "levels": [4, 8]})


def test_the_distance_of_a_coarse_level_sees_what_the_reference_resolves():
    solution = ("tanh(200*(x - 0.37))", "80000*tanh(200*(x - 0.37))/cosh(200*(x - 0.37))^2")
    assert_within_a_fifth(solution, {"family": "box", "dim": 1, "levels": [4, 8, 16, 64, 256]})


def test_an_estimate_that_cannot_be_confirmed_is_marked_and_the_others_are_not():
    """Dirichlet data that jump leave u no finite h1 norm."""
    level = only_run({"dirichlet": "heaviside(x - 0.5)*(1 - y)"}, levels=[2])["levels"][0]
    assert list(level["uncertain"]) == ["h1"]
    assert (
        "is not confirmed" in level["uncertain"]["h1"] and "near (0.5" in level["uncertain"]["h1"]
    )


def test_the_reference_stops_at_its_budget(monkeypatch):
    monkeypatch.setattr(reference, "LEAST_BUDGET", 0)
    monkeypatch.setattr(reference, "BUDGET_PER_LEVEL", 3)
    run = only_run({"source": 1, "diffusion": "2 + 1.9*sin(512*pi*x)"}, levels=[2, 4, 8])
    for level in run["levels"]:
        assert list(level["uncertain"]) == ["l2", "h1"]
        assert "would cost too much" in level["uncertain"]["l2"]
    assert run["integral"]["extrapolated"] is None


@pytest.mark.parametrize(("dim", "is_announced"), [(2, False), (4, True)])
def test_only_a_long_wait_for_the_reference_is_announced(dim, is_announced):
    result = command("study", "--source", 1, "--family", "box", "--dim", dim, "--levels", "2,4")
    assert result.stderr.count("Note: Waiting for the reference") == is_announced
    assert "?" not in result.stdout


def test_an_order_that_is_not_steady_gives_no_extrapolation():
    problem = {"source": "8*exp(x)*sin(3*y)", "dirichlet": "exp(x)*sin(3*y)"}
    for norms in (["l2"], ["estimator"]):
        run = only_run(problem, norms, family="voronoi", levels=[4, 8, 16])
        assert run["integral"]["extrapolated"] is None
        assert any("as steady" in note for note in run["notes"])


@pytest.mark.parametrize("norms", ["[l2]", "[estimator]"])
@pytest.mark.parametrize("levels", ["[8,16,32]", "[4,8,16,32]"])
def test_an_extrapolation_is_printed_with_the_digits_that_it_has(norms, levels):
    results = wgcli.run_study(TORSION, [f"norms={norms}", f"mesh.levels={levels}"])
    (digits,) = re.findall(r"of the integral: (0\.\d+)", wgcli.format_results(results))
    assert len(digits) >= 5 and abs(float(digits) - 0.0351442537) <= 10.0 ** (2 - len(digits))


def test_a_layer_along_the_strong_diffusion_is_resolved():
    """u = sin(πy)/π² but for two layers exp(−πs/1e-4), which the diffusion along them makes."""
    problem = {"source": "sin(pi*y)", "diffusion": [[1e-8, 0], [0, 1]]}
    errors = finest_errors(problem, ["h1"], k=2, levels=[8])
    assert errors["h1"] == pytest.approx((np.pi * 1e4 / 2) ** 0.5 / np.pi**2, rel=0.01)


@pytest.mark.parametrize(
    ("condition", "level"),
    [({"type": "dirichlet", "value": 0}, 0), ({"type": "robin", "alpha": 0.01, "value": 0}, 200)],
)
def test_the_estimates_count_the_gap_to_a_curve(condition, level):
    """On the disk u = 1 − r² and a constant, which a weak Robin condition makes large."""
    problem = {"source": 4, "boundary": [{"on": "all"} | condition]}
    errors = finest_errors(problem, ["l2"], k=2, family="simplex", domain="disk", levels=[6])
    mesh = wgcli.generate_mesh("simplex", 6, domain="disk")
    solution = wgcli.solve(mesh, wgcli.Problem(**problem), wgcli.Method(2))
    # The error is nearly constant on a triangle, so a rule of three points will do.
    corners = mesh.points[mesh.cell_vertices.values].reshape(-1, 3, 2)
    points = (corners.sum(axis=1, keepdims=True) + 3 * corners) / 6
    gaps = solution.probe(points.reshape(-1, 2)) - level - 1 + np.square(points).sum(axis=2).ravel()
    expected = np.sqrt(mesh.cell_measures @ np.square(gaps).reshape(-1, 3).mean(axis=1))
    assert errors["l2"] == pytest.approx(expected, rel=0.05)


def test_a_solution_that_is_zero_has_no_error_and_no_mark():
    assert finest_errors({"source": 0}, levels=[2]) == {"l2": 0, "h1": 0}


@pytest.mark.parametrize("seed", [140, 1176], ids=["varying diffusion", "error from upstream"])
def test_a_smooth_solution_with_a_tiny_diffusion_gets_no_layer(seed):
    known, blind = hidden.configs(hidden.smooth, seed)
    for estimate, _, is_marked, truth in hidden.compared(known, blind):
        assert not is_marked and estimate == pytest.approx(truth, rel=0.02)
