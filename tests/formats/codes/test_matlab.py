"""Which variables of a MATLAB file are its mesh, and which way its tables run."""

import random

import numpy as np
import pytest
import scipy.io

from tests.formats.codes.test_containers import mutated_array
from tests.formats.samples import FIXTURES, facts, refused, set_measures
from wgcli.errors import MeshError
from wgcli.formats import read_mesh
from wgcli.formats.containers import matlab

# The unit square, in four triangles about its centre.
NODE = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]])
ELEM = np.array([[1, 2, 5], [2, 3, 5], [3, 4, 5], [4, 1, 5]], float)
EDGES = np.array([[a, b, 0, 1, a, 1, 0] for a, b, _ in ELEM])
PET = {"p": NODE.T, "e": EDGES.T, "t": np.vstack([ELEM.T, [1, 1, 2, 2]])}
FINE, COARSE = {"node": NODE, "elem": ELEM}, {"node": NODE, "elem": [[1, 2, 3], [1, 3, 4]]}


def read(folder, variables):
    scipy.io.savemat(folder / "a.mat", variables)
    return read_mesh(folder / "a.mat")


@pytest.mark.parametrize(
    "variables",
    [
        PET | {"E": 2.1e11, "T": np.arange(5.0), "P": np.eye(7)},
        {"E": np.ones((7, 4)), "solution": {"t": np.arange(3.0)}} | PET,
        {name.upper(): value for name, value in PET.items()},
        FINE | {"model": {"mesh": PET}},
        PET | {"e": EDGES},
    ],
)
def test_other_variables_do_not_hide_the_groups(variables, tmp_path):
    regions, groups = set_measures(read(tmp_path, variables))
    assert (regions, groups) == ({"1": 0.5, "2": 0.5}, dict.fromkeys("1234", 1))


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"coarse": COARSE, "fine": FINE}, "'coarse.node with coarse.elem', 'fine.node with"),
        (COARSE | PET, "'node with elem', 'p with t'"),
        (FINE | {"Node": 2 * NODE}, "both 'node' and 'Node'"),
        (
            {"m": np.array([tuple(m.values()) for m in (COARSE, FINE)], [(n, "O") for n in FINE])},
            r"'m\(1\).node with .*'m\(2\).node",
        ),
    ],
)
def test_several_meshes_are_refused_by_their_names(variables, message, tmp_path):
    with pytest.raises(MeshError, match=message):
        read(tmp_path, variables)


@pytest.mark.parametrize(("points", "cells"), [(NODE.T, ELEM.T), (NODE, ELEM.T), (NODE.T, ELEM)])
def test_points_and_cells_each_by_rows_or_by_columns(points, cells, tmp_path):
    mesh = read(tmp_path, {"node": 5, "nodes": points, "elements": cells})
    assert facts(mesh) == pytest.approx((4, 1, 4))


@pytest.mark.parametrize(
    ("points", "measure"),
    [
        ([[0, 0], [2, 0], [0, 2], [1, -0.1], [1, 1], [0, 1]], 2),
        ([[0, 0], [2, 0], [2, 2], [1, 2], [1, 1], [0, 1]], 3),
    ],
)
def test_six_nodes_are_a_quadratic_triangle_or_a_hexagon(points, measure, tmp_path):
    variables = {"Nodes": np.transpose(points), "Elements": np.arange(1, 7)[:, None]}
    assert facts(read(tmp_path, variables))[:2] == pytest.approx((1, measure))


@pytest.mark.parametrize("cells", [ELEM + 1j, np.array([["a", "b"]], object)])
def test_cells_that_are_no_numbers_are_refused(cells, tmp_path):
    with pytest.raises(MeshError, match="numbers"):
        read(tmp_path, {"node": NODE, "elem": cells})


def test_a_file_that_breaks_scipy_gets_a_message(tmp_path):
    """The type of the first matrix's numbers is one that SciPy looks up with no check."""
    scipy.io.savemat(tmp_path / "a.mat", FINE)
    data = bytearray((tmp_path / "a.mat").read_bytes())
    assert data[176] == 9  # double precision
    data[176:178] = b"\xff\x7f"
    (tmp_path / "a.mat").write_bytes(data)
    with pytest.raises(MeshError, match=r"a\.mat: SciPy cannot read it"):
        read_mesh(tmp_path / "a.mat")


@pytest.mark.parametrize("name", ["house.mat", "strip.mat", "triangles-pet.mat"])
def test_mutated_variables_give_a_mesh_or_a_refusal(name, monkeypatch):
    """Most changes to the bytes stop at SciPy. These reach the reader."""
    rng, refusals = random.Random(name), 0

    def mutated(array):
        if array.dtype.kind != "O":
            return mutated_array(array, rng)
        at = rng.randrange(array.size)
        array.flat[at] = mutated(array.flat[at])
        return array

    def load_and_mutate(stream, load=scipy.io.loadmat):
        variables = load(stream)
        chosen = rng.choice([each for each in variables if not each.startswith("__")])
        return variables | {chosen: mutated(variables[chosen])}

    monkeypatch.setattr(matlab, "run_library", lambda *arguments: {"loads": True})
    monkeypatch.setattr(scipy.io, "loadmat", load_and_mutate)
    for _ in range(100):
        try:
            assert read_mesh(FIXTURES / name).cell_measures.min() > 0
        except MeshError:
            refusals += 1
    assert refusals > 0


def test_octaves_text_is_not_called_damaged(tmp_path):
    refused(tmp_path, "a.mat", "# Created by Octave\n# name: node\n# type: matrix\n", "-v7")
