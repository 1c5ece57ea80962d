"""What tables show of a level or a mesh, each figure with as many digits as are right."""

import sys
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from math import ceil, floor, log10
from typing import Any

from wgcli.method import ESTIMATOR, STRESS, eigenvalue_norms, eigenvalue_number
from wgcli.report.methods import Kind, kind_of, norm_name
from wgcli.report.tabular.grid import MARK, MISSING, Column, Role
from wgcli.report.typeset import math, number, phrase
from wgcli.study.results import Inspection, Level, Results, Run, schema
from wgcli.study.results.rates import at_round_off
from wgcli.study.results.schema import SOLUTION, OnMesh, Probe
from wgcli.study.results.view import View, shown_error
from wgcli.support.text import coordinate_names, format_point, plural

_DIGITS = 10  # A value has at most so many.
_ERROR_DIGITS, _LEAST_ERROR_DIGITS = 4, 2  # Rounding to one digit could add a third to an error.
BELOW = "<"  # This stands before the floor of an error that is round-off.

_ERROR, _RATE, _VALUE = len("1.234e-05"), len("1.98"), len("1.234567891e-05")
_PLAIN_H = 1e-3  # From here up, a paper writes h with no power of ten.

Facts = list[tuple[str, object]]  # Each row has a name and a value.


def _right_digits(value: float, error: float, most: int) -> int:
    """The significant digits whose unit is at least twice the error."""
    if not (value and error):
        return most
    unit = ceil(log10(2 * error))
    return min(most, floor(log10(abs(value))) + 1 - unit)


def format_error(value: float | None, error: float = 0.0) -> str:
    """Four significant digits, or those that its own error leaves right."""
    if value is None:
        return MISSING
    digits = max(_right_digits(value, error, _ERROR_DIGITS), _LEAST_ERROR_DIGITS)
    return f"{value:.{digits - 1}e}"


def format_rate(value: float | None, decimals: int = 2) -> str:
    # Adding zero turns -0.0 into 0.0.
    return MISSING if value is None else f"{round(value, decimals) + 0.0:.{decimals}f}"


def format_value(value: float | None, error: float = 0.0) -> str:
    """Ten significant digits, for integrals and the like, or those that the error leaves right."""
    if value is None:
        return MISSING
    digits = _right_digits(value, error, _DIGITS)
    return f"{value + 0.0:.{digits}g}" if digits > 0 else "0"


def _r_text(record: OnMesh) -> str:
    least, most = record["r_min"], record["r_max"]
    return str(least) if least == most else f"{least}-{most}"


def mark(level: Level, figure: str) -> str:
    return MARK if schema.doubt(level, figure) else ""


def error_text(level: Level, norm: str, relative: bool) -> str:
    """A level's error. Of one that is round-off, it says only that it is below its floor."""
    error, absolute = shown_error(level, norm, relative), level["errors"].get(norm)
    if error is None:
        return MISSING
    if "digits" in level:
        figure = f"{norm}_relative" if relative else norm
        return _imported_text(level, error, figure) + mark(level, norm)
    if not absolute:
        return format_error(error) + mark(level, norm)
    if at_round_off(level, norm):
        bound = level["floors"][norm] * error / absolute
        unit = 10.0 ** floor(log10(bound))
        return f"{BELOW}{ceil(bound / unit) * unit:.0e}"
    known = error_accuracy(level, norm) * error / absolute
    return format_error(error, known) + mark(level, norm)


def _imported_text(level: Level, value: float, figure: str) -> str:
    """A figure with no digit that its file did not give."""
    return f"{value:.{min(_given_digits(level, figure), _ERROR_DIGITS) - 1}e}"


def _given_digits(level: Level, figure: str) -> int:
    return max(level.get("digits", {}).get(figure, _DIGITS), 1)


def rate_text(level: Level, norm: str) -> str:
    """A level's rate, which has only one decimal if its error has only two digits."""
    digits = _right_digits(level["errors"].get(norm) or 0.0, error_accuracy(level, norm), _DIGITS)
    digits = min(digits, _given_digits(level, norm), _given_digits(level, f"{norm}_relative"))
    return format_rate(level["rates"][norm], 2 if digits > _LEAST_ERROR_DIGITS else 1)


def error_accuracy(level: Level, norm: str) -> float:
    return level.get("error_accuracy", {}).get(norm, 0.0)


