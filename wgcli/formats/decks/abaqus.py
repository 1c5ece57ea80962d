"""Abaqus and CalculiX decks: the instances of their parts, with their sets and surfaces.

A deck is keyword lines with parameters, each followed by its data. Keywords, parameters and their
values may be cut short, and blanks outside quotes do not count.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from itertools import chain, product

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.decks.frames import Frame, from_cylindrical
from wgcli.formats.parsing import shapes
from wgcli.formats.parsing.listing import OUTER, Listing, Sides
from wgcli.formats.parsing.mesh_file import Allowance, MeshFile, with_includes
from wgcli.formats.parsing.records import Numbering, Records, as_ints
from wgcli.formats.parsing.refusals import quoted, truncated, unreadable
from wgcli.formats.parsing.scanning import Cursor
from wgcli.formats.parsing.shapes import Shape
from wgcli.mesh.mesh import RawMesh, announce
from wgcli.mesh.primitives.keys import distinct
from wgcli.mesh.primitives.rows import NO_INDICES, distinct_in_rows, group_values, join_indices
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged

_WRITE_OUT = "Import the deck into Abaqus/CAE and write it out again, which lists every node."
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
_SOLIDS = shapes.SOLIDS | shapes.QUADRATIC_SOLIDS | {27: shapes.HEXAHEDRON}
# A beam's or an axisymmetric shell's last digit is its degree, and a cubic one has two nodes.
_BEAMS = r"(?:(?:B|PIPE|ELBOW)[23]|D?SAX)([123])"
_MOST_OF_A_WEDGE = 18  # The last three of these nodes may be left out.
_NO_CELLS = r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT|ITS|DRAG"

_WHOLE = -1  # This side's number stands for the member itself.
_NODES = -2  # This side's number says that the members of a surface are nodes.
# The types after the first two describe surfaces that are not made of the mesh's faces.
_SURFACE_TYPES = (
    "element", "node", "segments", "cylinder", "revolution", "user", "bspline", "bezier",
    "cuttingsurface", "eulerianmaterial",
)  # fmt: skip

_SYSTEMS = ("rectangular", "cylindrical", "spherical")
_SHELL_SIDES = (
    "Warning: Took the side S1 of a shell for its first edge, which in CalculiX is S3. To be sure, "
    "name the edges E1 to E4."
)

_NodeSets = dict[tuple[str, str], list[Ints]]  # The keys are (keyword, name).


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
        raise unreadable(f"the {key} {quoted(self.options[key])} in {self.title}", _WRITE_OUT)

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
    return list(filter(None, map(str.strip, _FIELD.findall(line))))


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


def _keywords_of(file: MeshFile) -> list[Keyword]:
    """The keywords that make nodes, elements and sets."""
    parts = _KEYWORD.split(_COMMENT.sub(b"", with_includes(file, _INPUT, _inserted)))
    keywords, has_variables = [], False
    for line, data in zip(parts[1::2], parts[2::2], strict=True):
        word, *fields = _fields(line.decode()) or [""]
        title = quoted(b"*" + line.strip())
        name = _in_full(plain(word), _KNOWN, title) if word else None
        if name in _UNREAD:
            raise unreadable(f"the Abaqus keyword {title}", _WRITE_OUT)
        has_variables |= name == "parameter"
        may_be_slip = name is None and word.isalpha()
        if may_be_slip and (meant := get_close_matches(word.lower(), _READ, 1, _MISSPELT)):
            raise MeshError(f"{title} is no keyword of Abaqus. Write *{meant[0].upper()}.")
        if name in _READ:
            if has_variables and (variable := _VARIABLE.search(line + data)):
                raise unreadable(f"the *Parameter {quoted(variable[0])} in {title}", _WRITE_OUT)
            options = _options(fields, _READ[name].split(), title)
            keywords.append(Keyword(name, options, data, title))
    return keywords


def _options(fields: list[str], known: list[str], title: str) -> dict[str, str]:
    options = {}
    for text in fields:
        key, _, value = text.partition("=")
        if (parameter := _in_full(plain(key), known, title)) is None:
            raise unreadable(f"the parameter {quoted(key.strip())} of {title}", _WRITE_OUT)
        options[parameter] = value.strip()
    return options


def _element_type(keyword: Keyword) -> tuple[Shape, int] | None:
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


def _element_rows(keyword: Keyword, shape: Shape, count: int) -> tuple[Ints, Ints]:
    """The labels, and the nodes with 0 for a blank. Any beyond the type's count are passed over."""
    rows = keyword.numbers("i8")
    starts = np.arange(0, len(rows.values) + 1, count + 1)
    is_regular = starts[-1] == len(rows.values) and np.isin(starts, rows.offsets).all()
    rows = replace(rows, offsets=starts if is_regular else _row_offsets(keyword, rows, count + 1))
    # The middle node of a line stands between its ends.
    corners = [0, count - 1] if shape.dim == 1 else list(range(shape.n_corners))
    further = np.delete(_padded(rows, 1, count), corners, axis=1)
    nodes = np.hstack([rows.columns(1, corners[-1] + 1)[:, corners], further])
    return rows.int_column(0), as_ints(nodes, rows.what)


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


