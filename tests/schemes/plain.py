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


class System:
    """The matrices for all unknowns, those of the cells first. The boundary's are not `free`."""

    def __init__(self, mesh, k, q, scheme, r=None, stabilization=None, a=None):
        a = a or (lambda p: np.multiply.outer(np.eye(2), np.ones(len(p))))
        self.cells = [Cell(mesh.points[loop], loop, q) for loop in loops_of(mesh)]
        edges = dict.fromkeys(edge[0] for cell in self.cells for edge in cell.edges)
        self.k, self.n_0 = k, (k + 1) * (k + 2) // 2
        self.inner = len(self.cells) * self.n_0
        starts = {edge: self.inner + i * (q + 1) for i, edge in enumerate(edges)}
        self.size = self.inner + len(edges) * (q + 1)
        self.places, self.gradients, self.values, matrices = [], [], [], []
        for index, cell in enumerate(self.cells):
            on_edges = np.add.outer([starts[edge[0]] for edge in cell.edges], np.arange(q + 1))
            self.places.append(np.r_[index * self.n_0 + np.arange(self.n_0), on_edges.ravel()])
            gradient, matrix, *values = local_forms(
                cell, k, q, r, scheme, a, stabilization or (lambda h: 1 / h)
            )
            flux = np.einsum("ijm,jma->ima", a(cell.points), gradient)
            matrices.append(matrix + cell.dot(gradient, flux))
            self.gradients.append(gradient)
            self.values.append(values)
        self.matrix = self.assembled(matrices)
        self.mass = self.weighted_mass(lambda p: 1.0)
        is_on_edge = np.arange(self.size) >= self.inner
        self.free = ~is_on_edge | (np.bincount(np.concatenate(self.places)) > 1)

    def assembled(self, matrices):
        """The sum of the cells' matrices, which may be for their first unknowns alone."""
        triplets = []
        for matrix, places in zip(matrices, self.places, strict=True):
            own = places[: len(matrix)]
            triplets.append((matrix.ravel(), own.repeat(len(own)), np.tile(own, len(own))))
        entries, *places = map(np.concatenate, zip(*triplets, strict=True))
        return coo_array((entries, places), shape=(self.size, self.size)).tocsr()

    def weighted_mass(self, weight):
        lows = [(cell, cell.powers(cell.points, self.k)) for cell in self.cells]
        return self.assembled([low.T * (c.weights * weight(c.points)) @ low for c, low in lows])

    def load(self, f):
        found = np.zeros(self.size)
        for cell, own in zip(self.cells, self.places, strict=True):
            low = cell.powers(cell.points, self.k)
            found[own[: self.n_0]] = low.T @ (cell.weights * f(cell.points))
        return found

    def projected(self, u):
        found, inner = self.load(u), slice(self.inner)
        found[inner] = spsolve(self.mass[inner, inner].tocsc(), found[inner])
        for cell, own in zip(self.cells, self.places, strict=True):
            found[own[self.n_0 :]] = np.ravel([on_edge(e[2], e[4], u(e[1])) for e in cell.edges])
        return found

    def solved(self, matrix, load, boundary):
        """The solution that has the values of the vector `boundary` where it is not free."""
        free = self.free
        solution = np.where(free, 0, boundary)
        solution[free] = spsolve(matrix[free][:, free].tocsc(), (load - matrix @ solution)[free])
        return solution

    def errors(self, solution, exact):
        """l2 and h1, for an exact solution in SymPy."""
        u, u_x, u_y = map(function, (exact, exact.diff(X), exact.diff(Y)))
        l2 = h1 = 0
        for cell, own, (values, degree) in zip(self.cells, self.places, self.values, strict=True):
            p, polynomial = cell.points, values @ solution[own]
            l2 += cell.weights @ (u(p) - cell.powers(p, degree) @ polynomial) ** 2
            slopes = np.array([u_x(p), u_y(p)]) - cell.slopes(p, degree) @ polynomial
            h1 += cell.weights @ np.square(slopes).sum(axis=0)
        return {"l2": l2**0.5, "h1": h1**0.5}


def plain_errors(mesh, exact, k, q, scheme, r=None, stabilization=None, diffusion=1, reaction=0):
    """l2, h1 and triple_bar for Dirichlet data. A diffusion that varies must have one trace."""
    u = sympy.sympify(exact)
    tensor = sympy.Matrix(diffusion) if isinstance(diffusion, list) else diffusion * sympy.eye(2)
    flux = tensor @ sympy.Matrix([u.diff(X), u.diff(Y)])
    f = function(reaction * u - flux[0].diff(X) - flux[1].diff(Y))
    entries = list(map(function, tensor))

    def a(p):
        return np.reshape([entry(p) for entry in entries], (2, 2, -1))

    system = System(mesh, k, q, scheme, r, stabilization, a)
    matrix, projected = system.matrix + reaction * system.mass, system.projected(function(u))
    solution = system.solved(matrix, system.load(f), projected)
    error = projected - solution
    return system.errors(solution, u) | {"triple_bar": (error @ matrix @ error) ** 0.5}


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
