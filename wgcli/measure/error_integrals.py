"""The errors of a solution against the exact one, integrated to a measured accuracy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate

import numpy as np

from wgcli.cell.shapes import Rows
from wgcli.core.conditions import from_first_cells
from wgcli.core.forms import BlockForm
from wgcli.core.projection import OverCells, components_of, interleaved, project_on_faces
from wgcli.core.system.condensed_form import robin_terms
from wgcli.errors import ConfigError
from wgcli.findings import Finding, Kind
from wgcli.integrate.datum import Feature
from wgcli.integrate.integration import CHEAP_TOLERANCE, TOLERANCE, Doubt, integrate
from wgcli.measure import round_off
from wgcli.measure.accuracy import shows, unresolved, unsettled_digits
from wgcli.measure.in_slivers import sliver_squares
from wgcli.measure.max_norm import maxima
from wgcli.measure.norms import INTEGRATED, Gives, h1_discrete
from wgcli.measure.sample import ErrorSample
from wgcli.measure.solution import Solution
from wgcli.measure.u_norms import features_in, mean_square, resolved_alongside, totals, u_norms
from wgcli.method import ESTIMATOR, LINF, NATURAL, NORMS, PRESSURE, STRESS, TRIPLE_BAR
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import apply
from wgcli.support.text import plural
from wgcli.support.threads import map_chunks

# Noise δ in an error e moves its square by 2 e δ. This is that 2, with a margin of 5.
_CROSS_TERM = 10


@dataclass(frozen=True, eq=False)
class Errors:
    """The errors of a solution, and what is known of them. Each dict goes by the name of a norm."""

    values: dict[str, float]
    floors: dict[str, float]  # At or below its floor, an error is round-off and has no rate.
    cell_l2: Floats | None  # This is ‖u − u0‖ on each cell, if it was measured.
    warnings: tuple[str, ...] = ()
    uncertain: dict[str, str] = field(default_factory=dict)  # It says why an error is in doubt.
    effectivity: float | None = None  # This is η over the error that it aims at, if both are sound.
    # These are the same norms of u. One that is not resolved, or is round-off, is NaN.
    u_norms: dict[str, float] = field(default_factory=dict)
    # An error may be off by so much, if that leaves it fewer than the four digits of a table.
    accuracy: dict[str, float] = field(default_factory=dict)


def measure_errors(solution: Solution, norms: Sequence[str]) -> Errors:
    """The named norms of u − u_h. With no exact solution there is only the estimator."""
    data, known = solution.data, solution.equation.norms
    for norm in (norm for norm in norms if norm not in known):
        fault = f"The {solution.equation.name} equation has no" if norm in NORMS else "Unknown"
        raise ConfigError(f"{fault} norm '{norm}'. Choose from {', '.join(known)}.")
    if not data.exact:
        if ESTIMATOR not in known:
            raise ConfigError("The problem has no exact solution. run_study estimates its errors.")
        if set(norms) != {ESTIMATOR}:
            raise ConfigError(
                f"The problem has no exact solution, so the only norm is '{ESTIMATOR}'. run_study "
                "estimates the errors in l2, h1 and linf."
            )
        errors = with_estimator(solution, Errors({}, {}, None))
        return replace(errors, u_norms=u_norms(solution, errors.floors))
    if ESTIMATOR not in norms:
        return _true_errors(solution, norms)
    aim = NATURAL if data.coefficients else "h1"  # This is the error that η estimates.
    errors = with_estimator(solution, _true_errors(solution, [*norms, aim]))
    values, floors, doubts = errors.values, errors.floors, errors.uncertain
    is_sound = values[aim] > floors[aim] and not doubts.keys() & {aim, ESTIMATOR}
    return replace(
        errors,
        values={norm: values[norm] for norm in norms},
        floors={norm: floors[norm] for norm in norms},
        uncertain={norm: doubts[norm] for norm in norms if norm in doubts},
        u_norms={norm: errors.u_norms[norm] for norm in norms},
        effectivity=values[ESTIMATOR] / values[aim] if is_sound else None,
    )


def with_estimator(solution: Solution, errors: Errors) -> Errors:
    """The errors, and η beside them."""
    value = {ESTIMATOR: float(np.linalg.norm(solution.indicators()))}
    floors, accuracy = errors.floors, errors.accuracy
    if ESTIMATOR not in floors:
        floors = floors | round_off.floors_of(solution, [ESTIMATOR])
    if solution.estimator_accuracy:
        accuracy = accuracy | {ESTIMATOR: solution.estimator_accuracy}
    doubts = errors.uncertain | round_off.uncertain(solution, value, floors)
    if solution.uncertain:
        doubts[ESTIMATOR] = solution.uncertain
    values = errors.values | value
    return replace(errors, values=values, floors=floors, uncertain=doubts, accuracy=accuracy)


def _true_errors(solution: Solution, asked: Sequence[str]) -> Errors:
    """The errors against the exact solution. The estimator gets only a floor and a norm of u."""
    needed = {"l2", *asked, "h1"} if "h1_discrete" in asked else {"l2", *asked}
    integrated = [name for name in INTEGRATED if name in needed]
    of_u = resolved_alongside(asked, integrated, solution)
    face_errors, on_faces = _face_errors(solution, integrated)
    integrands = map_chunks(
        lambda form: _ErrorIntegrand(solution, form, integrated, face_errors, of_u), solution.forms
    )
    found = integrate(integrands, solution.mesh.source, "the errors")
    squares = _cell_squares(solution, integrands, found.means, "h1_discrete" in asked)
    in_slivers = _add_slivers(solution, squares, integrands[0].features)

    floors = round_off.floors_of(solution, asked)
    sums = {name: float(own.sum()) for name, own in squares.items()}
    if face_errors is not None and TRIPLE_BAR in asked:
        sums[TRIPLE_BAR] = _whole_form(solution, sums[TRIPLE_BAR], face_errors, floors[TRIPLE_BAR])
    values = {name: float(np.sqrt(total)) for name, total in sums.items()}
    sizes, unsettled = totals(solution, of_u, found), ""
    if LINF in asked:
        values[LINF], sizes[LINF], unsettled = maxima(solution, floors[LINF])
    values = {norm: values[norm] for norm in asked if norm != ESTIMATOR}

    warnings = _short_face_warnings(solution) if "h1_discrete" in asked else []
    warnings += round_off.warnings(solution, values, floors)
    doubts = round_off.uncertain(solution, values, floors)
    if unsettled:
        doubts[LINF] = unsettled
    doubts |= unresolved(solution, values, floors, integrated, found.doubt, on_faces)
    for norm, (change, reason) in in_slivers.items():
        if norm in values and shows(change, values[norm], floors[norm]):
            doubts[norm] = reason
    sizes = u_norms(solution, floors, sizes)
    accuracy, cell_l2 = unsettled_digits(solution, values), np.sqrt(squares["l2"])
    return Errors(values, floors, cell_l2, tuple(warnings), doubts, None, sizes, accuracy)


def _whole_form(solution: Solution, on_cells: float, face_errors: Floats, floor: float) -> float:
    """a_h(e, e), from the cells' part of it. The Robin conditions add <alpha eb, eb>."""
    total = on_cells
    for term in robin_terms(solution.space, solution.data.boundary)[0]:
        own = face_errors[term.faces]
        total += float(np.vdot(own, apply(term.matrices, own)))
    if total < -(floor**2):
        raise ConfigError(
            f"{solution.mesh.source}: the form gives the error the negative square {total:.3e}, as "
            f"a negative reaction or a converging flow can. So {TRIPLE_BAR} is no norm of this "
            "problem. Take energy_projected."
        )
    return abs(total)


