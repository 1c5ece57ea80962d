"""The shape of results: plain dicts and lists, exactly as they are saved in JSON.

docs/results.md describes each key. Keys may be added; none changes its meaning within a schema.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NotRequired, TypedDict

from wgcli import method as methods
from wgcli.findings import Kind

SCHEMA = 1  # This is the version of the format.
TIME_SCHEME = "time.scheme"  # A sweep over the schemes in time goes by this name.
SOLUTION = "solution"  # In `uncertain`, it stands for the integral, extrema, fluxes and probes.
# A parameter with one of these names would be taken for a column of ours.
_OUR_NAMES = (
    "n", "h", "k", "q", "r", "mesh", "scheme", "step", "cells", "unknowns", "rate",
    "method", "stabilization", "file", "steps", "dt", "newton",
)  # fmt: skip
WEAK_GALERKIN = ("auto-stabilized", "projected", "stabilized")  # In these, r is a user's choice.
# These keys of a method tell its runs apart. Those after the scheme are there only if given.
METHOD_HEAD = ("k", "q", "r", "scheme", *methods.OPTIONAL_KEYS)
METHOD_TRAITS = METHOD_HEAD[:-1]  # Without a name, a label is made of these.
Figure = float | list[float]  # That of a vector has a number for each component.


class FindingParts(TypedDict):
    """The attributes of a `Finding`, from which its text follows."""

    code: str
    kind: Kind
    place: str
    statement: str
    remedy: str
    subject: str
    size: float | None


class SolverRecord(TypedDict):
    name: str
    iterations: int | None
    residual: float | None


class Probe(TypedDict):
    point: list[float]
    value: Figure | None  # None if the point is outside the domain
    range: NotRequired[list[Figure]]  # the least and greatest value, at a point of several cells
    pressure: NotRequired[float]  # of a flow
    stress: NotRequired[list[list[float]]]  # of a solid
    pressure_range: NotRequired[list[float]]  # as `range`, where the pressure jumps
    stress_range: NotRequired[list[list[list[float]]]]  # as `range`, where the stress jumps


class OnMesh(TypedDict):
    """What a solve and an inspection both say of a mesh, and of a method on it."""

    mesh: str
    dim: int
    cells: int
    faces: int
    h: float
    r_min: int
    r_max: int
    stabilized_cells: int
    short_faces: int
    repairs: list[str]
    warnings: list[str]
    findings: NotRequired[list[FindingParts]]


class Level(OnMesh):
    """One solve on one mesh."""

    n: int | None  # cells per side, if the mesh was generated
    hashes: dict[str, str]  # file -> SHA-256, if it was read
    reentrant_corner: bool
    unknowns: int
    integral: Figure
    min: Figure
    max: Figure
    fluxes: dict[str, Figure]
    errors: dict[str, float | None]  # None if an estimate is withheld
    floors: dict[str, float]  # per norm, the size at or below which an error is round-off
    rates: dict[str, float | None]
    estimated: bool  # whether `errors` are distances from `reference`, not from an exact solution
    solver: SolverRecord
    seconds: dict[str, float]  # per phase, and "total"
    uncertain: NotRequired[dict[str, str]]  # a norm or SOLUTION -> why its digits are in doubt
    u_norms: NotRequired[dict[str, float | None]]  # per norm, that of u; None if it is not known
    accuracy: NotRequired[dict[str, float]]  # how far each kind of figure may be off
    error_accuracy: NotRequired[dict[str, float]]  # per norm, if that leaves under four digits
    mismatches: NotRequired[list[str]]  # the warnings that say that exact is not the solution
    singularities: NotRequired[list[str]]  # what in the data keeps the solution from being smooth
    chords: NotRequired[int]  # how many faces have their data on a curve, if any do
    defect: NotRequired[float]  # the share of pure Neumann data that was removed, if any
    slivers: NotRequired[float]  # with a defect, the most that the faces miss of the domain
    peclet: NotRequired[float]  # the largest Péclet number of a cell, if there is a flow
    eigenvalue_gap: NotRequired[float]  # the relative distance from an eigenvalue, if one is near
    steps: NotRequired[int]  # the number of time steps
    dt: NotRequired[float]  # their length, if they are equal
    newton: NotRequired[int]  # the number of Newton's steps
    eigenvalues: NotRequired[list[float]]
    eigenvalue_accuracy: NotRequired[list[float]]  # how far each may be off
    true_eigenvalues: NotRequired[list[float]]  # as they were listed, or else the reference's
    reference: NotRequired[str]
    reference_integral: NotRequired[list[float]]  # the reference's integral, and its accuracy
    integral_rate: NotRequired[float | None]
    condition: NotRequired[float | None]
    relative_errors: NotRequired[dict[str, float | None]]  # the errors over `u_norms`, on request
    effectivity: NotRequired[float | None]  # the estimator over the error that it aims at
    step: NotRequired[int]  # the level's number in an adaptive run, from 0
    marked: NotRequired[str]  # the cells to refine for the next step, packed
    digits: NotRequired[dict[str, int]]  # how many an imported h or error has, unless it is exact
    # Only `wgcli solve` gives the following keys, since no study surrounds its level.
    schema: NotRequired[int]
    version: NotRequired[str]
    config: NotRequired[dict[str, Any]]
    probes: NotRequired[list[Probe]]
    estimator: NotRequired[float | None]  # η, if there is no exact solution


class Extrapolation(TypedDict):
    """The integral's observed order and Richardson limit, from the last three levels."""

    order: float | None
    extrapolated: float | None  # None unless the order is steady
    accuracy: NotRequired[float]  # how far it may be off


