"""Cutting by planes: many cells each by its own, chosen faces alone, or a mesh into slabs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.geometry import coordinate_error
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.keys import distinct, find_keys, label_equal, pair_keys, unpair
from wgcli.mesh.primitives.loops import (
    EdgePoints,
    edge_keys,
    following,
    next_places,
    reverse_rows,
    rolled,
    trace_loops,
)
from wgcli.mesh.primitives.pieces import by_parent, list_pieces, replace_rows, union_of_rows
from wgcli.mesh.primitives.rows import connect, group_values, join_indices, rows_with
from wgcli.mesh.primitives.vectors import dot, length, loop_geometry
from wgcli.mesh.refine.children import Children, build_children, named_faces
from wgcli.mesh.tiling.diagonals import dents, halves, split_until
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged, Table, offsets_of, ranges

# A face with shallower dents than this counts as convex.
_LEAST_DENT = 1e-3
_SAME_POINT = 0.25  # Points within this fraction of the tolerance are one, well on both planes.

# A vertex is on a plane within so many times its rounding, and this fraction of the domain.
_NOISE_MARGIN, _ON_PLANE = 10, 1e-11
_LEAST_SLAB_DENT = 1e-9  # A polygon counts as convex if its dents are below this fraction of it.


@dataclass(frozen=True, eq=False)
class Planes(Table):
    """For each cell, a plane and the distance within which a point is on it."""

    origins: Floats
    normals: Floats
    tolerances: Floats

    def heights(self, cells: Ints, points: Floats) -> Floats:
        heights = dot(points - self.origins[cells], self.normals[cells])
        return np.where(np.abs(heights) > self.tolerances[cells], heights, 0.0)


@dataclass(frozen=True, eq=False)
class Complex:
    """A conforming 3D mesh, held by its faces."""

    points: Floats
    loops: Ragged  # A face runs counter-clockwise about the normal out of `cells[:, 0]`.
    cells: Ints  # (n_faces, 2); the second is -1 on the boundary
    origins: Ints  # Each face is a part of this face of the uncut mesh, or has -1.

    @classmethod
    def of(cls, mesh: Mesh) -> Complex:
        return cls(mesh.points, mesh.face_vertices, mesh.face_cells, np.arange(mesh.n_faces))

    def children(self, parents: Ints) -> Children:
        """The cells, as pieces of the cells `parents` of the uncut mesh."""
        cells, parents = by_parent(self.cell_faces(), parents)
        return Children(self.points, (self.loops, cells), parents, self.loops, self.origins)

    def cell_faces(self) -> Ragged:
        faces, sides = np.nonzero(self.cells >= 0)
        return group_values(self.cells[faces, sides], faces, 0)

    def outward_loops(self, faces: Ragged, cells: Ints) -> Ragged:
        """The loops of the faces that these cells list, each oriented out of its cell."""
        inward = self.cells[faces.values, 0] != cells[faces.owners]
        return reverse_rows(self.loops.take(faces.values), inward)

    def with_pieces(self, faces: Ints, pieces: Ragged, parents: Ints) -> Complex:
        loops, old = replace_rows(self.loops, faces, pieces, parents)
        return Complex(self.points, loops, self.cells[old], self.origins[old])


def cut_cells(
    state: Complex, planes: Planes, cells: Ints, roundness: Floats
) -> tuple[Complex, Ints, Bools]:
    """Cut each of the cells by its plane, unless the pieces would not be simple polyhedra.

    Nor is a cell cut if a piece's volume / area^1.5 would be under `roundness` times its own.
    Returns the new complex, the old cell of each new one, and which of `cells` were cut.
    """
    # A face may be crossed by the planes of both its cells, so they take turns.
    for side in (0, 1):
        state = _cut_faces(state, planes, side)

    # Part the faces of each cell by its plane, and close both parts with the section.
    faces = state.cell_faces().take(cells)
    loops, owners = state.outward_loops(faces, cells), cells[faces.owners]
    vectors = loop_geometry(state.points, loops)[0]
    heights = _heights(state, planes, loops, owners)
    above, below = rows_with(loops, heights > 0), rows_with(loops, heights < 0)
    numbers = np.arange(len(roundness))
    sound = np.isin(numbers, owners[above]) & np.isin(numbers, owners[below])
    sound[owners[above & below]] = False
    # A face in the plane bounds the part that it points out of.
    level = ~above & ~below
    above |= level & (dot(vectors, planes.normals[owners]) < 0)

    caps, capped = _sections(loops, owners, heights == 0, above, level, sound)
    areas = dot(loop_geometry(state.points, caps)[0], planes.normals[capped])
    # A loop that turns the other way is the rim of a hole in the section.
    sound[capped[areas <= 0]] = False

    # Each side's faces, with its copy of the caps, fall into one or more connected pieces.
    parts = np.concatenate([2 * owners + above, 2 * capped, 2 * capped + 1])
    pieces, firsts = label_equal(_connected(Ragged.concatenate([loops, caps, caps]), parts))
    wholes, own = parts[firsts] // 2, pieces[: len(loops)]
    spokes = state.points[loops.values[loops.offsets[:-1]]] - planes.origins[owners]
    volumes = np.bincount(own, dot(vectors, spokes), len(firsts))
    surfaces = np.bincount(pieces, np.concatenate([length(vectors), np.abs(areas), np.abs(areas)]))
    old_surfaces = np.bincount(owners, length(vectors))[wholes]
    before = np.bincount(wholes, volumes)[wholes] / old_surfaces**1.5
    least = roundness[wholes] * before
    sound[wholes[volumes < least * surfaces**1.5]] = False

    # The cells that stay whole come first, and then the pieces of the others.
    kept, made = np.flatnonzero(~sound), sound[wholes]
    pieces = (len(kept) + np.cumsum(made) - 1)[pieces]
    uses, closing = np.flatnonzero(sound[owners]), np.flatnonzero(sound[capped])
    beside, moved = np.append(np.cumsum(~sound) - 1, -1)[state.cells], faces.values[uses]
    beside[moved, np.where(state.cells[moved, 0] == owners[uses], 0, 1)] = pieces[uses]
    beside = np.concatenate([beside, pieces[len(loops) :].reshape(2, -1).T[closing]])
    origins = np.concatenate([state.origins, np.full(len(closing), -1)])
    loops = Ragged.concatenate([state.loops, caps.take(closing)])
    cut = Complex(state.points, loops, beside, origins)
    return cut, np.concatenate([kept, wholes[made]]), sound[cells]


def _cut_faces(state: Complex, planes: Planes, side: int) -> Complex:
    """Cut each face by the plane of its cell on this side. One that winds is made convex first."""
    crossed, meetings = _crossed_faces(state, planes, side)
    if len(winding := crossed[meetings > 2]):
        loops = state.loops.take(winding)
        pieces = split_until(state.points, loops, lambda xy: dents(xy) < _LEAST_DENT, strict=False)
        state = state.with_pieces(winding, *pieces)
        crossed, meetings = _crossed_faces(state, planes, side)
    return _split_faces(_split_edges(state, planes, side, crossed), planes, side, crossed)


def _heights(state: Complex, planes: Planes, loops: Ragged, cells: Ints) -> Floats:
    """Beside `loops.values`: the height over the plane of the loop's cell, or 0 on it."""
    return planes.heights(cells[loops.owners], state.points[loops.values])


