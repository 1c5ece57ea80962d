"""The metric M = J⁻¹ a J⁻ᵀ, in which the problem measures a gradient on a cell's shape."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgcli.cell.shapes import DIAMETER, Placement, Rows, Shapes
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.dense import inverse_factor, invert_lower

# A cell is stretched from this aspect, √(tr M tr M⁻¹), on: an anisotropy of 1e4. At 1e3 a higher
# r gains on the coarsest meshes only, and on finer ones can treble the error.
STRETCHED = 100.0
_CLASS_STEP = 0.05  # Roots within this share of their least singular value give like norms.


@dataclass(frozen=True, eq=False)
class Metrics:
    """The metrics of n cells. M is kept as a root, since its own condition can exceed 1/eps."""

    roots: Floats  # (n, d, d): R, with M = RᵀR
    traces: Floats  # (n,): tr M
    inverse_traces: Floats  # (n,): tr M⁻¹

    @classmethod
    def of(cls, placement: Placement, tensors: Floats | None) -> Metrics:
        """`tensors` holds a on each cell, (n, d, d), or is None for the identity."""
        left, right = placement.inverses, placement.maps  # These become Rᵀ and its inverse.
        if tensors is not None and np.count_nonzero(tensors) == tensors.size // len(left.T):
            roots = np.sqrt(np.einsum("nii->ni", tensors))  # Here a is diagonal.
            left, right = left * roots[:, None], right / roots[:, :, None]
        elif tensors is not None:
            factor = inverse_factor(tensors[:1] if (tensors == tensors[0]).all() else tensors)[0]
            left, right = left @ invert_lower(factor), factor @ right
        return cls(left.mT, *(np.einsum("nij,nij->n", each, each) for each in (left, right)))

    def __len__(self) -> int:
        return len(self.roots)

    def take(self, rows: Rows) -> Metrics:
        return Metrics(self.roots[rows], self.traces[rows], self.inverse_traces[rows])

    @property
    def stretched(self) -> Bools:
        """The cells in which J and a together favour some directions by far."""
        return self.traces * self.inverse_traces > STRETCHED**2

    def classes(self) -> tuple[Ints, Ints]:
        """A row from each class of metrics, alike but for a factor, and each row's class."""
        keys = self.roots.reshape(len(self), -1) * np.sqrt(self.inverse_traces)[:, None]
        keys = np.round(keys / _CLASS_STEP)
        order = np.lexsort(keys.T)
        first = np.diff(keys[order], axis=0, prepend=np.inf).any(axis=1)
        labels = np.empty(len(self), dtype=int)
        labels[order] = np.cumsum(first) - 1
        return order[first], labels

    def face_weights(self, shapes: Shapes) -> Floats:
        """(ν·Mν) |F| / (h |T|) on the shape, whose faces have the normals ν: (n, N).

        It is a |F| / (h_T |T|) on a round cell with a scalar a, and no affine map changes it.
        """
        mapped = shapes.area_normals @ self.roots.mT
        return (mapped**2).sum(axis=2) / (DIAMETER * np.linalg.norm(shapes.area_normals, axis=2))
