"""From a mesh to a file, in the format that the file's name ends in."""

import json
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wgcli.errors import MeshError, WgcliWarning
from wgcli.formats.parsing.refusals import blaming
from wgcli.formats.parsing.rounding import rounding_of
from wgcli.formats.polytopal.mesh_json import VERSION, collector_paused
from wgcli.formats.writers.cell_lists import outward_layers
from wgcli.formats.writers.gmsh_off import mesh_to_gmsh, mesh_to_off
from wgcli.formats.writers.names import GMSH_NAMES, XML_NAMES, NameRule, with_fit_names
from wgcli.formats.writers.vtu_writer import mesh_to_vtu
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.repair import to_raw
from wgcli.mesh.repair.contacts import find_facing, touching_and_narrow
from wgcli.support.files import PathLike, write_atomically


@collector_paused()
def mesh_to_json(mesh: Mesh) -> str:
    """The mesh as one line of mesh JSON, which reads back as the same mesh."""
    raw = to_raw(mesh)
    layers = outward_layers(mesh) if mesh.dim == 3 else raw.layers
    cells: list[Any] = layers[0].tolist()
    for layer in layers[1:]:
        cells = [[cells[facet] for facet in row] for row in layer.tolist()]
    document: dict[str, Any] = {"version": VERSION, "points": raw.points.tolist(), "cells": cells}
    if raw.regions:
        document["regions"] = {name: members.tolist() for name, members in raw.regions.items()}
    if raw.groups:
        document["groups"] = {name: faces.tolist() for name, faces in raw.groups.items()}
    if patches := mesh.patches:
        document["patch_types"] = {name: mesh.patch_types[name] for name in patches}
    if mesh.rounding != rounding_of(raw.points, raw.layers[0]):
        document["rounding"] = mesh.rounding
    if _has_slit(mesh):
        document["merge_points"] = False
    return json.dumps(document, separators=(",", ":"), check_circular=False) + "\n"


def _has_slit(mesh: Mesh) -> bool:
    """Whether the boundary touches itself, at coincident points or along faces."""
    points = mesh.points[np.unique(mesh.face_vertices.take(mesh.boundary_faces).values)]
    if len(np.unique(points, axis=0)) < len(points):
        return True
    return mesh.dim > 1 and len(touching_and_narrow(mesh, find_facing(mesh))[0]) > 0


class Writer(NamedTuple):
    text: Callable[[Mesh], str]
    dims: tuple[int, ...] | None = None  # None stands for all dimensions.
    names: NameRule | None = None  # With None, any name will do.
    has_names: bool = True
    keeps_slits: bool = False  # It can say that coincident points stay apart.
    keeps_patch_types: bool = False


WRITERS = {
    ".json": Writer(mesh_to_json, keeps_slits=True, keeps_patch_types=True),
    ".vtu": Writer(mesh_to_vtu, (1, 2, 3), XML_NAMES, keeps_patch_types=True),
    ".msh": Writer(mesh_to_gmsh, (1, 2, 3), GMSH_NAMES),
    ".off": Writer(mesh_to_off, (2,), has_names=False),
}


def write_mesh(mesh: Mesh, path: PathLike) -> None:
    """Write mesh JSON (.json), VTU (.vtu), Gmsh (.msh) or OFF (.off), atomically."""
    suffix = Path(path).suffix.lower()
    if suffix not in WRITERS:
        raise MeshError(f"{path}: the name of a mesh to write must end in {', '.join(WRITERS)}.")
    fitting = [name for name, w in WRITERS.items() if w.dims is None or mesh.dim in w.dims]
    if suffix not in fitting:
        others = " or ".join(fitting)
        raise MeshError(f"{path}: this format cannot hold a {mesh.dim}D mesh. Write {others}.")
    writer = WRITERS[suffix]
    for loss in _losses(mesh, writer):
        warnings.warn(f"{path}: this format {loss}", WgcliWarning, stacklevel=1)
    with blaming(str(path)):
        text = writer.text(with_fit_names(mesh, writer.names, path) if writer.names else mesh)
    write_atomically(path, text)


def _losses(mesh: Mesh, writer: Writer) -> Iterator[str]:
    """What the format drops from the mesh, each as the rest of a sentence on "this format"."""
    if not writer.has_names and (mesh.groups or mesh.regions):
        yield "holds no groups or regions. Write .vtu or .json to keep them."
    if not writer.keeps_patch_types and mesh.patches:
        lost = ", ".join(f"{name!r} is {mesh.patch_types[name]}" for name in mesh.patches)
        yield (
            f"cannot record the types of patches ({lost}), so they will be read as walls. Give "
            "each a boundary condition, or write .json or .vtu."
        )
    if not writer.keeps_slits and _has_slit(mesh):
        yield (
            "cannot record that the two sides of a slit stay apart. Read it with "
            "--no-merge-points (in a config, merge_points: false), or write .json."
        )
