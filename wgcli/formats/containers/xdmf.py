"""XDMF: the first grid is the mesh. Later grids, and those of further files, tag its elements."""

from dataclasses import replace
from xml.etree.ElementTree import Element

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.containers.xdmf_syntax import (
    Grid,
    dimensions,
    load_items,
    top_grids,
    topology_blocks,
)
from wgcli.formats.parsing.elements import (
    ElementBlock,
    are_sides,
    element_dimensions,
    join_blocks,
    tagged_sets,
)
from wgcli.formats.parsing.listing import Listing, SetKey
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.records import whole
from wgcli.formats.parsing.refusals import blaming, damaged, quoted, unreadable
from wgcli.mesh.primitives.keys import find_keys
from wgcli.mesh.primitives.rows import out_of_range, set_keys
from wgcli.mesh.raw import RawMesh
from wgcli.numerics.arrays import Floats, Ints, Ragged, offsets_of

_WIDTHS = {"xyz": 3, "xy": 2, "x": 1, "x_y_z": 1, "x_y": 1}  # of each data item of a geometry
# DOLFIN leaves the largest value of a type on the elements that have no tag.
_NO_TAG = (2.0**31 - 1, 2.0**32 - 1, 2.0**63, 2.0**64)
_SAME_POINT = 1e-6  # of the mesh's size: how far two files may differ, as in single precision

Values = dict[Element, np.ndarray]


def read(file: MeshFile) -> RawMesh:
    tops = top_grids(file)
    complete = (g for g in tops if g and all(grid.cells and grid.coordinates for grid in g))
    if (pieces := next(complete, None)) is None:
        raise MeshError(
            "no grid in it has both a Topology and a Geometry. If it holds only tags, name the "
            "mesh's own file, and give this one with --tags."
        )
    others = [grid for grids in tops if grids is not pieces for grid in grids]
    later = [_with_cells(grid, pieces[0]) for grid in others if _holds_tags(grid, pieces)]
    values = load_items(file, [item for grid in pieces + later for item in grid.items])
    mesh = _TaggedMesh(pieces, values)
    for grid in later:
        is_same = not grid.coordinates or np.array_equal(_points(grid, values), mesh.points)
        blocks, count = _blocks(grid, values, len(mesh.points))
        if not is_same or not mesh.add(grid.name, blocks, count, _sets(grid, values, count)):
            raise _second_mesh(grid)
    mesh.listing.notices += _unread(pieces + others)
    for other in file.tags:
        with blaming(f"its file of tags {other.path or '-'}"):
            _add_file(mesh, other)
    return mesh.listing.mesh(mesh.points)


class _TaggedMesh:
    """The points and elements of the first grid, to which other grids add facets and sets."""

    def __init__(self, pieces: list[Grid], values: Values) -> None:
        self.listing = Listing()
        self._taken: set[tuple[int, str]] = set()  # the dimension and the name of each set
        parts, n_points = list[Floats](), 0
        # Tags that are all 0 make no region.
        is_tagged = any(values[item].any() for grid in pieces for item in grid.tags)
        for grid in pieces:
            points = _points(grid, values)
            blocks, count = _blocks(grid, values, len(points))
            places = self.listing.add_blocks(blocks, count, first_point=n_points)
            sets = _sets(grid if is_tagged else replace(grid, tags=[]), values, count)
            dims = element_dimensions(blocks, count)
            for key, rows in sets.items():
                self._name(key, places[rows], set(dims[rows].tolist()))
            if n_points and parts[0].shape[1] != points.shape[1]:
                raise damaged("its grids differ in the number of coordinates")
            if not n_points:
                parts.clear()  # an empty grid may have any number of coordinates
            parts.append(points)
            n_points += len(points)
        self.points = np.concatenate(parts)
        self.cells = join_blocks(self.listing.blocks, self.listing.dim)

    def add(
        self, title: str, blocks: list[ElementBlock], count: int, sets: dict[SetKey, Ints]
    ) -> bool:
        """Take another grid's sets and facets. Returns False if it has a cell that the mesh lacks.

        A name that an earlier grid has in the same dimension becomes "title:name".
        """
        dim = self.cells.dim
        listed = join_blocks(blocks, dim)
        found = find_keys(_keys(self.cells), _keys(listed))
        if (found < 0).any() or any(block.dim > dim for block in blocks):
            return False
        places = self.listing.add_blocks([block for block in blocks if block.dim < dim], count)
        places[listed.elements] = self.cells.elements[found]
        dims, taken = element_dimensions(blocks, count), set(self._taken)
        for key, rows in sets.items():
            own_dims = set(dims[rows].tolist())
            while any((each, key.word) in taken for each in own_dims):
                key = key._replace(word=f"{title}:{key.word}")
            self._name(key, places[rows], own_dims)
        return True

    def _name(self, key: SetKey, places: Ints, dims: set[int]) -> None:
        self._taken.update((dim, key.word) for dim in dims)
        self.listing.name(key.word, places, key.kind)


