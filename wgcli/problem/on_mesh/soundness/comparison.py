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
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from wgcli.bounds.intervals import Interval
from wgcli.bounds.ladder import between
from wgcli.integrate.datum import Feature
from wgcli.mesh.tiling.cell_tiles import cell_simplices
from wgcli.numerics.arrays import Bools, Floats, Ints, Table
from wgcli.problem.on_mesh.evaluation import Evaluator
from wgcli.problem.on_mesh.survey import Survey, bends, face_simplices, halved, oblique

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

# This is `Evaluator.sampled` or `Evaluator.precise`, with points (d, n, 1), cells and normals.
Read = Callable[[Evaluator, Floats, Ints, Floats], Floats]
# A pair gives two quantities, each (c, n), from points (d, n, 1), their items and the normals.
Pair = Callable[[Read, Floats, Ints, Floats], Sequence[Floats]]


@dataclass(frozen=True, eq=False)
class Sites(Table):
    items: Ints  # Each simplex lies in this cell or face.
    corners: Floats  # (n, c, d)
    rounds: Ints  # Each simplex has been halved so often.

    @property
    def points(self) -> Floats:
        """A point within each simplex, (d, n), off its middle."""
        weights = oblique(self.corners.shape[1])[:, 0]
        return np.einsum("ncd,c->dn", self.corners, weights / weights.sum())

    @property
    def widths(self) -> Floats:
        return np.ptp(self.corners, axis=1).max(axis=1)

    def halved(self) -> Self:
        rows, corners = halved(np.arange(len(self.items)), self.corners)
        return type(self)(self.items[rows], corners, self.rounds[rows] + 1)


def sites_in_cells(*fields: Evaluator) -> Sites:
    """Sites for each combination of pieces of these fields, and for all of their features."""
    survey = fields[0].survey
    features = _bounded([feature for field in fields for feature in field.features])
    cells, pieces = np.arange(survey.mesh.n_cells), _pieces(fields)
    kinds = _joined([pieces, *(_kind(f, cells, survey.ranges(f.level)) for f in features)])
    chosen = np.logical_or.reduce([np.zeros(len(cells), dtype=bool), *(f.narrow for f in features)])
    chosen[_representatives(kinds, _MOST_CHILDREN)] = True
    owners, corners = cell_simplices(survey.mesh, cells[chosen])
    first = Sites(owners, corners, np.zeros_like(owners))
    return _refined(survey, first, features, pieces, lambda cells: cells)


def sites_on_faces(survey: Survey, faces: Ints, features: Sequence[Feature]) -> Sites:
    """Every tile of the faces, and smaller ones for the features of the cells on either side."""
    mesh = survey.mesh
    owners, corners = face_simplices(mesh, faces)
    tiles = Sites(owners, corners, np.zeros_like(owners))
    if mesh.dim == 1 or not (features := _bounded(features)):
        return tiles
    found, alike = [tiles], np.zeros(mesh.n_cells, dtype=int)
    for cells in mesh.face_cells.T:
        if len(rows := np.flatnonzero(cells[tiles.items] >= 0)):
            found.append(_refined(survey, tiles.take(rows), features, alike, cells.take))
    return Sites.concatenate(found)


def _bounded(features: Sequence[Feature]) -> list[Feature]:
    return [feature for feature in dict.fromkeys(features) if not feature.is_sampled]


def _pieces(fields: Sequence[Evaluator]) -> Ints:
    """A number for each cell, which is the same where the same pieces hold."""
    parts = [part for field in fields for _, part in field.quantities if part is not None]
    alike = np.zeros(fields[0].survey.mesh.n_cells, dtype=int)
    return _joined([alike, *(part.of_cells + 1 for part in parts)])


def _refined(
    survey: Survey,
    sites: Sites,
    features: list[Feature],
    pieces: Ints,
    cells_of: Callable[[Ints], Ints],
) -> Sites:
    """Some of each kind of these sites, and of the halves of those that hide something."""
    found, most = [], _MOST_CHILDREN // 2 ** (sites.corners.shape[1] - 1)
    for _ in range(_ROUNDS):
        cells = cells_of(sites.items)
        kinds, hiding = [pieces[cells]], np.zeros(len(cells), dtype=bool)
        with np.errstate(all="ignore"):  # A level and its bounds may be infinite.
            for feature in features:
                bounds = feature.level.over(sites.corners)
                kinds.append(_kind(feature, cells, bounds))
                hiding |= _hides(feature, cells, bounds, sites.corners)
        rows = _representatives(_joined([*kinds, hiding.astype(int)]), most)
        found.append(sites := sites.take(rows))
        halving = hiding[rows] & (sites.widths > _LEAST_WIDTH * survey.spacing)
        if not halving.any():
            break
        sites = sites.take(np.flatnonzero(halving)).halved()
    return Sites.concatenate(found)


