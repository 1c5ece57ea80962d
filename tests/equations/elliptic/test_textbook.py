"""The general equation against a second implementation that shares no code with the package.

It loops over polygons, uses plain monomials, integrates polynomials by a signed fan, and solves
the uncondensed system densely. All data are polynomials, so both sides integrate exactly. An edge
is cut at the roots of b·n.
"""

import numpy as np
import pytest
from numpy.polynomial.legendre import leggauss

from tests.solving import family_mesh
from wgcli.drivers.steady import solve
from wgcli.equations.problem import Problem
from wgcli.method import Method

T, W = (leggauss(9)[0] + 1) / 2, leggauss(9)[1] / 2


def monomials(points, degree, dx=0, dy=0):
    x, y = points.T
    powers = [(i, n - i) for n in range(degree + 1) for i in range(n + 1)]
    return np.array([i**dx * j**dy * x ** max(i - dx, 0) * y ** max(j - dy, 0) for i, j in powers])


def cell_rule(loop):
    s, t = (a.ravel()[:, None] for a in np.meshgrid(T, T))
    points, weights = [], []
    for b, c in zip(loop[1:-1] - loop[0], loop[2:] - loop[0], strict=True):
        points.append(loop[0] + s * (b + t * (c - b)))
        weights.append(np.outer(W, W).ravel() * s[:, 0] * (b[0] * c[1] - b[1] * c[0]))
    return np.concatenate(points), np.concatenate(weights)


def upwind_rule(a, b, normal, flow):
    """Places on the edge from a to b, and weights times b·n, which is at most cubic."""

    def across(t):
        return normal @ np.array(np.broadcast_arrays(*flow(*(a + t[:, None] * (b - a)).T), t)[:2])

    roots = np.polynomial.Polynomial.fit(T, across(T), 3).trim(1e-12).roots()
    ends = np.array([0, *sorted(t.real for t in roots if 0 < t.real < 1), 1])
    places = (ends[:-1, None] + np.diff(ends)[:, None] * T).ravel()
    return places, np.outer(np.diff(ends), W).ravel() * np.linalg.norm(b - a) * across(places)


def textbook(mesh, k, q, r, scheme, tensor, flow=lambda x, y: (0, 0), shift=0, jumps=False):
    """u0 at each cell's vertex average. Robin on x = 0, Neumann on y = 0, else Dirichlet.

    The reaction is 1 + xy + shift. With `jumps`, u falls by 1 + y³ at x = 1/2, and its flux by y.
    """
    n_0, psi = (k + 1) * (k + 2) // 2, T ** np.arange(q + 1)[:, None]
    project = np.linalg.solve(psi * W @ psi.T, psi * W)
    loops = mesh.cell_vertices.tolist()
    sides = [[tuple(sorted(e)) for e in zip(v, v[1:] + v[:1], strict=True)] for v in loops]
    edges = sorted({edge for own in sides for edge in own})
    size = len(loops) * n_0 + len(edges) * (q + 1) + 1
    matrix, load, fixed = np.zeros((size, size)), np.zeros(size), {size - 1: 1.0}
    for cell, loop in enumerate(loops):
        corners = mesh.points[loop]
        centre, h = corners.mean(axis=0), np.linalg.norm(corners[:, None] - corners, axis=2).max()
        points, weights = cell_rule(corners)
        (x, y), inner = points.T, np.eye(size)[cell * n_0 : (cell + 1) * n_0]
        phi, v0 = monomials(points - centre, r), monomials(points - centre, k).T @ inner
        right = [
            phi * weights @ monomials(points - centre, k, *d).T @ inner
            for d in np.eye(2, dtype=int)
        ]
        for start, edge in zip(loop, sides[cell], strict=True):
            a, b = mesh.points[list(edge)]
            line, length = a + T[:, None] * (b - a), np.linalg.norm(b - a)
            normal = (1 if start == edge[0] else -1) * np.array([b[1] - a[1], a[0] - b[0]]) / length
            unknowns = len(loops) * n_0 + edges.index(edge) * (q + 1) + np.arange(q + 1)
            vb, trace = psi.T @ np.eye(size)[unknowns], monomials(line - centre, k).T @ inner
            gap = np.zeros((q + 1, size))  # what this cell adds to vb, by a last unknown that is 1
            if jumps and a[0] == b[0] == 0.5 > centre[0]:
                gap[:, -1] = project @ (1 + line[:, 1] ** 3)
                load += length * vb.T @ (W * line[:, 1])
                vb = vb + psi.T @ gap
            places, flows = upwind_rule(a, b, normal, flow)
            inside = monomials(a + places[:, None] * (b - a) - centre, k).T @ inner
            outside = places[:, None] ** np.arange(q + 1) @ (np.eye(size)[unknowns] + gap)
            matrix += inside.T * np.maximum(-flows, 0) @ (inside - outside)
            matrix += outside.T * np.maximum(flows, 0) @ (outside - inside)
            jump = vb - (trace if scheme == "auto-stabilized" else psi.T @ project @ trace)
            for i in range(2):
                right[i] += normal[i] * length * monomials(line - centre, r) * W @ jump
            if scheme == "stabilized":
                matrix += np.trace(tensor(0.0, 0.0)) / 2 * length / h * jump.T * W @ jump
            s, t = line.T
            if not s.any():
                matrix += length * vb.T * (W * (2 + t)) @ vb
                load += length * vb.T @ (W * t**2)
            elif not t.any():
                load += length * vb.T @ (W * (1 - s))
            elif sum(edge in own for own in sides) == 1:
                fixed |= dict(zip(unknowns, project @ (s**3 - s * t), strict=True))
        weak = [phi.T @ np.linalg.solve(phi * weights @ phi.T, part) for part in right]
        for i, j in np.ndindex(2, 2):
            matrix += weak[i].T * (weights * tensor(x, y)[i][j]) @ weak[j]
        matrix += v0.T * (weights * (1 + x * y + shift)) @ v0
        for speed, d in zip(flow(x, y), np.eye(2, dtype=int), strict=True):
            matrix += v0.T * (weights * speed) @ monomials(points - centre, k, *d).T @ inner
        load += v0.T @ (weights * (3 + x**2 * y))
    for unknown, value in fixed.items():
        matrix[unknown], load[unknown] = np.eye(size)[unknown], value
    return np.linalg.solve(matrix, load)[: len(loops) * n_0 : n_0]


