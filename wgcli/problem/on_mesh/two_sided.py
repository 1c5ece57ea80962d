"""The jumps on an interface, as functions of points on its faces."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from wgcli.integrate.datum import Datum
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.problem.on_mesh.evaluation import Evaluator
from wgcli.problem.on_mesh.interfaces import Claim

_ROUNDINGS = 8  # of a coordinate: a point so far off a face is surely on one side of it

OneSided = Callable[[Floats, Ints, Floats], Floats]  # of points, cells and normals


def from_within(
    field: Evaluator, evaluate: OneSided, x: Floats, cells: Ints, normals: Floats, side: int
) -> Floats:
    """A field on faces, from cells that lie along the normals (side 1) or against them (−1).

    A callable knows no sides, so it is extrapolated from two points just within.
    """
    if not field.is_sampled:
        return evaluate(x, cells, normals)
    step = side * _ROUNDINGS * field.survey.rounding * normals
    with np.errstate(all="ignore"):
        return 2 * evaluate(x + step, cells, normals) - evaluate(x + 2 * step, cells, normals)


@dataclass(frozen=True, eq=False)
class TwoSided:
    """A field as side A has it, or else that less side B's. The normal is from A into B."""

    claim: Claim
    field: Evaluator
    is_difference: bool

    def datum(self) -> Datum:
        lift = self._lifted
        features = tuple(
            replace(f, present=lift(f.present), narrow=lift(f.narrow), jumps=lift(f.jumps))
            for f in self.field.features
        )
        return Datum(self.values, features, two_sided=True)

    def _lifted(self, mask: Bools) -> Bools:
        """True in both cells of a face, if it is in either."""
        pairs, lifted = self.field.survey.mesh.face_cells[self.claim.faces], mask.copy()
        lifted[pairs[mask[pairs].any(axis=1)]] = True
        return lifted

    def values(self, x: Floats, cells: Ints, normals: Floats, others: Ints) -> Floats:
        """With the normals out of `cells`, which may be on either side."""
        first, *second = self.sides(self.field.like_u, x, cells, normals, others)
        return first - second[0] if second else first

    def sides(
        self, evaluate: OneSided, x: Floats, cells: Ints, normals: Floats, others: Ints
    ) -> list[Floats]:
        """The value on side A, and for a difference that on side B."""
        in_a = self.claim.in_a[cells]
        a, b = np.where(in_a, cells, others), np.where(in_a, others, cells)
        normals = np.where(in_a[:, None], normals, -normals)
        if not self.is_difference:
            return [evaluate(x, a, normals)]
        return [
            from_within(self.field, evaluate, x, own, normals, side)
            for own, side in ((a, -1), (b, 1))
        ]
