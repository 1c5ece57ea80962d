"""Pictures of a mesh, coloured by r, and the sections through it that show a field."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
from matplotlib import cm, colormaps, colors
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from wgcli.mesh import geometry
from wgcli.mesh.locate import Locator
from wgcli.mesh.mesh import Mesh
from wgcli.numerics.arrays import Bools, Floats, Ints, equal_groups, ranges
from wgcli.report.drawing.style import INK, literal, new_figure, render, save
from wgcli.support.files import PathLike
from wgcli.support.text import coordinate_names, plural
from wgcli.support.threads import map_chunks, slices

# Degree r has colour r mod 10, so that it is the same in every picture of a study.
_FILLS = (
    *("#d9d9d9", "#fff2a8", "#a8d1ec", "#fdbf86", "#a9dba0"),
    *("#d3b5de", "#f4a3a0", "#8fd3c7", "#d8c29d", "#f9cde3"),
)
_PLAIN_FILL = "#dce9f4"
MOST_VECTORS = 5000  # More cells than this are drawn as an image, to keep PDF and SVG small.
_GRADED, _VISIBLE = 4, 100  # Cell widths get colours from the first ratio, and up to the second.
_MOST_STRETCH = 10  # A longer domain is not drawn to scale.
# The pixels per side suit print, and are fewer where finding each one's cell takes longer.
_CUTAWAY_PIXELS, _MESH_PIXELS = 1600, 500
# Lines have these brightnesses, and thicken and fade at so many pixels across a face.
_FACE_LINE, _CELL_LINE, _THICK_FROM, _FADED_BELOW = 0.7, 0.15, 40, 20

# The plane is tried at these fractions of the mesh's extent along each further axis.
_FRACTIONS = (0.5, 0.25, 0.75, 0.375, 0.625)
_CHUNK = 20_000  # So many pixels at once stay in the cache.
_OFF_PIXEL, _OFF_LEVEL = 0.01, 1e-6  # Shifts by these shares of a pixel and the mesh do not show.
_TRIAL_PIXELS = 48  # The quick sections from which one is chosen have so many per side.

_TOWARDS_EYE = np.array([0.52, -0.72, 0.46]) / np.linalg.norm([0.52, -0.72, 0.46])
_RIGHT = np.cross([0, 0, 1], _TOWARDS_EYE) / np.hypot(*_TOWARDS_EYE[:2])
VIEW = np.array([_RIGHT, np.cross(_TOWARDS_EYE, _RIGHT), _TOWARDS_EYE])
_LIGHT = np.array([0.2, -0.55, 0.81])
_MARGIN = 6  # pixels
_FEW_CELLS = 8  # A mesh with fewer is shown whole.
_TILES_AT_ONCE = 2000  # This bounds the memory for their pixels.
_OFF_CENTRE = 1e-9  # This share of the mesh's size keeps a cell whose centre is on a middle plane.
_AMBIENT, _DIRECT = 0.8, 0.24  # This light, chosen by eye, shows the form and keeps the colours.
_DEPTHS = 2**30  # So many steps of depth fit in the upper half of a 64-bit integer.


@dataclass(frozen=True, eq=False)
class Section:
    """The plane on which the coordinates after the second are `levels`, and its pixels."""

    mesh: Mesh
    levels: Floats
    points: Floats  # (rows, columns, d), from the bottom left
    cells: Ints  # (rows, columns); −1 outside the mesh

    def sample(self, field: Callable[[Floats, Ints], Floats]) -> Floats:
        """A field's value at each pixel, NaN outside the mesh."""
        inside = self.cells >= 0
        x, cells = self.points[inside].T[:, :, None], self.cells[inside]
        parts = map_chunks(lambda s: field(x[:, s], cells[s])[:, 0], slices(len(cells), _CHUNK))
        values = np.full(inside.shape, np.nan)
        values[inside] = np.concatenate([np.zeros(0), *parts])
        return values

    def edges(self, faces: Ints) -> Floats:
        """The segments, (n, 2, 2), in which the plane meets these faces."""
        mesh, starts = self.mesh, self.mesh.tile_offsets[faces]
        tiles = mesh.tiles[ranges(starts, mesh.tile_offsets[faces + 1] - starts)]
        corners = mesh.tile_points[tiles]
        for level in self.points[0, 0, :1:-1]:
            corners = cut_simplices(corners, level)
        return corners


