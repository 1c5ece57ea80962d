"""The distance between two solutions, on any meshes of one domain."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from wgcli.cell.shapes import map_rule, rule_on
from wgcli.core.blocks import Block
from wgcli.core.function import gradient_polynomials, polynomial_values
from wgcli.core.space import Space
from wgcli.errors import MeshError
from wgcli.findings import Finding
from wgcli.integrate.integrand import POINTS
from wgcli.measure import round_off
from wgcli.measure.error_integrals import Errors
from wgcli.measure.solution import Solution
from wgcli.mesh.tiling.cell_tiles import cell_simplices
from wgcli.method import LINF, PRESSURE
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.polynomials import dimension, lattice_points, monomials, substituted
from wgcli.numerics.quadrature import rule_size
from wgcli.support.threads import map_chunks, slices

# No curved boundary leaves this share of the domain outside one of the meshes.
_MOST_OUTSIDE = 0.25
_NEGLIGIBLE_OUTSIDE = 1e-4  # A smaller share is below the 0.01% that the warning prints.
# Points on the boundary of a simplex move this share of the way to its middle, to find its own
# side: the first to locate a corner, the second to sample a maximum.
_CORNER_INSET, _SAMPLE_INSET = 1e-6, 1e-4

# No rule is exact on a cell that the other mesh's faces cross.
_CROSSED_POINTS, _MOST_DEGREE = 50_000, 120  # Such cells share so many points, up to this degree.
_CROSSED_ERROR = 0.06  # Their squares are then off by at most this share.
_NEGLIGIBLE_ERROR = 1e-3  # A smaller share of a square is not worth a second integral.
# If each fine cell holds so many points of the second integral, that misses nothing, and has at
# most this share of the first's error.
_AMPLE, _SECOND_ERROR = 16, 0.1

# For a maximum, the simplices with the largest samples take a lattice of a higher degree.
_SIMPLICES, _DENSER = 64, 4  # So many simplices take so many times the degree.
_SAMPLED_MAXIMUM = 0.01  # The maximum may then fall short by this share.


def estimate_errors(solution: Solution, reference: Solution, norms: Collection[str] = ()) -> Errors:
    """The `l2` and `h1` distances between the two u0, and `linf` and `pressure` if in `norms`.

    The integrals run over the finer mesh, whose cells resolve both. Their `accuracy` is that of
    the integration alone. The maximum may lie at a vertex of either mesh, so both are searched.
    """
    coarse, fine = sorted((solution, reference), key=lambda u: (u.mesh.n_cells, u.degree))
    host_space = None if coarse.mesh is fine.mesh else coarse.space
    pairs = list(zip(fine.components, coarse.components, strict=True))
    parts = [_squared_distances(*pair, host_space) for pair in pairs]
    squares, slack = np.sum([part[:2] for part in parts], axis=0)
    names, outside = ["l2", "h1"], parts[0][2]
    if PRESSURE in norms:
        one, other = (
            replace(u.components[0], cell_values=u.pressure.cell_values) for u in (fine, coarse)
        )
        own, own_slack, _ = _squared_distances(one, other, host_space)
        names, squares, slack = (
            [*names, PRESSURE],
            np.append(squares, own[0]),
            np.append(slack, own_slack[0]),
        )
    sizes = np.sqrt(squares)
    values = dict(zip(names, sizes.tolist(), strict=True))
    accuracy = dict(zip(values, (np.sqrt(squares + slack) - sizes).tolist(), strict=True))
    if LINF in norms:
        gaps = [_largest_gap(one, other, host_space) for one, other in pairs]
        gaps += [_largest_gap(other, one, fine.space) for one, other in pairs if host_space]
        values[LINF] = max(gaps)
        accuracy[LINF] = _SAMPLED_MAXIMUM * values[LINF]
    floors = round_off.floors_of(solution, list(values))
    warnings = _domain_warnings(solution, reference, fine.mesh.cell_measures.sum() - outside)
    doubts = round_off.uncertain(solution, values, floors)
    return Errors(values, floors, None, warnings, doubts, accuracy=accuracy)


def _squared_distances(
    fine: Solution, coarse: Solution, host_space: Space | None
) -> tuple[Floats, Floats, float]:
    """The squares of `l2` and `h1`, how far they may be off, and the measure that is left out."""
    hosts = map_chunks(lambda block: _hosts(block, host_space), fine.blocks)
    nested, crossed = [], []
    for block, own in zip(fine.blocks, hosts, strict=True):
        is_nested = own >= 0
        if is_nested.any():
            nested.append((block.take(np.flatnonzero(is_nested)), own[is_nested]))
        if not is_nested.all():
            crossed.append(block.take(np.flatnonzero(~is_nested)))
    exact = sum(map_chunks(lambda pair: _nested_squares(fine, coarse, *pair), nested), np.zeros(2))
    if fine.space.slivers and coarse.space.slivers:
        exact = np.maximum(exact + _sliver_squares(fine, coarse, hosts), 0.0)
    if host_space is None:
        return exact, np.zeros(2), 0.0
    sampled, outside = _crossed_squares(fine, coarse, crossed, host_space)
    squares, slack = exact + sampled, _CROSSED_ERROR * sampled
    if (slack > _NEGLIGIBLE_ERROR * squares).any():
        # On the coarse cells the difference hardly jumps, so a rule is more accurate there unless
        # it misses something narrow. It has not if the two integrals agree.
        second, _ = _crossed_squares(coarse, fine, coarse.blocks, fine.space)
        gaps, measures = np.abs(second - squares), fine.mesh.cell_measures
        is_ample = _CROSSED_POINTS * measures.min() >= _AMPLE * measures.sum()
        gradient_may_jump = fine.space.metric or fine.data.interfaces
        share = _SECOND_ERROR if is_ample and not gradient_may_jump else 1
        squares = np.where(gaps < slack, second, squares)
        slack = np.where(gaps < slack, share * gaps, slack)
    return squares, slack, outside


def _domain_warnings(solution: Solution, reference: Solution, common: float) -> tuple[str, ...]:
    """A warning of what lies in one mesh alone, given the measure that the two have in common."""
    inner, outer = sorted((solution.mesh, reference.mesh), key=lambda m: m.cell_measures.sum())
    outside = 1 - common / outer.cell_measures.sum()
    where = f"{outside:.2%} of {outer.source} lies outside {inner.source}"
    if solution.mesh.curves or outside <= _NEGLIGIBLE_OUTSIDE:  # Slivers along a curve are meant.
        return ()
    if outside > _MOST_OUTSIDE:
        raise MeshError(f"{where}. Errors can be estimated only on meshes of one domain.")
    statement = f"{where}, and is left out of the estimates."
    return (Finding("outside-reference", "", statement, size=outside),)


def _hosts(block: Block, host_space: Space | None) -> Ints:
    """For each cell, the cell of the `host_space` that holds all of it, or −1."""
    if host_space is None:
        return block.cells
    count = block.element.simplices.shape[2]
    corners = (1 - _CORNER_INSET) * np.eye(count) + _CORNER_INSET / count
    xi = map_rule(block.element.simplices, np.vstack([np.full(count, 1 / count), corners]))
    xi = np.where(block.element.volumes[:, :, None] > 0, xi, xi[:, :, :1])  # Flat ones are padding.
    x = block.placement.physical(xi.reshape(*xi.shape[:2], -1))
    found = host_space.locate(x.reshape(len(x), -1).T).reshape(len(block), -1)
    return np.where((found == found[:, :1]).all(axis=1), found[:, 0], -1)


def _nested_squares(fine: Solution, coarse: Solution, block: Block, hosts: Ints) -> Floats:
    """The squares of `l2` and `h1` on cells that each lie in one coarse cell, with no rule.

    There the difference is one polynomial, whose coefficients in an orthonormal basis give both.
    """
    placement, dim, k = block.placement, fine.mesh.dim, fine.degree
    if coarse.degree > k:
        return _sampled_squares(fine, coarse, block, 2 * coarse.degree, hosts)[0]
    gaps, theirs = fine.coefficients(block.cells).T, coarse.coefficients(hosts).T
    if not coarse.has_coordinates_of(fine):
        shifts = coarse.local(placement.centres.T[:, :, None], hosts)[:, :, 0].T
        maps = coarse.inverses(hosts) @ placement.maps
        theirs = substituted(theirs, maps, shifts, coarse.degree)
    gaps[:, : dimension(dim, coarse.degree)] -= theirs
    rows = np.concatenate([gaps[None], gradient_polynomials(gaps, placement.inverses, k)])
    orthonormal = rows.transpose(1, 0, 2) @ np.linalg.inv(block.element.basis_of(k))
    squares = fine.mesh.cell_measures[block.cells] @ np.square(orthonormal).sum(axis=2)
    return np.array([squares[0], squares[1:].sum()])


def _sliver_squares(fine: Solution, coarse: Solution, hosts: list[Ints]) -> Floats:
    """What the fine cells' slivers add to those squares, given the `_hosts` of each block.

    A cell with no host has been sampled only where it is true, so it loses nothing more.
    """
    true, total = fine.space.true_cells, np.zeros(2)
    assert true
    of_cells = np.empty(fine.mesh.n_cells, dtype=np.int64)
    of_cells[np.concatenate([block.cells for block in fine.blocks])] = np.concatenate(hosts)
    for sides in true.chunks():
        points, weights = true.rule(sides)
        there, weights = points.reshape(-1, points.shape[2]), weights.ravel()
        own, x = sides.cells.repeat(points.shape[1]), there.T[:, :, None]
        others = of_cells[own]
        is_sought = (others < 0) & (weights > 0)
        others[is_sought] = coarse.space.locate(there[is_sought])
        weights = np.where(others >= 0, weights, 0.0)
        total[0] += weights @ np.square(fine.values(x, own) - coarse.values(x, others))[:, 0]
        slopes = fine.gradients(x, own) - coarse.gradients(x, others)
        total[1] += weights @ np.square(slopes).sum(axis=(0, 2))
    return total


def _cut_off(u: Solution, x: Floats, cells: Ints) -> Bools:
    """Which points of flat cells, (d, n, m), lie outside the true cells of a solution."""
    true = u.space.true_cells
    return true.cuts_off(np.moveaxis(x, 0, 2), cells) if true else np.zeros(x.shape[1:], dtype=bool)


def _crossed_squares(
    one: Solution, other: Solution, blocks: list[Block], host_space: Space
) -> tuple[Floats, float]:
    """The sums of `_sampled_squares` on cells of the first, by the finest rule that is cheap."""
    dim, least = one.mesh.dim, 2 * min(one.degree, other.degree) + 2
    simplices = sum(len(block) * block.element.volumes.shape[1] for block in blocks)
    degrees = range(least, _MOST_DEGREE, 2)
    cheap = [own for own in degrees if simplices * rule_size(dim, own) <= _CROSSED_POINTS]
    degree, chunks = max(cheap, default=least), []
    for block in blocks:
        points = block.element.volumes.shape[1] * rule_size(dim, degree)
        chunks += [block.take(part) for part in slices(len(block), POINTS // points)]
    found = map_chunks(lambda own: _sampled_squares(one, other, own, degree, host_space), chunks)
    return sum((squares for squares, _ in found), np.zeros(2)), sum(out for _, out in found)


def _sampled_squares(
    one: Solution, other: Solution, block: Block, degree: int, hosts: Ints | Space
) -> tuple[Floats, float]:
    """The squares of `l2` and `h1` by a rule, and the measure that lies outside the other mesh."""
    xi, weights = rule_on(block.element.simplices, block.element.volumes, degree)
    x, k = block.placement.physical(xi), one.degree
    there = x.reshape(len(x), -1, 1)
    cells = hosts.locate(there[:, :, 0].T) if isinstance(hosts, Space) else hosts.repeat(x.shape[2])
    gaps = polynomial_values(one.polynomials(block), block, monomials(xi, k).transpose(1, 0, 2), k)
    gaps[0] -= other.values(there, cells).reshape(x[0].shape)
    gaps[1:] -= other.gradients(there, cells).reshape(x.shape)
    weights = weights * one.mesh.cell_measures[block.cells, None]
    inside = (cells >= 0).reshape(weights.shape)
    if isinstance(hosts, Space):
        weights = np.where(_cut_off(one, x, block.cells), 0.0, weights)
    squares = np.einsum("nm,inm,inm->i", np.where(inside, weights, 0.0), gaps, gaps)
    return np.array([squares[0], squares[1:].sum()]), weights[~inside].sum()


def _largest_gap(one: Solution, other: Solution, host_space: Space | None) -> float:
    """max |u0 − the other u0|, to two digits, from samples in the cells of the first.

    `host_space` is the other's space, or None if the two share a mesh. What lies outside the
    other's domain is left out.
    """
    dim, degree = one.mesh.dim, max(one.degree, other.degree)

    def gaps(cells: Ints, corners: Floats, degree: int) -> Floats:
        points = (1 - _SAMPLE_INSET) * lattice_points(dim, degree) + _SAMPLE_INSET / (dim + 1)

        def compare(part: slice) -> Floats:
            x, own = map_rule(corners[part, None], points)[:, :, 0], cells[part]
            is_true = ~_cut_off(one, x, own)
            if not host_space:
                return (is_true * np.abs(one.values(x, own) - other.values(x, own))).max(axis=1)
            there = x.reshape(dim, -1, 1)
            found = np.where(is_true.ravel(), host_space.locate(there[:, :, 0].T), -1)
            gap = one.values(x, own).ravel() - other.values(there, found)[:, 0]
            return np.where(found >= 0, np.abs(gap), 0.0).reshape(len(own), -1).max(axis=1)

        return np.concatenate(map_chunks(compare, slices(len(cells), POINTS // len(points))))

    cells, corners = cell_simplices(one.mesh, np.arange(one.mesh.n_cells))
    first = gaps(cells, corners, degree + 1)
    best = np.argsort(-first, kind="stable")[:_SIMPLICES]
    return float(gaps(cells[best], corners[best], _DENSER * (degree + 1)).max())
