"""Simplices within the items of some integrands, and cutting them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wgcli.integrate.integrand import Integrand
from wgcli.numerics.arrays import Bools, Floats, Ints, Table

EPS = np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Parts(Table):
    """Simplices, each of which lies in one item of an integrand."""

    owners: Ints  # This is the number of the integrand.
    rows: Ints  # This is the number of the item.
    cells: Ints
    xi: Floats  # (n, c, D): the corners, in the item's coordinates
    x: Floats  # (n, c, d): the corners, in the mesh's coordinates
    volumes: Floats  # They are fractions of the item's volume.
    rounding: Floats  # (n, d): the rounding of each coordinate of a point in the item

    def __len__(self) -> int:
        return len(self.rows)

    @classmethod
    def of(cls, integrands: Sequence[Integrand], owner: int, rows: Ints) -> Parts:
        """The simplices that fill these items."""
        integrand = integrands[owner]
        simplices, volumes = integrand.pieces(rows)
        volumes = np.broadcast_to(volumes, (len(rows), volumes.shape[1]))
        item, piece = np.nonzero(volumes)
        xi, own = simplices[item % len(simplices), piece], rows[item]
        x = integrand.physical(own, xi.transpose(2, 0, 1)).transpose(1, 2, 0)
        rounding = np.zeros((len(rows), x.shape[2]))
        np.maximum.at(rounding, item, EPS * np.abs(x).max(axis=1))
        owners = np.full(len(own), owner)
        return cls(owners, own, integrand.cells[own], xi, x, volumes[item, piece], rounding[item])

    @classmethod
    def in_cells(cls, cells: Ints, xi: Floats, x: Floats) -> Parts:
        """Simplices of a mesh that belong to no integrand, so each is an item of its own."""
        rows, rounding = np.arange(len(cells)), EPS * np.abs(x).max(axis=1)
        return cls(np.zeros_like(rows), rows, cells, xi, x, np.ones(len(rows)), rounding)

    def reordered(self, order: Ints) -> Parts:
        """The simplices with their corners in this order, (n, c)."""
        xi, x = (np.take_along_axis(a, order[:, :, None], axis=1) for a in (self.xi, self.x))
        return replace(self, xi=xi, x=x)

    def within(self, rows: Ints, corners: Floats) -> Parts:
        """Smaller simplices within those of these rows, from corners in barycentric coordinates."""
        own = self.take(rows)
        volumes = own.volumes * np.abs(np.linalg.det(corners))
        return replace(own, xi=corners @ own.xi, x=corners @ own.x, volumes=volumes)

    def cut(self, heights: Floats) -> Parts:
        """Cut along the planes on which affine functions vanish, given at the corners, (n, c).

        Each step splits one edge that a plane crosses, so no simplex is left on both sides.
        """
        done, parts = [], self
        while True:
            crossed = changes_sign(heights)
            done.append(parts.take(np.flatnonzero(~crossed)))
            if not crossed.any():
                return Parts.concatenate(done)
            parts, heights = parts.take(np.flatnonzero(crossed)), heights[crossed]
            n, low, high = np.arange(len(parts)), heights.argmin(axis=1), heights.argmax(axis=1)
            below, above = -heights[n, low], heights[n, high]
            lower, upper = below / (below + above), above / (below + above)
            halves = []
            for moved, fraction in ((high, lower), (low, upper)):  # This end moves to the plane.
                xi, x, own = parts.xi.copy(), parts.x.copy(), heights.copy()
                for corners in (xi, x):
                    start = corners[n, low]
                    corners[n, moved] = start + lower[:, None] * (corners[n, high] - start)
                own[n, moved] = 0.0
                halves.append((replace(parts, xi=xi, x=x, volumes=parts.volumes * fraction), own))
            parts = Parts.concatenate([half for half, _ in halves])
            heights = np.concatenate([own for _, own in halves])

    def lengths(self) -> Floats:
        """The squared lengths of the edges, (n, c, c)."""
        return np.square(self.xi[:, :, None] - self.xi[:, None]).sum(axis=3)

    def halved(self, below: Ints | None = None) -> Parts:
        """Halve the longest edge; if `below` is given, of those within either face of the join."""
        if below is None or self.xi.shape[1] == 2:
            return self.cut(across_longest(self.lengths()))
        sides = np.arange(self.xi.shape[1]) < below[:, None]
        is_on_one_side = sides[:, :, None] == sides[:, None]
        return self.cut(across_longest(np.where(is_on_one_side, self.lengths(), 0.0)))


def across_longest(lengths: Floats) -> Floats:
    """Heights that halve the longest edge of each simplex."""
    n, c, _ = lengths.shape
    first, second = np.divmod(lengths.reshape(n, c * c).argmax(axis=1), c)
    return np.eye(c)[first] - np.eye(c)[second]


def changes_sign(heights: Floats) -> Bools:
    """Whether the heights at the corners of each simplex, along axis 1, have both signs."""
    return (heights.min(axis=1) < 0) & (heights.max(axis=1) > 0)
