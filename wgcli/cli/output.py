"""The results as text: printed as they grow, and saved."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from wgcli.cli.console import Console
from wgcli.cli.declaration import Output
from wgcli.cli.destinations import Destinations
from wgcli.cli.kinds import FileKind
from wgcli.errors import ConfigError, WgcliError
from wgcli.findings import Finding
from wgcli.report.formats import Stream, format_results
from wgcli.study.results.schema import Results
from wgcli.study.results.view import SUFFIXES
from wgcli.support.files import STDOUT, check_writable, descriptor, is_stream, write_atomically

# Saving a study under way may take this many seconds in all, and this share of its time besides.
# Each save writes every level, so a sweep of many short levels is saved only after some of them.
_FREE_SECONDS, _SAVING_SHARE = 1.0, 0.05
# The results are never saved under these suffixes. Each has a hint at the option that is meant.
_OTHER_OUTPUTS = {
    **dict.fromkeys((".png", ".pdf", ".svg"), "--plot FILE draws a picture."),
    **dict.fromkeys((".html", ".htm"), "`wgcli study --report FILE` writes a page."),
    **dict.fromkeys((".vtu", ".vtk"), "`wgcli solve -o FILE.vtu` writes a solution."),
}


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
