"""A bilinear form as a sum of terms, and its matrices on a block. Rows are for v, columns for u."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from wgcli.cell.element import Operators
from wgcli.cell.shapes import Rows
from wgcli.core.blocks import Block
from wgcli.core.function import WeakFunction
from wgcli.core.space import Space
from wgcli.integrate.datum import Datum
from wgcli.integrate.integration import Doubt
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.dense import apply
from wgcli.numerics.polynomials import monomials
from wgcli.solvers.catalogue import Structure


@dataclass(frozen=True)
class Weight:
    """The coefficient w of a term (w · trial, test), where it varies and so needs quadrature."""

    datum: Datum
    is_in_p_k: bool  # Whether both images are in P_k. If not, w is integrated against all of P_r.
    is_symmetric: bool  # In a symmetric term, a matrix w is known by its upper triangle.
    derivatives: int  # How many derivatives the two images take together.

    def entries(self, x: Floats, cells: Ints) -> Floats:
        """The distinct entries of the datum at the points, (entries, n, m)."""
        values = self.datum(x, cells)
        if self.is_symmetric and values.ndim == 4:
            return values[np.triu_indices(len(values))]
        return values.reshape(-1, *values.shape[-2:])

    def sums(self, block: Block, xi: Floats, weights: Floats, degree: int | None) -> Floats:
        """The sums, (n, entries, w), from which `masses` follow, as for `Integrand.evaluate`."""
        entries = self.entries(block.placement.physical(xi), block.cells)
        if self.is_in_p_k:
            phi = block.element.cell_basis @ monomials(xi, block.variant.k).transpose(1, 0, 2)
            masses = [(phi * (values * weights)[:, None]) @ phi.mT for values in entries]
            return np.stack(masses, axis=1).reshape(len(block), len(entries), -1)
        present = entries.any(axis=(1, 2))
        found = block.element.product_sums(xi, entries[present] * weights, degree)
        sums = np.zeros((len(block), len(entries), found.shape[2]))
        sums[:, present] = found.transpose(1, 0, 2)
        return sums

    def masses(self, block: Block, sums: Floats) -> Floats:
        """mean_T(w φ_a φ_b), (n, a, b), from the sums of one entry w."""
        if self.is_in_p_k:
            return sums.reshape(len(sums), block.element.cell_basis.shape[1], -1)
        return block.element.grams(sums)


@dataclass(frozen=True, eq=False)
class Resolved:
    """A weight's sums on the cells that the block's rule does not serve."""

    cells: Ints  # (n,), ascending
    sums: Floats
    doubt: Doubt


@dataclass(frozen=True, eq=False)
class RuleError:
    """How far a finer rule for the weights would move u_h, on a sample of a block's cells."""

    cells: Ints
    matrices: Floats  # They take each cell's local unknowns to their change.


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """One term of a form. `inner` makes most; an equation can write others, such as upwinding."""

    factor: float = field(default=1.0, kw_only=True)  # The form multiplies the term by this.

    @abstractmethod
    def matrices(self, form: BlockForm) -> Floats | None:
        """The local matrices of the term as a new array, or None for zero.

        If the term has no ub or no vb, those columns or rows are left off.
        """

    def times(self, form: BlockForm, local: Floats) -> Floats | None:
        """The matrices times the local unknowns of one u. Not forming them may be more accurate."""
        matrices = self.matrices(form)
        return None if matrices is None else apply(matrices, local[:, : matrices.shape[2]])

    @property
    def structure(self) -> Structure:
        """It is DEFINITE if the term is symmetric and never negative."""
        return Structure.GENERAL

    @property
    def sees_constants(self) -> bool:
        """Whether the term can be nonzero for a constant u, as a mass term is."""
        return False

    @property
    def datum(self) -> Datum | None:
        """The weight of the term. If no term has one, translates of a cell share their matrix."""
        return None

    @property
    def name(self) -> str:
        """What messages call it."""
        return self.datum.name if self.datum and self.datum.name else "term"

    @property
    def weight(self) -> Weight | None:
        """How its datum is integrated over the cells, if that takes a rule."""
        return None

    @property
    def flow(self) -> Datum | None:
        """The velocity with which it carries u from cell to cell, if it does."""
        return None

    def pointwise(self, x: Floats, cells: Ints) -> Floats | None:
        """The term's integrand for a smooth u and v at points (d, n, m), or None if it vanishes.

        It is a matrix from u and its gradient to v and its gradient, as an array (n or 1, m or 1,
        components, 1 + d, components, 1 + d). From it follows the flux through a curve.
        """
        return None

    def derivative(self, by_value: Datum, w: WeakFunction) -> Form:
        """For a datum that depends on u, what its change adds to the term's derivative at w.

        `by_value` is the datum's own derivative. Without this, Newton's method is only slower.
        """
        return Form()

    def check(self, block: Block) -> None:  # noqa: B027
        """Raise a TypeError if the term is ill-formed. By default nothing is checked."""

    def carried(self, form: BlockForm, on_faces: Floats) -> Floats:
        """The flux of ub that the term's flow carries out of each cell, for each vb, (n, n_b)."""
        raise NotImplementedError

    def hard_cells(self, space: Space, block: Block) -> Bools | None:
        """The cells on which no fixed rule resolves the term's own integrals, if it takes any."""
        return None

    def resolve(self, space: Space, block: Block) -> Resolved:
        """The term's own integrals on some of its hard cells, to a measured accuracy."""
        raise NotImplementedError


