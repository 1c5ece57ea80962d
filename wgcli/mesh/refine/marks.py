"""Which cells to refine, and that choice as a line of text."""

import base64
import reprlib
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from wgcli.errors import ArgumentError, MeshError
from wgcli.mesh.mesh import Mesh, refusal
from wgcli.numerics.arrays import Bools, Floats

# Indicators this close, relatively, are equal but for the solver's tolerance. They are marked
# together, so that a symmetric problem keeps a symmetric mesh and round-off decides nothing.
_TIE = 1e-4
# A cell is not split below this fraction of its coordinates, where its pieces' shapes would keep
# under six digits. At the origin it is not split below this fraction of the domain, where products
# of measures would underflow.
_LEAST_WIDTH, _LEAST_FRACTION = 1e-9, 1e-30


def bulk(indicators: Floats, fraction: float) -> Bools:
    """Dörfler's marking: the fewest cells whose η_T² add up to that fraction of η²."""
    ordered = np.sort(indicators)[::-1]
    sums = np.cumsum(ordered**2)
    least = 0.0 if fraction == 1 else ordered[np.searchsorted(sums, fraction * sums[-1])]
    return indicators >= (1 - _TIE) * least


def splittable(mesh: Mesh) -> Bools:
    """The cells that are wide enough to be split in double precision."""
    corners = mesh.points[mesh.cell_vertices.values[mesh.cell_vertices.offsets[:-1]]]
    least = _LEAST_WIDTH * np.abs(corners).max(axis=1) + _LEAST_FRACTION * np.ptp(mesh.points)
    return mesh.cell_diameters > least


def chosen_cells(mesh: Mesh, marked: Any) -> Bools:
    """A caller's choice, as numbers of cells or as a mask."""
    count = mesh.n_cells

    def wrong(fault: str) -> ArgumentError:
        return ArgumentError(
            f"refine: the argument marked {fault}. Give whole numbers of cells from 0 to "
            f"{count - 1}, or True or False for each of the {count} cells of {mesh.source}."
        )

    is_listed = isinstance(marked, Iterable) and not isinstance(marked, np.ndarray | str | dict)
    try:
        given = np.asarray(list(marked) if is_listed else marked)
    except ValueError:  # The rows differ in length.
        given = np.array(None)
    if given.squeeze().ndim > 1 or (given.size and given.dtype.kind not in "biu"):
        raise wrong(f"is {reprlib.repr(marked)}")
    given, chosen = given.ravel(), np.zeros(count, dtype=bool)
    if given.dtype == bool:
        if len(given) != count:
            raise wrong(f"is a mask of length {len(given)}")
        given = np.flatnonzero(given)
    elif len(given) == count > 1 and np.isin(given, (0, 1)).all() and len(set(given)) < count:
        raise wrong("has a 0 or a 1 for each cell, so it may be meant as a mask: use astype(bool)")
    if (outside := (given < 0) | (given >= count)).any():
        raise wrong(f"lists {given[outside][0]}, which is out of range")
    chosen[given.astype(np.intp)] = True
    if len(stuck := np.flatnonzero(chosen & ~splittable(mesh))):
        fault = f"is {mesh.cell_diameters[stuck[0]]:.0e} wide, too small to be split"
        raise refusal(mesh, stuck, f"{fault} in double precision", "Leave it unmarked.")
    return chosen


def packed(marked: Bools) -> str:
    """The number of cells, a colon, and a bit for each cell, deflated and in Base64."""
    return f"{len(marked)}:{base64.b64encode(zlib.compress(np.packbits(marked).data)).decode()}"


def unpacked(text: str, mesh: Mesh) -> Bools:
    """The marks that `packed` was given for this mesh."""
    count, _, data = text.partition(":")
    size = -(-mesh.n_cells // 8)
    try:
        bits = zlib.decompressobj().decompress(base64.b64decode(data), size + 1)
    except (ValueError, zlib.error):
        bits = b""
    if count != str(mesh.n_cells) or len(bits) != size:
        raise MeshError(
            f"The saved steps do not fit {mesh.source}: they are damaged, or were made from "
            "another mesh or by another version. Run the study again, with a new resume file."
        )
    return np.unpackbits(np.frombuffer(bits, np.uint8), count=mesh.n_cells).astype(bool)
