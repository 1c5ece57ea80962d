"""Errors estimated against a better solution, on any mesh of the same domain."""

from collections.abc import Collection

import numpy as np

from wgcli.errors import MeshError
from wgcli.galerkin.cell.filling import rule_on
from wgcli.galerkin.function import polynomial_values
from wgcli.galerkin.measure import round_off
from wgcli.galerkin.measure.error_integrals import Errors
from wgcli.galerkin.measure.max_norm import largest_gap
from wgcli.galerkin.method import LINF
from wgcli.galerkin.narrow.integrand import POINTS
from wgcli.galerkin.solution import Solution
from wgcli.galerkin.space.blocks import Block
from wgcli.mesh.locate import Locator, locator_of
from wgcli.numerics.arrays import Bools, Floats
from wgcli.numerics.polynomials import dimension, monomials
from wgcli.numerics.quadrature import rule_size
from wgcli.support.threads import map_chunks, slices

# Shares of the domain that may lie outside the reference's mesh.
_MOST_OUTSIDE = 0.25  # more than a curved boundary explains, even on a coarse mesh
_NEGLIGIBLE_OUTSIDE = 1e-4  # below the 0.01% that the warning prints
# The rule's degree above 2k. The reference has degree k + 2, so 4 is exact on one of its cells.
_EXTRA_DEGREE = 4
_EXTRA_DEGREE_IF_CHEAP, _CHEAP_CELLS = 6, 5000  # a coarse cell covers many of the reference's


def estimate_errors(solution: Solution, reference: Solution, norms: Collection[str] = ()) -> Errors:
    """The `l2` and `h1` distances between the two u0, integrated over the cells of `solution`.

    The reference is close to smooth, so one rule on each cell gives the two or three digits that
    an estimate has. `linf` joins them if it is among the `norms`. It may lie at a vertex of either
    mesh, so it is sought in the cells of both.
    """
    mesh = solution.mesh
    locator = None if solution.has_coordinates_of(reference) else locator_of(reference.mesh)
    cheap = mesh.n_cells < _CHEAP_CELLS and mesh.dim < 4
    degree = 2 * solution.method.k + (_EXTRA_DEGREE_IF_CHEAP if cheap else _EXTRA_DEGREE)
    cell_l2 = np.empty(mesh.n_cells)

    def compare(block: Block) -> Floats:
        xi, weights = rule_on(block.element.simplices, block.element.volumes, degree)
        weights, outside = weights * mesh.cell_measures[block.cells, None], 0.0
        if locator:
            gaps, inside = _located_gaps(solution, reference, block, xi, locator)
            weights, outside = weights * inside, weights[~inside].sum()
        else:
            gaps = _polynomial_gaps(solution, reference, block, xi)
        squares = np.einsum("nm,inm,inm->in", weights, gaps, gaps)
        cell_l2[block.cells] = np.sqrt(squares[0])
        return np.array([squares[0].sum(), squares[1:].sum(), outside])

    chunks = [
        block.take(part)
        for block in solution.blocks
        for part in slices(
            len(block), POINTS // (block.element.volumes.shape[1] * rule_size(mesh.dim, degree))
        )
    ]
    l2, h1, outside = np.sum(map_chunks(compare, chunks), axis=0)
    outside /= mesh.cell_measures.sum()
    where = f"{outside:.2%} of {mesh.source} lies outside {reference.mesh.source}"
    if outside > _MOST_OUTSIDE:
        raise MeshError(f"{where}. Errors can be estimated only on meshes of one domain.")
    notable = outside > _NEGLIGIBLE_OUTSIDE and not mesh.curves  # whose slivers are meant
    warnings = (f"{where}, and is left out of the estimates.",) if notable else ()
    values = {"l2": float(np.sqrt(l2)), "h1": float(np.sqrt(h1))}
    if LINF in norms:
        back = largest_gap(reference, solution, Locator(mesh)) if locator else 0.0
        values[LINF] = max(largest_gap(solution, reference, locator), back)
    limits = round_off.floors_of(solution, list(values))
    return Errors(values, limits, cell_l2, warnings, round_off.uncertain(solution, values, limits))


def _located_gaps(
    one: Solution, other: Solution, block: Block, xi: Floats, locator: Locator
) -> tuple[Floats, Bools]:
    """u0 less the other's, then its gradient, (1 + d, n, m); and where the other has a value."""
    x = block.placement.physical(xi)
    there = x.reshape(len(x), -1, 1)
    cells = locator.find(there[:, :, 0].T)
    powers = monomials(xi, one.method.k).transpose(1, 0, 2)
    gaps = polynomial_values(one.polynomials(block), block, powers, one.method.k)
    gaps[0] -= other.values(there, cells).reshape(x[0].shape)
    gaps[1:] -= other.gradients(there, cells).reshape(x.shape)
    return gaps, (cells >= 0).reshape(x[0].shape)


def _polynomial_gaps(one: Solution, other: Solution, block: Block, xi: Floats) -> Floats:
    """The same gaps where the two share their coordinates, so that coefficients subtract."""
    k = max(one.method.k, other.method.k)
    own, theirs = (each.coefficients(block.cells) for each in (one, other))
    gaps = np.zeros((dimension(len(xi), k), len(block)))
    gaps[: len(own)] = own
    gaps[: len(theirs)] -= theirs
    return polynomial_values(gaps.T, block, monomials(xi, k).transpose(1, 0, 2), k)
