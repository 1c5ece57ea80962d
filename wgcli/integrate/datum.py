"""A function that the user gives, with all in it that the points of a rule may miss."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from wgcli.bounds.slicing import Slicing
from wgcli.numerics.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from wgcli.bounds.level_sets import LevelSet

# Each function takes points x, (d, n, m), with row i in or on the cell cells[i], (n,), and gives
# finite values whose last axes are (n, m), or raises ExpressionError with the point. The result
# may be a read-only broadcast view. Functions are called from several threads at once.
PointFunction = Callable[[Floats, Ints], Floats]


class Split(NamedTuple):
    """Parts of some simplices, on each of which a rule sees what dense samples of a callable do."""

    rows: Ints  # This is the simplex of each part.
    corners: Floats  # (n, c, c), in barycentric coordinates
    trusted: float  # Integrals that take so many points to settle may have missed something.


@dataclass(frozen=True, eq=False)
class Feature:
    """A layer, peak, jump or singularity of a datum, which follows the level surfaces of some ψ."""

    name: str  # A message quotes the formula that has the feature by this.
    level: LevelSet
    slicing: Slicing
    present: Bools  # This marks the cells in which that formula holds.
    narrow: Bools  # This marks the cells in which one Gauss rule could miss something.
    has_jump: Bools  # This marks the cells that one of its jumps crosses.
    is_sampled: bool = False  # If so, it stands for whatever a callable may hide, in any cell.
    unseen: str = ""  # At this point, that callable has a layer that Gauss points may miss.
    # This cuts simplices (n, c, d), given their cells.
    split: Callable[[Floats, Ints], Split] | None = None


class Nonlinearity(NamedTuple):
    """A datum that depends on the solution, and its derivatives unless they vanish.

    Each function takes points, their cells, the normals or None, and u and |∇u| there, (2, n, m).
    """

    values: Callable[..., Floats]
    by_value: Callable[..., Floats] | None
    by_slope: Callable[..., Floats] | None


@dataclass(frozen=True, eq=False)
class Datum:
    """A `PointFunction`, with all in it that sampling may miss.

    On faces it also takes the normals out of `cells`, (d, n, 1). One that is `two_sided` then takes
    the cells beyond as well, and each of a face's cells has the features of both. On a curve the
    normals differ from point to point, (d, n, m).
    """

    values: Callable[..., Floats]
    features: tuple[Feature, ...] = ()
    two_sided: bool = False
    name: str = ""  # A coefficient's config key, by which messages call it.
    varies: bool = True  # Whether it may vary within a cell.
    is_negative: bool = False  # Whether a point was found at which this scalar is negative.
    is_on_curves: bool = False  # Whether a chord has the values of its curve.
    is_density: bool = False  # If so, those count with the curve's measure, as a flux does.
    at_time: Callable[[float], Datum] | None = None  # If it uses t, this gives it at any time.
    # A datum that depends on u has values only once it is frozen at some u_h: see core/state.py.
    nonlinearity: Nonlinearity | None = None
    on_tiles: Callable[..., Datum] | None = None  # If it reads ub on faces, this gives it there.
    is_approximate: bool = False  # Whether one plain rule may integrate it, as for a Jacobian.

    def __call__(self, x: Floats, cells: Ints, *sides: Floats | Ints) -> Floats:
        if not sides or sides[0].shape[2] == 1:
            return self.values(x, cells, *sides)
        normals, *beyond = sides
        points, normals = x.reshape(len(x), -1, 1), normals.reshape(len(x), -1, 1)
        cells, beyond = cells.repeat(x.shape[2]), [own.repeat(x.shape[2]) for own in beyond]
        values = self.values(points, cells, normals, *beyond)
        return values.reshape(*values.shape[:-2], *x.shape[1:])

    @property
    def uses_value(self) -> bool:
        """Whether it depends on u itself, and not only on |∇u|."""
        return bool(self.nonlinearity and self.nonlinearity.by_value)

    def at(self, time: float) -> Datum:
        """The datum at a time."""
        if not self.at_time:
            return self
        own = self.at_time(time)
        return replace(
            self, values=own.values, features=own.features, nonlinearity=own.nonlinearity
        )

    def on_curves(self, is_density: bool = False) -> Datum:
        """The datum of a condition that holds on the true boundary or interface."""
        return replace(self, is_on_curves=True, is_density=is_density)


def just_inside(x: Floats, inward: Floats) -> Floats:
    """Points (d, n, m) moved a few roundings along the unit vectors `inward`.

    On a boundary or an interface itself, a datum may vanish, jump or have a pole.
    """
    return x + 16 * np.finfo(float).eps * np.abs(x).max(axis=0) * inward
