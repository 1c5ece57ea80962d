"""Check, tidy and edit a mesh's lists of points and cells, before any face is matched.

Every edit carries the mesh's groups, regions and cell numbers along.
"""

from dataclasses import replace

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.mesh import EMPTY, RawMesh, announce, near, refusal
from wgcli.mesh.primitives import proximity
from wgcli.mesh.primitives.keys import distinct, find_keys, label_equal, pair_keys, point_keys
from wgcli.mesh.primitives.loops import EdgePoints, edge_keys, following
from wgcli.mesh.primitives.pieces import cells_holding, group_places, substitute
from wgcli.mesh.primitives.proximity import TOUCHING, round_off, rounding_error, touching
from wgcli.mesh.primitives.rays import generic_direction
from wgcli.mesh.primitives.rows import (
    NO_INDICES,
    blocks,
    connect,
    entries,
    group_values,
    keep_values,
    out_of_range,
    range_pairs,
    rows_with,
    set_keys,
)
from wgcli.mesh.primitives.vectors import length
from wgcli.mesh.repair.assembly import polytope_keys
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged
from wgcli.support.text import format_point, plural

# Squares of the measures of faces must neither overflow nor underflow.
_LARGEST = 1e30
# A coordinate is constant within this fraction of the mesh's size, plus this many roundings.
_CONSTANT, _ROUNDINGS = 1e-9, 8
_EXPORT_AGAIN = "The file is damaged or was written wrongly; export the mesh again."

# A copy of a point lies within this fraction of its shortest edge, well short of a neighbour.
_MOST_REACH = 0.3


def _with_loops(raw: RawMesh, loops: Ragged) -> RawMesh:
    return replace(raw, layers=(loops, *raw.layers[1:]))


def _renumber_points(raw: RawMesh, numbers: Ints, points: Floats) -> RawMesh:
    """The mesh with point i as `points[numbers[i]]`. A group's face with a -1 becomes empty."""
    groups = {}
    for name, faces in raw.groups.items():
        values = numbers[faces.values]
        lost = rows_with(faces, values < 0)
        groups[name] = keep_values(Ragged(values, faces.offsets), ~lost[faces.owners])
    loops = Ragged(numbers[raw.layers[0].values], raw.layers[0].offsets)
    return replace(_with_loops(raw, loops), points=points, groups=groups)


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
    return _renumber_points(raw, np.where(used, np.cumsum(used) - 1, -1), raw.points[used])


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
    return replace(_with_loops(raw, loops), groups=groups)


def with_standard_types(raw: RawMesh) -> RawMesh:
    """The same mesh, with double-precision points and 64-bit indices."""

    def widen(rows: Ragged) -> Ragged:
        return Ragged(np.asarray(rows.values, np.int64), np.asarray(rows.offsets, np.int64))

    with np.errstate(invalid="ignore"):
        points = np.ascontiguousarray(raw.points, dtype=np.float64)
    return replace(
        raw,
        points=points,
        layers=tuple(map(widen, raw.layers)),
        groups={name: widen(faces) for name, faces in raw.groups.items()},
        regions={name: np.asarray(cells, np.int64) for name, cells in raw.regions.items()},
    )


def tidy(raw: RawMesh, merge_points: bool) -> RawMesh:
    """Lists with finite points that are all used, and with no vertex or cell given twice."""
    _check_indices(raw)
    _check_sizes(raw)
    used = without_unused(raw)
    if (unused := len(raw.points) - len(used.points) - raw.n_further_nodes) > 0:
        used = announce(used, f"Dropped {plural(unused, 'unused point')}.")
    _check_coordinates(used)
    raw = _flatten(used)
    raw = _merge_coincident(raw, across_cells=merge_points)
    raw = _drop_repeated_cells(_drop_repeated_vertices(raw))
    for name, kind in raw.patch_types.items():
        meaning = "no boundary of the problem" if kind == EMPTY else "no wall"
        raw = announce(raw, f"The patch {name!r} has the type {kind!r}, so it is {meaning}.")
    return raw


def _refuse_rows(raw: RawMesh, depth: int, marked: Bools, fault: str, remedy: str) -> None:
    """Refuse the cells, if any, that are built from the marked rows of a layer."""
    if marked.any() and len(cells := cells_holding(raw.layers, depth, marked)):
        raise refusal(raw, cells, fault, remedy)


