"""The cells of a mesh in which some data are too narrow, or too rough, for one Gauss rule.

Bounds find the features of a formula. A callable has no bounds, so only samples tell what it hides.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from wgcli.bounds.breakpoints import Profile
from wgcli.bounds.level_sets import LevelSet
from wgcli.bounds.slicing import Slicing, between
from wgcli.formulas.conditions import Condition
from wgcli.integrate.datum import Feature, Split
from wgcli.mesh.geometry import points_in_faces
from wgcli.mesh.tiling.cell_tiles import cell_simplices
from wgcli.numerics.arrays import Bools, Floats, Ints, equal_groups
from wgcli.numerics.dense import TINY
from wgcli.numerics.quadrature import rule_size, simplex_rule
from wgcli.problem.definition import ON_FACES
from wgcli.problem.law import CAPACITY
from wgcli.problem.on_mesh.selection import Partition
from wgcli.problem.on_mesh.survey import Survey, mask_of
from wgcli.problem.reading import Piece, Pieces
from wgcli.problem.symbolic import as_given
from wgcli.support.text import format_point
from wgcli.support.threads import slices

# A cell may span so many panels and still be left to the common rule. All of a feature is then in
# plain view of its points, so that a finer rule shows the error.
_MOST_SPAN = 6
_IN_VIEW = 0.24  # A cell's own rule sees what needs no parts below this share of its width.
_STEP = 0.05  # Gauss points begin at about this share of the way from a face to its cell's middle.
_ROUNDINGS = 8  # The first sample lies so many roundings off its face, beyond any jump there.
_SUDDEN = 10  # In a layer, the first second difference is so many times the next two.
_FAINT_LAYER = 1e-4  # A layer below this share of the largest value leaves the fourth digit alone.
_CANCELLED = 1e-8  # A source below this share of its terms is their round-off, as for a harmonic u.

# A line gets at least the first number of samples, and a surface or a solid the second. Those on
# the unit square are 0.002 apart, and take a table a tenth of a second.
_ON_LINES, _ELSEWHERE = 2**15, 2**18
_DEGREE = 7  # With a rule of this degree, a smooth function passes on parts as large as cells.
# A part may hide these shares of two integrals over its simplex. The first is that of the function,
# at a twentieth of the tolerance. The second is that of its square, which shows what has no mean.
_OF_MEAN, _OF_SQUARE = 1e-7, 1e-4
# A leaf is also sampled near its corners, but so far within that a jump on a face stays outside.
# The distance is so many roundings, but lies between these shares of the leaf.
_INSET_ROUNDINGS, _INSETS = 32, (1e-6, 0.1)
_FAINT_JUMP = 1e-4  # A jump below this share of the values is left to the integrals' own checks.
_HIGH = 1e-2  # A thin feature below this share of the values resembles a kink beside a corner.
_KEPT = 0.7  # A difference outlasts a halving if it keeps this share. A smooth function keeps half.
_THIN, _JUMP = 4, 36  # A feature that is seen only in part, and a jump, outlast so many halvings.
# Halving settles a thin peak or a singular point with fewer points than this. Along a thin layer it
# takes more, and may seem to settle while stretches of the layer lie between its points.
_FEW_POINTS = 500_000
_MOST_ROUNDS = 4  # So many jumps within one leaf of a line are followed.
_CHUNK = 8_000  # So many points go into one call, since a function may hold much for each.


@dataclass(frozen=True, eq=False)
class _DenseSamples:
    """Samples of a callable at a density that depends on the domain, and not on its mesh.

    A simplex is halved until its leaves are small enough, and each leaf takes a Gauss rule. Where
    the rule on a larger part differs from the sum over its leaves, that part hides something.
    """

    survey: Survey
    function: Callable[[Floats], Floats]  # It takes points (d, ...), and gives components (c, ...).
    holds: Bools  # The function is a datum in or on these cells.
    is_relative: bool  # Whether a change counts against the values beside it, however small.
    noise: float  # Values below this size are round-off.

    def hiding(self) -> Bools:
        """The cells in which the samples show something far narrower than the cell."""
        mesh, found = self.survey.mesh, np.zeros_like(self.holds)
        leaf = self.leaf_measure(mesh.dim)
        if len(large := np.flatnonzero(self.holds & (mesh.cell_measures > leaf))):
            owners, corners = cell_simplices(mesh, large)
            rows, parts, _ = self.split(corners, owners)
            shares = np.abs(np.linalg.det(parts))
            is_small = (shares < _IN_VIEW**mesh.dim) | (shares * _measures(corners)[rows] <= leaf)
            found[owners[rows[is_small & (np.bincount(rows)[rows] > 1)]]] = True
        return found

    def with_large_faces(self) -> Bools:
        """The cells with a face that is larger than a leaf of the samples.

        A datum on faces may exist nowhere else, so it is not sampled until it is integrated.
        """
        mesh = self.survey.mesh
        found = np.zeros(mesh.n_cells, dtype=bool)
        if mesh.dim > 1:
            beside = mesh.face_cells[mesh.face_measures > self.leaf_measure(mesh.dim - 1)]
            found[beside[beside >= 0]] = True
        return found

    def layer(self) -> Floats | None:
        """A point of a face along which the function has a layer before all Gauss points."""
        survey, mesh = self.survey, self.survey.mesh
        rows = mesh.cell_faces
        sides = np.flatnonzero(self.holds[rows.owners])
        point, worst, size = None, 0.0, 0.0
        for chunk in slices(len(sides), _CHUNK):
            faces, own = rows.values[sides[chunk]], rows.owners[sides[chunk]]
            start = points_in_faces(mesh, faces).T
            way = survey.inner_points[:, own] - start
            with np.errstate(all="ignore"):
                depth = np.abs((way * mesh.face_normals[faces].T).sum(axis=0))
                first = np.minimum(_ROUNDINGS * survey.rounding / depth, _STEP)
                shares = first + _STEP * np.arange(5)[:, None]
                values = self.function(start[:, None] + way[:, None] * shares)
                values = np.where(np.isfinite(values), values, np.nan)
                near, *far = np.abs(np.diff(values, 2, axis=1)).swapaxes(0, 1)
                sudden = np.where(near > _SUDDEN * np.maximum(*far), near, 0).max(axis=0)
            size = max(size, np.abs(np.nan_to_num(values)).max())
            if sudden.max() > worst:
                point, worst = start[:, sudden.argmax()], sudden.max()
        return point if worst > max(_FAINT_LAYER * size, self.noise) else None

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
        inside = self.survey.confined(corners[rows].transpose(2, 0, 1), cells[rows])
        own, parts, trusted = self._split(inside.transpose(1, 2, 0), _MOST_ROUNDS)
        return Split(np.concatenate([rows[own], others]), np.concatenate([parts, whole]), trusted)

    def _split(self, corners: Floats, rounds: int) -> Split:
        """The parts of these simplices. On a line, each round finds one more jump in a leaf."""
        c, trusted = corners.shape[1], math.inf
        ratios = np.maximum(_measures(corners) / self.leaf_measure(c - 1), 1)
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
        inset = np.clip(_INSET_ROUNDINGS * self.survey.rounding / width, *_INSETS)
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
            kept = np.flatnonzero((steps > _FAINT_JUMP * sizes[rows]) & (steps >= _KEPT * earlier))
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


def _measures(corners: Floats) -> Floats:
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


class Quantity(NamedTuple):
    """The pieces of a datum, and where each of them holds."""

    pieces: Pieces
    partition: Partition | None


def features_of(survey: Survey, quantities: Sequence[Quantity]) -> tuple[Feature, ...]:
    """The features of the quantities, which all that is derived from them shares."""
    everywhere = np.ones(survey.mesh.n_cells, dtype=bool)
    places: dict[Piece | Condition, Bools] = {}
    for pieces, partition in quantities:
        for index, piece in enumerate(pieces):
            if piece.varies:
                own = everywhere if partition is None else np.isin(partition.of_cells, (index, -1))
                places[piece] = own
        if partition:
            places.update(partition.cutting.items())
    if any(pieces is survey.problem.exact for pieces, _ in quantities):  # It stands for u.
        nonlinear = [own for own in places if isinstance(own, Piece) and own.is_nonlinear]
        for given, u in product(nonlinear, survey.problem.exact):
            if not u.is_sampled:
                composed = survey.problem.along_exact(given, u)
                places[composed] = places[given] & places.get(u, everywhere)
    causes = tuple(places)
    if causes and causes not in survey.features:
        profiles = survey.problem.profiles(causes, survey.box)
        found = [_feature(survey, profile, places) for profile in profiles]
        sampled = [cause for cause in causes if isinstance(cause, Piece) and cause.is_sampled]
        found += [_sampled_feature(survey, piece, places[piece]) for piece in sampled]
        survey.features[causes] = tuple(found)
    return survey.features.get(causes, ())


def _feature(survey: Survey, profile: Profile, places: dict[Piece | Condition, Bools]) -> Feature:
    """A profile on the mesh. `places` has the cells in which each of its causes holds."""
    level, slicing, every = profile.level, profile.slicing, list(places)
    causes = [every[index] for index in profile.causes]
    present = np.logical_or.reduce([places[cause] for cause in causes])
    if profile.side:
        present = present & (survey.ranges(profile.side)[1] > 0)
    narrow, jumps = np.zeros((2, len(present)), dtype=bool)
    if len(slicing.jump_levels) or level.slope * survey.mesh.h > _MOST_SPAN * slicing.widths.min():
        low, high = survey.ranges(level)
        if any(isinstance(every[index], Piece) for index in profile.kinked):
            jumps |= present & survey.entered(profile, np.full(len(present), 2 * survey.rounding))
        for cause in causes:
            if isinstance(cause, Condition):
                jumps |= present & places[cause] & between(slicing.jump_levels, low, high)
        narrow |= jumps | (present & (slicing.span(low, high) > _MOST_SPAN))
    return Feature(str(causes[0].formula), level, slicing, present, narrow, jumps)


def _sampled_feature(survey: Survey, piece: Piece, cells: Bools) -> Feature:
    """The feature of a callable that holds on these cells. Its level and slicing are dummies."""
    bounds, nowhere = survey.problem.bounds(survey.box), np.zeros_like(cells)
    level, none = LevelSet(bounds.coordinates[0], bounds), np.zeros(0)
    slicing = Slicing(np.array(survey.box[0]), np.array([np.inf]), np.array([-1]), none, none)
    name, program = str(piece.formula.key[0]), survey.problem.program(as_given, (piece,))
    kind = CAPACITY if name == "capacity" else survey.problem.law.keys.get(name)
    noise = _CANCELLED * survey.source_size if name == "source" else 0.0
    samples = _DenseSamples(survey, program, cells, kind is not None and kind.positive, noise)
    point = None if name in ON_FACES else samples.layer()
    narrow = cells & samples.with_large_faces() if name in ON_FACES else samples.hiding()
    unseen = "" if point is None else format_point(point)
    return Feature(
        str(piece.formula), level, slicing, nowhere, narrow, nowhere, True, unseen, samples.split
    )
