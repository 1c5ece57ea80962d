"""f, ∇u and the boundary data that follow from the exact solution."""

from concurrent.futures import ThreadPoolExecutor

import mpmath
import numpy as np
import pytest

from tests.problem.helpers import generated, interior, on_faces, value_of
from wgcli.equations.problem import Problem, default_problem
from wgcli.errors import ExpressionError
from wgcli.formulas.vocabulary import SMOOTH

ONE_CELL = np.array([0])


def l_shape():
    return generated(domain="l-shape")


def around_the_corner(mesh, radii):
    """Points in the cell of the second quadrant that touches the origin."""
    x, _ = interior(mesh)
    distances = np.abs(x[0] + 0.01).sum(axis=1) + np.abs(x[1] - 0.01).sum(axis=1)
    cell = np.where((x[0] < 0).all(axis=1) & (x[1] > 0).all(axis=1), distances, 1e9).argmin()
    points = [radii * np.cos(2.0), radii * np.sin(2.0)]
    return np.array(points)[:, None], np.array([cell])


@pytest.mark.parametrize("name", [*SMOOTH, "cbrt"])
def test_derivatives_agree_with_high_precision_differences(name):
    shift = 1.25 if name == "acosh" else 0.25
    data = Problem(exact=f"x*{name}({shift} + x*y^2/2)").on(generated(n=1))

    def u(x, y):
        return x * getattr(mpmath, name)(shift + x * y**2 / 2)

    point = np.reshape([0.3, 0.7], (2, 1, 1))
    value, gradient = data.exact_with_gradient(point, ONE_CELL)
    found = [value.item(), *gradient.ravel(), data.source(point, ONE_CELL).item()]
    *first, xx, yy = (
        float(mpmath.diff(u, (0.3, 0.7), order))
        for order in [(0, 0), (1, 0), (0, 1), (2, 0), (0, 2)]
    )
    np.testing.assert_allclose(found, [*first, -xx - yy], rtol=1e-13)


@pytest.mark.parametrize("dim", [1, 2, 3, 5])
def test_the_default_solution_is_an_eigenfunction(dim):
    mesh = generated(n=2, dim=dim)
    x, cells = interior(mesh)
    source = default_problem(dim).on(mesh).source(x, cells)
    np.testing.assert_allclose(source, dim * np.pi**2 * np.sin(np.pi * x).prod(axis=0), rtol=1e-14)


def test_sine_and_cosine_from_one_tangent_are_accurate():
    data = Problem(exact="sin(x)").on(generated(n=1, dim=1))
    rng, quarters = np.random.default_rng(0), np.pi / 2 * np.arange(-200, 200)
    x = np.concatenate([rng.uniform(-1e4, 1e4, 10**5), quarters, 10.0 ** -np.arange(300)])
    sine, (cosine,) = data.exact_with_gradient(x[None, None], ONE_CELL)
    # The sine keeps its relative accuracy; the cosine is within a few roundings of 1.
    np.testing.assert_allclose(sine[0], np.sin(x), rtol=1e-15)
    np.testing.assert_allclose(cosine[0], np.cos(x), rtol=0, atol=6e-16)


def test_source_and_boundary_data_with_a_full_tensor():
    mesh = generated()
    data = Problem(
        exact="x^2*y",
        diffusion=[["2 + x", "y"], ["y", 3]],
        reaction="x",
        boundary=[
            {"on": "x == 1", "type": "neumann"},
            {"on": "y == 0", "type": "robin", "alpha": 5},
            {"on": "y == 1", "type": "robin", "alpha": "1 + x"},
        ],
    ).on(mesh)
    # By hand: a∇u = (4xy + 3x²y, 2xy² + 3x²).
    (x, y), cells = points = interior(mesh)
    np.testing.assert_allclose(data.source(*points), -4 * y - 10 * x * y + x**3 * y, rtol=1e-14)
    np.testing.assert_allclose(
        data.coefficients["diffusion"](*points), [[2 + x, y], [y, 3 + 0 * x]]
    )
    assert data.coefficients["diffusion"].varies and len(cells) == 16
    by_hand = [
        lambda x, y: 7 * y,
        lambda x, y: -3 * x**2,
        lambda x, y: 2 * x + 3 * x**2 + (1 + x) * x**2,
        lambda x, y: 0 * y,
    ]
    for part, expected in zip(data.boundary, by_hand, strict=True):
        where, values = on_faces(mesh, part)
        np.testing.assert_allclose(values, expected(*where), atol=1e-14)