class Cutaway(NamedTuple):
    """Images from the bottom left: the face at each pixel (or −1), its cell, and its lighting."""

    faces: Ints
    cells: Ints
    light: Floats
    is_cut: bool


def plot_mesh(mesh: Mesh, path: PathLike, r: Ints | None = None) -> None:
    """Draw the cells, coloured by r if given: in 3D with a corner cut away, and above a slice."""
    with new_figure(4.8, 1.5 if mesh.dim == 1 else 4.3) as figure:
        axes, remark = _draw_mesh(figure, mesh, r, 1.0)
        axes.set_title(mesh_name(mesh) + remark)
        save(figure, path)


def mesh_thumbnail(mesh: Mesh, r: Ints | None = None) -> bytes:
    """A small picture of the mesh with no axes, as PNG."""
    with new_figure(2.9, 1.1 if mesh.dim == 1 else 2.5) as figure:
        axes, remark = _draw_mesh(figure, mesh, r, 0.5)
        axes.set_axis_off()
        axes.set_title(remark.removeprefix(", "), size=8)
        return render(figure, "png", dpi=200)


def mesh_name(mesh: Mesh) -> str:
    return f"{literal(os.path.basename(mesh.source), 40)}: {plural(mesh.n_cells, 'cell')}"


def _draw_mesh(figure: Figure, mesh: Mesh, r: Ints | None, scale: float) -> tuple[Axes, str]:
    """Draw the mesh. Return its axes, and the end of a title that says what part is shown."""
    axes = figure.add_subplot()
    colours = _colour_cells(figure, axes, mesh, r)
    if mesh.dim == 3:
        view = cut_away(mesh, int(_CUTAWAY_PIXELS * scale))
        _draw_cutaway(axes, view, colours)
        return axes, ", one corner cut away" if view.is_cut else ""
    if mesh.dim < 3:
        _draw_polygons(axes, mesh, colours, scale)
        return axes, ""
    section = find_section(mesh, int(_MESH_PIXELS * scale))
    image = colours[section.cells]
    image[section.cells < 0] = 0
    axes.imshow(image, extent=fit_frame(axes, mesh), origin="lower", aspect=axes.get_aspect())
    edges = section.edges(np.arange(mesh.n_faces))
    draw_segments(axes, edges, line_width(cells_shown(section), scale))
    return axes, plane_text(section)


