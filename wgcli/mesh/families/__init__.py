"""The generated meshes: a pattern, its distortion, prisms over it, the domain, and then cuts."""

from dataclasses import dataclass, replace

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh import FAMILIES
from wgcli.mesh.families import structured
from wgcli.mesh.families.agglomerated import agglomerated
from wgcli.mesh.families.domain import is_outlined
from wgcli.mesh.families.recipe import Recipe
from wgcli.mesh.mesh import Mesh, RawMesh, simplex_mesh
from wgcli.mesh.repair import build_mesh
from wgcli.mesh.repair.checks import check_cells
from wgcli.mesh.tiling.diagonals import triangulate
from wgcli.numerics.arrays import Floats, Ints

__all__ = ["FAMILIES", "Family"]


@dataclass(frozen=True)
class Family(Recipe):
    """A recipe, and the meshes that it gives."""

    def generate(self, n: int) -> Mesh:
        """The mesh with n cells per side; the same one every time."""
        self.check(n)
        mesh = build_mesh(raw_mesh(self, int(n)), trusted=True)
        if self.tile and (self.grading != 1 or (self.perturb and self.dim == 3)):
            _check_unfolded(mesh)
        own = self.outline.contour.curves if is_outlined(self.domain) else ()
        mesh = replace(mesh, curves=tuple({c.name: c for c in (*self.curves, *own)}.values()))
        if self.inner_curves:
            from wgcli.mesh.cutting import cut_along

            mesh = cut_along(mesh, self.inner_curves, self.breaks)
        if self.layout.slit:
            is_disk = self.domain != "slit"
            names = ("start", "end", "arc") if is_disk else ("upper", "lower", "outer")
            mesh = replace(mesh, groups=dict(zip(names, _slit_parts(mesh), strict=True)))
        return mesh


def _check_unfolded(mesh: Mesh) -> None:
    """Refuse a mesh whose cells were too thin, or too far from convex, for their distortion."""
    try:
        check_cells(mesh)
    except MeshError as error:
        raise MeshError(
            f"{str(error).splitlines()[0]}\nIt became so when the vertices were moved. Lower "
            "grading or perturb, or give the tile rounder cells."
        ) from None


def raw_mesh(family: Recipe, n: int) -> RawMesh:
    """The family's conforming mesh with n cells per side."""
    layout, rng = family.layout, np.random.default_rng(family.seed)
    if is_outlined(family.domain):
        from wgcli.mesh.families.outlined import outlined_mesh

        raw = structured.mirror(outlined_mesh(family, n, rng), layout)
    else:
        unit = _unit_mesh(family, n // layout.boxes_per_side, rng)
        raw = structured.mirror(unit, layout)
        if family.breaks:
            mirrored = layout.boxes_per_side > 1
            fractions = (raw.points + 1) / 2 if mirrored else unit.points
            points = structured.follow_breaks(raw.points, fractions, family.breaks)
            # The mirror planes stay exact, though a break on one may have round-off.
            raw = replace(raw, points=np.where(mirrored & (raw.points == 0), 0.0, points))
    # The rounding of a tile's coordinates is no tolerance for cells that were made much thinner.
    rounding = 0.0 if family.breaks or family.grading != 1 else raw.rounding
    return replace(raw, source=f"{family.title} n={n}", rounding=rounding)


def _slit_parts(mesh: Mesh) -> tuple[Ints, Ints, Ints]:
    """The faces on the slit's upper side, on its lower side, and on the rest of the boundary."""
    faces = mesh.boundary_faces
    vertices = mesh.face_vertices.take(faces)
    on_slit = np.bincount(vertices.owners, mesh.points[vertices.values, 1] != 0) == 0
    downward = mesh.face_normals[faces, 1] < 0
    return faces[on_slit & downward], faces[on_slit & ~downward], faces[~on_slit]


def _unit_mesh(family: Recipe, n: int, rng: np.random.Generator) -> RawMesh:
    """The mesh of the unit box, graded towards the origin."""

    def place(points: Floats) -> Floats:
        if family.name == "kershaw":
            return structured.kershaw_shear(points)
        return structured.grade(points, n, family.grading)

    if family.name == "voronoi":
        from wgcli.mesh.families.voronoi import voronoi

        return voronoi(family, n, rng)
    if family.name == "agglomerated":
        return agglomerated(family, n, rng)
    if family.name == "simplex" or (family.name, family.dim) == ("box", 1):
        points, simplices = structured.kuhn_simplices(n, family.dim)
        points = structured.distort_simplices(points, simplices, n, family, rng)
        return simplex_mesh(points, simplices)

    # If the cells are prisms, this is the mesh that they stand on.
    reach = family.perturb / n
    if family.tile:
        may_warp = family.dim == 3 and (family.perturb > 0 or family.grading != 1)
        raw = structured.tiled(family.tile, n, may_warp)
        reach *= float(np.median(family.tile.widths))
    elif family.name in structured.PATTERNS:
        raw = structured.PATTERNS[family.name](n)
    elif family.name == "hanging":
        raw = structured.hanging(n, family.dim)
    else:
        raw = structured.boxes(n, min(family.dim, 3))
    if family.perturb:
        moves = structured.random_moves(raw.points, reach, family.walls, rng)
        if raw.dim < 3:
            cells, placed = raw.layers[0], place(raw.points)
            pieces = triangulate(placed, cells)[0] if raw.dim == 2 else cells.values.reshape(-1, 2)
            raw = replace(raw, points=structured.move_safely(raw.points, moves, pieces, place))
        else:
            raw = structured.move_polyhedra(raw, moves, place, family, n)
    while raw.dim < family.dim:
        heights = np.arange(n + 1)[:, None] / n
        heights += structured.random_moves(heights, reach, family.walls[raw.dim :], rng)
        raw = structured.extrude(raw, heights[:, 0])
    if family.perturb:
        return raw
    if family.dim == 3 and family.grading != 1:
        return structured.with_planar_faces(raw, place(raw.points))
    return replace(raw, points=place(raw.points))
