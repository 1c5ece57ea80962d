"""Products and factorisations of many small matrices at once.

LAPACK stops a whole batch at its first indefinite matrix, and is slow to call on tiny ones.
Then these loop over columns, with the batch on the fastest axis.

BLAS takes a lock for each product, so on tiny ones two threads are slower than one. `product`
runs along the batch instead, which is then the fastest axis in memory, also of the result.
"""

from functools import reduce

import numpy as np

from wgcli.numerics.arrays import Bools, Floats

# A pivot below this fraction of its diagonal entry is round-off.
LEAST_PIVOT = 1e-14
TINY = 1e-300  # This is added to a divisor that may be zero, and is lost in any other.
_TINY_SIZE = 200  # Below so many entries, a Gram matrix is quicker by a copy and a general product.
_LAPACK_SIZE = 14  # From this size, LAPACK is quicker than the loops.
# On few matrices it is the quicker from a smaller size. That stays above the usual dimensions, so
# that a cell's shape has the same bits in a batch of any length, and its basis can be reused.
_FEW, _LAPACK_SIZE_IF_FEW = 16, 6

_MOST_MULTIPLICATIONS = 600  # A product with so many takes as long as BLAS does in two threads.
_MOST_ENTRIES = 256  # A cell's matrix with so many entries has blocks with such products.
_LEAST_BATCH = 64  # NumPy's loops along a shorter batch are not worth their start.

_ACCURATE_PIVOT = 0.01  # Cholesky's method keeps its digits if no pivot is below this share.
_DEPENDENT = 1e-12  # A singular value below this share of the largest counts as 0.


def transposed(matrices: Floats) -> Floats:
    """Each matrix transposed, as a copy: NumPy multiplies small contiguous matrices fastest."""
    return np.ascontiguousarray(matrices.swapaxes(-1, -2))


