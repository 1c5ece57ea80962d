"""The equation in words: as LaTeX for an article, and as plain text for a page.

No report but statements.py names a coefficient. Each `problem` here is that section of a config,
with the section `time` as one more key.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from wgcli.formulas.vocabulary import NAME
from wgcli.report.statements import Section, statement_of
from wgcli.report.typeset import (
    Text,
    escape_latex,
    formula,
    latex_of,
    math,
    phrase,
    symbol,
    typewriter,
)
from wgcli.study.results.schema import parameter_text

# Each datum has its name on a page, and its symbol if an article states it among the data. The
# coefficients stand between these two tables.
_EXACT = {"exact": ("exact solution u", "u")}
_DATA = {
    "capacity": ("capacity ρ", r"\rho"),
    "source": ("source f", "f"),
    "initial": ("initial value", ""),
    "eigenvalues": ("eigenvalues", ""),
    "dirichlet": ("Dirichlet value", ""),
    "theta_from": ("theta starts from", ""),
}
# Each datum of a plate's condition prescribes this.
_OF_PLATE = {
    "clamped": ("slope", Text("∂u/∂n", r"\partial u/\partial n")),
    "supported": ("laplacian", Text("Δu", r"\Delta u")),
}
_U = Text("u", "u")
_TIME_SCHEMES = {
    "backward-euler": "backward Euler",
    "crank-nicolson": "Crank-Nicolson",
    "bdf2": "BDF2",
}
_LONGEST_ROW = 32  # A matrix with longer rows, in signs, is set as a list, which a line can break.


def with_equation(title: str, problem: Section) -> str:
    """The title with the equation's name, unless that is the elliptic one, and with any time."""
    name, time = statement_of(problem).title, problem.get("time", {})
    parts: list[str] = [name] if name else []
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


def _data(problem: Section) -> Iterator[tuple[str, str, Any]]:
    """The name, the symbol and the value of each datum that is given or has a default to state."""
    statement = statement_of(problem)
    values = {**statement.defaults, **problem}
    names = {**_EXACT, **statement.data, **_DATA}
    return ((*names[key], values[key]) for key in names if key in values)


def _equation(problem: Section) -> tuple[str, str]:
    """The equation as text and as LaTeX."""
    statement = statement_of(problem)
    if statement.left is None:
        name = problem["equation"]
        return f"the {name} equation", rf"\mbox{{the {typewriter(name)} equation}}"
    terms, value = [statement.left], statement.eigenvalue
    capacity = Text("ρ", r"\rho ") if "capacity" in problem else Text("", "")
    if "time" in problem:
        terms.insert(0, Text(f"{capacity} ∂u/∂t ".lstrip(), rf"{capacity.latex}\partial_t u"))
    spectral = Text(f" = {value}{capacity}u", f"={value.latex}{capacity.latex}u")
    terms += [spectral if "eigenvalues" in problem else Text(" = f", "=f"), statement.further]
    return "".join(terms), "".join(term.latex for term in terms)


def _conditions(problem: Section, rule: Section) -> list[tuple[Text, str]]:
    """The left side of each equation of a boundary condition, with the key of its right side."""
    statement, kind = statement_of(problem), rule["type"]
    flux, normal = statement.flux, statement.times_normal
    traction = Text(flux + normal, flux.latex + normal.latex)
    if kind in _OF_PLATE:
        key, left = _OF_PLATE[kind]
        return [(_U, "value"), (left, key)]
    if kind == "slip":
        along = Text(f"{traction} along the face", rf"({traction.latex})_\tau")
        return [(Text("u·n", r"u\cdot n"), ""), (along, "")]
    if kind == "robin":
        traction = Text(f"{traction} + ({rule['alpha']}) u", rf"{traction.latex}+\alpha u")
    return [(_U if kind == "dirichlet" else traction, "value")]


def _rest(problem: Section) -> Section:
    """The condition that holds where no other does."""
    given = {"value": problem["dirichlet"]} if "dirichlet" in problem else {}
    return {"type": "clamped" if problem.get("equation") == "biharmonic" else "dirichlet"} | given


