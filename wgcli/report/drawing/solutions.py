"""Pictures of a solution: its values, its error, and any stress, pressure or eigenfunctions."""

import math
import textwrap
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from wgcli.measure.error_integrals import measure_errors
from wgcli.measure.solution import Solution
from wgcli.measure.spectrum import Spectrum
from wgcli.measure.vector_values import values_of, von_mises, whole_stress
from wgcli.mesh.mesh import Mesh
from wgcli.method import STRESS
from wgcli.numerics.arrays import Floats, Ints
from wgcli.report.drawing.pictures import (
    MOST_VECTORS,
    Section,
    cells_shown,
    draw_segments,
    find_section,
    fit_frame,
    line_width,
    mesh_name,
    plane_text,
)
from wgcli.report.drawing.style import INK, new_figure, save
from wgcli.report.tabular.columns import format_value
from wgcli.report.tabular.grid import MARK
from wgcli.support.files import PathLike
from wgcli.support.text import one_line

_DOUBT_INK = "#c0392b"
_LETTERS_PER_INCH = 16  # The text below a picture is about so dense.
_ESTIMATOR = r"estimator $\eta_T$"
MOST_EIGENFUNCTIONS, _MOST_ACROSS = 12, 3  # A picture has so many panels, and so many in a row.
_MOST_OUTLINED = 1200  # More cells than this are not outlined on top of a solution.
_FIELD_PIXELS, _FIELD_PIXELS_BEYOND = {2: 800, 3: 600}, 300
_CURVE_POINTS = 20_000  # A solution in 1D gets several points to each pixel.
_ARROWS = 16  # A vector is shown by so many arrows along the longer side.
# This percentage of a stress or a pressure may lie beyond the colours, as at a pole.
_CLIPPED = 0.2


def plot_solution(
    solution: Solution, path: PathLike, with_estimator: bool = False, doubts: Sequence[str] = ()
) -> None:
    """Draw u0, the error u − u0 if u is known, and η_T if asked. From 3D up they are on a slice.

    `doubts` say why its figures are in doubt. They mark the title, and stand below the panels.
    Of an eigenvalue problem it draws the first eigenfunctions instead. A vector is drawn as its
    size with arrows, beside a solid's von Mises stress or a flow's pressure.
    """
    mesh, has_pressure = solution.mesh, solution.pressures is not None
    count = [True, bool(solution.data.exact), with_estimator, has_pressure].count(True)
    if isinstance(solution, Spectrum):
        count = min(len(solution.eigenfunctions), MOST_EIGENFUNCTIONS)
    rows = math.ceil(count / _MOST_ACROSS)
    columns = math.ceil(count / rows)
    with new_figure(4.3 * columns, 0.4 + rows * (0.6 + 2.8 * _aspect(mesh))) as figure:
        panels = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
        if isinstance(solution, Spectrum):
            _draw_eigenfunctions(panels, solution)
        else:
            draw = _draw_curves if mesh.dim == 1 else _draw_fields
            draw(panels, solution, solution.indicators() if with_estimator else None)
        title = f"{mesh_name(mesh)}, k = {solution.method.k}"
        title += f", t = {solution.data.timeline.end:g}" if solution.data.timeline else ""
        if doubts:
            figure.suptitle(f"{title}, in doubt ({MARK})", size=9.5, color=_DOUBT_INK)
            _write_below(figure, [f"{MARK} In doubt: {why}" for why in doubts])
        else:
            figure.suptitle(title, size=9.5)
        save(figure, path)


def _square(u: Solution, x: Floats, cells: Ints) -> Floats:
    return np.square(values_of(u, x, cells)).sum(axis=0)


def _shown(u: Solution, x: Floats, cells: Ints) -> Floats:
    """A scalar's value, or a vector's size."""
    return np.sqrt(_square(u, x, cells)) if u.space.components > 1 else values_of(u, x, cells)[0]


def _error(u: Solution, x: Floats, cells: Ints) -> Floats:
    """u − u0, or for a vector its size."""
    assert u.data.exact
    error = u.data.exact(x, cells) - values_of(u, x, cells)
    return np.linalg.norm(error, axis=0) if u.space.components > 1 else error[0]


