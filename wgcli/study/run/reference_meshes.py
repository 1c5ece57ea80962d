"""The meshes that a reference is solved on: cut along the data's features, and refined locally."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from wgcli.errors import MeshError
from wgcli.galerkin.measure.indicated import cell_features
from wgcli.mesh.core import Mesh
from wgcli.mesh.refine import refine
from wgcli.mesh.refine.marks import splittable
from wgcli.mesh.refine.slabs import cut_into_slabs, height_ranges, planes_within
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.problem.data import Feature, ProblemData

# Thinner slabs than this share of the domain would lose the solution's digits to round-off.
_LEAST_SLAB = 1e-7
_THIN = 0.25  # a cell is a slab if it is no thicker than this share of its diameter
_FURTHER_ROUNDS = 4  # of refinement in one step, around a singular point
_FEW_CELLS, _FEW_SHARE = 100, 0.3  # that they may add: so many, or this share of the mesh


def _plane_features(mesh: Mesh, data: ProblemData) -> Iterator[tuple[Feature, Floats, float]]:
    """Each narrow feature whose level is a linear ψ, with ∇ψ and ψ(0)."""
    for feature in dict.fromkeys(cell_features(data)) if mesh.dim <= 3 else ():
        if not feature.is_sampled and feature.level.is_plane and feature.narrow.any():
            values, gradients = feature.level.at(np.zeros((1, mesh.dim)))
            yield feature, gradients[0], float(values[0])


def fitted_to_features(
    mesh: Mesh, data: ProblemData, most_cells: float
) -> tuple[Mesh, list[Floats]]:
    """The mesh, cut by the planes between which the data are smooth, and the normals of those.

    A laminate or a thin barrier is then resolved by a few cells, where round ones would be many.
    """
    fitted, normals, least = mesh, [], _LEAST_SLAB * np.ptp(mesh.points, axis=0).max()
    for feature, gradient, at_origin in _plane_features(mesh, data):
        slope, ladder = np.linalg.norm(gradient), feature.ladder
        rungs, jumps = ((own - at_origin) / slope for own in (ladder.rungs, ladder.jumps))
        normal, heights = gradient / slope, mesh.points @ gradient / slope
        narrow = mesh.cell_vertices.take(np.flatnonzero(feature.narrow))
        low, high = height_ranges(heights, narrow)
        rungs = rungs[(rungs > low.min()) & (rungs < high.max())]
        offsets = np.union1d(rungs[np.diff(rungs, prepend=-np.inf) > least], jumps)
        counts = planes_within(fitted.points @ normal, fitted.cell_vertices, offsets)[1]
        if counts.any() and fitted.n_cells + counts.sum() <= most_cells:
            try:
                fitted = cut_into_slabs(fitted, normal, offsets)
            except MeshError:  # local refinement may still resolve the feature
                continue
            normals.append(normal)
    return fitted, normals


def with_thinner_slabs(mesh: Mesh, normals: Sequence[Floats], marked: Bools) -> Mesh | None:
    """The mesh with every slab halved that has a marked cell, if most of those lie in slabs."""
    finer, is_slab = mesh, np.zeros(mesh.n_cells, dtype=bool)
    least = _LEAST_SLAB * np.ptp(mesh.points, axis=0).max()
    halvings = []
    for normal in normals:
        low, high = height_ranges(mesh.points @ normal, mesh.cell_vertices)
        own = marked & (high - low <= _THIN * mesh.cell_diameters) & (high - low > least)
        # A cell that fills only a part of its slab would add a plane of its own beside the others.
        order = np.flatnonzero(own)[np.argsort((low + high)[own])]
        is_new = np.diff((low + high)[order], prepend=-np.inf) > (high - low)[order] / 2
        halvings.append((normal, (low + high)[order[is_new]] / 2))
        is_slab |= own
    if 2 * is_slab.sum() <= marked.sum():
        return None
    for normal, offsets in halvings:
        finer = cut_into_slabs(finer, normal, offsets) if len(offsets) else finer
    return finer


def refined(mesh: Mesh, marked: Bools, suspects: Ints) -> tuple[Mesh, Ints]:
    """The mesh with the marked cells split, and their vertices, which are the next `suspects`.

    A vertex whose cells are marked step after step is a singular point. Its cells are split
    several times over, which saves the solves in between.
    """
    if not (marked := marked & splittable(mesh)).any():
        raise MeshError("The cells there are too small to be split in double precision.")
    vertices = np.unique(mesh.cell_vertices.take(np.flatnonzero(marked)).values)
    singular, finer = np.intersect1d(vertices, suspects), refine(mesh, marked)
    room = max(_FEW_CELLS, _FEW_SHARE * mesh.n_cells) / _FURTHER_ROUNDS
    for _ in range(_FURTHER_ROUNDS if len(singular) else 0):
        rows = finer.cell_vertices
        around = np.logical_or.reduceat(np.isin(rows.values, singular), rows.offsets[:-1])
        if around.sum() * (2**mesh.dim - 1) > room:
            break
        finer = refine(finer, around & splittable(finer))
    return finer, vertices
