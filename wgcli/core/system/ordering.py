"""An order of the faces in which threads can share a Gauss–Seidel sweep.

Faces within different parts of the mesh share no cell. Those between the parts come last. The parts
depend on the size of the matrix, and not on the number of threads.
"""

from itertools import pairwise

import numpy as np

from wgcli.mesh.mesh import Mesh
from wgcli.numerics.arrays import Bools, Ints, equal_groups, offsets_of
from wgcli.numerics.block_rows import Stages

_LEAST_PART = 2**18  # A sweep over so many entries repays waking a thread.
_MOST_PARTS = 4  # So many threads take all the bandwidth of the memory.
_SAMPLE = 1000  # So many cells place a cut to within a few percent.


def _parts(mesh: Mesh, cuts: int) -> Ints:
    """Each cell's part, when all are halved so many times across their widest extent."""
    parts = np.zeros(mesh.n_cells, dtype=np.int8)
    firsts = mesh.tile_offsets[mesh.cell_faces.values[mesh.cell_faces.offsets[:-1]]]
    places = mesh.tile_points.T[:, mesh.tiles[firsts, 0]]
    for _ in range(cuts):
        groups, parts = equal_groups(parts), 2 * parts
        for cells in groups:
            sample = places[:, cells[:: len(cells) // _SAMPLE | 1]]
            axis = np.ptp(sample, axis=1).argmax()
            parts[cells] += places[axis, cells] >= np.sort(sample[axis])[sample.shape[1] // 2]
    return parts


def in_stages(mesh: Mesh, free: Bools, size: int) -> tuple[Ints, Stages]:
    """The free faces in that order, and their ranges, for so many unknowns on each."""
    sizes = mesh.cell_faces.sizes.astype(float)
    entries = sizes @ (sizes - 1) / 2 * size**2
    cuts = int(np.log2(np.clip(entries / _LEAST_PART, 1, _MOST_PARTS)))
    faces, parts = np.flatnonzero(free), _parts(mesh, cuts)
    first, second = mesh.face_cells.take(faces, axis=0).T
    own = np.where((second < 0) | (parts[first] == parts[second]), parts[first], 2**cuts)
    ends = offsets_of(np.bincount(own, minlength=2**cuts + 1)).tolist()
    *within, between = (slice(*pair) for pair in pairwise(ends))
    stages = [[rows for rows in stage if rows.start < rows.stop] for stage in (within, [between])]
    return faces[np.argsort(own, kind="stable")], stages
