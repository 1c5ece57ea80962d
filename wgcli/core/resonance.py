"""The eigenvalue that a form with a negative term is nearest to."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from wgcli.core.function import WeakFunction
from wgcli.core.loads import Load
from wgcli.core.operator import Operator
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import TINY, apply
from wgcli.support.threads import map_chunks

_ARNOLDI_STEPS = 5  # An eigenvalue that is far nearer than the others stands out after three.
_EXHAUSTED = 1e-10  # If no more than this share of a Krylov vector is new, the space is invariant.


@dataclass(frozen=True, eq=False)
class Resonance:
    """The discrete problem would be singular with 1 + `gap` times its negative mass terms."""

    gap: float
    mode: WeakFunction
    means: Floats  # The mean of those terms' weight on each cell.

    @classmethod
    def of(cls, operator: Operator) -> Resonance | None:
        """By Arnoldi's method on A⁻¹C, with C the matrix of those terms; None if there are none.

        If ν is its largest eigenvalue, A − C/ν is singular. A complex ν gives its size.
        """
        terms = [term for term in operator.form.negative_terms if term.sees_constants]
        if not terms:
            return None
        space, forms = operator.space, operator.condensed.forms
        found = map_chunks(lambda form: form.sum_of(terms), forms)
        masses = [m[:, : space.cell_size, : space.cell_size] for m in found if m is not None]
        roots, means = np.sqrt(space.mesh.cell_measures)[:, None], np.empty(space.mesh.n_cells)
        for form, mass in zip(forms, masses, strict=True):
            means[form.block.cells] = mass[:, 0, 0] / form.measures

        def step(values: Floats) -> WeakFunction:
            load = Load.zero(space)
            for block, mass in zip(space.blocks, masses, strict=True):
                load.on_cells[block.cells] = apply(mass, values[block.cells])
            return operator.response(load)

        start = space.cell_zeros()
        noise = np.random.default_rng(0).standard_normal((len(start), space.components))
        start[:, : space.components] = 1 + noise
        basis, images = np.empty((0, start.size)), []
        vector = (step(start).cell_values * roots).ravel()
        for _ in range(_ARNOLDI_STEPS):
            size = np.linalg.norm(vector)
            for _ in range(2):
                vector = vector - (basis @ vector) @ basis
            if len(basis) and np.linalg.norm(vector) <= _EXHAUSTED * size:
                break
            basis = np.vstack([basis, vector / (np.linalg.norm(vector) + TINY)])
            images.append(step(basis[-1].reshape(start.shape) / roots))
            vector = (images[-1].cell_values * roots).ravel()

        inner = np.array([image.cell_values for image in images])
        outer = np.array([image.face_values for image in images])
        values, vectors = np.linalg.eig(basis @ (inner * roots).reshape(len(basis), -1).T)
        best = np.abs(values).argmax()
        u0, ub = (np.tensordot(vectors[:, best].real, part, axes=1) for part in (inner, outer))
        gap = -math.copysign(1 / (abs(values[best]) + TINY), values[best].real)
        return cls(gap, WeakFunction(space, u0, ub), means)