class Failure(TypedDict):
    mesh: str
    message: str
    exit_status: int


class Theory(TypedDict):
    """What a run's scheme promises. It is saved, since a plug-in's scheme is not known later."""

    order: int  # the order of the gradient's error; 0 if nothing converges
    degree: int  # the degree of the polynomial that stands for u in a cell
    plate: NotRequired[bool]  # whether the equation has the fourth order


class Source(TypedDict):
    """The file from which a run came into a comparison. A CSV file has no version or config."""

    file: str
    version: NotRequired[str]
    config: NotRequired[dict[str, Any]]


class RunHead(TypedDict):
    """What tells a run from the others. Each of its JSON Lines repeats it."""

    family: str  # a family's name, or the file or files
    k: int
    q: int
    r: int | str
    scheme: str
    stabilization: NotRequired[str]  # the weight of the stabilizer, if one was given
    load: NotRequired[str]  # a flow's, if it was given
    pressure_degree: NotRequired[str]  # "k" or "k-1", if it was given
    name: NotRequired[str]  # the user's label, if one was given
    theory: NotRequired[Theory]
    plugins: NotRequired[dict[str, str]]  # the file of its scheme or its equation -> SHA-256
    parameters: NotRequired[dict[str, float | str]]  # numbers, unless they vary in space
    swept: NotRequired[dict[str, float | str]]  # the swept parameters, as they were written
    source: NotRequired[Source]
    # If so, the run and its levels have only what a CSV file gave. saved.py has their shapes.
    imported: NotRequired[bool]


class Run(RunHead):
    """One method on one sequence of meshes."""

    meshes: list[str]  # the names of all the levels that were asked for, finished or not
    status: Literal["running", "done", "failed", "interrupted"]
    estimated: bool
    expected: dict[str, float]  # its keys are the run's norms, in order
    fitted: dict[str, float | None]
    integral: Extrapolation
    levels: list[Level]
    notes: list[str]  # remarks on the rates, such as why one is missing
    warnings: list[str]  # the warnings about the method; each level has its own too
    findings: NotRequired[list[FindingParts]]
    failure: Failure | None


class Check(TypedDict):
    """One norm of one run, judged."""

    run: int  # its place in `runs`
    norm: str | None  # None if it is about the run as a whole
    rate: float | None
    expected: float | None
    passed: bool
    message: str  # a sentence that names the run


class Verdict(TypedDict):
    passed: bool
    tolerance: float
    findings: list[Check]
    causes: list[str]  # what is known to lower the rates that fell short


class Results(TypedDict):
    """A whole study."""

    schema: int
    version: str
    config: dict[str, Any]  # a valid config, with every default filled in
    derived: dict[str, str]  # f and the other data that were derived, as text
    runs: list[Run]
    warnings: list[str]  # the warnings about the config
    findings: NotRequired[list[FindingParts]]
    verdict: Verdict | None  # None until the study ends


class Inspection(OnMesh):
    """One mesh, and the stability of a method on it."""

    schema: int
    points: int
    boundary_faces: int
    components: int
    measure: float
    boundary_measure: float
    bounding_box: list[list[float]]  # the ends of each axis
    nonconvex_cells: int
    max_faces_per_cell: int
    groups: dict[str, int]  # name -> how many faces
    regions: dict[str, int]  # name -> how many cells
    method: dict[str, int | str]
    stability: dict[str, float | None]


def new_results(version: str, config: dict[str, Any], runs: list[Run]) -> Results:
    """The results of a study, with nothing derived, no warnings and no verdict yet."""
    return {
        "schema": SCHEMA,
        "version": version,
        "config": config,
        "derived": {},
        "runs": runs,
        "warnings": [],
        "verdict": None,
    }


def new_run(
    family: str, method: Mapping[str, Any], meshes: list[str], expected: dict[str, float]
) -> Run:
    """A run with no levels yet. `method` is any record with k, q, r, scheme and the parameters."""
    optional = (*methods.OPTIONAL_KEYS, "theory", "plugins", "source", "imported")
    given: Any = {key: method[key] for key in optional if method.get(key)}
    run: Run = {
        "family": family,
        "k": method["k"],
        "q": method["q"],
        "r": method["r"],
        "scheme": method["scheme"],
        "parameters": dict(method.get("parameters", {})),
        "swept": dict(method.get("swept", {})),
        "meshes": meshes,
        "status": "running",
        "estimated": False,
        "expected": expected,
        "fitted": dict.fromkeys(expected),
        "integral": {"order": None, "extrapolated": None},
        "levels": [],
        "notes": [],
        "warnings": [],
        "failure": None,
    }
    run.update(given)
    return run


