"""The syntax of an Abaqus deck: keyword lines with parameters and data, and types of element.

Keywords, parameters and their values may be cut short, and blanks outside quotes do not count.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from difflib import get_close_matches

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.parsing import shapes
from wgcli.formats.parsing.mesh_file import MeshFile, with_includes
from wgcli.formats.parsing.records import Records, whole
from wgcli.formats.parsing.refusals import quoted, unreadable
from wgcli.formats.parsing.scanning import Cursor
from wgcli.formats.parsing.shapes import Shape
from wgcli.numerics.arrays import Ints, Ragged

WRITE_OUT = "Import the deck into Abaqus/CAE and write it out again, which lists every node."
# The keywords that are read, each with the parameters that are read or that change nothing.
_READ = {
    "node": "nset system",
    "element": "type elset",
    "nset": "nset elset generate instance internal unsorted",
    "elset": "elset generate instance internal unsorted",
    "surface": "name type combine internal property trim definition filletradius regiontype "
    "maxratio nooffset nothick scalethick",
    "instance": "name part",
    **dict.fromkeys(("part", "assembly"), "name"),
    **dict.fromkeys(("system", "endpart", "endinstance", "endassembly"), ""),
}
# These keywords make or move nodes or elements by rule.
_UNREAD = (
    "ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "import", "imperfection", "adjust",
    "symmetricmodelgeneration", "parametershapevariation", "include",
)  # fmt: skip
# *Parameter and *End are whole keywords, though others start with the same letters.
_KNOWN = (*_READ, *_UNREAD, "parameter", "end")
_MISSPELT = 0.83  # A word this like a keyword is a slip, since no real keyword comes so near.

# A family's name is followed by its number of nodes, and then by letters that do not matter.
_PLANE = (
    r"CPEG?|CPS|CG?AX|DC(?:C?2D|C?AX)|AC(?:2D|AX)|EMC2D|COH(?:2D|AX)|(?:M|R|SFM)3D|F3D(?=3)"
    r"|STRI|D?S|SHEAR"
)
# F3D4 is in neither: it is a quadrilateral in Abaqus, and a tetrahedron in CalculiX.
_SOLID = r"(?:D?C|DCC|AC|EMC|EC|FC|Q|COH)3D|F3D(?=[68])|SC|CSS"
_LINES = r"T[23]D|DCC?1D|AC1D|RB?[23]D|RAX|F2D|FAX|(?:SF)?MG?AX"
_POLYGONS = dict.fromkeys((3, 6), shapes.TRIANGLE) | dict.fromkeys((4, 8, 9), shapes.QUADRILATERAL)
_SOLIDS = shapes.SOLIDS | {
    10: shapes.TETRAHEDRON,
    13: shapes.PYRAMID,
    15: shapes.WEDGE,
    20: shapes.HEXAHEDRON,
    27: shapes.HEXAHEDRON,
}
# A beam's or an axisymmetric shell's last digit is its degree, and a cubic one has two nodes.
_BEAMS = r"(?:(?:B|PIPE|ELBOW)[23]|D?SAX)([123])"
_MOST_OF_A_WEDGE = 18  # The last three of these nodes may be left out.
_NO_CELLS = r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT|ITS|DRAG"


def _abbreviations(*words: str, least: int = 1) -> bytes:
    """A pattern for the first `least` or more letters of any of the words."""
    starts = (word[:end] for word in words for end in range(least, len(word) + 1))
    return "(?:{})".format("|".join(map(r"[ \t]*".join, starts))).encode()


# A line by which a deck is told from the files of other formats.
TELLING_KEYWORD = rb"^[ \t]*\*[ \t]*%s[ \t]*[,\n]" % _abbreviations(
    "node", "heading", "include", "part", least=3
)
# A line that ends in a comma goes on, if parameters follow.
_FLAG = _abbreviations("generate", "internal", "unsorted")
_LINE = rb"[^\n]*(?:(?<=,)[ \t]*\n(?=[^*\n]*=|[ \t]*%s[ \t]*[,\n])[^\n]*)*" % _FLAG
_KEYWORD = re.compile(rb"^[ \t]*\*(?!\*)(%s)" % _LINE, re.MULTILINE | re.IGNORECASE)
_INPUT = re.compile(
    rb'^[ \t]*(\*[ \t]*(%s)[ \t]*(?:,[^\n]*?)?),\s*%s[ \t]*=[ \t]*("[^"\n]*"|[^,\n]*)([^\n]*)'
    % (_abbreviations("include", "node", "element", least=3), _abbreviations("input")),
    re.MULTILINE | re.IGNORECASE,
)
_COMMENT = re.compile(rb"^[ \t]*\*(?:\*[^\n]*|[ \t]*$)\n?", re.MULTILINE)
_FIELD = re.compile(r'(?:"[^"]*"|[^,])+')
_BLANK_FIELD = re.compile(rb",(?=,+[^\s,])")
_VARIABLE = re.compile(rb"<\w+>")


@dataclass(frozen=True, eq=False)
class Keyword:
    name: str  # The name and the keys of `options` are in full, in lower case and without blanks.
    options: dict[str, str]
    data: bytes
    title: str  # Messages quote this line.

    def option(self, key: str) -> str:
        if not self.options.get(key):
            raise MeshError(f"{self.title} lacks '{key}='. Add it.")
        return self.options[key]

    def choice(self, key: str, values: Collection[str], default: str = "") -> str:
        """Which of the values a parameter has."""
        if key not in self.options:
            return default
        if value := _in_full(plain(self.options[key]), values, self.title):
            return value
        raise unreadable(f"the {key} {quoted(self.options[key])} in {self.title}", WRITE_OUT)

    def numbers(self, dtype: str) -> Records:
        """A row for each line. A blank field is 0. Blanks separate numbers only if no commas do."""
        text = self.data.translate(None, b" \t") if b"," in self.data else self.data
        text = _BLANK_FIELD.sub(b",0", text).replace(b",", b" ")
        return Cursor.on_excerpt(text, f"the data of {self.title}").next_lines(None, dtype)

    def words(self) -> list[list[str]]:
        """A row for each line that has any."""
        return list(filter(None, map(_fields, self.data.decode().split("\n"))))


def plain(word: str) -> str:
    """The form in which two spellings of one word are equal."""
    return re.sub(r'"([^"]*)"|\s', r"\1", word).lower()


def _fields(line: str) -> list[str]:
    return [word for field in _FIELD.findall(line) if (word := field.strip())]


def _in_full(start: str, words: Collection[str], title: str) -> str | None:
    """The word that starts so, if there is one. `title` is the line, for a refusal."""
    found = [start] if start in words else [word for word in words if word.startswith(start)]
    if len(found) > 1:
        raise MeshError(f"in {title}, {start!r} may stand for {' or '.join(found)}. Spell it out.")
    return found[0] if found else None


def _inserted(match: re.Match[bytes]) -> tuple[bytes, str]:
    """*Include is replaced by a file's text; *Node and *Element may have their data in one."""
    kept = b"" if match[2].lower().startswith(b"i") else match[1] + match[4]
    return kept, match[3].decode().strip().strip('"')


