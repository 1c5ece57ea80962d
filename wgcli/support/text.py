"""Decoding what users' editors save, and the small phrases that messages share."""

import codecs
import difflib
import re
from collections.abc import Iterable
from json import detect_encoding

_DASHES = dict.fromkeys(map(ord, "\u2010\u2011\u2012\u2013\u2212\ufe63\uff0d"), "-")
_PLURALS = {"vertex": "vertices", "simplex": "simplices", "index": "indices", "axis": "axes"}

# A misspelling keeps this fraction of the letters. `advection` has 0.71 of `reaction`.
_ALIKE = 0.75
_FAR = 1e3  # From this size, six digits leave fewer than three decimals.


def _as_latin(error: UnicodeError) -> tuple[str, int]:
    """The text from the first byte that is no Unicode, in Windows' superset of Latin-1."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start :].decode("cp1252", "replace"), len(error.object)


codecs.register_error("wgcli_latin", _as_latin)


def is_wide(data: bytes) -> bool:
    """Whether the data start as text in UTF-16 or UTF-32 does."""
    return not detect_encoding(data).startswith("utf-8")


def decode(data: bytes) -> str:
    """The text of a file in UTF-8, -16, -32 or Latin-1, with every line ending in a newline."""
    # A library that guesses from the letters takes formulas in UTF-8, as "φ−θ", for Latin-1.
    text = data.decode(detect_encoding(data), errors="wgcli_latin")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    # DOS tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").removesuffix("\x1a")


def one_line(text: str) -> str:
    """The text with a space for each character that could steer a terminal or break a line."""
    return "".join(sign if sign.isprintable() else " " for sign in text)


def printable(text: str) -> str:
    """The text as `one_line` gives it, but with its line breaks kept."""
    return "\n".join(map(one_line, text.split("\n")))


def plain_dashes(text: str) -> str:
    """The text with a hyphen for each minus sign or dash that typesetting puts in its place."""
    return text.translate(_DASHES)


def suggest(word: object, options: Iterable[str]) -> str:
    """A sentence, with a leading space, that offers the option nearest to a misspelt word."""
    by_lower_case = {option.lower(): option for option in options}
    word = str(word).lower()
    nearest = difflib.get_close_matches(word, by_lower_case, n=1, cutoff=_ALIKE)
    nearest += [option for option in by_lower_case if sorted(option) == sorted(word)]
    return f" Did you mean '{one_line(by_lower_case[nearest[0]])}'?" if nearest else ""


def comma_advice(text: str, at: int) -> str:
    """What to write for a comma that stands between two digits; empty if this one does not."""
    before = re.search(r"(?<![\w.])[0-9]+\Z", text[max(at - 30, 0) : at])
    after = re.match(r"[0-9]+", text[at + 1 :])
    if not before or not after:
        return ""
    whole, rest = before[0], after[0]
    advice = f"If {whole},{rest} has a decimal comma, write {whole}.{rest}"
    if len(rest) == 3 and whole != "0":
        advice += f"; if the comma parts thousands, write {whole}{rest}"
    return f"{advice}."


def format_point(xs: Iterable[float]) -> str:
    """A point as "(0.25, 0.5)", with enough decimals to find it in map coordinates too."""
    return "(" + ", ".join(f"{x + 0.0:.{10 if abs(x) >= _FAR else 6}g}" for x in xs) + ")"


def plural(n: int, noun: str) -> str:
    """A count with its noun: "1 cell", "3 cells", "1,024 vertices"."""
    if n == 1:
        return f"1 {noun}"
    head, space, last = noun.rpartition(" ")
    if last in _PLURALS:
        last = _PLURALS[last]
    elif last.endswith("hedron"):
        last = last.removesuffix("on") + "a"
    elif last.endswith("y") and last[-2:-1] not in "aeou":
        last = last[:-1] + "ies"
    else:
        last += "es" if last.endswith(("s", "x", "sh", "ch")) else "s"
    return f"{n:,} {head}{space}{last}"


def coordinate_names(dim: int) -> list[str]:
    return list("xyzw"[:dim]) if dim <= 4 else [f"x{i + 1}" for i in range(dim)]
