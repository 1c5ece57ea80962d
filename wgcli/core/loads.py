"""The source, the Neumann and Robin data and the jumps of the flux, as one load."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgcli.core.conditions import FluxCondition, flux_condition
from wgcli.core.floating import Loads
from wgcli.core.interfaces import flux_jump
from wgcli.core.source import project_source
from wgcli.core.system.condensed_form import CondensedForm, Load
from wgcli.core.weights import cell_convection, cell_diffusion
from wgcli.integrate.integration import Doubt, Integrals
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import TINY

_EPS = np.finfo(float).eps
_CANCELLED = 1e-8  # of what the source makes within a cell: so small a solution has cancelled


@dataclass(frozen=True, eq=False)
class DataLoad:
    """The load of a problem's data, and what is known of its errors."""

    load: Load
    sources: list[Floats]  # for each block: the coefficients of Q_0 f, then the mean of f²
    inflows: Loads  # <g, vb>_F for each condition on the flux
    errors: Load  # how far it may be out, all of one sign, which moves u most
    doubts: list[Doubt]
    warnings: list[str]
    defect: float  # as in `Balance`

    @classmethod
    def of(cls, form: CondensedForm, scale: float) -> DataLoad:
        """`scale` is the size of u, if that is known, or else 0."""
        space, data = form.space, form.data
        flux_scale, source_scale = _scales(form, scale)
        source = project_source(space, form.blocks, data, source_scale)
        pairs = zip(source.means, form.forms, strict=True)
        load = Load(form.zeros(), [means[:, :-1] * own.measures[:, None] for means, own in pairs])
        conditions = [
            flux_condition(space, p.faces, p.value, flux_scale, f"the data on '{p.name}'")
            for p in data.boundary
            if p.kind != "dirichlet"
        ]
        conditions += [flux_jump(space, interface) for interface in data.interfaces]
        inflows = [(condition.faces, condition.loads) for condition in conditions]
        for faces, inflow in inflows:
            load.on_faces[faces] += inflow

        errors, defect, warnings = _errors(form, source, conditions), 0.0, []
        if form.floating and not data.convection:  # with a flow, only the solve can balance them
            every = load.on_cells + [inflow for _, inflow in inflows]
            size = sum(np.linalg.norm(own, axis=1).sum() for own in every) + TINY
            doubt = float(sum(own.sum() for own in [*errors.on_cells, errors.on_faces]) / size)
            balance = form.floating.balance(on_cells(form, load), inflows, doubt, source_scale)
            defect, warnings = balance.defect, balance.warnings
            for cells, own in on_cells(form, load):
                own[:, 0] -= balance.excess[cells]
        doubts = [source.doubt, *(condition.doubt for condition in conditions)]
        return cls(load, source.means, inflows, errors, doubts, warnings, defect)

    def lost(self, form: CondensedForm, cell_values: Floats) -> float:
        """If u0 is only the round-off of a source that cancels: the size that it might have had."""
        total = 0.0
        for means, part in zip(self.sources, form.parts, strict=True):
            local = np.sqrt(np.abs(means[:, -1])) * np.abs(part.interior.inverse[:, 0, 0])
            total += local @ part.form.measures**2
        size = float(total / form.space.mesh.cell_measures.sum())
        return size if np.abs(cell_values).max() < _CANCELLED * size else 0.0


def on_cells(form: CondensedForm, load: Load) -> Loads:
    """Each block's cells, with their load."""
    return list(zip([block.cells for block in form.blocks], load.on_cells, strict=True))


def _errors(form: CondensedForm, source: Integrals, conditions: list[FluxCondition]) -> Load:
    errors, doubt = Load(form.zeros(), []), source.doubt
    for index, (own, means) in enumerate(zip(form.forms, source.means, strict=True)):
        found = np.zeros((len(means), form.cell_size))
        left_out = means[:, -1] - np.einsum("na,na->n", means[:, :-1], means[:, :-1])
        found[:, -1] = doubt.ruled * np.sqrt(np.abs(left_out))
        found[:, 0] += (doubt.ruled_first + _EPS) * np.sqrt(np.abs(means[:, -1]))
        if source.gaps:
            found[:, 0] += np.linalg.norm(source.gaps[index][:, :-1], axis=1)
        errors.on_cells.append(found * own.measures[:, None])
    for condition in conditions:
        ruled = condition.doubt.ruled_first * np.linalg.norm(condition.loads, axis=1)
        errors.on_faces[condition.faces, 0] = condition.gaps + ruled
    return errors


def _scales(form: CondensedForm, size: float) -> tuple[float, float]:
    """The sizes of a u' and of the terms of f, if u varies by its own size across the domain."""
    width = float(np.ptp(form.space.mesh.points, axis=0).max())
    tensors = cell_diffusion(form.forms[0])
    flux = size / width * (1.0 if tensors is None else float(tensors.max()))
    source = flux / width
    if form.data.convection:  # b·∇u cancels where u is constant along the flow
        source += size / width * max(np.abs(cell_convection(own)).max() for own in form.forms)
    if form.data.is_reaction_negative:  # and cu cancels the diffusion in a wave
        source += size * max(
            np.abs(part.interior.uptake[:, 0] / part.form.measures).max()
            for part in form.parts
            if part.interior.uptake is not None
        )
    return flux, source
