"""Refinement by patterns: of polygons, and of tetrahedra, hexahedra, prisms and pyramids.

A polygon's *corners* are the vertices that matter to its shape, so not hanging nodes or both
ends of a tiny edge. One *node* is chosen near the middle of each side between corners. Three
nodes are joined to one another, and more to their mean, which splits triangles and
quadrilaterals in the usual way. With five or more corners, these are nodes too. That gives a fan
of triangles, whose children are all similar. A polygon that none of this would halve, such as a
non-convex one, is first cut along diagonals. A tiny edge is left whole until the cells come down
to its size.

The standard solids must have planar faces. Another polyhedron can become tetrahedra and pyramids:
the cones of its faces about an inner point.

A solid's pattern names a new point by the corners whose mean it is: "0" is a corner, "01" the
middle of an edge and "0123" the centre of a quadrilateral. Corners are numbered round the base, and
then round the top or at the apex.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from math import log2

import numpy as np

from wgcli.mesh.geometry import cell_centroids
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.keys import distinct, unpair
from wgcli.mesh.primitives.loops import edge_keys, following
from wgcli.mesh.primitives.pieces import by_parent, list_pieces, replace_rows
from wgcli.mesh.primitives.rows import blocks, columns, group_values, join_indices
from wgcli.mesh.primitives.vectors import cross_2d, diameters, dot, length, loop_geometry
from wgcli.mesh.refine.children import Blend, Children, Means, allowed_warp, interleaved
from wgcli.mesh.tiling.diagonals import TIE_DECIMALS, batches, dents, flatten, split_until, warps
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged, ranges

# A polygon with shallower dents than this counts as convex.
_LEAST_DENT = 0.01
# The triangle at a corner has at least this fraction of the area: in a quadrilateral that is to
# stay one, as any other polygon's fourth corner, as a further one, and in a near-parallelogram.
_LEAST_QUAD_CORNER = 0.04
_LEAST_FOURTH_CORNER = 0.12
_LEAST_CORNER = 0.02
_EVEN_CORNER = 0.45
# A vertex is preferred to a new point even if it is further from a side's middle by the first
# fraction of the side. A node may be off the middle by the second.
_VERTEX_BONUS = 0.03
_MOST_OFF_CENTRE = 0.07
# In a fan, a side is not halved if it is shorter than this fraction of the longest.
_SHORT_SIDE = 0.4

# The faces of each solid, by its number of corners. The base comes first.
_FACES = {
    4: "012 013 023 123",
    5: "0123 014 124 234 304",
    6: "012 345 0143 1254 2035",
    8: "0123 4567 0154 1265 2376 3047",
}
_TRIANGLE = ["0 01 02", "01 1 12", "02 12 2", "12 02 01"]
_QUAD = ["0 01 0123 03", "01 1 12 0123", "0123 12 2 23", "03 0123 23 3"]

# A cone's |T| / h_T^3 must be at least this fraction of its cell's.
_LEAST_FULLNESS = 1 / 40
# The search for a centre takes steps of these fractions of the cell's diameter.
_STEPS = 0.1 * 0.9 ** np.arange(40)
_LEAST_GAIN = 0.02  # The centre moves only if it gains this fraction of the cell's width.
_COPLANAR = 1e-4  # As an angle or a fraction of a cell, this exceeds six-digit rounding.
_CHUNK = 4096  # Fewer faces than usual go at once, as all pairs within a cell are compared.


def keeps_quads(loops: Ragged) -> bool:
    """Whether quadrilaterals stay so: in a mesh of them, not as chance shapes among polygons."""
    return bool(loops.sizes.max() == 4 or (loops.sizes == 4).mean() > 0.5)


def split_polygons(means: Means, polygons: Ragged, keep_quads: bool) -> tuple[Ragged, Ints]:
    """The pieces, which list only the midpoints that they need, and the polygon of each."""
    pieces, parents = split_until(means.points, polygons, partial(_is_ready, keep_quads))
    # Each vertex of each piece may be a node, and so may the next midpoint.
    nodes = np.zeros((len(pieces.values), 2), dtype=bool)
    for rows, table in batches(pieces):
        xy = flatten(means.points[table])
        nodes[pieces.positions(rows)] = _nodes(xy, _corners(xy, keep_quads))[0].reshape(-1, 2)

    halved, middles = nodes[:, 1], np.full(len(nodes), -1)
    middles[halved] = means.add(np.column_stack([pieces.values, following(pieces)])[halved])
    loops = interleaved(pieces.values, middles, pieces.offsets)
    is_node = nodes[np.column_stack([np.ones_like(halved), halved])]
    cells, origins, centres = _join_nodes(means, loops, np.flatnonzero(is_node))
    if means.may_move and (centres >= 0).any():
        means.blends.append(_polygon_blend(pieces, nodes[:, 0], middles, centres))
    return cells, parents[origins]


def _polygon_blend(polygons: Ragged, is_node: Bools, middles: Ints, centres: Ints) -> Blend:
    """Each centre as the mean of its nodes, with the bulge of each midpoint counted twice.

    The bulge is the midpoint less the mean of its edge's ends. In a quadrilateral this is Coons's
    patch: half the sum of the midpoints, less a quarter of that of the corners.
    """
    owners, halved = polygons.owners, (middles >= 0).astype(float)
    sources = np.column_stack([polygons.values, middles, following(polygons)])
    weights = np.column_stack([is_node - halved / 2, 2 * halved, -halved / 2])
    weights /= np.bincount(owners, is_node + halved)[owners, None]
    used = (weights != 0) & (centres[owners, None] >= 0)
    sizes = np.add.reduceat(used.sum(axis=1), polygons.offsets[:-1])[centres >= 0]
    return Blend(centres[centres >= 0], Ragged.from_sizes(sources[used], sizes), weights[used])


def _nearest_marked(marked: Bools) -> tuple[Ints, Ints]:
    """Round each row: the last marked column at or before each column, and the first after it."""
    m = marked.shape[1]
    twice, columns = np.tile(marked, 2), np.arange(2 * m)
    before = np.maximum.accumulate(np.where(twice, columns, 0), axis=1)[:, m:]
    after = np.minimum.accumulate(np.where(twice, columns, 2 * m)[:, ::-1], axis=1)[:, ::-1]
    return before % m, after[:, 1 : m + 1] % m


def _corner_fractions(xy: Floats, corners: Bools) -> Floats:
    """The fraction of the area in the triangle of each corner and the two beside it; else inf."""
    before, after = _nearest_marked(corners)
    rows, before = np.arange(len(xy))[:, None], np.roll(before, 1, axis=1)
    areas = cross_2d(xy[:, :-1], xy[:, 1:]).sum(axis=1, keepdims=True)
    fractions = cross_2d(xy[rows, after] - xy, xy[rows, before] - xy) / areas
    return np.where(corners, fractions.round(TIE_DECIMALS), np.inf)


def _corners(xy: Floats, keep_quads: bool) -> Bools:
    """Drop the vertex with the smallest triangle while that is small, leaving at least three."""
    m = xy.shape[1]
    fourth = _LEAST_QUAD_CORNER if keep_quads and m == 4 else _LEAST_FOURTH_CORNER
    corners, rows = np.ones(xy.shape[:2], dtype=bool), np.arange(len(xy))
    for left in range(m, 3, -1):
        fractions = _corner_fractions(xy[rows], corners[rows])
        small = fractions.min(axis=1) < (fourth if left == 4 else _LEAST_CORNER)
        rows = rows[small]
        if not len(rows):
            break
        corners[rows, fractions[small].argmin(axis=1)] = False
    return corners


def _nodes(xy: Floats, corners: Bools) -> tuple[Bools, Bools]:
    """Which of the vertices and the edges' midpoints, in turn, are nodes: (n, 2 m).

    Also, for each polygon, whether every side has a node close to its middle.
    """
    (n, m), rows = corners.shape, np.arange(len(xy))[:, None]
    if m <= 4 and corners.all():
        return np.tile([False, True], (n, m)), np.ones(n, dtype=bool)
    before, after = (columns.repeat(2, axis=1) for columns in _nearest_marked(corners))
    places = np.stack([xy, (xy + np.roll(xy, -1, axis=1)) / 2], axis=2).reshape(n, 2 * m, 2)
    start, side = xy[rows, before], xy[rows, after] - xy[rows, before]
    squares = dot(side, side)
    offsets = np.abs(dot(places - start, side) / squares - 0.5).round(TIE_DECIMALS)
    cost = offsets.copy()
    cost[:, ::2] = np.where(corners, np.inf, cost[:, ::2] - _VERTEX_BONUS)
    sides = (rows * m + before).reshape(-1)
    order = np.lexsort((cost.reshape(-1), sides))
    nodes = np.zeros((n, 2 * m), dtype=bool)
    nodes.flat[order[np.diff(sides[order], prepend=-1) > 0]] = True
    centred = np.where(nodes, offsets, 0).max(axis=1) <= _MOST_OFF_CENTRE

    fans = corners.sum(axis=1) > 4
    nodes[fans] &= (squares >= _SHORT_SIDE**2 * squares.max(axis=1, keepdims=True))[fans]
    nodes[fans, ::2] |= corners[fans]
    return nodes, centred


def _is_ready(keep_quads: bool, xy: Floats) -> Bools:
    """Which polygons are split into pieces half as wide by joining their nodes."""
    ready = dents(xy) < _LEAST_DENT
    xy = xy[ready]
    corners = _corners(xy, keep_quads)
    counts, even = corners.sum(axis=1), _corner_fractions(xy, corners).min(axis=1) >= _EVEN_CORNER
    has_pattern = (counts == 3) | even | keep_quads
    ready[ready] = (counts > 4) | (has_pattern & _nodes(xy, corners)[1])
    return ready


def _join_nodes(means: Means, loops: Ragged, places: Ints) -> tuple[Ragged, Ints, Ints]:
    """Cut loops at the nodes, given by their places in `loops.values`.

    Returns the pieces, the loop of each piece, and the centre of each loop or -1.
    """
    owners = loops.owners[places]
    nodes = Ragged.from_sizes(places, np.bincount(owners))
    centred = nodes.sizes > 3
    sums = np.add.reduceat(means.points[loops.values[places]], nodes.offsets[:-1])
    centres = np.full(len(nodes), -1)
    centres[centred] = means.append((sums / nodes.sizes[:, None])[centred])

    # Each arc runs from one node to the next, and has one more place if it has a centre.
    lengths = loops.sizes[owners]
    sizes = (following(nodes) - places) % lengths + np.where(centred[owners], 2, 1)
    starts = loops.offsets[owners]
    steps = ranges(places - starts, sizes) % lengths.repeat(sizes)
    arcs = Ragged.from_sizes(loops.values[starts.repeat(sizes) + steps], sizes)
    arcs.values[arcs.offsets[1:][centred[owners]] - 1] = centres[owners[centred[owners]]]

    middles = Ragged.from_table(loops.values[places[~centred[owners]]].reshape(-1, 3))
    parents = np.append(owners, np.flatnonzero(~centred))
    return *by_parent(Ragged.concatenate([arcs, middles]), parents), centres


def _stacked(pieces: list[str], corners: int) -> list[str]:
    """The children of a prism: two layers over each piece of its base."""
    up = str.maketrans("0123", "".join(str(corners + i) for i in range(4)))
    children = []
    for bottom in pieces:
        top = bottom.translate(up)
        middle = " ".join(a + b[::-1] for a, b in zip(bottom.split(), top.split(), strict=True))
        children += [f"{bottom} {middle}", f"{middle} {top}"]
    return children


_CHILDREN = {
    # The inner octahedron is cut along 02-13.
    4: [
        *("0 01 02 03", "01 1 12 13", "02 12 2 23", "03 13 23 3"),
        *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
    ],
    5: [
        *(f"{base} {corner}4" for corner, base in enumerate(_QUAD)),
        *("04 14 24 34 4", "04 14 24 34 0123"),
        *("01 04 14 0123", "12 14 24 0123", "23 24 34 0123", "03 34 04 0123"),
    ],
    6: _stacked(_TRIANGLE, 3),
    8: _stacked(_QUAD, 4),
}
# If these are planar, so are all the children's faces.
_INNER_QUADS = {
    5: ["04 14 24 34"],
    6: ["01 02 35 34", "01 12 45 34", "02 12 45 35"],
    8: ["04 15 26 37", "01 23 67 45", "03 12 56 47"],
}
_FACE_PIECES = {3: _TRIANGLE, 4: _QUAD}


def _by_patterns(
    means: Means, tables: Iterable[tuple[Ints, Ints]], patterns: dict[int, list[str]], new: bool
) -> tuple[Ragged, Ints]:
    """The pieces of some rows with these corners, and each one's row. `new` means are added."""
    pieces, parents = [], []
    for rows, corners in tables:
        pattern = [piece.split() for piece in patterns[corners.shape[1]]]
        names = sorted({name for piece in pattern for name in piece})
        nodes = corners[:, [int(name[0]) for name in names]]
        for size in sorted({len(name) for name in names} - {1}):
            which = [i for i, name in enumerate(names) if len(name) == size]
            ends = corners[:, [list(map(int, names[i])) for i in which]].reshape(-1, size)
            if size == 8:
                found = means.append(means.points[ends].mean(axis=1))
            else:
                found = means.add(ends) if new else means.find(ends)
            nodes[:, which] = found.reshape(-1, len(which))
        if new and means.may_move:
            means.blends += _solid_blends(names, nodes)
        values = nodes[:, [names.index(name) for piece in pattern for name in piece]]
        sizes = np.tile([len(piece) for piece in pattern], len(rows))
        pieces.append(Ragged.from_sizes(values.reshape(-1), sizes))
        parents.append(rows.repeat(len(pattern)))
    return Ragged.concatenate(pieces), join_indices(parents)


