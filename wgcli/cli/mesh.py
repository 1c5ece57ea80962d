"""`wgcli mesh`."""

import os
import sys
from typing import Any

import click
from click.shell_completion import CompletionItem

from wgcli.cli import options
from wgcli.cli.console import Console
from wgcli.cli.output import picture_output
from wgcli.cli.saving import Declaration, FileKind, Output
from wgcli.mesh.families import FAMILIES
from wgcli.method import Method

DEFAULT_N = 8  # So many cells per side show a family's pattern.


def _complete(ctx: click.Context, parameter: click.Parameter, start: str) -> list[CompletionItem]:
    names = [CompletionItem(name) for name in FAMILIES if name.startswith(start)]
    return names or [CompletionItem(start, type="file")]


@click.command("mesh", epilog=f"Families: {', '.join(FAMILIES)}.")
@click.argument("source", metavar="FAMILY|FILE", shell_complete=_complete)
@click.option("-n", type=click.IntRange(min=1), metavar="N", help="Cells per side.  [default: 8]")
@click.option("--dim", metavar="D", help="The dimension.  [default: 2, or 3 for dented]")
@click.option(
    "--domain",
    metavar="DOMAIN",
    help="unit, l-shape, slit, disk, a box such as '[[0,2],[0,1]]', '{sector: 3*pi/2}' or "
    "'{polygon: [[0,0],[2,0],[0,1]]}'.",
)
@click.option("--perturb", metavar="SHARE", help="Move inner vertices by up to this share of 1/n.")
@click.option("--lloyd", metavar="STEPS", help="Relaxation steps for voronoi.")
@click.option("--seed", metavar="SEED", help="The seed of all that is random.  [default: 0]")
@click.option("--grading", metavar="POWER", help="Above 1, cells shrink towards the origin.")
@click.option(
    "--breaks", metavar="AXES", help="Intervals with equally many cells, as '{x: [0, 0.1, 1]}'."
)
@click.option(
    "--curves", metavar="EQUATIONS", help="What edges and refinement follow, as 'r == 1'."
)
@click.option(
    "--refine", type=click.IntRange(0, 30), default=0, metavar="N", help="Refine the mesh N times."
)
@options.reading
@options.file_option(
    "-o", "--output", help="Write .json, .vtu, .msh or .off.  [default: mesh JSON on stdout]"
)
@options.file_option("--plot", help="Draw the mesh, coloured by r for k = 1: .png, .pdf or .svg.")
@options.verbosity
def command(
    source: str,
    n: int | None,
    refine: int,
    curves: str | None,
    tags: list[str] | None,
    merge_points: bool | None,
    allow_outside: bool,
    output: str | None,
    plot: str | None,
    **shape: Any,
) -> None:
    """Generate, convert or refine a mesh.

    Give the name of a family to generate a mesh, or a file (- for standard input) to read one.

    \b
    Examples:
      wgcli mesh voronoi -n 16 --lloyd 5 -o voronoi.vtu --plot voronoi.png
      wgcli mesh part.msh --refine 2 -o part.vtu
    """
    from wgcli.formats import mesh_to_json, write_mesh
    from wgcli.study.config.document import Document
    from wgcli.study.config.meshes import check_curves, options_for, read_curves, read_family
    from wgcli.study.sources import Generated, Loaded, MeshStore, Refined, check_mesh_size

    console = Console.current()
    generated = _is_family(source)
    declaration = Declaration()
    declaration.reads([] if generated else [source])
    declaration.writes([Output(output, FileKind.MESH), picture_output(plot)])
    document = Document()
    if curves is not None:
        document.assign(f"mesh.curves={curves}", "--curves")
    given = {option: text for option, text in shape.items() if text is not None}
    base: Generated | Loaded
    if generated:
        if tags:
            raise click.UsageError("--tags is for a mesh file, not a family.")
        document.set(("mesh", "family"), source, "FAMILY")
        for option, text in given.items():
            document.assign(f"mesh.{option}={text}", f"--{option}")
        n = n or DEFAULT_N
        base = Generated(read_family(document, source, n=n), n)
    else:
        options.override(document, {"tags": tags, "merge_points": merge_points})
        reading = options_for(document, source, allow_outside)
        if n or given:
            flag = "-n" if n else f"--{next(iter(given))}"
            raise click.UsageError(f"{flag} is for a family, not a file. A file takes --refine.")
        base = Loaded.read(source, None, reading, to_solve=False)
        console.repairs(base.repairs)
        base = base.following(read_curves(document, base.dim))
        declaration.reads(base.hashes)
    wanted = Refined(base, refine) if refine else base
    check_mesh_size(wanted)
    meshes = MeshStore()
    if curves is not None:
        meshes.reserve(base)
        meshes.reserve(wanted)
        check_curves(document, meshes.take(base))
    mesh = meshes.take(wanted)
    if output and output != "-":
        write_mesh(mesh, output)
    elif output or not plot or not sys.stdout.isatty():
        console.result(mesh_to_json(mesh).rstrip("\n") + "\n")
    if plot:
        from wgcli.measure.stability import stability_of
        from wgcli.report.drawing.pictures import plot_mesh

        plot_mesh(mesh, plot, stability_of(mesh, Method()).r)


def _is_family(source: str) -> bool:
    """A bare word that is no file is taken for a family, perhaps misspelt."""
    is_word = source != "-" and source.replace("-", "").replace("_", "").isalpha()
    return source.lower() in FAMILIES or (is_word and not os.path.exists(source))
