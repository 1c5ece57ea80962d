"""The steps of the commands as functions. `wgcli` offers these, with the types they take."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any, cast

from wgcli.cost import check_mesh, cost_warnings
from wgcli.drivers.choice import solve as solve_data
from wgcli.drivers.outcome import Watch
from wgcli.equations.catalogue import equation_named
from wgcli.equations.problem import Problem, default_problem
from wgcli.errors import ArgumentError, ConfigError, WgcliError, WgcliWarning
from wgcli.findings import Finding
from wgcli.measure import error_integrals
from wgcli.measure.errors import errors_of
from wgcli.measure.evolution import Evolution
from wgcli.measure.later_exact import with_exact
from wgcli.measure.solution import Solution
from wgcli.measure.stability import stability_of
from wgcli.mesh.families import Family
from wgcli.mesh.families.recipe import TILE
from wgcli.mesh.families.tile import Tile
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.refine import chosen_cells
from wgcli.mesh.refine import refine as split
from wgcli.method import L2_MAX, PRESSURE, Method, eigenvalue_norms
from wgcli.report import formats
from wgcli.solvers.catalogue import STARTS
from wgcli.stepping import Time
from wgcli.study.config.document import Document
from wgcli.study.config.domains import missing_curves
from wgcli.study.config.meshes import check_curves, read_curves, with_curves
from wgcli.study.config.reader import read_document, read_study
from wgcli.study.results import Inspection, Results
from wgcli.study.results.findings import as_finding, without_remedy
from wgcli.study.results.view import SERIES_SUFFIX, View, viewed
from wgcli.study.runner import Runner
from wgcli.study.single import describe
from wgcli.study.sources import Generated, Loaded, Refined, check_mesh_size
from wgcli.support.arguments import Kind, check_keywords, checked
from wgcli.support.files import PathLike, write_atomically

Curves = str | Sequence[str]  # These are one or more equations.


def _is_a(kind: type) -> Callable[[Any], bool]:
    return lambda value: isinstance(value, kind)


def _is_truth(value: Any) -> bool:
    return not hasattr(value, "__len__") and value in (True, False)


def _is_path(value: Any) -> bool:
    is_path = isinstance(value, str | os.PathLike) and isinstance(os.fspath(value), str)
    return is_path and "\0" not in os.fspath(value)


def _is_paths(value: Any) -> bool:
    return all(map(_is_path, value if isinstance(value, list | tuple) else [value]))


def _is_scheduler(value: Any) -> bool:
    return isinstance(value, str) or hasattr(value, "scheduler_address")  # Dask's clusters have it.


def _is_texts(value: Any) -> bool:
    """Whether it holds only texts. An iterator passes, since a look would use its items up."""
    return isinstance(value, Iterable) and (iter(value) is value or all(map(_is_a(str), value)))


_NAMES = ("solver", "start", "format", "table", "against")
_FAMILY_OPTIONS = ("domain", "perturb", "lloyd", "seed", "grading", "breaks")
_KINDS: dict[str, Kind] = {
    "mesh": ("a Mesh, from read_mesh, generate_mesh or make_mesh", _is_a(Mesh)),
    "family": ("its name, or a Mesh of the unit box", lambda v: isinstance(v, str | Mesh)),
    "problem": ("a Problem, such as Problem(exact='x*y')", _is_a(Problem)),
    "method": ("a Method, such as Method(k=2)", _is_a(Method)),
    "time": ("a Time, such as Time(end=1)", _is_a(Time)),
    "solution": ("a Solution, from solve", _is_a(Solution)),
    "results": ("what run_study or inspect_mesh returned", _is_a(Mapping)),
    "config": ("a file's name or a dict", lambda v: isinstance(v, Mapping) or _is_path(v)),
    "overrides": ("a list such as ['method.k=2']", _is_texts),
    "norms": ("a list such as ['l2', 'h1']", _is_texts),
    "jobs": ("a number of processes, from 1 up", lambda v: isinstance(v, Integral) and int(v) >= 1),
    "scheduler": ("an address such as 'tls://node1:8786', or a scheduler file", _is_scheduler),
    "columns": ("a list such as ['min', 'max']", _is_texts),
    **dict.fromkeys(("merge_points", "allow_outside", "relative"), ("True or False", _is_truth)),
    "regions": ("a dict such as {'steel': [0, 1]}", _is_a(Mapping)),
    "groups": ("a dict such as {'inlet': [[3, 0]]}", _is_a(Mapping)),
    "tags": ("a file's name, or a list of them", _is_paths),
    **dict.fromkeys(("path", "resume"), ("a file's name", _is_path)),
    **dict.fromkeys(_NAMES, ("its name, as text", _is_a(str))),
}


@checked(_KINDS)
def generate_mesh(
    family: str | Mesh, n: int, dim: int | None = None, *, curves: Curves = (), **options: Any
) -> Mesh:
    """A family's mesh with n cells per side, or n^d copies of a `Mesh` of the unit box.

    `dim` is 2 by default, or that of the Mesh. `curves` and the options domain, perturb, lloyd,
    seed, grading and breaks are as in a config.
    """
    check_keywords("generate_mesh", options, ["family", "n", "dim", "curves", *_FAMILY_OPTIONS])
    if isinstance(family, Mesh):
        chosen = Family(TILE, family.dim if dim is None else dim, tile=Tile.of(family))
    else:
        chosen = Family(family, 2 if dim is None else dim)
    document = _curves_document("generate_mesh", curves)
    chosen = replace(chosen, curves=read_curves(document, chosen.dim), **options)
    chosen.check(n)
    check_mesh_size(Generated(chosen, n))
    check_curves(document, mesh := chosen.generate(n))
    return mesh


def _curves_document(function: str, curves: Curves) -> Document:
    """A config with nothing but the curves, which blames the function's argument for them."""
    document = Document(name=function)
    document.give(("mesh", "curves"), curves, f"{function}, curves")
    return document


