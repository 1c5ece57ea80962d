"""A user's mesh of the unit box, checked and made ready to be repeated."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.mesh import Mesh, RawMesh, near_face
from wgcli.mesh.primitives.keys import distinct, label_equal, point_keys
from wgcli.mesh.primitives.proximity import TOUCHING
from wgcli.mesh.primitives.rows import rows_with, set_keys
from wgcli.mesh.repair.assembly import polytope_keys, to_raw
from wgcli.mesh.tiling.cell_tiles import cell_boundaries, deepest_points
from wgcli.numerics.arrays import Floats, Ints, Ragged
from wgcli.support.text import coordinate_names

# A mesher leaves about 1e-12 between coordinates on opposite sides that are meant to be equal.
_SAME = 1e-10


@dataclass(frozen=True, eq=False)
class Tile:
    """A mesh that fills the unit box."""

    name: str
    mesh: Mesh
    pattern: RawMesh  # It has no groups, and its points lie exactly on the sides of the box.
    is_periodic: bool  # Whether each side has the same faces as the opposite one.
    widths: Floats  # The box around each cell has this longest side.

    @classmethod
    def of(cls, mesh: Mesh, name: str = "") -> Tile:
        """The mesh as a tile. It is refused if its copies would not make a mesh of a box."""
        if mesh.curves:
            raise MeshError(
                f"{mesh.source} has curved faces, which the copies of a tile cannot keep. Give a "
                "mesh with cells of the first order, and no curves."
            )
        sides = sides_of(mesh)
        points = _snapped(mesh, sides)
        unmatched = [x for x in range(mesh.dim) if not _sides_match(mesh, points, sides, x)]
        if unmatched and mesh.dim > 3:
            x = coordinate_names(mesh.dim)[unmatched[0]]
            raise MeshError(
                f"{mesh.source}: the sides {x} = 0 and {x} = 1 of this tile have different faces, "
                "and above 3D its copies cannot be cut to match. Give both the same faces."
            )
        raw, rows = to_raw(mesh), mesh.cell_vertices
        pattern = RawMesh(points, mesh.dim, raw.layers, regions=raw.regions, rounding=raw.rounding)
        corners, starts = points[rows.values], rows.offsets[:-1]
        extents = np.maximum.reduceat(corners, starts) - np.minimum.reduceat(corners, starts)
        name = name or os.path.basename(mesh.source)
        return cls(name, mesh, pattern, not unmatched, extents.max(axis=1))

    @cached_property
    def centres(self) -> Floats:
        """The point about which each cell is most nearly star-shaped."""
        found = np.empty((self.mesh.n_cells, self.mesh.dim))
        for cells, origins, boundary in cell_boundaries(self.mesh, np.arange(len(found))):
            found[cells] = origins + deepest_points(boundary)
        return found

    @property
    def parts(self) -> list[str]:
        """The regions that are only a part of the tile, and so lie elsewhere for each n."""
        regions = self.pattern.regions
        return [name for name, cells in regions.items() if 0 < len(cells) < self.mesh.n_cells]


def sides_of(mesh: Mesh) -> Ints:
    """The side of the unit box that each boundary face lies in: 2 i at x_i = 0, and 2 i + 1 at 1.

    A mesh has no overlaps, so it fills the box if and only if it has no other boundary.
    """
    ends = np.column_stack([mesh.points.min(axis=0), mesh.points.max(axis=0)])
    for x, (low, high) in zip(coordinate_names(mesh.dim), ends, strict=True):
        if max(abs(low), abs(high - 1)) > TOUCHING:
            raise MeshError(
                f"{mesh.source}: a tile must fill the unit box, but {x} runs from {low:.9g} to "
                f"{high:.9g}. Scale it to run from 0 to 1. For another box, set the domain."
            )
    faces = mesh.boundary_faces
    normals, rows = mesh.face_normals[faces], mesh.face_vertices.take(faces)
    axes = np.abs(normals).argmax(axis=1)
    is_high = normals[np.arange(len(faces)), axes] > 0
    gaps = mesh.points[rows.values, axes[rows.owners]] - is_high[rows.owners]
    if len(inside := faces[rows_with(rows, np.abs(gaps) > TOUCHING)]):
        raise MeshError(
            f"{mesh.source}: a tile must fill the unit box, but it has a boundary inside that, "
            f"{near_face(mesh, inside[0])}. Its cells cover {100 * mesh.cell_measures.sum():.6g}% "
            "of the box. Fill each hole and notch with cells, and close each slit."
        )
    return 2 * axes + is_high


def _snapped(mesh: Mesh, sides: Ints) -> Floats:
    """The points, exactly on their sides, and exactly opposite those that they nearly are."""
    points, rows = mesh.points.copy(), mesh.face_vertices.take(mesh.boundary_faces)
    axes, heights = np.divmod(sides[rows.owners], 2)
    points[rows.values, axes] = heights
    outer = distinct(rows.values)
    levelled = points[outer]
    for x in levelled.T:
        values, places = np.unique(x, return_inverse=True)
        is_new = (np.diff(values, prepend=-1) > _SAME) | (values == 1)
        x[:] = values[is_new][np.cumsum(is_new) - 1][places]
    # The two ends of a very short edge must stay apart.
    if len(distinct(point_keys(levelled))) == len(outer):
        points[outer] = levelled
    return points.clip(0, 1)


def _sides_match(mesh: Mesh, points: Floats, sides: Ints, axis: int) -> bool:
    """Whether the two sides across an axis have the same faces, seen along that axis."""
    shadows = label_equal(point_keys(np.delete(points, axis, axis=1)))[0]
    first, *layers = mesh.face_layers
    first = Ragged(shadows[first.values], first.offsets)
    keys = set_keys(first) if mesh.dim < 3 else polytope_keys((first, *layers))[-1]
    low, high = (np.sort(keys[mesh.boundary_faces[sides == 2 * axis + end]]) for end in (0, 1))
    return np.array_equal(low, high)
