"""The discontinuous solution as a VTU file, for ParaView and its like."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from wgcli.errors import ExpressionError, WgcliError
from wgcli.formats.vtk.vtk_cells import OWNER
from wgcli.formats.writers.cell_lists import in_space
from wgcli.formats.writers.vtu_writer import drawn_cells, grid_to_vtu, region_data
from wgcli.formats.writers.writing import XML_NAMES, with_fit_names
from wgcli.measure.error_integrals import Errors
from wgcli.measure.solution import Solution
from wgcli.measure.spectrum import Spectrum
from wgcli.mesh.geometry import inner_points
from wgcli.mesh.primitives.rows import blocks
from wgcli.numerics.arrays import Floats, Ints, Ragged
from wgcli.support.files import PathLike, write_atomically
from wgcli.support.text import one_line

_INWARD = 1e-6  # A singular vertex is sampled at this share of the way to a cell's inside.


def write_solution(
    solution: Solution, path: PathLike, errors: Errors | None = None, doubts: Sequence[str] = ()
) -> None:
    """Write u0 and its weak gradient at each cell's own points, and per cell r and η.

    A cell may be written as several simplices. Each then has the values of the whole cell, and
    its number as `cell`. The mesh itself is stored too, for wgcli to read.

    Where the exact solution is known the points also get `exact` and `error` (exact − u0), and
    with `errors` each cell gets `error`, the L2 norm of that difference over the cell. Of an
    eigenvalue problem the points get each eigenfunction, as `u1`, `u2` and so on.

    `doubts` say why its figures are in doubt. Then each cell gets `uncertain`, which a viewer lists
    beside `u`. Each reason is the name of a field array, since many readers take no text as data.
    """
    if Path(path).suffix.lower() != ".vtu":
        raise WgcliError(f"{path}: a solution is written as VTU. End the name in .vtu.")
    check_dimension(path, solution.mesh.dim)
    figures: dict[str, Floats] = {}
    if solution.equation.has_estimator:
        figures["estimator"] = np.asarray(solution.indicators(), np.float64)
    if errors is not None and errors.cell_l2 is not None:
        figures["error"] = np.asarray(errors.cell_l2, np.float64)
    write_grid(solution, path, figures, doubts)


def check_dimension(path: PathLike, dim: int) -> None:
    if dim > 3:
        raise WgcliError(f"{path}: VTU holds at most three dimensions; the mesh has {dim}.")


def write_grid(
    solution: Solution, path: PathLike, figures: dict[str, Floats], doubts: Sequence[str]
) -> None:
    """Write the solution at the points, and r and these figures on the cells."""
    mesh = with_fit_names(solution.mesh, XML_NAMES, path)
    grid, owners, own_points = drawn_cells(mesh, solution.degree)
    cell_data: dict[str, np.ndarray] = {OWNER: np.arange(mesh.n_cells)}
    cell_data["r"] = np.asarray(solution.r, np.int32)
    cell_data |= figures | region_data(mesh)
    if doubts:
        cell_data["uncertain"] = np.ones(mesh.n_cells, np.uint8)
    cell_data = {name: values[owners] for name, values in cell_data.items()}
    reasons = {f"uncertain: {one_line(why)}": np.ones(1, np.uint8) for why in doubts}
    point_data = _point_data(solution, grid.points, own_points)
    text = grid_to_vtu(grid, point_data, cell_data, reasons, stored=mesh)
    write_atomically(path, text)


def _point_data(solution: Solution, points: Floats, own_points: Ragged) -> dict[str, Floats]:
    u, exact = np.zeros((2, len(points)))
    gradient = np.zeros(points.shape)
    functions = solution.eigenfunctions if isinstance(solution, Spectrum) else ()
    further = np.zeros((len(functions), len(points)))
    for cells in blocks(own_points):
        copies = own_points.table(cells)
        x = np.moveaxis(points[copies], 2, 0)
        u[copies] = solution.values(x, cells)
        for values, function in zip(further, functions, strict=True):
            values[copies] = function.values(x, cells)
        gradient[copies] = np.moveaxis(solution.weak_gradients(x, cells), 0, 2)
        if solution.data.exact is not None:
            exact[copies] = _exact_values(solution, x, cells)
    data: dict[str, Floats] = {"u": u, "weak_gradient": in_space(gradient)}
    data |= {f"u{number}": values for number, values in enumerate(further, 1)}
    return data if solution.data.exact is None else data | {"exact": exact, "error": exact - u}


def _exact_values(solution: Solution, x: Floats, cells: Ints) -> Floats:
    """The exact solution at the points, or just inside those cells where it has no value at one."""
    exact = solution.data.exact
    assert exact is not None
    try:
        return exact(x, cells)
    except ExpressionError:
        if len(cells) == 1:
            inside = inner_points(solution.mesh, cells).T[:, :, None]
            return exact(x + _INWARD * (inside - x), cells)
    halves = np.array_split(np.arange(len(cells)), 2)
    return np.concatenate([_exact_values(solution, x[:, half], cells[half]) for half in halves])
