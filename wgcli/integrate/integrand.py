"""What an integral of the user's data must offer, to be taken to a measured accuracy."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial, reduce
from operator import add

import numpy as np

from wgcli.cell.shapes import Rows, rule_on
from wgcli.integrate.datum import Feature
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.quadrature import rule_degree, rule_size
from wgcli.support.threads import slices

POINTS = 2**16  # So many are evaluated at once, and the arrays of a formula stay in the cache.
_MOST_POINTS = 2**18  # So many of one item are held at once. A box in six dimensions has millions.


class Integrand(ABC):
    """Means of some functions over each item of a chunk. An item is a cell or a face's tile."""

    cells: Ints  # Each item is one of these cells, or lies on a face of it.
    simplices: Floats  # (count or 1, M, c, D), filling each item
    volumes: Floats  # (count or 1, M), summing to 1
    degree: int  # No rule may have a lower degree.
    width: int  # This is the number of functions.
    features: tuple[Feature, ...]  # They are those of the data in the functions.
    has_hidden_kinks = False  # Whether the functions depend on u_h, whose effect no bounds know.

    @abstractmethod
    def physical(self, rows: Rows, xi: Floats) -> Floats:
        """The points x, (d, n, m), for points (D, n or 1, m)."""

    @abstractmethod
    def evaluate(self, rows: Rows, xi: Floats, weights: Floats, degree: int | None) -> Floats:
        """Weighted sums, (n, width), over points (D, n or 1, m) with weights (n or 1, m).

        `degree` is given if the points are the rule of that degree on the whole item.
        """

    @abstractmethod
    def sizes(self, rows: Rows, means: Floats) -> tuple[Floats, Floats]:
        """Each item's part, (n, g), of the g quantities that must be right, and its round-off."""

    @abstractmethod
    def misfit(self, rows: Rows, means: Floats, better: Floats) -> Floats:
        """What the difference between two results does to those quantities, (n, g)."""

    @property
    def dim(self) -> int:
        return self.simplices.shape[2] - 1

    @property
    def is_sampled(self) -> bool:
        """Whether a callable is among the data, so that no item is known to be smooth."""
        return any(feature.is_sampled for feature in self.features)

    def narrow(self) -> Bools:
        """The items on which a rule's points may miss something."""
        return narrow_cells(self.features if self.dim else (), self.cells)

    def points(self, degree: int) -> int:
        return self.simplices.shape[1] * rule_size(self.dim, degree)

    def finer(self, degree: int) -> int:
        return self.for_rough_data(rule_degree(self.dim, degree) + 2)

    def for_rough_data(self, degree: int) -> int:
        """A degree from this one up. From 3D on, a rule of even degree has too few points."""
        return degree | 1 if self.dim > 2 else degree

    def pieces(self, rows: Rows) -> tuple[Floats, Floats]:
        if len(self.simplices) == 1:
            return self.simplices, self.volumes
        return self.simplices[rows], self.volumes[rows]

    def by_rule(self, degree: int, rows: Ints | None = None) -> Floats:
        parts = slices(len(self.cells if rows is None else rows), POINTS // self.points(degree))
        chunks: list[Rows] = [part if rows is None else rows[part] for part in parts]
        return np.concatenate(
            [sums_by_rule(partial(self.evaluate, c), *self.pieces(c), degree) for c in chunks]
        )


def sums_by_rule(
    sums: Callable[[Floats, Floats, int | None], Floats],
    simplices: Floats,
    volumes: Floats,
    degree: int,
) -> Floats:
    """Call `sums` with the points, weights and degree of a rule, in parts if the rule is large."""
    size = rule_size(simplices.shape[2] - 1, degree)
    if simplices.shape[1] * size <= _MOST_POINTS:
        return sums(*rule_on(simplices, volumes, degree), degree)
    parts = slices(simplices.shape[1], _MOST_POINTS // size)
    return reduce(
        add, (sums(*rule_on(simplices[:, p], volumes[:, p], degree), None) for p in parts)
    )


def narrow_cells(features: tuple[Feature, ...], cells: Ints) -> Bools:
    found = np.zeros(len(cells), dtype=bool)
    for feature in features:
        found |= feature.narrow[cells]
    return found


def weighted_sums(values: Floats, weights: Floats) -> Floats:
    """Σ_m values[..., n, m] weights[n or 0, m]."""
    if len(weights) == 1:
        return values @ weights[0]
    return np.einsum("...nm,nm->...n", values, weights)


def moments(values: Floats, weights: Floats, functions: Floats) -> Floats:
    """Σ_m values[c, n, m] weights[n or 0, m] functions[n or 0, a, m], as (n, c, a)."""
    if len(functions) == 1:  # one product reads them once, and the weights go with the smaller side
        rows, table = values.reshape(-1, values.shape[2]), functions[0]
        sums = (rows * weights) @ table.T if len(rows) < len(table) else rows @ (table * weights).T
        return sums.reshape(*values.shape[:2], len(table)).transpose(1, 0, 2)
    return (values * weights).transpose(1, 0, 2) @ functions.transpose(0, 2, 1)
