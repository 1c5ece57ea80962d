"""The scheme for −Δu = f in 512-bit arithmetic and any dimension, from which cases.json comes.

    python -m tests.reference.oracle

computes every case again, in about two minutes, and says whether it agrees with the stored values.

Nothing here comes from wgcli, not even the reading of meshes. The bases are plain monomials in x,
and there is no quadrature: u is a polynomial, so every integral is a sum of moments in closed form.
"""

import json
import sys
from collections import Counter, defaultdict
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations, product
from math import factorial, isclose, prod
from pathlib import Path

import sympy
from flint import arb, arb_mat, ctx

ctx.prec = 512

HERE = Path(__file__).parent
CASES = json.loads((HERE / "cases.json").read_text())
TOLERANCE = 1e-12  # The stored values have 13 digits.
ZERO = 1e-40  # Anything less is the round-off of 512 bits, after a square root.


# Polytopes. A chain maps simplices, as ascending tuples of point numbers, to their signs.


def facets_of(polytope):
    """The facets of a segment, of a polygon's loop of points, or of a list of facets."""
    if isinstance(polytope[0], int):
        if len(polytope) == 2:
            return polytope
        return [[polytope[i - 1], polytope[i]] for i in range(len(polytope))]
    is_polyhedron = isinstance(polytope[0][0], int)
    if is_polyhedron and min(map(len, polytope)) == 2:
        # The files abridge the sides of a prism to two points, so these are made from its caps.
        top, bottom = (facet for facet in polytope if len(facet) > 2)
        sides = [[top[i - 1], top[i], bottom[i], bottom[i - 1]] for i in range(len(top))]
        return [top, bottom, *sides]
    return polytope


def negated(chain):
    return {simplex: -sign for simplex, sign in chain.items()}


def boundary_of(chains):
    """The boundary of a sum of chains."""
    total = defaultdict(int)
    for chain in chains:
        for simplex, sign in chain.items():
            for i in range(len(simplex)):
                total[simplex[:i] + simplex[i + 1 :]] += (-1) ** i * sign
    return {simplex: sign for simplex, sign in total.items() if sign}


def oriented_facets(polytope):
    """A chain for each facet, with signs that make them point all outward or all inward."""
    pending = [chain_of(facet) for facet in facets_of(polytope)]
    oriented = [pending.pop()]
    while pending:
        rim = boundary_of(oriented)
        neighbour = next(chain for chain in pending if rim.keys() & boundary_of([chain]).keys())
        pending.remove(neighbour)
        cancels = rim.items() & negated(boundary_of([neighbour])).items()
        oriented.append(neighbour if cancels else negated(neighbour))
    assert not boundary_of(oriented), "A polytope is not closed."
    return oriented


def chain_of(polytope):
    """A point, or a polytope as the signed cones from its first point over its facets."""
    if isinstance(polytope, int):
        return {(polytope,): 1}
    surface = [pair for facet in oriented_facets(polytope) for pair in facet.items()]
    apex = min(simplex[0] for simplex, _ in surface)
    return {(apex, *simplex): sign for simplex, sign in surface if simplex[0] != apex}


# Polynomials and their integrals. A polynomial maps the exponents α of x^α to coefficients.


def number(value):
    """An integer, a double or a fraction in 512 bits."""
    value = Fraction(value)
    return arb(value.numerator) / value.denominator


def polynomial(expression, coordinates):
    terms = sympy.Poly(expression, *coordinates).terms()
    return {alpha: number(Fraction(int(c.p), int(c.q))) for alpha, c in terms}


def exponents(dim, degree):
    """All α with |α| ≤ degree, in order of |α|."""
    every = product(range(degree + 1), repeat=dim)
    return sorted((alpha for alpha in every if sum(alpha) <= degree), key=sum)


def monomials(dim, degree):
    return [{alpha: 1} for alpha in exponents(dim, degree)]


def lowered(alpha, i):
    return (*alpha[:i], alpha[i] - 1, *alpha[i + 1 :])


def derivatives(polynomials, i):
    """∂p/∂x_i for each polynomial p."""
    return [
        {lowered(alpha, i): alpha[i] * c for alpha, c in p.items() if alpha[i]} for p in polynomials
    ]


def simplex_means(corners, alphas):
    """The mean of each x^α on a simplex of dimension m.

    It is m! α! / (m + |α|)! times the coefficient of t^α in Π_v 1 / (1 − v·t), over the corners v.
    """
    series = {alpha: arb(0 if any(alpha) else 1) for alpha in alphas}
    for corner in corners:
        for alpha in alphas:
            for i, power in enumerate(alpha):
                if power:
                    series[alpha] += corner[i] * series[lowered(alpha, i)]
    m = len(corners) - 1
    return {
        alpha: c * factorial(m) * prod(map(factorial, alpha)) / factorial(m + sum(alpha))
        for alpha, c in series.items()
    }


