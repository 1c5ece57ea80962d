"""What a reference indicates of its own error, for each equation."""

import numpy as np

from wgcli.core.projection import inside_cells
from wgcli.equations.elliptic.estimate.hidden_layers import no_layers
from wgcli.equations.elliptic.estimate.indicated import Indicated, indicated_error, parts_of_root
from wgcli.measure import decay
from wgcli.measure.solution import Solution
from wgcli.method import LINF, PRESSURE
from wgcli.numerics.arrays import Floats

_OF_STRESS = 0.3  # The error of a pressure has up to this share of that of the viscous stress.


def indicated_by(u: Solution) -> Indicated:
    """By the estimator of the elliptic equation, or else by the decay of the coefficients."""
    if u.equation.has_estimator:
        return indicated_error(u)
    mesh, sizes = u.mesh, decay.error_sizes(u)
    slopes = sizes * decay.steepness(u)
    parts = {
        "l2": parts_of_root(mesh.cell_measures * sizes**2),
        "h1": parts_of_root(mesh.cell_measures * slopes**2),
        LINF: sizes * np.sqrt(u.space.cell_size / u.space.components),
    }
    if u.pressures is not None:
        own = decay.missing_terms(u.pressures[:, :, None], mesh.dim, u.method.pressure_k)
        of_stress = _OF_STRESS * inside_cells(u.space, u.space.metric) * slopes
        parts[PRESSURE] = parts_of_root(mesh.cell_measures * (own + of_stress) ** 2)
    none: dict[str, Floats] = {norm: np.zeros(mesh.n_cells) for norm in parts}
    integral = 0.0 if u.space.shape else u.integral
    energies = decay.error_energies(u, sizes)
    return Indicated(no_layers(mesh.dim), energies, parts, none, 0.0, integral, dominated=1.0)


def squared_indicators(u: Solution) -> Floats:
    """About the energy of the error on each cell."""
    if u.equation.has_estimator:
        return np.square(u.indicators())
    return decay.error_energies(u, decay.error_sizes(u))
