"""The gap between flat faces and the curves that they stand for, and what it does to a solution."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from wgcli.cell.shapes import rule_on
from wgcli.core.projection import FaceTiles
from wgcli.integrate.datum import Datum
from wgcli.integrate.integrand import weighted_sums
from wgcli.measure.solution import Solution
from wgcli.mesh.curve import Curve
from wgcli.mesh.geometry import cell_centroids
from wgcli.mesh.locate import locator_of
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.refine.chords import chords_of
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.dense import TINY
from wgcli.problem.data import BoundaryPart, ProblemData


@dataclass(frozen=True, eq=False)
class CurveGaps:
    """The gaps beside each cell. The arrays are 0 away from the curves."""

    widths: Floats
    misfits: Floats  # By so much u0 may miss the condition on the curve.
    shares: Floats  # The cell has this share of the measure of all the faces along curves.
    sliver_integral: float  # This is ∫ u0 over the gaps of the boundary.


def _chords(mesh: Mesh, data: ProblemData) -> Iterator[tuple[Curve, Ints, BoundaryPart | None]]:
    """The faces along each curve, with their part if that is Dirichlet's and on the boundary."""
    for curve, faces in zip(mesh.curves, chords_of(mesh), strict=True):
        for part in data.boundary:
            is_own = np.isin(faces, part.faces) & (mesh.face_cells[faces, 1] < 0)
            if part.kind == "dirichlet" and is_own.any():
                yield curve, faces[is_own], part
                faces = faces[~is_own]
        if len(faces):
            yield curve, faces, None


def _onto(curve: Curve, x: Floats) -> Floats:
    return curve.project(x.reshape(len(x), -1).T).T.reshape(x.shape)


def with_data_from_curves(mesh: Mesh, data: ProblemData, known: Solution) -> ProblemData:
    """The data, with each Dirichlet value brought from the curve to its face by a known solution.

    For x on a face and p on the curve that is g(p) + u0(x) − u0(p). The solution for these data is
    that of the curved domain, with no finer faces.
    """
    hosts: Ints = np.arange(mesh.n_cells)
    if mesh is not known.mesh:
        hosts = locator_of(known.mesh).find(cell_centroids(mesh))

    def value(curve: Curve, given: Datum, x: Floats, cells: Ints, normals: Floats) -> Floats:
        there, own = _onto(curve, x), hosts[cells]
        step = known.values(x, own) - known.values(there, own)
        return given(there, cells, normals) + np.where(own[:, None] >= 0, step, 0.0)

    moved = []
    for curve, faces, part in _chords(mesh, data):
        if part:
            brought = replace(part.value, values=partial(value, curve, part.value))
            moved.append(replace(part, faces=faces, value=brought))
    taken = np.concatenate([np.zeros(0, dtype=int), *(part.faces for part in moved)])
    others = [replace(part, faces=np.setdiff1d(part.faces, taken)) for part in data.boundary]
    return replace(data, boundary=tuple(part for part in others + moved if len(part.faces)))


def needs_finer_faces(mesh: Mesh, data: ProblemData) -> Bools:
    """The cells along the parts of curves that have no Dirichlet values to bring to the faces."""
    found = np.zeros(mesh.n_cells + 1, dtype=bool)
    for _, faces, part in _chords(mesh, data):
        if part is None:
            found[mesh.face_cells[faces]] = True  # The last entry takes the −1 of no cell.
    return found[:-1]


def curve_gaps(u: Solution, data: ProblemData, gradients: Floats) -> CurveGaps:
    """The gaps, given the problem's own `data` and the size of ∇u0 on each cell.

    A Dirichlet condition is tested on the curve. Any other is missed by about the gap times ∇u0,
    there or in the rest of the domain.
    """
    mesh, integral = u.mesh, 0.0
    widths, misfits, shares = np.zeros((3, mesh.n_cells))
    typical = np.sqrt(np.average(gradients**2, weights=mesh.cell_measures))
    for curve, faces, part in _chords(mesh, data):
        tiles = FaceTiles(u.space, faces, data.source, 0.0)
        xi, weights = rule_on(tiles.simplices, tiles.volumes, 2 * u.method.k)
        x, cells = tiles.physical(slice(None), xi), tiles.cells
        there, normals = _onto(curve, x), mesh.face_normals[tiles.faces].T[:, :, None]
        gaps, values = ((there - x) * normals).sum(axis=0), u.values(there, cells)
        if part:
            own = values - part.value(there, cells, normals)
        else:
            own = gaps * np.maximum(gradients[cells], typical)[:, None]
        np.maximum.at(misfits, cells, np.sqrt(weighted_sums(own**2, weights)))
        np.maximum.at(widths, cells, np.abs(gaps).max(axis=1))
        np.add.at(shares, cells, tiles.measures)
        slivers = weighted_sums(gaps * (values + u.values(x, cells)) / 2, weights)
        integral += float(
            slivers @ np.where(mesh.face_cells[tiles.faces, 1] < 0, tiles.measures, 0)
        )
    return CurveGaps(widths, misfits, shares / (shares.sum() + TINY), integral)
