"""The weights that turn a misfit on a cell or a face into energy.

That is (a∇e, ∇e) + (|c| e, e), and with convection ½ <|b·n| (e0 − eb), e0 − eb> on each ∂T.
"""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from wgcli.cell.shapes import Metrics
from wgcli.core.equation import Approximation
from wgcli.core.forms import BlockForm
from wgcli.core.terms import Inner
from wgcli.integrate.datum import Datum
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.dense import apply
from wgcli.problem.data import ProblemData
from wgcli.support.threads import map_chunks

# This γ weighs the jumps of u0 and its misfit of Dirichlet data. It is small because ∇w u_h − ∇u0
# counts a part of them already. With it the effectivity is nearest to 1 on the families.
JUMP_WEIGHT = 0.15


@dataclass(frozen=True, eq=False)
class Scales:
    """The scales of each cell. What P_k cannot hold has κ² + κ_b + c times its square as energy."""

    normals: Floats  # (n_faces, d)
    tensors: Floats | None  # a at one point, (n, d, d); None for the identity
    stiffness: Floats  # κ² = k² tr M, which is about a (6 k / h)² on a round cell
    reaction: Floats  # This is the mean of c, or 0 if that is negative and so thins no layer.
    velocities: Floats | None  # b at one point, (n, d); None for zero
    transport: Floats  # κ_b = k |J⁻¹b|, which is to b as κ² is to a
    mass: Floats  # |c| + κ_b, the weight of a misfit's square where the diffusion vanishes
    lower_order: Floats | None  # Q_0(b·∇u0 + c u0), (n, n_0); None for zero

    def damping(self, cells: Ints) -> Floats:
        """κ / √(κ² + c): the share of a cell that a layer fills, if reaction thins it."""
        return 1 / np.sqrt(1 + self.reaction[cells] / self.stiffness[cells])

    def misfit_weight(self, cells: Ints, faces: Ints) -> Floats:
        """λ = √(n·an (κ² + c)) + |b·n|: mending a misfit δ on a face takes the energy λ‖δ‖²_F."""
        across = self.diffusion_across(cells, faces)
        found = np.sqrt(across * (self.stiffness[cells] + self.reaction[cells]))
        if self.velocities is None:
            return found
        return found + np.abs((self.velocities[cells] * self.normals[faces]).sum(axis=-1))

    def layer_weight(self, cells: Ints, faces: Ints) -> Floats:
        """μ = √(n·an c): what is left of λ as the diffusion vanishes."""
        return np.sqrt(self.diffusion_across(cells, faces) * self.reaction[cells])

    def diffusion_across(self, cells: Ints, faces: Ints) -> Floats:
        """n·an, for cells and faces that broadcast against each other."""
        if self.tensors is None:
            return np.ones(faces.shape)
        normals = self.normals[faces]
        return np.einsum("...i,...ij,...j->...", normals, self.tensors[cells], normals)


_KNOWN: WeakKeyDictionary[Approximation, Scales] = WeakKeyDictionary()


def scales_of(u: Approximation) -> Scales:
    """The scales of a solution, which are measured once."""
    if u not in _KNOWN:
        _KNOWN[u] = _measured(u)
    return _KNOWN[u]


def _measured(u: Approximation) -> Scales:
    mesh, n, k = u.mesh, u.mesh.n_cells, max(u.degree, 1)
    a, b, c = coefficients_of(u.data)
    tensors = np.empty((n, mesh.dim, mesh.dim)) if a else None
    velocities = np.empty((n, mesh.dim)) if b else None
    lower_order = u.space.cell_zeros() if b or c else None
    stiffness, reaction, transport = np.zeros((3, n))

    inners = [term for term in u.form.terms if isinstance(term, Inner)]
    against_v0 = [term for term in inners if not term.test.reconstruction.order]

    def measure(form: BlockForm) -> None:
        block, cells = form.block, form.block.cells
        own = block.tensors()
        stiffness[cells] = k**2 * Metrics.of(block.placement, own).traces
        if tensors is not None:
            tensors[cells] = own
        if b and velocities is not None:
            velocities[cells] = block.values_inside(b)
            on_shape = apply(block.placement.inverses, velocities[cells])
            transport[cells] = k * np.linalg.norm(on_shape, axis=1)
        for term in against_v0:
            if lower_order is not None:
                means = term.factor * term.matrices(form) / form.measures[:, None, None]
                lower_order[cells] += apply(means, u.cell_values[cells])
                if term.sees_constants:
                    reaction[cells] = means[:, 0, 0]

    map_chunks(measure, u.forms)
    damped, mass = np.maximum(reaction, 0), np.abs(reaction) + transport
    return Scales(
        mesh.face_normals, tensors, stiffness, damped, velocities, transport, mass, lower_order
    )


def coefficients_of(data: ProblemData) -> tuple[Datum | None, Datum | None, Datum | None]:
    """a, b and c. None stands for a = 1, b = 0 or c = 0."""
    given = data.coefficients
    return given.get("diffusion"), given.get("convection"), given.get("reaction")
