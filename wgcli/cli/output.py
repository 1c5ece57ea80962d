"""Where results go: to stdout, to a file, and into pictures."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wgcli.cli.console import Console
from wgcli.errors import ConfigError, WgcliError
from wgcli.report.formats import SUFFIXES, format_results
from wgcli.study.results.schema import Results, Run, count_levels, has_ended
from wgcli.support.files import STDOUT, check_writable, descriptor, is_stream, write_atomically

if TYPE_CHECKING:
    from wgcli.study.config.meshes.sequences import MeshSequence

_LEAST_FIGURE = 8192  # bytes, which no plot or page is under
_MESH_SUFFIXES = (".json", ".vtu")
# Names that no text format of the results should be saved under, with the option that is meant.
_OTHER_OUTPUTS = {
    **dict.fromkeys((".png", ".pdf", ".svg"), "--plot FILE draws a picture."),
    **dict.fromkeys((".html", ".htm"), "`wgcli study --report FILE` writes a page."),
    **dict.fromkeys((".vtu", ".vtk"), "`wgcli solve -o FILE.vtu` writes a solution."),
}


def check_targets(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Refuse, before any work, a file that cannot be written or that would replace another."""
    taken = {_identity(path) for path in inputs if path and path != "-"}
    for path in outputs:
        if path is None or path == "-":
            continue
        check_writable(path)
        if not is_stream(path):
            if (identity := _identity(path)) in taken:
                raise ConfigError(f"{path} is already read or written here. Choose another name.")
            taken.add(identity)


def _identity(path: str) -> object:
    """The same for every name of a file."""
    try:
        found = os.stat(path)
    except (OSError, ValueError):
        return os.path.realpath(path.replace("\0", ""))
    return (found.st_dev, found.st_ino) if found.st_ino else os.path.realpath(path)


def check_picture(path: str | None) -> None:
    if path is not None:
        from wgcli.report.drawing.style import check_picture_path

        check_picture_path(path)


class Destinations:
    """Where a study's files go: under another name, while they would replace more with less."""

    def __init__(self, paths: Iterable[str | None] = ()) -> None:
        files = [path for path in paths if path and path != "-" and not is_stream(path)]
        self._earlier = {path: _contents(path) for path in files if _has_contents(path)}
        self.written: dict[str, str] = {}  # by the name that was asked for

    @contextmanager
    def of(self, path: str, results: Mapping[str, Any]) -> Iterator[str]:
        """The name under which the block is to write these results."""
        if path in self._earlier and _would_lose(self._earlier[path], results):
            stem, suffix = os.path.splitext(path)
            name = f"{stem}.partial{suffix}"
        else:
            name = path
        yield name
        if self.written.get(path, path) not in (path, name):
            Path(self.written[path]).unlink(missing_ok=True)
        self.written[path] = name


def _has_contents(path: str) -> bool:
    return os.path.exists(path) and os.path.getsize(path) > 0


def _contents(path: str) -> Mapping[str, Any]:
    """The study that a file holds, if it can be told."""
    from wgcli.study.results.saved import read_results

    with suppress(WgcliError):
        if "runs" in (saved := read_results(path)):
            return saved
    return {}


def _would_lose(earlier: Mapping[str, Any], results: Mapping[str, Any]) -> bool:
    has_more = bool(earlier) and count_levels(earlier) > count_levels(results)
    if has_ended(results):  # if the same study went further before, the machine is at fault
        return has_more and earlier["config"] == json.loads(json.dumps(results["config"]))
    return not earlier or has_more or all(run["status"] == "done" for run in earlier["runs"])


class TextOutput:
    """Prints and saves results. Given them again as they grow, it prints only what is new."""

    def __init__(self, format: str | None, path: str | None = None) -> None:
        suffix = Path(path or "").suffix.lower()
        if suffix in _OTHER_OUTPUTS:
            raise ConfigError(
                f"-o {path}: the results are text. End the name in one of {', '.join(SUFFIXES)}. "
                + _OTHER_OUTPUTS[suffix]
            )
        self.format = format or SUFFIXES.get(suffix, "table")
        self.path = None if not path or path == "-" or descriptor(path) == STDOUT else path
        self.stdout_format = self.format if not self.path else None if format else "table"
        self._settled_saved: list[list[str]] = []
        self._settled_printed: list[list[str]] = []
        self._printed = 0

    def check_room(self, results: Mapping[str, Any]) -> None:
        """Refuse a file that cannot take even these results, of a study that has not begun."""
        if self.path:
            check_writable(self.path, len(format_results(results, self.format)) + 1)

    def write(
        self, results: Mapping[str, Any], final: bool = True, files: Destinations | None = None
    ) -> None:
        """What cannot be saved is printed."""
        try:
            # A file can be replaced as often as need be, but a stream takes the results once.
            if self.path and (final or not is_stream(self.path)):
                with (files or Destinations()).of(self.path, results) as name:
                    text = format_results(results, self.format, settled=self._settled_saved)
                    write_atomically(name, text)
        except WgcliError as error:
            if not final:
                Console.current().warnings([f"{error} The study goes on, and will try again."])
                return
            self.stdout_format = self.stdout_format or self.format
            raise WgcliError(f"{error} The results are on standard output.") from None
        finally:
            self._print(results, final)

    def _print(self, results: Mapping[str, Any], final: bool) -> None:
        if self.stdout_format and (final or self.stdout_format != "json"):
            text = format_results(results, self.stdout_format, not final, self._settled_printed)
            start, self._printed = self._printed, len(text)
            Console.current().result(text[start:])


