"""What a command gives: the results as text, and a study's plot, report and meshes."""

from __future__ import annotations

import hashlib
import os
import re
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wgcli.cli import saving
from wgcli.cli.console import Console
from wgcli.cli.saving import Destinations, FileKind, Output
from wgcli.errors import ConfigError, WgcliError
from wgcli.findings import Finding
from wgcli.report.formats import Stream, format_results
from wgcli.study.results import Level, Results, Run
from wgcli.study.results.schema import has_ended, levels_of, method_title
from wgcli.study.results.view import SUFFIXES
from wgcli.study.run import Observer
from wgcli.support.files import STDOUT, check_writable, descriptor, is_stream, write_atomically
from wgcli.support.signals import signals_held
from wgcli.support.text import plural

if TYPE_CHECKING:
    from wgcli.study.config.sequences import MeshSequence
    from wgcli.study.runner import Runner

    SequencesOf = Callable[[Run], list[MeshSequence]]  # A run's meshes are among those it gives.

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
    """The printing and saving of results, as --format and -o ask."""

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

    def write(self, results: Mapping[str, Any]) -> None:
        """Save and print the final results. What cannot be saved is printed, in its own format."""
        try:
            if self.path:
                self._save(self.path, results)
        except WgcliError as error:
            if not self._stream or self._stream.format != self.format:
                if self._stream and self._stream.length:
                    Console.current().result(self._stream.rest(results) + "\n")
                self._stream = Stream(self.format)
            raise WgcliError(f"{error} The results are on standard output.") from None
        finally:
            if self._stream:
                Console.current().result(self._stream.rest(results))

    def _save(self, path: str, results: Mapping[str, Any]) -> None:
        write_atomically(path, format_results(results, self.format))


def picture_output(path: str | None) -> Output:
    """The file of `--plot`. A name that is no picture's is refused."""
    if path is not None:
        from wgcli.report.drawing.style import check_picture_path

        check_picture_path(path)
    return Output(path, FileKind.PICTURE)


