"""Abaqus and CalculiX decks: the instances of their parts, with their sets and surfaces."""

import re
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.decks.abaqus_scope import NODES, WHOLE, Scope
from wgcli.formats.decks.abaqus_syntax import WRITE_OUT, Keyword, keywords_of, plain
from wgcli.formats.decks.frames import Frame, from_cylindrical
from wgcli.formats.parsing.compression import Allowance
from wgcli.formats.parsing.elements import OUTER, Sides
from wgcli.formats.parsing.listing import Listing
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.refusals import quoted, truncated, unreadable
from wgcli.mesh.primitives.rows import distinct, distinct_in_rows, group_values
from wgcli.mesh.raw import RawMesh, announce
from wgcli.numerics.arrays import Floats, Ints, Ragged

_SYSTEMS = ("rectangular", "cylindrical", "spherical")
_SHELL_SIDES = (
    "Warning: Took the side S1 of a shell for its first edge, which in CalculiX is S3. To be sure, "
    "name the edges E1 to E4."
)

NodeSets = dict[tuple[str, str], list[Ints]]  # (keyword, name) -> the points, in parts


@dataclass
class _Instance:
    name: str
    keywords: list[Keyword] = field(default_factory=list)
    motions: list[Frame] = field(default_factory=list)


def read_abaqus(file: MeshFile) -> RawMesh:
    listing, scopes, parts = Listing(), dict[str, Scope](), list[Floats]()
    keywords = keywords_of(file)
    instances = _instances(keywords, listing.notices)
    for instance in instances:
        labels, points = _nodes(instance)
        scope = Scope(listing, dict(scopes) if instance is instances[-1] else {})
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
    return Frame.spanned(origin, along * [1, 1, 0], np.cross([0, 0, 1], along))  # z stays z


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
                raise unreadable(f"the coordinate system of {keyword.title}", WRITE_OUT)
            points = _padded(rows, 1, 3)
            labels[keyword] = rows.int_column(0)
            if system == "cylindrical":
                points = from_cylindrical(points)
            parts.append(frame.place(points))
    points = np.concatenate(parts)
    for motion in instance.motions:
        points = motion.place(points)
    return labels, points


def _name_sets(listing: Listing, instances: list[_Instance], scopes: list[Scope]) -> NodeSets:
    """Put the sets of elements and of sides into the listing, and return those of nodes.

    An instance's set goes by its own name, unless the model has a set of that name. In that case,
    and if there are several instances, it goes by "instance.name" too.
    """
    spelling: dict[str, str] = {}
    node_sets: NodeSets = {}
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
                if kind == "nset" or side == NODES:
                    node_sets.setdefault((kind, name), []).append(places)
                elif side == WHOLE:
                    listing.name(name, places, kind)
                else:
                    listing.name_sides(name, places, np.full(len(places), side), kind)
                if side == OUTER:  # a shell that lies on the cells is a face itself
                    listing.name(name, places[~is_cell[places]], kind)
    return node_sets


def _with_node_sets(raw: RawMesh, sides: Sides, node_sets: NodeSets) -> RawMesh:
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
        elif _as_set(held) != _as_set(rival):
            other = f"{keyword}:{name}"
            groups[other] = held
            notices.append(
                f"The nodes named {name!r} give the group {other!r}, as that name is taken."
            )
    return announce(replace(raw, groups=groups), *notices)


def _as_set(faces: Ragged) -> set[frozenset[int]]:
    return set(map(frozenset, faces.tolist()))