def _crossed_faces(state: Complex, planes: Planes, side: int) -> tuple[Ints, Ints]:
    """The faces that cross the plane of their cell on this side, and how often each meets it."""
    faces = np.flatnonzero(np.append(planes.normals.any(axis=1), False)[state.cells[:, side]])
    loops = state.loops.take(faces)
    signs = np.sign(_heights(state, planes, loops, state.cells[faces, side]))
    meets = (signs == 0) | (signs * signs[next_places(loops)] < 0)
    meetings = np.bincount(loops.owners[meets], minlength=len(loops))
    crossed = rows_with(loops, signs > 0) & rows_with(loops, signs < 0)
    return faces[crossed], meetings[crossed]


def _split_edges(state: Complex, planes: Planes, side: int, faces: Ints) -> Complex:
    """Add a point wherever an edge of these faces passes through the face's plane."""
    loops = state.loops.take(faces)
    here = _heights(state, planes, loops, state.cells[faces, side])
    there = here[next_places(loops)]
    crossing = np.flatnonzero(np.sign(here) * np.sign(there) < 0)
    if not len(crossing):
        return state
    a, b = loops.values[crossing], following(loops)[crossing]
    keys, here, there = edge_keys(a, b), np.abs(here[crossing]), np.abs(there[crossing])
    fractions = np.where(a < b, here, there) / (here + there)
    slack = planes.tolerances[state.cells[faces[loops.owners[crossing]], side]] / (here + there)

    # Several planes may meet one edge. A point that is on two of them serves both.
    order = np.lexsort((fractions, keys))
    keys, fractions, slack = keys[order], fractions[order], slack[order] * _SAME_POINT
    apart = (np.diff(keys) > 0) | (np.diff(fractions) > np.minimum(slack[1:], slack[:-1]))
    keys, fractions = keys[np.append(True, apart)], fractions[np.append(True, apart)]
    low, high = (state.points[end] for end in unpair(keys))
    points = np.concatenate([state.points, low + fractions[:, None] * (high - low)])
    new = EdgePoints(keys, np.arange(len(state.points), len(points)))
    return replace(state, points=points, loops=new.insert(state.loops))


