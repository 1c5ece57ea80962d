"""What a level will cost in memory and time, known before it is solved."""

from __future__ import annotations

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from wgcli.errors import MethodError
from wgcli.findings import Finding
from wgcli.mesh.geometry import nonconvex_cells
from wgcli.mesh.mesh import Mesh, RawMesh
from wgcli.method import Method
from wgcli.numerics.arnoldi import numbers_per_simplex
from wgcli.numerics.arrays import Bools
from wgcli.numerics.polynomials import dimension
from wgcli.numerics.quadrature import rule_size
from wgcli.solvers.catalogue import (
    MOST_ENTRIES,
    SOLVERS,
    Structure,
    first_fitting,
    krylov_vectors,
    most_factorised,
)
from wgcli.support.machine import available_memory

_FLOPS = 2e10  # A laptop core has this speed on the products that make a basis.
_HALF_SPEED = 25  # The products of a matrix with so many rows reach half of that.
_LONG = 60.0  # A wait of so many seconds is worth a warning.
_QUICK_UP_TO = 5  # Up to this r, bases take a negligible time.
_MONOMIALS_UP_TO = 8  # Up to this r, a shape mostly needs no Arnoldi recurrence.
_ARNOLDI_ARRAYS = 3  # At its peak the recurrence holds so many times its largest array.
# The energy norm and a varying weight tabulate a basis on several rules. So many tables are
# held at once, and on a coarse mesh the finest rule has so many times the least degree.
_TABLES, _FINEST_RULE = 3, 1.4

# These make an empirical model of a level's peak memory.
MESH_BYTES = 60  # per face of a cell, and dimension
_MATRIX_BYTES = 12  # per entry of a condensed matrix, with its share of the indices and lifts
_VECTOR_BYTES = 100  # per face unknown of a cell, for the solver's vectors and coarse space
_TILE_BYTES = 20  # per simplex of a cell with a shape of its own, and squared dimension
_OVERHEAD = 1.15  # Temporary arrays raise the sum by this factor.
# The simplices that fill a cell grow as a power of its faces: this in 3D, and more by dimension.
_FILLING_POWER, _FILLING_POWER_STEP = 1.45, 0.6
# The factors of a matrix hold a dense block for the largest separator, and many smaller ones.
_FACTOR_BYTES, _SEPARATOR_BYTES = 1200.0, 100.0  # per unknown, and per entry of that block
_FILL_OF_PIVOTING = 2.0  # The factors grow so much with waves that are too short for the mesh.
# A matrix that is not definite is kept whole, in blocks and as two triangles: this much more.
_WHOLE_BYTES = 16
_COARSE_FACTOR_BYTES_2D, _COARSE_FACTOR_BYTES = 200, 800  # per entry of the coarse matrix of GMRES

# An eigenfunction takes so many arrays like u0, and one like ub for every so many of those.
_PER_EIGENFUNCTION, _OF_CELLS_ALONE = 12, 4

MOST_FACES = 30_000  # The matrix of a cell with so many faces takes 43 GB for k = 1.
# This limits the quadrature points in one cell, counted for the coarsest rule that checks an
# integral of the data. Most data need a rule with thirty times as many, and 1e8 take a minute.
MOST_POINTS = 20_000_000
_SURE_FACES = 0.95  # A family's cells have at least this share of the faces that it estimates.

# By dimension, factorising beats iterating up to the first number of unknowns, and ends within
# minutes up to the second.
_FACTORISE = {1: (np.inf, np.inf), 2: (12_000, 3_000_000), 3: (3_000, 120_000)}
_FACTORISE_BEYOND = (2_000, 30_000)


def _simplices_per_cell(dim: int, faces: float) -> float:
    """Roughly how many simplices fill a cell."""
    power = _FILLING_POWER + _FILLING_POWER_STEP * (dim - 3) if dim > 2 else 1.0
    return max(faces - dim, 1.0) ** power


def _degree(method: Method, dim: int, faces: float, nonconvex: bool = False) -> int:
    """The degree of a cell's basis, or the least that `r: auto` can give it."""
    r = method.nominal_r(dim, round(faces), nonconvex)
    return max(method.k + 1, method.q) if r is None else max(round(r), method.degree)


def _table_bytes(dim: int, faces: float, r: int, degree: int) -> float:
    """The size of the tables of one cell's basis, for integrals that need this degree."""
    points = _simplices_per_cell(dim, faces) * float(rule_size(dim, int(_FINEST_RULE * degree)))
    return 8 * _TABLES * dimension(dim, r) * points