def value_text(level: Level, value: float, kind: str = "values") -> str:
    """A figure that is read off the level's solution. `kind` is as in its `accuracy`.

    Where that is not known, one that lies below the last digit of the largest of its kind is 0.
    """
    if not (error := schema.accuracy([level], kind)) and kind != "integral":
        others = level["fluxes"].values() if kind == "fluxes" else (level["min"], level["max"])
        if abs(value) < 10**-_DIGITS * max(map(abs, schema.numbers_in(others)), default=0):
            value = 0.0
    return format_value(value, error) + mark(level, SOLUTION)


def by_component(name: str, figure: Any) -> list[tuple[str, Any]]:
    """A figure under its name. Of a vector, each component has its own, such as "min u1"."""
    if not isinstance(figure, list):
        return [(name, figure)]
    return [(f"{name} u{number}", value) for number, value in enumerate(figure, 1)]


def _fluxes_by_component(part: str, flux: Any) -> list[tuple[str, Any]]:
    if not isinstance(flux, list):
        return [(f"flux: {part}", flux)]
    axes = coordinate_names(len(flux))
    return [(f"force {axis}: {part}", value) for axis, value in zip(axes, flux, strict=True)]


@dataclass(frozen=True)
class Readout:
    """A column, with the text that it shows of a level."""

    column: Column
    text: Callable[[Level], str]
    norm: str = ""  # The column holds this norm's error or rate.
    needs: tuple[str, ...] = ()  # It reads these keys, which an imported level may lack.

    def serves(self, level: Level) -> bool:
        """Whether the level has what it shows. In a comparison, that may not be so."""
        return all(key in level for key in self.needs) and self.norm in ("", *level["errors"])

    def but(self, **changes: Any) -> "Readout":
        """The same readout, with these changes to its column."""
        return replace(self, column=replace(self.column, **changes))


def level_readout(runs: Sequence[Run]) -> Readout | None:
    """The readout that tells the levels of a run apart, unless only their size can."""
    names = [name for run in runs for name in run["meshes"]]
    if all(schema.is_adaptive(run) for run in runs if run["levels"]):
        return Readout(Column("step", width=4, role=Role.KEY), lambda level: str(level["step"]))
    if all(map(schema.is_in_time, runs)):
        return _steps(Role.KEY)
    if all(level["n"] is not None for run in runs for level in run["levels"]):
        width = max(len(name.rpartition("=")[2]) for name in names)
        return Readout(Column(math("n", "n"), True, width, Role.KEY), lambda level: str(level["n"]))
    if any(map(schema.is_imported, runs)):
        return None
    return Readout(
        Column("mesh", False, max(map(len, names)), Role.KEY), lambda level: level["mesh"]
    )


def _steps(role: Role) -> Readout:
    column = Column("steps", width=5, role=role, spare=0 if role is Role.KEY else 2)
    return Readout(column, lambda level: str(level["steps"]), needs=("steps",))


def detail_readouts(view: View, size: str, keys: Collection[str]) -> list[Readout]:
    """The sizes of a level and its r. `size` names the one that the rates refer to, if any.

    The figures of time steps and of Newton's method follow, if they are among the `keys`.
    """
    cells, unknowns = Column("cells", width=7, spare=4), Column("unknowns", width=8, spare=1)
    readouts = [
        Readout(Column(math("h", "h"), width=_ERROR, spare=3), _h_text),
        Readout(cells, lambda level: str(level["cells"]), needs=("cells",)),
        Readout(unknowns, lambda level: str(level["unknowns"]), needs=("unknowns",)),
        Readout(Column(math("r", "r"), width=3, spare=2), _r_text, needs=("r_min", "r_max")),
    ]
    of_drivers = [
        _steps(Role.DETAIL),
        _optional(Column(math("dt", r"\Delta t"), width=_ERROR, spare=5), "dt", format_error),
        _optional(Column("newton", width=6, spare=1), "newton", str),
    ]
    readouts += [readout for readout in of_drivers if readout.needs[0] in keys]

    def placed(readout: Readout) -> Readout:
        name, spare = readout.column.title, readout.column.spare
        if name == size:
            return readout.but(role=Role.KEY, spare=0)
        return readout.but(role=Role.DETAIL, spare=0 if name in view.columns else spare)

    return list(map(placed, readouts))


