"""Solve one problem on one mesh."""

from time import perf_counter

import numpy as np

from wgcli.errors import SolverError
from wgcli.galerkin import cost
from wgcli.galerkin.cell.degree import SHORT
from wgcli.galerkin.method import Method
from wgcli.galerkin.solution import Shift, Solution
from wgcli.galerkin.space.blocks import Space
from wgcli.galerkin.space.projection import check_range, project_on_cells
from wgcli.galerkin.system.coarse_space import solver_hints
from wgcli.galerkin.system.face_system import CondensedCells, FaceSystem, add_data, condense_cells
from wgcli.galerkin.system.terms import structure_of, terms_of
from wgcli.mesh.core import Mesh
from wgcli.numerics.arrays import Floats
from wgcli.problem.data import ProblemData
from wgcli.solvers.catalogue import SOLVERS, Structure, check_solver
from wgcli.solvers.linear import LinearSolver, SolverReport

# An iteration's tolerance is relative to its correction.
TOLERANCE_FROM_GUESS = 1e-6  # of the discretisation error: two digits beyond the four printed
TOLERANCE_FROM_ZERO = 1e-12  # of the solution, for an integral that is printed to ten digits
TOLERANCE_OF_ROUND_OFF = 0.03  # only its size is wanted, and `round_off` adds a margin
FEW_UNKNOWNS, TOLERANCE_IF_FEW = 500, 1e-9  # on so small a system more digits cost nothing


def solve(
    mesh: Mesh,
    data: ProblemData,
    method: Method,
    solver: str = "auto",
    *,
    share: bool = True,
    guess: bool = True,
) -> Solution:
    """The weak Galerkin solution of −div(a∇u) + b·∇u + cu = f.

    Turning off `share` (one computation for cells of one shape) or `guess` (starting from the
    exact solution) changes only the time and the round-off.
    """
    structure = structure_of(data)
    check_solver(solver, structure)
    cost.check_mesh(mesh, method)
    names = cost.solvers_to_try(mesh, data, method, solver, structure)
    times = [perf_counter()]

    space = Space.on(mesh, method, data.diffusion)
    measured = SOLVERS[names[0]].factorises or not _is_tame(mesh, data)
    cells = condense_cells(space, data, share=share, use_exact=guess, with_round_off=measured)
    times.append(perf_counter())
    system = add_data(cells)
    times.append(perf_counter())
    face_values, report, response, shift = _face_values(system, names, measured)
    cell_values = system.interior_values(face_values, system.loads, cells.jumps)
    check_range(mesh.source, float(np.abs(cell_values).max()), "values of the solution")
    if system.floating:
        shifts = system.floating.means(_mean_gaps(cells, cell_values) * mesh.cell_measures)
        cell_values[:, 0] += shifts
        face_values[:, 0] += shifts[mesh.face_cells[:, 0]]
    times.append(perf_counter())

    degrees = space.summary([(block.cells, block.variant, block.weak) for block in cells.blocks])
    return Solution(
        space=space,
        data=data,
        forms=cells.forms,
        cell_values=cell_values,
        face_values=face_values,
        jumps=cells.jumps,
        round_off=None if response is None else system.interior_values(response, None),
        guessed=cells.guess.from_exact,
        r=degrees.r,
        unknowns=int(np.count_nonzero(cells.guess.free)) * space.faces.size,
        stabilized_cells=degrees.stabilized_cells,
        short_faces=degrees.short_faces,
        solver=report,
        seconds=dict(zip(("assemble", "load", "solve"), np.diff(times).tolist(), strict=True)),
        warnings=(*degrees.warnings, *system.warnings),
        defect=system.defect,
        doubt=_doubt(system, cell_values, shift),
        tolerated=system.tolerated,
        sources=system.sources,
    )


def _face_values(
    system: FaceSystem, names: tuple[str, ...], measured: bool
) -> tuple[Floats, SolverReport, Floats | None, Floats]:
    """ub, the solver's report, and what round-off (if `measured`) and the loads' gaps do to ub."""
    space, guess, exact = system.cells.space, system.cells.guess, system.cells.data.exact
    free, values, round_off = guess.free, guess.values, system.cells.round_off
    response, shift = None, np.zeros(values.shape)
    if not free.any():
        return values, SolverReport(names[0], 0, 0.0), response, shift
    from_guess = TOLERANCE_IF_FEW if values.size <= FEW_UNKNOWNS else TOLERANCE_FROM_GUESS
    # The guess samples u, so where u is narrow it is far from the solution.
    is_plain = exact and not any(f.is_sampled or f.narrow.any() for f in exact.features)
    is_near = guess.from_exact and is_plain
    tolerance = from_guess if is_near else TOLERANCE_FROM_ZERO
    try:
        matrix, load = system.finish()
        solver = LinearSolver(matrix, names, solver_hints(space, free))
        correction, report = solver.solve(load, tolerance)
        if measured and exact:
            noise = solver.rounding(correction) + (0.0 if round_off is None else round_off[free])
            response = np.zeros_like(values)
            response[free] = solver.solve(noise, TOLERANCE_OF_ROUND_OFF)[0]
        if system.load_doubts:
            shift[free] = solver.solve(
                system.condensed(*system.gaps)[free], TOLERANCE_OF_ROUND_OFF
            )[0]
    except SolverError as error:
        remedy = "Look" if SOLVERS[names[-1]].factorises else "Try the direct solver, or look"
        raise SolverError(
            f"{space.mesh.source}: the linear solver failed: {error}. {remedy} for degenerate "
            "cells (wgcli inspect) and extreme coefficients."
        ) from error
    values[free] += correction
    return values, report, response, shift


def _doubt(system: FaceSystem, cell_values: Floats, shift: Floats) -> Shift | None:
    """How far unresolved integrals may have moved u0, given the `shift` of ub by the loads."""
    if not system.load_doubts + system.other_doubts:
        return None
    moved = system.interior_values(shift, system.gaps[0] if system.load_doubts else None)
    unbounded = [doubt for doubt in system.load_doubts if np.isinf(doubt.shares).any()]
    worst = max(unbounded + system.other_doubts, key=lambda d: d.shares.max(), default=None)
    share = float(worst.shares.max()) if worst else 0.0
    by_share = min(share, 1.0) * cell_values
    is_by_share = worst and (share >= 1 or np.abs(by_share).max() >= np.abs(moved).max())
    reason = worst.reason if worst and is_by_share else system.load_doubts[0].reason
    return Shift(np.abs(moved) + np.abs(by_share), share >= 1, reason)


def _is_tame(mesh: Mesh, data: ProblemData) -> bool:
    """Whether nothing but the mesh size can magnify round-off. A definite reaction damps it."""
    scaled = any(term.has_coefficient and not term.interior for term in terms_of(data))
    if scaled or structure_of(data) < Structure.DEFINITE:
        return False
    # A cell is thin below the share of its diameter at which a face is short.
    plump = mesh.cell_measures > SHORT ** (mesh.dim - 1) * mesh.cell_diameters**mesh.dim
    return all(part.kind == "dirichlet" for part in data.boundary) and bool(plump.all())


def _mean_gaps(cells: CondensedCells, cell_values: Floats) -> Floats:
    """The mean of u − u0 on each cell, with u = 0 if there is no exact solution."""
    gaps = -cell_values[:, 0]
    if cells.data.exact:
        exact, scale = cells.data.exact, cells.guess.scale
        found = project_on_cells(cells.space, cells.blocks, exact, scale, "the exact solution")
        for block, means in zip(cells.blocks, found.means, strict=True):
            gaps[block.cells] += means[:, 0]
    return gaps
