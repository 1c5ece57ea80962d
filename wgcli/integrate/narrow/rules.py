"""Rules for fitted simplices: across a feature, and up to a pole.

Where a feature separates the corners of a simplex into two faces A and B, the simplex is the union
of the segments from A to B, and each segment crosses the feature once:

    mean_T g = mean_A mean_B ∫_0^1 g((1 − t) a + t b) (1 − t)^(α − 1) t^(β − 1) dt / B(α, β),

where A has α corners and B has β. So the outer means are of a smooth function, and take a Gauss
rule. The inner integral takes one between each two of the feature's breakpoints. For a pole at a
corner this is Duffy's rule.

No rule can come nearer to a pole than the rounding of its points, and of x^(−0.9) a fortieth lies
within that. But a power's integrals over shells that shrink towards the pole are a geometric
series, which Aitken's formula sums. Shanks's next formula also sums a second power, or a power
times a logarithm.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import comb
from typing import TYPE_CHECKING

import numpy as np

from wgcli.integrate.datum import Feature
from wgcli.integrate.narrow.fitting import EPS, RESOLUTION, Parts
from wgcli.numerics.arrays import Bools, Floats, Ints, Table, ranges
from wgcli.numerics.quadrature import rule_size, simplex_rule

if TYPE_CHECKING:
    from wgcli.bounds.level_sets import LevelSet

_MOST_STEPS = 60  # Newton's method takes a few steps to a root, and bisection 53.
_OFF_FACE = 1e-13  # This keeps an empty panel's points off A and B, where another pole may lie.

_DIVERGES = 0.999  # From this ratio of two shells on, their series has no sum.
_LAST = 3  # So many of the last ratios must all show the divergence.
_NOISY = 0.1  # Two rules differ by this fraction on a shell if its digits have cancelled.
UNSEEN = 100  # Beside the pole of x^(−0.99), a rule misses so many times what it sees.


@dataclass(frozen=True, eq=False)
class Panels(Table):
    """The slabs of some simplices between breakpoints, in order."""

    parts: Ints  # This is the simplex of each slab.
    numbers: Ints  # This is its number among the feature's panels.
    ends: Floats  # (n, 2): these are its breakpoints, and are infinite where the simplex ends.
    noise: Floats  # The rounding of a point changes the data by this fraction.
    thin: Bools  # It is a shell too near its pole to evaluate.


class Join:
    """Simplices with their corners in ascending order of ψ, of which `below` make up A."""

    def __init__(self, feature: Feature, parts: Parts, below: int) -> None:
        self.level, self.slicing = feature.level, feature.slicing
        self.parts, self.below = parts, below

    def panel_ranges(self) -> tuple[Ints, Ints]:
        """The first panel that each simplex reaches, and how many it does."""
        low, high = self.level.over(self.parts.x)
        first = self.slicing.panel(low)
        return first, np.maximum(self.slicing.panel(high, "left"), first) + 1 - first

    def panels(self) -> Panels:
        slicing, parts, (first, counts) = self.slicing, self.parts, self.panel_ranges()
        own, numbers = np.arange(len(parts)).repeat(counts), ranges(first, counts)
        last = first + counts - 1
        breakpoints = slicing.breakpoints[numbers[:, None] + np.arange(2)]
        start, step = self._segments(parts.x[own], 0)
        middle = start + roots(self.level, start, step, breakpoints.mean(axis=1))[..., None] * step
        values, gradients = self.level.at(middle[:, 0])
        moves = parts.rounding[own]  # They enter squared too, since ∇ψ may round to 0.
        rounding = ((np.abs(gradients) + moves) * moves).sum(axis=1) + EPS * np.abs(values)
        noise = np.nan_to_num(rounding / slicing.widths[numbers], nan=1.0, posinf=1.0)
        thin = (noise * RESOLUTION > 1) | np.isin(breakpoints, slicing.poles).any(axis=1)
        is_outermost = numbers[:, None] == np.column_stack([first, last])[own]
        ends = np.where(is_outermost, [-np.inf, np.inf], breakpoints)
        return Panels(own, numbers, ends, noise, thin & (slicing.tails[numbers] >= 0))

    def size(self, degree: int, count: int) -> int:
        """The number of points that `rule` has in a panel."""
        others = self.parts.x.shape[1] - self.below
        return rule_size(self.below - 1, degree) * rule_size(others - 1, degree) * count

    def rule(self, panels: Panels, degree: int, count: int) -> tuple[Floats, Floats]:
        """Points (D, n, m) and weights (n, m): `degree` across the segments, `count` along."""
        parts, alpha = self.parts.take(panels.parts), self.below
        beta = parts.x.shape[1] - alpha
        start, step = self._segments(parts.x, degree)
        first, last = (roots(self.level, start, step, end)[..., None] for end in panels.ends.T)
        places, inner = simplex_rule(1, 2 * count - 1)
        t = np.clip(first + (last - first) * places[:, 1], _OFF_FACE, 1 - _OFF_FACE)
        outer = np.outer(simplex_rule(alpha - 1, degree)[1], simplex_rule(beta - 1, degree)[1])
        scales = parts.volumes[:, None] * (beta * comb(alpha + beta - 1, beta) * outer.ravel())
        weights = scales[..., None] * (last - first) * inner
        weights = weights * (1 - t) ** (alpha - 1) * t ** (beta - 1)
        start, step = (np.moveaxis(a, 2, 0)[..., None] for a in self._segments(parts.xi, degree))
        return (start + t * step).reshape(len(start), len(t), -1), weights.reshape(len(t), -1)

    def _segments(self, corners: Floats, degree: int) -> tuple[Floats, Floats]:
        """a and b − a, (n, s, d), for all pairs of points of the rules on A and on B."""
        a, b = (
            face[:, :1] + simplex_rule(face.shape[1] - 1, degree)[0] @ (face - face[:, :1])
            for face in np.split(corners, [self.below], axis=1)
        )
        start = a.repeat(b.shape[1], axis=1)
        return start, np.tile(b, (1, a.shape[1], 1)) - start


def roots(level: LevelSet, start: Floats, step: Floats, targets: Floats) -> Floats:
    """The t in [0, 1] at which ψ(start + t step) rises to each target, (n, s)."""
    (first, gradients), last = level.at(start), level.at(start + step)[0]
    slope, rise = (gradients * step).sum(axis=2), targets[:, None] - first
    bend = last - first - slope
    with np.errstate(all="ignore"):  # This is exact if ψ is quadratic.
        root = np.sqrt(slope**2 + 4 * bend * rise)
        t = np.where(slope >= 0, 2 * rise / (slope + root), (root - slope) / (2 * bend))
    within = (rise > 0) & (targets[:, None] < last)
    t = np.where(within, np.clip(np.nan_to_num(t, nan=0.5), 0, 1), rise > 0)
    if not level.is_quadratic:
        wanted = np.broadcast_to(targets[:, None], t.shape)[within]
        t[within] = _polished(level, start[within], step[within], wanted, t[within])
    return t


def _polished(level: LevelSet, start: Floats, step: Floats, targets: Floats, t: Floats) -> Floats:
    """Improve roots by Newton's method, or by bisection where that would leave the bracket."""
    low, high, left = np.zeros_like(t), np.ones_like(t), np.arange(len(t))
    for _ in range(_MOST_STEPS):
        own = t[left]
        values, gradients = level.at(start[left] + own[:, None] * step[left])
        over = values > targets[left]
        low[left[~over]], high[left[over]] = own[~over], own[over]
        with np.errstate(all="ignore"):
            better = own - (values - targets[left]) / (gradients * step[left]).sum(axis=1)
        within = (better >= low[left]) & (better <= high[left])
        t[left] = np.where(within, better, (low[left] + high[left]) / 2)
        left = left[np.abs(t[left] - own) > EPS**0.75]
        if not len(left):
            break
    return t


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