@pytest.mark.parametrize(
    ("text", "dim"),
    [
        ("r^(2/3)*sin(2*theta/3)", 2),
        ("3*r^(2/3)*cos(2/3*(theta - pi/4)) + r^(4/3)*sin(4*theta/3) + x", 2),
        ("sqrt(r)*(sin(theta/2) - 2*cos(theta/2))", 2),
        ("r^0.1234567*sin(0.1234567*theta)", 2),
        ("r^(pi/5)*sin(pi*theta/5)", 2),
        ("(x^2 + y^2)^(1/3)*sin(2/3*(atan2(y - x, -x - y) + 1))", 3),
        ("z*hypot(x, y)^(2/3)*sin(2*theta/3)", 3),
    ],
)
def test_harmonic_corner_functions_have_no_source_at_all(text, dim):
    problem = Problem(exact=text)
    assert problem.derived(dim)["f"] == "0"
    if dim == 2:
        points = around_the_corner(l_shape(), np.logspace(-14, -2))
        assert not problem.on(l_shape()).source(*points).any()


@pytest.mark.parametrize("text", ["r^(2/3)*sin(theta)", "r^(2/3)*sin(2*theta/3)^2", "r*theta"])
def test_other_polar_functions_keep_their_source(text):
    r, t = 0.01, 2.0
    by_hand = {
        "r^(2/3)*sin(theta)": 5 / 9 * r ** (-4 / 3) * np.sin(t),
        "r^(2/3)*sin(2*theta/3)^2": -(r ** (-4 / 3))
        * (4 / 9 * np.sin(2 * t / 3) ** 2 + 8 / 9 * np.cos(4 * t / 3)),
        "r*theta": -t / r,
    }
    found = Problem(exact=text).on(l_shape()).source(*around_the_corner(l_shape(), np.array([r])))
    assert found.item() == pytest.approx(by_hand[text], rel=1e-13)


def test_a_cut_off_corner_function_is_accurate_up_to_the_corner():
    """Δ((1 − r²)H) = −(4 + 8/3)H, which is 1e-24 of H's second derivatives at r = 1e-12."""
    radii = np.logspace(-12, -2)
    data = Problem(exact="(1 - r^2)*r^(2/3)*sin(2*theta/3)").on(l_shape())
    found = data.source(*around_the_corner(l_shape(), radii))[0]
    np.testing.assert_allclose(found, 20 / 3 * radii ** (2 / 3) * np.sin(4 / 3), rtol=1e-13)


@pytest.mark.parametrize("text", ["r^(2/3)*sin(2*theta/3)", "r^2*log(r)", "x*y/r"])
def test_the_value_at_the_corner_is_zero(text):
    data = Problem(exact=text).on(l_shape())
    assert data.exact(*around_the_corner(l_shape(), np.zeros(1))).item() == 0


def test_theta_runs_from_one_side_of_the_notch_to_the_other():
    mesh = l_shape()
    (part,) = Problem(exact="theta").on(mesh).boundary
    (x, y), values = on_faces(mesh, part)
    np.testing.assert_allclose(values[(y == 0) & (x > 0)], 0, atol=1e-15)
    np.testing.assert_allclose(values[(x == 0) & (y < 0)], 1.5 * np.pi)


@pytest.mark.parametrize("family", ["box", "zigzag"])
@pytest.mark.parametrize(
    "text",
    [
        "abs(x - 0.5)",
        "abs(x - 0.3)*y",
        "sin(3*x) + 1e-7*abs(x - y)",
        "max(x, y)",
        "min(r, 0.6)",
        "sign(x - 0.4)",
        "heaviside(y - 0.5)*(y - 0.5)",
        "sqrt((x - 0.4)^2)",
        "sqrt(abs(x - 0.4))",
        "atan(1/(x - 0.3))",
        "atan2(y - 0.45, x - 2)",
    ],
)
def test_a_delta_function_in_the_source_is_refused(text, family):
    with pytest.raises(ExpressionError, match=r"jumps by .* at \(.*delta function"):
        Problem(exact=text).on(generated(family))


