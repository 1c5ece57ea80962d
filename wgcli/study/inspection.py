"""What a mesh is like, and how stable a method is on it."""

from wgcli.measure.stability import Stability
from wgcli.mesh import geometry
from wgcli.mesh.mesh import Mesh
from wgcli.method import Method
from wgcli.study.results.findings import finite, store
from wgcli.study.results.schema import SCHEMA, Inspection


def describe(mesh: Mesh, method: Method, stability: Stability) -> Inspection:
    """Counts, measures, groups and repairs, with the method's r and its constants c1 and c2."""
    ends = zip(mesh.points.min(axis=0).tolist(), mesh.points.max(axis=0).tolist(), strict=True)
    found: Inspection = {
        "schema": SCHEMA,
        "mesh": mesh.source,
        "dim": mesh.dim,
        "points": len(mesh.points),
        "cells": mesh.n_cells,
        "faces": mesh.n_faces,
        "boundary_faces": len(mesh.boundary_faces),
        "components": int(geometry.components(mesh).max()) + 1,
        "measure": float(mesh.cell_measures.sum()),
        "boundary_measure": float(mesh.face_measures[mesh.boundary_faces].sum()),
        "bounding_box": [[low, high] for low, high in ends],
        "h": mesh.h,
        "nonconvex_cells": int(geometry.nonconvex_cells(mesh).sum()),
        "max_faces_per_cell": int(mesh.cell_faces.sizes.max()),
        "groups": {name: len(faces) for name, faces in mesh.groups.items()},
        "regions": {name: len(cells) for name, cells in mesh.regions.items()},
        "repairs": list(mesh.repairs),
        "method": {"k": method.k, "q": method.q, "r": method.r, "scheme": method.scheme},
        "r_min": int(stability.r.min()),
        "r_max": int(stability.r.max()),
        "stabilized_cells": int(stability.stabilized_cells),
        "short_faces": int(stability.short_faces),
        "stability": {"c1": finite(stability.c1), "c2": finite(stability.c2)},
        "warnings": [],
    }
    found["warnings"] = store(found, [*method.warnings, *stability.warnings])
    return found
