"""Elements of mixed shapes and dimensions, as files list them, and the raw mesh that they make."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.parsing.compression import Allowance
from wgcli.formats.parsing.rounding import rounding_of
from wgcli.formats.parsing.scanning import damaged, gather
from wgcli.formats.parsing.set_names import SetKey, unique_names
from wgcli.mesh.primitives.rows import distinct, reverse_rows
from wgcli.mesh.raw import RawMesh
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged, equal_groups, offsets_of, ranges
from wgcli.support.text import plural


@dataclass(frozen=True)
class Shape:
    """A standard element. Its corners come first among its nodes, in VTK's and Gmsh's order."""

    dim: int
    n_corners: int
    loops: tuple[tuple[int, ...], ...]  # its faces in 3D, else the element itself

    def mirrored(self) -> "Shape":
        """For the formats whose solids are the mirror images of VTK's."""
        return replace(self, loops=tuple(f[::-1] for f in self.loops)) if self.dim == 3 else self


def _prism(m: int) -> Shape:
    """Its faces are the bottom, the top, and the sides in turn."""
    sides = [(i, (i + 1) % m, m + (i + 1) % m, m + i) for i in range(m)]
    return Shape(3, 2 * m, (tuple(reversed(range(m))), tuple(range(m, 2 * m)), *sides))


POINT = Shape(0, 1, ((0,),))
SEGMENT = Shape(1, 2, ((0, 1),))
TRIANGLE = Shape(2, 3, ((0, 1, 2),))
QUADRILATERAL = Shape(2, 4, ((0, 1, 2, 3),))
TETRAHEDRON = Shape(3, 4, ((0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3)))
PYRAMID = Shape(3, 5, ((3, 2, 1, 0), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)))
WEDGE, HEXAHEDRON, PENTAGONAL_PRISM, HEXAGONAL_PRISM = map(_prism, (3, 4, 5, 6))

# By the number of corners.
SOLIDS = {shape.n_corners: shape for shape in (TETRAHEDRON, PYRAMID, WEDGE, HEXAHEDRON)}
SIMPLICES = (POINT, SEGMENT, TRIANGLE, TETRAHEDRON)  # by dimension

# Names of cell data that hold material or boundary tags, the surest first.
TAG_NAMES = (
    r"gmsh.physical|physical.*",
    r"(.*[^a-z]|cell)?(material|region)s?.?(ids?|tags?|numbers?|index)?",
    r"(.*[^a-z]|cell)?(mat|attribute|(sub)?domain|zone|tag|marker|label|ref)s?.?(ids?|tags?)?",
    r"cellentityids|netgen.index|marker.cell.\dd|(element)?block.?ids?",
)
_MOST_TAGS = 10_000  # more distinct values are numbers of elements, and no regions


@dataclass(frozen=True, eq=False)
class Block:
    """Elements of one dimension."""

    dim: int
    elements: Ints  # their places in the file; the parts of one element share a place
    loops: Ragged  # the points of each element, or in 3D of each of its faces in turn
    face_counts: Ints | None = None  # in 3D
    high_order: bool = False

    def take(self, rows: Ints) -> "Block":
        if self.face_counts is None:
            return replace(self, elements=self.elements[rows], loops=self.loops.take(rows))
        counts = self.face_counts[rows]
        loops = self.loops.take(ranges(offsets_of(self.face_counts)[rows], counts))
        return replace(self, elements=self.elements[rows], loops=loops, face_counts=counts)


def shape_block(shape: Shape, elements: Ints, nodes: Ints) -> Block:
    """Standard elements from their nodes, (n, shape.n_corners or more)."""
    sizes = np.tile([len(loop) for loop in shape.loops], len(nodes))
    loops = Ragged.from_sizes(nodes[:, np.concatenate(shape.loops)].ravel(), sizes)
    counts = np.full(len(nodes), len(shape.loops)) if shape.dim == 3 else None
    return Block(shape.dim, elements, loops, counts, nodes.shape[1] > shape.n_corners)


