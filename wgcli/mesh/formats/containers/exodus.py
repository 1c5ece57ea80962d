"""Exodus II, with blocks as regions and side sets as groups. Everything counts from 1."""

from dataclasses import replace

import numpy as np

from wgcli.mesh.formats.containers.container import Container, open_container
from wgcli.mesh.formats.parsing import elements as shapes
from wgcli.mesh.formats.parsing.elements import Shape
from wgcli.mesh.formats.parsing.listing import Listing
from wgcli.mesh.formats.parsing.mesh_file import MeshFile
from wgcli.mesh.formats.parsing.scanning import damaged, quoted, rows_between, unreadable
from wgcli.mesh.raw import RawMesh
from wgcli.numerics.arrays import Floats, Ints, Ragged, offsets_of

_WANTED = (
    r"coord[xyz]?|(eb|ss)_(prop1|names)|num_(elem|el_in_blk\d+|processors)"
    r"|(connect|facconn|ebepecnt|fbconn|fbepecnt|elem_ss|side_ss)\d+"
)
_ONE_PART = (
    "Warning: The file is one part of a partitioned mesh. To solve on the whole, join the parts "
    "with SEACAS's epu."
)


def _sides_first(shape: Shape, caps: int) -> Shape:
    """Exodus numbers the faces around a solid ahead of its base and top."""
    return replace(shape, loops=(*shape.loops[caps:], *shape.loops[:caps]))


# By the first three letters of the type.
_SHAPES = {
    **dict.fromkeys(("SPH", "CIR", "NOD", "POI"), shapes.POINT),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD", "LIN", "STR"), shapes.SEGMENT),
    "TRI": shapes.TRIANGLE,
    "QUA": shapes.QUADRILATERAL,
    "TET": _sides_first(shapes.TETRAHEDRON, 1),
    "PYR": _sides_first(shapes.PYRAMID, 1),
    "WED": _sides_first(shapes.WEDGE, 2),
    "HEX": _sides_first(shapes.HEXAHEDRON, 2),
}
_SHELLS = {2: shapes.SEGMENT, 3: shapes.TRIANGLE, 6: shapes.TRIANGLE, 7: shapes.TRIANGLE}


def read_exodus(file: MeshFile) -> RawMesh:
    found, listing = open_container(file, _WANTED), Listing(base=1)
    points, faces = _points(found), _faces(found)
    kinds, sizes = [], []
    for i, name in enumerate(_set_names(found, "eb"), 1):
        if found.dimension(f"num_el_in_blk{i}"):
            kind, places = _add_block(found, listing, i, faces)
            listing.name(name, places)
            kinds.append(kind)
            sizes.append(len(places))
    if sum(sizes) != (total := found.dimension("num_elem") or 0):
        raise damaged(f"its blocks hold {sum(sizes):,} of its {total:,} elements")
    _add_side_sets(found, listing, np.repeat(np.array(kinds, "U3"), sizes), points.shape[1])
    if (found.dimension("num_processors") or 1) > 1:
        listing.notices.append(_ONE_PART)
    return listing.mesh(points)


def _points(found: Container) -> Floats:
    axes = [found.floats(f"coord{axis}") for axis in "xyz" if f"coord{axis}" in found]
    if len({axis.shape for axis in axes}) > 1:
        raise damaged("its coordinates differ in number")
    points = np.array(axes) if axes else found.floats("coord")
    if points.ndim != 2:
        raise damaged("its coordinates are no table")
    return points.T


def _set_names(found: Container, prefix: str) -> list[str]:
    ids = found.ints(f"{prefix}_prop1").tolist() if f"{prefix}_prop1" in found else []
    names = dict(enumerate(found.names(f"{prefix}_names")))
    return [names.get(i) or str(number) for i, number in enumerate(ids)]


def _counted(found: Container, values: str, counts: str) -> Ragged:
    return rows_between(found.ints(values), offsets_of(found.ints(counts)), quoted(values))


def _table(found: Container, name: str) -> Ints:
    shape = found.numbers(name).shape
    if len(shape) != 2:
        raise damaged(f"its array {quoted(name)} is no table")
    return found.ints(name).reshape(shape)


def _faces(found: Container) -> Ragged:
    """Those that polyhedra list, numbered through all the face blocks."""
    parts = []
    for name in sorted(
        (n for n in found.arrays if n.startswith("fbconn")), key=lambda n: int(n[6:])
    ):
        if (counts := name.replace("conn", "epecnt")) in found:
            parts.append(_counted(found, name, counts))
        else:
            corners = 3 if found.text(name, "elem_type").upper().startswith("TRI") else 4
            parts.append(Ragged.from_table(_table(found, name)[:, :corners]))
    return Ragged.concatenate(parts)


def _add_block(found: Container, listing: Listing, i: int, faces: Ragged) -> tuple[str, Ints]:
    """The first letters of its type, with "SHE" for any shell, and the places of its elements."""
    nodes, counts = f"connect{i}", f"ebepecnt{i}"
    if nodes not in found and f"facconn{i}" in found:
        if counts in found:
            return "NFA", listing.add_polyhedra(faces, _counted(found, f"facconn{i}", counts))
        return "NFA", listing.add_polyhedra(faces, Ragged.from_table(_table(found, f"facconn{i}")))
    name = found.text(nodes, "elem_type").upper()
    if name.startswith("NSI"):
        return "NSI", listing.add_polygons(_counted(found, nodes, counts))
    table = _table(found, nodes)
    shape = _SHAPES.get(name[:3])
    if name.startswith("SHE"):
        shape = _SHELLS.get(table.shape[1], shapes.QUADRILATERAL)
    if shape is None:
        raise unreadable(f"Exodus elements of type {quoted(name)}")
    return "SHE" if "SHELL" in name and shape.dim == 2 else name[:3], listing.add(shape, table)


def _add_side_sets(found: Container, listing: Listing, kinds: np.ndarray, space_dim: int) -> None:
    """A shell's sides 1 and 2 are its two faces, and its edges follow them."""
    sets = []
    for i, name in enumerate(_set_names(found, "ss"), 1):
        if f"elem_ss{i}" in found:
            places = found.ints(f"elem_ss{i}") - 1
            if ((places < 0) | (places >= len(kinds))).any():
                raise damaged(f"its side set {name!r} lists an element that is out of range")
            sets.append((name, places, found.ints(f"side_ss{i}", len(places)) - 1))
    if not sets:
        return
    shells = kinds == "SHE"
    places, sides = (np.concatenate([each[k] for each in sets]) for k in (1, 2))
    in_space = (kinds[places] == "TRI") & (space_dim == 3)
    if in_space.any() and _count_as_shells(listing, places[in_space], sides[in_space]):
        shells |= kinds == "TRI"
    for name, places, sides in sets:
        sides = sides - 2 * shells[places]
        whole_shell = shells[places] & (sides < 0)
        listing.name(name, places[whole_shell])
        listing.name_sides(name, places[~whole_shell], sides[~whole_shell])


def _count_as_shells(listing: Listing, places: Ints, sides: Ints) -> bool:
    """With three coordinates, Cubit numbers a triangle's edges 3 to 5, and libMesh 1 to 3.

    If only side 3 is used, it is the edge that lies on the boundary more often.
    """
    if sides.max() > 2 or sides.min() < 2:
        return bool(sides.max() > 2)
    edges = listing.sides(2)
    first, outer = edges.offsets[np.searchsorted(edges.places, places)], edges.outer()
    return bool(outer[first].sum() >= outer[first + 2].sum())
