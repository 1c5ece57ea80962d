"""The domains of the generated meshes: boxes that share one corner, or an outline in the plane.

The *breaks* of an axis are coordinates that divide it into intervals with equally many cells.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise, product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.curve import Curve, UnitCircle
from wgcli.mesh.families.contour import Contour, checked_contour, loop_name
from wgcli.numerics.arrays import Ints
from wgcli.support.text import coordinate_names, suggest

Pairs = tuple[tuple[float, float], ...]
MIRRORED = ("l-shape", "slit")
NAMES = ("unit", *MIRRORED, "disk")
FORMS = (
    f"Give {', '.join(NAMES)}, the ends of each axis as in [[0, 2], [-1, 1]], {{sector: 3*pi/2}}, "
    "or {polygon: [[0, 0], [2, 0], [0, 1]]}, which may have holes: [[[x, y], ...], ...]."
)

_NARROWEST, _WIDEST = 1e-30, 1e30  # Between these widths, a measure in 8D fits in a double.
MOST_VERTICES = 2000  # The limit counts the holes too. Each edge is a group, with its own flux.
LEAST_DEGREES = 0.1  # A sharper corner, inside or out, is lost in the mesher's tolerances.
_SAME = 1e-9  # Two ways to compute a full turn, or a vertex, may differ by this fraction.

Breaks = tuple[tuple[float, ...], ...]  # An axis that is divided evenly has an empty tuple.

_FORM = "Give the ends of the intervals along an axis, as in {x: [0, 0.1, 1]}."
_SAME_END = 1e-12  # Two ways to write one number may differ by this fraction of the axis.
# The axes along which no cell of these families reaches across a plane of the lattice.
_ONLY_ALONG = {"kershaw": (0,), "hexagon": (2,), "voronoi": ()}
# For the errors to keep four digits, a cell must be this wide: relative to its
# coordinates, and relative to the domain.
_LEAST_WIDTH, _LEAST_FRACTION = 1e-11, 1e-14


@dataclass(frozen=True)
class Sector:
    sector: float  # This is the angle.


@dataclass(frozen=True)
class Polygon:
    polygon: Pairs
    holes: tuple[Pairs, ...] = ()


Domain = str | Pairs | Sector | Polygon
SLIT_DISK = Sector(math.tau)


class Outline(NamedTuple):
    contour: Contour  # The domain is on its left.
    parts: dict[str, Ints]  # Each named part of the boundary has these edges.


@dataclass(frozen=True)
class Layout:
    """Boxes from `focus` to each of `corners`. One mesh is mirrored into them all."""

    focus: tuple[float, ...]
    corners: tuple[tuple[float, ...], ...]
    slit: bool = False  # With a slit, the boxes stay apart where y = 0 and x > 0.

    @property
    def boxes_per_side(self) -> int:
        return min(len(self.corners), 2)

    @property
    def relative_width(self) -> float:
        """The least side of a box, relative to the focus's coordinate along it."""
        sides = (pair for corner in self.corners for pair in zip(self.focus, corner, strict=True))
        return min((abs(end / start - 1) for start, end in sides if start), default=math.inf)


def is_outlined(domain: Domain) -> bool:
    return domain == "disk" or isinstance(domain, Sector | Polygon)


def numbers(given: Any) -> tuple[float, ...] | None:
    """A list or an array of finite numbers as floats, and anything else as None."""
    entries = _entries(given)
    if entries is None or any(isinstance(x, bool) or not isinstance(x, Real) for x in entries):
        return None
    return tuple(map(float, entries)) if all(abs(x) <= _WIDEST for x in entries) else None


def _entries(given: Any) -> list[Any] | None:
    given = given.tolist() if hasattr(given, "tolist") else given
    return list(given) if isinstance(given, list | tuple) else None


def checked_domain(domain: Any, dim: int) -> Domain:
    """A domain's name, its ends as tuples of floats, or the shape that a mapping describes."""
    if isinstance(domain, Sector | Polygon):
        return domain
    if isinstance(domain, Mapping):
        if set(domain) == {"sector"}:
            return _sector(domain["sector"])
        if set(domain) - {"holes"} == {"polygon"}:
            return _polygon(domain["polygon"], domain.get("holes"))
        words = ("sector", "polygon", "holes")
        hints = [suggest(str(key), words) for key in domain if key not in words]
        raise MeshError(f"No domain has the keys {list(domain)}.{''.join(hints[:1])} {FORMS}")
    if isinstance(domain, str):
        if domain not in NAMES:
            raise MeshError(f"Unknown domain {domain!r}.{suggest(domain, NAMES)} {FORMS}")
        if domain in MIRRORED and dim == 1:
            raise MeshError(f"There is no {domain} domain with dim = 1. Set dim to 2 or more.")
        return domain
    try:
        ends = tuple((float(low), float(high)) for low, high in domain)
    except (TypeError, ValueError, OverflowError):
        raise MeshError(f"domain = {domain!r} is not a domain. {FORMS}") from None
    if len(ends) != dim:
        raise MeshError(f"The domain has ends for {len(ends)} axes, but dim = {dim}. {FORMS}")
    for axis, (low, high) in enumerate(ends, 1):
        if not _NARROWEST <= high - low <= _WIDEST:
            hint = " For a polygon, write {polygon: [[x, y], ...]}." if dim > 2 else ""
            raise MeshError(
                f"The domain runs from {low:g} to {high:g} along axis {axis}. "
                f"Give the low end first, and a length from 1e-30 to 1e30.{hint}"
            )
    return ends


