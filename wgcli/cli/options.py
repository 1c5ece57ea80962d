"""Options that several commands share, each declared once."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import click

from wgcli.cli.console import Console
from wgcli.findings import Finding
from wgcli.method import SCHEMES, Method
from wgcli.solvers.catalogue import STARTS
from wgcli.study.results.schema import method_title
from wgcli.study.results.view import ARRANGEMENTS, FORMATS

if TYPE_CHECKING:
    from wgcli.study.config.document import Document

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


def file_option(*names: str, help: str) -> Decorator:
    return click.option(*names, type=FILE, metavar="FILE", help=help)


def _console_flag(name: str, help: str) -> Decorator:
    def remember(ctx: click.Context, parameter: click.Parameter, value: bool) -> None:
        if value:
            setattr(Console.current(), name, True)

    return click.option(f"--{name}", is_flag=True, expose_value=False, callback=remember, help=help)


verbosity = together(
    _console_flag("quiet", "Print no progress, notes or warnings: only results and errors."),
    _console_flag("verbose", "Also print each level's solver and time per phase."),
)
text_format = click.option(
    "--format",
    type=click.Choice(FORMATS, case_sensitive=False),
    help="The format of the results.  [default: table]",
)
results_file = file_option(
    "-o",
    "--output",
    help="Save the results: in --format, or else as the suffix says (.json, .jsonl, .csv, .md, "
    ".tex, .txt) while the table is printed too.",
)
method = together(
    click.option("-k", metavar="DEGREE", help="The degree in the cells.  [default: 1]"),
    click.option("-q", metavar="DEGREE", help="The degree on the faces: k, k-1 or an integer."),
    click.option(
        "-r", metavar="DEGREE", help="The weak gradient's degree: auto, paper, k+2 or an integer."
    ),
    click.option(
        "--scheme",
        type=_Offered(SCHEMES, case_sensitive=False),
        help="The paper's scheme (the default), or one to compare it with.",
    ),
)
_merge_points = click.option(
    "--merge-points/--no-merge-points",
    default=None,
    help="Merge coincident points along a join (the default), or keep them apart for a real slit.",
)
tags = click.option(
    "--tags",
    type=FILE,
    multiple=True,
    metavar="FILE",
    callback=lambda ctx, parameter, names: list(names) or None,
    help="A further file that tags the mesh's facets or cells, as FEniCS keeps them. Repeatable.",
)
allow_outside = click.option(
    "--allow-outside", is_flag=True, help="Let a mesh refer to files outside its own folder."
)
reading = together(tags, _merge_points, allow_outside)
condition = click.option(
    "--condition", is_flag=True, default=None, help="Also give the system's condition number."
)
start = click.option(
    "--start",
    type=click.Choice(STARTS, case_sensitive=False),
    help="Start the solver from zero, or from the exact solution.  [default: zero]",
)
relative = click.option(
    "--relative/--absolute", default=None, help="Divide each error by the same norm of u, or not."
)
view = together(
    click.option(
        "--table",
        type=click.Choice(ARRANGEMENTS, case_sensitive=False),
        help="A table for each run (the default), the runs below each other, or side by side.",
    ),
    relative,
    click.option(
        "--columns",
        metavar="LIST",
        help="More columns: any of min, max, integral, flux, iterations and seconds.",
    ),
)
data = together(
    click.option(
        "--exact", metavar="EXPR", help="The solution u, from which all data are derived."
    ),
    click.option("--source", metavar="EXPR", help="The right-hand side f."),
    click.option("--dirichlet", metavar="EXPR", help="The boundary values."),
)
norms = click.option(
    "--norms", metavar="LIST", help="The errors to measure.  [default: l2,h1,energy]"
)
extra_files = together(
    file_option("--plot", help="Plot the errors, as .png, .pdf or .svg."),
    click.option(
        "--against",
        type=_Offered(["h", "unknowns", "k"]),
        metavar="AXIS",
        help="The plot's horizontal axis: h, unknowns, k or a swept parameter. By default, the one "
        "that suits the study.",
    ),
    file_option("--report", help="Write all as one .html page, or as a .tex document."),
    file_option("--save-mesh", help="Write the last mesh of each run, as .json or .vtu."),
)


def override(document: Document, values: Mapping[str, Any]) -> None:
    """Put each option that was given in the place of the config key that has its name."""
    from wgcli.study.config.keys import SECTIONS
    from wgcli.study.config.sequences import drop_other_kinds

    for name, value in values.items():
        if value is not None:
            section = [section for section, keys in SECTIONS.items() if name in keys]
            flag = f"-{name}" if len(name) == 1 else "--" + name.replace("_", "-")
            # A value in pieces is read as YAML, and so is a list that is no datum of the problem.
            opening = "{" if section == ["problem"] else "{["
            if isinstance(value, str) and value.lstrip().startswith(tuple(opening)):
                document.assign(f"{'.'.join([*section, name])}={value}", flag)
            else:
                document.set((*section, name), value, flag)
    for kind in ("family", "files"):
        if values.get(kind):
            drop_other_kinds(document, kind)


def single_method(document: Document) -> Method:
    """The first method of the config, for a command that runs no sweep."""
    from wgcli.study.config.reader import read_methods

    first, *others = read_methods(document)[0]
    console = Console.current()
    if others:
        title = method_title(vars(first))
        text = f"This command runs no sweep. It takes the first method: {title}."
        console.warn(Finding("no-sweep", "", text, subject="method"))
    console.warnings(first.warnings)
    return first
