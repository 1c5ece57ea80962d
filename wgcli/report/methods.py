"""The methods and the norms in words: as LaTeX for an article, and as plain text for a page.

All is read off the runs, since a plug-in's scheme is not at hand when its results are shown.
"""

from collections.abc import Collection, Iterator, Sequence
from enum import Enum
from os.path import basename

from wgcli.formulas.vocabulary import NAME
from wgcli.method import ESTIMATOR, LOADS, TRIPLE_BAR, eigenvalue_number
from wgcli.report.statements import Section, statement_of
from wgcli.report.typeset import Text, latex_of, math, phrase, typewriter
from wgcli.study.results import Run
from wgcli.study.results.schema import WEAK_GALERKIN, is_imported, norms_of


class Kind(Enum):
    """A kind of method, whose runs mean the same by a norm. Its value names it in a sentence."""

    WEAK_GALERKIN = "the weak Galerkin schemes"
    HHO = "the hybrid high-order method"
    OTHER = "other methods"


# The equation's statement has the formulas of the other norms of a weak Galerkin scheme.
_FORMULAS = {
    Kind.WEAK_GALERKIN: {
        "l2": r"\|u-u_0\|",
        "h1": r"\|\nabla(u-u_0)\|",
        "h1_discrete": r"\|u-u_h\|_{1,h}",
        "l2_projected": r"\|Q_0u-u_0\|",
        "linf": r"\|u-u_0\|_\infty",
        "l2_max": r"\max_t\|u-u_0\|",
    },
    Kind.HHO: {
        "l2": r"\|u-p\|",
        "l2_max": r"\max_t\|u-p\|",
        "h1": r"\|\nabla(u-p)\|",
        "linf": r"\|u-p\|_\infty",
    },
    Kind.OTHER: {},
}
# These stand for a norm whose formula is not the same in all runs, or is not known.
_SYMBOLS = {
    "l2": "L^2",
    "h1": "H^1",
    "linf": r"L^\infty",
    "l2_max": r"L^\infty(L^2)",
    TRIPLE_BAR: "|||Q_hu-u_h|||",
    ESTIMATOR: r"\eta",
}
_K, _Q, _R = (math(letter, letter) for letter in "kqr")


def kind_of(scheme: str | None) -> Kind:
    if scheme in WEAK_GALERKIN:
        return Kind.WEAK_GALERKIN
    return Kind.HHO if scheme == "hho" else Kind.OTHER


def kinds_of(runs: Sequence[Run]) -> frozenset[Kind]:
    return frozenset(kind_of(run["scheme"]) for run in runs)


def norm_name(norm: str, problem: Section, kinds: Collection[Kind]) -> str:
    """The name of a norm, which LaTeX sets as its formula if these kinds of method share one."""
    if number := eigenvalue_number(norm):
        return math(norm, rf"|\lambda_{{{number}}}-\lambda_{{{number},h}}|")
    formulas = {_formula(norm, problem, kind) for kind in kinds}
    code = (formulas.pop() if len(formulas) == 1 else "") or _SYMBOLS.get(norm)
    return math(norm, code) if code else norm


def _formula(norm: str, problem: Section, kind: Kind) -> str:
    """The formula of an error, or "" if it or its weight is not known."""
    own = statement_of(problem).norms if kind is Kind.WEAK_GALERKIN else {}
    return own.get(norm) or _FORMULAS[kind].get(norm, "")


def norm_sentences(runs: Sequence[Run], problem: Section, relative: bool) -> Iterator[str]:
    """LaTeX that says which errors the tables give."""
    norms, kinds = norms_of(runs), kinds_of(runs)
    names = {norm: latex_of(norm_name(norm, problem, kinds)) for norm in norms}
    divided = ", each divided by the same norm of $u$" if relative else ""
    codes = list(names.values())
    are_formulas = all(code.startswith(("$\\|", "$|", "$\\eta", "$\\max")) for code in codes)
    yield f"The tables give {'' if are_formulas else 'the errors in '}{', '.join(codes)}{divided}."
    for kind in Kind:
        own = norms_of([run for run in runs if kind_of(run["scheme"]) is kind])
        formulas = {norm: f"${code}$" for norm in own if (code := _formula(norm, problem, kind))}
        if meanings := [f"{names[n]} is {x}" for n, x in formulas.items() if x != names[n]]:
            yield f"Here, for {kind.value}, {', '.join(meanings)}."
        codes += formulas.values()
    if any(code.endswith("_a$") for code in codes):
        yield r"Here $\|v\|_a=\|a^{1/2}v\|$."


