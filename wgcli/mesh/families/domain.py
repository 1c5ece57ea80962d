"""The domains of the generated meshes, each as boxes that share one corner."""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

from wgcli.errors import MeshError
from wgcli.support.text import suggest

Domain = str | tuple[tuple[float, float], ...]
_NAMES = ("unit", "l-shape")
_FORMS = "Give unit, l-shape, or a low and a high end for each axis, as in [[0, 2], [-1, 1]]."

_NARROWEST, _WIDEST = 1e-30, 1e30  # so that a measure in eight dimensions is within floating point


@dataclass(frozen=True)
class Layout:
    """Boxes from `focus` to each of `corners`. One mesh is mirrored into them all."""

    focus: tuple[float, ...]
    corners: tuple[tuple[float, ...], ...]

    @property
    def boxes_per_side(self) -> int:
        return min(len(self.corners), 2)

    @property
    def relative_width(self) -> float:
        """The least side of a box, relative to the focus's coordinate along it."""
        sides = (pair for corner in self.corners for pair in zip(self.focus, corner, strict=True))
        return min((abs(end / start - 1) for start, end in sides if start), default=math.inf)


def checked_domain(domain: Any, dim: int) -> Domain:
    """A domain's name, or its ends as tuples of floats."""
    if isinstance(domain, str):
        if domain not in _NAMES:
            raise MeshError(f"Unknown domain {domain!r}.{suggest(domain, _NAMES)} {_FORMS}")
        if domain == "l-shape" and dim == 1:
            raise MeshError("There is no l-shape domain with dim = 1. Set dim to 2 or more.")
        return domain
    try:
        ends = tuple((float(low), float(high)) for low, high in domain)
    except (TypeError, ValueError, OverflowError):
        raise MeshError(f"domain = {domain!r} is not a domain. {_FORMS}") from None
    if len(ends) != dim:
        raise MeshError(f"The domain has ends for {len(ends)} axes, but dim = {dim}. {_FORMS}")
    for axis, (low, high) in enumerate(ends, 1):
        if not _NARROWEST <= high - low <= _WIDEST:
            raise MeshError(
                f"The domain runs from {low:g} to {high:g} along axis {axis}. "
                "Give the low end first, and a length from 1e-30 to 1e30."
            )
    return ends


def layout_of(domain: Domain, dim: int, graded: bool) -> Layout:
    """Split the domain at the origin if that is a re-entrant corner or the aim of the grading."""
    origin = (0.0,) * dim
    if domain == "l-shape":
        notch = (1.0,) + (-1.0,) * (dim - 1)
        return Layout(origin, tuple(c for c in product((-1.0, 1.0), repeat=dim) if c != notch))
    if isinstance(domain, str):
        return Layout(origin, ((1.0,) * dim,))
    if graded and all(low <= 0 <= high for low, high in domain):
        return Layout(origin, tuple(product(*([end for end in ends if end] for ends in domain))))
    lows, highs = zip(*domain, strict=True)
    return Layout(lows, (highs,))
