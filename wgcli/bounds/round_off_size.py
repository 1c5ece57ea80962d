"""How large the round-off of an expression can be, to first order."""

from sympy import Add, Expr, Mul, S

from wgcli.formulas.symbolic import CALLS, function_of

_ABSOLUTE = ("sin", "cos", "log")  # Their error does not vanish where they do.


def size_of(expr: Expr, known: dict[Expr, Expr] | None = None) -> Expr:
    """The size of the terms that may cancel. A few eps times this bounds the round-off."""
    known = {} if known is None else known
    if expr in known:
        return known[expr]
    if expr.is_Add:
        size = Add(*(size_of(arg, known) for arg in expr.args))
    elif expr.is_Mul:
        plain = [_magnitude(arg) for arg in expr.args]
        sizes = enumerate(size_of(arg, known) for arg in expr.args)
        size = Add(*{Mul(*plain[:i], own, *plain[i + 1 :]) for i, own in sizes})
    elif expr.is_Pow and expr.exp > 1:
        size = _magnitude(expr.base) ** (expr.exp - 1) * size_of(expr.base, known)
    else:
        size = _magnitude(expr) + (S.One if function_of(expr) in _ABSOLUTE else S.Zero)
    known[expr] = size
    return size


def _magnitude(expr: Expr) -> Expr:
    return abs(expr) if expr.is_Number else CALLS["abs"](expr)
