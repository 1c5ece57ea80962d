"""What an iterative solver needs to know of the mesh."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from wgcli.galerkin.cell.face_basis import simplex_basis
from wgcli.galerkin.space.blocks import Space
from wgcli.galerkin.space.upwind import face_flows
from wgcli.mesh.geometry import points_in_faces
from wgcli.numerics.arrays import Bools, Ints, Ragged, offsets_of
from wgcli.numerics.dense import transposed
from wgcli.numerics.quadrature import simplex_rule
from wgcli.problem.data import ProblemData
from wgcli.solvers.catalogue import most_factorised
from wgcli.solvers.cycle import downwind_ranks
from wgcli.solvers.hints import Hints, SlowModes

if TYPE_CHECKING:
    from scipy.sparse import bsr_array


def solver_hints(space: Space, data: ProblemData, free: Bools) -> Hints:
    """The weights √(|F| h_T) make the 2-norm of the faces' means like the L2 norm of u."""
    mesh = space.mesh
    weights = np.sqrt(mesh.face_measures * mesh.cell_diameters[mesh.face_cells[:, 0]])[free]
    return Hints(
        lambda: _slow_modes(space, data, free), lambda: _downwind(space, data, free), weights
    )


def _downwind(space: Space, data: ProblemData, free: Bools) -> Ints:
    """The free faces, by their numbers among these, in the order of the cells that they drain."""
    if not data.convection:
        return np.arange(np.count_nonzero(free))
    mesh, rows, every = space.mesh, space.mesh.cell_faces, np.arange(space.mesh.n_faces)
    flows = face_flows(space, data.convection, every) * mesh.face_measures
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


def _slow_modes(space: Space, data: ProblemData, free: Bools) -> SlowModes:
    """The functions on the vertices, and patches of faces.

    Collinear faces between the same two cells can be nearly dependent in both, so they are a patch.
    """
    first, second = space.mesh.face_cells.compress(free, axis=0).T.astype(np.int64)
    pairs = np.maximum(first, second) * (space.mesh.n_cells + 1) + np.minimum(first, second) + 1
    order = np.argsort(pairs, kind="stable")
    runs = Ragged(order, np.flatnonzero(np.diff(pairs[order], prepend=-1, append=-1)))
    patches = runs.take(np.flatnonzero(runs.sizes > 1))
    most = most_factorised(space.mesh.dim, data.is_reaction_negative)
    return SlowModes(_vertex_space(space, free), patches, most)


def _vertex_space(space: Space, free: Bools) -> bsr_array:
    """The face unknowns of the hat functions at the vertices off the Dirichlet boundary.

    A hat is linear on each tile, so together they hold every affine function.
    """
    from scipy.sparse import bsr_array

    basis, mesh = space.faces, space.mesh
    points, weights = simplex_rule(mesh.dim - 1, basis.q + 1)
    hats = (simplex_basis(points.T, basis.q) * weights) @ points
    hats[mesh.dim :] = 0.0
    faces = np.flatnonzero(free)
    tiles, owners = basis.tiles_of(faces)
    compound = len(tiles) > len(faces)
    if compound:
        values = basis.shares[tiles, None, None] * (hats.T @ transposed(basis.transfer(tiles)))
        values[:, :, mesh.dim :] = 0.0
    else:
        values = np.tile(hats.T, (len(tiles), 1, 1))

    corners = basis.corners.take(tiles, axis=0)
    active = np.zeros(len(mesh.tile_points), dtype=bool)
    active[corners] = True
    active[basis.corners[basis.tiles_of(np.flatnonzero(~free))[0]]] = False
    kept = active[corners]
    offsets = offsets_of(np.bincount(owners, np.einsum("tc->t", kept, dtype=int)).astype(int))
    columns = (np.cumsum(active) - 1)[corners[kept]]
    blocks = values.reshape(-1, basis.size).compress(kept.ravel(), axis=0)
    if compound and len(blocks):  # a vertex is in several tiles of its face
        keys = np.repeat(owners, mesh.dim)[kept.ravel()] * len(active) + columns
        order = np.argsort(keys, kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        blocks, columns = np.add.reduceat(blocks[order], firsts), columns[order[firsts]]
        offsets = np.searchsorted(firsts, offsets)
    return bsr_array(
        (blocks[:, :, None], columns.astype(np.int32), offsets.astype(np.int32)),
        shape=(len(faces) * basis.size, max(np.count_nonzero(active), 1)),
    )
