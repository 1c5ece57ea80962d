"""The vertices of an MFEM mesh: listed, taken from a field of nodes, or placed by refinement."""

import re
from dataclasses import replace
from math import comb

import numpy as np

from wgcli.formats.parsing.listing import Listing
from wgcli.formats.parsing.scanning import (
    Cursor,
    Sections,
    column,
    columns,
    damaged,
    find_section,
    needed_section,
    quoted,
    truncated,
    unreadable,
)
from wgcli.mesh.primitives.rows import distinct, edge_keys, following, set_keys
from wgcli.numerics.arrays import Floats, Ragged

_CONTINUOUS = r"h1(?:pos)?(?:@\w)?_\dd_p(\d{1,2})|(linear|quadratic|cubic)(?:pos)?"
_DEGREES = {"linear": 1, "quadratic": 2, "cubic": 3}
_GENERATIONS = 200  # of midpoints: three for each halving, up to a double's last bit


def mfem_points(sections: Sections, listing: Listing, refined: bool, remedy: str) -> Floats:
    curved = find_section(sections, "nodes") is not None
    if refined and curved:
        raise unreadable("a 'nodes' field on a nonconforming mesh", remedy)
    cursor = needed_section(sections, "coordinates" if refined else "vertices")
    count = cursor.count()
    if curved:
        return _first_nodes(sections, listing, count, remedy)
    dim = cursor.dimension()
    points = cursor.floats(count * dim).reshape(count, dim)
    cursor.finish()
    parents = find_section(sections, "vertex_parents")
    return _with_children(points, parents) if refined and parents else points


def _first_nodes(sections: Sections, listing: Listing, n_vertices: int, remedy: str) -> Floats:
    """In a continuous field the values at the vertices come first."""
    name = "".join(n.partition(":")[2].strip() for n, _ in sections if "collection" in n)
    if not (space := re.fullmatch(_CONTINUOUS, name)):
        raise unreadable(
            f"'nodes' in the space {quoted(name.upper())}, as periodic meshes do", remedy
        )
    degree = int(space[1]) if space[1] else _DEGREES[space[2]]
    dim, cursor = needed_section(sections, "vdim").dimension(), needed_section(sections, "ordering")
    by_points, values = cursor.count(), cursor.floats()
    # If all x come first, a lost line would shift every y. So the number of values is checked.
    wanted = _inner_nodes(listing, degree)
    if len(values) % dim or len(values) // dim - n_vertices not in wanted:
        raise truncated(f"exactly the nodes of degree {degree}")
    listing.blocks = [replace(block, high_order=degree > 1) for block in listing.blocks]
    return (values.reshape(-1, dim) if by_points else values.reshape(dim, -1).T)[:n_vertices]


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
    """Rows "vertex parent parent", each at the midpoint unless a share of the way follows."""
    rows = cursor.counted_lines("f8")
    child, first, second = (column(rows, i, cursor.what) for i in range(3))
    scaled = len(rows) > 0 and rows.sizes.min() > 3
    share = columns(rows, 3, 1, cursor.what) if scaled else np.full((len(rows), 1), 0.5)
    numbers = np.concatenate([child, first, second])
    size = int(numbers.max(initial=len(roots) - 1)) + 1
    if numbers.min(initial=0) < 0 or size > len(roots) + len(cursor.data):
        raise damaged(f"{cursor.what} has a vertex that is out of range")
    points, known = np.full((size, roots.shape[1]), np.nan), np.arange(size) < len(roots)
    points[known] = roots
    for _ in range(_GENERATIONS):
        if not len(ready := np.flatnonzero(~known[child] & known[first] & known[second])):
            break
        with np.errstate(all="ignore"):
            a, b = points[first[ready]], points[second[ready]]
            points[child[ready]] = (1 - share[ready]) * a + share[ready] * b
        known[child[ready]] = True
    return points
