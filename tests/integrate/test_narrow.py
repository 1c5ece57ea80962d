"""Data narrower than a cell, against their integrals in closed form."""

from math import asinh, atan, cos, factorial, gamma, log, pi, sqrt

import numpy as np
import pytest

import wgcli
from tests.solving import family_mesh
from wgcli.drivers.steady import solve
from wgcli.equations.problem import Problem
from wgcli.errors import ExpressionError
from wgcli.measure.error_integrals import measure_errors
from wgcli.method import Method

MESHES = [
    ("box", 5, 1),
    *((name, 4, 2) for name in ("simplex", "box", "zigzag", "hexagon", "voronoi", "agglomerated")),
    *((name, 2, 3) for name in ("simplex", "voronoi", "dented")),
]


def solved(mesh, k=1, **data):
    return solve(mesh, Problem(**data).on(mesh), Method(k))


def total_source(mesh, source):
    solution = solved(mesh, source=source)
    return -solution.fluxes()["total"], solution.uncertain


def drawn(kind, dim, rng):
    """A width, a problem and its figures. No cell resolves it, so its errors are its norms."""
    eps, axes = 10 ** rng.uniform(-7, -5.3), "xyz"[:dim]
    centre = rng.uniform(0.35, 0.65, dim)
    normal = rng.permutation(np.append(1, rng.uniform(-0.25, 0.25, dim - 1)))
    area = np.linalg.norm(normal)  # of the plane within the box, of which it meets 2d − 2 sides
    across = "+".join(
        f"{n / area}*({x} - {c})" for n, x, c in zip(normal, axes, centre, strict=True)
    )
    square = "+".join(f"({x} - {c})^2" for x, c in zip(axes, centre, strict=True))
    ball, bell = pi ** (dim / 2) / gamma(dim / 2 + 1), (pi / 2) ** (dim / 2) * eps**dim
    ridge, thin = area * sqrt(pi / 2), {"diffusion": eps**2, "reaction": 1}
    return eps, *{
        "front": ({"exact": f"tanh(({across})/{eps})"}, {"h1": sqrt(4 * area / 3 / eps)}),
        "ring": (
            {"exact": f"tanh((sqrt({square}) - 0.3)/{eps})"},
            {"h1": sqrt(4 * dim * ball * 0.3 ** (dim - 1) / 3 / eps)},
        ),
        "ridge": (
            {"exact": f"exp(-(({across})/{eps})^2)", **thin},
            {"l2": sqrt(ridge * eps), "h1": sqrt(ridge / eps)},
        ),
        "layers": (
            {"exact": "*".join(f"(1 - exp(-{x}/{eps}))" for x in axes[:2]), **thin},
            {"h1": sqrt(min(dim, 2) / 2 / eps)},
        ),
        "peak": (
            {"exact": f"exp(-({square})/{eps}^2)"},
            {"l2": sqrt(bell), "h1": sqrt(dim * bell) / eps},
        ),
        "spot": ({"source": {f"{square} < {eps}^2": 1, "else": 0}}, {"solution": ball * eps**dim}),
        "slab": (
            {"source": {f"abs({across}) < {eps}": 1, "else": 0}},
            {"solution": 2 * eps * area},
        ),
    }[kind]


def check_drawn(kind, family, n, dim, seed):
    rng = np.random.default_rng([seed, dim, *map(ord, kind + family)])
    eps, data, figures = drawn(kind, dim, rng)
    solution = solved(family_mesh(family, n, dim), int(rng.integers(1, 5 - max(dim, 2))), **data)
    found, marks = {"solution": -solution.fluxes()["total"]}, {"solution": solution.uncertain}
    if "exact" in data:
        errors = measure_errors(solution, ["l2", "h1"])
        found, marks = errors.values, errors.uncertain
    assert eps < 1e-6 or not any(marks.values())
    for name, value in figures.items():
        assert marks.get(name) or found[name] == pytest.approx(value, rel=1e-3)


KINDS = ["front", "ridge", "layers", "peak", "spot", "slab"]
RINGS = [mesh for mesh in MESHES if mesh[2] < 3] + [("dented", 1, 3)]  # a sphere takes seconds


@pytest.mark.parametrize(
    ("kind", "family", "n", "dim"),
    [(kind, *mesh) for kind in KINDS for mesh in MESHES] + [("ring", *mesh) for mesh in RINGS],
)
def test_a_feature_of_random_place_direction_and_width_is_right_or_marked(kind, family, n, dim):
    check_drawn(kind, family, n, dim, seed=0)


def where(condition, value=1):
    return {condition: value, "else": 0}