def _kind(feature: Feature, cells: Ints, bounds: Interval) -> Ints:
    """A number for how steep the feature is within these bounds, and whether it breaks there."""
    ladder = feature.ladder
    with np.errstate(all="ignore"):
        span = np.nan_to_num(ladder.span(*bounds, with_shells=False))
    steepness = np.log2(np.maximum(span, _FLAT)) - np.log2(_FLAT)
    breaks = _touches(ladder.jumps, bounds) | _touches(ladder.poles, bounds)
    return np.where(feature.present[cells], 2 * (steepness.astype(int) // 2) + breaks, 0)


def _hides(feature: Feature, cells: Ints, bounds: Interval, corners: Floats) -> Bools:
    """Whether a simplex holds a steep layer or a jump, or a pole elsewhere than at its corners."""
    ladder = feature.ladder
    hiding = ladder.span(*bounds, with_shells=False) > _RESOLVED
    hiding |= feature.jumps[cells] & between(ladder.jumps, *bounds)
    if len(ladder.poles):
        at_corner = np.isin(feature.level.at(corners)[0], ladder.poles).any(axis=1)
        hiding |= between(ladder.poles, *bounds) | (_touches(ladder.poles, bounds) & ~at_corner)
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


class Difference(NamedTuple):
    point: Floats  # (d, 1, 1)
    item: Ints  # The point lies in this cell or face, (1,).
    component: int
    first: float
    second: float
    items: Ints  # The two quantities differ on all of these.


def places_on(
    survey: Survey, faces: Ints, features: Sequence[Feature], turns: Floats | None = None
) -> Places:
    """Places within the flat faces, and at the vertices of those that stand for a curve.

    `turns` are the `bends` of the faces, for a caller who knows them better.
    """
    mesh = survey.mesh
    of_faces = np.zeros(mesh.n_faces)
    of_faces[faces] = bends(mesh, faces) if turns is None else turns
    sags = of_faces[faces] * mesh.cell_diameters[mesh.face_cells[faces, 0]]
    is_flat = sags <= _ROUNDINGS * survey.rounding
    sites = sites_on_faces(survey, faces[is_flat], features)
    vertices = mesh.face_vertices.take(faces[~is_flat])
    items = np.concatenate([sites.items, faces[~is_flat][vertices.owners]])
    x = np.concatenate([sites.points.T, mesh.points[vertices.values]])
    rounds = np.pad(sites.rounds, (0, len(vertices.values)))
    return Places(x, items, rounds, mesh.face_normals[items], of_faces[items])


def difference(survey: Survey, pair: Pair, places: Places, sizes: Floats) -> Difference | None:
    """The plainest difference in the first component that has one.

    `sizes` are those of the terms that may cancel at each place.
    """
    components = range(survey.problem.components)
    found = (_difference_in(component, survey, pair, places, sizes) for component in components)
    return next(filter(None, found), None)


def _difference_in(
    component: int, survey: Survey, pair: Pair, places: Places, sizes: Floats
) -> Difference | None:
    with np.errstate(all="ignore"):
        first, second = _values(pair, places)[:, component]
        # Each round has a size of its own, or a narrow peak would hide all else.
        largest = np.zeros(places.rounds.max(initial=0) + 1)
        np.maximum.at(largest, places.rounds, np.nan_to_num(np.abs(second), posinf=0))
        sizes = np.fmax(sizes, np.maximum(largest[places.rounds], largest[0]))
        gaps = np.nan_to_num(np.abs(first - second), posinf=0)
        rows = np.flatnonzero(gaps > survey.agreement * sizes)
        if len(rows):
            slack = _slack(survey, pair, places.take(rows))[component]
            rows = rows[gaps[rows] > survey.agreement * sizes[rows] + slack]
        rows = rows[np.lexsort((-gaps[rows], places.rounds[rows]))]
        # The largest difference of each round is tried first.
        leading: Bools = np.diff(places.rounds[rows], prepend=-1) > 0
        for row in rows[np.argsort(~leading, kind="stable")[:CONFIRMATIONS]]:
            own = places.take(slice(row, row + 1))
            if np.ptp(_values(pair, own, Evaluator.precise)[:, component]) > CONFIRMED * gaps[row]:
                items = np.unique(places.items[rows])
                values = first[row], second[row] + 0.0  # The sum turns −0 into 0.
                return Difference(own.points, own.items, component, *values, items)
    return None


def _values(
    pair: Pair,
    places: Places,
    read: Read = Evaluator.sampled,
    move: Floats | float = 0.0,
    tilt: Floats | float = 0.0,
) -> Floats:
    """Both quantities, (2, c, n), with the points moved and the normals tilted by these."""
    normals = places.normals + tilt
    normals = np.nan_to_num(normals / np.linalg.norm(normals, axis=1, keepdims=True))
    return np.array(
        pair(read, (places.x + move).T[:, :, None], places.items, normals.T[:, :, None])
    )


def _slack(survey: Survey, pair: Pair, places: Places) -> Floats:
    """What the doubt about each point and its normal may do to the difference."""
    values = _values(pair, places)
    slack = np.zeros(values.shape[1:])
    for axis in np.eye(survey.mesh.dim):
        move = _ROUNDINGS * survey.rounding * axis
        moved = [_values(pair, places, move=sign * move) - values for sign in (1, -1)]
        slack += np.nan_to_num(np.abs(moved)).sum(axis=1).max(axis=0)
        if places.turns.any():
            tilt = places.turns[:, None] * (
                axis - places.normals * (places.normals @ axis)[:, None]
            )
            tilted = [_values(pair, places, tilt=sign * tilt) - values for sign in (1, -1)]
            slack += np.nan_to_num(np.abs(np.diff(tilted, axis=1)[:, 0])).max(axis=0)
    return slack
