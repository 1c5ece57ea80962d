"""Interfaces: their faces, their jumps and their signs."""

import numpy as np
import pytest
import yaml

from tests.mesh.samples import face_centroids
from tests.problem.helpers import generated, inclusion, with_names
from wgcli import refine
from wgcli.equations.problem import Problem
from wgcli.errors import ExpressionError

HALVES = [{"between": ["x < 0.5", "else"]}]


def jumps(mesh, interface, flip=False):
    """The centres of its faces, and both jumps there. With `flip`, from their second cells."""
    x, normals = (
        a[interface.faces].T[:, :, None] for a in (face_centroids(mesh), mesh.face_normals)
    )
    one, two = mesh.face_cells[interface.faces].T
    place = (x, two, -normals, one) if flip else (x, one, normals, two)
    return x[:, :, 0], interface.jump(*place)[:, 0], interface.flux_jump(*place)[:, 0]


@pytest.mark.parametrize("flip", [False, True])
@pytest.mark.parametrize(
    ("sides", "sign"),
    [
        (["soft", "hard rock"], 1),
        (["else", "x < 0.5"], -1),
        (["x > 0.5", "else"], -1),
        (["x < 0.5", "x > 0.25"], 1),
    ],
)
def test_derived_jumps_take_each_cell_s_own_pieces(sides, sign, flip):
    mesh = with_names(generated("simplex"))
    data = Problem(
        exact={"soft": "x*y", "else": "x^2 + 1"},
        diffusion={"x < 0.5": [[2, 1], [1, 3]], "y < 0.5": 10, "else": 20},
        interfaces=[{"between": sides}],
    ).on(mesh)
    (interface,) = data.interfaces
    (x, y), jump, flux_jump = jumps(mesh, interface, flip)
    np.testing.assert_allclose(x, [0.5] * 4)
    np.testing.assert_allclose(jump, sign * (y / 2 - 1.25))
    np.testing.assert_allclose(flux_jump, 2 * y + 0.5 - np.where(y < 0.5, 10, 20))
    assert np.isin(interface.cells, mesh.regions["soft" if sign > 0 else "hard rock"]).all()
    assert data.warnings == ()
    assert min(interface.sizes) >= 1.25


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
def test_written_jumps_have_the_normal_from_a_into_b(dim):
    mesh = generated(n=2, dim=dim)
    entry = {"between": ["x > 0.5", "else"], "jump": "g*nx", "flux_jump": lambda x: x[0]}
    (interface,) = Problem(interfaces=[entry], parameters={"g": 3}).on(mesh).interfaces
    assert len(interface.faces) == 2 ** (dim - 1)
    for flip in (False, True):
        np.testing.assert_allclose(np.transpose(jumps(mesh, interface, flip)[1:]) / [-3, 0.5], 1)


@pytest.mark.parametrize(
    "given",
    [
        {"exact": "abs(x - 0.5) + sign(x - 0.5)"},
        {"exact": "x + sign(x - 0.5)", "diffusion": "2 + sign(x - 0.5)"},
        {
            "exact": lambda x, y: np.where(x < 0.5, -0.5 - x, 0.5 + x),
            "gradient": lambda x, y: [np.where(x < 0.5, -1, 1), 0],
            "source": 0,
        },
    ],
)
def test_a_kink_may_lie_on_an_interface(given):
    data = Problem(**given, interfaces=HALVES).on(generated())
    np.testing.assert_allclose(jumps(generated(), data.interfaces[0])[1:], -2)
    assert data.warnings == ()


@pytest.mark.parametrize(
    ("exact", "side", "mesh"),
    [
        ("abs(x - 0.5)", "x < 0.5 and y < 0.5", generated),
        ("abs(x - 0.51)", "x < 0.5", generated),
        ("abs(x - 0.5) + abs(y - 0.5)", "x < 0.5", generated),
        ("sign(x^2 + y^2 - 0.25)", "r < 0.5", inclusion),  # which jumps beside the flat faces
    ],
)
def test_a_kink_elsewhere_is_refused(exact, side, mesh):
    with pytest.raises(ExpressionError, match=r"delta function.*problem\.interfaces"):
        Problem(exact=exact, interfaces=[{"between": [side, "else"]}]).on(mesh())


