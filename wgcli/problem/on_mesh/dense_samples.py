"""Samples of a callable at a density that depends on the domain, and not on its mesh.

A simplex is halved until its leaves are small enough, and each leaf takes a Gauss rule. Where the
rule on a larger part differs from the sum over its leaves, that part hides something.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wgcli.integrate.datum import Split
from wgcli.numerics.arrays import Bools, Floats, Ints, equal_groups
from wgcli.numerics.dense import TINY
from wgcli.numerics.quadrature import rule_size, simplex_rule
from wgcli.problem.on_mesh.confinement import confined
from wgcli.problem.on_mesh.survey import Survey, mask_of
from wgcli.support.threads import slices

# A line gets at least the first number of samples, and a surface or a solid the second. Those on
# the unit square are 0.002 apart, and take a table a tenth of a second.
_ON_LINES, _ELSEWHERE = 2**15, 2**18
_DEGREE = 7  # With a rule of this degree, a smooth function passes on parts as large as cells.
# A part may hide these shares of two integrals over its simplex. The first is that of the function,
# at a twentieth of the tolerance. The second is that of its square, which shows what has no mean.
_OF_MEAN, _OF_SQUARE = 1e-7, 1e-4
# A leaf is also sampled near its corners, but so far within that a jump on a face stays outside.
# The distance is so many roundings, but lies between these shares of the leaf.
_ROUNDINGS, _INSETS = 32, (1e-6, 0.1)
_FAINT = 1e-4  # A jump below this share of the values is left to the integrals' own checks.
_HIGH = 1e-2  # A thin feature below this share of the values resembles a kink beside a corner.
_KEPT = 0.7  # A difference outlasts a halving if it keeps this share. A smooth function keeps half.
_THIN, _JUMP = 4, 36  # A feature that is seen only in part, and a jump, outlast so many halvings.
# Halving settles a thin peak or a singular point with fewer points than this. Along a thin layer it
# takes more, and may seem to settle while stretches of the layer lie between its points.
_FEW_POINTS = 500_000
_MOST_ROUNDS = 4  # So many jumps within one leaf of a line are followed.
_CHUNK = 8_000  # So many points go into one call, since a function may hold much for each.


@dataclass(frozen=True, eq=False)
class DenseSamples:
    survey: Survey
    function: Callable[[Floats], Floats]  # It takes points (d, ...), and gives components (c, ...).
    holds: Bools  # The function is a datum in or on these cells.
    is_relative: bool  # Whether a change counts against the values beside it, however small.
    noise: float  # Values below this size are round-off.

    def leaf_measure(self, dim: int) -> float:
        """The measure of a leaf within cells, or on faces if `dim` is that of a face."""
        mesh = self.survey.mesh
        whole = mesh.cell_measures if dim == mesh.dim else mesh.face_measures[mesh.boundary_faces]
        return whole.sum() * rule_size(dim, _DEGREE) / (_ON_LINES if dim == 1 else _ELSEWHERE)

    def split(self, corners: Floats, cells: Ints) -> Split:
        """Cut simplices (n, c, d), in or on these cells, until a rule sees what the samples do."""
        holds = self.holds[cells] & (corners.shape[1] > 1)
        rows, others = np.flatnonzero(holds), np.flatnonzero(~holds)
        whole = np.tile(np.eye(corners.shape[1]), (len(others), 1, 1))
        if not len(rows):
            return Split(others, whole, math.inf)
        inside = confined(self.survey, corners[rows].transpose(2, 0, 1), cells[rows])
        own, parts, trusted = self._split(inside.transpose(1, 2, 0), _MOST_ROUNDS)
        return Split(np.concatenate([rows[own], others]), np.concatenate([parts, whole]), trusted)

    def _split(self, corners: Floats, rounds: int) -> Split:
        """The parts of these simplices. On a line, each round finds one more jump in a leaf."""
        c, trusted = corners.shape[1], math.inf
        ratios = np.maximum(measures_of(corners) / self.leaf_measure(c - 1), 1)
        depths = np.ceil(np.log2(ratios)).astype(int)
        groups = equal_groups(depths)
        trees = [_halvings(corners[rows], depths[rows[0]]) for rows in groups]
        samples = [self._sample(tree[-1]) for tree in trees]
        sizes = [np.sqrt(moments[1]).max(axis=0) for moments, _ in samples]
        floor = 0.0 if self.is_relative else np.concatenate(sizes).mean()
        floor += self.noise / _OF_MEAN + TINY**0.5
        owners, parts = [], []
        for rows, tree, (moments, ends), own in zip(groups, trees, samples, sizes, strict=True):
            size, last = own.reshape(len(rows), -1).mean(axis=1) + floor, len(tree) - 1
            is_thin, is_cut, places = self._steep(tree[-1], ends, size.repeat(2**last))
            if (is_thin & ~is_cut).any():
                trusted = min(trusted, _FEW_POINTS)
            for depth, nodes in enumerate(self._resolved(tree, moments, is_cut, size)):
                owners.append(rows[nodes >> depth])
                parts.append(tree[depth][nodes, :, -c:])
            cut, leaves = rows[np.flatnonzero(is_cut) >> last], tree[-1][is_cut]
            if c == 2 and len(cut) and rounds:  # A line is cut at the jump, and split again.
                sides = np.concatenate([np.stack([leaves[:, i], places], axis=1) for i in (0, 1)])
                within, pieces, left = self._split(sides[:, :, :-c], rounds - 1)
                cut, leaves = np.tile(cut, 2)[within], pieces @ sides[within]
                trusted = min(trusted, left)
            elif len(cut):  # No integral across a jump within a part is to be trusted.
                trusted = 0
            owners.append(cut)
            parts.append(leaves[:, :, -c:])
        return Split(np.concatenate(owners), np.concatenate(parts), trusted)

    def _resolved(
        self, tree: list[Floats], moments: Floats, is_cut: Bools, sizes: Floats
    ) -> list[Ints]:
        """The parts of each level that hide nothing, though their parents do."""
        allowed = np.array([_OF_MEAN * sizes, _OF_SQUARE * sizes**2])[:, None]
        nodes: Ints = np.arange(len(tree[0]))
        found = []
        for depth, level in enumerate(tree):
            hides = is_cut.reshape(len(level), -1)[nodes].any(axis=1)
            if len(nodes) and level is not tree[-1]:
                dense = moments.reshape(*moments.shape[:2], len(level), -1)[:, :, nodes].mean(3)
                gaps = np.abs(self._sample(level[nodes])[0] - dense) / 2**depth
                hides |= (gaps > allowed[:, :, nodes >> depth]).any(axis=(0, 1))
            found.append(nodes[~hides])
            nodes = np.add.outer(2 * nodes[hides], [0, 1]).ravel()
        return found

    def _sample(self, simplices: Floats) -> tuple[Floats, Floats]:
        """The means of the components and of their squares, (2, components, n).

        The second result has the two points at which the values differ most, in barycentric
        coordinates, (2, n, c).
        """
        c = simplices.shape[1]
        points, weights = simplex_rule(c - 1, _DEGREE)
        width = self.leaf_measure(c - 1) ** (1 / (c - 1))
        inset = np.clip(_ROUNDINGS * self.survey.rounding / width, *_INSETS)
        points = np.concatenate([points, (1 - inset) * np.eye(c) + inset / c])
        moments, ends = [], []
        for chunk in slices(len(simplices), _CHUNK // len(points)):
            corners = simplices[chunk, :, : self.survey.mesh.dim].transpose(2, 0, 1)
            values = self._values(corners[:, :, :1] + (corners - corners[:, :, :1]) @ points.T)
            inner = values[:, :, : len(weights)]
            with np.errstate(over="ignore"):
                moments.append([inner @ weights, inner**2 @ weights])
            widest = np.ptp(values, axis=2).argmax(axis=0) if len(values) > 1 else 0
            values = values[widest, np.arange(values.shape[1])]
            ends.append([points[values.argmin(axis=1)], points[values.argmax(axis=1)]])
        return np.concatenate(moments, axis=2), np.concatenate(ends, axis=1)

    def _values(self, x: Floats) -> Floats:
        values = self.function(x)
        return np.where(np.isfinite(values), values, 0.0)

    def _steep(self, leaves: Floats, ends: Floats, sizes: Floats) -> tuple[Bools, Bools, Floats]:
        """Which leaves have something thin between their two points, which a jump, and where.

        The way between the points is halved, towards the greater difference, while that lasts.
        """
        d, rows = self.survey.mesh.dim, np.arange(len(leaves))
        points = np.einsum("enc,ncd->edn", ends, leaves)
        values = np.array([self._values(end[:d]) for end in points])
        steps = earlier = np.abs(values[1] - values[0]).max(axis=0)
        for count in range(1, _JUMP + 1):
            kept = np.flatnonzero((steps > _FAINT * sizes[rows]) & (steps >= _KEPT * earlier))
            rows, earlier = rows[kept], steps[kept]
            points, values = points[..., kept], values[..., kept]
            if count == _THIN:
                is_thin = mask_of(len(leaves), rows[earlier > _HIGH * sizes[rows]])
            middle = points.mean(axis=0)
            between = self._values(middle[:d])
            differences = np.abs(values - between).max(axis=1)
            is_moved = (np.arange(2)[:, None] == differences.argmin(axis=0))[:, None]
            points, values = np.where(is_moved, middle, points), np.where(is_moved, between, values)
            steps = differences.max(axis=0)
        return is_thin, mask_of(len(leaves), rows), points.mean(axis=0).T


def measures_of(corners: Floats) -> Floats:
    """The measures of simplices (n, c, d), which may have fewer dimensions than the space."""
    edges = corners[:, 1:] - corners[:, :1]
    heights = np.diagonal(np.linalg.qr(edges.transpose(0, 2, 1)).R, axis1=1, axis2=2)
    return np.abs(heights.prod(axis=1)) / math.factorial(edges.shape[1])


def _halvings(corners: Floats, depth: int) -> list[Floats]:
    """The simplices, their halves, and so on. Part i has the halves 2i and 2i + 1.

    Each corner has its barycentric coordinates in the first simplex after its own coordinates.
    """
    count, c, d = corners.shape
    levels = [np.concatenate([corners, np.broadcast_to(np.eye(c), (count, c, c))], axis=2)]
    starts, ends = np.triu_indices(c, 1)
    for _ in range(depth):
        parts, rows = levels[-1], np.arange(len(levels[-1]))
        longest = np.square(parts[:, starts, :d] - parts[:, ends, :d]).sum(axis=2).argmax(axis=1)
        start, end, halves = starts[longest], ends[longest], parts.repeat(2, axis=0)
        middles = (parts[rows, start] + parts[rows, end]) / 2
        halves[2 * rows, start] = halves[2 * rows + 1, end] = middles
        levels.append(halves)
    return levels
