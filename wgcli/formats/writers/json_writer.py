"""Writing mesh JSON."""

import json
from typing import Any

import numpy as np

from wgcli.formats.parsing.collector import collector_paused
from wgcli.formats.parsing.rounding import rounding_of
from wgcli.formats.polytopal.mesh_json import VERSION
from wgcli.formats.writers.cell_lists import outward_layers
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.repair import to_raw
from wgcli.mesh.repair.contacts import find_facing, touching_and_narrow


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
    if has_slit(mesh):
        document["merge_points"] = False
    return json.dumps(document, separators=(",", ":"), check_circular=False) + "\n"


def has_slit(mesh: Mesh) -> bool:
    """Whether the boundary touches itself, at coincident points or along faces."""
    points = mesh.points[np.unique(mesh.face_vertices.take(mesh.boundary_faces).values)]
    if len(np.unique(points, axis=0)) < len(points):
        return True
    return mesh.dim > 1 and len(touching_and_narrow(mesh, find_facing(mesh))[0]) > 0
