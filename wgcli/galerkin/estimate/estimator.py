"""η_T on each cell. Their root sum of squares, η, estimates the energy of u − u0.

Each docstring gives a term of η_T². The weights are those of `Scales`.
"""

import numpy as np

from wgcli.galerkin.cell.filling import rule_on
from wgcli.galerkin.estimate.oscillation import boundary_oscillation, source_oscillation
from wgcli.galerkin.estimate.scales import JUMP_WEIGHT, Scales
from wgcli.galerkin.function import WeakFunction
from wgcli.galerkin.narrow.integrand import weighted_sums
from wgcli.galerkin.space.projection import FaceTiles, face_chunks
from wgcli.galerkin.system.coefficients import BlockForm, weighted_gram
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.dense import apply
from wgcli.support.threads import map_chunks

# It brings the effectivity of the stabilized scheme from up to 2.5 into the range of the others.
_STABILIZER_WEIGHT = 0.5


def estimator(u: WeakFunction, scales: Scales, sources: list[Floats]) -> Floats:
    """η_T. `sources` is what `project_source` gave for the blocks."""
    squares = np.empty(u.mesh.n_cells)

    def add(light: BlockForm) -> None:
        form = light.restored()
        squares[form.block.cells] = gradient_gap(u, form) + trace_gap(u, form, scales)

    map_chunks(add, u.forms)
    if u.hides_jumps:
        squares += jumps(u, scales)
    squares += boundary_oscillation(u, scales, squares)
    squares += source_oscillation(u, scales, squares, sources)
    return np.sqrt(squares)


def gradient_gap(u: WeakFunction, form: BlockForm) -> Floats:
    """‖a^½ (∇w u_h − ∇u0)‖²_T."""
    gap = u.gradient_gap(form.block)
    return np.abs(weighted_gram(form, gap.reshape(len(gap), u.mesh.dim, -1, 1))[:, 0, 0])


def trace_gap(u: WeakFunction, form: BlockForm, scales: Scales) -> Floats | float:
    """½ s_T(u_h, u_h) + √(c n·an) ‖Q_b u0 − ub‖²_∂T.

    The first is the stabilizer. The second is the energy of a layer that is thinner than the cell.
    """
    block, strengths = form.block, form.space.strengths(form.block)
    if not strengths.any() and not u.data.reaction:
        return 0.0
    cells, faces = block.cells[:, None], block.placement.faces
    layers = np.sqrt(scales.reaction[cells]) * scales.across(cells, faces)
    weights = _STABILIZER_WEIGHT * strengths * form.space.penalties(block)
    weights += layers * u.mesh.face_measures[faces]
    local, n_0 = u.local_values(block), u.cell_values.shape[1]
    gaps = apply(form.operators.trace, local[:, :n_0]) - local[:, n_0:]
    return np.einsum("nf,nfa->n", weights, np.square(gaps).reshape(*faces.shape, -1))


def jumps(u: WeakFunction, scales: Scales) -> Floats:
    """Half of γ λ ‖[u0]‖²_F on each inner face."""
    mesh, degree = u.mesh, 2 * u.method.k
    xi, weights = rule_on(np.eye(mesh.dim)[None, None], np.ones((1, 1)), degree)
    inner = np.flatnonzero(mesh.face_cells[:, 1] >= 0)

    def work(chunk: Ints) -> tuple[Ints, Floats]:
        tiles = FaceTiles(u.space, chunk, u.data.source, 0.0)
        x, cells = tiles.physical(slice(None), xi), mesh.face_cells[tiles.faces].T
        squares = weighted_sums((u.values(x, cells[0]) - u.values(x, cells[1])) ** 2, weights)
        softer = scales.layer(cells, tiles.faces[None].repeat(2, axis=0)).min(axis=0)
        return cells.ravel(), np.tile(JUMP_WEIGHT / 2 * softer * tiles.measures * squares, 2)

    total = np.zeros(mesh.n_cells)
    for cells, parts in map_chunks(work, face_chunks(u.space, inner, degree)):
        np.add.at(total, cells, parts)
    return total