def _force(u: Solution, x: Floats, cells: Ints) -> Floats:
    """A flow's pressure, or a solid's von Mises stress, which in 1D is the stress itself."""
    if STRESS not in u.equation.norms:
        return u.pressure.values(x, cells)
    stress = whole_stress(u, x, cells)
    return von_mises(stress) if len(x) > 1 else stress[0, 0]


def _force_title(u: Solution) -> str:
    if STRESS not in u.equation.norms:
        return "pressure $p_h$"
    return "von Mises stress" if u.mesh.dim > 1 else r"stress $\sigma_h$"


def _draw_arrows(axes: Axes, section: Section, u: Solution, colour: str) -> None:
    """Arrows for the first two components, at some of the section's pixels."""
    sides, pixels = np.ptp(u.mesh.points[:, :2], axis=0), len(section.cells)
    steps = np.minimum(pixels * sides.max() / sides / _ARROWS, pixels / 3).astype(int)
    chosen = np.s_[steps[1] // 2 :: steps[1], steps[0] // 2 :: steps[0]]
    is_inside = section.cells[chosen] >= 0
    x, cells = section.points[chosen][is_inside].T, section.cells[chosen][is_inside]
    vectors = values_of(u, x[:, :, None], cells)[:2, :, 0]
    if largest := np.linalg.norm(vectors, axis=0).max(initial=0.0):
        look: dict[str, Any] = {
            "color": colour,
            "pivot": "middle",
            "width": 0.005,
            "minlength": 0.5,
        }
        scale = largest * _ARROWS / sides.max()
        axes.quiver(*x[:2], *vectors, angles="xy", scale_units="xy", scale=scale, **look)


def _draw_eigenfunctions(panels: list[Axes], spectrum: Spectrum) -> None:
    mesh, parts = spectrum.mesh, (spectrum.eigenvalues, spectrum.eigenvalue_accuracy)
    pixels = _FIELD_PIXELS.get(mesh.dim, _FIELD_PIXELS_BEYOND)
    drawn = zip(panels, spectrum.eigenfunctions, *parts, strict=False)
    for number, (axes, u, value, accuracy) in enumerate(drawn, 1):
        title = rf"$\lambda_{{{number}}}$ = {format_value(value, max(accuracy, 1e-7 * abs(value)))}"
        if mesh.dim == 1:
            _draw_curves([axes], u, None)
            axes.set_title(title)
            continue
        # The square picks a plane on which the function is large, and so none of its nodal planes.
        section = find_section(mesh, pixels, partial(_square, u))
        values = section.sample(partial(_shown, u))
        if u.space.shape:
            _draw_field(axes, section, values, title, "viridis").set_clim(0)
            _draw_arrows(axes, section, u, "white")
            continue
        largest = np.abs(np.nan_to_num(values)).max() or 1.0
        _draw_field(axes, section, values, title, "RdBu_r").set_clim(-largest, largest)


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
    values = _shown(solution, x, cells)

    def draw(axes: Axes, y: Floats, style: str, colour: str, label: str) -> None:
        # A gap after each cell leaves the jumps open.
        broken = (np.pad(a, ((0, 0), (0, 1)), constant_values=np.nan).ravel() for a in (x[0], y))
        dense = mesh.n_cells > MOST_VECTORS
        axes.plot(*broken, style, color=colour, label=label, linewidth=1.1, rasterized=dense)
        axes.set_xlabel("$x$")

    draw(panels[0], values, "-", "#0072b2", f"${_symbol(solution)}$")
    panels[0].set_title(_solution_title(solution))
    if exact:
        errors = _error(solution, x, cells)
        draw(panels[0], values + errors, ":", INK, "$u$")
        draw(panels[1], errors, "-", "#d55e00", "")
        panels[0].legend(loc="best" if mesh.n_cells <= MOST_VECTORS else "upper right")
        panels[1].set_title(_error_title(solution))
    if indicators is not None:
        draw(panels[-1], np.broadcast_to(indicators[:, None], values.shape), "-", "#009e73", "")
        panels[-1].set_title(_ESTIMATOR)
        panels[-1].set_ylim(bottom=0)
    if solution.pressures is not None and len(panels) > 1:
        draw(panels[-1], _force(solution, x, cells), "-", "#009e73", "")
        panels[-1].set_title(_force_title(solution))


def _draw_fields(panels: list[Axes], solution: Solution, indicators: Floats | None) -> None:
    mesh, exact = solution.mesh, solution.data.exact
    shown = partial(_shown, solution)
    section = find_section(mesh, _FIELD_PIXELS.get(mesh.dim, _FIELD_PIXELS_BEYOND), shown)
    _draw_field(panels[0], section, section.sample(shown), _solution_title(solution), "viridis")
    if solution.space.shape:
        _draw_arrows(panels[0], section, solution, "white")
    if solution.pressures is not None:
        forces, colours = (
            section.sample(partial(_force, solution)),
            "cividis" if solution.equation.is_flow else "magma",
        )
        _draw_field(panels[-1], section, forces, _force_title(solution), colours, _CLIPPED)
    if indicators is not None:
        image = np.where(section.cells < 0, np.nan, indicators[section.cells])
        _draw_field(panels[-1], section, image, _ESTIMATOR, "Oranges").set_clim(0, indicators.max())
    if exact and cells_shown(section) <= MOST_VECTORS:
        errors = section.sample(partial(_error, solution))
        largest = np.abs(np.nan_to_num(errors)).max() or 1.0
        colours, least = ("Reds", 0.0) if solution.space.shape else ("RdBu_r", -largest)
        _draw_field(panels[1], section, errors, _error_title(solution), colours).set_clim(
            least, largest
        )
    elif exact:
        # The error changes sign within each cell, which so few pixels would show as moiré.
        on_cells = measure_errors(solution, ("l2",)).cell_l2
        assert on_cells is not None
        means = on_cells / np.sqrt(mesh.cell_measures)
        errors = np.where(section.cells < 0, np.nan, means[section.cells])
        title = f"{_error_title(solution)}, RMS per cell"
        _draw_field(panels[1], section, errors, title, "Reds").set_clim(0)


def _symbol(solution: Solution) -> str:
    """What a picture shows: the scheme's potential if it has one, and else u0."""
    return "p" if solution.method.definition.defines("potential") else "u_0"


def _solution_title(solution: Solution) -> str:
    if solution.space.components > 1:
        return f"{'velocity' if solution.equation.is_flow else 'displacement'} $|u_0|$"
    return f"solution ${_symbol(solution)}$"


def _error_title(solution: Solution) -> str:
    bar = "|" if solution.space.components > 1 else ""
    return f"error ${bar}u - {_symbol(solution)}{bar}$"


def _draw_field(
    axes: Axes, section: Section, image: Floats, title: str, colours: str, clipped: float = 0.0
) -> AxesImage:
    """If so many percent of the pixels at either end take most of the range, they are left out."""
    mesh, extent = section.mesh, fit_frame(axes, section.mesh)
    drawn = axes.imshow(image, colours, extent=extent, origin="lower", aspect=axes.get_aspect())
    ends = "neither"
    if clipped and np.isfinite(image).any():
        least, low, high, most = np.nanpercentile(image, [0, clipped, 100 - clipped, 100])
        if most - least > 2 * (high - low) > 0:
            drawn.set_clim(low, high)
            ends = "both"
    bar = axes.figure.colorbar(drawn, cax=axes.inset_axes((1.04, 0.02, 0.045, 0.96)), extend=ends)
    bar.ax.yaxis.set_offset_position("left")
    if (shown := cells_shown(section)) <= _MOST_OUTLINED:
        draw_segments(axes, section.edges(np.arange(mesh.n_faces)), line_width(shown) / 2, 0.5)
    draw_segments(axes, section.edges(mesh.boundary_faces), 0.7)
    axes.set_title(title + plane_text(section))
    return drawn
