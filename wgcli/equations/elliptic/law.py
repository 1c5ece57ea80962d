"""The coefficients and the terms of −div(a∇u) + b·∇u + cu = f."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

from wgcli.findings import Finding
from wgcli.problem.law import Law, Scalar, Tensor, Unknown, Vector


class EllipticLaw(Law):
    """−div(a∇u) + b·∇u + cu = f, with the diffusion a, the convection b and the reaction c."""

    name = "elliptic"
    keys: ClassVar = {
        "diffusion": Tensor(default=1, positive=True),
        "convection": Vector(default=0),
        "reaction": Scalar(default=0, search_negative=True),
    }
    normal_flux = "a∇u·n"

    def flux(self, u: Unknown, c: Mapping[str, Any]) -> Any:
        """a∇u."""
        return c["diffusion"] @ u.gradient

    def lower_order(self, u: Unknown, c: Mapping[str, Any]) -> Any:
        """b·∇u + cu."""
        return c["convection"] @ u.gradient + c["reaction"] * u.value

    def examine(self, binding: Any) -> Iterable[Finding]:
        from wgcli.equations.elliptic.soundness.examination import examine

        return examine(binding)
