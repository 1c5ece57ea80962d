"""The key `mesh.curves`: equations of the curves that the faces of a mesh stand for."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import TYPE_CHECKING

from wgcli.equations.problem import Problem
from wgcli.formulas.formula import Formula
from wgcli.mesh.curve import Curve
from wgcli.study.config.document import Document

if TYPE_CHECKING:
    from wgcli.formulas.program import Program
    from wgcli.mesh.mesh import Mesh
    from wgcli.numerics.arrays import Floats

KEY = ("mesh", "curves")


@dataclass(frozen=True)
class WrittenCurve(Curve):
    """A curve from a config. It holds only text, so that it can be pickled and hashed."""

    parameters: str  # This is the JSON of a problem that has nothing else.

    def program(self, dim: int) -> Program:
        return Problem(**json.loads(self.parameters)).symbolic(dim).surface(Formula(self.name, ()))

    def level(self, points: Floats) -> tuple[Floats, Floats]:
        import numpy as np

        found = self.program(points.shape[1])(points.T)
        value, *slopes = (np.broadcast_to(values, len(points)) for values in found)
        return value, np.column_stack(slopes)


def check_curves(document: Document, mesh: Mesh) -> None:
    """Refuse a curve that refinement would have nothing to move onto."""
    from wgcli.mesh.refine.chords import chords

    for curve in mesh.curves:
        if isinstance(curve, WrittenCurve) and not len(chords(mesh, curve)):
            raise document.error(
                KEY,
                f"no face of {mesh.source} lies along '{curve.name}'. Such a face has all its "
                "vertices on the curve, and the boundary or a cell on each side. Correct the "
                "equation, or give a mesh that follows it.",
            )


def read_curves(document: Document, dim: int) -> tuple[Curve, ...]:
    given = document.get(*KEY)
    if given in (None, []):
        return ()
    if dim not in (2, 3):
        raise document.error(KEY, f"a mesh in {dim}D has no curves to follow. Remove this key.")
    with document.blaming("problem"):
        problem = Problem(parameters=document.get("problem", "parameters"))
        problem.check(dim)
    curves = []
    for index, text in enumerate(given if isinstance(given, list) else [given]):
        key = (*KEY, index) if isinstance(given, list) else KEY
        if not isinstance(text, str):
            raise document.error(key, f"found {text!r}. Give an equation, such as r == 1.")
        curves.append(WrittenCurve(text.strip(), json.dumps(problem.describe())))
        with document.blaming(*key):
            curves[-1].program(dim)
    return tuple(dict.fromkeys(curves))
