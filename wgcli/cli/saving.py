"""Which files a command may write, so that no output costs the user another file.

A command declares what it reads and what it writes, and a clash is refused before any work. The
files of a study go under other names while they would replace more levels with fewer.
"""

from __future__ import annotations

import csv
import json
import mmap
import os
import re
import shutil
import sys
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from enum import Enum
from functools import cache, partial
from itertools import count
from typing import Any

from wgcli.errors import ConfigError, WgcliError
from wgcli.study.results.saved import read_results
from wgcli.study.results.schema import Level, has_ended, numbers_in
from wgcli.support import files
from wgcli.support.files import is_stream, read_bytes, write_atomically

_TAKEN = "{} is already read or written here. Choose another name."

# Tables give h and the errors with a power of ten, in plain text or in LaTeX.
_SCIENTIFIC = rb"\b\d(?:\.\d+)?(?:e[-+]\d\d+\b|\{\\times\}10\^\{-?\d+\})"
# An integral has more decimals than a rate or a time. The one that follows a colon is extrapolated,
# and belongs to no level.
_INTEGRAL = rb"(?<!: )(?<!: -)-?\b\d+\.\d{5,}\b"
_FIGURE = _SCIENTIFIC + b"|" + _INTEGRAL
_PLOTTED = rb"wgcli plotted: ([^<()\0]*?);"  # This stands in a plot's metadata.


class FileKind(Enum):
    """A kind of file. Its value is how a message names it."""

    STUDY = "the results of a study"
    ONE_MESH = "the results on one mesh"
    MESH = "a mesh"
    SOLUTION = "a solution"
    SERIES = "a series of solutions"
    PICTURE = "a picture"
    REPORT = "a report"
    RESUME = "the levels of --resume"


_JSON_RESULTS = rb'\s*\{.*?"schema"\s*:'
_METHOD_COLUMNS = (
    rb"k,q,r,scheme,(?:name,)?(?:stabilization,)?(?:load,)?(?:pressure_degree,)?(?:file,)?mesh,"
)
_VTU = rb'<\?xml version="1.0" encoding="UTF-8"\?>\s+<VTKFile type="UnstructuredGrid"[^>]*>\s+'
_SERIES = (
    rb'<\?xml version="1.0" encoding="UTF-8"\?>\s+<VTKFile type="Collection" version="0.1">\s+'
    rb'<Collection>\s+<DataSet timestep="0" file='
)
# The title of a table, which may be wrapped, names the method or says that it compares several.
_TITLE = rb"(?=[^\n]*?(?:\n  [^\n]*?)*?(?:[kqr] = |Errors|Summary))[^\n]*\n(?:  [^\n]*\n)*"
_NO_HEADING = rb"(?!.*\n#)"  # A user has added one, if a Markdown table has become a document.
# Only floats and their remarks follow, so a paper that has grown out of our LaTeX is not ours.
_FLOAT = rb"\\begin\{(table|figure)\}(?>.*?\\end\{\1\})"
_FLOATS = rb"(?:(?:" + _FLOAT + rb"|\\par\{\\footnotesize[^\n]*|\\clearpage)\s*)*+"
_TABLES = rb"% Needs \\usepackage\{booktabs\}\s+"
_ARTICLE = (
    rb"\\documentclass\{article\}\s+\\usepackage\{booktabs\}\s+\\usepackage\{graphicx\}\s+"
    rb"\\begin\{document\}\s+\\section\{Numerical results\}\s+\{\\sloppy\s+"
    rb"(?:(?:We solve|On|Between|All other|The|Here,?|Rates) [^\n]*\n)+"
    rb"All (?:else )?was (?:computed|typeset) with wgcli "
    rb"[^\s\\]+(?: and [^\s\\]+)*\\par\}\s+"
)