def area_normal(corners):
    """The measure of a simplex of dimension d − 1 times its normal, by cofactors."""
    dim = len(corners[0])
    if dim == 1:
        return [arb(1)]
    edges = [difference(corner, corners[0]) for corner in corners[1:]]
    minors = [arb_mat([edge[:i] + edge[i + 1 :] for edge in edges]).det() for i in range(dim)]
    return [(-1) ** i * minor.mid() / factorial(dim - 1) for i, minor in enumerate(minors)]


class Region:
    """A cell or a face, with the integral of each monomial over it in `moments`."""

    def integral(self, p, q):
        """∫ p q."""
        total = arb(0)
        for (alpha, a), (beta, b) in product(p.items(), q.items()):
            total += a * b * self.moments[tuple(map(sum, zip(alpha, beta, strict=True)))]
        return total

    def gram(self, rows, columns):
        """The matrix of ∫ p q, for p among the rows and q among the columns."""
        return arb_mat([[self.integral(p, q) for q in columns] for p in rows])

    def projection(self, basis, polynomials):
        """The coefficients of the polynomials' L2 projections on a basis, as columns."""
        return solve(self.gram(basis, basis), self.gram(basis, polynomials))


class Face(Region):
    """A face as one of its cells sees it."""

    def __init__(self, chain, points):
        self.vertices = frozenset(vertex for simplex in chain for vertex in simplex)
        self._simplices = [[points[vertex] for vertex in simplex] for simplex in chain]
        self._areas = [
            [sign * entry for entry in area_normal(corners)]
            for corners, sign in zip(self._simplices, chain.values(), strict=True)
        ]
        area = [sum(column) for column in zip(*self._areas, strict=True)]
        self.measure = dot(area, area).sqrt()
        self.normal = [entry / self.measure for entry in area]
        self.height = dot(self._simplices[0][0], self.normal)  # This is x·n on the face.

    def integrate(self, alphas):
        self.moments = dict.fromkeys(alphas, arb(0))
        for corners, area in zip(self._simplices, self._areas, strict=True):
            signed_measure = dot(area, self.normal)
            for alpha, mean in simplex_means(corners, alphas).items():
                self.moments[alpha] += signed_measure * mean

    def basis(self, degree):
        """The monomials that lack the coordinate across the face, which both cells choose alike."""
        across = max(range(len(self.normal)), key=lambda i: abs(float(self.normal[i])))
        return [{alpha: 1} for alpha in exponents(len(self.normal), degree) if not alpha[across]]


class Cell(Region):
    """A cell, whose faces have outward normals."""

    def __init__(self, polytope, points):
        chains = oriented_facets(polytope)
        self.faces = [Face(chain, points) for chain in chains]
        if sum(face.height * face.measure for face in self.faces) < 0:  # The sum is d |T|.
            self.faces = [Face(negated(chain), points) for chain in chains]
        self.corners = [points[i] for i in set().union(*(face.vertices for face in self.faces))]
        self.dim = len(points[0])

    def integrate(self, degree):
        """Find the moments up to a degree, by ∫_T x^α = Σ_F (x·n) ∫_F x^α / (d + |α|)."""
        alphas = exponents(self.dim, degree)
        for face in self.faces:
            face.integrate(alphas)
        self.moments = {
            alpha: sum(face.height * face.moments[alpha] for face in self.faces)
            / (self.dim + sum(alpha))
            for alpha in alphas
        }

    def diameter(self):
        chords = [difference(a, b) for a, b in combinations(self.corners, 2)]
        return max(dot(chord, chord).mid() for chord in chords).sqrt()

    def paper_r(self, k):
        """N + k − 1 for N faces, or 2N + k − 1 if a corner lies beyond the plane of one."""
        pairs = product(self.faces, self.corners)
        is_convex = all(dot(corner, face.normal) - face.height < ZERO for face, corner in pairs)
        return (1 if is_convex else 2) * len(self.faces) + k - 1


# Linear algebra.


def dot(a, b):
    return sum(x * y for x, y in zip(a, b, strict=True))


def difference(a, b):
    return [x - y for x, y in zip(a, b, strict=True)]


def solve(matrix, right):
    return matrix.mid().solve(right.mid(), algorithm="approx")


def form(v, matrix):
    """vᵀ A v."""
    return (v.transpose() * matrix * v)[0, 0]


