"""`wgcli report`."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import click

from wgcli.cli import options
from wgcli.cli.console import Console
from wgcli.cli.output import StudyOutput, TextOutput
from wgcli.cli.saving import Declaration, FileKind, Output, identity_of
from wgcli.errors import ConfigError
from wgcli.study.results import Results
from wgcli.study.results.comparison import compared
from wgcli.study.results.origins import cautions, config_of
from wgcli.study.results.saved import read_results
from wgcli.study.results.schema import file_of, is_imported, levels_of
from wgcli.study.results.view import View, viewed

if TYPE_CHECKING:
    from wgcli.study.config.sequences import MeshSequence


@click.command("report")
@click.argument("paths", metavar="RESULTS...", type=options.FILE, nargs=-1, required=True)
@options.text_format
@options.view
@options.results_file
@options.extra_files
@options.allow_outside
@options.verbosity
def command(paths: tuple[str, ...], format: str | None, allow_outside: bool, **keys: Any) -> None:
    """Show saved results again without solving, or compare several.

    RESULTS is the JSON or JSON Lines of `study`, `solve` or `inspect`, or - for standard input. A
    CSV file with h and norms as its columns brings in another code's figures.

    \b
    Examples:
      wgcli report results.json --format latex --table wide --plot errors.pdf
      wgcli report mine.json rival.json fem.csv --table stacked
    """
    from wgcli.study.config.document import Document

    output = StudyOutput(format, keys, has_stopped=True)
    labels, console, changes = _labels(paths), Console.current(), Document()
    files = {label: read_results(path, label) for label, path in labels.items()}
    saved = compared(files) if len(files) > 1 else next(iter(files.values()))
    for name, value in keys.items():
        changes.apply_option(name, value=value)
    saved = viewed(saved, changes.view(View.of(saved)), "stdin" if paths[0] == "-" else paths[0])
    inputs = [*paths, *_mesh_files(saved, paths)]
    if "runs" not in saved:
        if output.plot.path or output.report or output.mesh:
            raise ConfigError(
                f"{paths[0]} holds one mesh. --plot, --report and --save-mesh need a study's "
                "results."
            )
        Declaration(inputs, [Output(output.output, FileKind.ONE_MESH)])
        console.warnings(saved["warnings"])
        TextOutput(format, output.output).write(saved)
        return
    results = cast(Results, saved)
    output.files.reads(inputs)
    output.files.writes(output.outputs(len(results["runs"])))
    output.check_axis(results["runs"])
    if output.mesh and (imported := list(filter(is_imported, results["runs"]))):
        raise ConfigError(
            f"--save-mesh: {file_of(imported[0])} has no meshes. Leave that file out."
        )
    sequences = _sequences(results, allow_outside) if output.report or output.mesh else {}
    console.notes(results["warnings"])
    if output.format in ("json", "jsonl", "csv"):  # Tables have these as remarks.
        console.notes(cautions(results["runs"], results))
    for run in results["runs"]:
        # A study that was killed has left its file as it was after the last finished level.
        if run["status"] == "running":
            run["status"] = "interrupted"
        console.warnings(run["warnings"])
        console.levels(run)
    output.write(results)
    for run in results["runs"]:
        console.run_end(run)
    output.write_extras(results, lambda run: sequences[file_of(run)])
    if output.files.has_other_names:
        console.say(output.files.summary())


def _labels(paths: Sequence[str]) -> dict[str, str]:
    """Each path under its file's name, or under itself if two files have that name."""
    seen: dict[object, str] = {}
    for path in paths:
        if (identity := identity_of(path)) in seen:
            other = (
                "given twice" if seen[identity] == path else f"the same file as {seen[identity]}"
            )
            raise ConfigError(f"{path} is {other}. Give each file once.")
        seen[identity] = path
    names = ["stdin" if path == "-" else os.path.basename(path) for path in paths]
    counts = Counter(names)
    return {n if counts[n] == 1 else path: path for n, path in zip(names, paths, strict=True)}


def _sequences(results: Results, allow_outside: bool) -> dict[str, list[MeshSequence]]:
    """The mesh sequences of each file, from its own config."""
    from wgcli.study.config.reader import saved_sequences

    runs = (run for run in results["runs"] if not is_imported(run))
    found = {}
    for file, config in {file_of(run): config_of(run, results) for run in runs}.items():
        # Meshes need only the parameters. The equation may be that of a plug-in which is not here.
        problem = {"parameters": config.get("problem", {}).get("parameters")}
        own: Results = {**results, "config": {**config, "problem": problem}}
        found[file] = saved_sequences(own, allow_outside)
    return found


def _mesh_files(saved: Mapping[str, Any], paths: Sequence[str]) -> Iterator[str]:
    """Where the meshes of saved results may be: the study ran here, or beside its results."""
    levels = levels_of(saved) if "runs" in saved else [saved]
    for file in {file for level in levels for file in level.get("hashes", ())}:
        yield from (file, *(os.path.join(os.path.dirname(path), file) for path in paths))
