"""A problem's values with text in place of each callable whose trace agrees with it on a mesh."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from wgcli.formulas.calculus import TooLargeError
from wgcli.formulas.formula import Formula, Key, ProblemError
from wgcli.formulas.program import Program
from wgcli.formulas.symbolic import Scope
from wgcli.mesh.geometry import inner_points
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.tiling.cell_tiles import cell_simplices
from wgcli.numerics.arrays import Floats, Ints
from wgcli.problem.definition import LISTS, ON_FACES, callables_in
from wgcli.problem.law import Law
from wgcli.problem.reading import LOCK, Reader
from wgcli.problem.symbolic import SymbolicProblem, symbolic_problem, times_identity
from wgcli.support.text import format_point
from wgcli.tracing.callables import CheckedFunction, formula_of
from wgcli.tracing.trace import trace
from wgcli.tracing.values import TracedCondition, Untraceable, as_number, is_truth

_SAMPLES = 2048  # A formula is compared with its callable at so many points, at least.
# The two may differ by these shares of the value and of the largest value, which round-off leaves.
_OF_VALUE, _OF_LARGEST = 1e-9, 1e-13
_MOVE = 1e-14  # They may also differ as if the point had moved by this share of its coordinates.
_NEARBY = 1e-5  # For a point on a face, a formula takes its steps this far into the cell.


class _Samples(NamedTuple):
    x: Floats  # (d, n)
    nearby: Floats  # These are the same points, moved into their cells if they lie on faces.


class TracedProblem:
    """Puts formulas in the places of a problem's callables.

    Without a mesh no point is known to lie in the domain, so nothing is compared.
    """

    def __init__(self, law: Law, given: Mapping[str, Any], dim: int, mesh: Mesh | None) -> None:
        self.law, self.given, self.dim, self.mesh = law, given, dim, mesh
        self.reasons: dict[Key, str] = {}  # It says why each callable that is left has no formula.
        self._scope = Scope(dim, {})

    def symbolic(self) -> SymbolicProblem:
        """The problem with the formulas of its data, or else with the callables themselves.

        A formula that was not compared is used only where the callable would not do. One that was
        compared gives way to its callable if it is too large to differentiate.
        """
        faults = {}
        for traces_data in (True, False) if self.mesh else (False, True):
            values = self._values(traces_data)
            try:
                self._check_exact(values)
                return symbolic_problem(self.law, values, self.dim)
            except ProblemError as fault:
                faults[traces_data] = fault
        error = faults[True]
        if error.key in self.reasons and error.key[0] in self.law.keys:
            reason = self.reasons[error.key]
            raise ProblemError(f"{error} This one has no formula, since {reason}.", error.key)
        raise error

    def _values(self, traces_data: bool) -> dict[str, Any]:
        """The problem's values. Selectors are always traced, since only text can select."""
        found = dict(self.given)
        for name, value in self.given.items():
            if name in LISTS:
                found[name] = [
                    self._entry(entry, (name, i), traces_data) for i, entry in enumerate(value)
                ]
            else:
                found[name] = self._pieces(value, name, traces_data and name != "gradient")
        if callables_in(self.given.get("exact")) and not callables_in(found["exact"]):
            found.pop("gradient", None)
        return found

    def _check_exact(self, found: dict[str, Any]) -> None:
        """Refuse an exact solution that has no formula, unless its derivatives are given."""
        missing = [name for name in ("gradient", "source") if name not in found]
        sampled = callables_in(found.get("exact"), ("exact",))
        if sampled and missing:
            key, function = sampled[0]
            raise formula_of(function, key).error(
                f"It has no formula to differentiate, since {self.reasons.get(key)}. So it "
                f"needs {' and '.join(missing)} too. Or give it as text or in SymPy."
            )

    def _entry(self, entry: dict[str, Any], key: Key, traces_data: bool) -> dict[str, Any]:
        """An entry of one of the problem's lists."""
        found = dict(entry)
        for name, value in entry.items():
            if name == LISTS[key[0]][0][0]:
                found[name] = self._selector(value, (*key, name))
            elif traces_data:
                found[name] = self._datum(value, (*key, name), self.law.rank_of(name))
        return found

    def _pieces(self, value: Any, name: str, traces_data: bool) -> Any:
        """A datum, which may be a mapping from selectors to pieces."""
        if not isinstance(value, dict):
            return self._piece(value, (name,), None) if traces_data else value
        found: dict[str, Any] = {}
        for where, piece in value.items():
            text = self._selector(where, (name,))
            if text not in found:  # The first match wins.
                found[text] = self._piece(piece, (name, text), where) if traces_data else piece
        return found

    def _piece(self, value: Any, key: Key, where: Any) -> Any:
        traced = self._datum(value, key, self.law.rank_of(key[0]))
        is_traced = callables_in(value) and not callables_in(traced)
        if is_traced and key[0] == "exact" and "gradient" in self.given:
            try:
                self._compare_gradient(traced, key, where)
            except Untraceable as reason:
                self.reasons |= {at: str(reason) for at, _ in callables_in(value, key)}
                return value
        return traced

    def _datum(self, value: Any, key: Key, rank: int) -> Any:
        """A scalar, a vector or a matrix, with text for each callable that has a formula."""
        if isinstance(value, list):
            return [self._datum(item, (*key, i), 0) for i, item in enumerate(value)]
        if not callable(value):
            return value
        function = CheckedFunction(value, key, self.dim, rank)
        try:
            components = trace(function)
            self._compare(function, components)
        except Untraceable as reason:
            self.reasons[key] = str(reason)
            return value
        texts = [as_number(component).text for component in components]
        if rank == 2 and len(texts) > 1:
            return np.reshape(texts, (self.dim, self.dim)).tolist()
        return texts if rank == 1 else texts[0]

    def _selector(self, where: Any, key: Key) -> Any:
        """A selector, or a list of them, as text."""
        if isinstance(where, list):
            return [self._selector(item, (*key, i)) for i, item in enumerate(where)]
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
        """Raise Untraceable unless the traced components agree with the function."""
        numbers = list(map(as_number, components))
        exprs = self._read([number.text for number in numbers])
        samples = samples or self._samples(function.formula.key)
        if not samples:
            return
        if len(exprs) < len(function.symbols):
            exprs = times_identity(exprs[0], self.dim)
        self._check_equal(exprs, function, samples, "the formula that it seems to have")
        if levels := self._read(sorted({level for n in numbers for level in n.levels})):
            on, beside = (np.sign(self._at(levels, x, x)) for x in samples)
            tied = (on * beside <= 0).any(axis=0)
            if tied.any():
                point = format_point(samples.x[:, tied.argmax()])
                raise Untraceable(f"it compares two values that are equal at {point}")

    def _compare_gradient(self, traced: Any, key: Key, where: Any) -> None:
        """Raise Untraceable unless the given gradient is that of a traced piece of `exact`.

        The piece then stays a callable, and its differences tell which of the two is right.
        """
        if not self._in_cells:
            return
        gradient = self.given["gradient"]
        gradient = gradient[where] if isinstance(gradient, dict) else gradient
        with LOCK:
            reader, rank = Reader(self.given, self.dim), self.law.rank
            given = reader.compile(reader.given_gradient(gradient, key, rank))
            try:
                exprs = reader.piece(traced, key, rank).exprs
                slopes = [slope for expr in exprs for slope in reader.calculus.gradient(expr)]
            except (TooLargeError, RecursionError):
                raise Untraceable("its formula is too large to differentiate") from None
        subject = "the gradient does not match it: the derivative of its formula"
        self._check_equal(
            slopes,
            lambda x: np.broadcast_to(given(x), (len(slopes), x.shape[1])),
            self._in_cells,
            subject,
        )

    def _check_equal(
        self, exprs: list[Expr], given: Callable[[Floats], Floats], samples: _Samples, subject: str
    ) -> None:
        """Raise Untraceable unless the expressions agree with the given function at the samples."""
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
        differs = ~is_equal & (np.isfinite(ours) | np.isfinite(theirs))
        if differs.any():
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
        """Points at which the datum with this key may be needed."""
        if self.mesh is None or key[0] not in ON_FACES:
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


def _within(corners: Floats) -> Floats:
    """Random points, (d, m n), in simplices (n, c, d), which no rounding has moved out of a box."""
    count = math.ceil(_SAMPLES / len(corners))
    weights = np.random.default_rng(0).dirichlet(np.ones(corners.shape[1]), (count, len(corners)))
    x = np.einsum("mnc,ncd->mnd", weights, corners).clip(corners.min(axis=1), corners.max(axis=1))
    return np.ascontiguousarray(x.reshape(-1, corners.shape[2]).T)


def _on_faces(mesh: Mesh, faces: Ints) -> _Samples | None:
    """Random points on these faces, if there are any."""
    if not len(faces):
        return None
    x = _within(mesh.tile_points[mesh.tiles[mesh.tile_offsets[faces]]])
    inner = np.tile(inner_points(mesh, mesh.face_cells[faces, 0]).T, x.shape[1] // len(faces))
    return _Samples(x, x + _NEARBY * (inner - x))
