"""Cutting a 2D mesh along curves, so that each is a chain of chords between well-shaped cells.

The curves cut one after another, and each changes only a band of cells around it. `crossings`
cuts the cells, `mending` removes the thin pieces by the `penalties`, and `refusals` checks the
result against the curve.
"""

from collections.abc import Sequence

import numpy as np

from wgcli.mesh.curve import Curve
from wgcli.mesh.cutting import refusals
from wgcli.mesh.cutting.band import Band
from wgcli.mesh.cutting.crossings import cut_cells
from wgcli.mesh.cutting.mending import mend
from wgcli.mesh.cutting.sides import sides_of
from wgcli.mesh.geometry import vertex_averages
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.rows import rows_with
from wgcli.mesh.refine.chords import vertex_slack
from wgcli.numerics.arrays import Bools, Floats, Ints

_RINGS = 2  # The mending may change so many rings of cells around those that the curve meets.
_ON_BREAK = 4 * np.finfo(float).eps  # A break may differ from its vertices by this share.


@np.errstate(all="ignore")
def cut_along(mesh: Mesh, curves: Sequence[Curve], breaks: Sequence[Sequence[float]] = ()) -> Mesh:
    """The mesh with faces along these of its curves. It must follow its other curves already.

    The boundary and its groups are kept, and so are the lines at the `breaks` of each axis.
    """
    followed = [curve for curve in mesh.curves if curve not in curves]
    # The curves that the mesh follows come first, so that the others keep their faces.
    sides = {curve: _vertex_sides(mesh, curve) for curve in curves}
    uncut = mesh
    for curve in sorted(curves, key=lambda curve: _is_crossed(uncut, sides[curve])):
        followed.append(curve)
        own = sides[curve] if mesh is uncut else _vertex_sides(mesh, curve)
        seeds = _seeds(mesh, curve)
        if _is_crossed(mesh, own):
            refusals.check_real(mesh, curve)
            refusals.check_simple(mesh, curve, *seeds)
            mesh = _cut(Band(mesh, _band_cells(mesh, own), followed, _on_breaks(mesh, breaks)))
        refusals.check_complete(mesh, curve, *seeds)
    return mesh


def _cut(band: Band) -> Mesh:
    mend(band, cut_cells(band))
    refusals.check_chords(band)
    return band.whole_mesh()


def _vertex_sides(mesh: Mesh, curve: Curve) -> Ints:
    return sides_of(curve, mesh.points, vertex_slack(mesh))


def _cells_with(mesh: Mesh, vertices: Bools) -> Bools:
    return rows_with(mesh.cell_vertices, vertices[mesh.cell_vertices.values])


def _is_crossed(mesh: Mesh, sides: Ints) -> bool:
    """Whether some cell has vertices on both sides of the curve."""
    return bool((_cells_with(mesh, sides < 0) & _cells_with(mesh, sides > 0)).any())


def _band_cells(mesh: Mesh, sides: Ints) -> Bools:
    cells = _cells_with(mesh, sides <= 0) & _cells_with(mesh, sides >= 0)
    for _ in range(_RINGS):
        vertices = np.zeros(len(mesh.points), dtype=bool)
        vertices[mesh.cell_vertices.take(np.flatnonzero(cells)).values] = True
        cells = _cells_with(mesh, vertices)
    return cells


def _seeds(mesh: Mesh, curve: Curve) -> tuple[Floats, Floats]:
    """The centres and diameters of the cells that the curve may meet, to first order."""
    centres = vertex_averages(mesh)
    near = np.abs(curve.offsets(centres)[0]) <= mesh.cell_diameters
    return centres[near], mesh.cell_diameters[near]


def _on_breaks(mesh: Mesh, breaks: Sequence[Sequence[float]]) -> Bools:
    """Which faces lie in the line of a break."""
    found, ends = np.zeros(mesh.n_faces, dtype=bool), mesh.face_vertices.values.reshape(-1, 2)
    for x, places in zip(mesh.points.T, breaks, strict=False):
        for place in places:
            on = np.abs(x - place) <= _ON_BREAK * np.abs(places).max()
            found |= on[ends].all(axis=1)
    return found
