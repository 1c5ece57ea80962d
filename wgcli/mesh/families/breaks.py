"""`breaks`: coordinates that divide an axis into intervals with equally many cells."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from wgcli.errors import MeshError
from wgcli.mesh.families.domain import MIRRORED, Domain, checked_domain, is_outlined, numbers
from wgcli.support.text import coordinate_names

Breaks = tuple[tuple[float, ...], ...]  # for each axis, with none for one that is even; or ()

_FORM = "Give the ends of the intervals along an axis, as in {x: [0, 0.1, 1]}."
_SAME_END = 1e-12  # of an axis's length: two ways to write one number
# The axes along which no cell of these families reaches across a plane of the lattice.
_ONLY_ALONG = {"kershaw": (0,), "hexagon": (2,), "voronoi": ()}
# For the errors to keep four digits, a cell must be this wide: relative to its
# coordinates, and relative to the domain.
_LEAST_WIDTH, _LEAST_SHARE = 1e-11, 1e-14


def checked_breaks(given: Any, family: str, dim: int) -> Breaks:
    """From a mapping of axes to numbers, or from `Breaks`."""
    names = coordinate_names(dim)
    if isinstance(given, tuple) and len(given) in (0, dim):
        given = {n: ends for n, ends in zip(names, given, strict=False) if numbers(ends) != ()}
    if not isinstance(given, Mapping):
        raise MeshError(f"breaks = {given!r} names no axis. {_FORM}")
    axes = {
        name: axis for axis in range(dim) for name in (f"x{axis + 1}", *"xyzw"[axis : axis + 1])
    }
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
    given = {
        name: ends for name, ends in zip(coordinate_names(len(breaks)), breaks, strict=True) if ends
    }
    multiple = math.lcm(multiple, *(len(ends) - 1 for ends in given.values()))
    for name, ends in given.items():
        count, rest = divmod(n, len(ends) - 1)
        if rest:
            raise MeshError(
                f"n = {n} cannot be shared equally among the {len(ends) - 1} intervals along "
                f"{name}, {_listed(ends)}. Use a multiple of {multiple}."
            )
        for low, high in pairwise(ends):
            least = max(_LEAST_WIDTH * max(-low, high), _LEAST_SHARE * (ends[-1] - ends[0]))
            if (high - low) / count < least:
                raise MeshError(
                    f"With n = {n} the cells from {name} = {low:.15g} to {high:.15g} are "
                    f"{(high - low) / count:.2g} wide, and floating point needs {least:.2g} there. "
                    "Widen the interval, or lower n. The thinnest layers fit at 0."
                )


def _listed(ends: tuple[float, ...]) -> str:
    return f"[{', '.join(f'{end:.12g}' for end in ends)}]"
