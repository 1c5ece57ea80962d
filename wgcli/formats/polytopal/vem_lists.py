"""The plain lists of Veamy and VEMLab: counted points, then counted polygons, one on each line."""

import re

import numpy as np

from wgcli.formats.parsing.listing import Listing
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.refusals import damaged, surplus
from wgcli.formats.parsing.scanning import Cursor, without_comments
from wgcli.mesh.mesh import RawMesh
from wgcli.mesh.primitives.keys import distinct

# VEMLab opens with a word for the kind of domain.
OPENING = rb"\A\s*(?:[A-Za-z]\w*[ \t]*\n\s*)?(?=\d+[ \t]*\n\s*[-+.\d]\S*[ \t]+[-+.\d]\S*[ \t]*\n)"


def read(file: MeshFile) -> RawMesh:
    """The boundary nodes, supports and loads that follow the polygons are left alone."""
    text = file.text
    bare = without_comments(text)
    opening = re.match(OPENING, bare)
    cursor = Cursor(bare, "the points", opening.end() if opening else 0)
    points = cursor.floats(2 * cursor.count()).reshape(-1, 2)
    cursor.what = "the polygons"
    rows = cursor.next_lines(cursor.count())
    if (wrong := rows.int_column(0) != rows.sizes - 1).any():
        raise damaged(f"polygon {wrong.argmax() + 1} does not have as many points as it announces")
    # A further polygon on the very next line shows a wrong count; a list of nodes has a heading.
    last = bare.count(b"\n", 0, cursor.position)
    words = b"".join(text.split(b"\n", last + 2)[last + 1 : last + 2]).split()
    if len(words) > 3 and words[0] == b"%d" % (len(words) - 1):
        raise surplus(cursor.what)
    loops = rows.int_lists(1)
    # Veamy can also count from 0.
    from_zero = np.array_equal(distinct(loops.values), np.arange(len(points)))
    listing = Listing(base=0 if from_zero else 1)
    listing.add_polygons(loops)
    return listing.mesh(points)
