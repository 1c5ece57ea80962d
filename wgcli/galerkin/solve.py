"""Solve one problem on one mesh."""

from time import perf_counter

import numpy as np

from wgcli.galerkin import cost, pure_neumann
from wgcli.galerkin.cell.degree import SHORT
from wgcli.galerkin.inverse import Inverse
from wgcli.galerkin.method import Method
from wgcli.galerkin.resonance import Resonance
from wgcli.galerkin.sensitivity import doubt_of, effect_of
from wgcli.galerkin.solution import Solution
from wgcli.galerkin.space.blocks import Space
from wgcli.galerkin.space.projection import check_range
from wgcli.galerkin.system.face_system import CondensedCells, add_data, condense_cells
from wgcli.galerkin.system.terms import structure_of, terms_of
from wgcli.galerkin.trapping import trapping_warnings
from wgcli.mesh.core import Mesh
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
    keep: bool = True,
    lower: Solution | None = None,
) -> Solution:
    """The weak Galerkin solution of −div(a∇u) + b·∇u + cu = f.

    Turning off `share` (one computation for cells of one shape), `guess` (starting from the exact
    solution) or `keep` (the weak gradients, for norms that need them) changes only the time, the
    memory and the round-off. Without an exact solution the solver may start from a `lower` one: of
    this problem on this mesh, with a lower degree.
    """
    mesh, structure = data.mesh or mesh, structure_of(data)
    check_solver(solver, structure)
    cost.check_mesh(mesh, method)
    names = cost.solvers_to_try(mesh, data, method, solver, structure)
    times = [perf_counter()]

    space = Space.on(mesh, method, data.diffusion)
    measured = SOLVERS[names[0]].factorises or not _is_tame(mesh, data)
    cells = condense_cells(
        space,
        data,
        share=share,
        use_exact=guess,
        lower=lower.face_values if lower else None,
        with_round_off=measured,
        keep=keep or bool(data.convection),
    )
    times.append(perf_counter())
    system = add_data(cells)
    times.append(perf_counter())
    inverse, tolerance, warnings = Inverse(system, names), _tolerance(cells), system.warnings
    correction, report = inverse.correction(tolerance)
    removed = None
    if system.floating and data.convection:
        removed, warnings = pure_neumann.rebalance(inverse, correction, tolerance)
    face_values = cells.guess.values + correction
    cell_values = system.interior_values(face_values, system.loads, cells.jumps)
    check_range(mesh.source, float(np.abs(cell_values).max()), "values of the solution")
    if system.floating:
        shifts = pure_neumann.constants(system, cell_values)
        cell_values[:, 0] += shifts
        face_values[:, 0] += shifts[mesh.face_cells[:, 0]]
    resonance = Resonance.of(inverse) if data.is_reaction_negative else None
    warnings = [*warnings, *(resonance.warnings if resonance else ()), *trapping_warnings(inverse)]
    round_off = None
    if measured and (data.exact or structure < Structure.DEFINITE) and len(inverse.free):
        round_off = effect_of(inverse, resonance, [], inverse.rounding(correction))
    doubt = doubt_of(inverse, resonance, cell_values)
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
        removed=removed,
        eigenvalue_gap=resonance.gap if resonance and resonance.is_near else None,
    )


def _tolerance(cells: CondensedCells) -> float:
    guess, exact = cells.guess, cells.data.exact
    # The guess samples u, so where u is narrow it is far from the solution.
    is_narrow = exact and any(f.is_sampled or f.narrow.any() for f in exact.features)
    if not guess.is_near or (guess.from_exact and is_narrow):
        return TOLERANCE_FROM_ZERO
    return TOLERANCE_IF_FEW if guess.values.size <= FEW_UNKNOWNS else TOLERANCE_FROM_GUESS


def _is_tame(mesh: Mesh, data: ProblemData) -> bool:
    """Whether nothing but the mesh size can magnify round-off. A definite reaction damps it."""
    scaled = any(term.has_coefficient and not term.interior for term in terms_of(data))
    if scaled or structure_of(data) < Structure.DEFINITE:
        return False
    # A cell is thin below the share of its diameter at which a face is short.
    plump = mesh.cell_measures > SHORT ** (mesh.dim - 1) * mesh.cell_diameters**mesh.dim
    return all(part.kind == "dirichlet" for part in data.boundary) and bool(plump.all())
