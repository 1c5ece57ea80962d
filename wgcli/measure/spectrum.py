"""The lowest eigenvalues with their eigenfunctions, and their errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wgcli.findings import Finding, Kind
from wgcli.measure.accuracy import shows
from wgcli.measure.error_integrals import Errors
from wgcli.measure.solution import Solution
from wgcli.method import eigenvalue_norms
from wgcli.numerics.arrays import Floats

_MARGIN = 3  # An error below so many times the accuracy of its eigenvalue is round-off.
_NEGLIGIBLE = 1e-6  # An error above this share of the largest eigenvalue cannot stand for zero.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Spectrum(Solution):
    """The first eigenfunction, which holds the others and all the eigenvalues.

    Each eigenfunction has (capacity u0, u0) = 1, and is the solution for the source λ capacity u0.
    """

    eigenvalues: Floats  # They rise, and a multiple one comes as often as its multiplicity.
    eigenvalue_accuracy: Floats  # Each may be so far from that of the scheme itself.
    eigenfunctions: tuple[Solution, ...]

    @cached_property
    def _estimator(self) -> tuple[Floats, float]:
        """η_T² is the sum of the eigenfunctions', and estimates the eigenvalues' errors."""
        parts = [own.indicators() for own in self.eigenfunctions]
        error = sum(own.estimator_accuracy for own in self.eigenfunctions)
        return np.linalg.norm(parts, axis=0), error


def eigenvalue_errors(u: Spectrum, limits: Sequence[float], norms: Sequence[str]) -> Errors:
    """|λ_h − λ| for those of `lambda1`, `lambda2`, … that are among the norms."""
    errors = Errors({}, {}, None)
    largest = float(np.abs(u.eigenvalues).max())
    for index, norm in enumerate(eigenvalue_norms(len(limits))):
        if norm not in norms:
            continue
        error, accuracy = abs(u.eigenvalues[index] - limits[index]), u.eigenvalue_accuracy[index]
        errors.values[norm], errors.floors[norm] = float(error), float(_MARGIN * accuracy)
        errors.u_norms[norm] = (
            abs(limits[index]) if abs(limits[index]) > errors.floors[norm] else np.nan
        )
        if shows(accuracy, error, 0.0):
            errors.accuracy[norm] = float(accuracy)
        own = u.eigenfunctions[index]
        shift = own.uncertainty.shift
        if own.data.doubts or (shift and shift.unbounded):
            errors.uncertain[norm] = own.uncertain
        elif _NEGLIGIBLE * largest < error <= errors.floors[norm]:
            statement = f"the error in {norm} is not negligible, but round-off may be as large."
            errors.uncertain[norm] = Finding("round-off", u.mesh.source, statement, kind=Kind.DOUBT)
    return errors
