"""What a solution must meet, whichever solver found it."""

import numpy as np

from wgcli.numerics.arrays import Floats

# If a step of iterative refinement changes the solution by more, it has too few right digits.
MOST_CHANGE = 1e-5
ILL_CONDITIONED = "the system is too ill-conditioned for double precision"
# A tolerance is on the error, and the residual can be larger by about √(condition number).
_RESIDUAL_OVER_TOLERANCE = 1e3
ROUGH = 1 / _RESIDUAL_OVER_TOLERANCE  # above this a tolerance promises nothing of the residual
_RESIDUAL_ROUND_OFF = 1e-12  # of ‖x‖: a few thousand eps, for forming A x with a unit diagonal


def most_residual(load: Floats, x: Floats, tolerance: float) -> float:
    """The largest ‖b − A x‖ that an x with this relative error is believed with."""
    if tolerance > ROUGH:
        return np.inf
    of_load = _RESIDUAL_OVER_TOLERANCE * tolerance * np.linalg.norm(load)
    return float(max(of_load, _RESIDUAL_ROUND_OFF * np.linalg.norm(x)))
