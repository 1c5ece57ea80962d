"""The discrete space on a mesh: which unknowns a function has, and the blocks of its cells."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from wgcli import cost
from wgcli.cell.batches import batches
from wgcli.cell.element import CHUNK, chunk_length
from wgcli.cell.face_basis import face_basis
from wgcli.cell.shapes import Batch, Metrics, fill
from wgcli.cell.stability import short_below
from wgcli.cell.weak_laplacian import Slopes
from wgcli.core.blocks import Block, Instability, as_tensors, values_inside
from wgcli.core.degrees import DegreeChoice, Degrees
from wgcli.core.fields import SCALAR, Field, Image
from wgcli.errors import MethodError
from wgcli.integrate.datum import Datum
from wgcli.mesh.curve import Borders
from wgcli.mesh.geometry import face_widths, nonconvex_cells
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.rows import NO_INDICES
from wgcli.method import Method
from wgcli.numerics import arnoldi
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.polynomials import dimension
from wgcli.support.plugin_file import PluginFile
from wgcli.support.text import format_point
from wgcli.support.threads import map_chunks, slices

if TYPE_CHECKING:
    from wgcli.core.true_cells import TrueCells
    from wgcli.mesh.curved.slivers import Slivers

Result = TypeVar("Result")
Task = tuple[Batch, int | None]  # A batch with its prescribed r, or with None for `auto`.

# A task has so many chunks, so that the few shapes that need a higher r are still tried together.
_CHUNKS_PER_TASK = 4
_MOST_KEPT_BYTES = 400e6  # Weak gradients are kept only if they take no more than about this.


class Space:
    """Weak functions {v0, vb}, with v0 in P_k on each cell and vb in P_q on each face.

    A cell or a face holds the coefficients of its polynomial in order of degree, and for each of
    them all components. So its first unknowns are the means of the components. A cell's local
    unknowns are its own, and then those of its faces. For a field of the order 2, each face goes on
    with the unknowns of its normal slope.

    `metric` is the weight of the equation's leading term, a scalar or a matrix. In it r is tested,
    and the stabilizer and the energy norm are measured. `share` lets cells of one shape share their
    work, and `keep` keeps the weak gradients for later use. Those two change only the time, the
    memory and the round-off.

    Unless the method's geometry is flat, the space is that of the mesh's curves: of those on the
    boundary, and of those along the `seams`, which are the inner faces at which the data change.
    The `borders` say where boundary conditions end on them.

    The method's stabilization may use the `parameters`. `plugin` is the file of the equation, if
    that is a user's.
    """

    def __init__(
        self,
        mesh: Mesh,
        method: Method,
        field: Field = SCALAR,
        metric: Datum | None = None,
        *,
        share: bool = True,
        keep: bool = False,
        seams: Ints = NO_INDICES,
        borders: Borders | None = None,
        parameters: Mapping[str, Any] | None = None,
        plugin: PluginFile | None = None,
    ) -> None:
        self.mesh, self.method, self.field, self.metric = mesh, method, field, metric
        check_method(method, field, mesh.dim)
        cost.check_mesh(mesh, method, field.weight(mesh.dim))
        self.faces = face_basis(mesh, method.q)
        self.seams, self._borders = seams, borders
        self.plugins = list(dict.fromkeys(filter(None, [plugin, method.definition.plugin])))
        # The method's `stabilization` is so many times 1/h_T on each cell.
        self.strengths = _stabilizer_strengths(mesh, method, parameters or {})

        # A face is judged against the larger of its cells, so that both guard it.
        first, second = mesh.face_cells.T
        diameters = mesh.cell_diameters
        larger = np.maximum(diameters[first], diameters[np.where(second < 0, first, second)])
        self.short = face_widths(mesh) < short_below(method.q) * larger
        self.slopes = None
        if field.order == 2:
            self.slopes = Slopes(dimension(mesh.dim - 1, method.q - 1), first, larger)

        columns = len(mesh.cell_faces.values) * self.faces.size
        gradient_bytes = 8 * mesh.dim * dimension(mesh.dim, method.k + 2) * columns
        self._share, self._keep = share, keep and gradient_bytes <= _MOST_KEPT_BYTES
        self._blocks: list[Block] = []
        self.raised: Space | None = None  # robust_load.py keeps a space of a higher degree here.

    @property
    def unknown(self) -> Image:
        """The trial or the test function, to write a form in."""
        return self.field.unknown(self.mesh.dim, self.method.k)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a function's value."""
        return self.field.shape_in(self.mesh.dim)

    @property
    def components(self) -> int:
        return math.prod(self.shape)

    @property
    def kernel_slopes(self) -> Floats:
        return self.field.kernel(self.components, self.mesh.dim)

    @property
    def cell_size(self) -> int:
        """The number of unknowns in a cell."""
        return self.components * dimension(self.mesh.dim, self.method.k)

    @property
    def face_size(self) -> int:
        """The number of unknowns on a face."""
        return self.components * self.faces.size + (self.slopes.size if self.slopes else 0)

    @property
    def pressure_size(self) -> int:
        """The number of a cell's unknowns for its pressure, which has the basis of u0."""
        return dimension(self.mesh.dim, self.method.pressure_k) if self.field.has_pressure else 0

    @property
    def least_degree(self) -> int:
        """The least degree of the rules for the data and the errors."""
        return self.method.quadrature or 0

    @property
    def blocks(self) -> list[Block]:
        """All cells, in blocks that are made when they are first needed."""
        if not self._blocks:
            self.map_blocks(len)
        return self._blocks

    @cached_property
    def slivers(self) -> Slivers | None:
        """What lies between the mesh's faces and its curves, if anything does and counts."""
        if not self.mesh.curves or self.method.geometry == "flat":
            return None
        from wgcli.mesh.curved.following import slivers_of

        return slivers_of(self.mesh, self.seams, self._borders)

    @cached_property
    def true_cells(self) -> TrueCells | None:
        """The cells that have slivers, if any do."""
        if not self.slivers:
            return None
        from wgcli.core.true_cells import TrueCells

        return TrueCells.of(self.slivers, self.blocks, self.method)

    def locate(self, points: Floats) -> Ints:
        """The true cell that holds each point, (n, d), or −1."""
        from wgcli.mesh.locate import locator_of

        cells = locator_of(self.mesh).find(points)
        if not self.slivers or not len(points):
            return cells
        chords, sides = self.slivers.holding(points)
        return np.where(chords < 0, cells, self.mesh.face_cells[chords, sides])

    def true_moments(self, coefficients: Floats) -> Floats:
        """The coefficients of a v0, with what its slivers add: see `TrueCells.moments`."""
        return self.true_cells.moments(coefficients) if self.true_cells else coefficients

    def of_one_component(self) -> Space:
        """The space of scalar functions that has the same blocks."""
        scalar = copy(self)
        scalar.field, scalar._blocks = SCALAR, self.blocks
        return scalar

    def with_blocks(self, method: Method, blocks: list[Block]) -> Space:
        """The space of scalar functions on these blocks, which have the degrees of this method."""
        scalar = self.of_one_component()
        scalar.method, scalar._blocks = method, blocks
        return scalar

    def with_metric(self, metric: Datum | None) -> Space:
        """The space for the metric at another time. Each cell keeps its r."""
        if metric is self.metric:
            return self
        space = copy(self)
        space.metric = metric
        space._blocks = [replace(block, metric=metric, _maps={}) for block in self.blocks]
        return space

    def degrees(self) -> Degrees:
        return Degrees.of(self.mesh, self.method, self.blocks, int(np.count_nonzero(self.short)))

    def cell_zeros(self) -> Floats:
        """An array like the unknowns of the cells."""
        return np.zeros((self.mesh.n_cells, self.cell_size))

    def face_zeros(self) -> Floats:
        """An array like the unknowns of the faces."""
        return np.zeros((self.mesh.n_faces, self.face_size))

    def for_each_component(self, matrices: Floats) -> Floats:
        """Matrices on the unknowns of a scalar, made to act alike on each component."""
        return matrices if self.components == 1 else np.kron(matrices, np.eye(self.components))

    def singular_form(self, cell: int) -> str:
        """The message for a plug-in's form that leaves some function on this cell undetermined."""
        mesh, files = self.mesh, " and ".join(file.name for file in self.plugins)
        near = format_point(mesh.points[mesh.cell_vertices[cell]].mean(axis=0))
        return (
            f"{mesh.source}: the form of {files} is singular on {mesh.name_cell(cell)}, near "
            f"{near}: a function that is not constant has no energy there. Give the form a richer "
            "gradient or a stabilizer."
        )

    def metrics(self, block: Block) -> Metrics:
        return Metrics.of(block.placement, block.tensors())

    def face_weights(self, block: Block) -> Floats:
        """|F| / h_T on each face of each cell, (n, N)."""
        diameters = self.mesh.cell_diameters[block.cells, None]
        return self.mesh.face_measures[block.placement.faces] / diameters

    def as_kept(self, block: Block) -> Block:
        """The block as it is stored. One with weak directions needs its maps for every residual."""
        return block if self._keep or block.has_weak_directions else block.lightened()

    def map_blocks(self, work: Callable[[Block], Result]) -> list[Result]:
        """Apply `work` to each of the `blocks`, with its operators, in threads.

        The first call makes the blocks. Each is worked on as soon as it has its r, so that memory
        stays bounded.
        """
        if self._blocks:
            return map_chunks(lambda block: work(block.restored()), self._blocks)

        def work_on(block: Block) -> tuple[Block, Result]:
            # The work leaves a scheme's maps in its block. In a copy, they go as soon as they may.
            own = block.take(slice(None))
            result = work(own)
            return self.as_kept(own), result

        shared, unshared = self._tasks()
        blocks = self._shared_blocks(shared)
        streamed = map_chunks(lambda task: list(map(work_on, self._blocks_of(task))), unshared)
        pairs = map_chunks(work_on, blocks) + [pair for found in streamed for pair in found]
        self._blocks = [block for block, _ in pairs]
        return [result for _, result in pairs]

    def _tasks(self) -> tuple[list[Task], list[Task]]:
        """The batches whose cells share one shape, and the other cells in chunks."""
        shared: list[Task] = []
        unshared: list[Task] = []
        found = batches(self.faces, self.short, self._share)
        for (placement, shapes), r in self._with_degrees(found):
            if len(shapes) == 1:
                shared.append(((placement, shapes), r))
                continue
            length = chunk_length(
                shapes, self.method.variant(self.method.k + 1 if r is None else r)
            )
            length *= _CHUNKS_PER_TASK if r is None else 1
            for part in slices(len(shapes), length):
                unshared.append(((placement.take(part), shapes.take(part)), r))
        return shared, unshared

    def _with_degrees(self, found: list[Batch]) -> Iterator[Task]:
        """Each batch with its prescribed r, split by convexity if that r is the paper's."""
        prescribed = partial(self.method.prescribed_r, self.mesh.dim)
        if self.method.r != "paper":
            yield from ((batch, prescribed(batch[1].n_faces)) for batch in found)
            return
        nonconvex = nonconvex_cells(self.mesh)
        for placement, shapes in found:
            for is_nonconvex in (False, True):
                rows = np.flatnonzero(nonconvex[placement.cells] == is_nonconvex)
                if len(rows):
                    own = shapes if len(shapes) == 1 else shapes.take(rows)
                    yield (placement.take(rows), own), prescribed(shapes.n_faces, is_nonconvex)

    def _shared_blocks(self, tasks: list[Task]) -> list[Block]:
        """The blocks of the common shapes, cut so small that their matrices stay in the cache."""

        def make(task: Task) -> list[Block]:
            found = []
            for whole in self._blocks_of(task):
                size = self.cell_size + whole.element.shapes.n_faces * self.face_size
                first, *rest = (whole.take(part) for part in slices(len(whole), CHUNK // size**2))
                # The first part alone keeps the counts, so that they add up over the blocks.
                uncounted = Instability(refusal=whole.instability.refusal)
                found += [first, *(replace(part, instability=uncounted) for part in rest)]
            return found

        def is_large(task: Task) -> bool:
            r = task[1]
            return r is not None and arnoldi.is_large(self.mesh.dim, r)

        # A large shape shares its own work among the threads, which it cannot do from within one.
        made = map_chunks(make, [task for task in tasks if not is_large(task)])
        made += [make(task) for task in tasks if is_large(task)]
        return [block for found in made for block in found]

    def _blocks_of(self, task: Task) -> Iterator[Block]:
        (placement, shapes), r = task
        filling, tensors = fill(shapes), None
        if self.metric is not None:
            values = values_inside(self.metric, placement, filling.simplices, filling.volumes)
            tensors = as_tensors(values, self.mesh.dim)
        batch = placement, shapes, filling, Metrics.of(placement, tensors)
        is_stabilized = self.method.is_stabilized and bool(self.strengths[0])
        choice = DegreeChoice(
            self.mesh, self.method, self.field, self.metric, *batch, is_stabilized, self.slopes
        )
        return choice.least_stable() if r is None else choice.prescribed(r)


def check_method(method: Method, field: Field, dim: int) -> None:
    """Refuse degrees or a scheme that do not suit the field."""
    k, q, scheme = method.k, method.q, method.definition
    is_plain = not any(map(scheme.defines, ("gradient", "gaps", "potential")))
    if field.order == 2 and not is_plain:
        raise MethodError(f"The {scheme.name} scheme has no weak Laplacian. Take another scheme.")
    if field.shape and not is_plain:
        raise MethodError(f"The {scheme.name} scheme is for a scalar u. Take another scheme.")
    if field.order == 2 and not 2 <= k <= q:
        raise MethodError(f"With k = {k} and q = {q} a plate does not converge. Take 2 <= k <= q.")
    if len(field.kernel(math.prod(field.shape_in(dim)), dim)) and not min(k, q):
        raise MethodError(
            "The kernel of this equation holds linear functions. Take k >= 1 and q >= 1."
        )
    if field.has_pressure and not 0 <= k - 1 <= q:
        raise MethodError(
            f"With k = {k} and q = {q} the pressure does not converge. Take k >= 1 and q >= k - 1."
        )


def _stabilizer_strengths(mesh: Mesh, method: Method, parameters: Mapping[str, Any]) -> Floats:
    """The method's stabilization over 1/h_T, on each cell."""
    if method.has_default_weight:
        return np.broadcast_to(1.0, mesh.n_cells)
    diameters, places = np.unique(mesh.cell_diameters, return_inverse=True)
    return (diameters * method.stabilizer_weights(diameters.tolist(), parameters))[places]
