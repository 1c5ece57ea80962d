"""Selectors of cells and faces: names of groups and comparisons, joined by and, or and not."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Container, Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from sympy import Expr

from wgcli.formulas.formula import Formula, ProblemError
from wgcli.formulas.program import Program
from wgcli.formulas.syntax import Node, parse_condition
from wgcli.formulas.vocabulary import COMPARISONS
from wgcli.numerics.arrays import Bools

EVERYWHERE = ("else", "default", "otherwise", "rest", "all")
_NEGATED_ONCE = re.compile(r"(not\s+|[!~¬]\s*)(?!not\s|[!~¬\s])(.+)", re.IGNORECASE)
_COMPARES = re.compile(r"[<>=≤≥≠⩽⩾]|\bnear\(|\.([lg][te]|eq|ne)\.", re.IGNORECASE)

# This tells where a condition holds throughout, and where it may hold in part.
Truth = tuple[Bools, Bools]


@dataclass(frozen=True, eq=False)
class Condition:
    """`kind` is name, and, or, not, or a comparison of `level` with zero."""

    kind: str
    formula: Formula
    parts: tuple[Condition, ...] = ()
    name: str = ""
    level: Program | None = None  # It evaluates left side − right side, and its gradient.
    fault: ProblemError | None = None  # This is raised unless the mesh has a group of this name.

    @property
    def difference(self) -> Expr:
        """The left side of a comparison less its right side."""
        assert self.level is not None
        return self.level.exprs[0]

    def leaves(self) -> Iterator[Condition]:
        if not self.parts:
            yield self
        for part in self.parts:
            yield from part.leaves()

    def comparing(self) -> Iterator[Condition]:
        """This condition and its parts, as far as they hold a comparison."""
        if any(leaf.level for leaf in self.leaves()):
            yield self
        for part in self.parts:
            yield from part.comparing()

    def check(self, names: Container[str]) -> None:
        """Refuse what could only be a name, such as T=0, unless it is among these."""
        if self.name not in names:
            if self.fault:
                raise ProblemError(str(self.fault), self.fault.key)
            for part in self.parts:
                part.check(names)

    def truth(self, of_leaf: Callable[[Condition], Truth], groups: Container[str]) -> Truth:
        """Evaluate in three-valued logic. A group's name, such as "in and out", stays whole."""
        if not self.parts:
            return of_leaf(self)
        if self.name in groups:
            return of_leaf(Condition("name", self.formula, name=self.name))
        surely, maybe = zip(*(part.truth(of_leaf, groups) for part in self.parts), strict=True)
        if self.kind == "not":
            return ~maybe[0], ~surely[0]
        join = np.logical_and if self.kind == "and" else np.logical_or
        return reduce(join, surely), reduce(join, maybe)


def means_everywhere(word: str, names: Collection[str]) -> bool:
    """Whether it is a word such as "else", and is no slip of case for one of the mesh's names."""
    is_slip = word.lower() in map(str.lower, names)
    return word in EVERYWHERE or (word.lower() in EVERYWHERE and not is_slip)


def read_condition(
    formula: Formula, level_of: Callable[[Node, Formula], Program], values: Collection[str] = ()
) -> Condition:
    """Parse a selector. Text that is no condition is a name, since mesh files allow any."""

    def convert(node: Node, name: str = "") -> Condition:
        if node.kind in COMPARISONS:
            difference = Node("+", (node.args[0], Node("negative", node.args[1:])))
            return Condition(node.kind, formula, level=level_of(difference, formula))
        if node.kind in ("name", "number"):
            return Condition("name", formula, name=node.text)
        if not node.is_condition:
            raise formula.error(
                "Each part must be a comparison, such as x == 0, or a group's name."
            )
        try:
            return Condition(node.kind, formula, tuple(map(convert, node.args)), name)
        except ProblemError as fault:
            if not node.text:
                raise
            return Condition("name", formula, name=name or node.text, fault=fault)

    try:
        return convert(parse_condition(formula, values), formula.text)
    except ProblemError as fault:
        if not formula.text:
            raise
        if negated := _NEGATED_ONCE.fullmatch(formula.text):  # An example is "not hot wall".
            inner = read_condition(Formula(negated[2], formula.key), level_of, values)
            if not inner.parts and not inner.fault:
                return Condition("not", formula, (replace(inner, formula=formula),), formula.text)
        is_faulty = _COMPARES.search(formula.text)
        return Condition("name", formula, name=formula.text, fault=fault if is_faulty else None)
