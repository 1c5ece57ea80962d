"""Errors on a logarithmic axis, in panels by norm and family, with reference slopes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import product
from typing import Any

from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from wgcli.errors import ConfigError
from wgcli.method import ESTIMATOR, eigenvalue_number
from wgcli.report.drawing.style import INK, literal, new_figure, render
from wgcli.report.equation import with_equation
from wgcli.report.tabular.grid import MARK
from wgcli.report.tabular.tables import label
from wgcli.report.typeset import greek, letter
from wgcli.study.results import Level, Results, Run, view
from wgcli.study.results.origins import evaluated_values
from wgcli.study.results.rates import at_round_off
from wgcli.study.results.schema import (
    doubt,
    file_of,
    is_adaptive,
    is_imported,
    is_in_time,
    levels_of,
    norms_of,
    parameter_label,
    problem_of,
)
from wgcli.study.results.traits import FAMILY, Sort, Trait, grouped, is_on_one_mesh, traits_of
from wgcli.study.results.view import View
from wgcli.support.text import suggest

SIZES = ("h", "unknowns", "dt")  # These axes change by level, and others from run to run.

Point = tuple[float, float]

_AXES = {"h": "$h$", "k": "$k$", "dt": r"$\Delta t$"}
_NORMS = {
    "l2": "$L^2$ error",
    "h1": "$H^1$ error",
    "energy": "energy error",
    "h1_discrete": "discrete $H^1$ error",
    "l2_projected": "projected $L^2$ error",
    "energy_projected": "projected energy error",
    "triple_bar": "$|||Q_h u - u_h|||$",
    "stress": "stress error",
    "pressure": "pressure error",
    "linf": r"$L^\infty$ error",
    "l2_max": "largest $L^2$ error",
    "estimator": r"estimator $\eta$",
}
# Colour-blind readers can tell Okabe and Ito's colours apart. In grey, the markers serve.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_MARKERS = "os^Dv<>P"
_DASHES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))  # Their number is prime to the markers'.
_MOST_COLUMNS = 4  # So many panels can be read across a page.

_DECADE = 10  # A parameter that spans a smaller factor is on a linear axis.
_LEAST_STEP = 0.02  # A last stretch that is shorter in the logarithm of the size shows no slope.
_GAP = 0.035  # This share of the height lies between a line and its slope's triangle.
_LEAST_PLAIN, _MOST_PLAIN = 1e-3, 1e5  # Ticks between these are short with no power of ten.
# From so many decades on, each kind of tick gives an axis about two labels or more.
_POWERS_OF_TEN, _ONE_TWO_FIVE, _LOGARITHMIC = 1.8, 0.7, 0.45


@dataclass(frozen=True)
class Series:
    """One line of a plot. Its `colour` and `marker` say what they stand for, such as "k = 2"."""

    norm: str
    family: str
    colour: str
    marker: str
    slope: float  # This is expected against the plot's axis. It is 0 if none is.
    points: list[Point] = field(default_factory=list)  # They run from coarse to fine.
    noise: list[Point] = field(default_factory=list)  # These of the points are at round-off.
    marked: list[Point] = field(default_factory=list)  # These further points are in doubt.


def _across_runs(runs: Sequence[Run]) -> dict[str, list[Any]]:
    """The position of each run on k and on each swept value, if all have a number there."""
    axes: dict[str, list[Any]] = {"k": [run["k"] for run in runs]}
    for name, values in evaluated_values(runs).items():
        axes[parameter_label(name)] = values
    return {name: own for name, own in axes.items() if all(isinstance(x, int | float) for x in own)}


def _lacking_unknowns(runs: Sequence[Run]) -> list[Run]:
    return [run for run in runs if any("unknowns" not in level for level in run["levels"])]


def axes_for(runs: Sequence[Run]) -> list[str]:
    """What is worth plotting the errors against, the best first."""
    if all(map(is_in_time, runs)):
        return ["dt"]
    sizes = ["h"] if _lacking_unknowns(runs) else ["h", "unknowns"]
    if any(map(is_adaptive, runs)):
        return sizes[-1:]  # The largest diameter says nothing of adapted meshes.
    if is_on_one_mesh(runs):
        if view.degree_series(runs):
            return ["k", *sizes[1:]]
        return [name for name in _across_runs(runs) if name != "k"][:1] or sizes
    return sizes


def has_slopes(runs: Sequence[Run]) -> bool:
    """Whether a plot against a size shows expected slopes."""
    return not is_on_one_mesh(runs) and not all(map(is_imported, runs))


def check_axis(runs: Sequence[Run], against: str) -> None:
    lacking = {"unknowns": _lacking_unknowns(runs), "k": [r for r in runs if r["k"] is None]}
    if lacking.get(against):
        raise ConfigError(
            f"Errors cannot be plotted against {against}, which {file_of(lacking[against][0])} "
            f"does not give on every row. Add the column '{against}', or plot against h."
        )
    has_steps = all("dt" in level for run in runs for level in run["levels"])
    known = [size for size in SIZES if has_steps or size != "dt"] + [*_across_runs(runs)]
    if against not in known:
        raise ConfigError(
            f"Errors cannot be plotted against '{against}'.{suggest(against, known)} Choose from "
            f"{', '.join(known)}, or sweep a parameter over numbers."
        )


def series_of(results: Results, against: str) -> tuple[str, list[Series]]:
    """What all lines share, and the lines of every norm.

    The colour is for k, and the marker for what else varies but the family. Where k does not vary
    from line to line, the first thing that does has the colour.
    """
    runs = results["runs"]
    check_axis(runs, against)
    samples = [
        (p, level) for p, run in enumerate(runs) if run["expected"] for level in run["levels"]
    ]
    if not samples:
        raise ConfigError("There is nothing to plot: no level has errors.")
    is_across_runs = against not in SIZES or is_on_one_mesh(runs)
    along = axes_for(runs)[0] if against in SIZES and is_across_runs else against
    traits = [
        trait.at(place for place, _ in samples)
        for trait in traits_of(runs)
        if trait.name != along and not (trait.is_implied and trait.sort is Sort.METHOD)
    ]
    if is_across_runs and not is_on_one_mesh(runs):
        traits.append(_level_trait([level for _, level in samples]))
    # A family has its own panels, unless some line has none, or each method has its own family.
    panels = [t for t in traits[:1] if t.name == FAMILY and t.varies and not t.is_partial]
    panels = [family for family in panels if not family.follows_from(traits[1:])]
    varying = [trait for trait in traits if trait.varies and trait not in panels]
    colours, markers = _colours_and_markers(varying)
    positions, lines = _across_runs(runs).get(against), []
    groups = grouped(range(len(samples)), panels + varying)
    if colours and colours[0].is_degree:  # The methods of a list may begin with different k.
        groups.sort(key=lambda members: runs[samples[members[0]][0]]["k"] or 0)
    for members in groups:
        first, levels = members[0], [samples[member] for member in members]
        run = runs[levels[0][0]]
        own = [(positions[p] if positions else _size(x, against), x) for p, x in levels]
        if is_across_runs or not is_imported(run):  # Imported levels are from coarse to fine.
            own.sort(key=lambda pair: pair[0] if is_across_runs else _fineness(pair[1]))
        looks = label(panels, first), label(colours, first), label(markers, first)
        for norm in norms_of([runs[place] for place, _ in levels]):
            slope = 0.0 if is_across_runs else _slope(run, norm, against)
            line = Series(norm, *looks, slope)
            lines.append(_filled(line, own, View.of(results).relative, against in SIZES))
    return label([trait for trait in traits if not trait.varies], 0), lines


def _colours_and_markers(varying: list[Trait]) -> tuple[list[Trait], list[Trait]]:
    """The traits that each stands for.

    Colours stand for all if the first trait settles the others, or has only one value.
    """
    varying = sorted(varying, key=lambda trait: not trait.is_degree)
    is_settled = all(trait.follows_from(varying[:1]) for trait in varying)
    if is_settled or len(set(varying[0].values) - {""}) == 1:
        return sorted(varying, key=lambda trait: trait.is_degree), []
    return varying[:1], varying[1:]


def _level_trait(levels: list[Level]) -> Trait:
    if all("step" in level for level in levels):
        return Trait("step", Sort.FAMILY, tuple(str(level["step"]) for level in levels))
    if len({level["mesh"] for level in levels}) == 1 and all("dt" in level for level in levels):
        return Trait("steps", Sort.FAMILY, tuple(str(level["steps"]) for level in levels))
    if all(level["n"] is not None for level in levels):
        return Trait("n", Sort.FAMILY, tuple(str(level["n"]) for level in levels))
    return Trait("mesh", Sort.FAMILY, tuple(level["mesh"] for level in levels))


def _fineness(level: Level) -> tuple[int, int]:
    return level["cells"], level.get("steps", 0)


def _size(level: Level, against: str) -> float:
    if against == "dt":
        return level["dt"]
    return level["h"] if against == "h" else level["unknowns"]


def _slope(run: Run, norm: str, against: str) -> float:
    if is_imported(run) or is_in_time(run) != (against == "dt"):
        return 0.0
    order = run["expected"][norm]
    return order if against != "unknowns" else -order / run["levels"][0]["dim"]


def _filled(line: Series, own: list[tuple[float, Level]], relative: bool, is_size: bool) -> Series:
    for position, level in own:
        error = view.shown_error(level, line.norm, relative) or 0
        if error <= 0 or (is_size and position <= 0):  # A logarithmic axis has no zero.
            continue
        points = line.marked if doubt(level, line.norm) else line.points
        points.append((position, error))
        if at_round_off(level, line.norm):
            line.noise.append((position, error))
    return line


def error_plot(results: Results, kind: str, against: str | None = None) -> bytes:
    """The plot as "png", "pdf" or "svg", against "h", "unknowns", "dt", "k" or a swept parameter.

    The norms of a single line share a panel. Else there is one for each norm and family.
    """
    against = against or axes_for(results["runs"])[0]
    title, lines = series_of(results, against)
    norms = list(dict.fromkeys(line.norm for line in lines))
    families = list(dict.fromkeys(line.family for line in lines))
    estimated = norms_of([run for run in results["runs"] if run["estimated"]])
    relative = View.of(results).relative

    def name(norm: str, text: str) -> str:
        text = f"relative {text}" if relative else text
        return f"estimated {text}" if norm in estimated and norm != ESTIMATOR else text

    if is_single := len({(line.family, line.colour, line.marker) for line in lines}) == 1:
        lines = [replace(line, colour=line.norm) for line in lines]
        panels = [(name(next((n for n in norms if n != ESTIMATOR), ""), "error"), "", lines)]
    else:
        panels = []
        for norm, family in product(norms, families):
            own = [line for line in lines if (line.norm, line.family) == (norm, family)]
            heading = literal(family, 30) if len(families) > 1 else ""
            panels.append((name(norm, _norm_label(norm)), heading, own))
    across = len(families) if len(families) > 1 else len(panels)
    columns = 2 if across == 4 and len(families) == 1 else _even_columns(across)
    rows = math.ceil(across / columns)  # Each norm has so many, if there are several families.
    size = (2.6, 3.0) if len(families) == 1 else (2.1, 2.2)
    width, height = 1.2 + size[0] * columns, 0.3 + size[1] * rows * (len(panels) // across)
    looks = _Looks(lines)
    with new_figure(width, height) as figure:
        grid = figure.add_gridspec(rows * (len(panels) // across), columns)
        for place, (quantity, family, own) in enumerate(panels):
            band, column = divmod(place, across)
            first = figure.axes[place - column] if family and column else None
            axes = figure.add_subplot(grid[band * rows * columns + column], sharey=first)
            axes.set(xlabel=_AXES.get(against) or literal(letter(against)), title=family)
            if family and column % columns:
                axes.tick_params(labelleft=False)
            else:
                axes.set(ylabel=quantity)
            _draw_panel(axes, own, looks, against)
        for axes in figure.axes:  # Panels share their limits, so all are drawn before.
            _label_ticks(axes.xaxis, axes.get_xlim())
            _label_ticks(axes.yaxis, axes.get_ylim())
        figure.suptitle(_trait_label(with_equation(title, problem_of(results)), 110), fontsize=9.5)
        _draw_legend(figure, looks, _norm_label if is_single else _trait_label, width, lines)
        return render(figure, kind, description=_description(results))


def _description(results: Results) -> str:
    """The figures of each level, from which a later run tells whether it has them all."""
    figures = (x for level in levels_of(results) for x in (level["h"], *level["errors"].values()))
    return f"wgcli plotted: {' '.join(f'{x:.3e}' for x in dict.fromkeys(figures) if x)};"


def _even_columns(panels: int) -> int:
    """The number of columns with which the last row of panels is as full as can be."""
    return math.ceil(panels / math.ceil(panels / _MOST_COLUMNS))


def _norm_label(norm: str) -> str:
    if number := eigenvalue_number(norm):
        return rf"error of $\lambda_{{{number}}}$"
    return _NORMS.get(norm) or literal(norm)


def _trait_label(text: str, longest: int = 60) -> str:
    return literal(greek(text), longest)


class _Looks:
    """The colour and the marker of each thing that one stands for."""

    def __init__(self, lines: list[Series]) -> None:
        colours = list(dict.fromkeys(line.colour for line in lines))
        count = len(colours)
        shades = [colormaps["turbo"](i / count) for i in range(count)]
        self.colours = dict(zip(colours, _COLOURS if count <= len(_COLOURS) else shades))  # noqa: B905
        if count > 1 and "" in self.colours:  # Such a line has only its marker in the legend.
            self.colours[""] = INK
        self.markers = list(dict.fromkeys(line.marker for line in lines))

    def of(self, colour: str | None, marker: str | None, hollow: bool = False) -> dict[str, Any]:
        """A line's style. Markers that stand for nothing else go with the colours, for grey."""
        style = self.markers.index(marker) if marker else 0
        alone = list(self.colours).index(colour) if colour and not any(self.markers) else None
        look = {
            "color": INK if colour is None else self.colours[colour],
            "marker": _MARKERS[(alone or style) % len(_MARKERS)],
            "linestyle": _DASHES[style % len(_DASHES)],
            # Each is smaller than the one below it, so that lines which coincide all show.
            "markersize": 4.5 + 3.5 * (1 - (style + 1) / len(self.markers)),
            "linewidth": 1.1,
        }
        if hollow:
            return look | {"linestyle": "none", "markerfacecolor": "white"}
        return look | {"markeredgecolor": "white", "markeredgewidth": 0.4}


