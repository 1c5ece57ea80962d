"""The round-off in the values of a load whose large terms cancel, as λ∇div u or ∇p may.

It is measured. Over a tiny step, the second difference of a smooth function is round-off alone.
"""

from dataclasses import replace

import numpy as np

from wgcli.core.loads import Load
from wgcli.core.projection import at_centres, by_cell, components_of
from wgcli.core.space import Space
from wgcli.integrate.datum import Datum
from wgcli.numerics.arrays import Floats, Ints
from wgcli.problem.data import ProblemData

_EPS = float(np.finfo(float).eps)
_MOST = 1e3 * _EPS  # The round-off is at most this share of the terms that cancel.
_STEP = 1e-11  # The step is this share of the domain's width.


def jitter_of(space: Space, data: ProblemData, scales: tuple[float, float]) -> Load:
    """A load of the size of the round-off in the source and in the data of the flux conditions.

    The `scales` of the flux and of the terms of f bound it, since a point may lie on a jump.
    """
    found, mesh = Load.zero(space), space.mesh
    step = _STEP * mesh.width * np.sqrt(np.arange(2, mesh.dim + 2))
    of_source = _jitter(data.source, step)
    sizes = by_cell(space.blocks, [block.values_inside(of_source) for block in space.blocks])
    sizes = np.minimum(sizes, _MOST * scales[1])
    found.on_cells[:, : space.components] = sizes * mesh.cell_measures[:, None]
    for part in data.boundary:
        for i, g in enumerate(components_of(space, part.load)) if part.load else ():
            sizes = np.nan_to_num(at_centres(space, part.faces, _jitter(g, step)))
            sizes = np.minimum(sizes, _MOST * scales[0])
            found.on_faces[part.faces, i] = sizes * mesh.face_measures[part.faces]
    return found


def _jitter(datum: Datum, step: Floats) -> Datum:
    def values(x: Floats, *place: Floats | Ints) -> Floats:
        shift = step[:, None, None]
        before, here, after = (datum.values(y, *place) for y in (x - shift, x, x + shift))
        return np.abs((after - here) - (here - before)) + _EPS * np.abs(here)

    return replace(datum, values=values)
