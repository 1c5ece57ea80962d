"""The discrete space on a mesh, made block by block so that memory stays bounded."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from wgcli.cell import degree
from wgcli.cell.batches import batches
from wgcli.cell.element import Element
from wgcli.cell.face_basis import FaceBasis, face_basis
from wgcli.cell.filling import fill
from wgcli.cell.metric import Metrics
from wgcli.cell.operators import CHUNK, Trial, chunk_length, local_size, trials
from wgcli.cell.shapes import Batch, Placement, Rows
from wgcli.errors import ExpressionError, MethodError
from wgcli.integrate.datum import Field
from wgcli.mesh.geometry import face_widths, nonconvex_cells
from wgcli.mesh.mesh import Mesh
from wgcli.method import Method, Variant
from wgcli.numerics import arnoldi
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.support.text import format_point, plural
from wgcli.support.threads import map_chunks, slices

Result = TypeVar("Result")

_CHUNKS_PER_TASK = 4  # so that the few shapes that need a higher r are still tried in batches


@dataclass(frozen=True, eq=False)
class Block:
    """A chunk of cells with one variant and equal numbers of faces."""

    placement: Placement
    element: Element
    stretched: bool = False  # whether any cell may be, in its metric
    weak: int = 0  # how many cells a prescribed r leaves regular but not stable

    def __len__(self) -> int:
        return len(self.placement)

    @property
    def cells(self) -> Ints:
        return self.placement.cells

    @property
    def variant(self) -> Variant:
        return self.element.variant

    def take(self, rows: Rows) -> Block:
        return Block(self.placement.take(rows), self.element.take(rows), self.stretched)

    def restored(self, rows: Rows = slice(None)) -> Block:
        """These rows with their operators, which are computed once for a row that repeats."""
        if self.element.kept:
            return self.take(rows)
        distinct, places = np.unique(np.arange(len(self))[rows], return_inverse=True)
        element = self.element.take(distinct).restored()
        in_order = np.array_equal(places, np.arange(len(places)))
        element = element if in_order else element.take(places)
        return Block(self.placement.take(rows), element, self.stretched)


def _is_large(task: tuple[Batch, int | None]) -> bool:
    (_, shapes), r = task
    return r is not None and arnoldi.is_large(shapes.dim, r)


def point_inside(placement: Placement, simplices: Floats, volumes: Floats) -> Floats:
    """One of each cell, (d, n, 1), which these simplices fill."""
    largest = simplices[np.arange(len(volumes)), volumes.argmax(axis=1)]
    return placement.physical(largest.mean(axis=1).T[:, :, None])


@dataclass(frozen=True, eq=False)
class Space:
    mesh: Mesh
    method: Method
    faces: FaceBasis
    short: Bools  # per face: whether it carries the guard
    diffusion: Field | None = None  # as in `ProblemData`: r must be stable in its metric

    @classmethod
    def on(cls, mesh: Mesh, method: Method, diffusion: Field | None = None) -> Space:
        # A face is judged against the larger of its cells, so that both guard it.
        first, second = mesh.face_cells.T
        diameters = mesh.cell_diameters
        larger = np.maximum(diameters[first], diameters[np.where(second < 0, first, second)])
        short = face_widths(mesh) < degree.SHORT * larger
        return cls(mesh, method, face_basis(mesh, method.q), short, diffusion)

    @property
    def least_degree(self) -> int:
        """Of the rules for the data and the errors."""
        return self.method.quadrature or 0

    def tensors(self, placement: Placement, simplices: Floats, volumes: Floats) -> Floats | None:
        """a at the `point_inside` each cell, (n, d, d), or None for 1."""
        if self.diffusion is None:
            return None
        x = point_inside(placement, simplices, volumes)
        try:
            values = self.diffusion(x, placement.cells)
        except ExpressionError:  # an integrable pole may lie on that very point
            aside = np.sqrt(np.arange(1, simplices.shape[2] + 1))
            shifted = simplices * (aside / aside.mean())[:, None]
            values = self.diffusion(point_inside(placement, shifted, volumes), placement.cells)
        return values[..., 0].transpose(2, 0, 1)

    def strengths(self, block: Block) -> Floats:
        """The stabilizer's factor on each face, (n, N): 1 in its own form, else the guard or 0."""
        short = self.short[block.placement.faces]
        return np.ones(short.shape) if block.variant.stabilized else degree.GUARD * short

    def penalties(self, block: Block) -> Floats:
        """|F| w_F, (n, N), where w_F = trace(a) / (d h_T) is the weight of the stabilizer.

        If a cell is stretched, by itself or in the metric, no one weight suits all its faces. Each
        then takes its own from the metric.
        """
        element, weights = block.element, self.face_weights(block)
        tensors = self.tensors(block.placement, element.simplices, element.volumes)
        if tensors is not None:
            weights *= np.einsum("nii->n", tensors)[:, None] / self.mesh.dim
        metrics = Metrics.of(block.placement, tensors)
        stretched = metrics.stretched | Metrics.of(block.placement, None).stretched
        if not stretched.any():
            return weights
        own = self.mesh.cell_measures[block.cells, None] * metrics.face_weights(element.shapes)
        return np.where(stretched[:, None], own, weights)

    def face_weights(self, block: Block) -> Floats:
        """|F| / h_T, (n, N)."""
        diameters = self.mesh.cell_diameters[block.cells, None]
        return self.mesh.face_measures[block.placement.faces] / diameters

    def map_blocks(self, work: Callable[[Block], Result], share: bool = True) -> list[Result]:
        """Choose r on every cell, and apply `work` to each block as it is made, in threads.

        With `share` off, every cell is treated as a shape of its own.
        """
        common: list[tuple[Batch, int | None]] = []
        single: list[tuple[Batch, int | None]] = []
        for (placement, shapes), r in self._with_degrees(batches(self.faces, self.short, share)):
            if len(shapes) == 1:
                common.append(((placement, shapes), r))
                continue
            variant = degree.variant_of(self.method, self.method.k + 1 if r is None else r)
            chunks = _CHUNKS_PER_TASK if r is None else 1
            parts = slices(len(shapes), chunks * chunk_length(shapes, variant))
            single.extend(((placement.take(part), shapes.take(part)), r) for part in parts)

        def shared_blocks(task: tuple[Batch, int | None]) -> list[Block]:
            found = []
            for whole in self._blocks(*task):
                size = local_size(whole.element.shapes, self.method.k, self.method.q)
                first, *rest = (whole.take(part) for part in slices(len(whole), CHUNK // size**2))
                found += [replace(first, weak=whole.weak), *rest]
            return found

        # A large shape shares its own work among the threads, which it cannot do from within one.
        small = [task for task in common if not _is_large(task)]
        made = map_chunks(shared_blocks, small)
        made += [shared_blocks(task) for task in common if _is_large(task)]
        blocks = [block for found in made for block in found]
        streamed = map_chunks(lambda task: [work(block) for block in self._blocks(*task)], single)
        return map_chunks(work, blocks) + [result for found in streamed for result in found]

    def _with_degrees(self, found: list[Batch]) -> Iterator[tuple[Batch, int | None]]:
        """Each batch with its prescribed r, split by convexity if that r is the paper's."""
        if self.method.r != "paper":
            yield from ((batch, self.method.fixed_r) for batch in found)
            return
        nonconvex = nonconvex_cells(self.mesh)
        for placement, shapes in found:
            for kind in (False, True):
                if len(rows := np.flatnonzero(nonconvex[placement.cells] == kind)):
                    part = shapes if len(shapes) == 1 else shapes.take(rows)
                    r = self.method.paper_r(shapes.n_faces, kind)
                    yield (placement.take(rows), part), r

    def _blocks(self, batch: Batch, r: int | None) -> Iterator[Block]:
        placement, shapes = batch
        filling = fill(shapes)
        metrics = Metrics.of(placement, self.tensors(placement, filling.simplices, filling.volumes))
        if r is None:
            choices = degree.stable_degrees(shapes, filling, metrics, self.method)
        else:
            given, every = degree.variant_of(self.method, r), np.arange(len(placement))
            choices = ((given, trial) for trial in trials(shapes, filling, every, given))
        for variant, trial in choices:
            cells, own, operators = trial
            rows: Rows = slice(None) if len(shapes) == 1 else cells
            where = placement if len(own) < len(cells) == len(placement) else placement.take(cells)
            weak = 0 if r is None else self._count_weak(where, variant, trial, metrics)
            element = Element(variant, own, operators.cell_basis, *filling.of(rows), operators)
            yield Block(where, element, bool(metrics.stretched[cells].any()), weak)

    def _count_weak(
        self, placement: Placement, variant: Variant, trial: Trial, metrics: Metrics
    ) -> int:
        """How many cells fail a test of stability. A singular one is refused."""
        if variant.stabilized or (stable := degree.is_stable(trial, metrics)).all():
            return 0
        _, shapes, operators = trial
        if (regular := degree.exceeds(shapes, operators, degree.REGULAR)).all():
            return int(np.count_nonzero(~stable))
        row = int(np.argmin(regular))
        works = degree.least_regular_degree(shapes.take(np.array([row])), self.method, variant.r)
        cap = max(degree.most_degree(shapes.dim, variant.k), variant.r)
        remedy = (
            f"The least r that works on this cell is {works}. Use that, or r = auto,"
            if works
            else f"No r up to {cap} works on this cell; many faces in one line or plane do that. "
            "Use r = auto,"
        )
        raise MethodError(
            f"{self.mesh.source}: with k = {variant.k}, q = {variant.q} and r = {variant.r}, the "
            f"matrix of {self.mesh.name_cell(placement.cells[row])}, near "
            f"{format_point(placement.centres[row])}, with {plural(shapes.n_faces, 'face')}, is "
            f"singular: functions other than constants have no weak gradient.\n{remedy} which "
            "finds a stable form for each cell."
        )

    def summary(self, blocks: list[tuple[Ints, Variant, int]]) -> Degrees:
        """What was chosen, from each block's cells, variant and count of weak cells."""
        r = np.empty(self.mesh.n_cells, dtype=np.int64)
        for cells, variant, _ in blocks:
            r[cells] = variant.r
        fallen = [cells for cells, variant, _ in blocks if variant.stabilized]
        stabilized, warnings = sum(map(len, fallen)), []
        if stabilized and self.method.scheme != "stabilized":
            warnings.append(
                f"{self.mesh.source}: no r up to {degree.most_degree(self.mesh.dim, self.method.k)}"
                f" is stable on {plural(stabilized, 'cell')} of {self.mesh.n_cells}, first on "
                f"{self.mesh.name_cell(min(cells.min() for cells in fallen))}. There the scheme "
                "falls back to the stabilized form with r = k."
            )
        if weak := sum(count for _, _, count in blocks):
            warnings.append(
                f"{self.mesh.source}: r = {self.method.r} is barely stable on "
                f"{plural(weak, 'cell')} of {self.mesh.n_cells}, which can enlarge the errors. "
                "r = auto finds a stable degree for each cell."
            )
        return Degrees(r, stabilized, int(np.count_nonzero(self.short)), tuple(warnings))


@dataclass(frozen=True, eq=False)
class Degrees:
    r: Ints  # per cell
    stabilized_cells: int
    short_faces: int
    warnings: tuple[str, ...]