def stacked(columns):
    return arb_mat([row for column in columns for row in column.tolist()])


def selection(start, count, size):
    """The matrix that picks so many entries of a vector, from `start` on."""
    return arb_mat([[int(j == start + i) for j in range(size)] for i in range(count)])


# The scheme.


@dataclass
class Exact:
    """The polynomial u, its derivatives, and f = −Δu."""

    u: dict
    gradient: list
    source: dict

    @classmethod
    def of(cls, text, dim):
        x, u = sympy.symbols("x y z w")[:dim], sympy.sympify(text)
        gradient = [polynomial(u.diff(x_i), x) for x_i in x]
        return cls(polynomial(u, x), gradient, polynomial(-sum(u.diff(x_i, 2) for x_i in x), x))


class LocalScheme:
    """The scheme on one cell. Its matrices act on the unknowns of v0, and then of vb by faces."""

    def __init__(self, cell, exact, k, q, r, is_projected):
        cell.integrate(2 * max(r, k, *map(sum, exact.u)))
        self.cell, self.exact, self.k, self.is_projected = cell, exact, k, is_projected
        self.p_k, self.p_r = monomials(cell.dim, k), monomials(cell.dim, r)
        self.p_q = [face.basis(q) for face in cell.faces]
        n_0, n_q = len(self.p_k), len(self.p_q[0])
        self.size = n_0 + n_q * len(cell.faces)
        self.v0 = selection(0, n_0, self.size)
        self.vb = selection(n_0, self.size - n_0, self.size)
        self.vb_on = [selection(n_0 + j * n_q, n_q, self.size) for j in range(len(cell.faces))]

        self.mass = cell.gram(self.p_r, self.p_r)
        self.gradient = self.weak_gradient()
        self.stiffness = arb_mat(self.size, self.size)
        for component in self.gradient:
            self.stiffness += component.transpose() * self.mass * component

    def gaps(self, j, tests):
        """<vb − v0, φ>_F on face j, for each φ. The projected scheme has Q_b v0 for v0."""
        face, p_q = self.cell.faces[j], self.p_q[j]
        against_p_q = face.gram(tests, p_q)
        if self.is_projected:
            of_v0 = against_p_q * face.projection(p_q, self.p_k)
        else:
            of_v0 = face.gram(tests, self.p_k)
        return against_p_q * self.vb_on[j] - of_v0 * self.v0

    def weak_gradient(self):
        """(∇w v, φ)_T = (∇v0, φ)_T + <vb − v0, φ·n>_∂T, as a matrix for each component."""
        gaps = [self.gaps(j, self.p_r) for j in range(len(self.cell.faces))]
        components = []
        for i in range(self.cell.dim):
            right = self.cell.gram(self.p_r, derivatives(self.p_k, i)) * self.v0
            for face, gap in zip(self.cell.faces, gaps, strict=True):
                right += gap * face.normal[i]
            components.append(solve(self.mass, right))
        return components

    def gap_form(self):
        """h_T⁻¹ ‖vb − v0‖²_∂T. The projected scheme has Q_b v0 for v0."""
        total = arb_mat(self.size, self.size)
        for j, face in enumerate(self.cell.faces):
            basis = face.basis(self.k)  # The gap lies in P_k(F).
            tested = self.gaps(j, basis)
            total += tested.transpose() * solve(face.gram(basis, basis), tested)
        return total / self.cell.diameter()

    def condensed(self):
        """Eliminate u0: its equations hold for u_h = lift ub + particular.

        The result is those two, and then the matrix and the load of the equations for ub.
        """
        rows = self.v0 * self.stiffness
        interior = rows * self.v0.transpose()
        load = self.cell.gram(self.p_k, [self.exact.source])
        particular = self.v0.transpose() * solve(interior, load)
        coupling = solve(interior, rows * self.vb.transpose())
        lift = self.vb.transpose() - self.v0.transpose() * coupling
        rows = self.vb * self.stiffness
        return lift, particular, rows * lift, -rows * particular

    def face_projections(self):
        """Q_b u on each face."""
        pairs = zip(self.cell.faces, self.p_q, strict=True)
        return [face.projection(p_q, [self.exact.u]) for face, p_q in pairs]

    def squared_errors(self, u_h):
        """The square of each norm of the error on this cell, for the local unknowns of u_h.

        In order they are ‖u − u0‖², ‖∇(u − u0)‖², ‖Q_r ∇u − ∇w u_h‖², the second with the
        `gap_form` of u_h, ‖Q_0 u − u0‖² and ‖∇w(Q_h u − u_h)‖².
        """
        cell, u = self.cell, self.exact.u
        functions = [u, *self.p_k]
        error = stacked([arb_mat([[1]]), -self.v0 * u_h])  # This is u − u0 in those functions.
        projected = stacked([cell.projection(self.p_k, [u]), *self.face_projections()]) - u_h
        h1 = energy = arb(0)
        for i, slope in enumerate(self.exact.gradient):
            slopes = derivatives(functions, i)
            h1 += form(error, cell.gram(slopes, slopes))
            q_r_slope = solve(self.mass, cell.gram(self.p_r, [slope]))
            energy += form(q_r_slope - self.gradient[i] * u_h, self.mass)
        return {
            "l2": form(error, cell.gram(functions, functions)),
            "h1": h1,
            "energy": energy,
            "h1_discrete": h1 + form(u_h, self.gap_form()),
            "l2_projected": form(self.v0 * projected, cell.gram(self.p_k, self.p_k)),
            "energy_projected": form(projected, self.stiffness),
        }

    def norm_ratios(self):
        """The stationary values of ‖∇w v‖_T / ‖v‖_{1,h,T}."""
        norm = self.gap_form()
        for i in range(self.cell.dim):
            slopes = derivatives(self.p_k, i)
            norm += self.v0.transpose() * self.cell.gram(slopes, slopes) * self.v0
        # Both forms vanish on the constants, so the first unknown may be held at zero.
        rest = selection(1, self.size - 1, self.size)
        quotient = solve(rest * norm * rest.transpose(), rest * self.stiffness * rest.transpose())
        return [root(value.real) for value in quotient.eig(algorithm="approx")]