def _add_file(mesh: _TaggedMesh, file: MeshFile) -> None:
    """Add the tags of a further file. Its points, if it has any, may be numbered otherwise."""
    grids = [grid for pieces in top_grids(file) for grid in pieces]
    with_points = next((grid for grid in grids if grid.coordinates), None)
    grids = [_with_cells(grid, grids[0]) for grid in grids if grid.tags or grid.sets]
    grids = [grid for grid in grids if grid.cells]
    shared = with_points.coordinates if with_points else []
    values = load_items(file, shared + [item for grid in grids for item in grid.items])
    dim, is_tagged = mesh.cells.dim, False
    for grid in grids:
        holder = grid if grid.coordinates else with_points
        points = _points(holder, values) if holder else mesh.points
        blocks, count = _blocks(grid, values, len(points))
        numbers, sets = _point_numbers(points, mesh.points), _sets(grid, values, count)
        blocks = [block.renumbered(numbers[block.loops.values]) for block in blocks]
        if not (
            all((block.loops.values >= 0).all() for block in blocks)
            and are_sides(join_blocks(blocks, dim - 1).loops, mesh.cells.loops, dim)
            and mesh.add(file.path.stem if file.path else grid.name, blocks, count, sets)
        ):
            raise MeshError(
                f"the elements of its grid {quoted(grid.name)} are not all cells or faces of this "
                "mesh. Give the file that was written with the mesh."
            )
        is_tagged |= bool(sets) and any(block.dim >= dim - 1 for block in blocks)
    if not is_tagged:
        raise MeshError(
            "it tags no cells or facets. The tags must be whole numbers, in a grid's only cell "
            "attribute or in one that is named 'tags'."
        )
    mesh.listing.notices += _unread(grids)


def _point_numbers(points: Floats, own: Floats) -> Ints:
    """Which of the mesh's `own` points each point is; -1 if none is there, or two are as near."""
    points, own = (np.pad(each, ((0, 0), (0, 3 - each.shape[1]))) for each in (points, own))
    if not (len(own) and np.isfinite(points).all() and np.isfinite(own).all()):
        return np.full(len(points), -1)
    tolerance = _SAME_POINT * np.ptp(own, axis=0).max()
    if points.shape == own.shape and np.abs(points - own).max() <= tolerance:
        return np.arange(len(own))
    from scipy.spatial import KDTree

    distances, nearest = KDTree(own).query(points, k=2)
    is_found = (distances[:, 0] <= tolerance) & (distances[:, 0] < distances[:, 1])
    return np.where(is_found, nearest[:, 0], -1)


def _with_cells(grid: Grid, first: Grid) -> Grid:
    """A grid with no Topology of its own takes that of the first, by an xi:include."""
    if grid.topology is not None:
        return grid
    return replace(grid, topology=first.topology, cells=first.cells)


def _holds_tags(grid: Grid, pieces: list[Grid]) -> bool:
    """Whether a later grid is more than results on the mesh, which may repeat its points."""
    if not grid.timed:
        return bool(grid.cells or (grid.topology is None and (grid.tags or grid.sets)))
    sizes = [[dimensions(item) for item in each.coordinates] for each in (grid, *pieces)]
    if grid.coordinates and sizes[0] not in sizes[1:]:
        raise _second_mesh(grid)
    return False


def _points(grid: Grid, values: Values) -> Floats:
    assert grid.geometry is not None  # it has coordinates
    kind = grid.geometry.get("geometrytype", grid.geometry.get("type", "xyz")).lower()
    if kind not in _WIDTHS or grid.geometry.get("origin", "0").strip("0. "):
        raise unreadable(f"an XDMF geometry of type {quoted(kind)}, or with its own Origin")
    parts, width = [values[item] for item in grid.coordinates], _WIDTHS[kind]
    sizes = {len(part) for part in parts}
    shape = dimensions(grid.coordinates[0])
    has_other_rows = len(shape) == 2 and {shape[1], width} == {2, 3}
    if has_other_rows or len(parts) != kind.count("_") + 1 or len(sizes) > 1 or sizes.pop() % width:
        raise damaged(f"its coordinates do not suit the geometry type {quoted(kind)}")
    return np.hstack([part.reshape(-1, width) for part in parts]).astype(np.float64)


def _blocks(grid: Grid, values: Values, n_points: int) -> tuple[list[ElementBlock], int]:
    assert grid.topology is not None  # it has cells
    item = grid.cells[0]
    width = dimensions(item)[-1] if len(dimensions(item)) == 2 else 0
    blocks, count = topology_blocks(grid.topology, whole(values[item], "the topology"), width)
    if any(out_of_range(block.loops.values, n_points).any() for block in blocks):
        raise damaged(f"the grid {quoted(grid.name)} lists a point that is out of range")
    return blocks, count


def _sets(grid: Grid, values: Values, count: int) -> dict[SetKey, Ints]:
    """The elements that have each tag, and those of each named set. Vectors are no tags."""
    sets = {}
    for tags in (values[item] for item in grid.tags):
        if len(tags) == count:
            tagged = tagged_sets(tags, even_if_zero=True)
            sets = {SetKey(n, "number"): tagged[n] for n in tagged if float(n) not in _NO_TAG}
        elif count and len(tags) % count:
            raise unreadable(f"{len(tags):,} values for the {count:,} cells of {quoted(grid.name)}")
    for name, item in grid.sets:
        rows = whole(values[item], f"the set {quoted(name)}")
        if out_of_range(rows, count).any():
            raise damaged(f"the set {quoted(name)} lists a cell that is out of range")
        sets[SetKey(name)] = np.union1d(sets.get(SetKey(name), rows), rows)
    return sets


def _unread(grids: list[Grid]) -> list[str]:
    """XDMF does not say how the faces and edges of a cell are numbered."""
    return [
        f"Warning: Left out {quoted(name)}, which goes by the numbers of faces or edges. To keep "
        "it, write those as a grid of their own."
        for name in dict.fromkeys(name for grid in grids for name in grid.unread)
    ]


def _second_mesh(grid: Grid) -> MeshError:
    remedy = "Write the mesh to a file of its own."
    return unreadable(f"a second mesh, the grid {quoted(grid.name)}", remedy)


def _keys(block: ElementBlock) -> Ints:
    """A key that the same element shares, wherever its list of points starts."""
    loops = block.loops
    if block.face_counts is not None:
        loops = Ragged(loops.values, loops.offsets[offsets_of(block.face_counts)])
    return set_keys(loops)
