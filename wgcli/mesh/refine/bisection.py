"""Refinement of general polyhedra, by cutting them with planes until they are small enough.

Unlike a split into tetrahedra, this keeps cells with tiny faces well shaped, and needs no point
from which a cell is star-shaped. All cells are cut at once, each by its own plane. Edges and
faces are split for every cell that has them, so the mesh stays conforming.
"""

from __future__ import annotations

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.geometry import coordinate_error
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.keys import pair_keys
from wgcli.mesh.primitives.loops import following
from wgcli.mesh.primitives.pieces import union_of_rows
from wgcli.mesh.primitives.rows import blocks
from wgcli.mesh.primitives.vectors import diameters, dot, length, unit
from wgcli.mesh.refine.children import Children, allowed_warp
from wgcli.mesh.refine.planes import Complex, Planes, cut_cells
from wgcli.mesh.tiling.diagonals import TIE_DECIMALS, split_until, warps
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged
from wgcli.support.text import format_point
from wgcli.support.threads import map_chunks

# A cell is cut three times over, into eight, unless its pieces are half as wide sooner. Pieces
# are then cut further while they are wider than this fraction of the coarse mesh's h.
_WIDEST = 0.55
# A vertex is on a plane within the first fraction of its cell's width, or the second if its
# coordinates are rounded. A section that this warps is split into triangles.
_ON_PLANE = 1e-6, 1e-3
# After this many planes have failed a cell, thin pieces are accepted.
_PATIENCE = 4
# The least volume / area^1.5 of a piece, as a fraction of its cell's: as a rule, and at a pinch.
_LEAST_ROUNDNESS, _FLAT = 0.55, 0.01
_NOISE_MARGIN = 10  # A vertex lies on a plane within so many times the warp and round-off.
_HALF = 0.5 + 1e-9  # The excess is for round-off, so that an exact half is not cut again.
_CHUNK = 4096  # Fewer faces than usual go at once, as each meets every candidate plane.

# A plane parallel to a face is preferred by this factor, and one across two faces by less.
_PREFERENCE = np.repeat([1.2, 1.1, 1.0], 3)
# Planes are tried so many standard deviations from the centroid, and through the nearest vertex.
_SHIFTS = np.array([0, -0.15, 0.15, -0.7, 0.7])
# A vertex is clear of a plane if it is this many tolerances from it.
_CLEAR = 5
_PLANE_COUNT = len(_PREFERENCE) * (len(_SHIFTS) + 1)
# A plane keeps its full score if the gap to the nearest vertex is a tenth of the spread.
_NO_GAP, _PER_GAP = 0.6, 4
_GRAZING = 0.01  # This factor makes a plane that is not clear of a vertex the last resort.
_NO_BALL = 0.3  # This factor is for each side that would fall into pieces, or have a hole.


def bisect_cells(mesh: Mesh, chosen: Bools, h: float) -> Children:
    """Cut the chosen cells of a 3D mesh into pieces about half as wide."""
    state = Complex.of(mesh)
    parents, widths = np.arange(mesh.n_cells), mesh.cell_diameters.copy()
    cuts, failures = np.zeros_like(parents), np.zeros_like(parents)
    warp = allowed_warp(mesh)
    noise = _NOISE_MARGIN * (warp + 2 * coordinate_error(mesh.points, 0.0))
    active = np.flatnonzero(chosen)
    while len(active):
        tolerances = np.clip(noise, _ON_PLANE[0] * widths, _ON_PLANE[1] * widths)
        planes = _planes(state, active, tolerances, failures)
        roundness = np.where(failures < _PATIENCE, _LEAST_ROUNDNESS, _FLAT)
        state, origins, done = cut_cells(state, planes, active, roundness)
        failures[active] = np.where(done, 0, failures[active] + 1)
        if failures.max() >= _PLANE_COUNT:
            raise MeshError(
                f"No plane cuts the cell near {format_point(planes.origins[failures.argmax()])} "
                "into simple pieces, as happens if it has a cavity. Split it in the mesh."
            )
        cuts[active[done]] += 1
        was_active = np.isin(origins, active)
        parents, cuts, failures = (x[origins] for x in (parents, cuts, failures))
        widths = widths[origins]
        active = np.flatnonzero(was_active)
        vertices = union_of_rows(state.cell_faces().take(active), state.loops)
        widths[active] = diameters(state.points, vertices)
        halves = mesh.cell_diameters[parents[active]] * _HALF
        active = active[widths[active] > np.where(cuts[active] < mesh.dim, halves, _WIDEST * h)]

    bent = np.flatnonzero(warps(state.points, state.loops) > warp)
    pieces = split_until(state.points, state.loops.take(bent), strict=False)
    return state.with_pieces(bent, *pieces).children(parents)


def _planes(state: Complex, active: Ints, tolerances: Floats, ranks: Ints) -> Planes:
    """Planes for the active cells; the others get a zero normal."""
    origins, normals = np.zeros((2, len(tolerances), 3))
    faces = state.cell_faces()

    def choose(block: Ints) -> None:
        cells = active[block]
        loops = state.outward_loops(faces.take(cells), cells)
        lists = Ragged.from_sizes(np.arange(len(loops)), faces.sizes_of(cells))
        origins[cells], normals[cells] = _choose_planes(
            state.points, loops, lists, tolerances[cells], ranks[cells]
        )

    map_chunks(choose, blocks(faces.take(active), _CHUNK))
    return Planes(origins, normals, tolerances)


