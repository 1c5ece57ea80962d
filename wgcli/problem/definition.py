"""The values of a problem, as a config or a caller gives them, checked and made plain.

A plain value is a number, a text, a callable, or a list or a dict of plain values. SymPy's objects
become text, and NumPy's arrays become lists.
"""

from collections.abc import Collection, Iterator, Mapping
from itertools import chain
from numbers import Integral
from typing import Any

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
from wgcli.problem.law import Law
from wgcli.support.text import suggest

# Each list of a problem has the keys of an entry, of which the first selects, and an example.
# The types of a law's boundary conditions add the keys of their data.
LISTS: dict[str | int, tuple[tuple[str, ...], str]] = {
    "boundary": (("on", "type"), "{on: x == 0, type: neumann}"),
    "interfaces": (("between", "jump", "flux_jump"), "{between: [x < 0.5, else], jump: 1}"),
}
ON_FACES = ("dirichlet", *LISTS)  # The data under these keys are needed only on faces.
_OF_DRIVERS = ("initial", "capacity", "eigenvalues")
MOST_EIGENVALUES = 200  # Each has its eigenfunction in memory, and three columns in a table.
_LONGEST_COUNT = 18  # A count is cut to so many digits, which are past any limit already.


def keys_of(law: Law) -> tuple[str, ...]:
    """The keys of a problem for this law, but for `gradient`, which serves only callables."""
    data = ("exact", "source", "dirichlet", *law.config_keys)
    return (*data, "parameters", "boundary", "theta_from", "interfaces", *_OF_DRIVERS)


def keys_in_list(law: Law, name: str | int) -> tuple[str, ...]:
    """The keys of an entry of one of the `LISTS`."""
    data = (key for own in law.boundary_types.values() for key in own.keys)
    return tuple(dict.fromkeys([*LISTS[name][0], *(data if name == "boundary" else ())]))


def example_in_list(law: Law, name: str | int) -> str:
    return LISTS[name][1].replace("neumann", list(law.boundary_types)[1])


def plain_values(law: Law, given: Mapping[str, Any]) -> dict[str, Any]:
    """The values that were given, in their order. None and empty lists count as not given."""
    values: dict[str, Any] = {}
    stated = law.stated_by({name: value for name, value in given.items() if value is not None})
    for name, value in given.items():
        if name != "gradient":
            _check_key((name,), keys_of(law))
        plain = None if value is None else _plain_value(stated, name, value)
        if plain is not None:
            values[name] = plain
    if "interfaces" in values and "interfaces" in law.lacks:
        raise refusal(("interfaces",), f"the {law.name} equation has none. Remove this key.")
    for name, coefficient in stated.keys.items():
        if coefficient.default is None and name not in values:
            raise refusal((name,), f"it is missing. The equation {law.name} needs it.")
    if "gradient" in values:
        _check_gradient(values["gradient"], values.get("exact"))
    if "eigenvalues" in values:
        _check_homogeneous(values)
    return values


def callables_in(value: Any, key: Key = ()) -> list[tuple[Key, Any]]:
    """The callables within a plain value, in their order, with their keys. Selectors count too."""
    if not isinstance(value, dict | list | tuple):
        return [(key, value)] if callable(value) else []
    found = []
    for name, item in value.items() if isinstance(value, dict) else enumerate(value):
        found += callables_in(name, key) + callables_in(item, (*key, name))
    return found


def described(value: Any) -> Any:
    """A copy of a plain value that JSON can hold, with a text in place of each callable."""
    if isinstance(value, dict):
        return {
            f"{stand_in(where)} {place}" if callable(where) else where: described(piece)
            for place, (where, piece) in enumerate(value.items())
        }
    if isinstance(value, list | tuple):
        return list(map(described, value))
    return stand_in(value) if callable(value) else value


def refusal(key: Key, message: str) -> ProblemError:
    return ProblemError(f"{name_key(key)}: {message}", key)


def _check_key(key: Key, known: tuple[str, ...]) -> None:
    if key[-1] not in known:
        raise refusal(
            key, f"unknown key.{suggest(key[-1], known)} The keys are {', '.join(known)}."
        )


def _plain_value(law: Law, name: str, value: Any) -> Any:
    match name:
        case "parameters":
            return _parameters(value) or None
        case "theta_from":
            return _formula(value, (name,))
        case "eigenvalues":
            return _eigenvalues(value)
        case "boundary":
            return tuple(_condition(law, *entry) for entry in _entries(law, value, name)) or None
        case "interfaces":
            return tuple(_interface(law, *entry) for entry in _entries(law, value, name)) or None
    if name in law.options:
        return _word(value, (name,), law.options[name], "value")
    return _piecewise(value, name, law.rank_of(name))


