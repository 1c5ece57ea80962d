"""A field, and what a form makes of it before integrating: grad(u), sym(grad(u)), div(u).

An image is a linear map from a cell's local unknowns to polynomials on the cell. It is lazy: it
stays a matrix for each shape and a small tensor for each cell, so that cells of one shape share
the work. A polynomial is given by its coefficients in the cell's orthonormal basis.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from wgcli.cell.weak_laplacian import harmonic_dimension
from wgcli.core.blocks import Block
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import product
from wgcli.numerics.polynomials import dimension

DIM = -1  # In the shape of a field, this stands for the dimension of the mesh.

# A kernel is given by the slopes, (functions, components, d), of the linear functions that span it
# together with the constants. It is called with the number of components and the dimension.
Kernel = Callable[[int, int], Floats]


@dataclass(frozen=True)
class Reconstruction:
    """A map from the local unknowns of a scalar function to its value or a derivative on a cell.

    `matrices` gives it on a block, in the coordinates of the shapes, as an array (n or 1, 1 or d,
    coefficients, unknowns). One that reads v0 alone has no columns for vb.
    """

    matrices: Callable[[Block], Floats]
    order: int  # It is 0 for a value, 1 for a gradient and 2 for a Laplacian.
    is_in_p_k: bool  # If not, its polynomials have the degree r.

    def __call__(self, u: Image) -> Image:
        """The reconstruction of each component of the trial or the test function."""
        if u.reconstruction != _CELL_VALUE or u.degree is not None:
            raise TypeError("A reconstruction applies to u or v itself, not to an image of it.")
        axes = (u.dim,) if self.order == 1 else ()
        mixing = np.multiply.outer(u.mixing[..., 0], np.eye(math.prod(axes)))
        mixing = mixing.swapaxes(-3, -2).reshape(*u.shape, *axes, u.mixing.shape[-2], -1)
        return replace(u, reconstruction=self, mixing=mixing)

    def to_physical(self, block: Block) -> Floats:
        """What takes it from the shape's coordinates to the cell's: J⁻ᵀ for a gradient, or 1."""
        return block.placement.inverses.mT if self.order == 1 else np.ones((len(block), 1, 1))


@dataclass(frozen=True, eq=False)
class Image:
    """Fixed linear combinations of the reconstructions of a function's components."""

    reconstruction: Reconstruction
    mixing: Floats  # (*shape, the function's components, 1 or d)
    dim: int
    k: int  # The degree of the function in the cells.
    degree: int | None = None  # The degree that the image is projected onto, if it is projected.

    @classmethod
    def of_unknown(cls, shape: tuple[int, ...], dim: int, k: int) -> Image:
        """The trial or the test function itself. In an integral it stands for its part v0."""
        count = math.prod(shape)
        return cls(_CELL_VALUE, np.eye(count).reshape(*shape, count, 1), dim, k)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mixing.shape[:-2]

    @property
    def is_in_p_k(self) -> bool:
        return self.reconstruction.is_in_p_k or (self.degree is not None and self.degree <= self.k)

    def is_same(self, other: Image) -> bool:
        is_alike = self.reconstruction == other.reconstruction and self.degree == other.degree
        return is_alike and np.array_equal(self.mixing, other.mixing)

    def matrices(self, block: Block) -> Floats:
        """The reconstruction's matrices, with any projection."""
        return self.projected(self.reconstruction.matrices(block))

    def projected(self, matrices: Floats) -> Floats:
        """A projection keeps the first coefficients of the reconstruction."""
        if self.degree is None:
            return matrices
        return matrices[:, :, : dimension(self.dim, self.degree)]

    @property
    def pointwise(self) -> Floats:
        """The image of a smooth u, from u and its gradient: (entries, components, 1 + d)."""
        mixing = self.mixing.reshape(-1, *self.mixing.shape[-2:])
        # A derivative takes nothing from u itself, and a value nothing from the gradient.
        zeros_before, zeros_after = (1, 0) if self.reconstruction.order else (0, self.dim)
        return np.pad(mixing, ((0, 0), (0, 0), (zeros_before, zeros_after)))

    def tensors(self, block: Block) -> Floats:
        """How each cell combines what the matrices give: (n, entries, components, 1 or d)."""
        mixing = self.mixing.reshape(-1, self.mixing.shape[-1])
        tensors = self.reconstruction.to_physical(block)
        if not np.array_equal(mixing, np.eye(mixing.shape[1])):
            tensors = mixing @ tensors
        return tensors.reshape(len(block), -1, *self.mixing.shape[-2:])


