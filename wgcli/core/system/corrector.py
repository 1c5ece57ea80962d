"""The assembled matrix, its solver and the solver's hints: from a residual to a correction."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from wgcli.cell.face_basis import FaceBasis, simplex_basis
from wgcli.core.forms import Form
from wgcli.core.projection import face_flows
from wgcli.core.space import Space
from wgcli.core.system.condensed_form import CondensedForm
from wgcli.core.system.islands import Islands
from wgcli.core.system.pressures import Pressures
from wgcli.integrate.datum import Datum
from wgcli.mesh.geometry import points_in_faces
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.keys import stable_order
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged, offsets_of, put_rows
from wgcli.numerics.dense import transposed
from wgcli.numerics.quadrature import simplex_rule
from wgcli.solvers.catalogue import most_factorised
from wgcli.solvers.hints import Hints, downwind_ranks
from wgcli.solvers.linear import LinearSolver
from wgcli.solvers.matrix import ScaledSystem
from wgcli.solvers.saddle import SaddleSystem
from wgcli.solvers.sweeps import unknowns_of
from wgcli.support.threads import map_chunks, slices

if TYPE_CHECKING:
    from scipy.sparse import bsr_array, csr_array

_ROUGH, _TIGHTEST = 0.03, 1e-8  # `Corrector.rough` lies between these.

_TILES = 2**14  # The hats of so many tiles are made at once, to stay in the cache.


class Correction(NamedTuple):
    # These arrays like ub add up to its change. The islands' constants come apart, since the sum
    # would round away what varies on them.
    parts: list[Floats]
    pressures: Floats | None
    iterations: int


def local_correction(form: CondensedForm, defects: Floats | None) -> Correction:
    """The correction where all of ub is prescribed, which is that of any pressure."""
    changes = None
    if form.pressures and defects is not None:
        changes = form.without_means(form.pressures.eliminated(defects)[0])
    return Correction([form.space.face_zeros()], changes, 0)


class Corrector:
    """An approximate inverse of a form that has unknowns, by the first of `names` that succeeds."""

    def __init__(self, form: CondensedForm, names: tuple[str, ...]) -> None:
        matrix, self.free = form.assembled()
        hints = solver_hints(form.space, form.whole, self.free)
        self.islands = Islands.of(form, matrix, self.free)
        if self.islands:
            matrix, hints = self.islands.bordered(matrix), _with_islands(hints, self.islands)
        self.form, self.first = form, ScaledSystem.of(matrix)
        self.saddle = None
        if form.pressures and form.pressures.is_stiff.any():
            self.saddle = _saddle(form, form.pressures, self.first, self.free)
        self.solver = LinearSolver(self.saddle or self.first, names, hints)
        self.rough = _ROUGH  # This tolerance serves where only the size of a correction is wanted.
        self.whole: Callable[[Floats], Floats] | None = None  # If set, it replaces the solver.
        # From a guess as good as the last one, one correction to this tolerance will do.
        self.sufficient: float | None = None

    @property
    def name(self) -> str:
        return "direct" if self.whole else self.solver.name

    def factorise(self, matrix: csr_array) -> None:
        """From now on, solve with this matrix on the free faces, whatever its structure."""
        from wgcli.solvers.direct import PIVOTING, factors

        self.whole = factors(matrix, PIVOTING)

    def tighten(self) -> None:
        """Lower the rough tolerance, for a solver that has shown that it stops too early."""
        self.rough = max(self.rough * _ROUGH, _TIGHTEST)

    def _load(self, residual: Floats) -> Floats:
        load = residual.take(self.free, axis=0)
        return self.islands.load(load) if self.islands else load

    def size(self, residual: Floats) -> float:
        """The norm of a residual, which is like ub, in the scaled system."""
        return float(np.linalg.norm(self.first.scale_load(self._load(residual))))

    def correction(self, residual: Floats, defects: Floats | None, tolerance: float) -> Correction:
        """The correction for a residual on the faces, and for the defects of any pressure."""
        if defects is not None:
            return self._with_pressure(residual, defects, tolerance)
        if self.whole:
            found = np.zeros(residual.shape)
            found[self.free] = self.whole(residual[self.free].ravel()).reshape(len(self.free), -1)
            return Correction([found], None, 0)
        solution, iterations = self.solver.solve(self._load(residual), tolerance)
        parts: list[Floats] = [np.zeros(residual.shape) for _ in range(2 if self.islands else 1)]
        if self.islands:
            solution, parts[1][self.free, 0] = self.islands.split(solution)
        put_rows(parts[0], self.free, solution)
        return Correction(parts, None, iterations)

    def _with_pressure(self, residual: Floats, defects: Floats, tolerance: float) -> Correction:
        form, found = self.form, np.zeros(residual.shape)
        assert form.pressures
        changes, targets = form.pressures.eliminated(defects)
        forces = form.pressures.forces(changes)
        residual = residual - forces[0] - forces[1]
        if form.holds:
            form.holds.clear(residual)
        load = self._load(residual)
        amounts: Floats = np.zeros(0)
        if self.saddle:
            solution, iterations = self.solver.solve(np.append(load, targets), tolerance)
            solution, amounts = self.saddle.split(solution)
        else:
            solution, iterations = self.solver.solve(load, tolerance)
        put_rows(found, self.free, solution)
        changes = form.pressures.recovered(changes, found, amounts)
        return Correction([found], form.without_means(changes), iterations)


def _saddle(
    form: CondensedForm, pressures: Pressures, first: ScaledSystem, free: Ints
) -> SaddleSystem:
    """The system with an unknown for the pressure of each stiff cell."""
    mesh, laws, stiff = form.space.mesh, pressures.laws, pressures.is_stiff
    columns = unknowns_of(free, form.space.face_size)
    return SaddleSystem.of(
        first,
        pressures.constraints(form.holds)[:, columns],
        (mesh.cell_measures * laws.compliances)[stiff],
        (mesh.cell_measures / laws.viscosities)[stiff],
        pressures.darcy_matrix(~form.is_closed),
    )


def _with_islands(hints: Hints, islands: Islands) -> Hints:
    """The constants come last, and each weighs as much as its faces together."""
    own = len(hints.weights) + np.arange(len(islands))
    return replace(
        hints,
        coarse=lambda: islands.coarse_space(hints.coarse()),
        downwind=lambda: np.concatenate([hints.downwind(), own]),
        weights=np.concatenate([hints.weights, np.sqrt(islands.indicators.T @ hints.weights**2)]),
    )


def solver_hints(space: Space, form: Form, free: Ints) -> Hints:
    """The hints for unknowns on the faces `free`, in that order.

    The weights √(|F| h_T) make the 2-norm of the faces' means like the L2 norm of u.
    """
    mesh = space.mesh
    return Hints(
        coarse=lambda: _vertex_space(space, free),
        patches=lambda: _patches(mesh, free),
        downwind=lambda: _downwind(space, form.flow, free),
        weights=np.sqrt(mesh.face_measures * mesh.cell_diameters[mesh.face_cells[:, 0]])[free],
        most_factorised=most_factorised(mesh.dim, bool(form.negative_terms)),
        motions=(lambda: _motions(space, free)) if space.components > 1 else None,
    )


def _motions(space: Space, free: Ints) -> Floats:
    """The kernel's functions at the vertices that have hats, (vertices, components, functions)."""
    mesh, count = space.mesh, space.components
    x = mesh.tile_points[_has_hat(space, free)] - mesh.points.mean(axis=0)
    constants = np.broadcast_to(np.eye(count), (len(x), count, count))
    return np.dstack([constants, np.einsum("fcd,nd->ncf", space.kernel_slopes, x / mesh.width)])


