"""Prescribed jumps between two sides A and B: a shift of ub in A's cells, and a load."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgcli.core.conditions import FluxCondition, flux_condition
from wgcli.core.projection import project_on_faces
from wgcli.core.space import Block, Space
from wgcli.integrate.integration import Doubt
from wgcli.numerics.arrays import Floats, Ints
from wgcli.problem.data import Interface, ProblemData


@dataclass(frozen=True, eq=False)
class Jumps:
    """A face keeps one ub, which is B's. A's cell sees ub + Q_b(u_A − u_B)."""

    cells: Ints  # per face of the mesh: A's cell, or −1
    values: Floats  # like ub
    doubts: list[Doubt]

    @classmethod
    def of(cls, space: Space, data: ProblemData) -> Jumps | None:
        if not data.interfaces:
            return None
        cells, doubts = np.full(space.mesh.n_faces, -1), []
        values = np.zeros((len(cells), space.faces.size))
        for own in data.interfaces:
            what = f"the jump on {own.name}"
            found = project_on_faces(space, own.faces, own.jump, own.sizes[0], what)
            cells[own.faces], values[own.faces] = own.cells, found.means
            doubts.append(found.doubt)
        return cls(cells, values, doubts)

    def seen_from(self, cells: Ints, faces: Ints) -> Floats:
        """What these cells add to ub on these faces. The two arrays broadcast."""
        return (self.cells[faces] == cells)[..., None] * self.values[faces]


def on_own_faces(face_values: Floats, block: Block, jumps: Jumps | None) -> Floats:
    """ub as each cell sees it on its faces, (n, N, n_q), as a new array."""
    values = face_values.take(block.placement.faces, axis=0)
    if jumps:
        values += jumps.seen_from(block.cells[:, None], block.placement.faces)
    return values


def from_first_cells(space: Space, jumps: Jumps | None) -> Floats | float:
    """What each face's first cell adds to ub. Data on faces are read in that cell."""
    mesh = space.mesh
    return jumps.seen_from(mesh.face_cells[:, 0], np.arange(mesh.n_faces)) if jumps else 0.0


def flux_jump(space: Space, interface: Interface) -> FluxCondition:
    """<(a∇u_A − a∇u_B)·n, vb>, which is the sum of the fluxes out of the two cells."""
    faces, what = interface.faces, f"the jump of the flux on {interface.name}"
    return flux_condition(space, faces, interface.flux_jump, interface.sizes[1], what)