def theory_of(run: Run) -> Theory:
    """The run's `theory`. A run that has none is of a weak Galerkin scheme of our own."""
    order = min(run["k"], run["q"] + (run["scheme"] != "auto-stabilized"))
    return run.get("theory", Theory(order=order, degree=run["k"]))


def expected_order(run: Run, norm: str) -> int:
    """The order that the theory gives in a norm, whatever the config expects."""
    theory = theory_of(run)
    is_plate = theory.get("plate", False)
    return methods.expected_order(norm, theory["order"], run["k"], theory["degree"], is_plate)


def parameter_label(name: str) -> str:
    return f"parameter {name}" if name in _OUR_NAMES else name


def parameter_text(value: float | str) -> str:
    return str(value).removesuffix(".0" if isinstance(value, float) else "")


def method_texts(method: Mapping[str, Any]) -> dict[str, str]:
    """The degrees, the scheme and its choices in a record, as far as it has them.

    Another scheme than ours may fix r itself, so "auto" says nothing of it.
    """
    texts = {key: str(method[key]) for key in METHOD_TRAITS if method.get(key) is not None}
    if texts.get("r") == "auto" and texts.get("scheme") not in WEAK_GALERKIN:
        del texts["r"]
    return texts


def method_title(method: Mapping[str, Any]) -> str:
    """The title of any record with k, q, r and scheme. A run's ends with its swept parameters."""
    texts = method_texts(method).items()
    parts = [method.get("name"), *(x if key == "scheme" else f"{key} = {x}" for key, x in texts)]
    swept = method.get("swept", {}).items()
    parts += [f"{parameter_label(name)} = {parameter_text(value)}" for name, value in swept]
    return ", ".join(filter(None, parts))


def run_title(run: Run) -> str:
    """The title of a run, such as "zigzag: k = 1, q = 1, r = auto, auto-stabilized"."""
    return ": ".join(filter(None, (file_of(run), run["family"], method_title(run))))


def file_of(run: Run) -> str:
    """The file from which a run came into a comparison, or "" if it is in its own study."""
    return run["source"]["file"] if "source" in run else ""


def is_imported(run: Run) -> bool:
    return run.get("imported", False)


def is_comparison(results: Mapping[str, Any]) -> bool:
    return any("source" in run for run in results.get("runs", [])[:1])


def norms_of(runs: Sequence[Run]) -> list[str]:
    """The norms that any of the runs has."""
    return list(dict.fromkeys(norm for run in runs for norm in run["expected"]))


def levels_of(results: Mapping[str, Any]) -> list[Level]:
    """The levels of all the runs of a study."""
    return [level for run in results.get("runs", []) for level in run["levels"]]


def problem_of(results: Mapping[str, Any]) -> Mapping[str, Any]:
    """The section `problem` of the config of a study or of one solve, with any `time`."""
    config = results.get("config", {})
    return config.get("problem", {}) | ({"time": config["time"]} if "time" in config else {})


def is_in_time(run: Run) -> bool:
    """Whether the run is a study in time, whose levels have one mesh and differ in their steps."""
    if any("dt" not in level for level in run["levels"][:1]):
        return False
    return len(run["meshes"]) > 1 and len(set(run["meshes"])) == 1


def is_adaptive(run: Run) -> bool:
    return any("step" in level for level in run["levels"][:1])


def has_eigenvalues(run: Run) -> bool:
    return any("eigenvalues" in level for level in run["levels"][:1])


def is_of_vector(run: Run) -> bool:
    return any(isinstance(level.get("integral"), list) for level in run["levels"][:1])


def numbers_in(figures: Iterable[Any]) -> list[float]:
    """The numbers of some figures, one after another."""
    return [x for figure in figures for x in (figure if isinstance(figure, list) else [figure])]


def has_ended(results: Mapping[str, Any]) -> bool:
    """Whether each run went to its last level, or to one that failed."""
    return all(run["status"] in ("done", "failed") for run in results["runs"])


def accuracy(levels: Sequence[Level], kind: str) -> float:
    """How far that kind of figure may be off on any of the levels, or 0 if it does not show."""
    return max(level.get("accuracy", {}).get(kind, 0.0) for level in levels)


def doubt(level: Level, figure: str) -> str:
    """The reason why a norm or the SOLUTION is in doubt, or "" if it is not."""
    return level.get("uncertain", {}).get(figure, "")


def name_levels(some: Sequence[Level], levels: Sequence[Level] = ()) -> str:
    """Some levels as a phrase, which is "every level" if they are all of `levels`."""
    if len(some) == len(levels):
        return "every level"
    if all("dt" in level for level in levels) and len({level["mesh"] for level in levels}) == 1:
        return f"{', '.join(str(level['steps']) for level in some)} steps"
    steps = [level["step"] for level in some if "step" in level]
    if len(steps) > 2 and steps[-1] - steps[0] == len(steps) - 1:
        return f"steps {steps[0]} to {steps[-1]}"
    return ", ".join(level["mesh"] for level in some)


def failure_outcome(run: Run, failure: Failure) -> str:
    return f"This stopped the run '{run_title(run)}' at {failure['mesh']}."
