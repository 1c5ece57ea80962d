"""Nastran's bulk data, with each element's property as its region or group.

A card has small, large or free fields, and may go on over several lines.
"""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.decks.frames import Frame, from_cylindrical, from_spherical
from wgcli.formats.parsing import shapes
from wgcli.formats.parsing.listing import Listing
from wgcli.formats.parsing.mesh_file import MeshFile, with_includes
from wgcli.formats.parsing.records import Numbering
from wgcli.formats.parsing.refusals import quoted, truncated, unreadable
from wgcli.mesh.mesh import RawMesh
from wgcli.numerics.arrays import Floats, Ints, equal_groups

# The fields of these cards are an id, a property and then the corners.
_CARDS = {
    shapes.SEGMENT: ("CROD", "CBAR", "CBEAM", "CTUBE"),
    shapes.TRIANGLE: (
        "CTRIA3", "CTRIAR", "CTRIA6", "CTRIAX", "CTRAX3", "CTRAX6", "CPLSTN3", "CPLSTS3",
    ),
    shapes.QUADRILATERAL: (
        "CQUAD4", "CQUADR", "CSHEAR", "CQUAD", "CQUAD8", "CQUAD9", "CQUADX", "CQUADX4", "CQUADX8",
        "CPLSTN4", "CPLSTS4",
    ),
    shapes.TETRAHEDRON: ("CTETRA",),
    shapes.PYRAMID: ("CPYRAM", "CPYRA"),
    shapes.WEDGE: ("CPENTA",),
    shapes.HEXAHEDRON: ("CHEXA",),
}  # fmt: skip
_SHAPES = {name: shape for shape, names in _CARDS.items() for name in names}
_LINEAR = r"CROD|CBAR|CBEAM|CTUBE|CSHEAR|.*[34R]"  # Here other fields follow the corners.
# Every element's card starts with C. These are no elements, or springs, masses and the like.
_NO_CELLS = (
    r"C(ORD|ELAS|MASS|DAMP|BUSH|GAP|VISC|ONM|WELD|FAST|AERO|ONV|HBDY|LOAD|SET|END|REEP|BARAO"
    r"|ONTACT|ONTPRM|SSCHD|Y[A-Z]+|MPC|SUP)"
)
_OTHER_CELLS = r"GRIDB|SEBULK|SELOC|EGRID|GRIDG|SPCG|MESHOPT"
_PROPERTY = re.compile(r"P(?!ARAM|LOAD|LOTEL|OINT)")
_CORD2_FIELDS = 12  # The card has its name, two numbers and three points.
_DEEPEST = 50  # Systems may be nested so deeply. Real decks have two or three levels.

Card = list[str]  # A card is its name, and then its fields.

_WRITE_OUT = "Load the deck in a preprocessor, and export it as one plain bulk data file."
_FIELD, _FIELDS = 8, 8  # A small field has 8 columns, and a line has 8 data fields.
_INCLUDE = re.compile(
    rb"""^[ \t]*INCLUDE\b[ \t,]*(?:'([^']*)'|"([^"]*)"|(\S+))""", re.MULTILINE | re.IGNORECASE
)
_INDENTED = re.compile(r"\s+(GRID\*?|C(TRI|QUAD|TETRA|PYRA|PENTA|HEXA|ROD|BAR|BEAM)\S*)\s+\d")
# These lines are refused: a further BEGIN, a replication, a deletion, and bare free fields.
_STATEMENT = re.compile(r"\s*(?:BEGIN|[=/]|[-.\d][^,]*,)")
_DATA = re.compile(r"[-.\d]|\+\d*\.")  # A number starts so, but +1 may be a mark.
_INTEGER = re.compile(r"[-+]?[0-9]{1,16}")
_REAL = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+))(?:[ED]([-+]?\d+)|([-+]\d+))?")


def read(file: MeshFile) -> RawMesh:
    cards, listing = dict[str, list[Card]](), Listing()
    elements: list[Card] = []
    for card in _cards_of(file):
        if card[0] == "CONROD":  # This card has no property.
            card = ["CROD", card[1], "0", *card[2:4]]
        elif card[0] == "CTRIAX6":  # Its corners alternate with the midpoints.
            card = ["CTRIA6", *card[1:3], *card[3:9:2], *card[4:9:2]]
        if card[0] in _SHAPES:
            elements.append(card)
        else:
            cards.setdefault(card[0], []).append(card)
    for name in cards:
        if re.fullmatch(_OTHER_CELLS, name) or (name[:1] == "C" and not re.match(_NO_CELLS, name)):
            raise unreadable(f"the Nastran card {quoted(name)}", _WRITE_OUT)
    nodes, points = _grids(cards)
    # A deck with no properties at all, as some programs write, has no regions.
    if any(card[2] not in ("", "0") for card in elements) or any(map(_PROPERTY.match, cards)):
        for card in elements:
            card[2] = card[2] or _default_property(card, cards)
    for _, run in groupby(elements, key=lambda card: card[0]):  # This keeps the file's order.
        _add(listing, list(run), nodes)
    return listing.mesh(points)


def _default_property(element: Card, cards: dict[str, list[Card]]) -> str:
    """The property on BAROR for a bar, or on BEAMOR for a beam; or else the element's number."""
    defaults = cards.get({"CBAR": "BAROR", "CBEAM": "BEAMOR"}.get(element[0], ""))
    return (defaults[0][2] if defaults else "") or element[1]


