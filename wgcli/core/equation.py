"""What a driver needs to know of an equation, and a function that approximates its solution."""

from __future__ import annotations

import io
import pickle
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from wgcli.core.conditions import Boundary
from wgcli.core.fields import SCALAR, Field, Image
from wgcli.core.floating import Leeway
from wgcli.core.forms import BlockForm, Form
from wgcli.core.function import WeakFunction
from wgcli.core.jitter import jitter_of
from wgcli.core.loads import DataLoad
from wgcli.core.operator import Operator
from wgcli.core.projection import size_of
from wgcli.core.resonance import Resonance
from wgcli.core.space import Space, check_method
from wgcli.core.system.condensed_form import structure_with
from wgcli.core.terms import Inner, inner
from wgcli.errors import ConfigError, MethodError
from wgcli.findings import Finding
from wgcli.integrate.datum import Datum
from wgcli.mesh.mesh import Mesh
from wgcli.method import DEFAULT_NORMS, SCALAR_NORMS, Method
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.problem.data import ProblemData
from wgcli.problem.law import Law
from wgcli.solvers.catalogue import Structure, for_plate, for_saddle
from wgcli.support.text import coordinate_names

# A form gets each coefficient by its key: as a datum, or as 0 or 1 if it is that everywhere.
Coefficients = dict[str, Datum | float]


class Equation(Law):
    """A `Law` with its weak form. A subclass gives at least `name`, `keys`, `flux` and `form`."""

    field: Field = SCALAR
    # The coefficient with this key is the `metric` of the space. For a scalar u that is by default
    # the weight of the form's leading term.
    metric: str | None = None
    has_estimator = False
    has_estimates = False  # Whether a study can find a reference, if there is no exact solution.
    norms: ClassVar[tuple[str, ...]] = SCALAR_NORMS  # Its errors can be measured in these.
    default_norms: ClassVar[tuple[str, ...]] = DEFAULT_NORMS
    is_flow = False  # Whether its pressure keeps u free of divergence.

    @property
    def rank(self) -> int:
        return len(self.field.shape)

    @property
    def order(self) -> int:
        return 2 * self.field.order

    @property
    def default_k(self) -> int:
        return self.field.order

    def example(self, dim: int) -> dict[str, Any]:
        """The data of a problem that has none: by default ∏ sin(π x_i) in each component."""
        product = "*".join(f"sin(pi*{x})" for x in coordinate_names(dim))
        return {"exact": [product] * dim if self.rank else product}

    def check_method(self, method: Method, dim: int) -> None:
        """Refuse a method that does not suit the equation."""
        check_method(method, self.field, dim)
        for key in ("load", "pressure_degree") if not self.is_flow else ():
            if getattr(method, key) is not None:
                raise MethodError(
                    f"Only a flow has a choice of {key}, and not the {self.name} equation. "
                    "Leave it out."
                )

    def check_solver(self, solver: str) -> None:
        """Refuse a solver that can take none of the equation's problems."""
        if self.order == 4:
            for_plate(solver)
        if self.is_flow:
            for_saddle((), solver)

    def exact_pressure(self, data: ProblemData, x: Floats, cells: Ints, gradient: Floats) -> Floats:
        """The pressure at the points, if the field has one, given ∇u there as (d, d, n, m)."""
        raise NotImplementedError

    def stress(self, metric: Floats, gradient: Floats, pressure: Floats) -> Floats:
        """σ, (d, d, n, m), if `stress` is among the norms, from the values of these three."""
        raise NotImplementedError

    def form(self, u: Image, v: Image, c: Coefficients) -> Form:
        """The bilinear form, without the terms of the boundary conditions."""
        raise NotImplementedError

    def check(
        self, u: Approximation, operator: Operator, resonance: Resonance | None
    ) -> tuple[list[Finding], dict[str, float]]:
        """What may be amiss with a solution, and figures of the equation's own for its level."""
        return [], {}

    def indicators(self, u: Approximation) -> tuple[Floats, float]:
        """η_T on each cell, and how far η may be out, if the equation `has_estimator`."""
        raise ConfigError(
            f"The {self.name} equation has no estimator. Give an exact solution and other norms."
        )

    def face_energy(self, u: Approximation, form: BlockForm) -> Floats | float:
        """The part on each cell's faces of the squared error that the estimator aims at."""
        return 0.0

    def misfit_weights(self, u: Approximation) -> Floats | None:
        """The weight of the square of a value in that error on each cell, or None for zero."""
        return None


