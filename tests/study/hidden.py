"""Random problems whose solution is known, posed once with it and once from their data alone.

    python -m tests.study.hidden 0 500

runs that range of seeds, and prints each estimate that is neither within 20% nor marked.
"""

import sys
from dataclasses import dataclass, field

import numpy as np
import sympy
from sympy import Rational, atan2, cos, exp, sin, sqrt, tanh

import wgcli

FAMILIES = {
    1: ["box"],
    2: ["box", "simplex", "zigzag", "voronoi", "hexagon", "u-shape", "hanging", "kershaw"],
    3: ["box", "simplex", "dented"],
}
LEVELS = {1: [[4, 8, 16], [3, 5, 12]], 2: [[2, 4, 8], [3, 6], [5, 8]], 3: [[2, 4], [2, 3]]}


@dataclass
class Case:
    """−div(a∇u) + b·∇u + cu = f on the unit box, before its units are changed."""

    u: sympy.Expr
    a: sympy.Expr = sympy.S.One
    b: list = field(default_factory=list)
    c: sympy.Expr = sympy.S.Zero
    source: sympy.Expr | None = None  # if it is not to be derived from the others


def number(rng, low, high):
    """With three digits, so that the formulas' text is exact."""
    return Rational(f"{rng.uniform(low, high):.3g}")


def magnitude(rng, low, high):
    return Rational(f"{10 ** rng.uniform(low, high):.2g}")


def wave(rng, x):
    first, second = (sum(number(rng, -3, 3) * axis for axis in x) for _ in range(2))
    return sin(first + number(rng, 0, 3)) * exp(second / 3) + number(rng, -1, 1)


def smooth(rng, x):
    """With any of the terms, and a diffusion that may be negligible, but with no layer."""
    case = Case(wave(rng, x), a=rng.choice([sympy.S.One, 2 + sin(3 * x[0] + x[-1]), exp(2 * x[0])]))
    if rng.random() < 0.4:
        case.c = 1 + x[0] * number(rng, 0, 2)
    if rng.random() < 0.3:
        case.b = [number(rng, 0.5, 2) * rng.choice([-1, 1]) for _ in x]
    if case.b or case.c:
        case.a *= magnitude(rng, -10, 0)
    return case


def contrast(rng, x):
    """Two materials, which meet on the faces of some meshes and within the cells of others."""
    place, ratio = rng.choice([Rational(1, 2), number(rng, 0.2, 0.8)]), magnitude(rng, -8, 8)
    a = sympy.Piecewise((1, x[0] < place), (ratio, True))
    potential = (x[0] - place) * wave(rng, x)
    u = sympy.Piecewise((potential, x[0] < place), (potential / ratio, True))
    return Case(u, a, source=-sum(potential.diff(axis, 2) for axis in x))


def inner_layer(rng, x):
    across = x[0] + rng.choice([0, number(rng, -0.4, 0.4)]) * x[-1] - number(rng, 0.3, 0.6)
    return Case(wave(rng, x) + magnitude(rng, -3, 0) * tanh(across / magnitude(rng, -4, -1)))


def peak(rng, x):
    square = sum((axis - number(rng, 0.1, 0.9)) ** 2 for axis in x)
    return Case(wave(rng, x) + magnitude(rng, -2, 1) * exp(-square / magnitude(rng, -4, -1) ** 2))


def boundary_layer(rng, x):
    """Of a reaction or at an outflow, and from far thinner than a cell to about as wide."""
    width, outer, height = magnitude(rng, -6, -1), wave(rng, x), magnitude(rng, -2, 0)
    u = outer + height * exp(-x[0] / width) * (2 + sin(2 * x[-1]) * int(len(x) > 1))
    if rng.random() < 0.5:
        return Case(u, a=width**2, c=sympy.S.One)
    return Case(u, a=width, b=[-1, *[number(rng, 0.3, 1) for _ in x[1:]]])


def corner(rng, x):
    power = number(rng, 0.1, 0.9)
    if len(x) == 1:
        return Case(x[0] ** (1 + power) + wave(rng, x))
    singular = sqrt(x[0] ** 2 + x[1] ** 2) ** power * cos(power * atan2(x[1], x[0]) + 1)
    regular = wave(rng, x) * magnitude(rng, -2, 0)
    return Case(singular + regular, source=-sum(regular.diff(axis, 2) for axis in x))


