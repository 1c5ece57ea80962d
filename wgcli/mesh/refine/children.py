"""The points and pieces that cells and faces are cut into, and the mesh that they make."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.mesh import Mesh, Origin, RawMesh
from wgcli.mesh.primitives.keys import distinct, label_equal, scramble
from wgcli.mesh.primitives.loops import all_from_least, edge_keys, following
from wgcli.mesh.primitives.pieces import find_faces, find_groups, list_pieces, replace_rows
from wgcli.mesh.primitives.proximity import round_off
from wgcli.mesh.primitives.rows import NO_INDICES
from wgcli.mesh.primitives.vectors import length
from wgcli.mesh.refine.chords import chords_of, curves_of_children, onto_curves
from wgcli.mesh.repair import build_mesh
from wgcli.mesh.repair.checks import check_cells
from wgcli.mesh.tiling.diagonals import split_until, warps
from wgcli.numerics.arrays import Floats, Ints, Ragged

_TRIANGLES = 1 << 62  # The keys of triangles lie above those of all edges.

_WARP_GROWTH = 4  # A new face joins points of several old ones, whose warps can add up.
_ROUND_OFF = 1e-12  # Faces that are exactly flat may gain this fraction of the smallest cell.


class Blend(NamedTuple):
    """Centres of cells or faces as weighted sums of the points around them, which may move."""

    centres: Ints
    sources: Ragged  # A row has the points around a centre.
    weights: Floats  # These lie beside `sources.values`, and add up to 1 in each row.


class Means:
    """The edges, triangles and quadrilaterals that have been split, with the point in each.

    They are given as rows of 2, 3 or 4 corners. A triangle gets no point of its own.
    """

    def __init__(self, mesh: Mesh, keys: Ints = NO_INDICES, numbers: Ints = NO_INDICES) -> None:
        self.points, self._keys, self._numbers = mesh.points, keys, numbers  # The keys ascend.
        # Only curves move midpoints, so only then do the patterns list how the centres follow.
        self.may_move = bool(mesh.curves)
        self.blends: list[Blend] = []  # A face's centre comes before that of its cell.
        self._asked = np.zeros(len(keys), dtype=bool)

    @staticmethod
    def _key(corners: Ints) -> Ints:
        """A quadrilateral's is minus that of its lower diagonal."""
        if corners.shape[1] == 2:
            return edge_keys(*corners.T)
        if corners.shape[1] == 3:
            return (scramble(corners).sum(axis=1) >> np.uint64(2)).astype(np.int64) | _TRIANGLES
        return -np.minimum(edge_keys(*corners.T[::2]), edge_keys(*corners.T[1::2]))

    def find(self, corners: Ints) -> Ints:
        """The number of each row's mean, or -1 if the row has not been split."""
        if not len(self._keys):
            return np.full(len(corners), -1)
        wanted = self._key(corners)
        places = np.minimum(np.searchsorted(self._keys, wanted), len(self._keys) - 1)
        known = self._keys[places] == wanted
        self._asked[places[known]] = True
        return np.where(known, self._numbers[places], -1)

    def add(self, corners: Ints) -> Ints:
        """The number of each row's mean, after splitting in their order the rows that were not."""
        found = self.find(corners)
        missing = np.flatnonzero(found < 0)
        keys = self._key(corners[missing])
        labels, firsts = label_equal(keys)
        new = corners[missing[firsts]]
        numbers = new[:, 0] if new.shape[1] == 3 else self.append(self.points[new].mean(axis=1))
        found[missing] = numbers[labels]
        keys = np.append(self._keys, keys[firsts])
        order = np.argsort(keys, kind="stable")
        self._keys, self._numbers = keys[order], np.append(self._numbers, numbers)[order]
        self._asked = np.zeros(len(keys), dtype=bool)
        return found

    def append(self, points: Floats) -> Ints:
        """Numbers for points that no neighbour will ask for."""
        self.points = np.concatenate([self.points, points])
        return np.arange(len(self.points) - len(points), len(self.points))

    def asked(self) -> tuple[Ints, Ints]:
        """The keys and numbers that were found since the last `add`."""
        return self._keys[self._asked], self._numbers[self._asked]

    def listed_in(self, loops: Ragged) -> Ragged:
        """The loops with the midpoints of their edges, those of the halves, and so on."""
        while True:
            middles = self.find(np.column_stack([loops.values, following(loops)]))
            if (middles < 0).all():
                return loops
            loops = interleaved(loops.values, middles, loops.offsets)


def interleaved(first: Ints, second: Ints, offsets: Ints) -> Ragged:
    """Rows in which each value of `first` is followed by that of `second`, unless that is -1."""
    pairs = np.column_stack([first, second])
    return Ragged(pairs[pairs >= 0], offsets + np.append(0, np.cumsum(second >= 0))[offsets])


@dataclass(frozen=True, eq=False)
class Children:
    points: Floats
    layers: tuple[Ragged, ...]  # These list the new cells, as `RawMesh.layers` do.
    parents: Ints  # Each new cell lies in this old one.
    faces: Ragged  # A row has the points of a piece of an old face. All `named_faces` are here.
    face_parents: Ints  # Each of those pieces lies in this old face.
    blends: tuple[Blend, ...] = ()