def _following(function: str, mesh: Mesh, curves: Curves) -> Mesh:
    document = _curves_document(function, curves)
    mesh = with_curves(document, Loaded(mesh.source, mesh)).mesh
    check_curves(document, mesh)
    return mesh


@checked(_KINDS)
def make_mesh(
    points: Iterable[Any],
    cells: Iterable[Any],
    *,
    regions: Mapping[str, Any] | None = None,
    groups: Mapping[str, Any] | None = None,
    merge_points: bool = True,
    curves: Curves = (),
) -> Mesh:
    """Check and repair a mesh given as arrays or lists, as in mesh JSON. Points count from 0.

    A cell is a segment's ends, a polygon's loop, a simplex's corners or a list of facets.
    `regions` names sets of cells, and `groups` sets of faces, each face as its points.
    `curves` are the equations that some faces stand for, such as "r == 1".
    """
    from wgcli import formats

    mesh = formats.make_mesh(points, cells, regions or {}, groups or {}, bool(merge_points))
    return _following("make_mesh", mesh, curves)


@checked(_KINDS)
def read_mesh(
    path: PathLike,
    *,
    tags: PathLike | Sequence[PathLike] = (),
    merge_points: bool = True,
    allow_outside: bool = False,
    curves: Curves = (),
) -> Mesh:
    """Read, check and repair the mesh in a file or folder of any known format.

    `tags` names further files that tag its facets or cells, as FEniCS keeps them.
    `merge_points=False` keeps coincident points apart, for a domain with a slit.
    `allow_outside=True` lets the mesh refer to files outside its own folder.
    `curves` are the equations that some faces stand for, such as "r == 1".
    """
    from wgcli import formats

    listed = [tags] if isinstance(tags, str | os.PathLike) else tags
    names = tuple(os.fspath(name) for name in listed)
    mesh = formats.read_mesh(
        path, tags=names, merge_points=merge_points, allow_outside=allow_outside
    )
    return _following("read_mesh", mesh, curves)


@checked(_KINDS)
def write_mesh(mesh: Mesh, path: PathLike) -> None:
    """Write mesh JSON (.json), VTU (.vtu), Gmsh (.msh) or OFF (.off), atomically."""
    from wgcli import formats

    formats.write_mesh(mesh, path)


@checked(_KINDS)
def refine(mesh: Mesh, marked: Iterable[Any] | int | None = None) -> Mesh:
    """A conforming mesh whose cells are pieces of this one's, with its groups and regions.

    With `marked`, the numbers of some cells or a mask, it splits those and a few neighbours.
    """
    if marked is not None:
        return split(mesh, chosen_cells(mesh, marked))
    check_mesh_size(Refined(Loaded(mesh.source, mesh), 1))
    return split(mesh)


@checked(_KINDS)
def inspect_mesh(mesh: Mesh, method: Method | None = None) -> Inspection:
    """Counts, measures, groups and repairs, with the method's r and its constants c1 and c2."""
    method = method or Method()
    _warn_of_cost(mesh, method)
    return describe(mesh, method, stability_of(mesh, method))


