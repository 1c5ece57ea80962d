"""Make faces flat and of positive measure, and refuse cells that are not simple or that overlap.

If every cell is simple and the two cells at each inner face lie on its two sides, the number of
cells over a point is the winding number of the mesh's boundary about it. So only the boundary
has to be searched for overlaps.
"""

from dataclasses import replace

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.mesh import Mesh, RawMesh, announce, near, near_face, refusal
from wgcli.mesh.primitives.loops import following
from wgcli.mesh.primitives.proximity import TOUCHING, round_off, rounding_error
from wgcli.mesh.primitives.rays import Surfaces, crossings, generic_direction
from wgcli.mesh.primitives.rows import NO_INDICES, blocks, entries, join_indices, keep_values
from wgcli.mesh.primitives.vectors import area_vectors, diameters, dot, length
from wgcli.mesh.repair.assembly import to_raw
from wgcli.mesh.repair.tidy import replace_loops, without_unused
from wgcli.mesh.tiling.cell_tiles import cell_boundaries, cell_simplices
from wgcli.mesh.tiling.diagonals import flatten_loops
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged
from wgcli.support.text import plural

# A warp of the first fraction of the cell's diameter is always ignored, and rounding excuses the
# second. A warp that is ignored limits the accuracy of the solution to about as much.
_FLAT = 1e-9
_MOST_WARP = 1e-5
_MOST_WARP_OF_MESH = 1e-6  # Rounding excuses at most this fraction of the whole mesh.
_MOST_WARP_OF_THICKNESS = 1e-3  # No warp may exceed this fraction of a cell's thickness.
_UPRIGHT = 1e-3  # A fan's triangle with this cosine to its face is clearly not folded over.
_DEEPEST = 0.2  # Moved by this fraction of its thickness, a cell's sides are still well apart.
_CLEAR = 4  # A face of no area crosses itself if a triangle in it has so many times round-off.

_FEW_EDGES = 100  # Up to this, comparing all pairs of a polygon's edges beats a search tree.
_FLAT_MARGIN = 10  # A cell is flat if it is thinner than so many times its round-off.
_ON_EDGE = 1e-12  # This keeps round-off from deciding for an edge that ends on another.
_HALF = 0.501  # Edges cannot meet if their middles are further apart than half their lengths.
_PROBE_DEPTH = 4  # A probe so many times the slack deep is clear of what merely touches a face.
_ORDER = "Check the order of its vertices, or move them so that its sides do not cross."


def _thicknesses(mesh: Mesh, cells: Ints) -> Floats:
    """Each cell's measure over that of its surface, which is half the thickness of a thin cell."""
    # A cell may be asked about once for each of its faces.
    cells, places = np.unique(cells, return_inverse=True)
    faces = mesh.cell_faces.take(cells)
    surfaces = np.add.reduceat(mesh.face_measures[faces.values], faces.offsets[:-1])
    return (mesh.cell_measures[cells] / np.where(surfaces > 0, surfaces, 1.0))[places]


def deepest_touch(mesh: Mesh, cells: Ints) -> Floats:
    """A cap on tolerances, so that the two sides of a thin cell are not taken for touching."""
    places = mesh.points[mesh.cell_vertices.values[mesh.cell_vertices.offsets[cells]]]
    return _DEEPEST * _thicknesses(mesh, cells) + round_off(places, mesh.cell_diameters[cells])


def face_warps(mesh: Mesh, faces: Ints) -> Floats:
    """How far the vertices of each face lie from its plane through their average."""
    found = np.zeros(len(faces))
    bent = np.flatnonzero(mesh.face_vertices.sizes_of(faces) > mesh.dim)
    rows = mesh.face_vertices.take(faces[bent])
    for block in blocks(rows):
        corners = mesh.points.take(entries(rows, block), axis=0)
        heights = dot(corners - corners[0], mesh.face_normals[faces[bent[block]]])
        found[bent[block]] = np.abs(heights - heights.mean(axis=0)).max(axis=0)
    return found