def _solid_blends(names: list[str], nodes: Ints) -> Iterator[Blend]:
    """The centres of quadrilaterals and then of hexahedra, by Coons's patch.

    The point in a part that has j dimensions fewer has the weight -(-1/2)^j. `nodes` has a column
    for each of the pattern's `names`.
    """
    for name in sorted((name for name in names if len(name) >= 4), key=len):
        parts = [i for i, part in enumerate(names) if set(part) < set(name)]
        weights = [-((-0.5) ** round(log2(len(name) / len(names[i])))) for i in parts]
        sources = Ragged.from_table(nodes[:, parts])
        yield Blend(nodes[:, names.index(name)], sources, np.tile(weights, len(nodes)))


def split_solids(means: Means, solids: Ragged) -> tuple[Ragged, Ints]:
    """The corners of the children of solids with these corners, and the solid of each."""
    _mark_split(means, faces_of(solids)[0])
    tables = (
        (rows, _shortest_diagonal(means.points, table) if table.shape[1] == 4 else table)
        for rows, table in solids.by_size()
    )
    return _by_patterns(means, tables, _CHILDREN, new=True)


def _mark_split(means: Means, faces: Ragged) -> None:
    edges = distinct(edge_keys(faces.values, following(faces)))
    means.add(np.column_stack(unpair(edges)))
    for _, table in faces.by_size():
        means.add(table)


