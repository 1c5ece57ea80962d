"""A problem's values with text in place of each callable whose trace agrees with it on a mesh."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from wgcli.formulas.calculus import Calculus, TooLargeError
from wgcli.formulas.formula import Formula, Key, ProblemError
from wgcli.formulas.program import Program
from wgcli.formulas.symbolic import Scope
from wgcli.mesh.geometry import inner_points
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.tiling.cell_tiles import cell_simplices
from wgcli.numerics.arrays import Floats, Ints
from wgcli.problem.symbolic import Equations, equations_of
from wgcli.support.text import format_point
from wgcli.tracing.callables import CheckedFunction
from wgcli.tracing.trace import trace
from wgcli.tracing.values import TracedCondition, Untraceable, as_number, is_truth

_SAMPLES = 2048  # points at which a formula is compared with its callable, at least
# The two may differ by these shares of the value and of the largest value, which round-off leaves,
_OF_VALUE, _OF_LARGEST = 1e-9, 1e-13
_MOVE = 1e-14  # and by what it does to move the point by this share of its coordinates.
_NEARBY = 1e-5  # of the way into its cell: where a formula takes its steps for a point on a face
_RANKS: dict[str | int, int] = {"diffusion": 2, "convection": 1}
_SELECTORS = ("on", "between")


class _Samples(NamedTuple):
    x: Floats  # (d, n)
    nearby: Floats  # the same points, moved into their cells if they lie on faces


class TracedProblem:
    """Without a mesh no point is known to lie in the domain, so nothing is compared."""

    def __init__(self, given: dict[str, Any], dim: int, mesh: Mesh | None) -> None:
        self.given, self.dim, self.mesh = given, dim, mesh
        self.reasons: dict[Key, str] = {}  # why each callable that is left has no formula
        self._scope = Scope(dim, {})

    def equations(self) -> Equations:
        """A formula that was not compared is used only where the callable would not do.

        One that was gives way to its callable if it is too large to differentiate.
        """
        faults = []
        for with_data in (True, False) if self.mesh else (False, True):
            values = self._values(with_data)
            try:
                self._check_exact(values)
                return equations_of(_as_text(values), self.dim)
            except ProblemError as fault:
                if with_data and fault.key[:1] == ("diffusion",) and fault.key in self.reasons:
                    why = f"This one has no formula, since {self.reasons[fault.key]}."
                    fault = ProblemError(f"{fault} {why}", fault.key)
                faults += [fault] if with_data else []
        raise faults[0]

    def _values(self, with_data: bool) -> dict[str, Any]:
        """Selectors are always traced, since only text can select."""
        found = {
            name: value if name == "gradient" else self._traced(value, (name,), with_data)
            for name, value in self.given.items()
        }
        if isinstance(gradient := found.get("gradient"), dict):
            found["gradient"] = {self._selector(k, ("gradient",)): v for k, v in gradient.items()}
        if _sampled(self.given.get("exact")) and not _sampled(found["exact"]):
            found.pop("gradient", None)
        return found

    def _check_exact(self, found: dict[str, Any]) -> None:
        missing = [name for name in ("gradient", "source") if name not in found]
        for key, function in _sampled(found.get("exact")).items():
            if missing:
                raise CheckedFunction(function, key, self.dim).formula.error(
                    f"It has no formula to differentiate, since {self.reasons.get(key)}. So it "
                    f"needs {' and '.join(missing)} too. Or give it as text or in SymPy."
                )

    def _traced(self, value: Any, key: Key, with_data: bool, rank: int | None = None) -> Any:
        rank = _RANKS.get(key[0], 0) if rank is None else rank
        if isinstance(value, list | tuple):
            return [self._traced(item, (*key, i), with_data, 0) for i, item in enumerate(value)]
        if isinstance(value, dict):
            found: dict[str, Any] = {}
            for where, piece in value.items():
                text = self._selector(where, key)
                found.setdefault(text, self._datum(piece, (*key, text), with_data, rank, where))
            return found
        return self._datum(value, key, with_data, rank)

    def _datum(self, value: Any, key: Key, with_data: bool, rank: int, where: Any = None) -> Any:
        if isinstance(value, list | tuple):
            return self._traced(value, key, with_data)
        if key[0] in ("boundary", "interfaces") and key[2] in _SELECTORS:
            return self._selector(value, key)
        if not (callable(value) and with_data):
            return value
        function = CheckedFunction(value, key, self.dim, rank)
        try:
            components = trace(function)
            self._compare(function, components)
            if key[0] == "exact" and "gradient" in self.given:
                self._compare_gradient(value, components[0], where)
        except Untraceable as reason:
            self.reasons[key] = str(reason)
            return value
        texts = [as_number(component).text for component in components]
        if rank == 2 and len(texts) > 1:
            return np.reshape(texts, (self.dim, self.dim)).tolist()
        return texts if rank == 1 else texts[0]

    def _selector(self, where: Any, key: Key) -> Any:
        if not callable(where):
            return where
        function = CheckedFunction(where, key, self.dim)
        try:
            (condition,) = trace(function)
            if not is_truth(condition):
                raise Untraceable("it returns numbers, and not True or False")
            if not isinstance(condition, TracedCondition) and not condition:
                raise Untraceable("it is False at every point")
            self._compare(function, [condition], self._in_cells)
        except Untraceable as reason:
            raise function.formula.error(
                f"A callable can select only if it has a formula. This has none, since {reason}. "
                "Write a condition such as 'x < 0.5', or name a region or a group of the mesh."
            ) from None
        return condition.text if isinstance(condition, TracedCondition) else "all"

    def _compare(
        self, function: CheckedFunction, components: list[Any], samples: _Samples | None = None
    ) -> None:
        numbers = list(map(as_number, components))
        exprs = self._read([number.text for number in numbers])
        if not (samples := samples or self._samples(function.formula.key)):
            return
        if len(exprs) < len(function.symbols):  # a scalar diffusion
            exprs = [exprs[0] * int(i == j) for i, j in np.ndindex(self.dim, self.dim)]
        self._check_equal(exprs, function, samples, "the formula that it seems to have")
        if levels := self._read(sorted({level for n in numbers for level in n.levels})):
            on, beside = (np.sign(self._at(levels, x, x)) for x in samples)
            if (tied := (on * beside <= 0).any(axis=0)).any():
                point = format_point(samples.x[:, tied.argmax()])
                raise Untraceable(f"it compares two values that are equal at {point}")

    def _compare_gradient(self, function: Callable[..., Any], value: Any, where: Any) -> None:
        """If it differs, exact stays a callable, and its differences tell which is right."""
        if not self._in_cells:
            return
        gradient = self.given["gradient"]
        gradient = gradient[where] if isinstance(gradient, dict) else gradient
        names = {n: own for n, own in self.given.items() if n in ("parameters", "theta_from")}
        e = equations_of({"exact": function, "gradient": gradient, "source": 0, **names}, self.dim)
        given = e.program(e.with_gradient, e.exact)
        try:
            slopes = Calculus(self._scope.coordinates).gradient(
                *self._read([as_number(value).text])
            )
        except (TooLargeError, RecursionError):
            raise Untraceable("its formula is too large to differentiate") from None
        subject = "the gradient does not match it: the derivative of its formula"
        self._check_equal(slopes, lambda x: given(x)[1:], self._in_cells, subject)

    def _check_equal(
        self, exprs: list[Expr], given: Callable[[Floats], Floats], samples: _Samples, subject: str
    ) -> None:
        x, nearby = samples
        try:
            theirs = given(x)
        except ProblemError as error:
            raise Untraceable(f"it fails on the mesh ({error})") from None
        ours, moved = (self._at(exprs, own, nearby) for own in (x, x * (1 + _MOVE)))
        with np.errstate(all="ignore"):
            sizes = np.where(np.isfinite(theirs), np.abs(theirs), 0)
            allowed = _OF_VALUE * sizes + _OF_LARGEST * sizes.max()
            is_equal = np.abs(ours - theirs) <= allowed + np.nan_to_num(abs(moved - ours), posinf=0)
        if (differs := ~is_equal & (np.isfinite(ours) | np.isfinite(theirs))).any():
            row, column = np.argwhere(differs)[0]
            raise Untraceable(
                f"{subject} is {ours[row, column]:.12g} at {format_point(x[:, column])}, and not "
                f"{theirs[row, column]:.12g}"
            )

    def _read(self, texts: Sequence[str]) -> list[Expr]:
        try:
            return [self._scope.read(Formula(text)) for text in texts]
        except ProblemError as error:
            raise Untraceable(f"its formula is refused ({error})") from None

    def _at(self, exprs: list[Expr], x: Floats, nearby: Floats) -> Floats:
        values = Program(exprs, self._scope.coordinates, self._scope.normals)(x, nearby)
        return np.broadcast_to(values, (len(exprs), x.shape[1]))

    def _samples(self, key: Key) -> _Samples | None:
        """Where the datum with this key may be needed."""
        if self.mesh is None or key[0] not in ("dirichlet", "boundary", "interfaces"):
            return self._in_cells
        if key[0] == "interfaces":
            return _on_faces(self.mesh, np.flatnonzero(self.mesh.face_cells[:, 1] >= 0))
        faces = np.concatenate([self.mesh.boundary_faces, *self.mesh.groups.values()])
        return _on_faces(self.mesh, np.unique(faces))

    @cached_property
    def _in_cells(self) -> _Samples | None:
        if self.mesh is None:
            return None
        cells = np.unique(np.linspace(0, self.mesh.n_cells - 1, _SAMPLES).astype(int))
        x = _within(cell_simplices(self.mesh, cells)[1])
        return _Samples(x, x)


def _as_text(values: dict[str, Any]) -> str | dict[str, Any]:
    """As JSON if no callable is left, so that the equations are remembered."""
    try:
        return json.dumps(values)
    except TypeError:
        return values


def _sampled(exact: Any) -> dict[Key, Any]:
    """The pieces of the exact solution that are callables, by their keys."""
    if isinstance(exact, dict):
        return {("exact", where): piece for where, piece in exact.items() if callable(piece)}
    return {("exact",): exact} if callable(exact) else {}


def _within(corners: Floats) -> Floats:
    """Random points, (d, m n), in simplices (n, c, d), which no rounding has moved out of a box."""
    count = -(-_SAMPLES // len(corners))
    weights = np.random.default_rng(0).dirichlet(np.ones(corners.shape[1]), (count, len(corners)))
    x = np.einsum("mnc,ncd->mnd", weights, corners).clip(corners.min(axis=1), corners.max(axis=1))
    return np.ascontiguousarray(x.reshape(-1, corners.shape[2]).T)


def _on_faces(mesh: Mesh, faces: Ints) -> _Samples | None:
    if not len(faces):
        return None
    x = _within(mesh.tile_points[mesh.tiles[mesh.tile_offsets[faces]]])
    inner = np.tile(inner_points(mesh, mesh.face_cells[faces, 0]).T, x.shape[1] // len(faces))
    return _Samples(x, x + _NEARBY * (inner - x))
