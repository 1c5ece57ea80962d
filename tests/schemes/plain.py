"""Each scheme straight from its definition, on polygons, in monomials and with no condensation.

It shares no code with wgcli, and takes from a mesh only its points and each cell's loop. The data
must be polynomials, since a fan of signed triangles may reach outside a non-convex cell.
"""

import numpy as np
import sympy
from numpy.polynomial.legendre import leggauss, legvander
from scipy.sparse import coo_array
from scipy.sparse.linalg import spsolve

X, Y = sympy.symbols("x y")
T, W = (leggauss(12)[0] + 1) / 2, leggauss(12)[1] / 2


def function(expression):
    compiled = sympy.lambdify((X, Y), expression)
    return lambda p: compiled(*p.T) + 0 * p[:, 0]


class Cell:
    def __init__(self, corners, loop, q):
        self.centre = corners.mean(axis=0)
        self.h = np.linalg.norm(corners[:, None] - corners, axis=2).max()
        s, t = (own.ravel() for own in np.meshgrid(T, T))
        points, weights, self.edges = [], [], []
        for i, (a, b) in enumerate(zip(corners, np.roll(corners, -1, axis=0), strict=True)):
            u, v = a - self.centre, b - self.centre
            points.append(self.centre + s[:, None] * (u + t[:, None] * (v - u)))
            weights.append(np.outer(W, W).ravel() * s * (u[0] * v[1] - u[1] * v[0]))
            ends, length = (loop[i], loop[(i + 1) % len(loop)]), np.linalg.norm(b - a)
            psi = legvander(2 * (T if ends[0] < ends[1] else 1 - T) - 1, q)
            normal = np.array([b[1] - a[1], a[0] - b[0]]) / length
            self.edges.append((frozenset(ends), a + np.outer(T, b - a), W * length, normal, psi))
        self.points, self.weights = np.concatenate(points), np.concatenate(weights)

    def powers(self, p, degree, dx=0, dy=0):
        """The scaled monomials, or their first derivatives, as columns."""
        x, y = ((p - self.centre) / self.h).T
        pairs = [(n - j, j) for n in range(degree + 1) for j in range(n + 1)]
        columns = [i**dx * j**dy * x ** max(i - dx, 0) * y ** max(j - dy, 0) for i, j in pairs]
        return np.array(columns).T / self.h ** (dx + dy)

    def slopes(self, p, degree):
        return np.array([self.powers(p, degree, 1, 0), self.powers(p, degree, 0, 1)])

    def vectors(self, p, degree):
        return np.kron(np.eye(2)[:, None], self.powers(p, degree))

    def raviart_thomas(self, p, k):
        radial = (p - self.centre).T[:, :, None] * self.powers(p, k)[:, -k - 1 :]
        return np.concatenate([self.vectors(p, k), radial], axis=2)

    def dot(self, one, other):
        return np.einsum("m,...ma,...mb->...ab", self.weights, one, other).reshape(
            -1, one.shape[-1], other.shape[-1]
        ).sum(axis=0)  # fmt: skip


def on_edge(weights, psi, values):
    """The coefficients of Q_b."""
    return np.linalg.solve(psi.T * weights @ psi, psi.T * weights @ values)


def local_forms(cell, k, q, r, scheme, a, stabilization):
    """The gradient at the cell's points, the stabilizer's matrix, and the values' polynomial."""
    p, n_0 = cell.points, (k + 1) * (k + 2) // 2
    unknowns = np.eye(n_0 + len(cell.edges) * (q + 1))
    v0, vb = unknowns[:n_0], unknowns[n_0:].reshape(len(cell.edges), q + 1, -1)

    def moments(fields):
        """(∇v0, φ) + <vb − v0, φ·n> for the fields φ."""
        total = cell.dot(fields(p), cell.slopes(p, k) @ v0)
        for (_, at, weights, normal, psi), own in zip(cell.edges, vb, strict=True):
            trace = cell.powers(at, k) @ v0
            trace = psi @ on_edge(weights, psi, trace) if scheme == "stabilized" else trace
            total += np.tensordot(normal, fields(at), 1).T * weights @ (psi @ own - trace)
        return total

    def represented(fields):
        return fields(p) @ np.linalg.solve(cell.dot(fields(p), fields(p)), moments(fields))

    values, penalised, degree = v0, v0, k
    if scheme == "raviart-thomas":
        gradient = represented(lambda at: cell.raviart_thomas(at, k))
    elif scheme == "hho":
        degree, varies = q + 1, np.ptp(a(p), axis=2).any()
        weight = np.eye(2) if varies else a(p)[:, :, 0]

        def fluxes(at):
            return np.tensordot(weight, cell.slopes(at, degree)[:, :, 1:], 1)

        stiffness = cell.dot(fluxes(p), cell.slopes(p, degree)[:, :, 1:])
        values = np.vstack([0 * v0[0], np.linalg.solve(stiffness, moments(fluxes))])
        high, low = cell.powers(p, degree), cell.powers(p, k)
        values[0] = cell.weights @ (low @ v0 - high @ values) / cell.weights.sum()
        penalised = values.copy()
        penalised[:n_0] += v0 - np.linalg.solve(cell.dot(low, low), cell.dot(low, high @ values))
        gradient = cell.slopes(p, degree) @ values
        gradient = represented(lambda at: cell.vectors(at, q)) if varies else gradient
    else:
        gradient = represented(lambda at: cell.vectors(at, r(len(cell.edges))))
    penalty = 0 * unknowns
    if scheme in ("stabilized", "hho"):
        for (_, at, weights, _, psi), own in zip(cell.edges, vb, strict=True):
            gap = psi @ (on_edge(weights, psi, cell.powers(at, degree) @ penalised) - own)
            penalty += gap.T * weights @ gap
    return gradient, stabilization(cell.h) * np.trace(a(p)[:, :, 0]) / 2 * penalty, values, degree


