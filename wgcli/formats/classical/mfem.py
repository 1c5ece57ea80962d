"""MFEM's meshes: conforming ones, curved ones, and the leaves of refined ones."""

import re
from math import comb

import numpy as np

from wgcli.formats.parsing import shapes
from wgcli.formats.parsing.listing import ElementBlock, Listing
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.records import Records, record_starts
from wgcli.formats.parsing.refusals import damaged, quoted, truncated, unreadable
from wgcli.formats.parsing.scanning import Cursor, Sections, sections_before, without_comment_lines
from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.primitives.keys import distinct, label_equal
from wgcli.mesh.primitives.loops import edge_keys, following
from wgcli.mesh.primitives.rows import keep_values, set_keys
from wgcli.mesh.repair.tidy import without_unused
from wgcli.numerics.arrays import Floats, Ragged, equal_groups

# MFEM numbers its geometries in this order.
_SHAPES = dict(enumerate((
    shapes.POINT, shapes.SEGMENT, shapes.TRIANGLE, shapes.QUADRILATERAL,
    shapes.TETRAHEDRON, shapes.HEXAHEDRON, shapes.WEDGE, shapes.PYRAMID,
)))  # fmt: skip
_CORNERS = np.array([shape.n_corners for shape in _SHAPES.values()])
# MFEM numbers a cell's edges, and the quadrilaterals among its faces, in these orders.
_EDGES = {
    shapes.SEGMENT: "01",
    shapes.TRIANGLE: "01 12 20",
    shapes.QUADRILATERAL: "01 12 23 30",
    shapes.TETRAHEDRON: "01 02 03 12 13 23",
    shapes.HEXAHEDRON: "01 12 32 03 45 56 76 47 04 15 26 37",
    shapes.WEDGE: "01 12 20 34 45 53 03 14 25",
    shapes.PYRAMID: "01 12 32 03 04 14 24 34",
}
_QUADRILATERALS = {
    shapes.HEXAHEDRON: "3210 0154 1265 2376 3047 4567",
    shapes.WEDGE: "0143 1254 2035",
    shapes.PYRAMID: "3210",
}
_HEADER = re.compile(rb"\s*MFEM (NC )?mesh v1\.([0-3])\s", re.IGNORECASE)
_KNOWN = (
    r'mfem .*|dimension|elements|boundary|vertices|(bdr_)?attribute_sets|".*|vertex_parents'
    r"|coarse_elements|root_state|coordinates|nodes|finiteelement.*|vdim|ordering|mfem_mesh_end"
)
_NAMED_SET = re.compile(rb'\s*"((?:\\.|[^"\\\n])*)"')  # A backslash escapes a letter.
_AS_VTU = "Save it from MFEM as one serial mesh with Mesh::PrintVTU, or with mesh-explorer."

_CONTINUOUS = r"h1(?:pos)?(?:@\w)?_\dd_p(\d{1,2})|(linear|quadratic|cubic)(?:pos)?"
_DEGREES = {"linear": 1, "quadratic": 2, "cubic": 3}
_GENERATIONS = 200  # Three generations of midpoints for each halving reach a double's last bit.


def read(file: MeshFile) -> RawMesh:
    text, listing = without_comment_lines(file.text), Listing()
    if not (header := _HEADER.match(text)):
        raise unreadable(f"a mesh of the kind {quoted(Cursor(text, '').line())}", _AS_VTU)
    is_refined = bool(header[1])
    sections, closed = sections_before(text, rb"mfem_mesh_end")
    for name, _ in sections:
        if not re.fullmatch(_KNOWN, name):
            raise unreadable(f"the MFEM section {quoted(name)}", _AS_VTU)
    if not closed and (is_refined or header[2] in b"23"):
        raise truncated("a mesh, as 'mfem_mesh_end' is missing")
    cells = sections.need("elements")
    rows = _leaves(cells.counted_lines()) if is_refined else _elements(cells)
    _add(listing, rows, _set_names(text, b"attribute_sets"))
    if boundary := sections.find("boundary"):
        _add(listing, _elements(boundary), _set_names(text, b"bdr_attribute_sets"))
    raw = listing.mesh(_points(sections, listing, rows, is_refined))
    # A refined mesh leaves gaps in the numbers of its vertices, and a gap is no point.
    return without_unused(raw) if is_refined else raw