def _h_text(level: Level) -> str:
    h, digits = level["h"], min(_given_digits(level, "h"), _ERROR_DIGITS)
    text = f"{h:.{digits - 1}e}"
    return math(text, f"{h:#.{digits}g}".rstrip(".")) if _PLAIN_H <= h < 10**digits / 10 else text


def error_readouts(
    results: Results, runs: Sequence[Run], kinds: Collection[Kind], rate_title: str
) -> list[Readout]:
    """The error in each norm of the runs, followed by its rate unless `rate_title` is empty."""
    estimated = schema.norms_of([run for run in runs if run["estimated"]])
    readouts, relative = [], View.of(results).relative
    for norm in schema.norms_of(runs):
        notes = ["est."] if norm in estimated and norm != ESTIMATOR else []
        notes += ["rel."] if relative else []
        qualifier = f" ({', '.join(notes)})" if notes else ""
        title = phrase(norm_name(norm, schema.problem_of(results), kinds), qualifier)
        error = partial(error_text, norm=norm, relative=relative)
        readouts.append(Readout(Column(title, width=_ERROR), error, norm))
        if rate_title:
            rate = Column(rate_title, width=_RATE, role=Role.RATE)
            readouts.append(Readout(rate, partial(rate_text, norm=norm), norm))
    return readouts


def with_eigenvalues(errors: list[Readout], levels: Iterable[Level]) -> list[Readout]:
    """The readouts of errors, with each eigenvalue before its own error and rate."""
    count = max((len(level.get("eigenvalues", ())) for level in levels), default=0)
    readouts = []
    for index, norm in enumerate(eigenvalue_norms(count)):
        over, text = math(norm, rf"\lambda_{{{index + 1}}}"), partial(eigenvalue_text, index=index)
        readouts.append(
            Readout(Column("value", width=_DIGITS + 1, over=over), text, needs=("eigenvalues",))
        )
        for own in (own for own in errors if own.norm == norm):
            title = own.column.title.replace(norm, "error")
            readouts.append(own.but(title=title, over=over))
    return readouts + [own for own in errors if not 0 < eigenvalue_number(own.norm) <= count]


def eigenvalue_text(level: Level, index: int) -> str:
    if index >= len(level["eigenvalues"]):
        return MISSING
    value = format_value(level["eigenvalues"][index], level["eigenvalue_accuracy"][index])
    return value + mark(level, SOLUTION)


def own_readouts(runs: Sequence[Run], kinds: frozenset[Kind], rated: bool) -> list[Readout]:
    """The readouts that runs like these show beside their errors."""
    runs, readouts = [run for run in runs if not schema.is_imported(run)], []
    of_u = [run for run in runs if not schema.has_eigenvalues(run)]
    if any(run["estimated"] and not schema.is_of_vector(run) for run in of_u):
        readouts += _figures("integral", 0, kinds)
        if rated and not all(map(schema.is_adaptive, runs)):
            column = Column("rate", width=_RATE, role=Role.RATE)
            readouts.append(_optional(column, "integral_rate", format_rate))
    elif ESTIMATOR in schema.norms_of(of_u):
        readouts.append(_optional(Column("effectivity", width=_RATE), "effectivity", format_rate))
    if any("condition" in level for run in runs for level in run["levels"][:1]):
        readouts.append(_optional(Column("condition", width=_ERROR), "condition", format_error))
    return readouts


def _optional(column: Column, key: str, format: Callable[[Any], str]) -> Readout:
    return Readout(column, lambda level: format(level.get(key)), needs=(key,))


def further_readouts(
    names: tuple[str, ...], levels: Iterable[Level], kinds: frozenset[Kind]
) -> list[Readout]:
    """The readouts that the key `columns` names, with each flux that any of the levels has."""
    readouts: list[Readout] = []
    levels = list(levels)
    count = max((len(own) for x in levels if isinstance(own := x.get("min"), list)), default=0)
    for name in names:
        if name == "flux":
            readouts += [own for part in flux_names(levels) for own in _fluxes(part, count)]
        elif name in _FIGURES:
            readouts += _figures(name, count, kinds)
        elif name in _OF_SOLVE:
            readouts.append(_OF_SOLVE[name])
    return readouts


