"""The public `Problem`, which names its equation. Importing it does not load SymPy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from wgcli.equations.catalogue import EQUATIONS, equation_named, problem_keys
from wgcli.problem.definition import refusal
from wgcli.problem.law import Law
from wgcli.problem.statement import Statement
from wgcli.support.arguments import check_keywords, checked


@dataclass(frozen=True, init=False, eq=False)
class Problem(Statement):
    """−div(a∇u) + b·∇u + cu = f, with `diffusion` a, `convection` b, `reaction` c and `source` f.

    Each value is a number, an expression, or a mapping from regions and conditions to those;
    a diffusion may also be a matrix, as a list of rows, and a convection is a list of components.
    `boundary` lists mappings with the keys on, type, value and alpha, and `interfaces` with the
    keys between, jump and flux_jump. What is not given is derived from `exact`, or else is zero.
    `theta` lies in [theta_from, theta_from + 2π), by default from −π/4.

    An expression is text or SymPy's. In its place, or in a selector's, may stand a callable of
    points x, (d, m), which is traced into a formula. An `exact` that cannot be traced needs its
    `gradient` and the `source`.

    The coefficients, the source and natural conditions may use `u`, and the diffusion `grad_u`.
    Newton's method then starts from `initial`. Solved with a `Time`, the equation gains `capacity`
    times ∂u/∂t, any datum may use `t`, and `initial` is u at t = 0. `eigenvalues` asks for so many
    of the lowest λ, with λ capacity u in place of f, or lists their true values.

    `equation` is "elliptic" by default. Any other takes its own coefficients as keywords, and
    `lambda_` stands for lambda. "elasticity" has mu and lambda, or young and poisson, and plane.
    "stokes" has viscosity, reaction and pressure. Their data are lists. "biharmonic" has none.
    """

    exact: Any = None
    source: Any = None
    dirichlet: Any = None
    diffusion: Any = None
    reaction: Any = None
    parameters: Mapping[str, Any] | None = None
    boundary: Sequence[Mapping[str, Any]] = ()
    theta_from: float | str | None = None
    gradient: Any = None
    convection: Any = None
    interfaces: Sequence[Mapping[str, Any]] = ()
    equation: str | None = None
    initial: Any = None
    capacity: Any = None
    eigenvalues: int | Sequence[Any] | None = None
    # It holds the further keywords, so that `dataclasses.replace` passes them on.
    _keywords: Mapping[str, Any] | None = field(default=None, repr=False)

    @checked()
    def __init__(
        self,
        exact: Any = None,
        source: Any = None,
        dirichlet: Any = None,
        diffusion: Any = None,
        reaction: Any = None,
        parameters: Mapping[str, Any] | None = None,
        boundary: Sequence[Mapping[str, Any]] = (),
        theta_from: float | str | None = None,
        gradient: Any = None,
        convection: Any = None,
        interfaces: Sequence[Mapping[str, Any]] = (),
        equation: str | None = None,
        initial: Any = None,
        capacity: Any = None,
        eigenvalues: int | Sequence[Any] | None = None,
        **keywords: Any,
    ) -> None:
        arguments = locals()
        if isinstance(earlier := keywords.pop("_keywords", None), Mapping):
            keywords = {**earlier, **keywords}
        keywords = {"lambda" if key == "lambda_" else key: own for key, own in keywords.items()}
        names = [own.name for own in fields(Problem) if own.name not in ("equation", "_keywords")]
        given = {name: arguments[name] for name in names if arguments[name] is not None} | keywords
        law = equation_named(equation)
        equation = None if equation is None else law.name
        _check_names(law, given)
        _check_boundary_types(law, boundary)
        super().__init__(law, **given)
        vars(self).update(dict.fromkeys(self.law.config_keys), **self.values)
        vars(self).update(equation=equation, _keywords={k: getattr(self, k) for k in keywords})

    def describe(self) -> dict[str, Any]:
        """The keys that were given, as a config holds them: `Problem(**described)` is the same.

        But a callable is only named, by a text that is refused if it is read back.
        """
        return ({"equation": self.equation} if self.equation else {}) | super().describe()


def _check_names(law: Law, given: Mapping[str, Any]) -> None:
    for name in given:
        owners = [other for other in EQUATIONS if name in EQUATIONS[other].config_keys]
        if owners and name not in law.config_keys:
            raise refusal(
                (name,),
                f"it is a key of the equation {' or '.join(owners)}, and not of {law.name}. "
                "Remove it, or change equation.",
            )
    check_keywords("Problem", given, [*problem_keys(law.name), "gradient"])


def _check_boundary_types(law: Law, boundary: Any) -> None:
    """Say so if a condition's type is that of another equation, which may have been meant."""
    for index, entry in enumerate(boundary if isinstance(boundary, list | tuple) else ()):
        word = str(entry.get("type")).lower() if isinstance(entry, Mapping) else ""
        owners = [name for name, other in EQUATIONS.items() if word in other.boundary_types]
        if owners and word not in law.boundary_types:
            known = ", ".join(law.boundary_types)
            raise refusal(
                ("boundary", index, "type"),
                f"{word} is a condition of the equation {' or '.join(owners)}, and not of "
                f"{law.name}. Choose from {known}, or set problem.equation.",
            )


def default_problem(dim: int) -> Problem:
    """u = ∏ sin(π x_i), which vanishes on the boundary of the unit box."""
    return Problem(**equation_named(None).example(dim))