@dataclass(frozen=True)
class Figures:
    """The plot, the page and the meshes that were asked for."""

    plot: str | None
    against: str | None
    page: str | None
    mesh: str | None

    def __post_init__(self) -> None:
        check_picture(self.plot)
        if self.page and Path(self.page).suffix.lower() not in (".html", ".htm", ".tex"):
            raise ConfigError(
                f"--report {self.page}: the report is a web page or a LaTeX document. End it in "
                ".html or .tex."
            )
        if self.mesh and Path(self.mesh).suffix.lower() not in _MESH_SUFFIXES:
            raise ConfigError(
                f"--save-mesh {self.mesh}: end the name in {' or '.join(_MESH_SUFFIXES)}, which "
                "hold any cell. `wgcli mesh` converts those."
            )

    def mesh_paths(self, runs: int) -> list[str]:
        """One for each run. Those of a sweep are numbered from 1."""
        if not self.mesh or runs == 1:
            return [self.mesh] if self.mesh else []
        stem, suffix = os.path.splitext(self.mesh)
        return [f"{stem}-{number}{suffix}" for number in range(1, runs + 1)]

    @property
    def page_figure(self) -> str | None:
        """The plot that a LaTeX document includes. Its name has only what LaTeX takes as it is."""
        if not self.page or Path(self.page).suffix.lower() != ".tex":
            return None
        stem = re.sub(r"[^A-Za-z0-9_-]", "-", Path(self.page).stem)
        return str(Path(self.page).with_name(f"{stem}-figure.pdf"))

    def paths(self, runs: int) -> list[str]:
        return [*filter(None, (self.plot, self.page, self.page_figure)), *self.mesh_paths(runs)]

    def check_axis(self, runs: list[Run]) -> None:
        if self.against:
            from wgcli.report.drawing.series import check_axis

            check_axis(runs, self.against)

    def check_room(self) -> None:
        for path in filter(None, (self.plot, self.page)):
            check_writable(path, _LEAST_FIGURE)

    def write(self, results: Results, sequences: list[MeshSequence], files: Destinations) -> None:
        """One that fails does not keep the others from being written."""

        def attempt(path: str, write: Callable[[str], None]) -> None:
            with files.of(path, results) as name:
                write(name)

        runs = results["runs"]
        with ExitStack() as stack:  # which calls them from last to first
            if self.page and (figure := self.page_figure):
                write = partial(_write_article, results, self.against, figure, files)
                stack.callback(attempt, self.page, write)
            elif self.page:
                stack.callback(attempt, self.page, partial(_write_page, results, sequences))
            for run, path in zip(runs[::-1], self.mesh_paths(len(runs))[::-1], strict=False):
                if run["levels"]:
                    stack.callback(attempt, path, partial(_write_last_mesh, run, sequences))
            if self.plot:
                from wgcli.report.drawing.plots import plot_errors

                stack.callback(
                    attempt, self.plot, partial(plot_errors, results, against=self.against)
                )


def _write_last_mesh(run: Run, sequences: list[MeshSequence], path: str) -> None:
    from wgcli.mesh.formats import write_mesh
    from wgcli.study.config.meshes.sources import MeshStore
    from wgcli.study.previews import source_of

    if not (source := source_of(run, len(run["levels"]) - 1, sequences)):
        raise ConfigError(
            f"--save-mesh {path}: {run['family']} has gone or changed since the study. Run this "
            "from the study's folder, with the same file."
        )
    write_mesh(MeshStore().take(source), path)


def _write_article(
    results: Results, against: str | None, figure: str, files: Destinations, path: str
) -> None:
    from wgcli.report.article import write_article

    with files.of(figure, results) as name:
        write_article(results, path, name, against)


def _write_page(results: Results, sequences: list[MeshSequence], path: str) -> None:
    from wgcli.report.drawing.pictures import mesh_thumbnail
    from wgcli.report.page import write_page
    from wgcli.study.previews import previews

    drawn = [(name, mesh_thumbnail(mesh, r)) for name, mesh, r in previews(results, sequences)]
    write_page(results, path, drawn)