def may_gain_columns(results: Results) -> bool:
    """Whether a later level may have a flux that the first has not, in a study that shows fluxes.

    Each file has its own groups, and so may each family and each domain of a sweep. Which boundary
    conditions are left with faces depends on the mesh.
    """
    mesh, problem = results["config"].get("mesh", {}), schema.problem_of(results)
    sweeps_domain = isinstance(mesh.get("domain"), dict) and results["runs"][0].get("swept")
    has_other_groups = "files" in mesh or isinstance(mesh.get("family"), list) or sweeps_domain
    return "flux" in View.of(results).columns and bool(has_other_groups or problem.get("boundary"))


def _component_text(level: Level, figure: Any, index: int | None, kind: str) -> str:
    """A scalar's figure if the index is None, or else a component, as far as the level has that."""
    values: dict[int | None, Any] = {None: figure}
    if isinstance(figure, list):
        values = dict(enumerate(figure))
    return MISSING if (value := values.get(index)) is None else value_text(level, value, kind)


def _fluxes(part: str, count: int) -> list[Readout]:
    """The flux through a part, or for a vector of so many components each force."""

    def text(level: Level, index: int | None) -> str:
        return _component_text(level, level.get("fluxes", {}).get(part), index, "fluxes")

    named = _fluxes_by_component(part, list(range(count)) or None)
    return [Readout(Column(name, width=_VALUE), partial(text, index=i)) for name, i in named]


def _iterations(level: Level) -> str:
    """The number of iterations, of which a direct solver has none."""
    return str(level["solver"]["iterations"] or MISSING)


_FIGURES = {"min": r"\min", "max": r"\max", "integral": r"\int"}
_OF_SOLVE = {
    "iterations": Readout(Column("iterations", width=4), _iterations, needs=("solver",)),
    "seconds": _optional(Column("seconds", width=7), "seconds", lambda own: f"{own['total']:.2f}"),
}


def _figures(key: str, count: int, kinds: frozenset[Kind]) -> list[Readout]:
    """One of `_FIGURES`, for a scalar or for so many components.

    Another scheme's solution is its potential, and need not be u0.
    """

    def text(level: Level, index: int | None) -> str:
        return _component_text(
            level, level.get(key), index, "integral" if key == "integral" else "values"
        )

    readouts, letter = [], "0" if kinds == {Kind.WEAK_GALERKIN} else "h"
    for name, index in by_component(key, list(range(count)) or None):
        u = f"u_{letter}" if index is None else f"u_{{{letter},{index + 1}}}"
        column = Column(math(name, f"{_FIGURES[key]} {u}"), width=_VALUE)
        readouts.append(Readout(column, partial(text, index=index), needs=(key,)))
    return readouts


def flux_names(levels: Iterable[Mapping[str, Any]]) -> list[str]:
    """The parts of the boundary that any of the levels has a flux through, with the total last."""
    names = dict.fromkeys(name for level in levels for name in level.get("fluxes", ()))
    return sorted(names, key=lambda name: name == "total")


def named_probes(level: Level) -> Iterator[tuple[str, Probe]]:
    """Each probe after a text for its point, which no other point has."""
    probes = level.get("probes", [])
    counts = Counter(map(_point_text, {tuple(probe["point"]) for probe in probes}))
    for probe in probes:
        text = _point_text(probe["point"])
        yield text if counts[text] == 1 else f"({', '.join(map(str, probe['point']))})", probe


def _point_text(point: Sequence[float]) -> str:
    """A point whose decimals have the digits that were typed. A value such as 1/3 is rounded."""

    def coordinate(x: float) -> str:
        rounded, typed = format_point([x]).strip("()"), f"{x:.{sys.float_info.dig}g}"
        return typed if float(typed) == x and float(rounded) != x else rounded

    return f"({', '.join(map(coordinate, point))})"


def _degrees(record: OnMesh) -> Facts:
    return [
        (math("r", "r"), _r_text(record)),
        ("stabilized cells", record["stabilized_cells"]),
        ("short faces", record["short_faces"]),
    ]


