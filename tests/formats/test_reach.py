"""A mesh reads nothing outside its own folder, unless the user allows it."""

import gzip
import io
import os
import shutil
import sys
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest

from tests.formats.samples import FIXTURES, mesh_files
from wgcli import generate_mesh, read_mesh, write_mesh
from wgcli.errors import MeshError

POINTS = np.array([[0, 0, 0], [3, 0, 0], [0, 2, 0]], float)  # a triangle of area 3
NODES = "*Node\n1, 0, 0\n2, 3, 0\n3, 0, 2\n"
ELEMENTS = "*Element, type=CPS3\n1, 1, 2, 3\n"


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("own", "own/sub", "own-private"):
        os.mkdir(name)


def text(path, contents):
    Path(path).write_text(contents)
    return path


def stored_points(path):
    with h5py.File(path, "w") as file:
        file["group/points"] = POINTS


def xdmf(form, name):
    return text(
        "own/m.xdmf",
        '<Xdmf><Domain><Grid><Topology TopologyType="Triangle"><DataItem Dimensions="1 3">0 1 2'
        f'</DataItem></Topology><Geometry><DataItem Dimensions="3 3" Precision="8" Format="{form}">'
        f"{name}</DataItem></Geometry></Grid></Domain></Xdmf>",
    )


# Each of these writes a mesh that calls a second file `name`, and writes that file to `path`.
def binary_item(name, path):
    POINTS.tofile(path)
    return xdmf("Binary", name)


def hdf_item(name, path):
    stored_points(path)
    return xdmf("HDF", f"{name}:/group/points")


def abaqus(name, path):
    text(path, NODES)
    return text("own/m.inp", f"*Include, input={name}\n{ELEMENTS}")


def nastran(name, path):
    text(path, "GRID,1,,0.,0.,0.\nGRID,2,,3.,0.,0.\nGRID,3,,0.,2.,0.\n")
    return text("own/m.bdf", f"BEGIN BULK\nINCLUDE '{name}'\nCTRIA3,1,1,1,2,3\nENDDATA\n")


def piece(name, path):
    meshio.write_points_cells(path, POINTS, [("triangle", [[0, 1, 2]])], file_format="vtu")
    grid = f'<PUnstructuredGrid><Piece Source="{name}"/></PUnstructuredGrid>'
    return text("own/m.pvtu", f'<VTKFile type="PUnstructuredGrid">{grid}</VTKFile>')


def external_link(file, key, name, path):
    stored_points(path)
    file[key] = h5py.ExternalLink(name, "group/points")


def soft_link_through_a_linked_group(file, key, name, path):
    stored_points(path)
    file["far"], file[key] = h5py.ExternalLink(name, "group"), h5py.SoftLink("/far/points")


def external_storage(file, key, name, path):
    POINTS.tofile(path)
    file.create_dataset(key, (3, 3), "f8", external=[(name, 0, POINTS.nbytes)])


def virtual(file, key, name, path):
    stored_points(path)
    layout = h5py.VirtualLayout((3, 3), "f8")
    layout[:] = h5py.VirtualSource(name, "group/points", (3, 3))
    file.create_virtual_dataset(key, layout)


def in_xdmf(link):
    def write(name, path):
        with h5py.File("own/m.h5", "w") as file:
            link(file, "points", name, path)
        return xdmf("HDF", "m.h5:/points")

    write.__name__ = f"{link.__name__}_in_xdmf"
    return write


def storage_in_moab(name, path):
    meshio.write_points_cells("own/m.h5m", POINTS, [("triangle", np.array([[0, 1, 2]]))])
    with h5py.File("own/m.h5m", "r+") as file:
        del file["tstt/nodes/coordinates"]
        external_storage(file, "tstt/nodes/coordinates", name, path)
    return "own/m.h5m"


def link_in_a_linked_file(name, path):
    with h5py.File("own/m.h5", "w") as file, h5py.File("own/next.h5", "w") as other:
        file["points"] = h5py.ExternalLink("next.h5", "points")
        external_link(other, "points", name, path)
    return xdmf("HDF", "m.h5:/points")


def refusal(mesh):
    with pytest.raises(MeshError, match="--allow-outside") as caught:
        read_mesh(mesh)
    return str(caught.value)


def check_refused_until_allowed(mesh, path, named):
    message = refusal(mesh)
    assert named in message
    assert read_mesh(mesh, allow_outside=True).cell_measures.tolist() == [3]
    os.remove(path)
    assert refusal(mesh) == message


IN_TEXT = [binary_item, abaqus, nastran, piece]
IN_HDF5 = [hdf_item, storage_in_moab, link_in_a_linked_file]
IN_HDF5 += map(in_xdmf, (soft_link_through_a_linked_group, external_storage, virtual))


@pytest.mark.parametrize("write", IN_TEXT + IN_HDF5)
def test_a_file_outside_is_refused_alike_whether_it_exists_or_not(write):
    path = "own-private/notes"
    check_refused_until_allowed(write(f"../{path}", path), path, path)