def _split_faces(state: Complex, planes: Planes, side: int, faces: Ints) -> Complex:
    """Cut off the part of each face that is above its plane, if that is one piece."""
    chosen, pieces, parents, count = [], [], [], 0
    for rows, table in state.loops.take(faces).by_size():
        heights = planes.heights(state.cells[faces[rows], side, None], state.points[table])
        above = heights > 0
        rises = ~above & np.roll(above, -1, axis=1)
        jumps = np.sign(heights) * np.sign(np.roll(heights, 1, axis=1)) < 0
        # A plane that only grazes the face would cut off a piece with no area to speak of.
        depths = np.minimum(heights.max(axis=1), -heights.min(axis=1))
        deep = depths > 2 * planes.tolerances[state.cells[faces[rows], side]]
        clean = (rises.sum(axis=1) == 1) & ~jumps.any(axis=1) & deep
        ends = above[clean].sum(axis=1) + 1
        pieces.append(halves(rolled(table[clean], rises[clean].argmax(axis=1)), ends))
        chosen.append(faces[rows[clean]])
        parents.append(np.tile(count + np.arange(len(ends)), 2))
        count += len(ends)
    loops = Ragged.concatenate(pieces)
    return state.with_pieces(join_indices(chosen), loops, join_indices(parents))


def _sections(
    loops: Ragged, owners: Ints, on_plane: Bools, above: Bools, level: Bools, sound: Bools
) -> tuple[Ragged, Ints]:
    """The loops that close each cell's lower part, and the cell of each.

    `above` and `level` describe the loops. Clears `sound` for a cell that the plane touches
    without passing through, or whose section touches itself.
    """
    loop_of = loops.owners
    places = np.flatnonzero(on_plane)
    after = next_places(loops)
    # Number the vertices on the plane separately for each cell.
    numbers = np.full(len(on_plane), -1)
    numbers[places], firsts = label_equal(pair_keys(owners[loop_of[places]], loops.values[places]))
    cell_of = owners[loop_of[places[firsts]]]

    edges = np.flatnonzero(on_plane & on_plane[after])
    a, b, face = numbers[edges], numbers[after[edges]], loop_of[edges]
    twins = find_keys(pair_keys(a, b), pair_keys(b, a))
    alike = above[face] == above[face[twins]]
    only_touched = alike & ~level[face] & ~level[face[twins]]
    sound[cell_of[a[(twins < 0) | only_touched]]] = False
    a, b = (x[~alike & above[face]] for x in (a, b))

    leaving, entering = (np.bincount(x, minlength=len(firsts)) for x in (a, b))
    on_level = np.bincount(numbers[places], level[loop_of[places]]) > 0
    isolated = (leaving == 0) & ~on_level
    sound[cell_of[(leaving > 1) | (leaving != entering) | isolated]] = False
    a, b = (x[sound[cell_of[a]]] for x in (a, b))
    vertices = loops.values[places[firsts]]
    return trace_loops(cell_of[a], vertices[a], vertices[b])


