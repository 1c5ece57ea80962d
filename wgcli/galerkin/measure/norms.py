"""The error of a solution in the six norms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wgcli.errors import MethodError
from wgcli.galerkin.cell.element import trace_remainders
from wgcli.galerkin.cell.shapes import Rows
from wgcli.galerkin.measure import round_off
from wgcli.galerkin.method import NORMS
from wgcli.galerkin.solution import Solution, gradient_polynomials
from wgcli.galerkin.space.blocks import Block
from wgcli.galerkin.space.integration import Integrand, integrate, moments, weighted_sums
from wgcli.galerkin.space.projection import project_on_faces
from wgcli.galerkin.system.condensation import Equation
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import apply
from wgcli.numerics.polynomials import dimension, monomials
from wgcli.support.text import plural
from wgcli.support.threads import map_chunks


@dataclass(frozen=True, eq=False)
class Errors:
    values: dict[str, float]
    floors: dict[str, float]  # at or below its floor, an error is round-off and has no rate
    cell_l2: Floats  # ‖u − u0‖ on each cell
    warnings: tuple[str, ...] = ()


def measure_errors(solution: Solution, norms: Sequence[str]) -> Errors:
    """The norms of u − u_h, as docs/method.md defines them."""
    mesh, exact = solution.mesh, solution.data.exact
    if unknown := [norm for norm in norms if norm not in NORMS]:
        raise MethodError(f"Unknown norm {unknown[0]!r}. Choose from {', '.join(NORMS)}.")
    if exact is None:
        raise MethodError("Errors need an exact solution. Give one, or estimate the errors.")
    wanted = {"l2", *norms, *(["h1"] if "h1_discrete" in norms else [])}
    integrated = [norm for norm in NORMS if norm in wanted and norm != "h1_discrete"]

    face_errors, warnings = None, []
    if "energy_projected" in wanted:
        scale = float(np.abs(solution.cell_values[:, 0]).max())
        projected, found = project_on_faces(
            solution.space, np.arange(mesh.n_faces), lambda x, cells, _: exact(x, cells), scale
        )
        face_errors = projected - solution.face_values
        warnings += found.warnings(mesh.source, "the exact solution on the faces")
    integrands = map_chunks(
        lambda equation: _Errors(solution, equation, integrated, face_errors), solution.equations
    )
    found = integrate(integrands)
    warnings += found.warnings(mesh.source, "the errors")

    parts = map_chunks(
        lambda i: integrands[i].squares(slice(None), found.means[i]), range(len(integrands))
    )
    squares = dict(zip(integrated, np.concatenate(parts).sum(axis=0), strict=True))
    cell_l2 = np.empty(mesh.n_cells)
    for equation, part in zip(solution.equations, parts, strict=True):
        cell_l2[equation.block.cells] = np.sqrt(part[:, 0])
    if "h1_discrete" in wanted:
        jumps = map_chunks(lambda e: _jump_squares(solution, e.block), solution.equations)
        squares["h1_discrete"] = squares["h1"] + sum(jumps)
        if solution.short_faces:
            warnings.append(
                f"{mesh.source}: h1_discrete is not meaningful on very short faces, where the "
                f"scheme barely controls ub, and this mesh has "
                f"{plural(solution.short_faces, 'short face')}. Use energy or h1."
            )
    values = {norm: float(np.sqrt(squares[norm])) for norm in norms}
    floors = round_off.floors(solution, [integrand.noise for integrand in integrands], norms)
    warnings += round_off.warnings(solution, values, floors)
    return Errors(values, floors, cell_l2, tuple(warnings))


class _Errors(Integrand):
    """For `l2` and `h1`, the mean square of the error; for the others, its coefficients."""

    def __init__(
        self, solution: Solution, equation: Equation, norms: list[str], face_errors: Floats | None
    ) -> None:
        self.solution, self.equation, self.norms = solution, equation, norms
        self.face_errors = face_errors
        block, dim = equation.block, solution.mesh.dim
        form = block.form
        self.count, self.measures = len(block), equation.measures
        self.simplices, self.volumes = block.element.simplices, block.element.volumes
        self.degree = max(
            2 * form.k + 2,
            form.k + form.r + 1 if "energy" in norms else 0,
            solution.space.least_degree,
        )
        self.noise = round_off.noise(solution, equation)
        field = dim * dimension(dim, form.r)
        widths = {"l2": 1, "h1": 1, "l2_projected": dimension(dim, form.k)}
        self.ends = np.cumsum([widths.get(norm, field) for norm in norms])[:-1]

    def evaluate(self, rows: Rows, xi: Floats, weights: Floats, degree: int | None) -> Floats:
        whole, norms = self.equation.block, self.norms
        weak = "energy" in norms or "energy_projected" in norms
        block = whole.restored(rows) if weak else whole.take(rows)
        powers = monomials(xi, block.form.k).transpose(1, 0, 2)
        errors = self._pointwise(block, xi, powers)
        found = {}
        # Terms that need no integration are spread over the cell, to stay linear in the weights.
        share = weights.sum(axis=1, keepdims=True)
        if "energy" in norms:
            found["energy"] = self._energy(block, errors[1:], xi, weights, degree, share)
        if "l2_projected" in norms or "energy_projected" in norms:
            inner = apply(block.element.cell_basis, moments(errors[:1], weights, powers)[:, 0])
            found["l2_projected"] = inner
            if self.face_errors is not None:
                outer = share * self.face_errors[block.placement.faces].reshape(len(block), -1)
                local = np.hstack([inner, outer])
                found["energy_projected"] = block.element.operators.weak_gradient(local)
        squares = weighted_sums(np.square(errors, out=errors), weights)
        found["l2"], found["h1"] = squares[0], squares[1:].sum(axis=0)
        return np.column_stack([found[norm] for norm in norms])

    def _pointwise(self, block: Block, xi: Floats, powers: Floats) -> Floats:
        """u − u0 and, if needed, its gradient: (1 or 1 + d, n, m)."""
        data, placement = self.solution.data, block.placement
        assert data.exact and data.exact_with_gradient
        x, polynomials = placement.physical(xi), self.solution.polynomials(block)[None]
        if "h1" in self.norms or "energy" in self.norms:
            value, gradient = data.exact_with_gradient(x, block.cells)
            slopes = gradient_polynomials(polynomials[0], placement.inverses, block.form.k)
            polynomials = np.concatenate([polynomials, slopes])
        else:
            value, gradient = data.exact(x, block.cells), x[:0]
        errors = np.empty((len(polynomials), *x.shape[1:]))
        if len(powers) == 1:
            np.matmul(polynomials, powers[0], out=errors)
        else:
            np.matmul(polynomials.transpose(1, 0, 2), powers, out=errors.transpose(1, 0, 2))
        np.subtract(value, errors[0], out=errors[0])
        np.subtract(gradient, errors[1:], out=errors[1:])
        return errors

    def _energy(
        self,
        block: Block,
        gradient_errors: Floats,
        xi: Floats,
        weights: Floats,
        degree: int | None,
        share: Floats,
    ) -> Floats:
        """Q_r∇u − ∇w u_h = Q_r∇(u − u0) + ∇u0 − ∇w u_h, in the shape's coordinates."""
        operators, n = block.element.operators, len(block)
        count, dim, n_r, _ = operators.gradient.shape
        raw = moments(gradient_errors, weights, block.element.basis_on_rule(xi, degree))
        field = block.placement.maps.mT @ operators.basis.combine_rows(raw)[:, :, :n_r]
        local, n_0 = share * self.solution.local_values(block), operators.trace.shape[2]
        below = dimension(dim, block.form.k - 1)
        slopes = operators.derivative[:, :, :below].reshape(count, dim * below, n_0)
        field[:, :, :below] += apply(slopes, local[:, :n_0]).reshape(n, dim, below)
        return field.reshape(n, -1) - operators.weak_gradient(local)

    def squares(self, rows: Rows, means: Floats) -> Floats:
        """The square of each norm on each cell, (n, norms)."""
        columns = []
        for norm, part in zip(self.norms, np.split(means, self.ends, axis=1), strict=True):
            if norm.startswith("energy"):
                equation = self.equation.on_block(self.equation.block.take(rows))
                fields = part.reshape(len(part), self.solution.mesh.dim, -1, 1)
                columns.append(equation.energy(fields)[:, 0, 0])
            else:
                mean = np.einsum("na,na->n", part, part) if norm == "l2_projected" else part[:, 0]
                columns.append(self.measures[rows] * mean)
        return np.column_stack(columns)

    def sizes(self, rows: Rows, means: Floats) -> tuple[Floats, Floats]:
        squares = self.squares(rows, means)
        noise = self.noise[rows][:, [round_off.column(norm) for norm in self.norms]]
        return squares, 10 * np.sqrt(np.abs(squares) * noise) + round_off.FLOOR**2 * noise

    def misfit(self, rows: Rows, means: Floats, better: Floats) -> Floats:
        return np.abs(self.squares(rows, means) - self.squares(rows, better))


def jump_rows(block: Block, face_weights: Floats) -> tuple[Floats, Floats]:
    """Rows R, (n or 1, m, n_local), and weights w, (n, m), for weights on the faces, (n, N).

    Σ w (R v)² is the weighted sum of the faces' mean squares of v0 − vb, or of Q_b v0 − vb in the
    projected forms.
    """
    element, form = block.element.restored(), block.form
    rows = element.operators.jumps()
    weights = np.repeat(face_weights, rows.shape[1] // face_weights.shape[1], axis=1)
    if form.projected or form.q == form.k:
        return rows, weights
    remainders, faces = trace_remainders(element)
    remainders = np.pad(remainders, ((0, 0), (0, 0), (0, rows.shape[1])))
    more = np.take_along_axis(face_weights, faces, axis=1)
    return np.concatenate([rows, remainders], axis=1), np.concatenate([weights, more], axis=1)


def _jump_squares(solution: Solution, block: Block) -> float:
    rows, weights = jump_rows(block, solution.space.face_weights(block))
    return float((weights * apply(rows, solution.local_values(block)) ** 2).sum())
