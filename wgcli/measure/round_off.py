"""The size below which an error is round-off. The factors bound what patch tests leave."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from wgcli.cell.shapes import SAME_SHAPE, Metrics, Placement
from wgcli.core.forms import BlockForm
from wgcli.core.function import gradient_polynomials
from wgcli.findings import Finding, Kind
from wgcli.measure.sensitivity import ILL_CONDITIONED
from wgcli.measure.solution import Solution
from wgcli.method import ESTIMATOR, LINF, NATURAL, PRESSURE, STRESS, TRIPLE_BAR
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import apply, determinants
from wgcli.numerics.polynomials import dimension
from wgcli.support.threads import map_chunks

_EPS = np.finfo(float).eps
FLOOR = 200.0  # An error's floor is so many times its noise.
_MARGIN = 3.0  # It also counts the solver's response to round-off so many times.
_MARGIN_IF_STRETCHED = 30.0  # On stretched cells, patch tests leave up to 7 times that response.
_WARP_MARGIN = 3  # A floor counts the warp of the faces so many times.
_OWN_SHAPE_MARGIN = 2  # It counts the rounding of a shape that is not shared so many times.
_ON_SHORT_FACES = 1e5  # Round-off in ub grows there by 1 / √GUARD.
_ROUGH_SHARE = 0.1  # Only this share of the rounding of stretched shapes reaches the gradient.
_PLAIN_R = 2  # Beyond this r, round-off grows as r + 1.
_PLAIN_K, _GROWTH_WITH_K = 9, 3.0  # Beyond this k, it grows by this factor with each degree.

# Round-off that is magnified is smooth, and adds to an error in full. An error is then in doubt
# up to this many times its floor.
_NEAR = 30
_NEGLIGIBLE = 1e-6  # An error above this share of the solution cannot stand for zero.

# An error in ∇u makes one in the stress or the pressure of so many times the metric.
_OF_METRIC = 4.0
_OF_DIVERGENCE = 0.1  # This share of the floor of `h1` is one for div_w u, which λ multiplies.
_ROUNDINGS = 30  # The terms of an exact div u are rounded so often before they cancel.

# It has the squares of `l2`, `h1` and `energy` on a block's cells, and with a pressure those of
# `pressure` and `stress`.
Squares = dict[str, Floats]

# The errors and the accuracy of the other figures need the same noise, block by block.
_KNOWN: WeakKeyDictionary[Solution, dict[BlockForm, Squares]] = WeakKeyDictionary()


def basic_norm(norm: str) -> str:
    """Which of `l2`, `h1`, `energy`, `linf`, `stress` and `pressure` this norm is like."""
    return "energy" if norm in (NATURAL, ESTIMATOR, TRIPLE_BAR) else norm.split("_")[0]


def floors_of(solution: Solution, norms: Sequence[str]) -> dict[str, float]:
    """The sizes at or below which an error of this solution is round-off."""
    parts = np.concatenate(map_chunks(lambda form: noise(solution, form, norms), solution.forms))
    floors = {}
    for norm, squares in zip(norms, parts.T, strict=True):
        floors[norm] = FLOOR * float(np.sqrt(squares.max() if norm == LINF else squares.sum()))
    if "h1_discrete" in floors and solution.degrees.short_faces:
        floors["h1_discrete"] *= _ON_SHORT_FACES
    return floors


def noise(solution: Solution, form: BlockForm, norms: Sequence[str]) -> Floats:
    """Each cell's part of the squared round-off in each norm, (n, norms).

    The parts add up, but in `linf` the largest counts.
    """
    known = _KNOWN.setdefault(solution, {})
    if form not in known:
        known[form] = _added([_basic_noise(own, form) for own in solution.components])
        if solution.pressures is not None:
            known[form] = _added([known[form], _driven_by_pressure(solution, form)])
            known[form] |= _pressure_noise(solution, form, known[form])
    l2 = known[form]["l2"]
    basic = known[form] | {LINF: _peak_over_mean(solution) ** 2 * l2 / form.measures}
    found = np.empty((len(l2), len(norms)))
    for column, norm in zip(found.T, norms, strict=True):
        column[:] = basic[basic_norm(norm)]
        if norm in (NATURAL, ESTIMATOR, TRIPLE_BAR):  # These weigh the values too.
            weights = solution.equation.misfit_weights(solution)
            if weights is not None:
                column += weights[form.block.cells] * l2
        if norm == ESTIMATOR and form.block.stretched and solution.hides_trace_gaps:
            # It then has the jumps of u0, over the least width of the cell in the metric.
            column += form.space.metrics(form.block).traces * l2
        if norm == TRIPLE_BAR:
            column *= np.maximum(solution.space.strengths[form.block.cells], 1.0)
    return found


def _added(parts: list[Squares]) -> Squares:
    return {norm: sum((own[norm] for own in parts[1:]), parts[0][norm]) for norm in parts[0]}


def _with_pressure(form: BlockForm, squares: Squares) -> Squares:
    """The squares, with about those that a pressure and a stress have beside such a gradient."""
    if not form.space.pressure_size:
        return squares
    weights = form.block.values_inside(form.space.metric) if form.space.metric else 1.0
    return squares | dict.fromkeys((STRESS, PRESSURE), (_OF_METRIC * weights) ** 2 * squares["h1"])


def _driven_by_pressure(solution: Solution, form: BlockForm) -> Squares:
    """The squared round-off in u that is left where a pressure balances a large load."""
    assert solution.pressures is not None
    block, metric = form.block, form.space.metric
    weights = block.values_inside(metric) if metric else np.ones(len(block))
    stresses = _EPS**2 * form.measures * np.square(solution.pressures[block.cells]).sum(axis=1)
    drags, widths = solution.equation.misfit_weights(solution), solution.mesh.cell_diameters
    resistances = weights / widths[block.cells]
    if drags is not None:
        resistances += (drags * widths)[block.cells]
    return {
        "l2": stresses / resistances**2,
        "h1": stresses / weights**2,
        "energy": stresses / weights,
    }


def _pressure_noise(solution: Solution, form: BlockForm, squares: Squares) -> Squares:
    """The squared round-off in the norms that a pressure enters, given that in the others."""
    cells, moved = form.block.cells, solution.uncertainty.pressure_round_off
    assert solution.pressures is not None and moved is not None
    noise = np.square(_EPS * solution.pressures[cells]) + np.square(_MARGIN / FLOOR * moved[cells])
    total = _with_pressure(form, squares)[PRESSURE] + form.measures * noise.sum(axis=1)
    energy = squares["energy"]
    if solution.moduli is not None:
        moduli = np.abs(solution.moduli[cells, 0, 0])
        sizes = _squares(form, form.space.metrics(form.block), solution.cell_values[cells])["h1"]
        total += (_ROUNDINGS * _EPS / FLOOR * moduli) ** 2 * sizes
        energy = energy + _OF_DIVERGENCE**2 * moduli * squares["h1"]
    return {PRESSURE: total, STRESS: solution.mesh.dim * total, "energy": energy}


def _basic_noise(solution: Solution, form: BlockForm) -> Squares:
    """The squared round-off of a scalar in the L2, H1 and energy norms.

    Values of u are uncertain by eps |u|, and by its variation times the rounding of the shape. That
    grows with r, and beyond k = 9 with the size of u0's coefficients in monomials. A derivative
    magnifies it by k over the cell's width, and a face along the strong direction of the metric
    feels eps times the aspect. A nearly singular problem magnifies it further, which the solver
    measures. A weak Laplacian magnifies it as two derivatives do.
    """
    block, k = form.block, max(solution.degree, 1)
    placement, values = block.placement, solution.potential[block.cells]
    metrics = form.space.metrics(block)
    eps = _EPS * max((block.variant.r + 1) / (_PLAIN_R + 1), 1) ** form.space.field.order
    eps *= _GROWTH_WITH_K ** max(k - _PLAIN_K, 0) * solution.uncertainty.magnification
    warp = _WARP_MARGIN * solution.space.faces.warp / FLOOR
    steepness = np.einsum("nij,nij->n", placement.inverses, placement.inverses)  # |J⁻¹|²

    level = form.measures * (values[:, 0] ** 2 + solution.uncertainty.cancelled_size**2)
    varying = form.measures * np.einsum("na,na->n", values[:, 1:], values[:, 1:])
    of_values = eps**2 * (level + varying) + warp**2 * steepness * varying
    of_shape = eps**2 * _shape_rounding(placement) * varying
    rough = k**2 * (of_values + of_shape * (_ROUGH_SHARE**2 if block.stretched else 1.0))
    of_aspect = (eps / FLOOR) ** 2 * metrics.traces * metrics.inverse_traces * varying

    moved = solution.uncertainty.round_off.take(block.cells, axis=0) / FLOOR
    if block.stretched:  # Here it matters in which direction the response varies.
        response = _scalar_squares(form, metrics, _MARGIN_IF_STRETCHED * moved)
    elif block.slopes:
        response = _scalar_squares(form, metrics, _MARGIN * moved)
    else:
        squares = _MARGIN**2 * form.measures[:, None] * moved**2
        slopes = np.einsum("na->n", squares[:, 1:])
        response = {"l2": squares[:, 0] + slopes, "h1": steepness * slopes}
        response["energy"] = metrics.traces * slopes
    squared = {
        "l2": of_values + of_shape + response["l2"],
        "h1": steepness * rough + response["h1"],
        "energy": metrics.traces * (rough + of_aspect) + response["energy"],
    }
    if block.slopes:
        squared["energy"] = steepness**2 * rough + response["energy"]
    if not block.variant.k and (tensors := block.tensors()) is not None:
        # The response is constant on each cell, and shows no slope in the metric's weak direction.
        weakest = np.linalg.eigvalsh(tensors)[:, 0]
        squared["h1"] = np.maximum(squared["h1"], squared["energy"] / weakest)
    return squared


def _peak_over_mean(solution: Solution) -> float:
    """The maximum on a cell of a typical v0, over its root mean square: √dim P_k."""
    return float(np.sqrt(dimension(solution.mesh.dim, solution.degree)))


def _shape_rounding(placement: Placement) -> Floats:
    """The square of how far rounding moves each shape, in units of eps.

    Each coordinate is rounded by itself, so a thin cell along the axes is as sharp as a round one.
    Only shapes that are shared need the whole margin of `FLOOR`. The measure of an oblique needle
    cancels by as much as det J falls below Hadamard's bound.
    """
    dim, shifts = placement.centres.shape[1], placement.inverses * placement.centres[:, None]
    moved = dim * np.einsum("nij,nij->n", shifts, shifts)
    lengths = np.sqrt(np.einsum("nij,nij->ni", placement.maps, placement.maps))
    volumes = np.maximum(determinants(placement.maps / lengths[:, :, None]) ** 2, _EPS**2)
    own = (_OWN_SHAPE_MARGIN**2 * moved + 1 / volumes) / FLOOR**2
    return np.minimum(moved, (SAME_SHAPE / _EPS) ** 2) + own


def _squares(form: BlockForm, metrics: Metrics, values: Floats) -> Squares:
    """The squared norms of a v0, to a small factor."""
    count = form.space.components
    parts = [_scalar_squares(form, metrics, values[:, i::count]) for i in range(count)]
    return _with_pressure(form, _added(parts))


def _scalar_squares(form: BlockForm, metrics: Metrics, values: Floats) -> Squares:
    block = form.block
    polynomials = apply(block.element.cell_basis.mT, values)
    squares = {"l2": form.measures * np.einsum("na,na->n", values, values)}
    for norm, inverses in (("h1", block.placement.inverses), ("energy", metrics.roots.mT)):
        slopes = gradient_polynomials(polynomials, inverses, block.variant.k)
        squares[norm] = form.measures * np.einsum("ina,ina->n", slopes, slopes)
    if block.slopes:
        bends = [
            gradient_polynomials(own, block.placement.inverses, block.variant.k) for own in slopes
        ]
        squares["energy"] = form.measures * np.square(bends).sum(axis=(0, 1, 3))
    return squares


def _magnified(solution: Solution) -> float:
    """The response to round-off as a share of the solution, if it is far above eps; else 0."""
    moved, size = np.abs(solution.uncertainty.round_off).max(), solution.size
    return float(moved / size) if moved > ILL_CONDITIONED * size else 0.0


def warnings(solution: Solution, errors: dict[str, float], floors: dict[str, float]) -> list[str]:
    """A warning if floors far above the precision of u hide an error."""
    hides_error = any(error <= floors[norm] for norm, error in errors.items())
    share = _magnified(solution) if hides_error else 0.0
    if not share:
        return []
    statement = (
        f"round-off may reach {share:.0e} of the solution, and hides smaller errors. Very thin "
        "cells, strong anisotropy, Neumann conditions with little reaction, closed streamlines "
        "with little diffusion, or a nearby eigenvalue magnify it so."
    )
    return [Finding("magnified-round-off", solution.mesh.source, statement, size=share)]


def uncertain(
    solution: Solution, errors: dict[str, float], floors: dict[str, float]
) -> dict[str, str]:
    """A doubt for each error whose printed digits may be round-off.

    That is an error just above a floor that is magnified, or one below its floor that is too large
    to stand for zero.
    """

    def doubt(norm: str, reason: str) -> Finding:
        subject, source = f"{norm} {reason}", solution.mesh.source
        return Finding("round-off", source, f"the error in {subject}.", "", Kind.DOUBT, subject)

    near = _NEAR if _magnified(solution) else 1
    found: dict[str, str] = {
        norm: doubt(norm, "is close to round-off, so its last digits are uncertain")
        for norm, error in errors.items()
        if floors[norm] < error < near * floors[norm]
    }
    below = [norm for norm, error in errors.items() if error <= floors[norm]]
    if below:
        sizes, typical = norms_of(solution, solution.cell_values), _typical_norms(solution)
        for norm in below:
            size = sizes[basic_norm(norm)]
            if size <= floors[norm]:  # If u is constant, its gradient is no yardstick.
                size = max(size, typical[basic_norm(norm)])
            if errors[norm] > _NEGLIGIBLE * size:
                reason = "is not negligible, but round-off may be as large, so it is uncertain"
                found[norm] = doubt(norm, reason)
    return found


def norms_of(solution: Solution, values: Floats) -> dict[str, float]:
    """The basic norms, to a small factor, of a v0 that is given as u0 is."""
    parts = [
        _squares(form, form.space.metrics(form.block), values[form.block.cells])
        for form in solution.forms
    ]
    return _norms(solution, parts, values)


def _typical_norms(solution: Solution) -> dict[str, float]:
    """The basic norms of a function as large as u0 that varies across the domain."""
    width, parts = solution.mesh.width, []
    values = solution.cell_values + solution.uncertainty.cancelled_size
    for form in solution.forms:
        tensors = form.block.tensors()
        l2 = form.measures * np.square(values[form.block.cells]).sum(axis=1)
        traces = 1.0 if tensors is None else np.einsum("nii->n", tensors)
        energy = l2 * traces / width**solution.equation.order
        parts.append(_with_pressure(form, {"l2": l2, "h1": l2 / width**2, "energy": energy}))
    return _norms(solution, parts, values)


def _norms(solution: Solution, parts: list[Squares], values: Floats) -> dict[str, float]:
    """The norms of a v0 from their squares on every block, and `linf` from its values."""
    norms = {norm: float(np.sqrt(sum(part[norm].sum() for part in parts))) for norm in parts[0]}
    largest = float(np.sqrt(np.einsum("na,na->n", values, values).max()))
    return norms | {LINF: _peak_over_mean(solution) * largest}