def _face_errors(solution: Solution, norms: list[str]) -> tuple[Floats | None, Doubt]:
    """Q_b u − ub on every face, if one of the norms needs it, and the doubt about Q_b u."""
    if not any(INTEGRATED[name].needs_faces for name in norms):
        return None, Doubt()
    assert solution.data.exact
    scale = float(np.abs(solution.cell_values[:, : solution.space.components]).max())
    faces, what = np.arange(solution.mesh.n_faces), "the exact solution on the faces"
    exact = components_of(solution.space, solution.data.exact)
    parts = [project_on_faces(solution.space, faces, own, scale, what) for own in exact]
    ub = solution.face_values + from_first_cells(solution.space, solution.jumps)
    return interleaved([own.means for own in parts]) - ub, max(
        (own.doubt for own in parts), key=bool
    )


def _cell_squares(
    solution: Solution, integrands: list[_ErrorIntegrand], means: list[Floats], with_discrete: bool
) -> dict[str, Floats]:
    """The square of each integrated norm on each cell, and of `h1_discrete` if that is wanted."""
    names = integrands[0].names
    squares: dict[str, Floats] = {name: np.empty(solution.mesh.n_cells) for name in names}
    if with_discrete:
        squares["h1_discrete"] = np.empty(solution.mesh.n_cells)

    def add(index: int) -> None:
        form = solution.forms[index]
        own = dict(zip(names, integrands[index].squares(slice(None), means[index]).T, strict=True))
        if with_discrete:
            own["h1_discrete"] = h1_discrete(solution, form.block, own["h1"])
        if NATURAL in names:
            own[NATURAL] += solution.equation.face_energy(solution, form)
        for name, values in own.items():
            squares[name][form.block.cells] = values

    map_chunks(add, range(len(integrands)))
    return squares


