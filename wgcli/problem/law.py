"""What an equation declares about itself: its coefficients, its flux and its other terms.

A coefficient that is declared positive is checked here, as a scalar or as a symmetric matrix.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from wgcli.findings import Finding
from wgcli.formulas.formula import Formula
from wgcli.numerics.arrays import Bools, Floats
from wgcli.support.plugin_file import PluginFile

# From the index of a value, this gives the formula that it came from, and its point as text.
Blame = Callable[..., tuple[Formula, str]]

_SYMMETRIC = 1e-12  # Two ways of writing one entry may differ by this share of the diagonal.
_LEAST_PIVOT = 1e-15  # A pivot must exceed this share of its diagonal entry, which is a few eps.


@dataclass(frozen=True)
class Scalar:
    """A coefficient with one value at each point. Without a `default`, the user must give it."""

    default: Any = None
    positive: bool = False  # Whether a value that is not positive is refused.
    rank: ClassVar[int] = 0
    neutral: ClassVar[int] = 0


@dataclass(frozen=True)
class Vector:
    """A coefficient with d components. A `default` of 0 is the zero vector."""

    default: Any = None
    positive: ClassVar[bool] = False
    rank: ClassVar[int] = 1
    neutral: ClassVar[int] = 0


@dataclass(frozen=True)
class Tensor:
    """A coefficient that is a d by d matrix. The user may give a multiple of I as a scalar."""

    default: Any = None
    positive: bool = False  # Whether a matrix that is not symmetric positive definite is refused.
    rank: ClassVar[int] = 2
    neutral: ClassVar[int] = 1


Coefficient = Scalar | Vector | Tensor
# A flow's exact pressure enters its flux as a coefficient does, but is no part of its form.
PRESSURE = Scalar(default=0)
CAPACITY = Scalar(default=1, positive=True)  # It weighs ∂u/∂t or λu, in any equation.


ConditionKind = Literal["dirichlet", "neumann", "robin", "slip", "supported"]  # See data.py.
NATURAL_KINDS = ("neumann", "robin")


class BoundaryType(NamedTuple):
    """What a `type` of boundary condition means, and the keys of the data that it takes."""

    kind: ConditionKind
    keys: tuple[str, ...] = ("value",)


BOUNDARY_TYPES = {
    "dirichlet": BoundaryType("dirichlet"),
    "neumann": BoundaryType("neumann"),
    "robin": BoundaryType("robin", ("value", "alpha")),
}
WITH_SLIP = BOUNDARY_TYPES | {"slip": BoundaryType("slip", ())}


class Bound(NamedTuple):
    """A margin, in terms of some coefficients, that must be positive everywhere."""

    keys: tuple[str, ...]  # The first of these coefficients is blamed if it is not.
    margin: Callable[..., Any]  # It takes their values.
    remedy: str


class Unknown(NamedTuple):
    """The solution u, as SymPy expressions or as NumPy arrays of them."""

    value: Any  # one expression, or (d,) for a vector
    gradient: Any  # (d,), or (d, d) with ∂u_i/∂x_j at [i, j]
    laplacian_gradient: Any = None  # ∇Δu, (d,), for an equation of the order 4


class Law:
    """The equation −div(flux(u)) + lower_order(u) = f.

    From a subclass's `keys`, `rank`, `flux` and `lower_order` follow the data that an exact
    solution implies: f, the values of all boundary conditions, and the jumps on interfaces. The two
    functions get the coefficients by their keys: a `Scalar` as an expression, a `Vector` as an
    array (d,), and a `Tensor` as an array (d, d).
    """

    name: str  # The config's `equation` calls it so.
    keys: ClassVar[Mapping[str, Coefficient]] = {}  # It has the coefficients, by their config keys.
    normal_flux = "σn"  # Messages write the flux through a surface so.
    plugin: PluginFile | None = None
    # The first type holds wherever no condition is given.
    boundary_types: ClassVar[Mapping[str, BoundaryType]] = BOUNDARY_TYPES
    symmetry: ConditionKind | None = "neumann"  # This condition holds on a plane of symmetry.
    options: ClassVar[Mapping[str, tuple[str, ...]]] = {}  # These keys each take one of some words.
    # It cannot have these, of "time", "interfaces", and "u" in its data.
    lacks: ClassVar[tuple[str, ...]] = ()

    @property
    def rank(self) -> int:
        """The rank of u, which is 0 for a scalar and 1 for a vector of d components."""
        return 0

    @property
    def order(self) -> int:
        """The order of the equation, which is 2 or 4."""
        return 2

    @property
    def config_keys(self) -> tuple[str, ...]:
        """The keys of its own that a problem may hold."""
        return (*self.keys, *self.options)

    def stated_by(self, values: Mapping[str, Any]) -> "Law":
        """The law in terms of the keys that a problem has, if there is a choice of those."""
        return self

    def weights(self, c: Mapping[str, Any]) -> Mapping[str, Any]:
        """The coefficients that the form takes, if they are expressions in those that are given."""
        return {}

    def bounds(self, dim: int) -> Iterable[Bound]:
        """What the coefficients must keep to in this dimension, if the law has a meaning in it."""
        return ()

    def flux(self, u: Unknown, c: Mapping[str, Any]) -> Any:
        """The flux, in the shape of u's gradient. The divergence and n act on its last axis."""
        raise NotImplementedError

    def lower_order(self, u: Unknown, c: Mapping[str, Any]) -> Any:
        """The terms outside the divergence, in the shape of u's value. By default there is none."""
        return 0 * u.value

    def examine(self, binding: Any) -> Iterable[Finding]:
        """Find what is amiss with the problem on a mesh, or raise a ProblemError to refuse it.

        The argument is a `Binding` (see on_mesh/binding.py) that has passed the common checks.
        """
        return ()

    def rank_of(self, key: str | int) -> int:
        """The rank of the datum under a key of the problem, or of an entry of one of its lists."""
        if isinstance(key, str) and key in self.keys:
            return self.keys[key].rank
        return {"alpha": 0, "capacity": 0, "gradient": self.rank + 1}.get(str(key), self.rank)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(type(self))