def _has_hat(space: Space, free: Ints) -> Bools:
    """Which of the tiles' vertices are off the Dirichlet boundary."""
    basis, mesh = space.faces, space.mesh
    is_fixed = np.ones(mesh.n_faces, dtype=bool)
    is_fixed[free] = False
    active = np.zeros(len(mesh.tile_points), dtype=bool)
    active[basis.corners] = True
    active[basis.corners[basis.tiles_of(np.flatnonzero(is_fixed))[0]]] = False
    return active


def _downwind(space: Space, flow: Datum | None, free: Ints) -> Ints:
    """The free faces, by their places among these, in the order of the cells that they drain."""
    if not flow:
        return np.arange(len(free))
    mesh, rows, every = space.mesh, space.mesh.cell_faces, np.arange(space.mesh.n_faces)
    flows = face_flows(space, flow, every) * mesh.face_measures
    points = points_in_faces(mesh, every)[rows.values]
    centres = np.add.reduceat(points, rows.offsets[:-1]) / rows.sizes[:, None]
    # ∫_T b is about ∫_∂T b·n (x − centre), and a centre need not lie where b is defined.
    arms = points - centres.repeat(rows.sizes, axis=0)
    outflows = flows[rows.values] * mesh.cell_signs
    velocities = np.add.reduceat(arms * outflows[:, None], rows.offsets[:-1])
    first, second = mesh.face_cells.T
    inner = second >= 0
    ranks = downwind_ranks(mesh.face_cells[inner], flows[inner], velocities, centres)
    return np.argsort(ranks[np.where(inner & (flows < 0), second, first)[free]], kind="stable")