def _side_number(name: str) -> int | None:
    """The number from 0 of a named side, in `Shape`'s order; None for a shell's or beam's face."""
    if match := re.fullmatch(r"(?:S|E|END)([1-6])", plain(name).upper()):
        return int(match[1]) - 1
    if plain(name) not in ("spos", "sneg"):
        raise unreadable(f"a surface with the side {quoted(name)}", "Give the sides S1 to S6.")
    return None


@dataclass
class _Members:
    """A set or surface: for each side's number, the places of the members that give it."""

    name: str  # A name keeps its first spelling.
    parts: dict[int, list[Ints]] = field(default_factory=dict)

    def add(self, places: Ints, side: int = _WHOLE) -> None:
        self.parts.setdefault(side, []).append(places)

    def places(self, side: int = _WHOLE) -> Ints:
        parts = self.parts.setdefault(side, [])
        if len(parts) != 1:
            parts[:] = [distinct(join_indices(parts))]
        return parts[0]


class _Scope:
    """The labels and sets of one instance, or of the model, which also sees its `instances`.

    Where a method takes a `kind`, that is the keyword of a set: "elset", "nset" or "surface".
    """

    def __init__(self, listing: Listing, instances: dict[str, _Scope]) -> None:
        self.listing, self.instances = listing, instances
        self.sets: dict[str, dict[str, _Members]] = {"elset": {}, "surface": {}, "nset": {}}
        self.labels: dict[str, Numbering] = {}
        self.places: dict[str, Ints] = {}  # These number elements in the listing, and points.

    def read(self, keywords: list[Keyword], nodes: dict[Keyword, Ints], first_point: int) -> None:
        """`nodes` has the labels that each *Node lists. Their points count from `first_point`."""
        numbers = join_indices(nodes.values())
        rows = np.flatnonzero(_is_last(numbers))
        self.labels["nset"] = Numbering(numbers[rows], "node")
        self.places["nset"] = first_point + rows
        defined = nodes | self._read_elements(keywords)
        for keyword in keywords:
            if keyword.name in ("elset", "nset"):
                self._read_set(keyword, keyword.name)
            elif keyword.name in ("element", "node"):
                kind = "nset" if keyword.name == "node" else "elset"
                if name := keyword.options.get(kind):
                    labels = defined.get(keyword, NO_INDICES)
                    self._named(kind, name).add(self._labelled(kind, labels))
        for keyword in keywords:
            if keyword.name == "surface":
                self._read_surface(keyword)

    def _read_elements(self, keywords: list[Keyword]) -> dict[Keyword, Ints]:
        """Add the elements to the listing. Returns the labels that each *Element lists."""
        types = {each: _element_type(each) for each in keywords if each.name == "element"}
        known = {keyword: found for keyword, found in types.items() if found}
        runs = {keyword: _element_rows(keyword, *known[keyword]) for keyword in known}
        numbers = join_indices(labels for labels, _ in runs.values())
        is_last, start, places = _is_last(numbers), 0, []
        for (shape, _), (labels, nodes) in zip(known.values(), runs.values(), strict=True):
            kept, start = is_last[start : start + len(labels)], start + len(labels)
            found = self.labels["nset"].of_cells(nodes[kept], labels[kept], shape.n_corners)
            table = np.where(found < 0, -1, self.places["nset"][found])
            places.append(self.listing.add(shape, table, labels[kept]))
        self.labels["elset"] = Numbering(numbers[is_last], "element")
        self.places["elset"] = join_indices(places)
        return {keyword: labels for keyword, (labels, _) in runs.items()}

    def _read_set(self, keyword: Keyword, kind: str) -> None:
        scope = self
        if "instance" in keyword.options:
            scope = self._instance(keyword.option("instance"))
        if "generate" in keyword.options:
            places = [scope._generated(row, keyword) for row in keyword.numbers("i8").tolist()]
        elif re.fullmatch(rb"[\d\s,]*", keyword.data):
            places = [scope._labelled(kind, as_ints(keyword.numbers("i8").values, keyword.title))]
        else:
            places = [scope._members(kind, list(chain(*keyword.words())), keyword)]
        if kind == "nset" and "elset" in keyword.options:  # It has those elements' nodes.
            elements = scope._members("elset", [keyword.option("elset")], keyword)
            for block in self.listing.blocks:
                chosen = block.take(np.flatnonzero(np.isin(block.elements, elements)))
                places.append(chosen.loops.values)
        self._named(kind, keyword.option(kind)).add(join_indices(places))

    def _read_surface(self, keyword: Keyword) -> None:
        """Read rows "elements, side". A row without a side means all the outer faces."""
        surface = self._named("surface", keyword.option("name"))
        made_of = keyword.choice("type", _SURFACE_TYPES, "element")
        how = keyword.choice("combine", ("union", "intersection", "difference"))
        if how == "union":
            for word in chain(*keyword.words()):
                scope, name = self._resolve("surface", word)
                other = scope._set("surface", name, keyword)
                for side in list(other.parts):
                    surface.add(other.places(side), side)
        elif how:
            raise unreadable(f"the derived surface {keyword.title}", "List its sides instead.")
        elif made_of == "node":
            surface.add(self._members("nset", [row[0] for row in keyword.words()], keyword), _NODES)
        elif made_of == "element":
            by_side: dict[int | None, list[str]] = {}
            for member, *rest in keyword.words():
                number = _side_number(rest[0]) if rest else OUTER
                by_side.setdefault(number, []).append(member)
            for number, words in by_side.items():
                places = self._members("elset", words, keyword)
                surface.add(places, _WHOLE if number is None else number)

    def _members(self, kind: str, words: list[str], keyword: Keyword) -> Ints:
        """The places of labels and sets, each perhaps after an instance's name and a dot."""
        places, labels = [], dict[_Scope, list[int]]()
        for word in dict.fromkeys(words):
            scope, name = self._resolve(kind, word)
            if re.fullmatch(r"\+?[0-9]{1,15}", name) and not word.endswith('"'):  # "2" is a set.
                labels.setdefault(scope, []).append(int(name))
            else:
                places.append(scope._set(kind, name, keyword).places())
        places += [scope._labelled(kind, np.array(numbers)) for scope, numbers in labels.items()]
        return distinct(join_indices(places))

    def _resolve(self, kind: str, word: str) -> tuple[_Scope, str]:
        word = plain(word)
        instance, _, name = word.rpartition(".")
        if word in self.sets[kind] or instance not in self.instances:
            return self, word
        return self.instances[instance], name

    def _set(self, kind: str, name: str, keyword: Keyword) -> _Members:
        if name not in self.sets[kind]:
            noun = {"elset": "element set", "nset": "node set"}.get(kind, kind)
            raise MeshError(f"{keyword.title} lists {quoted(name)}, which is no {noun}. Define it.")
        return self.sets[kind][name]

    def _named(self, kind: str, name: str) -> _Members:
        return self.sets[kind].setdefault(plain(name), _Members(name.replace('"', "")))

    def _instance(self, name: str) -> _Scope:
        if plain(name) not in self.instances:
            raise MeshError(f"a set names the instance {quoted(name)}, which it lacks. Define it.")
        return self.instances[plain(name)]

    def _labelled(self, kind: str, labels: Ints) -> Ints:
        """The places of these labels. As in Abaqus, a label that nothing has is passed over."""
        found = self.labels[kind].find(labels)
        return self.places[kind][found[found >= 0]]

    def _generated(self, row: list[int], keyword: Keyword) -> Ints:
        """The places of the labels that a row "first, last, step" generates."""
        defaults = [row[0], row[0], 1]
        filled = row + defaults[len(row) :]
        first, last, step = as_ints(np.array(filled[:3]), keyword.title)
        numbers = self.labels[keyword.name].numbers
        between = numbers[np.searchsorted(numbers, first) : np.searchsorted(numbers, last, "right")]
        return self._labelled(keyword.name, between[(between - first) % (step or 1) == 0])


