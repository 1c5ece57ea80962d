"""Solutions that are known but not given: each digit that a table prints of them is right."""

from fractions import Fraction
from itertools import pairwise

import numpy as np
import pytest

import wgcli
from wgcli.report.tabular.columns import value_text

FAMILIES = {
    1: ["box"],
    2: ["simplex", "box", "zigzag", "u-shape", "hanging"],
    3: ["simplex", "box"],
}
LAYERS = 4


class Laminate:
    """Layers across x, each with its own diffusion and source, solved in rational numbers.

    u is quadratic in each layer, so k = 2 reproduces it. Each end is held, cooled or insulated.
    """

    def __init__(self, random):
        def number(least, most):
            return Fraction(float(f"{10 ** random.uniform(least, most):.3g}"))

        self.length, unit, size = number(-6, 4), number(-14, 6), number(-6, 7)
        contrast = random.choice([0, 3, 6, 9, 12])
        self.a = [unit * number(0, contrast) for _ in range(LAYERS)]
        self.a[random.integers(LAYERS)], self.a[random.integers(LAYERS)] = unit, unit * 10**contrast
        self.a = [Fraction(float(a)) for a in self.a]
        flux = min(self.a) * size / self.length
        self.f = [Fraction(float(flux / self.length * number(-1, 1))) for _ in self.a]
        self.f = [f * int(random.choice([0, 1, 1])) for f in self.f]
        offset = size * number(0, 4) * int(random.integers(2))
        self.ends = []
        for kind in random.choice(["dirichlet", "robin"]), random.choice(list(CONDITIONS)):
            alpha = Fraction(float(flux / size * number(-7, 3))) * (kind == "robin")
            value = offset + size * number(-1, 0)
            value = {"dirichlet": value, "robin": alpha * value, "neumann": flux}[kind]
            self.ends.append((str(kind), alpha, Fraction(float(value))))
        self.start = self._start()

    def _at(self, x, start):
        """u and a u' at x, and ∫u up to there, from the first two at 0."""
        (u, flux), integral = start, 0
        for index, (a, f) in enumerate(zip(self.a, self.f, strict=True)):
            t = min(max(x - index * self.length / LAYERS, 0), self.length / LAYERS)
            integral += u * t + flux * t**2 / (2 * a) - f * t**3 / (6 * a)
            u, flux = u + flux * t / a - f * t**2 / (2 * a), flux - f * t
        return u, flux, integral

    def _start(self):
        def misses(start):
            states = [(start[0], -start[1]), self._at(self.length, start)[:2]]
            return [
                CONDITIONS[kind](u, outward, alpha) - value
                for (kind, alpha, value), (u, outward) in zip(self.ends, states, strict=True)
            ]

        p, q = misses((0, 0))
        (a, c), (b, d) = ([x - p, y - q] for x, y in map(misses, [(1, 0), (0, 1)]))
        return (b * q - d * p) / (a * d - b * c), (c * p - a * q) / (a * d - b * c)

    def at(self, x):
        return self._at(Fraction(x), self.start)

    def extrema(self):
        places = [self.length * index / LAYERS for index in range(LAYERS + 1)]
        for f, (left, right) in zip(self.f, list(pairwise(places)), strict=True):
            if f:
                places.append(min(max(left + self.at(left)[1] / f, left), right))
        values = [self.at(x)[0] for x in places]
        return min(values), max(values)

    def problem(self):
        length = float(self.length)
        selectors = [f"x < {length * (index + 1) / LAYERS!r}" for index in range(LAYERS - 1)]
        diffusion, source = (
            dict(zip([*selectors, "else"], map(float, values), strict=True))
            for values in (self.a, self.f)
        )
        boundary = [
            {"on": f"x == {x!r}", "type": kind, "value": float(value)}
            | ({"alpha": float(alpha)} if alpha else {})
            for x, (kind, alpha, value) in zip((0, length), self.ends, strict=True)
        ]
        return {"diffusion": diffusion, "source": source, "boundary": boundary}


CONDITIONS = {
    "dirichlet": lambda u, outward, alpha: u,
    "robin": lambda u, outward, alpha: outward + alpha * u,
    "neumann": lambda u, outward, alpha: outward,
}