def check_positive(kind: Coefficient, entries: Floats, blame: Blame) -> None:
    """Refuse a scalar, (1, ...), or a matrix, (d², ...), unless it is SPD at every point."""
    matrix = _as_matrix(entries)
    definite = "positive definite" if kind.rank else "positive"
    for fault, find in (("symmetric", _unsymmetric), (definite, _indefinite)):
        if (bad := find(matrix)).any():
            index = tuple(np.argwhere(bad)[0])
            formula, point = blame(index)
            rows = [", ".join(f"{a[index]:z.6g}" for a in row) for row in matrix]
            shown = rows[0] if len(rows) == 1 else "[[" + "], [".join(rows) + "]]"
            subject = f"The {formula.key[0]} must be symmetric" if kind.rank else "It must be"
            raise formula.error(
                f"It is {shown} at {point}, which is not {fault}. "
                f"{subject} {definite}, and may vanish only on the boundary."
            )


def is_faulty(entries: Floats) -> Bools:
    """The points at which `check_positive` would refuse these entries."""
    matrix = _as_matrix(entries)
    return _unsymmetric(matrix) | _indefinite(matrix)


def _as_matrix(entries: Floats) -> Floats:
    d = math.isqrt(len(entries))
    return entries.reshape(d, d, *entries.shape[1:])


def _unsymmetric(matrix: Floats) -> Bools:
    bad = np.zeros(matrix.shape[2:], dtype=bool)
    for i, j in zip(*np.triu_indices(len(matrix), 1), strict=True):
        if not np.array_equal(matrix[i, j], matrix[j, i]):
            size = np.sqrt(np.abs(matrix[i, i])) * np.sqrt(np.abs(matrix[j, j]))
            bad |= np.abs(matrix[i, j] - matrix[j, i]) > _SYMMETRIC * size
    return bad


def _indefinite(matrix: Floats) -> Bools:
    """The points at which a pivot of Gaussian elimination is not clearly positive."""
    bad, rest = np.zeros(matrix.shape[2:], dtype=bool), matrix
    with np.errstate(all="ignore"):
        for i in range(len(matrix)):
            bad |= ~(rest[0, 0] > _LEAST_PIVOT * np.abs(matrix[i, i]))
            rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / rest[0, 0])
    return bad
