"""Parts of the domain with only Neumann conditions, where u is fixed only up to the kernel.

Such a part has a solution only if its load is compatible: it must do no work on the functions of
the kernel. The matrix is made regular by pinning the kernel on one face, which a compatible load
does not feel. Afterwards the kernel's part of the solution is chosen.

A slip condition holds some functions of the kernel, and leaves the others free.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from wgcli.core.conditions import Holds
from wgcli.core.function import WeakFunction
from wgcli.core.loads import Load
from wgcli.core.projection import by_cell, interpolate_on_faces
from wgcli.core.space import Space
from wgcli.errors import ExpressionError
from wgcli.findings import Finding
from wgcli.integrate.datum import Datum
from wgcli.mesh.geometry import chord_gaps, components
from wgcli.mesh.mesh import Mesh
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.dense import TINY, apply

Function = TypeVar("Function", bound=WeakFunction)

# Data may be out of balance by this share of their size, which is about what their integrals are
# accurate to, and by the second figure times the estimated error of those integrals.
COMPATIBLE, ERROR_MARGIN = 1e-6, 10
_SOURCE_ROUND_OFF = 1e-12  # Data that should vanish keep this share of the size of f's terms.
# A curved boundary explains a defect of up to this share of the data: an octagon leaves 4%.
MOST_DEFECT = 0.05
_STEEP_DATA = 2  # This factor on the polygon's error allows for data that grow as r^10 does.
_TANGENTIAL = 1e-10  # A motion is free if its square has less than this share across slip faces.
_REMEDY = (
    "There is no solution. Correct the source or the Neumann values, or put a Dirichlet or Robin "
    "condition somewhere."
)


@dataclass(frozen=True)
class Leeway:
    """What is known of a load that lets it be out of balance."""

    error: float = 0.0  # The relative error of its integrals.
    source_scale: float = 0.0  # The size of the terms that may have cancelled in f.
    is_derived: bool = False  # Whether it follows from an exact solution.


@dataclass(frozen=True, eq=False)
class Balance:
    """What was done to make a load compatible."""

    removed: Load | None = None
    defect: float = 0.0  # The share of the data that a curved boundary accounts for.
    warnings: tuple[Finding, ...] = ()

    def of(self, load: Load) -> Load:
        return load - self.removed if self.removed else load


@dataclass(frozen=True, eq=False)
class Floating:
    """The connected parts of a mesh that nothing holds, and the m functions of the kernel."""

    space: Space
    labels: Ints  # Each cell's part counts from 0, and is −1 where the solution is held.
    on_cells: Floats  # The kernel's v0, (n_cells, cell_size, m).
    on_faces: Floats  # The kernel's vb, (n_faces, face_size, m).
    is_held: Bools  # (parts, m): these last functions are held on a part, and are 0 there.

    @classmethod
    def of(cls, space: Space, held: Bools, holds: Holds | None) -> Floating | None:
        """Given the cells in which a condition or a term of the form holds the kernel."""
        mesh = space.mesh
        if held[mesh.face_cells[mesh.boundary_faces, 0]].all():
            return None
        labels = components(mesh)
        is_loose = np.bincount(labels, held) == 0
        if not is_loose.any():
            return None
        on_cells, on_faces = _kernel(space)
        is_held = np.zeros((len(is_loose), on_cells.shape[2]), dtype=bool)
        of_faces = labels[mesh.face_cells[:, 0]]
        for part in np.unique(of_faces[holds.faces]) if holds else ():
            assert holds
            own = of_faces[holds.faces] == part
            motions, is_held[part] = _free_motions(
                on_faces[holds.faces[own]], holds.projectors[own]
            )
            on_cells[labels == part] @= motions
            on_faces[of_faces == part] @= motions
        is_loose &= ~is_held[:, 0]
        if not is_loose.any():
            return None
        labels = np.where(is_loose, np.cumsum(is_loose) - 1, -1)[labels]
        return cls(space, labels, on_cells, on_faces, is_held[is_loose])

    @cached_property
    def _tests(self) -> Floats:
        """This takes a v0 to its integrals against the kernel on each true cell, over |T|."""
        return self.space.true_moments(self.on_cells).mT

    def first_faces(self, faces: Ints) -> Ints:
        """Of these boundary faces, the first in each part."""
        labels = self.labels[self.space.mesh.face_cells[faces, 0]]
        parts, first = np.unique(labels, return_index=True)
        return faces[first[parts >= 0]]

    def pins(self, faces: Ints) -> Floats:
        """An orthonormal basis of the kernel's values on each of these faces, (n, face_size, m)."""
        is_held = self.is_held[self.labels[self.space.mesh.face_cells[faces, 0]]]
        return np.linalg.qr(self.on_faces[faces])[0] * ~is_held[:, None]

    def solved(self, matrices: Floats, targets: Floats) -> Floats:
        """The amounts x, (parts, m), with A x = b on each part. Those that are held are 0."""
        regular = matrices + self.is_held[:, None] * np.eye(targets.shape[1])
        return np.linalg.solve(regular, targets[:, :, None])[:, :, 0]

    def source(self, amounts: Floats) -> Load:
        """The load of a source that has these amounts, (parts, m), of the kernel's functions."""
        return Load.of_polynomials(self.space, apply(self.on_cells, self._on_each_cell(amounts)))

    def fitted(self, u: Function, target: Floats | float = 0.0) -> Function:
        """u plus the function of the kernel that brings u0 nearest to the target."""
        gaps = (target - u.cell_values) * self.space.mesh.cell_measures[:, None]
        amounts = self._on_each_cell(self._amounts(self._sums(apply(self._tests, gaps))))
        on_faces = apply(self.on_faces, amounts[self.space.mesh.face_cells[:, 0]])
        cell_values = u.cell_values + apply(self.on_cells, amounts)
        return replace(u, cell_values=cell_values, face_values=u.face_values + on_faces)

    def balance(self, load: Load, leeway: Leeway) -> Balance:
        """For a symmetric form, make ∫f·z + ∫g·z = 0 on each part, for each z of the kernel.

        Data that are too far from that are refused.
        """
        mesh = self.space.mesh
        on_faces = self._from_faces(apply(self.on_faces.mT, load.on_faces))
        excess = self._sums(apply(self._tests, load.on_cells) + on_faces)
        f_sizes, g_sizes = self._sizes(load)
        turnover = self._sums(f_sizes + self._from_faces(g_sizes))
        volumes = self._sums(mesh.cell_measures[:, None] * np.linalg.norm(self.on_cells, axis=1))
        slack = (COMPATIBLE + ERROR_MARGIN * leeway.error) * turnover
        beyond = np.abs(excess) - slack - _SOURCE_ROUND_OFF * leeway.source_scale * volumes
        removed = self.source(self._amounts(excess))
        if not (beyond > 0).any():
            return Balance(removed)

        def imbalance(part: int, function: int) -> str:
            cell = np.argmax(self.labels == part)
            slopes = self.on_cells[cell, self.space.components :, function]
            is_rotation = np.abs(slopes).max(initial=0) > _TANGENTIAL * mesh.width
            what = "moments" if is_rotation else "integrals"
            return (
                f"the {what} of the source and of the boundary flux add up to "
                f"{excess[part, function]:.6g}, not 0."
            )

        allowed = np.minimum(self._polygon_error(f_sizes, g_sizes), MOST_DEFECT * turnover)
        if (beyond > allowed).any():
            part, function = np.argwhere(beyond > allowed)[0]
            curved = " If the boundary is curved, a mesh that follows it more closely may do."
            raise ExpressionError(
                f"{mesh.source}: {self._name(part)}, and its data are "
                f"not compatible: {imbalance(part, function)} {_REMEDY}"
                + (curved if allowed[part, function] else "")
            )
        shares = np.where(beyond > 0, np.abs(excess) / (turnover + TINY), 0.0)
        defect = float(shares.max())
        part, function = np.argwhere(shares == defect)[0]
        statement = (
            f"{self._name(part)}, and {imbalance(part, function)} Flat "
            f"faces in place of a curved boundary can explain this defect, {100 * defect:.2g}% of "
            "the data, so it was removed from the source. It should fall as h^2."
        )
        return Balance(removed, defect, (Finding("defect", mesh.source, statement, size=defect),))

    def balance_by(self, excess: Floats, load: Load, leeway: Leeway) -> Balance:
        """For a form that is not symmetric, take these amounts, (parts, m), off the source.

        They are the discrete problem's, so even compatible data have some, which fall with h.
        """
        removed, mesh = self.source(excess), self.space.mesh
        f_sizes, g_sizes = self._sizes(load)
        turnover = self._sums(f_sizes + self._from_faces(g_sizes))[:, 0]
        shares = self._sums(self._sizes(removed)[0])[:, 0] / (turnover + TINY)
        worst = int(shares.argmax())
        if leeway.is_derived or shares[worst] <= COMPATIBLE:
            return Balance(removed)
        amount = max(excess[worst], key=abs)
        found = (
            f"{self._name(worst)}, and with this flow its data are "
            f"compatible only if {amount:.6g} is taken off the source."
        )
        if shares[worst] > MOST_DEFECT:
            raise ExpressionError(f"{mesh.source}: {found} {_REMEDY}")
        statement = f"{found} That was done. Unless it falls to 0 with h, there is no solution."
        finding = Finding("source-reduced", mesh.source, statement, size=shares[worst])
        return Balance(removed, warnings=(finding,))

    def _sizes(self, load: Load) -> tuple[Floats, Floats]:
        """Bounds on ∫|f||z| over each cell, (n_cells, m), and on ∫|g||z| over each face."""
        norm = np.linalg.norm
        of_f = norm(load.on_cells, axis=1, keepdims=True) * norm(self.on_cells, axis=1)
        return of_f, norm(load.on_faces, axis=1, keepdims=True) * norm(self.on_faces, axis=1)

    def _polygon_error(self, f_sizes: Floats, g_sizes: Floats) -> Floats:
        """How far flat faces in place of a curved boundary can move the balance of each part."""
        mesh, (gaps, shares) = self.space.mesh, polygon_errors(self.space)
        slivers = self._from_faces((gaps * mesh.face_measures)[:, None])
        slivers /= mesh.cell_measures[:, None]
        return self._sums(slivers * f_sizes + self._from_faces(shares[:, None] * g_sizes))

    def _amounts(self, moments: Floats) -> Floats:
        """The amounts of the kernel's functions that have these integrals against them."""
        masses = self.space.mesh.cell_measures[:, None, None] * (self._tests @ self.on_cells)
        totals = self._sums(masses.reshape(len(masses), -1)).reshape(-1, *masses.shape[1:])
        return self.solved(totals, moments)

    def _sums(self, values: Floats) -> Floats:
        """The sums over each part of values on the cells, (n_cells, m)."""
        return np.column_stack([np.bincount(self.labels + 1, column)[1:] for column in values.T])

    def _from_faces(self, values: Floats) -> Floats:
        """Values on the faces, (n_faces, m), added up in each face's first cell."""
        mesh = self.space.mesh
        sums = [np.bincount(mesh.face_cells[:, 0], column, mesh.n_cells) for column in values.T]
        return np.column_stack(sums)

    def _on_each_cell(self, amounts: Floats) -> Floats:
        return np.pad(amounts, ((0, 1), (0, 0)))[self.labels]

    def _name(self, part: int) -> str:
        """The part, and what holds it."""
        kinds = "Neumann and slip" if self.is_held[part].any() else "Neumann"
        return f"{name_part(self.space.mesh, self.labels, part)} has only {kinds} conditions"


