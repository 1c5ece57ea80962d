"""Refinement in one direction: parallel planes cut the cells into slabs, however thin."""

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.geometry import coordinate_error
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.loops import following
from wgcli.mesh.primitives.rows import group_values, replace_rows, union_of_rows
from wgcli.mesh.refine.children import Children, build_children, named_faces
from wgcli.mesh.refine.cutting import Complex, cut_cells
from wgcli.mesh.refine.planes import Planes
from wgcli.mesh.tiling.diagonals import dents, split_until
from wgcli.numerics.arrays import Floats, Ints, Ragged, offsets_of, ranges

# A vertex is on a plane within so many times its rounding, and this share of the domain.
_NOISE_MARGIN, _ON_PLANE = 10, 1e-11
_LEAST_DENT = 1e-9  # of a polygon's area: with less it counts as convex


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
    edges = _CutEdges(mesh.points, heights, np.asarray(places), offsets, loops)
    named = named_faces(mesh)
    faces = mesh.face_vertices.take(named)
    cells, owners = edges.segments(loops) if mesh.dim == 1 else edges.polygons(loops)
    if mesh.dim == 2:
        faces, origins = edges.segments(faces)
        named = named[origins]
    children = Children(edges.points, (cells,), parents[owners], faces, named)
    return build_children(mesh, children)[0]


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


class _CutEdges:
    """The edges of some loops, with a new point wherever a plane crosses one."""

    def __init__(
        self, points: Floats, heights: Floats, places: Ints, offsets: Floats, loops: Ragged
    ) -> None:
        self.places = places
        self.keys = np.unique(self._keys(loops.values, following(loops)))
        low, high = self.keys >> 32, self.keys & 0xFFFFFFFF
        first = (places[low] + 1) // 2
        self.counts = np.maximum(places[high] // 2 - first, 0)
        planes, low, high = ranges(first, self.counts), *np.repeat([low, high], self.counts, axis=1)
        shares = (offsets[planes] - heights[low]) / (heights[high] - heights[low])
        self.starts = len(points) + offsets_of(self.counts)
        self.points = np.vstack(
            [points, points[low] + shares[:, None] * (points[high] - points[low])]
        )
        self.places = np.concatenate([places, 2 * planes + 1])

    def _keys(self, a: Ints, b: Ints) -> Ints:
        """The lower end comes first."""
        rises = (self.places[a] < self.places[b]) | ((self.places[a] == self.places[b]) & (a < b))
        return np.where(rises, a << 32 | b, b << 32 | a)

    def _walks(self, a: Ints, b: Ints) -> Ragged:
        """Each a, and then the new points on the way to its b."""
        edges = np.searchsorted(self.keys, self._keys(a, b))
        counts, rises = self.counts[edges], self.places[a] < self.places[b]
        walks = Ragged.from_sizes(ranges(np.zeros_like(a), counts + 1), counts + 1)
        own, steps = walks.owners, walks.values
        new = self.starts[edges][own] + np.where(rises[own], steps - 1, counts[own] - steps)
        return Ragged(np.where(steps == 0, a[own], new), walks.offsets)

    def segments(self, segments: Ragged) -> tuple[Ragged, Ints]:
        """Their pieces, and the segment of each."""
        a, b = segments.values.reshape(-1, 2).T
        walks = self._walks(a, b)
        ends = following(walks)
        ends[walks.offsets[1:] - 1] = b
        return Ragged.from_table(np.column_stack([walks.values, ends])), walks.owners

    def polygons(self, loops: Ragged) -> tuple[Ragged, Ints]:
        """Of a convex polygon, a slab holds the points in it and on its two planes, in order."""
        walks = self._walks(loops.values, following(loops))
        cells, places = loops.owners[walks.owners], self.places[walks.values]
        low, high = height_ranges(self.places.astype(float), loops)
        first, last = (low.astype(int) + 1) // 2, high.astype(int) // 2
        counts = last - first + 1
        slabs = np.column_stack([places // 2, np.where(places % 2, places // 2 + 1, -1)])
        rows, sides = np.nonzero((slabs >= first[cells, None]) & (slabs <= last[cells, None]))
        pieces = offsets_of(counts)[cells[rows]] + slabs[rows, sides] - first[cells[rows]]
        return group_values(pieces, walks.values[rows], 0), np.arange(len(loops)).repeat(counts)


def _cut_polyhedra(mesh: Mesh, normal: Floats, offsets: Floats, tolerance: float) -> Children:
    """In each round, every cell is cut by the middle one of the planes that pass through it."""
    state = Complex(mesh.points, mesh.face_vertices, mesh.face_cells, np.arange(mesh.n_faces))
    parents = np.arange(mesh.n_cells)
    while True:
        vertices = union_of_rows(state.cell_faces(), state.loops)
        first, counts = planes_within(state.points @ normal, vertices, offsets, 2 * tolerance)
        if not len(active := np.flatnonzero(counts)):
            break
        origins, normals = np.zeros((2, len(parents), 3))
        origins[active], normals[active] = (
            offsets[(first + counts // 2)[active], None] * normal,
            normal,
        )
        planes = Planes(origins, normals, np.full(len(parents), tolerance))
        state, old, is_cut = cut_cells(state, planes, active, np.zeros(len(parents)))
        if not is_cut.all():
            raise MeshError(
                f"{mesh.source} has cells that a plane does not cut into simple pieces."
            )
        parents = parents[old]
    order = np.argsort(parents, kind="stable")
    layers = (state.loops, state.cell_faces().take(order))
    return Children(state.points, layers, parents[order], state.loops, state.origins)
