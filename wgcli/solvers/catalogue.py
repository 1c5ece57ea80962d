"""The solvers, and the matrices that each takes. Light to import, since `--help` lists them."""

import math
from dataclasses import dataclass
from enum import IntEnum

from wgcli.errors import MethodError


class Structure(IntEnum):
    """What is known of a matrix. Each implies those before it, and a sum has the least."""

    GENERAL = 0
    SYMMETRIC = 1
    DEFINITE = 2


@dataclass(frozen=True)
class Entry:
    home: str  # "module:class" of a `linear.Solver`, imported when it is first used
    needs: Structure
    factorises: bool  # or else it iterates
    most_rows: float = math.inf
    most_entries: float = math.inf


MOST_ENTRIES = 2**31  # of a stored matrix, whose indices have 32 bits
RESTART = 60  # vectors that GMRES keeps: each eigenvalue close to a negative reaction needs one
# In 32 bits, SciPy's SuperLU counts 180 bytes of work for a row, and 30 places for an entry.
_SUPERLU = 2**31 // 180, 2**31 // 30

# Of each kind, `auto` takes the first that fits the matrix.
SOLVERS = {
    "direct": Entry("wgcli.solvers.direct:Direct", Structure.GENERAL, True, *_SUPERLU),
    "cg": Entry("wgcli.solvers.cg:ConjugateGradients", Structure.DEFINITE, factorises=False),
    "gmres": Entry(
        "wgcli.solvers.gmres:Gmres", Structure.GENERAL, False, most_entries=MOST_ENTRIES
    ),
}


def solver_names() -> tuple[str, ...]:
    """What a user may ask for."""
    return ("auto", *SOLVERS)


def _fitting(structure: Structure) -> list[str]:
    return [name for name, entry in SOLVERS.items() if structure >= entry.needs]


def first_fitting(structure: Structure, *, factorises: bool) -> tuple[str, ...]:
    """The name of the first solver of this kind that takes such a matrix, if there is one."""
    return tuple(name for name in _fitting(structure) if SOLVERS[name].factorises == factorises)[:1]


def check_solver(name: str, structure: Structure) -> None:
    """Refuse a name that is unknown, or a solver that cannot take such a matrix."""
    if name not in solver_names():
        raise MethodError(f"Unknown solver {name!r}. Choose from {', '.join(solver_names())}.")
    if not (fitting := _fitting(structure)):
        raise MethodError(f"No solver takes this problem's {structure.name.lower()} matrix.")
    if name not in ("auto", *fitting):
        raise MethodError(
            f"The solver {name} needs a {SOLVERS[name].needs.name.lower()} matrix, which this "
            f"problem does not have. Choose from auto, {', '.join(fitting)}."
        )
