"""Whether the exact velocity of a flow is free of divergence."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sympy import Add, Expr

from wgcli.problem.reading import Piece
from wgcli.problem.symbolic import SymbolicProblem


@dataclass(frozen=True)
class _Terms:
    """The recipe for the first term of div u, or for the others with their sign changed."""

    problem: SymbolicProblem
    is_first: bool

    def __call__(self, u: Piece) -> Sequence[Expr]:
        dim = self.problem.dim
        first, *others = self.problem.with_gradient(u)[1 :: dim + 2]
        return [first if self.is_first else -Add(*others)]


def check_solenoidal(binding: Any) -> None:
    """Refuse an exact solution with a divergence. The argument is a `Binding`."""
    problem = binding.problem
    if not problem.exact:
        return
    sides = [binding.field(problem.exact, recipe=_Terms(problem, own)) for own in (True, False)]
    if found := binding.verifier.difference_in_cells(*sides, of_flux=0, derivatives=1):
        formula, point = sides[0].blame(found.point, found.item, (0, 0))
        raise formula.error(
            f"Its divergence is {found.first - found.second:.7g} at {point}, so it is no velocity "
            "of an incompressible flow. Take the curl of any stream function s: [ds/dy, -ds/dx]."
        )
