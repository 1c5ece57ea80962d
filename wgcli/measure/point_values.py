"""The values of u0 at points that a user names, and its least and greatest value.

The extrema are found by branch and bound. On a simplex a polynomial lies below its largest
Bernstein coefficient, and that bound tends to the maximum as the simplex is halved.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from wgcli.cell.element import Element
from wgcli.cell.shapes import map_rule
from wgcli.core.function import WeakFunction
from wgcli.core.space import Space
from wgcli.errors import ArgumentError, ConfigError, MeshError
from wgcli.measure.vector_values import values_of
from wgcli.mesh.curve import Curve
from wgcli.mesh.geometry import points_in_faces
from wgcli.mesh.locate import locator_of
from wgcli.mesh.mesh import Mesh, once_per_mesh
from wgcli.mesh.primitives.rows import NO_INDICES
from wgcli.mesh.primitives.vectors import dot
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.polynomials import lattice, monomials
from wgcli.numerics.quadrature import halves
from wgcli.support.text import format_point
from wgcli.support.threads import map_chunks

_CANDIDATES = 128  # So many simplices are followed at once; only a ridge has more near the maximum.
_MOST_HALVINGS = 24  # Each cuts the gap between bound and value by 4, so these reach round-off.
_ROUND_OFF = 1e-13  # A bound within this share of the best value promises nothing.

# It takes points, (d, n, m), and the cell of each row, and gives (..., n, m).
PointFunction = Callable[[Floats, Ints], Floats]


def probe(u: WeakFunction, points: ArrayLike) -> Floats:
    """u0 at points (n, d), or at one, (d,). On faces it is the value in one of their cells."""
    return probed(u, points, _u0(u))


def probed(u: WeakFunction, points: ArrayLike, field: PointFunction) -> Floats:
    """A field on u's mesh at such points, which are the first axis of the result."""
    x, cells, is_single = _located(u, points)
    values = _values(field, x, cells)
    return values[0] if is_single else values


def probe_range(u: WeakFunction, points: ArrayLike) -> Floats:
    """The least and the greatest u0 of the cells that meet at each point, (n, 2), or (2,) for one.

    The two differ only on faces, where u0 jumps.
    """
    return probed_range(u, points, _u0(u))


def probed_range(u: WeakFunction, points: ArrayLike, field: PointFunction) -> Floats:
    """The same for any field on u's mesh, whose own axes come last."""
    x, cells, is_single = _located(u, points)
    ranges = np.repeat(_values(field, x, cells)[:, None], 2, axis=1)
    rows, others = locator_of(u.mesh).find_all(x)
    # A point in a sliver lies in a flat cell that is not its own.
    is_kept = np.isin(rows, rows[others == cells[rows]])
    rows, cells = rows[is_kept], others[is_kept]
    values = _values(field, x[rows], cells)
    np.minimum.at(ranges[:, 0], rows, values)
    np.maximum.at(ranges[:, 1], rows, values)
    return ranges[0] if is_single else ranges


def _u0(u: WeakFunction) -> PointFunction:
    return partial(values_of, u) if u.space.shape else u.values


def _values(field: PointFunction, x: Floats, cells: Ints) -> Floats:
    return np.moveaxis(field(x.T[:, :, None], cells)[..., 0], -1, 0)


def _located(u: WeakFunction, points: ArrayLike) -> tuple[Floats, Ints, bool]:
    """The points as (n, d), a cell that holds each, and whether one point was given, as (d,)."""
    mesh, dim = u.mesh, u.mesh.dim
    try:
        x = np.asarray(points, dtype=float)
    except (TypeError, ValueError):
        x = np.array(np.nan)
    is_single = x.shape == (dim,)
    if is_single or dim == x.ndim == 1:
        x = x.reshape(-1, dim)
    if x.ndim != 2 or x.shape[1] != dim or not np.isfinite(x).all():
        raise ArgumentError(
            f"{mesh.source}: a probe needs {dim} coordinates. Give points as finite "
            f"numbers, in the shape (n, {dim}), or ({dim},) for one."
        )
    x, cells = located(u.space, x)
    if (cells < 0).any():
        low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
        raise ConfigError(
            f"{mesh.source}: the probe {format_point(x[cells.argmin()])} is outside "
            f"the mesh, which lies between {format_point(low)} and {format_point(high)}. "
            "Give a point in the domain."
        )
    return x, cells, is_single


