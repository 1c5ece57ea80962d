"""The shifted inverse, whose largest eigenvalues stand for the lowest of the problem.

With the mass matrices M = RᵀR of the cells, and a shift s for which A + sM is definite,

    T = R (A + sM)⁻¹ Rᵀ    has the eigenvalues μ = 1 / (λ + s).
"""

from __future__ import annotations

from itertools import count

import numpy as np

from wgcli.core import Form, Operator, Posed, Space
from wgcli.core.blocks import Block
from wgcli.core.loads import DataLoad
from wgcli.core.state import State
from wgcli.core.system.condensed_form import robin_terms, structure_with
from wgcli.core.weight_rule import form_on
from wgcli.drivers.implicit import Implicit, lowest_rate
from wgcli.drivers.outcome import Watch
from wgcli.errors import MethodError
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import apply
from wgcli.problem.data import ProblemData
from wgcli.solvers.catalogue import Structure

_BEYOND = 1.01  # The shift is so many times what the lower bound asks, which may be sharp.
_ROUND_OFF = 1e-8  # An eigenvalue of a cell's matrix within this share of its largest may be 0.


class Inverse:
    """The map T. With curves it is only nearly symmetric."""

    def __init__(
        self, data: ProblemData, space: Space, solver: str, shift: float, watch: Watch
    ) -> None:
        self.implicit, self.shift = Implicit(data, space, solver, shift), shift
        self.space, self.operator, self._watch = space, self.implicit.operator, watch
        self._roots = np.linalg.cholesky(self.implicit.masses).mT
        self._inverse_roots = np.linalg.inv(self._roots)
        self.size, self.is_symmetric = space.mesh.n_cells * space.cell_size, not space.slivers
        self.is_verified = not self.is_symmetric  # If not, T takes one run of the solver.
        self._state, self._solves = State.constant(space, 0.0), count(1)

    @property
    def is_exact(self) -> bool:
        """Whether T is applied to round-off, whatever the tolerance."""
        corrector = self.operator.corrector
        if self.is_verified or not corrector:
            return True
        return corrector.name == "direct" and not corrector.saddle

    def cell_values(self, z: Floats) -> Floats:
        """The u0 with R u0 = z."""
        return apply(self._inverse_roots, z.reshape(len(self._roots), -1))

    def vector(self, cell_values: Floats) -> Floats:
        return apply(self._roots, cell_values).ravel()

    def load(self, z: Floats) -> DataLoad:
        """Rᵀz, which is (capacity u0, v0)."""
        self._state.cell_values[...] = self.cell_values(z) / self.shift
        return self.implicit.mass.load(self._state)

    def __call__(self, z: Floats, tolerance: float = 0.0) -> Floats:
        self._watch.progress(f"solve {next(self._solves):,} of the eigensolver")
        if self.is_verified:
            u = self.operator.solve(self.load(z).load, reduction=tolerance)
            return self.vector(u.cell_values)
        return self.vector(self.operator.inverse(self.load(z).load, tolerance))


def first_shift(data: ProblemData, space: Space) -> float:
    """A shift that takes every eigenvalue above 0, by about the size of a low one."""
    posed, u = Posed(data), space.unknown
    operator = posed.operator(space)
    structure = structure_with(operator.form, data.boundary)
    if structure is Structure.GENERAL:
        raise MethodError(
            "With a convection or another term of first order, eigenvalues may be complex, so that "
            "none is the lowest. Remove that term."
        )
    scale = lowest_rate(data, space)
    if structure is Structure.DEFINITE:
        return scale
    return scale + _BEYOND * max(-_lower_bound(operator, posed.mass(u, u)), 0.0)


def _lower_bound(operator: Operator, mass: Form) -> float:
    """The least eigenvalue that any one cell has by itself. None of the whole is below that."""
    space, size = operator.space, operator.space.cell_size
    robin = np.zeros((space.mesh.n_faces, space.face_size, space.face_size))
    for term in robin_terms(space, operator.conditions)[0]:
        robin[term.faces] = term.matrices

    def least(block: Block) -> float:
        faces, matrices = block.placement.faces, form_on(space, operator.form, block).matrices()[0]
        a_0b, a_bb = matrices[:, :size, size:], matrices[:, size:, size:]
        a_bb += np.einsum("nfab,fg->nfagb", robin[faces], np.eye(faces.shape[1])).reshape(
            a_bb.shape
        )
        spectrum = np.linalg.eigvalsh(a_bb)
        if (is_coarse := spectrum[:, 0] < -_ROUND_OFF * spectrum[:, -1]).any():
            raise MethodError(
                f"{space.mesh.source}: {space.mesh.name_cell(block.cells[is_coarse.argmax()])} is "
                "too large for the negative alpha, so the eigenvalues have no bound. Refine it."
            )
        schur = matrices[:, :size, :size] - a_0b @ np.linalg.pinv(a_bb, hermitian=True) @ a_0b.mT
        masses = form_on(space, mass, block).sum_of(list(mass.terms))
        assert masses is not None
        inverse_roots = np.linalg.inv(np.linalg.cholesky(masses))
        return float(np.linalg.eigvalsh(inverse_roots @ schur @ inverse_roots.mT).min())

    return min(space.map_blocks(least))
