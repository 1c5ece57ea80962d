"""Turn a `RawMesh` into a `Mesh`, and back."""

from dataclasses import replace

import numpy as np

from wgcli.mesh.assemble import assemble
from wgcli.mesh.core import Mesh
from wgcli.mesh.raw import RawMesh


def build_mesh(raw: RawMesh, *, merge_points: bool = True, trusted: bool = False) -> Mesh:
    """Check, repair and connect a mesh."""
    points = np.ascontiguousarray(raw.points[:, : raw.dim], dtype=float)
    return assemble(replace(raw, points=points))[0]


def to_raw(mesh: Mesh) -> RawMesh:
    """The lists from which `build_mesh` makes this mesh again. A shared face is listed once."""
    return RawMesh(
        points=mesh.points,
        dim=mesh.dim,
        layers=(mesh.cell_vertices,) if mesh.dim < 3 else (*mesh.face_layers, mesh.cell_faces),
        source=mesh.source,
        regions=mesh.regions,
        groups={name: mesh.face_vertices.take(faces) for name, faces in mesh.groups.items()},
        rounding=mesh.rounding,
        cell_labels=mesh.cell_labels,
        repairs=mesh.repairs,
    )