def _is_last(labels: Ints) -> Bools:
    """Which definitions hold: of a label that is defined twice, that is the last."""
    is_last = np.zeros(len(labels), dtype=bool)
    is_last[len(labels) - 1 - np.unique(labels[::-1], return_index=True)[1]] = True
    return is_last


@dataclass
class _Instance:
    name: str
    keywords: list[Keyword] = field(default_factory=list)
    motions: list[Frame] = field(default_factory=list)


def read(file: MeshFile) -> RawMesh:
    listing, scopes, parts = Listing(), dict[str, _Scope](), list[Floats]()
    keywords = _keywords_of(file)
    instances = _instances(keywords, listing.notices)
    for instance in instances:
        labels, points = _nodes(instance)
        scope = _Scope(listing, dict(scopes) if instance is instances[-1] else {})
        scope.read(instance.keywords, labels, sum(map(len, parts)))
        scopes[plain(instance.name)] = scope
        parts.append(points)
    node_sets = _name_sets(listing, instances, list(scopes.values()))
    if listing.dim == 2 and _numbers_sides_of_shells(keywords):
        listing.notices.append(_SHELL_SIDES)
    points = np.concatenate(parts)
    raw = listing.mesh(points if points[:, 2].any() or listing.dim == 3 else points[:, :2])
    return _with_node_sets(raw, listing.sides(raw.dim), node_sets) if node_sets else raw


