"""The weights that turn a misfit on a cell or a face into energy, (a∇e, ∇e) + (ce, e)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgcli.galerkin.cell.metric import Metrics
from wgcli.galerkin.function import WeakFunction
from wgcli.galerkin.system.coefficients import cell_diffusion, weighted_mass
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.dense import apply
from wgcli.support.threads import map_chunks

# γ, on jumps of u0 and against Dirichlet data. It is small because ∇w u_h − ∇u0 counts a part of
# them already. With it the effectivity is nearest to 1 on the families.
JUMP_WEIGHT = 0.15


@dataclass(frozen=True, eq=False)
class Scales:
    """Per cell. What P_k cannot hold has about (κ² + c) times its square for its energy."""

    normals: Floats  # of the mesh's faces
    tensors: Floats | None  # a at one point, (n, d, d); None for the identity
    stiffness: Floats  # κ² = k² tr M, which is about a (6 k / h)² on a round cell
    reaction: Floats  # the mean of c
    uptake: Floats | None  # Q_0(c u0), (n, n_0); None for zero

    @classmethod
    def of(cls, u: WeakFunction) -> Scales:
        mesh, data, n = u.mesh, u.data, u.mesh.n_cells
        tensors = np.empty((n, mesh.dim, mesh.dim)) if data.diffusion else None
        uptake = np.empty(u.cell_values.shape) if data.reaction else None
        stiffness, reaction = np.empty(n), np.zeros(n)

        def measure(index: int) -> None:
            form = u.forms[index]
            cells, own = form.block.cells, cell_diffusion(form)
            stiffness[cells] = (
                max(u.method.k, 1) ** 2 * Metrics.of(form.block.placement, own).traces
            )
            if tensors is not None:
                tensors[cells] = own
            if data.reaction and uptake is not None:
                mass = weighted_mass(form, data.reaction) / form.measures[:, None, None]
                reaction[cells], uptake[cells] = mass[:, 0, 0], apply(mass, u.cell_values[cells])

        map_chunks(measure, range(len(u.forms)))
        return cls(mesh.face_normals, tensors, stiffness, np.maximum(reaction, 0), uptake)

    def damping(self, cells: Ints) -> Floats:
        """κ / √(κ² + c): the share of a cell that a layer fills, if reaction thins it."""
        return 1 / np.sqrt(1 + self.reaction[cells] / self.stiffness[cells])

    def layer(self, cells: Ints, faces: Ints) -> Floats:
        """λ = √(n·an (κ² + c)): mending a misfit δ on a face takes the energy λ‖δ‖²_F."""
        return np.sqrt(self._across(cells, faces) * (self.stiffness[cells] + self.reaction[cells]))

    def thin(self, cells: Ints, faces: Ints) -> Floats:
        """μ = √(n·an c): what is left of λ as the diffusion vanishes."""
        return np.sqrt(self._across(cells, faces) * self.reaction[cells])

    def _across(self, cells: Ints, faces: Ints) -> Floats:
        """n·an, for cells and faces that broadcast against each other."""
        if self.tensors is None:
            return np.ones(faces.shape)
        normals = self.normals[faces]
        return np.einsum("...i,...ij,...j->...", normals, self.tensors[cells], normals)
