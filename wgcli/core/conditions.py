"""Conditions on faces: prescribed values of ub, prescribed jumps, and prescribed fluxes.

On a chord their data are read on its curve. system/transfer.py does the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wgcli.core.blocks import Block
from wgcli.core.projection import at_centres, components_of, project_on_faces, size_of
from wgcli.core.space import Space
from wgcli.integrate.datum import Datum
from wgcli.integrate.integration import Doubt
from wgcli.numerics.arrays import Floats, Ints
from wgcli.problem.data import BoundaryPart, Interface

# A projection's coefficients are out by this share of its mean.
_ROUNDING = 8 * np.finfo(float).eps
_NOISE = 1e-12  # Data that should vanish on the boundary keep this share of their size elsewhere.
_EXTRA_DEGREE = 8  # The walls of slivers are few, so their rule has so many degrees to spare.


@dataclass(frozen=True, eq=False)
class FaceTerm:
    """A term on some faces alone, as <alpha ub, vb>_F is."""

    faces: Ints
    matrices: Floats  # (n, face_size, face_size)


@dataclass(frozen=True, eq=False)
class Holds:
    """Faces on which a condition prescribes only some directions of the unknowns."""

    faces: Ints
    projectors: Floats  # They project onto those directions, (n, face_size, face_size).

    @classmethod
    def of(cls, space: Space, parts: Sequence[BoundaryPart]) -> Holds | None:
        """A slip condition holds the normal part of ub, and a supported plate all but its slope."""
        if not (mixed := [part.faces for part in parts if part.is_mixed]):
            return None
        faces, size = np.concatenate(mixed), space.face_size
        if space.slopes:
            projector = np.diag(np.arange(size) < space.faces.size).astype(float)
            return cls(faces, np.broadcast_to(projector, (len(faces), size, size)))
        normals = space.mesh.face_normals[faces]
        return cls(faces, np.kron(np.eye(space.faces.size), normals[:, :, None] * normals[:, None]))

    def held(self, on_faces: Floats) -> Floats:
        """The prescribed part of an array like ub, on these faces."""
        return np.einsum("nab,nb->na", self.projectors, on_faces[self.faces])

    def clear(self, on_faces: Floats) -> None:
        """Take the prescribed part out of an array like ub."""
        on_faces[self.faces] -= self.held(on_faces)


@dataclass(frozen=True, eq=False)
class Jumps:
    """The jumps of u between two sides A and B.

    A face keeps one ub, which is B's. A's cell sees ub + Q_b(u_A − u_B).
    """

    cells: Ints  # For each face of the mesh, this is A's cell, or −1.
    values: Floats  # They are laid out as ub is.

    def seen_from(self, cells: Ints, faces: Ints) -> Floats:
        """What these cells add to ub on these faces. The two arrays broadcast."""
        return (self.cells[faces] == cells)[..., None] * self.values[faces]


def on_own_faces(face_values: Floats, block: Block, jumps: Jumps | None) -> Floats:
    """ub as each cell sees it on its faces, (n, N, face_size), as a new array."""
    values = face_values.take(block.placement.faces, axis=0)
    if jumps:
        values += jumps.seen_from(block.cells[:, None], block.placement.faces)
    return values


def from_first_cells(space: Space, jumps: Jumps | None) -> Floats | float:
    """What each face's first cell adds to ub. Data on faces are read in that cell."""
    mesh = space.mesh
    return jumps.seen_from(mesh.face_cells[:, 0], np.arange(mesh.n_faces)) if jumps else 0.0


@dataclass(frozen=True, eq=False)
class Boundary:
    """All that is prescribed of ub."""

    values: Floats  # They are Q_b g wherever that is prescribed, and 0 elsewhere.
    jumps: Jumps | None = None
    rounding: Floats | float = 0.0  # This is how far each face's values may be out.
    doubts: Sequence[Doubt] = ()
    outflows: Outflows | None = None  # A space with a pressure has them.

    @classmethod
    def of(
        cls,
        space: Space,
        parts: Sequence[BoundaryPart],
        interfaces: Sequence[Interface] = (),
        scale: float = 0.0,
    ) -> Boundary:
        """`scale` is the size of u, if that is known."""
        values, rounding, doubts = space.face_zeros(), np.zeros(space.mesh.n_faces), []
        step, size = space.components, space.components * space.faces.size
        for part in (part for part in parts if not part.is_natural):
            for i, g in enumerate(components_of(space, part.value.on_curves())):
                projected, error, doubt = dirichlet_values(space, part.faces, g, scale)
                values[part.faces, i:size:step] = projected
                rounding[part.faces] += error
                doubts.append(doubt)
            if space.slopes and part.further and not part.is_mixed:
                of_slope = scale / space.mesh.width
                found = project_on_faces(space, part.faces, part.further, of_slope, "the slope")
                lengths = space.slopes.lengths[part.faces, None]
                values[part.faces, size:] = lengths * found.means[:, : space.slopes.size]
                doubts.append(found.doubt)
        if holds := Holds.of(space, parts):
            values[holds.faces] = holds.held(values)

        jumps = Jumps(np.full(len(values), -1), space.face_zeros()) if interfaces else None
        for interface in interfaces:
            assert jumps
            faces, what = interface.faces, f"the jump on {interface.name}"
            jumps.cells[faces] = interface.cells
            for i, jump in enumerate(components_of(space, interface.jump.on_curves())):
                found = project_on_faces(space, faces, jump, interface.sizes[0], what)
                jumps.values[faces, i::step] = found.means
                doubts.append(found.doubt)
        outflows = Outflows.of(space, parts, interfaces, scale) if space.pressure_size else None
        return cls(values, jumps, rounding, doubts, outflows)


