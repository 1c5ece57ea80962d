"""A problem's data on one mesh: all that the discretisation needs to know of the problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, SupportsIndex

import numpy as np

from wgcli.integrate.datum import Datum, FieldWithGradient
from wgcli.numerics.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from wgcli.mesh.mesh import Mesh


@dataclass(frozen=True, eq=False)
class BoundaryPart:
    """Faces with u = value, a∇u·n = value, or a∇u·n + alpha u = value."""

    name: str  # the selector as the user wrote it, or "rest"
    kind: Literal["dirichlet", "neumann", "robin"]
    faces: Ints
    value: Datum
    alpha: Datum | None = None


@dataclass(frozen=True, eq=False)
class Interface:
    """Inner faces between a side A and a side B, with n from A into B. The data are two-sided."""

    name: str  # as a message quotes it
    faces: Ints  # ascending
    cells: Ints  # for each face, its cell on side A
    jump: Datum  # u_A − u_B
    flux_jump: Datum  # (a∇u_A − a∇u_B)·n
    sizes: tuple[float, float] = (0.0, 0.0)  # of u and of a∇u, if the jumps are their differences


@dataclass(frozen=True, eq=False)
class ProblemData:
    """The data of −div(a∇u) + b·∇u + cu = f."""

    source: Datum
    boundary: tuple[BoundaryPart, ...]  # every boundary face is in exactly one; none is empty
    exact: Datum | None = None
    exact_with_gradient: FieldWithGradient | None = None
    diffusion: Datum | None = None  # (d, d, n, m), checked to be SPD; None is the identity
    diffusion_varies: bool = False  # whether it varies within a cell
    reaction: Datum | None = None  # None is zero
    is_reaction_negative: bool = False  # whether a point was found at which it is
    convection: Datum | None = None  # (d, n, m); None is zero
    convection_varies: bool = False  # whether it varies within a cell
    interfaces: tuple[Interface, ...] = ()  # none is empty, and no face is in two
    # b·∇u + cu and then a∇u, (1 + d, n, m), if f was derived from them and no cell has a jump
    source_by_parts: Datum | None = None
    is_alpha_negative: bool = False  # whether a point of a Robin condition was found where it is
    mesh: Mesh | None = None  # the given one, with its faces split where a condition ends in one
    warnings: tuple[str, ...] = ()
    mismatches: tuple[str, ...] = ()  # the warnings that `exact` does not solve the problem
    doubts: tuple[str, ...] = ()  # why these data may not be the whole of the stated problem
    singularities: tuple[str, ...] = ()  # what in the data keeps the solution from being smooth
    dirichlet_jumps: Floats | None = None  # the places, (n, d), at which the Dirichlet data jump
    recipe: tuple[Callable[..., ProblemData], tuple[Any, ...]] | None = None  # a call that gives it

    @property
    def coefficients(self) -> dict[str, Datum]:
        """By their config keys. One that has its default everywhere is left out."""
        found = {
            "diffusion": self.diffusion,
            "convection": self.convection,
            "reaction": self.reaction,
        }
        return {name: datum for name, datum in found.items() if datum}

    def fixed_faces(self, count: int) -> Bools:
        """Which of the mesh's `count` faces have a Dirichlet condition."""
        fixed = np.zeros(count, dtype=bool)
        for part in self.boundary:
            fixed[part.faces] = part.kind == "dirichlet"
        return fixed

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        """Compiled formulas cannot be pickled, but they can be made again."""
        return self.recipe or super().__reduce_ex__(protocol)
