"""Climb to local maxima in the unit cube by Newton's method, from many starts at once."""

from collections.abc import Callable
from functools import cache
from itertools import product

import numpy as np

from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.dense import TINY, apply

_FIRST_SPACING = 0.05  # A stencil starts with half the spacing of the samples that give the starts.
_SHRINK = 8  # The spacing shrinks by this factor after a step that gains nothing.
_LAST_SPACING = 5e-4  # This puts a maximum within 1e-6, and so its value within 1e-12.
_LENGTHS = np.array([1.0, 0.5, 0.15, 0.03])  # These fractions of Newton's step are tried together.
_MOST_STEPS = 200  # A peak takes about six, and only a curved ridge takes many.


def ascend(
    height: Callable[[Ints, Floats], Floats], starts: Floats, values: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    """The heights reached from starts (n, d); and what each may yet gain, which is 0 if it settled.

    `height(rows, points)` is the function of each of those starts, at points (rows, m, d).
    """
    places, values, gains = starts.copy(), values.copy(), np.zeros(len(starts))
    spacings, left = np.full(len(starts), _FIRST_SPACING), np.arange(len(starts))
    offsets = _stencil(starts.shape[1])[0]
    for _ in range(_MOST_STEPS):
        here, h, every = places[left], spacings[left, None], np.arange(len(left))
        centres = np.clip(here, h, 1 - h)
        around = np.clip(centres[:, None] + h[:, None] * offsets, 0, 1)
        sampled = height(left, around)
        steps = _newton_steps(here, *_derivatives(sampled, h, here - centres))
        ahead = np.clip(here[:, None] + _LENGTHS[:, None] * steps[:, None], 0, 1)
        tried, found = np.hstack([ahead, around]), np.hstack([height(left, ahead), sampled])
        best = found.argmax(axis=1)
        gains[left] = np.maximum(found[every, best] - values[left], 0)
        places[left] = np.where(gains[left, None] > 0, tried[every, best], here)
        values[left] += gains[left]
        moved = np.where(gains[left] > tolerance, np.abs(places[left] - here).max(axis=1), 0.0)
        spacings[left] = np.clip(moved, h[:, 0] / _SHRINK, _FIRST_SPACING)
        settled = (gains[left] <= tolerance) & (spacings[left] < _LAST_SPACING)
        gains[left[settled]] = 0.0
        left = left[~settled]
        if not len(left):
            break
    return values, _MOST_STEPS * gains


@cache
def _stencil(dim: int) -> tuple[Floats, Floats]:
    """Offsets (m, d), and the matrix from values there to a gradient and a flattened Hessian."""
    offsets = np.array([p for p in product((-1.0, 0.0, 1.0), repeat=dim) if np.abs(p).sum() <= 2])
    squares = (offsets[:, :, None] * offsets[:, None]).reshape(len(offsets), -1) / 2
    return offsets, np.linalg.pinv(np.column_stack([np.ones(len(offsets)), offsets, squares]))[1:].T


def _derivatives(sampled: Floats, spacings: Floats, shifts: Floats) -> tuple[Floats, Floats]:
    """The gradient and Hessian of the quadratic that fits a stencil, this far from its centre."""
    dim = shifts.shape[1]
    fit = (sampled - sampled[:, :1]) @ _stencil(dim)[1]
    hessians = (fit[:, dim:] / spacings**2).reshape(-1, dim, dim)
    return fit[:, :dim] / spacings + apply(hessians, shifts), hessians


def _newton_steps(places: Floats, gradients: Floats, hessians: Floats) -> Floats:
    """|H|⁻¹ g, cut to the cube's size, in the coordinates that no face of the cube holds back.

    A coordinate that the step would take out of the cube stops at that face. The others follow.
    """
    free = ~((places <= 0) & (gradients < 0) | (places >= 1) & (gradients > 0))
    steps = np.zeros_like(places)
    for _ in range(places.shape[1]):
        steps[free] = 0.0
        bends, axes = np.linalg.eigh(hessians * free[:, :, None] * free[:, None])
        slopes = apply(axes.mT, free * (gradients + apply(hessians, steps)))
        steps += free * apply(axes, slopes / (np.maximum(-bends, np.abs(slopes)) + TINY))
        room = np.where(steps > 0, 1 - places, places)
        fractions = np.where(free & (np.abs(steps) > room), room / (np.abs(steps) + TINY), np.inf)
        stopped = np.isfinite(fractions) & (fractions == fractions.min(axis=1, keepdims=True))
        if not stopped.any():
            break
        steps, free = np.where(stopped, np.sign(steps) * room, steps), free & ~stopped
    return steps
