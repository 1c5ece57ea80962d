"""A problem's data on one mesh: all that the discretisation needs to know of the problem.

The shapes that are given here are for a scalar u. For a vector, each datum but the coefficients and
alpha has one more axis in front, for the d components.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, SupportsIndex

import numpy as np

from wgcli.findings import Finding, Kind, of_kind
from wgcli.integrate.datum import Datum
from wgcli.mesh.curve import Borders
from wgcli.mesh.mesh import Mesh
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.problem.law import NATURAL_KINDS, ConditionKind, Law


@dataclass(frozen=True, eq=False)
class BoundaryPart:
    """Faces with one kind of condition.

    dirichlet    u = value, and for a plate ∂u/∂n = further
    neumann      flux·n = value
    robin        flux·n + alpha u = value
    slip         u·n = value·n, and along the face flux·n = further
    supported    u = value and Δu = further
    """

    name: str  # It is the selector as the user wrote it, or "rest".
    kind: ConditionKind
    faces: Ints
    value: Datum
    alpha: Datum | None = None
    further: Datum | None = None

    @property
    def is_natural(self) -> bool:
        """Whether it leaves all of ub free, and prescribes a flux."""
        return self.kind in NATURAL_KINDS

    @property
    def is_mixed(self) -> bool:
        """Whether it prescribes some of a face's unknowns, and a flux for the others."""
        return not self.is_natural and self.kind != "dirichlet"

    @property
    def load(self) -> Datum | None:
        """The datum that loads the unknowns that it leaves free."""
        return self.value if self.is_natural else self.further if self.is_mixed else None


@dataclass(frozen=True, eq=False)
class Interface:
    """Inner faces between a side A and a side B, with n from A into B. The data are two-sided."""

    name: str  # A message quotes the interface so.
    faces: Ints  # They are in ascending order.
    cells: Ints  # Each face has this cell on side A.
    jump: Datum  # u_A − u_B
    flux_jump: Datum  # (flux_A − flux_B)·n
    # A jump that is derived is the difference of two values of u, or of the flux, of this size.
    sizes: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Timeline:
    """What the steps from t = 0 to the end must know of the data."""

    end: float
    jumps: tuple[float, ...]  # At these times in between, a datum or a derivative jumps.
    is_resolved: Callable[[float, float], bool]  # Whether nothing hides between two times.

    @property
    def instant(self) -> float:
        """So short a time passes a jump in the data, and leaves u as it is."""
        return 1e-13 * self.end

    @property
    def spans(self) -> list[tuple[float, float]]:
        """The times between the jumps, at which the data have the values of neither side."""
        starts = [time + self.instant for time in (0.0, *self.jumps)]
        stops = [*(time - self.instant for time in self.jumps), self.end]
        return list(zip(starts, stops, strict=True))


