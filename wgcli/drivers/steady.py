"""Solve one problem on one mesh."""

from contextlib import suppress
from time import perf_counter

import numpy as np

from wgcli.checks import cost
from wgcli.checks.sensitivity import Sensitivity
from wgcli.core import pure_neumann
from wgcli.core.conditions import dirichlet_values
from wgcli.core.forms import structure_of
from wgcli.core.function import WeakFunction
from wgcli.core.interfaces import Jumps, from_first_cells
from wgcli.core.loads import DataLoad
from wgcli.core.operator import Operator
from wgcli.core.projection import check_range, interpolate_on_faces, size_of
from wgcli.core.space import Space
from wgcli.core.system.condensed_form import CondensedForm
from wgcli.core.system.iterate import Boundary
from wgcli.equations.elliptic.resonance import Resonance
from wgcli.equations.elliptic.trapping import trapping_warnings
from wgcli.errors import ExpressionError
from wgcli.measure.solution import Solution
from wgcli.mesh.mesh import Mesh
from wgcli.method import Method
from wgcli.numerics.arrays import Floats
from wgcli.problem.data import ProblemData
from wgcli.solvers.catalogue import check_solver

# A solve that starts from a solution of lower degree serves only to measure the error of that one.
# It may stop once this share of the distance between the two is left to correct.
_OF_LOWER = 1e-4


def solve(
    mesh: Mesh,
    data: ProblemData,
    method: Method,
    solver: str = "auto",
    *,
    share: bool = True,
    guess: bool = False,
    keep: bool = True,
    lower: Solution | None = None,
) -> Solution:
    """The weak Galerkin solution of −div(a∇u) + b·∇u + cu = f.

    `share` (one computation for cells of one shape), `guess` (starting from the exact solution) and
    `keep` (the weak gradients, for norms that need them) change only the time, the memory and the
    round-off. Given a `lower` solution, of this problem on this mesh with a lower degree, the
    solver starts from it, and goes only as far as its error needs.
    """
    mesh, structure = data.mesh or mesh, structure_of(data)
    check_solver(solver, structure)
    cost.check_mesh(mesh, method)
    names = cost.solvers_to_try(mesh, data, method, solver, structure)
    times = [perf_counter()]

    space = Space.on(mesh, method, data.diffusion)
    scale, jumps = size_of(space, data.exact), Jumps.of(space, data)
    dirichlet = dirichlet_values(space, data, scale)
    form = CondensedForm.of(space, data, share=share, keep=keep or bool(data.convection))
    times.append(perf_counter())
    given = DataLoad.of(form, scale)
    times.append(perf_counter())

    operator, boundary = Operator(form, names), Boundary(dirichlet.values, jumps)
    removed, warnings = None, given.warnings
    if form.floating and data.convection:
        removed, warnings = pure_neumann.rebalance(operator, given, boundary)
    start = _start(form, jumps, guess, lower)
    found = operator.solve(given.load, boundary, start, _OF_LOWER if lower else 0.0)
    face_values = found.face_values
    cell_values = form.cell_values(face_values, given.load.on_cells, jumps)
    check_range(mesh.source, float(np.abs(cell_values).max()), "values of the solution")
    if form.floating:
        shifts = pure_neumann.constants(form, cell_values, scale)
        cell_values[:, 0] += shifts
        face_values[:, 0] += shifts[mesh.face_cells[:, 0]]

    resonance = Resonance.of(operator) if data.is_reaction_negative else None
    warnings = [*warnings, *(resonance.warnings if resonance else ()), *trapping_warnings(operator)]
    doubts = [*dirichlet.doubts, *form.doubts, *(jumps.doubts if jumps else ())]
    u = WeakFunction(space, data, form.forms, cell_values, face_values, jumps)
    sensitivity = Sensitivity(operator, resonance, given, doubts, u)
    (round_off, flux_round_off), doubt = sensitivity.round_off(found), sensitivity.doubt()
    flux_round_off += float((dirichlet.rounding * form.stiffness).max())
    times.append(perf_counter())

    degrees = space.summary([(block.cells, block.variant, block.weak) for block in form.blocks])
    return Solution(
        space=space,
        data=data,
        forms=form.forms,
        cell_values=cell_values,
        face_values=face_values,
        jumps=jumps,
        side_fluxes=found.fluxes,
        lost=given.lost(form, cell_values),
        round_off=round_off,
        flux_round_off=flux_round_off,
        r=degrees.r,
        unknowns=int(np.count_nonzero(~form.fixed)) * space.faces.size,
        stabilized_cells=degrees.stabilized_cells,
        short_faces=degrees.short_faces,
        solver=found.report,
        seconds=dict(zip(("assemble", "load", "solve"), np.diff(times).tolist(), strict=True)),
        warnings=(*degrees.warnings, *warnings),
        defect=given.defect,
        doubt=doubt,
        sources=given.sources,
        removed=removed,
        eigenvalue_gap=resonance.gap if resonance and resonance.is_near else None,
    )


def _start(
    form: CondensedForm, jumps: Jumps | None, from_exact: bool, lower: Solution | None
) -> Floats | None:
    """A guess of ub, if there is one: nearly Q_b u, or the first coefficients of each face."""
    if from_exact and form.data.exact:
        with suppress(ExpressionError):  # u need not have a value on the faces
            values = interpolate_on_faces(form.space, form.data.exact)
            return values - from_first_cells(form.space, jumps)
    if lower is None:
        return None
    values = form.zeros()
    values[:, : lower.face_values.shape[1]] = lower.face_values
    return values
