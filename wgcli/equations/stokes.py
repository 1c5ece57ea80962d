"""Stokes and Brinkman flow: −div(ν∇u) + cu + ∇p = f and div u = 0.

The pressure lies in P_k, and the weak divergence vanishes against it. The load is that of
core/robust_load.py, so that the velocity does not feel the pressure.
"""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import numpy as np

from wgcli import method
from wgcli.core import (
    DIM,
    Coefficients,
    Equation,
    Field,
    Form,
    Image,
    grad,
    incompressibility,
    inner,
)
from wgcli.core.equation import Approximation
from wgcli.core.operator import Operator
from wgcli.core.projection import inside_cells
from wgcli.core.resonance import Resonance
from wgcli.findings import Finding
from wgcli.numerics.arrays import Floats, Ints
from wgcli.problem.data import ProblemData
from wgcli.problem.definition import refusal
from wgcli.problem.law import PRESSURE, WITH_SLIP, Bound, Scalar, Unknown
from wgcli.support.text import coordinate_names

# From this c h²/ν on, the velocity's error is several times that for a large ν.
_MOST_DRAG = 100


class Stokes(Equation):
    name = "stokes"
    keys: ClassVar = {
        "viscosity": Scalar(default=1, positive=True),
        "reaction": Scalar(default=0),
        "pressure": PRESSURE,
    }
    field = Field((DIM,), has_pressure=True)
    metric = "viscosity"
    normal_flux = "(ν∇u − pI)n"
    boundary_types, symmetry = WITH_SLIP, "slip"
    is_flow = has_estimates = True
    norms = (*method.VECTOR_NORMS, "energy_projected", method.TRIPLE_BAR, method.PRESSURE)
    default_norms = (*method.DEFAULT_NORMS, method.PRESSURE)

    def flux(self, u: Unknown, c: Mapping[str, Any]) -> Any:
        """ν∇u − pI."""
        return c["viscosity"] * u.gradient - c["pressure"] * np.eye(len(u.value), dtype=int)

    def lower_order(self, u: Unknown, c: Mapping[str, Any]) -> Any:
        """cu."""
        return c["reaction"] * u.value

    def form(self, u: Image, v: Image, c: Coefficients) -> Form:
        """Σ_T (ν ∇w u, ∇w v)_T + (c u0, v0)_T − (p, div_w v)_T, with (div_w u, q)_T = 0."""
        viscous = inner(grad(u), grad(v), c["viscosity"])
        return viscous + inner(u, v, c["reaction"]) + incompressibility(u, v)

    def exact_pressure(self, data: ProblemData, x: Floats, cells: Ints, gradient: Floats) -> Floats:
        return data.pressure(x, cells) if data.pressure else np.zeros(x.shape[1:])

    def misfit_weights(self, u: Approximation) -> Floats | None:
        """The reaction."""
        reaction = u.data.coefficients.get("reaction")
        return None if reaction is None else inside_cells(u.space, reaction)

    def check(
        self, u: Approximation, operator: Operator, resonance: Resonance | None
    ) -> tuple[list[Finding], dict[str, float]]:
        """Warn where the drag, which ub does not feel, far outweighs the viscosity within a cell.

        Over a time T, the term ρ ∂u/∂t acts as a drag of ρ/T.
        """
        data = u.data
        drags = inside_cells(u.space, data.coefficients.get("reaction"), default=0.0)
        if data.timeline:
            drags += inside_cells(u.space, data.capacity) / data.timeline.end
        ratios = drags * u.mesh.cell_diameters**2 / inside_cells(u.space, u.space.metric)
        if (ratio := float(ratios.max())) <= _MOST_DRAG:
            return [], {}
        statement = (
            f"the reaction or the inertia outweighs the viscosity {ratio:.2g} times within a cell. "
            "The scheme then loses its order, and the velocity may be far off."
        )
        widest = u.mesh.cell_diameters[ratios.argmax()] * np.sqrt(_MOST_DRAG / ratio)
        remedy = f"Take h below {widest:.2g} there."
        return [Finding("unresolved-drag", u.mesh.source, statement, remedy, size=ratio)], {}

    def bounds(self, dim: int) -> Iterable[Bound]:
        if dim == 1:
            raise refusal(("equation",), "a flow in 1D is constant. Take a mesh in 2D or 3D.")
        return ()

    def example(self, dim: int) -> dict[str, Any]:
        """u = (∂/∂y, −∂/∂x, 0, …) ∏ sin²(π x_i) / π, and p = cos(πx)."""
        x, y, *others = coordinate_names(dim)
        rest = "".join(f"*sin(pi*{z})^2" for z in others)
        swirl = [f"sin(pi*{x})^2*sin(2*pi*{y}){rest}", f"-sin(2*pi*{x})*sin(pi*{y})^2{rest}"]
        return {"exact": swirl + [0] * len(others), "pressure": f"cos(pi*{x})"}

    def examine(self, binding: Any) -> Iterable[Finding]:
        from wgcli.problem.on_mesh.soundness.divergence import check_solenoidal

        check_solenoidal(binding)
        return ()
