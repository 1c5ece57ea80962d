"""Where the files of a study go: under other names, while they would replace more with less."""

import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from itertools import count
from typing import Any

from wgcli.cli.contents import Contents, contents_of, contents_of_file
from wgcli.cli.declaration import Declaration, Output, has_contents
from wgcli.errors import ConfigError
from wgcli.study.results.schema import has_ended
from wgcli.support.files import encoded, is_stream, read_bytes, write_atomically


class Destinations:
    """The names under which a study's files are written.

    A finished study takes the names that were asked for. Any other drops no earlier level.
    """

    def __init__(self, declaration: Declaration, has_stopped: bool = False) -> None:
        """`has_stopped` says that the results were read from a file, and will not grow."""
        self._has_stopped = has_stopped
        self._written: dict[Output, Output] = {}  # The keys are those that were asked for.
        self._moved: dict[Output, Output] = {}  # The earlier files of these names went there.
        self._clash_of = cache(declaration.clash_of)
        self._earlier = cache(lambda output: contents_of_file(output.path, output.kind))

    def check_partial_names(self, outputs: list[Output]) -> None:
        """Refuse at once if the name that a rerun would write meanwhile belongs to another file."""
        for output in outputs:
            if output.exists and (clash := self._clash_of(output.partial(1))):
                raise ConfigError(
                    f"{output.path} is kept until this run has ended, and the new levels need "
                    f"another file meanwhile. But {clash}"
                )

    def save(self, asked: Output, results: Mapping[str, Any], data: bytes | str) -> None:
        with self.names_for(
            asked, results, lambda: contents_of(encoded(data), asked.kind)
        ) as chosen:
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
                _remove(each)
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
        if self._written.get(asked) == asked or not has_contents(str(asked.path)):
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

    def _is_spare(self, asked: Output, partial: Output, contents: Callable[[], Contents]) -> bool:
        """Whether the partial file holds nothing that the new contents lack."""
        if not partial.exists or self._written.get(asked) == partial:
            return True
        return self._earlier(partial).is_within(contents())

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


def _copy_mode(asked: Output, partial: Output) -> None:
    """Give a partial file the permissions of the file that was asked for."""
    with suppress(OSError):
        if partial != asked:
            shutil.copymode(str(asked.path), str(partial.path))


def _remove(output: Output) -> None:
    for path, _ in output.files():
        with suppress(OSError):
            os.remove(path)