def _basis_bytes(dim: int, faces: float, r: int, k: int) -> float:
    """One cell's peak, while its basis is made or while the energy norm tests with it."""
    making = 8 * _ARNOLDI_ARRAYS * _simplices_per_cell(dim, faces) * numbers_per_simplex(dim, r)
    return max(making, _table_bytes(dim, faces, r, k + r + 1))


def _recurrence_size(dim: int, r: int) -> float:
    """A recurrence holds (d + 2) b_j² numbers for each degree j, with b_j ~ j^(d − 1)."""
    return (dim + 2) * float(dimension(dim - 1, r)) ** 2 * r / (2 * dim - 1)


def _basis_seconds(dim: int, faces: float, r: int, k: int) -> float:
    """One cell takes (d + 4)² b_j² dim P_j operations a degree and simplex, and its tables."""
    rows = float(dimension(dim - 1, r - 1))
    making = (dim + 4) ** 2 * rows**2 * dimension(dim, r) * r / (3 * dim - 1)
    tables = 2 * _recurrence_size(dim, r) * _TABLES * rule_size(dim, k + r + 1)
    return _simplices_per_cell(dim, faces) * (making + tables) * (1 + _HALF_SPEED / rows) / _FLOPS


def _gmres_memory(dim: int, cells: float, faces_per_cell: float, n_b: float) -> float:
    """GMRES holds its vectors, and the factors of a matrix that couples a cell's vertices."""
    vertices = faces_per_cell if dim <= 2 else 2 * faces_per_cell - 4
    pairs = vertices * max(vertices - dim, 1)  # Neighbours share the other pairs.
    rows, factorised = cells * n_b / 2, min(cells * pairs, most_factorised(dim, has_waves=True))
    per_entry = _COARSE_FACTOR_BYTES if dim > 2 else _COARSE_FACTOR_BYTES_2D
    return 8 * rows * krylov_vectors(rows) + per_entry * factorised


def memory(
    dim: int,
    cells: float,
    faces_per_cell: float,
    method: Method,
    structure: Structure = Structure.DEFINITE,
    components: int = 1,
) -> float:
    """A level's peak in bytes: the mesh, the local matrices, the whole matrix and its solver."""
    n_0 = components * dimension(dim, method.k)
    n_b = components * faces_per_cell * dimension(dim - 1, method.q)
    per_cell = MESH_BYTES * dim * faces_per_cell + 8 * (n_0 * (n_0 + n_b) + n_b**2 / 2)
    if method.definition.defines("potential"):
        per_cell += 8 * dimension(dim, method.degree) * (n_0 + n_b) / components
    per_cell += _MATRIX_BYTES * n_b**2 + _VECTOR_BYTES * n_b
    if faces_per_cell > dim + 1:  # Each such cell may have a shape, and so tiles, of its own.
        per_cell += _TILE_BYTES * dim**2 * _simplices_per_cell(dim, faces_per_cell)
    try:
        basis = _basis_bytes(dim, faces_per_cell, _degree(method, dim, faces_per_cell), method.k)
        if structure is Structure.DEFINITE:
            return _OVERHEAD * float(cells) * per_cell + basis
        per_cell += 8 * (n_0 * n_b + n_b**2 / 2) + _WHOLE_BYTES * n_b**2
        solver = _gmres_memory(dim, float(cells), faces_per_cell, n_b)
        return _OVERHEAD * float(cells) * per_cell + basis + solver
    except OverflowError:
        return float("inf")


def _refuse(what: str, need: float, remedy: str) -> None:
    have = available_memory()
    if need > have:
        raise MethodError(
            f"{what} needs about {need / 1e9:.3g} GB of memory, and this machine has "
            f"{have / 1e9:.3g} GB. {remedy}"
        )


def check_size(
    dim: int,
    cells: float,
    faces_per_cell: float,
    method: Method,
    what: str,
    structure: Structure = Structure.DEFINITE,
    components: int = 1,
) -> None:
    """Refuse a level that cannot fit in memory, or has cells that no rule integrates in time."""
    lower = "a lower k" if method.r == "auto" else "a lower k, or r = auto"
    need = memory(dim, cells, faces_per_cell, method, structure, components)
    _refuse(what, need, f"Use fewer cells or {lower}.")
    simplices = math.factorial(dim) if faces_per_cell >= 2 * dim else 1  # A box needs so many.
    points = simplices * rule_size(dim, 2 * method.degree + 4)
    if points > MOST_POINTS:
        raise MethodError(
            f"{what} needs {points:.2g} points or more in a cell to integrate the data, past the "
            f"limit of {MOST_POINTS:.2g}. Use a lower k or a lower dimension."
        )


def _kept_as(solver: str, structure: Structure) -> Structure:
    """An iteration keeps a matrix as the kind that it is made for, whatever more is known."""
    entry = SOLVERS.get(solver)
    return structure if not entry or entry.factorises else min(structure, entry.needs)


