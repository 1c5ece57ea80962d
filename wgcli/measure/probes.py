"""The values of u0 at points that a user names."""

import numpy as np
from numpy.typing import ArrayLike

from wgcli.core.function import WeakFunction
from wgcli.errors import ArgumentError, ConfigError
from wgcli.mesh.locate import locator_of
from wgcli.numerics.arrays import Floats, Ints
from wgcli.support.text import format_point


def probe(u: WeakFunction, points: ArrayLike) -> Floats:
    """u0 at points (n, d), or at one, (d,). On faces it is the value in one of their cells."""
    x, cells, is_single = _located(u, points)
    values = _values(u, x, cells)
    return values[0] if is_single else values


def probe_range(u: WeakFunction, points: ArrayLike) -> Floats:
    """The least and the greatest u0 of the cells that meet at each point, (n, 2), or (2,) for one.

    The two differ only on faces, where u0 jumps.
    """
    x, cells, is_single = _located(u, points)
    ranges = np.repeat(_values(u, x, cells)[:, None], 2, axis=1)
    rows, cells = locator_of(u.mesh).find_all(x)
    values = _values(u, x[rows], cells)
    np.minimum.at(ranges[:, 0], rows, values)
    np.maximum.at(ranges[:, 1], rows, values)
    return ranges[0] if is_single else ranges


def _values(u: WeakFunction, x: Floats, cells: Ints) -> Floats:
    return u.values(x.T[:, :, None], cells)[:, 0]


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
    cells = locator_of(mesh).find(x)
    if (cells < 0).any():
        low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
        raise ConfigError(
            f"{mesh.source}: the probe {format_point(x[cells.argmin()])} is outside "
            f"the mesh, which lies between {format_point(low)} and {format_point(high)}. "
            "Give a point in the domain."
        )
    return x, cells, is_single
