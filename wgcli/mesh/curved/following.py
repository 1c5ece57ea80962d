"""Which faces of a mesh have slivers, and the refusal of a curve that its faces do not follow."""

from contextlib import suppress

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.curve import MOST_SAG, Borders, Curve
from wgcli.mesh.curved.charts import ROUNDINGS, charts_of, offsets
from wgcli.mesh.curved.slivers import Slivers
from wgcli.mesh.geometry import coordinate_error
from wgcli.mesh.mesh import Mesh, near, near_face
from wgcli.mesh.primitives.proximity import touching
from wgcli.mesh.primitives.vectors import dot, length
from wgcli.mesh.quadratic import QuadraticCurve
from wgcli.mesh.refine.chords import chords_of
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.quadrature import simplex_rule

_LEAST_STRETCH = 0.05  # A curve whose measure falls below this share of the chord's folds over it.
_ACROSS = 0.45  # A face that sags by this share of its length cuts across, as a diameter does.
_LEAST_LEFT = 0.1  # A true cell has at least this share of its flat one's measure.


def slivers_of(mesh: Mesh, seams: Ints, borders: Borders | None = None) -> Slivers | None:
    """The slivers of the boundary and of the `seams`, the inner faces at which the data change.

    It is None if there are none. Where the mesh is fine enough for it, the points of the `borders`
    stay in their planes on the way to the curve, so that conditions end there at the right place.
    Otherwise the ways are the normals, and `Slivers.off_borders` tells where that matters.
    """
    counted, numbers = np.union1d(mesh.boundary_faces, seams), np.full(mesh.n_faces, -1)
    for number, (curve, faces) in enumerate(zip(mesh.curves, chords_of(mesh), strict=True)):
        _check_no_chord_missed(mesh, curve, np.setdiff1d(counted, faces))
        faces = np.intersect1d(counted, faces)
        numbers[faces[~_are_on_curve(mesh, curve, faces)]] = number
    if not len(chords := np.flatnonzero(numbers >= 0)):
        return None
    tiles = mesh.tiles_of(chords)
    faces, flat = chords[tiles.owners], np.setdiff1d(counted, chords)

    def checked(kept: Borders | None) -> Slivers:
        found = charts_of(mesh, tiles.values, numbers[faces], flat, kept)
        slivers = Slivers(mesh, tiles.values, faces, numbers[faces], *found)
        _check_chords(slivers)
        return slivers

    slivers = checked(None)
    if borders and len(slivers.off_borders(borders)):
        with suppress(MeshError):  # The ways along the planes may miss the curve.
            if not len((turned := checked(borders)).off_borders(borders)):
                return turned
    return slivers


def _check_chords(slivers: Slivers) -> None:
    mesh, lifted, cells = slivers.mesh, slivers.samples, slivers.mesh.face_cells[slivers.faces]

    def refuse(is_faulty: Bools, fault: str) -> None:
        if len(rows := np.nonzero(is_faulty)[0]):
            curve = mesh.curves[slivers.curves[rows[0]]]
            raise too_coarse(mesh, curve, slivers.faces[rows[0]], fault)

    follows = length(lifted.curved - lifted.flat) <= MOST_SAG * mesh.cell_diameters[cells[:, :1]]
    follows &= dot(lifted.areas, mesh.face_normals[slivers.faces, None]) >= _LEAST_STRETCH
    refuse(~follows, "it strays too far from a face")
    # The two sides of a curve change places where another branch crosses it.
    sides = dot(offsets(mesh, slivers.curves, lifted.curved)[1], lifted.areas) > 0
    if len(rows := np.nonzero(sides != sides[:, :1])[0]):
        raise _crossing(mesh, mesh.curves[slivers.curves[rows[0]]], lifted.curved[rows[0]])
    is_lost = np.append(slivers.sizes[0] < _LEAST_LEFT * mesh.cell_measures, False)
    refuse(is_lost[cells], "it leaves too little of a cell")


def too_coarse(mesh: Mesh, curve: Curve, face: int, fault: str) -> MeshError:
    """The error that a face cannot stand for its curve."""
    return MeshError(
        f"{mesh.source} is too coarse for the curve {curve.name} {near_face(mesh, face)}: {fault}. "
        "Use a mesh with shorter faces there, or solve on its faces with 'method.geometry: flat'."
    )


def _crossing(mesh: Mesh, curve: Curve, points: Floats) -> MeshError:
    return MeshError(
        f"{mesh.source}: the curve {curve.name} crosses itself {near(points)}, and has no normal "
        "there. Give each of its branches an equation of its own."
    )


def _check_no_chord_missed(mesh: Mesh, curve: Curve, faces: Ints) -> None:
    """Refuse a curve in the plane if one of these faces was surely meant to be its chord."""
    if mesh.dim != 2 or mesh.origin or not len(faces) or isinstance(curve, QuadraticCurve):
        return
    ends, sizes = mesh.points[mesh.tiles[faces]], mesh.face_measures[faces]
    with np.errstate(all="ignore"):
        values, gradients = curve.level(ends.reshape(-1, 2))
        if (is_singular := (values == 0) & (gradients == 0).all(axis=1)).any():
            raise _crossing(mesh, curve, ends.reshape(-1, 2)[is_singular][:1])
        distances = np.abs(values / length(gradients)).reshape(-1, 2).max(axis=1)
    is_on = distances <= touching(ends[:, 0], sizes, mesh.rounding)
    middles = ends[is_on].mean(axis=1)
    sags = length(curve.project(middles) - middles) / sizes[is_on] if is_on.any() else sizes[:0]
    if len(strays := faces[is_on][(sags > MOST_SAG) & (sags < _ACROSS)]):
        raise too_coarse(mesh, curve, strays[0], "it strays too far from a face that ends on it")


def _are_on_curve(mesh: Mesh, curve: Curve, faces: Ints) -> Bools:
    """Which chords coincide with their curve, as those of a straight line do."""
    if not len(faces):
        return np.zeros(0, dtype=bool)
    tiles = mesh.tiles_of(faces)
    points = simplex_rule(mesh.dim - 1, 3)[0] @ mesh.tile_points[mesh.tiles[tiles.values]]
    distances = curve.offsets(points.reshape(-1, mesh.dim))[0].reshape(points.shape[:2])
    is_on = (np.abs(distances) <= ROUNDINGS * coordinate_error(mesh.points, 0.0)).all(axis=1)
    return np.bincount(tiles.owners, ~is_on, len(faces)) == 0
