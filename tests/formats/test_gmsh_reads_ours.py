"""What Gmsh finds in the files that wgcli writes, and what is left once it saves them again."""

from dataclasses import replace

import meshio
import numpy as np
import pytest

from tests.formats.samples import FIXTURES, repairs, set_measures, vertex_sets
from tests.formats.test_gmsh import gmsh  # noqa: F401
from wgcli.errors import WgcliWarning
from wgcli.formats import read_mesh, write_mesh
from wgcli.mesh.families import Family

MESHES = {
    "segments": lambda: Family("box", 1).generate(5),
    "triangles": lambda: Family("simplex", 2).generate(2),
    "hexahedra": lambda: Family("box", 3).generate(2),
    "mixed": lambda: read_mesh(FIXTURES / "mixed-v22.msh"),
    "house": lambda: read_mesh(FIXTURES / "house.json"),
}


def with_sets(mesh, kind):
    cells, faces = np.arange(mesh.n_cells), mesh.boundary_faces
    inner = np.setdiff1d(np.arange(mesh.n_faces), faces)
    regions, groups = {
        "none": ({}, {}),
        "groups alone": ({}, {"wall": faces, "7": inner[:1]}),
        "cells in no region": ({"steel": cells[::2]}, {}),
        "overlapping regions": ({"all": cells, "even": cells[::2], "3": cells[:1]}, {}),
        "overlapping groups": ({"a": cells[1:]}, {"a": faces, "b": faces[::2], "c": inner}),
    }[kind]
    return replace(mesh, regions=regions, groups=groups)


def found_by(gmsh, path, dim):  # noqa: F811
    """The measure of each cell, and the number of elements in all and in each named group."""
    gmsh.clear()
    gmsh.open(str(path))
    model = gmsh.model
    cells = np.concatenate(model.mesh.getElements(dim)[1])
    sizes = {
        (own_dim, model.getPhysicalName(own_dim, tag)): sum(
            len(tags)
            for entity in model.getEntitiesForPhysicalGroup(own_dim, tag)
            for tags in model.mesh.getElements(own_dim, entity)[1]
        )
        for own_dim, tag in model.getPhysicalGroups()
    }
    sizes.pop((dim, "(no region)"), None)
    total = sum(map(len, model.mesh.getElements()[1]))
    return sorted(model.mesh.getElementQualities(cells, "volume")), total, sizes


def assert_survives(gmsh, mesh, path):  # noqa: F811
    sizes = {(mesh.dim, name): len(cells) for name, cells in mesh.regions.items()}
    sizes |= {(mesh.dim - 1, name): len(faces) for name, faces in mesh.groups.items()}
    total = mesh.n_cells + len({face for faces in mesh.groups.values() for face in faces})
    again = path.with_name("again.msh")
    for file in (path, again):
        measures, *counts = found_by(gmsh, file, mesh.dim)
        assert measures == pytest.approx(sorted(mesh.cell_measures))
        assert counts == [total, sizes]
        found = read_mesh(file)
        assert repairs(found) == []
        for sets, wanted in zip(set_measures(found), set_measures(mesh), strict=True):
            assert sets == pytest.approx(wanted)
        gmsh.write(str(again))


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize(
    "kind",
    ["none", "groups alone", "cells in no region", "overlapping regions", "overlapping groups"],
)
def test_gmsh_keeps_each_element_once_and_every_set(gmsh, name, kind, tmp_path):  # noqa: F811
    mesh, path = with_sets(MESHES[name](), kind), tmp_path / "a.msh"
    write_mesh(mesh, path)
    assert path.read_text().split()[1] == ("4.1" if "overlapping" in kind else "2.2")
    assert vertex_sets(read_mesh(path)) == vertex_sets(mesh)
    assert len(meshio.read(path, "gmsh").points) == len(mesh.points)
    assert_survives(gmsh, mesh, path)


def test_sets_with_names_and_numbers_stay_in_format_2(gmsh, tmp_path):  # noqa: F811
    """Netgen's meshes have both, and MFEM reads no later format."""
    mesh, path = MESHES["triangles"](), tmp_path / "a.msh"
    cells, faces = np.arange(8), mesh.boundary_faces
    regions, groups = {"A": cells[:4], "B": cells[4:]}, {"wall": faces[:6], "3": faces[6:]}
    numbered = replace(
        mesh,
        regions=regions | {"2": cells[:4], "1": cells[4:]},
        groups=groups | {"1": faces[:2], "2": faces[2:6]},
    )
    with pytest.warns(WgcliWarning, match="names alone"):
        write_mesh(numbered, path)
    assert all(line in path.read_text() for line in ("2.2 0 8", '2 2 "A"', '1 4 "wall"'))
    assert_survives(gmsh, replace(mesh, regions=regions, groups=groups), path)


@pytest.mark.parametrize(("letter", "fitting"), [("L", 128), ("结", 42)])
def test_long_names_are_cut_with_a_warning(gmsh, letter, fitting, tmp_path):  # noqa: F811
    mesh, path = MESHES["triangles"](), tmp_path / "a.msh"
    first, second = np.split(mesh.boundary_faces, [3])
    with pytest.warns(WgcliWarning, match="is renamed"):
        write_mesh(replace(mesh, groups={letter * 200: first, letter * 300: second}), path)
    names = letter * fitting, letter * (124 // len(letter.encode())) + " (2)"
    assert_survives(gmsh, replace(mesh, groups={names[0]: first, names[1]: second}), path)