def method_sentences(runs: Sequence[Run], problem: Section) -> Iterator[Text]:
    """What k, q, r and the schemes of the runs that wgcli computed stand for."""
    runs = [run for run in runs if not is_imported(run)]
    degrees = phrase("degree ", _K, " in the cells and ", _Q, " on the faces")
    kinds, equation = kinds_of(runs), problem.get("equation")
    if Kind.WEAK_GALERKIN in kinds and equation == "biharmonic":
        solution = math("u_h = {u0, ub, un}", r"u_h=\{u_0,u_b,u_n\}")
        yield phrase(
            *("The weak Galerkin solution ", solution, " has ", degrees),
            *(", with ", math("q − 1", "q-1"), " for the normal slope. "),
            *("Its weak Laplacian ", math("Δw u_h", r"\Delta_w u_h"), " has degree ", _R, "."),
        )
    elif Kind.WEAK_GALERKIN in kinds:
        solution = math("u_h = {u0, ub}", r"u_h=\{u_0,u_b\}")
        gradient = phrase("its weak gradient ", math("∇w u_h", r"\nabla_w u_h"), " has degree ", _R)
        yield phrase(
            "The weak Galerkin solution ", solution, " has ", degrees, ", and ", gradient, "."
        )
    if runs and equation == "stokes":
        yield from _flow_sentences(runs, problem)
    if Kind.HHO in kinds:
        yield phrase(
            *("The scheme ", _code("hho"), " is the hybrid high-order method, with ", degrees),
            *(". Its errors in ", math("l2", "L^2"), ", ", math("h1", "H^1"), " and "),
            *(math("linf", r"L^\infty"), " are those of its potential ", math("p", "p")),
            *(", of degree ", math("q + 1", "q+1"), "."),
        )
    for scheme in dict.fromkeys(run["scheme"] for run in runs):
        if kind_of(scheme) is Kind.OTHER:
            yield phrase("The scheme ", _code(scheme), " is a plug-in's, with ", degrees, ".")
    if files := list(
        dict.fromkeys(basename(file) for run in runs for file in run.get("plugins", ()))
    ):
        subject = "The plug-in is " if len(files) == 1 else "The plug-ins are "
        yield phrase(subject, phrase(*map(_code, files), between=", "), ".")
    used = {name for run in runs for name in NAME.findall(str(run["r"]))}
    meanings = {"N": " for the number of a cell's faces", "d": " for the dimension"}
    if terms := [phrase(math(x, x), meaning) for x, meaning in meanings.items() if x in used]:
        yield phrase("The formula for ", _R, " has ", phrase(*terms, between=" and "), ".")
    if any("stabilization" in run for run in runs):
        h = "h_T" if "h" in problem.get("parameters", {}) else "h"
        weight = "The stabilization is the weight of the scheme's stabilizer on a cell of diameter "
        yield phrase(weight, math(h, h), ".")
    if TRIPLE_BAR in norms_of(runs):
        yield phrase(
            *("The error ", math("triple_bar = |||Q_h u − u_h|||", _SYMBOLS[TRIPLE_BAR]), " is "),
            *(
                math("a_h(e, e)^½", "a_h(e,e)^{1/2}"),
                " for ",
                math("e = Q_h u − u_h", "e=Q_hu-u_h"),
            ),
            *(", where ", math("a_h", "a_h"), " is each scheme's whole form, with any stabilizer"),
            " and any reaction.",
        )


def _flow_sentences(runs: Sequence[Run], problem: Section) -> Iterator[Text]:
    """What the pressure and the load of a flow are."""
    is_lower = {run.get("pressure_degree") == "k-1" or run["q"] < run["k"] for run in runs}
    degrees = [math("k − 1", "k-1") if own else _K for own in sorted(is_lower)]
    pressure = phrase("The pressure ", math("p_h", "p_h"), " has degree ")
    yield phrase(pressure, phrase(*degrees, between=" or "), " in each cell.")
    loads = set() if "eigenvalues" in problem else {run.get("load", LOADS[0]) for run in runs}
    if "plain" in loads:
        yield phrase("The plain load is ", math("(f, v0)", "(f,v_0)"), ".")
    if "robust" in loads:
        formula = r"(f,v_0)+\sum_T\langle\varphi-Q\varphi,(v_b-v_0)\cdot n\rangle_{\partial T}"
        load = math("(f, v0) + Σ <φ − Qφ, (vb − v0)·n>", formula)
        yield phrase(
            *("The robust load is ", load, ", where ", math("Q", "Q")),
            *(" projects onto the pressures. On each cell, ", math("φ", r"\varphi")),
            *(" is a polynomial of degree ", math("k + 4", "k+4"), " for which "),
            *(math("f − ∇φ", r"f-\nabla\varphi"), " is nearest to the polynomials of degree "),
            *(math("k − 2", "k-2"), "."),
        )


def _code(name: str) -> Text:
    return Text(name, typewriter(name))
