"""The grammar of expressions and conditions. Text becomes a tree; it is never run as code.

condition  = conjunct {"or" conjunct}
conjunct   = negation {"and" negation}
negation   = "not" negation | sum {comparison sum}
sum        = product {("+" | "-") product}
product    = signed {("*" | "/") signed}
signed     = {"+" | "-"} atom [superscript] ["^" signed]
atom       = number | name | name ["^" number] "(" sum {"," sum} ")" | "(" condition ")"
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

from wgcli.formulas.advice import IN_PIECES, Advice, on_bare_function
from wgcli.formulas.formula import Formula, ProblemError
from wgcli.formulas.vocabulary import (
    ARITY,
    COMPARISONS,
    DEFINED,
    Token,
    function_called,
    function_named,
    tokens_of,
)
from wgcli.support.separators import doubtful_comma

MOST_CHARACTERS = 10_000  # An expression may fill pages, and is still parsed at once.
MOST_NESTING = 32  # So many brackets keep the parser and SymPy within Python's recursion limit.
MOST_TOWER = 4  # The highest tower of powers is a^b^c^d.


@dataclass(frozen=True, eq=False)
class Node:
    """`kind` is number, name, call, +, *, negative, inverse, ^, a comparison, and, or, or not."""

    kind: str
    args: tuple[Node, ...] = ()
    text: str = ""  # Numbers, names, functions and chains of comparisons have one.

    @property
    def is_condition(self) -> bool:
        return self.kind in (*COMPARISONS, "and", "or", "not")

    def substitute(self, names: dict[str, Node]) -> Node:
        if self.kind == "name":
            return names[self.text]
        return Node(self.kind, tuple(arg.substitute(names) for arg in self.args), self.text)


def parse_expression(formula: Formula, values: Collection[str] = ()) -> Node:
    """Parse a value. `values` are the names of numbers, and may be those of functions too."""
    parser = _Parser(formula, values, logic=False)
    return parser.value(parser.whole())


def parse_condition(formula: Formula, values: Collection[str] = ()) -> Node:
    """Parse comparisons and names of groups, joined by and, or and not."""
    return _Parser(formula, values, logic=True).whole()


class _Parser:
    def __init__(self, formula: Formula, values: Collection[str], logic: bool) -> None:
        if not formula.text:
            raise formula.error("The expression is empty.")
        if len(formula.text) > MOST_CHARACTERS:
            raise formula.error(f"It is longer than the limit of {MOST_CHARACTERS} characters.")
        self.formula, self.logic = formula, logic
        self.tokens = tokens_of(formula.text, logic)
        self.advice = Advice(formula.text, self.tokens, values)
        if foreign := self.advice.on_whole(logic):
            raise formula.error(foreign)
        self.position = self.nesting = self.tower = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def take(self, *kinds: str) -> Token | None:
        if self.next.kind not in kinds:
            return None
        self.position += 1
        return self.tokens[self.position - 1]

    def take_word(self, word: str) -> bool:
        """Take "and", "or" or "not". In capitals it counts only where it cannot be a name."""
        is_word = self.logic and self.next.kind == "name" and self.next.text.lower() == word
        if is_word and word == "not":
            is_word = self.tokens[self.position + 1].kind in ("name", "number", "(", "not")
        return bool(self.take("name" if is_word else word))

    def unexpected(self, wanted: str) -> ProblemError:
        return self.formula.error(self.advice.on_token(self.position, wanted))

    def whole(self) -> Node:
        node = self.condition()
        if self.next.kind != "end":
            raise self.unexpected("an operator or the end")
        return node

    def value(self, node: Node) -> Node:
        if node.is_condition:
            raise self.formula.error(f"A condition stands where a number should. {IN_PIECES}")
        return node

    def nested(self, rule: Callable[[], Node]) -> Node:
        self.nesting += 1
        if self.nesting > MOST_NESTING:
            raise self.formula.error(f"It is nested beyond the limit of {MOST_NESTING} levels.")
        node = rule()
        self.nesting -= 1
        return node

    def joined(self, word: str, rule: Callable[[], Node]) -> Node:
        parts = [rule()]
        while self.take_word(word):
            parts.append(rule())
        return Node(word, tuple(parts)) if len(parts) > 1 else parts[0]

    def condition(self) -> Node:
        return self.joined("or", lambda: self.joined("and", self.negation))

    def negation(self) -> Node:
        if self.take_word("not"):
            return Node("not", (self.nested(self.negation),))
        start, sides, signs = self.next.start, [self.sum()], []
        while token := self.take(*COMPARISONS):
            signs.append(token.kind)
            sides.append(self.sum())
        if not signs:
            return sides[0]
        written = self.formula.text[start : self.tokens[self.position - 1].end]
        return Node("and", tuple(map(Node, signs, pairwise(map(self.value, sides)))), written)

    def series(self, sign: str, opposite: str, undo: str, rule: Callable[[], Node]) -> Node:
        parts = [rule()]
        while token := self.take(sign, opposite):
            part = self.value(rule())
            parts.append(part if token.kind == sign else Node(undo, (part,)))
        return Node(sign, tuple(map(self.value, parts))) if len(parts) > 1 else parts[0]

    def sum(self) -> Node:
        return self.series("+", "-", "negative", self.product)

    def product(self) -> Node:
        return self.series("*", "/", "inverse", self.signed)

    def signed(self) -> Node:
        negative = False
        while token := self.take("+", "-"):
            negative ^= token.kind == "-"
        node = self.atom()
        if self.take("raised"):
            node = Node("^", (self.value(node), self.value(self.atom())))
        if self.take("^"):
            self.tower += 1
            if self.tower >= MOST_TOWER:
                raise self.formula.error(
                    f"The tower of powers is higher than the limit of {MOST_TOWER}."
                )
            node = Node("^", (self.value(node), self.value(self.signed())))
            self.tower -= 1
        return Node("negative", (self.value(node),)) if negative else node

    def atom(self) -> Node:
        if token := self.take("number"):
            return Node("number", text=token.text)
        if token := self.take("name"):
            if function_named(token.text) and (power := self.power_before_bracket(token.text)):
                return Node("^", (self.call(token), power))
            return self.call(token) if self.next.kind == "(" else Node("name", text=token.text)
        if not self.take("("):
            raise self.unexpected("a number, a name or '('")
        node = self.nested(self.condition)
        self.close()
        return node

    def close(self) -> None:
        if not self.take(")"):
            raise self.unexpected("')'")

    def power_before_bracket(self, function: str) -> Node | None:
        """The 2 of sin^2(x) or sin²(x). Other powers, such as −1, have two meanings."""
        if self.next.kind not in ("^", "raised") or function in self.advice.values:
            return None
        for kinds in (["^", "number", "("], ["raised", "(", "number", ")", "("]):
            ahead = self.tokens[self.position : self.position + len(kinds)]
            if [token.kind for token in ahead] == kinds and function_named(function) != "sqrt":
                self.position += len(kinds) - 1
                return Node("number", text=ahead[kinds.index("number")].text)
        raise self.formula.error(on_bare_function(function))

    def call(self, written: Token) -> Node:
        name, at = function_called(written.text, self.advice.values), self.position
        is_near = self.logic and written.text == "near"  # FEniCS compares with it.
        if not name and not is_near:
            raise self.formula.error(self.advice.on_function(at - 1))
        args: list[Node] = []
        while self.take("," if args else "("):
            args.append(self.value(self.nested(self.condition)))
        self.close()
        inner = self.formula.text[self.tokens[at].end : self.tokens[self.position - 1].start]
        is_listing = name in ("max", "min")  # Any other has a fixed number of arguments.
        doubt = doubtful_comma(inner) if is_listing or len(args) == ARITY.get(name) else ""
        if doubt:
            raise self.formula.error(f"In {written.text}, {doubt}")
        if is_near and len(args) == 2:
            return Node("and", (Node("==", tuple(args)),))
        if is_listing and 2 < len(args) <= MOST_NESTING:
            return reduce(lambda a, b: Node("call", (a, b), name), args)
        if len(args) != ARITY.get(name):
            raise self.formula.error(self.advice.on_arguments(written.text, at))
        if name in DEFINED:
            body = parse_expression(Formula(DEFINED[name]))
            return body.substitute(dict(zip("ab", args, strict=False)))
        return Node("call", tuple(args), name)
