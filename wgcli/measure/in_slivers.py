"""What the slivers along curves add to the norms of a function, and to its greatest value."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from wgcli.core.equation import Approximation
from wgcli.integrate.datum import Feature, PointFunction
from wgcli.integrate.integrand import POINTS
from wgcli.integrate.integration import Doubt
from wgcli.measure.vector_values import (
    exact_of,
    gradients_of,
    stress_from,
    values_of,
    weak_gradients_of,
)
from wgcli.mesh.tiling.cell_tiles import cell_simplices
from wgcli.method import NATURAL, PRESSURE, STRESS
from wgcli.numerics.arrays import Floats, Ints
from wgcli.support.threads import slices

if TYPE_CHECKING:
    from wgcli.core.true_cells import TrueCells

_CANDIDATES = 64  # So many parts with the largest samples are searched for the maximum.
_ZOOMS = 24  # Each halves the box that is searched, and so cuts the gap to a smooth maximum by 4.
_STENCIL = np.linspace(-1, 1, 5)  # Along each axis, the box is sampled at these points.
_INSET = 1e-13  # The search keeps this share of a part from its sides, where u may have a pole.

# This gives a function at points of the unit cube, (n, m, d), that are mapped into n parts.
Sampler = Callable[[Ints, Floats], Floats]


def sliver_squares(
    u: Approximation,
    norms: Sequence[str],
    features: tuple[Feature, ...],
    negligible: Floats,
    of_error: bool,
) -> tuple[Floats, Floats, Doubt]:
    """What `TrueCells.integrals` gives for the squares of some norms of u − u0, or of u itself.

    They are among `l2`, `h1`, `energy`, NATURAL, `stress` and `pressure`. With no exact solution
    u_h stands for u.
    """
    data, metric, mass = u.data, u.space.metric, u.form.mass
    has_stress = STRESS in u.equation.norms and bool({STRESS, "energy"} & set(norms))

    def own(exact: Floats, discrete: Floats) -> Floats:
        return exact - discrete if of_error else exact

    def squares(x: Floats, cells: Ints) -> Floats:
        value, gradient = values_of(u, x, cells), gradients_of(u, x, cells)
        p = u.pressure.values(x, cells) if has_stress or PRESSURE in norms else None
        weak = weak_gradients_of(u, x, cells) if has_stress else gradient
        if data.exact and set(norms) == {"l2"}:  # Then the exact solution need have no gradient.
            value = own(data.exact(x, cells).reshape(value.shape), value)
        elif data.exact:
            exact, slopes = exact_of(u, x, cells)
            value, gradient, weak = own(exact, value), own(slopes, gradient), own(slopes, weak)
            p = None if p is None else own(u.equation.exact_pressure(data, x, cells, slopes), p)
        found = {"l2": np.square(value).sum(axis=0), "h1": np.square(gradient).sum(axis=(0, 1))}
        found["energy"] = found["h1"]
        if p is not None:
            found[PRESSURE] = p**2
        if p is not None and has_stress:
            stress = stress_from(u, x, cells, weak, p)
            found[STRESS] = np.square(stress).sum(axis=(0, 1))
            found["energy"] = (stress * weak).sum(axis=(0, 1))
        elif metric and {"energy", NATURAL} & set(norms):
            a = metric(x, cells)
            flux = a * gradient if a.ndim == 2 else np.einsum("ijnm,cjnm->cinm", a, gradient)
            found["energy"] = (flux * gradient).sum(axis=(0, 1))
        found[NATURAL] = found["energy"]
        if mass and NATURAL in norms:
            found[NATURAL] = found["energy"] + np.abs(mass(x, cells)) * found["l2"]
        return np.stack([found[norm] for norm in norms])

    assert u.space.true_cells
    return u.space.true_cells.integrals(squares, features, negligible, "the errors")


def largest_beside_curves(true: TrueCells, f: PointFunction) -> float:
    """The greatest value of a smooth f where a search of flat cells must not or does not look.

    That is in the cells that lose a sliver, in the slivers that cells gain, and on the curves.
    """
    slivers, sides = true.slivers, true.sides
    cells, corners = cell_simplices(slivers.mesh, true.losing)

    def in_cells(parts: Ints, cube: Floats) -> Floats:
        x = _barycentric(cube) @ corners[parts]
        values = f(np.moveaxis(x, 2, 0), cells[parts])
        return np.where(true.cuts_off(x, cells[parts]), -np.inf, values)

    def in_slivers(parts: Ints, cube: Floats) -> Floats:
        lifted = slivers.lift(sides.rows[parts], _barycentric(cube[:, :, 1:]))
        ways, normals = lifted.curved - lifted.flat, lifted.areas * sides.signs[parts, None, None]
        heights = np.where((ways * normals).sum(axis=2) > 0, cube[:, :, 0], 1.0)
        return f(np.moveaxis(lifted.flat + heights[:, :, None] * ways, 2, 0), sides.cells[parts])

    dim, steps = slivers.mesh.dim, true.highest + 3
    searches = (in_cells, len(cells)), (in_slivers, len(sides.rows))
    return max(_maximum(sample, count, dim, steps) for sample, count in searches if count)


def _barycentric(cube: Floats) -> Floats:
    """Duffy's map from points of the unit cube, (n, m, c), to those of a simplex, (n, m, c + 1)."""
    tails = np.cumprod(np.insert(cube, 0, 1.0, axis=2), axis=2)
    return -np.diff(tails, axis=2, append=0.0)


def _maximum(sample: Sampler, count: int, dim: int, steps: int) -> float:
    """Sample all parts on a grid, and close in on the largest sample of the most promising."""

    def best_of(parts: Ints, cube: Floats) -> tuple[Floats, Floats]:
        cube = np.broadcast_to(cube.clip(_INSET, 1 - _INSET), (len(parts), *cube.shape[-2:]))
        values = sample(parts, cube)
        return values.max(axis=1), cube[np.arange(len(parts)), values.argmax(axis=1)]

    grid = np.array(list(product(np.linspace(0, 1, steps + 1), repeat=dim)))
    every = np.arange(count)
    found = [best_of(every[part], grid) for part in slices(count, POINTS // len(grid))]
    values, places = map(np.concatenate, zip(*found, strict=True))
    parts = np.argsort(-values, kind="stable")[:_CANDIDATES]
    places, box = places[parts], np.array(list(product(_STENCIL, repeat=dim))) / steps
    for zoom in range(_ZOOMS):
        values, places = best_of(parts, places[:, None] + box / 2**zoom)
    return float(values.max())
