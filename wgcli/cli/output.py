"""What a command gives: the results as text, and a study's plot, report and meshes."""

from __future__ import annotations

import hashlib
import os
import re
import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wgcli.cli.console import Console
from wgcli.cli.saving import Destinations, FileKind, Output, contents_of, contents_of_last_mesh
from wgcli.errors import ConfigError, WgcliError
from wgcli.findings import Finding
from wgcli.report.drawing.style import check_picture_path
from wgcli.report.formats import Stream, format_results
from wgcli.study.results.schema import Results, Run
from wgcli.study.results.view import SUFFIXES
from wgcli.support.files import (
    STDOUT,
    check_writable,
    descriptor,
    encoded,
    is_stream,
    write_atomically,
)

if TYPE_CHECKING:
    from wgcli.study.config.sequences import MeshSequence

# Saving a study under way may take this many seconds in all, and this share of its time besides.
# Each save writes every level, so a sweep of many short levels is saved only after some of them.
_FREE_SECONDS, _SAVING_SHARE = 1.0, 0.05
# The results are never saved under these suffixes. Each has a hint at the option that is meant.
_OTHER_OUTPUTS = {
    **dict.fromkeys((".png", ".pdf", ".svg"), "--plot FILE draws a picture."),
    **dict.fromkeys((".html", ".htm"), "`wgcli study --report FILE` writes a page."),
    **dict.fromkeys((".vtu", ".vtk"), "`wgcli solve -o FILE.vtu` writes a solution."),
}

_LEAST_BYTES = 8192  # No plot or page is smaller.
_MESH_SUFFIXES = (".json", ".vtu")


class TextOutput:
    """The printing and saving of results. As they grow, only what is new is printed."""

    def __init__(self, format: str | None, path: str | None = None) -> None:
        suffix = Path(path or "").suffix.lower()
        if suffix in _OTHER_OUTPUTS:
            raise ConfigError(
                f"-o {path}: the results are text. End the name in one of {', '.join(SUFFIXES)}. "
                + _OTHER_OUTPUTS[suffix]
            )
        self.format = format or SUFFIXES.get(suffix, "table")
        self.path = None if not path or path == "-" or descriptor(path) == STDOUT else path
        self._stream: Stream | None = None
        if not self.path:
            self._stream = Stream(self.format)
        elif not format:
            self._stream = Stream("table")
        self._start, self._seconds_saving = time.monotonic(), 0.0

    def check_room(self, results: Mapping[str, Any]) -> None:
        """Refuse a file that cannot take even these results, of a study that has not begun."""
        if self.path:
            check_writable(self.path, len(format_results(results, self.format)) + 1)

    def update(self, results: Results, files: Destinations) -> None:
        """Save and print a study that is under way."""
        allowed = _FREE_SECONDS + _SAVING_SHARE * (time.monotonic() - self._start)
        # A file can be replaced as often as need be, but a stream takes the results once.
        if self.path and not is_stream(self.path) and self._seconds_saving < allowed:
            before = time.thread_time()
            try:
                self._save(self.path, results, files)
            except WgcliError as error:
                statement = f"{error} The study goes on, and will try again."
                Console.current().warn(Finding("results-not-saved", "", statement))
            self._seconds_saving += time.thread_time() - before
        if self._stream:
            Console.current().result(self._stream.more(results))

    def write(self, results: Mapping[str, Any], files: Destinations | None = None) -> None:
        """Save and print the final results. What cannot be saved is printed, in its own format."""
        try:
            if self.path:
                self._save(self.path, results, files)
        except WgcliError as error:
            if not self._stream or self._stream.format != self.format:
                if self._stream and self._stream.has_begun:
                    Console.current().result(self._stream.rest(results) + "\n")
                self._stream = Stream(self.format)
            raise WgcliError(f"{error} The results are on standard output.") from None
        finally:
            if self._stream:
                Console.current().result(self._stream.rest(results))

    def _save(self, path: str, results: Mapping[str, Any], files: Destinations | None) -> None:
        text = format_results(results, self.format)
        if files:
            files.save(Output(path, FileKind.STUDY), results, text)
        else:
            write_atomically(path, text)


def picture_output(path: str | None) -> Output:
    """The file of `--plot`. A name that is no picture's is refused."""
    if path is not None:
        check_picture_path(path)
    return Output(path, FileKind.PICTURE)


