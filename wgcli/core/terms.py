"""The terms that forms are written with: `inner` and `stabilizer`."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement

import numpy as np

from wgcli.cell.element import CHUNK
from wgcli.cell.shapes import Metrics
from wgcli.cell.stability import GUARD, trace_gap_penalty
from wgcli.core.blocks import Block
from wgcli.core.fields import SCALAR, Image, grad, laplacian, rows_of
from wgcli.core.forms import BlockForm, Form, Term, Weight
from wgcli.integrate.datum import Datum
from wgcli.integrate.integrand import sums_by_rule
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.dense import apply, combined, gram, product, shape_matrices, transposed
from wgcli.numerics.quadrature import rule_size
from wgcli.solvers.catalogue import Structure
from wgcli.support.threads import slices

_ASYMMETRY = 1e-10  # A symmetric weight may be out by this share of its largest entry.


def inner(trial: Image, test: Image, weight: float | Datum = 1) -> Form:
    """Σ_T (weight · trial, test)_T, for an image of u and an image of v.

    The weight is a number or a scalar datum, between images of one shape. Or it is a vector or a
    matrix that takes the first image to the shape of the second. Between equal images, a matrix
    must be symmetric positive definite.
    """
    if isinstance(weight, Datum):
        return Form((Inner(trial, test, weight),))
    return weight * Form((Inner(trial, test, None),))


def stabilizer(u: Image, v: Image) -> Form:
    """Σ_T w_F <Q_b u0 − ub, Q_b v0 − vb>_∂T on every face, with w_F about the metric over h_T.

    A scheme may put other gaps in the place of Q_b v0 − vb, and a method another weight for 1/h_T.
    """
    return Form((Stabilizer(is_everywhere=True),))


@dataclass(frozen=True, eq=False)
class Inner(Term):
    """The term that `inner` makes."""

    trial: Image
    test: Image
    given: Datum | None  # None stands for 1.

    @property
    def is_symmetric(self) -> bool:
        return self.trial.is_same(self.test)

    @property
    def structure(self) -> Structure:
        if not self.is_symmetric:
            return Structure.GENERAL
        return Structure.SYMMETRIC if self.given and self.given.is_negative else Structure.DEFINITE

    @property
    def sees_constants(self) -> bool:
        return self.trial.reconstruction.order == 0

    @property
    def datum(self) -> Datum | None:
        return self.given

    @property
    def weight(self) -> Weight | None:
        if not (self.given and self.given.varies):
            return None
        derivatives = self.trial.reconstruction.order + self.test.reconstruction.order
        is_in_p_k = self.trial.is_in_p_k and self.test.is_in_p_k
        return Weight(self.given, is_in_p_k, self.is_symmetric, derivatives)

    def matrices(self, form: BlockForm) -> Floats:
        trial = self.trial.matrices(form.block)
        test = trial if self.is_symmetric else self.test.matrices(form.block)
        return self.integrals(form, trial, test)

    def times(self, form: BlockForm, local: Floats) -> Floats | None:
        """The image of u is formed first, which keeps the weak directions of a stretched cell."""
        if not self.is_symmetric:
            return super().times(form, local)
        n, count = len(local), form.space.components
        matrices = self.trial.matrices(form.block)
        matrices = np.broadcast_to(matrices, (n, *matrices.shape[1:]))
        of_u = matrices @ local.reshape(n, 1, -1, count)[:, :, : matrices.shape[3]]
        if not self.weight:
            trial, test = self.weighted_tensors(form)
            weighted = np.einsum("neca,ner->narc", test, np.einsum("neca,narc->ner", trial, of_u))
            return (matrices.mT @ weighted).sum(axis=1).reshape(n, -1)
        both = np.concatenate([matrices, of_u], axis=3)
        found = self.integrals(form, both, both)[:, : -(count**2), -(count**2) :]
        return np.einsum("nicc->ni", found.reshape(n, -1, count, count))

    def square(self, form: BlockForm, images: Floats) -> Floats:
        """The symmetric term on each cell, (n,), for u and v with these reconstructions.

        They are `Image.matrices` times the unknowns, (n, 1 or d, coefficients, components).
        """
        count = images.shape[3]
        found = self.integrals(form, images, images).reshape(-1, *(count,) * 4)
        return self.factor * np.einsum("niijj->n", found)

    def pointwise(self, x: Floats, cells: Ints) -> Floats:
        trial, test = self.trial.pointwise, self.test.pointwise
        weights: Floats = np.ones((1, 1))
        if self.given:
            weights = self.given(x if self.given.varies else x[:, :, :1], cells)
        if weights.ndim == 2:
            return np.multiply.outer(weights, np.tensordot(test, trial, axes=(0, 0)))
        weights = weights.reshape(len(test), len(trial), *weights.shape[-2:])
        return np.tensordot(weights, np.einsum("eci,fbj->efcibj", test, trial), ((0, 1), (0, 1)))

    def integrals(self, form: BlockForm, trial: Floats, test: Floats) -> Floats:
        """The term for each pair of columns of two arrays like `Image.matrices`, in each component.

        In a symmetric term the two must be the same array.
        """
        if self.weight:
            return self._by_rule(form, self.weight, trial, test)
        size = min(trial.shape[2], test.shape[2])  # The further polynomials are orthogonal.
        trial, test = trial[:, :, :size], test[:, :, :size]
        of_trial, of_test = self.weighted_tensors(form)
        # On a stretched cell, sums of a shape's matrices would lose the weak directions.
        if len(trial) == len(test) == 1 < len(form.block) and not form.block.stretched:
            return _from_shape(of_trial, of_test, shape_matrices(trial[0], test[0]))
        rows = rows_of(of_trial, trial)
        rows = rows.reshape(len(rows), -1, rows.shape[3])
        if of_test is of_trial:
            return gram(rows)
        return transposed(rows_of(of_test, test).reshape(*rows.shape[:2], -1)) @ rows

    def weighted_tensors(self, form: BlockForm) -> tuple[Floats, Floats]:
        """The two images' tensors, with |T| and a weight that is constant on each cell taken in.

        In a definite term each takes the root, and they are one array. For the weak gradient that
        is an R with RᵀR = |T| J⁻¹ a J⁻ᵀ.
        """
        block, roots = form.block, np.sqrt(form.measures)[:, None, None, None]
        # With the cells on the fastest axis, the small products that follow need no copy.
        trial = np.multiply(self.trial.tensors(block), roots, order="F")
        test = trial if self.is_symmetric else self.test.tensors(block) * roots
        weights = block.values_inside(self.given) if self.given else None
        is_definite = self.structure is Structure.DEFINITE
        if weights is not None and weights.ndim == 1:
            trial = trial * (np.sqrt(weights) if is_definite else weights)[:, None, None, None]
        elif weights is not None:
            weights = weights.reshape(len(block), test.shape[1], trial.shape[1])
            weights = np.linalg.cholesky(weights).mT if is_definite else weights
            mapped = product(weights, trial.reshape(*trial.shape[:2], -1))
            trial = mapped.reshape(len(block), -1, *trial.shape[2:])
        return trial, trial if is_definite else test

    def _by_rule(self, form: BlockForm, weight: Weight, trial: Floats, test: Floats) -> Floats:
        """Σ_(i,j) ∫_T w_ij trial_j test_i, from the masses of each entry w_ij of the weight."""
        form = form if weight.is_in_p_k else form.restored()
        block, element = form.block, form.block.element
        of_trial = rows_of(self.trial.tensors(block), trial)
        of_test = of_trial if self.is_symmetric else rows_of(self.test.tensors(block), test)
        total = np.zeros((len(block), of_test.shape[3], of_trial.shape[3]))

        points = element.volumes.shape[1] * rule_size(form.space.mesh.dim, form.degree)
        numbers = of_trial.shape[1] * (1 if element.shared else of_trial.shape[2])
        numbers *= element.cell_basis.shape[1] if weight.is_in_p_k else (of_trial.shape[1] + 1) / 2
        for part in slices(len(block), int(2 * CHUNK / (numbers * points))):
            own = form.take(part)
            filling = own.block.element.simplices, own.block.element.volumes
            sums = sums_by_rule(partial(weight.sums, own.block), *filling, form.degree)
            sums = own.with_resolved(weight, sums).transpose(1, 0, 2)
            places = self._places(len(sums), of_test.shape[1], of_trial.shape[1])
            for entry, pairs in zip(sums, places, strict=True):
                if not entry.any():
                    continue
                masses = weight.masses(own.block, entry)[:, : of_test.shape[2], : of_trial.shape[2]]
                for i, j in pairs:
                    term = product(of_test[part, i].mT, masses, of_trial[part, j])
                    total[part] += term / 2 if self.is_symmetric and i == j else term
        # Monomials leave a mass unsymmetric by 1e-9, and one triangle alone would move constants.
        total = total + total.mT if self.is_symmetric else total
        return total * form.measures[:, None, None]

    def _places(self, entries: int, rows: int, columns: int) -> list[list[tuple[int, ...]]]:
        """For each distinct entry of the weight, the entries of the two images that it joins."""
        if entries == 1:
            return [[(i, i) for i in range(rows)]]
        if self.is_symmetric:
            return [[pair] for pair in combinations_with_replacement(range(rows), 2)]
        return [[pair] for pair in np.ndindex(rows, columns)]

    def check(self, block: Block) -> None:
        """Refuse a weight that does not suit the images, as far as the block's first cell shows."""
        weight = block.take(slice(1)).values_inside(self.given)[0] if self.given else np.array(1)
        rows, columns = math.prod(self.test.shape), math.prod(self.trial.shape)
        fits = rows == columns if weight.ndim == 0 else weight.size == rows * columns
        if not fits:
            raise TypeError(
                f"inner: a weight of shape {weight.shape} does not take an image of shape "
                f"{self.trial.shape} to one of shape {self.test.shape}."
            )
        if self.is_symmetric and not np.allclose(
            weight, weight.T, atol=_ASYMMETRY * abs(weight).max()
        ):
            raise TypeError("inner: between equal images, the weight must be symmetric.")


