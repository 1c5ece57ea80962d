"""Place points among many comparisons, with one search for all that share a function ψ.

The comparisons x < 0.1, x < 0.2, ... all set ψ = x against a threshold. Between two thresholds lies
a slab, throughout which each of them has one outcome.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from sympy import Expr

from wgcli.formulas.conditions import Condition
from wgcli.formulas.program import Program
from wgcli.mesh.primitives.rows import scramble
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.problem.on_mesh.survey import level_at


class _Comparison(NamedTuple):
    """Its left side less its right side is sign (ψ − threshold)."""

    psi: Program
    sign: int
    threshold: float


class Slabs:
    """The slabs into which some comparisons cut the cells of a mesh."""

    def __init__(self, cutting: Mapping[Condition, Bools], dim: int) -> None:
        """`cutting` has each comparison with the cells that it cuts."""
        self._comparisons: dict[Condition, _Comparison] = {}
        self._cuts: dict[Program, Bools] = {}
        programs: dict[Expr, Program] = {}
        thresholds: dict[Program, list[float]] = {}
        for leaf, cells in cutting.items():
            assert leaf.level is not None
            coordinates, normals = leaf.level.symbols[:dim], leaf.level.symbols[dim:]
            constant, varying = leaf.difference.as_independent(*coordinates, as_Add=True)
            sign = -1 if varying.could_extract_minus_sign() else 1
            if (expr := sign * varying) not in programs:
                programs[expr] = Program([expr], coordinates, normals)
            psi, threshold = programs[expr], -sign * float(constant)
            self._comparisons[leaf] = _Comparison(psi, sign, threshold)
            self._cuts[psi] = self._cuts.get(psi, False) | cells
            thresholds.setdefault(psi, []).append(threshold)
        self._thresholds = {psi: np.unique([*own, np.inf]) for psi, own in thresholds.items()}

    def __contains__(self, leaf: Condition) -> bool:
        return leaf in self._comparisons

    def difference(self, leaf: Condition, x: Floats) -> Floats:
        """The left side of a comparison less its right side, rounded as for the `keys`."""
        psi, sign, threshold = self._comparisons[leaf]
        return sign * (level_at(psi, x) - threshold)

    def keys(self, x: Floats, cells: Ints) -> Ints:
        """For points (d, n, m): a key that those share which lie in the same cell and slabs."""
        keys = np.repeat(scramble(cells)[:, None], x.shape[2], axis=1)
        for psi, thresholds in self._thresholds.items():
            if len(rows := np.flatnonzero(self._cuts[psi][cells])):
                values = level_at(psi, x[:, rows])
                # Each threshold is a slab of its own, and NaN falls into the last one.
                slabs = thresholds.searchsorted(values) + thresholds.searchsorted(values, "right")
                keys[rows] = scramble(keys[rows] + slabs.astype(np.uint64))
        return keys.view(np.int64)