def level_facts(level: Level) -> Facts:
    """What the table of one solve says."""
    solver = level["solver"]
    steps = f", {plural(solver['iterations'], 'iteration')}" if solver["iterations"] else ""
    facts: Facts = [
        ("dimension", level["dim"]),
        ("cells", level["cells"]),
        ("faces", level["faces"]),
        (math("h", "h"), format_error(level["h"])),
        ("unknowns", level["unknowns"]),
        *_degrees(level),
    ]
    if "steps" in level:
        facts.append(("time steps", level["steps"]))
    if "newton" in level:
        facts.append(("Newton steps", level["newton"]))
    for index, norm in enumerate(eigenvalue_norms(len(level.get("eigenvalues", ())))):
        facts.append((math(norm, rf"\lambda_{{{index + 1},h}}"), eigenvalue_text(level, index)))
    relative = View.of(level).relative
    scheme = level.get("config", {}).get("method", {}).get("scheme")
    for norm in level["errors"]:
        parts = [norm_name(norm, schema.problem_of(level), [kind_of(scheme)])]
        if norm != ESTIMATOR:
            parts.append(" error (est.)" if level["estimated"] else " error")
        if relative:
            parts.append(" (rel.)")
        facts.append((phrase(*parts), error_text(level, norm, relative)))
    if "estimator" in level and ESTIMATOR not in level["errors"]:
        known = error_accuracy(level, ESTIMATOR)
        facts.append((ESTIMATOR, format_error(level["estimator"], known) + mark(level, SOLUTION)))
    if "effectivity" in level and not level["estimated"]:
        facts.append(("effectivity", format_rate(level["effectivity"])))
    for key in ("integral", "min", "max"):
        kind = "integral" if key == "integral" else "values"
        facts += [
            (name, value_text(level, x, kind)) for name, x in by_component(key, level.get(key))
        ]
    for point, probe in named_probes(level):
        facts += _probe_facts(level, point, probe)
    for part, flux in level["fluxes"].items():
        facts += [
            (name, value_text(level, x, "fluxes")) for name, x in _fluxes_by_component(part, flux)
        ]
    if "peclet" in level:
        facts.append(("cell Peclet number", format_error(level["peclet"])))
    if "condition" in level:
        facts.append(("condition number", format_error(level["condition"])))
    seconds = f"{level['seconds']['total']:.2f}"
    return [*facts, ("solver", solver["name"] + steps), ("seconds", seconds)]


def probed_values(probe: Probe) -> Iterator[tuple[str, float | None, Sequence[float]]]:
    """The name, value and any range of each component at a probe, and of a pressure or stress."""
    values, ends = schema.numbers_in([probe["value"]]), probe.get("range", [])
    ranges = list(zip(*(schema.numbers_in([end]) for end in ends), strict=True))
    for index, value in enumerate(values):
        name = f"u{index + 1}" if isinstance(probe["value"], list) else "u"
        yield name, value, ranges[index] if ranges else ()
    if "pressure" in probe:
        yield "p", probe["pressure"], probe.get("pressure_range", ())
    stress, bounds = probe.get("stress", []), probe.get("stress_range", [])
    for i, j in combinations_with_replacement(range(len(stress)), 2):
        yield f"sigma{i + 1}{j + 1}", stress[i][j], [bound[i][j] for bound in bounds]


def _probe_facts(level: Level, point: str, probe: Probe) -> Iterator[tuple[str, object]]:
    for name, value, ends in probed_values(probe):
        kind = "values" if name.startswith("u") else STRESS
        yield f"{name} at {point}", "outside" if value is None else value_text(level, value, kind)
        if ends:
            parts = (value_text(level, end, kind).partition(MARK) for end in ends)
            texts = (phrase(number(digits), sign) for digits, sign, _ in parts)
            subject = "" if name == "u" else f" of {name}"
            yield f"range{subject} at {point}", phrase(*texts, between=" to ")


def inspection_facts(found: Inspection) -> Facts:
    ranges = (f"[{', '.join(map(format_value, ends))}]" for ends in found["bounding_box"])
    facts: Facts = [
        ("dimension", found["dim"]),
        ("points", found["points"]),
        ("cells", found["cells"]),
        ("non-convex cells", found["nonconvex_cells"]),
        ("most faces of a cell", found["max_faces_per_cell"]),
        ("faces", found["faces"]),
        ("boundary faces", found["boundary_faces"]),
        ("components", found["components"]),
        ("measure", format_value(found["measure"])),
        ("boundary measure", format_value(found["boundary_measure"])),
        ("bounding box", " x ".join(ranges)),
        (math("h", "h"), format_error(found["h"])),
    ]
    facts += [(f"group {name}", plural(n, "face")) for name, n in found["groups"].items()]
    facts += [(f"region {name}", plural(n, "cell")) for name, n in found["regions"].items()]
    facts += _degrees(found)
    facts += [(name, format_error(value)) for name, value in found["stability"].items()]
    return facts + [("repair", text) for text in found["repairs"] or ["none"]]
