"""The meshes that a reference is solved on: cut along the data's features, and refined locally."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from wgcli.equations.elliptic.estimate.hidden_layers import Layers, cell_rates
from wgcli.equations.elliptic.estimate.indicated import cell_features
from wgcli.errors import MeshError
from wgcli.integrate.datum import Feature
from wgcli.measure.solution import Solution
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.refine import refine, splittable
from wgcli.mesh.refine.planes import cut_into_slabs, height_ranges, planes_within
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.problem.data import ProblemData

# Thinner slabs than this share of the domain would lose the solution's digits to round-off.
_LEAST_SLAB = 1e-7
_THIN = 0.25  # A cell is a slab if it is no thicker than this share of its diameter.
_SAME_PLANE = 8  # The normals and heights of faces in one plane agree in so many decimals.
# Layers get slabs if together they hold the first share of the error, and one plane's the second.
_LAYERS_SHARE, _PLANE_SHARE = 0.3, 0.02
_DEEPEST = 16  # Beyond so many times its width, next to nothing is left of a layer.
_FURTHER_ROUNDS = 4  # Around a singular point, one step refines so many more times.
_FEW_CELLS, _FEW_SHARE = 100, 0.3  # Those rounds may add so many cells, or this share of the mesh.

Sliced = tuple[Mesh, list[Floats]]  # A mesh of slabs comes with their normals.


def _plane_features(mesh: Mesh, data: ProblemData) -> Iterator[tuple[Feature, Floats, float]]:
    """Each narrow feature whose level is a linear ψ, with ∇ψ and ψ(0)."""
    if mesh.dim > 3:
        return
    for feature in dict.fromkeys(cell_features(data)):
        if not feature.is_sampled and feature.level.is_plane and feature.narrow.any():
            values, gradients = feature.level.at(np.zeros((1, mesh.dim)))
            yield feature, gradients[0], float(values[0])


def fitted_to_features(mesh: Mesh, data: ProblemData, most_cells: float) -> Sliced:
    """The mesh, cut by the planes between which the data are smooth, and the normals of those.

    A laminate or a thin barrier is then resolved by a few cells, where round ones would be many.
    """
    fitted, normals, least = mesh, [], _LEAST_SLAB * mesh.width
    for feature, gradient, at_origin in _plane_features(mesh, data):
        slope, slicing = np.linalg.norm(gradient), feature.slicing
        breakpoints, jumps = (
            (own - at_origin) / slope for own in (slicing.breakpoints, slicing.jump_levels)
        )
        normal, heights = gradient / slope, mesh.points @ gradient / slope
        narrow = mesh.cell_vertices.take(np.flatnonzero(feature.narrow))
        low, high = height_ranges(heights, narrow)
        breakpoints = breakpoints[(breakpoints > low.min()) & (breakpoints < high.max())]
        offsets = np.union1d(breakpoints[np.diff(breakpoints, prepend=-np.inf) > least], jumps)
        counts = planes_within(fitted.points @ normal, fitted.cell_vertices, offsets)[1]
        if counts.any() and fitted.n_cells + counts.sum() <= most_cells:
            with suppress(MeshError):  # Local refinement may still resolve the feature.
                fitted = cut_into_slabs(fitted, normal, offsets)
                normals.append(normal)
    return fitted, normals


def fitted_to_layers(mesh: Mesh, u: Solution, layers: Layers, priorities: Floats) -> Sliced:
    """The mesh of u, cut into slabs that resolve its thin layers, and the normals of those.

    That is done along each plane whose cells hold a fair share of the `priorities`. The boundary
    may have a layer that disturbs u0 too much to be among the `layers`.
    """
    own, width = u.mesh, mesh.width
    outer = np.array([own.face_cells[own.boundary_faces, 0], own.boundary_faces])
    cells, faces = np.unique(np.hstack([outer, [layers.cells, layers.faces]]), axis=1)
    normals = own.face_normals[faces] * np.where(own.face_cells[faces, :1] == cells[:, None], 1, -1)
    rates = cell_rates(u, cells, faces, normals)
    kept = rates > 0
    cells, faces, normals, rates = cells[kept], faces[kept], normals[kept], rates[kept]
    corners = own.points[own.face_vertices.values[own.face_vertices.offsets[faces]]]
    heights = (corners * normals).sum(axis=1)
    planes = np.column_stack([normals, heights / width]).round(_SAME_PLANE) + 0.0  # −0 becomes 0.
    _, firsts, numbers = np.unique(planes, axis=0, return_index=True, return_inverse=True)
    shares = np.bincount(numbers.ravel(), priorities[cells] / np.bincount(cells)[cells])
    shares, found = shares / priorities.sum(), []
    if shares.sum() <= _LAYERS_SHARE:
        return mesh, []
    for plane in np.flatnonzero(shares > _PLANE_SHARE):
        along, first = rates[numbers.ravel() == plane], firsts[plane]
        if along.max() * _LEAST_SLAB * width < 1:
            count = int(np.log2(_DEEPEST * along.max() / along.min())) + 1
            depths = 2.0 ** np.arange(count)[::-1] / along.max()
            with suppress(MeshError):  # Local refinement may still resolve the layer.
                mesh = cut_into_slabs(mesh, normals[first], heights[first] - depths)
                found.append(normals[first])
    return mesh, found


def with_thinner_slabs(mesh: Mesh, normals: Sequence[Floats], marked: Bools) -> Mesh | None:
    """The mesh with every slab halved that has a marked cell, if most of those lie in slabs."""
    finer, is_slab = mesh, np.zeros(mesh.n_cells, dtype=bool)
    least = _LEAST_SLAB * mesh.width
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
    marked = marked & splittable(mesh)
    if not marked.any():
        raise MeshError("The cells there are too small to be split in double precision.")
    vertices = np.unique(mesh.cell_vertices.take(np.flatnonzero(marked)).values)
    singular, finer = np.intersect1d(vertices, suspects), refine(mesh, marked)
    if not len(singular):
        return finer, vertices
    room = max(_FEW_CELLS, _FEW_SHARE * mesh.n_cells) / _FURTHER_ROUNDS
    for _ in range(_FURTHER_ROUNDS):
        rows = finer.cell_vertices
        around = np.logical_or.reduceat(np.isin(rows.values, singular), rows.offsets[:-1])
        if around.sum() * (2**mesh.dim - 1) > room:
            break
        finer = refine(finer, around & splittable(finer))
    return finer, vertices
