"""The transfer of values and fluxes between chords and their curves, by each cell's own u0.

On a chord, the unknown ub stands for u on the curve, and a cell's flux counts as it crosses the
curve. So every condition keeps its form, with its data read on the curve. Let x be on the chord and
x̂ on the curve, with the normals n and ν, and let J be the curve's measure over the chord's. Then

    the cell sees        ub − Q_b(u0(x̂) − u0(x)),
    and its flux gains   J σ(u0)(x̂)·ν − σ(u0)(x)·n.

The mean of that gain is taken from the equation in the sliver S instead. It is ∫_S (l(u0) − f),
less what leaves through the walls of S, so the fluxes balance the sources of the true domain
exactly. The flux σ and the lower-order terms l are those that the form's terms imply. A pressure
adds −pI to σ.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from wgcli.cell.face_basis import simplex_basis
from wgcli.core.conditions import FaceTerm, Jumps, on_lids
from wgcli.core.dilation import dilation_of
from wgcli.core.forms import Form
from wgcli.core.function import WeakFunction
from wgcli.core.space import Space
from wgcli.core.system.condensation import CondensedBlock, split_constants
from wgcli.core.true_cells import Sides, TrueCells
from wgcli.errors import MeshError
from wgcli.mesh.curved.following import too_coarse
from wgcli.mesh.curved.slivers import Lifted
from wgcli.mesh.primitives.vectors import length, unit
from wgcli.numerics.arrays import Floats, Ints, Table, matches
from wgcli.numerics.dense import apply
from wgcli.numerics.quadrature import simplex_rule
from wgcli.problem.data import BoundaryPart

_STRONG = 0.1  # Above this strength, the flat equations may be a poor guide to the true ones.

# From points x, (n, m, d), and their cells, this gives l and then σ of each of a cell's unknowns,
# as (n, m, components, 1 + d, unknowns).
States = Callable[[Floats, Ints], Floats]


@dataclass(frozen=True, eq=False)
class Couplings(Table):
    """A linear map from the unknowns of some cells to the first unknowns on some sides of faces."""

    sides: Ints  # The side of face f that its first cell has is f, and the other is f + n_faces.
    cells: Ints
    matrices: Floats  # (n, face_size or components, cell_size)

    def add_to(self, on_sides: Floats, cell_values: Floats) -> None:
        """Add the map of these values to an array (2, n_faces, face_size)."""
        rows = on_sides.reshape(-1, on_sides.shape[2])[:, : self.matrices.shape[1]]
        np.add.at(rows, self.sides, apply(self.matrices, cell_values[self.cells]))

    def on_faces(self, shape: tuple[int, int], face_size: int) -> csr_array:
        """The map as a matrix of this shape, in which the two sides of each face are added."""
        _, height, width = self.matrices.shape
        rows = (self.sides[:, None] * face_size + np.arange(height))[:, :, None] % shape[0]
        columns = (self.cells[:, None] * width + np.arange(width))[:, None]
        places = tuple(own.ravel() for own in np.broadcast_arrays(rows, columns))
        return csr_array((self.matrices.ravel(), places), shape)


@dataclass(frozen=True, eq=False)
class _Rim:
    """The cells of a block that have chords."""

    part: CondensedBlock
    shifts: Floats  # (n, n_b, n_0): this takes u0 to what the cell adds to ub.
    feedback: Floats  # (n, n_0, n_0): this takes the u0 that ignores that shift to the true one.

    @classmethod
    def of(cls, part: CondensedBlock, steps: Couplings) -> _Rim:
        """`steps` give Q_b(u0(x̂) − u0(x)), and their sides ascend."""
        place, found = matches(part.sides.ravel(), steps.sides)
        shifts = np.zeros((part.sides.size, *steps.matrices.shape[1:]))
        np.subtract.at(shifts, place, steps.matrices[found])
        shifts = shifts.reshape(len(part.sides), -1, shifts.shape[2])
        feedback = np.linalg.inv(np.eye(shifts.shape[2]) + part.interior.coupling @ shifts)
        return cls(part, shifts, feedback)

    def cell_values(self, values: Sequence[Floats], jumps: Jumps | None, load: Floats) -> Floats:
        """u0 for a ub that is the sum of some arrays, and for this load on the mesh's cells."""
        part, count = self.part, self.part.form.space.components
        constants, variation = split_constants(values[0], part.block, count, jumps)
        for tail in values[1:]:
            variation += split_constants(tail, part.block, count, None)[1]
        flat = part.interior.recover(load[part.block.cells], constants, variation)
        return apply(self.feedback, flat)


