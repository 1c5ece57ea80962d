"""The biharmonic equation Δ²u = f, which is that of a thin plate.

A function is {v0, vb, vn}, where vn is the slope across a face. cell/weak_laplacian.py defines Δw.
"""

from collections.abc import Mapping
from typing import Any, ClassVar

from wgcli.core import Coefficients, Equation, Field, Form, Image, inner, laplacian
from wgcli.method import DEFAULT_NORMS, LINF
from wgcli.problem.law import BoundaryType, Unknown
from wgcli.support.text import coordinate_names


class Biharmonic(Equation):
    name = "biharmonic"
    field = Field(derivative=laplacian)
    normal_flux = "its derivatives up to the third"
    boundary_types: ClassVar = {
        "clamped": BoundaryType("dirichlet", ("value", "slope")),
        "supported": BoundaryType("supported", ("value", "laplacian")),
    }
    symmetry = None
    lacks = ("time", "interfaces", "u")
    has_estimates = True
    norms = (*DEFAULT_NORMS, "l2_projected", LINF)

    def flux(self, u: Unknown, c: Mapping[str, Any]) -> Any:
        """The shear force −∇Δu."""
        return -u.laplacian_gradient

    def form(self, u: Image, v: Image, c: Coefficients) -> Form:
        """Σ_T (Δw u, Δw v)_T."""
        return inner(laplacian(u), laplacian(v))

    def example(self, dim: int) -> dict[str, Any]:
        """u = ∏ sin²(π x_i), which is clamped at 0 on the boundary of the unit box."""
        return {"exact": "*".join(f"sin(pi*{x})^2" for x in coordinate_names(dim))}