class MatrixSize(NamedTuple):
    """The size of the condensed matrix."""

    faces: float  # So many faces have unknowns.
    pairs: float  # So many pairs of them lie on one cell.
    size: int  # Each of them has so many unknowns.

    @property
    def rows(self) -> float:
        return self.faces * self.size

    @property
    def entries(self) -> float:
        """The entries of the scaled matrix, in which each diagonal block is the identity."""
        return self.rows + 2 * self.pairs * self.size**2

    @property
    def stored(self) -> float:
        """The entries of the blocks on the diagonal and below, as they are assembled."""
        return (self.faces + self.pairs) * self.size**2

    @classmethod
    def of(cls, mesh: Mesh, free: Bools, size: int) -> MatrixSize:
        """A `free` face has so many unknowns, and is coupled to the free faces of its cells."""
        rows = mesh.cell_faces
        counts = np.add.reduceat(free[rows.values], rows.offsets[:-1], dtype=float)
        pairs = float(counts @ (counts - 1)) / 2
        return cls(int(free.sum()), pairs, size)

    @classmethod
    def least(cls, dim: int, cells: float, faces_per_cell: float, method: Method) -> MatrixSize:
        """A lower bound for a family's mesh that has not been generated, on any domain."""
        cells, size = float(min(cells, 10**100)), dimension(dim - 1, method.q)
        inner = _SURE_FACES * faces_per_cell * max(1 - 2 * cells ** (-1 / dim), 0)
        return cls(cells * inner / 2, cells * inner * max(inner - 1, 0) / 2, size)

    def fits(self, solver: str) -> bool:
        entry = SOLVERS[solver]
        return self.rows <= entry.most_rows and self.entries <= entry.most_entries

    def check(self, solver: str, what: str, structure: Structure) -> None:
        """Refuse a matrix that 32-bit integers cannot number, in any solver or in this one."""
        start = (
            f"{what} has a matrix of at least {self.rows:.3g} rows and {self.entries:.3g} entries"
        )
        stored = self.stored * (1 if _kept_as(solver, structure) is Structure.DEFINITE else 2)
        if stored >= MOST_ENTRIES:
            raise MethodError(
                f"{start}. What is stored of it, {stored:.3g}, is past the limit of 2^31. "
                "Take a coarser level, or a lower degree."
            )
        if solver != "auto" and not self.fits(solver):
            entry, other = SOLVERS[solver], first_fitting(structure, factorises=False)
            raise MethodError(
                f"{start}, and the {solver} solver takes at most {entry.most_rows:.3g} and "
                f"{entry.most_entries:.3g}. Use the solver {other}."
            )


def check_raw(raw: RawMesh) -> None:
    """Refuse a cell that no method can solve on, before the time is spent to measure it."""
    for depth, rows in enumerate(raw.layers):
        most = int(rows.sizes.max(initial=0))
        if most > MOST_FACES:
            raise MethodError(
                f"{raw.source} has a {'cell' if depth or raw.dim < 3 else 'face'} with {most:,} "
                f"{'faces' if depth else 'vertices'}, past the limit of {MOST_FACES:,}: the memory "
                "for a cell grows as their square. Split it into smaller cells."
            )


def _bases(mesh: Mesh, method: Method) -> list[tuple[int, int, int]]:
    """The number of faces, the prescribed r and the number of shapes for each sort of cell."""
    faces, found = mesh.cell_faces.sizes, []
    nonconvex = nonconvex_cells(mesh) if method.r == "paper" else np.zeros(mesh.n_cells, bool)
    # Cells that fill the same share of the cube on their diameter are taken to have one shape.
    fullness = np.round(np.log(mesh.cell_measures / mesh.cell_diameters**mesh.dim), 8)
    for count, is_nonconvex in product(np.unique(faces).tolist(), (False, True)):
        own = (faces == count) & (nonconvex == is_nonconvex)
        if own.any():
            shapes = 1 if count == mesh.dim + 1 else len(np.unique(fullness[own]))
            method.prescribed_r(mesh.dim, count, is_nonconvex)  # It refuses an r out of range.
            found.append((count, _degree(method, mesh.dim, count, is_nonconvex), shapes))
    return found


def check_mesh(mesh: Mesh, method: Method, components: int = 1) -> None:
    """Refuse a mesh that cannot be solved in memory with this method."""
    faces = mesh.cell_faces.sizes
    check_size(mesh.dim, mesh.n_cells, faces.mean(), method, mesh.source, components=components)
    # The mean hides one huge cell among many small ones.
    what = f"{mesh.source}: {mesh.name_cell(int(faces.argmax()))}, with {faces.max():,} faces,"
    local = components * float(faces.max()) * dimension(mesh.dim - 1, method.q)
    _refuse(what, _MATRIX_BYTES * local**2, "Split it into smaller cells.")
    if method.r != "auto":
        check_bases(mesh, method, weight_varies=False)