@dataclass(frozen=True, eq=False)
class Gains:
    """What the equations on the faces gain between the chords and the curves."""

    steps: Couplings  # They take u0 to Q_b(u0(x̂) − u0(x)).
    of_fluxes: list[Couplings]  # They take u0 to what the fluxes gain.
    sources: Couplings  # It does the same for the load on the cells.
    robin: list[Couplings]  # They take u0 to what <alpha ub, vb> misses of a Robin condition.
    of_pressure: list[Couplings]  # They take a pressure to what the fluxes gain.

    @classmethod
    def of(cls, space: Space, form: Form, conditions: Sequence[BoundaryPart]) -> Gains:
        true = space.true_cells
        assert true
        steps, *of_fluxes = _couplings(space, true, partial(_state, space, true, form))
        of_pressure = []
        if dilation_of(form):
            of_pressure = _couplings(space, true, partial(_pressure_state, space, true))[1:]
        sources = -space.for_each_component(true.side_masses[:, :1])
        return cls(
            steps.take(np.argsort(steps.sides, kind="stable")),
            of_fluxes,
            Couplings(_numbered(true, true.sides), true.sides.cells, sources),
            [own for part in conditions if part.alpha for own in _robin(space, true, part)],
            of_pressure,
        )

    def add_to(self, on_sides: Floats, u0: Floats, load: Floats) -> None:
        """Add what the fluxes gain, for this u0 and this load on the cells."""
        self.sources.add_to(on_sides, load)
        for gains in self.of_fluxes:
            gains.add_to(on_sides, u0)

    def add_pressure(self, on_sides: Floats, p: Floats) -> None:
        """Add what the fluxes gain for this pressure."""
        for gains in self.of_pressure:
            gains.add_to(on_sides, p)

    def take_off_robin(self, on_faces: Floats, u0: Floats) -> None:
        """Take off a load on the faces what Robin conditions make of u0."""
        for term in self.robin:
            term.add_to(on_faces[None], -u0)


