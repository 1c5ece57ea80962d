"""The plot of errors and the HTML page, from the results of a small study."""

import base64
import copy
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest

from tests.problem.helpers import generated
from wgcli import run_study
from wgcli.errors import ConfigError
from wgcli.report.drawing import plots
from wgcli.report.drawing.pictures import mesh_thumbnail
from wgcli.report.page import page_text
from wgcli.report.tabular.columns import format_error

ODD_TEXT = '_<b id="x">$\\oops{$ & --></b>'


@pytest.fixture(scope="module")
def study():
    problem = {"exact": "exp(x)*y^3", "boundary": [{"on": "x < 0.5", "type": "robin", "alpha": 2}]}
    mesh = {"family": "zigzag", "levels": [2, 4, 8]}
    return run_study({"problem": problem, "mesh": mesh, "method": {"k": [1, 2]}, "norms": ["l2"]})


@pytest.fixture
def results(study):
    return copy.deepcopy(study)


@pytest.fixture
def figure_of(monkeypatch):
    monkeypatch.setattr(plots, "render", lambda figure, kind, **_: figure)
    return lambda results, against="h": plots.error_plot(results, "png", against)


@pytest.mark.parametrize(("against", "slopes"), [("h", [2, 3]), ("unknowns", [-1, -1.5])])
def test_lines_hold_the_errors_and_triangles_the_expected_slopes(
    results, figure_of, against, slopes
):
    figure = figure_of(results, against)
    (axes,) = figure.axes
    assert axes.get_xscale() == axes.get_yscale() == "log"
    assert [text.get_text() for text in figure.legends[0].texts] == ["k = 1", "k = 2"]
    for run, line, triangle, slope in zip(
        results["runs"], axes.lines, axes.patches, slopes, strict=True
    ):
        points = [[level[against], level["errors"]["l2"]] for level in run["levels"]]
        assert line.get_xydata().tolist() == points
        fine, _, coarse = np.log(triangle.get_xy()[:3])
        assert (coarse - fine)[1] / (coarse - fine)[0] == pytest.approx(slope)
        assert fine[1] < np.interp(fine[0], *np.log(sorted(points)).T)


def test_a_sweep_has_panels_by_family_colours_by_k_and_markers_for_the_rest(figure_of):
    families, schemes = ["box", "zigzag"], ["auto-stabilized", "stabilized"]
    mesh, method = {"family": families, "levels": [2, 4]}, {"k": [1, 2], "scheme": schemes}
    results = run_study({"mesh": mesh, "method": method, "norms": ["l2"], "relative": True})
    figure = figure_of(results)
    assert [axes.get_title() for axes in figure.axes] == families
    assert [text.get_text() for text in figure.legends[0].texts] == ["k = 1", "k = 2", *schemes]
    lines = list(zip(results["runs"], [x for a in figure.axes for x in a.lines], strict=True))
    for key, look in (("k", "get_color"), ("scheme", "get_marker")):
        pairs = {(run[key], getattr(line, look)()) for run, line in lines}
        assert len(pairs) == len({shown for _, shown in pairs}) == 2
    for run, line in lines:  # the default u has the norm 1/2
        assert line.get_ydata() == pytest.approx([2 * x["errors"]["l2"] for x in run["levels"]])


@pytest.mark.parametrize(("against", "scale"), [("k", "linear"), ("a", "log")])
def test_runs_on_one_mesh_are_plotted_against_k_or_a_parameter(figure_of, against, scale):
    problem = {"exact": "exp(a*x)", "parameters": {"a": [0.1, 2]}}
    mesh = {"family": "box", "levels": [2]}
    results = run_study({"problem": problem, "mesh": mesh, "method": {"k": [2, 1]}, "norms": "l2"})
    (axes,) = figure_of(results, against).axes
    assert (axes.get_xscale(), axes.get_yscale(), len(axes.lines)) == (scale, "log", 2)
    points = [
        [(run | run["parameters"])[against], run["levels"][0]["errors"]["l2"]]
        for run in results["runs"]
    ]
    assert sorted(p for line in axes.lines for p in line.get_xydata().tolist()) == sorted(points)
    assert all(line.get_xdata()[0] < line.get_xdata()[1] for line in axes.lines)


def test_the_page_shows_errors_and_rates_before_all_else(results):
    text = page_text(results)
    assert re.findall("<h2>(.*?)</h2>", text)[0] == "Errors"
    assert re.findall("<th[^>]*>([^<]*)</th>", text)[:4] == ["n", "l2", "rate", "h"]


def test_estimates_and_round_off_are_marked_and_zeros_left_out(results, figure_of):
    results["runs"][1]["levels"] = []
    run = results["runs"][0]
    run["estimated"] = True
    run["levels"][1]["errors"]["l2"], run["levels"][2]["errors"]["l2"] = 1e-20, 0.0
    figure = figure_of(results)
    (axes,) = figure.axes
    assert "estimated" in axes.get_ylabel() and not axes.patches
    assert [len(line.get_xdata()) for line in axes.lines] == [2, 1]
    assert figure.legends[0].texts[-1].get_text() == "at round-off"


def test_the_same_results_give_the_same_file_whatever_their_names(results):
    results["runs"][0]["family"] = ODD_TEXT + "\0"
    for kind in ("svg", "pdf"):
        assert plots.error_plot(results, kind) == plots.error_plot(results, kind)
    assert ElementTree.fromstring(plots.error_plot(results, "svg")).tag.endswith("svg")


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)


def test_the_page_holds_the_whole_study_and_needs_no_other_file(results):
    png = mesh_thumbnail(generated())
    page = Page(page_text(results, [("coarse", png)]))
    errors = {format_error(x["errors"]["l2"]) for run in results["runs"] for x in run["levels"]}
    assert set(page.texts) >= errors | {"exp(x)*y^3", "on x < 0.5", results["derived"]["f"]}
    assert "Passed." in page.texts
    links = [v for _, attrs in page.tags for name, v in attrs.items() if name in ("src", "href")]
    assert len(links) == 3 and all(link.startswith("data:image/") for link in links)
    assert base64.b64decode(links[-1].partition(",")[2]) == png


def test_a_users_text_stays_text_on_the_page(results):
    def tags_with(text):
        results["runs"][0]["family"] = results["version"] = text
        results["config"]["problem"] |= {"exact": {text: text}, "parameters": {text: text}}
        results["derived"], results["warnings"] = {text: text}, [text]
        results["runs"][0]["levels"][0] |= {"hashes": {text: text}, "mesh": text, "n": None}
        results["verdict"] |= {"passed": False, "causes": [text]}
        results["verdict"]["findings"][0] |= {"passed": False, "message": text}
        page = Page(page_text(results, [(text, b"")]))
        assert page.texts.count(text) >= 8 and "Failed." in page.texts
        return [(tag, list(attrs)) for tag, attrs in page.tags]

    assert tags_with(ODD_TEXT) == tags_with("plain")


def test_a_study_with_no_finished_level_has_a_page_but_no_plot(results):
    results["verdict"] = None
    for run in results["runs"]:
        run["levels"] = []
    assert "No verdict:" in Page(page_text(results)).texts
    with pytest.raises(ConfigError, match="nothing to plot"):
        plots.error_plot(results, "png")


def test_the_page_of_an_adaptive_run_says_that_its_fitted_order_is_judged():
    mesh = {"family": "box", "dim": 1, "levels": [2], "adapt": {"steps": 2}}
    text = page_text(run_study({"mesh": mesh, "norms": ["h1"]}))
    assert "A fitted order may be at most 0.2" in text
