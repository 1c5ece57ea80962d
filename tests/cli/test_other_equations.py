"""An equation that is not the default: how reports name it, and what is refused at once."""

from pathlib import Path
from typing import ClassVar

import pytest

from tests.cli.running import run
from wgcli.cli.saving import FileKind, kind_of
from wgcli.core import Equation, Scalar, Vector, grad, inner
from wgcli.drivers import steady
from wgcli.equations.catalogue import EQUATIONS

DRIFT = "{equation: drift, convection: [y, 1], mu: 2, exact: exp(x)*sin(y)}"
STUDY = ["study", "study.yaml", "--norms", "l2,energy", "--set", f"problem={DRIFT}"]


class Drift(Equation):
    """It shares the name of a key with the elliptic equation, but not that key's term."""

    name, metric = "drift", "mu"
    keys: ClassVar = {"convection": Vector(default=0), "mu": Scalar(default=1, positive=True)}

    def flux(self, u, c):
        return c["mu"] * u.gradient - c["convection"] * u.value

    def form(self, u, v, c):
        return inner(grad(u), grad(v), c["mu"]) - inner(u, grad(v), c["convection"])


@pytest.fixture(autouse=True)
def equations(monkeypatch):
    monkeypatch.setitem(EQUATIONS, "drift", Drift())


def named(*arguments):
    return " ".join(run(*arguments).stdout.split()).count("(drift equation)")


@pytest.mark.parametrize("format", ["table", "markdown", "latex"])
def test_each_title_names_the_equation(format):
    sweep = [*STUDY, "-k", "1,2", "--format", format]
    assert named(*sweep) == 3  # Each run has a table, and there is the summary.
    assert named(*sweep, "--table", "stacked") == named(*sweep, "--table", "wide") == 1
    assert named(*sweep, "--levels", "4") == 1
    run(*sweep, "-o", "saved")
    assert kind_of("saved") is FileKind.STUDY


def test_one_solve_names_it_and_the_default_is_never_named():
    run("mesh", "box", "-n", 2, "-o", "m.json")
    Path("drift.yaml").write_text(f"problem: {DRIFT}")
    assert named("solve", "m.json", "--config", "drift.yaml") == 1
    assert "equation" not in run("study", "study.yaml", "--set", "problem.equation=elliptic").stdout


def test_the_article_and_the_page_say_nothing_of_the_elliptic_equation():
    run(*STUDY, "-o", "o.json", "--report", "a.tex")
    run("report", "o.json", "--report", "p.html")
    article, page = Path("a.tex").read_text(), Path("p.html").read_text(encoding="utf-8")
    assert r"the \texttt{drift} equation" in article and "(drift equation)" in article
    assert r"\texttt{convection}" in article and r"\texttt{mu}" in article
    # The energy is weighted by mu, so the formula with no weight would be wrong.
    assert not any(text in article for text in (r"\Delta", "upwinded", "$b=", r"Q_r\nabla"))
    assert "the drift equation" in page and "(drift equation)</h3>" in page
    assert "<dt>convection</dt>" in page and "<dt>mu</dt>" in page and "Δu" not in page
    assert kind_of("a.tex") is kind_of("p.html") is FileKind.REPORT


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("problem={equation: drift, source: 1}", "drift equation has no estimates of its errors"),
        ("norms=[l2, estimator]", "drift equation has no estimator. Ask for other norms"),
        ("mesh={family: box, adapt: {steps: 2}}", "drift equation has no estimator to adapt by"),
    ],
)
def test_a_study_is_refused_before_anything_is_solved(monkeypatch, change, message):
    monkeypatch.setattr(steady, "solve", None)
    study = ["study", "study.yaml", "--set", f"problem={DRIFT}", "--set", change]
    assert message in run(*study, status=2).stderr


def test_one_solve_needs_no_estimator():
    run("mesh", "box", "-n", 2, "-o", "m.json")
    Path("c.yaml").write_text("problem: {equation: drift, source: 1}")
    assert "integral" in run("solve", "m.json", "--config", "c.yaml").stdout
