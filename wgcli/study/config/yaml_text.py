"""YAML as people write it in a config: read as it is meant, or refused with the cause."""

import re
from itertools import pairwise
from typing import Any

import yaml

from wgcli.errors import ConfigError
from wgcli.support.text import comma_advice

BACKSLASH = (
    "In double quotes a backslash starts an escape, such as \\n for a line break. Use single "
    "quotes, or none; in a path, / serves as well."
)

_UNTAGGED = "untagged"
_KINDS = ("str", "int", "float", "bool", "null", "seq", "map")
TAGS = (_UNTAGGED, *(f"tag:yaml.org,2002:{kind}" for kind in _KINDS))

# Scalars are typed here and not by PyYAML, whose YAML 1.1 reads `on` as true, `1e-10` as text
# and `010` as eight.
_INTEGER = re.compile(r"[+-]?[0-9]{1,30}")
_REAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([ed][+-]?[0-9]+)?")
_NULLS = ("", "~", "null")
_WORDS = {"true": True, "false": False}


class _Loader(yaml.SafeLoader):
    """A loader that needs no quotes around *.vtu, !inlet or the value of {a: max(x, y)}.

    It extends PyYAML's scanner, which is not public, so pyproject.toml caps the major version.
    """

    def _ahead(self, pattern: str) -> bool:
        return re.compile(pattern).match(self.buffer, self.pointer) is not None

    def fetch_alias(self) -> None:
        if self._ahead(r"\*[\w-]+[\s,\]}\0]"):
            super().fetch_alias()
        else:
            self.fetch_plain()

    def fetch_tag(self) -> None:
        if self._ahead("!!|!<"):
            super().fetch_tag()
        else:
            self.fetch_plain()

    def scan_plain(self) -> yaml.ScalarToken:
        token = super().scan_plain()
        while token.value.count("(") > token.value.count(")") and self._ahead(r",[^\n:#\[\]{}]*\)"):
            while self.peek() in ", ":
                token.value += self.peek()
                self.forward()
            rest = super().scan_plain()
            token.value, token.end_mark = token.value + rest.value, rest.end_mark
        return token

    def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
        return _UNTAGGED


def compose(text: str, name: str, origin: str | None) -> list[yaml.Node]:
    """The documents that are not empty. `origin` is the option that gave the text, if one did."""
    text = text.replace("\xa0", " ")
    # A tab is as good as a space anywhere but in the indentation.
    text = re.sub(r"(?m)(?<=\S)[ \t]+|^[ \t]+(?=$|#)", lambda m: " " * len(m[0]), text)
    try:
        return [node for node in yaml.compose_all(text, _Loader) if node.value != ""]
    except yaml.YAMLError as error:
        raise ConfigError(_syntax_message(error, text, name, origin)) from None
    except RecursionError:
        raise ConfigError(f"{origin or name}: it is nested too deeply.") from None
    except (ValueError, OverflowError):  # An escape that is no character raises these.
        raise ConfigError(f"{origin or name}: this is not valid YAML. {BACKSLASH}") from None


def scalar(node: yaml.ScalarNode, is_name: bool) -> Any:
    """The value of a scalar. A name becomes a number only if that prints the same."""
    if node.style or node.tag.endswith(":str"):
        return node.value.strip()
    word, value = node.value.lower(), node.value
    if word in _NULLS:
        return None
    if word in _WORDS and not is_name:
        value = _WORDS[word]
    elif _INTEGER.fullmatch(word):
        value = int(word)
    elif _REAL.fullmatch(word) and abs(number := float(word.replace("d", "e"))) < float("inf"):
        value = number
    return node.value if is_name and str(value) != node.value else value


def stray_comma(node: yaml.MappingNode) -> tuple[yaml.Node, str] | None:
    """Where, and what to say, if a comma in a number has cut {alpha: 2,5} into two entries."""
    for (name, value), (after, rest) in pairwise(node.value):
        before = name if value.value == "" else value
        text, at = after.start_mark.buffer or "", before.end_mark.pointer
        is_cut = "" in (value.value, rest.value) and after.start_mark.pointer == at + 1
        if is_cut and (advice := comma_advice(text, at)):
            return after, f"a comma ends this entry. {advice} A list needs brackets: [4, 8]."
    return None


def plain_text(node: yaml.Node) -> str:
    """The text of a scalar without quotes. Any other node gives "_", which is no number."""
    return node.value if isinstance(node, yaml.ScalarNode) and not node.style else "_"


def listed_text(node: yaml.SequenceNode) -> str:
    """The items of a list, with a space or a line break after each comma that had one."""
    texts = [plain_text(item) for item in node.value[:1]]
    for before, item in pairwise(node.value):
        if item.start_mark.line > before.end_mark.line and node.flow_style:
            comma = ",\n"
        else:
            comma = "," if item.start_mark.pointer == before.end_mark.pointer + 1 else ", "
        texts += [comma, plain_text(item)]
    return "".join(texts)


def _syntax_message(error: yaml.YAMLError, text: str, name: str, origin: str | None) -> str:
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return f"{origin or name} is not a YAML config: it holds characters that are not text."
    mark, context, problem = error.problem_mark, error.context or "", error.problem or ""
    if error.context_mark and ("flow" in context or "simple key" in context):
        mark = error.context_mark
    lines = text.rstrip().split("\n")
    number = min(mark.line, len(lines) - 1)
    if problem.startswith("mapping values"):  # A line with no key runs on into the next.
        above = [n for n in range(number) if lines[n].partition("#")[0].strip()]
        if above and _tight_colon(lines[above[-1]]):
            number = above[-1]
    line = lines[number]
    place = origin or f"{name}, line {number + 1}"
    remedy = BACKSLASH if "escape" in problem else _remedy(line.rstrip(), problem)
    return f"{place}: this is not valid YAML ({problem}):\n  {line.strip()[:200]}\n{remedy}"


def _tight_colon(line: str) -> re.Match[str] | None:
    return re.match(r"[\s-]*(\w+):([^\s#].*)", line)


def _remedy(line: str, problem: str) -> str:
    if "\t" in line:
        return "Indent with spaces, not tabs."
    if tight := _tight_colon(line):
        return f"Put a space after the colon: write {tight[1]}: {tight[2][:200]}"
    if problem.startswith("sequence entries") and (dash := re.search(r": +- +([^#]*)", line)):
        return (
            f"A dash and a space start a list, which needs a line of its own. For a minus sign, "
            f"write -{dash[1].strip()[:200]}"
        )
    if re.search(r": +\|.*\|", line):
        return "Write abs(x) for |x|."
    return "Check the indentation and the brackets, and quote a value that holds : [ or {."
