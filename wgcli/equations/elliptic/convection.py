"""The upwind form of b·∇u, with its flux, its share of the energy, and its strength."""

from __future__ import annotations

import numpy as np

from wgcli.cell.face_basis import simplex_basis
from wgcli.cell.filling import rule_on
from wgcli.core.weights import (
    BlockForm,
    Velocity,
    cell_convection,
    cell_diffusion,
    weighted_masses,
)
from wgcli.equations.elliptic.upwind import Upwind
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import TINY, apply, transposed
from wgcli.numerics.polynomials import monomials
from wgcli.support.threads import map_chunks

UPWIND = "upwind"  # the name under which a form keeps the weights that were resolved


def convection(form: BlockForm) -> Floats | None:
    """(b·∇u0, v0)_T + <(−b·n)⁺ (u0 − ub), v0>_∂T + <(b·n)⁺ (ub − u0), vb>_∂T."""
    if not form.data.convection:
        return None
    s, along = _Skin(form), along_flow(form)
    inner = _inner_traces(s.sides)
    gap = np.concatenate([inner, -s.outer], axis=3)  # u0 − ub
    of_v0, of_vb = s.tested(inner, s.inflow @ gap), -s.tested(s.outer, s.outflow @ gap)
    of_v0[:, :, : along.shape[2]] += along
    return np.concatenate([of_v0, of_vb], axis=1)


def along_flow(form: BlockForm) -> Floats:
    """(b·∇u0, v0)_T, (n, n_0, n_0), where b·∇ is (J⁻¹b)·∇ξ."""
    assert form.data.convection
    masses = weighted_masses(form, Velocity(form.data.convection))
    mapped = form.block.placement.inverses @ masses.reshape(*masses.shape[:2], -1)
    return (mapped.reshape(masses.shape) @ form.operators.derivative).sum(axis=1)


def carried(form: BlockForm, on_faces: Floats) -> Floats:
    """<b·n ub, vb>_∂T for each vb, (n, n_b), given ub on each cell's faces, (n, n_b)."""
    s = _Skin(form)
    return apply(s.tested(s.outer, (s.outflow - s.inflow) @ s.outer), on_faces)


def upwind_jumps(form: BlockForm, trace_gaps: Floats) -> Floats:
    """½ ‖|b·n|^½ (Q_b u0 − ub)‖²_∂T, (n,). For q = k that is what upwinding adds to the energy."""
    s = _Skin(form)
    gaps = s.outer @ trace_gaps.reshape(len(trace_gaps), 1, -1, 1)
    return np.abs(s.tested(gaps, (s.outflow + s.inflow) @ gaps)[:, 0, 0]) / 2


def largest_peclet(forms: list[BlockForm]) -> float:
    """That of any cell. Above 1, convection dominates."""
    return float(max(own.max() for own in map_chunks(_peclet_numbers, forms)))


def _peclet_numbers(form: BlockForm) -> Floats:
    """|b| h_T / 2a on each cell, with the diffusion along b."""
    b, tensors = cell_convection(form), cell_diffusion(form)
    speeds = np.linalg.norm(b, axis=1)
    along = b / (speeds[:, None] + TINY)
    a = 1.0 if tensors is None else np.einsum("ni,nij,nj->n", along, tensors, along) + TINY
    return speeds * form.space.mesh.cell_diameters[form.block.cells] / (2 * a)


class _Skin:
    """The boundaries of n cells, each of S tiles with a basis of P_k that has p functions."""

    def __init__(self, form: BlockForm) -> None:
        assert form.data.convection
        sides = Upwind(form.space, form.block, form.data.convection)
        n, p = len(form.block), sides.size
        ruled = sides.by_rule(form.degree)[:, :-1].reshape(n, -1, 2 * p**2)
        means = form.with_resolved(UPWIND, ruled)
        masses = means.reshape(n, -1, 2, p, p) * sides.measures.reshape(n, -1, 1, 1, 1)
        # The mass matrices with the weights (b·n)⁺ and (−b·n)⁺, (n, S, p, p).
        self.outflow, self.inflow = masses[:, :, 0], masses[:, :, 1]
        self.outer = _outer_traces(sides)  # the coefficients of vb, (n, S, p, n_b)
        self.sides = sides

    @staticmethod
    def tested(tests: Floats, weighted: Floats) -> Floats:
        """The sum over the tiles, (n, a, b), from (n, S, p, a) and (n, S, p, b)."""
        tests, weighted = (own.reshape(len(own), -1, own.shape[3]) for own in (tests, weighted))
        return transposed(tests) @ weighted


def _inner_traces(sides: Upwind) -> Floats:
    """The coefficients of v0 on the tiles, (n, S, p, n_0)."""
    block, k = sides.block, sides.block.variant.k
    xi, weights = rule_on(sides.simplices, sides.volumes, 2 * k)
    powers = monomials(sides.local(slice(None), sides.physical(slice(None), xi)), k)
    means = powers @ (simplex_basis(xi[:, 0], k) * weights).T  # (n_0, n S, p)
    rows = means.reshape(len(means), len(block), -1).transpose(1, 2, 0)
    traces = rows @ transposed(block.element.cell_basis)
    return traces.reshape(len(block), -1, sides.size, len(means))


def _outer_traces(sides: Upwind) -> Floats:
    """The basis of P_q on a tile is the start of that of P_k."""
    basis, (n, count) = sides.space.faces, sides.block.placement.faces.shape
    traces = np.zeros((len(sides.tiles), count, sides.size, basis.size))
    traces[np.arange(len(traces)), sides.places, : basis.size] = basis.transfer(sides.tiles).mT
    return traces.swapaxes(1, 2).reshape(n, -1, sides.size, count * basis.size)
