"""The standard elements, by their corners and faces."""

from dataclasses import dataclass, replace
from itertools import pairwise


@dataclass(frozen=True)
class Shape:
    """A standard element. Its corners come first among its nodes, in VTK's and Gmsh's order."""

    dim: int
    n_corners: int
    loops: tuple[tuple[int, ...], ...]  # These are the faces in 3D, else the element itself.

    @property
    def edges(self) -> list[tuple[int, int]]:
        """The pairs of corners that edges join, each in ascending order."""
        pairs = (pair for loop in self.loops for pair in pairwise((*loop, loop[0])))
        return sorted({(min(pair), max(pair)) for pair in pairs})

    def mirrored(self) -> "Shape":
        """The mirror image, for the formats whose solids are mirror images of VTK's."""
        return replace(self, loops=tuple(f[::-1] for f in self.loops)) if self.dim == 3 else self


def polygon(m: int) -> Shape:
    return Shape(2, m, (tuple(range(m)),))


def _prism(m: int) -> Shape:
    """The prism over an m-gon. Its faces are the bottom, the top, and the sides in turn."""
    sides = [(i, (i + 1) % m, m + (i + 1) % m, m + i) for i in range(m)]
    return Shape(3, 2 * m, (tuple(reversed(range(m))), tuple(range(m, 2 * m)), *sides))


POINT = Shape(0, 1, ((0,),))
SEGMENT = Shape(1, 2, ((0, 1),))
TRIANGLE = Shape(2, 3, ((0, 1, 2),))
QUADRILATERAL = Shape(2, 4, ((0, 1, 2, 3),))
TETRAHEDRON = Shape(3, 4, ((0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3)))
PYRAMID = Shape(3, 5, ((3, 2, 1, 0), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)))
WEDGE, HEXAHEDRON, PENTAGONAL_PRISM, HEXAGONAL_PRISM = map(_prism, (3, 4, 5, 6))
# Solids go by their numbers of nodes, and simplices by their dimensions.
SOLIDS = {shape.n_corners: shape for shape in (TETRAHEDRON, PYRAMID, WEDGE, HEXAHEDRON)}
QUADRATIC_SOLIDS = {10: TETRAHEDRON, 13: PYRAMID, 15: WEDGE, 20: HEXAHEDRON}
SIMPLICES = (POINT, SEGMENT, TRIANGLE, TETRAHEDRON)