def _instances(keywords: list[Keyword], notices: list[str]) -> list[_Instance]:
    """The instances, and last the model itself, which has all that stands outside the parts."""
    model, parts, instances = _Instance(""), dict[str, _Instance](), dict[str, _Instance]()
    current, placed = model, set[str]()
    allowance = Allowance(sum(len(keyword.data) for keyword in keywords))
    for keyword in keywords:
        if keyword.name in ("part", "instance"):
            known = parts if keyword.name == "part" else instances
            current = _Instance(keyword.option("name"))
            if known.setdefault(plain(current.name), current) is not current:
                raise MeshError(f"{keyword.title} repeats a name. Rename one of the two.")
        if keyword.name == "instance":
            part = plain(keyword.option("part"))
            placed.add(part)
            if part not in parts:
                raise MeshError(f"{keyword.title} names a part that it lacks. Define it first.")
            allowance.spend(sum(len(k.data) + len(k.title) for k in parts[part].keywords))
            current.keywords, current.motions = list(parts[part].keywords), _motions(keyword)
        current = model if keyword.name in ("endpart", "endinstance") else current
        current.keywords.append(keyword)
    names = [keyword.name for keyword in keywords]
    if current is not model or names.count("assembly") > names.count("endassembly"):
        raise truncated("a part or the assembly, whose *End line is missing")
    if not instances and parts:
        notices.append("The deck has no instances, so each part was taken where it stands.")
    elif unplaced := [part.name for key, part in parts.items() if key not in placed]:
        notices.append(f"Left out parts that have no instance: {', '.join(map(quoted, unplaced))}.")
    return [*(instances or parts).values(), model]


def _numbers_sides_of_shells(keywords: list[Keyword]) -> bool:
    types = (plain(k.option("type")) for k in keywords if k.name == "element")
    surfaces = (k.data for k in keywords if k.name == "surface")
    shells = any(re.match(r"(?i)S\d", name) for name in types)
    return shells and any(re.search(rb"(?i),\s*S\d", data) for data in surfaces)


def _padded(rows: Ragged, start: int, width: int) -> Floats:
    """Each row from `start` on, cut or filled with zeros to this width."""
    at = np.arange(start, start + width)
    values = np.append(rows.values, 0.0).take(rows.offsets[:-1, None] + at, mode="clip")
    return np.where(at < rows.sizes[:, None], values, 0.0)


def _frame_rows(keyword: Keyword) -> Ragged:
    """A line may start with a blank field, and a line of commas is a line of zeros."""
    return replace(keyword, data=re.sub(rb"(?m)^[ \t]*,", b"0,", keyword.data)).numbers("f8")


def _motions(instance: Keyword) -> list[Frame]:
    """A translation, and then a rotation: two points of its axis, and its angle."""
    rows = _padded(_frame_rows(instance), 0, 7)
    moves = [Frame(row[:3]) for row in rows[:1]]
    return moves + [Frame.rotation(row[:3], row[3:6], row[6]) for row in rows[1:] if row[6]]