class StudyOutput(TextOutput, Observer):
    """A study's text, plot, report and meshes.

    As an observer it prints each row and its warnings, once all before it are printed.
    """

    def __init__(
        self, format: str | None, values: dict[str, Any], has_stopped: bool = False
    ) -> None:
        """It takes the options for its files out of a command's `values`."""
        self.output: str | None = values.pop("output")
        super().__init__(format, self.output)
        self.plot = picture_output(values.pop("plot"))
        self.against: str | None = values.pop("against")
        self.report: str | None = values.pop("report")
        self.mesh: str | None = values.pop("save_mesh")
        self.files = Destinations(has_stopped)
        self.console, self.reused = Console.current(), 0
        self._runs_told = 0  # So many runs have ended and have had their notes printed.
        self._start, self._seconds_saving = time.monotonic(), 0.0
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
        """The results, the plot, the report, and a mesh for each run, numbered in a sweep."""
        report = Output(self.report, FileKind.REPORT, _figure_of(self.report or ""))
        stem, suffix = os.path.splitext(self.mesh or "")
        numbered = [f"{stem}-{number}{suffix}" for number in range(1, runs + 1)]
        paths = numbered if runs > 1 else [stem + suffix]
        meshes = [Output(path, FileKind.MESH) for path in paths if self.mesh]
        return [Output(self.output, FileKind.STUDY), self.plot, report, *meshes]

    def check_axis(self, runs: list[Run]) -> None:
        if self.against:
            from wgcli.report.drawing.plots import check_axis

            check_axis(runs, self.against)

    def _update(self, results: Results) -> None:
        """Save and print a study that is under way."""
        allowed = _FREE_SECONDS + _SAVING_SHARE * (time.monotonic() - self._start)
        # A file can be replaced as often as need be, but a stream takes the results once.
        if self.path and not is_stream(self.path) and self._seconds_saving < allowed:
            before = time.thread_time()
            try:
                self._save(self.path, results)
            except WgcliError as error:
                statement = f"{error} The study goes on, and will try again."
                Console.current().warn(Finding("results-not-saved", "", statement))
            self._seconds_saving += time.thread_time() - before
        if self._stream:
            Console.current().result(self._stream.more(results))

    def warn(self, text: str) -> None:
        self.console.warn(text)

    def level_finished(self, run: Run, level: Level, reused: bool) -> None:
        self.console.advance()
        if reused:
            self.reused += 1
        else:
            self.console.timings(f"{level['mesh']}, {method_title(run)}", level)

    def results_changed(self, results: Results, final: bool = False) -> None:
        # Runs end in their order, and none has a level before all earlier ones have ended.
        runs = results["runs"]
        untold = (runs[place] for place in range(self._runs_told, len(runs)))
        ended = list(takewhile(lambda run: run["status"] != "running", untold))
        with signals_held():
            try:
                for run in runs[self._runs_told : self._runs_told + len(ended) + 1]:
                    self.console.levels(run)
            finally:
                if any(run["levels"] for run in runs):
                    show = self.write if final else self._update
                    show(results)
            for run in ended:
                self.console.run_end(run)
            self._runs_told += len(ended)

    def follow(self, runner: Runner, jobs: int, scheduler: str | None) -> None:
        """Run the study. Whatever ends it, its finished levels are printed, saved and drawn."""
        results, is_read = runner.results, True
        adapts = runner.study.sequences[0].adapt
        total = None if adapts else sum(len(run["meshes"]) for run in results["runs"])
        # A file that cannot take even the results with no levels is refused.
        if self.path:
            check_writable(self.path, len(format_results(results, self.format)) + 1)
        for path in filter(None, (self.plot.path, self.report)):
            check_writable(path, _LEAST_BYTES)
        try:
            with self.console.progress(total, "Levels"):
                runner.run(jobs, scheduler)
        except WgcliError as error:
            self.console.error(str(error))
            raise
        except BrokenPipeError:
            is_read = False
            raise
        finally:
            try:
                self.results_changed(results, final=True)
            finally:
                if levels_of(results):
                    self.write_extras(results, lambda _: runner.study.sequences)
                    self._say_where(results, total, is_read)

    def _say_where(self, results: Results, total: int | None, is_read: bool) -> None:
        """Say where the results went. After `| head`, only a file under another name is told of."""
        if saving.is_finished(results):
            if self.files.has_other_names:
                self.console.notes([self.files.summary()])
        elif self.files.has_other_names or (is_read and not has_ended(results)):
            done = len(levels_of(results))
            count = f"{done} of {plural(total, 'level')}" if total else plural(done, "level")
            self.console.say(f"Stopped after {count}. {self.files.summary()}".rstrip())

    def write_extras(self, results: Results, sequences_of: SequencesOf) -> None:
        """Write the plot, the meshes and the report, each even if another one fails."""
        _, plot, report, *meshes = self.outputs(len(results["runs"]))
        with ExitStack() as stack:  # The stack calls the writers from last to first.
            if report.figure:
                stack.callback(self._write_article, report, results)
            elif report.path:
                stack.callback(self._write_page, report, results, sequences_of)
            for run, mesh in zip(results["runs"][::-1], meshes[::-1], strict=False):
                if run["levels"]:
                    stack.callback(self._write_last_mesh, mesh, run, sequences_of(run))
            if plot.path:
                stack.callback(self._write_plot, plot, results)

    def _save(self, path: str, results: Mapping[str, Any]) -> None:
        self.files.save(Output(path, FileKind.STUDY), results, format_results(results, self.format))

    def _write_plot(self, asked: Output, results: Results) -> None:
        from wgcli.report.drawing.plots import error_plot

        kind = Path(str(asked.path)).suffix.lower().removeprefix(".")
        self.files.save(asked, results, error_plot(results, kind, self.against))

    def _write_page(self, asked: Output, results: Results, sequences_of: SequencesOf) -> None:
        from wgcli.report.page import page_text, thumbnails_of

        self.files.save(asked, results, page_text(results, thumbnails_of(results, sequences_of)))

    def _write_article(self, asked: Output, results: Results) -> None:
        from wgcli.report.article import article_text, has_plot
        from wgcli.report.drawing.plots import error_plot

        def text(output: Output) -> str:
            return article_text(results, Path(str(output.figure)).name, self.against)

        contents = partial(saving.contents_of, text(asked), asked.kind)
        with self.files.names_for(asked, results, contents) as chosen:
            if has_plot(results):
                write_atomically(str(chosen.figure), error_plot(results, "pdf", self.against))
            write_atomically(str(chosen.path), text(chosen))

    def _write_last_mesh(self, asked: Output, run: Run, sequences: list[MeshSequence]) -> None:
        from wgcli.formats import write_mesh
        from wgcli.study.config.sequences import source_of
        from wgcli.study.sources import MeshStore

        if not (source := source_of(run, len(run["levels"]) - 1, sequences)):
            raise ConfigError(
                f"--save-mesh {asked.path}: {run['family']} has gone or changed since the study. "
                "Run this from the study's folder, with the same file."
            )
        # Another run of the study that has failed or stopped does not bear on this one's mesh.
        contents = partial(saving.contents_of_last_mesh, run["levels"])
        with self.files.names_for(asked, {"runs": [run]}, contents) as chosen:
            write_mesh(MeshStore().take(source), str(chosen.path))


def _figure_of(article: str) -> str | None:
    """The plot that a report includes, if it is LaTeX. Its name has only what LaTeX can take."""
    if Path(article).suffix.lower() != ".tex":
        return None
    stem = Path(article).stem
    plain = re.sub(r"[^A-Za-z0-9_-]+", "-", stem)
    if plain != stem:  # A hash tells apart the names that differ in other characters.
        plain = f"{plain}-{hashlib.sha256(os.fsencode(stem)).hexdigest()[:8]}".lstrip("-")
    return str(Path(article).with_name(f"{plain}-figure.pdf"))
