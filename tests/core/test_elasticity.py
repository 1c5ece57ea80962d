"""Elasticity with `r: auto` on every 2D family, written with the core's public names alone."""

import numpy as np
import pytest

from wgcli import Method, generate_mesh
from wgcli.core import (
    DIM,
    Field,
    Operator,
    Space,
    boundary_values,
    div,
    grad,
    inner,
    interpolate,
    project,
    rigid_motions,
    source_load,
    sym,
)

FAMILIES = "simplex box zigzag u-shape hexagon kershaw hanging voronoi agglomerated"
LEVELS = {"u-shape": (24, 48), "kershaw": (48, 96)}  # These two reach their rates late.
DISPLACEMENT = Field((DIM,), derivative=lambda u: sym(grad(u)), kernel=rigid_motions)


def exact(x):
    """This u has div u = 0 and −Δu = 13u, so f = 13μu whatever λ."""
    return [3 * np.sin(2 * x[0]) * np.cos(3 * x[1]), -2 * np.cos(2 * x[0]) * np.sin(3 * x[1])]


def error(family, n, k, mu, lam):
    def form(u, v):
        du, dv = project(div(u), k), project(div(v), k)  # A higher degree would lock.
        return inner(sym(grad(u)), sym(grad(v)), 2 * mu) + inner(du, dv, lam)

    space = Space(generate_mesh(family, n), Method(k, r="auto"), DISPLACEMENT)
    load = 13 * mu * source_load(space, exact)
    u = Operator(space, form, solver="direct").solve(load, boundary_values(space, exact))
    return u.distance(interpolate(space, exact))


@pytest.mark.parametrize("family", FAMILIES.split())
@pytest.mark.parametrize(("k", "lam"), [(1, 1.0), (1, 1e6), (2, 1e6)])
def test_the_order_is_k_plus_one_and_nothing_locks(family, k, lam):
    coarse, fine = (error(family, n, k, 0.7, lam) for n in LEVELS.get(family, (12, 24)))
    assert np.log2(coarse / fine) > k + 0.8
