"""−div(a∇u) + b·∇u + cu = f, with the diffusion a, the convection b and the reaction c."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

from wgcli.core import Coefficients, Equation, Form, Image, Operator, cell_grad, grad, inner
from wgcli.core.equation import Approximation
from wgcli.core.forms import BlockForm
from wgcli.core.resonance import Resonance
from wgcli.equations.elliptic import checks
from wgcli.equations.elliptic.estimate.estimator import estimator, upwinding
from wgcli.equations.elliptic.estimate.scales import scales_of
from wgcli.equations.elliptic.upwind import upwind
from wgcli.findings import Finding
from wgcli.numerics.arrays import Floats
from wgcli.problem.law import Scalar, Tensor, Unknown, Vector


class Elliptic(Equation):
    name = "elliptic"
    keys: ClassVar = {
        "diffusion": Tensor(default=1, positive=True),
        "convection": Vector(default=0),
        "reaction": Scalar(default=0),
    }
    metric = "diffusion"
    normal_flux = "a∇u·n"
    has_estimator = True

    def flux(self, u: Unknown, c: Mapping[str, Any]) -> Any:
        """a∇u."""
        return c["diffusion"] @ u.gradient

    def lower_order(self, u: Unknown, c: Mapping[str, Any]) -> Any:
        """b·∇u + cu."""
        return c["convection"] @ u.gradient + c["reaction"] * u.value

    def form(self, u: Image, v: Image, c: Coefficients) -> Form:
        """Σ_T (a ∇w u, ∇w v)_T + (b·∇u0, v0)_T + (c u0, v0)_T, with upwinding on the faces."""
        diffusion = inner(grad(u), grad(v), c["diffusion"])
        convection = upwind(c["convection"]) + inner(cell_grad(u), v, c["convection"])
        return diffusion + convection + inner(u, v, c["reaction"])

    def examine(self, binding: Any) -> Iterable[Finding]:
        from wgcli.equations.elliptic.soundness import examine

        return examine(binding)

    def check(
        self, u: Approximation, operator: Operator, resonance: Resonance | None
    ) -> tuple[list[Finding], dict[str, float]]:
        findings, figures = [], {}
        if b := u.data.coefficients.get("convection"):
            figures["peclet"] = checks.largest_peclet(u, b)
        if resonance:
            numbers = checks.wave_numbers(u, resonance)
            findings += checks.unresolved_waves(u, numbers)
            if near := checks.near_eigenvalue(u, resonance.gap, numbers):
                findings += near
                figures["eigenvalue_gap"] = resonance.gap
        if b and b.varies and figures["peclet"] > 1:
            findings += checks.closed_streamlines(u, operator, b)
        return findings, figures

    def indicators(self, u: Approximation) -> tuple[Floats, float]:
        return estimator(u)

    def face_energy(self, u: Approximation, form: BlockForm) -> Floats | float:
        return upwinding(u, form)

    def misfit_weights(self, u: Approximation) -> Floats | None:
        return scales_of(u).mass if u.form.mass or u.form.flow else None
