"""Files that Gmsh itself writes, in every way that it can."""

import signal

import numpy as np
import pytest

from tests.formats.samples import ROOT, edited, facts, read_as, set_measures
from wgcli.errors import MeshError
from wgcli.formats import read_mesh, write_mesh
from wgcli.formats.classical.gmsh import TYPES
from wgcli.mesh.families import Family

FORMATS = [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1), (4.2, 0), (4.2, 1)]


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError):
        pytest.skip("the gmsh package is not installed")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()
    if hasattr(signal, "SIGPIPE"):  # Gmsh lets it end the process, and later tests use sockets.
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)


def need_format(gmsh, version):
    if version > 4.1 and gmsh.GMSH_API_VERSION_MAJOR < 5:
        pytest.skip("format 4.2 needs Gmsh 5")


def save(gmsh, folder, version, binary, **options):
    need_format(gmsh, version)
    for name, value in {"MshFileVersion": version, "Binary": binary, **options}.items():
        gmsh.option.setNumber(f"Mesh.{name}", value)
    gmsh.write(str(folder / "a.msh"))
    return read_mesh(folder / "a.msh")


def box(gmsh, dim, size=0.5):
    """The box (0, 2) x (0, 1) x (0, 1) in `dim` dimensions, as entity 1."""
    occ = gmsh.model.occ
    if dim == 1:
        occ.addLine(occ.addPoint(0, 0, 0), occ.addPoint(2, 0, 0))
    elif dim == 2:
        occ.addRectangle(0, 0, 0, 2, 1)
    else:
        occ.addBox(0, 0, 0, 2, 1, 1)
    occ.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.model.mesh.generate(dim)
    return sum(map(len, gmsh.model.mesh.getElements(dim)[1])), 2, (2, 6, 10)[dim - 1]


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("way", ["plain", "parametric", "sparse", "partitioned", "ghosts"])
def test_groups_survive_every_way_of_saving(gmsh, dim, way, tmp_path):
    known = box(gmsh, dim)
    sides = [tag for _, tag in gmsh.model.getEntities(dim - 1)]
    gmsh.model.addPhysicalGroup(dim, [1], 1, "café $Nodes")
    gmsh.model.addPhysicalGroup(dim, [1], 7)
    gmsh.model.addPhysicalGroup(dim - 1, sides, 1, "all sides")
    gmsh.model.addPhysicalGroup(dim - 1, [2], 9)
    if way == "sparse":
        tags = gmsh.model.mesh.getNodes()[0]
        gmsh.model.mesh.renumberNodes(tags, 1000 * np.random.default_rng(0).permutation(tags))
    if way in ("partitioned", "ghosts"):
        gmsh.option.setNumber("Mesh.PartitionCreateGhostCells", way == "ghosts")
        gmsh.model.mesh.partition(3)
    for version, binary in FORMATS:
        mesh = save(gmsh, tmp_path, version, binary, SaveParametric=way == "parametric")
        regions, groups = set_measures(mesh)
        assert facts(mesh) == pytest.approx(known), (version, binary)
        assert regions == pytest.approx({"café $Nodes": 2, "7": 2}), (version, binary)
        assert groups == pytest.approx({"all sides": known[2], "9": 1}), (version, binary)


@pytest.mark.parametrize("incomplete", [0, 1])
@pytest.mark.parametrize("order", range(2, 10))
def test_high_order_cells_are_taken_by_their_corners(gmsh, order, incomplete, tmp_path):
    corners = {
        4: [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]],
        5: [[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))],
        6: [[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (0, 1))],
        7: [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1]],
    }
    volume = gmsh.model.addDiscreteEntity(3)
    for code, points in corners.items():
        tags = 10 * code + np.arange(len(points))
        gmsh.model.mesh.addNodes(3, volume, tags, np.add(points, [2 * code, 0, 0]).ravel())
        gmsh.model.mesh.addElementsByType(volume, code, [], tags)
    gmsh.option.setNumber("Mesh.SecondOrderIncomplete", incomplete)
    gmsh.option.setNumber("Mesh.SecondOrderLinear", 1)
    gmsh.model.mesh.setOrder(order)
    for version, binary in ((2.2, 0), (4.1, 1)):
        mesh = save(gmsh, tmp_path, version, binary)
        assert sorted(mesh.cell_measures) == pytest.approx([1 / 6, 1 / 3, 1 / 2, 1])
        assert "4 high-order cells" in mesh.repairs[0]


def test_node_counts_are_those_of_gmsh(gmsh):
    for shape, codes in TYPES.items():
        for code, n_nodes in codes.items():
            # Gmsh is slow to describe the largest, and does not describe high-order prisms.
            if n_nodes > 300 or (shape.n_corners == 6 and code > 18):
                continue
            _, dim, _, count, _, corners = gmsh.model.mesh.getElementProperties(code)
            assert (dim, count, corners) == (shape.dim, n_nodes, shape.n_corners)


@pytest.mark.parametrize(("dim", "entity"), [(2, "Surface"), (3, "Volume")])
@pytest.mark.parametrize(("version", "binary"), FORMATS)
def test_a_boundary_saved_alone_is_refused(gmsh, dim, entity, version, binary, tmp_path):
    box(gmsh, dim)
    gmsh.model.addPhysicalGroup(dim - 1, [1, 2, 3])
    with pytest.raises(MeshError, match=f"boundary.*Physical {entity}"):
        save(gmsh, tmp_path, version, binary)
    assert save(gmsh, tmp_path, version, binary, SaveAll=1).dim == dim