def named_faces(mesh: Mesh) -> Ints:
    """The faces whose pieces `Children` must list: on the boundary, in groups or along curves."""
    return distinct(np.concatenate([mesh.boundary_faces, *mesh.groups.values(), *chords_of(mesh)]))


def build_children(mesh: Mesh, children: Children, follow_curves: bool = True) -> tuple[Mesh, Ints]:
    """The finer mesh, with the regions, the groups, the curves and the origin of the coarser.

    In 3D also, for each of its faces, a row of `children.layers[0]` that holds it. New vertices of
    chords move onto their curves only with `follow_curves`.
    """
    origin, rows = mesh.origin or Origin(mesh, np.arange(mesh.n_faces)), None
    chords = chords_of(mesh)
    if mesh.curves and follow_curves:
        points = onto_curves(mesh, chords, children.points, children.faces, children.face_parents)
        children = _with_centres_moved(mesh, chords, replace(children, points=points))
        if mesh.dim == 3:
            children, rows = _with_flat_faces(children, allowed_warp(origin.mesh))

    def pieces(parents: Ints, members: Ints) -> Ints:
        return np.flatnonzero(np.isin(parents, members))

    def faces_within(faces: Ints) -> Ragged:
        return children.faces.take(pieces(children.face_parents, faces))

    regions = {name: pieces(children.parents, cells) for name, cells in mesh.regions.items()}
    groups = {name: faces_within(faces) for name, faces in mesh.groups.items()}
    raw = RawMesh(children.points, mesh.dim, children.layers, mesh.source, regions, groups)
    finer, curves = build_mesh(raw, trusted=True), curves_of_children(mesh, follow_curves)
    finer = replace(finer, rounding=mesh.rounding, patch_types=mesh.patch_types, curves=curves)
    if mesh.curves and follow_curves:
        _check_unfolded(finer)
    names = [curve.name for curve in mesh.curves]
    on_curves = dict(zip(names, map(faces_within, chords), strict=True))
    bent = find_groups(on_curves, finer.face_vertices)
    outer = pieces(children.face_parents, mesh.boundary_faces)
    ancestors = np.full(finer.n_faces, -1)
    places = find_faces(children.faces.take(outer), finer.face_vertices)
    ancestors[places] = origin.faces[children.face_parents[outer]]
    sources = np.zeros(finer.n_faces, dtype=np.int64)
    if mesh.dim == 3:
        sources[finer.cell_faces.values] = children.layers[1].values
    finer = replace(finer, origin=Origin(origin.mesh, ancestors, bent))
    return finer, sources if rows is None else rows[sources]


def _with_centres_moved(mesh: Mesh, chords: tuple[Ints, ...], children: Children) -> Children:
    """Let the new centres follow their midpoints, so that a thin cell bends with its curve."""
    points = children.points.copy()
    is_free = np.arange(len(points)) >= len(mesh.points)
    on_curves = np.flatnonzero(np.isin(children.face_parents, np.concatenate(chords)))
    is_free[children.faces.take(on_curves).values] = False
    for centres, sources, weights in children.blends:
        spokes = points[sources.values] - points[centres[sources.owners]]
        moves = np.add.reduceat(weights[:, None] * spokes, sources.offsets[:-1])
        # A centre whose midpoints have stayed is left exactly where it was.
        noise = sources.sizes * round_off(points[centres], length(spokes[sources.offsets[:-1]]))
        moving = is_free[centres] & (length(moves) > noise)
        points[centres[moving]] += moves[moving]
    return replace(children, points=points)


def _with_flat_faces(children: Children, allowed: float) -> tuple[Children, Ints]:
    """Cut the faces that are warped into triangles. Also gives the old row of each new one."""

    def flattened(loops: Ragged) -> tuple[Ragged, Ints]:
        loops = all_from_least(loops)  # All listings of a face must be judged alike.
        warped = np.flatnonzero(warps(children.points, loops) > allowed)
        return replace_rows(loops, warped, *split_until(children.points, loops.take(warped)))

    loops, rows = flattened(children.layers[0])
    faces, old = flattened(children.faces)
    layers, parents = (loops, list_pieces(children.layers[1], rows)), children.face_parents[old]
    return replace(children, layers=layers, faces=faces, face_parents=parents), rows


def _check_unfolded(mesh: Mesh) -> None:
    try:
        check_cells(mesh)
    except MeshError as error:
        fault = str(error).splitlines()[0].removeprefix(f"{mesh.source}: ")
        raise MeshError(
            f"Once its new vertices are on {', '.join(curve.name for curve in mesh.curves)}, "
            f"{fault} Start from a mesh with shorter faces along the curve."
        ) from None


def allowed_warp(mesh: Mesh) -> float:
    """How far a new face may leave its plane: about as far as rounding has warped the old ones."""
    old_warp = float(warps(mesh.points, mesh.face_vertices).max())
    return _WARP_GROWTH * old_warp + _ROUND_OFF * mesh.cell_diameters.min()