@pytest.mark.parametrize("write", IN_TEXT)
@pytest.mark.parametrize("way", ["absolute", "link", "linked folder", "packed link"])
def test_no_other_way_leads_outside(write, way):
    path = os.path.abspath("own-private/notes")
    os.symlink(path, "own/link")
    os.symlink(path, "own/packed.gz")
    os.symlink("../own-private", "own/folder")
    names = {"link": "link", "linked folder": "folder/notes", "packed link": "packed"}
    name = names.get(way, path)
    check_refused_until_allowed(write(name, path), path, os.path.basename(name))


@pytest.mark.parametrize("write", [*IN_TEXT, in_xdmf(external_storage), in_xdmf(virtual)])
def test_a_file_within_the_folder_is_read_and_counts_as_the_mesh(write):
    mesh = os.path.abspath(write("../own/sub/part", "own/sub/part"))
    assert read_mesh(mesh).cell_measures.tolist() == [3]
    assert mesh_files(mesh)[-1] == Path("own/sub/part")


@pytest.mark.parametrize(("name", "key"), [("house.vtkhdf", "VTKHDF"), ("house.med", "ENS_MAA")])
def test_a_group_in_another_file_is_part_of_the_mesh(name, key):
    shutil.copy(FIXTURES / name, "own-private/whole")
    with h5py.File(shutil.copy(FIXTURES / name, "own"), "r+") as file:
        moved = f"{key}/{next(iter(file[key]))}"
        del file[moved]
        file[moved] = h5py.ExternalLink("../own-private/whole", moved)
    assert "own-private/whole" in refusal(f"own/{name}")
    linked, whole = read_mesh(f"own/{name}", allow_outside=True), read_mesh(FIXTURES / name)
    assert (linked.n_cells, list(linked.regions)) == (whole.n_cells, list(whole.regions))


def test_hdf5_does_not_look_in_the_working_folder_for_a_missing_file():
    with pytest.raises(MeshError, match="notes, is missing"):
        read_mesh(in_xdmf(virtual)("notes", "notes"))


@pytest.mark.parametrize("link", [external_storage, virtual])
def test_what_a_linked_file_lacks_is_not_taken_for_zeros(link):
    mesh = in_xdmf(link)("part", "own/part")
    if link is virtual:
        h5py.File("own/part", "w").close()
    else:
        os.truncate("own/part", 64)
    with pytest.raises(MeshError, match="If it is truncated"):
        read_mesh(mesh)


def test_links_from_a_packed_file_are_not_followed():
    mesh = in_xdmf(external_link)("part", "own/part")
    Path("own/m.h5.gz").write_bytes(gzip.compress(Path("own/m.h5").read_bytes()))
    os.remove("own/m.h5")
    with pytest.raises(MeshError, match=r"links to the file part.*Unpack it"):
        read_mesh(mesh)


def test_links_among_the_results_do_not_concern_the_mesh():
    mesh = hdf_item("m.h5", "own/m.h5")
    with h5py.File("own/m.h5", "r+") as file:
        file["step"] = h5py.ExternalLink("../gone.h5", "u")
    assert read_mesh(mesh).n_cells == 1


def test_an_xinclude_is_refused_by_name():
    include = '<include xmlns="http://www.w3.org/2001/XInclude" href="../notes" parse="text"/>'
    with pytest.raises(MeshError, match=r"xi:include of the file '\.\./notes'"):
        read_mesh(xdmf("XML", include))


def test_a_piped_mesh_has_no_folder(monkeypatch):
    deck = Path(abaqus("notes", "notes")).read_bytes()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(deck)))
    assert "piped" in refusal("-")
    sys.stdin.seek(0)
    assert read_mesh("-", allow_outside=True).n_cells == 1


def test_a_mesh_that_is_a_link_reads_the_files_that_are_linked_with_it():
    abaqus("nodes", "own/nodes")
    for name in ("m.inp", "nodes"):
        os.symlink(f"../own/{name}", f"own-private/{name}")
    assert read_mesh("own-private/m.inp").n_cells == 1
    write_mesh(generate_mesh("box", 2), "own/box.json")
    os.symlink("own/box.json", "box.json")
    assert read_mesh("box.json").n_cells == 4


def test_a_case_folder_may_be_a_link_but_its_files_stay_within_it():
    folder = next((FIXTURES / "house-foam").rglob("points*")).parent
    shutil.copytree(folder, "own/constant/polyMesh")
    os.symlink("own", "case")
    assert read_mesh("case").n_cells == read_mesh(text("own/a.foam", "")).n_cells
    Path("own/constant/polyMesh/faceZones").unlink(missing_ok=True)
    os.symlink("../../../own-private/gone", "own/constant/polyMesh/faceZones")
    assert "faceZones" in refusal("case")