@pytest.mark.parametrize("family", ["simplex", "voronoi"])
@pytest.mark.parametrize(
    ("source", "total"),
    [
        ("x^-0.99", 100),
        ("abs(x - 0.3)^-0.9", 10 * (0.3**0.1 + 0.7**0.1)),
        ("abs(x - y)^-0.5", 8 / 3),
        ("x^-0.9 + x^-0.8", 15),
        ("(x*y)^-0.5", 4),
        ("(x*y)^-0.7", 1 / 0.3**2),
        ("1/sqrt(x*(1 - x)*y*(1 - y))", pi**2),
        ("log(x)*log(y)", 1),
        ("1/sqrt(exp(x) - 1)", 2 * atan(sqrt(np.e - 1))),
        ("1/r", 2 * asinh(1)),
        (where("hypot(x - .31, y - .47) < .2", "hypot(x - .31, y - .47)^-1.9"), 20 * pi * 0.2**0.1),
        # Within the tolerance of a side, a line of faces or a vertex:
        (where("x < 1e-7"), 1e-7),
        (where("0.5 < x < 0.5000001"), 1e-7),
        ({"x < 0.5": 0, "x < 0.5000001": 1, "else": 0}, 1e-7),
        (where("hypot(x - 0.5, y - 0.5) < 1e-7"), pi * 1e-14),
        (where("abs(x - 0.3) + abs(y - 0.4) < 1e-4"), 2e-8),
        (where("(x - 0.3)^4 + (y - 0.4)^4 < 1e-24"), 4e-12 * gamma(1.25) ** 2 / gamma(1.5)),
        (where("hypot(x - 0.5, y - 0.5) < 0.25"), pi / 16),
        (where("y < 0.5 + 0.1*sin(14*pi*x)"), 0.5),
        (where("sin(10*pi*x)*sin(10*pi*y) > 0"), 0.5),
        (where("0 < atan2(y - 0.4, x - 0.45) < 1 and hypot(x - 0.45, y - 0.4) < 0.3"), 0.045),
        ("heaviside(1e-6 - hypot(x - 0.3, y - 0.4))", pi * 1e-12),
        ("1e-6/((x - 0.3)^2 + 1e-12)", atan(3e5) + atan(7e5)),
        ("exp((x - 0.3)/1e-7)/(1 + exp((x - 0.3)/1e-7))", 0.7),
        ("exp(-1/1e-6)*exp(x/1e-6)", 1e-6),
        ("x^1000", 1 / 1001),
        ("exp(-((x - 0.3)/1e-6)^2 - ((y - 0.5)/0.05)^2)", pi * 5e-8),
        ("sech((y - 0.5 - 0.1*sin(7*x))/1e-6)^2", 2e-6),
        ("exp(-x*y/1e-5)", 1e-5 * (log(1e5) + np.euler_gamma)),
        ("exp(-y/sqrt(1e-10*x))", 2e-5 / 3),
        ("exp(-((theta - 0.5)/1e-5)^2)", sqrt(pi) * 1e-5 / 2 / cos(0.5) ** 2),
    ],
    ids=str,
)
def test_the_flux_is_the_integral_of_the_source(source, total, family):
    assert total_source(family_mesh(family, 4), source) == (pytest.approx(total, rel=5e-6), "")


def test_a_singular_line_crosses_polyhedra():
    found = total_source(family_mesh("voronoi", 2, 3, domain=[[-1, 1]] * 3), "1/hypot(x, y)")
    assert found == (pytest.approx(16 * asinh(1), rel=5e-6), "")


@pytest.mark.parametrize(
    "source", ["1/x", "1/(x - 0.3)", "1/(x*y)", "hypot(x - 0.3, y - 0.4)^-2", "1/(x^4 + y^4)"]
)
def test_a_source_with_no_integral_is_refused(source):
    with pytest.raises(ExpressionError, match="diverge at a singularity of source"):
        total_source(family_mesh("voronoi", 3), source)


@pytest.mark.parametrize(
    ("data", "named"),
    [
        ({"source": "(x*y)^-0.9"}, r"source '(x*y)^-0.9' is too rough or too narrow near ("),
        ({"source": "heaviside(sin(1e5*x))"}, "has too many layers or jumps"),
        ({"source": 1, "reaction": "heaviside(sin(1e5*x))"}, "the reaction are not resolved"),
    ],
)
def test_what_is_not_resolved_is_marked_with_the_datum_and_fails_the_check(data, named):
    results = wgcli.run_study({"problem": data, "mesh": {"family": "box", "levels": [1, 2]}})
    level = results["runs"][0]["levels"][-1]
    assert named in level["uncertain"]["h1"] and named in level["uncertain"]["solution"]
    assert level["rates"]["h1"] is None and not results["verdict"]["passed"]


