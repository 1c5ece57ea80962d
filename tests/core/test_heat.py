"""The heat equation by backward Euler, written with the core's public names alone."""

import numpy as np
import pytest

from wgcli import Method, generate_mesh
from wgcli.core import (
    Operator,
    Space,
    boundary_values,
    grad,
    inner,
    interpolate,
    mass_load,
    source_load,
)


def exact(t):
    """u = exp(x − t) sin 2y has ∂u/∂t − Δu = 2u."""
    return lambda x: np.exp(x[0] - t) * np.sin(2 * x[1])


def error_at_the_end(n, k, steps, end=0.25):
    space, dt = Space(generate_mesh("zigzag", n), Method(k)), end / steps
    step = Operator(space, lambda u, v: inner(u, v, 1 / dt) + inner(grad(u), grad(v)))
    u = interpolate(space, exact(0))
    for t in dt * np.arange(1, steps + 1):
        load = 2 * source_load(space, exact(t)) + mass_load(u) / dt
        u = step.solve(load, boundary_values(space, exact(t)), guess=u)
    return u.distance(interpolate(space, exact(end)))


@pytest.mark.parametrize("k", [1, 2])
def test_the_order_in_space_is_k_plus_one(k):
    """The step falls as h^(k + 1), so that the error in time keeps pace."""
    coarse, fine = (error_at_the_end(n, k, steps=n ** (k + 1) // 4) for n in (4, 8))
    assert np.log2(coarse / fine) == pytest.approx(k + 1, abs=0.2)


def test_the_order_in_time_is_one():
    coarse, fine = (error_at_the_end(8, 4, steps) for steps in (16, 32))
    assert np.log2(coarse / fine) == pytest.approx(1, abs=0.05)
