"""The equations that a problem can name."""

from typing import Any

from wgcli.core import Equation
from wgcli.equations.biharmonic import Biharmonic
from wgcli.equations.elasticity import Elasticity
from wgcli.equations.elliptic.equation import Elliptic
from wgcli.equations.stokes import Stokes
from wgcli.problem.definition import keys_of, refusal
from wgcli.support.text import suggest

DEFAULT_EQUATION = "elliptic"
EQUATIONS: dict[str, Equation] = {
    "elliptic": Elliptic(),
    "elasticity": Elasticity(),
    "stokes": Stokes(),
    "biharmonic": Biharmonic(),
}


def equation_named(name: Any) -> Equation:
    """The equation that `problem.equation` names in any letter case, or the default for None."""
    name = DEFAULT_EQUATION if name is None else name
    if isinstance(name, str) and name not in EQUATIONS:
        name = next((own for own in EQUATIONS if own.lower() == name.lower()), name)
    if not (isinstance(name, str) and name in EQUATIONS):
        raise refusal(
            ("equation",),
            f"unknown equation '{name}'.{suggest(name, EQUATIONS)} "
            f"Choose from {', '.join(EQUATIONS)}. For an equation of your own, pass its file with "
            "--plugin.",
        )
    return EQUATIONS[name]


def problem_keys(equation: Any = None) -> tuple[str, ...]:
    """The keys that a config's `problem` may hold. With callables it may hold `gradient` too."""
    return (*keys_of(equation_named(equation)), "equation")
