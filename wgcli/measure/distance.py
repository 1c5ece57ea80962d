"""The distance between two solutions, on any meshes of one domain."""

from collections.abc import Collection

import numpy as np

from wgcli.cell.filling import rule_on
from wgcli.cell.shapes import map_rule
from wgcli.core.blocks import Block
from wgcli.core.function import gradient_polynomials, polynomial_values
from wgcli.errors import MeshError
from wgcli.findings import Finding
from wgcli.integrate.integrand import POINTS
from wgcli.measure import round_off
from wgcli.measure.error_integrals import Errors
from wgcli.measure.max_norm import largest_gap
from wgcli.measure.solution import Solution
from wgcli.mesh.locate import Locator, locator_of
from wgcli.method import LINF
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.polynomials import dimension, monomials, substituted
from wgcli.numerics.quadrature import rule_size
from wgcli.support.threads import map_chunks, slices

# Shares of the domain that may lie outside one of the two meshes.
_MOST_OUTSIDE = 0.25  # more than a curved boundary explains, even on a coarse mesh
_NEGLIGIBLE_OUTSIDE = 1e-4  # below the 0.01% that the warning prints
_INSIDE = 1e-6  # of the way to a simplex's middle, so that a corner finds the simplex's own side
# No rule is exact on a cell that the other mesh's faces cross. Such cells share so many points, as
# far as a rule of the second figure's degree has them, and their squares are then off by at most
# the third figure's share.
_CROSSED_POINTS, _MOST_DEGREE, _CROSSED_ERROR = 50_000, 120, 0.06
_NEGLIGIBLE_ERROR = 1e-3  # of a square: less is not worth a second integral
# If each fine cell holds so many points of the second integral, that misses nothing, and has at
# most this share of the first's error.
_AMPLE, _SECOND_ERROR = 16, 0.1
_SAMPLED_MAXIMUM = 0.01  # the share by which `largest_gap` may fall short


def estimate_errors(solution: Solution, reference: Solution, norms: Collection[str] = ()) -> Errors:
    """The `l2` and `h1` distances between the two u0, and `linf` if it is among the `norms`.

    The integrals run over the finer mesh, whose cells resolve both. Their `accuracy` is that of
    the integration alone. The maximum may lie at a vertex of either mesh, so both are searched.
    """
    coarse, fine = sorted((solution, reference), key=lambda u: (u.mesh.n_cells, u.method.k))
    locator = None if coarse.mesh is fine.mesh else locator_of(coarse.mesh)
    hosts = map_chunks(lambda block: _hosts(block, locator), fine.blocks)
    nested, crossed = [], []
    for block, own in zip(fine.blocks, hosts, strict=True):
        if len(rows := np.flatnonzero(own >= 0)):
            nested.append((block.take(rows), own[rows]))
        if len(rows := np.flatnonzero(own < 0)):
            crossed.append(block.take(rows))
    exact = sum(map_chunks(lambda pair: _nested_squares(fine, coarse, *pair), nested), np.zeros(2))
    sampled = _crossed_squares(fine, coarse, crossed, locator) if locator else np.zeros(3)

    squares, slack = exact + sampled[:2], _CROSSED_ERROR * sampled[:2]
    if (slack > _NEGLIGIBLE_ERROR * squares).any():
        # On the coarse cells the difference hardly jumps, so a rule is more accurate there unless
        # it misses something narrow. It has not if the two integrals agree.
        second = _crossed_squares(coarse, fine, coarse.blocks, locator_of(fine.mesh))[:2]
        gaps, measures = np.abs(second - squares), fine.mesh.cell_measures
        is_ample = _CROSSED_POINTS * measures.min() >= _AMPLE * measures.sum()
        is_ample &= not fine.space.metric and not fine.data.interfaces  # or ∇u may jump
        squares = np.where(gaps < slack, second, squares)
        slack = np.where(gaps < slack, gaps * (_SECOND_ERROR if is_ample else 1), slack)
    sizes = np.sqrt(squares)
    values = dict(zip(("l2", "h1"), sizes.tolist(), strict=True))
    accuracy = dict(zip(values, (np.sqrt(squares + slack) - sizes).tolist(), strict=True))
    if LINF in norms:
        back = largest_gap(coarse, fine, locator_of(fine.mesh)) if locator else 0.0
        values[LINF] = max(largest_gap(fine, coarse, locator), back)
        accuracy[LINF] = _SAMPLED_MAXIMUM * values[LINF]
    floors = round_off.floors_of(solution, list(values))
    warnings = _domain_warnings(solution, reference, fine.mesh.cell_measures.sum() - sampled[2])
    doubts = round_off.uncertain(solution, values, floors)
    return Errors(values, floors, None, warnings, doubts, accuracy=accuracy)


