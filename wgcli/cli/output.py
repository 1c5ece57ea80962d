"""Where results go: to stdout, to a file, and into pictures."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wgcli.cli.console import Console
from wgcli.errors import ConfigError
from wgcli.report.formats import SUFFIXES, format_results
from wgcli.study.results.schema import Results, Run, Verdict, failure_text, run_title
from wgcli.support.files import check_writable, write_atomically

if TYPE_CHECKING:
    from wgcli.study.config.sequences import MeshSequence

# Names that no text format of the results should be saved under, with the option that is meant.
_OTHER_OUTPUTS = {
    **dict.fromkeys((".png", ".pdf", ".svg"), "--plot FILE draws a picture."),
    **dict.fromkeys((".html", ".htm"), "`wgcli study --report FILE` writes a page."),
    **dict.fromkeys((".vtu", ".vtk"), "`wgcli solve -o FILE.vtu` writes a solution."),
}


def check_targets(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Refuse, before any work, a file that cannot be written or that would replace another."""
    taken = {os.path.realpath(path) for path in inputs if path and path != "-"}
    for path in outputs:
        if path is None or path == "-":
            continue
        check_writable(path)
        is_device = os.path.exists(path) and not os.path.isfile(path)
        if os.path.realpath(path) in taken and not is_device:
            raise ConfigError(f"{path} is already read or written here. Choose another name.")
        taken.add(os.path.realpath(path))


def check_picture(path: str | None) -> None:
    if path is not None:
        from wgcli.report.drawing.style import check_picture_path

        check_picture_path(path)


class TextOutput:
    """Prints and saves results. Given them again as they grow, it prints only what is new."""

    def __init__(self, format: str | None, path: str | None = None) -> None:
        self.path = None if path == "-" else path
        suffix = Path(self.path or "").suffix.lower()
        if suffix in _OTHER_OUTPUTS:
            raise ConfigError(
                f"-o {path}: the results are text. End the name in one of {', '.join(SUFFIXES)}. "
                + _OTHER_OUTPUTS[suffix]
            )
        self.stdout_format = None if self.path and format else format or "table"
        self.file_format = format or SUFFIXES.get(suffix, "table")
        self._printed = 0

    def write(self, results: Mapping[str, Any], final: bool = True) -> None:
        # A file can be replaced as often as need be, but a pipe takes the results once.
        if self.path and (final or os.path.isfile(self.path) or not os.path.exists(self.path)):
            write_atomically(self.path, format_results(results, self.file_format))
        if self.stdout_format and (final or self.stdout_format != "json"):
            text = format_results(results, self.stdout_format)
            start, self._printed = self._printed, len(text)
            Console.current().result(text[start:])


@dataclass(frozen=True)
class Figures:
    """The plot and the page that were asked for."""

    plot: str | None
    against: str
    page: str | None

    def __post_init__(self) -> None:
        check_picture(self.plot)
        if self.page and Path(self.page).suffix.lower() not in (".html", ".htm"):
            raise ConfigError(f"--report {self.page}: the report is a web page. End it in .html.")

    def write(self, results: Results, sequences: list[MeshSequence]) -> None:
        if self.page:
            from wgcli.report.drawing.pictures import mesh_thumbnail
            from wgcli.report.page import write_page
            from wgcli.study.previews import previews

            drawn = [
                (name, mesh_thumbnail(mesh, r)) for name, mesh, r in previews(results, sequences)
            ]
            write_page(results, self.page, drawn)
        if self.plot:
            from wgcli.report.drawing.plots import plot_errors

            plot_errors(results, self.plot, self.against)


def announce_end(run: Run) -> None:
    """The notes of a run that has ended, and its failure if it had one."""
    console = Console.current()
    console.notes(f"{run_title(run)}: {note}" for note in run["notes"])
    if run["failure"]:
        # Said apart, so that a cause which many runs share is printed once.
        cause, _, outcome = failure_text(run, run["failure"]).rpartition("\n")
        console.error(cause)
        console.say(outcome)


def announce_verdict(verdict: Verdict) -> None:
    from wgcli.study.results.verdict import caveats

    console = Console.current()
    short = [finding for finding in verdict["findings"] if not finding["passed"]]
    if short:
        console.say(f"Check failed (tolerance {verdict['tolerance']:g}):")
    elif not console.quiet:
        console.say(f"Check passed: no rate falls short by more than {verdict['tolerance']:g}.")
    for finding in verdict["findings"] if console.verbose else short:
        console.say(f"  {finding['message']}")
    for cause in verdict["causes"]:
        console.say(f"Possible cause: {cause}")
    for caveat in caveats(verdict):
        console.say(f"Warning: {caveat}")