def _warped(mesh: Mesh) -> Bools:
    faces = np.flatnonzero(mesh.face_vertices.sizes > mesh.dim)
    sizes = mesh.cell_diameters[mesh.face_cells[faces, 0]]
    places = mesh.points[mesh.face_vertices.values[mesh.face_vertices.offsets[faces]]]
    allowed = rounding_error(mesh.dim, mesh.rounding, sizes, _MOST_WARP)
    allowed = np.minimum(allowed, _MOST_WARP_OF_MESH * max(map(np.ptp, mesh.points.T)))
    found = face_warps(mesh, faces) - round_off(places, sizes)
    suspects = np.flatnonzero(found > 0)
    cells = mesh.face_cells[faces[suspects]]
    thinnest = np.minimum(_thicknesses(mesh, cells[:, 0]), _thicknesses(mesh, cells.max(axis=1)))
    allowed = np.minimum((allowed + _FLAT * sizes)[suspects], _MOST_WARP_OF_THICKNESS * thinnest)
    warped = np.zeros(mesh.n_faces, dtype=bool)
    warped[faces[suspects]] = found[suspects] > allowed
    return warped


def split_warped(mesh: Mesh, spared: Ints = NO_INDICES) -> RawMesh | None:
    """Fan each warped face about its vertex average, or else triangulate it on its vertices."""
    if mesh.dim < 3:
        return None
    warped = _warped(mesh)
    warped[spared] = False
    faces = np.flatnonzero(warped)
    if len(faces) == 0:
        return None
    if mesh.dim > 3:
        where = near_face(mesh, faces[0])
        fault = f"has a warped face {where}, and only in 3D can such faces be split"
        raise refusal(mesh, mesh.face_cells[faces, 0], fault, "Split the face into simplices.")
    loops = mesh.face_vertices.take(faces)
    owners, firsts = loops.owners, mesh.points[loops.values[loops.offsets[:-1]]]
    spokes = np.add.reduceat(mesh.points[loops.values] - firsts[owners], loops.offsets[:-1])
    centres = firsts + spokes / loops.sizes[:, None]
    fans = np.column_stack([loops.values, following(loops), len(mesh.points) + owners])
    vectors = area_vectors(np.vstack([mesh.points, centres])[fans])
    upright = dot(vectors, mesh.face_normals[faces[owners]]) > _UPRIGHT * length(vectors)
    fanned = np.logical_and.reduceat(upright, loops.offsets[:-1])
    fans[:, 2] = len(mesh.points) + (np.cumsum(fanned) - 1)[owners]
    others = mesh.tiles_of(faces[~fanned])
    raw = replace(to_raw(mesh), points=np.vstack([mesh.points, centres[fanned]]))
    parents = np.append(faces[owners[fanned[owners]]], faces[~fanned][others.owners])
    triangles = Ragged.from_table(np.vstack([fans[fanned[owners]], mesh.tiles[others.values]]))
    text = f"Split {plural(len(faces), 'warped face')} into {plural(len(triangles), 'triangle')}."
    return announce(replace_loops(raw, warped, parents, triangles), text)


def drop_null_faces(mesh: Mesh) -> RawMesh | None:
    """Drop faces whose vertices lie on one line. Their neighbours must then be joined up."""
    sizes = mesh.cell_diameters[mesh.face_cells[:, 0]]
    noise = round_off(np.abs(mesh.points).max(axis=0), sizes)
    faces = np.flatnonzero(mesh.face_measures <= noise * sizes ** (mesh.dim - 2))
    if mesh.dim < 3 or len(faces) == 0:
        return None
    rows = mesh.face_vertices.take(faces)
    firsts, extents = mesh.points[rows.values[rows.offsets[:-1]]], diameters(mesh.points, rows)
    least = round_off(firsts, extents) * extents ** (mesh.dim - 2) / 2
    null = mesh.face_measures[faces] <= least
    if not null.any():
        return None
    if mesh.dim == 3:
        corners = mesh.points[np.column_stack([rows.values, following(rows)])]
        areas = length(area_vectors(np.concatenate([firsts[rows.owners, None], corners], axis=1)))
        crossed = null & (np.maximum.reduceat(areas, rows.offsets[:-1]) > _CLEAR * least)
        fault = "is self-intersecting: its face {} crosses itself"
    else:
        crossed, fault = null, "has a face of measure zero {}"
    if crossed.any():
        fault = fault.format(near(mesh.points[rows[int(crossed.argmax())]]))
        remedy = "Check the vertices of that face, and their order."
        raise refusal(mesh, mesh.face_cells[faces[crossed], 0], fault, remedy)
    cells = keep_values(mesh.cell_faces, ~np.isin(mesh.cell_faces.values, faces[null]))
    if (cells.sizes < 4).any():
        raise refusal(mesh, np.flatnonzero(cells.sizes < 4), "is flat", "Remove it from the mesh.")
    raw = without_unused(replace(to_raw(mesh), layers=(mesh.face_vertices, cells)))
    return announce(raw, f"Dropped {plural(int(null.sum()), 'face')} of zero area.")


