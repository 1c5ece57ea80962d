"""A problem as its user states it. SymPy is loaded only when the problem is first checked."""

from __future__ import annotations

import json
from copy import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

from wgcli.mesh.mesh import Mesh
from wgcli.problem.data import ProblemData
from wgcli.problem.definition import callables_in, described, plain_values
from wgcli.problem.law import Law

if TYPE_CHECKING:
    from wgcli.problem.symbolic import SymbolicProblem


class Statement:
    """A problem for a law, with the values of its keys.

    Each datum is a number, an expression, or a mapping from regions and conditions to those. A
    vector is a list of components, and a matrix is a list of rows. `boundary` lists mappings with
    the keys on, type, value and alpha, and `interfaces` with the keys between, jump and flux_jump.
    What is not given is derived from `exact`, or else is zero.

    An expression is text or SymPy's. In its place, or in a selector's, may stand a callable of
    points x, (d, m), which is traced into a formula. An `exact` that cannot be traced needs its
    `gradient` and the `source`.
    """

    law: Law
    values: dict[str, Any]  # It holds the keys that were given, with their values made plain.
    end: float | None = None  # If it has one, the problem is posed from t = 0 to this time.

    def __init__(self, law: Law, /, **values: Any) -> None:
        plain = plain_values(law, values)
        vars(self).update(law=law.stated_by(plain), values=plain)

    def __hash__(self) -> int:
        return hash(self._identity()[0])

    def __eq__(self, other: object) -> bool:
        # Unlike mappings, problems differ if their pieces come in another order.
        return isinstance(other, Statement) and self._identity() == other._identity()

    def _identity(self) -> tuple[Any, ...]:
        values = sorted(self.values.items())
        return json.dumps(described(values)), callables_in(values), self.law, self.end

    def until(self, end: float | None) -> Self:
        """The problem with capacity ∂u/∂t, from t = 0 to the end. With None it is steady."""
        problem = copy(self)
        vars(problem)["end"] = end
        return problem

    @property
    def eigenvalue_count(self) -> int:
        """How many eigenvalues are wanted; 0 unless it is an eigenvalue problem."""
        given = self.values.get("eigenvalues", 0)
        return len(given) if isinstance(given, list) else given

    @property
    def has_exact(self) -> bool:
        """Whether errors can be measured: of u, or of eigenvalues whose true values are listed."""
        return "exact" in self.values or isinstance(self.values.get("eigenvalues"), list)

    @property
    def has_callables(self) -> bool:
        return bool(callables_in(self.values))

    def describe(self) -> dict[str, Any]:
        """The keys that were given, as a config holds them. They state the same problem again.

        But a callable is only named, by a text that is refused if it is read back.
        """
        return described(self.values)

    def check(self, dim: int, mesh: Mesh | None = None) -> None:
        """Raise ExpressionError for whatever is wrong on every mesh of this dimension.

        A `mesh` tells which selectors are names, though they look like faulty conditions.
        """
        self.symbolic(dim).check_names(mesh.regions if mesh else (), mesh.groups if mesh else ())

    def derived(self, dim: int) -> dict[str, str]:
        """What follows from `exact`, as text: f and ∇u, for each piece if there are several."""
        return self.symbolic(dim).describe()

    def on(self, mesh: Mesh, geometry: str = "curved") -> ProblemData:
        """The data on a mesh, with its regions and groups resolved, for a method's geometry."""
        problem = self.symbolic(mesh.dim, mesh)
        from wgcli.problem.on_mesh.binding import Binding
        from wgcli.problem.on_mesh.over_time import data_over_time

        is_curved = geometry == "curved"
        if self.end:
            data = data_over_time(problem, mesh, is_curved)
        else:
            data = Binding(problem, mesh, is_curved).data()
        parameters = self.values.get("parameters") or {}
        return replace(data, parameters=parameters, recipe=(self.on, (mesh, geometry)))

    def symbolic(self, dim: int, mesh: Mesh | None = None) -> SymbolicProblem:
        """The problem, read and differentiated in this dimension.

        On a `mesh`, the formulas of the callables are checked, and take their places.
        """
        # Python's lock on this module makes a second thread wait until SymPy has loaded.
        from wgcli.problem.symbolic import symbolic_problem

        values = self.values | ({"end": self.end} if self.end else {})
        if not self.has_callables:
            return symbolic_problem(self.law, values, dim)
        from wgcli.problem.traced_problem import TracedProblem

        return TracedProblem(self.law, values, dim, mesh).symbolic()
