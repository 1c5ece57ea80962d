"""What can spoil a solution: waves that the mesh misses, an eigenvalue, or a flow that stays."""

import math
from dataclasses import replace

import numpy as np

from wgcli.core.equation import Approximation
from wgcli.core.forms import BlockForm
from wgcli.core.loads import Load
from wgcli.core.operator import Operator
from wgcli.core.resonance import Resonance
from wgcli.equations.elliptic.estimate.estimator import gradient_gap, stabilizer_gap, upwinding
from wgcli.findings import Finding
from wgcli.integrate.datum import Datum
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import TINY, apply
from wgcli.support.threads import map_chunks

_POINTS_PER_WAVELENGTH = 4  # A wavelength should span this many times h/k.
# An eigenvalue is near within this share of the reaction, and this share of the mean spacing of the
# eigenvalues. Its mode's error is then magnified some ten times more than is usual.
_NEAR, _NEAR_IN_SPACINGS = 0.05, 0.15
_LONG_STAY = 10  # A flow stays long if it takes this many times the quickest crossing to leave.
_MOST_DAMPING = 0.1  # The scheme may add this share of the energy, and z is then as far out.


def wave_numbers(u: Approximation, resonance: Resonance) -> Floats:
    """√(−c/a) on each cell along each axis of a, (n_cells, d), with the largest first."""
    dim, b = u.mesh.dim, u.data.coefficients.get("convection")
    numbers = np.empty((u.mesh.n_cells, dim))
    for block in u.blocks:
        tensors, depth = block.tensors(), -resonance.means[block.cells]
        spectrum, axes = np.linalg.eigh(np.eye(dim)[None] if tensors is None else tensors)
        spectrum = np.maximum(spectrum, TINY**0.5)
        if b:  # Writing u = w exp(a⁻¹b·x / 2) adds b·a⁻¹b / 4 to the reaction of w.
            depth -= (apply(axes.mT, block.values_inside(b)) ** 2 / spectrum).sum(axis=1) / 4
        numbers[block.cells] = np.sqrt(np.maximum(depth, 0)[:, None] / spectrum)
    return numbers


def unresolved_waves(u: Approximation, numbers: Floats) -> list[Finding]:
    """A warning if some cell is too large for its wave number."""
    mesh, k = u.mesh, max(u.degree, 1)
    worst = int(np.argmax(numbers[:, 0] * mesh.cell_diameters))
    number, most = numbers[worst, 0], 2 * math.pi * k / _POINTS_PER_WAVELENGTH
    if number * mesh.cell_diameters[worst] <= most:
        return []
    statement = (
        f"it is too coarse for the wave number {number:.4g}, so the solution may be far off."
    )
    remedy = f"With k = {k}, take h below {most / number:.2g}, or a higher k."
    excess = number * mesh.cell_diameters[worst] / most
    return [Finding("unresolved-waves", mesh.source, statement, remedy, size=excess)]


def near_eigenvalue(u: Approximation, gap: float, numbers: Floats) -> list[Finding]:
    """A warning if the gap is small beside the spacing of the eigenvalues, by Weyl's law."""
    mesh = u.mesh
    ball = math.pi ** (mesh.dim / 2) / math.gamma(mesh.dim / 2 + 1)
    count = ball * float(mesh.cell_measures @ np.prod(numbers / (2 * math.pi), axis=1))
    spacing = 2 / (mesh.dim * count + TINY)
    if not abs(gap) < min(_NEAR, _NEAR_IN_SPACINGS * spacing):
        return []
    statement = (
        "the problem is at or near an eigenvalue: it is singular on this mesh with a reaction "
        f"{100 * abs(gap):.2g}% {'larger' if gap > 0 else 'smaller'}. Near one, errors are "
        "magnified and the rates come late."
    )
    remedy = (
        "If that distance falls to 0 on finer meshes, no solution is unique: change the reaction."
    )
    return [Finding("near-eigenvalue", mesh.source, statement, remedy)]


def largest_peclet(u: Approximation, b: Datum) -> float:
    """The largest |b| h_T / 2a of a cell, with the diffusion a along b."""

    def largest(form: BlockForm) -> float:
        velocities, tensors = form.block.values_inside(b), form.block.tensors()
        speeds = np.linalg.norm(velocities, axis=1)
        along = velocities / (speeds[:, None] + TINY)
        a = 1.0 if tensors is None else np.einsum("ni,nij,nj->n", along, tensors, along) + TINY
        return float((speeds * u.mesh.cell_diameters[form.block.cells] / (2 * a)).max())

    return max(map_chunks(largest, u.forms))


def closed_streamlines(u: Approximation, operator: Operator, b: Datum) -> list[Finding]:
    """A warning if the flow does not leave, and the scheme's own damping fixes the solution.

    The solution z for a source of 1 is the time that the flow takes to leave. Where that is long,
    little of its energy ∫z should be the scheme's. Upwinding at the boundary does not count, since
    it stands for the energy of a layer.
    """
    mesh, one = u.mesh, u.space.cell_zeros()
    one[:, 0] = 1.0
    response = operator.response(Load.of_polynomials(u.space, one))
    z = replace(u, cell_values=response.cell_values, face_values=response.face_values, jumps=None)
    energy = abs(mesh.cell_measures @ z.cell_values[:, 0])
    speed = max(np.linalg.norm(block.values_inside(b), axis=1).max() for block in u.blocks)
    crossing = mesh.width / speed
    if mesh.cell_measures @ z.cell_values[:, 0] ** 2 <= _LONG_STAY * crossing * energy:
        return []
    is_inner = np.ones(mesh.n_cells, dtype=bool)
    is_inner[mesh.face_cells[mesh.boundary_faces, 0]] = False

    def damping(kept: BlockForm) -> float:
        form = kept.restored()
        upwinded = np.where(is_inner[form.block.cells], upwinding(z, form), 0.0)
        return float((gradient_gap(z, form) + stabilizer_gap(z, form) + upwinded).sum())

    if sum(map_chunks(damping, u.forms)) <= _MOST_DAMPING * energy:
        return []
    statement = (
        "the flow has closed streamlines or stalls, and the mesh does not resolve the weak "
        "diffusion that alone fixes the solution there. So it may be far off, more than the "
        "estimator shows."
    )
    remedy = "Take a higher k or a finer mesh, or add a reaction."
    return [Finding("closed-streamlines", mesh.source, statement, remedy)]
