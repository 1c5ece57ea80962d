"""Products of many tiny matrices.

BLAS takes a lock for each product, so on tiny ones two threads are slower than one. These run
along the batch instead, which is then the fastest axis in memory, also of the result.
"""

from functools import reduce

import numpy as np

from wgcli.numerics.arrays import Floats

_MOST_MULTIPLICATIONS = 600  # A product with so many takes as long as BLAS does in two threads.
_MOST_ENTRIES = 256  # A cell's matrix with so many entries has blocks with such products.
_LEAST_BATCH = 64  # NumPy's loops along a shorter batch are not worth their start.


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
