"""The matrices of the equation on a block of cells, and their static condensation."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from wgcli.errors import MethodError
from wgcli.galerkin.cell.degree import jump_penalty
from wgcli.galerkin.cell.filling import rule_on
from wgcli.galerkin.cell.weak_gradient import CHUNK
from wgcli.galerkin.space.blocks import Block, Space
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import gram, inverse_factor, transposed
from wgcli.numerics.polynomials import monomials
from wgcli.numerics.quadrature import rule_degree, rule_size
from wgcli.problem.data import ProblemData
from wgcli.support.threads import slices

# A coefficient's rule is raised until the local matrices change by less than this. The solution
# changes far less, since the rule's error sits in the highest modes, which it barely has.
_MATRIX_TOLERANCE = 1e-6
_MOST_EXTRA_DEGREE = 10


@dataclass(frozen=True, eq=False)
class Equation:
    """The bilinear form on a block, with the degree of the rule for its variable coefficients."""

    space: Space
    data: ProblemData
    block: Block
    degree: int

    @classmethod
    def on(cls, space: Space, data: ProblemData, block: Block) -> Equation:
        dim = space.mesh.dim
        degree = 2 * (block.form.degree if data.diffusion_varies else block.form.k)
        most = degree + _MOST_EXTRA_DEGREE
        degree = max(degree, space.least_degree)
        if data.diffusion_varies or data.reaction:
            sample = block.take(np.unique(np.linspace(0, len(block) - 1, 5).astype(int)))
            previous = cls(space, data, sample, degree).matrix()
            while degree < most:
                finer = rule_degree(dim, degree) + 2
                matrix = cls(space, data, sample, finer).matrix()
                scales = np.sqrt(np.einsum("nii->ni", matrix))
                limits = _MATRIX_TOLERANCE * scales[:, :, None] * scales[:, None]
                settled = (np.abs(matrix - previous) <= limits).all()
                if not settled or len(block) * rule_size(dim, finer) < 20_000:
                    degree, previous = finer, matrix
                if settled:
                    break
        return cls(space, data, block, degree)

    def on_block(self, block: Block) -> Equation:
        return Equation(self.space, self.data, block, self.degree)

    @property
    def measures(self) -> Floats:
        return self.space.mesh.cell_measures[self.block.cells]

    def matrix(self) -> Floats:
        """The whole local matrices, (n, n_local, n_local)."""
        matrix, mass = self.stiffness(), self.mass()
        if mass is not None:
            matrix[:, : mass.shape[1], : mass.shape[1]] += mass
        return matrix

    def stiffness(self) -> Floats:
        """(a∇w u, ∇w v), with the stabilizer or the short-face guard where there is one."""
        element = self.block.element.restored()
        matrix = self.energy(element.operators.gradient)
        weights = self.space.penalties(self.block)
        if len(rows := np.flatnonzero(weights.any(axis=1))):
            if (tensors := self.cell_diffusion()) is not None:
                weights = weights * np.einsum("nii->n", tensors)[:, None] / self.space.mesh.dim
            trace = element.operators.trace
            matrix[rows] += jump_penalty(trace if element.shared else trace[rows], weights[rows])
        return matrix

    def cell_diffusion(self) -> Floats | None:
        """a at one point inside each cell, (n, d, d)."""
        if self.data.diffusion is None:
            return None
        element, placement = self.block.element, self.block.placement
        largest = element.simplices[np.arange(len(element.volumes)), element.volumes.argmax(axis=1)]
        x = placement.physical(largest.mean(axis=1).T[:, :, None])
        return self.data.diffusion(x, placement.cells)[..., 0].transpose(2, 0, 1)

    def energy(self, fields: Floats) -> Floats:
        """∫ (J⁻ᵀ g)·a (J⁻ᵀ g') for columns g, g' of `fields`, (n or 1, d, n_r, m): (n, m, m)."""
        if self.data.diffusion_varies:
            return self._variable_energy(fields)
        count, dim, n_r, m = fields.shape
        roots = transposed(self.block.placement.inverses) * np.sqrt(self.measures)[:, None, None]
        if (tensors := self.cell_diffusion()) is not None:
            roots = np.linalg.cholesky(tensors).mT @ roots
        if count < len(roots):  # one shape: its d² matrices serve every cell
            pairs = (fields[0, :, None].mT @ fields[0]).reshape(dim**2, -1)
            return (gram(roots).reshape(-1, dim**2) @ pairs).reshape(-1, m, m)
        rows = (roots @ fields.reshape(count, dim, -1)).reshape(count, dim * n_r, m)
        return gram(rows)

    def _chunks(self, size: int) -> list[slice]:
        points = self.block.element.volumes.shape[1] * rule_size(self.space.mesh.dim, self.degree)
        return slices(len(self.block), 2 * CHUNK // (size * points))

    def _variable_energy(self, fields: Floats) -> Floats:
        assert self.data.diffusion is not None
        count, dim, n_r, m = fields.shape
        mapped = self.block.placement.inverses.mT @ fields.reshape(count, dim, -1)
        mapped = mapped.reshape(-1, dim, n_r, m)
        matrix = np.zeros((len(mapped), m, m))
        restored = self.block.restored()
        pairs = list(combinations_with_replacement(range(dim), 2))
        table = 1 if restored.element.shared else n_r
        for part in self._chunks(len(pairs) * table):
            block = restored.take(part)
            xi, weights = rule_on(block.element.simplices, block.element.volumes, self.degree)
            tensors = self.data.diffusion(block.placement.physical(xi), block.cells)
            present = [pair for pair in pairs if tensors[pair].any()]
            entries = np.stack([tensors[pair] * weights for pair in present])
            grams = block.element.weighted_grams(xi, entries, self.degree)[..., :n_r, :n_r]
            for (i, j), mass in zip(present, grams, strict=True):
                term = transposed(mapped[part, i]) @ mass @ mapped[part, j]
                matrix[part] += term if i == j else term + term.mT
        return matrix * self.measures[:, None, None]

    def mass(self) -> Floats | None:
        """(c u0, v0), (n, n_0, n_0)."""
        if self.data.reaction is None:
            return None
        parts = []
        for part in self._chunks(self.block.element.cell_basis.shape[1]):
            block = self.block.take(part)
            element = block.element
            xi, weights = rule_on(element.simplices, element.volumes, self.degree)
            phi = element.cell_basis @ monomials(xi, block.form.k).transpose(1, 0, 2)
            reaction = self.data.reaction(block.placement.physical(xi), block.cells)
            parts.append((phi * (reaction * weights)[:, None]) @ phi.mT)
        return np.concatenate(parts) * self.measures[:, None, None]

    def condense(self) -> tuple[Floats, Interior]:
        """Eliminate u0: the matrix S = A_bb − A_b0 A_00⁻¹ A_0b, and the way back to u0.

        For the Laplacian, translates of one cell have one matrix.
        """
        block, data = self.block, self.data
        plain = data.diffusion is None and data.reaction is None
        if plain and block.element.shared and (found := block.placement.translates()):
            models, labels = found
            short = self.space.short[block.placement.faces]
            if (short == short[models[labels]]).all():
                schur, interior = self.on_block(block.take(models))._condense()
                arrays = (schur, interior.inverse, interior.coupling)
                schur, inverse, coupling = (array.take(labels, axis=0) for array in arrays)
                return schur, Interior(inverse, coupling, None)
        return self._condense()

    def _condense(self) -> tuple[Floats, Interior]:
        matrix, mass = self.stiffness(), self.mass()
        n_0 = self.block.element.cell_basis.shape[1]
        inner = matrix[:, :n_0, :n_0]
        factor, definite = inverse_factor(inner if mass is None else inner + mass)
        if not definite.all():
            mesh = self.space.mesh
            cell = mesh.name_cell(self.block.cells[definite.argmin()])
            raise MethodError(
                f"{mesh.source}: the matrix of {cell}"
                " is singular in double precision. The cell is too thin, or the diffusion too "
                "anisotropic; mend the mesh there."
            )
        half = factor @ matrix[:, :n_0, n_0:]
        schur = gram(half)
        np.subtract(matrix[:, n_0:, n_0:], schur, out=schur)
        uptake = None if mass is None else mass[:, :, 0].copy()
        return schur, Interior(gram(factor), factor.mT @ half, uptake)


@dataclass(frozen=True, eq=False)
class Interior:
    """u0 = inverse @ load − coupling @ ub."""

    inverse: Floats  # (n, n_0, n_0)
    coupling: Floats  # (n, n_0, n_b)
    uptake: Floats | None  # (n, n_0): (c, v0), the matrix applied to the constant 1
