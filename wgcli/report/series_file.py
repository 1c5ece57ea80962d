"""A solution in time as a series for ParaView: a .pvd file that lists a .vtu for each frame."""

import os
from collections.abc import Sequence
from pathlib import Path
from xml.sax.saxutils import quoteattr

from wgcli.errors import WgcliError
from wgcli.measure.evolution import FRAMES, Evolution
from wgcli.measure.solution import Solution
from wgcli.report.solution_file import check_dimension, write_grid
from wgcli.support.files import PathLike, write_atomically


def frame_paths(path: PathLike) -> list[str]:
    """The files that the frames of a series may take: u-000.vtu and so on, beside u.pvd."""
    stem = os.path.splitext(os.fspath(path))[0]
    return [f"{stem}-{number:03}.vtu" for number in range(2 * FRAMES + 1)]


def check_series(path: PathLike, has_time: bool, dim: int) -> None:
    if not has_time:
        raise WgcliError(f"{path}: a series needs a problem in time. End the name in .vtu.")
    check_dimension(path, dim)


def write_series(solution: Solution, path: PathLike, doubts: Sequence[str] = ()) -> None:
    """Write the solution's frames, and last the file that lists them."""
    check_series(path, isinstance(solution, Evolution), solution.mesh.dim)
    assert isinstance(solution, Evolution)
    lines = []
    for name, (time, frame) in zip(frame_paths(path), solution.series(), strict=False):
        write_grid(frame, name, {}, doubts)
        lines.append(f'    <DataSet timestep="{time:.15g}" file={quoteattr(Path(name).name)}/>\n')
    head = '<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile type="Collection" version="0.1">\n'
    write_atomically(path, f"{head}  <Collection>\n{''.join(lines)}  </Collection>\n</VTKFile>\n")