def _elements(cursor: Cursor) -> Records:
    """The rows "attribute geometry v1 v2 ..." of a section, wherever its lines break."""
    count, values = cursor.count(), cursor.ints()
    lengths = 2 + _CORNERS.take(np.roll(values, -1), mode="clip")
    starts = record_starts(len(values), lengths.take, cursor.what, count)
    return Records(values, np.append(starts, len(values)), cursor.what)


def _leaves(rows: Records) -> Records:
    """The unrefined rows among "rank attribute geometry refinement ...", as plain elements."""
    rows = rows.take(np.flatnonzero(rows.int_column(2) >= 0))  # The others are free slots.
    rows = rows.take(np.flatnonzero(rows.int_column(3) == 0))
    if rows.int_column(0).any():
        raise unreadable("one rank's part of a parallel mesh", _AS_VTU)
    kept = np.ones(len(rows.values), bool)
    kept[rows.offsets[:-1]] = kept[rows.offsets[:-1] + 3] = False
    leaves = keep_values(rows, kept)
    return Records(leaves.values, leaves.offsets, rows.what)


def _add(listing: Listing, rows: Records, names: dict[int, list[str]]) -> None:
    """Add the elements of rows "attribute geometry v1 v2 ..."."""
    places = listing.add_mixed(_SHAPES, rows.int_column(1), rows.int_lists(2), rows.what)
    listing.tag(places, rows.int_column(0), names)


def _set_names(text: bytes, title: bytes) -> dict[int, list[str]]:
    """The names of each attribute, from rows of a name in quotes and its counted attributes."""
    names: dict[int, list[str]] = {}
    if heading := re.search(rb"(?im)^[ \t]*%s\s" % title, text):
        cursor = Cursor(text, f"the section {quoted(title)}", heading.end())
        for _ in range(cursor.count()):
            if not (row := _NAMED_SET.match(text, cursor.position)):
                raise truncated(cursor.what)
            cursor.position = row.end()
            for attribute in cursor.ints(cursor.count()).tolist():
                names.setdefault(attribute, []).append(re.sub(r"\\(.)", r"\1", row[1].decode()))
    return names


def _points(sections: Sections, listing: Listing, cells: Records, refined: bool) -> Floats:
    """The points: listed, taken from a field of nodes, or placed by refinement."""
    curved = sections.find("nodes") is not None
    if refined and curved:
        raise unreadable("a 'nodes' field on a nonconforming mesh", _AS_VTU)
    cursor = sections.need("coordinates" if refined else "vertices")
    count = cursor.count()
    if curved:
        return _nodes(sections, listing, cells, count)
    points = cursor.last_table(count, cursor.dimension(), "f8")
    parents = sections.find("vertex_parents")
    return _with_children(points, parents) if refined and parents else points


def _nodes(sections: Sections, listing: Listing, cells: Records, n_vertices: int) -> Floats:
    """The points from a continuous field of nodes, in which the vertices come first."""
    name = "".join(n.partition(":")[2].strip() for n, _ in sections if "collection" in n)
    if not (space := re.fullmatch(_CONTINUOUS, name)):
        feature = f"'nodes' in the space {quoted(name.upper())}, as periodic meshes do"
        raise unreadable(feature, _AS_VTU)
    degree = int(space[1]) if space[1] else _DEGREES[space[2]]
    dim, cursor = sections.need("vdim").dimension(), sections.need("ordering")
    by_points, values = cursor.count(), cursor.floats()
    # If all x come first, a lost line would shift every y. So the number of values is checked.
    wanted = _inner_nodes(listing, degree)
    if len(values) % dim or len(values) // dim - n_vertices not in wanted:
        raise truncated(f"exactly the nodes of degree {degree}")
    count = (
        _add_nodes(listing, cells, n_vertices, degree, "pos" in name) if degree > 1 else n_vertices
    )
    return (values.reshape(-1, dim) if by_points else values.reshape(dim, -1).T)[:count]


