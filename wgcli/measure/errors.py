"""The errors of any solution: of a steady problem, of one in time, or of an eigenvalue problem."""

from collections.abc import Sequence
from dataclasses import replace

from wgcli.errors import ConfigError
from wgcli.measure.error_integrals import Errors, measure_errors
from wgcli.measure.evolution import Evolution
from wgcli.measure.solution import Solution
from wgcli.measure.spectrum import Spectrum, eigenvalue_errors
from wgcli.method import ESTIMATOR, L2_MAX, eigenvalue_norms


def errors_of(solution: Solution, norms: Sequence[str]) -> Errors:
    """The named errors, against the exact solution or the true eigenvalues."""
    own = Errors({}, {}, None)
    if isinstance(solution, Spectrum):
        true_values = [value for value in solution.data.eigenvalues if value is not None]
        known = [*eigenvalue_norms(len(true_values)), ESTIMATOR]
        for norm in (norm for norm in norms if norm not in known):
            raise ConfigError(
                f"This eigenvalue problem has no norm '{norm}'. Choose from {', '.join(known)}. "
                "Errors need a list of the true eigenvalues, or else run_study estimates them."
            )
        own = eigenvalue_errors(solution, true_values, norms)
    elif L2_MAX in norms:
        if not (isinstance(solution, Evolution) and solution.largest_error):
            raise ConfigError(f"{L2_MAX} needs a problem in time, with an exact solution.")
        own = solution.largest_error
    others = [norm for norm in norms if norm not in own.values]
    return joined(measure_errors(solution, others), own, norms) if others else own


def joined(first: Errors, second: Errors, norms: Sequence[str]) -> Errors:
    """The errors of both, in the order of the norms."""
    names = ("values", "floors", "uncertain", "u_norms", "accuracy")
    both = {name: getattr(first, name) | getattr(second, name) for name in names}
    both["values"] = {norm: both["values"][norm] for norm in norms}
    return replace(first, **both)