@pytest.mark.parametrize(
    "text",
    [
        "abs(x - 0.5)^3",
        "abs(x - 0.3)^1.5",
        "(x - 0.3)*abs(x - 0.3)",
        "sign(x - 0.5)*(x - 0.5)^2",
        "max(0, 0.6 - r)^2.5",
        "heaviside(0.6 - r)*exp(-1/(0.36 - r^2))",
        "sin(x - 0.3)/(x - 0.3)",
        "abs(x - 2) + abs(x) + abs(y - 1)",
        "r",
    ],
)
def test_kinks_that_are_mild_or_outside_the_domain_are_accepted(text):
    mesh = generated()
    data = Problem(exact=text).on(mesh)
    x, cells = interior(mesh)
    step = 1e-6 * np.eye(2)[:, :, None, None]
    differences = sum(
        data.exact_with_gradient(x + step[i], cells)[1][i]
        - data.exact_with_gradient(x - step[i], cells)[1][i]
        for i in range(2)
    )
    np.testing.assert_allclose(data.source(x, cells), -differences / 2e-6, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("text", "family", "n", "options"),
    [
        ("r^(2/3)*sin(2*theta/3)", "agglomerated", 64, {"domain": "l-shape", "grading": 5}),
        ("r^(2/3)*sin(theta)", "box", 3, {"domain": ((-1, 1), (-1, 1))}),
        ("r^0.1*cos(2*theta)", "simplex", 3, {"domain": ((-1, 1), (-1, 1))}),
    ],
)
def test_a_singular_point_is_not_taken_for_a_jump(text, family, n, options):
    assert not Problem(exact=text).on(generated(family, n, **options)).warnings


def test_a_kink_on_the_boundary_is_seen_from_inside():
    mesh = generated()
    problem = Problem(exact="abs(x) + 3*abs(x - 1)", boundary=[{"on": "all", "type": "neumann"}])
    (part,) = problem.on(mesh).boundary
    np.testing.assert_allclose(on_faces(mesh, part)[1], -2 * mesh.face_normals[part.faces, 0])


def test_a_kink_may_balance_a_jump_in_the_diffusion():
    diffusion = "2 + sign(x - 0.5)"
    assert (
        not Problem(exact="max(x - 0.5, 0) + 3*min(x - 0.5, 0)", diffusion=diffusion)
        .on(generated())
        .warnings
    )
    with pytest.raises(ExpressionError, match=r"flux .* jumps by 2 "):
        Problem(exact="x", diffusion=diffusion).on(generated())


def test_the_cut_of_theta_may_not_cross_the_domain():
    with pytest.raises(ExpressionError, match="theta jumps on the ray"):
        Problem(exact="r^(2/3)*sin(2*theta/3)").on(generated(domain=((-1, 1), (-1, 1))))


@pytest.mark.parametrize("text", ["1/x", "log(r)", "sqrt(x - 2)", "asin(2*x)", "exp(1000*x)"])
def test_values_that_are_not_finite_or_real_are_refused_with_the_point(text):
    with pytest.raises(ExpressionError, match=r"not finite or not real at \(\S+, \S+\)"):
        Problem(exact=text).on(generated())


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    "text", ["log(hypot(x, y))", "1/hypot(x - 0.3, y - 0.4)", "log(x^2 - x + 0.25 + y^2)"]
)
def test_a_point_source_is_found_inside_a_cell(text, dim):
    problem = Problem(exact=text)
    with pytest.raises(ExpressionError, match=r"not finite at \((0, 0|0.3, 0.4|0.5, 0)[,)]"):
        problem.on(generated(n=3, dim=dim, domain=((-1, 1.2),) * dim))
    assert not problem.on(generated(n=3, dim=dim, domain=((0.6, 1.2),) * dim)).warnings


