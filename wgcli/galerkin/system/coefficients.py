"""Integrals over a block of cells, weighted by a coefficient of the equation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np

from wgcli.galerkin.cell.filling import rule_on
from wgcli.galerkin.cell.operators import CHUNK, Operators
from wgcli.galerkin.cell.shapes import Rows
from wgcli.galerkin.space.blocks import Block, Space
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import gram, transposed
from wgcli.numerics.polynomials import monomials
from wgcli.numerics.quadrature import rule_size
from wgcli.problem.data import Field, ProblemData
from wgcli.support.threads import slices


@dataclass(frozen=True, eq=False)
class BlockForm:
    """All that the terms of the bilinear form need on one block."""

    space: Space
    data: ProblemData
    block: Block
    degree: int  # of the rule for variable coefficients

    @property
    def measures(self) -> Floats:
        return self.space.mesh.cell_measures[self.block.cells]

    @property
    def operators(self) -> Operators:
        return self.block.element.operators

    def take(self, rows: Rows) -> BlockForm:
        return replace(self, block=self.block.take(rows))

    def restored(self) -> BlockForm:
        """With operators that were dropped computed again, once for all terms."""
        return replace(self, block=replace(self.block, element=self.block.element.restored()))


def cell_diffusion(form: BlockForm) -> Floats | None:
    """a at one point inside each cell, (n, d, d); None for the identity."""
    if form.data.diffusion is None:
        return None
    element, placement = form.block.element, form.block.placement
    largest = element.simplices[np.arange(len(element.volumes)), element.volumes.argmax(axis=1)]
    x = placement.physical(largest.mean(axis=1).T[:, :, None])
    return form.data.diffusion(x, placement.cells)[..., 0].transpose(2, 0, 1)


def weighted_gram(form: BlockForm, fields: Floats) -> Floats:
    """∫_T (J⁻ᵀ g)·a (J⁻ᵀ g') for columns g, g' of `fields`, (n or 1, d, n_r, m): (n, m, m)."""
    if form.data.diffusion and form.data.diffusion_varies:
        return _gram_by_rule(form, form.data.diffusion, fields)
    count, dim, n_r, m = fields.shape
    roots = transposed(form.block.placement.inverses) * np.sqrt(form.measures)[:, None, None]
    if (tensors := cell_diffusion(form)) is not None:
        roots = np.linalg.cholesky(tensors).mT @ roots
    if count < len(roots):  # one shape: its d² matrices serve every cell
        pairs = (fields[0, :, None].mT @ fields[0]).reshape(dim**2, -1)
        return (gram(roots).reshape(-1, dim**2) @ pairs).reshape(-1, m, m)
    rows = (roots @ fields.reshape(count, dim, -1)).reshape(count, dim * n_r, m)
    return gram(rows)


def _gram_by_rule(form: BlockForm, diffusion: Field, fields: Floats) -> Floats:
    count, dim, n_r, m = fields.shape
    mapped = form.block.placement.inverses.mT @ fields.reshape(count, dim, -1)
    mapped = mapped.reshape(-1, dim, n_r, m)
    matrix = np.zeros((len(mapped), m, m))
    restored = form.block.restored()
    pairs = list(combinations_with_replacement(range(dim), 2))
    table = 1 if restored.element.shared else n_r
    for part in _chunks(form, len(pairs) * table):
        block = restored.take(part)
        xi, weights = rule_on(block.element.simplices, block.element.volumes, form.degree)
        tensors = diffusion(block.placement.physical(xi), block.cells)
        present = [pair for pair in pairs if tensors[pair].any()]
        entries = np.stack([tensors[pair] * weights for pair in present])
        grams = block.element.weighted_grams(xi, entries, form.degree)[..., :n_r, :n_r]
        for (i, j), mass in zip(present, grams, strict=True):
            term = transposed(mapped[part, i]) @ mass @ mapped[part, j]
            matrix[part] += term if i == j else term + term.mT
    return matrix * form.measures[:, None, None]


def weighted_mass(form: BlockForm, weight: Field) -> Floats:
    """∫_T weight φ_a φ_b for the basis of v0, (n, n_0, n_0)."""
    parts = []
    for part in _chunks(form, form.block.element.cell_basis.shape[1]):
        block = form.block.take(part)
        element = block.element
        xi, weights = rule_on(element.simplices, element.volumes, form.degree)
        phi = element.cell_basis @ monomials(xi, block.variant.k).transpose(1, 0, 2)
        values = weight(block.placement.physical(xi), block.cells)
        parts.append((phi * (values * weights)[:, None]) @ phi.mT)
    return np.concatenate(parts) * form.measures[:, None, None]


def _chunks(form: BlockForm, numbers_per_point: int) -> list[slice]:
    points = form.block.element.volumes.shape[1] * rule_size(form.space.mesh.dim, form.degree)
    return slices(len(form.block), 2 * CHUNK // (numbers_per_point * points))
