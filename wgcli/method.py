"""The choice of degrees and scheme. Light to import, so that configs can be checked first."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from wgcli.cell.variant import Variant
from wgcli.errors import ExpressionError, MethodError
from wgcli.findings import Finding
from wgcli.formulas.constants import parse_number, parse_values
from wgcli.formulas.vocabulary import NAME
from wgcli.schemes.catalogue import SCHEMES
from wgcli.schemes.scheme import Scheme
from wgcli.support.arguments import checked
from wgcli.support.text import plain_dashes, suggest

# Faces along a curve stand for that curve, or else are themselves the boundary or the interface.
GEOMETRIES = ("curved", "flat")
LOADS = ("robust", "plain")  # The first keeps the pressure out of a flow's velocity.
ESTIMATOR = "estimator"  # This is the only norm that needs no exact solution.
NATURAL = "natural"  # The estimator aims at this error, which is measured only for the effectivity.
LINF = "linf"  # This is the only norm that is no integral.
TRIPLE_BAR = "triple_bar"  # This is the norm of the scheme's own form.
L2_MAX = "l2_max"  # This is the only norm that is taken over time.
STRESS, PRESSURE = "stress", "pressure"
SCALAR_NORMS = (
    "l2", "h1", "energy", "h1_discrete", "l2_projected", "energy_projected", TRIPLE_BAR, LINF,
    ESTIMATOR,
)  # fmt: skip
VECTOR_NORMS = ("l2", "h1", "energy", "h1_discrete", "l2_projected", LINF)
NORMS = (*SCALAR_NORMS, STRESS, PRESSURE)
NORMS_IN_TIME = (*NORMS, L2_MAX)
DEFAULT_NORMS = ("l2", "h1", "energy")
MOST_K = 12  # Beyond this, round-off in the cell polynomials outgrows their errors.
MOST_DEGREE = 60  # This bounds a prescribed r against absurd input, far past any degree that pays.

_RELATIVE = re.compile(r"k([+-]\d{1,3})?")
_EIGENVALUE = re.compile(r"lambda([1-9][0-9]{0,3})")
_INTEGER = re.compile(r"[+-]?\d{1,9}")
_FORMS_OF_R = "auto, paper, an integer, or a formula in k, q, d and the number of faces N"
# A formula for r is tried on a cell with so many faces, in so many dimensions, to check its syntax.
_TRIAL_CELL = {"N": 101.3, "d": 7.1}
# A method describes itself by these keys only if they were given.
OPTIONAL_KEYS = ("stabilization", "load", "pressure_degree", "name")
_WHOLE = 1e-9  # A formula gives a whole number if it is so near to one.


@dataclass(frozen=True, init=False)
class Method:
    """P_k in the cells, P_q on the faces, and the weak gradient in [P_r]^d.

    `q` is an integer, "k", or such as "k-1". `r` is "auto", "paper", an integer, or a formula in k,
    q, d and a cell's number of faces N. `stabilization` is the weight of the scheme's stabilizer, a
    formula in the cell's diameter h, k and the problem's parameters. `quadrature` is the least
    degree of the rules for the data and the errors. With the `geometry` "flat", the problem is
    posed on the flat faces, and not on the curves that they stand for. `name` labels its runs.

    For a flow, the `load` is "robust" by default or "plain", and the `pressure_degree` is "k" by
    default or "k-1".
    """

    k: int
    q: int
    r: int | str
    scheme: str
    quadrature: int | None
    geometry: str
    stabilization: str | None
    name: str | None
    load: str | None
    pressure_degree: str | None
    definition: Scheme = field(init=False)  # It is the scheme that `scheme` names.

    @checked()
    def __init__(
        self,
        k: int = 1,
        q: int | str = "k",
        r: int | str = "auto",
        scheme: str = Scheme.name,
        quadrature: int | None = None,
        geometry: str = "curved",
        stabilization: float | str | None = None,
        name: str | None = None,
        load: str | None = None,
        pressure_degree: int | str | None = None,
    ) -> None:
        if isinstance(k, bool) or not isinstance(k, Integral) or not 0 <= k <= MOST_K:
            raise MethodError(f"k = {k!r} is not a degree. Give an integer, 0 to {MOST_K}.")
        k, q, definition = int(k), _face_degree(q, int(k)), scheme_named(scheme)
        if reason := definition.check(k, q):
            raise MethodError(reason)
        if quadrature is not None and not (
            isinstance(quadrature, Real) and quadrature in range(2 * MOST_DEGREE + 1)
        ):
            raise MethodError(
                f"quadrature = {quadrature!r}: give a degree, 0 to {2 * MOST_DEGREE}."
            )
        if not isinstance(geometry, str) or geometry not in GEOMETRIES:
            raise MethodError(f"Unknown geometry {geometry!r}. Choose curved or flat.")
        if name is not None and not (isinstance(name, str) and name.strip()):
            raise MethodError(f"name = {name!r}: give a text to label the runs with.")
        if load is not None and not (isinstance(load, str) and load in LOADS):
            raise MethodError(f"Unknown load {load!r}. Choose robust or plain.")
        vars(self).update(
            k=k,
            q=q,
            r=_written_r(r, k, q),
            scheme=scheme,
            quadrature=None if quadrature is None else int(quadrature),
            geometry=geometry,
            stabilization=_written_stabilization(stabilization, definition),
            name=name and " ".join(name.split()),
            load=load,
            pressure_degree=_written_pressure_degree(pressure_degree, k, q),
            definition=definition,
        )
        if self.r != "auto" and (own := definition.r(k, q)) is not None:
            raise MethodError(f"The {scheme} scheme has its own r, which is {own}. Leave r out.")
        if self.r != "paper" and not _TRIAL_CELL.keys() & NAME.findall(str(self.r)):
            self.prescribed_r(dim=1, n_faces=2)  # It is the same on any cell, and is checked now.

    def __repr__(self) -> str:
        return f"Method({', '.join(f'{key}={value!r}' for key, value in self.describe().items())})"

    def describe(self) -> dict[str, Any]:
        """The keys as a config holds them: `Method(**described)` is the same method."""
        always = ("k", "q", "r", "scheme", "quadrature", "geometry")
        given = [key for key in OPTIONAL_KEYS if getattr(self, key) is not None]
        return {key: getattr(self, key) for key in (*always, *given)}

    @property
    def is_stabilized(self) -> bool:
        return self.definition.stabilization is not None

    @property
    def has_default_weight(self) -> bool:
        """Whether wgcli chooses the stabilizer's weight: 1/h, but by face on a stretched cell."""
        return self.stabilization is None and self.definition.stabilization in (None, "1/h")

    @property
    def degree(self) -> int:
        """The degree of the polynomial that stands for u in a cell: u0, or the potential."""
        scheme = self.definition
        return max(scheme.degree(self.k, self.q), self.k) if scheme.defines("potential") else self.k

    @property
    def pressure_k(self) -> int:
        """The degree of a pressure. By default it is the highest that u0 and ub can both follow."""
        return self.k - 1 if self.pressure_degree == "k-1" else min(self.k, self.q)

    def variant(self, r: int) -> Variant:
        """The method on a cell that has this r."""
        above_k = max(self.definition.degree(self.k, self.q) - self.k, 0)
        return Variant(self.k, self.q, r, self.definition.projected, self.is_stabilized, above_k)

    def nominal_r(self, dim: int, n_faces: int, nonconvex: bool = False) -> float | None:
        """What `r` comes to on such a cell, unchecked; None if the least stable r is sought."""
        if self.r == "paper":
            return paper_r(self.k, n_faces, nonconvex)
        if self.r != "auto":
            return parse_number(self.r, {"k": self.k, "q": self.q, "d": dim, "N": n_faces})
        own = self.definition.r(self.k, self.q)
        return max(self.k - 1, 0) if own is None and self.is_stabilized else own

    def prescribed_r(self, dim: int, n_faces: int, nonconvex: bool = False) -> int | None:
        """The degree of the weak gradient on such a cell; None if the least stable is sought."""
        if (r := self.nominal_r(dim, n_faces, nonconvex)) is None:
            return None
        least, most = max(self.k - 1, 0), r if self.r == "paper" else MOST_DEGREE
        if abs(r - round(r)) > _WHOLE or not least <= round(r) <= most:
            cell = {"N": f" on a cell with {n_faces} faces", "d": f" in {dim}D"}
            where = "".join(text for name, text in cell.items() if name in str(self.r))
            raise MethodError(
                f"r = {r:g} with k = {self.k}{where}: the degree of the weak gradient must be from "
                f"{least} to {MOST_DEGREE}, and whole. r = auto finds the least stable one."
            )
        return round(r)

    def stabilizer_weights(
        self, diameters: Sequence[float], parameters: Mapping[str, Any]
    ) -> list[float]:
        """The `stabilization`, or the scheme's own, on cells with these diameters."""
        text = self.stabilization or self.definition.stabilization
        assert text, "This scheme has no stabilizer."
        variables = {"h_T": diameters, "k": [self.k] * len(diameters)}
        if "h" not in parameters or not self.stabilization:
            variables["h"] = diameters
        weights = parse_values(text, parameters, variables)
        least = min(weights)
        if least < 0 or least == 0 < max(weights):
            raise MethodError(
                f"stabilization = {text} is {least:g} for h = {diameters[weights.index(least)]:g}. "
                "It must be positive on every cell, or 0 on all."
            )
        return weights

    @property
    def order(self) -> int:
        """The order p of the gradient's error for a smooth solution; 0 if nothing converges."""
        return self.definition.order(self.k, self.q)

    def expected_order(self, norm: str, is_plate: bool = False) -> int:
        return expected_order(norm, self.order, self.k, self.degree, is_plate)

    @property
    def warnings(self) -> list[Finding]:
        """Where the theory promises less than the paper says."""
        if self.order >= max(self.k, 1) or self.definition.plugin:
            return []
        if self.k == 0:
            unless = ", unless r = 1 on every cell" if self.q else ""
            statement = f"With k = 0 the method does not converge{unless}."
            return [Finding("no-order", "", statement, "Take k >= 1.")]
        degrees = f"With q < k (k = {self.k}, q = {self.q}) the {self.scheme} scheme"
        outcome = f"has order {self.order}, not {self.k}" if self.order else "does not converge"
        remedy = "Take q = k - 1 for the full order."
        if not self.definition.projected:
            remedy = (
                f"The projected scheme has order {min(self.k, self.q + 1)} with the same unknowns; "
                "or take q = k."
            )
        subject = f"{self.scheme}, k = {self.k}, q = {self.q}"
        return [Finding("lower-order", "", f"{degrees} {outcome}.", remedy, subject=subject)]