def _sector(given: Any) -> Sector:
    (angle,) = numbers([given]) or (math.nan,)
    least = math.radians(LEAST_DEGREES)
    if math.isclose(angle, math.tau, rel_tol=_SAME):
        return SLIT_DISK
    if not least <= angle <= math.tau - least:
        raise MeshError(
            f"sector = {given!r}: give an angle in radians, such as 3*pi/2, at least {least:.2g} "
            "from 0 and from 2*pi; or exactly 2*pi, for the slit disk."
        )
    return Sector(angle)


def _polygon(outer: Any, holes: Any) -> Polygon:
    if (holes := _entries(() if holes is None else holes)) is None:
        raise MeshError("holes is a list of polygons. Write holes: [[[x, y], ...], ...].")
    loops = [_loop(loop, number) for number, loop in enumerate([outer, *holes])]
    if (count := sum(map(len, loops))) > MOST_VERTICES:
        raise MeshError(
            f"The domain has {count:,} vertices, past the limit of {MOST_VERTICES:,}. Leave some "
            "out; with curves, a few stand for a whole arc."
        )
    return Polygon(loops[0], tuple(loops[1:]))


def _loop(given: Any, number: int) -> Pairs:
    name = loop_name(number)
    form = "Write holes: [[[x, y], ...], ...]." if number else "Write polygon: [[x, y], ...]."
    points = []
    for index, entry in enumerate(_entries(given) or (), 1):
        point = numbers(entry) or ()
        if len(point) != 2:
            raise MeshError(
                f"vertex {index} of {name} is {entry!r}, not two numbers below 1e30. {form}"
            )
        points.append((point[0], point[1]))
    if points and math.dist(points[0], points[-1]) <= _SAME * math.dist(min(points), max(points)):
        points = points[:-1] or points
    if len(points) < 3:
        raise MeshError(f"{name} needs 3 or more vertices, and has {len(points)}. {form}")
    if math.dist(min(points), max(points)) < _NARROWEST:
        raise MeshError(f"{name} has no area. Give it a width from 1e-30 up.")
    return tuple(points)


def plain_domain(domain: Domain) -> Any:
    """The domain as a config writes it."""

    def plain(value: Any) -> Any:
        return [*map(plain, value)] if isinstance(value, tuple) else value

    if isinstance(domain, Sector | Polygon):
        return {key: plain(value) for key, value in vars(domain).items() if value}
    return plain(domain)


@lru_cache(maxsize=8)
def outline_of(domain: Domain, curves: tuple[Curve, ...]) -> Outline:
    """The checked boundary of a disk, a sector or a polygon. Of the slit disk, its upper half."""
    if isinstance(domain, Polygon):
        given = checked_contour([domain.polygon, *domain.holes], curves, LEAST_DEGREES)
        contour, edges = given.turned_left()
        parts = {"outer": edges[contour.loops == 0]}
        parts |= {f"edge{i + 1}": edges[i : i + 1] for i in range(len(domain.polygon))}
        parts |= {f"hole{i}": edges[contour.loops == i] for i in range(1, len(domain.holes) + 1)}
        return Outline(contour, parts)
    if not isinstance(domain, Sector):
        square = [(1, 0), (0, 1), (-1, 0), (0, -1)]
        return Outline(Contour.of([square], (UnitCircle(),)), {"circle": np.arange(4)})
    angle = math.pi if domain == SLIT_DISK else domain.sector
    count = math.ceil(angle / (math.pi / 2) - _SAME)
    turns = np.linspace(0, angle, count + 1)
    rim = np.column_stack([np.cos(turns), np.sin(turns)])
    rim[np.abs(rim) < 4 * np.finfo(float).eps] = 0
    start, arc, end = np.split(np.arange(count + 2), [1, -1])
    contour = Contour.of([[(0, 0), *rim]], (UnitCircle(),))
    return Outline(contour, {"start": start, "arc": arc, "end": end})