def _draw_panel(axes: Axes, lines: list[Series], looks: _Looks, against: str) -> None:
    positions = sorted({x for line in lines for x, _ in line.points + line.marked})
    if not positions:
        axes.text(0.5, 0.5, "nothing above zero to plot", ha="center", transform=axes.transAxes)
        axes.set(xticks=[])
        axes.tick_params(left=False, labelleft=False)
        return
    axes.set(yscale="log")
    if against == "k":
        axes.xaxis.set_major_locator(ticker.MaxNLocator(12, integer=True, min_n_ticks=1))
    elif against in SIZES or 0 < _DECADE * positions[0] <= positions[-1]:
        axes.set(xscale="log")
    for line in lines:
        for points, hollow in ((line.points, False), (line.noise + line.marked, True)):
            if points:
                axes.plot(*zip(*points, strict=True), **looks.of(line.colour, line.marker, hollow))
        for point in line.marked:
            colour = looks.colours[line.colour]
            axes.annotate(MARK, point, (3, 2), textcoords="offset points", color=colour, fontsize=8)
    for slope in dict.fromkeys(line.slope for line in lines if line.slope):
        _draw_slope(axes, slope, [line for line in lines if line.slope == slope])
    axes.margins(0.08)
    axes.grid(color="#dddddd", linewidth=0.5)


