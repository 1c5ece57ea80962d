"""OpenFOAM's polyMesh: patches and face zones are groups, and cell zones are regions.

Each of its files has a header, and then lists and dictionaries, as text or binary.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.parsing.listing import Listing
from wgcli.formats.parsing.mesh_file import Allowance, MeshFile, stored_as
from wgcli.formats.parsing.records import as_ints, counted_rows, parse_count, rows_between
from wgcli.formats.parsing.refusals import blaming, damaged, quoted, surplus, truncated, unreadable
from wgcli.formats.parsing.scanning import ByteOrder, Cursor, as_utf8
from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.primitives.keys import distinct
from wgcli.mesh.primitives.rows import group_values, out_of_range, set_keys
from wgcli.numerics.arrays import Ints, Ragged
from wgcli.support.text import decode, is_wide, plural

Entries = dict[str, str | Ints]

_COMMENT = rb"//[^\n]*|/\*(?s:.*?)(?:\*/|\Z)"
_TOKEN = re.compile(rb'(?:\s+|%s)*+("[^"]*"|[{}();]|[^\s{}();"]*)' % _COMMENT)
_NO_BRACKETS = bytes.maketrans(b"()", b"  ")
_AS_TEXT = "Rewrite the mesh with `foamFormatConvert`, with 'writeFormat ascii' in controlDict."

T = TypeVar("T")

# Any other type is a constraint, as empty, wedge, symmetry, cyclic, processor and overset are.
_ORDINARY = re.compile(r".*(patch|wall)|mapped.*", re.IGNORECASE)
_ONE_PART = (
    "Warning: The mesh is one processor's part of a decomposed case. To solve on the whole, name "
    "the case's own constant/polyMesh."
)


class FoamFile:
    """A position in a file, just past its header."""

    def __init__(self, data: bytes) -> None:
        self.data, self.position = as_utf8(data) if is_wide(data) else data, 0
        self.data = self.data.removeprefix(b"\xef\xbb\xbf")
        self.byte_order: ByteOrder | None = None
        if self._token() != "FoamFile":
            raise damaged("it does not start with a FoamFile header")
        self.header = {key: str(value) for key, value in self._dictionary().items()}
        if self.header.get("format") == "binary":
            self.byte_order = ">" if "MSB" in self.header.get("arch", "") else "<"
        else:
            self.data = re.sub(_COMMENT, b" ", as_utf8(self.data[self.position :]))
            self.position = 0

    def labels(self) -> Ints:
        return as_ints(self._list("i8"), "its list")

    def vectors(self) -> np.ndarray:
        return self._list("f8", 3).reshape(-1, 3).astype(np.float64)

    def faces(self) -> Ragged:
        if self.header.get("class") == "faceCompactList":
            offsets = self.labels()
            return rows_between(self.labels(), offsets, "the faces")
        if self.byte_order:
            raise unreadable("binary faces that are no faceCompactList", _AS_TEXT)
        if re.match(rb"\s*(\d+\s*\(\s*)?\(", self.data):
            raise unreadable("faces that are listed without their counts", _AS_TEXT)
        count = self._count()
        self._expect("(")
        return counted_rows(self._text(nested=count).ints(), count, "its list")

    def dictionaries(self) -> Iterator[tuple[str, Entries]]:
        """A list of names, each followed by its entries."""
        count = None if self._peek() == "(" else self._count()
        self._expect("(")
        found = 0
        while (name := self._token()) != ")":
            if name != ";":  # A semicolon may follow the entries.
                yield name.strip('"'), self._dictionary()
                found += 1
        if count not in (None, found):
            raise surplus("its list") if found > (count or 0) else truncated("its list")

    def _dictionary(self) -> Entries:
        self._expect("{")
        entries: Entries = {}
        depth = 1
        while depth:
            key = self._token()
            if key in ("{", "}", ";"):
                depth += {"{": 1, "}": -1, ";": 0}[key]
            elif self._peek() != "{":
                value = self._value(key)
                if depth == 1:
                    entries[key] = value
        return entries

    def _value(self, key: str) -> str | Ints:
        if key in ("cellLabels", "faceLabels", "flipMap"):
            if self._peek().startswith("List<"):
                self._token()
            if key != "flipMap":
                return self.labels()
            if self.byte_order:
                self._list("u1")
        return " ".join(iter(self._token, ";"))

    def _list(self, dtype: str, width: int = 1) -> np.ndarray:
        if self.byte_order is None and self._peek() == "(":  # A list in text needs no count.
            self._expect("(")
            values = self._text(nested=1 if width > 1 else 0).take(None, dtype)
            if len(values) % width:
                raise damaged(f"not every entry of its list has {width} numbers")
            return values
        count = self._count()
        if self._peek() == "{" and width == 1:  # All are equal.
            Allowance(len(self.data)).spend(8 * count)
            self._expect("{")
            value = self._count()
            self._expect("}")
            return np.full(count, value)
        if self.byte_order and count == 0 and self._peek() != "(":
            return np.zeros(0, dtype)
        self._expect("(")
        if self.byte_order is None:
            cursor = self._text(nested=count if width > 1 else 0)
            return cursor.last_table(count, width, dtype).ravel()
        cursor = Cursor(self.data, "its list", self.position, byte_order=self.byte_order)
        values = cursor.take(count * width, self._stored_type(dtype, count * width))
        self.position = cursor.position + 1
        if self.data[cursor.position : self.position] != b")":
            raise damaged("its binary list does not end where its count says")
        return values

    def _stored_type(self, dtype: str, count: int) -> str:
        """Labels and scalars have 32 or 64 bits. The list shows which, as 'arch' may be absent."""
        if dtype == "f8":  # The points end their file.
            return "f4" if self.data.rfind(b")") == self.position + 4 * count else dtype
        if dtype == "i8":
            end = self.position + 8 * count
            if self.data[end : end + 1] != b")":
                return "i4"
            # Read as 64 bits, a list of 32 bits and the text after it would give a huge label.
            labels = np.frombuffer(self.data, f"{self.byte_order}i8", count, self.position)
            return dtype if (labels == labels.astype(np.int32)).all() else "i4"
        return dtype

    def _text(self, nested: int) -> Cursor:
        """The numbers up to the list's end. One with `nested` brackets ends the file."""
        end = self.data.rfind(b")") if nested else self.data.find(b")", self.position)
        text, self.position = self.data[self.position : max(end, 0)], end + 1
        if end < 0 or text.count(b")") < nested:
            raise truncated("its list")
        return Cursor.on_excerpt(text.translate(_NO_BRACKETS), "its list")

    def _peek(self) -> str:
        match = _TOKEN.match(self.data, self.position)
        return decode(match[1]) if match else ""

    def _token(self) -> str:
        match = _TOKEN.match(self.data, self.position)
        if match is None or not match[1]:
            raise truncated("its entries")
        if match[1].startswith((b"#", b"$")):
            raise unreadable(f"the directive {quoted(match[1])}", _AS_TEXT)
        self.position = match.end()
        return decode(match[1])

    def _expect(self, wanted: str) -> None:
        if (token := self._token()) != wanted:
            raise damaged(f"{quoted(token)} stands where {wanted!r} should")

    def _count(self) -> int:
        return parse_count(self._token())


