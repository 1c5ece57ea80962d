"""How far round-off, and integrals that were not resolved, may have moved a solution."""

import numpy as np

from wgcli.galerkin.inverse import Inverse
from wgcli.galerkin.resonance import Resonance
from wgcli.galerkin.solution import Shift
from wgcli.numerics.arrays import Floats


def effect_of(
    inverse: Inverse, resonance: Resonance | None, on_cells: list[Floats], on_faces: Floats
) -> Floats:
    """How far loads of these sizes can move u0.

    Loads of one sign move it most, unless a mode resonates: then those with its signs may.
    """
    moved = inverse.response(on_cells, on_faces)[0]
    if not resonance:
        return moved
    mode, pairs = resonance.mode, zip(on_cells, inverse.system.cells.blocks, strict=False)
    signed = [load * np.sign(mode.cell_values[block.cells]) for load, block in pairs]
    other = inverse.response(signed, on_faces * np.sign(mode.face_values))[0]
    return other if np.abs(other).max() > np.abs(moved).max() else moved


def doubt_of(inverse: Inverse, resonance: Resonance | None, cell_values: Floats) -> Shift | None:
    """How far unresolved integrals may have moved u0."""
    system = inverse.system
    if not system.load_doubts + system.other_doubts:
        return None
    moved = effect_of(inverse, resonance, *system.gaps) if system.load_doubts else 0 * cell_values
    unbounded = [doubt for doubt in system.load_doubts if np.isinf(doubt.shares).any()]
    worst = max(unbounded + system.other_doubts, key=lambda d: d.shares.max(), default=None)
    share = float(worst.shares.max()) if worst else 0.0
    by_share = min(share, 1.0) * cell_values
    is_by_share = worst and (share >= 1 or np.abs(by_share).max() >= np.abs(moved).max())
    reason = worst.reason if worst and is_by_share else system.load_doubts[0].reason
    return Shift(np.abs(moved) + np.abs(by_share), share >= 1, reason)
