"""The lines of a plot of errors: their points, and which panel, colour and marker each has."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from wgcli.errors import ConfigError
from wgcli.report.tabular.labels import label
from wgcli.study.results.rates import at_round_off
from wgcli.study.results.schema import Level, Results, Run, doubt, is_adaptive, parameter_label
from wgcli.study.results.traits import Sort, Trait, grouped, is_on_one_mesh, traits_of
from wgcli.study.results.view import View, shown_error
from wgcli.support.text import suggest

SIZES = ("h", "unknowns")  # These axes change from level to level, and others from run to run.

Point = tuple[float, float]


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
    marked: list[Point] = field(
        default_factory=list
    )  # These are in doubt, and not among the points.


def _swept_numbers(runs: Sequence[Run]) -> list[str]:
    values = [run.get("parameters", {}) for run in runs]
    names = runs[0].get("swept", {})
    return [n for n in names if all(isinstance(own.get(n), int | float) for own in values)]


def axes_for(runs: Sequence[Run]) -> list[str]:
    """What is worth plotting the errors against, the best first."""
    if any(map(is_adaptive, runs)):
        return ["unknowns"]  # The largest diameter says nothing of adapted meshes.
    if is_on_one_mesh(runs) and len({run["k"] for run in runs}) > 1:
        return ["k", "unknowns"]
    if is_on_one_mesh(runs) and _swept_numbers(runs):
        return [parameter_label(name) for name in _swept_numbers(runs)[:1]]
    return list(SIZES)


def check_axis(runs: Sequence[Run], against: str) -> None:
    known = [*SIZES, "k", *map(parameter_label, _swept_numbers(runs))]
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
    check_axis(results["runs"], against)
    runs = [run for run in results["runs"] if run["levels"] and run["expected"]]
    if not runs:
        raise ConfigError("There is nothing to plot: no level has errors.")
    samples = [(run, level) for run in runs for level in run["levels"]]
    family, *traits = traits_of([run for run, _ in samples])
    is_across_runs = against not in SIZES or is_on_one_mesh(results["runs"])
    along = axes_for(results["runs"])[0] if against in SIZES and is_across_runs else against
    traits = [trait for trait in traits if trait.name != along or along in SIZES]
    if is_across_runs:
        traits.append(_level_trait([level for _, level in samples]))
    varying = sorted((t for t in traits if t.varies), key=lambda trait: not trait.is_degree)
    lines = []
    for places in grouped(range(len(samples)), [family, *varying]):
        run, first = samples[places[0]][0], places[0]
        own = [(_position(*samples[place], against), samples[place][1]) for place in places]
        own.sort(key=lambda pair: pair[0] if is_across_runs else pair[1]["cells"])
        colour, marker = label(varying[:1], first), label(varying[1:], first)
        for norm, order in run["expected"].items():
            slope = order if against == "h" else -order / run["levels"][0]["dim"]
            line = Series(norm, run["family"], colour, marker, 0.0 if is_across_runs else slope)
            lines.append(_filled(line, own, View.of(results).relative, against in SIZES))
    return label([trait for trait in (family, *traits) if not trait.varies], 0), lines


def _level_trait(levels: list[Level]) -> Trait:
    if all("step" in level for level in levels):
        return Trait("step", Sort.FAMILY, tuple(str(level["step"]) for level in levels))
    if all(level["n"] is not None for level in levels):
        return Trait("n", Sort.FAMILY, tuple(str(level["n"]) for level in levels))
    return Trait("mesh", Sort.FAMILY, tuple(level["mesh"] for level in levels))


def _position(run: Run, level: Level, against: str) -> float:
    if against in SIZES:
        return level["h"] if against == "h" else level["unknowns"]
    return run["k"] if against == "k" else float(run["parameters"][against.rpartition(" ")[2]])


def _filled(line: Series, own: list[tuple[float, Level]], relative: bool, is_size: bool) -> Series:
    for position, level in own:
        error = shown_error(level, line.norm, relative) or 0
        if error <= 0 or (is_size and position <= 0):  # A logarithmic axis has no zero.
            continue
        points = line.marked if doubt(level, line.norm) else line.points
        points.append((position, error))
        if at_round_off(level, line.norm):
            line.noise.append((position, error))
    return line
