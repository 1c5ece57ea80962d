"""A solution's values, gradients, pressure and stress at points, with an axis for the components.

Points are given as x, (d, n, m), with row i in the cell cells[i]. A scalar has one component.
"""

import numpy as np

from wgcli.core.equation import Approximation
from wgcli.core.function import WeakFunction
from wgcli.numerics.arrays import Floats, Ints


def values_of(u: WeakFunction, x: Floats, cells: Ints) -> Floats:
    """u0, (components, n, m)."""
    return np.stack([own.values(x, cells) for own in u.components])


def gradients_of(u: WeakFunction, x: Floats, cells: Ints) -> Floats:
    """∇u0, (components, d, n, m)."""
    return np.stack([own.gradients(x, cells) for own in u.components])


def weak_gradients_of(u: WeakFunction, x: Floats, cells: Ints) -> Floats:
    """∇w u_h, (components, d, n, m)."""
    return np.stack([own.weak_gradients(x, cells) for own in u.components])


def exact_of(u: Approximation, x: Floats, cells: Ints) -> tuple[Floats, Floats]:
    """The exact u and ∇u, laid out as those of u0 are."""
    assert u.data.exact_with_gradient
    values, gradients = u.data.exact_with_gradient(x, cells)
    return (values, gradients) if u.space.shape else (values[None], gradients[None])


def stress_from(u: Approximation, x: Floats, cells: Ints, gradient: Floats, p: Floats) -> Floats:
    """The stress, (d, d, n, m), that the solution's material has for a gradient and a pressure."""
    assert u.space.metric
    return u.equation.stress(u.space.metric(x, cells), gradient, p)


def stress_of(u: Approximation, x: Floats, cells: Ints) -> Floats:
    """σ_h, from the weak gradient and the pressure."""
    return stress_from(u, x, cells, weak_gradients_of(u, x, cells), u.pressure.values(x, cells))


def whole_stress(u: Approximation, x: Floats, cells: Ints) -> Floats:
    """σ_h in three dimensions, (3, 3, n, m). Across a plane strain it is −p, and else 0."""
    whole, dim = np.zeros((3, 3, *x.shape[1:])), len(x)
    whole[:dim, :dim] = stress_of(u, x, cells)
    if getattr(u.equation, "plane", None) != "stress":
        whole[range(dim, 3), range(dim, 3)] = -u.pressure.values(x, cells)
    return whole


def von_mises(stress: Floats) -> Floats:
    """√(3/2) times the size of the deviator of a stress, (d, d, ...)."""
    deviator = stress - np.multiply.outer(np.eye(len(stress)), np.trace(stress)) / len(stress)
    return np.sqrt(1.5 * np.square(deviator).sum(axis=(0, 1)))