@pytest.mark.skipif(np.finfo(np.longdouble).maxexp <= 1024, reason="no wider floating point here")
def test_a_steep_layer_may_overflow_on_the_way_to_a_finite_value():
    mesh = generated()
    (x, _), cells = points = interior(mesh, 50)
    source = Problem(exact="1/(1 + exp(2000*(0.5 - x)))").on(mesh).source(*points)
    t = np.tanh(1000 * (x - 0.5))
    np.testing.assert_allclose(source, 1e6 * t * (1 - t**2), atol=1e-7)
    assert source.shape == (len(cells), 50)


def test_threads_do_not_share_temporaries():
    data = Problem(exact="sin(x*y)*exp(x)/(2 + cos(y))").on(generated(n=1))
    chunks = list(np.random.default_rng(0).random((16, 2, 1, 30_000)))
    serial = [data.source(x, ONE_CELL) for x in chunks]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(data.source, chunks, [ONE_CELL] * 16)), serial)


def test_removable_singularities_take_their_limit_or_are_refused():
    assert value_of("x*log(x)", 0, 0.5) == 0
    assert value_of("sin(x)/x", 0, 0.5) == pytest.approx(1, rel=1e-15)
    assert value_of("x^1.5", -1e-9, 0.5) == pytest.approx(0, abs=1e-10)
    assert value_of("(1 - cos(x))/x^2", 0, 0.5) == pytest.approx(0.5)  # near 0 it rounds to 0
    assert value_of("(x - sin(x))/x^3", 0, 0.5) == pytest.approx(1 / 6)
    assert value_of("x*y/r^1.9", 0, 0) == 0
    for unbounded in ("log(x)", "log(-log(x))", "x^-0.01", "sin(1/x)", "sqrt(x - 1)", "exp(1/x)"):
        with pytest.raises(ExpressionError, match="not finite or not real"):
            value_of(unbounded, 0, 0.5)


def test_the_derived_text_can_be_read_back():
    problem = Problem(exact="r^3*theta*abs(x + 1)^2.123456", diffusion="exp(y)", reaction=2)
    mesh = generated()
    again = Problem(source=problem.derived(2)["f"]).on(mesh)
    x, cells = interior(mesh)
    np.testing.assert_allclose(again.source(x, cells), problem.on(mesh).source(x, cells), 1e-11)


@pytest.mark.parametrize(
    ("exact", "dim", "expected"),
    [
        ("sqrt(x^2 - x + 0.25)", 1, r"jumps by 2 at \(0.5\)"),
        ("sqrt(x^2 - 2*x*y + y^2)", 3, "jumps by 2.83"),  # |x − y| has slope √2 on either side
        ("sqrt(1 - cos(7*x))", 2, "jumps by 9.9"),  # √2 |sin(7x/2)|
        ("asin(4*x/(1 + 4*x^2))", 2, r"jumps by 4 at \(0.5,"),
        ("1/(x^2 - 0.94*x + 0.2209)", 2, r"not finite at \(0.47,"),
        ("1/(x - 0.3)^2", 2, r"not finite at \(0.3,"),
        ("tan(2*x)", 2, r"not finite at \(0.785398,"),
    ],
)
def test_hidden_kinks_and_poles_are_refused(exact, dim, expected):
    with pytest.raises(ExpressionError, match=expected):
        Problem(exact=exact).on(generated(n=3, dim=dim))


@pytest.mark.parametrize(
    "exact",
    [
        "hypot(x - 0.4, y - 0.4)",
        "sqrt((x - 0.4)^2 + (y - 0.4)^4)",
        "(1 - cos(7*x))^1.5",
        "sqrt((x - 0.3)^2 + 1e-12)",
        "sin(x - 0.4)^2/(1 - cos(x - 0.4))",
    ],
)
@pytest.mark.parametrize("dim", [2, 3])
def test_a_double_zero_with_no_kink_is_accepted(exact, dim):
    assert Problem(exact=exact).on(generated(n=3, dim=dim)).warnings == ()
