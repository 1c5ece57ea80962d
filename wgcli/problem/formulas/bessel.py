"""Values of the Bessel functions, of a constant real order. They are NaN where they are not real.

`besselie` is I(a) exp(−|a|) and `besselke` is K(a) exp(a), which neither overflow nor underflow.
"""

import numpy as np

from wgcli.numerics.arrays import Floats

_FAR = 1e9  # SciPy's scaled functions give NaN from 2^30 on
_FAR_TERMS = 4  # of Hankel's series: the next is below rounding there, for any order allowed


def bessel_values(name: str, order: float, a: Floats | float) -> Floats:
    from scipy import special

    letter, scaled = name.removeprefix("bessel")[0], "e" * name.endswith("e")
    if np.iscomplexobj(a):
        return getattr(special, f"{letter}v{scaled}")(order, np.asarray(a, dtype=complex))
    a = np.asarray(a, dtype=float)  # SciPy has no extended precision
    if order in (0, 1):  # ten times as fast
        return getattr(special, f"{letter}{order:.0f}{scaled}")(a)
    values = getattr(special, f"{letter}v{scaled}")(order, a)
    if scaled and (far := np.abs(a) > _FAR).any():
        with np.errstate(all="ignore"):
            return np.where(far, _far_out(letter, order, a), values)
    return values


def _far_out(letter: str, order: float, a: Floats) -> Floats:
    """Hankel's series: Σ t_n, with t_n = ∓t_(n−1) (4ν² − (2n − 1)²)/(8na) for I and K."""
    step, total = -np.abs(a) if letter == "i" else a, np.ones(a.shape)
    for n in range(_FAR_TERMS - 1, 0, -1):
        total = 1 + total * (4 * order**2 - (2 * n - 1) ** 2) / (8 * n * step)
    if letter == "k":
        return total * np.sqrt(np.pi / (2 * a))
    return total * np.sign(a) ** order / np.sqrt(2 * np.pi * np.abs(a))