@checked(_KINDS)
def solve(
    mesh: Mesh,
    problem: Problem | None = None,
    method: Method | None = None,
    solver: str = "auto",
    *,
    start: str = "zero",
    time: Time | None = None,
) -> Solution:
    """Solve a problem, by default that of u = ∏ sin(π x_i), with a method, by default k = 1.

    A plate has k = 2 by default.
    With a `time`, the solution is that at its end. That of an eigenvalue problem is the first
    eigenfunction, and has the `eigenvalues` and all the `eigenfunctions`.
    """
    if start not in STARTS:
        raise ConfigError(f"Unknown start {start!r}. Choose from {', '.join(STARTS)}.")
    problem = (problem or default_problem(mesh.dim)).until(time.end if time else None)
    method = method or Method(equation_named(problem.equation).default_k)
    data = problem.on(mesh, method.geometry)
    time = time and time.on({"h": mesh.h, "k": method.k}, data.parameters)
    found = [*method.warnings, *data.warnings, *_warn_of_cost(mesh, method)]
    if method.geometry == "curved":
        found += missing_curves([data])
    solution = solve_data(mesh, data, method, solver, time, guess=start == "exact")
    found += [*solution.warnings, solution.uncertain]
    return replace(solution, warnings=tuple(dict.fromkeys(filter(None, found))))


def _warn_of_cost(mesh: Mesh, method: Method) -> Sequence[str]:
    """Warn of a long wait at once, since a warning in the result would come after it."""
    if found := cost_warnings(mesh, method):
        check_mesh(mesh, method)
        for finding in found:
            warnings.warn(finding, WgcliWarning, stacklevel=4)
    return found


@checked(_KINDS)
def measure_errors(
    solution: Solution,
    norms: Iterable[str] | None = None,
    *,
    exact: Any = None,
    gradient: Any = None,
) -> dict[str, float]:
    """The errors by norm. All but `estimator` need an exact solution. Doubts are warned of.

    That is the problem's, or else `exact`, with its `gradient` if need be, as in a `Problem`.
    The norms are by default l2, h1, energy and any stress or pressure, or those of the eigenvalues.
    """
    if norms is None:
        norms = eigenvalue_norms(len(solution.data.eigenvalues)) or solution.equation.default_norms
        if exact is not None and not solution.data.pressure:
            norms = [norm for norm in norms if norm != PRESSURE]
    norms = (norms,) if isinstance(norms, str) else tuple(norms)
    doubts: list[str] = []
    if L2_MAX in norms and exact is not None:
        raise ArgumentError(f"measure_errors: {L2_MAX} needs exact in the problem itself.")
    if L2_MAX in norms and solution.data.exact:
        solution = _again(solution, Watch(errors=True))
    if exact is not None:
        solution = with_exact(solution, exact, gradient)
        doubts += solution.warnings
    elif gradient is not None:
        raise ArgumentError("measure_errors: gradient is that of exact, which is missing. Give it.")
    errors = errors_of(solution, norms)
    for norm in filter(errors.uncertain.get, norms):
        why = as_finding(errors.uncertain[norm])
        statement = f"The {norm} error is in doubt. {without_remedy(why)}"
        doubts.append(Finding(why.code, "", statement, why.remedy, why.kind, norm, why.size))
    for finding in (*doubts, *errors.warnings):
        warnings.warn(finding, WgcliWarning, stacklevel=3)
    return errors.values


def _again(solution: Solution, watch: Watch) -> Solution:
    """A solution in time, stepped through once more, since `solve` keeps nothing of the way."""
    if not isinstance(solution, Evolution):
        return solution
    data = solution.data.as_given
    return solve_data(solution.mesh, data, solution.method, "auto", solution.time, watch)


