"""A set of nodes gives the group of the boundary faces whose vertices it holds."""

from dataclasses import replace

import numpy as np

from wgcli.formats.parsing.sides import Sides
from wgcli.mesh.primitives.rows import distinct, group_values, union_of_rows
from wgcli.mesh.raw import RawMesh
from wgcli.numerics.arrays import Ints, Ragged

NodeSets = dict[tuple[str, str], list[Ints]]  # (keyword, name) -> the points, in parts


def with_node_sets(raw: RawMesh, sides: Sides, node_sets: NodeSets) -> RawMesh:
    """The mesh with these groups. One whose name is taken by another goes by "keyword:name"."""
    n_points = len(raw.points)
    # The sides of a collapsed element list some vertices twice.
    faces = union_of_rows(sides.loops, Ragged.from_table(np.arange(n_points)[:, None]))
    faces = faces.take(
        np.flatnonzero(replace(sides, loops=faces).outer() & (faces.sizes >= raw.dim))
    )
    faces_at, sizes = group_values(faces.values, faces.owners, n_points), faces.sizes
    groups, notices = dict(raw.groups), []
    for (keyword, name), parts in node_sets.items():
        touched = faces_at.take(distinct(np.concatenate(parts))).values
        rows, counts = np.unique(touched, return_counts=True)
        held = faces.take(rows[counts == sizes[rows]])
        if not len(held):
            continue
        # The name is taken too if an element set and a surface share it, and go by their kinds.
        rival = groups.get(name, groups.get(f"surface:{name}"))
        if rival is None:
            groups[name] = held
        elif _as_set(held) != _as_set(rival):
            groups[other := f"{keyword}:{name}"] = held
            notices.append(
                f"The nodes named {name!r} give the group {other!r}, as that name is taken."
            )
    return replace(raw, groups=groups, repairs=(*raw.repairs, *notices))


def _as_set(faces: Ragged) -> set[frozenset[int]]:
    return set(map(frozenset, faces.tolist()))
