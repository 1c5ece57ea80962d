"""The syntax of Nastran's bulk data: cards of small, large or free fields, with continuations."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from wgcli.errors import MeshError
from wgcli.formats.decks.includes import with_includes
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.scanning import quoted, truncated, unreadable

Card = list[str]  # its name, and then its fields

WRITE_OUT = "Load the deck in a preprocessor, and export it as one plain bulk data file."
_FIELD, _FIELDS = 8, 8  # the columns of a small field, and the data fields of a line
_INCLUDE = re.compile(
    rb"""^[ \t]*INCLUDE\b[ \t,]*(?:'([^']*)'|"([^"]*)"|(\S+))""", re.MULTILINE | re.IGNORECASE
)
_INDENTED = re.compile(r"\s+(GRID\*?|C(TRI|QUAD|TETRA|PYRA|PENTA|HEXA|ROD|BAR|BEAM)\S*)\s+\d")
# Lines that are refused: a further BEGIN, a replication, a deletion, and bare free fields.
_STATEMENT = re.compile(r"\s*(?:BEGIN|[=/]|[-.\d][^,]*,)")
_DATA = re.compile(r"[-.\d]|\+\d*\.")  # the start of a number; +1 may be a mark instead
_INTEGER = re.compile(r"[-+]?[0-9]{1,16}")
_REAL = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[ED]([-+]?\d+)|([-+]\d+))?")


def _inserted(match: re.Match[bytes]) -> tuple[bytes, str]:
    """A long name goes on over several lines."""
    return b"", re.sub(r"\s*\n\s*", "", (match[1] or match[2] or match[3] or b"").decode())


class _Run(NamedTuple):
    """Lines that follow one another in a card."""

    head: str  # the first field: a card's name, or the mark of a continuation
    fields: list[str]
    mark: str  # of the line that continues it: the last field, whose first column does not count

    @property
    def starts_card(self) -> bool:
        return self.head[:1] not in ("", "+", "*")


def cards_of(file: MeshFile) -> Iterator[Card]:
    """A continuation belongs to the line that ends in its mark, or else to the line before it."""
    lines = list(_bulk_lines(file))
    marks = Counter(line.mark for line in lines if line.mark)
    runs = [_Run("", [], "")]
    for line in lines:
        last, own_mark = runs[-1], line.head[1:].strip()
        if line.starts_card or (own_mark != last.mark and own_mark in marks):
            runs.append(line)
        else:
            last.fields.extend(line.fields)
            runs[-1] = last._replace(mark=line.mark)
    apart: dict[str, _Run] = {}  # the continuations that do not follow their cards, by their marks
    for run in (run for run in runs[1:] if not run.starts_card):
        if marks[mark := run.head[1:].strip()] > 1 or apart.setdefault(mark, run) is not run:
            raise MeshError(
                f"the continuation {quoted(run.head)} stands apart from its card, and its mark is "
                "used twice. Put it right after its card."
            )
    for head, fields, mark in (run for run in runs if run.starts_card):
        while mark in apart:
            _, more, mark = apart.pop(mark)
            fields += more
        yield [head.rstrip("* "), *fields]


def _bulk_lines(file: MeshFile) -> Iterator[_Run]:
    """Gmsh leaves out BEGIN BULK, and a file that is meant to be included ENDDATA too."""
    text = with_includes(file, _INCLUDE, _inserted).decode().upper()
    begin = re.search(r"(?m)^[ \t]*BEGIN[ \t]*BULK.*", text)
    end = re.search(r"(?m)^[ \t]*ENDDATA", text)
    if begin and not end:
        raise truncated("its bulk data, as ENDDATA is missing")
    for line in text[begin.end() if begin else 0 : end.start() if end else None].split("\n"):
        line = line.partition("$")[0].rstrip()
        if not line or line.startswith(("#", "//")):
            continue
        if (run := _split(line)).head and _STATEMENT.match(line):
            what = "replication" if run.head.startswith("=") else "Nastran"
            raise unreadable(f"the {what} statement {quoted(line)}", WRITE_OUT)
        yield run


def _split(line: str) -> _Run:
    if "," in line:
        head, *fields = map(str.strip, line.split(","))
        count = _FIELDS // 2 if "*" in head else _FIELDS
        fields += [""] * (count + 1 - len(fields))
        if _DATA.match(fields[count]) or any(fields[count + 1 :]):  # all on one long line
            return _Run(head, fields, "")
        return _Run(head, fields[:count], fields[count][1:].strip())
    line = line.expandtabs(_FIELD)
    head = line[:_FIELD].strip()
    indented = not head and _INDENTED.match(line)  # it would pass for a continuation
    if indented or (" " in head.rstrip("* ") and head.startswith(("C", "GR"))):
        raise unreadable(f"a card whose fields are not in their columns, {quoted(line)}", WRITE_OUT)
    width = 2 * _FIELD if "*" in head else _FIELD
    starts = range(_FIELD, _FIELD * (_FIELDS + 1), width)
    mark = line[starts.stop + 1 : starts.stop + _FIELD].strip().lstrip("+* ")
    return _Run(head, [line[start : start + width].strip() for start in starts], mark)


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
    place = f"in the card {quoted(' '.join(card[:2]))}"
    if field.startswith(("=", "*")):
        return unreadable(f"the replication {quoted(field)} {place}", WRITE_OUT)
    return MeshError(
        f"{place}, {quoted(field)} stands where a number should. "
        "Correct it, and keep each field in its columns."
    )