def _word(given: Any, key: Key, known: Collection[str], what: str) -> str:
    if (word := str(given).strip().lower()) not in known:
        message = f"unknown {what} '{given}'.{suggest(word, known)}"
        raise refusal(key, f"{message} Choose from {', '.join(known)}.")
    return word


def _eigenvalues(given: Any) -> int | list[str | float]:
    """How many eigenvalues are wanted, or their true values."""
    key: Key = ("eigenvalues",)
    given = given.tolist() if hasattr(given, "tolist") else given
    if isinstance(given, list | tuple):
        found: int | list[str | float] = [_formula(x, (*key, i)) for i, x in enumerate(given)]
    elif (text := Formula.of(given, key).text.removesuffix(".0")).isdecimal() and text.isascii():
        found = int(text[:_LONGEST_COUNT])
    else:
        raise refusal(key, f"give their number, such as 6, or a list of true values: [{text}].")
    if not 1 <= (count := found if isinstance(found, int) else len(found)) <= MOST_EIGENVALUES:
        raise refusal(key, f"it asks for {count}. Ask for 1 to {MOST_EIGENVALUES} eigenvalues.")
    return found


def _check_homogeneous(values: Mapping[str, Any]) -> None:
    """Refuse the data that an eigenvalue problem cannot have, unless they are written as 0."""
    given: dict[Key, Any] = {}
    for name in ("source", "dirichlet", "pressure"):
        given[(name,)] = values.get(name)
    for name in map(str, LISTS):
        for index, entry in enumerate(values.get(name, ())):
            for own in ("value", "slope", "laplacian", "jump", "flux_jump"):
                given[name, index, own] = entry.get(own)
    faults = [key for key, value in given.items() if not _is_zero(value)]
    whole: list[Key] = [(name,) for name in ("exact", "initial") if name in values]
    for key in [*whole, *faults]:
        raise refusal(
            key,
            "an eigenvalue problem has no such datum, and its conditions are homogeneous. Remove "
            "it. True eigenvalues go in a list, as in 'eigenvalues: [2*pi^2, 5*pi^2]'.",
        )


def _is_zero(value: Any) -> bool:
    return all(map(_is_zero, value)) if isinstance(value, list) else value in (None, 0, "0")


def _check_gradient(gradient: Any, exact: Any) -> None:
    if exact is None:
        raise refusal(("gradient",), "it is the gradient of exact, which is missing. Give it.")
    pieces = exact if isinstance(exact, dict) else {None: exact}
    sampled = {where for where, piece in pieces.items() if callables_in(piece)}
    if isinstance(gradient, dict) and not sampled <= gradient.keys():
        raise refusal(
            ("gradient",), "give one callable, or pieces under the same keys as those of exact."
        )


def _formula(value: Any, key: Key) -> str | float:
    """A number or an expression, as a number or as text."""
    if is_sympy(value):
        from wgcli.formulas.sympy_text import plain_scalar

        value = plain_scalar(value, key)
    text = Formula.of(value, key).text
    if isinstance(value, str):
        return text
    return int(value) if isinstance(value, Integral) else float(value)


def _is_function(value: Any) -> bool:
    return callable(value) and not is_sympy(value)


def _scalar(value: Any, key: Key) -> Any:
    """A number, an expression or a callable."""
    if isinstance(value, str) and value.startswith(STAND_IN):
        raise refusal(
            key,
            f"{value} only names a Python function, which results cannot hold. Give the function "
            "itself, in Python, or an expression.",
        )
    return value if _is_function(value) else _formula(value, key)


def _datum(value: Any, key: Key, rank: int) -> Any:
    """A scalar, a vector or a matrix. One callable may stand for the whole of it."""
    if rank and hasattr(value, "tolist"):
        value = value.tolist()
    if rank and isinstance(value, list | tuple):
        return _vector(value, key) if rank == 1 else _matrix(value, key)
    value = _scalar(value, key)
    return [value] if rank == 1 and not callable(value) else value


def _vector(value: Any, key: Key) -> list[Any]:
    """The components of a vector, which may be given as a matrix of one row or one column."""
    rows = [row if isinstance(row, list | tuple) else [row] for row in value]
    if len(rows) > 1 and any(len(row) > 1 for row in rows):
        raise refusal(key, "give one vector, such as [1, 2]. A sweep needs a parameter.")
    return [_scalar(part, (*key, i)) for i, part in enumerate(chain(*rows))]


