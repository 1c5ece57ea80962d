"""A file of finished levels, so that a study that was stopped need not start again.

Each line is {"wgcli_resume": 1, "key": ..., "level": ...}. The key is a hash of the version and
of all that the level depends on.
"""

import codecs
import hashlib
import json
import os
import warnings
from typing import Any

from wgcli.errors import ConfigError, WgcliError, WgcliWarning
from wgcli.findings import Finding
from wgcli.study.config import Plan
from wgcli.study.results import Level
from wgcli.study.results.saved import is_level
from wgcli.study.sources import Source
from wgcli.support.files import PathLike, append, check_writable, is_stream, read_bytes
from wgcli.version import __version__

FORMAT = 1  # This is the version of the file's format.
_MARK = "wgcli_resume"


def level_key(plan: Plan, source: Source) -> str:
    inputs = [__version__, source.identity(), vars(plan.method), plan.settings.describe()]
    inputs.append(finest.identity() if (finest := plan.finest) else bool(plan.withheld))
    inputs += [plan.sequence.adapt.fraction] if plan.sequence.adapt else []
    # Keys are not sorted, since the first piece of a piecewise value that matches wins.
    return hashlib.sha256(json.dumps(inputs).encode()).hexdigest()


class ResumeFile:
    def __init__(self, path: PathLike) -> None:
        check_writable(path)
        self.path = path
        is_file = os.path.exists(path) and not is_stream(path)
        data = read_bytes(path, ConfigError) if is_file else b""
        lines = [line for line in data.splitlines() if line.strip()]
        records = [_parse(line) for line in lines]
        self._levels = {record["key"]: record["level"] for record in records if _usable(record)}
        if not _is_resume_file(data):
            raise ConfigError(
                f"{path} was not written by --resume, and is left as it is. Choose another name."
            )
        self._mid_line = bool(data) and not data.endswith(b"\n")
        self._unstored: list[str] = []
        self._damaged = sum(record is None for record in records)

    @property
    def warnings(self) -> list[Finding]:
        if not self._damaged:
            return []
        statement = f"incomplete lines were passed over ({self._damaged})."
        return [Finding("resume-damaged", self.path, statement)]

    def get(self, key: str) -> Level | None:
        level = self._levels.get(key)
        return level.copy() if level else None

    def add(self, key: str, level: Level) -> None:
        """Append a level, and see it onto the disk. If that fails, the next call tries again."""
        self._unstored.append(json.dumps({_MARK: FORMAT, "key": key, "level": level}) + "\n")
        try:
            while self._unstored:
                line = ("\n" if self._mid_line else "") + self._unstored[0]
                self._mid_line = True
                append(self.path, line.encode())
                self._mid_line = False
                self._unstored.pop(0)
        except WgcliError as error:
            text = f"{error} The study goes on, but may have to solve its levels again if it stops."
            warnings.warn(Finding("resume-not-saved", "", text), WgcliWarning, stacklevel=1)


def _is_resume_file(data: bytes) -> bool:
    """Whether --resume wrote this. It may be empty, or a crash may have left it cut or zeroed."""
    start = f'{{"{_MARK}"'.encode()
    text = data.removeprefix(codecs.BOM_UTF8).replace(b"\0", b"").strip()
    return start.startswith(text) or any(line.startswith(start) for line in text.splitlines())


def _parse(line: bytes) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None


def _usable(record: Any) -> bool:
    return (
        isinstance(record, dict)
        and record.get(_MARK) == FORMAT
        and isinstance(record.get("key"), str)
        and is_level(record.get("level"))
    )