def _colour_cells(figure: Figure, axes: Axes, mesh: Mesh, r: Ints | None) -> Floats:
    """RGBA for each cell, by r or else by its width, with a key beside the axes."""
    widths = mesh.cell_diameters
    if r is None and widths.max() > _GRADED * widths.min():
        # The smallest cells cannot be seen, and would take most of the colours.
        scale = colors.LogNorm(max(widths.min(), widths.max() / _VISIBLE), widths.max(), clip=True)
        key = cm.ScalarMappable(scale, "YlGnBu_r")
        figure.colorbar(key, cax=axes.inset_axes((1.04, 0.1, 0.05, 0.8)), label="cell diameter")
        return key.to_rgba(widths)
    if r is None:
        return np.tile(colors.to_rgba(_PLAIN_FILL), (mesh.n_cells, 1))
    degrees, ranks = np.unique(r, return_inverse=True)
    count = len(degrees)
    palette = colors.to_rgba_array(_FILLS)[degrees % len(_FILLS)]
    if len(set(degrees % len(_FILLS))) < count:
        palette = colormaps["viridis"](np.linspace(0.3, 1, count))
    key = cm.ScalarMappable(colors.Normalize(-0.5, count - 0.5), colors.ListedColormap(palette))
    height = min(0.8, count * (0.3 if mesh.dim == 1 else 0.09))
    bar = figure.colorbar(key, cax=axes.inset_axes((1.04, 0.5 - height / 2, 0.05, height)))
    shown = list(range(0, count, 1 + count // 12))
    bar.set_ticks(shown, labels=[f"$r$ = {degrees[i]}" for i in shown])
    bar.ax.tick_params(length=0)
    return palette[ranks]


def line_width(cells: Any, scale: float = 1.0) -> Any:
    """A width in points at which the lines never hide the colour of so many cells."""
    return np.minimum(0.6, scale * np.minimum(16 / cells**0.5, 600 / cells**0.85))


def cells_shown(section: Section) -> int:
    return max(1, len(np.unique(section.cells)) - 1)


def plane_text(section: Section) -> str:
    names = coordinate_names(section.mesh.dim)[2:]
    # Adding the extent and taking it off again turns 1e-17 into 0.
    sizes = np.ptp(section.mesh.points[:, 2:], axis=0) * 1e3
    levels = zip(names, section.levels + sizes - sizes, strict=True)
    return "".join(f", {name} = {level:.7g}" for name, level in levels)


def fit_frame(axes: Axes, mesh: Mesh) -> tuple[float, float, float, float]:
    """Fit the axes to the first two coordinates, and return their ranges."""
    (left, bottom), (right, top) = mesh.points[:, :2].min(axis=0), mesh.points[:, :2].max(axis=0)
    width, height = right - left, top - bottom
    to_scale = 1 / _MOST_STRETCH <= width / height <= _MOST_STRETCH
    axes.set(xlabel="$x$", ylabel="$y$", aspect="equal" if to_scale else "auto")
    axes.set(xlim=(left - 0.02 * width, right + 0.02 * width))
    axes.set(ylim=(bottom - 0.02 * height, top + 0.02 * height))
    axes.spines[["top", "right"]].set_visible(False)
    axes.locator_params(nbins=5)
    return left, right, bottom, top


def _draw_polygons(axes: Axes, mesh: Mesh, colours: Floats, scale: float) -> None:
    # Each cell's lines are those of a mesh of such cells, so that large and small ones both show.
    counts = (mesh.cell_measures.sum() / mesh.cell_measures) ** (2 / mesh.dim)
    widths = line_width(counts, scale)
    for cells, loops in mesh.cell_vertices.by_size():
        corners = mesh.points[loops]
        if mesh.dim == 1:
            ends = corners[:, [0, 1, 1, 0], 0]
            corners = np.stack([ends, np.broadcast_to([0, 0, 1, 1], ends.shape)], axis=2)
        polygons = PolyCollection(
            corners,  # type: ignore[arg-type]
            facecolors=colours[cells],
            edgecolors=INK,
            linewidths=widths[cells],
            joinstyle="round",
            snap=False,
            rasterized=mesh.n_cells > MOST_VECTORS,
        )
        axes.add_collection(polygons)
    if mesh.dim == 2:
        fit_frame(axes, mesh)
        draw_segments(axes, mesh.points[mesh.face_vertices.table(mesh.boundary_faces)], 0.7)
    else:
        axes.autoscale_view()
        axes.set(xlabel="$x$", yticks=[], ylim=(-0.4, 1.4))
        axes.spines[["top", "right", "left"]].set_visible(False)


def draw_segments(axes: Axes, segments: Floats, width: float, alpha: float = 1) -> None:
    """Draw segments as one broken line, which is far quicker and smaller than a collection."""
    x, y = np.pad(segments, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2).T
    dense = len(segments) > 4 * MOST_VECTORS
    look = {"color": INK, "linewidth": width, "alpha": alpha, "solid_capstyle": "round"}
    axes.plot(x, y, snap=False, rasterized=dense, **look)  # type: ignore[arg-type]


def _draw_cutaway(axes: Axes, view: Cutaway, colours: Floats) -> None:
    faces, cells, light, _ = view
    pixels = max(faces.shape)
    image = (255 * colours).astype(np.uint8)[cells]
    image[..., :3] = image[..., :3] * light[..., None]
    image[faces < 0] = 255
    across = np.sqrt((faces >= 0).sum() / len(np.unique(faces)))  # pixels, of a typical face
    # Dark lines part the cells, and faint ones the faces of a cell.
    shade = np.where(_borders(faces, False), _FACE_LINE, 1.0)
    shade[_borders(np.where(faces < 0, -1, cells), across > _THICK_FROM)] = _CELL_LINE
    image[..., :3] = image[..., :3] * np.maximum(shade, 1 - across / _FADED_BELOW)[..., None]
    axes.imshow(image, origin="lower")
    axes.set_axis_off()
    foot = np.array([-0.1, 0.04]) * pixels
    for name, direction in zip("xyz", 0.07 * pixels * VIEW[:2].T, strict=True):
        axes.plot(*np.transpose([foot, foot + direction]), color=INK, linewidth=0.6, clip_on=False)
        left, up = foot + 1.4 * direction
        axes.text(left, up, f"${name}$", ha="center", va="center", fontsize=7)


def _borders(labels: Ints, thick: bool) -> Bools:
    shifts = product((1, -1) if thick else (1,), (0, 1))
    return np.any([labels != np.roll(labels, shift, axis) for shift, axis in shifts], axis=0)


def find_section(
    mesh: Mesh, pixels: int, field: Callable[[Floats, Ints], Floats] | None = None
) -> Section:
    """The middle plane, unless it misses the mesh or the field hardly varies on it."""
    locator = Locator(mesh)
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)

    def section(levels: Floats, count: int) -> Section:
        points = np.empty((count, count, mesh.dim))
        # The points lie just off the pixels' centres and the levels, where faces tend to lie.
        centres = np.arange(count) + 0.5
        x, y = (low[i] + (centres + _OFF_PIXEL * i) * size[i] / count for i in (0, 1))
        points[..., 0], points[..., 1] = x, y[:, None]
        points[..., 2:] = levels + _OFF_LEVEL * size[2:] * np.sqrt(np.arange(2, mesh.dim))
        cells = locator.find(points.reshape(-1, mesh.dim)).reshape(count, count)
        return Section(mesh, levels, points, cells)

    def variation(levels: Floats) -> float:
        values = section(levels, _TRIAL_PIXELS).sample(field or (lambda x, _: x[0]))
        values = values[np.isfinite(values)]
        return float(np.ptp(values)) if len(values) else -1.0

    size = high - low
    if mesh.dim == 2:
        return section(low[2:], pixels)
    choices = [low[2:] + fraction * size[2:] for fraction in _FRACTIONS]
    choices.append(geometry.inner_points(mesh, np.array([mesh.cell_measures.argmax()]))[0, 2:])
    scores = np.array([variation(levels) for levels in choices])
    return section(choices[int((scores >= scores.max() / 2).argmax())], pixels)


def cut_simplices(corners: Floats, level: float) -> Floats:
    """Simplices, (m, s − 1, d − 1), that fill the cut of (n, s, d) by last coordinate = level.

    With a corners below and b above, the cut is a product of two simplices whose vertices lie on
    the a × b edges that cross. Each monotone path through that table of edges is one simplex.
    """
    _, size, dim = corners.shape
    below = (corners[:, :, -1] <= level).sum(axis=1)
    crossing = (below > 0) & (below < size)
    corners, below = corners[crossing], below[crossing]
    corners = np.take_along_axis(corners, corners[:, :, -1:].argsort(axis=1), axis=1)
    pieces = [np.zeros((0, size - 1, dim - 1))]
    for group in equal_groups(below):
        count = int(below[group[0]])
        under, over = corners[group, :count, None], corners[group, None, count:]
        fractions = (level - under[..., -1:]) / (over[..., -1:] - under[..., -1:])
        table = (under + fractions * (over - under))[..., :-1]
        pieces += [table[:, i, j] for i, j in _paths(count, size - count)]
    return np.concatenate(pieces)


def _paths(rows: int, columns: int) -> Iterator[tuple[Ints, Ints]]:
    steps = np.arange(rows + columns - 1)
    for downward in combinations(steps[1:], rows - 1):
        row = np.isin(steps, downward).astype(int).cumsum()
        yield row, steps - row


def cut_away(mesh: Mesh, pixels: int) -> Cutaway:
    """A 3D mesh with its nearest corner removed, drawn with a depth buffer.

    Sorting faces by depth, as matplotlib does, draws non-convex cells and uneven faces wrongly.
    """
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    offsets = (geometry.cell_centroids(mesh) - (low + high) / 2) / (high - low)
    is_in_corner = (offsets * np.sign(_TOWARDS_EYE) > _OFF_CENTRE).all(axis=1)
    removed = is_in_corner & (mesh.n_cells >= _FEW_CELLS)
    kept = np.append(~removed, False)[mesh.face_cells]
    facing = mesh.face_normals @ _TOWARDS_EYE
    faces = np.flatnonzero((kept[:, 0] != kept[:, 1]) & (kept[:, 0] == (facing > 0)))
    sizes = np.diff(mesh.tile_offsets)[faces]
    corners = (mesh.tile_points[mesh.tiles[ranges(mesh.tile_offsets[faces], sizes)]] - low) @ VIEW.T
    corners -= corners.min(axis=(0, 1))
    tiles = nearest_triangles(corners * (pixels / corners[..., :2].max()) + _MARGIN)
    seen = np.where(tiles < 0, -1, np.repeat(faces, sizes)[tiles])
    owners = np.where(kept[:, 0], *mesh.face_cells.T)
    light = _AMBIENT + _DIRECT * (mesh.face_normals @ _LIGHT) * np.sign(facing)
    return Cutaway(seen, owners[seen], np.minimum(light, 1)[seen], bool(removed.any()))


def nearest_triangles(corners: Floats) -> Ints:
    """For triangles, (n, 3, 3), as column, row and depth: the one in front at each pixel, or −1."""
    width, height = corners[..., :2].max(axis=(0, 1)).astype(int) + _MARGIN + 1
    # The depth is in the high bits and the triangle in the low ones, so one maximum finds both.
    buffer = np.full(width * height, -1, dtype=np.int64)
    corners = np.take_along_axis(corners, corners[:, :, 1:2].argsort(axis=1), axis=1)
    scale = _DEPTHS / max(corners[..., 2].max(), 1)
    for chunk in slices(len(corners), _TILES_AT_ONCE):
        owners, rows, left, right = _spans(corners[chunk])
        spans, columns = _integers_between(left[:, 0], right[:, 0])
        fractions = (columns - left[spans, 0]) / (right[:, 0] - left[:, 0])[spans]
        depths = left[spans, 2] + fractions * (right[:, 2] - left[:, 2])[spans]
        keys = (scale * depths).astype(np.int64) << 32 | (chunk.start + owners[spans])
        np.maximum.at(buffer, rows[spans] * width + columns, keys)
    return np.where(buffer < 0, -1, buffer & 0xFFFFFFFF).reshape(height, width)


def _integers_between(low: Floats, high: Floats) -> tuple[Ints, Ints]:
    """The integers in each [low, high), and the interval that each is from."""
    first = np.ceil(low).astype(np.int64)
    counts = np.ceil(high).astype(np.int64) - first
    return np.repeat(np.arange(len(first)), counts), ranges(first, counts)


def _spans(corners: Floats) -> tuple[Ints, Ints, Floats, Floats]:
    """Where each row of pixels enters and leaves each triangle, whose corners ascend by row."""
    owners, rows = _integers_between(corners[:, 0, 1], corners[:, 2, 1])
    bottom, middle, top = corners[owners].transpose(1, 0, 2)

    def along(start: Floats, end: Floats) -> Floats:
        return start + ((rows - start[:, 1]) / (end[:, 1] - start[:, 1]))[:, None] * (end - start)

    lower = (rows < middle[:, 1])[:, None]
    long = along(bottom, top)
    short = along(np.where(lower, bottom, middle), np.where(lower, middle, top))
    ordered = long[:, :1] < short[:, :1]
    return owners, rows, np.where(ordered, long, short), np.where(ordered, short, long)