def gram(rows: Floats) -> Floats:
    """RᵀR for each R. Tiny ones that lie along the batch stay so.

    NumPy's routine for equal operands is slow on tiny ones, which are therefore copied.
    """
    n, _, size = rows.shape
    if rows.strides[0] == rows.itemsize and size**2 <= _MOST_ENTRIES and n >= _LEAST_BATCH:
        columns, found = rows.transpose(1, 2, 0), np.empty((size, size, n))
        for i in range(size):
            np.einsum("kn,kjn->jn", columns[:, i], columns[:, : i + 1], out=found[i, : i + 1])
            found[:i, i] = found[i, :i]
        return found.transpose(2, 0, 1)
    return (rows.copy() if rows.shape[-2] * rows.shape[-1] < _TINY_SIZE else rows).mT @ rows


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """matrices[n or 0] @ vectors[n]."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    if matrices.strides[0] == matrices.itemsize:  # `small_products` leaves them so.
        return np.einsum("nij,nj->ni", matrices, np.asfortranarray(vectors), order="F")
    return np.einsum("nij,nj->ni", matrices, vectors)


def _suits_lapack(matrices: Floats) -> bool:
    return matrices.shape[1] >= (_LAPACK_SIZE_IF_FEW if len(matrices) <= _FEW else _LAPACK_SIZE)


def _factor(matrices: Floats) -> tuple[Floats, Bools]:
    """L in the lower triangle of an (n, n, batch) array, and which matrices are definite."""
    work = matrices.transpose(1, 2, 0).copy()
    definite = np.ones(len(matrices), dtype=bool)
    least = LEAST_PIVOT * np.abs(np.einsum("iic->ic", work))
    for j in range(len(work)):
        column = work[j:, j]
        if j:
            column -= np.einsum("ikc,kc->ic", work[j:, :j], work[j, :j])
        definite &= column[0] > least[j]
        if not definite.all():
            column[:, ~definite] = 0.0
            column[0, ~definite] = 1.0
        column /= np.sqrt(column[0])
    return work, definite


def _factor_by_lapack(matrices: Floats) -> tuple[Floats, Bools] | None:
    """L, (batch, n, n), and which matrices are definite; None if LAPACK is no help."""
    if not _suits_lapack(matrices):
        return None
    try:
        factor = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return None
    pivots = np.einsum("nii->ni", factor) ** 2
    return factor, (pivots > LEAST_PIVOT * np.einsum("nii->ni", matrices)).all(axis=1)


def is_definite(matrices: Floats) -> Bools:
    """Which symmetric matrices, (batch, n, n), are positive definite."""
    return (_factor_by_lapack(matrices) or _factor(matrices))[1]


def _invert(lower: Floats) -> Floats:
    """Invert the lower triangles of an array (n, n, batch), giving (batch, n, n)."""
    inverse = np.zeros(lower.shape)
    for i in range(len(lower)):
        inverse[i, i] = 1.0 / lower[i, i]
        if i:
            row = np.einsum("kc,kjc->jc", lower[i, :i], inverse[:i, :i])
            inverse[i, :i] = row * -inverse[i, i]
    return np.ascontiguousarray(inverse.transpose(2, 0, 1))


def inverse_factor(matrices: Floats) -> tuple[Floats, Bools]:
    """The lower triangular W with W A Wᵀ = I, and for which A there is one."""
    if found := _factor_by_lapack(matrices):
        return invert_lower(found[0]), found[1]
    factor, definite = _factor(matrices)
    return _invert(factor), definite


def invert_lower(matrices: Floats) -> Floats:
    """The inverses of lower triangular matrices, (batch, n, n)."""
    if _suits_lapack(matrices) and len(matrices) <= max(_FEW, matrices.shape[1]):
        # Reversed, it is upper triangular, so LAPACK's pivoting leaves it as it is.
        return np.ascontiguousarray(np.linalg.inv(matrices[:, ::-1, ::-1])[:, ::-1, ::-1])
    return _invert(np.ascontiguousarray(matrices.transpose(1, 2, 0)))


def determinants(matrices: Floats) -> Floats:
    """The determinants of matrices (..., n, n), by cofactors where that beats LAPACK."""
    size = matrices.shape[-1]
    if size > 3:
        return np.linalg.det(matrices)
    return reduce(np.add, (matrices[..., 0, j] * _cofactor(matrices, 0, j) for j in range(size)))


def inverses(matrices: Floats) -> Floats:
    """The inverses of matrices (batch, n, n), by cofactors where that beats LAPACK."""
    size = matrices.shape[-1]
    if size > 3:
        return np.linalg.inv(matrices)
    found, scale = np.empty(matrices.shape), 1.0 / determinants(matrices)
    for i, j in np.ndindex(size, size):
        found[:, j, i] = _cofactor(matrices, i, j) * scale
    return found


def checked_inverses(matrices: Floats) -> tuple[Floats, Bools]:
    """The inverses by LU, and which matrices are regular, however their rows are scaled."""
    try:
        found = np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        regular = np.linalg.slogdet(matrices)[0] != 0
        found = np.full(matrices.shape, np.nan)
        found[regular] = np.linalg.inv(matrices[regular])
    skeel = apply(np.abs(found), np.einsum("nij->ni", np.abs(matrices)))
    return found, skeel.max(axis=1) < 1 / LEAST_PIVOT


def _cofactor(matrices: Floats, i: int, j: int) -> Floats:
    size = matrices.shape[-1]
    if size == 1:
        return np.ones(matrices.shape[:-2])
    if size == 2:
        return (-1) ** (i + j) * matrices[..., 1 - i, 1 - j]
    a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
    return matrices[..., a, c] * matrices[..., b, d] - matrices[..., a, d] * matrices[..., b, c]


def _along_batch(matrices: Floats) -> Floats:
    """The matrices as (m, n, batch), copied only if the batch is not yet contiguous."""
    moved = matrices.transpose(1, 2, 0)
    return moved if moved.strides[2] == moved.itemsize else moved.copy()


def _of_two(left: Floats, right: Floats) -> Floats:
    is_tiny = left.shape[1] * left.shape[2] * right.shape[2] <= _MOST_MULTIPLICATIONS
    if not (is_tiny and len(left) == len(right) >= _LEAST_BATCH):
        return np.ascontiguousarray(left) @ np.ascontiguousarray(right)
    return np.einsum("ikn,kjn->ijn", _along_batch(left), _along_batch(right)).transpose(2, 0, 1)


def product(*factors: Floats) -> Floats:
    """A B ... for each matrix of the batches, (batch, m, n)."""
    return reduce(_of_two, factors)


def combined(weights: Floats, matrices: Floats) -> Floats:
    """Σ_c weights[n, c] matrices[c], laid out along the batch if its blocks will be tiny."""
    flat = matrices.reshape(len(matrices), -1)
    found = (flat.T @ weights.T).T if flat.shape[1] <= _MOST_ENTRIES else weights @ flat
    return found.reshape(len(weights), *matrices.shape[1:])


def shape_matrices(trial: Floats, test: Floats) -> Floats:
    """mean(test_i trial_j) on one shape, (pairs (i, j), test's columns, trial's columns)."""
    return (test[:, None].mT @ trial).reshape(-1, test.shape[2], trial.shape[2])


def matmul(left: Floats, right: Floats) -> Floats:
    """A B, (batch, m, n), where either may be one matrix for the whole batch."""
    if len(left) == 1 < len(right):
        _, inner, columns = right.shape
        found = left[0] @ _along_batch(right).reshape(inner, -1)
        return found.reshape(-1, columns, len(right)).transpose(2, 0, 1)
    return product(left, right) if len(left) == len(right) else left @ right


def mapped(matrices: Floats, fields: Floats) -> Floats:
    """Matrices, (n, d, d), applied to the second axis of an array (n or 1, d, a, b)."""
    n, dim, _ = matrices.shape
    flat = fields.reshape(len(fields), dim, -1)
    if len(flat) == 1 < n:
        found = (flat[0].T @ _along_batch(matrices)).transpose(2, 0, 1)
    else:
        found = product(matrices, flat)
    return found.reshape(n, *fields.shape[1:])


def solve_definite(matrices: Floats, targets: Floats) -> tuple[Floats, Bools]:
    """A⁻¹ B by Cholesky's method, and for which A that loses no more than two or three digits."""
    diagonals = np.einsum("nii->in", matrices)
    if _suits_lapack(matrices):
        inverse, definite = inverse_factor(matrices)
        found = product(inverse.mT, product(inverse, targets))
        roots = 1 / np.einsum("nii->in", inverse)
    else:
        factor, definite = _factor(matrices)
        work, roots = targets.transpose(1, 2, 0).copy(), np.einsum("iic->ic", factor)
        for i in range(len(work)):
            work[i] -= np.einsum("kc,kjc->jc", factor[i, :i], work[:i])
            work[i] /= roots[i]
        for i in reversed(range(len(work))):
            work[i] -= np.einsum("kc,kjc->jc", factor[i + 1 :, i], work[i + 1 :])
            work[i] /= roots[i]
        found = work.transpose(2, 0, 1)
    return found, definite & (roots**2 > _ACCURATE_PIVOT * diagonals).all(axis=0)


def least_squares(matrices: Floats, targets: Floats) -> Floats:
    """An X that makes |A X − B| least, for each A, (n, rows, m), and B, (n, rows, columns).

    It goes by the singular values of A, whose columns may be dependent. A step of Newton's method
    then makes that inverse accurate on rows of very different sizes too.
    """
    lengths = np.linalg.norm(matrices, axis=1, keepdims=True) + TINY
    scaled = matrices / lengths
    inverses = np.linalg.pinv(scaled, _DEPENDENT)
    refined = 2 * inverses - inverses @ scaled @ inverses
    return np.asarray(refined @ targets / lengths.mT)
