"""A mesh's cells in the forms in which files list them."""

import numpy as np

from wgcli.formats.parsing import shapes
from wgcli.formats.parsing.shapes import Shape
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.loops import following, reverse_rows
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged

_FLAT = (shapes.POINT, shapes.SEGMENT, shapes.TRIANGLE, shapes.QUADRILATERAL)

# Elements of one shape have their numbers, (n,), and their corners, (n, shape.n_corners).
Standard = tuple[Shape, Ints, Ints]


def outward_layers(mesh: Mesh) -> tuple[Ragged, Ragged]:
    """The faces of each 3D cell in turn, counter-clockwise from outside, and each cell's rows."""
    loops = reverse_rows(mesh.face_vertices.take(mesh.cell_faces.values), mesh.cell_signs < 0)
    return loops, Ragged(np.arange(len(loops)), mesh.cell_faces.offsets)


def standard_loops(loops: Ragged) -> list[Standard]:
    """The rows that are points, segments, triangles or quadrilaterals."""
    return [(_FLAT[t.shape[1] - 1], rows, t) for rows, t in loops.by_size() if t.shape[1] <= 4]


def standard_cells(mesh: Mesh) -> list[Standard]:
    """The cells that have a standard shape, with their corners in positive order."""
    if mesh.dim < 3:
        return standard_loops(mesh.cell_vertices)
    loops, cells = outward_layers(mesh)
    entries = Ragged(loops.values, loops.offsets[cells.offsets])
    edges = np.stack([loops.values, following(loops)])
    found = []
    for shape in shapes.SOLIDS.values():
        n_edges = sum(map(len, shape.loops))  # Each edge counts in both directions.
        alike = (cells.sizes == len(shape.loops)) & (entries.sizes == n_edges)
        rows = np.flatnonzero(alike & (mesh.cell_vertices.sizes == shape.n_corners))
        if len(rows) == 0:
            continue
        faces = cells.table(rows)
        is_base = loops.sizes[faces] == len(shape.loops[0])
        bases = faces[np.arange(len(rows)), is_base.argmax(axis=1)]
        base = loops.values[loops.offsets[bases, None] + np.arange(len(shape.loops[0]))][:, ::-1]
        tails, heads = edges[:, entries.offsets[rows, None] + np.arange(n_edges)]
        corners = np.hstack([base, _above(base, tails, heads)])[:, : shape.n_corners]
        fits = _has_edges(shape, corners, tails, heads) & is_base.any(axis=1)
        found.append((shape, rows[fits], corners[fits]))
    return found


def _above(base: Ints, tails: Ints, heads: Ints) -> Ints:
    """For each corner of the base, its neighbour outside the base."""
    leaves = (heads[:, :, None] != base[:, None, :]).all(axis=2)
    edge = ((tails[:, :, None] == base[:, None, :]) & leaves[:, :, None]).argmax(axis=1)
    return np.take_along_axis(heads, edge, axis=1)


def _has_edges(shape: Shape, corners: Ints, tails: Ints, heads: Ints) -> Bools:
    """Whether the shape on these corners has exactly the cell's edges."""
    starts = corners[:, np.concatenate(shape.loops)]
    ends = corners[:, np.concatenate([np.roll(loop, -1) for loop in shape.loops])]
    base = np.int64(tails.max()) + 1
    return (np.sort(starts * base + ends, axis=1) == np.sort(tails * base + heads, axis=1)).all(1)


def other_cells(mesh: Mesh, parts: list[Standard] | list[tuple[int, Ints, Floats]]) -> Ints:
    """The cells that are in none of the parts, which hold a kind, cells and their corners."""
    other = np.ones(mesh.n_cells, bool)
    for _, cells, _ in parts:
        other[cells] = False
    return np.flatnonzero(other)


def in_space(points: np.ndarray) -> np.ndarray:
    """Points or vectors with three components, the missing ones zero."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
