"""Show that the readers of binary formats take time in proportion to the file.

    python tests/benchmarks/format_scaling.py [--cells 100000] [CASE ...]

The unit cube is written in cubes at two sizes, a factor of ten apart: as general polyhedra where
the format has them. Each is read in a fresh process, and not checked or repaired. The last
column is the processor time per cell of the larger over that of the smaller.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import meshio
import numpy as np
import scipy.io
from mesh_scaling import CORNERS, compare_sizes

READ = """
import os, sys, time, scipy.io
from wgcli.formats.reading import read_raw
start = time.process_time()
cells = len(read_raw(sys.argv[1]).layers[-1])
print(cells, time.process_time() - start + sum(os.times()[2:4]))  # with those of its children
"""
FACES = [[3, 2, 1, 0], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
REPEATS = 3  # of which the quickest counts


def cubes(count):
    n = round(count ** (1 / 3))
    points = np.indices([n + 1] * 3).reshape(3, -1).T / n
    corners = np.indices([n] * 3).reshape(3, -1).T[:, None] + CORNERS
    return points, np.int32(corners @ [(n + 1) ** 2, n + 1, 1])


def offsets(rows, width):
    return width * np.arange(rows + 1)


def exodus(path, points, cells):
    n = len(cells)
    arrays = {"coord": points.T, "eb_prop1": np.int32([1])}
    arrays |= {"fbconn1": cells[:, FACES].ravel() + 1, "fbepecnt1": np.full(6 * n, 4, "i4")}
    arrays |= {"facconn1": np.arange(6 * n, dtype="i4") + 1, "ebepecnt1": np.full(n, 6, "i4")}
    with scipy.io.netcdf_file(path, "w", version=2) as file:
        for name in ("num_elem", "num_el_in_blk1"):
            file.createDimension(name, n)
        for name, array in arrays.items():
            axes = [f"{name}_{axis}" for axis in range(array.ndim)]
            for axis, size in zip(axes, array.shape, strict=True):
                file.createDimension(axis, size)
            file.createVariable(name, array.dtype, axes)[:] = array


def med(path, points, cells):
    with h5py.File(path, "w") as file:
        file.create_group("ENS_MAA/cube").attrs["ESP"] = 3
        step = file.create_group("ENS_MAA/cube/step")
        step["NOE/COO"], step["MAI/POE/NOD"] = points.T.ravel(), cells[:, FACES].ravel() + 1
        step["MAI/POE/INN"] = offsets(6 * len(cells), 4) + 1
        step["MAI/POE/IFN"] = offsets(len(cells), 6) + 1


def vtk_hdf(path, points, cells):
    n = len(cells)
    with h5py.File(path, "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs["Type"] = np.bytes_("UnstructuredGrid")
        root.update(NumberOfPoints=[len(points)], NumberOfCells=[n], NumberOfFaces=[6 * n])
        root.update(Points=points, Types=np.full(n, 42, "u1"))
        root.update(Connectivity=cells.ravel(), Offsets=offsets(n, 8))
        root.update(FaceConnectivity=cells[:, FACES].ravel(), FaceOffsets=offsets(6 * n, 4))
        root.update(PolyhedronToFaces=np.arange(6 * n), PolyhedronOffsets=offsets(n, 6))


def openfoam(path, points, cells):
    faces = cells[:, FACES].reshape(-1, 4)
    # A face is known by its lowest and highest points.
    keys = np.int64(faces.min(axis=1)) * len(points) + faces.max(axis=1)
    order = np.argsort(keys, kind="stable")
    pairs = np.flatnonzero(np.diff(keys[order]) == 0)
    listed = np.append(order[pairs], np.delete(order, np.append(pairs, pairs + 1)))

    def packed(values, dtype="<i4"):
        return b"%d(%s)" % (len(values), values.astype(dtype).tobytes())

    patch = b"1(wall{nFaces %d; startFace %d;})" % (len(listed) - len(pairs), len(pairs))
    loops = b"%s %s" % (packed(offsets(len(listed), 4)), packed(faces[listed].ravel()))
    files = {"points": packed(points, "<f8"), "faces": loops, "boundary": patch}
    files |= {"owner": packed(listed // 6), "neighbour": packed(order[pairs + 1] // 6)}
    path.mkdir()
    for name, data in files.items():
        (path / name).write_bytes(b"FoamFile{format binary; class faceCompactList;}\n" + data)


def by_meshio(path, points, cells):
    meshio.write_points_cells(path, points, [("hexahedron", cells)])


def matlab(path, points, cells):
    """As many tetrahedra, one in a corner of each cube."""
    table = np.pad(cells[:, [0, 1, 3, 4]], [(0, 0), (0, 1)]) + 1.0
    scipy.io.savemat(path, {"p": points.T, "t": table.T}, do_compression=True)


FORMATS = {
    "exo": exodus,
    "med": med,
    "vtkhdf": vtk_hdf,
    "foam": openfoam,
    "xdmf": by_meshio,
    "meshb": by_meshio,
    "mat": matlab,
}


def measure(suffix, count):
    points, cells = cubes(count)
    with tempfile.TemporaryDirectory() as folder:
        path, times = Path(folder) / f"mesh.{suffix}", []
        FORMATS[suffix](path, points, cells)
        for _ in range(REPEATS):
            found, seconds = subprocess.check_output([sys.executable, "-c", READ, path]).split()
            assert int(found) == len(cells)
            times.append(float(seconds))
    return len(cells), min(times)


if __name__ == "__main__":
    compare_sizes(__doc__, FORMATS, measure)