def _matrix(rows: Any, key: Key) -> list[list[Any]]:
    if not rows or any(not isinstance(row, list | tuple) or len(row) != len(rows) for row in rows):
        raise refusal(key, "a matrix must be a square list of rows, such as [[2, 1], [1, 3]].")
    return [[_scalar(a, (*key, i, j)) for j, a in enumerate(row)] for i, row in enumerate(rows)]


def _selector(where: Any, key: Key) -> Any:
    if _is_function(where) or str(where).startswith(STAND_IN):
        return _scalar(where, key)
    if where is None or isinstance(where, list | dict):
        raise refusal(key, "name a region, or write a condition. Join several with 'or'.")
    return str(_formula(where, key) if is_sympy(where) else where)


def _piecewise(value: Any, name: str, rank: int) -> Any:
    """A datum, or a mapping from selectors to its pieces."""
    if is_sympy(value):
        from wgcli.formulas.sympy_text import plain_value

        value = plain_value(value, (name,))
    if not isinstance(value, Mapping):
        return _datum(value, (name,), rank)
    if not value:
        raise refusal((name,), "the mapping is empty. Write {region or condition: value}.")
    pieces = {}
    for where, piece in value.items():
        selector = _selector(where, (name,))
        pieces[selector] = _datum(piece, (name, described(selector)), rank)
    return pieces


def _parameters(given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise refusal(("parameters",), "expected names with values, such as {beta: 2}.")
    given = {str(name) if is_sympy(name) else name: value for name, value in given.items()}
    for name in given:
        if not (isinstance(name, str) and NAME.fullmatch(name)):
            raise refusal(
                ("parameters", str(name)),
                f"'{name}' is not a name. Use a letter, then letters, digits or _.",
            )
    return {name: _formula(value, ("parameters", name)) for name, value in given.items()}


def _entries(law: Law, given: Any, name: str) -> Iterator[tuple[dict[str, Any], Key]]:
    """The entries of one of the `LISTS`, with their keys. Each must select."""
    known, example = keys_in_list(law, name), example_in_list(law, name)
    if not isinstance(given, list | tuple):
        raise refusal((name,), f"expected a list, such as [{example}].")
    for index, item in enumerate(given):
        key = (name, index)
        if not isinstance(item, Mapping):
            raise refusal(key, f"expected a mapping, such as {example}.")
        # YAML 1.1 reads the key `on` as true.
        entry = {"on" if k is True else str(k): v for k, v in item.items() if v is not None}
        for word in entry:
            _check_key((*key, word), known)
        if known[0] not in entry:
            raise refusal(key, f"'{known[0]}' is missing. Write {example}.")
        yield entry, key


def _data(law: Law, entry: dict[str, Any], key: Key, *names: str) -> dict[str, Any]:
    given = [name for name in names if name in entry]
    return {name: _datum(entry[name], (*key, name), law.rank_of(name)) for name in given}


def _condition(law: Law, entry: dict[str, Any], key: Key) -> dict[str, Any]:
    types = law.boundary_types
    # A value alone might be meant for a flux. But every condition on a plate prescribes u itself.
    if "type" not in entry and "neumann" in types:
        raise refusal(key, f"'type' is missing. Write {example_in_list(law, 'boundary')}.")
    kind = _word(entry.get("type", next(iter(types))), (*key, "type"), types, "type")
    if kind == "robin" and "alpha" not in entry:
        raise refusal(key, f"a Robin condition, {law.normal_flux} + alpha u = value, needs alpha.")
    for name in entry:
        takers = [own for own in types if name in types[own].keys]
        if takers and kind not in takers:
            raise refusal(
                (*key, name), f"only type: {' or '.join(takers)} takes {name}. Remove it."
            )
    on = entry["on"]
    if on is False:
        raise refusal((*key, "on"), "it is False. Write 'x == 0' as text, or in SymPy Eq(x, 0).")
    if isinstance(on, list | tuple) and on:
        on = [_scalar(item, (*key, "on", i)) for i, item in enumerate(on)]
    else:
        on = _scalar(on, (*key, "on"))
    return {"on": on, "type": kind, **_data(law, entry, key, *types[kind].keys)}


def _interface(law: Law, entry: dict[str, Any], key: Key) -> dict[str, Any]:
    sides, at = entry["between"], (*key, "between")
    sides = sides.tolist() if hasattr(sides, "tolist") else sides
    if not isinstance(sides, list | tuple) or len(sides) != 2:
        raise refusal(
            at,
            "give a list of two sides, each a region or a condition, such as [x < 0.5, else]. "
            "Quote a side that holds a comma.",
        )
    jumps = _data(law, entry, key, "jump", "flux_jump")
    return {"between": [_selector(side, at) for side in sides], **jumps}