def rows_of(tensors: Floats, matrices: Floats) -> Floats:
    """An image's map in full, (n, entries, coefficients, local unknowns), from its two factors."""
    n, entries, components, axes = tensors.shape
    count, _, coefficients, unknowns = matrices.shape
    flat = matrices.reshape(count, axes, -1)
    if count > 1 and flat.strides[0] == flat.itemsize:  # The cells stay on the fastest axis.
        rows = product(tensors.reshape(n, -1, axes), flat)
    else:
        rows = np.ascontiguousarray(tensors).reshape(n, -1, axes) @ flat
    rows = np.moveaxis(rows.reshape(n, entries, components, coefficients, unknowns), 2, 4)
    return rows.reshape(n, entries, coefficients, unknowns * components)


def _cell_value(block: Block) -> Floats:
    return np.eye(block.element.cell_basis.shape[1])[None, None]


def _cell_gradient(block: Block) -> Floats:
    return block.operators.derivative


def _weak_gradient(block: Block) -> Floats:
    return block.gradient


def _projected_gradient(block: Block) -> Floats:
    """(g, φ)_T = −(v0, div φ)_T + <vb, φ·n>_∂T for φ in [P_k]^d, whatever the scheme and its r."""
    operators, normals = block.operators, block.element.shapes.area_normals
    weights = normals.mT.repeat(operators.trace.shape[1] // normals.shape[1], axis=2)
    of_vb = weights[:, :, None] * operators.trace.mT[:, None]
    return np.concatenate([-operators.derivative.mT, of_vb], axis=3)


def _weak_laplacian(block: Block) -> Floats:
    return block.laplacian[:, None]


_CELL_VALUE = Reconstruction(_cell_value, order=0, is_in_p_k=True)
# This is ∇v0, the gradient of the cell's own polynomial.
cell_grad = Reconstruction(_cell_gradient, order=1, is_in_p_k=True)
# This is the scheme's gradient: by default ∇w v, which cell/weak_gradient.py defines. A vector's
# has a row for each component.
grad = Reconstruction(_weak_gradient, order=1, is_in_p_k=False)
# This is the weak gradient with r = k.
projected_grad = Reconstruction(_projected_gradient, order=1, is_in_p_k=True)
# This is Δw v, which cell/weak_laplacian.py defines. It needs a field of the order 2.
laplacian = Reconstruction(_weak_laplacian, order=2, is_in_p_k=False)


def sym(image: Image) -> Image:
    """(G + Gᵀ) / 2, the symmetric part of a matrix G."""
    if image.shape != (image.dim, image.dim):
        raise TypeError(f"sym takes a square matrix, not an image of shape {image.shape}.")
    return replace(image, mixing=(image.mixing + image.mixing.swapaxes(0, 1)) / 2)


def strain(u: Image) -> Image:
    """ε_w u, the symmetric part of the weak gradient."""
    return sym(grad(u))


def div(u: Image, gradient_of: Reconstruction = grad) -> Image:
    """div_w u = tr ∇w u, the weak divergence of a vector field."""
    if u.shape != (u.dim,):
        raise TypeError(f"div takes a vector, not an image of shape {u.shape}.")
    gradient = gradient_of(u)
    return replace(gradient, mixing=np.trace(gradient.mixing))


def project(image: Image, degree: int) -> Image:
    """The L2 projection of an image onto the polynomials of this degree."""
    return replace(image, degree=degree if image.degree is None else min(degree, image.degree))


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

    For the `laplacian`, the faces hold a normal slope too, and a cell's own kernel is the harmonic
    polynomials. A field that `has_pressure` has one in each cell: see core/dilation.py.
    """

    shape: tuple[int, ...] = ()
    derivative: Callable[[Image], Image] = grad
    kernel: Kernel = constants
    has_pressure: bool = False

    @property
    def order(self) -> int:
        """The order of the derivative, which is half that of the equation."""
        return 2 if self.derivative == laplacian else 1

    def weight(self, dim: int) -> int:
        """It has about so many times the unknowns of a scalar."""
        return math.prod(self.shape_in(dim)) * self.order

    def cell_kernel(self, dim: int, k: int) -> int:
        """On one cell, the derivative may vanish on so many independent functions."""
        if self.order == 2:
            return harmonic_dimension(dim, k)
        components = math.prod(self.shape_in(dim))
        return components + len(self.kernel(components, dim))

    def shape_in(self, dim: int) -> tuple[int, ...]:
        return tuple(dim if length == DIM else length for length in self.shape)

    def unknown(self, dim: int, k: int) -> Image:
        """The trial or the test function, to write a form in."""
        return Image.of_unknown(self.shape_in(dim), dim, k)


SCALAR = Field()