def is_mesh_folder(folder: Path) -> bool:
    names = ("faces", "owner", "polyMesh", "constant")
    return any(stored_as(folder / name) or (folder / name).is_dir() for name in names)


def _mesh_folder(file: MeshFile) -> Path | None:
    """The folder itself, or the polyMesh of the `constant` or the case that it is."""
    folders = (file.folder, file.folder / "polyMesh", file.folder / "constant" / "polyMesh")
    path = file.first_of(*(folder / name for folder in folders for name in ("faces", "owner")))
    return path.parent if not file.reaches(path) or stored_as(path) else None


def read(file: MeshFile) -> RawMesh:
    if (folder := _mesh_folder(file)) is None:
        raise MeshError(
            "no OpenFOAM polyMesh is there. Name the folder with 'points', 'faces' and 'owner'; "
            "make one with blockMesh, or from a decomposed case with reconstructParMesh."
        )

    def parse(name: str, part: Callable[[FoamFile], T]) -> T:
        data = file.open(folder / name, "polyMesh file").data
        with blaming(f"its file {name}"):
            return part(FoamFile(data))

    def sets(name: str) -> list[tuple[str, Entries]]:
        listed = name == "boundary" or stored_as(folder / name)
        return parse(name, lambda foam: list(foam.dictionaries())) if listed else []

    points, faces = parse("points", FoamFile.vectors), parse("faces", FoamFile.faces)
    owner, neighbour = parse("owner", FoamFile.labels), parse("neighbour", FoamFile.labels)
    neighbour = neighbour[: np.count_nonzero(neighbour != -1)]  # Early versions pad it.
    listing = Listing()
    cells = _add_cells(listing, faces, owner, neighbour)
    boundary = sets("boundary")
    patches = [(name, _patch_faces(name, patch, len(owner))) for name, patch in boundary]
    if len(neighbour) + sum(len(rows) for _, rows in patches) != len(owner):
        raise damaged("its neighbours and patches do not add up to its faces")
    zones = [(name, _zone(name, zone, "face", len(owner))) for name, zone in sets("faceZones")]
    for kind, named in (("patch", patches), ("zone", zones)):
        for name, rows in named:
            listing.name(name, listing.add_polygons(faces.take(rows)), kind)
    for name, zone in sets("cellZones"):
        listing.name(name, cells[_zone(name, zone, "cell", len(cells))])
    outer_faces = faces.take(np.arange(len(neighbour), len(owner)))
    listing.notices += _notices(file.folder, folder, outer_faces)
    if any(name.startswith("procBoundary") for name, _ in patches):
        listing.notices.append(_ONE_PART)
    raw = listing.mesh(points)
    types = {name: str(patch.get("type", "patch")).strip('"') for name, patch in boundary}
    typed = [name for name, rows in patches if len(rows) and not _ORDINARY.fullmatch(types[name])]
    # A patch goes by "patch:name" if a face zone has its name too.
    groups = {name: name if name in raw.groups else f"patch:{name}" for name in typed}
    return replace(raw, patch_types={groups[name]: types[name] for name in typed})