def _check_indices(raw: RawMesh) -> None:
    if raw.dim < 1 or not raw.layers or len(raw.layers[-1]) == 0:
        raise MeshError(f"{raw.source}: the mesh has no cells. Export it again with its cells.")
    if raw.points.ndim != 2 or (len(raw.points) and raw.points.shape[1] < raw.dim):
        raise MeshError(
            f"{raw.source}: the cells are {raw.dim}-dimensional, so each point needs "
            f"{plural(raw.dim, 'coordinate')}. Add those that are missing."
        )
    counts = [len(raw.points), *map(len, raw.layers[:-1])]
    for depth in reversed(range(len(raw.layers))):
        rows, count, noun = raw.layers[depth], counts[depth], "face" if depth else "point"
        if (outside := out_of_range(rows.values, count)).any():
            fault = f"has a {noun} index out of range: the mesh has {plural(count, noun)}"
            remedy = "Check whether the indices count from 0 or from 1, and that none is missing."
            _refuse_rows(raw, depth, rows_with(rows, outside), fault, remedy)
    named = [("group", name, faces.values, len(raw.points)) for name, faces in raw.groups.items()]
    named += [("region", name, cells, len(raw.layers[-1])) for name, cells in raw.regions.items()]
    for kind, name, values, count in named:
        if out_of_range(values, count).any():
            raise MeshError(
                f"{raw.source}: the {kind} {name!r} has an index out of range. {_EXPORT_AGAIN}"
            )


def _check_sizes(raw: RawMesh) -> None:
    if raw.dim == 1:
        fault = "is a segment that does not have two ends"
        _refuse_rows(raw, 0, raw.layers[0].sizes != 2, fault, "List just its two ends.")
        return
    fault = "is flat: it has" if raw.dim == 2 else "is not closed: it has a face with"
    remedy = "List all the vertices of each polygon, in order."
    _refuse_rows(raw, 0, raw.layers[0].sizes < 3, f"{fault} fewer than 3 vertices", remedy)
    _check_facet_counts(raw, "is not closed", "Look for a missing face.")


def _check_facet_counts(raw: RawMesh, fault: str, remedy: str) -> None:
    for depth, rows in enumerate(raw.layers[1:], start=1):
        which = "it has" if depth + 2 == raw.dim else "one of its faces has"
        few = f"{fault}: {which} fewer than {depth + 3} faces"
        _refuse_rows(raw, depth, rows.sizes < depth + 3, few, remedy)


def _check_coordinates(raw: RawMesh) -> None:
    loops, sizes = raw.layers[0], np.abs(raw.points)
    if not sizes.max() <= _LARGEST:
        for wrong, fault, remedy in (
            (~np.isfinite(sizes), "that is not finite", _EXPORT_AGAIN),
            (sizes > _LARGEST, f"beyond {_LARGEST:g}", "Rescale the mesh."),
        ):
            marked = rows_with(loops, np.logical_or.reduce(wrong, axis=1)[loops.values])
            _refuse_rows(raw, 0, marked, f"has a vertex with a coordinate {fault}", remedy)
    if 0 < sizes.max() < 1 / _LARGEST:
        raise MeshError(
            f"{raw.source}: every coordinate is below {1 / _LARGEST:g}. Rescale the mesh."
        )