# A file of each kind begins like this. The first pattern that matches counts.
_BEGINNINGS = [
    (FileKind.RESUME, rb'\{"wgcli_resume"'),
    (FileKind.MESH, rb'\{"version":1,"points":'),
    (FileKind.MESH, rb"\$MeshFormat\s+2\.2 0 8\s(?!.*\$\w*Data\s)"),
    # wgcli puts all nodes into one block, where Gmsh has a block for each entity.
    (FileKind.MESH, rb"\$MeshFormat\s+4\.1 0 8\s.*?\$Nodes\s+1 (\d+) 1 \1\s(?!.*\$\w*Data\s)"),
    (FileKind.MESH, rb"OFF\s+\d+ \d+ \d+\s"),
    (FileKind.SOLUTION, _VTU + rb"""(?>.*?<DataArray [^>]*?Name=["'])(?:u"|uncertain: )"""),
    (FileKind.MESH, _VTU),
    (FileKind.SERIES, _SERIES),
    # Users draw with Matplotlib too. Unlike its defaults, wgcli's PNG has 300 dots an inch (0x2e23
    # a metre), and its PDF and SVG have no date.
    (FileKind.PICTURE, rb"\x89PNG.{,200}?tEXtSoftware\0Matplotlib(?>.*?pHYs)\0\0\x2e\x23"),
    (FileKind.PICTURE, rb"%PDF-1\.4\n%\xac\xdc \xab\xba\n(?!.*/CreationDate)"),
    (FileKind.PICTURE, rb"<\?xml(?!.*<dc:date>).{,1000}?<svg .*?<dc:title>Matplotlib v"),
    (FileKind.REPORT, rb"<!DOCTYPE html>.{,500}?<title>Convergence study: "),
    (FileKind.REPORT, _ARTICLE + _FLOATS + rb"\\end\{document\}\s*\Z"),
    (FileKind.STUDY, rb"family," + _METHOD_COLUMNS),
    (FileKind.ONE_MESH, _METHOD_COLUMNS + rb"|schema,mesh,dim,"),
    (FileKind.ONE_MESH, _TABLES + rb"(?=.*?\nquantity & value )" + _FLOATS + rb"\Z"),
    (FileKind.STUDY, _TABLES + _FLOATS + rb"\Z"),
    (FileKind.ONE_MESH, _TITLE + rb"\s*\| quantity +\| value " + _NO_HEADING),
    (FileKind.STUDY, _TITLE + rb"\s*\|[^\n]*\n\| -[-: |]+\s" + _NO_HEADING),
    (FileKind.ONE_MESH, _TITLE + rb"quantity +value\s+---"),
    (FileKind.STUDY, _TITLE + rb"[^\n]*\n-+(?:  -+)+\r?\n"),
]


def kind_of(path: str) -> FileKind | None:
    """The kind of a file that is not empty; None unless it is as wgcli writes such files."""
    try:
        with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            for kind, beginning in _BEGINNINGS:
                if re.match(beginning, data, re.DOTALL):
                    return kind
            if not re.match(_JSON_RESULTS, data, re.DOTALL):
                return None
        return FileKind.STUDY if "runs" in read_results(path) else FileKind.ONE_MESH
    except (OSError, WgcliError):
        return None


@dataclass(frozen=True)
class Output:
    """A file to be written, if its option was given."""

    path: str | None
    kind: FileKind
    figure: str | None = None  # This picture is included by the file, and goes wherever it goes.

    def files(self) -> Iterator[tuple[str, FileKind]]:
        for path, kind in ((self.path, self.kind), (self.figure, FileKind.PICTURE)):
            if path and path != "-":
                yield path, kind

    @property
    def exists(self) -> bool:
        """Whether writing this output would replace something."""
        return any(_has_contents(path) for path, _ in self.files())

    def partial(self, number: int) -> Output:
        """The output of an unfinished study: o.partial.json, o.partial-2.json and so on."""
        tag = ".partial" if number == 1 else f".partial-{number}"
        path, figure = (
            tag.join(os.path.splitext(name)) if name else None for name in (self.path, self.figure)
        )
        return Output(path, self.kind, figure)


class Declaration:
    """The files of one command. Inputs may be added as they are found, up to the first write."""

    def __init__(self, inputs: Iterable[str | None] = (), outputs: Iterable[Output] = ()) -> None:
        self._read: set[object] = set()
        self._declared: dict[object, str] = {}
        self.reads(inputs)
        self.writes(outputs)

    def reads(self, paths: Iterable[str | None]) -> None:
        for identity in map(identity_of, filter(None, paths)):
            self._read.add(identity)
            if identity in self._declared:
                raise ConfigError(_TAKEN.format(self._declared[identity]))

    def writes(self, outputs: Iterable[Output]) -> None:
        for path, kind in (file for output in outputs for file in output.files()):
            files.check_writable(path)
            if not is_stream(path):
                if clash := self._clash(path, kind):
                    raise ConfigError(clash)
                self._declared[identity_of(path)] = path
        for folder in {os.path.dirname(os.path.realpath(p)) for p in self._declared.values()}:
            files.remove_abandoned_drafts(folder)

    def clash_of(self, output: Output) -> str:
        """The reason why a further output could not be declared, or "" if it could."""
        return next(filter(None, (self._clash(*file) for file in output.files())), "")

    def _clash(self, path: str, kind: FileKind) -> str:
        if (identity := identity_of(path)) in self._read or identity in self._declared:
            return _TAKEN.format(path)
        # A resume file is only added to, and `ResumeFile` judges what it holds.
        if kind is FileKind.RESUME or not _has_contents(path):
            return ""
        held = kind_of(path)
        # A whole study may replace a single solve too.
        if held is kind or (held, kind) == (FileKind.ONE_MESH, FileKind.STUDY):
            return ""
        return (
            f"{path} holds {held.value if held else 'something that is not as wgcli writes it'}, "
            f"and is not replaced by {kind.value}. Choose another name, or move that file away."
        )