@pytest.mark.parametrize("binary", [0, 1])
def test_what_format_4_2_adds_changes_no_cell(gmsh, binary, tmp_path):
    """It has embedded entities, the edges of the mesh, and the overlaps of partitions."""
    need_format(gmsh, 4.2)
    point = gmsh.model.occ.addPoint(0.7, 0.3, 0, tag=99)
    box(gmsh, 2)
    gmsh.model.mesh.clear()
    gmsh.model.mesh.embed(0, [point], 2, 1)
    gmsh.model.addPhysicalGroup(2, [1], name="steel")
    gmsh.model.addPhysicalGroup(1, [1], name="floor")
    gmsh.model.mesh.generate(2)
    count = len(gmsh.model.mesh.getElements(2)[1][0])
    gmsh.model.mesh.createEdges()
    gmsh.model.mesh.partition(3)
    gmsh.model.mesh.createOverlaps()
    mesh = save(gmsh, tmp_path, 4.2, binary)
    regions, groups = set_measures(mesh)
    assert facts(mesh) == pytest.approx((count, 2, 6))
    assert regions | groups == pytest.approx({"steel": 2, "floor": 2})


def test_polytopes_are_refused_and_not_left_out(gmsh, tmp_path):
    need_format(gmsh, 4.2)
    surface, points = gmsh.model.addDiscreteEntity(2), [0, 0, 0, 1, 0, 0, 1, 1, 0, 0, 1, 0, 2, 0, 0]
    gmsh.model.mesh.addNodes(2, surface, range(1, 6), points)
    gmsh.model.mesh.addElementsByType(surface, 2, [1], [2, 5, 3])
    gmsh.model.mesh.addPolygons(surface, [2], [1, 2, 3, 4], [4])
    with pytest.raises(MeshError, match="Polytopes, whose cells cannot be read"):
        save(gmsh, tmp_path, 4.2, 0)


def test_format_4_2_lists_the_embedded_entities(tmp_path):
    text = "$MeshFormat\n4.2 0 8\n$EndMeshFormat\n$Entities\n1 1 2 0\n9 1 1 0 0\n"
    text += "1 0 0 0 4 0 0 1 5 0 0\n1 0 0 0 4 3 0 0 0 1 0 9\n2 0 0 0 4 3 0 1 7 0 0\n$EndEntities\n"
    text += "$Nodes\n1 3 1 3\n2 2 0 3\n1 2 3\n0 0 0\n4 0 0\n0 3 0\n$EndNodes\n"
    text += "$Elements\n2 2 1 2\n1 1 1 1\n1 1 2\n2 2 2 1\n2 1 2 3\n$EndElements\n"
    regions, groups = set_measures(read_as(tmp_path, "a.msh", text))
    assert regions | groups == pytest.approx({"7": 6, "5": 4})


def test_groups_without_names_go_by_their_tags(tmp_path):
    mesh = read_as(tmp_path, "a.msh", edited("mixed-v22.msh", '2 2 "right"', ""))
    assert sorted(mesh.regions) == ["2", "left"]


def test_gmsh_opens_what_we_write(gmsh, tmp_path):
    meshes = [Family(name, dim).generate(2) for name in ("box", "simplex") for dim in (1, 2, 3)]
    meshes += [read_mesh(ROOT / "tests/formats/fixtures/house.json")]
    for mesh in [*meshes, read_mesh(ROOT / "meshes/two-materials.msh")]:
        write_mesh(mesh, tmp_path / "a.msh")
        gmsh.clear()
        gmsh.open(str(tmp_path / "a.msh"))
        tags = np.sort(np.concatenate(gmsh.model.mesh.getElements(mesh.dim)[1]))
        # Gmsh's volumes are signed, so they also check the order of the corners.
        volumes = gmsh.model.mesh.getElementQualities(tags, "volume")
        assert volumes == pytest.approx(mesh.cell_measures)
        names = {gmsh.model.getPhysicalName(*group) for group in gmsh.model.getPhysicalGroups()}
        assert names == {*mesh.regions, *mesh.groups}


def test_format_1_is_named_as_the_cause(tmp_path):
    nodes = "$NOD\n3\n1 0 0 0\n2 1 0 0\n3 0 1 0\n$ENDNOD\n"
    (tmp_path / "a.msh").write_text(nodes + "$ELM\n1\n1 2 1 1 3 1 2 3\n$ENDELM\n")
    with pytest.raises(MeshError, match="Gmsh format 1 cannot be read"):
        read_mesh(tmp_path / "a.msh")


def test_the_name_2_and_the_number_2_are_two_groups(tmp_path):
    text = '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n1 1 "2"\n$EndPhysicalNames\n'
    text += "$Nodes\n3\n1 0 0 0\n2 4 0 0\n3 0 3 0\n$EndNodes\n"
    text += "$Elements\n3\n1 1 2 1 1 3 1\n2 1 2 2 2 2 3\n3 2 2 2 1 1 2 3\n$EndElements\n"
    regions, groups = set_measures(read_as(tmp_path, "a.msh", text))
    assert regions | groups == pytest.approx({"2": 6, "name:2": 3, "number:2": 5})
