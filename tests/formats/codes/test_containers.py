"""Exodus, MED, VTKHDF and XDMF, in each form of their containers."""

import copy
import random
import shutil
from contextlib import suppress

import h5py
import meshio
import netCDF4
import numpy as np
import pytest
import scipy.io

from tests.formats.samples import (
    FIXTURES,
    IN_HDF5,
    edited,
    entry,
    expected,
    facts,
    read_as,
    refused,
    set_measures,
)
from wgcli.errors import MeshError
from wgcli.formats import read_mesh
from wgcli.formats.parsing import libraries
from wgcli.formats.reading import read_raw

CUBE = np.array([[x, y, z] for z in (0, 5) for x, y in ((0, 0), (2, 0), (2, 3), (0, 3))], float)


def exodus(path, points, kind, nodes, sides=()):
    """One element, with a side set for each of the sides."""
    arrays = {"coord": np.transpose(points), "eb_prop1": np.int32([1])}
    arrays |= {"connect1": np.int32([nodes]), "ss_prop1": np.int32([*sides, 99])}
    for i, side in enumerate(sides, 1):
        arrays |= {f"elem_ss{i}": np.int32([1]), f"side_ss{i}": np.int32([side])}
    with scipy.io.netcdf_file(path, "w") as file:
        for name in ("num_elem", "num_el_in_blk1"):
            file.createDimension(name, 1)
        for name, array in arrays.items():
            axes = [f"{name}_{axis}" for axis in range(array.ndim)]
            for axis, size in zip(axes, array.shape, strict=True):
                file.createDimension(axis, size)
            file.createVariable(name, array.dtype, axes)[:] = array
        file.variables["connect1"].elem_type = kind
    return path


@pytest.mark.parametrize(
    ("kind", "nodes", "sides"),
    [
        ("HEX8", "12345678", {1: "1265", 2: "2376", 3: "3487", 4: "1584", 5: "1432", 6: "5678"}),
        ("tetra", "1245", {1: "125", 2: "245", 3: "154", 4: "142"}),
        ("WEDGE6", "124568", {1: "1265", 2: "2486", 3: "1584", 4: "142", 5: "568"}),
        ("PYRAMID5", "12345", {1: "125", 2: "235", 3: "345", 4: "415", 5: "1432"}),
        ("QUAD4", "1234", {1: "12", 2: "23", 3: "34", 4: "41"}),
        ("SHELL4", "1234", {3: "12", 4: "23", 5: "34", 6: "41"}),
        ("TRI3", "124", {1: "12", 2: "24", 3: "41"}),
        ("TRI3", "124", {3: "12", 4: "24", 5: "41"}),
    ],
)
def test_exodus_sides_have_the_nodes_that_the_manual_gives_them(kind, nodes, sides, tmp_path):
    mesh = read_mesh(exodus(tmp_path / "a.exo", CUBE, kind, list(map(int, nodes)), sides))
    for number, side in sides.items():
        found = mesh.points[mesh.face_vertices.table(mesh.groups[str(number)])[0]]
        wanted = CUBE[[int(node) - 1 for node in side], : mesh.dim]
        assert sorted(found.tolist()) == sorted(wanted.tolist())


def test_exodus_says_what_it_cannot_place(tmp_path):
    with pytest.raises(MeshError, match="type 'SUPER', which wgcli cannot read"):
        read_mesh(exodus(tmp_path / "a.exo", CUBE, "super", [1, 2, 3]))
    mesh = read_mesh(exodus(tmp_path / "a.exo", CUBE, "HEX", range(1, 9), [7]))
    assert "Warning: Left out 1 side" in mesh.repairs[0]


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT_DATA"])
def test_exodus_in_the_newer_containers(form, tmp_path):
    path = tmp_path / "a.g"
    with (
        netCDF4.Dataset(FIXTURES / "house.exo") as old,
        netCDF4.Dataset(path, "w", format=form) as new,
    ):
        for name, size in old.dimensions.items():
            new.createDimension(name, len(size))
        for name, variable in old.variables.items():
            new.createVariable(name, variable.dtype, variable.dimensions)[:] = variable[:]
            new[name].setncatts(variable.__dict__)
    assert set_measures(read_mesh(path)) == set_measures(read_mesh(FIXTURES / "house.exo"))


def second_mesh(file):
    file.copy("ENS_MAA/house", "ENS_MAA/shed")


def cylindrical(file):
    file["ENS_MAA/house"].attrs["REP"] = 1


def unknown_type(file):
    next(iter(file["ENS_MAA/house"].values())).move("MAI/HE8", "MAI/XYZ")


