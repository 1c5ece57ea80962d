"""The usual refinement of tetrahedra, hexahedra, prisms and pyramids with planar faces.

A pattern names a new point by the corners whose mean it is: "0" is a corner, "01" the middle of
an edge and "0123" the centre of a quadrilateral. Corners are numbered round the base, and then
round the top or at the apex.
"""

from dataclasses import dataclass

import numpy as np

from wgcli.mesh.core import Mesh
from wgcli.mesh.primitives.rows import distinct, edge_keys, find_keys, following
from wgcli.mesh.primitives.vectors import dot
from wgcli.mesh.refine.children import Children, allowed_warp, interleaved
from wgcli.mesh.refine.polygons import LEAST_QUAD_CORNER
from wgcli.mesh.tiling.diagonals import (
    TIE_DECIMALS,
    corner_areas,
    flatten,
    list_pieces,
    replace_rows,
    warps,
)
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged

# The faces of each solid, by its number of corners. The base comes first.
_FACES = {
    4: "012 013 023 123",
    5: "0123 014 124 234 304",
    6: "012 345 0143 1254 2035",
    8: "0123 4567 0154 1265 2376 3047",
}
_TRIANGLE = ["0 01 02", "01 1 12", "02 12 2", "12 02 01"]
_QUAD = ["0 01 0123 03", "01 1 12 0123", "0123 12 2 23", "03 0123 23 3"]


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


@dataclass(frozen=True, eq=False)
class _Pattern:
    nodes: list[list[int]]  # each node's corners
    faces: Ragged  # of nodes; every child has its own
    cells: Ragged

    @classmethod
    def of(cls, corners: int) -> "_Pattern":
        children = [child.split() for child in _CHILDREN[corners]]
        names = sorted({name for child in children for name in child})
        faces = [
            [[names.index(child[int(i)]) for i in face] for face in _FACES[len(child)].split()]
            for child in children
        ]
        rows = Ragged.from_rows([face for child in faces for face in child])
        cells = Ragged.from_sizes(np.arange(len(rows)), np.array([len(child) for child in faces]))
        return cls([[int(i) for i in name] for name in names], rows, cells)

    def copies(self, nodes: Ints) -> Ragged:
        """The faces of the children of the solids whose nodes have these numbers."""
        sizes = np.tile(self.faces.sizes, len(nodes))
        return Ragged.from_sizes(nodes[:, self.faces.values].reshape(-1), sizes)


class _Means:
    """Numbers for the means of the edges and quadrilaterals of some faces."""

    def __init__(self, points: Floats, faces: Ragged) -> None:
        self.first = len(points)
        edges = distinct(edge_keys(faces.values, following(faces)))
        quads = faces.table(np.flatnonzero(faces.sizes == 4)).reshape(-1, 4)
        self.keys = np.concatenate([edges, self._key(quads)])
        middles = (points[edges >> 32] + points[edges & 0xFFFFFFFF]) / 2
        self.points = np.concatenate([points, middles, points[quads].mean(axis=1)])

    @staticmethod
    def _key(corners: Ints) -> Ints:
        """An edge's key is positive; a quadrilateral's is minus that of its lower diagonal."""
        if corners.shape[1] == 2:
            return edge_keys(*corners.T)
        return -np.minimum(edge_keys(*corners.T[::2]), edge_keys(*corners.T[1::2]))

    def find(self, corners: Ints) -> Ints:
        """The number of the mean of each row of 2 or 4 corners, or -1."""
        found = find_keys(self.keys, self._key(corners))
        return np.where(found < 0, -1, self.first + found)

    def number(self, corners: Ints, nodes: list[list[int]]) -> Ints:
        """The nodes of a pattern on each row of corners. Centres of solids are added."""
        numbers = corners[:, [node[0] for node in nodes]]
        for size in (2, 4, 8):
            which = [i for i, node in enumerate(nodes) if len(node) == size]
            if which and size == 8:
                numbers[:, which[0]] = len(self.points) + np.arange(len(corners))
                self.points = np.concatenate([self.points, self.points[corners].mean(axis=1)])
            elif which:
                rows = corners[:, [nodes[i] for i in which]]
                numbers[:, which] = self.find(rows.reshape(-1, size)).reshape(-1, len(which))
        return numbers


def split_standard_solids(mesh: Mesh, solids: list[tuple[Ints, Ints]], whole: Bools) -> Children:
    """Split what `standard_solids` found, and the faces and edges that other cells share."""
    split = np.flatnonzero(np.append(~whole, False)[mesh.face_cells].any(axis=1))
    means = _Means(mesh.points, mesh.face_vertices.take(split))
    faces, face_parents = _split_faces(mesh.face_vertices, split, means)

    kept = np.flatnonzero(whole)
    loops = [faces]
    parents: list[Ints] = [kept]
    lists = [list_pieces(mesh.cell_faces.take(kept), face_parents)]
    for cells, corners in solids:
        pattern = _Pattern.of(corners.shape[1])
        first = sum(map(len, loops))
        loops.append(pattern.copies(means.number(corners, pattern.nodes)))
        sizes = np.tile(pattern.cells.sizes, len(cells))
        lists.append(Ragged.from_sizes(first + np.arange(sizes.sum()), sizes))
        parents.append(cells.repeat(len(pattern.cells)))
    origins = np.concatenate(parents)
    order = np.argsort(origins, kind="stable")
    layers = (Ragged.concatenate(loops), Ragged.concatenate(lists).take(order))
    return Children(means.points, layers, origins[order], faces, face_parents)


def _split_faces(loops: Ragged, split: Ints, means: _Means) -> tuple[Ragged, Ints]:
    """Cut the chosen faces in four, and list the new midpoints in the others."""
    pieces, parents = [], [split[:0]]
    for rows, table in loops.take(split).by_size():
        names = " ".join(_TRIANGLE if table.shape[1] == 3 else _QUAD).split()
        nodes = means.number(table, [[int(i) for i in name] for name in names])
        pieces.append(Ragged.from_table(nodes.reshape(-1, table.shape[1])))
        parents.append(rows.repeat(4))
    if len(split) < len(loops):
        middles = means.find(np.column_stack([loops.values, following(loops)]))
        loops = interleaved(loops.values, middles, loops.offsets)
    return replace_rows(loops, split, Ragged.concatenate(pieces), np.concatenate(parents))


def plain_faces(mesh: Mesh) -> Bools:
    """Which faces are triangles, or convex quadrilaterals with no flat corner or tiny edge."""
    loops = mesh.face_vertices
    plain, quads = loops.sizes == 3, np.flatnonzero(loops.sizes == 4)
    if len(quads):
        shares = corner_areas(flatten(mesh.points[loops.table(quads)]))
        plain[quads] = shares.min(axis=1) >= LEAST_QUAD_CORNER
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
    for solid in found:
        other[solid[0]] = False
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
    corners = np.column_stack([base, (ends * rising).max(axis=2)])[:, :count]
    return corners, (rising.sum(axis=2) == 2).all(axis=1)


def _children_are_planar(mesh: Mesh, corners: Ints) -> Bools:
    """Whether the surfaces through the middles of opposite edges are planes."""
    planar, allowed = np.ones(len(corners), dtype=bool), allowed_warp(mesh)
    for ring in _INNER_QUADS[corners.shape[1]]:
        means = [mesh.points[corners[:, list(map(int, name))]].mean(1) for name in ring.split()]
        loops = Ragged.from_table(np.arange(4 * len(corners)).reshape(-1, 4))
        planar &= warps(np.stack(means, axis=1).reshape(-1, 3), loops) <= allowed
    return planar
