"""The kind of function that an equation is solved for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from wgcli.core.images import Image, grad
from wgcli.numerics.arrays import Floats

DIM = -1  # In the shape of a field, this stands for the dimension of the mesh.

# A kernel is given by the slopes, (functions, components, d), of the linear functions that span it
# together with the constants. It is called with the number of components and the dimension.
Kernel = Callable[[int, int], Floats]


def constants(components: int, dim: int) -> Floats:
    """The kernel of the gradient."""
    return np.zeros((0, components, dim))


def rigid_motions(components: int, dim: int) -> Floats:
    """The kernel of the symmetric gradient: the translations, and a rotation in each plane."""
    slopes = np.zeros((dim * (dim - 1) // 2, components, dim))
    for rotation, (i, j) in zip(slopes, combinations(range(dim), 2), strict=True):
        rotation[i, j], rotation[j, i] = -1.0, 1.0
    return slopes


@dataclass(frozen=True)
class Field:
    """The shape of a function's values, and the derivative that its equation measures.

    `r: auto` makes that `derivative` stable on every cell, so that it vanishes on the `kernel`
    alone. Where no condition holds the solution, it is fixed only up to the kernel.
    """

    shape: tuple[int, ...] = ()
    derivative: Callable[[Image], Image] = grad
    kernel: Kernel = constants

    def shape_in(self, dim: int) -> tuple[int, ...]:
        return tuple(dim if length == DIM else length for length in self.shape)

    def unknown(self, dim: int, k: int) -> Image:
        """The trial or the test function, to write a form in."""
        return Image.of_unknown(self.shape_in(dim), dim, k)


SCALAR = Field()
