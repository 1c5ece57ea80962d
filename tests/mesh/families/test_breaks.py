import json

import numpy as np
import pytest

import wgcli
from tests.mesh.families.checks import assert_tiles_domain
from tests.mesh.families.rates import errors_on
from wgcli.errors import MeshError, WgcliError
from wgcli.mesh.families import Family
from wgcli.study.config.document import Document
from wgcli.study.config.meshes import read_families

ALIGNED = ["simplex", "box", "zigzag", "u-shape", "hanging", "agglomerated"]
SHISHKIN = "{x: [0, 'min(1/2, 2*eps*log(n))', 1]}"


def read(mesh):
    parameters = "{eps: small^2, small: 1e-5}"
    return read_families(Document(f"problem: {{parameters: {parameters}}}\nmesh: {{{mesh}}}"))


def assert_no_cell_lies_across(mesh, axis, ends):
    x, starts = mesh.points[mesh.cell_vertices.values, axis], mesh.cell_vertices.offsets[:-1]
    lows, highs = np.minimum.reduceat(x, starts), np.maximum.reduceat(x, starts)
    assert not ((lows[:, None] < ends) & (ends < highs[:, None])).any()


@pytest.mark.parametrize(
    ("name", "dim", "axes"),
    [
        *((name, 2, "xy") for name in ALIGNED),
        *((name, 3, "xz") for name in [*ALIGNED, "dented"]),
        *[("simplex", 1, "x"), ("kershaw", 2, "x"), ("hexagon", 3, "z")],
    ],
)
@pytest.mark.parametrize("perturb", [0, 0.4])
def test_cells_tile_the_box_that_the_breaks_span(name, dim, axes, perturb):
    ends = [-1, -0.97, 0.3, 2]
    family = Family(name, dim, perturb=perturb, breaks=dict.fromkeys(axes, ends))
    mesh = family.generate(6 if dim < 3 else 3)
    sides = np.array([3 if axis in axes else 1 for axis in "xyz"[:dim]])
    assert_tiles_domain(mesh, sides.prod(), 2 * (sides.prod() / sides).sum(), sample=10)
    for axis in axes:
        assert_no_cell_lies_across(mesh, "xyz".index(axis), ends)


@pytest.mark.parametrize("name", ["zigzag", "agglomerated"])
@pytest.mark.parametrize("ends", [[-1, -0.1, 0, 0.3, 1], [-1, -0.1, 0.1, 1]])
def test_the_l_shape_keeps_its_corner(name, ends):
    mesh = wgcli.generate_mesh(name, 12, domain="l-shape", perturb=0.2, breaks={"y": ends})
    assert_tiles_domain(mesh, 3, 8, sample=10)
    assert_no_cell_lies_across(mesh, 1, ends)


def test_the_slit_stays_on_its_axis():
    mesh = Family("box", domain="slit", breaks={"y": [-1, 0.1 + 0.2 - 0.3, 1]}).generate(4)
    assert len(mesh.groups["upper"]) == len(mesh.groups["lower"]) == 2


def test_each_level_of_a_shishkin_mesh_has_its_own_transition_point():
    runs, section = read(f"family: box, levels: [6, 20], breaks: {SHISHKIN}")
    for source in runs[0]:
        tau, half = 2e-10 * np.log(source.n), source.n // 2
        expected = np.union1d(np.linspace(0, tau, half + 1), np.linspace(tau, 1, half + 1))
        mesh = source.family.generate(source.n)
        np.testing.assert_allclose(np.unique(mesh.points[:, 0]), expected, rtol=1e-13)
    saved = {"problem": {"parameters": {"eps": "1e-5^2"}}, "mesh": section}
    assert read_families(Document(json.dumps(saved))) == (runs, section)


def test_a_polynomial_is_exact_on_stretched_cells():
    mesh = Family("zigzag", breaks={"x": [0, 1e-3, 1], "y": [1, 2, 2.1]}).generate(4)
    assert errors_on(mesh, 2, "x^2 - 3*x*y + y")[0] < 1e-10


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("breaks: {x: [0, 0.1, 0.2, 1]}", r"n = 4 .* 3 intervals .*\[0, 0.1, 0.2, 1\]"),
        ("breaks: {x: [0, n/8, 1]}", r"n = 8.*\[0, 1, 1\], do not increase"),
        ("breaks: {x: [0, 1/(n - 4), 1]}", "n = 4.*divides by zero"),
        ("breaks: {x: [0, epsilon, 1]}", "Unknown name 'epsilon'"),
        ("breaks: {x: [0, 1, n]}", "ends change with n"),
        ("breaks: {x: [0, 1 - 1e-13, 1]}", "floating point"),
        ("breaks: {z: [0, 1]}", "no axis 'z'"),
        ("breaks: {x: 1}", "ends of the intervals"),
        ("breaks: [0, 1]", "names no axis"),
        ("breaks: {x: [0, 1, 2]}, domain: unit", "runs from 0 to 1"),
        ("breaks: {x: [-1, 0.5, 1]}, domain: slit", "middle entry"),
        ("breaks: {x: [-1, 1]}, domain: disk", "needs a box"),
        ("breaks: {x: [0, 1]}, grading: 2", "Leave one out"),
    ],
)
def test_faulty_breaks_are_refused_with_their_place(keys, message):
    with pytest.raises(WgcliError, match=f"line 2, mesh.breaks.*{message}"):
        read(f"family: simplex, {keys}")


@pytest.mark.parametrize("name", ["voronoi", "hexagon", "kershaw"])
def test_families_whose_cells_would_lie_across_the_breaks_are_refused(name):
    with pytest.raises(MeshError, match="cannot take breaks along y"):
        Family(name, breaks={"y": [0, 0.1, 1]})