def _add_slivers(
    solution: Solution, squares: dict[str, Floats], features: tuple[Feature, ...]
) -> dict[str, tuple[float, str]]:
    """Extend the norms of u − u0 to the true cells. Gives how far each may be out, and why.

    The other norms are those of polynomials that the scheme defines on the flat cells.
    """
    if not solution.space.true_cells:
        return {}
    names = [name for name in ("l2", "h1", NATURAL, STRESS, PRESSURE) if name in squares]
    flat = np.array([squares[name].sum() for name in names])
    floors = np.array(list(round_off.floors_of(solution, names).values()))
    negligible = (
        CHEAP_TOLERANCE * flat + floors * np.sqrt(flat)
    ) / solution.mesh.cell_measures.sum()
    added, errors, doubt = sliver_squares(solution, names, features, negligible, of_error=True)
    statement = "the exact solution is too large or too narrow between a curve and its faces."
    remedy = "Use a mesh with shorter faces along the curve."
    reason = doubt.reason or Finding(
        "narrow-sliver", solution.mesh.source, statement, remedy, Kind.DOUBT
    )
    found, cells = {}, solution.space.true_cells.sides.cells
    for name, own, error in zip(names, added.T, errors.sum(axis=0), strict=True):
        for norm in (name, "h1_discrete") if name == "h1" else (name,):
            if norm in squares:
                squares[norm] = np.maximum(
                    squares[norm] + np.bincount(cells, own, len(squares[norm])), 0.0
                )
                total = squares[norm].sum()
                # What a cell loses was integrated with it, and cancels only as well as that was.
                slack = error - TOLERANCE * own[own < 0].sum()
                found[norm] = float(np.sqrt(total + slack) - np.sqrt(total)), reason
    return found


def _short_face_warnings(solution: Solution) -> list[str]:
    count = solution.degrees.short_faces
    statement = (
        "h1_discrete is not meaningful on very short faces, where the scheme barely controls "
        f"ub, and this mesh has {plural(count, 'short face')}."
    )
    source, remedy = solution.mesh.source, "Use energy or h1."
    return [Finding("short-faces", source, statement, remedy, size=count)] if count else []


class _ErrorIntegrand(OverCells):
    """The integrands of several norms of the error on one block, side by side.

    After them come those of some norms `of_u`, which have no say in the choice of rules.
    """

    def __init__(
        self,
        solution: Solution,
        form: BlockForm,
        names: list[str],
        face_errors: Floats | None,
        of_u: list[str],
    ) -> None:
        self.solution, self.form, self.face_errors, self.of_u = solution, form, face_errors, of_u
        self.names, self.norms = names, [INTEGRATED[name] for name in names]
        block, k = form.block, solution.degree
        # The error is mostly of degree k + 1. It is squared, or its gradient is tested with P_r.
        degree = max(2 * k + 2, solution.space.least_degree)
        if any(norm.gives is Gives.FIELD and norm.needs_gradient for norm in self.norms):
            degree = max(degree, k + block.variant.r + 1)
        degree = max(degree, 2 * block.variant.r) if STRESS in names else degree
        weighted = [name for name in names if name != "energy"]  # Its weight is applied later.
        super().__init__(block, degree, features_in(solution, weighted))
        self.noise = round_off.noise(solution, form, names)
        self.ends = list(accumulate(norm.width(solution, block) for norm in self.norms))
        self.width = self.ends[-1] + len(of_u)

    def evaluate(self, rows: Rows, xi: Floats, weights: Floats, degree: int | None) -> Floats:
        needs_operators = (
            any(own.gives is Gives.FIELD for own in self.norms) or STRESS in self.names
        )
        block = self.block.restored(rows) if needs_operators else self.block.take(rows)
        gradient = any(norm.needs_gradient for norm in self.norms)
        e = ErrorSample(self.solution, block, (xi, weights, degree), gradient, self.face_errors)
        of_u = [mean_square(e, norm) for norm in self.of_u]
        return np.column_stack([*(norm.integrand(e) for norm in self.norms), *of_u])

    def squares(self, rows: Rows, means: Floats) -> Floats:
        """The square of each norm on each cell, (n, norms)."""
        pairs = zip(self.norms, np.split(means, self.ends, axis=1)[:-1], strict=True)
        return np.column_stack(
            [norm.squares(self.solution, self.form, rows, part) for norm, part in pairs]
        )

    def sizes(self, rows: Rows, means: Floats) -> tuple[Floats, Floats]:
        squares, noise = self.squares(rows, means), self.noise[rows]
        return squares, _CROSS_TERM * np.sqrt(np.abs(squares) * noise) + round_off.FLOOR**2 * noise

    def misfit(self, rows: Rows, means: Floats, better: Floats) -> Floats:
        return np.abs(self.squares(rows, means) - self.squares(rows, better))