def check_faces(mesh: Mesh) -> None:
    """Refuse a face that is twice in one cell and, in 3D, one whose edges cross."""
    twice = np.flatnonzero(mesh.face_cells[:, 0] == mesh.face_cells[:, 1])
    if len(twice):
        fault = f"is flat or self-intersecting: it has the face {near_face(mesh, twice[0])} twice"
        raise refusal(mesh, mesh.face_cells[twice, 0], fault, "List each of its outer faces once.")
    loops = mesh.face_vertices
    for block in blocks(loops) if mesh.dim == 3 else []:
        if len(loops[block[0]]) <= 3:
            continue
        corners = mesh.points.take(entries(loops, block).T, axis=0)
        flat = flatten_loops(corners, mesh.face_normals[block])
        edges = np.stack([flat, np.roll(flat, -1, axis=1)], axis=2)
        which, _ = _self_intersections(edges, _in_doubt(edges), corners[:, 0], mesh.rounding)
        if len(faces := block[which]):
            fault = f"is self-intersecting: its face {near_face(mesh, faces[0])} crosses itself"
            raise refusal(mesh, mesh.face_cells[faces, 0], fault, _ORDER)


def check_cells(mesh: Mesh) -> None:
    """Refuse cells that are self-intersecting, flat, or folded over a neighbour."""
    cells = np.flatnonzero(mesh.cell_faces.sizes > mesh.dim + 1)
    doubtful, crossed, places = [], [], []
    for block, origins, boundary in cell_boundaries(mesh, cells):
        suspects = _in_doubt(boundary)
        which, points = _self_intersections(boundary, suspects, origins, mesh.rounding)
        doubtful.append(cells[block[suspects]])
        crossed.append(cells[block[which]])
        places.append(points + origins[which])
    if len(wrong := join_indices(crossed)):
        fault = f"is self-intersecting {near(np.vstack(places)[[wrong.argmin()]])}"
        raise refusal(mesh, np.sort(wrong), fault, _ORDER)
    corners = mesh.points[mesh.cell_vertices.values[mesh.cell_vertices.offsets[:-1]]]
    least = round_off(corners, _FLAT_MARGIN * mesh.cell_diameters) / 2
    flat = np.flatnonzero(_thicknesses(mesh, np.arange(mesh.n_cells)) <= least)
    if len(flat):
        measure = {1: "length", 2: "area"}.get(mesh.dim, "volume")
        where = near(mesh.points[mesh.cell_vertices[flat[0]]])
        fault = f"is flat: it has no {measure} and lies {where}"
        raise refusal(mesh, flat, fault, "Remove it from the mesh, or move its vertices apart.")
    # This refuses the crossings that are too slight, or too degenerate, to be found above.
    cell_simplices(mesh, join_indices(doubtful))
    _check_folds(mesh)


