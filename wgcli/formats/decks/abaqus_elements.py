"""Abaqus's types of element, their rows, and the names of their sides."""

import re

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.decks.abaqus_keywords import Keyword, plain
from wgcli.formats.parsing import elements as shapes
from wgcli.formats.parsing.elements import Shape
from wgcli.formats.parsing.scanning import column, columns, quoted, unreadable, whole
from wgcli.numerics.arrays import Ints, Ragged

# A family's name is followed by its number of nodes, and then by letters that do not matter.
_PLANE = (
    r"CPEG?|CPS|CG?AX|DC(?:C?2D|C?AX)|AC(?:2D|AX)|EMC2D|COH(?:2D|AX)|(?:M|R|SFM)3D|F3D(?=3)"
    r"|STRI|D?S|SHEAR"
)
# F3D4 is in neither: it is a quadrilateral in Abaqus, and a tetrahedron in CalculiX.
_SOLID = r"(?:D?C|DCC|AC|EMC|EC|FC|Q|COH)3D|F3D(?=[68])|SC|CSS"
_LINES = r"T[23]D|DCC?1D|AC1D|RB?[23]D|RAX|F2D|FAX|(?:SF)?MG?AX"
_POLYGONS = {3: shapes.TRIANGLE, 6: shapes.TRIANGLE} | dict.fromkeys(
    (4, 8, 9), shapes.QUADRILATERAL
)
_SOLIDS = shapes.SOLIDS | {10: shapes.TETRAHEDRON, 13: shapes.PYRAMID, 15: shapes.WEDGE}
_SOLIDS |= {20: shapes.HEXAHEDRON, 27: shapes.HEXAHEDRON}
# A beam's or an axisymmetric shell's last digit is its degree, and a cubic one has two nodes.
_BEAMS = r"(?:(?:B|PIPE|ELBOW)[23]|D?SAX)([123])"
_MOST_OF_A_WEDGE = 18  # nodes, of which the last three may be left out
_NO_CELLS = r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT|ITS|DRAG"


def element_type(keyword: Keyword) -> tuple[Shape, int] | None:
    """The shape and the number of nodes; nothing for springs, masses and the like."""
    name = plain(keyword.option("type")).upper()
    if match := re.match(rf"(?:{_SOLID})(\d\d?)", name):
        shape = _SOLIDS.get(count := int(match[1]))
        count = _MOST_OF_A_WEDGE if name.startswith("C3D15V") else count
    elif match := re.match(rf"(?:{_PLANE})(\d)(?!\d)|STRI(6)5", name):
        shape = _POLYGONS.get(count := int(match[1] or match[2]))
    elif match := re.match(rf"(?:{_LINES})([23])", name):
        shape, count = shapes.SEGMENT, int(match[1])
    elif match := re.match(_BEAMS, name):
        shape, count = shapes.SEGMENT, 3 if match[1] == "2" else 2
    elif re.match(_NO_CELLS, name):
        return None
    else:
        shape = None
    if shape is None:
        raise unreadable(f"Abaqus elements of type {quoted(name)}", "Give them a standard type.")
    return shape, count


def element_rows(keyword: Keyword, shape: Shape, count: int) -> tuple[Ints, Ints]:
    """The labels, and the nodes of the corners. Nodes beyond the type's count are passed over."""
    rows, what = keyword.numbers("i8"), keyword.title
    starts = np.arange(0, len(rows.values) + 1, count + 1)
    is_regular = starts[-1] == len(rows.values) and np.isin(starts, rows.offsets).all()
    rows = Ragged(rows.values, starts if is_regular else _row_offsets(keyword, rows, count + 1))
    # The middle node of a line stands between its ends.
    corners = [0, count - 1] if shape.dim == 1 else list(range(shape.n_corners))
    table = columns(rows, 1, corners[-1] + 1, what)
    return column(rows, 0, what), whole(table[:, corners], what)


def _row_offsets(keyword: Keyword, lines: Ragged, width: int) -> Ints:
    """A line goes on after a comma, while its element lacks nodes."""
    texts = (line.strip() for line in keyword.data.split(b"\n") if line.strip(b" \t,"))
    offsets, size = [0], 0
    for text, own in zip(texts, lines.sizes.tolist(), strict=False):
        if size and size + own > width:
            raise MeshError(
                f"the lines of element {lines.values[offsets[-1]]} do not add up to the "
                f"{width - 1} nodes of {keyword.title}. Correct them, or the type."
            )
        size += own
        if size >= width or not text.endswith(b","):
            offsets.append(offsets[-1] + size)
            size = 0
    return np.unique([*offsets, len(lines.values)])


def side_number(name: str) -> int | None:
    """Counted from 0, in the order that `Shape` has too. None for a shell's or beam's own face."""
    if match := re.fullmatch(r"(?:S|E|END)([1-6])", plain(name).upper()):
        return int(match[1]) - 1
    if plain(name) not in ("spos", "sneg"):
        raise unreadable(f"a surface with the side {quoted(name)}", "Give the sides S1 to S6.")
    return None
