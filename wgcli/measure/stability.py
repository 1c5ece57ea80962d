"""The best constants in c1 ‖v‖_{1,h} ≤ ‖∇w v‖ ≤ c2 ‖v‖_{1,h}, over all cells."""

from dataclasses import dataclass

import numpy as np

from wgcli.core.blocks import Block
from wgcli.core.degrees import Degrees
from wgcli.core.fields import Image, cell_grad, grad, rows_of
from wgcli.core.space import Space
from wgcli.measure.norms import trace_gap_rows
from wgcli.mesh.mesh import Mesh
from wgcli.method import Method
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import inverse_factor


@dataclass(frozen=True, eq=False)
class Stability(Degrees):
    """The degrees on a mesh, with c1 and c2. On a stabilized cell ‖∇w v‖ includes s(v, v)."""

    c1: float
    c2: float


def _rows(image: Image, block: Block, measures: Floats) -> Floats:
    """Rows R with |R v|² = ∫_T |the image of v|² on each cell."""
    rows = rows_of(image.tensors(block), image.matrices(block))
    return np.sqrt(measures)[:, None, None] * rows.reshape(len(block), -1, rows.shape[3])


def stability_of(mesh: Mesh, method: Method) -> Stability:
    """c1 and c2 are the least and the greatest of ‖∇w v‖_T / ‖v‖_{1,h,T}, for v not constant."""
    space = Space(mesh, method)

    def extremes(block: Block) -> tuple[float, float]:
        measures = mesh.cell_measures[block.cells]
        rows, weights = trace_gap_rows(block, space.face_weights(block))
        gaps = np.sqrt(weights)[:, :, None] * rows
        energy = _rows(grad(space.unknown), block, measures)
        if block.variant.stabilized:
            roots = np.sqrt(space.strengths[block.cells, None, None])
            energy = np.concatenate([energy, roots * gaps], axis=1)
        norm, n_0 = gaps.mT @ gaps, space.cell_size
        slopes = _rows(cell_grad(space.unknown), block, measures)
        norm[:, :n_0, :n_0] += slopes.mT @ slopes
        # Both forms vanish on the constants, so the mean of v0 may be held at zero.
        factor = inverse_factor(norm[:, 1:, 1:])[0]
        # Singular values resolve the tiny c1 of a short face, which eigenvalues would square away.
        spectrum = np.linalg.svd(energy[:, :, 1:] @ factor.mT, compute_uv=False)
        least = spectrum[:, -1].min() if spectrum.shape[1] == factor.shape[1] else 0.0
        return least, spectrum[:, 0].max()

    lows, highs = zip(*space.map_blocks(extremes), strict=True)
    return Stability(**vars(space.degrees()), c1=float(min(lows)), c2=float(max(highs)))
