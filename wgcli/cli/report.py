"""`wgcli report`."""

import os
from collections.abc import Iterator, Mapping
from typing import Any, cast

import click

from wgcli.cli import options
from wgcli.cli.console import Console
from wgcli.cli.output import StudyOutput, TextOutput
from wgcli.cli.saving import Declaration, FileKind, Output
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
def command(path: str, format: str | None, allow_outside: bool, **keys: Any) -> None:
    """Show saved results again, without solving.

    RESULTS is the JSON or JSON Lines of `study`, `solve` or `inspect`, or - for standard input.

    \b
    Example:
      wgcli report results.json --format latex --table wide --plot errors.pdf
    """
    from wgcli.study.config.document import Document

    output = StudyOutput(format, keys, has_stopped=True)
    saved, console, changes = read_results(path), Console.current(), Document()
    for name, value in keys.items():
        changes.apply_option(name, value=value)
    saved = viewed(saved, changes.view(View.of(saved)), "stdin" if path == "-" else path)
    inputs = [path, *_mesh_files(saved, path)]
    if "runs" not in saved:
        if output.plot.path or output.report or output.mesh:
            raise ConfigError(
                f"{path} holds one mesh. --plot, --report and --save-mesh need a study's results."
            )
        Declaration(inputs, [Output(output.output, FileKind.ONE_MESH)])
        console.warnings(saved["warnings"])
        TextOutput(format, output.output).write(saved)
        return
    results, sequences = cast(Results, saved), []
    output.files.reads(inputs)
    output.files.writes(output.outputs(len(results["runs"])))
    output.check_axis(results["runs"])
    if output.report or output.mesh:
        from wgcli.study.config.reader import saved_sequences

        sequences = saved_sequences(results, allow_outside)
    console.notes(results["warnings"])
    for run in results["runs"]:
        # A study that was killed has left its file as it was after the last finished level.
        if run["status"] == "running":
            run["status"] = "interrupted"
        console.warnings(run["warnings"])
        console.levels(run)
    output.write(results)
    for run in results["runs"]:
        console.run_end(run)
    output.write_extras(results, sequences)
    if output.files.has_other_names:
        console.say(output.files.summary())


def _mesh_files(saved: Mapping[str, Any], path: str) -> Iterator[str]:
    """Where the meshes of saved results may be: the study ran here, or beside its results."""
    levels = levels_of(saved) if "runs" in saved else [saved]
    for file in {file for level in levels for file in level.get("hashes", ())}:
        yield from (file, os.path.join(os.path.dirname(path), file))