def _connected(loops: Ragged, parts: Ints) -> Ints:
    """A label per loop, shared by those of one part that are joined through edges."""
    edges = label_equal(edge_keys(loops.values, following(loops)))[0]
    shared, firsts = label_equal(pair_keys(parts[loops.owners], edges))
    return connect(len(loops), loops.owners, loops.owners[firsts[shared]])


def split_faces(mesh: Mesh, faces: Ints, planes: Planes) -> Mesh:
    """Cut these faces by planes, of which there is one for each. Its origin lies in the face.

    In 2D the origin is the new vertex, and so may lie on the face's curve instead.
    """
    if mesh.dim == 2:
        points = np.concatenate([mesh.points, planes.origins])
        edges = edge_keys(*mesh.tiles[faces].T)
        new = EdgePoints(np.sort(edges), len(mesh.points) + np.argsort(edges))
        layers: tuple[Ragged, ...] = (new.insert(mesh.cell_vertices),)
        pieces, parents = new.split(mesh.face_vertices)
    else:
        own_planes = np.full((mesh.n_faces, 1), -1)  # These stand in for the faces' cells.
        own_planes[faces, 0] = np.arange(len(faces))
        cut = _cut_faces(replace(Complex.of(mesh), cells=own_planes), planes, 0)
        points, pieces, parents = cut.points, cut.loops, cut.origins
        layers = (pieces, list_pieces(mesh.cell_faces, parents))
    children = Children(points, layers, np.arange(mesh.n_cells), pieces, parents)
    split = build_children(mesh, children, follow_curves=False)[0]
    if mesh.dim == 3 and mesh.curves:
        split = _with_matching_tiles(split)
    return replace(split, cell_labels=mesh.cell_labels, repairs=mesh.repairs)


def _with_matching_tiles(mesh: Mesh) -> Mesh:
    """The mesh with tiles that use every vertex of their face, also one within a straight edge.

    Neighbouring tiles then meet edge to edge, as they must if their slivers are to fit together.
    """
    tiles = Ragged.from_table(mesh.tiles)
    counts = np.diff(mesh.tile_offsets)
    owners, lacks = np.arange(mesh.n_faces).repeat(counts), counts < mesh.face_vertices.sizes - 2
    faces, kept = np.flatnonzero(lacks), np.flatnonzero(~lacks[owners])
    triangles, parents = split_until(mesh.points, mesh.face_vertices.take(faces))
    tiles, new_owners = by_parent(
        Ragged.concatenate([tiles.take(kept), triangles]), np.append(owners[kept], faces[parents])
    )
    offsets = offsets_of(np.bincount(new_owners))
    return replace(mesh, tiles=tiles.values.reshape(-1, 3), tile_offsets=offsets)


def cut_into_slabs(mesh: Mesh, normal: Floats, offsets: Floats) -> Mesh:
    """The mesh, cut by each plane normal·x = offset. The normal is a unit, and offsets ascend."""
    tolerance = _NOISE_MARGIN * coordinate_error(mesh.points, mesh.rounding)
    tolerance += _ON_PLANE * mesh.width
    if mesh.dim == 3:
        return build_children(mesh, _cut_polyhedra(mesh, normal, offsets, tolerance))[0]
    heights = mesh.points @ normal
    loops = mesh.cell_vertices
    parents: Ints = np.arange(mesh.n_cells)
    if mesh.dim == 2:
        crossed = np.flatnonzero(planes_within(heights, loops, offsets, tolerance)[1])
        pieces = split_until(
            mesh.points, loops.take(crossed), lambda xy: dents(xy) < _LEAST_SLAB_DENT
        )
        loops, parents = replace_rows(loops, crossed, *pieces)
    # Plane j has the place 2j + 1, and the slabs below and above it have 2j and 2j + 2.
    below, above = np.searchsorted(offsets, [heights - tolerance, heights + tolerance])
    points, places, new = _cut_edges(mesh.points, heights, below + above, offsets, loops)
    named = named_faces(mesh)
    faces = mesh.face_vertices.take(named)
    if mesh.dim == 1:
        cells, owners = new.split(loops)
    else:
        cells, owners = _slabs_of_polygons(new.insert(loops), places)
        faces, origins = new.split(faces)
        named = named[origins]
    return build_children(mesh, Children(points, (cells,), parents[owners], faces, named))[0]