def _from_shape(trial: Floats, test: Floats, matrices: Floats) -> Floats:
    """Each cell's matrix as a combination of its shape's, given the cells' weighted tensors."""
    n, entries, count, _ = trial.shape
    metrics = product(test.reshape(n, entries, -1).mT, trial.reshape(n, entries, -1))
    metrics = metrics.reshape(n, count, -1, count, trial.shape[3]).swapaxes(2, 3)
    found = combined(metrics.reshape(-1, len(matrices)), matrices)
    found = found.reshape(n, count, count, *matrices.shape[1:]).transpose(0, 3, 1, 4, 2)
    return found.reshape(n, count * matrices.shape[1], -1)


def energy_of(form: BlockForm, gradients: Floats) -> Floats:
    """The energy on each cell of fields g, which are given as ∇w v or Δw v is, for all components.

    For a scalar's gradient that is ‖a^½ g‖²_T, with the space's metric a. Else it is what the
    form's own terms in that derivative make of g.
    """
    space, kind = form.space, laplacian if form.block.slopes else grad
    image = kind(space.unknown)
    terms = [Inner(image, image, space.metric)]
    if space.field != SCALAR:
        terms = [term for term in form.whole.terms if isinstance(term, Inner) and term.is_symmetric]
    images = gradients.reshape(len(gradients), image.mixing.shape[-1], -1, space.components)
    squares = [
        term.square(form, term.trial.projected(images))
        for term in terms
        if term.trial.reconstruction == kind
    ]
    return np.sum(squares, axis=0)