def check_eigenfunctions(mesh: Mesh, method: Method, count: int, components: int) -> None:
    """Refuse more eigenfunctions than fit in memory, with the eigensolver's vectors."""
    numbers = mesh.n_cells * dimension(mesh.dim, method.k)
    numbers += mesh.n_faces * dimension(mesh.dim - 1, method.q) // _OF_CELLS_ALONE
    need = memory(
        mesh.dim, mesh.n_cells, mesh.cell_faces.sizes.mean(), method, components=components
    )
    need += 8 * _PER_EIGENFUNCTION * count * components * numbers
    _refuse(f"{mesh.source}, with {count} eigenvalues,", need, "Ask for fewer, or use fewer cells.")


def check_bases(mesh: Mesh, method: Method, weight_varies: bool) -> None:
    """Refuse a prescribed r whose bases cannot fit in memory."""
    dim, bases = mesh.dim, _bases(mesh, method)
    needs = [_basis_bytes(dim, faces, r, method.k) for faces, r, _ in bases]
    if weight_varies:
        needs += [_table_bytes(dim, faces, r, 2 * r) for faces, r, _ in bases]
    # Each distinct shape keeps the recurrence of its basis.
    kept = sum(8 * n * _recurrence_size(dim, r) for _, r, n in bases if r > _MONOMIALS_UP_TO)
    what = f"{mesh.source}, with r up to {max(r for _, r, _ in bases)},"
    _refuse(what, max(needs) + kept, "Use r = auto, which finds the least stable degree.")


def cost_warnings(mesh: Mesh, method: Method) -> list[Finding]:
    """A warning if the bases of a prescribed r will take very long."""
    if method.r == "auto":
        return []
    bases = _bases(mesh, method)
    seconds = sum(
        count * _basis_seconds(mesh.dim, faces, r, method.k)
        for faces, r, count in bases
        if r > _QUICK_UP_TO
    )
    if seconds < _LONG:
        return []
    time = f"{seconds / 3600:,.0f} hours" if seconds > 7200 else f"{seconds / 60 + 1:.0f} minutes"
    statement = (
        f"r = {method.r} means degrees up to {max(r for _, r, _ in bases)} here and will take very "
        f"long, perhaps {time}."
    )
    remedy = "r = auto gives the same scheme with the least stable degree, far sooner."
    return [Finding("long-wait", mesh.source, statement, remedy, size=seconds)]


def solvers_to_try(
    mesh: Mesh,
    size: MatrixSize,
    method: Method,
    solver: str,
    structure: Structure,
    must_factorise: bool = False,
) -> tuple[str, ...]:
    """The solver asked for; for `auto`, the quicker one, then a factorisation if it is feasible."""
    components = -(-size.size // dimension(mesh.dim - 1, method.q))
    if must_factorise and not size.fits(solver):
        raise MethodError(
            f"{mesh.source} has a matrix of {size.rows:.3g} rows and {size.entries:.3g} entries, "
            f"too many for the {solver} solver. Take a coarser level, or a lower degree."
        )
    size.check(solver, mesh.source, structure)
    faces, kept = mesh.cell_faces.sizes.mean(), _kept_as(solver, structure)
    check_size(mesh.dim, mesh.n_cells, faces, method, mesh.source, kept, components)
    direct = first_fitting(structure, factorises=True)
    iterative = first_fitting(structure, factorises=False)
    unknowns = mesh.n_faces * size.size
    separator = unknowns / mesh.n_cells ** (1 / mesh.dim) / mesh.dim if mesh.dim > 2 else 0.0
    need = _FACTOR_BYTES * unknowns + _SEPARATOR_BYTES * separator**2
    need *= 1.0 if structure is Structure.DEFINITE else _FILL_OF_PIVOTING
    if solver != "auto":
        if SOLVERS[solver].factorises:
            remedy = "Use fewer cells." if must_factorise else f"Use the solver {iterative}."
            _refuse(f"{mesh.source}: the {solver} solver", need, remedy)
        return (solver,)
    if not size.fits(direct):
        return (iterative,)
    quicker, at_all = _FACTORISE.get(mesh.dim, _FACTORISE_BEYOND)
    if unknowns <= quicker:
        return (direct,)
    feasible = unknowns <= at_all and 2 * need < available_memory()
    return (iterative, direct) if feasible else (iterative,)
