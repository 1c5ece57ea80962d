"""Refusing a call that a public function cannot take, as a WgcliError that names the argument."""

import inspect
import reprlib
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from wgcli.errors import ArgumentError
from wgcli.support.text import suggest

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
Kind = tuple[str, Callable[[Any], bool]]  # This says what to give, and tests a value.


def checked(
    kinds: Mapping[str, Kind] | None = None,
) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
    """Make a function check its arguments against `kinds`. None passes where it is the default."""

    def decorate(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
        signature = inspect.signature(function)
        title = function.__qualname__.removesuffix(".__init__")
        names = [name for name in signature.parameters if name != "self"]
        is_open = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())

        @wraps(function)
        def call(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
            check_keywords(title, () if is_open else kwargs, names)
            try:
                given = signature.bind(*args, **kwargs).arguments
            except TypeError as error:
                raise ArgumentError(f"{title}: {error}. It takes {', '.join(names)}.") from None
            for name, value in given.items():
                is_default = value is None and signature.parameters[name].default is None
                if not kinds or name not in kinds or is_default:
                    continue
                wanted, accepts = kinds[name]
                if not accepts(value):
                    shown = reprlib.repr(value)
                    raise ArgumentError(f"{title}: the argument {name} is {shown}. Give {wanted}.")
            return function(*args, **kwargs)

        return call

    return decorate


def check_keywords(title: str, given: Any, names: list[str]) -> None:
    for name in given:
        if name not in names:
            raise ArgumentError(
                f"{title} has no argument '{name}'.{suggest(name, names)} "
                f"It takes {', '.join(names)}."
            )