def image(file):
    file["VTKHDF"].attrs["Type"] = np.bytes_("ImageData")


def linked(file):
    del file["VTKHDF/Points"]
    file["VTKHDF/Points"] = h5py.ExternalLink("other.h5", "Points")


def huge(file):
    del file["VTKHDF/Points"]
    file.create_dataset("VTKHDF/Points", (10**11, 3), "f8", chunks=(1000, 3))


@pytest.mark.parametrize(
    ("name", "edit", "message"),
    [
        ("house.med", second_mesh, "2 MED meshes .'house', 'shed'"),
        ("house.med", cylindrical, "cylindrical"),
        ("house.med", unknown_type, "type 'XYZ'"),
        ("house.vtkhdf", image, "'ImageData'"),
        ("house.vtkhdf", linked, "linked file, other.h5, is missing"),
        ("house.vtkhdf", huge, "unpack to over"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(name, edit, message, tmp_path):
    path = shutil.copy(FIXTURES / name, tmp_path / name)
    with h5py.File(path, "r+") as file:
        edit(file)
    refused(tmp_path, name, path.read_bytes(), message)


def test_partitions_with_and_without_polyhedra_as_vtk_writes_them(tmp_path):
    vtk = pytest.importorskip("vtk")
    parts = vtk.vtkPartitionedDataSet()
    for i in range(3):
        grid, points = vtk.vtkUnstructuredGrid(), vtk.vtkPoints()
        for point in CUBE:
            points.InsertNextPoint(point[0] + 2 * i, *point[1:])
        grid.SetPoints(points)
        grid.InsertNextCell(vtk.VTK_HEXAHEDRON, 8, range(8))
        if i == 1:
            convert = vtk.vtkConvertToPolyhedra()
            convert.SetInputData(grid)
            convert.Update()
            grid = convert.GetOutput()
        parts.SetPartition(i, grid)
    writer = vtk.vtkHDFWriter()
    writer.SetInputData(parts)
    writer.SetFileName(str(tmp_path / "a.vtkhdf"))
    writer.Write()
    assert facts(read_mesh(tmp_path / "a.vtkhdf")) == pytest.approx((3, 90, 126))


@pytest.mark.parametrize("form", ["XML", "HDF", "Binary"])
def test_mixed_xdmf_as_meshio_writes_it_into_another_folder(form, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "out").mkdir()
    cells = [("wedge", [[0, 1, 3, 4, 5, 7]]), ("triangle", [[0, 1, 3]])]
    mesh = meshio.Mesh(CUBE, cells, cell_data={"material": [[4], [7]]})
    mesh.write("out/a.xdmf", data_format=form)
    regions, groups = set_measures(read_mesh("out/a.xdmf"))
    assert regions | groups == pytest.approx({"4": 15, "7": 3})


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"Mixed"', '"3DCoRectMesh"', "structured XDMF grid"),
        ('"Mixed"', '"Mixed" BaseOffset="1"', "BaseOffset"),
        ('"XYZ"', '"Polar"', "geometry of type 'polar'"),
        ('Dimensions="9 3"', 'ItemType="Function"', "data item of type 'Function'"),
        ("<Xdmf", '<!DOCTYPE a [<!ENTITY b SYSTEM "b.txt">]><Xdmf', "entities"),
        ("<Xdmf", '<!DOCTYPE a [<!ENTITY b "c"><!ENTITY d "&b;&b;">]><Xdmf', "entities"),
    ],
)
def test_xdmf_that_is_not_understood_is_refused_by_name(old, new, message, tmp_path):
    refused(tmp_path, "a.xdmf", edited("house.xdmf", old, new), message)


def test_a_second_mesh_in_an_xdmf_file_is_not_passed_over(tmp_path):
    text = (FIXTURES / "house.xdmf").read_text()
    grid = text[text.index("<Grid") : text.index("</Domain>")]
    other = grid.replace("1.375", "1.5")
    refused(tmp_path, "a.xdmf", text.replace(grid, grid + other), "a second mesh")
    assert facts(read_as(tmp_path, "a.xdmf", text.replace(grid, grid * 2))) == expected("house")


def test_without_h5py_the_message_has_the_command_that_installs_it(tmp_path, monkeypatch):
    (tmp_path / "h5py.py").write_text("raise ImportError")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(MeshError, match=r"needs h5py.*pip install '\.\[formats\]'"):
        read_mesh(FIXTURES / "house.med")
    assert facts(read_mesh(FIXTURES / "house.exo")) == expected("house")


def mutated_array(array, rng):
    way = rng.randrange(4)
    if way == 0 and array.size and array.dtype.kind in "iuf":
        array = array.astype(np.float64 if array.dtype.kind == "f" else np.int64)
        array.flat[rng.randrange(array.size)] = rng.choice([0, 1, 2, -1, 42, 2**31, 2**62])
    elif way == 1:
        array = array[: rng.randrange(len(array) + 1)]
    elif way == 2:
        array = rng.choice([array.ravel(), array[None], array.T, np.concatenate([array, array])])
    else:
        array = array.astype(rng.choice(["u1", "f2", ">i4", "S3"]))
    return array


@pytest.mark.parametrize("name", IN_HDF5)
def test_mutated_arrays_give_a_mesh_or_a_refusal(name, monkeypatch):
    """Most changes to the bytes stop at the library. These reach the reader."""
    rng, found, refusals = random.Random(name), {}, 0

    def run_once_and_mutate(*arguments, run=libraries.run_library):
        found.update(found or run(*arguments))
        result = copy.deepcopy(found)
        chosen = rng.choice(sorted(result["arrays"]))
        with np.errstate(all="ignore"), suppress(ValueError):
            result["arrays"][chosen] = mutated_array(result["arrays"][chosen], rng)
        return result

    monkeypatch.setattr(libraries, "run_library", run_once_and_mutate)
    for _ in range(200):
        try:
            assert read_mesh(entry(FIXTURES / name)).cell_measures.min() > 0
        except MeshError:
            refusals += 1
    assert refusals > 0


def test_a_brick_that_is_collapsed_to_a_pyramid_keeps_its_side_sets(tmp_path):
    mesh = read_mesh(exodus(tmp_path / "a.exo", CUBE, "HEX8", [1, 2, 3, 4, 5, 5, 5, 5], [5]))
    regions, groups = set_measures(mesh)
    assert regions | groups == pytest.approx({"1": 10, "5": 6})


# A cell that lists one face 1,000 times, where that has 1,000 points, takes 8 MB. The limit of
# 64 MiB and 256 times the file's size allows one such part, but not all.
LISTED, PARTS = 1000, 40


def repeating_vtu(path):
    arrays = {"connectivity": [0], "offsets": [1], "types": [42], "face_offsets": [LISTED]}
    arrays |= {"face_connectivity": [0] * LISTED, "polyhedron_to_faces": [0] * LISTED}
    cells = "".join(
        f'<DataArray type="Int64" Name="{name}">{" ".join(map(str, values))}</DataArray>'
        for name, values in (arrays | {"polyhedron_offsets": [LISTED]}).items()
    )
    piece = '<Piece NumberOfPoints="1" NumberOfCells="1"><Points><DataArray type="Float64">0 0 0'
    piece += f"</DataArray></Points><Cells>{cells}</Cells></Piece>"
    grid = f"<UnstructuredGrid>{piece * PARTS}</UnstructuredGrid>"
    path.write_text(f'<VTKFile type="UnstructuredGrid">{grid}</VTKFile>')


def repeating_vtk_hdf(path):
    arrays = {f"NumberOf{name}": [1] for name in ("Points", "Cells", "Faces")}
    arrays |= {"Points": [[0, 0, 0]], "Types": [42], "Connectivity": [0], "Offsets": [0, 1]}
    arrays |= {"FaceOffsets": [0, LISTED], "PolyhedronOffsets": [0, LISTED]}
    arrays |= {"FaceConnectivity": [0] * LISTED, "PolyhedronToFaces": [0] * LISTED}
    with h5py.File(path, "w") as file:
        file.create_group("VTKHDF").attrs["Type"] = np.bytes_("UnstructuredGrid")
        file["VTKHDF"].update({name: np.int16(part * PARTS) for name, part in arrays.items()})


def repeating_exodus(path):
    arrays = {"coord": CUBE.T, "eb_prop1": range(PARTS), "num_elem": range(PARTS)}
    arrays |= {"fbconn1": [1] * LISTED, "fbepecnt1": [LISTED]}
    for i in range(1, PARTS + 1):
        arrays |= {f"num_el_in_blk{i}": [0], f"facconn{i}": [1] * LISTED, f"ebepecnt{i}": [LISTED]}
    with h5py.File(path, "w") as file:
        file.update({name: np.int16(values) for name, values in arrays.items()})


@pytest.mark.parametrize("write", [repeating_vtu, repeating_vtk_hdf, repeating_exodus])
def test_the_parts_of_a_file_share_one_limit_on_size(write, tmp_path):
    write(tmp_path / "mesh")
    with pytest.raises(MeshError, match="unpack to over"):
        read_raw(tmp_path / "mesh")
