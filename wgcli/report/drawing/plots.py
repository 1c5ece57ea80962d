"""Errors against h or the number of unknowns, on logarithmic axes, with reference slopes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, Any

from wgcli.errors import ConfigError
from wgcli.galerkin.method import ESTIMATOR
from wgcli.report.drawing.style import INK, check_picture_path, literal, new_figure, render
from wgcli.report.tabular.tables import MARK
from wgcli.study.results.rates import at_round_off
from wgcli.study.results.schema import Results, Run, doubt, is_adaptive
from wgcli.support.files import PathLike, write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

AXES = {"h": "$h$", "unknowns": "unknowns"}

_NORMS = {
    "l2": "$L^2$ error",
    "h1": "$H^1$ error",
    "energy": "energy error",
    "h1_discrete": "discrete $H^1$ error",
    "l2_projected": "projected $L^2$ error",
    "energy_projected": "projected energy error",
    "estimator": r"estimator $\eta$",
}
# Okabe and Ito's colours, which colour-blind readers can tell apart; markers serve in grey.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_MARKERS = "os^Dv<>P"
_DASHES = ("-", "--", "-.", ":")

_LEAST_STEP = 0.02  # in the logarithm of the size: a shorter last stretch shows no slope
_GAP = 0.035  # between a line and its slope's triangle, as a share of the height, by eye
_LEAST_PLAIN, _MOST_PLAIN = 1e-3, 1e5  # ticks between these are short enough with no power of ten
# The decades from which each kind of tick gives an axis about two labels or more.
_POWERS_OF_TEN, _ONE_TWO_FIVE, _LOGARITHMIC = 1.8, 0.7, 0.45


@dataclass(frozen=True)
class _Series:
    label: str
    style: int
    points: list[tuple[float, float]]  # from coarse to fine
    noise: list[tuple[float, float]]  # those of the points that are at round-off
    marked: list[tuple[float, float]]  # in doubt, and so not among the points
    slope: float  # expected, against this axis


def axes_for(results: Results) -> list[str]:
    """What the errors can be plotted against, the best first. h says nothing of adapted meshes."""
    return ["unknowns"] if any(map(is_adaptive, results["runs"])) else list(AXES)


def plot_errors(results: Results, path: PathLike, against: str | None = None) -> None:
    """Write the plot as PNG, PDF or SVG. `against` is "h" or "unknowns"."""
    against = against or axes_for(results)[0]
    write_atomically(path, error_plot(results, check_picture_path(path), against))


def error_plot(results: Results, kind: str, against: str) -> bytes:
    """One run has a line for each norm; a sweep has a panel for each norm and a line per run."""
    if against not in AXES:
        raise ConfigError(f"Errors cannot be plotted against '{against}'. Choose h or unknowns.")
    runs = [run for run in results["runs"] if run["levels"] and run["expected"]]
    if not runs:
        raise ConfigError("There is nothing to plot: no level has errors.")
    norms = list(dict.fromkeys(norm for run in runs for norm in run["expected"]))
    title, labels = _labels(runs)
    prefix = "estimated " * any(run["estimated"] for run in runs)
    if len(runs) == 1:
        lines = [_series(runs[0], n, against, _norm_label(n), i) for i, n in enumerate(norms)]
        panels = {f"{prefix}error": lines}
    else:
        panels = {
            prefix * (norm != ESTIMATOR) + _norm_label(norm): [
                _series(run, norm, against, labels[i], i) for i, run in enumerate(runs)
            ]
            for norm in norms
        }
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    width = 1.6 + 2.6 * columns
    with new_figure(width, 0.3 + 3.0 * rows) as figure:
        for place, (name, lines) in enumerate(panels.items(), 1):
            axes = figure.add_subplot(rows, columns, place)
            axes.set(xlabel=AXES[against], ylabel=name)
            _draw_panel(axes, lines)
        figure.suptitle(title, fontsize=9.5)
        _draw_legend(figure, lines, width, [line for panel in panels.values() for line in panel])
        return render(figure, kind)


def _norm_label(norm: str) -> str:
    return _NORMS.get(norm) or literal(norm)


def _labels(runs: list[Run]) -> tuple[str, list[str]]:
    """A title of what the runs share, and for each a label of what sets it apart."""
    usual_q = all(run["q"] == run["k"] for run in runs)
    rows = [
        [run["family"], f"k = {run['k']}"]
        + [f"q = {run['q']}"] * (not usual_q)
        + [f"r = {run['r']}", run["scheme"]]
        for run in runs
    ]
    shared = [len(set(column)) == 1 for column in zip(*rows, strict=True)]

    def join(row: list[str], wanted: bool) -> str:
        return ", ".join(literal(t, 40) for t, s in zip(row, shared, strict=True) if s == wanted)

    return join(rows[0], True), [join(row, False) or f"run {i}" for i, row in enumerate(rows, 1)]


def _series(run: Run, norm: str, against: str, label: str, style: int) -> _Series:
    points, noise, marked = [], [], []
    for level in sorted(run["levels"], key=lambda level: level["cells"]):
        point = level["h"] if against == "h" else level["unknowns"], level["errors"].get(norm) or 0
        if min(point) <= 0:  # a logarithmic axis has no zero
            continue
        if doubt(level, norm):
            marked.append(point)
        else:
            points.append(point)
            if at_round_off(level, norm):
                noise.append(point)
    order = run["expected"].get(norm) or 0
    slope = order if against == "h" else -order / run["levels"][0]["dim"]
    return _Series(label, style, points, noise, marked, slope)


def _look(style: int, hollow: bool = False) -> dict[str, Any]:
    look = {
        "color": _COLOURS[style % len(_COLOURS)],
        "marker": _MARKERS[style % len(_MARKERS)],
        "linestyle": _DASHES[style // len(_COLOURS) % len(_DASHES)],
        "markersize": 4,
        "linewidth": 1.1,
    }
    return look | {"linestyle": "none", "markerfacecolor": "white"} if hollow else look


def _draw_panel(axes: Axes, lines: list[_Series]) -> None:
    if not any(line.points or line.marked for line in lines):
        axes.text(0.5, 0.5, "nothing above zero to plot", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    axes.set(xscale="log", yscale="log")
    for line in lines:
        for points, hollow in ((line.points, False), (line.noise + line.marked, True)):
            if points:
                axes.plot(*zip(*points, strict=True), **_look(line.style, hollow))
        for point in line.marked:
            colour = _look(line.style)["color"]
            axes.annotate(MARK, point, (3, 2), textcoords="offset points", color=colour, fontsize=8)
    for slope in dict.fromkeys(line.slope for line in lines if line.slope):
        _draw_slope(axes, slope, [line for line in lines if line.slope == slope])
    axes.margins(0.08)
    axes.grid(color="#dddddd", linewidth=0.5)
    _label_ticks(axes.xaxis, axes.get_xlim())
    _label_ticks(axes.yaxis, axes.get_ylim())


def slope_triangle(
    points: list[tuple[float, float]], slope: float, gap: float
) -> list[tuple[float, float]]:
    """Corners (fine end, right angle, coarse end), a factor `gap` below a line's last stretch."""
    (x0, y0), (x1, y1) = points[-2:]
    reach = math.log(points[0][0] / x1) / 4
    ends = [x1 * math.exp(share * reach) for share in (0.15, 1.0)]
    observed = math.log(y0 / y1) / math.log(x0 / x1)
    height = min(y1 * (x / x1) ** (observed - slope) for x in ends) / gap
    fine, coarse = ((x, height * (x / x1) ** slope) for x in ends)
    return [fine, (coarse[0], fine[1]), coarse]


def _draw_slope(axes: Axes, slope: float, lines: list[_Series]) -> None:
    """One triangle for the lines of this order, under the lowest of them."""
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
    from matplotlib import ticker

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


def _draw_legend(figure: Figure, lines: list[_Series], width: float, drawn: list[_Series]) -> None:
    from matplotlib.lines import Line2D

    handles = [Line2D([], [], label=line.label, **_look(line.style)) for line in lines]
    hollow: dict[str, Any] = _look(0, True) | {"color": INK}
    if any(line.noise for line in drawn):
        handles.append(Line2D([], [], label="at round-off", **hollow))
    if any(line.marked for line in drawn):
        handles.append(Line2D([], [], label=f"{MARK} in doubt", **hollow))
    entry = 0.6 + 0.06 * max(len(str(handle.get_label())) for handle in handles)  # inches
    columns = max(1, min(len(handles), int(width / entry)))
    # Below the figure, where however long a list takes no room from the panels.
    figure.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0), ncols=columns)
