"""The problem as a config states it. Light to import: SymPy loads when it is first checked."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from itertools import chain, starmap
from numbers import Integral
from typing import TYPE_CHECKING, Any

from wgcli.formulas.formula import (
    STAND_IN,
    Formula,
    Key,
    ProblemError,
    is_sympy,
    name_key,
    stand_in,
)
from wgcli.formulas.vocabulary import NAME
from wgcli.support.arguments import checked
from wgcli.support.text import coordinate_names, suggest

if TYPE_CHECKING:
    from wgcli.mesh.mesh import Mesh
    from wgcli.problem.data import ProblemData
    from wgcli.problem.symbolic import Equations

BOUNDARY_TYPES = ("dirichlet", "neumann", "robin")
# The problem's lists: the keys of an entry, of which the first holds selectors, and an example.
LISTS: dict[str | int, tuple[tuple[str, ...], str]] = {
    "boundary": (("on", "type", "value", "alpha"), "{on: x == 0, type: neumann}"),
    "interfaces": (("between", "jump", "flux_jump"), "{between: [x < 0.5, else], jump: 1}"),
}
_VECTORS = ("gradient", "convection")


@dataclass(frozen=True)
class Problem:
    """−div(a∇u) + b·∇u + cu = f, with `diffusion` a, `convection` b, `reaction` c and `source` f.

    Each value is a number, an expression, or a mapping from regions and conditions to those;
    a diffusion may also be a matrix, as a list of rows, and a convection is a list of components.
    `boundary` lists mappings with the keys on, type, value and alpha, and `interfaces` with the
    keys between, jump and flux_jump. What is not given is derived from `exact`, or else is zero.
    `theta` lies in [theta_from, theta_from + 2π), by default from −π/4.

    An expression is text or SymPy's. In its place, or in a selector's, may stand a callable of
    points x, (d, m), which is traced into a formula. An `exact` that cannot be traced needs its
    `gradient` and the `source`.
    """

    exact: Any = None
    source: Any = None
    dirichlet: Any = None
    diffusion: Any = None
    reaction: Any = None
    parameters: Mapping[str, Any] | None = None
    boundary: Sequence[Mapping[str, Any]] = ()
    theta_from: float | str | None = None
    gradient: Any = None
    convection: Any = None
    interfaces: Sequence[Mapping[str, Any]] = ()

    def __post_init__(self) -> None:
        plain = {
            name: _piecewise(value, name)
            for name in ("exact", "source", "dirichlet", "diffusion", "reaction", *_VECTORS)
            if (value := getattr(self, name)) is not None
        }
        if self.theta_from is not None:
            plain["theta_from"] = _scalar(self.theta_from, ("theta_from",))
        vars(self).update(
            plain,
            parameters=_parameters(self.parameters),
            boundary=tuple(starmap(_condition, _entries(self.boundary, "boundary", "type"))),
            interfaces=tuple(starmap(_interface, _entries(self.interfaces, "interfaces"))),
        )
        self._check_gradient()

    def _check_gradient(self) -> None:
        pieces = self.exact if isinstance(self.exact, dict) else {None: self.exact}
        sampled = [where for where, piece in pieces.items() if callable(piece)]
        if self.gradient is not None and self.exact is None:
            raise _refusal(("gradient",), "it is the gradient of exact, which is missing. Give it.")
        if isinstance(self.gradient, dict) and not self.gradient.keys() >= set(sampled):
            raise _refusal(
                ("gradient",), "give one callable, or pieces under the same keys as those of exact."
            )

    def __hash__(self) -> int:
        return hash(self._identity()[0])

    def __eq__(self, other: object) -> bool:
        # Unlike mappings, problems differ if their pieces come in another order.
        return isinstance(other, Problem) and self._identity() == other._identity()

    def _identity(self) -> tuple[str, list[Any]]:
        """As JSON with null for each callable, and those in their order."""
        callables: list[Any] = []
        return json.dumps(_named(self._given(), callables), default=callables.append), callables

    @property
    def has_exact(self) -> bool:
        return self.exact is not None

    @property
    def has_callables(self) -> bool:
        return bool(self._identity()[1])

    def describe(self) -> dict[str, Any]:
        """The keys that were given, as a config holds them: `Problem(**described)` is the same.

        But a callable is only named, by a text that is refused if it is read back.
        """
        return json.loads(json.dumps(_named(self._given(), []), default=stand_in))

    def _given(self) -> dict[str, Any]:
        given = {field.name: getattr(self, field.name) for field in fields(self)}
        given |= {"boundary": self.boundary or None, "interfaces": self.interfaces or None}
        return {name: value for name, value in given.items() if value is not None}

    def check(self, dim: int, mesh: Mesh | None = None) -> None:
        """Raise ExpressionError for whatever is wrong on every mesh of this dimension.

        A `mesh` tells which selectors are names, though they look like faulty conditions.
        """
        self.equations(dim).check_names(mesh.regions if mesh else (), mesh.groups if mesh else ())

    def derived(self, dim: int) -> dict[str, str]:
        """What follows from `exact`, as text: f and ∇u, for each piece if there are several."""
        return self.equations(dim).describe()

    def on(self, mesh: Mesh) -> ProblemData:
        """The data on a mesh, with its regions and boundary groups resolved."""
        equations = self.equations(mesh.dim, mesh)
        from wgcli.problem.on_mesh.binding import bind

        return replace(bind(equations, mesh), recipe=(self.on, (mesh,)))

    def equations(self, dim: int, mesh: Mesh | None = None) -> Equations:
        """The problem, read and differentiated in this dimension.

        On a `mesh`, the formulas of the callables are checked, and take their places.
        """
        # Python's lock on this module makes a second thread wait until SymPy has loaded.
        from wgcli.problem.symbolic import equations_of

        text, callables = self._identity()
        if not callables:
            return equations_of(text, dim)
        from wgcli.problem.traced_problem import TracedProblem

        return TracedProblem(self._given(), dim, mesh).equations()


Problem.__init__ = checked()(Problem.__init__)  # type: ignore[method-assign]


def default_problem(dim: int) -> Problem:
    """u = ∏ sin(π x_i), which vanishes on the boundary of the unit box."""
    return Problem(exact="*".join(f"sin(pi*{x})" for x in coordinate_names(dim)))


def _named(given: dict[Any, Any], callables: list[Any]) -> dict[str, Any]:
    """With a text for each callable that selects a piece, since JSON has no other keys."""
    found: dict[str, Any] = {}
    for where, value in given.items():
        if callable(where):
            callables.append(where)
            where = f"{stand_in(where)} {len(found)}"
        found[where] = _named(value, callables) if isinstance(value, dict) else value
    return found


def _refusal(key: Key, message: str) -> ProblemError:
    return ProblemError(f"{name_key(key)}: {message}", key)


def _scalar(value: Any, key: Key) -> str | float:
    if is_sympy(value):
        from wgcli.formulas.sympy_text import plain_scalar

        value = plain_scalar(value, key)
    text = Formula.of(value, key).text
    if isinstance(value, str):
        return text
    return int(value) if isinstance(value, Integral) else float(value)


def _datum(value: Any, key: Key) -> Any:
    if isinstance(value, str) and value.startswith(STAND_IN):
        raise _refusal(
            key,
            f"{value} only names a Python function, which results cannot hold. Give the function "
            "itself, in Python, or an expression.",
        )
    return value if callable(value) and not is_sympy(value) else _scalar(value, key)


def _entry(value: Any, key: Key) -> Any:
    if key[0] not in ("diffusion", *_VECTORS):
        return _datum(value, key)
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple):
        value = _datum(value, key)
        return [value] if key[0] in _VECTORS and not callable(value) else value
    if key[0] in _VECTORS:  # perhaps a matrix of one row or column
        rows = [row if isinstance(row, list | tuple) else [row] for row in value]
        if len(rows) > 1 and any(len(row) > 1 for row in rows):
            raise _refusal(key, "give one vector, such as [1, 2]. A sweep needs a parameter.")
        return [_datum(part, (*key, i)) for i, part in enumerate(chain(*rows))]
    if not value or any(not isinstance(r, list | tuple) or len(r) != len(value) for r in value):
        raise _refusal(key, "a matrix must be a square list of rows, such as [[2, 1], [1, 3]].")
    return [[_datum(a, (*key, i, j)) for j, a in enumerate(row)] for i, row in enumerate(value)]


def _selector(where: Any, key: Key) -> Any:
    if (callable(where) and not is_sympy(where)) or str(where).startswith(STAND_IN):
        return _datum(where, key)
    if where is None or isinstance(where, list | dict):
        raise _refusal(key, "name a region, or write a condition. Join several with 'or'.")
    return str(_scalar(where, key) if is_sympy(where) else where)


def _piecewise(value: Any, name: str) -> Any:
    if is_sympy(value):
        from wgcli.formulas.sympy_text import plain_value

        value = plain_value(value, (name,))
    if not isinstance(value, Mapping):
        return _entry(value, (name,))
    if not value:
        raise _refusal((name,), "the mapping is empty. Write {region or condition: value}.")
    pieces: dict[Any, Any] = {}
    for where, piece in value.items():
        own = _selector(where, (name,))
        pieces[own] = _entry(piece, (name, stand_in(own) if callable(own) else own))
    return pieces


def _parameters(given: Any) -> dict[str, Any] | None:
    if given is None:
        return None
    if not isinstance(given, Mapping):
        raise _refusal(("parameters",), "expected names with values, such as {beta: 2}.")
    given = {str(name) if is_sympy(name) else name: value for name, value in given.items()}
    for name in given:
        if not (isinstance(name, str) and NAME.fullmatch(name)):
            raise _refusal(
                ("parameters", str(name)),
                f"'{name}' is not a name. Use a letter, then letters, digits or _.",
            )
    return {name: _scalar(value, ("parameters", name)) for name, value in given.items()} or None


def _entries(given: Any, name: str, *needed: str) -> Iterator[tuple[dict[str, Any], Key]]:
    """Those of one of the `LISTS`, with their places. Each has its selector and `needed` keys."""
    known, example = LISTS[name]
    if not isinstance(given, list | tuple | None):
        raise _refusal((name,), f"expected a list, such as [{example}].")
    for index, item in enumerate(given or ()):
        key = (name, index)
        if not isinstance(item, Mapping):
            raise _refusal(key, f"expected a mapping, such as {example}.")
        # YAML 1.1 reads the key `on` as true.
        entry = {"on" if k is True else str(k): v for k, v in item.items() if v is not None}
        for word in entry:
            if word not in known:
                message = f"unknown key.{suggest(word, known)} The keys are {', '.join(known)}."
                raise _refusal((*key, word), message)
        for word in (known[0], *needed):
            if word not in entry:
                raise _refusal(key, f"'{word}' is missing. Write {example}.")
        yield entry, key


def _data(entry: dict[str, Any], key: Key, *names: str) -> dict[str, Any]:
    return {name: _datum(entry[name], (*key, name)) for name in names if name in entry}


def _condition(entry: dict[str, Any], key: Key) -> dict[str, Any]:
    kind = str(entry["type"]).strip().lower()
    if kind not in BOUNDARY_TYPES:
        raise _refusal(
            (*key, "type"),
            f"unknown type '{entry['type']}'.{suggest(kind, BOUNDARY_TYPES)} "
            f"Choose from {', '.join(BOUNDARY_TYPES)}.",
        )
    if kind == "robin" and "alpha" not in entry:
        raise _refusal(key, "a Robin condition, a∇u·n + alpha u = value, needs alpha.")
    if kind != "robin" and "alpha" in entry:
        raise _refusal((*key, "alpha"), "only type: robin takes alpha. Remove it.")
    on = entry["on"]
    if on is False:
        raise _refusal((*key, "on"), "it is False. Write 'x == 0' as text, or in SymPy Eq(x, 0).")
    if isinstance(on, list | tuple) and on:
        on = [_datum(item, (*key, "on", i)) for i, item in enumerate(on)]
    else:
        on = _datum(on, (*key, "on"))
    return {"on": on, "type": kind, **_data(entry, key, "value", "alpha")}


def _interface(entry: dict[str, Any], key: Key) -> dict[str, Any]:
    sides, at = entry["between"], (*key, "between")
    sides = sides.tolist() if hasattr(sides, "tolist") else sides
    if not isinstance(sides, list | tuple) or len(sides) != 2:
        raise _refusal(
            at,
            "give a list of two sides, each a region or a condition, such as [x < 0.5, else]. "
            "Quote a side that holds a comma.",
        )
    values = _data(entry, key, "jump", "flux_jump")
    return {"between": [_selector(side, at) for side in sides], **values}
