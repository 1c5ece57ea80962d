"""The families on a disk, a sector or a polygon. All three start from a triangulation."""

import numpy as np
from scipy.spatial import KDTree

from wgcli.mesh.families import triangulation
from wgcli.mesh.families.agglomerated import STEPS, FineMesh, unions
from wgcli.mesh.families.distort import move_safely
from wgcli.mesh.families.recipe import GRADED_FRACTION, Recipe
from wgcli.mesh.families.triangulation import Triangulation, lattice_in, triangulated
from wgcli.mesh.families.voronoi import LEAST_SCATTER, centroids
from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.primitives.keys import pair_keys
from wgcli.mesh.primitives.loops import following
from wgcli.mesh.primitives.vectors import diameters, length
from wgcli.mesh.repair.tidy import without_unused
from wgcli.numerics.arrays import Floats, Ragged

# These lengths are in lattice steps. No triangle is longer than the lattice's diagonal, which is h.
_DIAGONAL = 2**0.5
# A Voronoi seed scatters so far per axis. Nearer to a honeycomb, the l2 rate for k = 1 comes late.
_SCATTER = 0.45
_CLOSEST = 0.45  # A closer pair of seeds would be refined into a cluster of small cells.
_RIM = 1.25  # Seeds on the boundary are so far apart that their half cells are as wide as others.
# Many Voronoi cells would be wider, and are refined. So the widest is always close
# to this, and h is proportional to 1/n.
_WIDEST_CELL = 1.55
# Nearer the origin than this, nodes scatter less, so a singular error depends less on chance.
_STEADY_RADIUS = 3
# The nodes under `agglomerated` scatter so far that inner cells are as irregular as those along the
# boundary. Else the error's constant would grow from level to level.
_JITTER, _JITTERED_DIAGONAL = 0.1, 1.7
_FULL_SIZE = 0.75  # A triangle longer than this fraction of the diagonal counts as full size.


def outlined_mesh(family: Recipe, n: int, rng: np.random.Generator) -> RawMesh:
    """The mesh with n cells along the longer side of the bounding box, and its boundary's parts."""
    contour, parts = family.outline
    step = contour.extent / n
    if family.name == "voronoi":
        points, cells, sides = triangulation.voronoi_cells(_seeds(family, step, rng))
        faces = np.column_stack([cells.values, following(cells)])
        faces = faces[(sides[faces] >= 0).all(axis=1)]
    else:
        if family.name == "agglomerated":
            mesh, cells = _agglomerated(family, step / STEPS[2], rng)
        else:
            mesh = triangulated(contour, step, lattice_in(contour, step))
            _grade(mesh, step * _DIAGONAL, family.grading)
            cells = Ragged.from_table(mesh.corners)
        _perturb(mesh, family.perturb, rng)
        points, sides = mesh.points, mesh.sides
        faces = np.column_stack(mesh.ends(np.flatnonzero(mesh.twins < 0)))
    edges = sides[faces[:, 0]]
    groups = {name: Ragged.from_table(faces[np.isin(edges, at)]) for name, at in parts.items()}
    return without_unused(RawMesh(points, 2, (cells,), groups=groups))


def _grade(mesh: Triangulation, longest: float, grading: float) -> None:
    """Refine until edges at a distance r from the origin are at most like r^(1 - 1/γ).

    The i-th ring of cells is then at a distance like i^γ.
    """
    radius = GRADED_FRACTION * length(mesh.contour.corners).max()

    def limits(corners: Floats) -> Floats:
        return longest * np.minimum(length(corners).max(axis=1) / radius, 1) ** (1 - 1 / grading)

    triangulation.add_points(mesh, limits)


def _perturb(mesh: Triangulation, fraction: float, rng: np.random.Generator) -> None:
    """Move each inner point by up to that fraction of its shortest edge, per axis."""
    if fraction:
        rows, shortest = np.arange(len(mesh.corners)), np.full(len(mesh.points), np.inf)
        np.minimum.at(shortest, np.roll(mesh.corners, -1, axis=1), mesh.lengths(rows))
        _move(mesh, rng.uniform(-fraction, fraction, mesh.points.shape) * shortest[:, None])


