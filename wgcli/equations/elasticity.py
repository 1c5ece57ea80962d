"""Linear elasticity, −div σ = f with σ = 2μ ε(u) + λ div u I, in a form that does not lock.

The weak strain ε_w is the symmetric part of the weak gradient in P_r, and div_w is the weak
divergence in P_k. Then the error of a solution that is free of divergence does not depend on λ.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from wgcli.core import (
    DIM,
    Coefficients,
    Equation,
    Field,
    Form,
    Image,
    dilation,
    inner,
    rigid_motions,
    strain,
)
from wgcli.method import DEFAULT_NORMS, PRESSURE, STRESS, VECTOR_NORMS
from wgcli.numerics.arrays import Floats, Ints
from wgcli.problem.data import ProblemData
from wgcli.problem.definition import refusal
from wgcli.problem.law import WITH_SLIP, Bound, Law, Scalar, Unknown

_ROUND_OFF = 1e-15  # A margin that may be 0 gains this, since a bound's must be positive.


@dataclass(eq=False)
class Elasticity(Equation):
    """A material that is given by Lamé's constants."""

    plane: str | None = None

    name = "elasticity"
    keys: ClassVar = {"mu": Scalar(default=1, positive=True), "lambda": Scalar(default=1)}
    options: ClassVar = {"plane": ("strain", "stress")}
    field = Field((DIM,), strain, rigid_motions, has_pressure=True)
    metric = "mu"
    boundary_types, symmetry = WITH_SLIP, "slip"
    lacks = ("time",)
    has_estimates = True
    norms, default_norms = (*VECTOR_NORMS, STRESS, PRESSURE), (*DEFAULT_NORMS, STRESS)

    def flux(self, u: Unknown, c: Mapping[str, Any]) -> Any:
        """σ = 2μ ε(u) + λ div u I."""
        c = self.weights(c) or c
        return self.stress(c["mu"], u.gradient, -c["lambda"] * np.trace(u.gradient))

    def form(self, u: Image, v: Image, c: Coefficients) -> Form:
        """Σ_T (2μ ε_w u, ε_w v)_T + (λ div_w u, div_w v)_T."""
        return 2 * inner(strain(u), strain(v), c["mu"]) + dilation(u, v, c["lambda"])

    def stress(self, metric: Any, gradient: Any, pressure: Any) -> Any:
        """σ = 2μ ε(u) − pI."""
        identity = np.eye(len(gradient), dtype=int)
        return metric * (gradient + gradient.swapaxes(0, 1)) - np.multiply.outer(identity, pressure)

    def exact_pressure(self, data: ProblemData, x: Floats, cells: Ints, gradient: Floats) -> Floats:
        """p = −λ div u."""
        return -data.coefficients["lambda"](x, cells) * np.trace(gradient)

    def weights(self, c: Mapping[str, Any]) -> Mapping[str, Any]:
        """In plane stress, σ_zz = 0 puts 2λμ / (λ + 2μ) in the place of λ."""
        if self.plane != "stress":
            return {}
        return {"mu": c["mu"], "lambda": 2 * c["lambda"] * c["mu"] / (c["lambda"] + 2 * c["mu"])}

    def bounds(self, dim: int) -> Iterable[Bound]:
        self._check_plane(dim)
        d = 3 if self.plane == "stress" else dim
        remedy = f"The bulk modulus, lambda + 2*mu/{d}, must be positive."
        return [Bound(("lambda", "mu"), lambda lam, mu: d * lam + 2 * mu, remedy)]

    def _check_plane(self, dim: int) -> None:
        if self.plane and dim != 2:
            raise refusal(("plane",), f"it is for 2D, but the mesh is {dim}D. Remove this key.")

    @property
    def config_keys(self) -> tuple[str, ...]:
        return (*Elasticity.keys, *ByYoung.keys, *self.options)

    def stated_by(self, values: Mapping[str, Any]) -> Law:
        by_lame, by_young = (
            [key for key in own.keys if key in values] for own in (Elasticity, ByYoung)
        )
        if by_lame and by_young:
            raise refusal(
                (by_young[0],),
                f"it does not go with {by_lame[0]}. Give mu and lambda, or young and poisson.",
            )
        return (ByYoung if by_young else Elasticity)(values.get("plane"))


class ByYoung(Elasticity):
    """A material that is given by Young's modulus E and Poisson's ratio ν."""

    keys: ClassVar = {"young": Scalar(positive=True), "poisson": Scalar()}

    def weights(self, c: Mapping[str, Any]) -> Mapping[str, Any]:
        """μ = E / 2(1 + ν), and λ = 2μν / (1 − 2ν), or in plane stress 2μν / (1 − ν)."""
        young, nu = c["young"], c["poisson"]
        mu = young / (2 * (1 + nu))
        return {"mu": mu, "lambda": 2 * mu * nu / (1 - (nu if self.plane == "stress" else 2 * nu))}

    def bounds(self, dim: int) -> Iterable[Bound]:
        self._check_plane(dim)
        slack, remedy = _ROUND_OFF, "Poisson's ratio must be above -1, and at most 0.5."
        if self.plane != "stress":
            slack = 0.0
            remedy = (
                "Poisson's ratio must be above -1 and below 0.5. For an incompressible solid, "
                "0.49999999 will do."
            )
        yield Bound(("poisson",), lambda nu: 1 + nu, remedy)
        yield Bound(("poisson",), lambda nu: 1 + slack - 2 * nu, remedy)
        if dim > 3:
            remedy = f"In {dim}D, Poisson's ratio must be above -1/{dim - 2}."
            yield Bound(("poisson",), lambda nu: 1 + (dim - 2) * nu, remedy)