def root(square):
    return abs(float(square.mid())) ** 0.5


def solution(schemes):
    """The local unknowns of u_h on each cell, with ub = Q_b u on the boundary."""
    n_q = len(schemes[0].p_q[0])
    cell_counts = Counter(face.vertices for scheme in schemes for face in scheme.cell.faces)
    unknowns_on = {face: range(i * n_q, (i + 1) * n_q) for i, face in enumerate(cell_counts)}
    size = n_q * len(unknowns_on)
    matrix, load, recoveries = arb_mat(size, size), arb_mat(size, 1), []
    for scheme in schemes:
        lift, particular, own_matrix, own_load = scheme.condensed()
        faces = [face.vertices for face in scheme.cell.faces]
        unknowns = [i for face in faces for i in unknowns_on[face]]
        given = stacked(scheme.face_projections())
        for a, i in enumerate(unknowns):
            if cell_counts[faces[a // n_q]] == 1:
                matrix[i, i], load[i, 0] = 1, given[a, 0]
                continue
            load[i, 0] += own_load[a, 0]
            for b, j in enumerate(unknowns):
                matrix[i, j] += own_matrix[a, b]
        recoveries.append((lift, particular, unknowns))
    ub = solve(matrix, load)
    return [
        lift * arb_mat([[ub[i, 0]] for i in unknowns]) + particular
        for lift, particular, unknowns in recoveries
    ]


def computed(case):
    """The six errors and the constants c1 and c2 of a case, by name."""
    mesh, k, q = json.loads((HERE / case["mesh"]).read_text()), case["k"], case["q"]
    points = [[number(x) for x in point] for point in mesh["points"]]
    exact, schemes = Exact.of(case["exact"], len(points[0])), []
    for polytope in mesh["cells"]:
        cell = Cell(polytope, points)
        r = cell.paper_r(k) if case["r"] == "paper" else case["r"]
        schemes.append(LocalScheme(cell, exact, k, q, r, case["scheme"] == "projected"))
    pairs = zip(schemes, solution(schemes), strict=True)
    squares = [scheme.squared_errors(u_h) for scheme, u_h in pairs]
    errors = {norm: root(sum(own[norm] for own in squares)) for norm in squares[0]}
    ratios = [ratio for scheme in schemes for ratio in scheme.norm_ratios()]
    return errors | {"c1": min(ratios), "c2": max(ratios)}


def disagreements(case):
    """The stored and the computed value of each figure for which they differ."""
    found = computed(case)
    return {
        name: (stored, found[name])
        for name, stored in (case["errors"] | case["stability"]).items()
        if not isclose(stored, found[name], rel_tol=TOLERANCE, abs_tol=ZERO)
    }


def main():
    failures = 0
    for case in CASES:
        found = disagreements(case)
        failures += bool(found)
        verdict = f"DIFFERS (stored, computed): {found}" if found else "agrees"
        print("{mesh}, k = {k}, q = {q}, r = {r}, {scheme}:".format(**case), verdict, flush=True)
    print(f"{len(CASES) - failures} of {len(CASES)} cases agree.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