def paper_r(k: int, n_faces: int, nonconvex: bool) -> int:
    """r = N + k − 1 on a convex cell with N faces, and 2N + k − 1 on a non-convex one."""
    return (2 if nonconvex else 1) * n_faces + k - 1


def expected_order(norm: str, order: int, k: int, degree: int, is_plate: bool = False) -> int:
    """The order in a norm, if the gradient has this `order` and a polynomial of this `degree` is u.

    Values gain one order over the gradient, as far as testing the source with P_k allows. No
    polynomial is nearer to u than its best approximation. The energy of a plate has one order
    less, and its values gain two orders over that, but never more than twice it.
    """
    if is_plate:
        own = {"energy": order - 1, "h1": order}.get(
            norm, math.inf if eigenvalue_number(norm) else order + 1
        )
        return int(min(own, 2 * (order - 1)))
    if eigenvalue_number(norm):
        return min(2 * order, 2 * k + 2)
    of_values = min(order + 1, 2 * k + 2) if order else 0
    if norm in ("l2", L2_MAX, LINF):
        return min(of_values, degree + 1)
    if norm in ("h1", "h1_discrete", ESTIMATOR):
        return min(order, degree)
    return of_values if norm == "l2_projected" else order


def eigenvalue_norms(count: int) -> list[str]:
    """The names of the errors of so many eigenvalues."""
    return [f"lambda{number}" for number in range(1, count + 1)]


