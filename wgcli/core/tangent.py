"""The derivative by u of a form whose weights are frozen at a function w.

A term (W(u, |∇u|) T u, S v), with the images T and S, changes in the direction δ by

    (W T δ, S v) + (W_u (T w) δ0, S v) + (W_g (T w) ∇w·∇δ / |∇w|, S v),

where W_u and W_g are the symbolic derivatives of the weight. These only steer Newton's method, and
have no say in the solution. So one plain rule integrates them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from wgcli.cell.shapes import rule_on
from wgcli.core.action import weighted
from wgcli.core.fields import Image, grad
from wgcli.core.forms import Form
from wgcli.core.projection import at_centres
from wgcli.core.space import Space
from wgcli.core.state import State
from wgcli.core.terms import Inner, inner
from wgcli.integrate.datum import Datum
from wgcli.numerics.arrays import Floats, Ints
from wgcli.problem.data import BoundaryPart


class _Part(NamedTuple):
    """A term whose weight gives a matrix, (test's entries, trial's entries, n, m), at points."""

    trial: Image
    test: Image
    weight: Callable[[Floats, Ints], Floats]


def is_nonlinear(datum: Datum | None) -> bool:
    return bool(datum and datum.nonlinearity)


def tangent(nonlinear: Form, source: Datum, w: State, inertia: Datum | float = 0.0) -> Form:
    """The derivative of some terms that are frozen at w, less that of a source.

    Its term in u0 and v0 counts as negative only where it outweighs the `inertia` beside it.
    """
    space, u = w.space, w.space.unknown
    parts: list[_Part] = []
    form = Form()
    for term in nonlinear.terms:
        datum = term.datum
        assert datum and datum.nonlinearity
        if isinstance(term, Inner):
            parts += _parts_of(term, w)
        else:
            form += Form((term,))
            if by_value := datum.nonlinearity.by_value:
                form += term.derivative(w.bound(datum, by_value), w.function)
    if source.nonlinearity and source.nonlinearity.by_value:
        of_source = w.bound(source, source.nonlinearity.by_value)
        parts.append(_Part(u, u, lambda x, cells: -of_source(x, cells)[None, None]))
    while parts:  # Parts with the same images make one term, whose sign tells its structure.
        first = parts[0]
        is_alike = [p.trial.is_same(first.trial) and p.test.is_same(first.test) for p in parts]
        alike = [part for part, same in zip(parts, is_alike, strict=True) if same]
        parts = [part for part, same in zip(parts, is_alike, strict=True) if not same]
        form += _joined(alike, space, inertia)
    return form


def _parts_of(term: Inner, w: State) -> Iterator[_Part]:
    """The three terms of the formula above, but for those that vanish."""
    weight, u, trial = term.given, w.space.unknown, term.trial
    assert weight and weight.nonlinearity
    count = len(trial.pointwise)

    def own(x: Floats, cells: Ints) -> Floats:
        values = term.factor * weight(x, cells)
        if values.ndim == 2:
            return np.multiply.outer(np.eye(count), values)
        return values.reshape(-1, count, *x.shape[1:])

    def changed(derivative: Datum, x: Floats, cells: Ints) -> Floats:
        """W' T w, as a column."""
        gradients = w.u0.gradients if trial.is_in_p_k else w.function.weak_gradients
        entries = np.zeros((1 + len(x), *x.shape[1:]))
        if trial.reconstruction.order:
            entries[1:] = gradients(x, cells)
        else:
            entries[0] = w.u0.values(x, cells)
        image = np.tensordot(trial.pointwise[:, 0], entries, axes=1)
        return term.factor * weighted(derivative(x, cells), image)[:, None]

    def along_gradient(derivative: Datum, x: Floats, cells: Ints) -> Floats:
        directions = w.function.weak_gradients(x, cells) / w.slopes(x, cells)
        return changed(derivative, x, cells) * directions

    yield _Part(trial, term.test, own)
    if by_value := weight.nonlinearity.by_value:
        yield _Part(u, term.test, partial(changed, w.bound(weight, by_value)))
    if by_slope := weight.nonlinearity.by_slope:
        yield _Part(grad(u), term.test, partial(along_gradient, w.bound(weight, by_slope)))


def _joined(parts: Sequence[_Part], space: Space, inertia: Datum | float) -> Form:
    """The sum of some parts with the same images. Between equal ones, its symmetric part."""
    trial, test, _ = parts[0]

    def values(x: Floats, cells: Ints) -> Floats:
        total = np.sum([part.weight(x, cells) for part in parts], axis=0)
        if not (trial.shape or test.shape):
            return total[0, 0]
        return (total + total.swapaxes(0, 1)) / 2 if trial.is_same(test) else total

    def with_inertia(x: Floats, cells: Ints) -> Floats:
        return values(x, cells) + (inertia(x, cells) if isinstance(inertia, Datum) else inertia)

    is_mass = not (trial.shape or test.shape)
    is_negative = is_mass and has_negative_values(space, with_inertia)
    name = "derivative by u"
    return inner(
        trial, test, Datum(values, name=name, is_negative=is_negative, is_approximate=True)
    )


def has_negative_values(space: Space, function: Callable[[Floats, Ints], Floats]) -> bool:
    """Whether a scalar is negative at the points of a rule in some cell."""
    for block in space.blocks:
        xi = rule_on(block.element.simplices, block.element.volumes, 2 * space.method.k + 1)[0]
        if function(block.placement.physical(xi), block.cells).min() < 0:
            return True
    return False


def tangent_condition(part: BoundaryPart, w: State) -> BoundaryPart:
    """A natural condition, with the derivative of alpha u − value by u for its alpha."""
    alpha, value = part.alpha, part.value

    def derivative(x: Floats, cells: Ints, normals: Floats, state: Floats) -> Floats:
        place, total = (x, cells, normals), np.zeros(x.shape[1:])
        if alpha and alpha.nonlinearity and alpha.nonlinearity.by_value:
            total += alpha.nonlinearity.values(*place, state)
            total += alpha.nonlinearity.by_value(*place, state) * state[0]
        elif alpha:
            total += alpha(*place)
        if value.nonlinearity and value.nonlinearity.by_value:
            total -= value.nonlinearity.by_value(*place, state)
        return total

    datum = w.bound(
        replace(value, features=value.features + (alpha.features if alpha else ())), derivative
    )
    is_negative = bool((at_centres(w.space, part.faces, datum) < 0).any())
    return replace(part, alpha=replace(datum, is_negative=is_negative))