def _flux_jump(problem: Section) -> Text:
    statement = statement_of(problem)
    flux, normal = statement.flux, statement.times_normal
    return Text(f"({flux}_A − {flux}_B){normal}", f"({flux.latex}_A-{flux.latex}_B){normal.latex}")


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
        own = statement_of(problem).eigenvalue
        of = "" if own == "λ" else f" of ${own.latex}$"
        lowest = rf"the lowest {'values' if of else 'eigenvalues'} $\lambda_i$"
        yield rf"The discrete $\lambda_{{i,h}}$ stand for {lowest}{of}{true}."


def problem_sentences(problem: Section) -> Iterator[str]:
    """LaTeX that states the equation, its data and its conditions."""
    # With 'viscosity: nu', the datum would read ν = ν, so only the parameter is stated.
    data = [_equals(x, value) for _, x, value in _data(problem) if x and value != x.lstrip("\\")]
    for name, value in problem.get("parameters", {}).items():
        first, *others = value if isinstance(value, list) else [value]
        data.append(", ".join([_equals(symbol(name), first), *map(_as_latex, others)]))
    yield f"We solve ${_equation(problem)[1]}$" + (f" with {'; '.join(data)}." if data else ".")

    def condition(left: str, given: Section, key: str) -> str:
        if key in given or "eigenvalues" in problem:
            return _equals(left, given.get(key, 0))
        return f"${left}$ is given"

    def conditions(rule: Section) -> str:
        is_zero = rule["type"] == "slip" and "exact" not in problem
        pairs = ((left.latex, key) for left, key in _conditions(problem, rule))
        return " and ".join(
            _equals(x, 0) if is_zero else condition(x, rule, key) for x, key in pairs
        )

    statement = statement_of(problem)
    for rule in problem.get("boundary", ()):
        alpha = ", with " + _equals(r"\alpha", rule["alpha"]) if "alpha" in rule else ""
        yield f"On {typewriter(rule['on'])}, {conditions(rule)}{alpha}."
    rest = "any other" if problem.get("boundary") else "the"
    yield f"On {rest} boundary, {conditions(_rest(problem))}."
    for rule in problem.get("interfaces", ()):
        first, second = ("the rest" if x == "else" else typewriter(x) for x in rule["between"])
        given = rule if "exact" in problem else {"jump": 0, "flux_jump": 0} | rule
        jump = condition("u_A-u_B", given, "jump")
        flux_jump = condition(_flux_jump(problem).latex, given, "flux_jump")
        sides = f"Between $A$ ({first}) and $B$ ({second})"
        yield f"{sides}, {jump} and {flux_jump}, with $n$ from $A$ into $B$."
    defaults = "coefficients have their defaults, and the other " if statement.left is None else ""
    yield f"All other {defaults}data " + ("follow from $u$." if "exact" in problem else "are zero.")
    yield from statement.method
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
    yield from ((name, _as_text(value)) for name, _, value in _data(problem))
    if "time" in problem:
        yield "time", _as_text(problem["time"])
    for name, value in (problem.get("parameters") or {}).items():
        yield f"parameter {name}", _as_text(value)
    default = "that of the exact solution" if "exact" in problem else "0"
    on_dirichlet = "the Dirichlet value" if "dirichlet" in problem else default

    def conditions(rule: Section) -> str:
        rights = {"value": on_dirichlet} if rule["type"] in ("dirichlet", *_OF_PLATE) else {}
        rights |= {key: _as_text(value) for key, value in rule.items()}
        return "\n".join(
            f"{x} = {rights.get(key, default)}" for x, key in _conditions(problem, rule)
        )

    for rule in problem.get("boundary", ()):
        yield f"on {_as_text(rule['on'])}", conditions(rule)
    rest = "any other" if problem.get("boundary") else "the"
    yield f"on {rest} boundary", conditions({"type": _rest(problem)["type"]})
    for rule in problem.get("interfaces", ()):
        first, second = rule["between"]
        jump, flux_jump = (_as_text(rule.get(key, default)) for key in ("jump", "flux_jump"))
        jumps = f"u_A − u_B = {jump}\n{_flux_jump(problem)} = {flux_jump}\nwith n from A into B"
        yield f"between A: {first} and B: {second}", jumps


def _as_text(value: Any) -> str:
    if isinstance(value, Mapping):
        return "\n".join(f"{key}: {_as_text(item)}" for key, item in value.items())
    return f"[{', '.join(map(_as_text, value))}]" if isinstance(value, list) else str(value)
