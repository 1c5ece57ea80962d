"""Show that reading, checking and repairing a mesh take time in proportion to its size.

    python tests/benchmarks/mesh_scaling.py [--cells 100000] [CASE ...]

Each case is written to a file at two sizes, a factor of ten apart, and read in a fresh process.
The last column is the processor time per cell of the larger over that of the smaller.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import meshio
import numpy as np

from wgcli.formats import write_mesh
from wgcli.mesh.families import Family

READ = """
import sys, time
from wgcli.formats import read_mesh
start = time.process_time()
mesh = read_mesh(sys.argv[1])
seconds = time.process_time() - start
boundary = mesh.face_measures[mesh.boundary_faces].sum()
assert abs(boundary - 2 * mesh.dim) < 1e-6, f"the boundary measures {boundary}"
print(mesh.n_cells, seconds)
"""
# The corners of a box in VTK's order.
CORNERS = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))])


def generated(name, dim, cells_per_box):
    """A sound mesh of the unit box, which is only checked."""

    def write(cells, path):
        write_mesh(Family(name, dim).generate(round((cells / cells_per_box) ** (1 / dim))), path)

    return write


def checkerboard(dim):
    """Every other box is refined, no hanging node is listed, and no two cells share a point."""

    def write(cells, path):
        n = round((2 * cells / (1 + 2**dim)) ** (1 / dim))
        corners = CORNERS[: 2**dim, :dim]
        lows = np.indices([n] * dim).reshape(dim, -1).T
        fine = lows.sum(axis=1) % 2 == 0
        small = (2 * lows[fine, None] + corners).reshape(-1, dim)
        boxes = np.concatenate([2 * (lows[~fine, None] + corners), small[:, None] + corners])
        points = np.pad(boxes.reshape(-1, dim) / (2 * n), [(0, 0), (0, 3 - dim)])
        table = np.arange(len(points)).reshape(len(boxes), -1)
        kind = "quad" if dim == 2 else "hexahedron"
        meshio.vtu.write(path, meshio.Mesh(points, [(kind, table)]), compression=None)

    return write


CASES = {
    "triangles": generated("simplex", 2, 2),
    "non-convex": generated("zigzag", 2, 2),
    "tetrahedra": generated("simplex", 3, 6),
    "repair-2d": checkerboard(2),
    "repair-3d": checkerboard(3),
}


def measure(case, cells):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "mesh.vtu"
        CASES[case](cells, path)
        output = subprocess.check_output([sys.executable, "-c", READ, path], text=True).split()
    return int(output[0]), float(output[1])


def compare_sizes(description, cases, measure, option="--cells", default=100_000):
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument(option, dest="size", type=int, default=default, help="the smaller size")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(cases))
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(cases):
        parser.error(f"unknown case {unknown.pop()!r}")
    print(f"{'case':12}{'size':>10}{'seconds':>9}{'size':>11}{'seconds':>9}{'ratio':>7}")
    for case in arguments.cases or cases:
        (few, short), (many, long) = (measure(case, arguments.size * n) for n in (1, 10))
        ratio = (long / many) / (short / few)
        print(f"{case:12}{few:10,}{short:9.2f}{many:11,}{long:9.2f}{ratio:7.2f}", flush=True)


if __name__ == "__main__":
    compare_sizes(__doc__, CASES, measure)