@checked(_KINDS)
def run_study(
    config: PathLike | Mapping[str, Any],
    overrides: Iterable[str] = (),
    *,
    resume: PathLike | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    allow_outside: bool = False,
) -> Results:
    """Run the study in a YAML file or a dict, and return what `--format json` prints.

    A dict may hold a Problem as its "problem", Methods as its "method", and Meshes as its "mesh"
    or in the place of files.

    A bad config raises WgcliError. A run that fails does not: its "status" is "failed". An
    exception that ends the study, such as Ctrl-C's, has the finished levels as its `results`.
    `allow_outside=True` lets the meshes refer to files outside their own folders.
    """
    document = read_document(config, [overrides] if isinstance(overrides, str) else overrides)
    study = read_study(document, remote=bool(scheduler), allow_outside=allow_outside)
    is_spread = jobs > 1 or scheduler is not None
    if study.plans[0].settings.problem.has_callables and (resume or is_spread):
        name = "jobs" if jobs > 1 else "scheduler"
        why = "other processes may lack it, or what it refers to"
        if resume:
            name, why = "resume", "a resume file cannot tell whether it has changed"
        raise ArgumentError(
            f"run_study: the argument {name} cannot be used with a callable in the problem, since "
            f"{why}. Leave {name} out, or give the data as text or in SymPy."
        )
    runner = Runner(study, resume=resume)
    try:
        return runner.run(int(jobs), scheduler)
    except (WgcliError, KeyboardInterrupt) as error:
        vars(error)["results"] = runner.results
        raise


@checked(_KINDS)
def load_plugin(path: PathLike) -> None:
    """Run a Python file, so that methods and problems can name its schemes and equations.

    Loading it again after an edit replaces them, for the methods and problems that are made later.
    """
    from wgcli.plugin.loading import load_plugins

    load_plugins([path])


@checked(_KINDS)
def format_results(
    results: Mapping[str, Any],
    format: str = "table",
    *,
    table: str | None = None,
    relative: bool | None = None,
    columns: Iterable[str] | None = None,
) -> str:
    """The results of a study, of one solve or of an inspection, as text.

    `table`, `relative` and `columns` take the place of the config's keys of those names.
    """
    names = columns if columns is None or isinstance(columns, str) else list(columns)
    changes = read_document({"table": table, "relative": relative, "columns": names})
    with _blaming_results("format_results", _KINDS["results"][0]):
        shown = viewed(results, changes.view(View.of(results)), "The study")
        return formats.format_results(shown, format)


@contextmanager
def _blaming_results(function: str, wanted: str) -> Iterator[None]:
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise ArgumentError(
            f"{function}: the argument results is not as wgcli makes it ({error!r}). Give {wanted}."
        ) from error


@checked(_KINDS)
def write_solution(solution: Solution, path: PathLike) -> None:
    """Write u0, its weak gradient, r, η and any error as VTU (.vtu), atomically.

    A solution in time can be written as a series (.pvd), for which it is stepped through again.
    """
    from wgcli.report import series_file, solution_file

    errors, doubts = _errors_and_doubts(solution)
    if os.path.splitext(path)[1].lower() == SERIES_SUFFIX:
        series_file.write_series(_again(solution, Watch(frames=True)), path, doubts)
    else:
        solution_file.write_solution(solution, path, errors, doubts)


@checked(_KINDS)
def plot_solution(solution: Solution, path: PathLike) -> None:
    """Draw u0 beside its error, or else beside η, as .png, .pdf or .svg.

    Of an eigenvalue problem it draws the eigenfunctions.
    """
    from wgcli.report.drawing import solutions, style

    style.check_picture_path(path)
    with_estimator = not solution.data.exact and solution.equation.has_estimator
    solutions.plot_solution(solution, path, with_estimator, _errors_and_doubts(solution)[1])


def _errors_and_doubts(solution: Solution) -> tuple[error_integrals.Errors | None, list[str]]:
    """The errors if u is known, and why any figure is in doubt, as `wgcli solve` finds them."""
    norms = solution.equation.default_norms
    errors = error_integrals.measure_errors(solution, norms) if solution.data.exact else None
    doubts = [*(errors.uncertain.values() if errors else ()), solution.uncertain]
    return errors, list(dict.fromkeys(filter(None, doubts)))


@checked(_KINDS)
def plot_mesh(mesh: Mesh, path: PathLike, method: Method | None = None) -> None:
    """Draw the cells as .png, .pdf or .svg. With a method, they are coloured by its r."""
    from wgcli.report.drawing import pictures, style

    style.check_picture_path(path)
    if method:
        _warn_of_cost(mesh, method)
    pictures.plot_mesh(mesh, path, stability_of(mesh, method).r if method else None)


@checked(_KINDS)
def plot_results(results: Mapping[str, Any], path: PathLike, *, against: str | None = None) -> None:
    """Plot a study's errors as .png, .pdf or .svg. `against` is the axis, as for `--against`."""
    from wgcli.report.drawing import plots, style

    kind = style.check_picture_path(path)
    with _blaming_results("plot_results", "what run_study returned"):
        picture = plots.error_plot(cast(Results, results), kind, against)
    write_atomically(path, picture)
