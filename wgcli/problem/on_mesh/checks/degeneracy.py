"""Boundary faces on which the diffusion vanishes, as x does on the axis x = 0.

If n·an falls as fast as the distance, or faster, functions of finite energy have no trace there.
Only a∇u·n = 0 is then well posed. The scheme still solves with any other condition, but its figures
drift with the mesh, as slowly as log h.
"""

import numpy as np

from wgcli.numerics.arrays import Bools, Floats
from wgcli.problem.data import BoundaryPart
from wgcli.problem.on_mesh.checks.consistency import points_on
from wgcli.problem.on_mesh.evaluation import Evaluator

_FAR, _NEAR = 1e-3, 1e-5  # of the way into the cell: close, yet 1 − 2x + x² keeps some digits at 1
_LEAST_ORDER = 0.99  # stands for 1: between those two, x(1 − x) falls a little slower than x
_ROUNDINGS = 64  # of a coordinate: a zero this close is on the face. That of x + 1e-12 is not
_KEPT = 0.5  # a function that keeps this share of its size towards a face does not vanish there


def check_degenerate_faces(diffusion: Evaluator, part: BoundaryPart) -> None:
    """Refuse a condition that asks for more than zero flux where the diffusion vanishes."""
    mesh = diffusion.survey.mesh
    x, cells, normals = points_on(mesh, part.faces)
    step = _ROUNDINGS * np.spacing(np.abs(mesh.points).max())
    inside = [diffusion.inward(x, cells, share) for share in (_NEAR, _FAR)]
    way = np.concatenate([x, x - step * normals, *inside], axis=2)
    on, beside, near, far = _across(diffusion.unchecked(way, cells), normals, way.shape[1:]).T
    bad = ~(on > _KEPT * beside) & (near < (_NEAR / _FAR) ** _LEAST_ORDER * far)
    if bad.any() and part.kind != "dirichlet":
        rows = np.flatnonzero(bad)
        place = way[:, rows, 2:], cells[rows], normals[:, rows]
        bad[rows] = np.any([_persists(g(*place)) for g in (part.value, part.alpha) if g], axis=0)
    if not bad.any():
        return
    formula, point = diffusion.blame(x, cells, (int(bad.argmax()), 0))
    asked = {
        "dirichlet": "a Dirichlet condition, the default",
        "neumann": "a flux that is not zero",
        "robin": "a Robin condition",
    }[part.kind]
    raise formula.error(
        f"It vanishes on the boundary at {point}, where {mesh.source} has {asked}. That is not "
        "well posed: only zero flux can be prescribed there. Put a Neumann condition without a "
        "value on those faces, first in boundary. For the axis x = 0, write "
        "{on: x == 0, type: neumann}."
    )


def _across(entries: Floats, normals: Floats, shape: tuple[int, ...]) -> Floats:
    """n·an, (n, m), from a scalar or the entries of a matrix."""
    entries = np.broadcast_to(entries, (len(entries), *shape))
    if len(entries) == 1:
        return entries[0]
    return (entries * (normals * normals[:, None]).reshape(len(entries), -1, 1)).sum(axis=0)


def _persists(values: Floats) -> Bools:
    """From a datum near each face and further in, (n, 2): whether it is not zero on the face."""
    near, far = np.abs(values).T
    return near > _KEPT * far