def eigenvalue_number(norm: str) -> int:
    """Which eigenvalue a name such as lambda2 stands for, counting from 1; else 0."""
    found = _EIGENVALUE.fullmatch(norm)
    return int(found[1]) if found else 0


def scheme_named(name: object) -> Scheme:
    if not isinstance(name, str) or name not in SCHEMES:
        raise MethodError(
            f"Unknown scheme {name!r}.{suggest(name, SCHEMES)} Choose from {', '.join(SCHEMES)}, "
            "or load the plug-in that defines it."
        )
    return SCHEMES[name]


def _compact(given: object) -> str:
    return plain_dashes(str(given)).replace(" ", "")


def _face_degree(given: int | str, k: int) -> int:
    """The number that an integer, `k`, `k+N` or `k-N` stands for."""
    text = _compact(given)
    if match := _RELATIVE.fullmatch(text):
        q = k + int(match[1] or 0)
    elif _INTEGER.fullmatch(text):
        q = int(text)
    else:
        raise MethodError(f"q = {given!r} is not a degree. Give an integer, k, k-1 or k+1.")
    if not 0 <= q <= MOST_K:
        raise MethodError(f"q = {q} with k = {k}: the face degree must be from 0 to {MOST_K}.")
    return q


def _written_pressure_degree(given: int | str | None, k: int, q: int) -> str | None:
    if given is None:
        return None
    text = {str(k): "k", str(k - 1): "k-1"}.get(_compact(given), _compact(given))
    if text not in ("k", "k-1"):
        raise MethodError(f"pressure_degree = {given!r} with k = {k}: give k or k-1.")
    if text == "k" and q < k:
        raise MethodError(
            f"With q = {q}, the faces cannot follow a pressure of degree {k}. Give k-1."
        )
    return text


def _written_r(given: int | str, k: int, q: int) -> int | str:
    """r as an integer, as a word, or as a formula with no spaces, in which 2N means 2*N."""
    text = re.sub(r"(?<![\w.])(\d+)([kqdN])\b", r"\1*\2", _compact(given))
    if text in ("auto", "paper"):
        return text
    if _INTEGER.fullmatch(text):
        return int(text)
    names = {"k": k, "q": q, **_TRIAL_CELL}
    refusal = f"r = {given!r} is not a degree. Give {_FORMS_OF_R}, such as k+2 or N+k-1."
    if not isinstance(given, str) or not names.keys() & NAME.findall(text):
        raise MethodError(refusal)
    try:
        parse_number(text, names)
    except ExpressionError as error:
        raise MethodError(f"{refusal} {error}") from None
    return text


def _written_stabilization(given: float | str | None, scheme: Scheme) -> str | None:
    """The weight as text. It is read once the problem's parameters are known."""
    if given is None:
        return None
    if isinstance(given, bool) or not isinstance(given, str | Real) or not str(given).strip():
        raise MethodError(f"stabilization = {given!r}: give a number or a formula, such as 10/h.")
    if scheme.stabilization is None:
        raise MethodError(
            f"The {scheme.name} scheme has no stabilizer to weigh. Leave stabilization out, or "
            "take the stabilized scheme, with any r."
        )
    return str(given).strip()
