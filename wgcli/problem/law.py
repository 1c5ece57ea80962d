"""What an equation declares about itself: its coefficients, its flux and its other terms.

This module loads neither NumPy nor SymPy, so that a config can be read without them.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from wgcli.findings import Finding


@dataclass(frozen=True)
class Scalar:
    """A coefficient with one value at each point. Without a `default`, the user must give it."""

    default: Any = None
    positive: bool = False  # Whether a value that is not positive is refused.
    search_negative: bool = False  # Whether to search for a negative value, for `is_negative`.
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


class Unknown(NamedTuple):
    """The solution u, as SymPy expressions or as NumPy arrays of them."""

    value: Any  # one expression, or (d,) for a vector
    gradient: Any  # (d,), or (d, d) with ∂u_i/∂x_j at [i, j]


class Law:
    """The equation −div(flux(u)) + lower_order(u) = f.

    From a subclass's `keys`, `rank`, `flux` and `lower_order` follow the data that an exact
    solution implies: f, the values of all boundary conditions, and the jumps on interfaces. The two
    functions get the coefficients by their keys: a `Scalar` as an expression, a `Vector` as an
    array (d,), and a `Tensor` as an array (d, d).
    """

    name: str  # The config's `equation` calls it so.
    keys: ClassVar[Mapping[str, Coefficient]]  # These are the coefficients, by their config keys.
    normal_flux = "σn"  # Messages write the flux through a surface so.

    @property
    def rank(self) -> int:
        """The rank of u, which is 0 for a scalar and 1 for a vector of d components."""
        return 0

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
        return {"alpha": 0, "gradient": self.rank + 1}.get(str(key), self.rank)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(type(self))
