"""The name and options of a family of meshes, checked without generating anything."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from wgcli.errors import MeshError
from wgcli.mesh import FAMILIES, FAMILY_DIMENSIONS
from wgcli.mesh.curve import Curve
from wgcli.mesh.families import domain
from wgcli.mesh.families.contour import holds_origin
from wgcli.mesh.families.domain import Breaks, Domain, Layout, Outline, is_outlined
from wgcli.mesh.families.tile import Tile
from wgcli.support.text import suggest

TILE = "tile"  # This is the name of any family that repeats a user's mesh.
# The greatest dimension in which grading neither folds the cells nor warps their faces for good.
_GRADED_UP_TO = {"simplex": math.inf, "kershaw": 0, "zigzag": 2, "u-shape": 2}
# The families that fill an outline. Their cells per lattice box, per piece of the boundary and
# per corner, as measured; and their faces per cell.
_OUTLINED = {
    "simplex": (2, 0.7, 3, 3),
    "voronoi": (1.25, 0.6, 2, 6),
    "agglomerated": (1.25, 0.3, 0.6, 8),
}
_GRADED_CELLS = 0.25  # Each unit of grading adds this fraction of an outline's cells, as measured.
GRADED_FRACTION = 0.5  # Grading reaches this fraction of the way to an outline's furthest corner.

MOST_DIMENSION = 8  # There one box already holds 8! = 40,320 simplices.
MOST_GRADING = 6.0  # With more, the cells at the origin soon fall below _LEAST_WIDTH.
MOST_LLOYD = 1000  # Each step takes as long as generating the mesh.
MOST_CELLS = 2**31  # No more can be numbered by 32-bit indices.
# A cell must be this wide, relative to its coordinates, for its shape to keep six digits.
_LEAST_WIDTH = 1e-10


def _is_whole(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _is_real(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


@dataclass(frozen=True)
class Recipe:
    """Meshes of one kind, one for each number n of cells per side.

    `domain` is a name, a (low, high) pair per axis, {"sector": angle} or {"polygon": vertices,
    "holes": polygons}. `perturb` moves inner vertices by up to that fraction of a cell's width
    per axis. `lloyd` counts the relaxation steps of `voronoi`. `grading` = γ puts the i-th ring of
    cells at a distance like i^γ from the origin or, if that is not in a box, from its lower
    corner. `breaks`, such as {"x": [0, 0.1, 1]}, gives each interval equally many of the n cells.
    A polygon's edge that is a chord of one of the `curves` stands for its arc. In 2D, the other
    curves cut the cells. The family named `TILE` is made of copies of the `tile`.
    """

    name: str
    dim: int = 2
    domain: Domain = "unit"
    perturb: float = 0.0
    lloyd: int | None = None
    seed: int = 0
    grading: float = 1.0
    breaks: Breaks = ()
    curves: tuple[Curve, ...] = ()
    tile: Tile | None = None

    def __post_init__(self) -> None:
        if not self.tile:
            self._check_name_and_dim()
        object.__setattr__(self, "domain", domain.checked_domain(self.domain, self.dim))
        self._check_randomness()
        self._check_grading()
        self._check_breaks()
        self._check_curves()
        if is_outlined(self.domain):
            self._check_outline()
        if self.tile:
            self._check_tile(self.tile)

    def _check_name_and_dim(self) -> None:
        if self.name not in FAMILIES:
            raise MeshError(
                f"Unknown mesh family {self.name!r}.{suggest(str(self.name), FAMILIES)} "
                f"Choose from {', '.join(FAMILIES)}."
            )
        if not _is_whole(self.dim) or not 1 <= self.dim <= MOST_DIMENSION:
            raise MeshError(f"dim = {self.dim!r}: give a whole number, 1 to {MOST_DIMENSION}.")
        least, most = FAMILY_DIMENSIONS[self.name]
        if not least <= self.dim <= most:
            span = {least: f"{least}", math.inf: f"{least} or more"}.get(most, f"{least} or {most}")
            others = [name for name, (a, b) in FAMILY_DIMENSIONS.items() if a <= self.dim <= b]
            raise MeshError(
                f"The {self.name} family has no meshes with dim = {self.dim}. "
                f"Set dim to {span}, or choose from {', '.join(others)}."
            )

    def _check_tile(self, tile: Tile) -> None:
        if not _is_whole(self.dim) or self.dim != tile.mesh.dim:
            raise MeshError(f"dim = {self.dim!r}, but {tile.name} is {tile.mesh.dim}D. Remove it.")
        if self.perturb and self.dim > 3:
            raise MeshError(
                "Above 3D the copies of a tile cannot take perturb: their faces would warp. Leave "
                "it out, or choose simplex."
            )
        if self.inner_curves and tile.parts:
            raise MeshError(
                "A cut along a curve merges thin cells with their neighbours, which would change "
                f"the region '{tile.parts[0]}' of {tile.name}. Leave curves out, or give a tile "
                "with no regions."
            )

    def _check_randomness(self) -> None:
        if not _is_real(self.perturb) or not 0 <= self.perturb < 0.5:
            raise MeshError(
                f"perturb = {self.perturb!r}: give a share of the cell width, from 0 to below "
                "0.5, where neighbouring vertices could meet. 0.1 is usual."
            )
        if not _is_whole(self.seed) or self.seed < 0:
            raise MeshError(f"seed = {self.seed!r}: give a whole number from 0 up.")
        if self.lloyd is None:
            return
        if not _is_whole(self.lloyd) or not 0 <= self.lloyd <= MOST_LLOYD:
            raise MeshError(f"lloyd = {self.lloyd!r}: give a number of steps, 0 to {MOST_LLOYD}.")
        if self.lloyd and self.name != "voronoi":
            raise MeshError(
                f"lloyd relaxes the seeds of the voronoi family, and {self.name} has none. "
                "Leave it out."
            )

    def _check_grading(self) -> None:
        if not _is_real(self.grading) or not 1 <= self.grading <= MOST_GRADING:
            raise MeshError(
                f"grading = {self.grading!r}: give an exponent from 1 (uniform) to "
                f"{MOST_GRADING:g}. A solution like r^a needs more than k/a."
            )
        if self.grading == 1:
            return
        if self.dim > _GRADED_UP_TO.get(self.name, 3):
            raise MeshError(
                f"The {self.name} family cannot take grading with dim = {self.dim}: its cells "
                "would fold or warp. Leave grading out, or choose simplex."
            )
        if self.perturb and (self.name, self.dim) == ("hexagon", 3):
            raise MeshError(
                "The prisms of the hexagon family take grading or perturb, but not both. "
                "Leave one out."
            )

    def _check_breaks(self) -> None:
        breaks = domain.checked_breaks(
            () if self.breaks is None else self.breaks, self.name, self.dim
        )
        object.__setattr__(self, "breaks", breaks)
        if breaks:
            object.__setattr__(self, "domain", domain.fitted_domain(self.domain, breaks))
        if breaks and self.grading != 1:
            raise MeshError("breaks and grading both set the widths of the cells. Leave one out.")

    def _check_curves(self) -> None:
        listed = isinstance(self.curves, list | tuple)
        if not listed or not all(isinstance(curve, Curve) for curve in self.curves):
            raise MeshError(f"curves = {self.curves!r}: write equations in a config's mesh.curves.")
        object.__setattr__(self, "curves", tuple(self.curves))

    def _check_outline(self) -> None:
        if self.dim != 2:
            raise MeshError("A disk, a sector or a polygon is a plane domain. Set dim to 2.")
        if self.name not in _OUTLINED:
            raise MeshError(
                f"The {self.name} family cannot fill a disk, a sector or a polygon. Choose from "
                f"{', '.join(_OUTLINED)}."
            )
        contour = self.outline.contour
        if self.grading != 1 and not holds_origin(contour):
            raise MeshError(
                "grading refines towards the origin, which is not in this polygon. Shift the "
                "polygon so that the corner to refine is at (0, 0), or leave grading out."
            )

    @property
    def title(self) -> str:
        """What tables and messages call the family."""
        return self.tile.name if self.tile else self.name

    @property
    def is_random(self) -> bool:
        """Whether the seed makes a difference."""
        return self.perturb > 0 or self.name in ("voronoi", "agglomerated")

    @property
    def outline(self) -> Outline:
        """The boundary of a disk, a sector or a polygon."""
        return domain.outline_of(self.domain, self.curves)

    @property
    def inner_curves(self) -> tuple[Curve, ...]:
        """The curves that cut the cells: in 2D, those that are no arc of the domain's outline."""
        arcs = self.outline.contour.bent_curves if is_outlined(self.domain) else ()
        names = {curve.name for curve in arcs}
        return tuple(curve for curve in self.curves if self.dim == 2 and curve.name not in names)

    @property
    def is_curved(self) -> bool:
        """Whether the meshed domain, or an interface in it, may change with n."""
        has_arcs = is_outlined(self.domain) and bool(self.outline.contour.arcs.max() >= 0)
        return has_arcs or bool(self.inner_curves)

    @property
    def layout(self) -> Layout:
        """The boxes that the domain is put together from."""
        return domain.layout_of(self.domain, self.dim, graded=self.grading != 1)

    @property
    def walls(self) -> Breaks:
        """Where the breaks lie in the unit box, from which each box of the layout is mapped."""
        k = self.layout.boxes_per_side
        return tuple(
            tuple(sorted(abs(k * i / (len(ends) - 1) + 1 - k) for i in range(len(ends))))
            for ends in self.breaks
        )

    def check(self, n: int) -> None:
        """Raise MeshError unless the family has a mesh with n cells per side."""
        if not _is_whole(n) or n < 1:
            raise MeshError(f"n = {n!r}: give the cells per side, a whole number from 1 up.")
        layout, outlined = self.layout, is_outlined(self.domain)
        if n % layout.boxes_per_side and not outlined:
            raise MeshError(
                f"n = {n}: the origin must be a vertex of this mesh, so it needs an even number "
                f"of cells per side. Use {n + 1}."
            )
        if n > MOST_CELLS or self.size(n)[0] > MOST_CELLS:
            raise MeshError(
                f"n = {n} gives the {self.name} family more than {MOST_CELLS:,} cells, which "
                "cannot fit in memory. Lower n."
            )
        domain.check_level(self.breaks, n, layout.boxes_per_side)
        if outlined:
            width = self.outline.contour.relative_width(n)
        else:
            width = (n // layout.boxes_per_side) ** -self.grading * layout.relative_width
            width *= self.tile.widths.min() if self.tile else 1
        if width < _LEAST_WIDTH:
            raise MeshError(
                f"With n = {n} the smallest cells are too small for the precision of their "
                "coordinates. Move the domain to the origin, or lower n or grading."
            )

    def size(self, n: int) -> tuple[int, float]:
        """The number of cells and their mean number of faces, without generating the mesh.

        The first is an estimate for `agglomerated` and in an outline, and the second mostly is.
        """
        layout, d = self.layout, self.dim
        if is_outlined(self.domain):
            *weights, mean_faces = _OUTLINED[self.name]
            counts = self.outline.contour.counts(min(int(n), MOST_CELLS))
            even = sum(weight * count for weight, count in zip(weights, counts, strict=True))
            graded = even * (1 + (self.grading - 1) * _GRADED_CELLS)
            return math.ceil(graded) * len(layout.corners), float(mean_faces)
        m = -(-int(n) // layout.boxes_per_side)
        if self.tile:
            sizes = self.tile.mesh.cell_faces.sizes
            return len(sizes) * m**d * len(layout.corners), float(sizes.mean())
        split_boxes = 12 if d == 3 and self.perturb else 2 * d
        cells, faces = {
            "simplex": (math.factorial(d) * m**d, d + 1),
            "box": (m**d, split_boxes),
            "zigzag": (2 * m**d, 2 * d + 1),
            "u-shape": (2 * m**d, 2 * d + 2),
            "dented": (2 * m**d, 10 if self.perturb else 7),
            "hexagon": ((m + 1) * (2 * m + 1) // 2 * m ** max(d - 2, 0), 2 * d + 2),
            "kershaw": (m**d, split_boxes),
            "hanging": (m**d + (2**d - 1) * ((m + 1) // 2) ** d, split_boxes),
            "voronoi": (m**d, 6 if d == 2 else max(14 - 12 / m, 6)),
            "agglomerated": (m**d * 5 // 4, 8 if d == 2 else 12),
        }[self.name]
        return cells * len(layout.corners), float(faces)