def _move(mesh: Triangulation, moves: Floats) -> None:
    moves = np.where(mesh.sides[:, None] < 0, moves, 0)
    mesh.points = move_safely(mesh.points, moves, mesh.corners, lambda points: points)


def _scattered(nodes: Floats, step: float, fraction: float, rng: np.random.Generator) -> Floats:
    reach = fraction * step * np.minimum(length(nodes) / (_STEADY_RADIUS * step), 1) ** 4
    return nodes + reach[:, None] * rng.uniform(-1, 1, nodes.shape)


def _seeds(family: Recipe, step: float, rng: np.random.Generator) -> Triangulation:
    """A scattered lattice, staggered like bricks. Then come relaxation, `perturb` and grading."""
    contour, widest = family.outline.contour, _WIDEST_CELL * step
    nodes = _scattered(lattice_in(contour, step, stagger=0.5), step, _SCATTER, rng)
    close = KDTree(nodes).query_pairs(_CLOSEST * step, output_type="ndarray")
    mesh = triangulated(contour, _RIM * step, np.delete(nodes, close[:, 1], axis=0))
    _grade(mesh, widest, 1)
    for _ in range(family.lloyd or 0):
        points, cells, _ = triangulation.voronoi_cells(mesh)
        own = RawMesh(points, 2, (cells.take(np.arange(len(mesh.points))),))
        _move(mesh, centroids(own, mesh.points) - mesh.points)
        mesh.make_delaunay()
        _grade(mesh, widest, 1)
    _perturb(mesh, max(family.perturb, LEAST_SCATTER if family.lloyd else 0), rng)
    mesh.make_delaunay()
    _grade(mesh, widest, family.grading)
    while True:
        points, cells, _ = triangulation.voronoi_cells(mesh)
        seeds = np.append(np.arange(len(mesh.points)), triangulation.singular_corners(mesh))
        wide = np.isin(mesh.corners, seeds[diameters(points, cells) > widest])
        if not wide.any():
            return mesh
        rows, corners = np.nonzero(wide)
        lengths, owners = mesh.lengths(rows), mesh.corners[rows, corners]
        order = np.argsort(-lengths[:, 0] * np.hypot(1, mesh.cotangents(3 * rows)), kind="stable")
        # Refine the triangle with the largest circumcircle in each wide cell.
        largest = rows[order][np.unique(owners[order], return_index=True)[1]]
        triangulation.add_points(mesh, lambda _: widest, largest)


def _agglomerated(
    family: Recipe, step: float, rng: np.random.Generator
) -> tuple[Triangulation, Ragged]:
    """Cells grow from one triangle in each box of the lattice.

    The triangles at a singular corner stay alone. So no cell wraps round it, and the error there
    depends less on chance.
    """
    contour = family.outline.contour
    mesh = triangulated(contour, step, _scattered(lattice_in(contour, step), step, _JITTER, rng))
    _grade(mesh, step * _JITTERED_DIAGONAL, family.grading)
    nodes = (mesh.points - mesh.points.min(axis=0)) / step
    x, y = (nodes[mesh.corners].mean(axis=1) // STEPS[2]).astype(np.int64).T
    order = rng.permutation(len(x))
    seeds = order[np.unique(pair_keys(y, x)[order], return_index=True)[1]]
    alone = np.logical_or.reduce(
        np.isin(mesh.corners, triangulation.singular_corners(mesh)), axis=1
    )
    twins = mesh.twins.reshape(-1, 3)
    twins = np.where(alone[:, None] | alone[twins // 3], -1, twins)
    scales = mesh.lengths(np.arange(len(x))).max(axis=1) / (_DIAGONAL * step)
    scales[scales > _FULL_SIZE] = 1
    return mesh, unions(FineMesh(nodes, mesh.corners, twins, scales), seeds, rng)[0]
