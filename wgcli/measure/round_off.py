"""The size below which an error is round-off. The factors bound what patch tests leave."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from wgcli.cell.metric import Metrics
from wgcli.cell.shapes import SAME_SHAPE, Placement
from wgcli.core.forms import BlockForm
from wgcli.core.function import gradient_polynomials
from wgcli.findings import Finding, Kind
from wgcli.measure.solution import Solution
from wgcli.method import ESTIMATOR, LINF, NATURAL
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import apply, determinants
from wgcli.support.threads import map_chunks

_EPS = np.finfo(float).eps
FLOOR = 200.0  # times the noise
_MARGIN = 3.0  # times the solver's response to round-off
_MARGIN_IF_STRETCHED = 30.0  # where patch tests leave up to 7 times that response
_ON_SHORT_FACES = 1e5  # the square root of the guard's weight, inverted
_WARP_MARGIN = 3  # times the warp of the faces
_OWN_SHAPE_MARGIN = 2  # times the rounding of the coordinates, where no shape stands for another
_ROUGH_SHARE = 0.1  # of the blur of stretched cells: the rest is smooth, and spares the gradient
_PLAIN_R = 2  # beyond this r, round-off grows as r + 1
_PLAIN_K, _GROWTH_WITH_K = 9, 3.0  # beyond this k, by this factor with each degree

_WITH_LOWER_ORDERS = (NATURAL, ESTIMATOR)

_ILL_CONDITIONED = 1e-9  # of the solution: a response to round-off far above eps is explained
# Round-off that is so magnified is smooth, and adds to an error in full. An error is then in doubt
# up to this many times its floor.
_NEAR = 30
_NEGLIGIBLE = 1e-6  # of the solution: a larger error is not that of an exact solution

# The errors and the accuracy of the other figures need the same noise, block by block.
_KNOWN: WeakKeyDictionary[Solution, dict[BlockForm, Floats]] = WeakKeyDictionary()


def noise(solution: Solution, form: BlockForm, norms: Sequence[str]) -> Floats:
    """Each cell's part of the squared round-off in each norm, (n, norms).

    The parts add up, but in `linf` the largest counts.
    """
    known = _KNOWN.setdefault(solution, {})
    if (three := known.get(form)) is None:
        three = known[form] = _noise(solution, form)
    pointwise = _peaking(solution) ** 2 * three[:, 0] / form.measures
    found = np.column_stack([three, pointwise])[:, [column(norm) for norm in norms]]
    own = [i for i, norm in enumerate(norms) if norm in _WITH_LOWER_ORDERS]
    if own and (weights := solution.equation.misfit_weights(solution)) is not None:
        found[:, own] += weights[form.block.cells, None] * three[:, :1]
    return found


def _noise(solution: Solution, form: BlockForm) -> Floats:
    """Each cell's part, (n, 3), of the squared round-off in the L2, H1 and energy norms.

    Values of u are uncertain by eps |u|, and by its variation times the `_blur` of the shape. That
    grows with r, and beyond k = 9 with the size of u0's coefficients in monomials. A derivative
    magnifies it by k over the cell's width, and a face along the strong direction of the metric
    feels eps times the aspect. A nearly singular problem magnifies it further, which the solver
    measures.
    """
    block, k = form.block, max(solution.method.k, 1)
    placement, values = block.placement, solution.cell_values[block.cells]
    metrics = form.space.metrics(form.block)
    eps = _EPS * max((block.variant.r + 1) / (_PLAIN_R + 1), 1)
    eps *= _GROWTH_WITH_K ** max(k - _PLAIN_K, 0)
    steepness = np.einsum("nij,nij->n", placement.inverses, placement.inverses)
    varying = form.measures * np.einsum("na,na->n", values[:, 1:], values[:, 1:])
    warp = _WARP_MARGIN * solution.space.faces.warp / FLOOR
    plain = (
        eps**2
        * (form.measures * (values[:, 0] ** 2 + solution.uncertainty.cancelled_size**2) + varying)
        + warp**2 * steepness * varying
    )
    blurred = eps**2 * _blur(placement) * varying
    rough = k**2 * (plain + blurred * (_ROUGH_SHARE**2 if block.stretched else 1.0))
    tilted = (eps / FLOOR) ** 2 * metrics.traces * metrics.inverse_traces * varying
    found = np.column_stack([plain + blurred, steepness * rough, metrics.traces * (rough + tilted)])
    moved = solution.uncertainty.round_off.take(block.cells, axis=0) / FLOOR
    if block.stretched:  # where it matters in which direction the response varies
        return found + _squares(form, metrics, _MARGIN_IF_STRETCHED * moved)
    squares = _MARGIN**2 * form.measures[:, None] * moved**2
    slopes = np.einsum("na->n", squares[:, 1:])
    added = [squares[:, 0] + slopes, steepness * slopes, metrics.traces * slopes]
    return found + np.column_stack(added)


def _peaking(solution: Solution) -> float:
    """The maximum on a cell of a typical v0, over its root mean square: √dim P_k."""
    return float(np.sqrt(solution.cell_values.shape[1]))


def _blur(placement: Placement) -> Floats:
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


def _squares(form: BlockForm, metrics: Metrics, values: Floats) -> Floats:
    """The squares of the three norms of a v0 on each cell, (n, 3), to a small factor."""
    block = form.block
    polynomials = apply(block.element.cell_basis.mT, values)
    squares = [np.einsum("na,na->n", values, values)]
    for inverses in (block.placement.inverses, metrics.roots.mT):
        slopes = gradient_polynomials(polynomials, inverses, block.variant.k)
        squares.append(np.einsum("ina,ina->n", slopes, slopes))
    return form.measures[:, None] * np.column_stack(squares)


def column(norm: str) -> int:
    """Which of the L2, H1, energy and maximum norms this one is like."""
    return {"l2": 0, "h1": 1, LINF: 3}.get(norm.split("_")[0], 2)


def floors(solution: Solution, noises: list[Floats], norms: Sequence[str]) -> dict[str, float]:
    """From the `noise` of every block."""
    parts, is_maximum = np.concatenate(noises), [norm == LINF for norm in norms]
    sizes = FLOOR * np.sqrt(np.where(is_maximum, parts.max(axis=0), parts.sum(axis=0)))
    found = dict(zip(norms, sizes.tolist(), strict=True))
    if "h1_discrete" in found and solution.degrees.short_faces:
        found["h1_discrete"] *= _ON_SHORT_FACES
    return found


def floors_of(solution: Solution, norms: Sequence[str]) -> dict[str, float]:
    """The sizes at or below which an error of this solution is round-off."""
    noises = map_chunks(lambda form: noise(solution, form, norms), solution.forms)
    return floors(solution, noises, norms)


def _magnified(solution: Solution) -> float:
    """The response to round-off as a share of the solution, if it is far above eps; else 0."""
    moved, size = np.abs(solution.uncertainty.round_off).max(), solution.size
    return float(moved / size) if moved > _ILL_CONDITIONED * size else 0.0


def warnings(solution: Solution, errors: dict[str, float], floors: dict[str, float]) -> list[str]:
    """For floors far above the precision of u, if they hide an error."""
    if any(errors[norm] <= floors[norm] for norm in floors) and (share := _magnified(solution)):
        statement = (
            f"round-off may reach {share:.0e} of the solution, and hides smaller errors. Very thin "
            "cells, strong anisotropy, Neumann conditions with little reaction, closed streamlines "
            "with little diffusion, or a nearby eigenvalue magnify it so."
        )
        return [Finding("magnified-round-off", solution.mesh.source, statement, size=share)]
    return []


def uncertain(
    solution: Solution, errors: dict[str, float], floors: dict[str, float]
) -> dict[str, str]:
    """For each norm whose printed digits round-off puts in doubt, a sentence that says so.

    That is an error just above a floor that is magnified, or one below its floor that is too large
    to stand for zero.
    """
    near = _NEAR if _magnified(solution) else 1
    found = {
        norm: "is close to round-off, so its last digits are uncertain"
        for norm, floor in floors.items()
        if floor < errors[norm] < near * floor
    }
    if below := [norm for norm, floor in floors.items() if errors[norm] <= floor]:
        sizes, flat = norms_of(solution, solution.cell_values), _flat_norms(solution)
        for norm in below:
            size = sizes[column(norm)]
            if size <= floors[norm]:  # u may be constant, and its gradient no yardstick
                size = max(size, flat[column(norm)])
            if errors[norm] > _NEGLIGIBLE * size:
                found[norm] = "is not negligible, but round-off may be as large, so it is uncertain"
    return {
        norm: Finding(
            "round-off",
            solution.mesh.source,
            f"the error in {norm} {reason}.",
            kind=Kind.DOUBT,
            subject=f"{norm} {reason}",
        )
        for norm, reason in found.items()
    }


def norms_of(solution: Solution, values: Floats) -> Floats:
    """The four norms, to a small factor, of a v0 that is given as u0 is."""
    squares = np.zeros(3)
    for form in solution.forms:
        metrics = form.space.metrics(form.block)
        squares += _squares(form, metrics, values[form.block.cells]).sum(axis=0)
    return np.append(np.sqrt(squares), _largest(solution, values))


def _largest(solution: Solution, values: Floats) -> float:
    """max |v0|, to a small factor."""
    return _peaking(solution) * float(np.sqrt(np.einsum("na,na->n", values, values).max()))


def _flat_norms(solution: Solution) -> Floats:
    """The four norms of a function as large as u0 that varies across the domain."""
    width, squares = np.ptp(solution.mesh.points, axis=0).max(), np.zeros(3)
    values = solution.cell_values + solution.uncertainty.cancelled_size
    for form in solution.forms:
        tensors = form.space.tensors(form.block)
        l2 = form.measures * np.square(values[form.block.cells]).sum(axis=1)
        traces = 1.0 if tensors is None else np.einsum("nii->n", tensors)
        squares += l2.sum(), l2.sum() / width**2, (l2 * traces).sum() / width**2
    return np.append(np.sqrt(squares), _largest(solution, values))
