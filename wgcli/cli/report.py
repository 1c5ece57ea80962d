"""`wgcli report`."""

import os
from collections.abc import Iterator, Mapping
from typing import Any, cast

import click

from wgcli.cli import options
from wgcli.cli.console import Console
from wgcli.cli.output import ExtraFiles, TextOutput
from wgcli.cli.saving import Declaration, Destinations, FileKind, Output
from wgcli.errors import ConfigError
from wgcli.study.results import Results
from wgcli.study.results.saved import read_results
from wgcli.study.results.schema import levels_of
from wgcli.study.results.view import View, viewed


@click.command("report")
@click.argument("path", metavar="RESULTS", type=options.FILE)
@options.text_format
@options.view
@options.results_file
@options.extra_files
@options.allow_outside
@options.verbosity
def command(
    path: str,
    format: str | None,
    output: str | None,
    plot: str | None,
    against: str | None,
    report: str | None,
    save_mesh: str | None,
    allow_outside: bool,
    **keys: Any,
) -> None:
    """Show saved results again, without solving.

    RESULTS is the JSON or JSON Lines of `study`, `solve` or `inspect`, or - for standard input.

    \b
    Example:
      wgcli report results.json --format latex --table wide --plot errors.pdf
    """
    from wgcli.study.config.document import Document
    from wgcli.study.config.reader import read_view, saved_sequences

    text, extras = TextOutput(format, output), ExtraFiles(plot, against, report, save_mesh)
    saved, console = read_results(path), Console.current()
    changes = Document()
    options.override(changes, keys)
    saved = viewed(saved, read_view(changes, View.of(saved)), "stdin" if path == "-" else path)
    if "runs" not in saved and (plot or report or save_mesh):
        raise ConfigError(
            f"{path} holds one mesh. --plot, --report and --save-mesh need a study's results."
        )
    declaration = Declaration()
    declaration.reads([path, *_mesh_files(saved, path)])
    declaration.writes(
        [Output(output, FileKind.of_results(saved)), *extras.outputs(len(saved.get("runs", ())))]
    )
    if "runs" not in saved:
        console.warnings(saved["warnings"])
        text.write(saved)
        return
    results = cast(Results, saved)
    extras.check_axis(results["runs"])
    sequences = saved_sequences(results, allow_outside) if report or save_mesh else []
    console.notes(results["warnings"])
    for run in results["runs"]:
        # A study that was killed has left its file as it was after the last finished level.
        if run["status"] == "running":
            run["status"] = "interrupted"
        console.warnings(run["warnings"])
        console.levels(run)
    destinations = Destinations(declaration, has_stopped=True)
    text.write(results, destinations)
    for run in results["runs"]:
        console.run_end(run)
    extras.write(results, sequences, destinations)
    if destinations.has_other_names:
        console.say(destinations.summary())


def _mesh_files(saved: Mapping[str, Any], path: str) -> Iterator[str]:
    """Where the meshes of saved results may be: the study ran here, or beside its results."""
    levels = levels_of(saved) if "runs" in saved else [saved]
    for file in {file for level in levels for file in level.get("hashes", ())}:
        yield from (file, os.path.join(os.path.dirname(path), file))
