"""SciPy's GMRES, preconditioned by a downwind sweep, a coarse correction and another sweep.

Where a flow dominates, a Gauss–Seidel sweep along it is nearly a solve. Where the symmetric part
does, the coarse space takes the smooth errors. Its matrix Pᵀ A P is stable in between, since the
condensed cells add dissipation along the flow. So one cycle serves every Péclet number.

With A = M + U, the unit lower triangle M in downwind order, and an inverse C of Pᵀ A P,
the cycle is

    (I − M⁻¹ U (I − P C Pᵀ U)) M⁻¹.

Since M⁻¹ A = I + M⁻¹ U, an iteration reads the matrix twice, not four times. The cycle is applied
from the left, so GMRES minimises something like the error, not the residual.
"""

import numpy as np
from scipy.sparse import bsr_array, csr_array
from scipy.sparse.linalg import LinearOperator, gmres

from wgcli.errors import SolverError
from wgcli.numerics.arrays import Floats, Ints, Ragged, offsets_of, ranges
from wgcli.solvers.catalogue import krylov_vectors
from wgcli.solvers.hints import Hints
from wgcli.solvers.matrix import ScaledSystem
from wgcli.solvers.multigrid import Multigrid
from wgcli.solvers.sweeps import ThreadedRows, sweep, take_rows, unknowns_of
from wgcli.support.threads import map_chunks

MOST_ITERATIONS = 1000  # This is enough for a wave with three cells to its length.
_COST = 3  # An iteration, with its work on the vectors kept, costs as much as so many of CG.
_MARGIN = 0.3  # It aims at this fraction of the tolerance, as it does not quite minimise the error.
_MOST_GAIN = 1e-8  # If one run gains more, its own residual parts from the true one.
_LEAST_GAIN = 0.5  # A run that ends in a restart must leave less than this, or it has stalled.


class Gmres:
    """A solver for any system."""

    def __init__(self, system: ScaledSystem, hints: Hints) -> None:
        self.cycle = Cycle(system, hints)
        self.restart = krylov_vectors(system.size)
        self.limit = (hints.most_iterations or _COST * MOST_ITERATIONS) // _COST
        # From a scaled unknown to its term in the norm of the hints, multiply by these.
        weights = hints.weights[:, None] / np.sqrt(system.diagonal())
        self.weights = weights.ravel()[self.cycle.order]
        # The cycle has understated an error by up to this factor, as it does near an eigenvalue.
        self.understated = 1.0

    def solve(self, load: Floats, tolerance: float) -> tuple[Floats, int]:
        """The solution and the number of iterations."""
        cycle, goal = self.cycle, max(_MARGIN * tolerance / self.understated, _MOST_GAIN)
        load, x, count = load[cycle.order], np.zeros_like(load), 0
        with np.errstate(all="ignore"):
            while goal < 1:
                if count >= self.limit:
                    raise SolverError(f"GMRES did not converge in {self.limit} iterations")
                residual = load - cycle.times(x) if count else load
                step, steps, gain = self._run(residual, goal, self.limit - count)
                x, count = x + step, count + steps
                goal = goal / gain if gain > goal else 1.0
        solution = np.empty_like(x)
        solution[cycle.order] = x
        return solution, count

    def _run(self, residual: Floats, goal: float, most: int) -> tuple[Floats, int, float]:
        """Run without a restart. Give a step, its iterations, and the fraction of error left."""
        cycle, shape = self.cycle, self.cycle.lower.shape
        swept = cycle.start(residual)
        length = np.linalg.norm(swept)
        first = cycle.finish(swept)
        # In these units the 2-norm holds the scaled norm and that of the hints, in equal parts.
        units = (self.weights / np.linalg.norm(self.weights * first)) ** 2
        units = np.sqrt(units + 1 / (first @ first))
        first *= units
        size = np.linalg.norm(first)
        if not 0 < size < np.inf:
            raise SolverError("GMRES diverged")
        gains = [0.0]

        def precondition(y: Floats) -> Floats:
            """SciPy asks twice for the result on the load, which is known."""
            return first if np.array_equal(y, swept) else units * cycle.finish(y)

        step, _ = gmres(
            LinearOperator(shape, lambda y: cycle.start_on_product(y / units), dtype=float),
            swept,
            rtol=goal,
            restart=min(self.restart, most),
            maxiter=1,
            M=LinearOperator(shape, precondition, dtype=float),
            callback=lambda norm: gains.append(norm * length / size),
            callback_type="pr_norm",
        )
        if len(gains) > self.restart and not gains[-1] <= _LEAST_GAIN:
            raise SolverError("GMRES stalled")
        self.understated = max(self.understated, float(np.linalg.norm(step) / size))
        return step / units, max(len(gains) - 1, 1), float(gains[-1])


