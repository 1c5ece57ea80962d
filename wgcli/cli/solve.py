"""`wgcli solve`."""

from pathlib import Path
from typing import Any

import click

from wgcli.cli import options
from wgcli.cli.console import Console
from wgcli.cli.output import TextOutput, picture_output
from wgcli.cli.saving import Declaration, FileKind, Output
from wgcli.errors import ConfigError
from wgcli.solvers.catalogue import solver_names
from wgcli.study.results.view import SERIES_SUFFIX, SUFFIXES

SOLUTION_SUFFIX = ".vtu"


@click.command("solve")
@click.argument("mesh", type=options.FILE)
@options.method
@options.value_option("--quadrature", "DEGREE", "The least degree for data and errors.")
@options.curves
@options.geometry
@options.data
@options.file_option("--config", help="Take the problem, method, norms and solver from a config.")
@options.norms
@options.relative
@options.choice_option("--solver", solver_names(), "The linear solver.  [default: auto]")
@options.start
@click.option(
    "--probe", "probes", multiple=True, metavar="X,Y", help="Give u at this point. Repeatable."
)
@options.condition
@options.reading
@options.text_format
@options.file_option(
    "-o",
    "--output",
    help="Save the solution (.vtu), its series (.pvd), or the results as `wgcli study -o` does.",
)
@options.file_option("--plot", help="Draw the solution, and its error or η, as .png, .pdf or .svg.")
@options.verbosity
def command(
    mesh: str,
    config: str | None,
    probes: tuple[str, ...],
    format: str | None,
    output: str | None,
    plot: str | None,
    allow_outside: bool,
    plugins: list[str],
    **overrides: Any,
) -> None:
    """Solve on one mesh.

    MESH is a mesh file or folder, or - for standard input. With no data given, the exact solution
    is the product of sin(pi*x) over the coordinates.

    \b
    Examples:
      wgcli solve part.msh --source 1 --dirichlet 0 --probe 0.5,0.5 -o u.vtu
      wgcli mesh voronoi -n 8 | wgcli solve - -k 2 --exact 'exp(x)*cos(y)'
    """
    from wgcli.study.config.meshes import named_files, options_for
    from wgcli.study.config.reader import apply_options, read_document
    from wgcli.study.single import read_point, single_method, solve_file
    from wgcli.study.sources import Loaded, repairs_of

    if mesh == config == "-":
        raise click.UsageError("The mesh and the config cannot both be on standard input.")
    solution_file = output if _is_solution_file(output, format) else None
    text = TextOutput(format, None if solution_file else output)
    picture = picture_output(plot)
    document = read_document(config or {}, equation=overrides["equation"])
    series = output if Path(output or "").suffix.lower() == SERIES_SUFFIX else None
    saved = [Output(output, FileKind.SOLUTION if solution_file else FileKind.ONE_MESH)]
    if series:
        from wgcli.report.series_file import check_series, frame_paths, write_series

        saved = [Output(path, FileKind.SOLUTION) for path in frame_paths(series)]
        saved.insert(0, Output(series, FileKind.SERIES))
    declaration = Declaration([mesh, config, *plugins, *named_files(document)], [*saved, picture])
    apply_options(document, overrides)
    console = Console.current()
    method, points = single_method(document, console.warn), list(map(read_point, probes))
    with console.progress(None, "Solving"):
        source = Loaded.read(mesh, options_for(document, mesh, allow_outside))
        declaration.reads(source.hashes)
        console.repairs(repairs_of(source))
        if series:
            check_series(series, document.get("time") is not None, source.dim)
        level, solution, errors = solve_file(
            source, document, method, points, console.warn, frames=bool(series)
        )
    console.level(level)
    console.timings(level["mesh"], level)
    doubts = list(dict.fromkeys(level.get("uncertain", {}).values()))
    try:
        text.write(level)
    finally:
        if series:
            write_series(solution, series, doubts)
        elif solution_file:
            from wgcli.report.solution_file import write_solution

            write_solution(solution, solution_file, errors, doubts)
    if plot:
        from wgcli.report.drawing.solutions import plot_solution

        plot_solution(solution, plot, "estimator" in level or "effectivity" in level, doubts)


def _is_solution_file(output: str | None, format: str | None) -> bool:
    suffix = Path(output or "").suffix.lower()
    if suffix and suffix not in (SOLUTION_SUFFIX, SERIES_SUFFIX, *SUFFIXES) and not format:
        raise ConfigError(
            f"-o {output}: end the name in {SOLUTION_SUFFIX} for the solution, or in one of "
            f"{', '.join(SUFFIXES)} for the results."
        )
    return suffix in (SOLUTION_SUFFIX, SERIES_SUFFIX)
