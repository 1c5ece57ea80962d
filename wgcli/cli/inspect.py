"""`wgcli inspect`."""

from typing import Any

import click

from wgcli.cli import options
from wgcli.cli.console import Console
from wgcli.cli.output import TextOutput, picture_output
from wgcli.cli.saving import Declaration


@click.command("inspect")
@click.argument("path", metavar="MESH", type=options.FILE)
@options.method
@options.reading
@options.text_format
@options.file_option("--plot", help="Draw the mesh, coloured by r, as .png, .pdf or .svg.")
@options.verbosity
def command(
    path: str,
    allow_outside: bool,
    plugins: list[str],
    format: str | None,
    plot: str | None,
    **overrides: Any,
) -> None:
    """Describe a mesh, and the method's stability on it.

    MESH is a mesh file or folder, or - for standard input. The result says what was read and
    repaired, and gives the degree r and the constants c1 and c2 of the norm equivalence.

    \b
    Example:
      wgcli inspect part.msh -k 2 -r paper
    """
    from wgcli.cost import cost_warnings
    from wgcli.measure.stability import stability_of
    from wgcli.study.config.document import Document
    from wgcli.study.config.meshes import options_for
    from wgcli.study.config.reader import apply_options
    from wgcli.study.single import describe, single_method
    from wgcli.study.sources import Loaded, repairs_of

    declaration = Declaration([path, *plugins], [picture_output(plot)])
    console, document = Console.current(), Document()
    apply_options(document, overrides)
    method = single_method(document, console.warn)
    with console.progress(None, "Inspecting"):
        source = Loaded.read(path, options_for(document, path, allow_outside))
        declaration.reads(source.hashes)
        console.repairs(repairs_of(source))
        mesh = source.mesh
        console.warnings(cost_warnings(mesh, method))
        stability = stability_of(mesh, method)
    console.warnings(stability.warnings)
    TextOutput(format).write(describe(mesh, method, stability))
    if plot:
        from wgcli.report.drawing.pictures import plot_mesh

        plot_mesh(mesh, plot, stability.r)
