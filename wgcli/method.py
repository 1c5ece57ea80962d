"""The choice of degrees and scheme. Light to import, so that configs can be checked first."""

from __future__ import annotations

import re
from dataclasses import dataclass
from numbers import Integral, Real

from wgcli.errors import MethodError
from wgcli.findings import Finding
from wgcli.support.arguments import checked
from wgcli.support.text import plain_dashes


@dataclass(frozen=True)
class Scheme:
    """How a scheme differs from the paper's."""

    projected: bool = False  # Whether the weak gradient sees Q_b v0 on the faces, and not v0.
    stabilized: bool = False  # Whether it has a stabilizer. Then `r: auto` means k − 1.


SCHEMES = {
    "auto-stabilized": Scheme(),
    "projected": Scheme(projected=True),
    "stabilized": Scheme(projected=True, stabilized=True),
}
# Faces along a curve stand for that curve, or else are themselves the boundary or the interface.
GEOMETRIES = ("curved", "flat")
ESTIMATOR = "estimator"  # This is the only norm that needs no exact solution.
NATURAL = "natural"  # The estimator aims at this error, which is measured only for the effectivity.
LINF = "linf"  # This is the only norm that is no integral.
NORMS = ("l2", "h1", "energy", "h1_discrete", "l2_projected", "energy_projected", LINF, ESTIMATOR)
DEFAULT_NORMS = ("l2", "h1", "energy")
MOST_K = 12  # Beyond this, round-off in the cell polynomials outgrows their errors.
MOST_DEGREE = 60  # This bounds a prescribed r against absurd input, far past any degree that pays.

_RELATIVE = re.compile(r"k([+-]\d{1,3})?")


def _degree(name: str, given: int | str, k: int, forms: str) -> int:
    """The number that an integer, `k`, `k+N` or `k-N` stands for."""
    text = plain_dashes(str(given)).replace(" ", "")
    if match := _RELATIVE.fullmatch(text):
        return k + int(match[1] or 0)
    if not re.fullmatch(r"[+-]?\d{1,9}", text):
        raise MethodError(f"{name} = {given!r} is not a degree. Give {forms}.")
    return int(text)


@dataclass(frozen=True, init=False)
class Method:
    """P_k in the cells, P_q on the faces, and the weak gradient in [P_r]^d.

    `q` is an integer, "k" or "k-N". `r` is "auto", "paper", an integer or "k+N".
    `quadrature` is the least degree of the rules for the data and the errors. With the `geometry`
    "flat", the problem is posed on the flat faces, and not on the curves that they stand for.
    """

    k: int
    q: int
    r: int | str
    scheme: str
    quadrature: int | None
    geometry: str

    @checked()
    def __init__(
        self,
        k: int = 1,
        q: int | str = "k",
        r: int | str = "auto",
        scheme: str = "auto-stabilized",
        quadrature: int | None = None,
        geometry: str = "curved",
    ) -> None:
        if isinstance(k, bool) or not isinstance(k, Integral) or not 0 <= k <= MOST_K:
            raise MethodError(f"k = {k!r} is not a degree. Give an integer, 0 to {MOST_K}.")
        q = _degree("q", q, k, "an integer, k or k-1")
        if not 0 <= q <= k:
            raise MethodError(f"q = {q} with k = {k}: the face degree must be from 0 to k.")
        if not isinstance(scheme, str) or scheme not in SCHEMES:
            raise MethodError(f"Unknown scheme {scheme!r}. Choose from {', '.join(SCHEMES)}.")
        if k == 0 and SCHEMES[scheme] != Scheme():
            raise MethodError(f"The {scheme} scheme needs k >= 1. Raise k.")
        if str(r) not in ("auto", "paper"):
            degree, least = _degree("r", r, k, "auto, paper, an integer or k+2"), max(k - 1, 0)
            if not least <= degree <= MOST_DEGREE:
                raise MethodError(
                    f"r = {degree} with k = {k}: the degree of the weak gradient must be from "
                    f"{least} to {MOST_DEGREE}. r = auto finds the least stable one."
                )
            r = plain_dashes(str(r)).replace(" ", "") if "k" in str(r) else degree
        if quadrature is not None and not (
            isinstance(quadrature, Real) and quadrature in range(2 * MOST_DEGREE + 1)
        ):
            raise MethodError(
                f"quadrature = {quadrature!r}: give a degree, 0 to {2 * MOST_DEGREE}."
            )
        quadrature = None if quadrature is None else int(quadrature)
        if not isinstance(geometry, str) or geometry not in GEOMETRIES:
            raise MethodError(f"Unknown geometry {geometry!r}. Choose curved or flat.")
        vars(self).update(
            k=int(k), q=q, r=r, scheme=scheme, quadrature=quadrature, geometry=geometry
        )

    @property
    def fixed_r(self) -> int | None:
        """The degree of the weak gradient, if it is the same on every cell of every mesh."""
        if self.r == "auto" and SCHEMES[self.scheme].stabilized:
            return self.k - 1
        if self.r in ("auto", "paper"):
            return None
        return _degree("r", self.r, self.k, "")

    def variant(self, r: int) -> Variant:
        """The method on a cell that has this r."""
        scheme = SCHEMES[self.scheme]
        return Variant(self.k, self.q, r, scheme.projected, scheme.stabilized)

    def paper_r(self, n_faces: int, nonconvex: bool) -> int:
        """r = N + k − 1 on a convex cell with N faces, and 2N + k − 1 on a non-convex one."""
        return (2 if nonconvex else 1) * n_faces + self.k - 1

    @property
    def order(self) -> int:
        """The order p of the H1 error for a smooth solution; 0 if nothing converges."""
        return min(self.k, self.q + 1 if SCHEMES[self.scheme].projected else self.q)

    @property
    def warnings(self) -> list[Finding]:
        """Where the theory promises less than the paper says."""
        if self.k == 0:
            return [
                Finding("no-order", "", "With k = 0 the method does not converge.", "Take k >= 1.")
            ]
        if self.order == self.k:
            return []
        degrees = f"With q < k (k = {self.k}, q = {self.q}) the {self.scheme} scheme"
        outcome = f"has order {self.order}, not {self.k}" if self.order else "does not converge"
        remedy = "Take q = k - 1 for the full order."
        if not SCHEMES[self.scheme].projected:
            remedy = (
                f"The projected scheme has order {min(self.k, self.q + 1)} with the same unknowns; "
                "or take q = k."
            )
        subject = f"{self.scheme}, k = {self.k}, q = {self.q}"
        return [Finding("lower-order", "", f"{degrees} {outcome}.", remedy, subject=subject)]

    def expected_order(self, norm: str) -> int:
        """p + 1 in the L2 and maximum norms, and p in the others."""
        return self.order + 1 if self.order and norm.startswith(("l2", LINF)) else self.order


@dataclass(frozen=True)
class Variant:
    """The degrees and the form of the scheme on one cell."""

    k: int
    q: int
    r: int
    projected: bool
    stabilized: bool

    @property
    def degree(self) -> int:
        """The degree of the basis, which serves both v0 and the weak gradient."""
        return max(self.k, self.r)