def _add(listing: Listing, cards: list[Card], nodes: Numbering) -> None:
    shape = _SHAPES[cards[0][0]]
    end = 3 + shape.n_corners
    table = np.array([[_integer(card, i) for i in range(1, end)] for card in cards])
    found = nodes.of_cells(table[:, 2:], table[:, 0])
    fields = range(end, end + len(shape.edges))  # Any of the edges' nodes may be blank.
    if not re.fullmatch(_LINEAR, cards[0][0]) and any("".join(c[end : fields.stop]) for c in cards):
        middles = np.array([[_integer(card, i) for i in fields] for card in cards])
        found = np.hstack([found, np.where(middles > 0, nodes.find(middles), -1)])
    listing.tag(listing.add(shape, found, table[:, 0]), table[:, 1])


def _grids(cards: dict[str, list[Card]]) -> tuple[Numbering, Floats]:
    """A GRID is an id, the system that it is given in, and three coordinates."""
    # Cards may repeat.
    grids = list({tuple(card): card for card in cards.get("GRID", [])}.values())
    default = _integer(cards["GRDSET"][0], 2) if "GRDSET" in cards else 0
    ids: Ints = np.array([_integer(card, 1) for card in grids], np.int64)
    given_in = np.array([_integer(card, 2, default) for card in grids], np.int64)
    points = np.array([_real(card, i) for card in grids for i in (3, 4, 5)]).reshape(-1, 3)
    systems = {_integer(c, 1): c for name in cards if name.startswith("CORD") for c in cards[name]}
    for rows in equal_groups(given_in):
        points[rows] = _basic(points[rows], int(given_in[rows[0]]), systems, 0)
    return Numbering(ids, "GRID"), points


def _basic(points: Floats, system: int, systems: dict[int, Card], depth: int) -> Floats:
    """A CORD2 card is an id, the system that it is given in, an origin, a point on z, one in xz."""
    if system == 0:
        return points
    if system not in systems or depth > _DEEPEST:
        raise MeshError(f"its coordinate system {system} is not defined. Add its CORD2R card.")
    card = systems[system]
    if card[0] not in ("CORD2R", "CORD2C", "CORD2S"):
        raise unreadable(f"the coordinate system {quoted(card[0])}", "Give it as a CORD2 card.")
    if len(card) < _CORD2_FIELDS:
        raise MeshError(f"its coordinate system {system} lacks its continuation line. Add it.")
    given = np.array([_real(card, i) for i in range(3, _CORD2_FIELDS)]).reshape(3, 3)
    origin, on_z, in_xz = _basic(given, _integer(card, 2), systems, depth + 1)
    if card[0] != "CORD2R":
        points = from_cylindrical(points) if card[0] == "CORD2C" else from_spherical(points)
    return Frame.spanned(origin, on_z - origin, in_xz - origin).place(points[:, [2, 0, 1]])


def _inserted(match: re.Match[bytes]) -> tuple[bytes, str]:
    """A long name goes on over several lines."""
    return b"", re.sub(r"\s*\n\s*", "", (match[1] or match[2] or match[3] or b"").decode())


class _Run(NamedTuple):
    """Lines that follow one another in a card."""

    head: str  # The first field is a card's name, or the mark of a continuation.
    fields: list[str]
    mark: str  # The last field, less its first column, marks the line that continues the run.

    @property
    def starts_card(self) -> bool:
        return self.head[:1] not in ("", "+", "*")


def _cards_of(file: MeshFile) -> Iterator[Card]:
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
    apart: dict[str, _Run] = {}  # These continuations, by their marks, do not follow their cards.
    continuations = [run for run in runs[1:] if not run.starts_card]
    for run in continuations:
        mark = run.head[1:].strip()
        if marks[mark] > 1 or apart.setdefault(mark, run) is not run:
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
        run = _split(line)
        if run.head and _STATEMENT.match(line):
            what = "replication" if run.head.startswith("=") else "Nastran"
            raise unreadable(f"the {what} statement {quoted(line)}", _WRITE_OUT)
        yield run


def _split(line: str) -> _Run:
    if "," in line:
        head, *fields = map(str.strip, line.split(","))
        count = _FIELDS // 2 if "*" in head else _FIELDS
        fields += [""] * (count + 1 - len(fields))
        if _DATA.match(fields[count]) or any(fields[count + 1 :]):  # The card is one long line.
            return _Run(head, fields, "")
        return _Run(head, fields[:count], fields[count][1:].strip())
    line = line.expandtabs(_FIELD)
    head = line[:_FIELD].strip()
    indented = not head and _INDENTED.match(line)  # It would pass for a continuation.
    if indented or (" " in head.rstrip("* ") and head.startswith(("C", "GR"))):
        feature = f"a card whose fields are not in their columns, {quoted(line)}"
        raise unreadable(feature, _WRITE_OUT)
    width = 2 * _FIELD if "*" in head else _FIELD
    starts = range(_FIELD, _FIELD * (_FIELDS + 1), width)
    mark = line[starts.stop + 1 : starts.stop + _FIELD].strip().lstrip("+* ")
    return _Run(head, [line[start : start + width].strip() for start in starts], mark)


def _integer(card: Card, index: int, blank: int = 0) -> int:
    field = card[index] if index < len(card) else ""
    if field and not _INTEGER.fullmatch(field):
        raise _no_number(card, field)
    return int(field) if field else blank


def _real(card: Card, index: int) -> float:
    """The exponent may go without its letter: 7.-1 is 0.7."""
    field = card[index].replace(" ", "") if index < len(card) else ""
    if not (match := _REAL.fullmatch(field or "0")):
        raise _no_number(card, field)
    return float(f"{match[1]}e{match[2] or match[3] or 0}")


def _no_number(card: Card, field: str) -> MeshError:
    place = f"in the card {quoted(' '.join(card[:2]))}"
    if field.startswith(("=", "*")):
        return unreadable(f"the replication {quoted(field)} {place}", _WRITE_OUT)
    return MeshError(
        f"{place}, {quoted(field)} stands where a number should. "
        "Correct it, and keep each field in its columns."
    )
