"""Where a problem's formulas may use t, u and grad_u, and what an exact solution makes of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import sympy
from sympy import Expr

from wgcli.formulas.calculus import Calculus
from wgcli.formulas.symbolic import CALLS, SLOPE, TIME, VALUE
from wgcli.problem.law import Law
from wgcli.problem.reading import Piece


def check_variables(piece: Piece, law: Law, flux_keys: Sequence[str], has_time: bool) -> None:
    """Refuse a variable that has no meaning in this piece of a datum.

    `flux_keys` name the coefficients of the flux, which alone may use grad_u.
    """
    formula, key = piece.formula, piece.formula.key
    if piece.uses(TIME) and "time" in law.lacks:
        raise formula.error(f"The {law.name} equation has no time t. Define t under parameters.")
    if piece.uses(TIME) and not has_time:
        raise formula.error(
            "It uses the time t, but the problem is steady. Add 'time: {end: 1}', or define t "
            "under parameters."
        )
    if not piece.is_nonlinear:
        return
    if law.rank:
        raise formula.error(f"The solution of {law.name} is no scalar, so no datum may use it.")
    if "u" in law.lacks:
        raise formula.error(f"The {law.name} equation must be linear, so no datum may use u.")
    if piece.uses(SLOPE) and key[0] not in flux_keys:
        raise formula.error(f"It uses grad_u, which only {' and '.join(flux_keys)} may use.")
    if key[0] not in (*law.keys, "source", "boundary"):
        raise formula.error(
            f"It uses the solution u, which only {', '.join(law.keys)}, source and the data of a "
            "Neumann or Robin condition may use."
        )


def along_exact(piece: Piece, u: Piece, gradient: Sequence[Expr]) -> Piece:
    """A piece with a piece of the exact solution, and its gradient, in place of u and grad_u."""
    if len(gradient) == 1:
        slope = CALLS["abs"](gradient[0])
    else:
        slope = sympy.sqrt(sympy.Add(*(entry**2 for entry in gradient)))
    exprs = tuple(expr.xreplace({VALUE: u.exprs[0], SLOPE: slope}) for expr in piece.exprs)
    if any(expr.has(sympy.zoo, sympy.nan, sympy.I) for expr in exprs):
        raise piece.formula.error(f"It is not finite or not real for {u.formula}.")
    return replace(piece, exprs=exprs, is_sampled=piece.is_sampled or u.is_sampled)


@dataclass(frozen=True)
class Derivative:
    """The recipe for the derivatives of a datum's entries by u, or by grad_u."""

    calculus: Calculus
    entries: Callable[[Piece], Sequence[Expr]]
    variable: Expr

    def __call__(self, piece: Piece) -> list[Expr]:
        return [self.calculus.derivative(expr, self.variable) for expr in self.entries(piece)]
