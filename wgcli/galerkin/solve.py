"""Solve one problem on one mesh."""

from time import perf_counter

import numpy as np

from wgcli.galerkin import cost
from wgcli.galerkin.cell.degree import SHORT
from wgcli.galerkin.inverse import Inverse
from wgcli.galerkin.method import Method
from wgcli.galerkin.resonance import Resonance
from wgcli.galerkin.solution import Shift, Solution
from wgcli.galerkin.space.blocks import Space
from wgcli.galerkin.space.projection import check_range, project_on_cells
from wgcli.galerkin.system.face_system import CondensedCells, add_data, condense_cells
from wgcli.galerkin.system.terms import structure_of, terms_of
from wgcli.galerkin.trapping import trapping_warnings
from wgcli.mesh.core import Mesh
from wgcli.numerics.arrays import Floats
from wgcli.problem.data import ProblemData
from wgcli.solvers.catalogue import SOLVERS, Structure, check_solver

# An iteration's tolerance is relative to its correction.
TOLERANCE_FROM_GUESS = 1e-6  # of the discretisation error: two digits beyond the four printed
TOLERANCE_FROM_ZERO = 1e-12  # of the solution, for an integral that is printed to ten digits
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
    inverse, tolerance, warnings = Inverse(system, names), _tolerance(cells), system.warnings
    correction, report = inverse.on_faces(inverse.load, tolerance)
    if system.floating and data.convection:
        warnings = _balance(inverse, correction, tolerance)
    face_values = cells.guess.values + correction
    cell_values = system.interior_values(face_values, system.loads, cells.jumps)
    check_range(mesh.source, float(np.abs(cell_values).max()), "values of the solution")
    if system.floating:
        shifts = system.floating.means(_mean_gaps(cells, cell_values) * mesh.cell_measures)
        cell_values[:, 0] += shifts
        face_values[:, 0] += shifts[mesh.face_cells[:, 0]]
    resonance = Resonance.of(inverse) if data.is_reaction_negative else None
    warnings = [*warnings, *(resonance.warnings if resonance else ()), *trapping_warnings(inverse)]
    round_off = None
    if measured and (data.exact or structure < Structure.DEFINITE) and inverse.free.any():
        round_off = _effect(inverse, resonance, [], inverse.rounding(correction))
    doubt = _doubt(inverse, resonance, cell_values)
    times.append(perf_counter())

    degrees = space.summary([(block.cells, block.variant, block.weak) for block in cells.blocks])
    return Solution(
        space=space,
        data=data,
        forms=cells.forms,
        cell_values=cell_values,
        face_values=face_values,
        jumps=cells.jumps,
        round_off=round_off,
        guessed=cells.guess.from_exact,
        r=degrees.r,
        unknowns=int(np.count_nonzero(cells.guess.free)) * space.faces.size,
        stabilized_cells=degrees.stabilized_cells,
        short_faces=degrees.short_faces,
        solver=report,
        seconds=dict(zip(("assemble", "load", "solve"), np.diff(times).tolist(), strict=True)),
        warnings=(*degrees.warnings, *warnings),
        defect=system.defect,
        doubt=doubt,
        tolerated=system.tolerated,
        sources=system.sources,
        eigenvalue_gap=resonance.gap if resonance and resonance.is_near else None,
    )


def _tolerance(cells: CondensedCells) -> float:
    guess, exact = cells.guess, cells.data.exact
    # The guess samples u, so where u is narrow it is far from the solution.
    is_plain = exact and not any(f.is_sampled or f.narrow.any() for f in exact.features)
    if not (guess.from_exact and is_plain):
        return TOLERANCE_FROM_ZERO
    return TOLERANCE_IF_FEW if guess.values.size <= FEW_UNKNOWNS else TOLERANCE_FROM_GUESS


def _balance(inverse: Inverse, correction: Floats, tolerance: float) -> list[str]:
    """Make the data of floating parts compatible, in the loads and the correction; with warnings.

    With convection no sum of the data tells how. But compatible data leave the springs unloaded,
    so the constant that does that is taken off the source.
    """
    system, cells = inverse.system, inverse.system.cells
    assert system.floating and system.springs
    floating, held, mesh = system.floating, system.springs[0], cells.space.mesh
    pairs = zip(system.unit_loads(), cells.blocks, strict=True)
    units = [unit * (floating.labels[block.cells, None] >= 0) for unit, block in pairs]
    lift = inverse.on_faces(system.condensed(units), tolerance)[0]
    excess = correction[held, 0] / lift[held, 0]
    sources = [(block.cells, load) for block, load in zip(cells.blocks, system.loads, strict=True)]
    warnings = [] if cells.data.exact else floating.judge(excess, sources, system.inflows)
    on_cells = np.append(excess, 0.0)[floating.labels]
    correction -= on_cells[mesh.face_cells[:, 0], None] * lift
    for (own, load), unit in zip(sources, units, strict=True):
        load -= on_cells[own, None] * unit
    return warnings


def _effect(
    inverse: Inverse, resonance: Resonance | None, on_cells: list[Floats], on_faces: Floats
) -> Floats:
    """How far loads of these sizes can move u0.

    Loads of one sign move it most, unless a mode resonates: then those with its signs may.
    """
    moved = inverse.response(on_cells, on_faces)[0]
    if not resonance:
        return moved
    mode, pairs = resonance.mode, zip(on_cells, inverse.system.cells.blocks, strict=False)
    signed = [load * np.sign(mode.cell_values[block.cells]) for load, block in pairs]
    other = inverse.response(signed, on_faces * np.sign(mode.face_values))[0]
    return other if np.abs(other).max() > np.abs(moved).max() else moved


def _doubt(inverse: Inverse, resonance: Resonance | None, cell_values: Floats) -> Shift | None:
    """How far unresolved integrals may have moved u0."""
    system = inverse.system
    if not system.load_doubts + system.other_doubts:
        return None
    moved = _effect(inverse, resonance, *system.gaps) if system.load_doubts else 0 * cell_values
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