def _choose_planes(
    points: Floats, loops: Ragged, cells: Ragged, tolerances: Floats, ranks: Ints
) -> tuple[Floats, Floats]:
    """A point and the normal of each cell's best plane, or its next best and so on by `ranks`.

    `cells` lists rows of `loops`, in order, which are oriented outwards. A good plane is across
    the cell's greatest spread, near its centroid, through vertices or clear of them, and leaves
    one piece on each side.
    """
    vertices = union_of_rows(cells, loops)
    anchors = points[vertices.values[vertices.offsets[:-1]]]
    centroids, covariances, areas = _moments(points, loops, cells, anchors)
    principal_axes = np.linalg.eigh(covariances)[1].transpose(0, 2, 1)
    normals = np.concatenate([_face_directions(areas, cells), principal_axes], axis=1)
    spreads = np.sqrt(np.abs(dot(normals @ covariances, normals)))[:, :, None]

    table = vertices.table(np.arange(len(cells)))
    heights = normals @ (points[table] - (anchors + centroids)[:, None]).transpose(0, 2, 1)
    nearest = np.abs(heights / spreads).round(TIE_DECIMALS).argmin(axis=2, keepdims=True)
    shifts = np.concatenate([spreads * _SHIFTS, np.take_along_axis(heights, nearest, 2)], axis=2)
    heights = heights[:, :, None] - shifts[:, :, :, None]
    off = np.abs(heights) > tolerances[:, None, None, None]
    gaps = np.where(off, np.abs(heights), np.inf).min(axis=3)

    scores = spreads / spreads.max(axis=1, keepdims=True) * _PREFERENCE[:, None]
    scores = scores / (1 + np.abs(shifts) / spreads)
    scores *= np.minimum(_NO_GAP + _PER_GAP * gaps / spreads, 1)
    scores *= np.where(gaps > _CLEAR * tolerances[:, None, None], 1, _GRAZING)
    scores = scores.reshape(len(cells), -1)
    for side in (heights > 0, heights < 0):
        marked = (side & off).reshape(len(cells), _PLANE_COUNT, -1)
        scores *= np.where(_characteristics(marked, vertices, loops, cells) == 1, 1, _NO_BALL)
        scores[~marked.any(axis=2)] = 0
    rows = np.arange(len(cells))
    best = np.argsort(-scores.round(TIE_DECIMALS), axis=1, kind="stable")[rows, ranks]
    direction, shift = np.divmod(best, shifts.shape[2])
    normal = normals[rows, direction]
    return anchors + centroids + shifts[rows, direction, shift, None] * normal, normal


def _moments(
    points: Floats, loops: Ragged, cells: Ragged, anchors: Floats
) -> tuple[Floats, Floats, Floats]:
    """Each cell's centroid less its anchor, its covariance, and twice each face's area vector.

    On a tetrahedron with one corner at 0, the mean of x xᵀ is (Σ p pᵀ + Σ p Σ pᵀ) / 20.
    """
    owners, starts = cells.owners[loops.owners], loops.offsets[cells.offsets[:-1]]
    a, b = points[loops.values] - anchors[owners], points[following(loops)] - anchors[owners]
    c = a[loops.offsets[loops.owners]]
    areas = np.cross(a - c, b - c)
    weights = dot(areas, c)
    weights /= np.add.reduceat(weights, starts)[owners]
    corners = np.stack([a, b, c, a + b + c], axis=1)
    centroids = np.add.reduceat(weights[:, None] * corners[:, 3], starts) / 4
    squares = np.add.reduceat(corners.mT @ (weights[:, None, None] * corners), starts) / 20
    covariances = squares - centroids[:, :, None] * centroids[:, None]
    return centroids, covariances, np.add.reduceat(areas, loops.offsets[:-1])


def _face_directions(areas: Floats, cells: Ragged) -> Floats:
    """The normals of three large, independent faces, and then of the planes across two of them."""
    areas, rows = areas[cells.table(np.arange(len(cells)))], np.arange(len(cells))

    def largest(sizes: Floats) -> Floats:
        fractions = (sizes / sizes.max(axis=1, keepdims=True)).round(TIE_DECIMALS)
        return unit(areas[rows, fractions.argmax(axis=1)])

    a = largest(length(areas))
    b = largest(length(np.cross(areas, a[:, None])))
    c = largest(np.abs(dot(areas, np.cross(a, b)[:, None])))
    return unit(np.stack([a, b, c, np.cross(a, b), np.cross(b, c), np.cross(c, a)], axis=1))


def _characteristics(marked: Bools, vertices: Ragged, loops: Ragged, cells: Ragged) -> Ints:
    """Vertices - edges + faces among the marked vertices, (cells, planes, padded vertices).

    This is 1 if they span a disc of the cell's boundary.
    """
    owners = cells.owners[loops.owners]
    columns = np.arange(len(vertices.values)) - vertices.offsets[vertices.owners]
    flat = marked[vertices.owners, :, columns]
    listed = pair_keys(vertices.owners, vertices.values)
    local = np.searchsorted(listed, pair_keys(owners, loops.values))
    starts = flat[local]
    edges = starts & flat[following(Ragged(local, loops.offsets))]
    faces = np.logical_and.reduceat(starts, loops.offsets[:-1])

    def count(items: Bools, offsets: Ints) -> Ints:
        return np.add.reduceat(items, offsets[:-1], dtype=np.int32)

    halves = count(edges, loops.offsets[cells.offsets])
    return count(flat, vertices.offsets) - halves // 2 + count(faces, cells.offsets)
