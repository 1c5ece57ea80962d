"""The syntax of Nastran's bulk data: cards of small, large or free fields, with continuations."""

import re
from collections.abc import Iterator

from wgcli.errors import MeshError
from wgcli.mesh.formats.decks.includes import with_includes
from wgcli.mesh.formats.parsing.mesh_file import MeshFile
from wgcli.mesh.formats.parsing.scanning import quoted, truncated, unreadable

Card = list[str]  # its name, and then its fields

WRITE_OUT = "Load the deck in a preprocessor, and export it as one plain bulk data file."
_FIELD, _FIELDS = 8, 8  # the columns of a small field, and the data fields of a line
_INCLUDE = re.compile(
    rb"""^[ \t]*INCLUDE[ \t]+(?:'([^']*)'|"([^"]*)"|(\S+))""", re.MULTILINE | re.IGNORECASE
)
_INDENTED = re.compile(r"\s+(GRID\*?|C(TRI|QUAD|TETRA|PYRA|PENTA|HEXA|ROD|BAR|BEAM)\S*)\s+\d")
_INTEGER = re.compile(r"[-+]?[0-9]{1,16}")
_REAL = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[ED]([-+]?\d+)|([-+]\d+))?")


def _inserted(match: re.Match[bytes]) -> tuple[bytes, str]:
    """A long name goes on over several lines."""
    return b"", re.sub(r"\s*\n\s*", "", (match[1] or match[2] or match[3] or b"").decode())


def cards_of(file: MeshFile) -> Iterator[Card]:
    """Gmsh leaves out BEGIN BULK, and a file that is meant to be included ENDDATA too."""
    text = with_includes(file, _INCLUDE, _inserted).decode().upper()
    begin = re.search(r"(?m)^[ \t]*BEGIN +BULK.*", text)
    end = re.search(r"(?m)^[ \t]*ENDDATA", text)
    if begin and not end:
        raise truncated("its bulk data, as ENDDATA is missing")
    card: Card = []
    for line in text[begin.end() if begin else 0 : end.start() if end else None].split("\n"):
        line = line.partition("$")[0].rstrip()
        if not line or line.startswith(("#", "//")):
            continue
        head, fields = _split(line)
        if head.startswith(("BEGIN", "=")):
            raise unreadable(f"the Nastran statement {quoted(line)}", WRITE_OUT)
        if head[:1] in ("", "+", "*"):
            card += fields if card else []
        else:
            yield from [card] if card else []
            card = [head.rstrip("* "), *fields]
    yield from [card] if card else []


def _split(line: str) -> tuple[str, list[str]]:
    """The first field, and the data fields without the mark of a continuation."""
    if "," in line:
        head, *fields = map(str.strip, line.split(","))
        count = _FIELDS // 2 if "*" in head else _FIELDS
        if len(fields) == count + 1 and not fields[-1][:1].isdigit():
            fields.pop()
        return head, fields + [""] * (count - len(fields))
    line = line.expandtabs(_FIELD)
    head = line[:_FIELD].strip()
    indented = not head and _INDENTED.match(line)  # it would pass for a continuation
    if indented or (" " in head.rstrip("* ") and head.startswith(("C", "GR"))):
        raise unreadable(f"a card whose fields are not in their columns, {quoted(line)}", WRITE_OUT)
    width = 2 * _FIELD if "*" in head else _FIELD
    starts = range(_FIELD, _FIELD * (_FIELDS + 1), width)
    return head, [line[start : start + width].strip() for start in starts]


def integer(card: Card, index: int, blank: int = 0) -> int:
    field = card[index] if index < len(card) else ""
    if field and not _INTEGER.fullmatch(field):
        raise _no_number(card, field)
    return int(field) if field else blank


def real(card: Card, index: int) -> float:
    """The exponent may go without its letter: 7.-1 is 0.7."""
    field = card[index].replace(" ", "") if index < len(card) else ""
    if not (match := _REAL.fullmatch(field or "0")):
        raise _no_number(card, field)
    return float(f"{match[1]}e{match[2] or match[3] or 0}")


def _no_number(card: Card, field: str) -> MeshError:
    return MeshError(
        f"in the card {quoted(' '.join(card[:2]))}, {quoted(field)} stands where a number should. "
        "Correct it, and keep each field in its columns."
    )
