"""Rows that are replaced by their pieces, as faces and cells are when they are cut."""

import numpy as np

from wgcli.mesh.primitives.rows import CHUNK, distinct_in_rows, group_values
from wgcli.numerics.arrays import Ints, Ragged
from wgcli.support.threads import slices


def substitute(rows: Ragged, parts: Ragged) -> Ragged:
    """The rows with each value v replaced by the values of `parts[v]`."""
    taken = parts.take(rows.values)
    return Ragged(taken.values, taken.offsets[rows.offsets])


def replace_rows(rows: Ragged, chosen: Ints, pieces: Ragged, parents: Ints) -> tuple[Ragged, Ints]:
    """Put pieces in the place of the chosen rows; piece i comes from row chosen[parents[i]].

    Returns the new rows and the old row of each.
    """
    kept = np.delete(np.arange(len(rows)), chosen)
    origins = np.concatenate([kept, chosen[parents]])
    order = np.argsort(origins, kind="stable")
    numbers = np.concatenate([kept, len(rows) + np.arange(len(pieces))])
    return Ragged.concatenate([rows, pieces]).take(numbers[order]), origins[order]


def by_parent(pieces: Ragged, parents: Ints) -> tuple[Ragged, Ints]:
    """The pieces and their parents, in ascending order of parent."""
    order = np.argsort(parents, kind="stable")
    return pieces.take(order), parents[order]


def list_pieces(lists: Ragged, origins: Ints) -> Ragged:
    """Replace each entry of the lists by its pieces, given the origin of every piece."""
    return substitute(lists, group_values(origins, np.arange(len(origins)), 0))


def union_of_rows(rows: Ragged, parts: Ragged) -> Ragged:
    """For each row, the distinct values of the parts that it lists, in ascending order."""
    pieces = []
    for part in slices(len(rows), CHUNK * len(rows) // max(len(rows.values), 1)):
        offsets = rows.offsets[part.start : part.stop + 1]
        chunk = Ragged(rows.values[offsets[0] : offsets[-1]], offsets - offsets[0])
        pieces.append(distinct_in_rows(substitute(chunk, parts)))
    return Ragged.concatenate(pieces)