def slope_triangle(points: list[Point], slope: float, gap: float) -> list[Point]:
    """Corners (fine end, right angle, coarse end), a factor `gap` below a line's last stretch."""
    (x0, y0), (x1, y1) = points[-2:]
    reach = math.log(points[0][0] / x1) / 4
    ends = [x1 * math.exp(share * reach) for share in (0.15, 1.0)]
    observed = math.log(y0 / y1) / math.log(x0 / x1)
    height = min(y1 * (x / x1) ** (observed - slope) for x in ends) / gap
    fine, coarse = ((x, height * (x / x1) ** slope) for x in ends)
    return [fine, (coarse[0], fine[1]), coarse]


def _draw_slope(axes: Axes, slope: float, lines: list[Series]) -> None:
    """Draw one triangle for the lines of this order, under the lowest of them."""
    clean = [[point for point in line.points if point not in line.noise] for line in lines]
    usable = [p for p in clean if len(p) > 1 and abs(math.log(p[-2][0] / p[-1][0])) > _LEAST_STEP]
    if not usable:
        return
    lowest = min(usable, key=lambda p: math.log(p[-1][1]) - slope * math.log(p[-1][0]))
    bottom, top = axes.dataLim.intervaly
    fine, corner, coarse = slope_triangle(lowest, slope, (top / bottom) ** _GAP)
    axes.fill(*zip(fine, corner, coarse, strict=True), fill=False, color=INK, linewidth=0.6)
    fraction = Fraction(slope).limit_denominator(12)
    text = str(fraction) if math.isclose(fraction, slope) else f"{slope:.3g}"
    axes.annotate(
        text.replace("-", "−"),
        (corner[0], math.sqrt(corner[1]) * math.sqrt(coarse[1])),
        (math.copysign(2.5, slope), 0),
        textcoords="offset points",
        ha="left" if slope > 0 else "right",
        va="center_baseline",
        fontsize=8,
    )


