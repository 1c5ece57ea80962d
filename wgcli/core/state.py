"""A function of the space as one vector, and the data that depend on u, frozen at it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from wgcli.cell.face_basis import simplex_basis
from wgcli.core.conditions import Jumps, from_first_cells
from wgcli.core.function import WeakFunction
from wgcli.core.operator import Solved
from wgcli.core.projection import interpolate_on_faces
from wgcli.core.space import Space
from wgcli.errors import ExpressionError
from wgcli.integrate.datum import Datum
from wgcli.numerics.arrays import Floats, Ints

# The slope is never taken below this, so that a flux such as |∇u|^(-1/2) ∇u is 0 where ∇u is.
_LEAST_SLOPE = 1e-60


class CellPolynomials(WeakFunction):
    """A weak function that is read off its u0, even if the scheme has a potential."""

    @property
    def degree(self) -> int:
        return self.method.k

    @cached_property
    def potential(self) -> Floats:
        return self.cell_values


@dataclass(frozen=True, eq=False)
class State:
    """The unknowns of a function in one vector, so that a driver can combine several.

    First comes u0, and then ub, which on a chord stands for u on the curve. If the space has curves
    or seams, there follows what each face's two cells add to that ub. Any pressure comes last.
    """

    space: Space
    vector: Floats
    least_slope: float = _LEAST_SLOPE  # Frozen data take √(|∇w u_h|² + this²) for grad_u.

    @classmethod
    def of(cls, u: WeakFunction) -> State:
        space, on_curves = u.space, u.on_curves if isinstance(u, Solved) else u.face_values
        parts = [u.cell_values, on_curves]
        if space.slivers or len(space.seams):
            faces = np.arange(space.mesh.n_faces)
            for cells in space.mesh.face_cells.T:
                jumps = u.jumps.seen_from(cells, faces) if u.jumps else 0.0
                parts.append(u.face_values + jumps - on_curves)
        if space.pressure_size:
            zeros = np.zeros((space.mesh.n_cells, space.pressure_size))
            parts.append(zeros if u.pressures is None else u.pressures)
        return cls(space, np.concatenate([part.ravel() for part in parts]))

    @classmethod
    def constant(cls, space: Space, value: float) -> State:
        cell_values, face_values = space.cell_zeros(), space.face_zeros()
        cell_values[:, 0] = face_values[:, 0] = value
        return cls.of(WeakFunction(space, cell_values, face_values))

    @classmethod
    def near(cls, space: Space, u: Datum, cell_values: Floats, jumps: Jumps | None) -> State:
        """The state with this u0, whose ub is nearly Q_b u unless u lacks a value on some face."""
        face_values = space.face_zeros()
        with suppress(ExpressionError):
            face_values = interpolate_on_faces(space, u) - from_first_cells(space, jumps)
        return cls.of(WeakFunction(space, cell_values, face_values, jumps))

    def like(self, vector: Floats) -> State:
        """The state of this space that has another vector."""
        return State(self.space, vector)

    @property
    def cell_values(self) -> Floats:
        space = self.space
        return self.vector[: space.mesh.n_cells * space.cell_size].reshape(-1, space.cell_size)

    @property
    def _on_faces(self) -> Floats:
        shape = (-1, self.space.mesh.n_faces, self.space.face_size)
        return self.vector[self.cell_values.size : self._pressure_start].reshape(shape)

    @property
    def _pressure_start(self) -> int:
        return len(self.vector) - self.space.mesh.n_cells * self.space.pressure_size

    @property
    def pressures(self) -> Floats | None:
        size = self.space.pressure_size
        return self.vector[self._pressure_start :].reshape(-1, size) if size else None

    @property
    def face_values(self) -> Floats:
        return self._on_faces[0]

    @property
    def guess(self) -> WeakFunction:
        """The function as `Operator.solve` takes a guess."""
        return WeakFunction(self.space, self.cell_values, self.face_values, None, self.pressures)

    @cached_property
    def function(self) -> WeakFunction:
        """The function with ub as the cells see it."""
        ub, *added = self._on_faces
        if not added:
            return self.guess
        jumps = Jumps(self.space.mesh.face_cells[:, 1], added[1] - added[0])
        return WeakFunction(self.space, self.cell_values, ub + added[0], jumps, self.pressures)

    @cached_property
    def u0(self) -> WeakFunction:
        return CellPolynomials(self.space, self.cell_values, self.face_values)

    @property
    def l2_norm(self) -> float:
        """‖u0‖ over the flat cells."""
        squares = np.einsum("na,na->n", self.cell_values, self.cell_values)
        return float(np.sqrt(self.space.mesh.cell_measures @ squares))

    @property
    def largest(self) -> float:
        """The largest unknown, but for those of short faces, which hardly anything holds."""
        on_faces = np.abs(self.face_values[~self.space.short]).max(initial=0.0)
        return float(max(np.abs(self.cell_values).max(), on_faces))

    def slopes(self, x: Floats, cells: Ints) -> Floats:
        """What stands for grad_u at the points, (n, m)."""
        gradients = self.function.weak_gradients(x, cells)
        return np.sqrt(np.einsum("dnm,dnm->nm", gradients, gradients) + self.least_slope**2)

    def frozen(self, datum: Datum) -> Datum:
        """The datum with this function for its u. A linear one stays as it is."""
        return self.bound(datum, datum.nonlinearity.values) if datum.nonlinearity else datum

    def bound(self, datum: Datum, function: Callable[..., Floats]) -> Datum:
        """A nonlinear datum, with the values that a function like those of a `Nonlinearity` has."""
        frozen = _Frozen(self, function, bool(datum.nonlinearity and datum.nonlinearity.by_slope))
        return replace(datum, values=frozen.values, on_tiles=frozen.on_tiles)


@dataclass(frozen=True, eq=False)
class _Frozen:
    """A function of the points and of u, for one state. u is u0 in a cell, and ub on a face."""

    state: State
    function: Callable[..., Floats]
    needs_slope: bool

    def values(
        self, x: Floats, cells: Ints, normals: Floats | None = None, ub: Floats | None = None
    ) -> Floats:
        u = self.state.u0.values(x, cells) if ub is None else ub.reshape(x.shape[1:])
        slopes = self.state.slopes(x, cells) if self.needs_slope else u
        return self.function(x, cells, normals, np.stack([u, slopes]))

    def on_tiles(
        self, tiles: Ints, faces: Ints, cells: Ints, xi: Floats, is_on_curves: bool
    ) -> Datum:
        """The datum at the barycentric points ξ of some tiles, as these cells see them."""
        space, seen = self.state.space, self.state.function
        ub = (self.state if is_on_curves else seen).face_values[faces]
        if seen.jumps and not is_on_curves:
            ub = ub + seen.jumps.seen_from(cells, faces)
        basis = simplex_basis(xi, space.method.q).transpose(1, 0, 2)
        return Datum(partial(self.values, ub=ub[:, None] @ space.faces.transfer(tiles) @ basis))
