"""What is left to do on floating parts once the system is solved."""

import numpy as np

from wgcli.galerkin.inverse import Inverse
from wgcli.galerkin.space.projection import project_on_cells
from wgcli.galerkin.system.face_system import FaceSystem
from wgcli.numerics.arrays import Floats


def rebalance(inverse: Inverse, correction: Floats, tolerance: float) -> tuple[Floats, list[str]]:
    """Make the data compatible with a flow, in the loads and in the correction.

    No sum of the data tells how. But compatible data leave the springs unloaded, so the constant
    that does that is taken off the source. Gives it for each cell, with warnings.
    """
    system, cells = inverse.system, inverse.system.cells
    assert system.floating and system.springs
    floating, held, mesh = system.floating, system.springs[0], cells.space.mesh
    lift = inverse.on_faces(system.condensed(system.loads_of(floating.labels >= 0)), tolerance)
    excess = correction[held, 0] / lift[held, 0]
    sources = [(block.cells, load) for block, load in zip(cells.blocks, system.loads, strict=True)]
    warnings = [] if cells.data.exact else floating.judge(excess, sources, system.inflows)
    removed = np.append(excess, 0.0)[floating.labels]
    correction -= removed[mesh.face_cells[:, 0], None] * lift
    for load, less in zip(system.loads, system.loads_of(removed), strict=True):
        load -= less
    return removed, warnings


def constants(system: FaceSystem, cell_values: Floats) -> Floats:
    """What to add on each cell, so that u0 has the mean of u, or 0 if u is unknown."""
    cells, gaps = system.cells, -cell_values[:, 0]
    assert system.floating
    if cells.data.exact:
        exact, scale = cells.data.exact, cells.guess.scale
        found = project_on_cells(cells.space, cells.blocks, exact, scale, "the exact solution")
        for block, means in zip(cells.blocks, found.means, strict=True):
            gaps[block.cells] += means[:, 0]
    return system.floating.means(gaps * cells.space.mesh.cell_measures)
