"""Refinement of any mesh in one, two or three dimensions.

Segments, polygons and standard solids are split by patterns, and other polyhedra by planes.

A *leaf* is a cell as it was made, without the hanging nodes that its neighbours have added since.
Patterns split the leaves, and the conforming mesh is made from them anew each time. Otherwise
hanging nodes would pass for corners, shapes would decay, and r would climb.
"""

import base64
import reprlib
import zlib
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from wgcli.errors import ArgumentError, MeshError
from wgcli.mesh.mesh import Leaves, Mesh, refusal
from wgcli.mesh.primitives.pieces import list_pieces, replace_rows
from wgcli.mesh.primitives.rows import NO_INDICES
from wgcli.mesh.refine import patterns
from wgcli.mesh.refine.bisection import bisect_cells
from wgcli.mesh.refine.children import Children, Means, build_children, named_faces
from wgcli.mesh.refine.patterns import keeps_quads, split_polygons
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged

# A marked cell takes along the neighbours that are wider than it by this factor, which is midway
# between a cell of its own generation and one of the last.
_WIDER = 2**0.5

# Indicators this close, relatively, are equal but for the solver's tolerance. They are marked
# together, so that a symmetric problem keeps a symmetric mesh and round-off decides nothing.
_TIE = 1e-4
# A cell is not split below this fraction of its coordinates, where its pieces' shapes would keep
# under six digits. At the origin it is not split below this fraction of the domain, where products
# of measures would underflow.
_LEAST_WIDTH, _LEAST_FRACTION = 1e-9, 1e-30


def refine(mesh: Mesh, marked: Bools | None = None) -> Mesh:
    """A conforming mesh whose cells are pieces of this one's, and about half as wide.

    If some cells are `marked`, only those are split, with the neighbours that would be left more
    than twice as wide. The others list the new vertices as hanging nodes.

    Pieces of a cell are in its regions, and pieces of a face in its groups. Its `origin` lets a
    boundary face keep its parent's condition.
    """
    if mesh.dim > 3:
        raise MeshError(
            f"{mesh.source} is a mesh in {mesh.dim} dimensions, and refinement stops at 3. "
            "List a sequence of files, or use a family."
        )
    if marked is not None and not marked.any():
        return mesh
    uniform = marked is None and mesh.leaves is None
    chosen = np.ones(mesh.n_cells, dtype=bool) if marked is None else _balanced(mesh, marked)
    try:
        if uniform and mesh.dim == 3:
            return _split_polyhedra(mesh)
        leaves = mesh.leaves or _first_leaves(mesh)
        if leaves is None:
            return build_children(mesh, bisect_cells(mesh, chosen, np.inf))[0]
        finer = _split_leaves(mesh, leaves, chosen)
        return replace(finer, leaves=None) if uniform else finer
    except MeshError as error:
        raise MeshError(f"{mesh.source} cannot be refined. {error}") from None


def _balanced(mesh: Mesh, marked: Bools) -> Bools:
    pairs, widths = mesh.face_cells[mesh.face_cells[:, 1] >= 0], mesh.cell_diameters
    pairs = np.concatenate([pairs, pairs[:, ::-1]])
    small, large = pairs[widths[pairs[:, 1]] > _WIDER * widths[pairs[:, 0]]].T
    marked = marked.copy()
    while len(behind := large[marked[small] & ~marked[large]]):
        marked[behind] = True
    return marked


def _split_polyhedra(mesh: Mesh) -> Mesh:
    """Standard solids by their patterns; other cells into standard solids, or else by planes.

    Cells that can become standard solids do so in the first step, so that every later step is
    alike and the rates between them are those of the method.
    """
    h = mesh.h
    found, other = patterns.standard_solids(mesh)
    if (cones := _cones(mesh, other)) is not None:
        mesh = cones
        found, other = patterns.standard_solids(mesh)
    if found:
        children = patterns.split_standard_solids(mesh, found, other)
        mesh, other = build_children(mesh, children)[0], other[children.parents]
    if not other.any():
        return mesh
    mesh = build_children(mesh, bisect_cells(mesh, other, h))[0]
    return _cones(mesh, patterns.standard_solids(mesh)[1]) or mesh


def _cones(mesh: Mesh, chosen: Bools) -> Mesh | None:
    """The mesh with these cells split into cones, unless planes would serve them better.

    Planes split boxes with hanging nodes into boxes.
    """
    if patterns.are_parallelepipeds(mesh, np.flatnonzero(chosen)):
        return None
    children = patterns.split_into_cones(mesh, chosen)
    return None if children is None else build_children(mesh, children)[0]


def _first_leaves(mesh: Mesh) -> Leaves | None:
    """The cells themselves, unless some are polyhedra that no pattern splits."""
    corners = mesh.cell_vertices
    if mesh.dim == 3:
        found, other = patterns.standard_solids(mesh)
        if other.any():
            return None
        order = np.argsort(np.concatenate([cells for cells, _ in found]))
        corners = Ragged.concatenate(Ragged.from_table(table) for _, table in found).take(order)
    return Leaves(corners, mesh.face_vertices, NO_INDICES, NO_INDICES)