def faces_of(solids: Ragged) -> tuple[Ragged, Ragged]:
    """The faces of solids with these corners, each with its own, and the lists of them."""
    loops, owners = [], []
    for rows, table in solids.by_size():
        faces = _FACES[table.shape[1]].split()
        values = table[:, list(map(int, "".join(faces)))].reshape(-1)
        loops.append(Ragged.from_sizes(values, np.tile(list(map(len, faces)), len(rows))))
        owners.append(rows.repeat(len(faces)))
    every = np.concatenate(owners)
    return Ragged.concatenate(loops), group_values(every, np.arange(len(every)), len(solids))


def face_pieces(means: Means, faces: Ragged) -> tuple[Ragged, Ints]:
    """Cut in four each face that has been split, and so its pieces. Also gives each one's face."""
    origins = fresh = np.arange(len(faces))
    while True:
        tables = []
        for rows, table in faces.take(fresh).by_size():
            if table.shape[1] in _FACE_PIECES and (split := means.find(table) >= 0).any():
                tables.append((fresh[rows[split]], table[split]))
        if not tables:
            return faces, origins
        pieces, parents = _by_patterns(means, tables, _FACE_PIECES, new=False)
        cut = parents[:: len(_QUAD)]
        faces, old = replace_rows(faces, cut, pieces, np.arange(len(parents)) // len(_QUAD))
        origins, fresh = origins[old], np.flatnonzero(np.isin(old, cut))


def split_standard_solids(mesh: Mesh, solids: list[tuple[Ints, Ints]], whole: Bools) -> Children:
    """Split what `standard_solids` found, and the faces and edges that other cells share."""
    means = Means(mesh)
    split = np.flatnonzero(np.append(~whole, False)[mesh.face_cells].any(axis=1))
    _mark_split(means, mesh.face_vertices.take(split))
    faces, face_parents = face_pieces(means, mesh.face_vertices)
    faces = means.listed_in(faces) if whole.any() else faces
    corners, parents = _by_patterns(means, solids, _CHILDREN, new=True)
    loops, lists = faces_of(corners)

    kept = np.flatnonzero(whole)
    shifted = Ragged(lists.values + len(faces), lists.offsets)
    lists = Ragged.concatenate([list_pieces(mesh.cell_faces.take(kept), face_parents), shifted])
    lists, parents = by_parent(lists, np.append(kept, parents))
    layers = (Ragged.concatenate([faces, loops]), lists)
    return Children(means.points, layers, parents, faces, face_parents, tuple(means.blends))


def plain_faces(mesh: Mesh) -> Bools:
    """Which faces are triangles, or convex quadrilaterals with no flat corner or tiny edge."""
    loops = mesh.face_vertices
    plain, quads = loops.sizes == 3, np.flatnonzero(loops.sizes == 4)
    if len(quads):
        xy = flatten(mesh.points[loops.table(quads)])
        after = np.roll(xy, -1, axis=1)
        areas = cross_2d(xy, after).sum(axis=1, keepdims=True)
        fractions = cross_2d(after - xy, np.roll(xy, 1, axis=1) - xy) / areas
        plain[quads] = fractions.min(axis=1) >= _LEAST_QUAD_CORNER
    return plain


def standard_solids(mesh: Mesh) -> tuple[list[tuple[Ints, Ints]], Bools]:
    """Each kind's cells with their corners in the pattern's order, and which cells are left."""
    loops, lists, plain = mesh.face_vertices, mesh.cell_faces, plain_faces(mesh)
    all_plain = np.logical_and.reduceat(plain[lists.values], lists.offsets[:-1])
    sides = np.add.reduceat(loops.sizes[lists.values], lists.offsets[:-1])

    found: list[tuple[Ints, Ints]] = []
    for count, listed in _FACES.items():
        faces = listed.split()
        fits = (mesh.cell_vertices.sizes == count) & (lists.sizes == len(faces))
        cells = np.flatnonzero(fits & all_plain & (sides == sum(map(len, faces))))
        if len(cells) and count == 4:
            found.append((cells, _shortest_diagonal(mesh.points, mesh.cell_vertices.table(cells))))
        elif len(cells):
            corners, sound = _ordered_corners(mesh, cells, count)
            sound[sound] = _children_are_planar(mesh, corners[sound])
            if sound.any():
                found.append((cells[sound], corners[sound]))
    other = np.ones(mesh.n_cells, dtype=bool)
    other[join_indices(cells for cells, _ in found)] = False
    return found, other


def _shortest_diagonal(points: Floats, corners: Ints) -> Ints:
    """Order the corners of tetrahedra so that 02-13 is the shortest line between midpoints.

    With that choice the shapes of repeated children stay bounded.
    """
    orders = np.array([[0, 1, 2, 3], [0, 1, 3, 2], [0, 2, 1, 3]])
    x = points[corners] - points[corners[:, :1]]
    lines = x[:, orders[:, 2]] - x[:, orders[:, 1]] - x[:, orders[:, 3]]
    squares = dot(lines, lines)
    best = (squares / squares.max(axis=1, keepdims=True)).round(TIE_DECIMALS).argmin(axis=1)
    return np.take_along_axis(corners, orders[best], axis=1)


def _ordered_corners(mesh: Mesh, cells: Ints, count: int) -> tuple[Ints, Bools]:
    """The base's loop and then the vertices above it, and whether one is above each."""
    loops, faces = mesh.face_vertices, mesh.cell_faces.table(cells)
    size = len(_FACES[count].split()[0])
    base = loops.table(faces[np.arange(len(cells)), (loops.sizes[faces] == size).argmax(axis=1)])
    around = loops.take(faces.reshape(-1))
    starts, ends = (x.reshape(len(cells), 1, -1) for x in (around.values, following(around)))
    starts, ends = np.concatenate([starts, ends], axis=2), np.concatenate([ends, starts], axis=2)
    rising = (starts == base[:, :, None]) & (ends != base[:, :, None]).all(axis=1, keepdims=True)
    corners = np.column_stack([base, np.where(rising, ends, 0).max(axis=2)])[:, :count]
    return corners, (rising.sum(axis=2) == 2).all(axis=1)


def _children_are_planar(mesh: Mesh, corners: Ints) -> Bools:
    """Whether the surfaces through the middles of opposite edges are planes."""
    planar, allowed = np.ones(len(corners), dtype=bool), allowed_warp(mesh)
    for ring in _INNER_QUADS[corners.shape[1]]:
        means = [mesh.points[corners[:, list(map(int, name))]].mean(1) for name in ring.split()]
        loops = Ragged.from_table(np.arange(4 * len(corners)).reshape(-1, 4))
        planar &= warps(np.stack(means, axis=1).reshape(-1, 3), loops) <= allowed
    return planar


def split_into_cones(mesh: Mesh, chosen: Bools) -> Children | None:
    """Join the faces of each chosen cell to a centre. None if any of the cones would be thin.

    Faces other than triangles and convex quadrilaterals are split into triangles first.
    """
    odd = np.flatnonzero(~plain_faces(mesh))
    pieces = split_until(mesh.points, mesh.face_vertices.take(odd), strict=False)
    faces, origins = replace_rows(mesh.face_vertices, odd, *pieces)
    cells, kept = np.flatnonzero(chosen), np.flatnonzero(~chosen)
    lists = list_pieces(mesh.cell_faces.take(cells), origins)
    bases, old = faces.take(lists.values), origins[lists.values]
    owners = cells[lists.owners]

    inward = np.where(mesh.face_cells[old, 0] == owners, -1, 1)[:, None] * mesh.face_normals[old]
    anchors = mesh.points[bases.values[bases.offsets[:-1]]]
    widths = mesh.cell_diameters[cells]
    centres = _centres(cell_centroids(mesh)[cells], widths, lists, anchors, inward)
    points, tips = np.concatenate([mesh.points, centres]), len(mesh.points) + lists.owners

    heights = dot(points[tips] - anchors, inward)
    volumes = length(loop_geometry(points, bases)[0]) * heights / 3
    corners = Ragged.from_sizes(np.insert(bases.values, bases.offsets[1:], tips), bases.sizes + 1)
    least = _LEAST_FULLNESS * (mesh.cell_measures[cells] / widths**3)[lists.owners]
    if (volumes < least * diameters(points, corners) ** 3).any():
        return None

    walls = np.column_stack([bases.values, following(bases), tips[bases.owners]])
    numbers = np.insert(len(faces) + np.arange(len(walls)), bases.offsets[:-1], lists.values)
    cones = Ragged.from_sizes(numbers, corners.sizes)
    all_cells = Ragged.concatenate([list_pieces(mesh.cell_faces.take(kept), origins), cones])
    all_cells, parents = by_parent(all_cells, np.concatenate([kept, owners]))
    layers = (Ragged.concatenate([faces, Ragged.from_table(walls)]), all_cells)
    return Children(points, layers, parents, faces, origins)


def _centres(
    starts: Floats, widths: Floats, lists: Ragged, anchors: Floats, inward: Floats
) -> Floats:
    """For each cell, a point far inside all its faces' planes.

    From `starts`, each step moves away from the nearest plane. The start is kept unless a point
    is found that is clearly further in, so that symmetric cells are split symmetrically.
    """
    centres = starts.copy()
    for block in blocks(lists):
        places, rows = columns(lists, block).T, np.arange(len(block))
        normals = inward[places]
        heights = dot(starts[block, None] - anchors[places], normals)
        record = heights.min(axis=1) + _LEAST_GAIN * widths[block]
        shifts = np.zeros((len(block), 3))
        for step in _STEPS:
            move = normals[rows, heights.argmin(axis=1)] * (step * widths[block, None])
            shifts += move
            heights += dot(move[:, None], normals)
            better = heights.min(axis=1) > record
            record[better] = heights[better].min(axis=1)
            centres[block[better]] = starts[block[better]] + shifts[better]
    return centres


def are_parallelepipeds(mesh: Mesh, cells: Ints) -> bool:
    """Whether the faces of each of these cells lie in three pairs of parallel planes."""
    lists = mesh.cell_faces.take(cells)
    for block in blocks(lists, _CHUNK):
        faces = lists.table(block)
        normals, anchors = mesh.face_normals[faces], mesh.face_vertices.offsets[faces]
        x = mesh.points[mesh.face_vertices.values[anchors]]
        x = (x - x[:, :1]) / mesh.cell_diameters[cells[block], None, None]
        parallel = np.abs(normals @ normals.mT) > 1 - _COPLANAR**2
        coplanar = parallel & (np.abs(normals @ x.mT - dot(normals, x)[:, :, None]) < _COPLANAR)
        for alike, count in ((parallel, 3), (coplanar, 6)):
            if ((alike.argmax(axis=2) == np.arange(faces.shape[1])).sum(axis=1) != count).any():
                return False
    return True
