"""η_T on each cell. Their root sum of squares, η, estimates the energy of u − u0.

Each docstring gives a term of η_T². The weights are those of `Scales`.
"""

import numpy as np

from wgcli.cell.shapes import rule_on
from wgcli.core.equation import Approximation
from wgcli.core.forms import BlockForm
from wgcli.core.projection import FaceTiles, face_chunks
from wgcli.core.terms import Stabilizer, energy_of
from wgcli.equations.elliptic.estimate.oscillation import (
    boundary_oscillation,
    jump_misfit,
    source_oscillation,
)
from wgcli.equations.elliptic.estimate.scales import JUMP_WEIGHT, Scales, scales_of
from wgcli.equations.elliptic.upwind import Upwind
from wgcli.integrate.datum import Datum
from wgcli.integrate.integrand import weighted_sums
from wgcli.mesh.geometry import vertex_averages
from wgcli.mesh.mesh import Mesh
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.support.threads import map_chunks

# This brings the effectivity of the stabilized scheme from up to 2.5 into the range of the others.
_STABILIZER_WEIGHT = 0.5


def estimator(u: Approximation) -> tuple[Floats, float]:
    """η_T, and how far η may be out."""
    squares, fixed, scales = np.empty(u.mesh.n_cells), u.fixed_faces(), scales_of(u)

    def add(form: BlockForm) -> None:
        form, cells = form.restored(), form.block.cells
        gaps = (gradient_gap(u, form) + stabilizer_gap(u, form)) * scales.damping(cells)
        squares[cells] = gaps + boundary_layers(u, form, scales, fixed) + upwinding(u, form)

    map_chunks(add, u.forms)
    if u.hides_trace_gaps or u.form.mass:
        squares += inner_jumps(u, scales)
    of_boundary = boundary_oscillation(u, scales, squares)
    squares += of_boundary.squares
    of_source = source_oscillation(u, scales, squares)
    squares += of_source.squares
    total = squares.sum()
    error = np.sqrt(total + of_boundary.error + of_source.error) - np.sqrt(total)
    return np.sqrt(squares), float(error)


def weights_near_jumps(mesh: Mesh, places: Floats) -> Floats:
    """(ρ_T / ρ)^½, with ρ_T the reach of T from the nearest place, (n, d), and ρ the largest.

    Where the Dirichlet data jump, η_T does not fall as T shrinks. With these weights it does, and
    estimates an energy that is finite.
    """
    from scipy.spatial import KDTree

    reaches = KDTree(places).query(vertex_averages(mesh))[0] + mesh.cell_diameters
    return np.sqrt(reaches / reaches.max())


def gradient_gap(u: Approximation, form: BlockForm) -> Floats:
    """‖a^½ (∇w u_h − ∇u0)‖²_T."""
    return np.abs(energy_of(form, u.gradient_gap(form.block)))


def stabilizer_gap(u: Approximation, form: BlockForm) -> Floats | float:
    """½ s_T(u_h, u_h), which is next to nothing unless the cell is stabilized."""
    term = next(term for term in form.whole.terms if isinstance(term, Stabilizer))
    if (weights := term.face_weights(form)) is None:
        return 0.0
    return (
        _STABILIZER_WEIGHT * term.factor * _weighted_squares(u.penalised_gaps(form.block), weights)
    )


def upwinding(u: Approximation, form: BlockForm) -> Floats | float:
    """½ ‖|b·n|^½ (Q_b u0 − ub)‖²_∂T. It is also the energy of a layer that the outflow hides."""
    terms = [term for term in form.whole.terms if isinstance(term, Upwind)]
    return terms[0].energy(form, u.trace_gaps(form.block)) if terms else 0.0


def boundary_layers(
    u: Approximation, form: BlockForm, scales: Scales, fixed: Bools
) -> Floats | float:
    """μ‖Q_b u0 − ub‖²_F on each Dirichlet face."""
    cells, faces = form.block.cells[:, None], form.block.placement.faces
    if not u.form.mass or not fixed[faces].any():
        return 0.0
    weights = scales.layer_weight(cells, faces) * u.mesh.face_measures[faces]
    return _weighted_squares(u.trace_gaps(form.block), np.where(fixed[faces], weights, 0.0))


def _weighted_squares(gaps: Floats, weights: Floats) -> Floats:
    """Σ_F weights_F mean_F(gaps²)."""
    return np.einsum("nf,nfa->n", weights, np.square(gaps))


def inner_jumps(u: Approximation, scales: Scales) -> Floats:
    """Half of (γ λ + μ/2) ‖[u0]‖²_F on each inner face, with γ = 0 if ∇w sees all of u0."""
    mesh, degree, gamma = u.mesh, 2 * u.degree, JUMP_WEIGHT if u.hides_trace_gaps else 0.0
    xi, weights = rule_on(np.eye(mesh.dim)[None, None], np.ones((1, 1)), degree)

    def on_chunk(task: tuple[Ints, Datum]) -> tuple[Ints, Floats]:
        tiles = FaceTiles(u.space, *task, 0.0)
        cells = mesh.face_cells[tiles.faces].T
        squares = weighted_sums(tiles.values(slice(None), xi) ** 2, weights)
        both = gamma * scales.misfit_weight(cells, tiles.faces)
        both = both + scales.layer_weight(cells, tiles.faces) / 2
        return cells.ravel(), np.tile(both.min(axis=0) * tiles.measures * squares / 2, 2)

    total = np.zeros(mesh.n_cells)
    for cells, parts in map_chunks(on_chunk, _inner_faces(u, degree)):
        np.add.at(total, cells, parts)
    return total


def _inner_faces(u: Approximation, degree: int) -> list[tuple[Ints, Datum]]:
    """Chunks of the inner faces, each with [u0], less the prescribed jump on an interface."""
    plain, parts = u.mesh.face_cells[:, 1] >= 0, []
    for interface in u.data.interfaces:
        plain[interface.faces] = False
        parts.append((interface.faces, jump_misfit(u, interface)))
    parts.append((np.flatnonzero(plain), jump_misfit(u, None)))
    return [(own, jump) for faces, jump in parts for own in face_chunks(u.space, faces, degree)]
