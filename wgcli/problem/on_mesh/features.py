"""The cells of a mesh in which some data are too narrow, or too rough, for one Gauss rule.

Bounds find the features of a formula. A callable has no bounds, so only samples tell what it hides.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wgcli.bounds.ladder import Ladder, between
from wgcli.bounds.level_sets import LevelSet
from wgcli.bounds.profiles import Profile
from wgcli.formulas.conditions import Condition
from wgcli.integrate.datum import Feature
from wgcli.mesh.geometry import points_in_faces
from wgcli.mesh.tiling.cell_tiles import cell_simplices
from wgcli.numerics.arrays import Bools, Floats
from wgcli.problem.definition import ON_FACES
from wgcli.problem.on_mesh.dense_samples import DenseSamples, measures_of
from wgcli.problem.on_mesh.selection import Partition
from wgcli.problem.on_mesh.survey import Survey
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
_FAINT = 1e-4  # A layer below this share of the largest value does not reach the fourth digit.
_CANCELLED = 1e-8  # A source below this share of its terms is their round-off, as for a harmonic u.
_CHUNK = 8_000  # So many faces are sampled at once, so that the arrays stay in the cache.


class Quantity(NamedTuple):
    """The pieces of a datum, and where each of them holds."""

    pieces: Pieces
    partition: Partition | None


def features_of(survey: Survey, quantities: Sequence[Quantity]) -> tuple[Feature, ...]:
    """The features of the quantities, which all that is derived from them shares."""
    key = tuple(quantities)
    if key not in survey.features_by_quantities:
        survey.features_by_quantities[key] = _find_features(survey, quantities)
    return survey.features_by_quantities[key]


def _find_features(survey: Survey, quantities: Sequence[Quantity]) -> tuple[Feature, ...]:
    everywhere = np.ones(survey.mesh.n_cells, dtype=bool)
    places: dict[Piece | Condition, Bools] = {}
    for pieces, partition in quantities:
        for index, piece in enumerate(pieces):
            if not piece.is_constant:
                own = everywhere if partition is None else np.isin(partition.of_cells, (index, -1))
                places[piece] = own
        if partition:
            places.update(partition.cutting().items())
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
    level, ladder, every = profile.level, profile.ladder, list(places)
    causes = [every[index] for index in profile.causes]
    present = np.logical_or.reduce([places[cause] for cause in causes])
    if profile.side:
        present = present & (survey.ranges(profile.side)[1] > 0)
    narrow, jumps = np.zeros((2, len(present)), dtype=bool)
    if len(ladder.jumps) or level.slope * survey.mesh.h > _MOST_SPAN * ladder.widths.min():
        low, high = survey.ranges(level)
        if any(isinstance(every[index], Piece) for index in profile.kinked):
            jumps |= present & survey.entered(profile, np.full(len(present), 2 * survey.rounding))
        for cause in causes:
            if isinstance(cause, Condition):
                jumps |= present & places[cause] & between(ladder.jumps, low, high)
        narrow |= jumps | (present & (ladder.span(low, high) > _MOST_SPAN))
    return Feature(str(causes[0].formula), level, ladder, present, narrow, jumps)


def _sampled_feature(survey: Survey, piece: Piece, cells: Bools) -> Feature:
    """The feature of a callable that holds on these cells. Its level and ladder are dummies."""
    bounds, nowhere = survey.problem.bounds(survey.box), np.zeros_like(cells)
    level, none = LevelSet(bounds.coordinates[0], bounds), np.zeros(0)
    ladder = Ladder(np.array(survey.box[0]), np.array([np.inf]), np.array([-1]), none, none)
    is_on_faces = piece.formula.key[0] in ON_FACES
    point = None if is_on_faces else _layer(survey, piece, cells)
    program = survey.problem.program(as_given, (piece,))
    kind = survey.problem.law.keys.get(str(piece.formula.key[0]))
    is_positive = kind is not None and kind.positive
    samples = DenseSamples(survey, program, cells, is_positive, _noise(survey, piece))
    narrow = cells & _with_large_faces(samples) if is_on_faces else _hiding(samples)
    unseen = "" if point is None else format_point(point)
    return Feature(
        str(piece.formula), level, ladder, nowhere, narrow, nowhere, True, unseen, samples.split
    )


def _noise(survey: Survey, piece: Piece) -> float:
    """The size below which the values of a piece are round-off."""
    return _CANCELLED * survey.source_size if piece.formula.key[0] == "source" else 0.0


def _hiding(samples: DenseSamples) -> Bools:
    """The cells in which the samples show something far narrower than the cell."""
    mesh, found = samples.survey.mesh, np.zeros_like(samples.holds)
    leaf = samples.leaf_measure(mesh.dim)
    if len(large := np.flatnonzero(samples.holds & (mesh.cell_measures > leaf))):
        owners, corners = cell_simplices(mesh, large)
        rows, parts, _ = samples.split(corners, owners)
        shares = np.abs(np.linalg.det(parts))
        is_small = (shares < _IN_VIEW**mesh.dim) | (shares * measures_of(corners)[rows] <= leaf)
        found[owners[rows[is_small & (np.bincount(rows)[rows] > 1)]]] = True
    return found


def _with_large_faces(samples: DenseSamples) -> Bools:
    """The cells with a face that is larger than a leaf of the samples.

    A datum on faces may exist only on its own faces, so it is not sampled until it is integrated.
    """
    mesh = samples.survey.mesh
    found = np.zeros(mesh.n_cells, dtype=bool)
    if mesh.dim > 1:
        beside = mesh.face_cells[mesh.face_measures > samples.leaf_measure(mesh.dim - 1)]
        found[beside[beside >= 0]] = True
    return found


def _layer(survey: Survey, piece: Piece, cells: Bools) -> Floats | None:
    """A point of a face along which the piece has a layer that lies before all Gauss points."""
    mesh, program = survey.mesh, survey.problem.program(as_given, (piece,))
    rows = mesh.cell_faces
    sides = np.flatnonzero(cells[rows.owners])
    point, worst, size = None, 0.0, 0.0
    for chunk in slices(len(sides), _CHUNK):
        faces, own = rows.values[sides[chunk]], rows.owners[sides[chunk]]
        start = points_in_faces(mesh, faces).T
        way = survey.inner_points[:, own] - start
        with np.errstate(all="ignore"):
            depth = np.abs((way * mesh.face_normals[faces].T).sum(axis=0))
            first = np.minimum(_ROUNDINGS * survey.rounding / depth, _STEP)
            shares = first + _STEP * np.arange(5)[:, None]
            values = program(start[:, None] + way[:, None] * shares)
            values = np.where(np.isfinite(values), values, np.nan)
            near, *far = np.abs(np.diff(values, 2, axis=1)).swapaxes(0, 1)
            sudden = np.where(near > _SUDDEN * np.maximum(*far), near, 0).max(axis=0)
        size = max(size, np.abs(np.nan_to_num(values)).max())
        if sudden.max() > worst:
            point, worst = start[:, sudden.argmax()], sudden.max()
    return point if worst > max(_FAINT * size, _noise(survey, piece)) else None
