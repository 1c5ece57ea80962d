"""The norms of u itself, by which relative errors are divided. NaN is one that cannot be had."""

from collections.abc import Collection, Sequence
from contextlib import suppress

import numpy as np

from wgcli.cell.shapes import Rows
from wgcli.core.blocks import Block
from wgcli.core.projection import OverCells
from wgcli.errors import ExpressionError
from wgcli.integrate.datum import Feature
from wgcli.integrate.integration import TOLERANCE, Integrals, integrate
from wgcli.measure.in_slivers import sliver_squares
from wgcli.measure.round_off import basic_norm
from wgcli.measure.sample import Sample
from wgcli.measure.solution import Solution
from wgcli.method import ESTIMATOR, LINF, NATURAL, PRESSURE, STRESS, TRIPLE_BAR
from wgcli.numerics.arrays import Floats

_LEAST_DEGREE = 2  # The rule for the exact u starts here, whatever k, and rises as far as u needs.


def norm_of_u(norm: str, solution: Solution) -> str:
    """The norm of u that an error is divided by, under its simplest name.

    That is `l2`, `h1`, `energy`, `linf`, `stress`, `pressure` or NATURAL.
    """
    if norm in (ESTIMATOR, NATURAL, TRIPLE_BAR) and solution.form.mass:
        return NATURAL
    basic = basic_norm(norm)
    is_h1 = basic == "energy" and not (solution.space.metric or solution.space.slopes)
    return "h1" if is_h1 else basic


def mean_square(s: Sample, norm: str) -> Floats:
    """mean_T of u², |∇u|², |σ|² or p², or of the energy of u, in NATURAL with |c|u²."""
    if norm in ("l2", "h1"):
        return s.mean_square(s.value if norm == "l2" else s.gradient)
    if norm in (STRESS, PRESSURE):
        return s.mean_square(s.stress(s.gradient, s.pressure) if norm == STRESS else s.pressure)
    return s.mean_own_energy() + (s.mean_mass(s.value) if norm == NATURAL else 0)


def features_in(solution: Solution, norms: Collection[str]) -> tuple[Feature, ...]:
    """The features of the exact solution, and of the weights that these norms have."""
    data = [solution.data.exact]
    if "energy" in norms or NATURAL in norms:
        data.append(solution.space.metric)
    if NATURAL in norms:
        data.append(solution.form.mass)
    if solution.space.pressure_size and {STRESS, PRESSURE, "energy"} & set(norms):
        is_solid = solution.moduli is not None
        data += solution.data.coefficients.values() if is_solid else [solution.data.pressure]
    return tuple(dict.fromkeys(feature for datum in data if datum for feature in datum.features))


def resolved_alongside(
    asked: Sequence[str], integrated: Collection[str], solution: Solution
) -> list[str]:
    """The wanted norms of u that any rule resolves which resolves the `integrated` errors.

    Such a rule is exact for u0², so it need only resolve the square of the same derivative of
    u − u0. It knows nothing of a weight that varies in a cell.
    """
    resolved = {norm_of_u(name, solution) for name in integrated if name in ("l2", "h1", NATURAL)}
    is_of_gradient = solution.moduli is None and not solution.space.slopes
    if "h1" in resolved and "energy" in integrated and is_of_gradient:
        resolved.add("energy")
    metric = solution.space.metric
    resolved -= {NATURAL, "energy"} if metric and metric.varies else {NATURAL}
    return sorted(resolved & {norm_of_u(norm, solution) for norm in asked})


def totals(solution: Solution, norms: Sequence[str], found: Integrals) -> dict[str, float]:
    """These norms of u, whose mean squares on the cells are the last columns of the integrals.

    One that misses the tolerance is left out, or is NaN if the integrals did what they could.
    """
    if not norms:
        return {}

    def total(means: list[Floats]) -> Floats:
        pairs = zip(solution.forms, means, strict=True)
        return np.sum([form.measures @ own[:, -len(norms) :] for form, own in pairs], axis=0)

    squares = total(found.means)
    if solution.space.slivers:
        negligible = TOLERANCE * squares / solution.mesh.cell_measures.sum()
        added = sliver_squares(solution, norms, features_in(solution, norms), negligible, False)[0]
        squares = np.maximum(squares + added.sum(axis=0), 0.0)
    is_sound = (total(found.gaps) if found.gaps else 0.0) <= TOLERANCE * squares
    sizes = np.sqrt(
        np.where(is_sound & np.isfinite(found.doubt.relative_errors).all(), squares, np.nan)
    )
    return {norm: float(sizes[i]) for i, norm in enumerate(norms) if is_sound[i] or found.doubt}


def u_norms(
    solution: Solution, floors: dict[str, float], known: dict[str, float] | None = None
) -> dict[str, float]:
    """The norm of u, or with no exact solution that of u0, for each error that has a floor.

    Those that are not `known` are integrated. A norm within its floor is 0 or round-off.
    """
    names, sizes = {norm: norm_of_u(norm, solution) for norm in floors}, dict(known or {})
    if LINF in floors and not solution.data.exact:
        sizes[LINF] = float(np.abs(solution.extrema()).max())
    missing = sorted(set(names.values()) - set(sizes))
    if missing:
        floor_of = {name: floors[norm] for norm, name in names.items()}
        noise = np.square([floor_of[name] for name in missing]) / solution.mesh.n_cells
        integrands = [_Squares(solution, block, missing, noise) for block in solution.blocks]
        with suppress(ExpressionError):  # The errors asked for may allow a u that is not in H1.
            sizes |= totals(solution, missing, integrate(integrands, "", "u"))
    found = {norm: sizes.get(name, np.nan) for norm, name in names.items()}
    return {norm: np.nan if 0 < size <= floors[norm] else size for norm, size in found.items()}


class _Squares(OverCells):
    """The integrands of some norms of u on one block, side by side."""

    def __init__(self, solution: Solution, block: Block, norms: list[str], noise: Floats) -> None:
        """`noise` is each cell's part of the squared round-off in each norm."""
        self.solution, self.norms, self.width, self.noise = solution, norms, len(norms), noise
        k = solution.degree
        of_u0 = 2 * k if {"l2", NATURAL, PRESSURE} & set(norms) else 2 * k - 2
        degree = max(_LEAST_DEGREE if solution.data.exact else of_u0, solution.space.least_degree)
        super().__init__(block, degree, features_in(solution, norms))

    def evaluate(self, rows: Rows, xi: Floats, weights: Floats, degree: int | None) -> Floats:
        s = Sample(self.solution, self.block.take(rows), xi, weights, self.norms != ["l2"])
        return np.column_stack([mean_square(s, norm) for norm in self.norms])

    def sizes(self, rows: Rows, means: Floats) -> tuple[Floats, Floats]:
        squares = self.solution.mesh.cell_measures[self.cells[rows], None] * np.abs(means)
        return squares, np.broadcast_to(self.noise, squares.shape)

    def misfit(self, rows: Rows, means: Floats, better: Floats) -> Floats:
        return self.sizes(rows, means - better)[0]
