"""Changes to a `RawMesh` that carry its groups, regions and cell numbers along."""

from dataclasses import replace

import numpy as np

from wgcli.mesh.primitives.keys import pair_keys
from wgcli.mesh.primitives.loops import EdgePoints, edge_keys
from wgcli.mesh.primitives.pieces import substitute
from wgcli.mesh.primitives.rows import group_values, keep_values, rows_with
from wgcli.mesh.raw import RawMesh
from wgcli.mesh.repair.assembly import group_places
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged


def with_loops(raw: RawMesh, loops: Ragged) -> RawMesh:
    return replace(raw, layers=(loops, *raw.layers[1:]))


def renumber_points(raw: RawMesh, numbers: Ints, points: Floats) -> RawMesh:
    """The mesh with point i as `points[numbers[i]]`. A group's face with a -1 becomes empty."""
    groups = {}
    for name, faces in raw.groups.items():
        values = numbers[faces.values]
        lost = rows_with(faces, values < 0)
        groups[name] = keep_values(Ragged(values, faces.offsets), ~lost[faces.owners])
    loops = Ragged(numbers[raw.layers[0].values], raw.layers[0].offsets)
    return replace(with_loops(raw, loops), points=points, groups=groups)


def without_unused(raw: RawMesh) -> RawMesh:
    """Drop the rows and the points that no cell is built from."""
    layers = list(raw.layers)
    for depth in range(len(layers) - 1, 0, -1):
        used = np.bincount(layers[depth].values, minlength=len(layers[depth - 1])) > 0
        if not used.all():
            numbers = np.cumsum(used) - 1
            layers[depth] = Ragged(numbers[layers[depth].values], layers[depth].offsets)
            layers[depth - 1] = layers[depth - 1].take(np.flatnonzero(used))
    raw = replace(raw, layers=tuple(layers))
    used = np.bincount(layers[0].values, minlength=len(raw.points)) > 0
    if used.all():
        return raw
    return renumber_points(raw, np.where(used, np.cumsum(used) - 1, -1), raw.points[used])


def replace_loops(raw: RawMesh, replaced: Bools, parents: Ints, pieces: Ragged) -> RawMesh:
    """Above 2D, put `pieces` in the place of the marked polygons that are their parents."""
    loops = raw.layers[0]
    kept = np.flatnonzero(~replaced)
    new = Ragged.concatenate([loops.take(kept), pieces])
    children = group_values(np.append(kept, parents), np.arange(len(new)), len(loops))
    groups = dict(raw.groups)
    if raw.dim == 3:
        for name, at in group_places(raw.groups, loops).items():
            unknown = groups[name].take(np.flatnonzero(at < 0))
            parts = new.take(children.take(at[at >= 0]).values)
            groups[name] = Ragged.concatenate([parts, unknown])
    layers = (new, substitute(raw.layers[1], children), *raw.layers[2:])
    return replace(raw, layers=layers, groups=groups)


def split_edges(raw: RawMesh, starts: Ints, ends: Ints, inserted: Ints) -> RawMesh:
    """Put each inserted point on the edge from its start to its end, wherever that is listed."""
    low, high = np.minimum(starts, ends), np.maximum(starts, ends)
    along = ((raw.points[inserted] - raw.points[low]) * (raw.points[high] - raw.points[low])).sum(1)
    keys, edges = np.unique(edge_keys(low, high), return_inverse=True)
    _, once = np.unique(pair_keys(edges, inserted), return_index=True)
    once = once[np.lexsort((along[once], edges[once]))]
    new = EdgePoints(keys[edges[once]], inserted[once])
    old, groups = raw.layers[0], dict(raw.groups)
    loops = new.insert(old)
    if raw.dim == 2:
        for name, faces in raw.groups.items():
            parts, _ = new.split(faces.take(np.flatnonzero(faces.sizes == 2)))
            groups[name] = Ragged.concatenate([parts, faces.take(np.flatnonzero(faces.sizes != 2))])
    else:
        for name, at in group_places(raw.groups, old).items():
            unknown = groups[name].take(np.flatnonzero(at < 0))
            groups[name] = Ragged.concatenate([loops.take(at[at >= 0]), unknown])
    return replace(with_loops(raw, loops), groups=groups)