def polygon_errors(space: Space) -> tuple[Floats, Floats]:
    """How far flat faces in place of an undeclared curve may falsify the integrals of the data.

    For each face, the results bound the thickness of the sliver whose source is missed, and the
    relative error of the integral of its boundary data. Those data change on the scale of the
    curve's radius, or of the domain if that is less.
    """
    gaps, curvatures = chord_gaps(space.mesh)
    if space.slivers:  # Up to a known curve the data are integrated, with no gap.
        gaps = np.where(space.slivers.is_chord, 0.0, gaps)
    return _STEEP_DATA * gaps, _STEEP_DATA * gaps * np.maximum(curvatures, 2 / space.mesh.width)


def name_part(mesh: Mesh, labels: Ints, part: int) -> str:
    """What a message calls the cells that have this label."""
    if (labels == part).all():
        return "the domain"
    return f"the part that holds {mesh.name_cell(int(np.argmax(labels == part)))}"


def _free_motions(on_faces: Floats, projectors: Floats) -> tuple[Floats, Bools]:
    """Columns that combine the kernel's functions into those that these faces leave free.

    The other columns come last, and are 0. The second result marks them.
    """
    whole, across = (own.reshape(-1, own.shape[2]) for own in (on_faces, projectors @ on_faces))
    to_orthonormal = np.linalg.inv(np.linalg.qr(whole, mode="r"))
    shares, vectors = np.linalg.eigh(to_orthonormal.T @ across.T @ across @ to_orthonormal)
    motions, is_held = to_orthonormal @ vectors, shares > _TANGENTIAL
    largest = np.take_along_axis(motions, np.abs(motions).argmax(axis=0)[None], axis=0)
    return motions / largest * ~is_held, is_held


