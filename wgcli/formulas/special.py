"""Values of the error functions, and of the Bessel functions of a constant real order.

They are NaN where they are not real. Three scaled forms, which no formula names, neither overflow
nor underflow: `erfce` is erfc(a) exp(max(a, 0)²), `besselie` is I(a) exp(−|a|), and `besselke` is
K(a) exp(a).
"""

from functools import lru_cache

import numpy as np

from wgcli.numerics.arrays import Floats

_FAR = 1e9  # SciPy's scaled functions give NaN from 2^30 on.
_FAR_TERMS = 4  # The next term of Hankel's series is below rounding there, for any order allowed.
# For many waves, integrals take millions of points, and SciPy takes microseconds for each. So J and
# Y are interpolated at that many points or more, for arguments from 2^e to 2^(e + 1) with these e.
_MANY_POINTS, _OCTAVES = 2048, range(4, 14)
_NODES = 12  # On a panel of one radian, so many leave an error of 2 (1/4)^12 / 12! = 2.5e-16.
_SMOOTH = 1e-11  # A panel with a larger relative error at its middle is left to SciPy.
ERROR_FUNCTIONS = ("erf", "erfc", "erfce")


def erf_values(name: str, a: Floats) -> Floats:
    from scipy import special

    a = np.asarray(a, dtype=complex if np.iscomplexobj(a) else float)  # SciPy has none wider.
    if name == "erfce":
        return np.where(a > 0, special.erfcx(a), special.erfc(a))
    return getattr(special, name)(a)


def bessel_values(name: str, order: float, a: Floats | float) -> Floats:
    from scipy import special

    kind = name.removeprefix("bessel")
    letter, scaled = kind[0], kind[1:]
    if np.iscomplexobj(a):
        return getattr(special, f"{letter}v{scaled}")(order, np.asarray(a, dtype=complex))
    a = np.asarray(a, dtype=float)  # SciPy has no extended precision.
    if order in (0, 1):  # Their own routines are ten times as fast.
        return getattr(special, f"{letter}{order:.0f}{scaled}")(a)
    if letter in "jy" and a.size >= _MANY_POINTS:
        return _wave_values(letter, order, a)
    values = getattr(special, f"{letter}v{scaled}")(order, a)
    if scaled and (far := np.abs(a) > _FAR).any():
        with np.errstate(all="ignore"):
            return np.where(far, _far_out(letter, order, a), values)
    return values


def _wave_values(letter: str, order: float, a: Floats) -> Floats:
    """Evaluate J or Y by Horner's scheme on the panel of each argument, where there is one."""
    from scipy import special

    values, (fractions, exponents) = np.full(a.shape, np.nan), np.frexp(a)
    octaves = np.where(np.isfinite(a) & (a > 0), exponents - 1, 0)
    for octave in _OCTAVES:
        if (own := octaves == octave).any():
            table = _panel_polynomials(letter, order, octave)
            offsets, panels = np.modf((2 * fractions[own] - 1) * table.shape[1])
            s, panels, total = 2 * offsets - 1, panels.astype(np.intp), np.zeros(len(panels))
            for coefficients in table:
                total *= s
                total += coefficients.take(panels)
            values[own] = total
    others = ~np.isfinite(values)
    values[others] = getattr(special, f"{letter}v")(order, a[others])
    return values


@lru_cache(maxsize=8 * len(_OCTAVES))
def _panel_polynomials(letter: str, order: float, octave: int) -> Floats:
    """The coefficients of each panel, (_NODES, panels), from the highest power of s ∈ [−1, 1] down.

    The function turns or grows at a rate of at most 1 + |ν|/a, which sets the width of the panels.
    Their number is a power of two, so that finding s rounds nothing. A panel in which SciPy's
    values underflow or overflow has NaN.
    """
    from scipy import special

    count = 2 ** int(np.ceil(np.log2(2**octave + abs(order))))
    s = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)
    s = np.round(s * 2**20) / 2**20  # The arguments at these nodes are then exact.
    a = 2**octave * (1 + (np.arange(count) + (np.append(s, 0)[:, None] + 1) / 2) / count)
    values = getattr(special, f"{letter}v")(order, a)
    table = np.linalg.solve(np.vander(s), values[:-1])
    is_smooth = np.abs(table[-1] - values[-1]) <= _SMOOTH * np.abs(values).max(axis=0)
    return np.where(is_smooth, table, np.nan)


def _far_out(letter: str, order: float, a: Floats) -> Floats:
    """Hankel's series: Σ t_n, with t_n = ∓t_(n−1) (4ν² − (2n − 1)²)/(8na) for I and K."""
    step, total = -np.abs(a) if letter == "i" else a, np.ones(a.shape)
    for n in range(_FAR_TERMS - 1, 0, -1):
        total = 1 + total * (4 * order**2 - (2 * n - 1) ** 2) / (8 * n * step)
    if letter == "k":
        return total * np.sqrt(np.pi / (2 * a))
    return total * np.sign(a) ** order / np.sqrt(2 * np.pi * np.abs(a))
