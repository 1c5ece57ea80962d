"""The discontinuous solution as a VTU file, for ParaView and its like."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from wgcli.errors import ExpressionError, WgcliError
from wgcli.formats.vtk.vtk_cells import OWNER
from wgcli.formats.writers.vtu_writer import drawn_cells, grid_to_vtu, region_data
from wgcli.formats.writers.writing import XML_NAMES, with_fit_names
from wgcli.measure.error_integrals import Errors
from wgcli.measure.solution import Solution
from wgcli.measure.spectrum import Spectrum
from wgcli.measure.vector_values import values_of, von_mises, weak_gradients_of, whole_stress
from wgcli.mesh.geometry import inner_points
from wgcli.mesh.primitives.rows import blocks
from wgcli.method import STRESS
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

    A vector has three components, and a matrix nine, row by row. A flow has its `pressure` too, a
    solid its `stress` and `von_mises` as well, and a plate its `weak_laplacian`.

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
    data: dict[str, Floats] = {}
    for cells in blocks(own_points):
        copies = own_points.table(cells)
        for name, values in _fields(solution, np.moveaxis(points[copies], 2, 0), cells).items():
            rows = _in_space(values)
            data.setdefault(name, np.zeros((len(points), *rows.shape[2:])))[copies] = rows
    return data


def _fields(solution: Solution, x: Floats, cells: Ints) -> dict[str, Floats]:
    """Each field at the points, with the axes of a vector or a matrix in front."""
    shape = solution.space.shape

    def values(u: Solution) -> Floats:
        return values_of(u, x, cells).reshape(*shape, *x.shape[1:])

    gradients = weak_gradients_of(solution, x, cells).reshape(*shape, *x.shape)
    fields = {"u": values(solution), "weak_gradient": gradients}
    if solution.space.slopes:
        fields["weak_laplacian"] = solution.weak_laplacians(x, cells)
    if solution.pressures is not None:
        fields["pressure"] = solution.pressure.values(x, cells)
    if STRESS in solution.equation.norms:
        fields["stress"] = whole_stress(solution, x, cells)
        fields["von_mises"] = von_mises(fields["stress"])
    functions = solution.eigenfunctions if isinstance(solution, Spectrum) else ()
    fields |= {f"u{number}": values(own) for number, own in enumerate(functions, 1)}
    if solution.data.exact is not None:
        exact = _exact_values(solution, x, cells)
        fields |= {"exact": exact, "error": exact - fields["u"]}
    return fields


def _in_space(values: Floats) -> Floats:
    """Values (..., n, m) as (n, m) for a scalar, and else as (n, m, 3 or 9), padded with zeros."""
    if values.ndim == 2:
        return values
    padded = np.pad(values, [(0, 3 - length) for length in values.shape[:-2]] + [(0, 0)] * 2)
    return np.moveaxis(padded.reshape(-1, *values.shape[-2:]), 0, 2)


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
    return np.concatenate(
        [_exact_values(solution, x[:, half], cells[half]) for half in halves], axis=-2
    )