PEAK = "exp(-((x - 0.3)/1e-6)^2)/1e-6"


@pytest.mark.parametrize("family", ["simplex", "voronoi"])
def test_narrow_coefficients_and_boundary_data_have_their_whole_weight(family):
    mesh, insulated = family_mesh(family, 3), {"on": "all", "type": "neumann"}
    spot = "exp(-1e12*((x - 0.3)^2 + (y - 0.4)^2))*1e12"
    # What goes in is taken up at one point: f |Ω| = u(point) ∫c, and likewise for alpha.
    solution = solved(mesh, source=1, reaction=spot, boundary=[insulated])
    assert solution.probe([[0.3, 0.4]])[0] == pytest.approx(1 / pi, rel=1e-6)
    robin = {"on": "y == 0", "type": "robin", "alpha": PEAK}
    one, two = (
        solved(mesh, diffusion=a, source=1, boundary=[robin, insulated]).integral
        for a in (1e3, 2e3)
    )
    assert 2 * two - one == pytest.approx(1 / sqrt(pi), rel=1e-7)  # u less its part in 1/a
    solution = solved(mesh, boundary=[{"on": "y == 0", "type": "neumann", "value": PEAK}])
    assert solution.fluxes()["y == 0"] == pytest.approx(sqrt(pi), rel=1e-7)
    solution = solved(mesh, dirichlet=where("abs(x - 0.3) < 1e-7 and y < 0.5"))
    bottom = mesh.boundary_faces
    assert mesh.face_measures[bottom] @ solution.face_values[bottom, 0] == pytest.approx(2e-7)


def test_a_thin_conducting_sheet_carries_its_flux():
    """u = x solves it for any a(y), and the flux through x = 1 is ∫a dy."""
    ends = [{"on": "x == 1", "type": "dirichlet"}, {"on": "y == 0 or y == 1", "type": "neumann"}]
    sheet = f"1 + {PEAK.replace('(x', '(y')}"
    solution = solved(family_mesh("box", 3), exact="x", diffusion=sheet, boundary=ends)
    assert solution.fluxes()["x == 1"] == pytest.approx(1 + sqrt(pi), rel=1e-9)


def series(level, first, step=1, sign=1):
    """The sum of sign^j level^(step j)/(first + step j)!."""
    terms = ((sign**j / factorial(first + step * j), step * j) for j in range(20 // step))
    return "(" + " + ".join(f"({c})*({level})^{n}" for c, n in terms) + ")"


@pytest.mark.parametrize(
    ("exact", "same"),
    [
        ("sin(x - 0.3)/(x - 0.3)", series("x - 0.3", 1, 2, -1)),
        ("(1 - cos(x))/x^2", series("x", 2, 2, -1)),
        ("(1 - cos(r))/r^2", series("r", 2, 2, -1)),
        ("(exp(x) - 1)/x", series("x", 1)),
        ("x/(exp(x) - 1)", "1/" + series("x", 1)),
        ("sin(20*x)/sin(10*x)", "2*cos(10*x)"),
        ("(1 - cos(x*y))/x^2", "y^2*" + series("x*y", 2, 2, -1)),
        ("1 + (exp(x + y) - exp(y))/x/100", f"1 + exp(y)*{series('x', 1)}/100"),
        ("(sin(x) - sin(y))/(x - y)", "cos((x + y)/2)*" + series("(x - y)/2", 1, 2, -1)),
    ],
    ids=lambda text: text[:32],
)
def test_a_removable_pole_gives_the_table_of_its_series(exact, same):
    mesh, k = family_mesh("simplex", 8), 1 if "(x - y)" in exact else 2
    first, second = (measure_errors(solved(mesh, k, exact=u), ["l2", "h1"]) for u in (exact, same))
    assert first.values == pytest.approx(second.values, rel=2e-6) and not first.uncertain


@pytest.mark.parametrize(
    ("exact", "same"),
    [
        ("sinh(x/eps)/sinh(1/eps)", "exp((x - 1)/eps)"),
        ("(exp(x/eps) - 1)/(exp(1/eps) - 1)", "exp((x - 1)/eps)"),
        ("(exp(s) - exp(-s))/(exp(s) + exp(-s))", "tanh(s)"),
        ("2/(1 + exp(-2*s)) - 1", "tanh(s)"),
    ],
)
def test_two_ways_to_write_a_solution_give_one_table(exact, same):
    mesh, names = family_mesh("zigzag", 3), {"eps": 1e-6, "s": "(x - 0.3)/eps"}
    first, second = (
        measure_errors(solved(mesh, 2, exact=u, parameters=names), ["l2", "h1"])
        for u in (exact, same)
    )
    assert first.values == pytest.approx(second.values, rel=1e-4) and not first.uncertain
