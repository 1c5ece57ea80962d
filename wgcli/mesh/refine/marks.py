"""Which cells to refine, and that choice as a line of text."""

import base64
import zlib

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.core import Mesh
from wgcli.numerics.arrays import Bools, Floats

# Indicators this close, relatively, are equal but for the solver's tolerance. They are marked
# together, so that a symmetric problem keeps a symmetric mesh and round-off decides nothing.
_TIE = 1e-4
# A cell is not split below this share of its coordinates, where its pieces' shapes would keep
# under six digits. At the origin it is not split below this share of the domain, where products
# of measures would underflow.
_LEAST_WIDTH, _LEAST_SHARE = 1e-9, 1e-30


def bulk(indicators: Floats, fraction: float) -> Bools:
    """Dörfler's marking: the fewest cells whose η_T² add up to that fraction of η²."""
    ordered = np.sort(indicators)[::-1]
    sums = np.cumsum(ordered**2)
    least = 0.0 if fraction == 1 else ordered[np.searchsorted(sums, fraction * sums[-1])]
    return indicators >= (1 - _TIE) * least


def splittable(mesh: Mesh) -> Bools:
    """The cells that are wide enough to be split in double precision."""
    corners = mesh.points[mesh.cell_vertices.values[mesh.cell_vertices.offsets[:-1]]]
    least = _LEAST_WIDTH * np.abs(corners).max(axis=1) + _LEAST_SHARE * np.ptp(mesh.points)
    return mesh.cell_diameters > least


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
