"""The jumps on an interface, as functions of points on its faces."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.problem.data import Datum
from wgcli.problem.on_mesh.evaluation import Evaluator
from wgcli.problem.on_mesh.interface_faces import Claim

_ROUNDINGS = 8  # off the face: a callable knows no sides, so the point must be on the right one

OneSided = Callable[[Floats, Ints, Floats], Floats]  # of points, cells and normals


@dataclass(frozen=True, eq=False)
class TwoSided:
    """A field as side A has it, or else that less side B's. The normal is from A into B."""

    claim: Claim
    field: Evaluator
    is_difference: bool

    def datum(self) -> Datum:
        features = tuple(
            replace(f, **{n: self._lifted(getattr(f, n)) for n in ("present", "narrow", "jumps")})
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
        first, *second = self.sides(self.field.scalar, x, cells, normals, others)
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
        step = _ROUNDINGS * self.field.survey.rounding * self.field.is_sampled * normals
        return [evaluate(x - step, a, normals), evaluate(x + step, b, normals)]
