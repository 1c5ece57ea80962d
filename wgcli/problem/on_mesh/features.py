"""The cells of a mesh in which some data are too narrow, or too rough, for one Gauss rule."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wgcli.bounds.ladder import between
from wgcli.bounds.profiles import Profile
from wgcli.formulas.conditions import Condition
from wgcli.integrate.datum import Feature
from wgcli.numerics.arrays import Bools
from wgcli.problem.on_mesh.blind_spots import sampled_feature
from wgcli.problem.on_mesh.selection import Partition
from wgcli.problem.on_mesh.survey import Survey
from wgcli.problem.reading import Piece, Pieces

# Panels that a cell may span and still be left to the common rule. All of a feature is then in
# plain view of its points, so that a finer rule shows the error.
_MOST_SPAN = 6


class Quantity(NamedTuple):
    """Pieces, and where each of them holds."""

    pieces: Pieces
    partition: Partition | None


def features_of(survey: Survey, quantities: Sequence[Quantity]) -> tuple[Feature, ...]:
    """Those of the quantities, and so of all that is derived from them."""
    if (key := tuple(quantities)) not in survey.features_by_quantities:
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
        places.update(partition.cutting().items() if partition else ())
    causes = tuple(places)
    if causes and causes not in survey.features:
        profiles = survey.problem.profiles(causes, survey.box)
        found = [_feature(survey, profile, places) for profile in profiles]
        sampled = [cause for cause in causes if isinstance(cause, Piece) and cause.is_sampled]
        found += [sampled_feature(survey, piece, places[piece]) for piece in sampled]
        survey.features[causes] = tuple(found)
    return survey.features.get(causes, ())


def _feature(survey: Survey, profile: Profile, places: dict[Piece | Condition, Bools]) -> Feature:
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