def test_a_kink_on_a_curve_counts_in_the_cells_that_it_crosses():
    """The circle lies outside its polygon."""
    kink, between = "abs(x^2 + y^2 - 0.25)", [{"between": [1, 2]}]
    assert Problem(exact={1: kink, 2: "100*r^2"}, interfaces=between).on(inclusion()).warnings == ()
    for given in ({"exact": {1: "100*r^2", 2: kink}}, {"exact": kink, "diffusion": {1: 1, 2: 9}}):
        with pytest.raises(ExpressionError, match="delta function"):
            Problem(**given, interfaces=between).on(inclusion())


def test_the_warning_of_a_jump_gives_the_entries_that_end_it():
    given = {"exact": {"x < 0.25": "y", "max(x, y) < 0.5": 2, "else": "x"}}
    (warning,) = Problem(**given).on(generated()).warnings
    entries = yaml.safe_load(warning.partition("add to problem.interfaces: ")[2])
    data = Problem(**given, interfaces=entries).on(generated())
    assert data.warnings == ()
    faces = np.concatenate([interface.faces for interface in data.interfaces])
    assert len(faces) == len(set(faces)) >= 7
    assert len(Problem(**given, interfaces=entries[:-1]).on(generated()).warnings) == 1


@pytest.mark.parametrize("sides", [[1, 2], ["r < 0.5", "else"]])
@pytest.mark.parametrize(
    ("written", "count"),
    [
        ({"jump": "1/4 - x", "flux_jump": "1 - 2*x"}, 0),
        ({"flux_jump": "2*x*nx + 2*y*ny - nx"}, 0),
        ({"jump": "x - 1/4"}, 1),
        ({"jump": "0.251 - x", "flux_jump": "1.3 - 2*x"}, 2),
    ],
)
def test_written_jumps_are_compared_on_the_curve(sides, written, count):
    problem = Problem(exact={"1": "r^2", "2": "x"}, interfaces=[{"between": sides, **written}])
    assert len(problem.on(inclusion(48)).warnings) == count


def test_both_cells_of_a_face_have_the_features_of_either():
    mesh, exact = generated(), {"x < 0.5": "tanh((y - 0.3)/1e-5)", "else": 0}
    (interface,) = Problem(exact=exact, interfaces=HALVES).on(mesh).interfaces
    (feature,), (_, y) = interface.jump.features, jumps(mesh, interface)[0]
    assert feature.present[mesh.face_cells[interface.faces]].all()
    np.testing.assert_array_equal(
        feature.narrow[mesh.face_cells[interface.faces]].T, [y == 0.375] * 2
    )


def test_the_first_entry_takes_a_face():
    part = {"between": ["x < 0.5 and y < 0.5", "x > 0.5"], "jump": 1}
    data = Problem(interfaces=[part, *HALVES, *HALVES]).on(generated())
    assert [len(interface.faces) for interface in data.interfaces] == [2, 2]
    assert ["shares faces" in data.warnings[0], "no effect" in data.warnings[1]] == [True, True]


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"between": ["x < 0.3", "else"]}, r"mesh\.breaks.*mesh\.curves"),
        ({"between": ["x < 0.5 and y < 0.3", "x > 0.5"]}, "does not follow"),
        ({"between": ["hypot(x - 0.3, y - 0.4) < 0.01", "else"]}, "does not follow"),
        ({"between": ["x < 0.25", "x > 0.5"]}, "share no face"),
        ({"between": ["x == 0.5", "else"]}, r"\[x < 0.5, else\]"),
        ({"between": ["soft", "soft"]}, "same side twice"),
        ({"between": ["else", "rest"]}, "Only one side"),
        ({"between": ["sofft", "else"]}, "Did you mean 'soft'"),
        ({"between": "x < 0.5"}, "two sides"),
        ({"jump": 1}, "'between' is missing"),
        ({**HALVES[0], "fluxjump": 1}, "Did you mean 'flux_jump'"),
    ],
)
def test_what_is_no_interface_is_refused(entry, message):
    with pytest.raises(ExpressionError, match=message):
        Problem(interfaces=[entry]).on(with_names(generated()))


def test_a_side_may_cut_cells_away_from_the_other():
    problem = Problem(interfaces=[{"between": ["0.1 < x < 0.5", "x > 0.5"]}])
    assert len(problem.on(generated()).interfaces[0].faces) == 4


def test_regions_keep_their_interface_under_local_refinement():
    mesh = refine(inclusion(), marked=inclusion().regions["1"][:3])
    problem = Problem(interfaces=[{"between": [2, 1]}])
    lengths = [m.face_measures[problem.on(m).interfaces[0].faces] for m in (inclusion(), mesh)]
    assert len(lengths[1]) > len(lengths[0])
    assert lengths[1].sum() == pytest.approx(lengths[0].sum())
