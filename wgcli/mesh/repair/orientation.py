"""Turn the facets of polytopes so that they agree across every ridge."""

from typing import NamedTuple

import numpy as np

from wgcli.mesh.primitives.keys import label_equal, pair_keys
from wgcli.mesh.primitives.loops import edge_keys, following
from wgcli.mesh.primitives.rays import crossings, odd_direction, odd_points
from wgcli.mesh.primitives.rows import connect, range_pairs
from wgcli.mesh.primitives.vectors import area_vectors, dot
from wgcli.mesh.tiling.face_tiles import Tiles
from wgcli.numerics.arrays import Ints, Ragged


class Chains(NamedTuple):
    """Polytopes as signed sums of their facets."""

    facets: Ragged
    signs: Ints  # beside `facets.values`


class Agreement(NamedTuple):
    """Both lie beside the polytopes' facets."""

    signs: Ints
    sheets: Ints  # the first facet of those that had to be turned together with this one


def edge_chains(loops: Ragged) -> Chains:
    """Polygons as sums of edges, each named by its key and running to its higher point."""
    ends = following(loops)
    keys = edge_keys(loops.values, ends)
    return Chains(Ragged(keys, loops.offsets), np.where(loops.values < ends, 1, -1))


def ridge_uses(polytopes: Ragged, facets: Chains) -> tuple[Ints, Ints, Ints]:
    """Every use of a ridge by a facet of a polytope, with those of one ridge and polytope adjacent.

    Returns the facet's place in `polytopes.values`, the ridge's place in `facets`, and where
    each run of uses starts.
    """
    places = facets.facets.positions(polytopes.values)
    uses = np.repeat(np.arange(len(polytopes.values)), facets.facets.sizes_of(polytopes.values))
    ridges, _ = label_equal(facets.facets.values[places])
    keys = pair_keys(polytopes.owners[uses], ridges)
    order = np.argsort(keys)
    return uses[order], places[order], np.flatnonzero(np.diff(keys[order], prepend=-1))


def agree(polytopes: Ragged, facets: Chains) -> Agreement:
    """Signs with which facets cancel on every ridge that just two of them share."""
    uses, places, starts = ridge_uses(polytopes, facets)
    pairs = starts[np.diff(starts, append=len(uses)) == 2]
    same = facets.signs[places[pairs]] == facets.signs[places[pairs + 1]]
    # Item 2i is facet i as it is and 2i + 1 its reverse.
    left, right = 2 * uses[pairs], 2 * uses[pairs + 1] + same
    count = 2 * len(polytopes.values)
    roots = connect(count, np.append(left, left + 1), np.append(right, right ^ 1))[::2]
    return Agreement(np.where(roots % 2, -1, 1), roots // 2)


def open_ridges(polytopes: Chains, facets: Chains) -> tuple[Ints, Ints, Ints]:
    """Where facets fail to cancel: the polytope, the ridge, and how many facets meet there."""
    uses, places, starts = ridge_uses(polytopes.facets, facets)
    bad = np.add.reduceat(polytopes.signs[uses] * facets.signs[places], starts) != 0
    counts, first = np.diff(starts, append=len(uses))[bad], starts[bad]
    return polytopes.facets.owners[uses[first]], facets.facets.values[places[first]], counts


def turn_sheets(cells: Ragged, agreement: Agreement, tiles: Tiles) -> Ints:
    """Make the sheets of a cell with a cavity or a pinched edge all face outward.

    A ray that starts out of the cell crosses its other faces an even number of times.
    """
    signs, sheets = agreement
    owners = cells.owners
    leaders = np.flatnonzero(sheets == np.arange(len(sheets)))
    several = np.bincount(owners[leaders], minlength=len(cells)) > 1
    leaders = leaders[several[owners[leaders]]]
    if len(leaders) == 0:
        return signs
    direction = odd_direction(tiles.points.shape[1])
    each = tiles.of(Ragged.from_table(cells.values[:, None]), signs)
    corners = each.points[each.corners]
    own = each.offsets[leaders]
    origins = odd_points(corners[own])
    bounds = each.offsets[cells.offsets]
    hits = np.zeros(len(leaders), dtype=np.int64)
    for ray, tile in range_pairs(bounds[owners[leaders]], np.diff(bounds)[owners[leaders]]):
        crossed = crossings(corners[tile], origins[ray], direction) != 0
        np.add.at(hits, ray, crossed & (tile != own[ray]))
    turn = np.ones(len(signs), dtype=np.int64)
    starts_outward = dot(area_vectors(corners[own]), direction) > 0
    turn[leaders] = np.where(starts_outward == (hits % 2 == 0), 1, -1)
    return signs * turn[sheets]