def _in_doubt(boundary: Floats) -> Ints:
    """The polytopes, (n, s, d, d), that no quick test shows to be simple.

    One that faces away from its centre everywhere, and goes round it once, is simple.
    """
    count, size, dim = boundary.shape[:3]
    centres = np.einsum("nsci->ni", boundary) / (size * dim)
    spokes = (boundary - centres[:, None, None]).reshape(-1, dim, dim)
    away = (dot(area_vectors(spokes), spokes[:, 0]) > 0).reshape(count, size)
    # Only the sides that straddle the ray can meet it, and there are few of those.
    direction = generic_direction(dim)
    across = [spokes[:, c, 0] * direction[1] > spokes[:, c, 1] * direction[0] for c in range(dim)]
    near_ray = np.flatnonzero(np.logical_or.reduce(across) & ~np.logical_and.reduce(across))
    hits = crossings(spokes[near_ray], np.zeros((1, dim)), direction)
    doubtful = np.flatnonzero(~away.all(axis=1) | (np.bincount(near_ray // size, hits, count) != 1))
    if dim == 2 and size <= _FEW_EDGES:
        return doubtful[~_edges_keep_apart(boundary[doubtful, :, 0])]
    return doubtful


def _self_intersections(
    boundary: Floats, suspects: Ints, places: Floats, rounding: float
) -> tuple[Ints, Floats]:
    """Which suspects among polytopes at these places in the mesh are not simple, and where."""
    size, dim = boundary.shape[1:3]
    if len(suspects) == 0:
        return suspects, np.zeros((0, dim))
    labels = suspects.repeat(size)
    surfaces = Surfaces(boundary[suspects].reshape(-1, dim, dim), labels, rounding, places[labels])
    pierced, _, points = surfaces.crossing_points()
    depths = _PROBE_DEPTH * surfaces.slack
    probes = np.vstack([surfaces.probes(depths), surfaces.probes(-depths)])
    owners = np.tile(labels, 2)
    wrong = surfaces.wrongly_wound(probes, owners)
    return np.append(labels[pierced], owners[wrong]), np.vstack([points, probes[wrong]])


def _edges_keep_apart(loops: Floats) -> Bools:
    """Whether no two edges of each polygon, (n, m, 2), meet but neighbours. Tries all pairs."""
    x, y = np.ascontiguousarray(loops.T)
    dx, dy = np.roll(x, -1, axis=0) - x, np.roll(y, -1, axis=0) - y
    apart = np.ones(len(loops), dtype=bool)
    for shift in range(2, len(x) // 2 + 1):
        ex, ey = np.roll(dx, -shift, axis=0), np.roll(dy, -shift, axis=0)
        gx, gy = np.roll(x, -shift, axis=0) - x, np.roll(y, -shift, axis=0) - y
        turn, theirs, ours = dx * ey - dy * ex, dx * gy - dy * gx, ex * gy - ey * gx
        margin = _ON_EDGE * (dx**2 + dy**2 + ex**2 + ey**2) ** 2
        aside = (theirs * (theirs + turn) > margin) | (ours * (ours + turn) > margin)
        between_middles = np.hypot(gx + (ex - dx) / 2, gy + (ey - dy) / 2)
        beyond = between_middles > _HALF * (np.hypot(dx, dy) + np.hypot(ex, ey))
        apart &= (aside | beyond).all(axis=0)
    return apart


def _check_folds(mesh: Mesh) -> None:
    """Refuse two cells that lie on the same side of the face that they share."""
    folds = np.flatnonzero(np.bincount(mesh.cell_faces.values, mesh.cell_signs) > 1)
    if len(folds):
        # A cell turned inside out is at several folds, and its neighbours at one each.
        cells = mesh.face_cells[folds]
        fold, side = divmod(int(np.bincount(cells.ravel())[cells].argmax()), 2)
        other, where = mesh.name_cell(cells[fold, 1 - side]), near_face(mesh, folds[fold])
        fault = f"overlaps {other}: both lie on the same side of their common face {where}"
        remedy = "The mesh is folded there. Move the vertices back, or remove one of the cells."
        raise refusal(mesh, np.append(cells[fold, side], cells), fault, remedy)


def check_overlaps(mesh: Mesh) -> None:
    """Refuse a mesh in which some cells lie across or inside others."""
    if mesh.n_cells == 1:  # A cell that crosses itself is refused by `check_cells`.
        return
    if mesh.dim == 1:
        _check_intervals(mesh)
        return
    faces = mesh.boundary_faces
    tiles = mesh.tiles_of(faces)
    corners = mesh.tile_points[mesh.tiles[tiles.values]]
    owners = mesh.face_cells[faces[tiles.owners], 0]
    boundary = Surfaces(corners, np.zeros_like(owners), mesh.rounding, corners[:, 0])
    one, other, points = boundary.crossing_points()
    if len(one):
        raise _overlap(mesh, owners[one], mesh.name_cell(owners[other[0]]), points[:1])
    depths = np.minimum(_PROBE_DEPTH * boundary.slack, deepest_touch(mesh, owners))
    probes = np.vstack([boundary.probes(-depths, corner) for corner in range(mesh.dim)])
    wrong = boundary.wrongly_wound(probes, np.tile(boundary.labels, mesh.dim))
    if len(wrong):
        raise _overlap(mesh, owners[wrong % len(owners)], "other cells", probes[wrong[:1]])


def _check_intervals(mesh: Mesh) -> None:
    left, right = mesh.points[mesh.cell_vertices.values, 0].reshape(-1, 2).T
    order = np.argsort(left, kind="stable")
    before, after = order[:-1], order[1:]
    wrong = np.flatnonzero(right[before] - left[after] > TOUCHING * mesh.cell_measures[after])
    if len(wrong):
        where = left[after[wrong[:1]], None]
        raise _overlap(mesh, after[wrong], mesh.name_cell(before[wrong[0]]), where)


def _overlap(mesh: Mesh, cells: Ints, others: str, where: Floats) -> MeshError:
    remedy = (
        "Remove the cells that are in the way, or mesh the parts together so that they share "
        "their interfaces (in Gmsh, with BooleanFragments or Coherence)."
    )
    return refusal(mesh, cells, f"overlaps {others} {near(where)}", remedy)