def _patches(mesh: Mesh, free: Ints) -> Ragged:
    """The sets of faces between the same two cells, which can be nearly dependent if collinear."""
    # Two simplices share at most one face.
    is_simplex = np.append(mesh.cell_faces.sizes == mesh.dim + 1, False)[mesh.face_cells]
    places = np.flatnonzero(~(is_simplex[:, 0] & is_simplex[:, 1])[free])
    first, second = mesh.face_cells.take(free[places], axis=0).T.astype(np.int64)
    pairs = np.maximum(first, second) * (mesh.n_cells + 1) + np.minimum(first, second) + 1
    order = stable_order(pairs)
    runs = Ragged(places[order], np.flatnonzero(np.diff(pairs[order], prepend=-1, append=-1)))
    return runs.take(np.flatnonzero(runs.sizes > 1))


def _vertex_space(space: Space, free: Ints) -> bsr_array:
    """The face unknowns of the hat functions at the vertices off the Dirichlet boundary.

    A hat is linear on each tile, so together they hold every affine function. Each component has
    hats of its own.
    """
    from scipy.sparse import bsr_array

    basis, mesh, active = space.faces, space.mesh, _has_hat(space, free)
    numbers = np.where(active, np.cumsum(active, dtype=np.int32) - 1, -1)
    chunks = slices(len(free), _TILES * mesh.n_faces // len(mesh.tiles))
    found = map_chunks(lambda part: _hats(basis, numbers, free[part]), chunks)
    blocks, columns, counts = map(np.concatenate, zip(*found, strict=True))
    each = space.components
    if each > 1:
        blocks = space.for_each_component(blocks[:, None]).reshape(-1, space.face_size)
        columns = (each * columns[:, None] + np.arange(each, dtype=np.int32)).ravel()
    return bsr_array(
        (blocks[:, :, None], columns, offsets_of(each * counts).astype(np.int32)),
        shape=(len(free) * space.face_size, max(each * np.count_nonzero(active), 1)),
    )


def _hats(basis: FaceBasis, numbers: Ints, faces: Ints) -> tuple[Floats, Ints, Ints]:
    """Face by face: the coefficients of its vertices' hats, their `numbers`, and their count."""
    dim = basis.mesh.dim
    points, weights = simplex_rule(dim - 1, basis.q + 1)
    hats = points.T @ (simplex_basis(points.T, basis.q) * weights).T
    hats[:, dim:] = 0.0
    tiles, owners = basis.tiles_of(faces)
    columns = numbers[basis.corners.take(tiles, axis=0).ravel()]
    kept = np.flatnonzero(columns >= 0)
    columns, owners = columns[kept], owners[kept // dim]
    if len(tiles) == len(faces) or not len(kept):
        return hats.take(kept % dim, axis=0), columns, np.bincount(owners, minlength=len(faces))
    # A vertex is in several tiles of its face.
    values = np.tensordot(basis.shares[tiles, None, None] * basis.transfer(tiles), hats.T, axes=1)
    values[:, dim:] = 0.0
    keys = owners * len(numbers) + columns
    order = stable_order(keys)
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    blocks = np.add.reduceat(transposed(values).reshape(-1, basis.size)[kept[order]], firsts)
    return blocks, columns[order[firsts]], np.bincount(owners[firsts], minlength=len(faces))
