"""The errors of a solution against the exact one, integrated to a measured accuracy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate

import numpy as np

from wgcli.cell.shapes import Rows
from wgcli.core.conditions import from_first_cells
from wgcli.core.forms import BlockForm
from wgcli.core.projection import OverCells, project_on_faces
from wgcli.errors import ConfigError
from wgcli.findings import Finding
from wgcli.integrate.integration import Doubt, integrate
from wgcli.measure import round_off
from wgcli.measure.doubts import unresolved
from wgcli.measure.max_norm import maxima
from wgcli.measure.norms import INTEGRATED, Gives, h1_discrete
from wgcli.measure.sample import ErrorSample
from wgcli.measure.solution import Solution
from wgcli.measure.u_norms import mean_square, riders, totals, u_norms
from wgcli.method import ESTIMATOR, LINF, NATURAL, NORMS
from wgcli.numerics.arrays import Floats
from wgcli.support.text import plural
from wgcli.support.threads import map_chunks

# Noise δ in an error e moves its square by 2 e δ. This is that 2, with a margin of 5.
_CROSS_TERM = 10


@dataclass(frozen=True, eq=False)
class Errors:
    values: dict[str, float]
    floors: dict[str, float]  # at or below its floor, an error is round-off and has no rate
    cell_l2: Floats | None  # ‖u − u0‖ on each cell, unless there is only the estimator
    warnings: tuple[str, ...] = ()
    uncertain: dict[str, str] = field(default_factory=dict)  # per norm in doubt, a sentence on why
    effectivity: float | None = None  # η over the error that it aims at, if that is above round-off
    # Per norm, the same norm of u; NaN if it is not resolved, or is round-off.
    u_norms: dict[str, float] = field(default_factory=dict)
    # How far an error may be off, if that leaves it fewer than the four digits of a table.
    accuracy: dict[str, float] = field(default_factory=dict)


def measure_errors(solution: Solution, norms: Sequence[str]) -> Errors:
    """The named norms of u − u_h. With no exact solution there is only the estimator."""
    if unknown := [norm for norm in norms if norm not in NORMS]:
        raise ConfigError(f"Unknown norm '{unknown[0]}'. Choose from {', '.join(NORMS)}.")
    data = solution.data
    if solution.space.shape:
        count = solution.space.components
        return _of_vector([measure_errors(solution.component(i), norms) for i in range(count)])
    if not data.exact:
        if set(norms) != {ESTIMATOR}:
            raise ConfigError(
                f"The problem has no exact solution, so the only norm is '{ESTIMATOR}'. run_study "
                "estimates the errors in l2, h1 and linf."
            )
        errors = with_estimator(solution, Errors({}, {}, None))
        return replace(errors, u_norms=u_norms(solution, errors.floors))
    if ESTIMATOR not in norms:
        return _true_errors(solution, norms)
    aim = NATURAL if data.coefficients else "h1"
    errors = with_estimator(solution, _true_errors(solution, [*dict.fromkeys([*norms, aim])]))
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


def _of_vector(components: list[Errors]) -> Errors:
    """The errors of a vector: the root sum of its components' squares, or in `linf` the largest."""

    def joined(figures: list[dict[str, float]]) -> dict[str, float]:
        columns = {norm: [own[norm] for own in figures] for norm in figures[0]}
        return {n: max(own) if n == LINF else math.hypot(*own) for n, own in columns.items()}

    return Errors(
        joined([own.values for own in components]),
        joined([own.floors for own in components]),
        None,
        tuple(dict.fromkeys(text for own in components for text in own.warnings)),
        {norm: why for own in components for norm, why in own.uncertain.items()},
        u_norms=joined([own.u_norms for own in components]),
    )


def with_estimator(solution: Solution, errors: Errors) -> Errors:
    """The errors, and η beside them."""
    value = {ESTIMATOR: float(np.linalg.norm(solution.indicators()))}
    has_floor, known = ESTIMATOR in errors.floors, solution.estimator_accuracy
    floors = errors.floors | ({} if has_floor else round_off.floors_of(solution, [ESTIMATOR]))
    doubts = round_off.uncertain(solution, value, {ESTIMATOR: floors[ESTIMATOR]})
    doubts |= {ESTIMATOR: solution.uncertain} if solution.uncertain else {}
    return replace(
        errors,
        values=errors.values | value,
        floors=floors,
        uncertain=errors.uncertain | doubts,
        accuracy=errors.accuracy | ({ESTIMATOR: known} if known else {}),
    )


