"""The norms of u − u_h. Each docstring gives the square of its norm on one cell.

In them a is the metric of the space, and c the weight of the form's term in u0 and v0.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from wgcli.cell.element import trace_remainders
from wgcli.cell.shapes import Rows
from wgcli.core.blocks import Block
from wgcli.core.forms import BlockForm
from wgcli.core.terms import energy_of
from wgcli.measure.sample import ErrorSample
from wgcli.measure.solution import Solution
from wgcli.method import NATURAL, PRESSURE, STRESS, TRIPLE_BAR
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import apply
from wgcli.numerics.polynomials import dimension


def l2(e: ErrorSample) -> Floats:
    """‖u − u0‖²_T."""
    return e.mean_square(e.error)


def h1(e: ErrorSample) -> Floats:
    """‖∇(u − u0)‖²_T."""
    return e.mean_square(e.gradient_error)


def energy(e: ErrorSample) -> Floats:
    """‖a^½ (Q_r∇u − ∇w u_h)‖²_T.

    For a solid it is ‖(2μ)^½ (Q_r ε(u) − ε_w u_h)‖²_T + ‖λ^½ (Q_k div u − div_w u_h)‖²_T, and for a
    plate ‖Q_rΔu − Δw u_h‖²_T.
    """
    return np.hstack([e.derivative_error(), e.divergence_error()])


def stress(e: ErrorSample) -> Floats:
    """‖σ(u) − σ_h‖²_T, where σ_h = 2μ ε_w u_h − p_h I."""
    return e.mean_square(e.stress_error())


def pressure(e: ErrorSample) -> Floats:
    """‖p − p_h‖²_T."""
    return e.mean_square(e.pressure_error())


def l2_projected(e: ErrorSample) -> Floats:
    """‖Q_0 u − u0‖²_T."""
    return e.cell_error()


def energy_projected(e: ErrorSample) -> Floats:
    """‖a^½ ∇w(Q_h u − u_h)‖²_T, where Q_h u = {Q_0 u, Q_b u}."""
    return e.weak_gradient(e.local_error())


def triple_bar(e: ErrorSample) -> Floats:
    """a_T(Q_h u − u_h, Q_h u − u_h), with every term of the form and the stabilizer."""
    return e.local_error()


def natural(e: ErrorSample) -> Floats:
    """‖a^½ ∇(u − u0)‖²_T + ‖|c|^½ (u − u0)‖²_T. The estimator aims at this and `face_energy`."""
    return e.mean_energy(e.gradient_error) + e.mean_mass(e.error)


def h1_discrete(solution: Solution, block: Block, h1_squares: Floats) -> Floats:
    """‖∇(u − u0)‖²_T + h_T⁻¹‖u0 − ub‖²_∂T, with Q_b u0 for u0 in the projected forms."""
    rows, weights = trace_gap_rows(block, solution.space.face_weights(block))
    gaps = sum(apply(rows, own.local_values(block)) ** 2 for own in solution.components)
    return h1_squares + (weights * gaps).sum(axis=1)


class Gives(Enum):
    """What a norm's function gives on each cell. It is linear in the rule's weights."""

    MEAN_SQUARE = auto()
    POLYNOMIAL = auto()  # It is in P_k, and is still to be squared.
    FIELD = auto()  # It is in [P_r]^d, and is still to be squared with the weight a.
    UNKNOWNS = auto()  # It is the local unknowns of a function, which the form is still to square.


@dataclass(frozen=True)
class Norm:
    """One of the functions above, with what it needs and what it gives."""

    integrand: Callable[[ErrorSample], Floats]
    gives: Gives
    needs_gradient: bool = False  # Whether it needs ∇u.
    needs_faces: bool = False  # Whether it needs Q_b u.

    def width(self, u: Solution, block: Block) -> int:
        """How many numbers the integrand gives for a cell."""
        dim, space = u.mesh.dim, u.space
        if self.gives is Gives.UNKNOWNS:
            return space.cell_size + block.element.shapes.n_faces * space.face_size
        if self.gives is Gives.FIELD:
            entries = 1 if block.slopes else dim * space.components
            return entries * dimension(dim, block.variant.r) + (
                0 if u.moduli is None else space.pressure_size
            )
        return space.cell_size if self.gives is Gives.POLYNOMIAL else 1

    def squares(self, u: Solution, form: BlockForm, rows: Rows, means: Floats) -> Floats:
        """The square of the norm on these cells, from what the integrand gave for them."""
        if self.gives is Gives.FIELD:
            return _energy(u, form.take(rows), means)
        if self.gives is Gives.UNKNOWNS:
            own = replace(form, block=form.block.restored(rows))
            return np.einsum("na,na->n", means, own.times(means))
        is_square = self.gives is Gives.MEAN_SQUARE
        measures = form.space.mesh.cell_measures[form.block.cells[rows]]
        return measures * (means[:, 0] if is_square else np.einsum("na,na->n", means, means))


def _energy(u: Solution, form: BlockForm, means: Floats) -> Floats:
    if u.moduli is None:
        return energy_of(form, means)
    gradients, divergences = np.hsplit(means, [-u.space.pressure_size])
    dilation = np.einsum("na,nab,nb->n", divergences, u.moduli[form.block.cells], divergences)
    return np.abs(energy_of(form, gradients) + form.measures * dilation)


# These norms are integrals of u. `h1_discrete` adds to `h1` only what needs no such integral.
INTEGRATED = {
    "l2": Norm(l2, Gives.MEAN_SQUARE),
    "h1": Norm(h1, Gives.MEAN_SQUARE, needs_gradient=True),
    "energy": Norm(energy, Gives.FIELD, needs_gradient=True),
    "l2_projected": Norm(l2_projected, Gives.POLYNOMIAL),
    "energy_projected": Norm(energy_projected, Gives.FIELD, needs_faces=True),
    TRIPLE_BAR: Norm(triple_bar, Gives.UNKNOWNS, needs_faces=True),
    STRESS: Norm(stress, Gives.MEAN_SQUARE, needs_gradient=True),
    PRESSURE: Norm(pressure, Gives.MEAN_SQUARE, needs_gradient=True),
    NATURAL: Norm(natural, Gives.MEAN_SQUARE, needs_gradient=True),
}


def trace_gap_rows(block: Block, face_weights: Floats) -> tuple[Floats, Floats]:
    """Rows R, (n or 1, m, n_local), and weights w, (n, m), for weights on the faces, (n, N).

    Σ w (R v)² is the weighted sum of the faces' mean squares of v0 − vb, or of Q_b v0 − vb in the
    projected forms, or of the gaps that the scheme defines.
    """
    block = block.restored()
    element, variant, rows = block.element, block.variant, block.gaps
    weights = np.repeat(face_weights, rows.shape[1] // face_weights.shape[1], axis=1)
    if variant.projected or variant.q >= variant.k or block.scheme.defines("gaps"):
        return rows, weights
    remainders, faces = trace_remainders(element)
    remainders = np.pad(remainders, ((0, 0), (0, 0), (0, rows.shape[1])))
    more = np.take_along_axis(face_weights, faces, axis=1)
    return np.concatenate([rows, remainders], axis=1), np.concatenate([weights, more], axis=1)
