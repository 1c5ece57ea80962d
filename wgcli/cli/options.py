"""Options that several commands share, each declared once."""

from collections.abc import Callable, Sequence
from typing import Any

import click

from wgcli.cli.console import Console
from wgcli.method import GEOMETRIES
from wgcli.schemes.catalogue import SCHEMES
from wgcli.solvers.catalogue import STARTS
from wgcli.study.results.view import ARRANGEMENTS, FORMATS

Decorator = Callable[[Any], Any]

# Files are checked where they are opened; this type only lets the shell complete their names.
FILE = click.Path(allow_dash=True, readable=False)


class _Offered(click.Choice):
    """Choices for help and completion. Any other text passes too, and is judged with the config."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return value


def together(*options: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def value_option(name: str, metavar: str, help: str, **settings: Any) -> Decorator:
    return click.option(name, metavar=metavar, help=help, **settings)


def flag_option(name: str, help: str, default: bool | None = False) -> Decorator:
    """A flag. One that stands for a key of the config has the default None, which leaves that."""
    return click.option(name, is_flag=True, default=default, help=help)


def choice_option(name: str, choices: Sequence[str], help: str) -> Decorator:
    return click.option(name, type=click.Choice(choices, case_sensitive=False), help=help)


def file_option(*names: str, help: str) -> Decorator:
    return click.option(*names, type=FILE, metavar="FILE", help=help)


def _console_flag(name: str, help: str) -> Decorator:
    def remember(ctx: click.Context, parameter: click.Parameter, value: bool) -> None:
        if value:
            setattr(Console.current(), name, True)

    return click.option(f"--{name}", is_flag=True, expose_value=False, callback=remember, help=help)


def _load_plugins(
    ctx: click.Context, parameter: click.Parameter, paths: Sequence[str]
) -> list[str]:
    """Load the files for the time of the command, unless the shell only asks for completions."""
    if "-" in paths:
        raise click.BadParameter("a plug-in must be a file, and not standard input.")
    if paths and not ctx.resilient_parsing:
        from wgcli.plugin.loading import plugins_loaded

        ctx.with_resource(plugins_loaded(paths))
    return list(paths)


verbosity = together(
    _console_flag("quiet", "Print no progress, notes or warnings: only results and errors."),
    _console_flag("verbose", "Also print each level's solver and time per phase."),
)
text_format = choice_option("--format", FORMATS, "The format of the results.  [default: table]")
results_file = file_option(
    "-o",
    "--output",
    help="Save the results: in --format, or else as the suffix says (.json, .jsonl, .csv, .md, "
    ".tex, .txt) while the table is printed too.",
)
method = together(
    value_option("-k", "DEGREE", "The degree in the cells.  [default: 1, for plates 2]"),
    value_option("-q", "DEGREE", "The degree on the faces: k, k-1, k+1 or an integer."),
    value_option(
        "-r", "DEGREE", "The weak gradient's degree: auto, paper, or such as 3, k+2, N+k-1."
    ),
    click.option(
        "--scheme",
        type=_Offered(SCHEMES, case_sensitive=False),
        help="The paper's scheme (the default), one to compare it with, or a plug-in's.",
    ),
    value_option(
        "--stabilization", "EXPR", "The weight of the scheme's stabilizer.  [default: 1/h]"
    ),
    click.option(
        "--plugin",
        "plugins",
        type=FILE,
        multiple=True,
        metavar="FILE",
        callback=_load_plugins,
        help="Run this Python file, which defines schemes or equations. Repeatable.",
    ),
)
curves = value_option("--curves", "EQUATIONS", "Curves that the mesh follows, such as 'r == 1'.")
geometry = click.option(
    "--geometry",
    type=_Offered(GEOMETRIES, case_sensitive=False),
    help="Solve up to the mesh's curves (the default), or on its flat faces.",
)
_merge_points = flag_option(
    "--merge-points/--no-merge-points",
    "Merge coincident points along a join (the default), or keep them apart for a real slit.",
    default=None,
)
tags = click.option(
    "--tags",
    type=FILE,
    multiple=True,
    metavar="FILE",
    callback=lambda ctx, parameter, names: list(names) or None,
    help="A further file that tags the mesh's facets or cells, as FEniCS keeps them. Repeatable.",
)
allow_outside = flag_option("--allow-outside", "Let a mesh refer to files outside its own folder.")
reading = together(tags, _merge_points, allow_outside)
condition = flag_option("--condition", "Also give the system's condition number.", default=None)
start = choice_option(
    "--start", STARTS, "Start the solver from zero, or from the exact solution.  [default: zero]"
)
relative = flag_option(
    "--relative/--absolute", "Divide each error by the same norm of u, or not.", default=None
)
view = together(
    choice_option(
        "--table",
        ARRANGEMENTS,
        "A table for each run (the default), the runs below each other, or side by side.",
    ),
    relative,
    value_option(
        "--columns",
        "LIST",
        "More columns: any of min, max, integral, flux, iterations and seconds.",
    ),
)
data = together(
    value_option("--equation", "NAME", "elliptic (the default), elasticity, stokes or biharmonic."),
    value_option("--exact", "EXPR", "The solution u, from which all data are derived."),
    value_option("--source", "EXPR", "The right-hand side f."),
    value_option("--dirichlet", "EXPR", "The boundary values."),
    value_option("--initial", "EXPR", "u at t = 0, or where Newton's method starts."),
    value_option("--eigenvalues", "N", "Find the N lowest eigenvalues, or list their true values."),
    value_option("--end", "TIME", "Add du/dt to the equation, and solve from t = 0 to this time."),
    value_option(
        "--time-scheme",
        "NAME",
        "backward-euler, crank-nicolson or bdf2. By default the time error does not show.",
    ),
    value_option(
        "--steps", "N", "That scheme's steps: a number, a formula in n, h and k, or a list."
    ),
)
norms = value_option("--norms", "LIST", "The errors to measure.  [default: l2,h1,energy]")
extra_files = together(
    file_option("--plot", help="Plot the errors, as .png, .pdf or .svg."),
    click.option(
        "--against",
        type=_Offered(["h", "unknowns", "dt", "k"]),
        metavar="AXIS",
        help="The plot's horizontal axis: h, unknowns, dt, k or a swept parameter. By default, the "
        "one that suits the study.",
    ),
    file_option("--report", help="Write all as one .html page, or as a .tex document."),
    file_option("--save-mesh", help="Write the last mesh of each run, as .json or .vtu."),
)
