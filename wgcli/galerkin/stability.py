"""The best constants in c1 ‖v‖_{1,h} ≤ ‖∇w v‖ ≤ c2 ‖v‖_{1,h}, over all cells."""

from dataclasses import dataclass

import numpy as np

from wgcli.arrays import Floats, Ints
from wgcli.dense import inverse_factor
from wgcli.galerkin import cost
from wgcli.galerkin.element import Form
from wgcli.galerkin.method import Method
from wgcli.galerkin.norms import jump_rows
from wgcli.galerkin.space import Block, Degrees, Space
from wgcli.mesh.core import Mesh


@dataclass(frozen=True, eq=False)
class Stability(Degrees):
    """Where a cell takes the stabilized form, ‖∇w v‖ includes its stabilizer."""

    c1: float
    c2: float


def _gram(fields: Floats, block: Block, measures: Floats) -> Floats:
    """∫ |J⁻ᵀ g|² as a matrix, for fields g, (n or 1, d, coefficients, m)."""
    count, dim, _, m = fields.shape
    rows = (block.placement.inverses.mT @ fields.reshape(count, dim, -1)).reshape(len(block), -1, m)
    return measures[:, None, None] * (rows.mT @ rows)


def stability_of(mesh: Mesh, method: Method) -> Stability:
    cost.check_mesh(mesh, method)
    space = Space.on(mesh, method)

    def extremes(block: Block) -> tuple[tuple[Ints, Form, int], float, float]:
        operators, measures = block.element.operators, mesh.cell_measures[block.cells]
        rows, weights = jump_rows(block, space.face_weights(block))
        norm = rows.mT @ (weights[:, :, None] * rows)
        energy = _gram(operators.gradient, block, measures)
        if block.form.stabilized:
            energy += norm
        n_0 = operators.trace.shape[2]
        norm[:, :n_0, :n_0] += _gram(operators.derivative, block, measures)
        # Both forms vanish on the constants, so the mean of v0 may be held at zero.
        factor = inverse_factor(norm[:, 1:, 1:])[0]
        spectrum = np.linalg.eigvalsh(factor @ energy[:, 1:, 1:] @ factor.mT)
        return (block.cells, block.form, block.weak), spectrum[:, 0].min(), spectrum[:, -1].max()

    chosen, lows, highs = zip(*space.map_blocks(extremes), strict=True)
    c1, c2 = float(np.sqrt(max(min(lows), 0.0))), float(np.sqrt(max(highs)))
    return Stability(**vars(space.summary(list(chosen))), c1=c1, c2=c2)
