"""Give each cell its degree r, and make the blocks of cells that share it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from wgcli.cell import stability
from wgcli.cell.element import CHUNK, Candidate, Element, candidates, local_size, narrowed
from wgcli.cell.shapes import DIAMETER, Filling, Metrics, Placement, Rows, Shapes
from wgcli.cell.variant import Variant
from wgcli.cell.weak_laplacian import Slopes
from wgcli.core.blocks import Block, Instability
from wgcli.core.fields import Field, grad, rows_of, strain
from wgcli.errors import MethodError
from wgcli.findings import Finding
from wgcli.integrate.datum import Datum
from wgcli.mesh.mesh import Mesh
from wgcli.method import Method
from wgcli.numerics.arrays import Bools, Ints
from wgcli.numerics.polynomials import dimension
from wgcli.support.text import format_point, plural
from wgcli.support.threads import slices

# By dimension, `auto` goes so far above k. A higher degree costs much and gives larger errors.
_MOST_ABOVE_K, _MOST_ABOVE_K_BEYOND = {1: 10, 2: 10, 3: 6}, 4
_MORE_FOR_SLOPES = 5  # A weak Laplacian is one polynomial, and must control the slopes too.


def most_degree(dim: int, method: Method, has_slopes: bool) -> int:
    """The r at which `auto` gives up."""
    above = _MOST_ABOVE_K.get(dim, _MOST_ABOVE_K_BEYOND) + (_MORE_FOR_SLOPES if has_slopes else 0)
    return max(method.k, method.q) + above


@dataclass(frozen=True, eq=False)
class DegreeChoice:
    """The choice of r on a batch of cells, which have one shape or a shape each."""

    mesh: Mesh
    method: Method
    field: Field
    metric: Datum | None
    placement: Placement
    shapes: Shapes
    filling: Filling
    metrics: Metrics
    is_stabilized: bool  # Whether the scheme has a stabilizer, and its weight is not 0.
    slopes: Slopes | None

    def least_stable(self) -> Iterator[Block]:
        """Give each cell the least stable r ≥ k + 1, or else the stabilized form with r = k."""
        pending = np.arange(len(self.placement))
        for variant in self._variants(self.method.k + 1):
            failed = []
            for candidate in candidates(self.shapes, self.filling, pending, variant):
                stable = self._is_stable(variant, candidate)
                if stable.any():
                    yield self._block(variant, narrowed(candidate, stable))
                failed.append(candidate.cells[~stable])
            pending = np.concatenate(failed)
            if not len(pending):
                return
        if self.method.definition.defines("gradient"):  # The stabilized form is not this scheme's.
            raise MethodError(self._refusal(self.method.variant(self._most_r), int(pending[0])))
        variant = replace(self.method.variant(self.method.k), projected=True, stabilized=True)
        for candidate in candidates(self.shapes, self.filling, pending, variant):
            yield self._block(variant, candidate)

    def prescribed(self, r: int) -> Iterator[Block]:
        """Give every cell this r, and count those on which it is not stable."""
        variant, every = self.method.variant(r), np.arange(len(self.placement))
        variant = replace(variant, stabilized=self.is_stabilized)
        for candidate in candidates(self.shapes, self.filling, every, variant):
            found = self._instability(variant, candidate)
            yield replace(self._block(variant, candidate), instability=found)

    def _instability(self, variant: Variant, candidate: Candidate) -> Instability:
        unstable = 0 if variant.stabilized else int(np.sum(~self._is_stable(variant, candidate)))
        if not unstable:
            return Instability()
        singular = candidate.cells[~self._is_regular(variant, candidate)]
        refusal = self._refusal(variant, int(singular[0])) if len(singular) else ""
        return Instability(max(unstable - len(singular), 0), len(singular), refusal)

    @property
    def _most_r(self) -> int:
        return most_degree(self.shapes.dim, self.method, bool(self.slopes))

    def _variants(self, least: int) -> Iterator[Variant]:
        """The variants from this r up whose derivative has enough coefficients to be stable."""
        dim, k = self.shapes.dim, self.method.k
        image = self.field.derivative(self.field.unknown(dim, k))
        components = image.mixing.shape[-2]
        entries = np.linalg.matrix_rank(image.mixing.reshape(math.prod(image.shape), -1))
        unknowns = components * local_size(self.shapes, k, self.method.q)
        unknowns += self.shapes.n_faces * self.slopes.size if self.slopes else 0
        for r in range(least, self._most_r + 1):
            if entries * dimension(dim, r) >= unknowns - self.field.cell_kernel(dim, k):
                yield self.method.variant(r)

    def _block(self, variant: Variant, candidate: Candidate) -> Block:
        cells, shapes, operators = candidate
        rows: Rows = slice(None) if len(self.shapes) == 1 else cells
        is_whole = len(shapes) < len(cells) == len(self.placement)
        placement = self.placement if is_whole else self.placement.take(cells)
        element = Element(variant, shapes, operators.scalars, *self.filling.of(rows), operators)
        stretched = bool(self.metrics.stretched[cells].any())
        scheme = self.method.definition
        return Block(placement, element, scheme, self.metric, stretched, slopes=self.slopes)

    def _is_stable(self, variant: Variant, candidate: Candidate) -> Bools:
        stable = stability.is_stable(candidate, self.metrics)
        return self._and_for_derivative(stable, variant, candidate, stability.STABLE)

    def _is_regular(self, variant: Variant, candidate: Candidate) -> Bools:
        regular = stability.exceeds(candidate.shapes, candidate.operators, stability.REGULAR)
        regular = np.broadcast_to(regular, len(candidate.cells)).copy()
        return self._and_for_derivative(regular, variant, candidate, stability.REGULAR)

    def _and_for_derivative(
        self, passed: Bools, variant: Variant, candidate: Candidate, bound: float
    ) -> Bools:
        """Of the cells whose weak gradient has passed, those whose field's derivative passes too.

        The Laplacian, or another scheme's gradient, can be singular on a square and stable on a
        parallelogram. So only translates share its test. But the strain of v is J⁻ᵀ ε(Jᵀv) J⁻¹ with
        the shape's own ε, so the shape's test serves any cell that is not stretched.
        """
        is_weak_gradient = not self.method.definition.defines("gradient")
        if (self.field.derivative == grad and is_weak_gradient) or not passed.any():
            return passed
        block = self._block(variant, narrowed(candidate, passed))
        if self.field.derivative is strain and not block.stretched:
            identity = np.broadcast_to(np.eye(self.shapes.dim), block.placement.maps.shape)
            block = replace(
                block, placement=replace(block.placement, maps=identity, inverses=identity)
            )
        translates = block.placement.translates() if block.element.shared else None
        models, labels = translates or (np.arange(len(block)), slice(None))
        length = CHUNK // (self.shapes.dim**2 * block.operators.gradient[0].size) + 1
        parts = [block.take(models[part]) for part in slices(len(models), length)]
        passed[passed] = np.concatenate([self._derivative_passes(p, bound) for p in parts])[labels]
        return passed

    def _derivative_passes(self, block: Block, bound: float) -> Bools:
        dim = self.shapes.dim
        image = self.field.derivative(self.field.unknown(dim, self.method.k))
        rows = rows_of(image.tensors(block), image.matrices(block))
        metrics, trace = Metrics.of(block.placement, None), block.operators.trace
        guards = stability.guards(block.element.shapes, metrics)
        if self.slopes:
            trace = block.gaps[:, :, : trace.shape[2]]
            guards *= metrics.traces[:, None] / (dim * DIAMETER**2)
        return stability.derivative_controls_trace_gaps(
            rows.reshape(len(block), -1, rows.shape[3]),
            np.kron(trace, np.eye(image.mixing.shape[-2])),
            self.field.cell_kernel(dim, self.method.k),
            guards,
            bound,
        )

    def _refusal(self, variant: Variant, row: int) -> str:
        """What to say if the whole system is singular, as the cell in this row is."""
        cause = "functions other than constants have no weak gradient"
        if self.field.derivative != grad:
            cause = "functions outside the equation's kernel have no energy"
        return (
            f"{self.mesh.source}: with k = {variant.k}, q = {variant.q} and r = {variant.r}, the "
            f"matrix of {self.mesh.name_cell(self.placement.cells[row])}, near "
            f"{format_point(self.placement.centres[row])}, with "
            f"{plural(self.shapes.n_faces, 'face')}, is singular: {cause}. Its neighbours do not "
            f"make up for that.\n{self._remedy(variant, row)}"
        )

    def _remedy(self, variant: Variant, row: int) -> str:
        scheme = self.method.definition
        if scheme.plugin and (scheme.defines("gradient") or scheme.defines("r")):
            return (
                f"Give the {scheme.name} scheme in {scheme.plugin.name} a richer gradient or a "
                "stabilizer, or take cells that suit it."
            )
        if self.method.is_stabilized:
            return "Give the stabilizer a positive weight."
        automatic = "r = auto, which finds a stable form for each cell."
        for higher in self._variants(variant.r + 1):
            candidate = next(candidates(self.shapes, self.filling, np.array([row]), higher))
            if self._is_regular(higher, candidate).all():
                return (
                    f"The least r that works on this cell is {higher.r}. Use that, or {automatic}"
                )
        return (
            f"No r up to {max(self._most_r, variant.r)} works on this cell; many faces in one line "
            f"or plane do that. Use {automatic}"
        )


@dataclass(frozen=True, eq=False)
class Degrees:
    """What was chosen on a whole mesh."""

    r: Ints  # (n_cells,)
    stabilized_cells: int
    short_faces: int
    warnings: tuple[Finding, ...]

    @classmethod
    def of(cls, mesh: Mesh, method: Method, blocks: list[Block], short_faces: int) -> Degrees:
        r = np.empty(mesh.n_cells, dtype=np.int64)
        for block in blocks:
            r[block.cells] = block.variant.r
        stabilized = [block.cells for block in blocks if block.variant.stabilized]
        count, warnings = sum(map(len, stabilized)), []
        if count and not method.is_stabilized:
            first = min(cells.min() for cells in stabilized)
            most = most_degree(mesh.dim, method, bool(blocks[0].slopes))
            statement = (
                f"no r up to {most} is stable on "
                f"{plural(count, 'cell')} of {mesh.n_cells}, first on {mesh.name_cell(first)}. "
                "There the scheme falls back to the stabilized form with r = k."
            )
            warnings.append(Finding("stabilized-cells", mesh.source, statement, size=count))
        warnings += _instabilities(mesh, method, blocks)
        return cls(r, count, short_faces, tuple(warnings))


def _instabilities(mesh: Mesh, method: Method, blocks: list[Block]) -> Iterator[Finding]:
    subject, remedy = f"r = {method.r}", "r = auto finds a stable degree for each cell."
    if method.r == "auto":  # The scheme has fixed r itself.
        subject, remedy = f"the {method.scheme} scheme", ""
    if count := sum(block.instability.singular for block in blocks):
        statement = (
            f"{subject} is singular on {plural(count, 'cell')} of {mesh.n_cells}, so it can be "
            "stable only as a whole. Nothing then ensures its orders."
        )
        yield Finding("singular-cells", mesh.source, statement, remedy, size=count)
    if count := sum(block.instability.barely_stable for block in blocks):
        statement = (
            f"{subject} is barely stable on {plural(count, 'cell')} of {mesh.n_cells}, which can "
            "enlarge the errors."
        )
        yield Finding("barely-stable", mesh.source, statement, remedy, size=count)