def keywords_of(file: MeshFile) -> list[Keyword]:
    """The keywords that make nodes, elements and sets."""
    parts = _KEYWORD.split(_COMMENT.sub(b"", with_includes(file, _INPUT, _inserted)))
    keywords, has_variables = [], False
    for line, data in zip(parts[1::2], parts[2::2], strict=True):
        word, *fields = _fields(line.decode()) or [""]
        title = quoted(b"*" + line.strip())
        name = _in_full(plain(word), _KNOWN, title) if word else None
        if name in _UNREAD:
            raise unreadable(f"the Abaqus keyword {title}", WRITE_OUT)
        has_variables |= name == "parameter"
        may_be_slip = name is None and word.isalpha()
        if may_be_slip and (meant := get_close_matches(word.lower(), _READ, 1, _MISSPELT)):
            raise MeshError(f"{title} is no keyword of Abaqus. Write *{meant[0].upper()}.")
        if name in _READ:
            if has_variables and (variable := _VARIABLE.search(line + data)):
                raise unreadable(f"the *Parameter {quoted(variable[0])} in {title}", WRITE_OUT)
            options = _options(fields, _READ[name].split(), title)
            keywords.append(Keyword(name, options, data, title))
    return keywords


def _options(fields: list[str], known: list[str], title: str) -> dict[str, str]:
    options = {}
    for key, _, value in (field.partition("=") for field in fields):
        if (parameter := _in_full(plain(key), known, title)) is None:
            raise unreadable(f"the parameter {quoted(key.strip())} of {title}", WRITE_OUT)
        options[parameter] = value.strip()
    return options


def element_type(keyword: Keyword) -> tuple[Shape, int] | None:
    """The shape and the number of nodes; nothing for springs, masses and the like."""
    name = plain(keyword.option("type")).upper()
    if match := re.match(rf"(?:{_SOLID})(\d\d?)", name):
        count = int(match[1])
        shape = _SOLIDS.get(count)
        count = _MOST_OF_A_WEDGE if name.startswith("C3D15V") else count
    elif match := re.match(rf"(?:{_PLANE})(\d)(?!\d)|STRI(6)5", name):
        count = int(match[1] or match[2])
        shape = _POLYGONS.get(count)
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
    rows = keyword.numbers("i8")
    starts = np.arange(0, len(rows.values) + 1, count + 1)
    is_regular = starts[-1] == len(rows.values) and np.isin(starts, rows.offsets).all()
    rows = replace(rows, offsets=starts if is_regular else _row_offsets(keyword, rows, count + 1))
    # The middle node of a line stands between its ends.
    corners = [0, count - 1] if shape.dim == 1 else list(range(shape.n_corners))
    nodes = rows.columns(1, corners[-1] + 1)[:, corners]
    return rows.int_column(0), whole(nodes, rows.what)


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
    """The number from 0 of a named side, in `Shape`'s order; None for a shell's or beam's face."""
    if match := re.fullmatch(r"(?:S|E|END)([1-6])", plain(name).upper()):
        return int(match[1]) - 1
    if plain(name) not in ("spos", "sneg"):
        raise unreadable(f"a surface with the side {quoted(name)}", "Give the sides S1 to S6.")
    return None