def _kernel(space: Space) -> tuple[Floats, Floats]:
    """The unknowns of the kernel's functions on the cells and the faces, a column for each.

    The constants come first, and are exact.
    """
    mesh, count = space.mesh, space.components
    on_cells: list[Floats] = [space.cell_zeros() + one for one in np.eye(count, space.cell_size)]
    on_faces: list[Floats] = [space.face_zeros() + one for one in np.eye(count, space.face_size)]
    origin = mesh.points.mean(axis=0)
    for slopes in space.kernel_slopes:

        def values(x: Floats, cells: Ints, slopes: Floats = slopes) -> Floats:
            return np.tensordot(slopes, x - origin[:, None, None], axes=1)

        rows = []
        for block in space.blocks:
            # In the monomials of ξ, a linear function is its central value and then its slopes.
            at_centres = (block.placement.centres - origin)[:, None] @ slopes.T
            monomials = np.concatenate([at_centres, (slopes @ block.placement.maps).mT], axis=1)
            in_basis = np.linalg.inv(block.element.cell_basis)[:, : 1 + mesh.dim].mT @ monomials
            rows.append(in_basis.reshape(len(block), -1))
        on_cells.append(by_cell(space.blocks, rows))
        on_faces.append(interpolate_on_faces(space, Datum(values)))
    return np.stack(on_cells, axis=2), np.stack(on_faces, axis=2)
