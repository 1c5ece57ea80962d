"""`wgcli report`."""

from typing import Any, cast

import click

from wgcli.cli import options
from wgcli.cli.console import Console
from wgcli.cli.output import Destinations, Figures, TextOutput, check_targets
from wgcli.errors import ConfigError
from wgcli.study.results import Results


@click.command("report")
@click.argument("path", metavar="RESULTS", type=options.FILE)
@options.text_format
@options.view
@options.results_file
@options.figures
@options.verbosity
def command(
    path: str,
    format: str | None,
    output: str | None,
    plot: str | None,
    against: str | None,
    report: str | None,
    save_mesh: str | None,
    **keys: Any,
) -> None:
    """Show saved results again, without solving.

    RESULTS is the JSON or JSON Lines of `study`, `solve` or `inspect`, or - for standard input.

    \b
    Example:
      wgcli report results.json --format latex --table wide --plot errors.pdf
    """
    from wgcli.study.config import read_document
    from wgcli.study.config.reader import read_view
    from wgcli.study.results.relative import viewed
    from wgcli.study.results.saved import read_results
    from wgcli.study.view import View

    figures = Figures(plot, against, report, save_mesh)
    check_targets([output, plot, report], [path])
    saved, console = read_results(path), Console.current()
    options.override(changes := read_document({}), keys)
    saved = viewed(saved, read_view(changes, View.of(saved)), "stdin" if path == "-" else path)
    if "runs" not in saved:
        if plot or report or save_mesh:
            raise ConfigError(
                f"{path} holds one mesh. --plot, --report and --save-mesh need a study's results."
            )
        console.warnings(saved["warnings"])
        TextOutput(format, output).write(saved)
        return
    results = cast(Results, saved)
    figures.check_axis(results["runs"])
    sequences = []
    if report or save_mesh:
        from wgcli.study.previews import saved_sequences

        sequences = saved_sequences(results)
        files = [file for each in sequences for source in each.sources for file in source.hashes]
        check_targets([output, *figures.paths(len(results["runs"]))], [path, *files])
    console.notes(results["warnings"])
    for run in results["runs"]:
        # A study that was killed has left its file as it was after the last finished level.
        if run["status"] == "running":
            run["status"] = "interrupted"
        console.warnings(run["warnings"])
        for level in run["levels"]:
            console.level(level)
    TextOutput(format, output).write(results)
    for run in results["runs"]:
        console.run_end(run)
    figures.write(results, sequences, Destinations())