def laminate(rng, x):
    """Many thin sheets, or one thin barrier. The flux across them is smooth."""
    if rng.random() < 0.5:
        depth, frequency = number(rng, 0.05, 0.95), magnitude(rng, 1, 3)
        potential = x[0] + depth * sin(frequency * x[0]) / frequency
    else:
        width, place = magnitude(rng, -4, -2), number(rng, 0.2, 0.8)
        potential = x[0] + magnitude(rng, -2, 0) * tanh((x[0] - place) / width)
    return Case(
        sin(potential + number(rng, 0, 1)) + x[-1] ** 2 * int(len(x) > 1), 1 / potential.diff(x[0])
    )


def bare_layer(rng, x):
    """One that no datum but the boundary values hints at. Its height may be 0."""
    width, outer = magnitude(rng, -8, -3), wave(rng, x)
    u = outer + magnitude(rng, -3, 0) * int(rng.random() < 0.6) * exp(-x[0] / width)
    laplacian = sum(outer.diff(axis, 2) for axis in x)
    if rng.random() < 0.4:
        return Case(u, a=width**2, c=sympy.S.One, source=outer - width**2 * laplacian)
    b = [-1, *[number(rng, 0.3, 1) for _ in x[1:]]]
    along = sum(own * outer.diff(axis) for own, axis in zip(b, x, strict=True))
    return Case(u, a=width, b=b, source=along - width * laplacian)


KINDS = [smooth, contrast, inner_layer, peak, boundary_layer, corner, laminate, bare_layer]


def text(expression):
    if isinstance(expression, sympy.Piecewise):
        (first, where), (second, _) = expression.args
        return {str(where): str(first), "else": str(second)}
    return str(expression)


def configs(kind, seed, dim=None):
    """The study with the exact solution, and the same one without it."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    dim = dim or int(rng.choice([1, 2, 3], p=[0.25, 0.65, 0.1]))
    x = sympy.symbols("x y z", real=True)[:dim]
    case = kind(rng, x)
    source = case.source
    if source is None:
        source = case.c * case.u - sum((case.a * case.u.diff(axis)).diff(axis) for axis in x)
        source += sum(b * case.u.diff(axis) for b, axis in zip(case.b, x, strict=False))
    length, height, weight = (Rational(10) ** int(rng.integers(-4, 5)) for _ in range(3))

    def in_units(expression, factor):
        moved = sympy.sympify(expression).subs({axis: axis / length for axis in x})
        return text(sympy.piecewise_fold(moved * factor))

    problem = {"diffusion": in_units(case.a, weight * length**2)}
    if case.c:
        problem["reaction"] = in_units(case.c, weight)
    if case.b:
        problem["convection"] = [in_units(b, weight * length) for b in case.b]
    mesh = {"family": str(rng.choice(FAMILIES[dim])), "dim": dim}
    mesh |= {"levels": LEVELS[dim][rng.integers(len(LEVELS[dim]))]}
    mesh |= {"domain": [[0, float(length)]] * dim}
    if mesh["family"] in ("hanging", "kershaw"):
        mesh["levels"] = [4, 8]
    config = {"mesh": mesh, "method": {"k": int(rng.integers(1, 4 if dim < 3 else 3))}}
    config["norms"] = ["l2", "h1", *(["linf"] if rng.random() < 0.25 else [])]
    u, f = in_units(case.u, height), in_units(source, height * weight)
    return (
        config | {"problem": problem | {"exact": u}},
        config | {"problem": problem | {"source": f, "dirichlet": u}},
    )


def compared(known, hidden):
    """For each level and norm: the estimate, its accuracy, whether it is marked, and the truth."""
    (truths,), (estimates,) = (wgcli.run_study(config)["runs"] for config in (known, hidden))
    assert truths["status"] == estimates["status"] == "done", (truths, estimates)
    return [
        (value, level["error_accuracy"][norm], norm in level["uncertain"], truth["errors"][norm])
        for level, truth in zip(estimates["levels"], truths["levels"], strict=True)
        for norm, value in level["errors"].items()
        if norm not in truth["uncertain"] and truth["errors"][norm] > truth["floors"][norm]
    ]


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        kind = KINDS[seed % len(KINDS)]
        for value, _, is_marked, truth in compared(*configs(kind, seed)):
            if (kind is smooth) if is_marked else abs(value - truth) > 0.2 * truth:
                print(f"{kind.__name__}, seed {seed}: {value:.3g}{'?' * is_marked} for {truth:.3g}")
