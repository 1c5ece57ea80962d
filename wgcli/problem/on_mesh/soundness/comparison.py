"""Where two quantities that must be equal differ for sure.

The rounding of the coordinates excuses a difference, and so does a flat face that stands for a
curved surface. What is left is confirmed in hundreds of digits, so that it is not cancellation.

The quantities are compared at sites: small simplices between which nothing narrow lies unseen.
Bounds show what each feature does within a simplex. Those that hold a jump, a pole or a steep layer
are halved again and again. Of the simplices that the bounds cannot tell apart, a fixed number is
kept in each round. So a spot is followed down to its own size, and so is the place where two
features meet, while a long surface costs no more than a short one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from wgcli.bounds.intervals import Interval
from wgcli.bounds.slicing import between
from wgcli.integrate.datum import Feature
from wgcli.mesh.tiling.cell_tiles import cell_simplices
from wgcli.numerics.arrays import Bools, Floats, Ints, Table
from wgcli.problem.on_mesh.evaluation import Evaluator, Read
from wgcli.problem.on_mesh.survey import Survey, halved, off_middle

_KEPT = 48  # A round keeps so many simplices of one kind: several times those around one point.
_MOST_CHILDREN = 30_000  # So many simplices of all kinds take a round some hundredths of a second.
_ROUNDS = 30  # So many halvings reach 1e-9 of a cell.
_LEAST_WIDTH = 1e5  # A simplex is halved only if it is so many spacings of the coordinates wide.
_RESOLVED = 2  # A few points see all of a simplex that spans so many scales of a feature.
_FLAT = 1 / 64  # A feature does not set a simplex apart that spans less of its scale.
_TOUCHING = 1e-9  # A level touches a value within this share of its range, far above its rounding.

_ROUNDINGS = 4  # A point may be so many roundings off the place that it stands for.
CONFIRMATIONS = 8  # So many differences are tried in many digits, at some milliseconds each.
CONFIRMED = 0.5  # Those digits must leave this share of a difference.

# A pair gives two quantities, each (c, n), from points (d, n, 1), their items and the normals.
Pair = Callable[[Read, Floats, Ints, Floats], Sequence[Floats]]


@dataclass(frozen=True, eq=False)
class Sites(Table):
    items: Ints  # Each simplex lies in this cell or face.
    corners: Floats  # (n, c, d)
    rounds: Ints  # Each simplex has been halved so often.

    @property
    def points(self) -> Floats:
        return off_middle(self.corners)

    @property
    def widths(self) -> Floats:
        return np.ptp(self.corners, axis=1).max(axis=1)

    @classmethod
    def in_cells(cls, *fields: Evaluator) -> Self:
        """Sites for each combination of pieces of these fields, and for all of their features."""
        survey = fields[0].survey
        features = _bounded([feature for field in fields for feature in field.features])
        cells, none = np.arange(survey.mesh.n_cells), np.zeros(survey.mesh.n_cells, dtype=int)
        # Each cell gets a number, which is the same where the same pieces hold.
        pieces = _joined([none, *(own.of_cells + 1 for f in fields for own in f.partitions)])
        kinds = _joined([pieces, *(_kind(f, cells, survey.ranges(f.level)) for f in features)])
        chosen = np.logical_or.reduce([none, *(feature.narrow for feature in features)])
        chosen[_representatives(kinds, _MOST_CHILDREN)] = True
        owners, corners = cell_simplices(survey.mesh, cells[chosen])
        return cls(owners, corners, np.zeros_like(owners))._refined(survey, features, pieces, cells)

    @classmethod
    def on_faces(cls, survey: Survey, faces: Ints, features: Sequence[Feature]) -> Self:
        """Every tile of the faces, and smaller ones for the features of the cells beside them."""
        mesh, (owners, corners) = survey.mesh, survey.face_simplices(faces)
        tiles = cls(owners, corners, np.zeros_like(owners))
        if mesh.dim == 1 or not (features := _bounded(features)):
            return tiles
        found, alike = [tiles], np.zeros(mesh.n_cells, dtype=int)
        for cells in mesh.face_cells.T:
            if len(rows := np.flatnonzero(cells[tiles.items] >= 0)):
                found.append(tiles.take(rows)._refined(survey, features, alike, cells))
        return cls.concatenate(found)

    def _refined(self, survey: Survey, features: list[Feature], pieces: Ints, owners: Ints) -> Self:
        """Some of each kind of these sites, and of the halves of those that hide something.

        `owners` has the cell of every item that a site may lie in.
        """
        sites, found, most = self, [], _MOST_CHILDREN // 2 ** (self.corners.shape[1] - 1)
        for _ in range(_ROUNDS):
            cells = owners[sites.items]
            kinds, hiding = [pieces[cells]], np.zeros(len(cells), dtype=bool)
            with np.errstate(all="ignore"):  # A level and its bounds may be infinite.
                for feature in features:
                    bounds = feature.level.over(sites.corners)
                    kinds.append(_kind(feature, cells, bounds))
                    hiding |= _hides(feature, cells, bounds, sites.corners)
            rows = _representatives(_joined([*kinds, hiding.astype(int)]), most)
            found.append(sites := sites.take(rows))
            halving = np.flatnonzero(hiding[rows] & (sites.widths > _LEAST_WIDTH * survey.spacing))
            if not len(halving):
                break
            rows, corners = halved(halving, sites.corners[halving])
            sites = type(self)(sites.items[rows], corners, sites.rounds[rows] + 1)
        return self.concatenate(found)


def _bounded(features: Sequence[Feature]) -> list[Feature]:
    return [feature for feature in dict.fromkeys(features) if not feature.is_sampled]


def _kind(feature: Feature, cells: Ints, bounds: Interval) -> Ints:
    """A number for how steep the feature is within these bounds, and whether it breaks there."""
    slicing = feature.slicing
    with np.errstate(all="ignore"):
        span = np.nan_to_num(slicing.span(*bounds, with_shells=False))
    steepness = np.log2(np.maximum(span, _FLAT)) - np.log2(_FLAT)
    breaks = _touches(slicing.jump_levels, bounds) | _touches(slicing.poles, bounds)
    return np.where(feature.present[cells], 2 * (steepness.astype(int) // 2) + breaks, 0)


def _hides(feature: Feature, cells: Ints, bounds: Interval, corners: Floats) -> Bools:
    """Whether a simplex holds a steep layer or a jump, or a pole elsewhere than at its corners."""
    slicing = feature.slicing
    hiding = slicing.span(*bounds, with_shells=False) > _RESOLVED
    hiding |= feature.has_jump[cells] & between(slicing.jump_levels, *bounds)
    if len(slicing.poles):
        at_corner = np.isin(feature.level.at(corners)[0], slicing.poles).any(axis=1)
        hiding |= between(slicing.poles, *bounds) | (_touches(slicing.poles, bounds) & ~at_corner)
    return hiding & feature.present[cells]


def _touches(values: Floats, bounds: Interval) -> Bools:
    """Whether one of the values lies within each pair of bounds, or on its ends."""
    low, high = bounds
    with np.errstate(all="ignore"):
        slack = np.nan_to_num(_TOUCHING * (high - low), posinf=0.0)
    return between(values, low - slack, high + slack)


def _joined(columns: Sequence[Ints]) -> Ints:
    """A number for each distinct row of some columns of numbers that are not negative."""
    kinds = columns[0]
    for column in columns[1:]:
        kinds = np.unique(kinds * (column.max() + 1) + column, return_inverse=True)[1]
    return kinds


def _representatives(kinds: Ints, most: int) -> Ints:
    """The rows of some of each kind, drawn with a fixed seed."""
    order = np.random.default_rng(0).permutation(len(kinds))
    order = order[np.argsort(kinds[order], kind="stable")]
    places = np.arange(len(order)) - np.searchsorted(kinds[order], kinds[order])
    rows = np.flatnonzero(places < _KEPT)
    return np.sort(order[rows[np.argsort(places[rows], kind="stable")[:most]]])


class Difference(NamedTuple):
    point: Floats  # (d, 1, 1)
    item: Ints  # The point lies in this cell or face, (1,).
    component: int
    first: float
    second: float
    items: Ints  # The two quantities differ on all of these.


@dataclass(frozen=True, eq=False)
class Places(Table):
    """Points at which two quantities are compared."""

    x: Floats  # (n, d)
    items: Ints  # Each point lies in this cell or face.
    rounds: Ints  # So many halvings led to each point.
    normals: Floats  # They are (n, d), and zero in a cell.
    turns: Floats  # The true normal may be so far from that one.

    @property
    def points(self) -> Floats:
        """The points as fields take them, (d, n, 1)."""
        return self.x.T[:, :, None]

    @classmethod
    def on_faces(cls, survey: Survey, faces: Ints, features: Sequence[Feature]) -> Self:
        """Places within the faces, and for a chord on its curve.

        A face that seems to follow a curve which nobody has named gives its vertices instead.
        """
        mesh = survey.mesh
        of_faces = np.zeros(mesh.n_faces)
        of_faces[faces] = np.where(survey.is_chord[faces], 0.0, survey.bends(faces))
        sags = of_faces[faces] * mesh.cell_diameters[mesh.face_cells[faces, 0]]
        is_flat = sags <= _ROUNDINGS * survey.rounding
        sites = Sites.on_faces(survey, faces[is_flat], features)
        vertices = mesh.face_vertices.take(faces[~is_flat])
        items = np.concatenate([sites.items, faces[~is_flat][vertices.owners]])
        x = np.concatenate([sites.points.T, mesh.points[vertices.values]])
        rounds = np.pad(sites.rounds, (0, len(vertices.values)))
        points, _, normals = survey.points_on(items, x.T)
        return cls(points[:, :, 0].T, items, rounds, normals[:, :, 0].T, of_faces[items])

    @np.errstate(all="ignore")
    def difference(self, survey: Survey, pair: Pair, sizes: Floats) -> Difference | None:
        """The plainest difference in the first component that has one.

        `sizes` are those of the terms that may cancel at each place.
        """
        for component, (first, second) in enumerate(self._values(pair).swapaxes(0, 1)):
            # Each round has a size of its own, or a narrow peak would hide all else.
            largest = np.zeros(self.rounds.max(initial=0) + 1)
            np.maximum.at(largest, self.rounds, np.nan_to_num(np.abs(second), posinf=0))
            least = survey.agreement * np.fmax(sizes, np.maximum(largest[self.rounds], largest[0]))
            gaps = np.nan_to_num(np.abs(first - second), posinf=0)
            if len(rows := np.flatnonzero(gaps > least)):
                slack = self.take(rows)._slack(survey, pair)[component]
                rows = rows[gaps[rows] > least[rows] + slack]
            rows = rows[np.lexsort((-gaps[rows], self.rounds[rows]))]
            # The largest difference of each round is tried first.
            leading: Bools = np.diff(self.rounds[rows], prepend=-1) > 0
            for row in rows[np.argsort(~leading, kind="stable")[:CONFIRMATIONS]]:
                own = self.take(slice(row, row + 1))
                precise = own._values(pair, Evaluator.precise)[:, component]
                if np.ptp(precise) > CONFIRMED * gaps[row]:
                    items = np.unique(self.items[rows])
                    values = first[row], second[row] + 0.0  # The sum turns −0 into 0.
                    return Difference(own.points, own.items, component, *values, items)
        return None

    def _values(self, pair: Pair, read: Read = Evaluator.sampled) -> Floats:
        """Both quantities, (2, c, n)."""
        normals = np.nan_to_num(self.normals / np.linalg.norm(self.normals, axis=1, keepdims=True))
        return np.array(pair(read, self.points, self.items, normals.T[:, :, None]))

    def _slack(self, survey: Survey, pair: Pair) -> Floats:
        """What the doubt about each point and its normal may do to the difference."""
        values, normals = self._values(pair), self.normals
        slack = np.zeros(values.shape[1:])
        for axis in np.eye(survey.mesh.dim):
            move = _ROUNDINGS * survey.rounding * axis
            moved = [replace(self, x=x)._values(pair) for x in (self.x + move, self.x - move)]
            slack += np.nan_to_num(np.abs(np.array(moved) - values)).sum(axis=1).max(axis=0)
            if self.turns.any():
                tilt = self.turns[:, None] * (axis - normals * (normals @ axis)[:, None])
                ways = (normals + tilt, normals - tilt)
                tilted = [replace(self, normals=way)._values(pair) - values for way in ways]
                slack += np.nan_to_num(np.abs(np.diff(tilted, axis=1)[:, 0])).max(axis=0)
        return slack
