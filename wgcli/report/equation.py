"""The equation in words: as LaTeX for an article, and as plain text for a page.

No other report names a coefficient. Each `problem` here is that section of a config, with the
section `time` as one more key.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from wgcli.formulas.vocabulary import NAME
from wgcli.report.typeset import escape_latex, formula, latex_of, math, phrase, symbol, typewriter
from wgcli.study.results.schema import parameter_text

Section = Mapping[str, Any]

# Each datum has its name on a page, and its symbol if an article states it among the data.
_DATA = {
    "exact": ("exact solution u", "u"),
    "diffusion": ("diffusion a", "a"),
    "convection": ("convection b", "b"),
    "reaction": ("reaction c", "c"),
    "capacity": ("capacity ρ", r"\rho"),
    "source": ("source f", "f"),
    "initial": ("initial value", ""),
    "eigenvalues": ("eigenvalues", ""),
    "dirichlet": ("Dirichlet value", ""),
    "theta_from": ("theta starts from", ""),
}
# These terms follow that of the diffusion, if their keys are given. Each is text, and then LaTeX.
_LOWER_TERMS = {"convection": (" + b·∇u", r"+b\cdot\nabla u"), "reaction": (" + cu", "+cu")}
_TIME_SCHEMES = {
    "backward-euler": "backward Euler",
    "crank-nicolson": "Crank-Nicolson",
    "bdf2": "BDF2",
}
_LONGEST_ROW = 32  # A matrix with longer rows, in signs, is set as a list, which a line can break.


def other_equation(problem: Section) -> str | None:
    """The name of the problem's equation, unless it is the one whose formula this module knows."""
    name = problem.get("equation")
    return None if name == "elliptic" else name


def with_equation(title: str, problem: Section) -> str:
    """The title with the equation's name, unless that is the elliptic one, and with any time."""
    name, time = other_equation(problem), problem.get("time", {})
    parts: list[str] = [f"{name} equation"] if name else []
    if time:
        parts.append(phrase("at ", math("t", "t"), " = ", formula(parameter_text(time["end"]))))
    if isinstance(scheme := time.get("scheme"), str):
        parts.append(_TIME_SCHEMES.get(scheme, scheme))
    return phrase(title, " (", phrase(*parts, between=", "), ")") if parts else title


def is_nonlinear(problem: Section) -> bool:
    """Whether a formula uses u or grad_u, which no parameter hides."""
    values = [value for key, value in problem.items() if key not in ("exact", "boundary")]
    values += [rule.get(key) for rule in problem.get("boundary", ()) for key in ("value", "alpha")]
    texts = (str([*own.values()] if isinstance(own, Mapping) else own) for own in values)
    names = {name for text in texts for name in NAME.findall(text)}
    return bool(names & {"u", "grad_u"} - problem.get("parameters", {}).keys())


def _data(problem: Section) -> dict[str, tuple[str, str]]:
    """The given data, as in `_DATA`. The coefficients of another equation go by their keys."""
    common = ["equation", "exact", "gradient", "source", "dirichlet", "parameters", "theta_from"]
    common += ("boundary", "interfaces", "time", "initial", "capacity", "eigenvalues")
    own = [key for key in problem if key not in common]
    by_keys = {key: (key, rf"\mbox{{{typewriter(key)}}}") for key in own}
    data = _DATA | by_keys if other_equation(problem) else _DATA
    return {key: names for key, names in data.items() if key in problem}


def _equation(problem: Section) -> tuple[str, str]:
    """The equation as text and as LaTeX."""
    if name := other_equation(problem):
        return f"the {name} equation", rf"\mbox{{the {typewriter(name)} equation}}"
    leading = ("−div(a∇u)", r"-\nabla\cdot(a\nabla u)")
    terms = [leading if "diffusion" in problem else ("−Δu", r"-\Delta u")]
    terms += [term for key, term in _LOWER_TERMS.items() if key in problem]
    capacity = ("ρ", r"\rho ") if "capacity" in problem else ("", "")
    if "time" in problem:
        terms.insert(0, (f"{capacity[0]} ∂u/∂t ".lstrip(), rf"{capacity[1]}\partial_t u"))
    spectral = f" = λ{capacity[0]}u", rf"=\lambda {capacity[1]}u"
    terms.append(spectral if "eigenvalues" in problem else (" = f", "=f"))
    return "".join(text for text, _ in terms), "".join(code for _, code in terms)


def _driver_sentences(problem: Section) -> Iterator[str]:
    """LaTeX that says how time, a nonlinearity or eigenvalues are dealt with."""
    start = _equals("u", problem["initial"]) if "initial" in problem else ""
    if time := problem.get("time"):
        start = f" from {start} at $t=0$" if start else " from $t=0$"
        yield f"The time runs{start} to {_equals('t', time['end'])}, where the errors are taken."
        if schemes := time.get("scheme"):
            schemes = schemes if isinstance(schemes, list) else [schemes]
            *others, last = (escape_latex(_TIME_SCHEMES.get(own, str(own))) for own in schemes)
            names = f"{', '.join(others)} and {last}" if others else last
            is_study = isinstance(time["steps"], list)
            number = "" if is_study else f", and their number is {_as_latex(time['steps'])}"
            yield f"The steps are those of {names}{number}."
        else:
            yield "The time error is below the printed digits."
    if is_nonlinear(problem):
        start = f", from {start}" if start and not time else ""
        yield f"The discrete problem is solved by Newton's method{start}."
    if wanted := problem.get("eigenvalues"):
        listed = ", ".join(map(_as_latex, wanted if isinstance(wanted, list) else ()))
        true = f", whose true values are {listed}" if listed else ""
        yield rf"The discrete $\lambda_{{i,h}}$ stand for the lowest eigenvalues $\lambda_i${true}."