def _add_cells(listing: Listing, faces: Ragged, owner: Ints, neighbour: Ints) -> Ints:
    """A face's normal points out of its owner and into its neighbour."""
    cells = np.append(owner, neighbour)
    if not len(neighbour) <= len(owner) <= len(faces) or cells.min(initial=0) < 0:
        raise damaged("its owners and neighbours do not fit its faces")
    if cells.max(initial=0) >= len(cells):
        raise damaged("an owner or neighbour is out of range")
    uses = group_values(cells, np.arange(len(cells)), int(cells.max()) + 1)
    inward = uses.values >= len(owner)
    listed = Ragged(np.where(inward, uses.values - len(owner), uses.values), uses.offsets)
    return listing.add_polyhedra(faces, listed, inward=inward)


def _patch_faces(name: str, patch: Entries, n_faces: int) -> Ints:
    start, count = (str(patch.get(key)) for key in ("startFace", "nFaces"))
    if not all(n.isascii() and n.isdigit() and len(n) < len(str(2**63)) for n in (start, count)):
        raise damaged(f"its patch {name!r} has no startFace or no nFaces")
    if int(count) and int(start) + int(count) > n_faces:
        raise damaged(f"its patch {name!r} has faces that are out of range")
    return int(start) + np.arange(int(count))


def _zone(name: str, zone: Entries, noun: str, count: int) -> Ints:
    rows = zone.get(f"{noun}Labels")
    if not isinstance(rows, np.ndarray) or out_of_range(rows, count).any():
        raise damaged(f"its zone {name!r} has no {noun}Labels, or some that are out of range")
    return rows


def _notices(named: Path, folder: Path, boundary: Ragged) -> list[str]:
    notices = []
    keys = set_keys(boundary)
    if baffles := len(keys) - len(distinct(keys)):
        notices.append(
            f"Warning: Joined the cells on either side of {plural(baffles, 'baffle face')}. To "
            "keep a wall there, give its sides points of their own and pass --no-merge-points."
        )
    others = (path for path in sorted(named.glob("*/polyMesh")) if path != folder)
    if folder.parent.parent == named and (other := next(others, None)):
        notices.append(f"Warning: Read constant/polyMesh. The case also has {other}.")
    return notices