def plain_errors(
    mesh, exact, k, q, scheme, r=None, stabilization=lambda h: 1 / h, diffusion=1, reaction=0
):
    """l2, h1 and triple_bar for Dirichlet data. A diffusion that varies must have one trace."""
    u = sympy.sympify(exact)
    tensor = sympy.Matrix(diffusion) if isinstance(diffusion, list) else diffusion * sympy.eye(2)
    flux = tensor @ sympy.Matrix([u.diff(X), u.diff(Y)])
    f = function(reaction * u - flux[0].diff(X) - flux[1].diff(Y))
    u_x, u_y, u, entries = *map(function, (u.diff(X), u.diff(Y), u)), list(map(function, tensor))

    def a(p):
        return np.reshape([entry(p) for entry in entries], (2, 2, -1))

    loops = loops_of(mesh)
    cells = [Cell(mesh.points[loop], loop, q) for loop in loops]
    edges = [edge[0] for cell in cells for edge in cell.edges]
    numbers, n_0 = {edge: i for i, edge in enumerate(dict.fromkeys(edges))}, (k + 1) * (k + 2) // 2
    size = len(cells) * n_0 + len(numbers) * (q + 1)
    load, projected, uses, triplets, kept = np.zeros(size), np.zeros(size), np.zeros(size), [], []
    for index, cell in enumerate(cells):
        p, low = cell.points, cell.powers(cell.points, k)
        starts = [len(cells) * n_0 + numbers[edge[0]] * (q + 1) for edge in cell.edges]
        own = np.r_[index * n_0 + np.arange(n_0), np.add.outer(starts, np.arange(q + 1)).ravel()]
        gradient, matrix, *values = local_forms(cell, k, q, r, scheme, a, stabilization)
        matrix += cell.dot(gradient, np.einsum("ijm,jma->ima", a(p), gradient))
        matrix[:n_0, :n_0] += reaction * cell.dot(low, low)
        load[own[:n_0]] = low.T @ (cell.weights * f(p))
        projected[own[:n_0]] = np.linalg.solve(cell.dot(low, low), low.T @ (cell.weights * u(p)))
        projected[own[n_0:]] = np.ravel([on_edge(e[2], e[4], u(e[1])) for e in cell.edges])
        uses[own[n_0:]] += 1
        triplets.append((matrix.ravel(), own.repeat(len(own)), np.tile(own, len(own))))
        kept.append((cell, own, *values))
    entries_of_matrix, *places = map(np.concatenate, zip(*triplets, strict=True))
    matrix, free = coo_array((entries_of_matrix, places)).tocsr(), uses != 1
    solution = np.where(free, 0, projected)
    solution[free] = spsolve(matrix[free][:, free].tocsc(), (load - matrix @ solution)[free])

    l2 = h1 = 0
    for cell, own, values, degree in kept:
        p, polynomial = cell.points, values @ solution[own]
        l2 += cell.weights @ (u(p) - cell.powers(p, degree) @ polynomial) ** 2
        slopes = np.array([u_x(p), u_y(p)]) - cell.slopes(p, degree) @ polynomial
        h1 += cell.weights @ np.square(slopes).sum(axis=0)
    error = projected - solution
    return {"l2": l2**0.5, "h1": h1**0.5, "triple_bar": (error @ matrix @ error) ** 0.5}


def loops_of(mesh):
    """Each cell's vertices, anticlockwise."""
    loops = []
    for cell in range(mesh.n_cells):
        sides = [set(mesh.face_vertices[face].tolist()) for face in mesh.cell_faces[cell]]
        loop = list(sides.pop())
        while len(sides) > 1:
            sides.remove(side := next(side for side in sides if loop[-1] in side))
            loop += side - {loop[-1]}
        x, y = mesh.points[loop].T
        loops.append(loop if x @ np.roll(y, -1) > y @ np.roll(x, -1) else loop[::-1])
    return loops
