"""Refinement in one direction: parallel planes cut the cells into slabs, however thin."""

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.geometry import coordinate_error
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.keys import distinct, pair_keys, unpair
from wgcli.mesh.primitives.loops import EdgePoints, edge_keys, following
from wgcli.mesh.primitives.pieces import replace_rows, union_of_rows
from wgcli.mesh.primitives.rows import group_values
from wgcli.mesh.refine.children import Children, build_children, named_faces
from wgcli.mesh.refine.planes import Complex, Planes, cut_cells
from wgcli.mesh.tiling.diagonals import dents, split_until
from wgcli.numerics.arrays import Floats, Ints, Ragged, offsets_of, ranges

# A vertex is on a plane within so many times its rounding, and this fraction of the domain.
_NOISE_MARGIN, _ON_PLANE = 10, 1e-11
_LEAST_DENT = 1e-9  # A polygon counts as convex if its dents are below this fraction of it.


def cut_into_slabs(mesh: Mesh, normal: Floats, offsets: Floats) -> Mesh:
    """The mesh, cut by each plane normal·x = offset. The normal is a unit, and offsets ascend."""
    tolerance = _NOISE_MARGIN * coordinate_error(mesh.points, mesh.rounding)
    tolerance += _ON_PLANE * np.ptp(mesh.points, axis=0).max()
    if mesh.dim == 3:
        return build_children(mesh, _cut_polyhedra(mesh, normal, offsets, tolerance))[0]
    heights = mesh.points @ normal
    loops = mesh.cell_vertices
    parents: Ints = np.arange(mesh.n_cells)
    if mesh.dim == 2:
        crossed = np.flatnonzero(planes_within(heights, loops, offsets, tolerance)[1])
        pieces = split_until(mesh.points, loops.take(crossed), lambda xy: dents(xy) < _LEAST_DENT)
        loops, parents = replace_rows(loops, crossed, *pieces)
    # Plane j has the place 2j + 1, and the slabs below and above it have 2j and 2j + 2.
    places = sum(np.searchsorted(offsets, heights + gap) for gap in (-tolerance, tolerance))
    points, places, new = _cut_edges(mesh.points, heights, np.asarray(places), offsets, loops)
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
