"""A mesh's cells in a form that VTK draws, measures and integrates rightly.

VTK takes polygons and polyhedra to be convex, and is linear between their vertices. So cells are
cut into simplices, which have Lagrange nodes for a higher degree. Some convex cells can stay whole.
"""

from functools import cache

import numpy as np

from wgcli.formats.parsing.shapes import SIMPLICES, WEDGE
from wgcli.formats.vtk.vtk_cells import POLYGON, TYPES
from wgcli.formats.writers.cell_lists import standard_cells
from wgcli.formats.writers.vtu_writer import Grid
from wgcli.mesh.geometry import nonconvex_cells
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.keys import Keys, label_equal, point_keys
from wgcli.mesh.primitives.vectors import are_convex
from wgcli.mesh.tiling.cell_tiles import cell_simplices
from wgcli.numerics.arrays import Floats, Ints, Ragged

_LAGRANGE = {2: 69, 3: 71}  # These are VTK's types for triangles and tetrahedra of any degree.
# VTK orders the nodes of a simplex by these edges, and then by these faces and its inside.
_EDGES = {1: [(0, 1)], 2: [(0, 1), (1, 2), (2, 0)]}
_EDGES[3] = [*_EDGES[2], (0, 3), (1, 3), (2, 3)]
_FACES: dict[int, list[tuple[int, ...]]] = {1: [], 2: [(0, 1, 2)]}
_FACES[3] = [(0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1), (0, 1, 2, 3)]
# VTK draws and integrates a Lagrange cell as the linear simplices between its nodes. A coarse mesh
# gets further nodes, up to this many steps along an edge and this many such simplices in all.
_MOST_STEPS, _MOST_SIMPLICES = 12, 1 << 17
_ROUND_OFF = 1e-12  # Cutting a cell moves a vertex by far less than this fraction of it.

# VTK cells of one type: that type, the mesh's cell of each, (n,), and their corners, (n, m, d).
Parts = tuple[int, Ints, Floats]


def drawn_cells(mesh: Mesh, degree: int) -> tuple[Grid, Ints, Ragged]:
    """The grid for a discontinuous function of this degree.

    Also returns the mesh's cell for each cell of the grid, in ascending order, and the grid's
    points for each cell of the mesh. The simplices of a cell share its points, and no other's.
    """
    parts = _whole_cells(mesh) if degree <= 1 else []
    is_cut = np.ones(mesh.n_cells, bool)
    for _, cells, _ in parts:
        is_cut[cells] = False
    nodes = [(corners, point_keys(corners, cells[:, None])) for _, cells, corners in parts]
    if is_cut.any():
        part, steps = _with_steps(*_simplices(mesh, np.flatnonzero(is_cut)), degree)
        parts.append(part)
        nodes.append(_lagrange_nodes(*part[1:], steps))

    owners = np.concatenate([cells for _, cells, _ in parts])
    types = np.concatenate([np.full(len(cells), kind) for kind, cells, _ in parts])
    keys = Ragged.concatenate(Ragged.from_table(keys) for _, keys in nodes)
    points = np.concatenate([x.reshape(-1, mesh.dim) for x, _ in nodes])
    order = np.argsort(owners, kind="stable")
    entries = Ragged(np.arange(len(points)), keys.offsets).take(order)
    labels, first = label_equal(keys.values[entries.values])
    grid = Grid(points[entries.values[first]], types[order], Ragged(labels, entries.offsets))
    counts = np.bincount(owners[order][entries.owners[first]])
    return grid, owners[order], Ragged.from_sizes(np.arange(len(first)), counts)


def _whole_cells(mesh: Mesh) -> list[Parts]:
    """The cells on which VTK is right for a linear function.

    Wedges are not among them, as VTK's versions orient them differently. Nor are convex polyhedra,
    which meshio does not take beside other cells.
    """
    parts: list[Parts] = []
    is_convex = ~nonconvex_cells(mesh)
    for shape, cells, corners in standard_cells(mesh):
        if shape is not WEDGE:
            kept = is_convex[cells]
            parts.append((TYPES[shape][0], cells[kept], mesh.points[corners[kept]]))
    if mesh.dim == 2:
        for cells, loops in mesh.cell_vertices.by_size():
            if loops.shape[1] > 4:
                kept = are_convex(mesh.points[loops])
                parts.append((POLYGON, cells[kept], mesh.points[loops[kept]]))
    return parts


def _simplices(mesh: Mesh, cells: Ints) -> tuple[Ints, Floats]:
    """The `cell_simplices`, with the vertices exact to the last bit: a formula may jump at one."""
    from scipy.spatial import KDTree

    owners, corners = cell_simplices(mesh, cells)
    distances, nearest = KDTree(mesh.points).query(corners)
    is_vertex = distances <= _ROUND_OFF * mesh.cell_diameters[owners, None]
    return owners, np.where(is_vertex[:, :, None], mesh.points[nearest], corners)


def _with_steps(cells: Ints, corners: Floats, degree: int) -> tuple[Parts, int]:
    """These simplices as VTK cells for a function of this degree, and the degree of those cells."""
    dim = corners.shape[2]
    linear = TYPES[SIMPLICES[dim]][0]
    if degree <= 1:
        return (linear, cells, corners), 1
    steps = max(degree, min(_MOST_STEPS, int((_MOST_SIMPLICES / len(cells)) ** (1 / dim))))
    if dim > 1:
        return (_LAGRANGE[dim], cells, corners), steps
    # VTK's integration leaves out all or part of a Lagrange curve, so each step is a segment.
    x = np.linspace(corners[:, 0], corners[:, 1], steps + 1, axis=1)
    segments = np.stack([x[:, :-1], x[:, 1:]], axis=2).reshape(-1, 2, 1)
    return (linear, np.repeat(cells, steps), segments), 1


def _lagrange_nodes(cells: Ints, corners: Floats, degree: int) -> tuple[Floats, Keys]:
    """The nodes of these simplices, (n, m, d), and a key that equal nodes of one cell share."""
    weights = _lattice(corners.shape[2], degree)
    # Counted from its nearest corner, a node on a side such as x = 0.3 lies exactly on it.
    nearest = corners[:, weights.argmax(axis=1)]
    shifts = sum(w[:, None] * (corners[:, i, None] - nearest) for i, w in enumerate(weights.T))
    keys = point_keys(corners, cells[:, None]) @ weights.T.astype(np.uint64)
    return nearest + shifts / degree, keys


@cache
def _lattice(dim: int, degree: int) -> Ints:
    """The barycentric coordinates of a simplex's nodes times the degree, in VTK's order.

    That is the corners, the nodes along each edge, and those inside each face and inside the
    simplex, which are ordered in turn as those of a smaller simplex.
    """
    unit = np.eye(dim + 1, dtype=np.int64)
    if degree <= 0:
        return np.zeros((1 if degree == 0 else 0, dim + 1), np.int64)
    steps = np.arange(1, degree)[:, None]
    along = [(degree - steps) * unit[start] + steps * unit[end] for start, end in _EDGES[dim]]
    inside = [(1 + _lattice(len(f) - 1, degree - len(f))) @ unit[list(f)] for f in _FACES[dim]]
    return np.concatenate([degree * unit, *along, *inside])
