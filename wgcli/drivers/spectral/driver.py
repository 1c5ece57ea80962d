"""The lowest λ with a_h(u, v) = λ (capacity u0, v0), with their eigenfunctions.

search.py finds the vectors. A verified solve for each then gives the eigenfunctions, and by
Rayleigh and Ritz the eigenvalues. Their residuals tell the accuracy of both.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence

from wgcli import cost
from wgcli.core import Posed, Space
from wgcli.core.conditions import Boundary
from wgcli.drivers.outcome import Clock, Watch, solution_of, with_further_source
from wgcli.drivers.spectral.inverse import Inverse, first_shift
from wgcli.drivers.spectral.search import BOUND, CLUSTER, MOST_RESTARTS, Pairs, all_largest, largest
from wgcli.errors import ConvergenceError, MethodError
from wgcli.findings import Finding, Kind
from wgcli.measure.sensitivity import Sensitivity
from wgcli.measure.solution import Solution
from wgcli.measure.spectrum import Spectrum
from wgcli.mesh.mesh import Mesh
from wgcli.method import Method
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import TINY, apply
from wgcli.problem.data import ProblemData
from wgcli.support.text import plural

_ROUND_OFF = 50 * float(np.finfo(float).eps)  # The cells' matrices move λ + s by this share.
_SETTLED = 1e-11  # A quick search must give each μ to this share, or is done again with care.
_FEW_RESTARTS = 12  # If ARPACK needs more, the eigenvalues may be too close for the shift.
_CLOSE = 0.5  # They are too close if the first unwanted μ is over this share of the largest.
_MOST_SHIFTS = 8  # Each shift is 20 times nearer to the lowest eigenvalue than the last.
_NO_FLOW = 1e-13  # A μ below this share of the inverse of the shift is round-off.
_BALANCED = 1e-6  # An integral below this share of its terms gives an eigenfunction no sign.


def solve(
    mesh: Mesh, data: ProblemData, method: Method, solver: str, watch: Watch, *, keep: bool = True
) -> Spectrum:
    """As many eigenvalues as the data ask for."""
    clock, wanted = Clock(), len(data.eigenvalues)
    space = Posed(data).space(mesh, method, keep=keep)
    is_flow = Posed(data).equation.is_flow  # Only the search tells how many a flow has.
    _check_count(space, space.mesh.n_cells * space.cell_size, wanted, is_bound=is_flow)
    cost.check_eigenfunctions(space.mesh, method, wanted, space.field.weight(mesh.dim))
    inverse = Inverse(data, space, solver, first_shift(data, space), watch)
    clock.end("assemble")
    try:
        try:
            pairs = all_largest(inverse, wanted, _FEW_RESTARTS)
        except ArpackNoConvergence:
            inverse = _nearer(data, inverse, watch)
            pairs = all_largest(inverse, wanted, MOST_RESTARTS)
        spectrum, share = _spectrum(data, inverse, pairs)
        if share > _SETTLED and not inverse.is_verified:
            inverse.is_verified = True
            spectrum, share = _spectrum(data, inverse, all_largest(inverse, wanted, MOST_RESTARTS))
    except ArpackError as error:
        raise ConvergenceError(
            f"{space.mesh.source}: the eigensolver did not converge ({error}). Ask for fewer "
            "eigenvalues, or look for extreme coefficients."
        ) from error
    clock.end("solve")
    return replace(spectrum, seconds=clock.seconds)


def _check_count(space: Space, count: int, wanted: int, is_bound: bool = False) -> None:
    if wanted > count:
        raise MethodError(
            f"{space.mesh.source}: with k = {space.method.k} there {'is' if count == 1 else 'are'} "
            f"{'at most' if is_bound else 'only'} {plural(count, 'eigenvalue')}, not {wanted}. "
            "Take a finer mesh or a higher k."
        )


def _nearer(data: ProblemData, inverse: Inverse, watch: Watch) -> Inverse:
    """The inverse with a shift so near the lowest eigenvalue that the wanted ones stand apart."""
    for _ in range(_MOST_SHIFTS):
        values = largest(inverse, len(data.eigenvalues) + 1, BOUND).values
        if values[-1] < _CLOSE * values[0]:
            break
        shift = inverse.shift - 1 / (values[0] * (1 + 5 * BOUND))
        inverse = Inverse(data, inverse.space, "auto", shift, watch)
    return inverse


def _spectrum(data: ProblemData, inverse: Inverse, pairs: Pairs) -> tuple[Spectrum, float]:
    """The eigenpairs, and the share of themselves by which the search leaves the μ uncertain."""
    wanted, vectors = len(data.eigenvalues), pairs.vectors
    if Posed(data).equation.is_flow:  # T vanishes on gradients, which are no velocities.
        count = int(np.count_nonzero(pairs.values * inverse.shift > _NO_FLOW))
        _check_count(inverse.space, count, wanted)
    factors = [
        _normalising_factor(inverse, z) / mu for z, mu in zip(vectors.T, pairs.values, strict=True)
    ]
    functions = [
        _eigenfunction(data, inverse, z * own) for z, own in zip(vectors.T, factors, strict=True)
    ]
    images = np.column_stack([inverse.vector(u.cell_values) for u in functions]) / factors
    matrix = np.linalg.solve(vectors.T @ vectors, vectors.T @ images)
    found = np.linalg.eigvals((matrix + matrix.T) / 2 if inverse.is_symmetric else matrix)
    values = -np.sort(-found.real)[:wanted]

    # For a symmetric T, an eigenvalue is out by the residual's square over its gap to the rest.
    residual = float(np.linalg.norm(images - vectors @ matrix))
    gaps = np.maximum(values - pairs.rest, residual) if inverse.is_symmetric else residual
    unsettled = residual**2 / (gaps + TINY) / values
    shares = unsettled + _ROUND_OFF * values[0] / values
    shares += [_moved(inverse, u) for u in functions[:wanted]]
    eigenvalues = 1 / values - inverse.shift
    accuracy = shares / values + _ROUND_OFF * abs(inverse.shift)

    finished = []
    for index, u in enumerate(functions[:wanted]):
        distances = np.abs(np.append(pairs.values, pairs.rest) - values[index])
        gap = distances[distances > CLUSTER * values[index]].min()
        left = (images[:, index] - values[index] * vectors[:, index]) * values[index] / gap
        statement = "the eigensolver has left the last digits of an eigenfunction unsettled."
        reason = Finding("eigenfunction-unsettled", u.mesh.source, statement, kind=Kind.DOUBT)
        moved = inverse.cell_values(left * factors[index])
        u = replace(u, uncertainty=u.uncertainty.with_unsettled(moved, u.size, reason))
        masses = inverse.implicit.masses
        finished.append(with_further_source(u, eigenvalues[index] * u.cell_values, masses))
    first = replace(
        finished[0], warnings=(*finished[0].warnings, *_complex(inverse.space, found, shares))
    )
    spectrum = Spectrum.of(
        first, eigenvalues=eigenvalues, eigenvalue_accuracy=accuracy, eigenfunctions=tuple(finished)
    )
    return spectrum, float(unsettled.max())


def _normalising_factor(inverse: Inverse, z: Floats) -> float:
    """What gives z the norm 1 on the true domain, and a positive integral or largest mean."""
    space, u0 = inverse.space, inverse.cell_values(z)
    square = np.vdot(apply(inverse.implicit.masses, u0), space.true_moments(u0))
    integrals = space.mesh.cell_measures * u0[:, 0]
    has_sign = abs(integrals.sum()) > _BALANCED * np.abs(integrals).sum()
    sign = integrals.sum() if has_sign else u0.flat[np.abs(u0).argmax()]
    return float(np.copysign(1.0, sign) / np.sqrt(square))


def _eigenfunction(data: ProblemData, inverse: Inverse, z: Floats) -> Solution:
    """The verified solution for the load of z."""
    space, operator = inverse.space, inverse.operator
    none: list[Floats] = [np.zeros((space.mesh.n_cells, space.cell_size // space.components + 1))]
    given = replace(inverse.load(z), sources=none * space.components)
    boundary = Boundary(space.face_zeros())
    solve = Sensitivity(operator, None, given, boundary, operator.solve(given.load, boundary))
    return solution_of(data, inverse.implicit.steady_forms, solve)


def _moved(inverse: Inverse, u: Solution) -> float:
    """By what share round-off and the integrals of the coefficients may move the function's μ."""
    own = u.uncertainty
    moved = np.abs(own.round_off) + (own.shift.values if own.shift else 0.0)
    return float(np.linalg.norm(inverse.vector(moved)))


def _complex(space: Space, found: np.ndarray, shares: Floats) -> list[Finding]:
    """A warning if the curves have split a double eigenvalue into a complex pair."""
    share = float(np.abs(found.imag / found.real).max())
    if share <= shares.max():
        return []
    statement = (
        "along curves the scheme is not quite symmetric, and has split a multiple eigenvalue into "
        f"a complex pair. The real parts are given, and the imaginary ones are {share:.1e} of them."
    )
    return [Finding("complex-pair", space.mesh.source, statement, size=share)]
