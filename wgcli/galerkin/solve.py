"""Solve one problem on one mesh."""

from time import perf_counter

import numpy as np

from wgcli.errors import MethodError, SolverError
from wgcli.galerkin import cost
from wgcli.galerkin.method import SOLVERS, Method
from wgcli.galerkin.solution import Solution
from wgcli.galerkin.space.blocks import Space
from wgcli.galerkin.space.projection import check_range, project_on_cells
from wgcli.galerkin.system.assembly import slow_modes
from wgcli.galerkin.system.face_system import FaceSystem
from wgcli.mesh.core import Mesh
from wgcli.numerics.arrays import Floats
from wgcli.problem.data import ProblemData
from wgcli.solvers.linear import LinearSolver, SolverReport

# CG's tolerance is relative to its correction. From the exact solution that is the size of the
# discretisation error; from zero it is the size of the solution.
TOLERANCE_FROM_GUESS = 1e-6
TOLERANCE_FROM_ZERO = 1e-12
TOLERANCE_OF_ROUND_OFF = 0.03
# On a tiny system more digits cost nothing.
TINY, TOLERANCE_IF_TINY = 500, 1e-9


def solve(
    mesh: Mesh,
    data: ProblemData,
    method: Method,
    solver: str = "auto",
    *,
    share: bool = True,
    guess: bool = True,
) -> Solution:
    """The weak Galerkin solution of −div(a∇u) + cu = f.

    Turning off `share` (one computation for cells of one shape) or `guess` (starting from the
    exact solution) changes only the time and the round-off.
    """
    if solver not in SOLVERS:
        raise MethodError(f"Unknown solver {solver!r}. Choose from {', '.join(SOLVERS)}.")
    cost.check_mesh(mesh, method)
    names = cost.solvers_to_try(mesh, method, solver)
    times = [perf_counter()]

    space = Space.on(mesh, method)
    system = FaceSystem(space, data, guess=guess)
    system.assemble(share, with_round_off=names[0] == "direct" or not _is_tame(mesh, data))
    times.append(perf_counter())
    system.add_data()
    times.append(perf_counter())
    face_values, report, response = _face_values(system, names)
    cell_values = system.interior_values(face_values)
    check_range(mesh.source, float(np.abs(cell_values).max()), "values of the solution")
    if system.floating.count:
        _fix_means(system, cell_values, face_values)
    times.append(perf_counter())

    blocks = [equation.block for equation in system.equations]
    degrees = space.summary([(block.cells, block.form, block.weak) for block in blocks])
    return Solution(
        space=space,
        data=data,
        equations=system.equations,
        cell_values=cell_values,
        face_values=face_values,
        round_off=None if response is None else system.interior_values(response, loaded=False),
        guessed=system.guessed,
        r=degrees.r,
        unknowns=int(np.count_nonzero(system.free)) * space.faces.size,
        stabilized_cells=degrees.stabilized_cells,
        short_faces=degrees.short_faces,
        solver=report,
        seconds=dict(zip(("assemble", "load", "solve"), np.diff(times).tolist(), strict=True)),
        warnings=(*degrees.warnings, *system.warnings),
    )


def _face_values(
    system: FaceSystem, names: tuple[str, ...]
) -> tuple[Floats, SolverReport, Floats | None]:
    """ub, the solver's report, and what the round-off in the load does to ub, if that is asked."""
    space, free, values = system.space, system.free, system.start
    if not free.any():
        return values, SolverReport(names[0], 0, 0.0), None
    mesh, response = space.mesh, None
    from_guess = TOLERANCE_IF_TINY if values.size <= TINY else TOLERANCE_FROM_GUESS
    weights = np.sqrt(mesh.face_measures * mesh.cell_diameters[mesh.face_cells[:, 0]])[free]
    try:
        matrix, load = system.finish()
        solver = LinearSolver(matrix, names, lambda: slow_modes(space, free), weights)
        correction, report = solver.solve(
            load, from_guess if system.guessed else TOLERANCE_FROM_ZERO
        )
        if system.round_off is not None:
            response = np.zeros_like(values)
            response[free] = solver.solve(system.round_off[free], TOLERANCE_OF_ROUND_OFF)[0]
    except SolverError as error:
        remedy = "Try the direct solver, or look" if "direct" not in names else "Look"
        raise SolverError(
            f"{mesh.source}: the linear solver failed: {error}. {remedy} for degenerate cells "
            "(wgcli inspect) and extreme coefficients."
        ) from error
    values[free] += correction
    return values, report, response


def _is_tame(mesh: Mesh, data: ProblemData) -> bool:
    """Whether nothing but the mesh size can magnify round-off."""
    plain = data.diffusion is None and all(part.kind == "dirichlet" for part in data.boundary)
    return plain and bool(
        (mesh.cell_measures > 0.05 ** (mesh.dim - 1) * mesh.cell_diameters**mesh.dim).all()
    )


def _fix_means(system: FaceSystem, cell_values: Floats, face_values: Floats) -> None:
    """On each floating component, shift the mean to that of the exact solution, or to zero."""
    mesh, floating, everywhere = system.space.mesh, system.floating, slice(None)
    gaps = -cell_values[:, 0]
    if system.data.exact:
        blocks = [equation.block for equation in system.equations]
        found = project_on_cells(system.space, blocks, system.data.exact, system.scale)
        for block, means in zip(blocks, found.means, strict=True):
            gaps[block.cells] += means[:, 0]
    measures = mesh.cell_measures
    shifts = floating.sums(everywhere, gaps * measures) / floating.sums(everywhere, measures)
    cell_values[:, 0] += floating.spread(shifts, everywhere)
    face_values[:, 0] += floating.spread(shifts, mesh.face_cells[:, 0])