def _flatten(raw: RawMesh) -> RawMesh:
    """Drop the coordinates beyond the cells' dimension, the last constant ones first."""
    spare = raw.points.shape[1] - raw.dim
    if spare == 0:
        return raw
    spreads = np.array([np.ptp(column) for column in raw.points.T])
    size = spreads.max()
    noise = _CONSTANT * size + _ROUNDINGS * np.spacing(np.abs(raw.points[0]))
    noise += rounding_error(1, raw.rounding, size, most=TOUCHING)
    constant = np.flatnonzero(spreads <= noise)[-spare:]
    if len(constant) < spare:
        raise _embedded(raw, raw.dim + int(spreads[raw.dim :].argmax()))
    values = raw.points[0] + 0.0
    names = ", ".join(f"{_axis_name(raw, axis)} = {values[axis]:g}" for axis in constant)
    plane = replace(raw, points=np.ascontiguousarray(np.delete(raw.points, constant, axis=1)))
    if patches := raw.quadratic_patches:
        corners, bulges = (
            np.delete(x, constant, axis=2) for x in (patches.corners, patches.bulges)
        )
        plane = replace(plane, quadratic_patches=replace(patches, corners=corners, bulges=bulges))
    noun = "coordinate" if spare == 1 else "coordinates"
    text = f"Dropped the constant {noun} {names}: the mesh is {raw.dim}D."
    if constant[0] < raw.dim:
        kept = [_axis_name(raw, axis) for axis in range(len(spreads)) if axis not in constant]
        now = [_axis_name(raw, axis) for axis in range(raw.dim)]
        text = f"Warning: {text} The file's {', '.join(kept)} became {', '.join(now)}."
    return announce(plane, text)


def _axis_name(raw: RawMesh, axis: int) -> str:
    return "xyzw"[axis] if raw.points.shape[1] <= 4 else f"x{axis + 1}"


def _embedded(raw: RawMesh, axis: int) -> MeshError:
    heights, loops = raw.points[:, axis], raw.layers[0]
    furthest = np.abs(heights - np.median(heights)).argmax()
    cells = cells_holding(raw.layers, 0, rows_with(loops, loops.values == furthest))
    kind = {1: "curve", 2: "surface"}.get(raw.dim, f"{raw.dim}D mesh")
    space, name = raw.points.shape[1], _axis_name(raw, axis)
    fault = (
        f"is part of a {kind} in {space}D: it has the vertex {format_point(raw.points[furthest])}, "
        f"and {name} runs from {heights.min():g} to {heights.max():g} over the mesh"
    )
    fix = f"Mesh the domain that it bounds and save its cells, or move a flat mesh to {name} = 0."
    return refusal(raw, cells[:1], fault, fix)


def _drop_repeated_vertices(raw: RawMesh) -> RawMesh:
    loops = raw.layers[0]
    repeated = loops.values == following(loops)
    if repeated.any():
        count, loops = int(rows_with(loops, repeated).sum()), keep_values(loops, ~repeated)
        raw, collapsed = _with_loops(raw, loops), loops.sizes < 3
        flat = "is flat: its vertices coincide", "Remove it from the mesh."
        if raw.dim < 3:
            _refuse_rows(raw, 0, loops.sizes <= raw.dim, *flat)
        elif collapsed.any():
            raw = without_unused(replace_loops(raw, collapsed, NO_INDICES, Ragged.from_rows([])))
            _check_facet_counts(raw, "is flat", flat[1])
        polygons = plural(count, "cell" if raw.dim == 2 else "face")
        raw = announce(raw, f"Removed a repeated vertex from {polygons}.")
    check_loops_are_simple(raw)
    return raw


def check_loops_are_simple(raw: RawMesh) -> None:
    """Refuse a polygon that passes through one vertex twice."""
    loops = raw.layers[0]
    twice = np.full(len(loops), -1)
    for block in blocks(loops):
        if len(loops[block[0]]) > 3:
            table = np.sort(entries(loops, block).T, axis=1)
            rows, places = np.nonzero(table[:, 1:] == table[:, :-1])
            twice[block[rows]] = table[rows, places]
    if twice.max() >= 0:
        first = twice == twice[(twice >= 0).argmax()]
        cells = [cells_holding(raw.layers, 0, marked) for marked in (first, twice >= 0)]
        what = "it" if raw.dim == 2 else "one of its faces"
        where = near(raw.points[twice[first]])
        fault = f"is self-intersecting: {what} passes twice through the vertex {where}"
        remedy = "Split it into simple polygons, or check the order of its vertices."
        raise refusal(raw, np.concatenate(cells), fault, remedy)


def _drop_repeated_cells(raw: RawMesh) -> RawMesh:
    keys = set_keys(raw.layers[0]) if raw.dim == 1 else polytope_keys(raw.layers)[-1]
    numbers, kept = label_equal(keys)
    if len(kept) == len(keys):
        return raw
    text = f"Dropped {plural(len(keys) - len(kept), 'duplicate cell')}, listed more than once."
    raw = replace(
        raw,
        layers=(*raw.layers[:-1], raw.layers[-1].take(kept)),
        regions={name: distinct(numbers[cells]) for name, cells in raw.regions.items()},
        cell_labels=kept if raw.cell_labels is None else raw.cell_labels[kept],
    )
    return announce(without_unused(raw), text)


