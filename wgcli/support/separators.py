"""Commas, points and spaces that mean one thing here, and another where the user may come from.

Each function says what the two readings of a text are and how to write each. It gives an empty text
if there is only one reading.
"""

import re
from itertools import accumulate, pairwise

from wgcli.support.text import plain_dashes

# These match the digits around a comma that could lie within one number, as in 0,5 and 1.000,5.
_DIGITS_BEFORE = re.compile(
    r"(?<![\w.])(?<![0-9.][eEdD][-+])([0-9]+|[1-9][0-9]{0,2}(\.[0-9]{3})+)\Z"
)
_DIGITS_AFTER = re.compile(r"[0-9]{3}\.[0-9]*|[0-9]+(?![.0-9])")
_THOUSANDS = r"(?<![\w.])[1-9][0-9]{{0,2}}({}[0-9]{{3}})+(?![\w.])"
_COMMA_THOUSANDS = re.compile(r"[1-9][0-9]{0,2},[0-9]{3}(\.[0-9]*)?")
_POINTED_THOUSANDS = re.compile(_THOUSANDS.format(r"\."))
_SPACED_THOUSANDS = re.compile(_THOUSANDS.format(r"[^\S\n]"))
_SIGN_AFTER_SPACE = re.compile(r"(?<=[\w.)])\s+(?=[-+]\S)")
_NAME = re.compile(r"(?<![\w.])(?!pi\b|π)[^\W\d]\w*\b(?!\()")  # It skips π and functions.


def doubtful_comma(text: str, is_whole: bool = False) -> str:
    """Explain a comma in a list that may be a decimal comma, or may part thousands.

    A comma is doubtful if a leading zero follows it, or if it has no space after it and others do.
    Among whole numbers there is no decimal comma.
    """
    text = _outside_brackets(text)
    items = text.rstrip(", \n").split(",")
    is_spaced = any(re.match(r" +\S", item) for item in items[1:])
    lines = text.split("\n")
    is_one_to_a_line = len(lines) > 1 and all(line.rstrip(", ").count(",") < 2 for line in lines)
    for left, right in pairwise(items):
        before, after = _DIGITS_BEFORE.search(left), _DIGITS_AFTER.match(right)
        if not before or not after:
            continue
        is_thousands = bool(_COMMA_THOUSANDS.fullmatch(f"{before[0]},{after[0]}"))
        stands_out = (is_spaced or is_one_to_a_line) and (is_thousands or not is_whole)
        if stands_out or re.match("0[0-9]", right):
            return _on_comma(before[0], after[0], is_thousands, is_whole)
    return ""


def _outside_brackets(text: str) -> str:
    """The text with "_" in the place of each sign that stands within round brackets."""
    depths = accumulate({"(": 1, ")": -1}.get(sign, 0) for sign in text)
    return "".join("_" if depth > 0 else sign for sign, depth in zip(text, depths, strict=True))


def _on_comma(before: str, after: str, is_thousands: bool, is_whole: bool) -> str:
    readings = []
    if not is_whole and "." not in after:
        readings.append(f"If it is a decimal comma, write {before.replace('.', '')}.{after}.")
    if is_thousands:
        readings.append(f"If it parts thousands, write {before}{after}.")
    readings.append("If it parts two values, put a space after it.")
    return f"the comma in {before},{after} can be read in more than one way. {' '.join(readings)}"


def doubtful_thousands(text: str) -> str:
    """Explain a point or a space that may part thousands, as in 20.000 and 1 200, 2 400."""
    if found := _POINTED_THOUSANDS.search(text):
        return (
            f"the point in {found[0]} is a decimal point here. If it parts thousands, write "
            f"{found[0].replace('.', '')}. If not, write a whole number with no point."
        )
    for found in _SPACED_THOUSANDS.finditer(text):
        # A plain space parts the values of a list that has no other separator, as in 64 128 256.
        if re.search(" 0", found[0]) or " " not in found[0] or re.search("[,;]", text):
            digits = found[0].split()
            return (
                f"the space in {found[0]} can be read in two ways. If it parts thousands, write "
                f"{''.join(digits)}. If it parts values, write {', '.join(digits)}."
            )
    return ""


def doubtful_sign(item: str, is_only_item: bool) -> str:
    """Explain an item of a list, such as 1 -1, that is a difference here and two items in MATLAB.

    A formula with names, such as x -1, is taken as one if commas part it from other items.
    """
    item = plain_dashes(item)
    starts = [space.end() for space in _SIGN_AFTER_SPACE.finditer(_outside_brackets(item))]
    if not starts or re.search("[<=>;]", item) or (_NAME.search(item) and not is_only_item):
        return ""
    parts = [item[i:j].strip() for i, j in pairwise([0, *starts, len(item)])]
    formula = " ".join([parts[0], *(f"{part[0]} {part[1:]}" for part in parts[1:])])
    return (
        f"the space in {item} can be read in two ways. For separate values, write "
        f"[{', '.join(parts)}]. For one value, write {formula}."
    )