def located(space: Space, points: Floats) -> tuple[Floats, Ints]:
    """The points, (n, d), at which probes are read, and the cell of each or −1.

    If the solution is that of flat faces that stand for a round boundary, a point between the two
    is read on its face.
    """
    mesh, cells = space.mesh, space.locate(points) if len(points) else NO_INDICES
    if not len(outside := np.flatnonzero(cells < 0)):
        return points, cells
    from wgcli.mesh.curved.following import slivers_of

    curves = (*mesh.curves, *_round_boundaries(mesh))
    try:
        slivers = slivers_of(replace(mesh, curves=curves), NO_INDICES) if curves else None
    except MeshError:
        return points, cells
    if slivers:
        chords, sides = slivers.holding(points[outside])
        outside, chords = outside[sides == 0], chords[sides == 0]
        normals, points = mesh.face_normals[chords], points.copy()
        heights = dot(points[outside] - points_in_faces(mesh, chords), normals)
        points[outside] -= heights[:, None] * normals
        cells[outside] = mesh.face_cells[chords, 0]
    return points, cells


@once_per_mesh
def _round_boundaries(mesh: Mesh) -> tuple[Curve, ...]:
    """The circles, cylinders and spheres that the boundary faces seem to stand for."""
    from wgcli.mesh.curved.faceted import round_surfaces

    return tuple(own.curve for own in round_surfaces(mesh, mesh.boundary_faces))


class _Search(NamedTuple):
    """The largest value that has been met, and the simplices that may hold a larger one."""

    best: float
    bounds: Floats  # (n,)
    simplices: Floats  # (n, d + 1, d)
    polynomials: Floats  # (n, n_0)


def _sample(simplices: Floats, polynomials: Floats, k: int) -> tuple[Floats, Floats]:
    """Values and Bernstein coefficients, (points, n, M), on simplices (n or 1, M, d + 1, d)."""
    points, to_bernstein = lattice(simplices.shape[-1], max(k, 1))
    powers = monomials(map_rule(simplices, points), k)
    if len(simplices) == 1:
        values = np.tensordot(polynomials, powers[:, 0], axes=1).transpose(2, 0, 1).copy()
    else:
        values = np.einsum("na,anmp->pnm", polynomials, powers, order="C")
    return values, np.tensordot(to_bernstein.T, values, axes=1)


def _most_promising(bounds: Floats, above: float) -> Ints:
    rows = np.flatnonzero(bounds > above)
    return rows[np.argsort(-bounds[rows], kind="stable")[:_CANDIDATES]]


def extrema(u: WeakFunction) -> tuple[float, float]:
    """The least and the greatest value of u0 on the true domain."""
    blocks, largest = u.blocks, np.full(2, -np.inf)
    if true := u.space.true_cells:
        from wgcli.measure.in_slivers import largest_beside_curves

        largest[0] = largest_beside_curves(true, lambda x, cells: -u.values(x, cells))
        largest[1] = largest_beside_curves(true, u.values)
        blocks = [own.take(np.flatnonzero(~np.isin(own.cells, true.losing))) for own in blocks]
    if parts := [(block.element, u.polynomials(block)) for block in blocks if len(block)]:
        largest = np.maximum(largest, _largest(parts, u.degree))
    return -float(largest[0]), float(largest[1])


def _largest(parts: list[tuple[Element, Floats]], k: int) -> list[float]:
    """The maxima of −p and of p, given each block's element and its polynomials p in ξ."""
    searches = map_chunks(lambda part: _first_searches(*part, k), parts)
    return [_maximum(list(own), k) for own in zip(*searches, strict=True)]


def _first_searches(element: Element, polynomials: Floats, k: int) -> list[_Search]:
    """The start of the searches for the maxima of −p and of p on one block."""
    values, bernstein = _sample(element.simplices, polynomials, k)
    searches = []
    for sign in (-1.0, 1.0):
        best, bounds = float((sign * values).max()), (sign * bernstein).max(axis=0)
        cells, pieces = np.divmod(_most_promising(bounds.ravel(), best), bounds.shape[1])
        simplices = element.simplices[0 if element.shared else cells, pieces]
        searches.append(_Search(best, bounds[cells, pieces], simplices, sign * polynomials[cells]))
    return searches


def _maximum(searches: list[_Search], k: int) -> float:
    best = max(search.best for search in searches)
    bounds = np.concatenate([search.bounds for search in searches])
    simplices = np.concatenate([search.simplices for search in searches])
    polynomials = np.concatenate([search.polynomials for search in searches])
    children = halves(simplices.shape[-1])
    for _ in range(_MOST_HALVINGS):
        chosen = _most_promising(bounds, best + _ROUND_OFF * abs(best))
        if not len(chosen):
            break
        split = children @ simplices[chosen, None]
        sampled, bernstein = _sample(split, polynomials[chosen], k)
        best, bounds = max(best, float(sampled.max())), bernstein.max(axis=0).ravel()
        simplices = split.reshape(-1, *simplices.shape[1:])
        polynomials = np.repeat(polynomials[chosen], len(children), axis=0)
    return best
