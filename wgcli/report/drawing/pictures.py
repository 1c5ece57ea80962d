"""Pictures of a mesh, coloured by r, and of a solution with its error."""

import os
import textwrap
from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib import cm, colormaps, colors
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from wgcli.measure.error_integrals import measure_errors
from wgcli.measure.solution import Solution
from wgcli.mesh.mesh import Mesh
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.report.drawing.raster import VIEW, Cutaway, Section, cut_away, find_section
from wgcli.report.drawing.style import INK, check_picture_path, literal, new_figure, render, save
from wgcli.report.tabular.grid import MARK
from wgcli.support.files import PathLike
from wgcli.support.text import coordinate_names, one_line, plural

# Degree r has colour r mod 10, so that it is the same in every picture of a study.
_FILLS = (
    *("#d9d9d9", "#fff2a8", "#a8d1ec", "#fdbf86", "#a9dba0"),
    *("#d3b5de", "#f4a3a0", "#8fd3c7", "#d8c29d", "#f9cde3"),
)
_PLAIN_FILL = "#dce9f4"
_DOUBT_INK = "#c0392b"
_LETTERS_PER_INCH = 16  # The text below a picture is about so dense.
_SOLUTION, _ERROR, _ESTIMATOR = "solution $u_0$", "error $u - u_0$", r"estimator $\eta_T$"
_MOST_VECTORS = 5000  # More cells than this are drawn as an image, to keep PDF and SVG small.
_MOST_OUTLINED = 1200  # More cells than this are not outlined on top of a solution.
_GRADED, _VISIBLE = 4, 100  # Cell widths get colours from the first ratio, and up to the second.
_MOST_STRETCH = 10  # A longer domain is not drawn to scale.
# The pixels per side suit print, and are fewer where finding each one's cell takes longer.
_CUTAWAY_PIXELS, _MESH_PIXELS = 1600, 500
_FIELD_PIXELS, _FIELD_PIXELS_BEYOND = {2: 800, 3: 600}, 300
_CURVE_POINTS = 20_000  # A solution in 1D gets several points to each pixel.
# Lines have these brightnesses, and thicken and fade at so many pixels across a face.
_FACE_LINE, _CELL_LINE, _THICK_FROM, _FADED_BELOW = 0.7, 0.15, 40, 20


def plot_mesh(mesh: Mesh, path: PathLike, r: Ints | None = None) -> None:
    """Draw the cells, coloured by r if given: in 3D with a corner cut away, and above a slice."""
    check_picture_path(path)
    with new_figure(4.8, 1.5 if mesh.dim == 1 else 4.3) as figure:
        axes, remark = _draw_mesh(figure, mesh, r, 1.0)
        axes.set_title(_name(mesh) + remark)
        save(figure, path)


def mesh_thumbnail(mesh: Mesh, r: Ints | None = None) -> bytes:
    """A small picture of the mesh with no axes, as PNG."""
    with new_figure(2.9, 1.1 if mesh.dim == 1 else 2.5) as figure:
        axes, remark = _draw_mesh(figure, mesh, r, 0.5)
        axes.set_axis_off()
        axes.set_title(remark.removeprefix(", "), size=8)
        return render(figure, "png", dpi=200)


def _name(mesh: Mesh) -> str:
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
    axes.imshow(image, extent=_frame(axes, mesh), origin="lower", aspect=axes.get_aspect())
    edges = section.edges(np.arange(mesh.n_faces))
    _draw_segments(axes, edges, _line_width(_cells_shown(section), scale))
    return axes, _plane_text(section)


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


def _line_width(cells: Any, scale: float = 1.0) -> Any:
    """A width in points at which the lines never hide the colour of so many cells."""
    return np.minimum(0.6, scale * np.minimum(16 / cells**0.5, 600 / cells**0.85))


def _cells_shown(section: Section) -> int:
    return max(1, len(np.unique(section.cells)) - 1)


def _plane_text(section: Section) -> str:
    names = coordinate_names(section.mesh.dim)[2:]
    # Adding the extent and taking it off again turns 1e-17 into 0.
    sizes = np.ptp(section.mesh.points[:, 2:], axis=0) * 1e3
    levels = zip(names, section.levels + sizes - sizes, strict=True)
    return "".join(f", {name} = {level:.7g}" for name, level in levels)


def _frame(axes: Axes, mesh: Mesh) -> tuple[float, float, float, float]:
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
    widths = _line_width(counts, scale)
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
            rasterized=mesh.n_cells > _MOST_VECTORS,
        )
        axes.add_collection(polygons)
    if mesh.dim == 2:
        _frame(axes, mesh)
        _draw_segments(axes, mesh.points[mesh.face_vertices.table(mesh.boundary_faces)], 0.7)
    else:
        axes.autoscale_view()
        axes.set(xlabel="$x$", yticks=[], ylim=(-0.4, 1.4))
        axes.spines[["top", "right", "left"]].set_visible(False)


def _draw_segments(axes: Axes, segments: Floats, width: float, alpha: float = 1) -> None:
    """Draw segments as one broken line, which is far quicker and smaller than a collection."""
    x, y = np.pad(segments, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2).T
    dense = len(segments) > 4 * _MOST_VECTORS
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