@dataclass(frozen=True)
class Form:
    """A sum of terms. Forms can be added, subtracted, and multiplied by numbers."""

    terms: tuple[Term, ...] = ()

    def __add__(self, other: Form) -> Form:
        return Form(self.terms + other.terms)

    def __sub__(self, other: Form) -> Form:
        return self + -1.0 * other

    def __mul__(self, factor: float) -> Form:
        terms = self.terms if factor else ()
        return Form(tuple(replace(term, factor=factor * term.factor) for term in terms))

    __rmul__ = __mul__

    @property
    def structure(self) -> Structure:
        """The weakest of the terms' structures."""
        most = Structure.SYMMETRIC if self.negative_terms else Structure.DEFINITE
        return min(most, *(term.structure for term in self.terms))

    @property
    def negative_terms(self) -> list[Term]:
        """The symmetric terms that may be negative. With them the solutions are waves."""
        return [
            term
            for term in self.terms
            if term.structure is Structure.SYMMETRIC
            or (term.structure is Structure.DEFINITE and term.factor < 0)
        ]

    def pointwise(self, x: Floats, cells: Ints) -> Floats:
        """The sum of `Term.pointwise`. Its rows for ∇v are the flux, and those for v the rest."""
        found = ((term.factor, term.pointwise(x, cells)) for term in self.terms)
        parts = [factor * own for factor, own in found if own is not None]
        return reduce(np.add, parts) if parts else np.zeros((1, 1, 1, 1 + len(x), 1, 1 + len(x)))

    @property
    def weights(self) -> list[Weight]:
        return list(dict.fromkeys(term.weight for term in self.terms if term.weight))

    @property
    def mass(self) -> Datum | None:
        """The weight of the term in u0 and v0, if there is one."""
        symmetric = (term for term in self.terms if term.structure >= Structure.SYMMETRIC)
        return next((term.datum for term in symmetric if term.sees_constants), None)

    @property
    def flow(self) -> Datum | None:
        return next((term.flow for term in self.terms if term.flow), None)


@dataclass(frozen=True, eq=False)
class BlockForm:
    """A form on one block, with the rule and the integrals that its terms need there."""

    space: Space
    whole: Form
    block: Block
    degree: int  # The degree of the rule for the weights.
    # The integrals that this rule does not give are kept under their `Weight`, or their `Term`.
    resolved: dict[Hashable, Resolved] = field(default_factory=dict)
    error: RuleError | None = None

    @property
    def measures(self) -> Floats:
        return self.space.mesh.cell_measures[self.block.cells]

    @property
    def operators(self) -> Operators:
        return self.block.operators

    def take(self, rows: Rows) -> BlockForm:
        return replace(self, block=self.block.take(rows))

    def restored(self) -> BlockForm:
        """The same with its operators, computed once for all terms if they were dropped."""
        return self if self.block.element.kept else replace(self, block=self.block.restored())

    def with_resolved(self, key: Hashable, sums: Floats) -> Floats:
        """The sums that the rule gave, overwritten on the cells that have their own."""
        if known := self.resolved.get(key):
            places = np.searchsorted(known.cells[:-1], self.block.cells)
            own = known.cells[places] == self.block.cells
            sums[own] = known.sums[places[own]]
        return sums

    def matrices(self) -> tuple[Floats, Floats | None]:
        """The local matrices, and the part of them that comes from terms that see constants.

        That part is summed apart, so that a constant can be taken out before the rest is applied.
        """
        terms = self.whole.terms
        total = self.restored().sum_of([term for term in terms if not term.sees_constants])
        part = self.sum_of([term for term in terms if term.sees_constants])
        size = self.space.cell_size + self.block.placement.faces.shape[1] * self.space.face_size
        if total is None or total.shape[1:] != (size, size):
            total = _added(np.zeros((len(self.block), size, size)), total)
        return _added(total, part), part

    def sum_of(self, terms: list[Term]) -> Floats | None:
        """The local matrices of some terms together, or None for zero."""
        total = None
        for term in terms:
            matrices = term.matrices(self)
            if matrices is not None and term.factor != 1:
                matrices *= term.factor
            total = matrices if total is None else _added(total, matrices)
        return total

    def times(self, local: Floats) -> Floats:
        """a_T(u, v) for each v, (n, local unknowns), given the local unknowns of u."""
        total = np.zeros(local.shape)
        for term in self.whole.terms:
            if (product := term.times(self, local)) is not None:
                total[:, : product.shape[1]] += term.factor * product
        return total


def _added(total: Floats, more: Floats | None) -> Floats:
    """The sum of two terms' matrices, in place if the first are large enough."""
    if more is None:
        return total
    missing = np.maximum(np.subtract(more.shape, total.shape), 0)
    if missing.any():
        total = np.pad(total, [(0, count) for count in missing])
    total[:, : more.shape[1], : more.shape[2]] += more
    return total