def _label_ticks(axis: Axis, limits: tuple[float, float]) -> None:
    """Over a short range, powers of ten alone are too few, and matplotlib's others collide."""
    if axis.get_scale() != "log":
        return
    decades = math.log10(limits[1] / limits[0])
    axis.set_minor_formatter(ticker.NullFormatter())
    if decades < _POWERS_OF_TEN:
        steps = (1, 2, 5) if decades > _ONE_TWO_FIVE else (1, 1.5, 2, 3, 5, 7)
        locator = ticker.LogLocator(subs=steps) if decades > _LOGARITHMIC else ticker.MaxNLocator(4)
        axis.set_major_locator(locator)
        axis.set_major_formatter(ticker.FuncFormatter(_tick_text))


def _tick_text(value: float, _: int) -> str:
    if _LEAST_PLAIN <= value < _MOST_PLAIN:
        return f"{value:g}"
    digits, exponent = f"{value:.2e}".split("e")
    return rf"$\mathdefault{{{float(digits):g}{{\times}}10^{{{int(exponent)}}}}}$"


def _draw_legend(
    figure: Figure, looks: _Looks, names: Callable[[str], str], width: float, drawn: list[Series]
) -> None:
    """Draw an entry for each colour and each marker, and not for each of their combinations."""
    bare: dict[str, Any] = {"marker": ""} if any(looks.markers) else {}
    entries = [(names(c), looks.of(c, None) | bare) for c in looks.colours if c]
    entries += [(names(marker), looks.of(None, marker)) for marker in looks.markers if marker]
    if any(line.noise for line in drawn):
        entries.append(("at round-off", looks.of(None, None, hollow=True)))
    if any(line.marked for line in drawn):
        entries.append((f"{MARK} in doubt", looks.of(None, None, hollow=True)))
    if not entries:
        return
    handles = [Line2D([], [], label=text, **look) for text, look in entries]
    entries_inches = [0.6 + 0.06 * len(text) for text, _ in entries]
    is_one_row = sum(entries_inches) <= width
    columns = len(handles) if is_one_row else max(1, int(width / max(entries_inches)))
    # Below the figure, a list of any length takes no room from the panels.
    figure.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=columns)
