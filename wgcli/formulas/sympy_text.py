"""A caller's SymPy objects as text in our grammar, so that they are read as any text is."""

from typing import Any

import sympy
from sympy.core.function import AppliedUndef
from sympy.logic.boolalg import BooleanFunction
from sympy.printing.str import StrPrinter

from wgcli.formulas.formula import Formula, Key
from wgcli.formulas.vocabulary import NAME

# Functions pass by name, and the grammar refuses those that it does not know.
_WRITTEN = (
    *(sympy.Symbol, sympy.Rational, sympy.Float, sympy.NumberSymbol, sympy.UnevaluatedExpr),
    *(sympy.Add, sympy.Mul, sympy.Pow, sympy.Function, sympy.Max, sympy.Min),
    *(sympy.Rel, BooleanFunction),
)
_LACKING = {
    AppliedUndef: "It is an undefined function: put an expression in its place with subs.",
    sympy.Piecewise: "Only a whole datum can be in pieces. Write {condition: value}.",
    sympy.Derivative: "Work it out with doit().",
    sympy.Integral: "Work it out with doit().",
    sympy.Sum: "Work it out with doit().",
    type(sympy.I): "The data must be real.",
    type(sympy.zoo): "The data must be finite.",
    sympy.Poly: "Give its as_expr().",
    sympy.Lambda: "Give its expr, in the symbols x, y and z.",
}


def plain_value(value: Any, key: Key = ()) -> Any:
    """A number, a text, the rows of a matrix, or a mapping from conditions to pieces."""
    if hasattr(value, "tolist"):
        return _of_matrix(value, key)
    if isinstance(value, sympy.Tuple):
        return _of_entries(list(value), key)
    if isinstance(value, sympy.Expr) and value.has(sympy.Piecewise):
        value = sympy.piecewise_fold(value)
    if not isinstance(value, sympy.Piecewise):
        return plain_scalar(value, key)
    return {plain_scalar(where, key): plain_value(piece, key) for piece, where in value.args}


def _of_matrix(matrix: Any, key: Key) -> Any:
    """A matrix as rows; or as pieces, if all its entries in pieces have the same conditions."""
    split = matrix.atoms(sympy.Piecewise)
    conditions = {tuple(where for _, where in entry.args) for entry in split}
    if len(conditions) != 1:
        return _of_entries(matrix.tolist(), key)
    return {
        plain_scalar(where, key): _of_entries(
            matrix.xreplace({entry: entry.args[i][0] for entry in split}).tolist(), key
        )
        for i, where in enumerate(conditions.pop())
    }


def _of_entries(entries: Any, key: Key) -> Any:
    if isinstance(entries, list):
        return [_of_entries(entry, (*key, i)) for i, entry in enumerate(entries)]
    return plain_scalar(entries, key)


def plain_scalar(value: Any, key: Key = ()) -> str | float:
    """An expression or a condition as text; an Integer or a Float as Python's."""
    if isinstance(value, sympy.Integer):
        return int(value)
    if isinstance(value, sympy.Float):
        return float(value)
    if value is sympy.true:
        return "else"
    for part in sympy.preorder_traversal(value):
        remedy = next((text for kind, text in _LACKING.items() if isinstance(part, kind)), "")
        if isinstance(part, sympy.Symbol) and not NAME.fullmatch(part.name):
            raise Formula(str(value), key).error(
                f"The symbol '{part.name}' is not a name. Use a letter, then letters, digits or _."
            )
        if remedy or not isinstance(part, _WRITTEN):
            raise Formula(str(value), key).error(
                f"SymPy's {type(part).__name__} has no counterpart in wgcli's expressions. "
                + (remedy or "Write the value with real, finite numbers, symbols and functions.")
            )
    if isinstance(value, BooleanFunction):
        value = value.to_nnf(simplify=False)  # This leaves only "and", "or" and "not".
    return _Printer().doprint(value).replace("**", "^")


class _Printer(StrPrinter):
    """SymPy's own text, but for what our grammar spells otherwise."""

    def _print(self, expr: Any, **settings: Any) -> str:
        match name := type(expr).__name__:
            case _ if isinstance(expr, sympy.Symbol):
                return expr.name
            case "Pi":
                return "pi"
            case "Exp1":
                return "exp(1)"  # A parameter may be named E.
            case _ if isinstance(expr, sympy.Float | sympy.NumberSymbol):
                return repr(float(expr)) if 0 < abs(float(expr)) < float("inf") else str(expr)
            case "Heaviside":  # On its jump, each cell takes the value on its own side.
                return f"heaviside({self._print(expr.args[0])})"
            case "re" | "conjugate" | "im" if expr.args[0].is_Symbol:  # Symbols are real.
                return "(0)" if name == "im" else self._print(expr.args[0])
            case "And" | "Or":
                return f" {name.lower()} ".join(f"({self._print(arg)})" for arg in expr.args)
            case "Not":
                return f"not ({self._print(expr.args[0])})"
            case _ if isinstance(expr, sympy.Rel):
                return f"{self._print(expr.lhs)} {expr.rel_op} {self._print(expr.rhs)}"
        return super()._print(expr, **settings)
