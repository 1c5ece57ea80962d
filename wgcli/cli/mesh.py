"""`wgcli mesh`."""

from __future__ import annotations

import os
import sys
from typing import TYPE_CHECKING, Any

import click
from click.shell_completion import CompletionItem

from wgcli.cli import options
from wgcli.cli.console import Console
from wgcli.cli.output import picture_output
from wgcli.cli.saving import Declaration, FileKind, Output
from wgcli.mesh import FAMILIES
from wgcli.method import Method

if TYPE_CHECKING:
    from wgcli.study.config.document import Document
    from wgcli.study.sources import Generated

DEFAULT_N = 8  # So many cells per side show a family's pattern.


def _complete(ctx: click.Context, parameter: click.Parameter, start: str) -> list[CompletionItem]:
    names = [CompletionItem(name) for name in FAMILIES if name.startswith(start)]
    return names or [CompletionItem(start, type="file")]


@click.command("mesh", epilog=f"Families: {', '.join(FAMILIES)}.")
@click.argument("source", metavar="[FAMILY|FILE]", required=False, shell_complete=_complete)
@options.file_option("--tile", help="Or else, generate copies of this mesh of the unit box.")
@click.option("-n", type=click.IntRange(min=1), metavar="N", help="Cells per side.  [default: 8]")
@options.value_option("--dim", "D", "The dimension.  [default: 2, or 3 for dented]")
@options.value_option(
    "--domain",
    "DOMAIN",
    "unit, l-shape, slit, disk, a box such as '[[0,2],[0,1]]', '{sector: 3*pi/2}' or "
    "'{polygon: [[0,0],[2,0],[0,1]]}'.",
)
@options.value_option("--perturb", "SHARE", "Move inner vertices by up to this share of 1/n.")
@options.value_option("--lloyd", "STEPS", "Relaxation steps for voronoi.")
@options.value_option("--seed", "SEED", "The seed of all that is random.  [default: 0]")
@options.value_option("--grading", "POWER", "Above 1, cells shrink towards the origin.")
@options.value_option(
    "--breaks", "AXES", "Intervals with equally many cells, as '{x: [0, 0.1, 1]}'."
)
@options.curves
@options.value_option(
    "--refine", "N", "Refine the mesh N times.", type=click.IntRange(0, 30), default=0
)
@options.reading
@options.file_option(
    "-o", "--output", help="Write .json, .vtu, .msh or .off.  [default: mesh JSON on stdout]"
)
@options.file_option("--plot", help="Draw the mesh, coloured by r for k = 1: .png, .pdf or .svg.")
@options.verbosity
def command(
    source: str | None,
    tile: str | None,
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
    With --tile, give neither.

    \b
    Examples:
      wgcli mesh voronoi -n 16 --lloyd 5 -o voronoi.vtu --plot voronoi.png
      wgcli mesh --tile tile.json -n 8 -o copies.vtu
      wgcli mesh part.msh --refine 2 -o part.vtu
    """
    from wgcli.formats import mesh_to_json, write_mesh
    from wgcli.formats.writers.writing import warn_of_losses
    from wgcli.study import sources
    from wgcli.study.config.document import Document
    from wgcli.study.config.meshes import check_curves, options_for, read_curves

    if (source is None) == (tile is None):
        raise click.UsageError("Give one of a FAMILY, a FILE and --tile FILE.")
    console = Console.current()
    file = None if source is None or _is_family(source) else source
    outputs = [Output(output, FileKind.MESH), picture_output(plot)]
    declaration = Declaration([file, tile], outputs)
    document = Document()
    if curves is not None:
        document.assign(f"mesh.curves={curves}", "--curves")
    given = {option: text for option, text in shape.items() if text is not None}
    base: sources.Generated | sources.Loaded
    document.apply_option("mesh", "tags", value=tags)
    if file is None:
        if tags and source:
            raise click.UsageError("--tags is for a mesh file, not a family.")
        document.apply_option("mesh", "tile", value=tile)
        document.set(("mesh", "family"), source, "FAMILY")
        for option, text in given.items():
            document.assign(f"mesh.{option}={text}", f"--{option}")
        base = _generated(document, n or DEFAULT_N, allow_outside)
    else:
        document.apply_option("mesh", "merge_points", value=merge_points)
        if n or given:
            flag = "-n" if n else f"--{next(iter(given))}"
            raise click.UsageError(
                f"{flag} is for a family, not a file. A file takes --refine, and --tile FILE makes "
                "a family of it."
            )
        base = sources.Loaded.read(file, options_for(document, file, allow_outside), to_solve=False)
        base = base.following(read_curves(document, base.dim))
    console.repairs(sources.repairs_of(base))
    declaration.reads(sources.hashes_of(base))
    wanted = sources.Refined(base, refine) if refine else base
    sources.check_mesh_size(wanted)
    meshes = sources.MeshStore()
    if curves is not None:
        meshes.reserve(base)
        meshes.reserve(wanted)
        check_curves(document, meshes.take(base))
    mesh = meshes.take(wanted)
    if output and output != "-":
        write_mesh(mesh, output)
    elif output or not plot or not sys.stdout.isatty():
        warn_of_losses(mesh, ".json", "standard output")
        console.result(mesh_to_json(mesh).rstrip("\n") + "\n")
    if plot:
        from wgcli.measure.stability import stability_of
        from wgcli.report.drawing.pictures import plot_mesh

        plot_mesh(mesh, plot, stability_of(mesh, Method()).r)


def _generated(document: Document, n: int, allow_outside: bool) -> Generated:
    """The mesh of the one family or tile that the options name."""
    from wgcli.study.config.meshes import read_family, read_options, read_tiles
    from wgcli.study.sources import Generated

    if name := document.get("mesh", "family"):
        return Generated(read_family(document, name, n=n), n)
    (tile, loaded), *others = read_tiles(document, read_options(document, allow_outside)).items()
    if others:
        raise click.UsageError(f"--tile names {1 + len(others)} files. Give one.")
    return Generated(read_family(document, tile, n=n), n, loaded)


def _is_family(source: str) -> bool:
    """A bare word that is no file is taken for a family, perhaps misspelt."""
    is_word = source != "-" and source.replace("-", "").replace("_", "").isalpha()
    return source.lower() in FAMILIES or (is_word and not os.path.exists(source))
