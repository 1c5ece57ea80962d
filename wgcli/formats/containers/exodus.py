"""Exodus II, with blocks as regions and side sets as groups. Everything counts from 1."""

from dataclasses import replace

import numpy as np

from wgcli.formats.parsing import shapes
from wgcli.formats.parsing.libraries import Container, open_container
from wgcli.formats.parsing.listing import Listing, SetKey
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.records import rows_between
from wgcli.formats.parsing.refusals import damaged, quoted, unreadable
from wgcli.formats.parsing.shapes import Shape
from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.primitives.rows import out_of_range
from wgcli.numerics.arrays import Floats, Ints, Ragged, offsets_of

_WANTED = (
    r"coord[xyz]?|(eb|ss)_(prop1|names)|elem_num_map|num_(elem|el_in_blk\d+|processors)"
    r"|(connect|facconn|ebepecnt|fbconn|fbepecnt|elem_ss|side_ss)\d+"
)
_WHOLE = np.iinfo(np.int64).min  # This side's number stands for a shell's face, which is all of it.
_SideSet = tuple[SetKey, Ints, Ints]  # A side set has elements, and their sides from 0.
_ONE_PART = (
    "Warning: The file is one part of a partitioned mesh. To solve on the whole, join the parts "
    "with SEACAS's epu."
)
_AS_LIBMESH = (
    "Took the triangles' sides 1 to 3 as their edges, as libMesh and MOOSE number them. In the "
    "Exodus standard, sides 1 and 2 of a triangle in 3D are its faces."
)


def _sides_first(shape: Shape, caps: int) -> Shape:
    """Exodus numbers the faces around a solid ahead of its base and top."""
    return replace(shape, loops=(*shape.loops[caps:], *shape.loops[:caps]))


# The first three letters of a type tell its shape.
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


def read(file: MeshFile) -> RawMesh:
    found, listing = open_container(file, _WANTED), Listing(base=1)
    points, faces = _points(found), _faces(found)
    space_dim = points.shape[1]
    block_keys, block_words = _set_keys(found, "eb")
    side_keys, side_words = _set_keys(found, "ss")
    labels = found.ints("elem_num_map") if "elem_num_map" in found else None
    keys, kinds, start = [], [], 0
    for i, key in enumerate(block_keys, 1):
        if count := found.dimension(f"num_el_in_blk{i}"):
            own_labels = None if labels is None else labels[start : start + count]
            kinds.append(_add_block(found, listing, i, faces, own_labels, space_dim))
            keys.append(key)
            start += count
    sizes = [len(block.elements) for block in listing.blocks]
    if sum(sizes) != (total := found.dimension("num_elem") or 0):
        raise damaged(f"its blocks hold {sum(sizes):,} of its {total:,} elements")
    # Blocks and side sets are named and numbered apart. Where they share a word, it means the block
    # among the regions, and the side set among the groups.
    dim, dims = listing.dim, listing.dims
    for key, block in zip(keys, listing.blocks, strict=True):
        is_taken = block.dim < dim and key.word in side_words
        listing.name(f"block:{key.word}" if is_taken else key.word, block.elements, key.kind)
    types = np.repeat(np.array(kinds, "U3"), sizes)
    for key, places, sides in _side_sets(found, listing, side_keys, types, space_dim):
        whole = sides == _WHOLE
        is_taken = (dims[places[whole]] == dim).any() and key.word in block_words
        listing.name(f"sideset:{key.word}" if is_taken else key.word, places[whole], key.kind)
        listing.name_sides(key.word, places[~whole], sides[~whole], key.kind)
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


def _set_keys(found: Container, prefix: str) -> tuple[list[SetKey], set[str]]:
    """What each block or side set goes by, and all the names and numbers that they have."""
    ids = found.ints(f"{prefix}_prop1").tolist() if f"{prefix}_prop1" in found else []
    names = dict(enumerate(found.names(f"{prefix}_names")))
    keys = [
        SetKey(names[i]) if names.get(i) else SetKey(str(n), "number") for i, n in enumerate(ids)
    ]
    return keys, {*names.values(), *map(str, ids)}


def _lists(found: Container, values: str, counts: str, width: int | None = None) -> Ragged:
    """Rows whose sizes are in the array `counts`, or else a table's first `width` columns."""
    if counts not in found:
        return Ragged.from_table(_table(found, values)[:, :width])
    return rows_between(found.ints(values), offsets_of(found.ints(counts)), quoted(values))


