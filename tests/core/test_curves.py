"""The solution on curved boundaries and interfaces, against polynomials and closed forms."""

from functools import cache

import numpy as np
import pytest

import wgcli
from tests.cases.shapes import CURVES, ball, fan, following, moved, second_order_ball
from tests.core.test_operator import elastic
from wgcli import Method, Problem, generate_mesh, measure_errors, refine, solve
from wgcli.core import (
    Operator,
    Space,
    boundary_values,
    grad,
    inner,
    interpolate,
    mass_load,
    source_load,
)

KINDS = ("dirichlet", "neumann", "robin")
ROUND_OFF = 2e-11  # The verified solve stops at 1e-11 of the solution.
# Each polynomial has its integral over the unit disk, in units of π.
POLYNOMIALS = {
    1: ("1 + x - 2*y", 1),
    2: ("x^2 + x*y - y + 1", 5 / 4),
    3: ("x^3 + x*y^2 + y^2", 1 / 4),
    4: ("x^4 - x*y^3 + y", 1 / 8),
}
GENERAL = {"reaction": 2, "convection": [1, "x"], "diffusion": [[2, 0.5], [0.5, 1]]}


def condition(kind, **data):
    return [{"on": "all", "type": kind, **data, **({"alpha": "4 + x"} if kind == "robin" else {})}]


@cache
def disk(n, family="simplex"):
    return generate_mesh(family, n, domain="disk")


def inclusion(times=0):
    mesh = following(wgcli.read_mesh(CURVES / "inclusion.json"), "r == 0.5", "r == 1")
    return refine(inclusion(times - 1)) if times else mesh


def rates(meshes, problem, method, norms=("l2", "h1")):
    errors = [measure_errors(solve(mesh, problem, method), norms) for mesh in meshes]
    step = np.log(meshes[1].n_cells / meshes[0].n_cells) / meshes[0].dim
    return [np.log(errors[0][norm] / errors[1][norm]) / step for norm in norms]


def assert_exact(solution, most=ROUND_OFF):
    errors = measure_errors(solution, ["l2", "linf", "h1", "energy", "estimator"])
    assert errors["l2"] < most
    assert max(errors.values()) < 100 * most