@dataclass(frozen=True, eq=False)
class Transfer:
    """What the curves add to the condensed equations. It changes only the cells beside chords."""

    space: Space
    rims: list[_Rim]
    gains: Gains

    @classmethod
    def of(
        cls,
        space: Space,
        form: Form,
        parts: list[CondensedBlock],
        conditions: Sequence[BoundaryPart],
    ) -> Transfer:
        true, gains, rims = space.true_cells, Gains.of(space, form, conditions), []
        assert true
        for part in parts:
            if len(rows := np.flatnonzero(np.isin(part.block.cells, true.cells))):
                rims.append(_Rim.of(part.take(rows), gains.steps))
        return cls(space, rims, gains)

    @cached_property
    def _strengths(self) -> Floats:
        """For each cell, about the share by which the curves change a correction of its u0."""
        found = np.zeros(self.space.mesh.n_cells)
        for rim in self.rims:
            changes = np.abs(rim.feedback - np.eye(self.space.cell_size))
            found[rim.part.block.cells] = changes.max(axis=(1, 2))
        return found

    @property
    def strength(self) -> float:
        """The greatest share by which the curves change a correction of any cell's u0."""
        return float(self._strengths.max())

    @property
    def is_strong(self) -> bool:
        """Whether the curves are a likely cause if a solve fails."""
        return self.strength > _STRONG

    def refusal(self) -> MeshError:
        """The error that names the place where the curves are strongest."""
        mesh, slivers, k = self.space.mesh, self.space.slivers, self.space.method.k
        assert slivers
        row = (mesh.face_cells[slivers.faces] == self._strengths.argmax()).any(axis=1).argmax()
        fault = f"polynomials of degree {k} do not reach it from so thin a cell"
        return too_coarse(mesh, mesh.curves[slivers.curves[row]], slivers.faces[row], fault)

    def matrix(self) -> csr_array:
        """What the curves add to the condensed matrix, for ub on all faces."""
        space = self.space
        n_faces, size, count = space.mesh.n_faces, space.face_size, space.components
        shape = n_faces * size, space.mesh.n_cells * space.cell_size
        terms, to_cells = [*self.gains.of_fluxes, *self.gains.robin], csr_array(shape[::-1])
        for rim in self.rims:
            part, sides = rim.part, rim.part.sides.ravel()
            cells = part.block.cells.repeat(part.sides.shape[1])
            zeros, columns = np.zeros((len(rim.shifts), count)), np.moveaxis(rim.shifts, 2, 0)
            fluxes = np.stack([part.times(zeros, own)[0] for own in columns], axis=2)
            terms.append(Couplings(sides, cells, fluxes.reshape(len(sides), size, -1)))
            recovery = -(rim.feedback @ part.interior.coupling).mT.reshape(len(sides), size, -1)
            to_cells += Couplings(sides, cells, recovery).on_faces(shape, size).T
        return sum((term.on_faces(shape, size) for term in terms), csr_array(shape)) @ to_cells

    def cell_values(self, values: Sequence[Floats], jumps: Jumps | None, load: Floats) -> Floats:
        """u0 beside the chords, as `_Rim.cell_values` gives it, and 0 on all other cells."""
        u0 = self.space.cell_zeros()
        for rim in self.rims:
            u0[rim.part.block.cells] = rim.cell_values(values, jumps, load)
        return u0

    def left_out(self, u: WeakFunction, load: Floats, robin: Sequence[FaceTerm]) -> Floats:
        """What the flat equations lack on each face, for a u as `on_chords` gives it."""
        sides, shifts = np.zeros((2, *u.face_values.shape)), self._shifts(u.cell_values)[0]
        self.gains.add_to(sides, u.cell_values, load)
        lacking = -sides.sum(axis=0)
        self.gains.take_off_robin(lacking, u.cell_values)
        for term in robin:
            lacking[term.faces] += apply(term.matrices, shifts[term.faces])
        return -lacking

    def _shifts(self, u0: Floats) -> Floats:
        """What each face's two cells add to ub, (2, n_faces, face_size)."""
        shifts = np.zeros((2, self.space.mesh.n_faces, self.space.face_size))
        for rim in self.rims:
            rim.part.put(shifts, apply(rim.shifts, u0[rim.part.block.cells]))
        return shifts

    def add_fluxes(self, on_sides: Floats, u0: Floats, load: Floats) -> None:
        """Make the flat cells' fluxes, (2, n_faces, face_size), those of the true cells."""
        rows = on_sides.reshape(-1, on_sides.shape[2])
        for rim in self.rims:
            part, shifts = rim.part, apply(rim.shifts, u0[rim.part.block.cells])
            fluxes = part.times(np.zeros((len(shifts), self.space.components)), shifts)[0]
            rows[part.sides] += fluxes.reshape(*part.sides.shape, -1)
        self.gains.add_to(on_sides, u0, load)

    def on_chords(self, u: WeakFunction, load: Floats) -> WeakFunction:
        """The true u0, and ub as the cells see it, for a u whose ub stands on the curves."""
        mesh, u0 = self.space.mesh, u.cell_values.copy()
        for rim in self.rims:
            u0[rim.part.block.cells] = rim.cell_values([u.face_values], u.jumps, load)
        first, second = self._shifts(u0)
        inner = np.flatnonzero((mesh.face_cells[:, 1] >= 0) & (first != second).any(axis=1))
        if not len(inner):
            return WeakFunction(self.space, u0, u.face_values + first, u.jumps, u.pressures)
        # The two cells of a chord see different values, which differ by a jump.
        jumps = u.jumps or Jumps(np.full(mesh.n_faces, -1), self.space.face_zeros())
        cells, values = jumps.cells.copy(), jumps.values.copy()
        cells[inner] = np.where(cells[inner] < 0, mesh.face_cells[inner, 1], cells[inner])
        swapped = inner[cells[inner] == mesh.face_cells[inner, 0]]
        first[swapped], second[swapped] = second[swapped], first[swapped]
        values[inner] += second[inner] - first[inner]
        return WeakFunction(
            self.space, u0, u.face_values + first, Jumps(cells, values), u.pressures
        )


def _numbered(true: TrueCells, sides: Sides) -> Ints:
    """The sides' numbers in `Couplings`."""
    return true.slivers.faces[sides.rows] + true.slivers.mesh.n_faces * sides.sides


def _state(space: Space, true: TrueCells, form: Form, x: Floats, cells: Ints) -> Floats:
    """The `States` of the unknowns of u0."""
    weights = form.pointwise(true.within(x, cells), cells)
    found = weights.reshape(*weights.shape[:2], -1, weights.shape[5]) @ true.basis(x, cells)
    found = found.reshape(*x.shape[:2], *weights.shape[2:5], -1).swapaxes(4, 5)
    return found.reshape(*found.shape[:4], space.cell_size)


def _pressure_state(space: Space, true: TrueCells, x: Floats, cells: Ints) -> Floats:
    """The `States` of the unknowns of a pressure."""
    dim, values = space.mesh.dim, true.basis(x, cells)[:, :, 0, : space.pressure_size]
    return -np.eye(dim, 1 + dim, k=1)[:, :, None] * values[:, :, None, None]


def _couplings(space: Space, true: TrueCells, state: States) -> list[Couplings]:
    """The map from u0 to Q_b(u0(x̂) − u0(x)), and then those to what the fluxes gain."""
    found = [_on_chords(space, true, state, sides) for sides in true.chunks()]
    steps, gains = (Couplings.concatenate(list(own)) for own in zip(*found, strict=True))
    return [steps, gains, *_through_walls(space, true, state)]


def _fluxes(state: Floats, normals: Floats) -> Floats:
    """σ·normal, (n, m, components, n_0)."""
    return (normals[:, :, None, None] @ state[:, :, :, 1:])[:, :, :, 0]