@dataclass(frozen=True, eq=False)
class Posed:
    """A problem in terms of the core: its space, its operator, its boundary values and its load."""

    data: ProblemData

    @property
    def equation(self) -> Equation:
        assert isinstance(self.data.law, Equation)
        return self.data.law

    @property
    def coefficients(self) -> Coefficients:
        neutral: Coefficients = {key: kind.neutral for key, kind in self.equation.keys.items()}
        return neutral | self.data.coefficients

    def form(self, u: Image, v: Image) -> Form:
        return self.equation.form(u, v, self.coefficients)

    def mass(self, u: Image, v: Image) -> Form:
        """(capacity u0, v0)."""
        return inner(u, v, self.data.capacity or 1)

    def metric(self, dim: int) -> Datum | None:
        """The weight of the leading term."""
        unknown = self.equation.field.unknown(dim, k=1)
        named = self.data.coefficients.get(self.equation.metric or "")
        return named or _leading_weight(self.form(unknown, unknown))

    def structure(self, dim: int) -> Structure:
        """The structure of its matrix, whatever the degree."""
        unknown = self.equation.field.unknown(dim, k=1)
        return structure_with(self.form(unknown, unknown), self.data.boundary)

    def space(self, mesh: Mesh, method: Method, *, share: bool = True, keep: bool = False) -> Space:
        """The space on the data's mesh. A flow needs the weak gradients again, so it keeps them."""
        field, mesh = self.equation.field, self.data.mesh or mesh
        self.equation.check_method(method, mesh.dim)
        unknown = field.unknown(mesh.dim, method.k)
        keep = keep or self.form(unknown, unknown).flow is not None
        return Space(
            mesh,
            method,
            field,
            self.metric(mesh.dim),
            share=share,
            keep=keep,
            seams=self.data.seams,
            borders=self.data.borders,
            parameters=self.data.parameters,
            plugin=self.equation.plugin,
        )

    def operator(self, space: Space, solver: str = "auto") -> Operator:
        return Operator(space, self.form, self.data.boundary, solver)

    def boundary(self, space: Space) -> Boundary:
        data = self.data
        return Boundary.of(space, data.boundary, data.interfaces, size_of(space, data.exact))

    def load(self, operator: Operator) -> tuple[DataLoad, Leeway]:
        """The load of the data, and by how much it may be out of balance."""
        space, data = operator.space, self.data
        scales = _scales(operator, size_of(space, data.exact))
        is_robust = self.equation.is_flow and space.method.load != "plain"
        if data.exact and data.pressure:  # Its gradient may cancel the other terms of f.
            pressure = size_of(space.of_one_component(), data.pressure)
            scales = scales[0] + pressure, scales[1] + pressure / space.mesh.width
        conditions = data.boundary, data.interfaces
        given = DataLoad.of(
            space, data.source, *conditions, scales, data.source_by_parts, is_robust
        )
        if space.pressure_size and data.exact:
            given = replace(given, errors=given.errors + jitter_of(space, data, scales))
        error = given.relative_error() if operator.condensed.floating else 0.0
        return given, Leeway(error, scales[1], is_derived=data.exact is not None)


def _leading_weight(form: Form) -> Datum | None:
    """The a of a term (a∇u, ∇v) for a scalar u, if the form has one."""
    terms = (term for term in form.terms if isinstance(term, Inner) and not term.sees_constants)
    definite = (term for term in terms if term.structure is Structure.DEFINITE and term.factor > 0)
    return next((term.datum for term in definite if term.trial.shape == (term.trial.dim,)), None)


def _scales(operator: Operator, size: float) -> tuple[float, float]:
    """The sizes of the flux and of the terms of f, if u varies by its size across the domain."""
    space, form = operator.space, operator.form
    width = space.mesh.width
    tensors = space.blocks[0].tensors()
    flux = size / width * (1.0 if tensors is None else float(tensors.max()))
    if (pressures := operator.condensed.pressures) and not pressures.is_incompressible:
        flux += size / width * np.abs(pressures.laws.moduli[:, 0, 0]).max()
    source = flux / width ** (2 * space.field.order - 1)
    if flow := form.flow:  # Its term cancels where u is constant along the flow.
        source += (
            size / width * max(np.abs(block.values_inside(flow)).max() for block in space.blocks)
        )
    if form.negative_terms:  # They cancel the leading term in a wave.
        weights = [
            np.abs(part.interior.of_constants[:, 0, 0] / part.form.measures).max()
            for part in operator.condensed.parts
            if part.interior.of_constants is not None
        ]
        source += size * max(weights, default=0.0)
    return flux, source


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Approximation(WeakFunction):
    """A weak function that stands for the solution of a problem."""

    data: ProblemData
    forms: list[BlockForm]  # The problem's form on each block.
    sources: list[Floats]  # They are as in `DataLoad`.

    @property
    def equation(self) -> Equation:
        return Posed(self.data).equation

    @property
    def form(self) -> Form:
        return self.forms[0].whole

    def fixed_faces(self) -> Bools:
        """Which faces have a Dirichlet condition."""
        return self.data.fixed_faces(self.mesh.n_faces)

    def __getstate__(self) -> tuple[ProblemData, bytes]:
        """The data can be pickled only as a whole, so the rest refers to their parts by name."""
        data = self.data.as_given
        names = {id(part): name for name, part in _parts_of(data).items()}

        class Pickler(pickle.Pickler):
            def persistent_id(self, part: object) -> str | None:
                return names.get(id(part))

        Pickler(stream := io.BytesIO()).dump(vars(self))
        return data, stream.getvalue()

    def __setstate__(self, state: tuple[ProblemData, bytes]) -> None:
        parts, pickled = _parts_of(state[0]), state[1]

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, name: str) -> object:
                return parts[name]

        vars(self).update(Unpickler(io.BytesIO(pickled)).load())


def _parts_of(data: ProblemData) -> dict[str, object]:
    """The data, and all within them that holds a compiled formula."""
    parts: list[object] = [data, data.mesh, data.timeline, data.borders]

    def note(datum: Datum) -> Datum:
        parts.extend([datum, datum.values, datum.at_time, *datum.features])
        parts.extend([datum.nonlinearity, *(datum.nonlinearity or ())])
        return datum

    data.changed(note)
    if data.initial:
        note(data.initial)
    return {str(index): part for index, part in enumerate(parts) if part is not None}
