"""Meshes in any dimension. This module loads no NumPy, so that help can list the families."""

import math

# The least and the greatest dimension of each family.
FAMILY_DIMENSIONS = {
    "simplex": (1, math.inf),
    "box": (1, math.inf),
    "zigzag": (2, math.inf),
    "u-shape": (2, math.inf),
    "dented": (3, 3),
    "hexagon": (2, 3),
    "kershaw": (2, 3),
    "hanging": (2, 3),
    "voronoi": (2, 3),
    "agglomerated": (2, 3),
}
FAMILIES = tuple(FAMILY_DIMENSIONS)