def _split_leaves(mesh: Mesh, leaves: Leaves, chosen: Bools) -> Mesh:
    """The mesh with the chosen cells split, and with its leaves."""
    means, cells = Means(mesh, leaves.keys, leaves.middles), np.flatnonzero(chosen)
    old = leaves.corners.take(cells)
    if mesh.dim == 2:
        pieces = split_polygons(means, old, keeps_quads(leaves.corners))
    else:
        pieces = _split_segments(means, old) if mesh.dim == 1 else patterns.split_solids(means, old)
    corners, parents = replace_rows(leaves.corners, cells, *pieces)

    if mesh.dim == 3:
        faces, lists = patterns.faces_of(corners)
        faces, origins = patterns.face_pieces(means, faces)
        layers: tuple[Ragged, ...] = (means.listed_in(faces), list_pieces(lists, origins))
    else:
        layers = (means.listed_in(corners) if mesh.dim == 2 else corners,)
    hanging = means.asked()

    named = named_faces(mesh)
    parts, origins = leaves.faces.take(named), np.arange(len(named))
    if mesh.dim == 3:
        parts, origins = patterns.face_pieces(means, parts)
        parts = means.listed_in(parts)
    elif mesh.dim == 2:  # An edge is halved at most once in a step.
        split = np.flatnonzero(means.find(parts.values.reshape(-1, 2)) >= 0)
        parts, origins = replace_rows(parts, split, *_split_segments(means, parts.take(split)))
    children = Children(means.points, layers, parents, parts, named[origins], tuple(means.blends))
    finer, sources = build_children(mesh, children)
    faces = faces.take(sources) if mesh.dim == 3 else finer.face_vertices
    return replace(finer, leaves=Leaves(corners, faces, *hanging))


def _split_segments(means: Means, segments: Ragged) -> tuple[Ragged, Ints]:
    ends = segments.values.reshape(-1, 2)
    middles = means.add(ends)
    halves = np.column_stack([ends[:, 0], middles, middles, ends[:, 1]]).reshape(-1, 2)
    return Ragged.from_table(halves), np.arange(len(ends)).repeat(2)


def bulk(indicators: Floats, fraction: float) -> Bools:
    """Dörfler's marking: the fewest cells whose η_T² add up to that fraction of η²."""
    ordered = np.sort(indicators)[::-1]
    sums = np.cumsum(ordered**2)
    least = 0.0 if fraction == 1 else ordered[np.searchsorted(sums, fraction * sums[-1])]
    return indicators >= (1 - _TIE) * least


def splittable(mesh: Mesh) -> Bools:
    """The cells that are wide enough to be split in double precision."""
    corners = mesh.points[mesh.cell_vertices.values[mesh.cell_vertices.offsets[:-1]]]
    least = _LEAST_WIDTH * np.abs(corners).max(axis=1) + _LEAST_FRACTION * np.ptp(mesh.points)
    return mesh.cell_diameters > least


def chosen_cells(mesh: Mesh, marked: Any) -> Bools:
    """A caller's choice, as numbers of cells or as a mask."""
    count = mesh.n_cells

    def wrong(fault: str) -> ArgumentError:
        return ArgumentError(
            f"refine: the argument marked {fault}. Give whole numbers of cells from 0 to "
            f"{count - 1}, or True or False for each of the {count} cells of {mesh.source}."
        )

    is_listed = isinstance(marked, Iterable) and not isinstance(marked, np.ndarray | str | dict)
    try:
        given = np.asarray(list(marked) if is_listed else marked)
    except ValueError:  # The rows differ in length.
        given = np.array(None)
    if given.squeeze().ndim > 1 or (given.size and given.dtype.kind not in "biu"):
        raise wrong(f"is {reprlib.repr(marked)}")
    given, chosen = given.ravel(), np.zeros(count, dtype=bool)
    if given.dtype == bool:
        if len(given) != count:
            raise wrong(f"is a mask of length {len(given)}")
        given = np.flatnonzero(given)
    elif len(given) == count > 1 and np.isin(given, (0, 1)).all() and len(set(given)) < count:
        raise wrong("has a 0 or a 1 for each cell, so it may be meant as a mask: use astype(bool)")
    if (outside := (given < 0) | (given >= count)).any():
        raise wrong(f"lists {given[outside][0]}, which is out of range")
    chosen[given.astype(np.intp)] = True
    if len(stuck := np.flatnonzero(chosen & ~splittable(mesh))):
        fault = f"is {mesh.cell_diameters[stuck[0]]:.0e} wide, too small to be split"
        raise refusal(mesh, stuck, f"{fault} in double precision", "Leave it unmarked.")
    return chosen


def packed(marked: Bools) -> str:
    """The number of cells, a colon, and a bit for each cell, deflated and in Base64."""
    return f"{len(marked)}:{base64.b64encode(zlib.compress(np.packbits(marked).data)).decode()}"


def unpacked(text: str, mesh: Mesh) -> Bools:
    """The marks that `packed` was given for this mesh."""
    count, _, data = text.partition(":")
    size = -(-mesh.n_cells // 8)
    try:
        bits = zlib.decompressobj().decompress(base64.b64decode(data), size + 1)
    except (ValueError, zlib.error):
        bits = b""
    if count != str(mesh.n_cells) or len(bits) != size:
        raise MeshError(
            f"The saved steps do not fit {mesh.source}: they are damaged, or were made from "
            "another mesh or by another version. Run the study again, with a new resume file."
        )
    return np.unpackbits(np.frombuffer(bits, np.uint8), count=mesh.n_cells).astype(bool)