def planes_within(
    heights: Floats, cells: Ragged, offsets: Floats, tolerance: float = 0.0
) -> tuple[Ints, Ints]:
    """For each row of vertices, the first plane that passes between them, and how many do."""
    low, high = height_ranges(heights, cells)
    first = np.searchsorted(offsets, low + tolerance, "right")
    return first, np.maximum(np.searchsorted(offsets, high - tolerance) - first, 0)


def height_ranges(heights: Floats, cells: Ragged) -> tuple[Floats, Floats]:
    own, starts = heights[cells.values], cells.offsets[:-1]
    return np.minimum.reduceat(own, starts), np.maximum.reduceat(own, starts)


def _cut_edges(
    points: Floats, heights: Floats, places: Ints, offsets: Floats, loops: Ragged
) -> tuple[Floats, Ints, EdgePoints]:
    """Add a point wherever a plane crosses an edge of the loops.

    Returns all the points, their places among the planes, and the edges of the new ones.
    """
    a, b = loops.values, following(loops)
    low, high = unpair(distinct(np.where(places[a] < places[b], pair_keys(a, b), pair_keys(b, a))))
    first = (places[low] + 1) // 2
    counts = np.maximum(places[high] // 2 - first, 0)
    planes, low, high = ranges(first, counts), low.repeat(counts), high.repeat(counts)
    fractions = (offsets[planes] - heights[low]) / (heights[high] - heights[low])
    crossings = points[low] + fractions[:, None] * (points[high] - points[low])
    edges = edge_keys(low, high)
    order = np.lexsort((np.where(low < high, planes, -planes), edges))
    new = EdgePoints(edges[order], len(points) + order)
    return np.vstack([points, crossings]), np.append(places, 2 * planes + 1), new


def _slabs_of_polygons(loops: Ragged, places: Ints) -> tuple[Ragged, Ints]:
    """The pieces of convex polygons that list their crossings, and the polygon of each piece.

    A piece has the points in a slab and on its two planes, in the polygon's order.
    """
    low, high = height_ranges(places.astype(float), loops)
    first, last = (low.astype(int) + 1) // 2, high.astype(int) // 2
    counts, cells, own = last - first + 1, loops.owners, places[loops.values]
    slabs = np.column_stack([own // 2, np.where(own % 2, own // 2 + 1, -1)])
    rows, sides = np.nonzero((slabs >= first[cells, None]) & (slabs <= last[cells, None]))
    pieces = offsets_of(counts)[cells[rows]] + slabs[rows, sides] - first[cells[rows]]
    return group_values(pieces, loops.values[rows], 0), np.arange(len(loops)).repeat(counts)


def _cut_polyhedra(mesh: Mesh, normal: Floats, offsets: Floats, tolerance: float) -> Children:
    """Cut in rounds, each cell by the middle one of the planes that pass through it."""
    state = Complex.of(mesh)
    parents = np.arange(mesh.n_cells)
    while True:
        vertices = union_of_rows(state.cell_faces(), state.loops)
        first, counts = planes_within(state.points @ normal, vertices, offsets, 2 * tolerance)
        if not len(active := np.flatnonzero(counts)):
            return state.children(parents)
        origins, normals = np.zeros((2, len(parents), 3))
        origins[active] = offsets[(first + counts // 2)[active], None] * normal
        normals[active] = normal
        planes = Planes(origins, normals, np.full(len(parents), tolerance))
        state, old, is_cut = cut_cells(state, planes, active, np.zeros(len(parents)))
        if not is_cut.all():
            raise MeshError(
                f"{mesh.source} has cells that a plane does not cut into simple pieces."
            )
        parents = parents[old]
