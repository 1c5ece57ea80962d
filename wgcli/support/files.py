"""Reading and writing whole files, with failures that name the file."""

import hashlib
import os
import stat
import sys
from contextlib import suppress
from pathlib import Path

from wgcli.errors import WgcliError
from wgcli.support.text import suggest

PathLike = str | os.PathLike[str]


def read_bytes(path: PathLike, error: type[WgcliError] = WgcliError) -> bytes:
    """The contents of a file, or of standard input for "-". Failures are raised as `error`."""
    if os.fspath(path) == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise error("Nothing is piped to standard input. Pipe a file in, or give its name.")
        return sys.stdin.buffer.read()
    try:
        return Path(path).read_bytes()
    except FileNotFoundError:
        raise error(f"{path}: no such file.{_similar_file(Path(path))}") from None
    except IsADirectoryError:
        raise error(f"{path} is a folder. Give the name of a file.") from None
    except (OSError, ValueError) as failure:
        raise error(f"{path} cannot be read: {_reason(failure)}.") from None


def file_hash(path: PathLike, error: type[WgcliError] = WgcliError) -> str:
    """The SHA-256 of a file, which may hold far more results than fit in memory."""
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as failure:
        raise error(f"{path} cannot be read: {_reason(failure)}.") from None


def check_writable(path: PathLike) -> None:
    """Refuse a path that cannot be written, before any work is spent on its contents."""
    if os.path.isdir(path):
        raise WgcliError(f"{path} is a folder. Give the name of a file to write.")
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise WgcliError(f"{path} cannot be written: it is read-only. Choose another name.")
    if _is_stream(path):
        return
    folder = os.path.dirname(os.path.realpath(path))
    if not os.path.isdir(folder):
        raise WgcliError(f"{path} cannot be written: there is no folder {folder}. Create it first.")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise WgcliError(f"{path} cannot be written: its folder is read-only. Choose another.")


def write_atomically(path: PathLike, data: bytes | str) -> None:
    """Write a file so that, whatever happens, it holds either its old or its new contents."""
    check_writable(path)
    contents = data.encode(errors="backslashreplace") if isinstance(data, str) else data
    try:
        if _is_stream(path):
            Path(path).write_bytes(contents)
        else:
            _replace(Path(os.path.realpath(path)), contents)
    except BrokenPipeError:
        raise
    except OSError as failure:
        raise WgcliError(f"{path} cannot be written: {_reason(failure)}.") from None


def _replace(target: Path, contents: bytes) -> None:
    draft = target.with_name(f".wgcli-{os.urandom(6).hex()}.part")
    try:
        with draft.open("xb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):
            draft.chmod(stat.S_IMODE(target.stat().st_mode))
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _is_stream(path: PathLike) -> bool:
    """Whether this is a device or a pipe, which must be written to and never replaced."""
    return os.path.exists(path) and not os.path.isfile(path)


def _similar_file(path: Path) -> str:
    try:
        return suggest(path.name, os.listdir(path.parent))
    except OSError:
        return ""


def _reason(failure: Exception) -> str:
    return (getattr(failure, "strerror", None) or str(failure)).lower()