class Cycle:
    """The preconditioner. Its vectors are in downwind order: `x[order]` for an x of the system."""

    def __init__(self, system: ScaledSystem, hints: Hints) -> None:
        downwind = hints.downwind()
        self.order = unknowns_of(downwind, system.scaling.shape[1])
        lower, upper = _split(system.in_blocks(), downwind)
        space = _in_order(system.scale_space(hints.coarse()), downwind)
        self.lift, self.defect, coarse = _coarsen(lower, upper, space)
        del space
        # PyAMG sweeps up to three times as fast entry by entry as in blocks.
        self.lower, self.upper = lower.tocsr(), ThreadedRows(upper)
        del lower
        self.lower.eliminate_zeros()
        self.coarse = Multigrid(coarse, hints.most_factorised)

    def times(self, x: Floats) -> Floats:
        """A x."""
        return self.lower @ x + self.upper @ x

    def start(self, load: Floats) -> Floats:
        """M⁻¹ b, which is the first sweep."""
        return sweep(self.lower, load)

    def start_on_product(self, x: Floats) -> Floats:
        """M⁻¹ A x."""
        return x + sweep(self.lower, self.upper @ x)

    def finish(self, x: Floats) -> Floats:
        """The rest of the cycle, after its start."""
        corrected = x - self.lift @ self.coarse(self.defect @ x)
        return x - sweep(self.lower, self.upper @ corrected)


def _coarsen(lower: bsr_array, upper: bsr_array, space: bsr_array) -> tuple[csr_array, ...]:
    """P, Pᵀ U and Pᵀ A P, from M, U and P."""
    restriction = space.T

    def restrict(triangle: bsr_array) -> tuple[bsr_array, csr_array]:
        rows = restriction @ triangle
        return rows, (rows @ space).tocsr()

    (_, of_lower), (defect, of_upper) = map_chunks(restrict, [lower, upper])
    return space.tocsr(), defect.tocsr(), of_lower + of_upper


def _in_order(space: bsr_array, order: Ints) -> bsr_array:
    """The space with its block rows in this order, and its columns in that of their last rows.

    Multigrid then sweeps downwind too.
    """
    space = take_rows(space, order)
    last_rows = np.zeros(space.shape[1], dtype=np.int64)
    np.maximum.at(last_rows, space.indices, Ragged(space.indices, space.indptr).owners)
    numbers = np.argsort(np.argsort(last_rows, kind="stable"))
    space.indices[:] = numbers[space.indices]
    return space


def _split(matrix: bsr_array, order: Ints) -> list[bsr_array]:
    """M and U, with the blocks in this order. What a diagonal block has beyond I goes to U."""
    places = np.empty(len(order), dtype=np.int32)
    places[order] = np.arange(len(order))
    counts = np.diff(matrix.indptr)[order]
    rows = np.repeat(np.arange(len(order), dtype=np.int32), counts)
    sources = ranges(matrix.indptr[order], counts)
    columns, identity = places[matrix.indices[sources]], np.eye(matrix.blocksize[0])
    is_above, diagonal = columns > rows, np.flatnonzero(columns == rows)
    is_above[diagonal] = (matrix.data.take(sources[diagonal], axis=0) != identity).any(axis=(1, 2))

    def triangle(is_lower: bool) -> bsr_array:
        kept = np.flatnonzero(columns <= rows if is_lower else is_above)
        blocks = matrix.data.take(sources[kept], axis=0)
        on_diagonal = np.flatnonzero(rows[kept] == columns[kept])
        blocks[on_diagonal] = identity if is_lower else blocks[on_diagonal] - identity
        offsets = offsets_of(np.bincount(rows[kept], minlength=len(order))).astype(np.int32)
        return bsr_array((blocks, columns[kept], offsets), shape=matrix.shape)

    return map_chunks(triangle, [True, False])
