"""The norms of u itself, by which relative errors are divided. NaN is one that cannot be had."""

from collections.abc import Collection, Sequence

import numpy as np

from wgcli.cell.shapes import Rows
from wgcli.core.blocks import Block
from wgcli.core.projection import OverCells
from wgcli.errors import ExpressionError
from wgcli.integrate.integration import TOLERANCE, Integrals, integrate
from wgcli.measure.sample import Sample
from wgcli.measure.solution import Solution
from wgcli.method import ESTIMATOR, LINF, NATURAL
from wgcli.numerics.arrays import Floats

_LEAST_DEGREE = 2  # for the exact u; a sample raises it as far as u needs, whatever k


def kind_of(norm: str, solution: Solution) -> str:
    """The simplest name of the norm of u for an error: l2, h1, energy, linf or NATURAL."""
    if norm in (ESTIMATOR, NATURAL):
        norm = NATURAL if solution.form.mass else "energy"
    kind = norm.split("_")[0]
    return "h1" if kind == "energy" and not solution.space.metric else kind


def mean_square(s: Sample, kind: str) -> Floats:
    """mean_T of u², |∇u|², ∇u·a∇u, or ∇u·a∇u + |c|u²."""
    if kind in ("l2", "h1"):
        return s.mean_square(s.value if kind == "l2" else s.gradient)
    return s.mean_energy(s.gradient) + (s.mean_mass(s.value) if kind == NATURAL else 0)


def riders(norms: Sequence[str], integrated: Collection[str], solution: Solution) -> list[str]:
    """The kinds for these norms that any rule resolves which resolves the `integrated` errors.

    Such a rule is exact for u0², so it need only resolve the square of the same derivative of
    u − u0. It knows nothing of a weight that varies in a cell.
    """
    squared = {kind_of(name, solution) for name in integrated if name in ("l2", "h1", NATURAL)}
    if "h1" in squared and "energy" in integrated:
        squared.add("energy")
    metric = solution.space.metric
    squared -= {NATURAL, "energy"} if metric and metric.varies else {NATURAL}
    return sorted(squared & {kind_of(norm, solution) for norm in norms})


def totals(solution: Solution, kinds: Sequence[str], found: Integrals) -> dict[str, float]:
    """From the last columns of the means, which are of these kinds.

    One that misses the tolerance is left out, or is NaN if the integrals did what they could.
    """
    if not kinds:
        return {}

    def total(means: list[Floats]) -> Floats:
        pairs = zip(solution.forms, means, strict=True)
        return np.sum([form.measures @ own[:, -len(kinds) :] for form, own in pairs], axis=0)

    squares = total(found.means)
    is_sound = (total(found.gaps) if found.gaps else 0.0) <= TOLERANCE * squares
    sizes = np.sqrt(np.where(is_sound & np.isfinite(found.doubt.shares).all(), squares, np.nan))
    return {kind: float(sizes[i]) for i, kind in enumerate(kinds) if is_sound[i] or found.doubt}


def u_norms(
    solution: Solution, floors: dict[str, float], known: dict[str, float] | None = None
) -> dict[str, float]:
    """For each norm with a floor: that of u, or with no exact solution that of u0.

    The kinds that are not `known` are integrated. A norm within its floor is 0 or round-off.
    """
    kinds, known = {norm: kind_of(norm, solution) for norm in floors}, known or {}
    if LINF in floors and not solution.data.exact:
        known = known | {LINF: max(map(abs, solution.extrema()))}
    if missing := sorted(set(kinds.values()) - set(known)):
        floor_of = {kind: floors[norm] for norm, kind in kinds.items()}
        noise = np.square([floor_of[kind] for kind in missing]) / solution.mesh.n_cells
        integrands = [_Squares(solution, block, missing, noise) for block in solution.blocks]
        try:
            known = known | totals(solution, missing, integrate(integrands, "", "u"))
        except ExpressionError:  # u is not in H1, which the errors that were asked for may allow
            known = known | dict.fromkeys(missing, np.nan)
    found = {norm: known.get(kind, np.nan) for norm, kind in kinds.items()}
    return {norm: np.nan if 0 < size <= floors[norm] else size for norm, size in found.items()}


class _Squares(OverCells):
    """The integrands of some kinds on one block, side by side."""

    def __init__(self, solution: Solution, block: Block, kinds: list[str], noise: Floats) -> None:
        """`noise` is each cell's part of the squared round-off in each kind."""
        self.solution, self.kinds, self.width, self.noise = solution, kinds, len(kinds), noise
        exact, k = solution.data.exact, solution.method.k
        held = [exact, solution.form.mass if NATURAL in kinds else None]
        held.append(solution.space.metric if {"energy", NATURAL} & set(kinds) else None)
        features = tuple(feature for datum in held if datum for feature in datum.features)
        of_u0 = k if {"l2", NATURAL} & set(kinds) else k - 1
        degree = max(_LEAST_DEGREE if exact else 2 * of_u0, solution.space.least_degree)
        super().__init__(block, degree, features)

    def evaluate(self, rows: Rows, xi: Floats, weights: Floats, degree: int | None) -> Floats:
        s = Sample(self.solution, self.block.take(rows), xi, weights, self.kinds != ["l2"])
        return np.column_stack([mean_square(s, kind) for kind in self.kinds])

    def sizes(self, rows: Rows, means: Floats) -> tuple[Floats, Floats]:
        squares = self.solution.mesh.cell_measures[self.cells[rows], None] * np.abs(means)
        return squares, np.broadcast_to(self.noise, squares.shape)

    def misfit(self, rows: Rows, means: Floats, better: Floats) -> Floats:
        return self.sizes(rows, means - better)[0]
