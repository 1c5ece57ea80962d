"""The store of costly arrays."""

import weakref

import numpy as np
import pytest

from wgcli.numerics.memo import Memo
from wgcli.support.threads import map_chunks


def counted(most_bytes):
    calls = []

    def repeat(array, count):
        calls.append(count)
        return (np.tile(array, count),)

    return Memo(repeat, most_bytes), calls


def test_only_the_same_bits_in_the_same_shape_are_a_hit():
    memo, calls = counted(10**6)
    array = np.arange(1.0, 7.0).reshape(2, 3)
    for same in (array, array.copy(), np.asfortranarray(array)):
        memo(same, 2)
    assert len(calls) == 1
    for other, count in [(np.nextafter(array, 9), 2), (array.reshape(3, 2), 2), (array, 3)]:
        np.testing.assert_array_equal(memo(other, count)[0], np.tile(other, count))


def test_what_is_kept_cannot_be_changed():
    with pytest.raises(ValueError, match="read-only"):
        counted(10**6)[0](np.ones(2), 2)[0][0] = 0


def test_the_longest_unused_goes_first_and_one_too_large_displaces_none():
    memo, calls = counted(20_000)  # two results
    for count in (1000, 1001, 1000, 1002, 9000, 1000, 1002, 1001):
        memo(np.ones(1), count)
    assert calls == [1000, 1001, 1002, 9000, 1001]


def test_the_bound_holds_in_threads(monkeypatch):
    monkeypatch.setenv("WGCLI_THREADS", "4")
    memo, _ = counted(50_000)

    def use(index):
        (found,) = memo(np.array([index % 11.0]), 1000)
        assert (found == index % 11).all()
        return weakref.ref(found)

    alive = {
        id(array): array.nbytes
        for ref in map_chunks(use, range(500))
        if (array := ref()) is not None
    }
    assert 40_000 <= sum(alive.values()) <= 50_000
