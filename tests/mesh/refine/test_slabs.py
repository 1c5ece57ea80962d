"""Cutting a mesh by parallel planes."""

import numpy as np
import pytest

import wgcli
from wgcli.mesh.refine.planes import cut_into_slabs

# One misses the domain, some pass through vertices, and two slabs are very thin.
OFFSETS = np.array([-1, 0, 0.25, 0.3, 0.30001, 0.30002, 0.5, 0.77])


@pytest.mark.parametrize("is_oblique", [False, True])
@pytest.mark.parametrize(
    ("family", "dim"),
    [("box", 1), ("u-shape", 2), ("voronoi", 2), ("hanging", 2), ("simplex", 3), ("voronoi", 3)],
)
def test_the_slabs_fill_the_domain_and_no_cell_lies_across_a_plane(family, dim, is_oblique):
    normal = np.arange(1.0, dim + 1) if is_oblique else np.eye(dim)[0]
    normal /= np.linalg.norm(normal)
    mesh = cut_into_slabs(wgcli.generate_mesh(family, 2, dim=dim), normal, OFFSETS)
    assert mesh.cell_measures.sum() == pytest.approx(1, rel=1e-12)
    # A face that is not matched by its neighbour's would count as boundary.
    assert mesh.face_measures[mesh.boundary_faces].sum() == pytest.approx(2 * dim, rel=1e-12)
    for vertices in mesh.cell_vertices.tolist():
        heights = mesh.points[vertices] @ normal
        assert not ((heights.min() + 1e-9 < OFFSETS) & (heights.max() - 1e-9 > OFFSETS)).any()