def polyhedra_block(
    elements: Ints,
    faces: Ragged,
    cells: Ragged,
    allowance: Allowance,
    base: int = 0,
    inward: Bools | None = None,
    labels: Ints | None = None,
) -> Block:
    """Cells that list `faces`, counted from `base`; those marked `inward` are reversed.

    Each use of a face is a copy, paid for from an allowance that the whole file shares.
    """
    outside = (cells.values < base) | (cells.values >= base + len(faces))
    if outside.any():
        entry = outside.argmax()
        cell = (elements + base if labels is None else labels)[cells.owners[entry]]
        raise MeshError(
            f"cell {cell} (as the file numbers it) lists face {cells.values[entry]}, which is out "
            f"of range: the faces are numbered {base} to {base + len(faces) - 1}. Correct it."
        )
    listed = cells.values - base
    allowance.spend(8 * int(faces.sizes_of(listed).sum()))
    loops = faces.take(listed)
    return Block(3, elements, loops if inward is None else reverse_rows(loops, inward), cells.sizes)


def face_streams(streams: Ragged, places: Ints) -> Block:
    """Polyhedra from rows "n_faces m v1 ... vm m v1 ... vm ...". All advance a face at a time."""
    values, ends = streams.values, streams.offsets[1:]

    def refuse_unless(sound: np.ndarray, rows: Ints) -> None:
        if not sound.all():
            cell = places[rows[sound.argmin()]]
            raise damaged(f"the faces of cell {cell} (counting from 0) do not fit their counts")

    rows = np.arange(len(streams))
    refuse_unless(streams.sizes > 0, rows)
    counts, at = values[streams.offsets[:-1]], streams.offsets[:-1] + 1
    refuse_unless((counts > 0) & (counts < streams.sizes), rows)
    first = offsets_of(counts)
    starts = np.zeros(first[-1], np.int64)
    for face in range(counts.max(initial=0)):
        rows = rows[counts[rows] > face]
        refuse_unless(at[rows] < ends[rows], rows)
        sizes = values[at[rows]]
        refuse_unless(sizes > 0, rows)
        starts[first[rows] + face] = at[rows]
        at[rows] += sizes + 1
    refuse_unless(at == ends, np.arange(len(streams)))
    return Block(3, places, gather(values, starts + 1, values[starts]), counts)


def tag_array(names: Iterable[str]) -> str | None:
    """Which of a file's cell data most likely holds material or boundary tags."""
    names = list(names)
    for pattern in TAG_NAMES:
        for name in names:
            if re.fullmatch(pattern, name, re.IGNORECASE):
                return name
    return None


def tagged_sets(tags: np.ndarray, even_if_zero: bool = False) -> dict[str, Ints]:
    """The elements that carry each tag; nothing if these numbers are not tags, or all 0."""
    with np.errstate(invalid="ignore"):
        if tags.ndim != 1 or not (even_if_zero or tags.any()) or (tags % 1 != 0).any():
            return {}
    if len(np.unique(tags)) > _MOST_TAGS:
        return {}
    return {str(int(tags[members[0]])): members for members in equal_groups(tags)}


def assemble(
    points: Floats,
    blocks: Iterable[Block],
    *,
    sets: Mapping[str, Ints] | Mapping[SetKey, Ints] | None = None,
    labels: Ints | None = None,
    base: int = 0,
    single: bool = False,
) -> RawMesh:
    """The mesh of the elements of the highest dimension, in the file's order.

    `sets` name elements by their places: cells become regions and faces become groups. `labels`
    are the file's numbers for the places. Both they, by default, and the points in `blocks`
    count from `base`. `single` says that the file declares single precision.
    """
    blocks = [block for block in blocks if len(block.elements)]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0 or len(points) == 0:
        raise MeshError("it holds no cells. Mesh the domain, and export its cells too.")
    cells, faces = join_blocks(blocks, dim), join_blocks(blocks, dim - 1)
    numbers = cells.elements + base if labels is None else labels[cells.elements]
    counted_from_0 = np.array_equal(numbers, np.arange(len(numbers)))
    _check_points_exist(cells, numbers, base, len(points))

    layers: tuple[Ragged, ...] = (Ragged(cells.loops.values - base, cells.loops.offsets),)
    if cells.face_counts is not None:
        layers += (Ragged.from_sizes(np.arange(len(cells.loops)), cells.face_counts),)
    regions, region_notices = unique_names(_sets_in(cells, sets or {}), "regions")
    face_sets, group_notices = unique_names(_sets_in(faces, sets or {}), "groups")
    groups = {}
    for name, rows in face_sets.items():
        loops = faces.loops.take(rows)
        if ((loops.values < base) | (loops.values >= base + len(points))).any():
            raise MeshError(f"group '{name}' has a point out of range. Export the mesh again.")
        groups[name] = Ragged(loops.values - base, loops.offsets)
    notices = (*_high_order_notice(blocks, dim), *_stray_notice(blocks, cells))
    return RawMesh(
        points,
        dim,
        layers,
        regions=regions,
        groups=groups,
        rounding=rounding_of(points, layers[0], single=single),
        cell_labels=None if counted_from_0 else numbers,
        repairs=(*notices, *region_notices, *group_notices),
    )


