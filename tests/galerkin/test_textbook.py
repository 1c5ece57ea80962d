"""The general equation against a second implementation that shares no code with the package.

It loops over polygons, uses plain monomials, integrates polynomials by a signed fan, and solves
the uncondensed system densely. All data are polynomials, so both sides integrate exactly.
"""

import numpy as np
import pytest
from numpy.polynomial.legendre import leggauss

from tests.galerkin.support import family_mesh
from wgcli.galerkin.method import Method
from wgcli.galerkin.solve import solve
from wgcli.problem import Problem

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


def textbook(mesh, k, q, r, scheme, tensor):
    """u0 at each cell's vertex average. Robin on x = 0, Neumann on y = 0, else Dirichlet."""
    n_0, psi = (k + 1) * (k + 2) // 2, T ** np.arange(q + 1)[:, None]
    project = np.linalg.solve(psi * W @ psi.T, psi * W)
    loops = mesh.cell_vertices.tolist()
    sides = [[tuple(sorted(e)) for e in zip(v, v[1:] + v[:1], strict=True)] for v in loops]
    edges = sorted({edge for own in sides for edge in own})
    size = len(loops) * n_0 + len(edges) * (q + 1)
    matrix, load, fixed = np.zeros((size, size)), np.zeros(size), {}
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
        matrix += v0.T * (weights * (1 + x * y)) @ v0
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
    problem = Problem(
        source="3 + x^2*y",
        dirichlet="x^3 - x*y",
        diffusion=diffusion[0],
        reaction="1 + x*y",
        boundary=[
            {"on": "x == 0", "type": "robin", "alpha": "2 + y", "value": "y^2"},
            {"on": "y == 0", "type": "neumann", "value": "1 - x"},
        ],
    )
    solution = solve(mesh, problem.on(mesh), Method(k, q, r, scheme), share=share)
    centres = np.array([mesh.points[loop].mean(axis=0) for loop in mesh.cell_vertices.tolist()])
    found = solution.values(centres.T[:, :, None], np.arange(mesh.n_cells))[:, 0]
    # The monomials of the second implementation lose a few digits.
    np.testing.assert_allclose(
        found, textbook(mesh, k, q, r, scheme, diffusion[1]), rtol=0, atol=1e-10
    )
