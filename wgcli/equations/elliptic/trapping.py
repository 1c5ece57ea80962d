"""Flows that do not leave: on closed streamlines only diffusion and reaction fix the solution.

If both are weak, the scheme's own damping fixes it instead, and the result means little.
"""

import numpy as np

from wgcli.core.function import WeakFunction
from wgcli.core.operator import Operator
from wgcli.core.weights import BlockForm, cell_convection
from wgcli.equations.elliptic.convection import largest_peclet
from wgcli.equations.elliptic.estimate.estimator import gradient_gap, stabilizer_gap, upwinding
from wgcli.support.threads import map_chunks

_LONG_STAY = 10  # times the time to cross the domain at the greatest speed
_MOST_DAMPING = 0.1  # of the energy: about the share by which z is then wrong


def trapping_warnings(operator: Operator) -> list[str]:
    """From z, the solution for a source of 1, which is the time that the flow takes to leave.

    Where that is long, little of its energy ∫z should be the scheme's. Upwinding at the boundary
    does not count, since it stands for the energy of a layer.
    """
    space, data, forms = operator.form.space, operator.form.data, operator.form.forms
    mesh = space.mesh
    if not data.convection_varies or largest_peclet(forms) <= 1:
        return []
    u0, ub = operator.response(operator.form.load_of(np.ones(mesh.n_cells)))
    energy = abs(mesh.cell_measures @ u0[:, 0])
    speed = max(np.linalg.norm(cell_convection(form), axis=1).max() for form in forms)
    crossing = np.ptp(mesh.points, axis=0).max() / speed
    if mesh.cell_measures @ u0[:, 0] ** 2 <= _LONG_STAY * crossing * energy:
        return []
    z, inner = WeakFunction(space, data, forms, u0, ub, None), np.ones(mesh.n_cells)
    inner[mesh.face_cells[mesh.boundary_faces, 0]] = 0.0

    def damping(light: BlockForm) -> float:
        form = light.restored()
        gaps = gradient_gap(z, form) + stabilizer_gap(z, form)
        return float((gaps + inner[form.block.cells] * upwinding(z, form)).sum())

    if sum(map_chunks(damping, forms)) <= _MOST_DAMPING * energy:
        return []
    return [
        f"{mesh.source}: the flow has closed streamlines or stalls, and the mesh does not resolve "
        "the weak diffusion that alone fixes the solution there. So it may be far off, more than "
        "the estimator shows. Take a higher k or a finer mesh, or add a reaction."
    ]