def _true_errors(solution: Solution, asked: Sequence[str]) -> Errors:
    """Of the estimator they hold only the floor and the norm of u."""
    mesh, exact, norms = solution.mesh, solution.data.exact, [n for n in asked if n != ESTIMATOR]
    assert exact
    wanted = {"l2", *norms, *(["h1"] if "h1_discrete" in norms else [])}
    names = [name for name in INTEGRATED if name in wanted]

    face_errors, on_faces, warnings = None, Doubt(), []
    if any(INTEGRATED[name].needs_faces for name in names):
        scale = float(np.abs(solution.cell_values[:, 0]).max())
        faces, what = np.arange(mesh.n_faces), "the exact solution on the faces"
        projected = project_on_faces(solution.space, faces, exact, scale, what)
        seen = solution.face_values + from_first_cells(solution.space, solution.jumps)
        face_errors, on_faces = projected.means - seen, projected.doubt
    kinds = riders(asked, names, solution)
    integrands = map_chunks(
        lambda form: _ErrorIntegrand(solution, form, names, face_errors, asked, kinds),
        solution.forms,
    )
    found = integrate(integrands, mesh.source, "the errors")

    squares = {name: np.empty(mesh.n_cells) for name in wanted - {LINF}}

    def add(index: int) -> None:
        block = solution.forms[index].block
        columns = integrands[index].squares(slice(None), found.means[index]).T
        own = dict(zip(names, columns, strict=True))
        if "h1_discrete" in wanted:
            own["h1_discrete"] = h1_discrete(solution, block, own["h1"])
        if NATURAL in wanted:
            own[NATURAL] += solution.equation.face_energy(solution, solution.forms[index])
        for name, values in own.items():
            squares[name][block.cells] = values

    map_chunks(add, range(len(integrands)))
    if "h1_discrete" in wanted and (count := solution.degrees.short_faces):
        statement = (
            "h1_discrete is not meaningful on very short faces, where the scheme barely controls "
            f"ub, and this mesh has {plural(count, 'short face')}."
        )
        warnings.append(
            Finding("short-faces", mesh.source, statement, "Use energy or h1.", size=count)
        )
    floors = round_off.floors(solution, [own.noise[:, len(names) :] for own in integrands], asked)
    values = {name: float(np.sqrt(own.sum())) for name, own in squares.items()}
    known, uncertain = totals(solution, kinds, found), {}
    if LINF in norms:
        values[LINF], known[LINF], why = maxima(solution, floors[LINF])
        uncertain = {LINF: why} if why else {}
    values = {norm: values[norm] for norm in norms}
    measured = {norm: floors[norm] for norm in norms}
    warnings += round_off.warnings(solution, values, measured)
    uncertain = round_off.uncertain(solution, values, measured) | uncertain
    uncertain |= unresolved(solution, values, floors, names, found.doubt, on_faces)
    sizes = u_norms(solution, floors, known)
    return Errors(values, floors, np.sqrt(squares["l2"]), tuple(warnings), uncertain, u_norms=sizes)


class _ErrorIntegrand(OverCells):
    """The integrands of several norms on one block, side by side.

    After them come those of some `kinds` of norm of u, which have no say in the rules.
    """

    def __init__(
        self,
        solution: Solution,
        form: BlockForm,
        names: list[str],
        face_errors: Floats | None,
        floored: Sequence[str],
        kinds: list[str],
    ) -> None:
        """Its `noise` is for the `names`, and then for the norms whose floors are wanted."""
        self.solution, self.form, self.face_errors = solution, form, face_errors
        self.norms = [INTEGRATED[name] for name in names]
        block, k = form.block, form.block.variant.k
        assert solution.data.exact
        features = solution.data.exact.features
        if NATURAL in names:
            weights = filter(None, (solution.space.metric, solution.form.mass))
            features += tuple(feature for datum in weights for feature in datum.features)
        # The error is mostly of degree k + 1. It is squared, or its gradient is tested with P_r.
        tested = any(norm.gives is Gives.FIELD and norm.needs_gradient for norm in self.norms)
        least = solution.space.least_degree
        super().__init__(
            block, max(2 * k + 2, k + block.variant.r + 1 if tested else 0, least), features
        )
        self.noise = round_off.noise(solution, form, [*names, *floored])
        self.ends = list(accumulate(n.width(solution.mesh.dim, block) for n in self.norms))
        self.kinds, self.width = kinds, self.ends[-1] + len(kinds)

    def evaluate(self, rows: Rows, xi: Floats, weights: Floats, degree: int | None) -> Floats:
        weak = any(norm.gives is Gives.FIELD for norm in self.norms)
        block = self.form.block.restored(rows) if weak else self.form.block.take(rows)
        gradient = any(norm.needs_gradient for norm in self.norms)
        e = ErrorSample(self.solution, block, (xi, weights, degree), gradient, self.face_errors)
        of_u = [mean_square(e, kind) for kind in self.kinds]
        return np.column_stack([*(norm.integrand(e) for norm in self.norms), *of_u])

    def squares(self, rows: Rows, means: Floats) -> Floats:
        """The square of each norm on each cell, (n, norms)."""
        pairs = zip(self.norms, np.split(means, self.ends, axis=1)[:-1], strict=True)
        return np.column_stack([norm.squares(self.form, rows, part) for norm, part in pairs])

    def sizes(self, rows: Rows, means: Floats) -> tuple[Floats, Floats]:
        squares, noise = self.squares(rows, means), self.noise[rows, : len(self.norms)]
        return squares, _CROSS_TERM * np.sqrt(np.abs(squares) * noise) + round_off.FLOOR**2 * noise

    def misfit(self, rows: Rows, means: Floats, better: Floats) -> Floats:
        return np.abs(self.squares(rows, means) - self.squares(rows, better))
