"""Reading a config. All that can be checked without solving is checked here."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from wgcli import cost
from wgcli.core import Posed
from wgcli.core.operator import NO_CURVED_PLATES, NO_SADDLE_MATRIX
from wgcli.equations.catalogue import EQUATIONS, equation_named, problem_keys
from wgcli.equations.elliptic.equation import Elliptic
from wgcli.equations.problem import Problem
from wgcli.errors import WgcliError, WgcliWarning
from wgcli.findings import Finding
from wgcli.formulas.constants import parse_number
from wgcli.formulas.formula import STAND_IN
from wgcli.formulas.vocabulary import NAME
from wgcli.method import (
    ESTIMATOR,
    L2_MAX,
    LINF,
    NORMS_IN_TIME,
    PRESSURE,
    Method,
    eigenvalue_norms,
    eigenvalue_number,
)
from wgcli.problem.definition import LISTS, example_in_list, keys_in_list, keys_of
from wgcli.solvers.catalogue import STARTS, Structure, check_solver, solver_names
from wgcli.study.config import sequences
from wgcli.study.config.document import Document, Key, key_name
from wgcli.study.config.domains import domain_change, missing_curves, moving_regions
from wgcli.study.config.meshes import check_curves
from wgcli.study.config.methods import (
    METHOD_KEYS,
    check_for_equation,
    check_stabilizations,
    compact,
    entry_keys,
    equation_of,
    read_methods,
)
from wgcli.study.config.objects import with_keys_for_objects
from wgcli.study.config.plans import Plan, Settings, Study, first_reference, names_of
from wgcli.study.config.sequences import KINDS, Case, MeshSequence, listed_values
from wgcli.study.config.time import TIME_KEYS, order_in_h, read_schemes, read_times
from wgcli.study.results import Results
from wgcli.study.results.view import View
from wgcli.study.sources import (
    Generated,
    Loaded,
    MeshStore,
    Source,
    is_curved,
    loaded_of,
    unrefined,
)
from wgcli.support.files import PathLike
from wgcli.support.text import suggest

RATE_BY = ("h", "cells", "unknowns", "dt")
ESTIMATED_NORMS = ("l2", "h1", LINF, PRESSURE, ESTIMATOR)
# This tolerance of a rate passes coarse meshes, and fails the loss of a third of an order.
DEFAULT_TOLERANCE = 0.2
MOST_LEVELS = 100_000  # A larger sweep is taken for a mistake.
MOST_TRIAL_CELLS = 2_000  # A mesh of up to so many is generated at once, to try the problem on.

SECTIONS = {
    "problem": problem_keys(),
    "mesh": (
        "family", "dim", "levels", "domain", "perturb", "lloyd", "seed", "grading", "breaks",
        "tile", "files", "file", "tags", "refine", "merge_points", "curves", "adapt",
    ),
    "method": METHOD_KEYS,
    "time": TIME_KEYS,
    "expect": (*NORMS_IN_TIME, "tolerance"),
}  # fmt: skip
ADAPT_KEYS = ("unknowns", "tolerance", "steps", "fraction")
TOP_KEYS = (
    *SECTIONS, "norms", "rate_by", "solver", "start", "condition", "table", "relative", "columns",
)  # fmt: skip

_VALUE_KEYS = {"value", "slope", "laplacian", "jump", "flux_jump"}  # They give data on faces.

# These words from the paper and from other codes are too far from ours for a spelling match.
_SYNONYMS = {
    **{"f": "source", "g": "dirichlet", "u": "exact", "n": "levels", "degree": "k"},
    **dict.fromkeys(("facets", "facet_tags", "markers", "meshtags"), "tags"),
    **dict.fromkeys(("advection", "velocity", "b", "beta", "wind"), "convection"),
    **dict.fromkeys(("interface", "jump", "jumps", "flux_jump"), "interfaces"),
    **dict.fromkeys(("stabilisation", "stabilizer", "penalty", "tau", "rho"), "stabilization"),
    **dict.fromkeys(("label", "title"), "name"),
    **dict.fromkeys(("u0", "u_0", "ic", "initial_condition", "start"), "initial"),
    **dict.fromkeys(("density", "mass"), "capacity"),
    **dict.fromkeys(("t", "final", "stop", "t_end", "tmax"), "end"),
    **dict.fromkeys(("dt", "nt", "step"), "steps"),
    **{"e": "young", "nu": "poisson", "lam": "lambda", "lame": "lambda", "p": "pressure"},
    **{"sides": "between", "on": "between", "value": "jump", "flux": "flux_jump"},
}
_ADAPT_SYNONYMS = {"dofs": "unknowns", "tol": "tolerance", "levels": "steps", "theta": "fraction"}


def read_document(
    config: PathLike | Mapping[str, Any], overrides: Iterable[str] = (), equation: str | None = None
) -> Document:
    """A config from a file, from "-" or from a dict, with its overrides and its keys checked.

    `equation` is the option --equation, which decides what keys the problem may have.
    """
    if isinstance(config, Mapping):
        document = Document.from_dict(with_keys_for_objects(config))
    else:
        document = Document.read(config)
    for assignment in overrides:
        key = document.assign(assignment)
        if len(key) == 2 and key[0] == "mesh" and key[1] in KINDS and document.get(*key):
            sequences.drop_other_kinds(document, str(key[1]))
    document.apply_option("problem", "equation", value=equation)
    check_keys(document)
    return document


def apply_options(document: Document, values: Mapping[str, Any]) -> None:
    """Put each option that was given in the place of the config key that has its name."""
    for name, value in values.items():
        if name == "time_scheme":
            document.apply_option("time", "scheme", value=value, flag="--time-scheme")
        elif value is not None and name in SECTIONS["problem"] and name != "eigenvalues":
            is_scalar = not equation_of(document).rank
            document.apply_option("problem", name, value=value, is_scalar=is_scalar)
        else:
            section = [section for section, names in SECTIONS.items() if name in names]
            document.apply_option(*section[:1], name, value=value)
    for kind in ("family", "tile", "files"):
        if values.get(kind):
            sequences.drop_other_kinds(document, kind)


def read_study(document: Document, remote: bool = False, allow_outside: bool = False) -> Study:
    """The study, with its files read, its problem posed on them and its levels' sizes checked.

    If it is to run on `remote` machines, this one's memory does not matter.
    `allow_outside` lets its meshes refer to files outside their folders.
    """
    methods, method_section = read_methods(document)
    rate_by = _read_rate_by(document)
    view, cases = document.view(View()), sequences.read_study_cases(document)
    expect, tolerance = _read_expect(document)
    by_case, mesh_section = sequences.read_sequences(cases, allow_outside)
    count = len(methods) * len(cases) * sum(len(s.sources) for s in by_case[0])
    if count > MOST_LEVELS:
        message = f"the sweep has {count:,} levels, past the limit of {MOST_LEVELS:,}."
        raise document.error(("mesh",), f"{message} Shorten the lists.")
    plans, warnings, first = [], [], by_case[0][0].sources[0]
    for case, own in zip(cases, by_case, strict=True):
        with case.named():
            settings, notices = _study_settings(case, own[0])
            check_for_equation(document, methods, settings.equation, first.dim)
            notices += check_stabilizations(document, methods, settings.problem.parameters or {})
            plans += [
                replace(plan, expected=_expected(document, expect, plan))
                for sequence in own
                for plan in _plans(case, sequence, list(methods), settings, remote)
            ]
        warnings += notices
    warnings += sequences.check_seeds(cases, [plan.sequence for plan in plans])
    for norm in expect:
        if norm not in settings.norms:
            statement = f"{norm} is not among the norms, so it is not checked."
            place = document.place(("expect", norm))
            warnings.append(Finding("order-not-checked", place, statement, subject=norm))
    common = settings.describe()
    config = {"problem": common.pop("problem"), "mesh": mesh_section, "method": method_section}
    if settings.time:
        common["time"] = _written_time(document, plans[-1])
    config |= common | {"rate_by": rate_by, "expect": expect | {"tolerance": tolerance}}
    for name, values in sequences.read_sweep(document).items():
        config["problem"]["parameters"][name] = values
    derived = {
        f"{name} with {listed_values(case.parameters)}" if case.parameters else name: text
        for case, plan in zip(cases, plans[:: len(plans) // len(cases)], strict=True)
        for name, text in plan.settings.problem.derived(first.dim).items()
    }
    config, warnings = config | view.describe(), list(dict.fromkeys(warnings))
    return Study(document, plans, rate_by, tolerance, config, derived, warnings)


def _read_rate_by(document: Document) -> str:
    """The size that rates refer to. By default it is the one that the levels differ in."""
    usual = "unknowns" if document.get("mesh", "adapt") is not None else "h"
    usual = "dt" if len(document.listed(("time", "steps"))) > 1 else usual
    rate_by = document.setting("rate_by", list(dict.fromkeys([usual, *RATE_BY])))
    if rate_by == "dt" and document.get("time", "steps") is None:
        raise document.error(("rate_by",), "dt needs time.scheme and time.steps. Remove this key.")
    if usual == "dt" != rate_by:
        raise document.error(
            ("rate_by",), "a list of steps has its rates against dt. Remove this key."
        )
    return rate_by


def _written_time(document: Document, plan: Plan) -> dict[str, Any]:
    """The section `time`, with its lists, and with a formula for the end if that has one."""
    assert plan.settings.time
    section, end = plan.settings.time.describe(), document.get("time", "end")
    section |= {"end": end} if isinstance(end, str) and NAME.search(end) else {}
    section |= {"scheme": schemes} if len(schemes := read_schemes(document)) > 1 else {}
    return section | ({"steps": [time.steps for time in plan.times]} if plan.times else {})


def _read_norms(document: Document, problem: Problem) -> tuple[str, ...]:
    """The norms, which for an eigenvalue problem are by default the errors of all its values."""
    of_values, key = eigenvalue_norms(problem.eigenvalue_count), ("norms",)
    equation = equation_named(problem.equation)
    known = [*of_values, ESTIMATOR] if of_values else [*equation.norms, L2_MAX]
    listed = document.listed(key, of_values or equation.default_norms)
    choices = [*dict.fromkeys([*known, ESTIMATOR])]
    for name in map(str, listed):
        if not of_values and name.lower() in NORMS_IN_TIME and name.lower() not in choices:
            message = f"the {equation.name} equation has no norm {name}."
            raise document.error(key, f"{message} Choose from {', '.join(equation.norms)}.")
    norms = tuple(dict.fromkeys(document.choice(key, name, choices) for name in listed))
    if L2_MAX in norms and not problem.end:
        raise document.error(
            key, f"{L2_MAX} is taken over time. Add 'time: {{end: 1}}', or take l2."
        )
    if ESTIMATOR in norms and not equation.has_estimator:
        raise document.error(
            key, f"the {equation.name} equation has no estimator. Ask for other norms."
        )
    return norms


def read_settings(case: Case, source: Source) -> tuple[Settings, list[Finding]]:
    """The problem, its time, the norms and the solver, with a notice if the default u is taken.

    Of a list of time steps, the settings have the last.
    """
    document = case.document
    solver = document.setting("solver", solver_names())
    start = document.setting("start", STARTS)
    condition = document.truth(("condition",), False)
    section = {k: v for k, v in (document.get("problem") or {}).items() if v is not None}
    equation = equation_named(section.get("equation"))
    with document.blaming("solver"):
        equation.check_solver(solver)
    if condition and equation.field.has_pressure:
        raise document.error(("condition",), NO_SADDLE_MATRIX)
    if _starts_at_zero(document.get("mesh", "domain")):
        section.setdefault("theta_from", 0)
    notices = []
    entries = [*section.get("boundary", []), *section.get("interfaces", [])]
    has_values = any(entry and entry.keys() & _VALUE_KEYS for entry in entries)
    has_data = section.keys() & {"exact", "source", "dirichlet", "initial", "eigenvalues"}
    if not (has_values or has_data):
        with document.blaming("problem"):
            equation.bounds(source.dim)  # It refuses a dimension that has no example.
        section = section | {
            k: x for k, x in equation.example(source.dim).items() if k not in section
        }
        u = str(section["exact"]).replace("'", "")
        p = f", with p = {section['pressure']}" if equation.is_flow else ""
        statement = f"No data were given, so the exact solution is u = {u}{p}."
        notices.append(Finding("default-problem", "", statement))
    with document.blaming("problem"):
        problem = Problem(**section)
    time = next(reversed(read_times(document, problem.parameters or {})), None)
    with document.blaming("problem"):
        problem = problem.until(time.end if time else None)
        problem.check(source.dim, base.mesh if (base := loaded_of(source)) else None)
    notices += sequences.check_use(case, problem)
    norms = _read_norms(document, problem)
    return Settings(problem, norms, solver, condition, start, time), notices


def _starts_at_zero(domain: Any) -> bool:
    """Whether theta must start at 0 to be continuous in this domain, which `solve` heeds too."""
    names = domain if isinstance(domain, dict) else [domain]
    return any(str(name).lower() in ("slit", "sector") for name in names)


def _study_settings(case: Case, sequence: MeshSequence) -> tuple[Settings, list[Finding]]:
    """The settings and their notices, with the norms that a study on this sequence has."""
    document = case.document
    settings, notices = read_settings(case, sequence.sources[0])
    equation = equation_named(settings.problem.equation)
    if sequence.adapt and not equation.has_estimator:
        message = f"the {equation.name} equation has no estimator to adapt by. Remove this key."
        raise document.error(("mesh", "adapt"), message)
    if sequence.adapt and settings.time:
        message = "a mesh cannot be adapted to a problem in time. Remove this key, or 'time'."
        raise document.error(("mesh", "adapt"), message)
    # The search for a reference knows the layers of no plug-in's equation.
    is_known = equation.has_estimator if isinstance(equation, Elliptic) else equation.has_estimates
    if settings.needs_reference and not sequence.adapt and not is_known:
        message = f"the {equation.name} equation has no estimates of its errors."
        remedy = "Give an exact solution, as problem.exact."
        remedy = "List the true eigenvalues." if settings.problem.eigenvalue_count else remedy
        raise document.error(("problem",), f"{message} {remedy}")
    asked = tuple(dict.fromkeys([*settings.norms, ESTIMATOR])) if sequence.adapt else settings.norms
    if settings.problem.has_exact:
        return replace(settings, norms=asked), notices
    if sequence.adapt:  # A reference needs the finest mesh from the start.
        norms, limit = [ESTIMATOR], "an adaptive run has only the estimator"
    else:
        norms = [norm for norm in asked if norm in ESTIMATED_NORMS or eigenvalue_number(norm)]
        *others, last = (norm for norm in ESTIMATED_NORMS[:-1] if norm in equation.norms)
        limit = f"only {', '.join(others)} and {last} can be estimated"
        limit += ", beside the estimator" if equation.has_estimator else ""
    limit = f"with no exact solution, {limit}."
    if not norms:
        raise document.error(("norms",), f"{limit} Ask for these, or give problem.exact.")
    dropped = ", ".join(norm for norm in asked if norm not in norms)
    if dropped and document.get("norms"):
        statement = f"{limit} Left out: {dropped}."
        notices.append(Finding("norms-left-out", document.place(("norms",)), statement))
    return replace(settings, norms=tuple(norms)), notices


def _read_expect(document: Document) -> tuple[dict[str, float | str], float]:
    """The expected orders and the tolerance. An order stays text if it uses k or a parameter."""
    expect: dict[str, float | str] = {}
    tolerance, parameters = DEFAULT_TOLERANCE, document.get("problem", "parameters")
    for name, value in (document.get("expect") or {}).items():
        is_formula = isinstance(value, str) and name != "tolerance"
        names = set(NAME.findall(value)) if is_formula else set()
        if isinstance(parameters, dict) and names & parameters.keys():
            expect[name] = value
        elif names & {"k", "K"}:
            expect[name] = compact(document, ("expect", name), value)
        elif value is not None:
            number = document.real(("expect", name), value)
            if number < 0:
                raise document.error(("expect", name), f"found {value}. It cannot be negative.")
            if name == "tolerance":
                tolerance = number
            else:
                expect[name] = number
    return expect, tolerance


def _expected(document: Document, expect: dict[str, float | str], plan: Plan) -> dict[str, float]:
    """The order that each norm should show: as the config says, or else the theory."""
    names = {**(plan.settings.problem.parameters or {}), "k": plan.method.k}
    orders: dict[str, float] = {
        n: plan.method.expected_order(n, plan.settings.equation.order == 4)
        for n in plan.settings.norms
    }
    if plan.method.geometry == "curved" and is_curved(plan.sequence.sources[0]):
        # The transfer to a curve errs by h² times the gradient's error, which λ feels in full.
        for norm in filter(eigenvalue_number, orders):
            orders[norm] = min(orders[norm], plan.method.order + 2)
    if time := plan.settings.time:
        most = order_in_h(time, plan.method.k, plan.settings.problem.parameters or {})
        orders = {n: time.order if plan.times else min(own, most) for n, own in orders.items()}
    for norm, order in expect.items():
        with document.blaming("expect", norm):
            orders[norm] = parse_number(order, names) if isinstance(order, str) else order
    return {norm: orders[norm] for norm in plan.settings.norms}


def _plans(
    case: Case, sequence: MeshSequence, methods: list[Method], settings: Settings, remote: bool
) -> list[Plan]:
    """The runs on one sequence, whose sizes and selectors are checked."""
    problem, finest, withheld = settings.problem, sequence.finest, None
    document, structure = case.document, Structure.DEFINITE
    weight = settings.equation.field.weight(finest.dim)
    if settings.equation.order == 4 and is_curved(finest):
        _check_flat_plate(document, methods, settings)

    def check_sizes() -> None:
        size = finest.dim, *finest.size()
        for method in methods:
            if not remote:
                cost.check_size(*size, method, finest.name, structure, weight)
            if isinstance(finest, Generated):  # A file's matrix is counted as it is solved.
                cost.MatrixSize.least(*size, method).check(settings.solver, finest.name, structure)

    with document.blaming(*sequence.key):
        check_sizes()
        for source in dict.fromkeys(sequence.sources):
            if isinstance(source, Generated):
                source.family.check(source.n)
    of_files = []
    for source in _trial_sources(sequence, problem):
        with document.blaming(*sequence.key):
            mesh = MeshStore().take(source)
        check_curves(document, mesh)
        with document.blaming("problem"):
            data = problem.on(mesh)
        structure = min(structure, Posed(data).structure(mesh.dim))
        if isinstance(source, Loaded):
            of_files.append(data)
    if structure < Structure.DEFINITE:
        with document.blaming("solver"):
            check_solver(settings.solver, structure)
        with document.blaming(*sequence.key):
            check_sizes()
    for method in methods if sequence.adapt else ():
        _check_adaptive(document, sequence, method, remote)
    # The meshes of a family, and the refinements of a file, have one domain.
    files = [source for source in sequence.sources if isinstance(source, Loaded)]
    if settings.needs_reference and len(files) > 1:
        withheld = domain_change(files, problem)
    elif settings.needs_reference and isinstance(finest, Generated) and len(sequence.sources) > 1:
        withheld = moving_regions(finest.family, problem)
    missing = missing_curves(of_files)
    plans = [
        _in_time(document, Plan(sequence, method, settings, withheld, {}, structure, missing))
        for method in methods
    ]
    with document.blaming(*sequence.key):
        for plan in plans:
            if plan.finest and not plan.times and not remote:
                source, method = first_reference(plan.finest, plan.method)
                what = f"The reference for the estimates, on {source.name},"
                cost.check_size(source.dim, *source.size(), method, what, structure, weight)
    return plans


def _check_flat_plate(document: Document, methods: list[Method], settings: Settings) -> None:
    if any(method.geometry == "curved" for method in methods):
        raise document.error(("mesh",), NO_CURVED_PLATES)
    if settings.needs_reference:
        raise document.error(
            ("problem",),
            "the errors of a plate cannot be estimated on curves, since each level has another "
            "polygon. Give problem.exact.",
        )


def _in_time(document: Document, plan: Plan) -> Plan:
    """The plan with its steps checked. A list of them makes a level of each, on one mesh."""
    parameters, sources = plan.settings.problem.parameters or {}, plan.sequence.sources
    times = read_times(document, parameters)
    with document.blaming("time", "steps"):
        for time, source in product(times, sources):
            rough = source.size()[0] ** (-1 / source.dim)  # No more is known before a mesh is made.
            h = source.mesh.h if isinstance(source, Loaded) else rough
            if isinstance(time.steps, str):
                check = time.formula_at if "h" in NAME.findall(time.steps) else time.on
                check(names_of(source, h, plan.method), parameters)
    if len(times) < 2:
        return plan
    if len(sources) > 1:
        raise document.error(
            ("time", "steps"),
            "a list of steps is a study in time, on one mesh. Give one level, or a formula for the "
            "steps, such as n^2.",
        )
    return replace(plan, sequence=replace(plan.sequence, sources=sources * len(times)), times=times)


def _trial_sources(sequence: MeshSequence, problem: Problem) -> list[Source]:
    """The meshes on which to try the problem, for an idle selector or an indefinite matrix."""
    sources: list[Source] = list(map(unrefined, sequence.sources))
    if isinstance(sources[0], Loaded):
        return list(dict.fromkeys(sources))
    coarsest = min(sources, key=lambda source: source.size()[0])
    given = problem.describe()
    has_mappings = any(isinstance(value, dict) for value in given.values())
    selects = problem.boundary or problem.interfaces or has_mappings
    # Only a coefficient outside the leading term can make the matrix less than definite.
    equation = equation_named(problem.equation)
    is_worth_trying = selects or given.keys() & (equation.keys.keys() - {equation.metric})
    is_small = coarsest.size()[0] <= MOST_TRIAL_CELLS
    has_curves = isinstance(coarsest, Generated) and coarsest.family.curves
    return [coarsest] if has_curves or (is_worth_trying and is_small) else []


def _check_adaptive(
    document: Document, sequence: MeshSequence, method: Method, remote: bool
) -> None:
    adapt, first = sequence.adapt, sequence.sources[0]
    assert adapt
    if not (method.order or adapt.unknowns or adapt.steps):
        raise document.error(
            ("mesh", "adapt"),
            f"with k = {method.k} and q = {method.q} the method does not converge, so no "
            "tolerance would be met. Give unknowns or steps too.",
        )
    if adapt.unknowns and not remote and not adapt.tolerance and not adapt.steps:
        with document.blaming("mesh", "adapt", "unknowns"):
            cost.check_size(first.dim, *adapt.size(first, method), method, "The last mesh")


def saved_sequences(results: Results, allow_outside: bool = False) -> list[MeshSequence]:
    """The sequences of saved results; none if their files can no longer be read."""
    config = {name: results["config"].get(name) for name in ("problem", "mesh", "time")}
    try:
        cases = sequences.read_study_cases(read_document(config))
        found, _ = sequences.read_sequences(cases, allow_outside)
    except WgcliError as error:
        finding = Finding("meshes-unreadable", "", f"The study's meshes cannot be read. {error}")
        warnings.warn(finding, WgcliWarning, stacklevel=1)
        return []
    return [sequence for own in found for sequence in own]


def check_keys(document: Document) -> None:
    """Refuse any key that means nothing where it stands."""
    _check_mapping(document, (), TOP_KEYS)
    problem, equation = document.get("problem"), equation_of(document)
    allowed = (*keys_of(equation), "equation")
    allowed += ("gradient",) if _holds_callable(problem) else ()
    expect = document.get("expect")
    of_values = filter(eigenvalue_number, map(str, expect if isinstance(expect, dict) else ()))
    sections = SECTIONS | {"problem": allowed, "expect": (*SECTIONS["expect"], *of_values)}
    for section, keys in sections.items():
        for key in entry_keys(document) if section == "method" else [(section,)]:
            _check_mapping(document, key, keys)
    _check_mapping(document, ("mesh", "adapt"), ADAPT_KEYS)
    for name in LISTS:
        entries, example = document.get("problem", name), example_in_list(equation, name)
        if entries is not None and not isinstance(entries, list):
            raise document.error(("problem", name), f"give a list, with lines like '- {example}'.")
        for index in range(len(entries or [])):
            _check_mapping(document, ("problem", name, index), keys_in_list(equation, name))


def _holds_callable(value: Any) -> bool:
    """Whether a value holds a callable, or the text by which saved results name one."""
    if isinstance(value, dict):
        value = [*value, *value.values()]
    if isinstance(value, list):
        return any(map(_holds_callable, value))
    return callable(value) or str(value).startswith(STAND_IN)


def _check_mapping(document: Document, key: Key, known: Sequence[str]) -> None:
    mapping = document.get(*key)
    listed = ", ".join(known)
    if mapping is not None and not isinstance(mapping, dict):
        hint = " Put a space after the colon." if re.match(r"\w+:\S", str(mapping)) else ""
        message = f"found {mapping!r} where keys belong.{hint} The keys are {listed}."
        raise document.error(key, message)
    for name in mapping or {}:
        if name not in known:
            message = f"unknown key '{name}'.{_hint(name, known)} The keys are {listed}."
            raise document.error((*key, name), message)


def _hint(name: str, known: Sequence[str]) -> str:
    if name == "schema":
        return " If these are saved results, `wgcli report` shows them."
    if name.replace("-", "_") == "allow_outside":
        return " A config cannot allow that, since it may come with the mesh. Pass --allow-outside."
    if name in ("plugin", "plugins"):
        return " A config never runs code. Pass the file with --plugin."
    if ":" in name:
        return " Put a space after the colon."
    if name == "nu" and "viscosity" in known:
        return " Did you mean 'viscosity'?"
    if _SYNONYMS.get(name.lower()) in known:
        return f" Did you mean '{_SYNONYMS[name.lower()]}'?"
    owners = [own.name for own in EQUATIONS.values() if name in own.config_keys]
    if owners and "equation" in known:
        return f" It belongs to 'equation: {' or '.join(owners)}'."
    if known == ADAPT_KEYS:
        return suggest(_ADAPT_SYNONYMS.get(name, name), known)
    if name in TOP_KEYS:
        return " It belongs at the top level, with no indentation."
    if name in ADAPT_KEYS and known == SECTIONS["mesh"]:
        return f" Did you mean 'adapt: {{{name}: ...}}'?"
    homes = [section for section, keys in SECTIONS.items() if name in keys]
    if homes:
        return f" Did you mean '{key_name((homes[0], name))}'? It belongs under '{homes[0]}'."
    return suggest(name, known)
