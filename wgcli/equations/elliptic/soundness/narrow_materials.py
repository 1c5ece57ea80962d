"""Materials that are so much narrower than the cells that the scheme loses them.

Within a cell the scheme takes the mean of the diffusion, in which a thin barrier vanishes. A higher
degree loses it too, so no comparison of two solutions would show it.
"""

from dataclasses import replace

import numpy as np
from sympy import S

from wgcli.findings import Finding, Kind
from wgcli.formulas.formula import Formula
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.rows import connect
from wgcli.numerics.arrays import Bools
from wgcli.problem.on_mesh.evaluation import Evaluator
from wgcli.problem.on_mesh.features import Quantity
from wgcli.problem.on_mesh.negatives import Search
from wgcli.problem.on_mesh.survey import mask_of
from wgcli.support.text import format_point


def narrow_materials(diffusion: Evaluator) -> list[Finding]:
    """The doubt about the first piece of the diffusion that has a part with no whole cell in it."""
    survey, mesh = diffusion.survey, diffusion.survey.mesh
    ((pieces, partition),) = diffusion.quantities
    if partition is None or not len(partition.cut_cells):
        return []
    for index, condition in enumerate(partition.conditions):
        is_cut = (partition.of_cells < 0) & partition.cells_of(condition)[1]
        is_narrow = _apart_from(mesh, partition.of_cells == index, is_cut)
        # Bounds only tell where the piece may hold. A point at which it does is one where a
        # quantity is negative that is −1 in this piece and 0 in the others.
        marked = tuple(
            replace(piece, exprs=(S.NegativeOne if i == index else S.Zero,), is_sampled=False)
            for i, piece in enumerate(pieces)
        )
        field = Evaluator(survey, [Quantity(marked, partition)])
        if is_narrow.any() and (found := Search(field, cells=is_narrow).find()):
            name = f"the piece {Formula(condition.formula.text)} of the diffusion"
            statement = (
                f"{name} fills no cell near {format_point(found.point)}, so the solution feels "
                "only its mean with its surroundings."
            )
            remedy = "Use a mesh that follows it, as mesh.breaks gives."
            return [Finding("narrow-material", mesh.source, statement, remedy, Kind.DOUBT, name)]
    return []


def _apart_from(mesh: Mesh, is_whole: Bools, is_cut: Bools) -> Bools:
    """The cut cells that no chain of cut cells with common vertices joins to a whole cell."""
    cells = np.flatnonzero(is_whole | is_cut)
    vertices = mesh.cell_vertices.take(cells)
    firsts = vertices.values[vertices.offsets[:-1]]
    labels = connect(len(mesh.points), firsts[vertices.owners], vertices.values)[firsts]
    return mask_of(mesh.n_cells, cells[~np.isin(labels, labels[is_whole[cells]])])