def _add_nodes(listing: Listing, cells: Records, count: int, degree: int, is_bezier: bool) -> int:
    """Give the cells the nodes of their edges, and for degree 2 those of their quadrilaterals.

    Those follow the `count` vertices, as the cells first use them. Returns the number of points.
    """
    codes, corners = cells.int_column(1), cells.int_lists(2)
    kinds = {_SHAPES[codes[rows[0]]]: rows for rows in equal_groups(codes)}
    tables = {shape: corners.table(rows) for shape, rows in kinds.items()}
    for orders, per_site in ((_EDGES, degree - 1), (_QUADRILATERALS, int(degree == 2))):
        sites = {shape: orders.get(shape, "").split() for shape in kinds}
        sizes = np.array([len(sites.get(shape, "")) for shape in _SHAPES.values()])[codes]
        keys = Ragged.from_sizes(np.zeros(sizes.sum(), np.uint64), sizes)
        for shape, rows in kinds.items():
            for place, site in enumerate(sites[shape]):
                own = Ragged.from_table(tables[shape][:, list(map(int, site))])
                keys.values[keys.offsets[rows] + place] = set_keys(own)
        numbers, firsts = label_equal(keys.values)
        nodes = count + per_site * numbers[:, None] + np.arange(per_site)
        for shape, rows in kinds.items():
            further = nodes[keys.positions(rows)].reshape(len(rows), -1)
            tables[shape] = np.hstack([tables[shape], further])
        count += per_site * len(firsts)
    # The cells were added first, with a block for each shape.
    listing.blocks[: len(kinds)] = [
        ElementBlock.of_shape(shape, rows, tables[shape], is_bezier)
        for shape, rows in kinds.items()
    ]
    return count


def _inner_nodes(listing: Listing, degree: int) -> set[int]:
    """How many nodes are no vertices. There are two counts, for MFEM's two kinds of pyramid."""
    dim, m = listing.dim, max(degree - 1, 0)
    if dim < 2:
        return {m * sum(len(block.elements) for block in listing.blocks if block.dim == 1)}
    cells = [block for block in listing.blocks if block.dim == dim]
    loops = Ragged.concatenate(block.loops for block in cells)
    edges = len(distinct(edge_keys(loops.values, following(loops))))
    sizes = loops.sizes[np.unique(set_keys(loops), return_index=True)[1]]
    count = m * edges + comb(m, 2) * int((sizes == 3).sum()) + m * m * int((sizes == 4).sum())
    # A solid goes by the number of corners of all its faces together.
    solids = {len(b.loops.values) // len(b.elements): len(b.elements) for b in cells if dim == 3}
    inside = {12: comb(m, 3), 18: m * comb(m, 2), 24: m**3}
    count += sum(inside.get(kind, 0) * n for kind, n in solids.items())
    return {count + solids.get(16, 0) * each for each in (m**3, (m - 1) * m * (2 * m - 1) // 6)}


def _with_children(roots: Floats, cursor: Cursor) -> Floats:
    """The points and those of rows "vertex parent parent": midway, unless a fraction follows."""
    rows = cursor.counted_lines("f8")
    child, first, second = (rows.int_column(i) for i in range(3))
    scaled = len(rows) > 0 and rows.sizes.min() > 3
    fraction = rows.columns(3, 1) if scaled else np.full((len(rows), 1), 0.5)
    numbers = np.concatenate([child, first, second])
    size = int(numbers.max(initial=len(roots) - 1)) + 1
    if numbers.min(initial=0) < 0 or size > len(roots) + len(cursor.data):
        raise damaged(f"{cursor.what} has a vertex that is out of range")
    points, known = np.full((size, roots.shape[1]), np.nan), np.arange(size) < len(roots)
    points[known] = roots
    for _ in range(_GENERATIONS):
        if not len(ready := np.flatnonzero(~known[child] & known[first] & known[second])):
            break
        a, b = points[first[ready]], points[second[ready]]
        points[child[ready]] = (1 - fraction[ready]) * a + fraction[ready] * b
        known[child[ready]] = True
    return points
