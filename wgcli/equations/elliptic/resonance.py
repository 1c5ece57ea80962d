"""What a negative reaction can spoil: waves that the mesh misses, and a nearby eigenvalue."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from wgcli.core.function import WeakFunction
from wgcli.core.operator import Operator
from wgcli.core.system.condensed_form import Load
from wgcli.core.weights import cell_convection, cell_diffusion, weighted_mass
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import TINY, apply
from wgcli.support.threads import map_chunks

# A wavelength should span this many times h/k, with h a cell's diameter.
_POINTS_PER_WAVELENGTH = 4
_ARNOLDI_STEPS = 5  # an eigenvalue that is far nearer than the others stands out after three
_EXHAUSTED = 1e-10  # of a Krylov vector, if no more is left of it: the space is invariant
# An eigenvalue is near within this share of the reaction, and this share of the mean spacing of the
# eigenvalues. Its mode's error is then magnified some ten times more than is usual.
_NEAR, _NEAR_IN_SPACINGS = 0.05, 0.15


@dataclass(frozen=True, eq=False)
class Resonance:
    """The discrete problem would be singular with the reaction (1 + gap) c."""

    gap: float
    is_near: bool
    mode: WeakFunction
    warnings: list[str]

    @classmethod
    def of(cls, operator: Operator) -> Resonance:
        mesh, c = operator.form.space.mesh, operator.form.data.reaction
        assert c
        masses = map_chunks(lambda form: weighted_mass(form, c), operator.form.forms)
        gap, mode = _nearest_mode(operator, masses)
        warnings, count = _waves(mode, masses)
        spacing = 2 / (mesh.dim * count + TINY)
        reach = min(_NEAR, _NEAR_IN_SPACINGS * spacing)
        if is_near := abs(gap) < reach:
            warnings.append(
                f"{mesh.source}: the problem is at or near an eigenvalue: it is singular on this "
                f"mesh with a reaction {100 * abs(gap):.2g}% {'larger' if gap > 0 else 'smaller'}. "
                "Near one, errors are magnified and the rates come late. If that distance falls "
                "to 0 on finer meshes, no solution is unique: change the reaction."
            )
        return cls(gap, is_near, mode, warnings)


def _nearest_mode(operator: Operator, masses: list[Floats]) -> tuple[float, WeakFunction]:
    """By Arnoldi's method on A⁻¹C, with C the reaction's matrix.

    If ν is its largest eigenvalue, A − C/ν is singular. A complex ν gives its size.
    """
    form = operator.form
    roots = np.sqrt(form.space.mesh.cell_measures)[:, None]
    start = np.zeros((len(roots), masses[0].shape[1]))
    start[:, 0] = 1 + np.random.default_rng(0).standard_normal(len(start))

    def step(values: Floats) -> tuple[Floats, Floats]:
        pairs = zip(masses, form.blocks, strict=True)
        on_cells = [apply(mass, values[block.cells]) for mass, block in pairs]
        return operator.response(Load(form.zeros(), on_cells))

    basis, images, vector = np.empty((0, start.size)), [], (step(start)[0] * roots).ravel()
    for _ in range(_ARNOLDI_STEPS):
        size = np.linalg.norm(vector)
        for _ in range(2):
            vector = vector - (basis @ vector) @ basis
        if len(basis) and np.linalg.norm(vector) <= _EXHAUSTED * size:
            break
        basis = np.vstack([basis, vector / (np.linalg.norm(vector) + TINY)])
        images.append(step(basis[-1].reshape(start.shape) / roots))
        vector = (images[-1][0] * roots).ravel()
    inner, outer = (np.array(part) for part in zip(*images, strict=True))
    values, vectors = np.linalg.eig(basis @ (inner * roots).reshape(len(basis), -1).T)
    nu, weights = values[best := np.abs(values).argmax()], vectors[:, best].real
    u0, ub = (np.tensordot(weights, part, axes=1) for part in (inner, outer))
    gap = -math.copysign(1 / (abs(nu) + TINY), nu.real)
    return gap, WeakFunction(form.space, form.data, form.forms, u0, ub, None)


def _waves(u: WeakFunction, masses: list[Floats]) -> tuple[list[str], float]:
    """A warning if the mesh is too coarse, and by Weyl's law the number of eigenvalues below −c."""
    mesh, k = u.mesh, max(u.method.k, 1)
    largest, typical = np.zeros((2, mesh.n_cells))  # the wave number √(−c/a) over the directions
    for form, mass in zip(u.forms, masses, strict=True):
        tensors, depth = cell_diffusion(form), -mass[:, 0, 0] / form.measures
        tensors = np.eye(mesh.dim)[None] if tensors is None else tensors
        spectrum, axes = np.linalg.eigh(tensors)
        spectrum = np.maximum(spectrum, TINY**0.5)
        if u.data.convection:  # u = w exp(a⁻¹b·x / 2) adds b·a⁻¹b / 4 to the reaction of w
            depth -= (apply(axes.mT, cell_convection(form)) ** 2 / spectrum).sum(axis=1) / 4
        numbers = np.sqrt(np.maximum(depth, 0)[:, None] / spectrum)
        largest[form.block.cells] = numbers[:, 0]
        typical[form.block.cells] = np.prod(numbers ** (1 / numbers.shape[1]), axis=1)
    ball = math.pi ** (mesh.dim / 2) / math.gamma(mesh.dim / 2 + 1)
    count = ball * float(mesh.cell_measures @ (typical / (2 * math.pi)) ** mesh.dim)
    worst = int(np.argmax(largest * mesh.cell_diameters))
    number, most = largest[worst], 2 * math.pi * k / _POINTS_PER_WAVELENGTH
    if number * mesh.cell_diameters[worst] <= most:
        return [], count
    return [
        f"{mesh.source} is too coarse for the wave number {number:.4g}, so the "
        f"solution may be far off. With k = {k}, take h below {most / number:.2g}, or a higher k."
    ], count