def _samples(space: Space, true: TrueCells, sides: Sides) -> tuple[Lifted, Floats, Floats, Floats]:
    """The points of a rule on some tiles, and three tables there.

    The first is the basis of each tile's face, (n, n_q, m). The second is that times the weights
    for a mean over the face. The third is φ(x̂) − φ(x) for the cell's basis φ, (n, m, n_0).
    """
    tiles = true.slivers.tiles[sides.rows]
    on_tiles, weights = simplex_rule(space.mesh.dim - 1, true.degree)
    lifted = true.slivers.lift(sides.rows, on_tiles)
    basis = space.faces.transfer(tiles) @ simplex_basis(on_tiles.T, space.method.q)
    steps = true.basis(lifted.curved, sides.cells) - true.basis(lifted.flat, sides.cells)
    return lifted, basis, basis * weights * space.faces.shares[tiles, None, None], steps[:, :, 0]


def _on_chords(space: Space, true: TrueCells, state: States, sides: Sides) -> tuple[Couplings, ...]:
    """Each tile's part of Q_b(u0(x̂) − u0(x)), and of the gain of the flux but for the walls."""
    mesh, slivers, cells = space.mesh, true.slivers, sides.cells
    faces, (lifted, _, tests, steps) = slivers.faces[sides.rows], _samples(space, true, sides)
    gains = _fluxes(state(lifted.curved, cells), lifted.areas)
    gains -= _fluxes(state(lifted.flat, cells), mesh.face_normals[faces, None])
    gains = tests @ gains.reshape(*gains.shape[:2], -1)
    gains = gains.reshape(len(cells), space.face_size, -1)
    gains *= (sides.signs * mesh.face_measures[faces])[:, None, None]
    points, weights = true.rule(sides)
    lower = state(points, cells)[:, :, :, 0]
    gains[:, : space.components] = np.einsum("nm,nmca->nca", weights, lower)
    numbers, steps = _numbered(true, sides), space.for_each_component(tests @ steps)
    return Couplings(numbers, cells, steps), Couplings(numbers, cells, gains)


def _through_walls(space: Space, true: TrueCells, state: States) -> Iterator[Couplings]:
    """What leaves a sliver through a wall passes on to the lid, or else to the slivers there.

    The two slivers of a ridge thus agree on the mean of their fluxes.
    """
    mesh, slivers = space.mesh, true.slivers
    walls, sides, lids, lid_sides = true.walls
    if not len(lids):
        return
    parts = []
    for part in true.parts(len(lids)):
        points, areas = slivers.on_walls(walls.take(part), 2 * true.highest)
        fluxes = _fluxes(state(points, sides.cells[part]), areas)
        parts.append(fluxes.sum(axis=1) * sides.signs[part, None, None])
    outflows, numbers, has_lid = np.concatenate(parts), _numbered(true, sides), lids >= 0
    yield Couplings(numbers, sides.cells, -outflows)
    yield Couplings(lids + mesh.n_faces * lid_sides, sides.cells, outflows).take(has_lid)
    giver, taker = matches(walls.keys[~has_lid], walls.keys)
    shares, giver = 1 / np.bincount(giver)[giver], np.flatnonzero(~has_lid)[giver]
    yield Couplings(numbers[taker], sides.cells[giver], shares[:, None, None] * outflows[giver])


def _robin(space: Space, true: TrueCells, part: BoundaryPart) -> Iterator[Couplings]:
    """∫ alpha u0 over the walls of lids, and <J alpha (1 − Q_b)(u0(x̂) − u0(x)), vb> on chords."""
    assert part.alpha
    if found := on_lids(space, part.faces, part.alpha):
        values = true.basis(found.points, found.cells)[:, :, 0]
        matrices = space.for_each_component(found.weighted[:, None] @ values)
        yield Couplings(found.lids, found.cells, matrices)
    sides = true.sides.take(np.isin(true.slivers.faces[true.sides.rows], part.faces))
    faces, parts = true.slivers.faces[sides.rows], []
    for own in map(sides.take, true.parts(len(faces))):
        lifted, basis, tests, steps = _samples(space, true, own)
        x, normals = (np.moveaxis(a, 2, 0) for a in (lifted.curved, unit(lifted.areas)))
        weighted = tests * (part.alpha(x, own.cells, normals) * length(lifted.areas))[:, None]
        parts.append((weighted @ steps, weighted @ basis.mT, tests @ steps))
    if parts:
        chords, firsts = np.unique(faces, return_index=True)
        whole, masses, projected = (
            np.add.reduceat(np.concatenate(own), firsts) for own in zip(*parts, strict=True)
        )
        matrices = (whole - masses @ projected) * space.mesh.face_measures[chords, None, None]
        yield Couplings(chords, sides.cells[firsts], space.for_each_component(matrices))
