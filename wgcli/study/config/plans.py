"""A study as typed objects: a plan for each run, with what is known to limit it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from wgcli.equations.problem import Problem
from wgcli.findings import Finding
from wgcli.formulas.conditions import Condition
from wgcli.mesh.geometry import cell_centroids, coordinate_error
from wgcli.mesh.mesh import Mesh
from wgcli.method import ESTIMATOR, MOST_K, Method
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.problem.on_mesh.selection import cell_sides
from wgcli.problem.on_mesh.survey import TOLERANCE, Survey, mask_of
from wgcli.solvers.catalogue import STARTS, Structure
from wgcli.study.config.document import Document
from wgcli.study.config.sequences import MeshSequence
from wgcli.study.sources import Adapted, Generated, Listed, Loaded, Refined, is_curved, unrefined
from wgcli.support.text import format_point

CURVED = Finding(
    "flat-faces",
    "",
    "Flat faces stand for a curve here. That limits the orders in h to 2 in l2 and 3/2 in h1, "
    "whatever k, unless all data come from problem.exact.",
)

_REMEDY = (
    "Give problem.exact, or refine one mesh with 'file' and 'refine', or go by the integral and "
    "its extrapolation."
)
# A figure has a name, a value, and how far that moves if each vertex moves by a unit.
Figure = tuple[str, float | Floats, float]


@dataclass(frozen=True)
class Settings:
    """What is solved and measured on every level of a run."""

    problem: Problem
    norms: tuple[str, ...]
    solver: str = "auto"
    condition: bool = False
    start: str = STARTS[0]

    @property
    def needs_reference(self) -> bool:
        return not self.problem.has_exact and self.norms != (ESTIMATOR,)

    def describe(self) -> dict[str, Any]:
        task = {"problem": self.problem.describe(), "norms": list(self.norms)}
        return task | {"solver": self.solver, "start": self.start, "condition": self.condition}


@dataclass(frozen=True)
class Plan:
    """One run. A sweep only makes more plans."""

    sequence: MeshSequence
    method: Method
    settings: Settings
    withheld: Finding | None = None  # This says why the errors cannot be estimated.
    expected: dict[str, float] = field(default_factory=dict)  # Each norm should show this order.
    structure: Structure = Structure.DEFINITE  # Its matrices have this, as far as is known.

    @property
    def finest(self) -> Listed | None:
        """The mesh that a reference starts from, if errors are to be estimated against one."""
        finest = self.sequence.finest
        is_wanted = self.settings.needs_reference and not self.withheld
        return finest if is_wanted and not isinstance(finest, Adapted) else None

    @property
    def warnings(self) -> list[str]:
        """What is known to limit the run before any level is solved."""
        found, problem = [*self.method.warnings, self.withheld], self.settings.problem
        given = problem.dirichlet is not None or any("value" in rule for rule in problem.boundary)
        given |= any(rule.keys() - {"between"} for rule in problem.interfaces)
        is_limited = self.method.order > 1 and (given or not problem.has_exact)
        if is_limited and is_curved(self.sequence.sources[0]):
            found.append(CURVED)
        return list(filter(None, found))


@dataclass(frozen=True)
class Study:
    document: Document
    plans: list[Plan]
    rate_by: str
    tolerance: float
    config: dict[str, Any]  # The defaults are filled in.
    derived: dict[str, str]  # These are the texts of f and of the other derived data.
    warnings: list[Finding]

    @property
    def sequences(self) -> list[MeshSequence]:
        """The mesh sequences of the plans, each once."""
        return list(dict.fromkeys(plan.sequence for plan in self.plans))


def reference_method(method: Method) -> Method:
    """The default scheme with the next degree, if there is one."""
    return Method(min(max(method.k, 1) + 1, MOST_K), quadrature=method.quadrature)


def first_reference(finest: Listed, method: Method) -> tuple[Listed, Method]:
    """The least solution to estimate errors against: of the next degree, or on a finer mesh."""
    higher = reference_method(method)
    if higher.k > method.k:
        return finest, higher
    if isinstance(finest, Generated):
        return replace(finest, n=2 * finest.n), higher
    times = finest.times if isinstance(finest, Refined) else 0
    return Refined(unrefined(finest), times + 1), higher


def domain_change(files: Sequence[Loaded], problem: Problem) -> Finding | None:
    """A warning, if the domain or a part that the problem uses differs between two files."""
    # One file may show the rounding that another has too, as when it is its refinement.
    rounding = max(file.mesh.rounding for file in files)
    first: dict[tuple[str, str], tuple[str, float | Floats, float]] = {}
    for file in files:
        points = file.mesh.points
        move = coordinate_error(points, rounding) + TOLERANCE * np.ptp(points, axis=0).max()
        for part, figures in _parts(file.mesh, problem):
            for name, value, reach in figures:
                other, was, slack = first.setdefault((part, name), (file.name, value, move * reach))
                if np.abs(value - was).max() > slack + move * reach:
                    statement = (
                        f"The domain changes from level to level: the {name} of {part} is "
                        f"{_text(was)} in {other} and {_text(value)} in {file.name}. A reference "
                        "on the finest mesh would miss the error of its shape, so no errors are "
                        "estimated."
                    )
                    return Finding("domain-changes", "", statement, _REMEDY)
    return None


def _text(value: float | Floats) -> str:
    return format_point(np.ravel(value)) if np.ndim(value) else f"{value:.7g}"


def _parts(mesh: Mesh, problem: Problem) -> Iterator[tuple[str, Iterator[Figure]]]:
    """The domain, the groups and regions that the problem names, and the interfaces it follows."""
    symbolic = problem.symbolic(mesh.dim)
    survey, centroids = Survey(mesh, symbolic), cell_centroids(mesh)
    yield "the domain", _of_cells(mesh, centroids, np.ones(mesh.n_cells, dtype=bool))
    for leaf in (leaf for rule in symbolic.boundary for leaf in _leaves(rule.where, mesh.groups)):
        if leaf.name in mesh.groups:
            faces = np.intersect1d(mesh.groups[leaf.name], mesh.boundary_faces)
            yield f"the group '{leaf.name}'", _of_faces(mesh, faces)
    for selector in symbolic.selectors():
        for number, leaf in enumerate(_leaves(selector, mesh.regions), 1):
            if leaf.name in mesh.regions:
                cells = mask_of(mesh.n_cells, mesh.regions[leaf.name])
                yield f"the region '{leaf.name}'", _of_cells(mesh, centroids, cells)
            elif leaf.level is not None and (sides := cell_sides(survey, leaf, strict=False)).all():
                name = f"one side of comparison {number} in {leaf.formula}"
                yield name, _of_cells(mesh, centroids, sides < 0)


def _leaves(condition: Condition, names: dict[str, Ints]) -> Iterator[Condition]:
    """A condition's names and comparisons. A name of the mesh, like "in and out", stays whole."""
    if condition.name in names or not condition.parts:
        yield condition
    else:
        yield from (leaf for part in condition.parts for leaf in _leaves(part, names))


def _of_cells(mesh: Mesh, centroids: Floats, cells: Bools) -> Iterator[Figure]:
    inside = np.append(cells, False)[mesh.face_cells]
    faces = np.flatnonzero(inside[:, 0] != inside[:, 1])
    measures, surface = mesh.cell_measures[cells], mesh.face_measures[faces].sum()
    yield "measure", measures.sum(), surface
    yield from _of_faces(mesh, faces)
    if cells.any():
        width = np.ptp(mesh.points[mesh.face_vertices.take(faces).values], axis=0).max()
        weights = measures / measures.sum()
        yield "centroid", weights @ centroids[cells], width * surface / measures.sum()


def _of_faces(mesh: Mesh, faces: Ints) -> Iterator[Figure]:
    measures, sizes = mesh.face_measures[faces], mesh.cell_diameters[mesh.face_cells[faces, 0]]
    yield "boundary measure", measures.sum(), 2 * (mesh.dim - 1) * (measures / sizes).sum()
    if len(faces):
        corners = mesh.points[mesh.face_vertices.take(faces).values]
        yield "lower corner", corners.min(axis=0), 1.0
        yield "upper corner", corners.max(axis=0), 1.0
