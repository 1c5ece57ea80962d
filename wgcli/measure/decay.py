"""The error that a solution indicates by itself, for an equation that has no estimator.

The terms of u0 of the highest degree are about the error without them, and so overstate the error
of a smooth solution. Those of a singular one fall slowly, and their tail is a few times the last. A
layer that the cell does not resolve shows as a gap between u0 and ub. This is no bound, and serves
only to choose and to judge a reference.
"""

import numpy as np

from wgcli.core.blocks import Block
from wgcli.core.projection import inside_cells
from wgcli.measure.solution import Solution
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import TINY
from wgcli.numerics.polynomials import of_degrees

_TAIL = 1.5  # The terms beyond the last degree add up to at most about so many times that one's.


def missing_terms(coefficients: Floats, dim: int, degree: int) -> Floats:
    """About the root mean square of what polynomials leave out, from (n, coefficients, components).

    By symmetry the last degree may vanish, so it counts as no less than the two before it foretell.
    """
    third, second, last = (
        np.linalg.norm(coefficients[:, of_degrees(dim, own, own)], axis=(1, 2))
        for own in range(degree - 2, degree + 1)
    )
    foretold = second * np.minimum(second / (third + TINY), 1.0) if degree > 2 else 0.0
    return _TAIL * np.maximum(last, foretold)


def error_sizes(u: Solution) -> Floats:
    """About the root mean square of u − u0 on each cell."""
    mesh, gaps = u.mesh, np.empty(u.mesh.n_cells)

    def fill(block: Block) -> None:
        faces = block.placement.faces
        weights = mesh.face_measures[faces] * ~u.space.short[faces]
        squares = sum(np.square(own.penalised_gaps(block)).sum(axis=2) for own in u.components)
        gaps[block.cells] = (weights * squares).sum(axis=1) / (weights.sum(axis=1) + TINY)

    u.space.map_blocks(fill)
    coefficients = u.cell_values.reshape(mesh.n_cells, -1, u.space.components)
    return np.hypot(missing_terms(coefficients, mesh.dim, u.method.k), np.sqrt(gaps))


def steepness(u: Solution) -> Floats:
    """On each cell, the size of the gradient of a polynomial of degree k and of size 1."""
    inverses = u.components[0].inverses(np.arange(u.mesh.n_cells))
    return u.degree * np.linalg.norm(inverses, axis=(1, 2))


def error_energies(u: Solution, sizes: Floats) -> Floats:
    """The energy on each cell of an error of these sizes."""
    metrics = inside_cells(u.space, u.space.metric)
    return metrics * steepness(u) ** u.equation.order * sizes**2 * u.mesh.cell_measures
