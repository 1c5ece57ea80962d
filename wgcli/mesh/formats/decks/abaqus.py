"""Abaqus and CalculiX decks: the instances of their parts, with element sets and surfaces."""

import re
from dataclasses import dataclass, field

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.formats.decks.abaqus_keywords import Keyword, keywords_of
from wgcli.mesh.formats.decks.abaqus_scope import WHOLE, Members, Scope
from wgcli.mesh.formats.decks.frames import Frame, from_cylindrical
from wgcli.mesh.formats.parsing.compression import Allowance
from wgcli.mesh.formats.parsing.listing import Listing
from wgcli.mesh.formats.parsing.mesh_file import MeshFile
from wgcli.mesh.formats.parsing.numbering import Numbering
from wgcli.mesh.formats.parsing.scanning import column, quoted, truncated, unreadable
from wgcli.mesh.raw import RawMesh
from wgcli.numerics.arrays import Floats, Ints, Ragged

# Keywords that make or move nodes or elements by rule.
_UNREAD = (
    "ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "import", "imperfection", "adjust",
    "symmetricmodelgeneration", "parametershapevariation", "include",
)  # fmt: skip
_WRITE_OUT = "Import the deck into Abaqus/CAE and write it out again, which lists every node."
_SHELL_SIDES = (
    "Warning: Took the side S1 of a shell for its first edge, which in CalculiX is S3. To be sure, "
    "name the edges E1 to E4."
)


@dataclass
class _Instance:
    name: str
    keywords: list[Keyword] = field(default_factory=list)
    motions: list[Frame] = field(default_factory=list)


def read_abaqus(file: MeshFile) -> RawMesh:
    listing, scopes, parts = Listing(), dict[str, Scope](), list[Floats]()
    with np.errstate(all="ignore"):  # a coordinate that is not finite is refused later
        instances = _instances(keywords := keywords_of(file), listing.notices)
        for instance in instances:
            labels, points = _nodes(instance)
            scope = Scope(dict(scopes) if instance is instances[-1] else None)
            # Of a node that is defined twice, the last definition holds.
            numbers, last = np.unique(labels[::-1], return_index=True)
            rows = sum(map(len, parts)) + len(labels) - 1 - last
            scope.read(instance.keywords, listing, Numbering(numbers, "node"), rows)
            scopes[instance.name.lower()] = scope
            parts.append(points)
    _name_sets(listing, instances, list(scopes.values()))
    if listing.dim == 2 and _numbers_sides_of_shells(keywords):
        listing.notices.append(_SHELL_SIDES)
    points = np.concatenate(parts)
    return listing.mesh(points if points[:, 2].any() or listing.dim == 3 else points[:, :2])


def _instances(keywords: list[Keyword], notices: list[str]) -> list[_Instance]:
    """The instances, and last the model itself, which has all that stands outside the parts."""
    model, parts, instances = _Instance(""), dict[str, _Instance](), dict[str, _Instance]()
    current, placed = model, set[str]()
    allowance = Allowance(sum(len(keyword.data) for keyword in keywords))
    for keyword in keywords:
        if keyword.name in _UNREAD or "library" in keyword.options:
            raise unreadable(f"the Abaqus keyword {keyword.title}", _WRITE_OUT)
        if keyword.name in ("part", "instance"):
            known = parts if keyword.name == "part" else instances
            current = _Instance(keyword.option("name"))
            if known.setdefault(current.name.lower(), current) is not current:
                raise MeshError(f"{keyword.title} repeats a name. Rename one of the two.")
        if keyword.name == "instance":
            placed.add(part := keyword.option("part").lower())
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
    types = (k.option("type") for k in keywords if k.name == "element")
    surfaces = (k.data for k in keywords if k.name == "surface")
    shells = any(re.match(r"(?i)S\d", name) for name in types)
    return shells and any(re.search(rb"(?i),\s*S\d", data) for data in surfaces)


def _padded(rows: Ragged, start: int, width: int) -> Floats:
    """Each row from `start` on, cut or filled with zeros to this width."""
    at = np.arange(start, start + width)
    values = np.append(rows.values, 0.0).take(rows.offsets[:-1, None] + at, mode="clip")
    return np.where(at < rows.sizes[:, None], values, 0.0)


def _motions(instance: Keyword) -> list[Frame]:
    """A translation, and then a rotation: two points of its axis, and its angle."""
    rows = _padded(instance.numbers("f8"), 0, 7)
    moves = [Frame(row[:3]) for row in rows[:1]]
    return moves + [Frame.rotation(row[:3], row[3:6], row[6]) for row in rows[1:] if row[6]]


def _system(keyword: Keyword) -> Frame:
    """An origin, a point on the x axis, and on a second row a point in the xy plane."""
    listed = keyword.numbers("f8")
    rows = _padded(listed, 0, 6)
    if len(rows) == 0 or listed.sizes[0] <= 3:
        return Frame(rows[0, :3]) if len(rows) else Frame()
    origin, along = rows[0, :3], rows[0, 3:] - rows[0, :3]
    if len(rows) > 1:
        return Frame.spanned(origin, along, rows[1, :3] - origin)
    return Frame.spanned(origin, along * [1, 1, 0], np.cross([0, 0, 1], along))  # z stays z


def _nodes(instance: _Instance) -> tuple[Ints, Floats]:
    labels: list[Ints] = [np.zeros(0, np.int64)]
    parts: list[Floats] = [np.zeros((0, 3))]
    frame = Frame()
    for keyword in instance.keywords:
        if keyword.name == "system":
            frame = _system(keyword)
        elif keyword.name == "node":
            rows, system = keyword.numbers("f8"), keyword.options.get("system", "R").upper()
            if system not in ("R", "C"):
                raise unreadable(f"the coordinate system of {keyword.title}", _WRITE_OUT)
            points = _padded(rows, 1, 3)
            labels.append(column(rows, 0, keyword.title))
            parts.append(frame.place(from_cylindrical(points) if system == "C" else points))
    points = np.concatenate(parts)
    for motion in instance.motions:
        points = motion.place(points)
    return np.concatenate(labels), points


def _name_sets(listing: Listing, instances: list[_Instance], scopes: list[Scope]) -> None:
    """An instance's set goes by its name, unless the model has that, and as "instance.name"."""
    spelling: dict[str, str] = {}
    model = scopes[-1]
    several = sum(len(scope.places) > 0 for scope in scopes) > 1
    for instance, scope in reversed(list(zip(instances, scopes, strict=True))):
        if several and scope is not model:
            listing.name(instance.name, scope.places)
        for kind in ("sets", "surfaces"):
            for key, members in getattr(scope, kind).items():
                hidden = scope is not model and key in getattr(model, kind)
                if not hidden:
                    _name(listing, spelling.setdefault(key, members.name), members)
                if scope is not model and (several or hidden):
                    _name(listing, f"{instance.name}.{members.name}", members)


def _name(listing: Listing, name: str, members: Members) -> None:
    for side in list(members.parts):
        places = members.places(side)
        if side == WHOLE:
            listing.name(name, places)
        else:
            listing.name_sides(name, places, np.full(len(places), side))