@dataclass(frozen=True)
class ExtraFiles:
    """The values of --plot, --against, --report and --save-mesh."""

    plot: str | None
    against: str | None
    report: str | None
    mesh: str | None

    def __post_init__(self) -> None:
        picture_output(self.plot)
        if self.report and Path(self.report).suffix.lower() not in (".html", ".htm", ".tex"):
            raise ConfigError(
                f"--report {self.report}: the report is a web page or a LaTeX document. End it in "
                ".html or .tex."
            )
        if self.mesh and Path(self.mesh).suffix.lower() not in _MESH_SUFFIXES:
            raise ConfigError(
                f"--save-mesh {self.mesh}: end the name in {' or '.join(_MESH_SUFFIXES)}, which "
                "hold any cell. `wgcli mesh` converts those."
            )

    def outputs(self, runs: int) -> list[Output]:
        report = Output(self.report, FileKind.REPORT, _figure_of(self.report or ""))
        return [picture_output(self.plot), report, *self._mesh_outputs(runs)]

    def _mesh_outputs(self, runs: int) -> list[Output]:
        """A mesh file for each run. In a sweep they are numbered from 1."""
        if not self.mesh:
            return []
        stem, suffix = os.path.splitext(self.mesh)
        numbered = [f"{stem}-{number}{suffix}" for number in range(1, runs + 1)]
        return [Output(path, FileKind.MESH) for path in (numbered if runs > 1 else [self.mesh])]

    def check_axis(self, runs: list[Run]) -> None:
        if self.against:
            from wgcli.report.drawing.plots import check_axis

            check_axis(runs, self.against)

    def check_room(self) -> None:
        for path in filter(None, (self.plot, self.report)):
            check_writable(path, _LEAST_BYTES)

    def write(self, results: Results, sequences: list[MeshSequence], files: Destinations) -> None:
        """Write each file that was asked for, even if another one fails."""
        plot, report, *meshes = self.outputs(len(results["runs"]))
        with ExitStack() as stack:  # The stack calls the writers from last to first.
            if report.figure:
                stack.callback(_write_article, report, results, self.against, files)
            elif report.path:
                stack.callback(_write_page, report, results, sequences, files)
            for run, mesh in zip(results["runs"][::-1], meshes[::-1], strict=False):
                if run["levels"]:
                    stack.callback(_write_last_mesh, mesh, run, sequences, files)
            if plot.path:
                stack.callback(_write_plot, plot, results, self.against, files)


def _figure_of(article: str) -> str | None:
    """The plot that a report includes, if it is LaTeX. Its name has only what LaTeX can take."""
    if Path(article).suffix.lower() != ".tex":
        return None
    stem = Path(article).stem
    plain = re.sub(r"[^A-Za-z0-9_-]+", "-", stem)
    if plain != stem:  # A hash tells apart the names that differ in other characters.
        plain = f"{plain}-{hashlib.sha256(os.fsencode(stem)).hexdigest()[:8]}".lstrip("-")
    return str(Path(article).with_name(f"{plain}-figure.pdf"))


def _write_plot(asked: Output, results: Results, against: str | None, files: Destinations) -> None:
    from wgcli.report.drawing.plots import error_plot

    files.save(asked, results, error_plot(results, check_picture_path(str(asked.path)), against))


def _write_page(
    asked: Output, results: Results, sequences: list[MeshSequence], files: Destinations
) -> None:
    from wgcli.report.page import page_text, thumbnails_of

    files.save(asked, results, page_text(results, thumbnails_of(results, sequences)))


def _write_article(
    asked: Output, results: Results, against: str | None, files: Destinations
) -> None:
    from wgcli.report.article import article_text, has_plot
    from wgcli.report.drawing.plots import error_plot

    def text(output: Output) -> bytes:
        return encoded(article_text(results, Path(str(output.figure)).name, against))

    with files.names_for(asked, results, lambda: contents_of(text(asked), asked.kind)) as chosen:
        if has_plot(results):
            write_atomically(str(chosen.figure), error_plot(results, "pdf", against))
        write_atomically(str(chosen.path), text(chosen))


def _write_last_mesh(
    asked: Output, run: Run, sequences: list[MeshSequence], files: Destinations
) -> None:
    from wgcli.formats import write_mesh
    from wgcli.study.config.sequences import source_of
    from wgcli.study.sources import MeshStore

    if not (source := source_of(run, len(run["levels"]) - 1, sequences)):
        raise ConfigError(
            f"--save-mesh {asked.path}: {run['family']} has gone or changed since the study. Run "
            "this from the study's folder, with the same file."
        )
    # Another run of the study that has failed or stopped does not bear on this one's mesh.
    contents = partial(contents_of_last_mesh, run["levels"])
    with files.names_for(asked, {"runs": [run]}, contents) as chosen:
        write_mesh(MeshStore().take(source), str(chosen.path))
