"""The components of a vector, and what to say of one that is written as text."""

import re
from typing import Any

from wgcli.formulas.formula import Formula
from wgcli.support.text import plural

_BRACKETS = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}
_SPACED = re.compile(r"[-+]?[\w.]+(\s+[-+]?[\w.]+)+")  # as MATLAB writes a row


def components(given: list[Any], formula: Formula, dim: int) -> list[Any]:
    """One for each dimension. A single 0 is the zero vector."""
    if given in ([0], ["0"]):
        return given * dim
    texts = [part for part in given if isinstance(part, str)]
    depths = [sum(_BRACKETS.get(sign, 0) for sign in text) for text in texts]
    if any(depths) and not sum(depths):
        raise formula.error(
            'A comma within a component has split it. Quote that component, as in ["max(x, y)", 0].'
        )
    if len(given) == len(texts) == 1 and len(parts := _parts(texts[0])) == dim > 1:
        listed = ", ".join(f'"{part}"' if "," in part else part for part in parts)
        raise Formula(texts[0], formula.key).error(
            f"It is one text, not a list of {dim} components. Write [{listed}]."
        )
    if len(given) != dim:
        example = ", ".join(["1", *"0" * (dim - 1)])
        raise formula.error(
            f"It has {plural(len(given), 'component')}, but the mesh is {dim}D. "
            f"Give {dim}, as in [{example}]."
        )
    return given


def _parts(text: str) -> list[str]:
    """Of "1, 2", "(1, 2)", "[1; 2]" and "1 2"."""
    for inner in (text, text[1:-1]) if _BRACKETS.get(text[:1]) == 1 else (text,):
        parts, depth = [""], 0
        for sign in inner:
            depth += _BRACKETS.get(sign, 0)
            if sign in ",;" and not depth:
                parts.append("")
            else:
                parts[-1] += sign
        if len(parts) > 1:
            return [part.strip() for part in parts]
        if _SPACED.fullmatch(inner.strip()):
            return inner.split()
    return [text]
