"""Cells and faces as rows of their parts: replacing them by their pieces, and finding them."""

import numpy as np

from wgcli.mesh.primitives.keys import distinct, find_keys
from wgcli.mesh.primitives.rows import CHUNK, distinct_in_rows, group_values, rows_with, set_keys
from wgcli.numerics.arrays import Bools, Ints, Ragged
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


def find_faces(wanted: Ragged, faces: Ragged) -> Ints:
    """For each wanted row of points, the row of `faces` with the same points, or -1."""
    likely = np.flatnonzero(faces.sizes)  # A collapsed face may have no point left.
    likely = likely[np.isin(faces.values[faces.offsets[likely]], wanted.values)]
    found = find_keys(set_keys(faces.take(likely)), set_keys(distinct_in_rows(wanted)))
    return np.append(likely, -1)[found]


def group_places(groups: dict[str, Ragged], faces: Ragged) -> dict[str, Ints]:
    """For each face of each group, the row of `faces` with the same points, or -1."""
    if not groups:
        return {}
    found = find_faces(Ragged.concatenate(groups.values()), faces)
    ends = np.cumsum([len(group) for group in groups.values()])
    return dict(zip(groups, np.split(found, ends[:-1]), strict=True))


def find_groups(groups: dict[str, Ragged], faces: Ragged) -> dict[str, Ints]:
    """The faces that each group lists by their points, less those that the mesh does not have."""
    return {name: distinct(at[at >= 0]) for name, at in group_places(groups, faces).items()}


def cells_holding(layers: tuple[Ragged, ...], depth: int, marked: Bools) -> Ints:
    """The cells that are built from any of the marked rows of `layers[depth]`."""
    for layer in layers[depth + 1 :]:
        marked = rows_with(layer, marked[layer.values])
    return np.flatnonzero(marked)