def _has_contents(path: str) -> bool:
    return not is_stream(path) and os.path.isfile(path) and os.path.getsize(path) > 0


def identity_of(path: str) -> object:
    """A value that all names of a file share, as does "-" if the shell has opened it as input."""
    with suppress(OSError, ValueError, AttributeError):
        found = os.stat(sys.stdin.fileno() if path == "-" else path)
        if found.st_ino:
            return found.st_dev, found.st_ino
    return os.path.realpath(path.replace("\0", ""))


@dataclass(frozen=True)
class Contents:
    """The levels in a file. With none, the file is unknown and counts as more than any other.

    A level is known by its figures, which are the same whenever one study runs, and in no other.
    """

    levels: Counter[Hashable] = field(default_factory=Counter)
    size: int = 0  # It compares two files of one format that hold different studies.
    was_stopped: bool = False  # The file says that its study did not end, which only JSON can.

    def is_within(self, other: Contents) -> bool:
        return bool(self.levels) and self.levels <= other.levels

    def is_no_larger_than(self, other: Contents) -> bool:
        return bool(self.levels) and self.size <= other.size


def _contents_of_file(path: str, kind: FileKind) -> Contents:
    with suppress(WgcliError, ValueError, LookupError, TypeError, csv.Error):
        if kind is not FileKind.MESH:
            return contents_of(read_bytes(path), kind)
        from wgcli.formats import read_mesh

        mesh = read_mesh(path)
        return Contents(Counter([_mesh_key(mesh.n_cells, mesh.h)]), mesh.n_cells)
    return Contents()


def contents_of_last_mesh(levels: list[Level]) -> Contents:
    """The contents of a run's last mesh, which stands for all that the run has gone through."""
    meshes = Counter(_mesh_key(level["cells"], level["h"]) for level in levels)
    return Contents(meshes, levels[-1]["cells"])


def contents_of(text: bytes | str, kind: FileKind) -> Contents:
    data = files.encoded(text)
    if kind is FileKind.PICTURE:
        return _of_figures(b"".join(re.findall(_PLOTTED, data)))
    if re.match(rb'\{"schema": 1, "family"', data):
        return _of_records(map(json.loads, data.splitlines()))
    if re.match(rb"\s*\{", data):
        study = json.loads(data)
        records = (run | level for run in study["runs"] for level in run["levels"])
        return _of_records(records, not has_ended(study))
    if data.startswith(b"family,"):
        return _of_records(csv.DictReader(data.decode().splitlines()))
    return _of_figures(data)


def _of_records(records: Iterable[Mapping[str, Any]], was_stopped: bool = False) -> Contents:
    levels = Counter(map(_level_key, records))
    return Contents(levels, levels.total(), was_stopped)


def _of_figures(text: bytes) -> Contents:
    figures: set[Hashable] = set(re.findall(_FIGURE, text))
    return Contents(Counter(figures), len(figures))


def _level_key(record: Mapping[str, Any]) -> Hashable:
    """The mesh, the method, and the solution in digits that round-off does not reach."""
    # CSV has a column such as min_u1 for each component of a vector.
    names = sorted(name for name in record if re.fullmatch(r"(min|max|integral)(_u\d+)?", name))
    values = [float(x) for x in numbers_in(record[name] for name in names) if x not in (None, "")]
    if not values:  # An imported level is known by all its figures.
        return repr({name: value for name, value in record.items() if name != "levels"})
    scale = max(map(abs, values)) or 1.0
    solution = f"{scale:.6e}", *(round(value / scale, 6) for value in values)
    method = (str(record[name]) for name in ("mesh", "k", "q", "r", "scheme"))
    return *method, str(record.get("dt") or ""), solution


def _mesh_key(cells: int, h: float) -> Hashable:
    return cells, f"{h:.6e}"


