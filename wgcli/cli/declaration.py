"""A command declares what it reads and what it writes, and a clash is refused before any work."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass

from wgcli.cli.kinds import FileKind, kind_of
from wgcli.errors import ConfigError
from wgcli.support.files import check_writable, is_stream, remove_abandoned_drafts

_TAKEN = "{} is already read or written here. Choose another name."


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
        return any(has_contents(path) for path, _ in self.files())

    def partial(self, number: int) -> Output:
        """The output of an unfinished study: o.partial.json, o.partial-2.json and so on."""
        tag = ".partial" if number == 1 else f".partial-{number}"
        path, figure = (
            tag.join(os.path.splitext(name)) if name else None for name in (self.path, self.figure)
        )
        return Output(path, self.kind, figure)


class Declaration:
    """The files of one command. Inputs may be added as they are found, up to the first write."""

    def __init__(self) -> None:
        self._read: set[object] = set()
        self._written: dict[object, str] = {}

    def reads(self, paths: Iterable[str | None]) -> None:
        for identity in map(_identity, filter(None, paths)):
            self._read.add(identity)
            if identity in self._written:
                raise ConfigError(_TAKEN.format(self._written[identity]))

    def writes(self, outputs: Iterable[Output]) -> None:
        for path, kind in (file for output in outputs for file in output.files()):
            check_writable(path)
            if not is_stream(path):
                if clash := self._clash(path, kind):
                    raise ConfigError(clash)
                self._written[_identity(path)] = path
        for folder in {os.path.dirname(os.path.realpath(p)) for p in self._written.values()}:
            remove_abandoned_drafts(folder)

    def clash_of(self, output: Output) -> str:
        """The reason why a further output could not be declared, or "" if it could."""
        return next(filter(None, (self._clash(*file) for file in output.files())), "")

    def _clash(self, path: str, kind: FileKind) -> str:
        if (identity := _identity(path)) in self._read or identity in self._written:
            return _TAKEN.format(path)
        # A resume file is only added to, and `ResumeFile` judges what it holds.
        if kind is FileKind.RESUME or not has_contents(path):
            return ""
        if kind.may_replace(held := kind_of(path)):
            return ""
        return (
            f"{path} holds {held.value if held else 'something that is not as wgcli writes it'}, "
            f"and is not replaced by {kind.value}. Choose another name, or move that file away."
        )


def has_contents(path: str) -> bool:
    return not is_stream(path) and os.path.isfile(path) and os.path.getsize(path) > 0


def _identity(path: str) -> object:
    """A value that all names of a file share, as does "-" if the shell has opened it as input."""
    with suppress(OSError, ValueError, AttributeError):
        found = os.stat(sys.stdin.fileno() if path == "-" else path)
        if found.st_ino:
            return found.st_dev, found.st_ino
    return os.path.realpath(path.replace("\0", ""))
