"""The term (λ div_w u, div_w v), for any λ up to infinity, by way of a pressure.

div_w is the weak divergence in the pressures' own P_k. With any higher degree the scheme would
lock. The pressure p = −Q(λ div_w u) is an unknown of its own, so that the equations

    a(u, v) − (p, div_w v) = load(v),    (λ div_w u + p, q) = 0

keep their digits however large λ is. For an infinite λ the second is (div_w u, q) = 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgcli.core.blocks import Block
from wgcli.core.fields import Image, div, project, projected_grad, rows_of
from wgcli.core.forms import BlockForm, Form, Term
from wgcli.core.space import Space
from wgcli.core.terms import inner
from wgcli.core.weight_rule import form_on
from wgcli.integrate.datum import Datum
from wgcli.integrate.integration import Doubt
from wgcli.numerics.arrays import Floats
from wgcli.solvers.catalogue import Structure


def dilation(u: Image, v: Image, weight: float | Datum) -> Form:
    """Σ_T (weight div_w u, div_w v)_T, for a field that has a pressure.

    The weight may be 0 or negative, as long as the whole form stays positive.
    """
    return Form((Dilation(inner(u, v, weight)),))


def incompressibility(u: Image, v: Image) -> Form:
    """−(p, div_w v), with the pressure p that makes div_w u vanish."""
    return Form((Dilation(None),))


@dataclass(frozen=True, eq=False)
class Dilation(Term):
    """The term that the two functions above make. core/system/pressures.py applies it."""

    mass: Form | None  # This is (λ u0, v0), whose matrices are those of λ. None is infinite.

    @property
    def structure(self) -> Structure:
        return Structure.DEFINITE

    def matrices(self, form: BlockForm) -> None:
        """The form's own matrices leave this term out."""

    def moduli(self, space: Space, block: Block) -> tuple[Floats, list[Doubt]]:
        """mean_T(λ φ_a φ_b) for the pressure's basis and a finite λ, and the doubts about it."""
        assert self.mass is not None
        size, step = space.pressure_size, space.components
        form = form_on(space, self.mass, block)
        masses = form.sum_of(list(self.mass.terms))
        if masses is None:
            return np.zeros((len(block), size, size)), []
        moduli = (
            masses[:, : size * step : step, : size * step : step] / form.measures[:, None, None]
        )
        return self.factor * moduli, [own.doubt for own in form.resolved.values()]


def dilation_of(form: Form) -> Dilation | None:
    return next((term for term in form.terms if isinstance(term, Dilation)), None)


def divergence_rows(space: Space, block: Block) -> Floats:
    """The coefficients of div_w v for each local unknown, (n, pressure_size, local unknowns)."""
    image = project(div(space.unknown, projected_grad), space.method.pressure_k)
    return rows_of(image.tensors(block), image.matrices(block))[:, 0]