@pytest.mark.parametrize("family", ["simplex", "voronoi", "agglomerated"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("k", POLYNOMIALS)
def test_a_polynomial_on_the_disk_and_its_integral_are_reproduced(k, kind, family):
    exact, integral = POLYNOMIALS[k]
    u = solve(disk(4, family), Problem(exact=exact, boundary=condition(kind)), Method(k))
    assert_exact(u, 1e-12)
    assert u.integral == pytest.approx(integral * np.pi, abs=1e-12)


@pytest.mark.parametrize("solver", ["direct", "gmres"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_term_of_the_equation_is_carried_to_the_curve(kind, solver):
    """The total flux is ∫ div(a∇u − bu) = ∫ (5 − 2x − y + x − x²) over the disk."""
    problem = Problem(exact=POLYNOMIALS[2][0], boundary=condition(kind), **GENERAL)
    u = solve(disk(6, "voronoi"), problem, Method(2), solver)
    assert_exact(u)
    assert u.fluxes()["total"] == pytest.approx(4.75 * np.pi, rel=1e-10)
    np.testing.assert_allclose(u.matrix() @ u.vector(), u.rhs(), atol=1e-9)


@pytest.mark.parametrize(
    "method",
    [Method(2, 1, scheme="projected"), Method(2, scheme="stabilized"), Method(2, r="paper")],
)
def test_every_scheme_is_exact_for_a_given_condition(method):
    assert_exact(solve(disk(4), Problem(exact="1 - r^2", dirichlet=0), method))


# These data of u = exp(x) cos 2y are right on the unit circle alone.
ON_CIRCLE = "exp(cos(theta))*cos(2*sin(theta))"
FLUX = f"cos(theta)*{ON_CIRCLE} - 2*sin(theta)*exp(cos(theta))*sin(2*sin(theta))"
GIVEN = {"dirichlet": ON_CIRCLE, "neumann": FLUX, "robin": f"{FLUX} + (4 + x)*{ON_CIRCLE}"}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_given_data_on_the_disk_have_the_optimal_rates(k, kind):
    problem = Problem(exact="exp(x)*cos(2*y)", boundary=condition(kind, value=GIVEN[kind]))
    coarse = refine(disk(4))
    assert solve(coarse, problem, Method(k)).warnings == ()
    l2, h1 = rates([coarse, refine(coarse)], problem, Method(k))
    assert (l2 > k + 1 - 0.15, h1 > k - 0.15) == (True, True)


def test_flat_faces_give_the_solution_on_the_polygon():
    problem, mesh = Problem(source=4), disk(8)
    polygon = solve(following(mesh), problem, Method(3))
    flat = solve(mesh, problem, Method(3, geometry="flat"))
    assert flat.integral == polygon.integral
    assert abs(flat.integral - np.pi / 2) > 0.01


@pytest.mark.parametrize("inside", [1e-3, 1e3])
@pytest.mark.parametrize("width", [1, 1.6], ids=["circle", "ellipse"])
@pytest.mark.parametrize("k", [1, 2, 3, 4])
def test_an_interface_has_the_optimal_rates_at_either_contrast(k, width, inside):
    """With ψ = 0 on the interface, u = ψ w / a is continuous, and so is its flux."""
    level = f"((x/{width})^2 + y^2 - 0.25)"
    mesh = moved(inclusion(), lambda x: x * [width, 1])
    coarse = refine(refine(following(mesh, f"{level} == 0")))
    exact = f"{level}*exp(x/2)*cos(2*y)"
    problem = Problem(
        diffusion={"core": inside, "shell": 1}, exact={"core": f"{exact}/{inside}", "shell": exact}
    )
    l2, h1 = rates([coarse, refine(coarse)], problem, Method(k))
    assert (l2 > k + 1 - 0.15, h1 > k - 0.15) == (True, True)


@pytest.mark.parametrize("solver", ["direct", "cg"])
@pytest.mark.parametrize("inside", [1e-12, 1e12])
def test_an_extreme_contrast_keeps_its_digits(inside, solver):
    """u = 1 − r² in the shell, and 3/4 + (1/4 − r²)/a in the core."""
    problem = Problem(diffusion={"core": inside, "shell": 1}, source=4)
    u = solve(inclusion(2), problem, Method(2), solver)
    assert u.integral == pytest.approx(np.pi * (15 + 1 / inside) / 32, rel=1e-11)
    assert u.fluxes()["total"] == pytest.approx(-4 * np.pi, rel=1e-11)
    assert u.extrema()[1] == pytest.approx(0.75 + 0.25 / inside, rel=1e-10)


@pytest.mark.parametrize("sides", [["core", "shell"], ["shell", "core"]])
def test_jumps_hold_on_the_curve(sides):
    """These values are those of the exact solution on the circle r = 1/2 alone."""
    sign = 1 if sides[0] == "core" else -1
    jumps = {"jump": f"{sign}*(cos(theta)/2 - 1/4)", "flux_jump": "3*cos(theta) - 1"}
    problem = Problem(
        diffusion={"core": 3, "shell": 1},
        convection=["-y", 1],
        exact={"core": "x", "shell": "r^2"},
        interfaces=[{"between": sides, **jumps}],
    )
    u = solve(inclusion(1), problem, Method(2))
    assert u.warnings == ()
    assert_exact(u)
    np.testing.assert_allclose(u.matrix() @ u.vector(), u.rhs(), atol=1e-9)


def test_a_point_in_a_sliver_has_the_value_of_its_true_cell():
    exact = {"core": "x", "shell": "r^2"}
    u = solve(inclusion(), Problem(exact=exact, interfaces=[{"between": list(exact)}]), Method(2))
    way = np.array([np.cos(np.pi / 6), np.sin(np.pi / 6)])  # It passes the middles of two chords.
    points = np.outer([0.4, 0.49, 0.51, 0.99, 1], way)
    np.testing.assert_allclose(u.probe(points), [*points[:2, 0], 0.51**2, 0.99**2, 1], atol=1e-12)
    np.testing.assert_allclose(np.ptp(u.probe_range(points), axis=1), 0, atol=1e-12)
    with pytest.raises(wgcli.WgcliError, match="outside"):
        u.probe(1.001 * way)


def test_a_hole_is_left_out_of_probes_extrema_and_norms():
    ring = following(wgcli.read_mesh(CURVES / "thin_ring.json"), "r == 0.9", "r == 1")
    u = solve(ring, Problem(exact="r^2"), Method(2))
    assert u.extrema() == pytest.approx((0.81, 1), abs=1e-11)
    with pytest.raises(wgcli.WgcliError, match="outside"):
        u.probe([0.89 * np.cos(np.pi / 8), 0.89 * np.sin(np.pi / 8)])
    # With these data u0 = 1, so the error is r².
    problem = Problem(exact="1 + r^2", source=0, dirichlet=1)
    errors = measure_errors(solve(ring, problem, Method(2)), ["l2", "h1", "linf"])
    squares = np.pi * (1 - 0.9**6) / 3, 2 * np.pi * (1 - 0.9**4), 1
    np.testing.assert_allclose(list(errors.values()), np.sqrt(squares), rtol=1e-9)


def test_a_layer_within_the_slivers_counts_in_the_error():
    """u0 = 0 here, and ∫ |∇u|² = π (1/ε − 1/2) for u = exp((r − 1)/ε)."""
    problem = Problem(exact="exp((r - 1)/1e-4)", source=0, dirichlet=0)
    error = measure_errors(solve(disk(3), problem), ["h1"])["h1"]
    assert error == pytest.approx(np.sqrt(np.pi * (1e4 - 0.5)), rel=1e-6)


def test_the_fluxes_balance_the_true_source_on_a_coarse_mesh():
    """∫ exp(x) over the disk is 2π I₁(1), and an arc from −φ to φ has the length 2φ."""
    boundary = [
        {"on": "x > 0.3", "type": "neumann", "value": 1},
        {"on": "x < 0", "type": "neumann"},
    ]
    fluxes = solve(disk(4, "voronoi"), Problem(source="exp(x)", boundary=boundary)).fluxes()
    assert fluxes["total"] == pytest.approx(-2 * np.pi * 0.565159103992485, rel=1e-11)
    assert fluxes["x > 0.3"] == pytest.approx(2 * np.arccos(0.3), rel=1e-11)
    assert fluxes["x < 0"] == pytest.approx(0, abs=1e-15)


def test_pure_neumann_data_must_balance_on_the_true_domain():
    """u = 1/4 − r²/2 has the mean 0."""
    u = solve(disk(4), Problem(source=2, boundary=condition("neumann", value=-1)), Method(2))
    assert u.warnings == ()
    assert u.extrema() == pytest.approx((-0.25, 0.25), abs=1e-12)
    with pytest.raises(wgcli.WgcliError, match="not compatible"):
        solve(disk(4), Problem(source=2.001, boundary=condition("neumann", value=-1)))


@pytest.mark.parametrize("kind", KINDS)
def test_a_diffusion_may_vanish_on_the_curve(kind):
    problem = Problem(exact="x^2 - y", diffusion="1 - r^2", reaction=1, boundary=condition(kind))
    assert_exact(solve(disk(4), problem, Method(2)))


def test_a_callable_is_read_beyond_the_box_of_the_polygon():
    def dirichlet(x):
        return np.interp(x[0], [-2, 2], [-2, 2])

    mesh = following(fan(0.3 + np.arange(9) * 2 * np.pi / 9), "r == 1")
    assert solve(mesh, Problem(dirichlet=dirichlet)).extrema() == pytest.approx((-1, 1), abs=1e-11)


def test_a_jump_within_a_formula_is_told_to_be_written_in_pieces():
    u = solve(inclusion(1), Problem(source=1, diffusion="2 + sign(r - 0.5)"), Method(2))
    assert any("Write it in pieces" in text for text in u.warnings)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("k", [1, 3])
def test_the_estimator_follows_the_error_on_the_disk(k, kind):
    problem = Problem(exact="exp(x)*cos(2*y)", boundary=condition(kind, value=GIVEN[kind]))
    for n in (4, 16):
        errors = measure_errors(solve(disk(n), problem, Method(k)), ["h1", "estimator"])
        assert 0.6 < errors["estimator"] / errors["h1"] < 1.5


def test_a_high_degree_on_a_coarse_ball_is_solved_with_the_whole_matrix():
    """Here the flat matrix is no guide, and corrections by it do not converge."""
    problem = Problem(exact="x^2 + x*y + 1", boundary=condition("neumann"))
    u = solve(following(ball(4, 3), "r == 1"), problem, Method(4))
    assert u.solver.name == "direct"
    assert measure_errors(u, ["l2"])["l2"] < ROUND_OFF


def test_an_eigenvalue_is_that_of_the_disk_and_not_of_its_polygon():
    """The first is the square of the first zero of J₀, and the polygon's is 0.7% higher."""
    u = solve(disk(8), Problem(source=1, reaction=-1.0001 * 2.404825557695773**2), Method(4))
    assert u.figures["eigenvalue_gap"] == pytest.approx(1 / 1.0001 - 1, rel=0.01)


def test_a_dominant_reaction_leaves_the_weak_gradient_as_accurate_as_on_flat_faces():
    data = {"diffusion": 1e-10, "reaction": 1, "boundary": condition("neumann")}
    problem = Problem(exact="exp(x)*cos(2*y)", **data)
    curved, flat = (solve(disk(8), problem, Method(geometry=own)) for own in ("curved", "flat"))
    assert measure_errors(curved) == pytest.approx(measure_errors(flat), rel=0.1)


@pytest.mark.parametrize(("radius", "centre"), [(1, 1e6), (1e-8, 0)])
def test_a_disk_may_be_tiny_or_far_away(radius, centre):
    mesh = moved(disk(16), lambda x: radius * x + centre)
    mesh = following(mesh, f"(x - {centre})^2 + (y - {centre})^2 == {radius}^2")
    assert solve(mesh, Problem(exact=1)).integral == pytest.approx(np.pi * radius**2, rel=1e-9)


def sheared(x):
    return x + np.outer(x[:, 0], [0, 0, 0.4])


def capped(x):
    return x * np.column_stack([np.ones((len(x), 2)), np.sqrt(1 - (x[:, :2] ** 2).sum(axis=1) / 4)])


CYLINDER = "x^2 + y^2 == 1"
# Each solid has its volume.
SOLIDS = {
    "ball": (lambda: following(ball(2, 3), "r == 1"), 4 * np.pi / 3),
    "ball of hexahedra": (lambda: following(ball(2, 3, family="box"), "r == 1"), 4 * np.pi / 3),
    "ball with hanging nodes": (lambda: refine(SOLIDS["ball"][0](), [0, 5]), 4 * np.pi / 3),
    "slanted lids": (lambda: following(moved(ball(2, 3, 2), sheared), CYLINDER), 2 * np.pi),
    "two curves": (
        lambda: following(moved(ball(2, 3, 2), capped), CYLINDER, "x^2 + y^2 + 4*z^2 == 4"),
        2 * np.pi / 3 * (8 - 3**1.5),
    ),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("solid", SOLIDS)
@pytest.mark.filterwarnings("ignore:box n=2. round-off may reach")
def test_a_polynomial_in_a_solid_is_reproduced(solid, kind):
    """Its Laplacian is 4, so the total flux is four times the volume."""
    mesh, volume = SOLIDS[solid]
    problem = Problem(exact="x^2 + x*y - y*z + z^2", boundary=condition(kind))
    u = solve(mesh(), problem, Method(2), "direct")
    assert measure_errors(u, ["l2"])["l2"] < ROUND_OFF
    assert u.fluxes()["total"] == pytest.approx(4 * volume, rel=1e-11)


@pytest.mark.parametrize("kind", KINDS)
def test_the_flux_through_a_lid_is_that_through_the_whole_disk(kind):
    lids = [condition(kind)[0] | {"on": "z == 1"}, {"on": "z == -1", "type": "neumann"}]
    mesh = following(ball(2, 3, 2), CYLINDER)
    fluxes = solve(mesh, Problem(exact="z + x*z", boundary=lids), Method(2)).fluxes()
    assert (fluxes["z == 1"], fluxes["z == -1"]) == pytest.approx((np.pi, -np.pi), rel=1e-10)


# Each part of the unit sphere or cylinder has its area. By Archimedes, a zone's is 2π its height.
PARTS = {
    "z > 0.3": ("r == 1", 1.4 * np.pi),
    "abs(x + 2*y + 2*z) < 1.2": ("r == 1", 1.6 * np.pi),
    "z > 0.3 and x > 0": ("r == 1", 0.7 * np.pi),
    f"x > 0.3 and {CYLINDER}": (CYLINDER, 4 * np.arccos(0.3)),
    f"z > 0.3*x + 0.1 and {CYLINDER}": (CYLINDER, 1.8 * np.pi),
}


@pytest.mark.parametrize("part", PARTS)
def test_a_condition_ends_in_its_plane_on_a_curved_surface(part):
    """With `and`, a face is split beside one that is not, whose tiles must still meet its own."""
    curve, area = PARTS[part]
    mesh = following(ball(2, 3, 2 if curve == CYLINDER else 3), curve)
    mesh = refine(mesh) if "abs" in part else mesh
    given = solve(mesh, Problem(source=0, boundary=[{"on": part, "type": "neumann", "value": 1}]))
    assert given.fluxes()[part] == pytest.approx(area, rel=1e-12)
    assert not given.uncertain
    problem = Problem(exact="x^2 + x*y - z", boundary=[{"on": part, "type": "neumann"}])
    assert measure_errors(solve(mesh, problem, Method(2), "direct"), ["l2"])["l2"] < ROUND_OFF


@pytest.mark.parametrize("part", ["z > 0.9", "x^2 + y^2 < 0.36 and z > 0"])
def test_an_end_that_cannot_be_placed_marks_the_solution(part):
    problem = Problem(source=0, boundary=[{"on": part, "type": "neumann", "value": 1}])
    assert "cannot place its end" in solve(following(ball(2, 3), "r == 1"), problem).uncertain


@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize("round_axes", [3, 2], ids=["ball", "cylinder"])
def test_given_data_in_three_dimensions_have_the_optimal_rates(round_axes, k):
    """u vanishes on the round part of the boundary, where 0 is given."""
    level = " + ".join(f"{x}^2" for x in "xyz"[:round_axes])
    coarse = refine(following(ball(2, 3, round_axes), f"{level} == 1"))
    boundary = [{"on": f"{level} == 1", "type": "dirichlet", "value": 0}]
    problem = Problem(exact=f"(1 - ({level}))*exp(x/2 + z/2)", boundary=boundary)
    l2, h1 = rates([coarse, refine(coarse)], problem, Method(k))
    assert (l2 > k + 1 - 0.15, h1 > k - 0.15) == (True, True)


@pytest.mark.parametrize("dim", [2, 3])
def test_second_order_cells_give_one_domain_on_every_level(tmp_path, dim):
    mesh = wgcli.read_mesh(second_order_ball(tmp_path / "ball.msh", 4 if dim == 2 else 2, dim))
    problem = Problem(exact="1 + x*y", boundary=[{"on": "x > 0.3", "type": "neumann"}])
    coarse, fine = (solve(own, problem, Method(2)) for own in (mesh, refine(mesh)))
    assert measure_errors(coarse, ["l2"])["l2"] + measure_errors(fine, ["l2"])["l2"] < ROUND_OFF
    assert coarse.integral == pytest.approx(fine.integral, rel=1e-11)
    if dim == 2:  # Archimedes: each parabola adds 2/3 of its chord times its height.
        chords = mesh.face_measures[mesh.boundary_faces]
        area = mesh.cell_measures.sum() + 2 / 3 * chords @ (1 - np.sqrt(1 - chords**2 / 4))
        assert solve(mesh, Problem(exact=1)).integral == pytest.approx(area, rel=1e-13)


@pytest.mark.parametrize("kind", KINDS)
def test_another_equation_gets_the_curves_from_its_form(kind):
    u = elastic(disk(4), Method(2), exact=["x^2 - y", "x*y + 1"], boundary=condition(kind))
    assert max(measure_errors(u, ["l2", "h1"]).values()) < 1e-10


def test_a_time_step_gets_the_curves_from_its_form():
    """Backward Euler is exact for u = t (1 − r²), which solves ∂u/∂t − Δu = 1 − r² + 4t."""

    def cap(x):
        return 1 - x[0] ** 2 - x[1] ** 2

    space, dt = Space(disk(4), Method(2)), 0.1
    step = Operator(space, lambda u, v: inner(u, v, 1 / dt) + inner(grad(u), grad(v)))
    u, zero = interpolate(space, lambda x: 0), boundary_values(space, lambda x: 0)
    for t in (dt, 2 * dt):
        u = step.solve(source_load(space, lambda x, t=t: cap(x) + 4 * t) + mass_load(u) / dt, zero)
    assert u.distance(interpolate(space, lambda x: 2 * dt * cap(x))) < 1e-13


@pytest.mark.parametrize(
    ("angles", "curve", "expected"),
    [
        ([0, 2.6, 4.4], "r == 1", r"too coarse for the curve r == 1 near \(0.07"),
        (np.arange(8) * np.pi / 4, "r == 1 + 0.6*sin(8*theta)", "too coarse for the curve"),
        (np.arange(8) * np.pi / 4, "(r - 1)*(x + 0.3*y - 0.9) == 0", "crosses itself|too coarse"),
        (np.arange(8) * np.pi / 4, "(x^2 + y^2 - 1)*(x - 1) == 0", r"crosses itself near \(1, 0\)"),
    ],
)
def test_a_curve_that_the_faces_cannot_stand_for_is_refused_with_the_place(angles, curve, expected):
    mesh = following(fan(np.array(angles)), curve)
    with pytest.raises(wgcli.WgcliError, match=expected):
        solve(mesh)
    assert solve(mesh, method=Method(geometry="flat")).integral == pytest.approx(0, abs=1)
