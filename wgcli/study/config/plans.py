"""A study as typed objects: a plan for each run, with what is known to limit it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from wgcli.core import Equation
from wgcli.equations.catalogue import equation_named
from wgcli.equations.problem import Problem
from wgcli.findings import Finding
from wgcli.method import ESTIMATOR, MOST_K, Method
from wgcli.solvers.catalogue import STARTS, Structure
from wgcli.stepping import Time
from wgcli.study.config.document import Document
from wgcli.study.config.sequences import MeshSequence
from wgcli.study.results.findings import FLAT_FACES
from wgcli.study.sources import Adapted, Generated, Listed, Refined, Source, is_curved, unrefined
from wgcli.support.plugin_file import PluginFile

FLAT = Finding(
    FLAT_FACES,
    "",
    "With 'geometry: flat', the faces take the place of the curves. That limits the orders in h to "
    "2 in l2 and 3/2 in h1, whatever k, unless all data come from problem.exact.",
)


@dataclass(frozen=True)
class Settings:
    """What is solved and measured on every level of a run."""

    problem: Problem
    norms: tuple[str, ...]
    solver: str = "auto"
    condition: bool = False
    start: str = STARTS[0]
    time: Time | None = None

    @property
    def equation(self) -> Equation:
        return equation_named(self.problem.equation)

    @property
    def needs_reference(self) -> bool:
        return not self.problem.has_exact and self.norms != (ESTIMATOR,)

    def describe(self) -> dict[str, Any]:
        task = {"problem": self.problem.describe(), "norms": list(self.norms)}
        task |= {"time": self.time.describe()} if self.time else {}
        return task | {"solver": self.solver, "start": self.start, "condition": self.condition}


@dataclass(frozen=True)
class Plan:
    """One run. A sweep only makes more plans."""

    sequence: MeshSequence
    method: Method
    settings: Settings
    withheld: Finding | None = None  # This says why the errors cannot be estimated.
    expected: dict[str, float] = field(default_factory=dict)  # Each norm should show this order.
    structure: Structure = Structure.DEFINITE  # Its matrices have this, as far as is known.
    missing_curves: tuple[Finding, ...] = ()  # This names the curves that its files seem to have.
    times: tuple[Time, ...] = ()  # In a study in time, each level has one of these.

    def settings_at(self, place: int) -> Settings:
        return replace(self.settings, time=self.times[place]) if self.times else self.settings

    def at(self, places: Sequence[int], sources: Sequence[Source]) -> "Plan":
        """The plan of the levels at these places alone, among all the sources that are known."""
        sequence = replace(self.sequence, sources=tuple(sources[place] for place in places))
        times = tuple(self.times[place] for place in places) if self.times else ()
        return replace(self, sequence=sequence, times=times)

    @property
    def finest(self) -> Listed | None:
        """The mesh that a reference starts from, if errors are to be estimated against one."""
        finest = self.sequence.finest
        is_wanted = self.settings.needs_reference and not self.withheld
        return finest if is_wanted and not isinstance(finest, Adapted) else None

    @property
    def plugins(self) -> list[PluginFile]:
        """The files that its scheme and its equation come from, if they are a user's."""
        files = self.method.definition.plugin, self.settings.problem.law.plugin
        return list(dict.fromkeys(filter(None, files)))

    @property
    def warnings(self) -> list[str]:
        """What is known to limit the run before any level is solved."""
        found, problem = [*self.method.warnings, self.withheld], self.settings.problem
        given = problem.dirichlet is not None or any("value" in rule for rule in problem.boundary)
        given |= any(rule.keys() - {"between"} for rule in problem.interfaces)
        given |= isinstance(problem.exact, Mapping) and not problem.interfaces
        is_limited = self.method.order > 1 and (given or problem.exact is None)
        if self.method.geometry == "curved":
            found += self.missing_curves
        elif is_limited and is_curved(self.sequence.sources[0]):
            found.append(FLAT)
        return list(filter(None, found))


@dataclass(frozen=True)
class Study:
    document: Document
    plans: list[Plan]
    rate_by: str
    tolerance: float
    config: dict[str, Any]  # The defaults are filled in.
    derived: dict[str, str]  # These are the texts of f and of the other derived data.
    warnings: list[Finding]

    @property
    def sequences(self) -> list[MeshSequence]:
        """The mesh sequences of the plans, each once."""
        return list(dict.fromkeys(plan.sequence for plan in self.plans))


def names_of(source: Source, h: float, method: Method) -> dict[str, float]:
    """The names that a formula for the time steps may use on a level."""
    return {"h": h, "k": method.k} | ({"n": source.n} if isinstance(source, Generated) else {})


def reference_method(method: Method) -> Method:
    """The default scheme with the next degree, if there is one."""
    return Method(min(max(method.degree, 1) + 1, MOST_K), quadrature=method.quadrature)


def first_reference(finest: Listed, method: Method) -> tuple[Listed, Method]:
    """The least solution to estimate errors against: of the next degree, or on a finer mesh."""
    higher = reference_method(method)
    if higher.k > method.degree:
        return finest, higher
    if isinstance(finest, Generated):
        return replace(finest, n=2 * finest.n), higher
    times = finest.times if isinstance(finest, Refined) else 0
    return Refined(unrefined(finest), times + 1), higher