def join_blocks(blocks: list[Block], dim: int) -> Block:
    """All the elements of one dimension, in the order of their places."""
    blocks = [block for block in blocks if block.dim == dim]
    elements = np.concatenate([np.zeros(0, np.int64), *(block.elements for block in blocks)])
    loops = blocks[0].loops if len(blocks) == 1 else Ragged.concatenate(b.loops for b in blocks)
    all_counts = [block.face_counts for block in blocks if block.face_counts is not None]
    counts = np.concatenate(all_counts) if all_counts else None
    joined = Block(dim, elements, loops, counts)
    in_order = (np.diff(elements) >= 0).all()
    return joined if in_order else joined.take(np.argsort(elements, kind="stable"))


def element_dimensions(blocks: list[Block], count: int) -> Ints:
    """The dimension of the element at each of `count` places."""
    dims = np.zeros(count, np.int64)
    for block in blocks:
        dims[block.elements] = block.dim
    return dims


def _sets_in(block: Block, sets: Mapping[str, Ints] | Mapping[SetKey, Ints]) -> dict[SetKey, Ints]:
    """The rows of the block that are in each set, for the sets that have any."""
    found = {}
    for key, members in sets.items():
        places = distinct(members)
        first = np.searchsorted(block.elements, places, side="left")
        rows = ranges(first, np.searchsorted(block.elements, places, side="right") - first)
        if len(rows):
            found[SetKey(key) if isinstance(key, str) else key] = rows
    return found


def _check_points_exist(cells: Block, numbers: Ints, base: int, n_points: int) -> None:
    values = cells.loops.values
    outside = (values < base) | (values >= base + n_points)
    if not outside.any():
        return
    entry = outside.argmax()
    cell = cells.loops.owners[entry]
    if cells.face_counts is not None:
        cell = np.searchsorted(cells.face_counts.cumsum(), cell, side="right")
    raise MeshError(
        f"cell {numbers[cell]} (as the file numbers it) lists point {values[entry]}, which is out "
        f"of range: the points are numbered {base} to {base + n_points - 1}. Correct the index, "
        f"and mind that this file counts from {base}."
    )


def _high_order_notice(blocks: list[Block], dim: int) -> tuple[str, ...]:
    count = sum(len(block.elements) for block in blocks if block.high_order and block.dim == dim)
    notice = f"Took {plural(count, 'high-order cell')} by the corners alone, with straight sides."
    return (notice,) if count else ()


def _stray_notice(blocks: list[Block], cells: Block) -> tuple[str, ...]:
    """Shells or beams beside the cells would otherwise show only as points that are unused."""
    lower = [block.loops for block in blocks if 0 < block.dim < cells.dim]
    if not lower:
        return ()
    loops = Ragged.concatenate(lower)
    count = len(distinct(loops.owners[~np.isin(loops.values, cells.loops.values)]))
    notice = (
        f"Warning: Left out {plural(count, 'element')} of lower dimension lying outside the "
        f"{cells.dim}D cells."
    )
    return (notice,) if count else ()
