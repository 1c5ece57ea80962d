"""Gmsh meshes, with their physical groups as regions and groups of faces."""

from dataclasses import replace

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.classical.gmsh_sections import GmshFile, Run
from wgcli.formats.parsing.elements import Block, assemble, shape_block
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.parsing.numbering import Numbering
from wgcli.formats.parsing.set_names import SetKey
from wgcli.mesh.raw import RawMesh
from wgcli.numerics.arrays import Ints

NO_REGION = "(no region)"  # the physical group in which wgcli writes the cells that have none

_ENTITIES = ("Point", "Curve", "Surface", "Volume")
_SAVE_ALL = (
    "The file names physical groups but puts no element in them, as Mesh.SaveAll does in format "
    "2.2. Save it in format 4.1 to keep the groups."
)

_LARGEST = 1e150  # a coordinate whose square is still finite
_BENT = 1e-2  # of the mesh's extent: more than any rounding moves a flat mesh off its plane


def read_gmsh(file: MeshFile) -> RawMesh:
    sections = GmshFile(file.data)
    names, entities = sections.names(), sections.entities()
    node_tags, points = sections.nodes()
    runs = [run for run in sections.elements(entities) if len(run.tags)]
    dim = max((run.shape.dim for run in runs), default=0)
    model_dim = max((entity_dim for entity_dim, _ in entities), default=0)
    if dim < model_dim:
        raise _only_boundary(model_dim)

    labels = np.zeros(sum(len(run.tags) for run in runs), np.int64)
    members: dict[SetKey, list[Ints]] = {}
    for run in runs:
        labels[run.places] = run.tags
        for tag in run.physicals:
            name = names.get((run.shape.dim, tag))
            key = SetKey(name) if name else SetKey(str(tag), "number")
            members.setdefault(key, []).append(run.places)
    if len(node_tags) == 0:
        raise MeshError("it holds no nodes and no cells. Mesh the domain before saving it.")
    nodes = Numbering(node_tags, "node")
    blocks = [_block(run, nodes) for run in runs if run.shape.dim >= dim - 1]
    sets = {key: np.concatenate(places) for key, places in members.items() if key.word != NO_REGION}
    raw = assemble(points, blocks, sets=sets, labels=labels)
    if not entities and _is_bent(raw):
        raise _only_boundary(dim + 1)
    return replace(raw, repairs=(*raw.repairs, _SAVE_ALL)) if names and not members else raw


def _block(run: Run, nodes: Numbering) -> Block:
    corners = nodes.of_cells(run.nodes[:, : run.shape.n_corners], run.tags)
    block = shape_block(run.shape, run.places, corners)
    return replace(block, high_order=run.nodes.shape[1] > run.shape.n_corners)


def _is_bent(raw: RawMesh) -> bool:
    """Whether the cells are far from lying on one line, if segments, or one plane, if polygons."""
    if raw.dim == 3:
        return False
    points = raw.points[np.bincount(raw.layers[0].values, minlength=len(raw.points)) > 0]
    if len(points) <= raw.dim + 1 or not (np.abs(points) < _LARGEST).all():
        return False
    extents = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(extents[raw.dim] > _BENT * extents[raw.dim - 1])


def _only_boundary(dim: int) -> MeshError:
    entity = _ENTITIES[dim]
    found = "a surface in 3D" if dim == 3 else "curves" if dim == 2 else "points"
    return MeshError(
        f"it has no {dim}D cells: at most the boundary was saved ({found}). Once a model has "
        f"physical groups, Gmsh saves only their elements. Add a Physical {entity} for the domain "
        f"or set Mesh.SaveAll = 1, and mesh with `gmsh -{dim}`."
    )
