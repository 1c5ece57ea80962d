"""Sets that a file names or numbers apart stay apart, and a word with two meanings selects none."""

import numpy as np
import pytest
import scipy.io

from tests.cli.running import run
from tests.formats.samples import read_as, set_measures
from wgcli.errors import MeshError
from wgcli.formats import read_mesh

# Two rectangles, of the areas 1 and 2.
STRIP = [[x, y, 0.0] for y in (0, 1) for x in (0, 1, 3)]
RECTANGLES = [("SHELL4", [[1, 2, 5, 4]]), ("SHELL4", [[2, 3, 6, 5]])]
TRIANGLES = [("TRI3", [[1, 2, 5], [1, 5, 4], [2, 3, 6], [2, 6, 5]])]
BOX = [[x, y, z] for z in (0.0, 5) for x, y in ((0, 0), (2, 0), (2, 3), (0, 3))]


def exodus(folder, points, blocks, side_sets=(), **arrays):
    """Blocks and side sets are both numbered from 1. A side set lists (element, side)."""
    arrays = {
        name: np.array(value, "S8").view("S1").reshape(-1, 8)
        if "names" in name
        else np.int32(value)
        for name, value in arrays.items()
    }
    arrays |= {"coord": np.transpose(points), "eb_prop1": np.int32(range(1, len(blocks) + 1))}
    arrays |= {"ss_prop1": np.int32([*range(1, len(side_sets) + 1), 99])}
    arrays |= {f"connect{i}": np.int32(rows) for i, (_, rows) in enumerate(blocks, 1)}
    for i, pairs in enumerate(side_sets, 1):
        arrays[f"elem_ss{i}"], arrays[f"side_ss{i}"] = np.int32(pairs).T
    with scipy.io.netcdf_file(folder / "a.exo", "w") as file:
        file.createDimension("num_elem", sum(len(rows) for _, rows in blocks))
        for name, array in arrays.items():
            axes = [f"{name}_{axis}" for axis in range(array.ndim)]
            for axis, size in zip(axes, array.shape, strict=True):
                file.createDimension(axis, size)
            file.createVariable(name, array.dtype, axes)[:] = array
        for i, (kind, rows) in enumerate(blocks, 1):
            file.createDimension(f"num_el_in_blk{i}", len(rows))
            file.variables[f"connect{i}"].elem_type = kind
    return read_mesh(folder / "a.exo")


@pytest.mark.parametrize(
    ("names", "regions"),
    [
        ({}, {"1": 1, "2": 2, "sideset:1": 2}),
        ({"eb_names": ["steel", ""]}, {"steel": 1, "2": 2, "sideset:1": 2}),
        ({"eb_names": ["a", "b"], "ss_names": ["a"]}, {"a": 1, "b": 2, "sideset:a": 2}),
        ({"ss_names": ["top"]}, {"1": 1, "2": 2, "top": 2}),
        ({"eb_names": ["2", ""], "ss_names": ["top"]}, {"name:2": 1, "number:2": 2, "top": 2}),
    ],
)
def test_a_side_set_of_shell_faces_is_no_block(names, regions, tmp_path):
    mesh = exodus(tmp_path, STRIP, RECTANGLES, [[(2, 1)]], **names)
    assert set_measures(mesh) == (pytest.approx(regions), {})


def test_a_block_of_shells_on_solids_is_no_side_set(tmp_path):
    blocks = [("SHELL4", [[1, 2, 3, 4]]), ("HEX8", [range(1, 9)])]
    mesh = exodus(tmp_path, BOX, blocks, [[(2, 1)], [(2, 2)]])
    assert set_measures(mesh)[0] == pytest.approx({"2": 30})
    assert set_measures(mesh)[1] == pytest.approx({"block:1": 6, "1": 10, "2": 15})


@pytest.mark.parametrize(
    ("side_sets", "regions", "groups", "is_guessed"),
    [
        ([[(1, 1), (2, 1)]], {"sideset:1": 1}, {}, False),
        ([[(3, 2), (4, 2)], [(1, 3), (3, 4)]], {"sideset:1": 2}, {"2": 2}, False),
        ([[(1, 1), (2, 1)], [(1, 3), (3, 3)]], {"sideset:1": 1}, {"2": 3}, False),
        ([[(1, 1), (3, 1)], [(1, 2)]], {}, {"1": 3, "2": 1}, True),
        ([[(2, 3)]], {}, {"1": 1}, True),
    ],
)
def test_side_1_of_a_triangle_in_3d_is_its_face(side_sets, regions, groups, is_guessed, tmp_path):
    mesh = exodus(tmp_path, STRIP, TRIANGLES, side_sets)
    assert set_measures(mesh) == (pytest.approx({"1": 3} | regions), pytest.approx(groups))
    assert any("libMesh" in repair for repair in mesh.repairs) == is_guessed


@pytest.mark.parametrize("last", [[2, 6, 2], [2, 6, 9]])
def test_exodus_cells_go_by_their_numbers_in_the_map(last, tmp_path):
    blocks = [("BAR2", [[1, 2]]), ("TRI3", [[1, 2, 5], last])]
    with pytest.raises(MeshError, match=r"cell 1002 \(as the file numbers it\)"):
        exodus(tmp_path, STRIP, blocks, elem_num_map=[7, 1001, 1002])


def mfem(sets):
    """The two rectangles, with the attributes 1 and 2, and these named sets of attributes."""
    cells = "elements\n2\n1 3 0 1 4 3\n2 3 1 2 5 4\n"
    names = "".join(f'"{name}" 1 {attribute}\n' for name, attribute in sets.items())
    points = "".join(f"{x} {y}\n" for x, y, _ in STRIP)
    return (
        f"MFEM mesh v1.3\ndimension\n2\n{cells}attribute_sets\n{len(sets)}\n{names}"
        f"vertices\n6\n2\n{points}mfem_mesh_end\n"
    )


@pytest.mark.parametrize(
    ("sets", "regions"),
    [
        ({"2": 1}, {"1": 1, "name:2": 1, "number:2": 2}),
        ({"2": 2}, {"1": 1, "2": 2}),
        ({"2": 1, "air": 2}, {"1": 1, "2": 1, "air": 2, "number:2": 2}),
    ],
)
def test_a_name_that_is_also_a_number(sets, regions, tmp_path):
    assert set_measures(read_as(tmp_path, "a.mesh", mfem(sets)))[0] == pytest.approx(regions)


def test_a_selector_with_two_meanings_is_refused_with_both(tmp_path):
    (tmp_path / "a.mesh").write_text(mfem({"2": 1}))
    config = tmp_path / "a.yaml"
    config.write_text("problem: {source: 1, diffusion: {2: 5, else: 1}}")
    result = run("solve", tmp_path / "a.mesh", "--config", config, status=2)
    assert "'name:2' or 'number:2'" in " ".join(result.stderr.split())
    config.write_text("problem: {source: 1, diffusion: {name:2: 5, number:2: 1}}")
    run("solve", tmp_path / "a.mesh", "--config", config)


def test_a_group_and_a_material_of_one_name(tmp_path):
    text = "".join(f"v {x} {y} 0\n" for x, y, _ in STRIP)
    text += "g steel\nf 1 2 5 4\ng lid\nusemtl steel\nf 2 3 6 5\n"
    regions = {"group:steel": 1, "material:steel": 2, "lid": 2}
    assert set_measures(read_as(tmp_path, "a.obj", text))[0] == pytest.approx(regions)