def _system(keyword: Keyword) -> Frame:
    """An origin, a point on the x axis, and on a second row a point in the xy plane."""
    listed = _frame_rows(keyword)
    rows = _padded(listed, 0, 6)
    if len(rows) == 0 or listed.sizes[0] <= 3:
        return Frame(rows[0, :3]) if len(rows) else Frame()
    origin, along = rows[0, :3], rows[0, 3:] - rows[0, :3]
    if len(rows) > 1:
        return Frame.spanned(origin, along, rows[1, :3] - origin)
    return Frame.spanned(origin, along * [1, 1, 0], np.cross([0, 0, 1], along))  # z stays z.


def _nodes(instance: _Instance) -> tuple[dict[Keyword, Ints], Floats]:
    """The labels that each *Node lists, and the points of them all."""
    labels: dict[Keyword, Ints] = {}
    parts: list[Floats] = [np.zeros((0, 3))]
    frame = Frame()
    for keyword in instance.keywords:
        if keyword.name == "system":
            frame = _system(keyword)
        elif keyword.name == "node":
            rows, system = keyword.numbers("f8"), keyword.choice("system", _SYSTEMS)
            if system == "spherical":
                raise unreadable(f"the coordinate system of {keyword.title}", _WRITE_OUT)
            points = _padded(rows, 1, 3)
            labels[keyword] = rows.int_column(0)
            if system == "cylindrical":
                points = from_cylindrical(points)
            parts.append(frame.place(points))
    points = np.concatenate(parts)
    for motion in instance.motions:
        points = motion.place(points)
    return labels, points


def _name_sets(listing: Listing, instances: list[_Instance], scopes: list[_Scope]) -> _NodeSets:
    """Put the sets of elements and of sides into the listing, and return those of nodes.

    An instance's set goes by its own name, unless the model has a set of that name. In that case,
    and if there are several instances, it goes by "instance.name" too.
    """
    spelling: dict[str, str] = {}
    node_sets: _NodeSets = {}
    model, is_cell = scopes[-1], listing.dims == listing.dim
    several = sum(len(scope.places["elset"]) > 0 for scope in scopes) > 1
    placed = list(zip(instances, scopes, strict=True))[::-1]
    # A name keeps its first spelling, so the sets of nodes come last.
    in_turn = [*product(placed, ("elset", "surface")), *product(placed, ("nset",))]
    for (instance, scope), kind in in_turn:
        prefix = instance.name.replace('"', "")
        if several and scope is not model and kind == "elset":
            listing.name(prefix, scope.places[kind], "instance")
        for key, members in scope.sets[kind].items():
            hidden = scope is not model and key in model.sets[kind]
            names = [] if hidden else [spelling.setdefault(key, members.name)]
            if scope is not model and (several or hidden):
                names.append(f"{prefix}.{members.name}")
            for name, side in product(names, members.parts):
                places = members.places(side)
                if kind == "nset" or side == _NODES:
                    node_sets.setdefault((kind, name), []).append(places)
                elif side == _WHOLE:
                    listing.name(name, places, kind)
                else:
                    listing.name_sides(name, places, np.full(len(places), side), kind)
                if side == OUTER:  # A shell that lies on the cells is a face itself.
                    listing.name(name, places[~is_cell[places]], kind)
    return node_sets


def _with_node_sets(raw: RawMesh, sides: Sides, node_sets: _NodeSets) -> RawMesh:
    """The mesh with a group for each set of nodes: the boundary faces whose vertices it holds.

    A group whose name is taken by another goes by "keyword:name".
    """
    n_points = len(raw.points)
    # The sides of a collapsed element list some vertices twice.
    faces = distinct_in_rows(sides.loops)
    is_outer = replace(sides, loops=faces).outer()
    faces = faces.take(np.flatnonzero(is_outer & (faces.sizes >= raw.dim)))
    faces_at, sizes = group_values(faces.values, faces.owners, n_points), faces.sizes
    groups, notices = dict(raw.groups), []
    for (keyword, name), parts in node_sets.items():
        touched = faces_at.take(distinct(np.concatenate(parts))).values
        rows, counts = np.unique(touched, return_counts=True)
        held = faces.take(rows[counts == sizes[rows]])
        if not len(held):
            continue
        # The name is taken too if an element set and a surface share it, and go by their kinds.
        rival = groups.get(name, groups.get(f"surface:{name}"))
        if rival is None:
            groups[name] = held
        elif set(map(frozenset, held.tolist())) != set(map(frozenset, rival.tolist())):
            other = f"{keyword}:{name}"
            groups[other] = held
            notices.append(
                f"The nodes named {name!r} give the group {other!r}, as that name is taken."
            )
    return announce(replace(raw, groups=groups), *notices)
