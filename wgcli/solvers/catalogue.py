"""The solvers, and the matrices that each takes. `--help` lists them, so this imports little."""

import math
from dataclasses import dataclass
from enum import IntEnum

from wgcli.errors import MethodError


class Structure(IntEnum):
    """What is known of a matrix. Each implies those before it, and a sum has the least."""

    GENERAL = 0
    SYMMETRIC = 1
    DEFINITE = 2


_SHORTCOMINGS = {
    Structure.GENERAL: "is not symmetric, as with any term of first order, such as a flow",
    Structure.SYMMETRIC: "may be indefinite, as when the coefficient of u itself is negative",
}


@dataclass(frozen=True)
class Entry:
    """What must be known of a solver to choose it, before it is imported."""

    home: str  # This "module:class" is a `linear.Solver`.
    needs: Structure
    factorises: bool  # If it does not, it iterates.
    most_rows: float = math.inf
    most_entries: float = math.inf
    saddle_home: str = ""  # This one solves a `SaddleSystem`, if any does.


STARTS = ("zero", "exact")  # With no exact solution, a solver always starts from zero.
MOST_ENTRIES = 2**31  # A stored matrix has indices of 32 bits.
# GMRES needs a vector for each eigenvalue that its coarse space misplaces. It keeps as many as have
# this many numbers in all, within a range.
_KRYLOV_NUMBERS, _FEWEST_VECTORS, _MOST_VECTORS = 2**25, 60, 300
# Up to so many entries, the factors of a coarse matrix cost GMRES no more than its iterations: in
# the plane, beyond it, and beyond it for waves, which gain most from them.
_FACTORISED_IF_PLANAR, _FACTORISED, _FACTORISED_FOR_WAVES = 1e7, 2.5e5, 1e6
# In 32 bits, SciPy's SuperLU counts 180 bytes of work for a row, and 30 places for an entry.
_SUPERLU = 2**31 // 180, 2**31 // 30

# Of each kind, `auto` takes the first that fits the matrix.
SOLVERS = {
    "direct": Entry(
        "wgcli.solvers.direct:Direct",
        Structure.GENERAL,
        True,
        *_SUPERLU,
        "wgcli.solvers.direct:Penalised",
    ),
    "cg": Entry("wgcli.solvers.cg:ConjugateGradients", Structure.DEFINITE, factorises=False),
    "gmres": Entry(
        "wgcli.solvers.gmres:Gmres",
        Structure.GENERAL,
        factorises=False,
        saddle_home="wgcli.solvers.saddle_gmres:SaddleGmres",
    ),
}


def krylov_vectors(rows: float) -> int:
    """The number of vectors that GMRES keeps before it restarts."""
    return int(min(max(_KRYLOV_NUMBERS / max(rows, 1), _FEWEST_VECTORS), _MOST_VECTORS))


def most_factorised(dim: int, has_waves: bool) -> float:
    """The entries of the largest coarse matrix that GMRES factorises."""
    if dim <= 2:
        return _FACTORISED_IF_PLANAR
    return _FACTORISED_FOR_WAVES if has_waves else _FACTORISED


def solver_names() -> tuple[str, ...]:
    """The names that a user may ask for."""
    return ("auto", *SOLVERS)


def _fitting(structure: Structure) -> list[str]:
    return [name for name, entry in SOLVERS.items() if structure >= entry.needs]


def first_fitting(structure: Structure, *, factorises: bool) -> str:
    """The name of the first solver of this kind that takes such a matrix."""
    return next(name for name in _fitting(structure) if SOLVERS[name].factorises == factorises)


def for_saddle(names: tuple[str, ...], asked: str) -> tuple[str, ...]:
    """The solvers for a saddle point, in place of those that were chosen for its first block."""
    fitting = [name for name, entry in SOLVERS.items() if entry.saddle_home]
    if asked not in ("auto", *fitting):
        raise MethodError(
            f"The solver {asked} cannot find the pressure of a flow or of a nearly incompressible "
            f"solid. Choose from auto, {', '.join(fitting)}."
        )
    iterative = next(name for name in fitting if not SOLVERS[name].factorises)
    return tuple(name if name in fitting else iterative for name in names)


def for_plate(asked: str) -> str:
    """The solver for an equation of the fourth order, for which no iteration has a coarse space."""
    direct = first_fitting(Structure.DEFINITE, factorises=True)
    if asked not in ("auto", direct):
        raise MethodError(f"The solver {asked} does not take a plate. Choose auto or {direct}.")
    return direct


def check_solver(name: str, structure: Structure) -> None:
    """Refuse a name that is unknown, or a solver that cannot take such a matrix."""
    if name not in solver_names():
        raise MethodError(f"Unknown solver {name!r}. Choose from {', '.join(solver_names())}.")
    fitting = _fitting(structure)
    if name not in ("auto", *fitting):
        raise MethodError(
            f"The solver {name} needs a {SOLVERS[name].needs.name.lower()} matrix, but that of "
            f"this problem {_SHORTCOMINGS[structure]}. Choose from auto, {', '.join(fitting)}."
        )
