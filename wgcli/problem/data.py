"""A problem's data on one mesh: all that the discretisation needs to know of the problem."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from wgcli.numerics.arrays import Floats, Ints

# Each function takes points x, (d, n, m), with row i in or on the cell cells[i], (n,), and gives
# finite values whose last axes are (n, m), or raises ExpressionError with the point. The result
# may be a read-only broadcast view. Functions are called from several threads at once.
Field = Callable[[Floats, Ints], Floats]
FieldWithGradient = Callable[[Floats, Ints], tuple[Floats, Floats]]  # (n, m) and (d, n, m)
BoundaryField = Callable[[Floats, Ints, Floats], Floats]  # also takes outward normals, (d, n, 1)


@dataclass(frozen=True, eq=False)
class BoundaryPart:
    """Faces with u = value, a∇u·n = value, or a∇u·n + alpha u = value."""

    name: str  # the selector as the user wrote it, or "rest"
    kind: Literal["dirichlet", "neumann", "robin"]
    faces: Ints
    value: BoundaryField
    alpha: Field | None = None  # checked not to be negative


@dataclass(frozen=True, eq=False)
class ProblemData:
    """The data of −div(a∇u) + cu = f."""

    source: Field
    boundary: tuple[BoundaryPart, ...]  # every boundary face is in exactly one; none is empty
    exact: Field | None = None
    exact_with_gradient: FieldWithGradient | None = None
    diffusion: Field | None = None  # (d, d, n, m), checked to be SPD; None is the identity
    diffusion_varies: bool = False  # whether it varies within a cell
    reaction: Field | None = None  # checked not to be negative; None is zero
    warnings: tuple[str, ...] = ()
