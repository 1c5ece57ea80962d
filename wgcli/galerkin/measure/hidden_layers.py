"""Layers that a flow makes at Dirichlet faces, and that are too thin for a solution to show.

Upwinding leaves u0 smooth up to such a face, with a gap δ to ub. The layer is δ exp(−ρs) at the
distance s, where (n·an) ρ² = (b·n) ρ + c + |b|/L in a domain of width L.
"""

import numpy as np

from wgcli.galerkin.method import LINF
from wgcli.galerkin.solution import Solution
from wgcli.numerics.dense import TINY

_THIN = 2  # a layer is hidden if ρ is this many times the κ that P_k resolves
_LEAST_GAP = 1e-9  # of the solution: above its round-off


def hidden_layers(u: Solution) -> dict[str, float]:
    """Their norms, in `l2`, `h1` and `linf`."""
    mesh, scales, fixed = u.mesh, u.scales, u.fixed_faces()
    assert scales.velocities is not None
    gaps = np.zeros(mesh.n_faces)  # δ²
    for whole in u.blocks:
        if len(rows := np.flatnonzero(fixed[whole.placement.faces].any(axis=1))):
            block = whole.restored(rows)
            gaps[block.placement.faces] = np.square(u.trace_gaps(block)).sum(axis=2)
    faces = np.flatnonzero(fixed & (gaps > (_LEAST_GAP * np.abs(u.cell_values).max()) ** 2))
    cells = mesh.face_cells[faces, 0]
    a, b = scales.across(cells, faces) + TINY, scales.velocities[cells]
    flow, width = (b * mesh.face_normals[faces]).sum(axis=1), np.ptp(mesh.points, axis=0).max()
    decay = scales.reaction[cells] + np.linalg.norm(b, axis=1) / width
    rates = (flow + np.sqrt(flow**2 + 4 * a * decay)) / (2 * a)
    hidden = a * rates**2 > _THIN**2 * scales.stiffness[cells]
    faces, rates = faces[hidden], rates[hidden]
    halves = mesh.face_measures[faces] * gaps[faces] / 2
    squares = {"l2": halves @ (1 / rates), "h1": halves @ rates, LINF: gaps[faces].max(initial=0)}
    return {norm: float(np.sqrt(square)) for norm, square in squares.items()}
