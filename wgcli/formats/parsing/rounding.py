"""How far a file's number format may have moved its coordinates.

The values tell more than the format does: six-digit numbers are often printed again with sixteen,
or single-precision numbers stored as doubles.
"""

from decimal import Decimal

import numpy as np

from wgcli.numerics.arrays import Floats, Ragged

_SAMPLE = 2000  # The digits of so many values are counted one by one, in a few milliseconds.
_FULL_DIGITS = 15  # With more significant digits, a double has lost nothing.
# Short decimals are more often meant than rounded. By their number of significant digits: how
# many distinct ones it takes to show rounding.
_WITNESSES = {1: np.inf, 2: np.inf, 3: 6, 4: 2, 5: 2}
# Decimals whose last place is more than this fraction of a cell are a grid, such as 500000.1,
# 500000.2, ... in map coordinates.
_COARSEST = 5e-3
_BINARY_STEPS = 2.0**20  # Twenty halvings give multiples of the inverse of this.
_SPARE_DIGITS = 1e3  # A single is printed with up to three digits more than it has.
_MEANT_OFFSET = 5  # So small an offset in the last place, from a round number, is meant.
_ROUND_OFF = 1e-15  # Printing a double and reading it again changes it by this fraction.
_TELLING = 6  # So many numbers pass for singles by chance only once in 4^6.
_LARGEST_SINGLE = 1e38  # This is just short of overflow in single precision.


@np.errstate(all="ignore")
def rounding_of(points: Floats, loops: Ragged, *, single: bool = False) -> float:
    """Half a unit in the last place that the coordinates use; 0 if they look exact.

    `loops` are the mesh's polygons or segments, and `single` says that the file declares single
    precision, which the values do not show once they are printed with few digits.
    """
    values = np.unique(np.abs(points[np.isfinite(points)]))
    if len(values) == 0:
        return 0.0
    sample = _sample(values[values < 2.0**53])
    # Rounding to decimals all but never gives a binary fraction such as 0.015625.
    sample = sample[sample * _BINARY_STEPS % 1 != 0]
    decimal = _decimal_rounding(sample)
    coarsest = _COARSEST * _typical_size(points, loops)
    binary = _single_rounding(values)
    stored_as_single = np.array_equal(values.astype(np.float32), values)
    # Many writers declare single precision and then print all the digits of a double.
    declared_single = single and binary / _SPARE_DIGITS < decimal
    printed_from_single = declared_single or _are_near_singles(sample, decimal)
    if not (stored_as_single or (printed_from_single and binary <= coarsest)):
        binary = 0.0
    return binary + (decimal if decimal <= coarsest else 0.0)


def _sample(values: np.ndarray) -> np.ndarray:
    return values[np.linspace(0, len(values) - 1, min(len(values), _SAMPLE)).astype(np.int64)]


def _decimal_rounding(values: Floats) -> float:
    numbers = [Decimal(repr(x)).normalize() for x in values.tolist()]
    if not numbers:
        return 0.0
    digits = np.array([len(number.as_tuple().digits) for number in numbers])
    exponents = np.array([number.adjusted() for number in numbers])
    most = int(digits.max())
    if most > _FULL_DIGITS:
        return 0.0
    last_place = int(exponents[digits >= most - 1].max() - most + 1)
    # With a fixed number of decimals, 0.3333 is as full as 1.1667.
    full = (digits == most) | ((digits == most - 1) & (exponents - digits + 1 == last_place))
    if most in _WITNESSES:
        # 1.001 and 0.999 are a round number and an offset that is meant, as for a gap.
        endings = np.array([int(number.scaleb(-last_place)) % 100 for number in numbers])
        full &= np.minimum(endings, 100 - endings) > _MEANT_OFFSET
    if full.sum() < _WITNESSES.get(most, 1):
        return 0.0
    # Halving short decimals again and again, as refinement does, makes the longest end in 5.
    if all(numbers[i].as_tuple().digits[-1] == 5 for i in np.flatnonzero(digits == most)):
        return 0.0
    return 0.5 * 10.0**last_place


def _are_near_singles(values: Floats, decimal: float) -> bool:
    """Whether these are single-precision numbers printed with spare digits, as 0.100000001 is."""
    singles = values.astype(np.float32)
    allowed = decimal + _ROUND_OFF * values
    # Any other number has at most one chance in four of passing for one of these.
    telling = np.spacing(singles) > 8 * allowed
    return bool(telling.sum() >= _TELLING and (np.abs(values - singles) <= allowed).all())


def _single_rounding(values: Floats) -> float:
    if values[-1] > _LARGEST_SINGLE:
        return 0.0
    singles = values.astype(np.float32)
    # If no value needs the last bits of its significand, none was rounded to them.
    if not (singles.view(np.uint32) & 0xF).any():
        return 0.0
    return float(np.spacing(singles[-1])) / 2


def _typical_size(points: Floats, loops: Ragged) -> float:
    """The median extent of a loop."""
    rows = _sample(np.flatnonzero((loops.sizes > 0) & (loops.sizes <= _SAMPLE)))
    if len(rows) == 0:
        return 0.0
    corners = points[loops.table(rows).clip(0, len(points) - 1)]
    return float(np.median(np.ptp(corners, axis=1).max(axis=1)))