def _merge_coincident(raw: RawMesh, across_cells: bool) -> RawMesh:
    """Make one point of those that touch, or only of the ends of edges that are round-off.

    The two ends of any longer edge stay apart, however short it is.
    """
    shortest, longest = _edge_lengths(raw)
    noise = round_off(raw.points, longest)
    if (shortest <= noise).any():
        a, b = raw.layers[0].values, following(raw.layers[0])
        null = length(raw.points[a] - raw.points[b]) <= np.minimum(noise[a], noise[b])
        raw, _ = _merge(raw, connect(len(raw.points), a[null], b[null]))
        shortest, longest = _edge_lengths(raw)
    if not across_cells:
        return raw
    count = len(raw.points)
    labels, first = label_equal(point_keys(raw.points))
    raw, where = _merge(raw, first[labels])
    if len(where):
        shortest, longest = _edge_lengths(raw)
    reach = np.minimum(touching(raw.points, longest, raw.rounding), _MOST_REACH * shortest)
    left, right = _close_pairs(raw.points, reach)
    apart = ~_share_a_loop(raw, left, right)
    raw, also = _merge(raw, connect(len(raw.points), left[apart], right[apart]))
    if len(raw.points) == count:
        return raw
    return announce(
        raw,
        f"Warning: Merged {plural(count - len(raw.points), 'coincident point')}, the first "
        f"{near(np.vstack([where, also])[:1])}. If they are the two sides of a slit, keep them "
        "apart with --no-merge-points.",
    )


def _merge(raw: RawMesh, roots: Ints) -> tuple[RawMesh, Floats]:
    """The mesh in which each point has become its root, and the points that went."""
    kept = roots == np.arange(len(roots))
    gone = raw.points[~kept]
    if len(gone):
        raw = _renumber_points(raw, (np.cumsum(kept) - 1)[roots], raw.points[kept])
    return raw, gone


def _edge_lengths(raw: RawMesh) -> tuple[Floats, Floats]:
    """For each point: its shortest edge to another, and the longest edge of its polygons."""
    loops, coordinates = raw.layers[0], np.ascontiguousarray(raw.points.T)
    shortest, longest = np.full(len(raw.points), np.inf), np.zeros(len(raw.points))
    for block in blocks(loops):
        table = entries(loops, block)
        corners = coordinates.take(table, axis=1)
        edges = corners - np.roll(corners, 1, axis=1)
        squares = np.einsum("imn,imn->mn", edges, edges)
        np.maximum.at(longest, table.ravel(), np.tile(squares.max(axis=0), len(table)))
        squares[table == np.roll(table, 1, axis=0)] = np.inf
        np.minimum.at(shortest, table.ravel(), np.minimum(squares, np.roll(squares, -1, 0)).ravel())
    return np.sqrt(shortest), np.sqrt(longest)


def _close_pairs(points: Floats, reach: Floats) -> tuple[Ints, Ints]:
    """The pairs that are each within the other's reach, from a sweep in a generic direction."""
    along = (points - points[0]) @ generic_direction(points.shape[1])
    order = np.argsort(along)
    along, after = along[order], np.arange(1, len(points) + 1)
    ends = np.searchsorted(along, along + reach[order], side="right")
    found = []
    for i, j in range_pairs(after, ends - after):
        left, right = order[i], order[j]
        close = length(points[left] - points[right]) <= np.minimum(reach[left], reach[right])
        found.append((left[close], right[close]))
    return proximity.join_pairs(found)


def _share_a_loop(raw: RawMesh, left: Ints, right: Ints) -> Bools:
    if len(left) == 0:
        return np.zeros(0, dtype=bool)
    loops = raw.layers[0]
    around = group_values(loops.values, loops.owners, len(raw.points)).take(left)
    wanted = pair_keys(around.values, right[around.owners])
    shared = find_keys(pair_keys(loops.owners, loops.values), wanted) >= 0
    return rows_with(around, shared)
