"""Boundary faces on which the diffusion vanishes, as x does on the axis x = 0.

If n·an falls as fast as the distance, or faster, functions of finite energy have no trace there.
Only a∇u·n = 0 is then well posed. The scheme still solves with any other condition, but its figures
drift with the mesh, as slowly as log h.

Where the flow enters, it carries the value in: −(x u′)′ + b u′ = 0 has the solution x^b, of finite
energy for any b > 0. So u may be prescribed there, also as alpha u, but still no flux.
"""

import numpy as np

from wgcli.equations.elliptic.soundness.coercivity import Flow
from wgcli.numerics.arrays import Bools, Floats
from wgcli.problem.data import BoundaryPart
from wgcli.problem.on_mesh.evaluation import Evaluator
from wgcli.problem.on_mesh.face_points import points_on

# At these shares of the way into a cell, 1 − 2x + x² keeps some digits beside x = 1.
_FAR, _NEAR = 1e-3, 1e-5
# It stands for 1, since between those two x(1 − x) falls a little slower than x.
_LEAST_ORDER = 0.99
_ROUNDINGS = 64  # A zero within so many roundings is on the face. That of x + 1e-12 is not.
_KEPT = 0.5  # A function that keeps this share of its size towards a face does not vanish there.


def check_degenerate_faces(diffusion: Evaluator, part: BoundaryPart, flow: Flow | None) -> None:
    """Refuse a condition that asks for more than zero flux where the diffusion vanishes."""
    mesh = diffusion.survey.mesh
    x, cells, normals = points_on(mesh, part.faces)
    step = _ROUNDINGS * diffusion.survey.spacing
    inside = [diffusion.inward(x, cells, share) for share in (_NEAR, _FAR)]
    way = np.concatenate([x, x - step * normals, *inside], axis=2)
    on, beside, near, far = _across(diffusion.sampled(way, cells), normals).T
    bad = ~(on > _KEPT * beside) & (near < (_NEAR / _FAR) ** _LEAST_ORDER * far)
    if len(rows := np.flatnonzero(bad)):
        place = way[:, rows, 2:], cells[rows], normals[:, rows]
        sets_u = _persists(part.alpha(*place)) if part.alpha else part.kind == "dirichlet"
        sets_flux = part.kind != "dirichlet" and _persists(part.value(*place))
        enters = flow.outflow(x[:, rows, 0], part.faces[rows])[0] < 0 if flow else False
        bad[rows] = np.where(sets_u, np.logical_not(enters), sets_flux)
    if not bad.any():
        return
    formula, point = diffusion.blame(x, cells, (int(bad.argmax()), 0))
    asked = {
        "dirichlet": "a Dirichlet condition, the default",
        "neumann": "a flux that is not zero",
        "robin": "a Robin condition",
    }[part.kind]
    message = (
        f"It vanishes on the boundary at {point}, where {mesh.source} has {asked}. That is not "
        "well posed: only zero flux can be prescribed there. Put a Neumann condition without a "
        "value on those faces, first in boundary. For the axis x = 0, write "
        "{on: x == 0, type: neumann}."
    )
    if flow:
        message += " Only where the flow enters, with b·n < 0, can u be given."
    raise formula.error(message)


def _across(entries: Floats, normals: Floats) -> Floats:
    """n·an, (n, m), from a scalar or the entries of a matrix."""
    if len(entries) == 1:
        return entries[0]
    return (entries * (normals * normals[:, None]).reshape(len(entries), -1, 1)).sum(axis=0)


def _persists(values: Floats) -> Bools:
    """Whether a datum is not zero on each face, by its values near it and further in, (n, 2)."""
    near, far = np.abs(values).T
    return near > _KEPT * far
