"""A block: some cells that are treated together, in one array operation."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from wgcli.cell.element import Element, Operators
from wgcli.cell.shapes import Placement, Rows
from wgcli.cell.variant import Variant
from wgcli.cell.weak_laplacian import Slopes, gaps_with_slopes, weak_laplacian
from wgcli.errors import ExpressionError
from wgcli.integrate.datum import Datum
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.dense import apply
from wgcli.schemes.cells import Cells, once_if_equal
from wgcli.schemes.scheme import Scheme


class Instability(NamedTuple):
    """What a prescribed r leaves wanting on the cells of a block, or of that which it came from."""

    barely_stable: int = 0  # So many cells are regular but not stable.
    singular: int = 0  # On so many, more functions than the kernel's have no energy.
    refusal: str = ""  # This names one of those, in case the whole system is singular too.


@dataclass(frozen=True, eq=False)
class Block:
    """Cells with the same degrees and equal numbers of faces. Arrays have a row for each."""

    placement: Placement
    element: Element
    scheme: Scheme
    metric: Datum | None  # This is the weight of the equation's leading term, or None for 1.
    stretched: bool = False  # Whether any of the cells is stretched in that metric.
    instability: Instability = field(default_factory=Instability)
    slopes: Slopes | None = None  # It is there if the faces hold normal slopes too.
    _maps: dict[str, Floats] = field(default_factory=dict)  # It has those that were computed.

    def __len__(self) -> int:
        return len(self.placement)

    @property
    def cells(self) -> Ints:
        return self.placement.cells

    @property
    def variant(self) -> Variant:
        return self.element.variant

    @property
    def operators(self) -> Operators:
        return self.element.operators

    @property
    def gradient(self) -> Floats:
        """The scheme's gradient in the shapes' coordinates, (n or 1, d, n_r, n_local)."""
        if self.slopes:
            return self.slopes.padded(self.operators.gradient, self.element)
        return self._map("gradient") if self.scheme.defines("gradient") else self.operators.gradient

    @property
    def gaps(self) -> Floats:
        """What the scheme's stabilizer penalises, such as Q_b v0 − vb: (n or 1, N n_q, n_local)."""
        return self._map("gaps") if self.has_own_gaps else self.operators.trace_gaps()

    @property
    def has_own_gaps(self) -> bool:
        """Whether the gaps are any other than Q_b v0 − vb."""
        return bool(self.slopes) or self.scheme.defines("gaps")

    @property
    def laplacian(self) -> Floats:
        """The weak Laplacian, (n, n_r, n_local)."""
        return self._map("laplacian")

    @property
    def has_weak_directions(self) -> bool:
        """Whether some functions have so little energy that its matrix would round that away."""
        return self.stretched or bool(self.slopes)

    @property
    def potential(self) -> Floats:
        """The potential of a scheme that defines one, (n or 1, coefficients, n_local)."""
        return self._map("potential")

    def gradient_of(self, local: Floats) -> Floats:
        """The gradient, (n, d n_r), of a function with these local unknowns, (n, n_local)."""
        matrices = self.gradient
        return apply(matrices.reshape(len(matrices), -1, local.shape[1]), local)

    def _map(self, name: str) -> Floats:
        if name not in self._maps:
            translates = self.placement.translates() if self.is_uniform else None
            models, labels = translates or (slice(None), slice(None))
            self._maps.update(_rows_of(self.restored(models)._computed_maps(), labels))
        return self._maps[name]

    def _computed_maps(self) -> dict[str, Floats]:
        """All maps that the scheme defines. They are computed together, since they share work."""
        if self.slopes:
            parts = self.element, self.placement, self.slopes
            gaps = gaps_with_slopes(*parts)
            return {"gaps": gaps, "laplacian": weak_laplacian(*parts, gaps)}
        scheme, varies = self.scheme, bool(self.metric and self.metric.varies)
        cells = Cells(self.placement, self.element, self.tensors(), varies, scheme.potential)
        maps = {"potential": cells.potential} if scheme.defines("potential") else {}
        if scheme.defines("gradient"):
            maps["gradient"] = once_if_equal(scheme.gradient(cells))
        if scheme.defines("gaps"):
            maps["gaps"] = scheme.gaps(cells)
        return maps

    @property
    def is_uniform(self) -> bool:
        """Whether the cells have one shape, and no metric and no slopes tell them apart."""
        return self.element.shared and not self.metric and not self.slopes

    def take(self, rows: Rows) -> Block:
        return self._of(rows, self.element.take(rows))

    def _of(self, rows: Rows, element: Element) -> Block:
        parts = self.placement.take(rows), element, self.scheme, self.metric, self.stretched
        return Block(*parts, self.instability, self.slopes, _rows_of(self._maps, rows))

    def lightened(self) -> Block:
        """The block without what is large and can be computed again, but with its potential."""
        kept = {name: own for name, own in self._maps.items() if name == "potential"}
        return replace(self, element=self.element.lightened(), _maps=kept)

    def restored(self, rows: Rows = slice(None)) -> Block:
        """These rows with their operators, which are computed once for a row that repeats."""
        if self.element.kept:
            return self.take(rows)
        distinct, places = np.unique(np.arange(len(self))[rows], return_inverse=True)
        element = self.element.take(distinct).restored()
        if not np.array_equal(places, np.arange(len(places))):
            element = element.take(places)
        return self._of(rows, element)

    def values_inside(self, datum: Datum) -> Floats:
        """The datum at one point inside each cell, (n, ...)."""
        return values_inside(datum, self.placement, self.element.simplices, self.element.volumes)

    def tensors(self) -> Floats | None:
        """The metric at one point of each cell, (n, d, d), or None for the identity."""
        if self.metric is None:
            return None
        return as_tensors(self.values_inside(self.metric), self.element.shapes.dim)


def _rows_of(maps: dict[str, Floats], rows: Rows) -> dict[str, Floats]:
    """These rows of each map. A map with one row serves any."""
    return {name: own if len(own) == 1 else own[rows] for name, own in list(maps.items())}


def as_tensors(values: Floats, dim: int) -> Floats:
    """Scalars, (n,), or matrices, as matrices, (n, d, d)."""
    return values if values.ndim == 3 else values[:, None, None] * np.eye(dim)


def values_inside(datum: Datum, placement: Placement, simplices: Floats, volumes: Floats) -> Floats:
    """The datum, (n, ...), in the middle of the largest of the simplices that fill each cell."""
    largest = simplices[np.arange(len(volumes)), volumes.argmax(axis=1)]

    def at(corners: Floats) -> Floats:
        x = placement.physical(corners.mean(axis=1).T[:, :, None])
        return np.moveaxis(datum(x, placement.cells)[..., 0], -1, 0)

    try:
        return at(largest)
    except ExpressionError:  # An integrable pole may lie on that very point.
        uneven = np.sqrt(np.arange(1, largest.shape[1] + 1))
        return at(largest * (uneven / uneven.mean())[:, None])
