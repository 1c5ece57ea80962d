"""The weak gradient, as a matrix on the local unknowns: those of v0, then of vb face by face.

The basis φ of P_r is orthonormal in the mean. So each term below, divided by |T|, is a part of the
coefficients of ∇w v, as (n, d, n_r, unknowns) for n shapes.
"""

import numpy as np

from wgcli.cell.moments import Moments
from wgcli.method import Variant
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import transposed
from wgcli.numerics.polynomials import dimension


def weak_gradient(shape: Moments, variant: Variant) -> Floats:
    """(∇w v, φ)_T = (∇v0, φ)_T + <vb − v0, φ·n>_∂T for all φ in [P_r(T)]^d.

    The projected forms put Q_b v0 for v0 in the last term.
    """
    of_vb = face_term(shape)
    if variant.projected or variant.q == variant.k:  # for q = k, Q_b v0 is v0
        of_v0 = projected_trace_term(shape, of_vb)
    else:
        of_v0 = trace_term(shape)
    return np.concatenate([cell_term(shape, variant) - of_v0, of_vb], axis=-1)


def cell_term(shape: Moments, variant: Variant) -> Floats:
    """(∇v0, φ)_T, which is zero for φ beyond degree k − 1."""
    n, dim, _, n_0 = shape.derivative.shape
    term, below = np.zeros((n, dim, shape.n_r, n_0)), dimension(dim, variant.k - 1)
    term[:, :, :below] = shape.derivative[:, :, :below]
    return term


def face_term(shape: Moments) -> Floats:
    """<vb, φ·n>_∂T = Σ_F |F| n_F mean_F(vb φ)."""
    return np.multiply(shape.fluxes[:, :, None], shape.on_faces[:, None], order="C")


def projected_trace_term(shape: Moments, of_vb: Floats) -> Floats:
    """<Q_b v0, φ·n>_∂T: the face term, applied to vb = Q_b v0."""
    n, dim, n_r, n_b = of_vb.shape
    return (of_vb.reshape(n, dim * n_r, n_b) @ shape.trace).reshape(n, dim, n_r, -1)


def trace_term(shape: Moments) -> Floats:
    """<v0, φ·n>_∂T, by a rule on the faces."""
    phi, normal_weights = shape.at_face_points()
    v0 = transposed(phi[:, None, : shape.n_0])
    return (phi[:, None] @ (normal_weights[..., None] * v0))[:, :, : shape.n_r]
