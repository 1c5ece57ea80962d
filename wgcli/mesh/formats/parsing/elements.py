"""Elements of mixed shapes and dimensions, as files list them, and the raw mesh that they make."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.formats.parsing.rounding import rounding_of
from wgcli.mesh.raw import RawMesh
from wgcli.numerics.arrays import Floats, Ints, Ragged, equal_groups, offsets_of, ranges
from wgcli.support.text import plural


@dataclass(frozen=True)
class Shape:
    """A standard element. Its corners come first among its nodes, in VTK's and Gmsh's order."""

    dim: int
    n_corners: int
    loops: tuple[tuple[int, ...], ...]  # its faces in 3D, else the element itself


def _prism(m: int) -> Shape:
    sides = [(i, (i + 1) % m, m + (i + 1) % m, m + i) for i in range(m)]
    return Shape(3, 2 * m, (tuple(reversed(range(m))), tuple(range(m, 2 * m)), *sides))


POINT = Shape(0, 1, ((0,),))
SEGMENT = Shape(1, 2, ((0, 1),))
TRIANGLE = Shape(2, 3, ((0, 1, 2),))
QUADRILATERAL = Shape(2, 4, ((0, 1, 2, 3),))
TETRAHEDRON = Shape(3, 4, ((0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3)))
PYRAMID = Shape(3, 5, ((3, 2, 1, 0), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)))
WEDGE, HEXAHEDRON, PENTAGONAL_PRISM, HEXAGONAL_PRISM = map(_prism, (3, 4, 5, 6))

# Names of cell data that hold material or boundary tags, the surest first.
_TAG_NAMES = (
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


def shape_block(shape: Shape, elements: Ints, nodes: Ints) -> Block:
    """Standard elements from their nodes, (n, shape.n_corners or more)."""
    sizes = np.tile([len(loop) for loop in shape.loops], len(nodes))
    loops = Ragged.from_sizes(nodes[:, np.concatenate(shape.loops)].ravel(), sizes)
    counts = np.full(len(nodes), len(shape.loops)) if shape.dim == 3 else None
    return Block(shape.dim, elements, loops, counts, nodes.shape[1] > shape.n_corners)


def tag_array(names: Iterable[str]) -> str | None:
    """Which of a file's cell data most likely holds material or boundary tags."""
    names = list(names)
    for pattern in _TAG_NAMES:
        for name in names:
            if re.fullmatch(pattern, name, re.IGNORECASE):
                return name
    return None


def tagged_sets(tags: np.ndarray) -> dict[str, Ints]:
    """The elements that carry each tag; nothing if these numbers are not tags, or all 0."""
    with np.errstate(invalid="ignore"):
        if tags.ndim != 1 or not tags.any() or (tags % 1 != 0).any():
            return {}
    if len(np.unique(tags)) > _MOST_TAGS:
        return {}
    return {str(int(tags[members[0]])): members for members in equal_groups(tags)}


def assemble(
    points: Floats,
    blocks: Iterable[Block],
    *,
    sets: Mapping[str, Ints] | None = None,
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
    cells, faces = _join(blocks, dim), _join(blocks, dim - 1)
    numbers = cells.elements + base if labels is None else labels[cells.elements]
    counted_from_0 = np.array_equal(numbers, np.arange(len(numbers)))
    _check_points_exist(cells, numbers, base, len(points))

    layers: tuple[Ragged, ...] = (Ragged(cells.loops.values - base, cells.loops.offsets),)
    if cells.face_counts is not None:
        layers += (Ragged.from_sizes(np.arange(len(cells.loops)), cells.face_counts),)
    regions, groups = {}, {}
    for name, members in (sets or {}).items():
        if len(rows := _rows_of(cells, members)):
            regions[name] = rows
        if len(rows := _rows_of(faces, members)):
            loops = faces.loops.take(rows)
            if ((loops.values < base) | (loops.values >= base + len(points))).any():
                raise MeshError(f"group '{name}' has a point out of range. Export the mesh again.")
            groups[name] = Ragged(loops.values - base, loops.offsets)
    return RawMesh(
        points,
        dim,
        layers,
        regions=regions,
        groups=groups,
        rounding=rounding_of(points, layers[0], single=single),
        cell_labels=None if counted_from_0 else numbers,
        repairs=_high_order_notice([block for block in blocks if block.dim == dim]),
    )


def _join(blocks: list[Block], dim: int) -> Block:
    """All the elements of one dimension, in the order of their places."""
    blocks = [block for block in blocks if block.dim == dim]
    elements = np.concatenate([np.zeros(0, np.int64), *(block.elements for block in blocks)])
    loops = blocks[0].loops if len(blocks) == 1 else Ragged.concatenate(b.loops for b in blocks)
    all_counts = [block.face_counts for block in blocks if block.face_counts is not None]
    counts = np.concatenate(all_counts) if all_counts else None
    if (np.diff(elements) >= 0).all():
        return Block(dim, elements, loops, counts)
    order = np.argsort(elements, kind="stable")
    if counts is None:
        return Block(dim, elements[order], loops.take(order))
    rows = ranges(offsets_of(counts)[order], counts[order])
    return Block(dim, elements[order], loops.take(rows), counts[order])


def _rows_of(block: Block, elements: Ints) -> Ints:
    elements = np.unique(elements)
    first = np.searchsorted(block.elements, elements, side="left")
    return ranges(first, np.searchsorted(block.elements, elements, side="right") - first)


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


def _high_order_notice(cells: list[Block]) -> tuple[str, ...]:
    count = sum(len(block.elements) for block in cells if block.high_order)
    notice = f"Took {plural(count, 'high-order cell')} by the corners alone, with straight sides."
    return (notice,) if count else ()
