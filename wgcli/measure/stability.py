"""The best constants in c1 ‖v‖_{1,h} ≤ ‖∇w v‖ ≤ c2 ‖v‖_{1,h}, over all cells."""

from dataclasses import dataclass

import numpy as np

from wgcli.checks import cost
from wgcli.core.space import Block, Degrees, Space
from wgcli.measure.norms import jump_rows
from wgcli.mesh.mesh import Mesh
from wgcli.method import Method, Variant
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.dense import inverse_factor


@dataclass(frozen=True, eq=False)
class Stability(Degrees):
    """Where a cell takes the stabilized form, ‖∇w v‖ includes its stabilizer."""

    c1: float
    c2: float


def _physical(fields: Floats, block: Block, measures: Floats) -> Floats:
    """Rows R with |R v|² = ∫ |J⁻ᵀ g v|², for fields g, (n or 1, d, coefficients, m)."""
    count, dim, _, m = fields.shape
    rows = (block.placement.inverses.mT @ fields.reshape(count, dim, -1)).reshape(len(block), -1, m)
    return np.sqrt(measures)[:, None, None] * rows


def stability_of(mesh: Mesh, method: Method) -> Stability:
    """c1 and c2 are the least and the greatest of ‖∇w v‖_T / ‖v‖_{1,h,T}, for v not constant."""
    cost.check_mesh(mesh, method)
    space = Space.on(mesh, method)

    def extremes(block: Block) -> tuple[tuple[Ints, Variant, int], float, float]:
        operators, measures = block.element.operators, mesh.cell_measures[block.cells]
        rows, weights = jump_rows(block, space.face_weights(block))
        jumps = np.sqrt(weights)[:, :, None] * rows
        energy = _physical(operators.gradient, block, measures)
        if block.variant.stabilized:
            energy = np.concatenate([energy, jumps], axis=1)
        norm, n_0 = jumps.mT @ jumps, operators.trace.shape[2]
        slopes = _physical(operators.derivative, block, measures)
        norm[:, :n_0, :n_0] += slopes.mT @ slopes
        # Both forms vanish on the constants, so the mean of v0 may be held at zero.
        factor = inverse_factor(norm[:, 1:, 1:])[0]
        # Singular values resolve the tiny c1 of a short face, which eigenvalues would square away.
        spectrum = np.linalg.svd(energy[:, :, 1:] @ factor.mT, compute_uv=False)
        least = spectrum[:, -1].min() if spectrum.shape[1] == factor.shape[1] else 0.0
        return (block.cells, block.variant, block.weak), least, spectrum[:, 0].max()

    chosen, lows, highs = zip(*space.map_blocks(extremes), strict=True)
    return Stability(**vars(space.summary(list(chosen))), c1=float(min(lows)), c2=float(max(highs)))
