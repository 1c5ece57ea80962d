"""Refinement of general polyhedra, by cutting them with planes until they are small enough.

Unlike a split into tetrahedra, this keeps cells with tiny faces well shaped, and needs no point
from which a cell is star-shaped. All cells are cut at once, each by its own plane. Edges and
faces are split for every cell that has them, so the mesh stays conforming.
"""

from __future__ import annotations

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.geometry import coordinate_error
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.rows import blocks, union_of_rows
from wgcli.mesh.primitives.vectors import diameters
from wgcli.mesh.refine.children import Children, allowed_warp
from wgcli.mesh.refine.cutting import Complex, cut_cells
from wgcli.mesh.refine.planes import PLANE_COUNT, Planes, choose_planes
from wgcli.mesh.tiling.diagonals import split_until, warps
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged
from wgcli.support.text import format_point
from wgcli.support.threads import map_chunks

# A cell is cut three times over, into eight, unless its pieces are half as wide sooner. Pieces
# are then cut further while they are wider than this share of the coarse mesh's h.
_WIDEST = 0.55
# Within these shares of its cell's width a vertex is on a plane: always, and if its coordinates
# are rounded. A section that this warps is split into triangles.
_ON_PLANE = 1e-6, 1e-3
# After this many planes have failed a cell, thin pieces are accepted.
_PATIENCE = 4
# The least volume / area^1.5 of a piece, as a share of its cell's: as a rule, and at a pinch.
_LEAST_ROUNDNESS, _FLAT = 0.55, 0.01
_NOISE_MARGIN = 10  # on the warp and round-off, within which a vertex lies on a plane
_HALF = 0.5 + 1e-9  # with room for round-off, so that an exact half is not cut again
_CHUNK = 4096  # faces at once: fewer than usual, as each meets every candidate plane


def bisect_cells(mesh: Mesh, chosen: Bools, h: float) -> Children:
    """Cut the chosen cells of a 3D mesh into pieces about half as wide."""
    state = Complex(mesh.points, mesh.face_vertices, mesh.face_cells, np.arange(mesh.n_faces))
    parents, widths = np.arange(mesh.n_cells), mesh.cell_diameters.copy()
    cuts, failures = np.zeros_like(parents), np.zeros_like(parents)
    warp = allowed_warp(mesh)
    noise = _NOISE_MARGIN * (warp + 2 * coordinate_error(mesh.points, 0.0))
    active = np.flatnonzero(chosen)
    while len(active):
        tolerances = np.clip(noise, _ON_PLANE[0] * widths, _ON_PLANE[1] * widths)
        planes = _planes(state, active, tolerances, failures)
        roundness = np.where(failures < _PATIENCE, _LEAST_ROUNDNESS, _FLAT)
        state, origins, done = cut_cells(state, planes, active, roundness)
        failures[active] = np.where(done, 0, failures[active] + 1)
        if failures.max() >= PLANE_COUNT:
            raise MeshError(
                f"No plane cuts the cell near {format_point(planes.origins[failures.argmax()])} "
                "into simple pieces, as happens if it has a cavity. Split it in the mesh."
            )
        cuts[active] += done
        was_active = np.isin(origins, active)
        parents, cuts, failures = (x[origins] for x in (parents, cuts, failures))
        widths = widths[origins]
        active = np.flatnonzero(was_active)
        vertices = union_of_rows(state.cell_faces().take(active), state.loops)
        widths[active] = diameters(state.points, vertices)
        halves = mesh.cell_diameters[parents[active]] * _HALF
        active = active[widths[active] > np.where(cuts[active] < mesh.dim, halves, _WIDEST * h)]

    bent = np.flatnonzero(warps(state.points, state.loops) > warp)
    state = state.with_pieces(
        bent, *split_until(state.points, state.loops.take(bent), strict=False)
    )
    order = np.argsort(parents, kind="stable")
    layers = (state.loops, state.cell_faces().take(order))
    return Children(state.points, layers, parents[order], state.loops, state.origins)


def _planes(state: Complex, active: Ints, tolerances: Floats, ranks: Ints) -> Planes:
    """Planes for the active cells; the others get a zero normal."""
    origins, normals = np.zeros((2, len(tolerances), 3))
    faces = state.cell_faces()

    def choose(block: Ints) -> None:
        cells = active[block]
        loops = state.outward_loops(faces.take(cells), cells)
        lists = Ragged.from_sizes(np.arange(len(loops)), faces.sizes_of(cells))
        origins[cells], normals[cells] = choose_planes(
            state.points, loops, lists, tolerances[cells], ranks[cells]
        )

    map_chunks(choose, blocks(faces.take(active), _CHUNK))
    return Planes(origins, normals, tolerances)