@dataclass(frozen=True, eq=False)
class ProblemData:
    """The data of −div(flux(u)) + lower_order(u) = f.

    With a `timeline`, the left side gains capacity ∂u/∂t, and the data are those at its end. With
    `eigenvalues`, the right side is λ capacity u.
    """

    law: Law
    source: Datum
    boundary: tuple[BoundaryPart, ...]  # Each boundary face is in exactly one, and none is empty.
    # A scalar gives (n, m), a vector (d, n, m) and a tensor (d, d, n, m). A coefficient is left out
    # if it has its default everywhere and that is neutral: 1 for a tensor, and else 0.
    coefficients: dict[str, Datum] = field(default_factory=dict)
    exact: Datum | None = None
    exact_with_gradient: Callable[[Floats, Ints], Any] | None = None  # It gives u and ∇u.
    exact_laplacian: Datum | None = None  # An equation of the order 4 has it.
    # This is a flow's exact pressure. With no exact solution it gives only an enclosed one's mean.
    pressure: Datum | None = None
    interfaces: tuple[Interface, ...] = ()  # None is empty, and no face is in two.
    # If f was derived and no cell has a jump, this gives lower_order and then flux, (1 + d, n, m).
    source_by_parts: Datum | None = None
    mesh: Mesh | None = None  # It is the given mesh, with faces split where a condition ends.
    # At these inner faces the data change: between pieces, on interfaces and under a condition.
    seams: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    borders: Borders | None = None  # In 3D, conditions end in these planes on curved surfaces.
    parameters: Mapping[str, Any] = field(default_factory=dict)  # They are as the user gave them.
    findings: tuple[Finding, ...] = ()
    dirichlet_jumps: Floats | None = None  # The Dirichlet data jump at these places, (n, d).
    recipe: tuple[Callable[..., Any], tuple[Any, ...]] | None = None  # This call gives these data.
    origin: ProblemData | None = None  # If these data are derived, they come from those.
    capacity: Datum | None = None  # None stands for 1.
    initial: Datum | None = None  # It is u at t = 0, or else where Newton's method starts.
    timeline: Timeline | None = None
    eigenvalues: tuple[float | None, ...] = ()  # Each that is wanted has its true value, or None.

    @property
    def of_operator(self) -> list[Datum]:
        """The data of the matrix."""
        alphas = (part.alpha for part in self.boundary)
        return list(filter(None, [*self.coefficients.values(), self.capacity, *alphas]))

    @property
    def of_load(self) -> list[Datum]:
        """The data of the right side."""
        values = (part.load for part in self.boundary if part.load)
        return [self.source, *values, *(own.flux_jump for own in self.interfaces)]

    @property
    def of_boundary(self) -> list[Datum]:
        """The data that are prescribed of u on faces."""
        values = [part.value for part in self.boundary if not part.is_natural]
        values += [part.further for part in self.boundary if part.further and not part.is_mixed]
        return [*values, *(own.jump for own in self.interfaces)]

    @property
    def is_nonlinear(self) -> bool:
        return any(datum.nonlinearity for datum in (*self.of_operator, *self.of_load))

    @property
    def as_given(self) -> ProblemData:
        """These data as the problem states them, before any change."""
        return self.origin or self

    def derived(self) -> ProblemData:
        """A copy that is to be changed, and so has an `origin` in place of a recipe."""
        return replace(self, recipe=None, origin=self.as_given)

    def changed(self, change: Callable[[Datum], Datum]) -> ProblemData:
        """The data with a change made to each datum but the initial one."""

        def within(record: Any) -> Any:
            data = {name: own for name, own in vars(record).items() if isinstance(own, Datum)}
            data.pop("initial", None)
            return replace(record, **{name: change(datum) for name, datum in data.items()})

        return replace(
            within(self.derived()),
            boundary=tuple(map(within, self.boundary)),
            interfaces=tuple(map(within, self.interfaces)),
            coefficients={name: change(datum) for name, datum in self.coefficients.items()},
        )

    def at(self, time: float) -> ProblemData:
        if self.timeline and time == self.timeline.end:
            return self
        return self.changed(lambda datum: datum.at(time))

    @property
    def warnings(self) -> tuple[Finding, ...]:
        """What the user should know about the problem, the mismatches included."""
        return tuple(dict.fromkeys(of_kind(self.findings, Kind.WARNING, Kind.MISMATCH)))

    @property
    def mismatches(self) -> tuple[Finding, ...]:
        """The warnings that `exact` does not solve the problem."""
        return of_kind(self.findings, Kind.MISMATCH)

    @property
    def doubts(self) -> tuple[Finding, ...]:
        """Why these data may not be the whole of the stated problem."""
        return of_kind(self.findings, Kind.DOUBT)

    @property
    def singularities(self) -> tuple[Finding, ...]:
        """What in the data keeps the solution from being smooth."""
        return of_kind(self.findings, Kind.SINGULARITY)

    def fixed_faces(self, count: int) -> Bools:
        """Which of the mesh's `count` faces have a Dirichlet condition."""
        fixed = np.zeros(count, dtype=bool)
        for part in self.boundary:
            fixed[part.faces] = part.kind == "dirichlet"
        return fixed

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[Any, ...]:
        """Compiled formulas cannot be pickled, but they can be made again."""
        return self.recipe or super().__reduce_ex__(protocol)