def layout_of(domain: Domain, dim: int, graded: bool) -> Layout:
    """Split the domain at the origin if that is a re-entrant corner or the aim of the grading.

    An outline is meshed where it lies, as if it were the unit box.
    """
    origin = (0.0,) * dim
    if domain == SLIT_DISK:
        return Layout(origin, ((1.0, 1.0), (1.0, -1.0)), slit=True)
    if domain == "slit":
        return Layout(origin, tuple(product((-1.0, 1.0), repeat=dim)), slit=True)
    if domain == "l-shape":
        notch = (1.0,) + (-1.0,) * (dim - 1)
        return Layout(origin, tuple(c for c in product((-1.0, 1.0), repeat=dim) if c != notch))
    if not isinstance(domain, tuple):
        return Layout(origin, ((1.0,) * dim,))
    if graded and all(low <= 0 <= high for low, high in domain):
        return Layout(origin, tuple(product(*([end for end in ends if end] for ends in domain))))
    lows, highs = zip(*domain, strict=True)
    return Layout(lows, (highs,))


def checked_breaks(given: Any, family: str, dim: int) -> Breaks:
    """The breaks of each axis, from a mapping of axes to numbers or from `Breaks`."""
    names = coordinate_names(dim)
    if isinstance(given, tuple) and len(given) in (0, dim):
        given = {n: ends for n, ends in zip(names, given, strict=False) if numbers(ends) != ()}
    if not isinstance(given, Mapping):
        raise MeshError(f"breaks = {given!r} names no axis. {_FORM}")
    axes = {f"x{axis + 1}": axis for axis in range(dim)}
    axes |= {letter: axis for axis, letter in enumerate("xyzw"[:dim])}
    breaks: list[tuple[float, ...]] = [()] * dim
    for name, entries in given.items():
        axis, ends = axes.get(str(name).lower()), numbers(entries)
        if axis is None or breaks[axis]:
            raise MeshError(
                f"breaks has {'no' if axis is None else 'a second'} axis {name!r}. With dim = "
                f"{dim}, name each of {', '.join(names)} at most once."
            )
        if axis not in _ONLY_ALONG.get(family, range(dim)):
            raise MeshError(
                f"The {family} family cannot take breaks along {name}: its cells would lie across "
                "them. Choose simplex, box, zigzag, u-shape, hanging or agglomerated."
            )
        if ends is None or len(ends) < 2:
            raise MeshError(f"The breaks along {name} are {entries!r}. {_FORM}")
        if any(low >= high for low, high in pairwise(ends)):
            raise MeshError(
                f"The breaks along {name}, {_listed(ends)}, do not increase. List them from low to "
                "high; min(...) can keep one below the next."
            )
        breaks[axis] = ends
    return tuple(breaks) if given else ()


def fitted_domain(domain: Domain, breaks: Breaks) -> Domain:
    """The unit box takes the ends of the breaks. Any other domain must have them already."""
    if is_outlined(domain):
        raise MeshError(
            "breaks needs a box, the l-shape or the slit as its domain. Leave it out; grading "
            "refines this domain towards the origin."
        )
    dim = len(breaks)
    if domain == "unit":
        domain = checked_domain([(ends[0], ends[-1]) if ends else (0, 1) for ends in breaks], dim)
    box = domain if isinstance(domain, tuple) else ((-1, 1),) * dim
    for name, ends, (low, high) in zip(coordinate_names(dim), breaks, box, strict=True):
        slack, middle = _SAME_END * (high - low), len(ends) // 2
        if ends and max(abs(ends[0] - low), abs(ends[-1] - high)) > slack:
            raise MeshError(
                f"The breaks along {name} are {_listed(ends)}, but the domain runs from {low:g} to "
                f"{high:g}. Begin and end them there."
            )
        if ends and domain in MIRRORED and abs(ends[middle] + ends[~middle]) > slack:
            raise MeshError(
                f"The breaks along {name}, {_listed(ends)}, would move the corner of the {domain} "
                "off the origin. Make 0 the middle entry."
            )
    return "unit" if set(box) == {(0, 1)} else domain


def check_level(breaks: Breaks, n: int, multiple: int) -> None:
    """Refuse an n that does not suit the breaks. It must be a `multiple` for other reasons."""
    names = coordinate_names(len(breaks))
    given = {name: ends for name, ends in zip(names, breaks, strict=True) if ends}
    multiple = math.lcm(multiple, *(len(ends) - 1 for ends in given.values()))
    for name, ends in given.items():
        count, rest = divmod(n, len(ends) - 1)
        if rest:
            raise MeshError(
                f"n = {n} cannot be shared equally among the {len(ends) - 1} intervals along "
                f"{name}, {_listed(ends)}. Use a multiple of {multiple}."
            )
        for low, high in pairwise(ends):
            least = max(_LEAST_WIDTH * max(-low, high), _LEAST_FRACTION * (ends[-1] - ends[0]))
            if (high - low) / count < least:
                raise MeshError(
                    f"With n = {n} the cells from {name} = {low:.15g} to {high:.15g} are "
                    f"{(high - low) / count:.2g} wide, and floating point needs {least:.2g} there. "
                    "Widen the interval, or lower n. The thinnest layers fit at 0."
                )


def _listed(ends: tuple[float, ...]) -> str:
    return f"[{', '.join(f'{end:.12g}' for end in ends)}]"
