"""Mesh JSON in and out, and round trips through the other formats."""

import json

import numpy as np
import pytest

from tests.formats.samples import FIXTURES, ROOT, facts, read_as, repairs, set_measures, vertex_sets
from wgcli.errors import MeshError
from wgcli.formats import mesh_to_json, read_mesh, write_mesh
from wgcli.mesh.families import Family

TRIANGLE = {"points": [[0, 0], [1, 0], [0, 1]], "cells": [[0, 1, 2]]}
PRISM = [[x, y, z] for z in (0, 1) for x, y in TRIANGLE["points"]]
CAPS = [[0, 1, 2], [3, 4, 5]]


def round_trip(mesh, path):
    write_mesh(mesh, path)
    return read_mesh(path)


@pytest.mark.parametrize(
    ("family", "dim", "suffixes"),
    [
        ("box", 1, "json vtu msh"),
        ("simplex", 2, "json vtu msh off"),
        ("voronoi", 2, "json vtu off"),
        ("u-shape", 2, "json vtu off"),
        ("simplex", 3, "json vtu msh"),
        ("box", 3, "json vtu msh"),
        ("voronoi", 3, "json vtu"),
        ("hanging", 3, "json vtu"),
        ("zigzag", 4, "json"),
    ],
)
def test_a_generated_mesh_comes_back_as_it_was(family, dim, suffixes, tmp_path):
    mesh = Family(family, dim).generate(3 if dim < 3 else 2)
    for suffix in suffixes.split():
        found = round_trip(mesh, tmp_path / f"a.{suffix}")
        assert np.array_equal(found.points, mesh.points)
        assert vertex_sets(found) == vertex_sets(mesh)
        assert found.n_faces == mesh.n_faces
        assert found.cell_measures == pytest.approx(mesh.cell_measures, rel=1e-13)
        assert repairs(found) == []


@pytest.mark.parametrize("suffix", ["json", "vtu", "msh"])
@pytest.mark.parametrize(
    "document",
    [
        {"points": [[0], [1], [3]], "cells": [[0, 1], [1, 2]], "groups": {"end": [[2]]}},
        {
            "points": [[0, 0], [1, 0], [0, 1], [2, 2]],
            "cells": [[0, 1, 2], [1, 3, 2]],
            "groups": {"<é> & co": [[1, 0], [2, 3]], "1": [[1, 0]], "interface": [[1, 2]]},
        },
        json.loads((FIXTURES / "house.json").read_text()) | {"groups": {"roof": [[4, 5, 8]]}},
    ],
)
def test_overlapping_regions_and_groups_come_back(document, suffix, tmp_path):
    regions = {"all of it": [0, 1], "2": [1]}
    mesh = read_as(tmp_path, "in.json", json.dumps(document | {"regions": regions}))
    assert set(mesh.groups) == set(document["groups"])
    found = round_trip(mesh, tmp_path / f"a.{suffix}")
    for sets, wanted in zip(set_measures(found), set_measures(mesh), strict=True):
        assert sets == pytest.approx(wanted)


def test_wedges_are_written_as_gmsh_prisms(tmp_path):
    sides = [[0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]]
    mesh = read_as(tmp_path, "in.json", json.dumps({"points": PRISM, "cells": [sides + CAPS]}))
    found = round_trip(mesh, tmp_path / "a.msh")
    assert (found.cell_measures.tolist(), found.repairs) == (pytest.approx([0.5]), ())


MESHES = [
    file
    for file in sorted((ROOT / "tests/reference").glob("*.json"))
    if file.stem not in ("cases", "drivers", "equations", "transport")
]


@pytest.mark.parametrize("file", MESHES, ids=str)
def test_json_is_written_again_letter_for_letter(file, tmp_path):
    text = mesh_to_json(read_mesh(file))
    again = read_as(tmp_path, "a.json", text)
    assert (mesh_to_json(again), again.repairs) == (text, ())
    assert json.loads(text)["version"] == 1


@pytest.mark.parametrize("gap", [0, 1e-12])
def test_json_keeps_a_slit_open(gap, tmp_path):
    points = [[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [1, -gap]]
    text = json.dumps({"points": points, "cells": [[0, i, i + 1] for i in range(1, 5)]})
    assert len(read_as(tmp_path, "in.json", text).boundary_faces) == 4
    slit = read_as(tmp_path, "in.json", text, merge_points=False)
    assert len(round_trip(slit, tmp_path / "a.json").boundary_faces) == 6


def test_json_keeps_the_rounding(tmp_path):
    mesh = read_as(tmp_path, "in.json", json.dumps(TRIANGLE | {"rounding": 1e-7}))
    assert round_trip(mesh, tmp_path / "a.json").rounding == 1e-7


@pytest.mark.parametrize("pairs", [[[0, 1], [1, 2], [2, 0]], [[1, 4], [5, 2], [1, 4]]])
def test_prism_given_by_its_caps_and_edges_is_completed(pairs, tmp_path):
    mesh = read_as(tmp_path, "a.json", json.dumps({"points": PRISM, "cells": [pairs + CAPS]}))
    assert facts(mesh) == pytest.approx((1, 0.5, 3 + 2**0.5))
    assert "sides of 1 prism" in mesh.repairs[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 2}, "version 2.*Upgrade"),
        ({"version": "1"}, "whole number"),
        ({"cells": []}, "no cells"),
        ({"cells": [[0, 1, 2], 3]}, "cell 1 .* 3 for a list"),
        ({"cells": [[0, 1, 2], [0, 1.5, 2]]}, "cell 1 .* 1.5 for a point"),
        ({"cells": [[0, True, 2]]}, "true for a point"),
        ({"cells": [[0, 1, 3]]}, "cell 0 .* 3"),
        ({"points": [[0, 0], [1], [0, 1]]}, r"point 1 .* \[1\]"),
        ({"points": [[0, 0], [1, "0"], [0, 1]]}, "point 1"),
        ({"regions": {"a": [1]}}, "region 'a' lists 1"),
        ({"groups": {"a": [0, 1]}}, "group 'a'"),
        ({"points": PRISM, "cells": [[[0, 4], [1, 2], [2, 0], *CAPS]]}, "only two points"),
        ({"points": PRISM, "cells": [[[0, 1], [1, 2], *CAPS]]}, "only two points"),
        ({"points": PRISM, "cells": [[[0, 1], [1, 2], [2, 0], [0, 1, 2], [2, 4, 5]]]}, "only two"),
    ],
)
def test_bad_json_is_refused(change, message, tmp_path):
    with pytest.raises(MeshError, match=f"a.json.*{message}"):
        read_as(tmp_path, "a.json", json.dumps(TRIANGLE | change))


@pytest.mark.parametrize(
    ("family", "dim", "name", "message"),
    [
        ("zigzag", 2, "a.msh", "cell 0 .* 5 faces"),
        ("dented", 3, "a.msh", "polyhedron"),
        ("box", 3, "a.off", "3D"),
        ("box", 4, "a.vtu", "4D mesh. Write .json"),
        ("box", 2, "a.txt", "must end in"),
    ],
)
def test_a_format_that_cannot_hold_the_mesh_says_so(family, dim, name, message, tmp_path):
    with pytest.raises(MeshError, match=message):
        write_mesh(Family(family, dim).generate(1), tmp_path / name)
    assert list(tmp_path.iterdir()) == []