class Destinations(Declaration):
    """The names under which a study's files are written.

    A finished study takes the names that were asked for. Any other drops no earlier level.
    """

    def __init__(self, has_stopped: bool = False) -> None:
        """`has_stopped` says that the results were read from a file, and will not grow."""
        super().__init__()
        self._has_stopped = has_stopped
        self._written: dict[Output, Output] = {}  # The keys are those that were asked for.
        self._moved: dict[Output, Output] = {}  # The earlier files of these names went there.
        self._clash_of = cache(self.clash_of)
        self._earlier = cache(lambda output: _contents_of_file(output.path, output.kind))

    def check_partial_names(self, outputs: list[Output]) -> None:
        """Refuse at once if the name that a rerun would write meanwhile belongs to another file."""
        for output in outputs:
            if output.exists and (clash := self._clash_of(output.partial(1))):
                raise ConfigError(
                    f"{output.path} is kept until this run has ended, and the new levels need "
                    f"another file meanwhile. But {clash}"
                )

    def save(self, asked: Output, results: Mapping[str, Any], data: bytes | str) -> None:
        contents = partial(contents_of, data, asked.kind)
        with self.names_for(asked, results, contents) as chosen:
            write_atomically(str(chosen.path), data)

    @contextmanager
    def names_for(
        self, asked: Output, results: Mapping[str, Any], contents: Callable[[], Contents]
    ) -> Iterator[Output]:
        """The names under which the block is to write a file that will have these contents."""
        contents = cache(contents)
        takes_its_name = self._takes_its_name(asked, results, contents)
        partials = [] if is_stream(str(asked.path)) else list(self._partials(asked))
        if takes_its_name:
            chosen = asked
        else:
            chosen = next(each for each in partials if self._is_spare(asked, each, contents))
        yield chosen
        _copy_mode(asked, chosen)
        for each in partials:
            if each != chosen and each.exists and self._is_spare(asked, each, contents):
                for path, _ in each.files():
                    with suppress(OSError):
                        os.remove(path)
        self._written[asked] = chosen

    def summary(self) -> str:
        """Sentences on what was written where."""
        saved = [path for output in self._written.values() for path, _ in output.files()]
        kept = [str(asked.path) for asked, chosen in self._written.items() if asked != chosen]
        parts = {
            "Saved": saved,
            "Left with its earlier results": kept,
            "The levels of a stopped study went to": [str(to.path) for to in self._moved.values()],
        }
        return " ".join(f"{text}: {', '.join(names)}." for text, names in parts.items() if names)

    @property
    def has_other_names(self) -> bool:
        return bool(self._moved) or any(asked != to for asked, to in self._written.items())

    def _takes_its_name(
        self, asked: Output, results: Mapping[str, Any], contents: Callable[[], Contents]
    ) -> bool:
        if self._written.get(asked) == asked or not _has_contents(str(asked.path)):
            return True
        earlier = self._earlier(asked)
        if not (self._has_stopped or has_ended(results)):
            return earlier.was_stopped and earlier.is_within(contents())
        if not is_finished(results) and not earlier.is_no_larger_than(contents()):
            return False
        if earlier.was_stopped and not earlier.is_within(contents()) and asked not in self._moved:
            self._move_aside(asked)
        return True

    def _partials(self, asked: Output) -> Iterator[Output]:
        """The names for an unfinished study that are in use, and then the first that is not."""
        for number in count(1):
            if not self._clash_of(each := asked.partial(number)):
                yield each
                if not each.exists and not asked.partial(number + 1).exists:
                    return

    def _is_spare(self, asked: Output, other: Output, contents: Callable[[], Contents]) -> bool:
        """Whether the other file holds nothing that the new contents lack."""
        if not other.exists or self._written.get(asked) == other:
            return True
        return self._earlier(other).is_within(contents())

    def _move_aside(self, asked: Output) -> None:
        """Give the levels of a stopped study the name that such levels have beside a whole one."""
        *_, free = self._partials(asked)
        write_atomically(str(free.path), read_bytes(str(asked.path)))
        _copy_mode(asked, free)
        self._moved[asked] = free
        self._earlier.cache_clear()


def is_finished(results: Mapping[str, Any]) -> bool:
    """Whether every run has all the levels that were asked for."""
    return all(run["status"] == "done" for run in results["runs"])


def _copy_mode(asked: Output, other: Output) -> None:
    """Give a partial file the permissions of the file that was asked for."""
    with suppress(OSError):
        if other != asked:
            shutil.copymode(str(asked.path), str(other.path))