def _table(found: Container, name: str) -> Ints:
    shape = found.numbers(name).shape
    if len(shape) != 2:
        raise damaged(f"its array {quoted(name)} is no table")
    return found.ints(name).reshape(shape)


def _faces(found: Container) -> Ragged:
    """The faces that polyhedra list, numbered through all the face blocks."""
    parts = []
    names = [name for name in found.arrays if name.startswith("fbconn")]
    for name in sorted(names, key=lambda name: int(name.removeprefix("fbconn"))):
        corners = 3 if found.text(name, "elem_type").upper().startswith("TRI") else 4
        parts.append(_lists(found, name, name.replace("conn", "epecnt"), corners))
    return Ragged.concatenate(parts)


def _add_block(
    found: Container, listing: Listing, i: int, faces: Ragged, labels: Ints | None, space_dim: int
) -> str:
    """Add the elements of block i. Returns the first letters of their type, or "SHE" for shells."""
    nodes, counts, listed = f"connect{i}", f"ebepecnt{i}", f"facconn{i}"
    if nodes not in found and listed in found:
        listing.add_polyhedra(faces, _lists(found, listed, counts), labels)
        return "NFA"
    name = found.text(nodes, "elem_type").upper()
    if name.startswith("NSI"):
        listing.add_polygons(_lists(found, nodes, counts), labels)
        return "NSI"
    table = _table(found, nodes)
    shape = _SHAPES.get(name[:3])
    if name.startswith("SHE"):
        is_line = space_dim == 2 and table.shape[1] == 3  # The third is a middle node.
        shape = shapes.SEGMENT if is_line else _SHELLS.get(table.shape[1], shapes.QUADRILATERAL)
    if shape is None:
        raise unreadable(f"Exodus elements of type {quoted(name)}")
    listing.add(shape, table, labels)
    return "SHE" if "SHELL" in name else name[:3]


def _side_sets(
    found: Container, listing: Listing, keys: list[SetKey], types: np.ndarray, space_dim: int
) -> list[_SideSet]:
    """A shell's sides 1 and 2 are its faces, and its edges follow.

    A triangle in 3D is a shell, and so is a bar beside cells of a higher dimension.
    """
    sets = []
    for i, key in enumerate(keys, 1):
        if f"elem_ss{i}" in found:
            places = found.ints(f"elem_ss{i}") - 1
            if out_of_range(places, len(types)).any():
                raise damaged(f"its side set {key.word!r} lists an element that is out of range")
            sets.append((key, places, found.ints(f"side_ss{i}", len(places)) - 1))
    shells = (types == "SHE") | ((listing.dims == 1) & (listing.dim > 1))
    triangles = (types == "TRI") & (space_dim == 3)
    on_triangles = [(at[triangles[at]], sides[triangles[at]]) for _, at, sides in sets]
    if _is_from_libmesh(listing, [(at, sides) for at, sides in on_triangles if len(at)]):
        listing.notices.append(_AS_LIBMESH)
    else:
        shells |= triangles
    renumbered = []
    for key, places, sides in sets:
        on_shell = np.where(np.isin(sides, (0, 1)), _WHOLE, sides - 2)
        renumbered.append((key, places, np.where(shells[places], on_shell, sides)))
    return renumbered


def _is_from_libmesh(listing: Listing, sets: list[tuple[Ints, Ints]]) -> bool:
    """Whether these side sets of triangles in 3D mean edges by the sides 0 to 2, as libMesh does.

    Nothing in the file says so. The sign is a set that makes more sense that way: by the standard
    it would mix faces with edges, or fewer of its sides would lie on the boundary.
    """
    used = {side for _, sides in sets for side in np.unique(sides).tolist()}
    if not sets or used - {0, 1, 2} or used in ({0}, {1}):  # One face alone is no such sign.
        return False
    edges = listing.sides(2)
    is_outer = edges.outer()
    for places, sides in sets:
        first = edges.offsets[np.searchsorted(edges.places, places)]
        if sides.min() == 2:
            makes_sense = is_outer[first + 2].sum() > is_outer[first].sum()
        else:
            makes_sense = sides.max() == 2 or is_outer[first + sides].all()
        if makes_sense:
            return True
    return False
