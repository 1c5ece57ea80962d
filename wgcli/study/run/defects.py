"""Whether a defect of pure Neumann data is the polygon's, which only a sequence can show."""

import math
from collections.abc import Sequence

from wgcli.errors import ExpressionError
from wgcli.study.results import Level
from wgcli.study.results.rates import log_size
from wgcli.study.run.jobs import Fault

# A polygon's defect falls as h², and must fall as h. From this step on, the two can be told apart.
_CLEAR_STEP = math.log(1.4)
# Constant data on a disc leave 1/8 of the slivers' share. Less comes of erratic cancellation.
_CANCELLED = 0.1


def lasting_defect(levels: Sequence[Level]) -> Fault | None:
    """The refusal, if a level's defect has not fallen since the next clearly coarser level."""
    # An adaptive step need not refine the boundary at all.
    for fine in (level for level in levels if "defect" in level and "step" not in level):
        coarser = [(step, x) for x in levels if (step := _step(x, fine)) >= _CLEAR_STEP]
        if not coarser:
            continue
        step, coarse = min(coarser, key=lambda pair: pair[0])
        before, after, shrink = coarse.get("defect", 0.0), fine["defect"], math.exp(-step)
        is_closer = fine["slivers"] <= shrink * coarse.get("slivers", math.inf)
        if after > shrink * before and not (is_closer and after < _CANCELLED * fine["slivers"]):
            return Fault(
                f"The Neumann data are not compatible: their defect is {100 * before:.2g}% of them "
                f"on {coarse['mesh']} and {100 * after:.2g}% on {fine['mesh']}, so it does not "
                "fall with h as a curved boundary's would. There is no solution. Correct the "
                "source or the Neumann values, or give meshes that each have their boundary "
                "vertices on the curve: refinement keeps the polygon.",
                ExpressionError.exit_status,
            )
    return None


def _step(coarse: Level, fine: Level) -> float:
    """The logarithm of how much finer a level is, both by h and by its number of cells."""
    return min(log_size(coarse, by) - log_size(fine, by) for by in ("h", "cells"))