class Outflows(NamedTuple):
    """The flux that the prescribed values and jumps of a vector carry out of each true cell."""

    fluxes: Floats
    errors: Floats  # They may be out by so much.
    noise: Floats  # So much may be the round-off of a formula that should vanish there.

    @classmethod
    def of(
        cls,
        space: Space,
        parts: Sequence[BoundaryPart],
        interfaces: Sequence[Interface],
        scale: float,
    ) -> Outflows:
        mesh = space.mesh
        found = np.zeros((3, mesh.n_cells + 1))  # The last column stands for the outside.

        def add(faces: Ints, g: Datum, size: float, cells: Ints) -> None:
            """Add the fluxes out of these cells, of which there are one or two for each face."""

            def along_normals(x: Floats, cells: Ints, normals: Floats, *beyond: Ints) -> Floats:
                return (g.values(x, cells, normals, *beyond) * normals).sum(axis=0)

            normal = replace(g, values=along_normals)
            loads, errors, _ = flux_condition(space, faces, normal, size, "the flux", is_fine=True)
            signs = np.where(cells == mesh.face_cells[faces, :1], 1.0, -1.0)
            np.add.at(found[0], cells, signs * loads[:, :1])
            np.add.at(found[1], cells, (errors + _ROUNDING * np.abs(loads[:, 0]))[:, None])
            np.add.at(found[2], cells, _NOISE * size * mesh.face_measures[faces, None])

        for part in (part for part in parts if not part.is_natural):
            size = scale or size_of(space, part.value)
            add(part.faces, part.value, size, mesh.face_cells[part.faces])
        for own in interfaces:
            add(own.faces, own.jump, own.sizes[0], own.cells[:, None])
        return cls(*found[:, :-1])


def dirichlet_values(
    space: Space, faces: Ints, g: Datum, scale: float
) -> tuple[Floats, Floats | float, Doubt]:
    """ub = Q_b g for a scalar g, with its round-off on each face.

    Where g is constant it is kept exactly: in a good conductor, its last bit drives a flux.
    """
    found = project_on_faces(space, faces, g, scale, "the Dirichlet data")
    flat = at_centres(space, faces, g)[:, None] * np.eye(space.faces.size)[0]
    rounding = _ROUNDING * np.abs(found.means[:, 0])
    is_flat = np.abs(found.means - flat).max(axis=1) <= rounding
    is_one_constant = is_flat.all() and not np.ptp(flat[:, 0])
    values = np.where(is_flat[:, None], flat, found.means)
    return values, 0.0 if is_one_constant else rounding, found.doubt


def flux_condition(
    space: Space, faces: Ints, g: Datum, scale: float, what: str, is_fine: bool = False
) -> tuple[Floats, Floats, Doubt]:
    """<g, vb>_F for a scalar g, with how far it may be out on each face.

    g is the value of a Neumann or a Robin condition, or the jump of the flux on an interface, which
    is the sum of the fluxes out of the two cells. `scale` is the size of the fluxes.
    """
    found = project_on_faces(space, faces, g.on_curves(is_density=True), scale, what, is_fine)
    measures = space.mesh.face_measures[faces]
    loads = found.means * measures[:, None]
    errors = found.gaps * measures + found.doubt.ruled_first * np.linalg.norm(loads, axis=1)
    if walls := on_lids(space, faces, g):
        places = np.argsort(faces)[np.sort(faces).searchsorted(walls.lids)]
        np.add.at(loads[:, 0], places, walls.weighted.sum(axis=1))
    return loads, errors, found.doubt


class OnLids(NamedTuple):
    """A datum at the points of a rule on the walls of slivers that continue its faces."""

    lids: Ints  # Each wall continues this face.
    cells: Ints  # Its sliver belongs to this cell.
    points: Floats  # (n, m, d)
    weighted: Floats  # The values times the weights, which are negative where the face loses.


def on_lids(space: Space, faces: Ints, g: Datum) -> OnLids | None:
    """A scalar g on the walls that continue these flat faces, if any do."""
    if not (true := space.true_cells):
        return None
    mesh, (walls, sides, lids, lid_sides) = space.mesh, true.walls
    if not len(own := np.flatnonzero(np.isin(lids, faces) & (lid_sides == 0))):
        return None
    points, areas = true.slivers.on_walls(walls.take(own), 2 * true.highest + _EXTRA_DEGREE)
    normals, (cells, beyond) = mesh.face_normals[lids[own]], mesh.face_cells[lids[own]].T
    x, others = np.moveaxis(points, 2, 0), [beyond] if g.two_sided else []
    weights = np.einsum("nmd,nd->nm", areas, normals) * sides.signs[own, None]
    weighted = g(x, cells, normals.T[:, :, None], *others) * weights
    return OnLids(lids[own], sides.cells[own], points, weighted)
