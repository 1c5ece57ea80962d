"""The discrete operator, which solves for any number of loads and verifies each result.

A solver only proposes corrections. Each is added to ub in twice the working precision, and the
residual is formed anew, cell by cell. A solution stands once further corrections would move neither
its values nor its fluxes. The last one, and the response to round-off, tell how accurate it is.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from wgcli import cost
from wgcli.core.conditions import Boundary
from wgcli.core.fields import Image
from wgcli.core.floating import Balance, Leeway
from wgcli.core.forms import Form
from wgcli.core.function import WeakFunction
from wgcli.core.loads import Load
from wgcli.core.projection import check_range
from wgcli.core.regularity import (
    check_interiors,
    check_same,
    far_start,
    may_be_singular,
    singular_cell,
    singular_system,
)
from wgcli.core.space import Space
from wgcli.core.system.condensed_form import CondensedForm, structure_with
from wgcli.core.system.corrector import Correction, Corrector, local_correction, solver_hints
from wgcli.core.system.settling import Iterate, Verified, settle
from wgcli.core.terms import Stabilizer
from wgcli.errors import MethodError, SolverError, WgcliError
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import apply
from wgcli.problem.data import BoundaryPart
from wgcli.solvers.catalogue import SOLVERS, Structure, check_solver, for_plate, for_saddle
from wgcli.solvers.linear import SolverReport
from wgcli.solvers.matrix import ScaledSystem
from wgcli.solvers.spectrum import Kernel, condition_number

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Beyond this condition number, the round-off of the matrix reaches the fourth digit of that number.
_MOST_CONDITION = 1e12
_ROUGH_REDUCTION = 1e-3  # A response along curves is corrected down to this share of itself.
Result = TypeVar("Result")
_NO_LEEWAY = Leeway()
NO_SADDLE_MATRIX = (
    "the system of an equation with a pressure is a saddle point, of which wgcli gives neither the "
    "matrix nor a condition number. Leave that out."
)
NO_CURVED_PLATES = (
    "a plate cannot have curves. 'method.geometry: flat' solves on the polygon, which tends to the "
    "curved plate if that is clamped, but to another solution if it is supported."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solved(WeakFunction):
    """The solution for one load, with what its verification found."""

    verified: Verified
    balance: Balance
    to_curves: Floats | float = 0.0  # This takes ub, as the cells see it, to the curves.

    @property
    def on_curves(self) -> Floats:
        """ub as the conditions prescribe it, which on a chord is u on the curve."""
        return self.face_values + self.to_curves


class Operator:
    """A form on a space, condensed once. Its solver is set up when it is first needed.

    `form` is a function of the trial and the test function. Only the kinds, the faces and the alpha
    of the `conditions` count here. By default the whole boundary has a Dirichlet condition, and a
    face that is in none of the conditions has a Neumann one.
    """

    def __init__(
        self,
        space: Space,
        form: Callable[[Image, Image], Form],
        conditions: Sequence[BoundaryPart] | None = None,
        solver: str = "auto",
    ) -> None:
        mesh, whole = space.mesh, form(space.unknown, space.unknown)
        if not any(isinstance(term, Stabilizer) for term in whole.terms):
            whole += Form((Stabilizer(),))
        fixed = np.zeros(mesh.n_faces, dtype=bool)
        fixed[mesh.boundary_faces] = conditions is None
        for part in conditions or ():
            fixed[part.faces] = part.kind == "dirichlet"
        self.space, self.form, self.fixed, self.conditions = space, whole, fixed, conditions or ()
        self._is_known_regular = False

        structure, method = structure_with(whole, self.conditions), space.method
        check_solver(solver, structure)
        _check_problem(space, self.conditions, structure)
        size = cost.MatrixSize.of(mesh, ~fixed, space.face_size)
        self._asked = solver = for_plate(solver) if space.slopes else solver
        self.solvers = cost.solvers_to_try(
            mesh, size, method, solver, structure, bool(space.slopes)
        )
        if method.r != "auto" and not all(weight.is_in_p_k for weight in whole.weights):
            cost.check_bases(mesh, method, weight_varies=True)

    @cached_property
    def condensed(self) -> CondensedForm:
        form = self.condense()
        if may_be_singular(self.space):
            check_interiors(form)
        return form

    def condense(self) -> CondensedForm:
        """A condensed form of its own for the caller, whose matrix has not been taken yet."""
        return CondensedForm.of(self.space, self.form, self.fixed, self.conditions)

    @cached_property
    def corrector(self) -> Corrector | None:
        """It is None if there are no unknowns."""
        if (pressures := self.condensed.pressures) and pressures.is_stiff.any():
            self.solvers = for_saddle(self.solvers, self._asked)
            if pressures.is_dragged and self.space.mesh.dim == 2:  # The factors are then quicker.
                self.solvers = self.solvers[-1:]
        try:
            return None if self.fixed.all() else Corrector(self.condensed, self.solvers)
        except SolverError as error:
            raise self._failure(error) from error

    def solve(
        self,
        load: Load,
        boundary: Boundary | None = None,
        guess: WeakFunction | None = None,
        *,
        leeway: Leeway = _NO_LEEWAY,
        reduction: float = 0.0,
    ) -> Solved:
        """The u with a(u, v) = load(v) for all v, and with Dirichlet values of 0 unless given.

        On a part that nothing holds, the load must be compatible, and u0 is orthogonal to the
        kernel. A `guess` saves only time, and may have a lower degree. If only the error of the
        guess is wanted, the solve may stop once a correction is `reduction` times the first one.
        """
        form, boundary = self.condensed, boundary or Boundary(self.space.face_zeros())
        balance = self._balance(load, boundary, leeway)
        if form.enclosures and (warnings := form.enclosures.check_balance(boundary)):
            balance = replace(balance, warnings=(*balance.warnings, *warnings))
        load = balance.of(load)
        found = self._verified(load, boundary, guess, reduction)
        ub, jumps = found.face_values, boundary.jumps
        if not self._is_known_regular and ub.any() and may_be_singular(self.space):
            again = self._verified(load, boundary, far_start(self.space, ub))
            check_same(self.space, ub, again.face_values)
            self._is_known_regular = True
        u = form.function(ub, load.on_cells, jumps, found.pressures)
        size = float(np.abs(u.cell_values).max())  # One time step may be as small as it likes.
        check_range(self.space.mesh.source, size, "values of the solution", least=0.0)
        to_curves = ub - u.face_values if form.transfer else 0.0
        solved = Solved(**vars(u), verified=found, balance=balance, to_curves=to_curves)
        if form.enclosures and u.pressures is not None:
            solved = self.with_more_pressure(
                solved, form.enclosures.shift_for(u.pressures, boundary)
            )
        return form.floating.fitted(solved) if form.floating else solved

    def with_more_pressure(self, u: Solved, constants: Floats) -> Solved:
        """The solution with constants added to the pressure of its enclosed parts."""
        forces = self.condensed.forces(constants)[:, :, : self.space.components]
        verified = replace(u.verified, fluxes=u.verified.fluxes + forces)
        return replace(u, pressures=constants + cast(Floats, u.pressures), verified=verified)

    def response(self, load: Load, slack: float = 1.0) -> WeakFunction:
        """Roughly the solution for a load, with Dirichlet values of 0. It is not verified.

        It is right to a few percent, times the `slack`.
        """
        if self.condensed.transfer and self.form.negative_terms:  # Curves move the eigenvalues.
            zero = Boundary(self.space.face_zeros())
            found = self._verified(load, zero, reduction=_ROUGH_REDUCTION)
            return self._flat(load, found.face_values, found.pressures)
        return self._roughly(load, slack)

    def inverse(self, load: Load, tolerance: float) -> Floats:
        """The u0 for a load, with Dirichlet values of 0, by one run of the solver to a tolerance.

        It is not verified, and it ignores the curves.
        """
        return self._roughly(load, 0.0, tolerance).cell_values

    def _roughly(self, load: Load, slack: float, tolerance: float = 0.0) -> WeakFunction:
        """u after one correction from zero, to the rough tolerance times a slack, or to this."""
        form, zero, defects = self.condensed, self.space.face_zeros(), None
        carried = form.carried_to_faces(load.on_cells)
        residual = load.on_faces - carried[0] - carried[1]
        if form.holds:
            form.holds.clear(residual)
        if form.pressures:
            defects = form.defects(self._flat(load, zero, form.pressures.zeros()))

        def attempt(corrector: Corrector) -> Correction:
            return corrector.correction(residual, defects, tolerance or slack * corrector.rough)

        found = self._by_any_solver(attempt) if self.corrector else local_correction(form, defects)
        return self._flat(load, sum(found.parts[1:], found.parts[0]), found.pressures)

    def _flat(self, load: Load, face_values: Floats, p: Floats | None) -> WeakFunction:
        """The whole function for this ub and this pressure, as if there were no curves."""
        on_cells = self.condensed.with_pressure(load.on_cells, p)
        cell_values = self.condensed.cell_values(face_values, on_cells)
        return WeakFunction(self.space, cell_values, face_values, pressures=p)

    def _require_plain_matrix(self) -> None:
        if self.space.pressure_size:
            raise MethodError(f"{self.space.mesh.source}: {NO_SADDLE_MATRIX}")

    def matrix(self) -> csr_array:
        """The condensed matrix, unscaled, for ub on the free faces in their own order."""
        self._require_plain_matrix()
        return self.condense().assembled()[0].whole().sorted_indices()

    def rhs(self, load: Load, solved: WeakFunction) -> Floats:
        """The right side for a compatible load, with the Dirichlet values of the `solved` u.

        The pins hold their faces where that u has them, and so pick the same solution. What curves
        add to the equations is on this side too, as that u makes it.
        """
        self._require_plain_matrix()
        form, prescribed = self.condensed, solved.face_values * self.fixed[:, None]
        if form.holds:
            prescribed[form.holds.faces] = form.holds.held(solved.face_values)
        sides = form.carried_to_faces(load.on_cells) + form.times(prescribed, jumps=solved.jumps)[0]
        total = load.on_faces - sides.sum(axis=0)
        if form.transfer:
            total -= form.transfer.left_out(solved, load.on_cells, form.robin)
        if pins := form.pins:
            total[pins.faces] += apply(pins.matrices, solved.face_values[pins.faces])
        if form.holds:  # The held directions stand alone in the matrix.
            form.holds.clear(total)
            total[~self.fixed] += (self.matrix() @ prescribed[~self.fixed].ravel()).reshape(
                -1, total.shape[1]
            )
        return total[~self.fixed].ravel()

    def condition_number(self) -> float:
        """The scaled matrix's condition without its kernel; infinite if round-off hides it."""
        self._require_plain_matrix()
        if self.fixed.all():
            return 1.0
        form, kernel = self.condense(), None
        blocks, free = replace(form, pins=None).assembled()
        if form.floating and form.pins:
            is_pinned = form.pins.faces[:, None] == free
            loads = np.einsum("pf,pam->pmfa", is_pinned, form.floating.pins(form.pins.faces))
            regular = ScaledSystem.of(self.condense().assembled()[0])
            kernel = Kernel(regular, loads.reshape(-1, *loads.shape[2:]))
        try:
            hints = solver_hints(self.space, self.form, free)
            found = condition_number(ScaledSystem.of(blocks), self.solvers, hints, kernel)
        except SolverError:
            return np.inf
        return found if 0 < found <= _MOST_CONDITION else np.inf

    def _balance(self, load: Load, boundary: Boundary, leeway: Leeway) -> Balance:
        """What to take off the source on the floating parts, so that the load is compatible.

        Unless the form is symmetric, no sum of the data tells that. But a compatible load leaves
        the pinned unknowns at 0, so solves do.
        """
        floating, pins = self.condensed.floating, self.condensed.pins
        if not (floating and pins):
            return Balance()
        # Along curves the fluxes balance the forces exactly, but their moments only nearly.
        is_inexact = self.condensed.transfer and len(self.space.kernel_slopes)
        if self.form.structure >= Structure.SYMMETRIC and not is_inexact:
            return floating.balance(load, leeway)

        def pinned(load: Load, boundary: Boundary) -> Floats:
            values = self._verified(load, boundary).face_values
            return apply(floating.pins(pins.faces).mT, values[pins.faces])

        moved, zero = pinned(load, boundary), Boundary(self.space.face_zeros())
        units = [np.broadcast_to(unit, moved.shape) for unit in np.eye(moved.shape[1])]
        per_unit = np.stack([pinned(floating.source(unit), zero) for unit in units], axis=2)
        return floating.balance_by(floating.solved(per_unit, moved), load, leeway)

    def _verified(
        self,
        load: Load,
        boundary: Boundary,
        start: WeakFunction | None = None,
        reduction: float = 0.0,
    ) -> Verified:
        if not self.corrector:
            iterate = Iterate(self.condensed, load, boundary, start)
            if iterate.defects is not None:
                (step,) = iterate.packed(local_correction(self.condensed, iterate.defects))
                iterate.add([step], proposed=step)
            return Verified.of(iterate, 0.0, SolverReport(self.solvers[0], 0, 0.0))

        def attempt(corrector: Corrector) -> Verified:
            iterate = Iterate(self.condensed, load, boundary, start)
            return settle(iterate, corrector, start is not None, reduction)

        return self._by_any_solver(attempt)

    def _by_any_solver(self, attempt: Callable[[Corrector], Result]) -> Result:
        assert self.corrector
        while True:
            try:
                self.corrector.solver.set_up()  # This is the peak of memory, so it comes first.
                return attempt(self.corrector)
            except SolverError as error:
                if not (self._factorise_with_curves() or self.corrector.solver.give_way()):
                    raise self._failure(error) from error

    def _factorise_with_curves(self) -> bool:
        """Put the curves into the matrix, if they may have stopped the solver and that fits."""
        transfer, corrector = self.condensed.transfer, self.corrector
        fits = any(SOLVERS[name].factorises for name in self.solvers)
        fits &= not (self.condensed.pressures or self.condensed.holds)
        if not (transfer and transfer.is_strong and fits and corrector) or corrector.whole:
            return False
        size = self.space.face_size
        own = (corrector.free[:, None] * size + np.arange(size)).ravel()
        try:
            corrector.factorise(self.matrix() + transfer.matrix()[own][:, own])
        except SolverError as error:
            raise transfer.refusal() from error
        return True

    def _failure(self, error: SolverError) -> WgcliError:
        if (transfer := self.condensed.transfer) and transfer.is_strong:
            return transfer.refusal()
        if may_be_singular(self.space) and (cell := singular_cell(self.condensed)) is not None:
            return singular_system(self.space, cell)
        is_direct = SOLVERS[self.solvers[-1]].factorises
        remedy = "Look" if is_direct else "Try the direct solver, or look"
        text = (
            f"{self.space.mesh.source}: the linear solver failed: {error}. {remedy} for "
            "degenerate cells (wgcli inspect) and extreme coefficients."
        )
        negative = [term.name for term in self.form.negative_terms]
        negative += ["alpha" for part in self.conditions if part.alpha and part.alpha.is_negative]
        for name in negative[:1]:
            text += f" The negative {name} may be at an eigenvalue, where no solution is unique."
        if self.form.flow:
            text += " Where the flow dominates, the inflow needs a Dirichlet or Robin condition."
        return SolverError(text)


def _check_problem(space: Space, conditions: Sequence[BoundaryPart], structure: Structure) -> None:
    """Refuse what the core cannot do for a pressure, for slopes, or for a slip condition."""
    source = space.mesh.source
    if space.pressure_size and structure is not Structure.DEFINITE:
        raise MethodError(
            f"{source}: an equation with a pressure needs a reaction and an alpha that are nowhere "
            "negative. Correct their signs."
        )
    if space.slopes and space.slivers:
        raise MethodError(f"{source}: {NO_CURVED_PLATES}")
    for part in conditions:
        if part.kind == "slip" and space.slivers and space.slivers.is_chord[part.faces].any():
            raise MethodError(
                f"{source}: the slip condition on '{part.name}' lies on a curve, but is built for "
                "planes alone. On flat faces in its place it would tend to no slip at all. Select "
                "only planes for it."
            )
