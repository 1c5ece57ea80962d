"""All that is printed: results on stdout, and everything else on stderr."""

import os
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

import click

from wgcli.errors import WaitWarning, WgcliError, WgcliWarning
from wgcli.study.results.findings import merge_repeats
from wgcli.study.results.schema import Level, Run, Verdict, failure_outcome, is_adaptive, run_title
from wgcli.study.results.view import degree_series
from wgcli.study.run import Announcement, Progress
from wgcli.support.text import printable

_PROGRESS_SECONDS = 10  # A log gets a line of progress this often.
_PIECE = 4096  # So many characters are written at once: a page, which a pipe takes whole.


class Console:
    """A printer that says each thing once, and keeps the progress bar out of the way."""

    def __init__(self) -> None:
        self.quiet = False
        self.verbose = False
        self._said: set[str] = set()
        self._bar: Any = None
        self._progress_due: float | None = None  # From this time on, a line of progress is printed.

    @staticmethod
    def current() -> "Console":
        return click.get_current_context().find_root().ensure_object(Console)

    def result(self, text: str) -> None:
        if sys.stdout is None:
            raise WgcliError("The results cannot be written: standard output is closed.")
        with self._paused():
            try:
                # One long write to a pipe can be cut short without an error.
                for start in range(0, len(text), _PIECE):
                    sys.stdout.write(text[start : start + _PIECE])
                sys.stdout.flush()
            except BrokenPipeError:
                raise
            except OSError as error:
                discard(sys.stdout)
                raise WgcliError(f"The results cannot be written: {error.strerror}.") from None

    def error(self, text: str) -> None:
        self.say(f"Error: {text}")

    def warn(self, text: str) -> None:
        if isinstance(text, Progress):
            self._show_progress(text)
        else:
            self._advise("Note" if isinstance(text, Announcement) else "Warning", [text])

    def _show_progress(self, text: str) -> None:
        """Put the text beside the bar. With no terminal, print a line now and then."""
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], detail=printable(text))
        elif self._progress_due is None or time.monotonic() >= self._progress_due:
            self._advise("Progress", [text] if self._progress_due else [])
            self._progress_due = time.monotonic() + _PROGRESS_SECONDS

    def warnings(self, texts: Iterable[str]) -> None:
        self._advise("Warning", texts)

    def notes(self, texts: Iterable[str]) -> None:
        self._advise("Note", texts)

    def repairs(self, texts: Iterable[str]) -> None:
        self._advise("Repaired", texts)

    def level(self, level: Level) -> None:
        """Print what was noticed while a level was solved."""
        self.repairs(level["repairs"])
        self.warnings(level["warnings"])

    def levels(self, run: Run) -> None:
        """Print what was noticed on a run's levels. Repeats on adaptive steps wait for its end."""
        if is_adaptive(run):
            self.repairs(run["levels"][0]["repairs"])
            self.warnings(repeats.findings[0] for repeats in merge_repeats(run["levels"]))
        else:
            for level in run["levels"]:
                self.level(level)

    def run_end(self, run: Run) -> None:
        """Print the repeats that have waited, the notes, and the failure if the run had one."""
        if is_adaptive(run):
            for repeats in merge_repeats(run["levels"]):
                if extent := repeats.extent(run):
                    self.warn(f"{repeats.worst} {extent}")
        self.notes(f"{run_title(run)}: {note}" for note in run["notes"])
        if failure := run["failure"]:
            # These are two messages, so that a cause which many runs share is printed once.
            self.error(failure["message"])
            self.say(failure_outcome(run, failure))

    def verdict(self, verdict: Verdict, runs: list[Run]) -> None:
        failed = [check for check in verdict["findings"] if not check["passed"]]
        if failed:
            self.say(f"Check failed (tolerance {verdict['tolerance']:g}):")
        elif not self.quiet:
            by_rates = f"no rate falls short by more than {verdict['tolerance']:g}"
            shown = "the errors fall as k rises" if degree_series(runs) else by_rates
            self.say(f"Check passed: {shown}.")
        for check in verdict["findings"] if self.verbose else failed:
            self.say(f"  {check['message']}")
        for cause in verdict["causes"]:
            self.say(f"Possible cause: {cause}")

    def timings(self, title: str, level: Level) -> None:
        if self.verbose:
            solver = level["solver"]
            phases = ", ".join(f"{name} {time:.2f}" for name, time in level["seconds"].items())
            steps = f" ({solver['iterations']} iterations)" if solver["iterations"] else ""
            self.say(f"{title}: solver {solver['name']}{steps}; seconds: {phases}")

    def say(self, text: str) -> None:
        """Print on stderr, even with --quiet."""
        if text not in self._said:
            self._said.add(text)
            with self._paused():
                try:
                    click.echo(printable(text), err=True)
                except BrokenPipeError:
                    raise
                except OSError:  # A full disk or a closed terminal is no reason to stop solving.
                    discard(sys.stderr)

    def show_warnings(self) -> None:
        """Print wgcli's Python warnings as its others are printed."""
        show_other = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
            if issubclass(category, WaitWarning):
                self.say(f"Warning: {message}")
            elif issubclass(category, WgcliWarning):
                self.warn(str(message))
            else:
                show_other(message, category, *place)

        warnings.simplefilter("always", WgcliWarning)
        warnings.showwarning = show  # type: ignore[assignment]

    def _advise(self, kind: str, texts: Iterable[str]) -> None:
        if not self.quiet:
            for text in texts:
                self.say(f"{kind}: {text}")

    @contextmanager
    def progress(self, total: int | None, description: str) -> Iterator[None]:
        """Show a bar of `total` steps, if stderr is a terminal."""
        if self.quiet or not sys.stderr.isatty():
            yield
            return
        from rich import console, progress

        self._bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            *([progress.MofNCompleteColumn()] if total else []),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.fields[detail]}", markup=False),
            console=console.Console(stderr=True),
            transient=True,
            refresh_per_second=4,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._bar.add_task(description, total=total, detail="")
        try:
            with self._bar:
                yield
        finally:
            self._bar = None

    def advance(self) -> None:
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], advance=1, detail="")

    @contextmanager
    def _paused(self) -> Iterator[None]:
        if self._bar is not None:
            self._bar.stop()
        yield
        if self._bar is not None:
            self._bar.start()


def discard(stream: TextIO) -> None:
    """Send a failed stream nowhere, or Python would complain as it flushes it on the way out."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