def assert_right(level, found, true, kind, largest):
    """To a unit of the last digit, trailing zeros included. Eight digits of the largest remain."""
    text, accuracy = value_text(level, found, kind), level["accuracy"][kind]
    unit = 10 ** np.ceil(np.log10(max(2 * accuracy, 1e-10 * abs(float(true)), 1e-300)))
    assert abs(float(text) - float(true)) <= unit, (kind, text, float(true))
    assert accuracy <= 1e-8 * float(largest)


@pytest.mark.parametrize("seed", range(40))
def test_every_digit_of_a_laminate_is_right_under_any_contrast_and_units(seed):
    random = np.random.default_rng(seed)
    truth, dim = Laminate(random), int(random.choice([1, 2, 2, 2, 3]))
    length, problem = float(truth.length), truth.problem()
    width = length * float(random.choice([1, 1, 0.1, 1e-3]))
    family, n = str(random.choice(FAMILIES[dim])), LAYERS * (1 if dim == 3 else 2)
    domain = [[0, length]] + [[0, width]] * (dim - 1)
    problem["boundary"] += [{"on": "all", "type": "neumann"}] * (dim > 1)
    solver = str(random.choice(["auto", "cg", "gmres"])) if width == length else "auto"
    config = {
        "problem": problem,
        "mesh": {"family": family, "dim": dim, "domain": domain, "levels": [n]},
        "method": {"k": 2},
        "norms": ["estimator"],
        "solver": solver,
    }
    level = wgcli.run_study(config)["runs"][0]["levels"][0]
    assert "solution" not in level["uncertain"]

    section, extrema = Fraction(width) ** (dim - 1), truth.extrema()
    size, (_, last, integral) = max(map(abs, extrema)), truth.at(length)
    assert_right(level, level["integral"], integral * section, "integral", size * length * section)
    for name, value in zip(("min", "max"), extrema, strict=True):
        assert_right(level, level[name], value, "values", size)
    outward = -truth.start[1] * section, last * section
    fluxes = {"x == 0": outward[0], f"x == {length!r}": outward[1], "total": sum(outward)}
    # The flux through a cooled end is a difference, g − alpha u, which may cancel.
    cooling = [1e-6 * alpha * size * section for _, alpha, _ in truth.ends]
    for name, flux in fluxes.items():
        assert_right(
            level, level["fluxes"][name], flux, "fluxes", max(*map(abs, outward), *cooling)
        )

    mesh = wgcli.generate_mesh(family, n, dim, domain=domain)
    solution = wgcli.solve(mesh, wgcli.Problem(**problem), wgcli.Method(2), solver)
    point = random.random(dim) * ([length] + [width] * (dim - 1))
    assert_right(level, float(solution.probe(point)), truth.at(point[0])[0], "values", size)


@pytest.mark.parametrize("seed", range(12))
def test_no_printed_digit_depends_on_the_rules_for_the_data(seed):
    """Layers in the source, the diffusion and the boundary data, against a rule of degree 50."""
    random = np.random.default_rng(seed)
    width, place = 10 ** random.uniform(-1.9, -0.5), random.uniform(0.2, 0.8)
    problem = [
        {"source": f"exp(-x/{width})*sin(pi*y)/{width}^2", "dirichlet": f"exp(-y/{width})"},
        {"source": 1, "diffusion": f"2 + tanh((x - {place})/{3 * width})"},
        {"source": f"exp(-((x - {place})^2 + (y - 0.4)^2)/{3 * width}^2)", "reaction": "exp(5*x)"},
    ][seed % 3]
    mesh = {"family": str(random.choice(["simplex", "box"])), "levels": [8]}
    config = {"problem": problem, "mesh": mesh, "norms": ["estimator"]}
    level, truth = (
        wgcli.run_study(config | {"method": method})["runs"][0]["levels"][0]
        for method in ({}, {"quadrature": 50})
    )
    assert not level["uncertain"]
    size = max(abs(truth["min"]), abs(truth["max"]))
    for name, kind in {"integral": "integral", "min": "values", "max": "values"}.items():
        assert_right(level, level[name], truth[name], kind, size)
    flux = truth["fluxes"]["total"]
    assert_right(level, level["fluxes"]["total"], flux, "fluxes", max(abs(flux), size))
