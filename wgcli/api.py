"""The steps of the commands as functions. `wgcli` offers these, with the types they take."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from wgcli.errors import ConfigError
from wgcli.galerkin.method import DEFAULT_NORMS, Method
from wgcli.study.results import Results
from wgcli.support.files import PathLike

if TYPE_CHECKING:
    from wgcli.galerkin.solution import Solution
    from wgcli.mesh.core import Mesh
    from wgcli.problem import Problem


def generate_mesh(family: str, n: int, dim: int = 2, **options: Any) -> Mesh:
    """A family's mesh with n cells per side. Options: domain, perturb, lloyd, seed, grading."""
    from wgcli.mesh.families import Family

    return Family(family, dim, **options).generate(n)


def solve(
    mesh: Mesh,
    problem: Problem | None = None,
    method: Method | None = None,
    solver: str = "auto",
    *,
    start: str = "exact",
) -> Solution:
    """Solve a problem, by default that of u = ∏ sin(π x_i), with a method, by default k = 1."""
    from wgcli.galerkin.solve import solve as solve_data
    from wgcli.problem import default_problem
    from wgcli.study.config.plans import STARTS

    if start not in STARTS:
        raise ConfigError(f"Unknown start {start!r}. Choose from {', '.join(STARTS)}.")
    data = (problem or default_problem(mesh.dim)).on(mesh)
    return solve_data(mesh, data, method or Method(), solver, guess=start == "exact")


def measure_errors(solution: Solution, norms: Iterable[str] = DEFAULT_NORMS) -> dict[str, float]:
    """The errors of a solution whose problem has an exact one. One in doubt is warned of."""
    from wgcli.galerkin.measure import error_integrals

    norms = (norms,) if isinstance(norms, str) else tuple(norms)
    errors = error_integrals.measure_errors(solution, norms)
    for norm in norms:
        if why := errors.uncertain.get(norm):
            warnings.warn(f"The {norm} error is in doubt. {why}", stacklevel=2)
    return errors.values


def run_study(
    config: PathLike | Mapping[str, Any],
    overrides: Iterable[str] = (),
    *,
    resume: PathLike | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
) -> Results:
    """Run the study in a YAML file or a dict, and return what `--format json` prints.

    A bad config raises WgcliError. A run that fails does not: its "status" is "failed".
    """
    from wgcli.study.config import read_document, read_study
    from wgcli.study.runner import Runner

    if jobs < 1:
        raise ConfigError(f"jobs = {jobs}: give a number of processes, from 1 up.")
    return Runner(read_study(read_document(config, overrides)), resume=resume).run(jobs, scheduler)
