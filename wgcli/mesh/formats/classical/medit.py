"""Medit's text format, in which every element ends in a reference number."""

import numpy as np

from wgcli.mesh.formats.parsing import elements as shapes
from wgcli.mesh.formats.parsing.elements import assemble, shape_block, tagged_sets
from wgcli.mesh.formats.parsing.mesh_file import MeshFile
from wgcli.mesh.formats.parsing.scanning import (
    as_utf8,
    damaged,
    keyword_sections,
    truncated,
    without_comments,
)
from wgcli.mesh.raw import RawMesh
from wgcli.numerics.arrays import Ints

_ELEMENTS = {
    "edges": (shapes.SEGMENT, 2),
    "edgesp2": (shapes.SEGMENT, 3),
    "triangles": (shapes.TRIANGLE, 3),
    "trianglesp2": (shapes.TRIANGLE, 6),
    "quadrilaterals": (shapes.QUADRILATERAL, 4),
    "quadrangles": (shapes.QUADRILATERAL, 4),
    "quadrilateralsq2": (shapes.QUADRILATERAL, 9),
    "tetrahedra": (shapes.TETRAHEDRON, 4),
    "tetrahedrap2": (shapes.TETRAHEDRON, 10),
    "pyramids": (shapes.PYRAMID, 5),
    "prisms": (shapes.WEDGE, 6),
    "pentahedra": (shapes.WEDGE, 6),
    "hexahedra": (shapes.HEXAHEDRON, 8),
    "hexaedra": (shapes.HEXAHEDRON, 8),
    "hexahedraq2": (shapes.HEXAHEDRON, 27),
}


def read_medit(file: MeshFile) -> RawMesh:
    sections = keyword_sections(without_comments(as_utf8(file.data)))
    named = dict(reversed(sections))
    if "dimension" not in named or "vertices" not in named:
        raise truncated("a mesh, as 'Dimension' or 'Vertices' is missing")
    dim, vertices = named["dimension"].count(), named["vertices"]
    if not 1 <= dim <= 3:
        raise damaged(f"its dimension is {dim}")
    points = vertices.floats((dim + 1) * vertices.count()).reshape(-1, dim + 1)[:, :dim]
    vertices.finish()

    blocks = []
    references: list[Ints] = [np.zeros(0, np.int64)]
    labels = references.copy()
    for name, cursor in sections:
        if name in _ELEMENTS:
            shape, n_nodes = _ELEMENTS[name]
            rows = cursor.ints((n_nodes + 1) * cursor.count()).reshape(-1, n_nodes + 1)
            cursor.finish()
            places = sum(map(len, labels)) + np.arange(len(rows))
            blocks.append(shape_block(shape, places, rows[:, :-1]))
            references.append(rows[:, -1])
            labels.append(np.arange(1, len(rows) + 1))
    sets = tagged_sets(np.concatenate(references))
    raw = assemble(points, blocks, sets=sets, labels=np.concatenate(labels), base=1)
    # Some writers leave out the closing keyword, so its absence alone shows no truncation.
    if "end" not in named and len(np.unique(raw.layers[0].values)) < len(points):
        raise truncated("its cells, as vertices are left over and 'End' is missing")
    return raw
