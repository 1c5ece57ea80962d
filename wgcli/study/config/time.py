"""The section `time` of a config, and the orders that it lets a study show."""

import math
from collections.abc import Mapping
from typing import Any

from wgcli.errors import WgcliError
from wgcli.formulas.constants import parse_number
from wgcli.stepping import TIME_ORDERS, Time
from wgcli.study.config.document import Document, Key

TIME_KEYS = ("end", "scheme", "steps")
_SCHEME: Key = ("time", "scheme")
_FINE = 64  # A formula for the steps shows its power of h between this n and twice as much.


def read_schemes(document: Document) -> list[str]:
    """The distinct schemes that the section names."""
    remedy = " Leave it out to have the time error not show."
    names = document.listed(_SCHEME)
    return list(dict.fromkeys(document.choice(_SCHEME, x, [*TIME_ORDERS], remedy) for x in names))


def read_times(document: Document, parameters: Mapping[str, Any]) -> tuple[Time, ...]:
    """None for a steady problem, several for a study in time, and else one."""
    if document.get("time") is None:
        return ()
    if (end := document.get("time", "end")) is None:
        raise document.error(("time",), "'end' is missing. Write 'time: {end: 1}'.")
    if not isinstance(end, str) or not parameters:
        end = document.real(("time", "end"), end)
    with document.blaming("time", "end"):
        end = Time(parse_number(end, parameters) if isinstance(end, str) else end).end
    scheme, steps = next(iter(read_schemes(document)), None), document.listed(("time", "steps"))
    with document.blaming(*(("time", "steps") if steps else ("time",))):
        return tuple(dict.fromkeys(Time(end, scheme, own) for own in steps or [None]))


def order_in_h(time: Time, k: int, parameters: Mapping[str, Any]) -> float:
    """The order in h of the time error, if the steps shrink with the mesh; else infinity."""
    if not isinstance(time.steps, str):
        return math.inf
    try:
        coarse, fine = (
            time.formula_at({"n": n, "h": 1 / n, "k": k}, parameters) for n in (_FINE, 2 * _FINE)
        )
        power = round(math.log2(fine / coarse), 2)
    except (WgcliError, ArithmeticError, ValueError):
        return math.inf
    return power * time.order if power > 0 else math.inf
