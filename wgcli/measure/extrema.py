"""The least and greatest value of a piecewise polynomial, by branch and bound.

On a simplex a polynomial lies below its largest Bernstein coefficient, and that bound tends to
the maximum as the simplex is halved.
"""

import numpy as np

from wgcli.cell.element import Element
from wgcli.cell.shapes import map_rule
from wgcli.numerics.arrays import Floats
from wgcli.numerics.polynomials import lattice, monomials
from wgcli.numerics.quadrature import halves
from wgcli.support.threads import map_chunks

_CANDIDATES = 128  # simplices followed at once; more are near the maximum only along a ridge
_MOST_HALVINGS = 24  # each cuts the gap between bound and value by 4, so these reach round-off
_ROUND_OFF = 1e-13  # of the best value: a bound that is no higher promises nothing


def _sample(simplices: Floats, polynomials: Floats, k: int) -> tuple[Floats, Floats]:
    """Values and Bernstein coefficients, (points, n, M), on simplices (n or 1, M, d + 1, d)."""
    points, to_bernstein = lattice(simplices.shape[-1], max(k, 1))
    powers = monomials(map_rule(simplices, points), k)
    if len(simplices) == 1:
        values = np.tensordot(polynomials, powers[:, 0], axes=1).transpose(2, 0, 1).copy()
    else:
        values = np.einsum("na,anmp->pnm", polynomials, powers, order="C")
    return values, np.tensordot(to_bernstein.T, values, axes=1)


def _best(bounds: Floats, above: float) -> np.ndarray:
    hopeful = np.flatnonzero(bounds > above)
    return hopeful[np.argsort(-bounds[hopeful], kind="stable")[:_CANDIDATES]]


def extrema(parts: list[tuple[Element, Floats]], k: int) -> tuple[float, float]:
    """For each block's element and its cells' polynomials in the monomials of ξ."""

    def survey(part: tuple[Element, Floats]) -> list[tuple[float, Floats, Floats, Floats]]:
        element, polynomials = part
        values, bernstein = _sample(element.simplices, polynomials, k)
        found = []
        for sign in (-1.0, 1.0):
            best, bounds = float((sign * values).max()), (sign * bernstein).max(axis=0)
            cell, piece = np.divmod(_best(bounds.ravel(), best), bounds.shape[1])
            simplices = element.simplices[cell % len(element.simplices), piece]
            found.append((best, bounds[cell, piece], simplices, sign * polynomials[cell]))
        return found

    low, high = (_maximum(found, k) for found in zip(*map_chunks(survey, parts), strict=True))
    return -low, high


def _maximum(found: tuple[tuple[float, Floats, Floats, Floats], ...], k: int) -> float:
    values, *columns = zip(*found, strict=True)
    best, (bounds, simplices, polynomials) = max(values), map(np.concatenate, columns)
    children = halves(simplices.shape[-1])
    for _ in range(_MOST_HALVINGS):
        chosen = _best(bounds, best + _ROUND_OFF * abs(best))
        if not len(chosen):
            break
        split = children @ simplices[chosen, None]
        sampled, bernstein = _sample(split, polynomials[chosen], k)
        best, bounds = max(best, float(sampled.max())), bernstein.max(axis=0).ravel()
        simplices = split.reshape(-1, *simplices.shape[1:])
        polynomials = np.repeat(polynomials[chosen], len(children), axis=0)
    return best