@dataclass(frozen=True, eq=False)
class Stabilizer(Term):
    """s w_F <Q_b u0 − ub, Q_b v0 − vb>_∂T.

    s is the space's strength, by default 1, in the cells that have the stabilized form. In the
    others it is the guard on the short faces, and else 0.

    If the faces hold slopes, their gaps count too, and w_F is divided by h_T².

    An operator adds this term to a form that has no stabilizer of its own.
    """

    is_everywhere: bool = False  # If it is, every cell has the stabilized form.

    @property
    def structure(self) -> Structure:
        return Structure.DEFINITE

    def face_weights(self, form: BlockForm) -> Floats | None:
        """s w_F |F|, (n, N), where w_F = trace(a) / (d h_T) for the metric a; None for zero.

        If a cell is stretched, by itself or in the metric, no one weight suits all its faces. Each
        then takes its own from the metric, unless the method prescribes a `stabilization`.
        """
        space, block = form.space, form.block
        is_whole = self.is_everywhere or block.variant.stabilized
        if is_whole:
            strengths = space.strengths[block.cells, None]
        else:
            strengths = GUARD * space.short[block.placement.faces]
        if not strengths.any():
            return None
        weights, tensors = space.face_weights(block), block.tensors()
        if tensors is not None:
            weights *= np.einsum("nii->n", tensors)[:, None] / space.mesh.dim
        if block.slopes:  # The energy of a plate has two more derivatives.
            strengths = strengths / space.mesh.cell_diameters[block.cells, None] ** 2
        if is_whole and not space.method.has_default_weight:
            return strengths * weights
        metrics = Metrics.of(block.placement, tensors)
        stretched = metrics.stretched | Metrics.of(block.placement, None).stretched
        if stretched.any():
            own = form.measures[:, None] * metrics.face_weights(block.element.shapes)
            weights = np.where(stretched[:, None], own, weights)
        return strengths * weights

    def matrices(self, form: BlockForm) -> Floats | None:
        if (weights := self.face_weights(form)) is None:
            return None
        if not form.block.has_own_gaps:  # These gaps are sparse, which saves most work.
            return form.space.for_each_component(trace_gap_penalty(form.operators.trace, weights))
        # The transposes keep the cells on the fastest axis, as they are in the gaps.
        per_face = form.block.gaps.shape[1] // weights.shape[1]
        roots = np.repeat(np.sqrt(weights).T, per_face, axis=0).T
        return form.space.for_each_component(gram(roots[:, :, None] * form.block.gaps))

    def times(self, form: BlockForm, local: Floats) -> Floats | None:
        """The gaps Q_b u0 − ub are formed first."""
        if (weights := self.face_weights(form)) is None:
            return None
        gaps = form.space.for_each_component(form.block.gaps)
        weights = np.repeat(weights, form.space.face_size, axis=1)
        return apply(gaps.mT, weights * apply(gaps, local))
