"""The integral up to a pole, from those over shells that shrink towards it.

No rule can come nearer to a pole than the rounding of its points, and of x^(−0.9) a fortieth lies
within that. But a power's integrals over such shells are a geometric series, which Aitken's
formula sums. Shanks's next formula also sums a second power, or a power times a logarithm.
"""

import numpy as np

from wgcli.numerics.arrays import Bools, Floats

_DIVERGES = 0.999  # From this ratio of two shells on, their series has no sum.
_LAST = 3  # So many of the last ratios must all show the divergence.
_NOISY = 0.1  # Two rules differ by this fraction on a shell if its digits have cancelled.
UNSEEN = 100  # Beside the pole of x^(−0.99), a rule misses so many times what it sees.


def aitken(sums: Floats) -> tuple[Floats, Floats]:
    """S + d q / (1 − q) along axis 1, with d the last step and q its ratio to the one before."""
    steps = np.diff(sums, axis=1, prepend=np.nan)
    ratios = np.where(steps == 0, 0.0, steps / np.roll(steps, 1, axis=1))
    converging = (ratios > -1) & (ratios < _DIVERGES)
    return np.where(converging, sums + steps * ratios / (1 - ratios), np.nan), ratios


def shanks(sums: Floats, once: Floats) -> Floats:
    """The limit if the steps are two geometric series: Wynn's cross rule on Aitken's values."""
    centre, before = np.roll(once, 1, axis=1), np.roll(once, 2, axis=1)
    partial = np.roll(sums, 2, axis=1)
    return centre + 1 / (1 / (once - centre) + 1 / (before - centre) - 1 / (partial - centre))


def summed(shells: Floats, present: Bools) -> tuple[Floats, Floats, Floats]:
    """Sum series of shells by two rules, (2, n, J, w). They start outermost, after any padding.

    Give both sums, (2, n, w), at the depth where they are steadiest; a bound on the error of the
    extrapolation; and the last shell of each series that diverges, else 0.
    """
    with np.errstate(all="ignore"):
        plain = np.where(present[:, :, None], np.cumsum(shells, axis=2), np.nan)
        once, ratios = zip(*map(aitken, plain), strict=True)
        twice = list(map(shanks, plain, once))
        candidates = np.concatenate([plain, once, twice], axis=2)
        steps = np.abs(np.diff(candidates[1], axis=1, prepend=np.nan))
        factors = 1 / np.clip(1 - ratios[1], 1 / UNSEEN, 1)
        errors = np.maximum(steps, np.roll(steps, 1, axis=1)) * np.tile(factors, (1, 3, 1))
        scores = errors + np.abs(candidates[0] - candidates[1])
    scores[np.isnan(scores)] = np.inf
    best = scores.argmin(axis=1)[:, None]
    found = np.isfinite(scores).any(axis=1)
    steadiest = np.take_along_axis(candidates, best[None], axis=2)[:, :, 0]
    last = shells[1, :, -1]
    error = np.where(found, np.take_along_axis(errors, best, axis=1)[:, 0], UNSEEN * np.abs(last))
    sizes = np.maximum(np.abs(shells[1]), np.abs(np.roll(shells[1], 1, axis=1)))
    noisy = np.abs(shells[0] - shells[1]) > _NOISY * sizes
    # The outermost shells are cut short by the simplex, and the rules may differ on those too.
    whole = np.cumsum(~noisy & present[:, :, None], axis=1) >= _LAST
    clean = whole[:, -1] & ~(noisy & whole).any(axis=1)
    diverges = clean & (ratios[1][:, -_LAST:] >= _DIVERGES).all(axis=1)
    return np.where(found, steadiest, shells.sum(axis=2)), error, np.where(diverges, last, 0.0)
