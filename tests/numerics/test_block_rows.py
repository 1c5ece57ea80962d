import numpy as np
import pytest
from scipy.sparse import bsr_array

from wgcli.numerics.dense import product
from wgcli.solvers.sweeps import ThreadedRows, row_range, take_rows, unknowns_of


def test_products_and_ranges_of_block_rows(monkeypatch):
    monkeypatch.setenv("WGCLI_THREADS", "3")
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(900, 900)) * (np.arange(900) % 30 > 2)[:, None]
    matrix, x = bsr_array(dense, blocksize=(3, 3)), np.arange(1800.0)[::-2]
    rows, order = ThreadedRows(matrix), rng.permutation(300)
    assert len(rows.parts) > 1 and np.array_equal(rows @ x, matrix @ x)
    assert np.array_equal(row_range(matrix, slice(4, 11)).toarray(), dense[12:33])
    assert np.array_equal(take_rows(matrix, order).toarray(), dense[unknowns_of(order, 3)])


@pytest.mark.parametrize("batch", [3, 100])
@pytest.mark.parametrize("shape", [(2, 3, 4, 2), (5, 1, 3, 3), (12, 10, 9, 2)])
def test_small_products_are_those_of_numpy(batch, shape):
    rng = np.random.default_rng(0)
    a, b, c = (rng.normal(size=(batch, *shape[i : i + 2])) for i in range(3))
    assert product(a, b, c) == pytest.approx(a @ b @ c)
    assert product(product(a, b).mT, a[:1]) == pytest.approx((a @ b).mT @ a[0])
