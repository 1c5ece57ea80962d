"""The discrete operator, which solves for any number of loads and verifies each result.

A solver only proposes corrections. Each is added to ub in twice the working precision, and the
residual is formed anew, cell by cell. A solution stands once further corrections would move neither
its values nor its fluxes. The last one, and the response to round-off, tell how accurate it is.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

from wgcli.core.system.condensed_form import CondensedForm, Load
from wgcli.core.system.corrector import Corrector
from wgcli.core.system.iterate import Boundary, Iterate
from wgcli.core.system.settling import Verified, settle
from wgcli.errors import SolverError
from wgcli.numerics.arrays import Floats
from wgcli.solvers.catalogue import SOLVERS
from wgcli.solvers.linear import SolverReport

Result = TypeVar("Result")


class Operator:
    """With the first of the solvers `names` that succeeds. It is set up once, when first needed."""

    def __init__(self, form: CondensedForm, names: tuple[str, ...]) -> None:
        self.form, self.names = form, names

    @cached_property
    def corrector(self) -> Corrector | None:
        """None if there are no unknowns."""
        try:
            return None if self.form.fixed.all() else Corrector(self.form, self.names)
        except SolverError as error:
            raise self._failure(error) from error

    def solve(
        self,
        load: Load,
        boundary: Boundary | None = None,
        guess: Floats | None = None,
        of_guess: float = 0.0,
    ) -> Verified:
        """With Dirichlet values of 0 unless they are given.

        A `guess` of ub saves only time. If just its error is wanted, a correction may be the last
        once it is the share `of_guess` of the first.
        """
        boundary = boundary or Boundary(self.form.zeros())
        if not self.corrector:
            report = SolverReport(self.names[0], 0, 0.0)
            return Verified.of(Iterate(self.form, load, boundary, guess), 0.0, report)

        def attempt(corrector: Corrector) -> Verified:
            iterate = Iterate(self.form, load, boundary, guess)
            return settle(iterate, corrector, guess is not None, of_guess)

        return self._by_any_solver(attempt)

    def response(self, load: Load, slack: float = 1.0) -> tuple[Floats, Floats]:
        """Roughly u0 and ub for a load, with Dirichlet values of 0. It is not verified.

        It is right to a few percent, times the `slack`.
        """
        carried = self.form.carried_to_faces(load.on_cells)
        residual = load.on_faces - carried[:, 0] - carried[:, 1]

        def attempt(corrector: Corrector) -> Floats:
            first, *others = corrector.correction(residual, slack * corrector.rough)[0]
            return sum(others, first)

        values = self._by_any_solver(attempt) if self.corrector else self.form.zeros()
        return self.form.cell_values(values, load.on_cells), values

    def _by_any_solver(self, attempt: Callable[[Corrector], Result]) -> Result:
        assert self.corrector
        while True:
            try:
                self.corrector.solver.set_up()  # which is the peak of memory, so it comes first
                return attempt(self.corrector)
            except SolverError as error:
                if not self.corrector.solver.give_way():
                    raise self._failure(error) from error

    def _failure(self, error: SolverError) -> SolverError:
        data = self.form.data
        remedy = "Look" if SOLVERS[self.names[-1]].factorises else "Try the direct solver, or look"
        text = (
            f"{self.form.space.mesh.source}: the linear solver failed: {error}. {remedy} for "
            "degenerate cells (wgcli inspect) and extreme coefficients."
        )
        if data.is_reaction_negative or data.is_alpha_negative:
            datum = "reaction" if data.is_reaction_negative else "alpha"
            text += f" The negative {datum} may be at an eigenvalue, where no solution is unique."
        if data.convection:
            text += " Where diffusion is weak, the inflow needs a Dirichlet or Robin condition."
        return SolverError(text)
