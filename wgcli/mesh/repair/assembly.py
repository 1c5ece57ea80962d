"""From lists of points and cells to a `Mesh`: match the faces, orient them, measure everything."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.mesh import Mesh, RawMesh, near, refusal
from wgcli.mesh.primitives.keys import Keys, label_equal, pair_keys, scramble, unpair
from wgcli.mesh.primitives.loops import edge_keys, following, loop_keys, reverse_rows, unsigned
from wgcli.mesh.primitives.pieces import cells_holding, find_groups, union_of_rows
from wgcli.mesh.primitives.rays import crossings, generic_direction, generic_points
from wgcli.mesh.primitives.rows import blocks, columns, connect, entries, range_pairs, row_sums
from wgcli.mesh.primitives.vectors import area_vectors, cross, diameters, dot, length, loop_geometry
from wgcli.mesh.tiling.cell_tiles import Tiles, TilingError, tile_loops, tile_solids
from wgcli.numerics.arrays import Floats, Ints, Ragged
from wgcli.support.text import plural
from wgcli.support.threads import map_chunks

# A `Mesh` and a `RawMesh` have these fields in the same form.
_CARRIED = ("source", "regions", "rounding", "cell_labels", "repairs", "patch_types")


class OpenCellError(MeshError):
    """The faces of a cell do not meet edge to edge. Hanging vertices may be the cause."""


class Chains(NamedTuple):
    """Polytopes as signed sums of their facets."""

    facets: Ragged
    signs: Ints  # The signs lie beside `facets.values`.


class _Faces(NamedTuple):
    """The faces of a mesh, each turned to point out of the first cell that lists it."""

    vertices: Ragged
    tiles: Tiles
    vectors: Floats  # A face's vector is its measure times its unit normal.
    first_uses: Ints  # Each face first appears at this place among the facets of the cells.
    layers: tuple[Ragged, ...] = ()  # Up to 3D, `vertices` is the only layer.


def assemble(raw: RawMesh) -> tuple[Mesh, int]:
    """The mesh as listed, and the number of cells that had to be turned.

    Faces are numbered as the cells first use them. A cell that is not closed and a face in three
    cells are refused, since a `Mesh` cannot hold them; nothing else is checked.
    """
    return {1: _segments, 2: _polygons, 3: _polyhedra}.get(raw.dim, _polytopes)(raw)


def _mesh(raw: RawMesh, cells: Chains, vertices: Ragged, measures: Floats, faces: _Faces) -> Mesh:
    """The mesh whose cells have these vertices and measures."""
    areas = length(faces.vectors)
    return Mesh(
        points=raw.points,
        cell_faces=cells.facets,
        cell_signs=cells.signs,
        cell_vertices=vertices,
        face_cells=_face_cells(raw, cells.facets, faces),
        face_vertices=faces.vertices,
        face_layers=faces.layers or (faces.vertices,),
        tiles=faces.tiles.corners,
        tile_offsets=faces.tiles.offsets,
        tile_points=faces.tiles.points,
        face_normals=faces.vectors / np.where(areas > 0, areas, 1.0)[:, None],
        face_measures=areas,
        cell_measures=measures,
        cell_diameters=diameters(raw.points, vertices),
        groups=find_groups(raw.groups, faces.vertices),
        **{name: getattr(raw, name) for name in _CARRIED},
    )


def to_raw(mesh: Mesh) -> RawMesh:
    """The lists from which this mesh is built again. A shared face is listed once."""
    layers = (mesh.cell_vertices,) if mesh.dim < 3 else (*mesh.face_layers, mesh.cell_faces)
    groups = {name: mesh.face_vertices.take(faces) for name, faces in mesh.groups.items()}
    carried = {name: getattr(mesh, name) for name in _CARRIED}
    return RawMesh(mesh.points, mesh.dim, layers, groups=groups, **carried)


def _face_cells(raw: RawMesh, cells: Ragged, found: _Faces) -> Ints:
    faces, owners = cells.values, cells.owners
    counts = np.bincount(faces)
    if counts.max() > 2:
        face = int((counts > 2).argmax())
        sharing = owners[faces == face]
        names = list(map(str, sharing if raw.cell_labels is None else raw.cell_labels[sharing]))
        where = near(raw.points[found.vertices[face]])
        listed = f"{plural(len(names), 'cell')} ({', '.join(names[:6])})"
        fault = f"has a face, {where}, that is in {listed}; a face belongs to at most two"
        affected = np.append(sharing, owners[counts[faces] > 2])
        raise refusal(raw, affected, fault, "Remove the cells that overlap.")
    last = np.zeros_like(counts)
    np.maximum.at(last, faces, owners)
    return np.column_stack([owners.take(found.first_uses), np.where(counts == 2, last, -1)])


def _segments(raw: RawMesh) -> tuple[Mesh, int]:
    x, listed = raw.points[:, 0], raw.layers[0]
    lengths = x[listed.values[1::2]] - x[listed.values[::2]]
    ends = reverse_rows(listed, lengths < 0)
    faces, first = label_equal(ends.values)
    outward = np.tile([-1, 1], len(ends))
    vertices = Ragged.from_table(ends.values[first, None])
    cells = Chains(Ragged(faces, ends.offsets), outward * outward[first][faces])
    tiles = Tiles(vertices.values[:, None], vertices.offsets, raw.points)
    found = _Faces(vertices, tiles, outward[first, None] * 1.0, first)
    return _mesh(raw, cells, ends, np.abs(lengths), found), int((lengths < 0).sum())


def _polygons(raw: RawMesh) -> tuple[Mesh, int]:
    listed, coordinates = raw.layers[0], np.ascontiguousarray(raw.points.T)
    areas = np.empty(len(listed))
    for block in blocks(listed):
        corners = coordinates.take(entries(listed, block), axis=1)
        x, y = corners[:, 1:] - corners[:, :1]
        areas[block] = (x[:-1] * y[1:] - x[1:] * y[:-1]).sum(axis=0) / 2
    loops = reverse_rows(listed, areas < 0)
    starts, ends, count = loops.values, following(loops), len(raw.points)
    # These keys are shorter than `edge_keys`, and so are sorted in one pass.
    faces, first = label_equal(np.minimum(starts, ends) * count + np.maximum(starts, ends))
    tails, heads = starts.take(first), ends.take(first)
    edges = np.column_stack([tails, heads])
    cells = Chains(Ragged(faces, loops.offsets), np.where(starts == tails[faces], 1, -1))
    tiles = Tiles(edges, np.arange(len(edges) + 1), raw.points)
    vectors = cross((raw.points.take(heads, axis=0) - raw.points.take(tails, axis=0))[:, None])
    found = _Faces(Ragged.from_table(edges), tiles, vectors, first)
    return _mesh(raw, cells, loops, np.abs(areas), found), int((areas < 0).sum())


def _polyhedra(raw: RawMesh) -> tuple[Mesh, int]:
    """Most cells are star-shaped about their centre, which tells outward from inward at once.

    That guess is kept where the faces then cancel along their edges and form one sphere.
    """
    listed, uses = raw.layers
    use_keys = loop_keys(listed)[uses.values]
    faces, first = label_equal(unsigned(use_keys))
    cells, loops = Ragged(faces, uses.offsets), listed.take(uses.values[first])
    keys = use_keys[first]
    vectors, offsets = loop_geometry(raw.points, loops)
    anchors = raw.points.take(loops.values[loops.offsets[:-1]], axis=0)
    cones = _cone_volumes(cells, vectors, anchors, offsets)
    vertices = union_of_rows(cells, loops)
    signs = np.where(cones < 0, -1, 1)
    sides = np.add.reduceat(loops.sizes[faces], cells.offsets[:-1])
    sphere = 2 * (vertices.sizes + cells.sizes) - sides == 4
    doubtful = np.flatnonzero(~sphere | (row_sums(cells, _signed(keys[faces], signs)) != 0))
    if len(doubtful):
        used, local = np.unique(cells.take(doubtful).values, return_inverse=True)
        some, their = Ragged.from_sizes(local, cells.sizes_of(doubtful)), loops.take(used)
        tiles = tile_loops(raw.points, their, vectors[used])
        signs[cells.positions(doubtful)] = _close(raw, doubtful, some, _edge_chains(their), tiles)
    signs, measures = _outward(cells, signs, cones)
    # A face that two cells list as one row cannot point out of both, so that is no fault.
    inward = (_signed(keys[faces], signs) != use_keys) & (len(faces) == len(listed))
    turn = signs[first]
    loops = reverse_rows(loops, turn < 0)
    vectors *= turn[:, None]
    found = _Faces(loops, tile_loops(raw.points, loops, vectors), vectors, first)
    turned = int(np.logical_or.reduceat(inward, cells.offsets[:-1]).sum())
    return _mesh(raw, Chains(cells, signs * turn[faces]), vertices, measures, found), turned


def _polytopes(raw: RawMesh) -> tuple[Mesh, int]:
    """Build up from the polygons, a dimension at a time."""
    layers = _distinct_layers(raw.layers)
    raw = replace(raw, layers=layers)
    chains, tiles, vertices = _edge_chains(layers[0]), tile_loops(raw.points, layers[0]), layers[0]
    for depth, layer in enumerate(layers[1:-1], start=1):
        higher = Chains(layer, _agree(layer, chains)[0])
        vertices = union_of_rows(layer, vertices)
        if len(unclosed := _open_ridges(higher, chains)[0]):
            raise _bad_face(raw, depth, unclosed, vertices, "is not closed")
        try:
            chains, tiles = higher, tile_solids(tiles.of(*higher))
        except TilingError as error:
            fault = "is flat or self-intersecting"
            raise _bad_face(raw, depth, error.polytopes, vertices, fault) from None
    cells = layers[-1]
    vectors = np.add.reduceat(area_vectors(tiles.points[tiles.corners]), tiles.offsets[:-1])
    anchors = tiles.points[tiles.corners[tiles.offsets[:-1], 0]]
    signs = _close(raw, np.arange(len(cells)), cells, chains, tiles)
    signs, measures = _outward(cells, signs, _cone_volumes(cells, vectors, anchors, 0 * anchors))
    _, first = label_equal(cells.values)
    turn = signs[first]
    tiles = tiles.of(Ragged.from_table(np.arange(len(turn))[:, None]), turn)
    found = _Faces(vertices, tiles, vectors * turn[:, None], first, layers[:-1])
    outward = Chains(cells, signs * turn[cells.values])
    return _mesh(raw, outward, union_of_rows(cells, vertices), measures, found), 0


def _bad_face(raw: RawMesh, depth: int, rows: Ints, vertices: Ragged, fault: str) -> MeshError:
    every = np.arange(len(vertices))
    cells = [cells_holding(raw.layers, depth, np.isin(every, some)) for some in (rows[:1], rows)]
    fault = f"has a {depth + 2}D face, {near(raw.points[vertices[rows[0]]])}, that {fault}"
    remedy = "Look for a missing facet, or one that lacks a vertex of its neighbour."
    return refusal(raw, np.concatenate(cells), fault, remedy)


def _distinct_layers(layers: tuple[Ragged, ...]) -> tuple[Ragged, ...]:
    """The same cells, with each lower polytope listed once, in order of first use."""
    found, kinds = list(layers), polytope_keys(layers[:-1])
    for depth in range(len(layers) - 1, 0, -1):
        rows = found[depth]
        numbers, first = label_equal(kinds[depth - 1][rows.values])
        found[depth] = Ragged(numbers, rows.offsets)
        found[depth - 1] = layers[depth - 1].take(rows.values[first])
    return tuple(found)


def _signed(keys: Keys, signs: Ints) -> Keys:
    return keys * signs.astype(np.uint64)


def _cone_volumes(cells: Ragged, vectors: Floats, anchors: Floats, offsets: Floats) -> Floats:
    """Beside `cells.values`, the signed volume between each face and its cell's centre.

    A face's centre is anchor + offset. Taking differences of anchors, which are vertices, first
    keeps full precision far from the origin.
    """
    cones = np.empty(len(cells.values))

    def measure(block: Ints) -> None:
        places = columns(cells, block)
        faces = cells.values[places]
        corners = anchors.take(faces, axis=0)
        spokes = corners - corners[0]
        spokes += offsets.take(faces, axis=0)
        spokes -= spokes.mean(axis=0)
        cones[places] = dot(vectors.take(faces, axis=0), spokes) / vectors.shape[1]

    map_chunks(measure, blocks(cells))
    return cones


def _outward(cells: Ragged, signs: Ints, cones: Floats) -> tuple[Ints, Floats]:
    """Signs that agree within each cell, turned to give it a positive volume; and that volume."""
    volumes = np.add.reduceat(signs * cones, cells.offsets[:-1])
    return signs * np.repeat(np.where(volumes < 0, -1, 1), cells.sizes), np.abs(volumes)


def _close(raw: RawMesh, numbers: Ints, cells: Ragged, faces: Chains, tiles: Tiles) -> Ints:
    """Signs with which the faces of these cells cancel on every ridge."""
    signs = _turn_sheets(cells, *_agree(cells, faces), tiles)
    owners, ridges, counts = _open_ridges(Chains(cells, signs), faces)
    if len(owners) == 0:
        return signs
    worst = int((counts % 2).argmax())
    ridge = ridges[worst : worst + 1]
    if raw.dim == 3:
        where = f"edge {near(raw.points[np.concatenate(unpair(ridge))])}"
    else:
        for layer in raw.layers[-3::-1]:
            ridge = layer.take(ridge).values
        where = f"ridge {near(raw.points[ridge])}"
    affected = numbers[np.append(owners[worst], owners)]
    if counts[worst] % 2 == 0:
        fault = f"is self-intersecting: its faces cannot all point outward at the {where}"
        raise refusal(raw, affected, fault, "Check the order of the vertices in its faces.")
    fault = f"is not closed: the {where} lies on {counts[worst]} of its faces; expected 2"
    remedy = "Look for a missing face, or one that is listed twice or with vertices out of order."
    raise OpenCellError(str(refusal(raw, affected, fault, remedy)))


def _edge_chains(loops: Ragged) -> Chains:
    """Polygons as sums of edges, each named by its key and running to its higher point."""
    ends = following(loops)
    keys = edge_keys(loops.values, ends)
    return Chains(Ragged(keys, loops.offsets), np.where(loops.values < ends, 1, -1))


def _ridge_uses(polytopes: Ragged, facets: Chains) -> tuple[Ints, Ints, Ints]:
    """Every use of a ridge by a facet of a polytope, with those of one ridge and polytope adjacent.

    Returns the facet's place in `polytopes.values`, the ridge's place in `facets`, and where
    each run of uses starts.
    """
    places = facets.facets.positions(polytopes.values)
    uses = np.repeat(np.arange(len(polytopes.values)), facets.facets.sizes_of(polytopes.values))
    ridges, _ = label_equal(facets.facets.values[places])
    keys = pair_keys(polytopes.owners[uses], ridges)
    order = np.argsort(keys)
    return uses[order], places[order], np.flatnonzero(np.diff(keys[order], prepend=-1))


def _agree(polytopes: Ragged, facets: Chains) -> tuple[Ints, Ints]:
    """Signs with which facets cancel on every ridge that just two of them share, and their sheets.

    A sheet is the facets that must be turned together, named by its first one.
    """
    uses, places, starts = _ridge_uses(polytopes, facets)
    pairs = starts[np.diff(starts, append=len(uses)) == 2]
    same = facets.signs[places[pairs]] == facets.signs[places[pairs + 1]]
    # Item 2i is facet i as it is and 2i + 1 its reverse.
    left, right = 2 * uses[pairs], 2 * uses[pairs + 1] + same
    count = 2 * len(polytopes.values)
    roots = connect(count, np.append(left, left + 1), np.append(right, right ^ 1))[::2]
    return np.where(roots % 2, -1, 1), roots // 2


def _open_ridges(polytopes: Chains, facets: Chains) -> tuple[Ints, Ints, Ints]:
    """Where facets fail to cancel: the polytope, the ridge, and how many facets meet there."""
    uses, places, starts = _ridge_uses(polytopes.facets, facets)
    bad = np.add.reduceat(polytopes.signs[uses] * facets.signs[places], starts) != 0
    counts, first = np.diff(starts, append=len(uses))[bad], starts[bad]
    return polytopes.facets.owners[uses[first]], facets.facets.values[places[first]], counts


def _turn_sheets(cells: Ragged, signs: Ints, sheets: Ints, tiles: Tiles) -> Ints:
    """Make the sheets of a cell with a cavity or a pinched edge all face outward.

    A ray that starts out of the cell crosses its other faces an even number of times.
    """
    owners = cells.owners
    leaders = np.flatnonzero(sheets == np.arange(len(sheets)))
    several = np.bincount(owners[leaders], minlength=len(cells)) > 1
    leaders = leaders[several[owners[leaders]]]
    if len(leaders) == 0:
        return signs
    direction = generic_direction(tiles.points.shape[1])
    each = tiles.of(Ragged.from_table(cells.values[:, None]), signs)
    corners = each.points[each.corners]
    own = each.offsets[leaders]
    origins = generic_points(corners[own])
    bounds = each.offsets[cells.offsets]
    hits = np.zeros(len(leaders), dtype=np.int64)
    for ray, tile in range_pairs(bounds[owners[leaders]], np.diff(bounds)[owners[leaders]]):
        crossed = crossings(corners[tile], origins[ray], direction) != 0
        np.add.at(hits, ray, crossed & (tile != own[ray]))
    turn = np.ones(len(signs), dtype=np.int64)
    starts_outward = dot(area_vectors(corners[own]), direction) > 0
    turn[leaders] = np.where(starts_outward == (hits % 2 == 0), 1, -1)
    return signs * turn[sheets]


def polytope_keys(layers: tuple[Ragged, ...]) -> list[Keys]:
    """For each row of each layer, a key that it shares with every listing of the same polytope."""
    keys = [unsigned(loop_keys(layers[0]))]
    for layer in layers[1:]:
        keys.append(row_sums(layer, scramble(keys[-1])[layer.values]))
    return keys
