import numpy as np
import pytest
from scipy.linalg import solve_triangular
from scipy.sparse import bsr_array

from wgcli.numerics import block_rows
from wgcli.numerics.block_rows import Triangle, row_range, times
from wgcli.numerics.small_products import product

STAGES = [[slice(0, 9), slice(9, 20)], [slice(20, 25)]]


def below(size):
    """Blocks that repeat and are not sorted, in which the ranges of the first stage do not meet."""
    rng, columns = np.random.default_rng(size), []
    for row in range(25):
        first = 9 if 9 <= row < 20 else 0
        columns.append(rng.integers(first, row, 4) if row > first else np.zeros(0, int))
    offsets = np.cumsum([0, *map(len, columns)])
    blocks = rng.normal(size=(offsets[-1], size, size)) / (4 * size)
    return bsr_array((blocks, np.concatenate(columns), offsets), shape=(25 * size, 25 * size))


@pytest.mark.parametrize("threads", ["1", "3"])
@pytest.mark.parametrize("size", [1, 2, 3, 10])
def test_substitutions_solve_with_the_triangle_and_with_its_transpose(monkeypatch, size, threads):
    monkeypatch.setenv("WGCLI_THREADS", threads)
    matrix, load = below(size), np.random.default_rng(0).normal(size=25 * size)
    dense, triangle = np.eye(25 * size) - matrix.toarray(), Triangle.of(matrix, STAGES)
    forward, backward = (solve_triangular(dense, load, trans, lower=True) for trans in "NT")
    assert triangle.solve(load.copy()) == pytest.approx(forward, abs=1e-13)
    assert triangle.flipped().solve_reversed(load) == pytest.approx(backward, abs=1e-13)


def test_products_by_ranges_of_rows(monkeypatch):
    monkeypatch.setattr(block_rows, "_ENTRIES_FOR_A_THREAD", 100)
    matrix, x = below(3), np.arange(150.0)[::-2]
    dense = matrix.toarray()
    assert times(matrix, x) == pytest.approx(dense @ x)
    assert np.array_equal(row_range(matrix, slice(4, 11)).toarray(), dense[12:33])


@pytest.mark.parametrize("batch", [3, 100])
@pytest.mark.parametrize("shape", [(2, 3, 4, 2), (5, 1, 3, 3), (12, 10, 9, 2)])
def test_small_products_are_those_of_numpy(batch, shape):
    rng = np.random.default_rng(0)
    a, b, c = (rng.normal(size=(batch, *shape[i : i + 2])) for i in range(3))
    assert product(a, b, c) == pytest.approx(a @ b @ c)
    assert product(product(a, b).mT, a[:1]) == pytest.approx((a @ b).mT @ a[0])
