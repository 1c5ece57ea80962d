"""FreeFEM's .msh: three counts, then the points, the cells and the faces, each with a label."""

from wgcli.formats.parsing.listing import Listing
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.scanning import Cursor, next_heading, without_comments
from wgcli.formats.parsing.shapes import SIMPLICES
from wgcli.mesh.mesh import RawMesh


def read(file: MeshFile) -> RawMesh:
    text, listing = without_comments(file.text), Listing(base=1)
    cursor = Cursor(text, "the points", end=next_heading(text, 0))
    n_points, n_cells, n_faces = cursor.count(), cursor.count(), cursor.count()
    dim = 3 if len(Cursor(text, "", cursor.position).line().split()) == 4 else 2
    points = cursor.floats(n_points * (dim + 1)).reshape(-1, dim + 1)[:, :dim]
    cursor.what = "the cells and the boundary"
    for count, shape in ((n_cells, SIMPLICES[dim]), (n_faces, SIMPLICES[dim - 1])):
        rows = cursor.ints(count * (shape.n_corners + 1)).reshape(-1, shape.n_corners + 1)
        listing.tag(listing.add(shape, rows[:, :-1]), rows[:, -1])
    cursor.finish()
    return listing.mesh(points)