def problem_sentences(problem: Section) -> Iterator[str]:
    """LaTeX that states the equation, its data and its conditions."""
    data = [_equals(x, problem[key]) for key, (_, x) in _data(problem).items() if x]
    for name, value in problem.get("parameters", {}).items():
        first, *others = value if isinstance(value, list) else [value]
        data.append(", ".join([_equals(symbol(name), first), *map(_as_latex, others)]))
    yield f"We solve ${_equation(problem)[1]}$" + (f" with {'; '.join(data)}." if data else ".")

    def condition(left: str, given: Section, key: str) -> str:
        if key in given or "eigenvalues" in problem:
            return _equals(left, given.get(key, 0))
        return f"${left}$ is given"

    flux = r"a\nabla u" if "diffusion" in problem else r"\nabla u"
    flux = r"\sigma" if other_equation(problem) else flux
    for rule in problem.get("boundary", ()):
        lefts = {"dirichlet": "u", "neumann": rf"{flux}\cdot n"}
        left = lefts.get(rule["type"], rf"{flux}\cdot n+\alpha u")
        alpha = ", with " + _equals(r"\alpha", rule["alpha"]) if "alpha" in rule else ""
        yield f"On {typewriter(rule['on'])}, {condition(left, rule, 'value')}{alpha}."
    rest = "any other" if problem.get("boundary") else "the"
    yield f"On {rest} boundary, {condition('u', problem, 'dirichlet')}."
    for rule in problem.get("interfaces", ()):
        first, second = ("the rest" if x == "else" else typewriter(x) for x in rule["between"])
        given = rule if "exact" in problem else {"jump": 0, "flux_jump": 0} | rule
        jump = condition("u_A-u_B", given, "jump")
        flux_jump = condition(rf"({flux}_A-{flux}_B)\cdot n", given, "flux_jump")
        sides = f"Between $A$ ({first}) and $B$ ({second})"
        yield f"{sides}, {jump} and {flux_jump}, with $n$ from $A$ into $B$."
    defaults = "coefficients have their defaults, and the other " if other_equation(problem) else ""
    yield f"All other {defaults}data " + ("follow from $u$." if "exact" in problem else "are zero.")
    if "convection" in problem and not other_equation(problem):
        yield "The convection is upwinded."
    yield from _driver_sentences(problem)


def _equals(left: str, value: Any) -> str:
    """LaTeX for left = value, piece by piece if the value has pieces."""
    if not isinstance(value, Mapping):
        return f"${left}={{}}${_as_latex(value)}".replace("{}$$", "")
    where = {name: "elsewhere" if name == "else" else f"on {typewriter(name)}" for name in value}
    return " and ".join(f"{_equals(left, piece)} {where[name]}" for name, piece in value.items())


def _as_latex(value: Any) -> str:
    if not isinstance(value, list):
        return latex_of(formula(parameter_text(value)))
    if all(isinstance(row, list) and len(str(row)) <= _LONGEST_ROW for row in value):
        rows = r"\\".join("&".join(rf"\mbox{{{_as_latex(x)}}}" for x in row) for row in value)
        return rf"$\left(\begin{{array}}{{{'c' * len(value)}}}{rows}\end{{array}}\right)$"
    return "[" + ", ".join(map(_as_latex, value)) + "]"


def problem_rows(problem: Section) -> Iterator[tuple[str, str]]:
    """The equation, its data and its conditions, each as a name and a plain text."""
    yield "equation", _equation(problem)[0]
    yield from ((name, _as_text(problem[key])) for key, (name, _) in _data(problem).items())
    if "time" in problem:
        yield "time", _as_text(problem["time"])
    flux = "σ" if other_equation(problem) else "a∇u"
    for name, value in (problem.get("parameters") or {}).items():
        yield f"parameter {name}", _as_text(value)
    default = "that of the exact solution" if "exact" in problem else "0"
    on_dirichlet = "the Dirichlet value" if "dirichlet" in problem else default
    for rule in problem.get("boundary", ()):
        lefts = {"dirichlet": "u", "neumann": f"{flux}·n"}
        left = lefts.get(rule["type"], f"{flux}·n + ({rule.get('alpha')}) u")
        right = rule.get("value", on_dirichlet if rule["type"] == "dirichlet" else default)
        yield f"on {_as_text(rule['on'])}", f"{left} = {right}"
    rest = "any other" if problem.get("boundary") else "the"
    yield f"on {rest} boundary", f"u = {on_dirichlet}"
    for rule in problem.get("interfaces", ()):
        first, second = rule["between"]
        jump, flux_jump = rule.get("jump", default), rule.get("flux_jump", default)
        jumps = f"u_A − u_B = {jump}\n({flux}_A − {flux}_B)·n = {flux_jump}\nwith n from A into B"
        yield f"between A: {first} and B: {second}", jumps


def _as_text(value: Any) -> str:
    if isinstance(value, Mapping):
        return "\n".join(f"{key}: {_as_text(item)}" for key, item in value.items())
    return f"[{', '.join(map(_as_text, value))}]" if isinstance(value, list) else str(value)