def plot_solution(
    solution: Solution, path: PathLike, with_estimator: bool = False, doubts: Sequence[str] = ()
) -> None:
    """Draw u0, the error u − u0 if u is known, and η_T if asked. From 3D up they are on a slice.

    `doubts` say why its figures are in doubt. They mark the title, and stand below the panels.
    """
    check_picture_path(path)
    mesh, count = solution.mesh, [True, bool(solution.data.exact), with_estimator].count(True)
    indicators = solution.indicators() if with_estimator else None
    with new_figure(4.3 * count, 1 + 2.8 * _aspect(mesh)) as figure:
        panels = [figure.add_subplot(1, count, i + 1) for i in range(count)]
        draw = _draw_curves if mesh.dim == 1 else _draw_fields
        draw(panels, solution, indicators)
        title = f"{_name(mesh)}, k = {solution.method.k}"
        if doubts:
            figure.suptitle(f"{title}, in doubt ({MARK})", size=9.5, color=_DOUBT_INK)
            _write_below(figure, [f"{MARK} In doubt: {why}" for why in doubts])
        else:
            figure.suptitle(title, size=9.5)
        save(figure, path)


def _write_below(figure: Figure, sentences: Sequence[str]) -> None:
    """Write sentences below the panels. The picture grows to hold them when it is saved."""
    width = int(_LETTERS_PER_INCH * figure.get_figwidth())
    text = "\n".join(textwrap.fill(one_line(sentence), width) for sentence in sentences)
    figure.text(0.02, 0, text, size=8, color=_DOUBT_INK, va="top", parse_math=False)


def _aspect(mesh: Mesh) -> float:
    """The height of a panel over its width."""
    if mesh.dim == 1:
        return 0.75
    width, height = np.ptp(mesh.points[:, :2], axis=0)
    return float(np.clip(height / width, 0.25, 1.5))


def _draw_curves(panels: list[Axes], solution: Solution, indicators: Floats | None) -> None:
    mesh, exact = solution.mesh, solution.data.exact
    cells = np.arange(mesh.n_cells)
    ends = mesh.points[mesh.cell_vertices.table(cells), 0]
    fractions = np.linspace(0, 1, int(np.clip(_CURVE_POINTS // mesh.n_cells, 3, 100)))
    x = (ends[:, :1] * (1 - fractions) + ends[:, 1:] * fractions)[None]
    values = solution.values(x, cells)

    def draw(axes: Axes, y: Floats, style: str, colour: str, label: str) -> None:
        # A gap after each cell leaves the jumps open.
        broken = (np.pad(a, ((0, 0), (0, 1)), constant_values=np.nan).ravel() for a in (x[0], y))
        dense = mesh.n_cells > _MOST_VECTORS
        axes.plot(*broken, style, color=colour, label=label, linewidth=1.1, rasterized=dense)
        axes.set_xlabel("$x$")

    draw(panels[0], values, "-", "#0072b2", "$u_0$")
    panels[0].set_title(_SOLUTION)
    if exact:
        draw(panels[0], exact(x, cells), ":", INK, "$u$")
        draw(panels[1], exact(x, cells) - values, "-", "#d55e00", "")
        panels[0].legend(loc="best" if mesh.n_cells <= _MOST_VECTORS else "upper right")
        panels[1].set_title(_ERROR)
    if indicators is not None:
        draw(panels[-1], np.broadcast_to(indicators[:, None], values.shape), "-", "#009e73", "")
        panels[-1].set_title(_ESTIMATOR)
        panels[-1].set_ylim(bottom=0)


def _draw_fields(panels: list[Axes], solution: Solution, indicators: Floats | None) -> None:
    mesh, exact = solution.mesh, solution.data.exact
    section = find_section(mesh, _FIELD_PIXELS.get(mesh.dim, _FIELD_PIXELS_BEYOND), solution.values)
    values = section.sample(solution.values)
    _draw_field(panels[0], section, values, _SOLUTION, "viridis")
    if indicators is not None:
        image = np.where(section.cells < 0, np.nan, indicators[section.cells])
        _draw_field(panels[-1], section, image, _ESTIMATOR, "Oranges").set_clim(0, indicators.max())
    if exact and _cells_shown(section) <= _MOST_VECTORS:
        errors = section.sample(exact) - values
        largest = np.abs(np.nan_to_num(errors)).max() or 1.0
        _draw_field(panels[1], section, errors, _ERROR, "RdBu_r").set_clim(-largest, largest)
    elif exact:
        # The error changes sign within each cell, which so few pixels would show as moiré.
        on_cells = measure_errors(solution, ("l2",)).cell_l2
        assert on_cells is not None
        means = on_cells / np.sqrt(mesh.cell_measures)
        errors = np.where(section.cells < 0, np.nan, means[section.cells])
        _draw_field(panels[1], section, errors, f"{_ERROR}, RMS per cell", "Reds").set_clim(0)


def _draw_field(axes: Axes, section: Section, image: Floats, title: str, colours: str) -> AxesImage:
    mesh, extent = section.mesh, _frame(axes, section.mesh)
    drawn = axes.imshow(image, colours, extent=extent, origin="lower", aspect=axes.get_aspect())
    bar = axes.figure.colorbar(drawn, cax=axes.inset_axes((1.04, 0.02, 0.045, 0.96)))
    bar.ax.yaxis.set_offset_position("left")
    if (shown := _cells_shown(section)) <= _MOST_OUTLINED:
        _draw_segments(axes, section.edges(np.arange(mesh.n_faces)), _line_width(shown) / 2, 0.5)
    _draw_segments(axes, section.edges(mesh.boundary_faces), 0.7)
    axes.set_title(title + _plane_text(section))
    return drawn