def _domain_warnings(solution: Solution, reference: Solution, common: float) -> tuple[str, ...]:
    """On what lies in one mesh alone, given the measure that the two have in common."""
    inner, outer = sorted((solution.mesh, reference.mesh), key=lambda m: m.cell_measures.sum())
    outside = 1 - common / outer.cell_measures.sum()
    where = f"{outside:.2%} of {outer.source} lies outside {inner.source}"
    if solution.mesh.curves or outside <= _NEGLIGIBLE_OUTSIDE:  # a curve's slivers are meant
        return ()
    if outside > _MOST_OUTSIDE:
        raise MeshError(f"{where}. Errors can be estimated only on meshes of one domain.")
    statement = f"{where}, and is left out of the estimates."
    return (Finding("outside-reference", "", statement, size=outside),)


def _hosts(block: Block, locator: Locator | None) -> Ints:
    """For each cell, the one of the locator's mesh that holds all of it, or −1."""
    if locator is None:
        return block.cells
    count = block.element.simplices.shape[2]
    corners = np.vstack(
        [np.full(count, 1 / count), (1 - _INSIDE) * np.eye(count) + _INSIDE / count]
    )
    xi = map_rule(block.element.simplices, corners)
    xi = np.where(block.element.volumes[:, :, None] > 0, xi, xi[:, :, :1])  # the others are padding
    x = block.placement.physical(xi.reshape(*xi.shape[:2], -1))
    found = locator.find(x.reshape(len(x), -1).T).reshape(len(block), -1)
    return np.where((found == found[:, :1]).all(axis=1), found[:, 0], -1)


def _nested_squares(fine: Solution, coarse: Solution, block: Block, hosts: Ints) -> Floats:
    """The squares of `l2` and `h1` on cells that each lie in one coarse cell, with no rule.

    There the difference is one polynomial, whose coefficients in an orthonormal basis give both.
    """
    placement, dim, k = block.placement, fine.mesh.dim, fine.method.k
    if coarse.method.k > k:
        return _sampled_squares(fine, coarse, block, 2 * coarse.method.k, hosts)[:2]
    gaps, theirs = fine.coefficients(block.cells).T, coarse.coefficients(hosts).T
    if not coarse.has_coordinates_of(fine):
        shifts = coarse.local(placement.centres.T[:, :, None], hosts)[:, :, 0].T
        maps = coarse.inverses(hosts) @ placement.maps
        theirs = substituted(theirs, maps, shifts, coarse.method.k)
    gaps[:, : dimension(dim, coarse.method.k)] -= theirs
    rows = np.concatenate([gaps[None], gradient_polynomials(gaps, placement.inverses, k)])
    orthonormal = rows.transpose(1, 0, 2) @ np.linalg.inv(block.element.cell_basis)
    squares = fine.mesh.cell_measures[block.cells] @ np.square(orthonormal).sum(axis=2)
    return np.array([squares[0], squares[1:].sum()])


def _crossed_squares(
    one: Solution, other: Solution, blocks: list[Block], locator: Locator
) -> Floats:
    """The sums of `_sampled_squares` on cells of the first, by the finest rule that is cheap."""
    dim, least = one.mesh.dim, 2 * min(one.method.k, other.method.k) + 2
    simplices = sum(len(block) * block.element.volumes.shape[1] for block in blocks)
    degrees = range(least, _MOST_DEGREE, 2)
    cheap = [own for own in degrees if simplices * rule_size(dim, own) <= _CROSSED_POINTS]
    degree = max(cheap, default=least)
    chunks = [
        block.take(part)
        for block in blocks
        for part in slices(
            len(block), POINTS // (block.element.volumes.shape[1] * rule_size(dim, degree))
        )
    ]
    found = map_chunks(lambda own: _sampled_squares(one, other, own, degree, locator), chunks)
    return sum(found, np.zeros(3))


def _sampled_squares(
    one: Solution, other: Solution, block: Block, degree: int, hosts: Ints | Locator
) -> Floats:
    """The squares of `l2` and `h1` by a rule, and the measure that lies outside the other mesh."""
    xi, weights = rule_on(block.element.simplices, block.element.volumes, degree)
    x, k = block.placement.physical(xi), one.method.k
    there = x.reshape(len(x), -1, 1)
    cells = hosts.find(there[:, :, 0].T) if isinstance(hosts, Locator) else hosts.repeat(x.shape[2])
    gaps = polynomial_values(one.polynomials(block), block, monomials(xi, k).transpose(1, 0, 2), k)
    gaps[0] -= other.values(there, cells).reshape(x[0].shape)
    gaps[1:] -= other.gradients(there, cells).reshape(x.shape)
    weights = weights * one.mesh.cell_measures[block.cells, None]
    inside = (cells >= 0).reshape(weights.shape)
    squares = np.einsum("nm,inm,inm->i", weights * inside, gaps, gaps)
    return np.array([squares[0], squares[1:].sum(), weights[~inside].sum()])
