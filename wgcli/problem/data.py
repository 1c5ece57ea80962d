"""A problem's data on one mesh: all that the discretisation needs to know of the problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, SupportsIndex

import numpy as np

from wgcli.bounds.ladder import Ladder
from wgcli.numerics.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from wgcli.bounds.level_sets import LevelSet
    from wgcli.mesh.mesh import Mesh

# Each function takes points x, (d, n, m), with row i in or on the cell cells[i], (n,), and gives
# finite values whose last axes are (n, m), or raises ExpressionError with the point. The result
# may be a read-only broadcast view. Functions are called from several threads at once.
Field = Callable[[Floats, Ints], Floats]
FieldWithGradient = Callable[[Floats, Ints], tuple[Floats, Floats]]  # (n, m) and (d, n, m)


class Split(NamedTuple):
    """Parts of some simplices, on each of which a rule sees what dense samples of a callable do."""

    rows: Ints  # the simplex of each part
    corners: Floats  # (n, c, c), in barycentric coordinates
    trusted: float  # integrals that take this many points to settle may have missed something


@dataclass(frozen=True, eq=False)
class Feature:
    """A layer, peak, jump or singularity of a datum, which follows the level surfaces of some ψ."""

    name: str  # the formula that has it, as a message quotes it
    level: LevelSet
    ladder: Ladder
    present: Bools  # per cell: whether that formula holds there
    narrow: Bools  # per cell: whether one Gauss rule could miss something
    jumps: Bools  # per cell: whether the ladder's jumps lie within it
    is_sampled: bool = False  # it stands for whatever a callable may hide, in any cell
    unseen: str = ""  # a point at which that callable has a layer that Gauss points may miss
    split: Callable[[Floats, Ints], Split] | None = None  # of simplices (n, c, d), with their cells


@dataclass(frozen=True, eq=False)
class Datum:
    """A `Field`, with all in it that sampling may miss.

    On faces it also takes the normals out of `cells`, (d, n, 1). One that is `two_sided` then takes
    the cells beyond as well, and each of a face's cells has the features of both.
    """

    values: Callable[..., Floats]
    features: tuple[Feature, ...] = ()
    two_sided: bool = False

    def __call__(self, x: Floats, cells: Ints, *sides: Floats | Ints) -> Floats:
        return self.values(x, cells, *sides)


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

    def fixed_faces(self, count: int) -> Bools:
        """Which of the mesh's `count` faces have a Dirichlet condition."""
        fixed = np.zeros(count, dtype=bool)
        for part in self.boundary:
            fixed[part.faces] = part.kind == "dirichlet"
        return fixed

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        """Compiled formulas cannot be pickled, but they can be made again."""
        return self.recipe or super().__reduce_ex__(protocol)