VARIABLE = [["2+x^2", "x*y"], ["x*y", "1+y"]], lambda x, y: [[2 + x**2, x * y], [x * y, 1 + y]]
CONSTANT = [[3, 1], [1, 2]], lambda x, y: [[3, 1], [1, 2]]


@pytest.mark.parametrize("share", [True, False])
@pytest.mark.parametrize("family", ["simplex", "zigzag"])
@pytest.mark.parametrize(
    ("k", "q", "r", "scheme", "diffusion"),
    [
        (1, 1, 2, "auto-stabilized", VARIABLE),
        (2, 1, 4, "auto-stabilized", VARIABLE),
        (2, 2, 3, "auto-stabilized", CONSTANT),
        (2, 1, 3, "projected", VARIABLE),
        (1, 1, 0, "stabilized", CONSTANT),
        (3, 2, 2, "stabilized", CONSTANT),
    ],
)
def test_the_general_equation(family, k, q, r, scheme, diffusion, share):
    mesh = family_mesh(family, 2)
    found = centre_values(mesh, Method(k, q, r, scheme), share, diffusion=diffusion[0])
    # The monomials of the second implementation lose a few digits.
    np.testing.assert_allclose(
        found, textbook(mesh, k, q, r, scheme, diffusion[1]), rtol=0, atol=1e-10
    )


def centre_values(mesh, method, share=True, reaction="1 + x*y", **more):
    problem = Problem(
        source="3 + x^2*y",
        dirichlet="x^3 - x*y",
        reaction=reaction,
        boundary=[
            {"on": "x == 0", "type": "robin", "alpha": "2 + y", "value": "y^2"},
            {"on": "y == 0", "type": "neumann", "value": "1 - x"},
        ],
        **more,
    )
    solution = solve(mesh, problem.on(mesh), method, share=share)
    centres = np.array([mesh.points[loop].mean(axis=0) for loop in mesh.cell_vertices.tolist()])
    return solution.values(centres.T[:, :, None], np.arange(mesh.n_cells))[:, 0]


FAINT = 1e-3, lambda x, y: [[1e-3, 0], [0, 1e-3]]
STILL = [0, 0], lambda x, y: (0, 0)
STRAIGHT = [-2, -1], lambda x, y: (-2, -1)
# It turns within edges, and twice within those of the first row on x = 1/2.
WINDING = (
    ["9*(y - 0.1)*(y - 0.35)", "x^3 - 0.2"],
    lambda x, y: (9 * (y - 0.1) * (y - 0.35), x**3 - 0.2),
)


@pytest.mark.parametrize("family", ["box", "zigzag"])
@pytest.mark.parametrize(
    ("method", "diffusion", "flow", "shift", "jumps"),
    [
        ((1, 1, 2, "auto-stabilized"), FAINT, STRAIGHT, 0, False),
        ((2, 2, 3, "auto-stabilized"), FAINT, WINDING, 0, False),
        ((2, 1, 3, "projected"), VARIABLE, WINDING, -40, True),
        ((2, 2, 1, "stabilized"), CONSTANT, STRAIGHT, 0, True),
        ((2, 2, 3, "auto-stabilized"), VARIABLE, STILL, 0, True),
        ((1, 1, 2, "auto-stabilized"), CONSTANT, STILL, -900, False),  # past a cell's eigenvalue
    ],
)
def test_convection_a_negative_reaction_and_jumps(family, method, diffusion, flow, shift, jumps):
    mesh = family_mesh(family, 2)
    interface = {"between": ["x < 0.5", "else"], "jump": "1 + y^3", "flux_jump": "y"}
    data = {"diffusion": diffusion[0], "convection": flow[0], "interfaces": [interface] * jumps}
    found = centre_values(mesh, Method(*method), reaction=f"1 + x*y + ({shift})", **data)
    expected = textbook(mesh, *method, diffusion[1], flow[1], shift, jumps)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9 * np.abs(expected).max())
