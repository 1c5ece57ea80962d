"""Reading and writing whole files, with failures that name the file."""

import errno
import hashlib
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from wgcli.errors import WgcliError
from wgcli.support.signals import signals_held
from wgcli.support.text import suggest

PathLike = str | os.PathLike[str]

STDOUT = 1  # This is the descriptor of standard output.
_DRAFT = ".wgcli-{}.part"
_MOST_LINKS = 40  # Linux follows so many symbolic links in a row.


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


def check_writable(path: PathLike, size: int = 1) -> None:
    """Refuse a path that cannot take `size` bytes, before any work is spent on its contents."""
    _check_place(path)
    target = Path(os.path.realpath(path))
    if not is_stream(path) and _takes_drafts(target):
        with writing(path), _draft(target, bytes(size)):
            pass


def _check_place(path: PathLike) -> None:
    with writing(path), suppress(FileNotFoundError, NotADirectoryError):
        os.stat(path)  # This refuses a name that is too long, and a circle of links.
    if (number := descriptor(path)) is not None:
        with writing(path):
            os.write(number, b"")
        return
    if os.path.isdir(path) or not os.path.basename(path):
        raise WgcliError(f"{path} is a folder. Give the name of a file to write.")
    if os.path.exists(path) and not os.access(path, os.W_OK):
        raise WgcliError(f"{path} cannot be written: it is read-only. Choose another name.")
    if is_stream(path):
        return
    folder = os.path.dirname(os.path.realpath(path))
    if not os.path.isdir(folder):
        raise WgcliError(f"{path} cannot be written: there is no folder {folder}. Create it first.")
    if not os.path.exists(path) and not os.access(folder, os.W_OK | os.X_OK):
        raise WgcliError(f"{path} cannot be written: its folder is read-only. Choose another.")


def encoded(data: bytes | str) -> bytes:
    return data.encode(errors="backslashreplace") if isinstance(data, str) else data


def write_atomically(path: PathLike, data: bytes | str) -> None:
    """Write a file so that it always holds either its old or its new contents.

    A file that cannot be replaced by another, such as a mount point, is written in place. Only a
    crash can then leave it half written.
    """
    _check_place(path)
    contents = encoded(data)
    if is_stream(path):
        append(path, contents)
        return
    target = Path(os.path.realpath(path))
    with writing(path), signals_held():
        if not (_takes_drafts(target) and _replace(target, contents)):
            _overwrite(target, contents)


def _takes_drafts(target: Path) -> bool:
    return os.access(target.parent, os.W_OK | os.X_OK)


def _replace(target: Path, contents: bytes) -> bool:
    """Put a new file in the target's place, and say whether that could be done."""
    with _draft(target, contents) as draft, suppress(OSError):
        if _can_stand_for(draft, target):
            draft.replace(target)
            return True
    return False


def _overwrite(target: Path, contents: bytes) -> None:
    """Write a file in place. It grows first, so that a full disk leaves its old contents whole."""
    size = target.stat().st_size if target.exists() else 0
    try:
        with target.open("ab") as file:
            file.write(contents[size:])
    except OSError:
        os.truncate(target, size)
        raise
    with target.open("r+b") as file:
        file.write(contents)
        file.truncate()


def append(path: PathLike, contents: bytes) -> None:
    """Add to a stream, or to a file, which is then seen onto the disk."""
    number = descriptor(path)
    if number == STDOUT:
        # The command line keeps its results on another descriptor than libraries write to.
        with suppress(AttributeError, OSError):
            sys.stdout.flush()
            number = sys.stdout.fileno()
    target = path if number is None else number
    with writing(path), open(target, "ab", closefd=number is None) as file:
        file.write(contents)
        file.flush()
        if not is_stream(path):
            os.fsync(file.fileno())


@contextmanager
def writing(path: PathLike) -> Iterator[None]:
    """Turn the system's refusal into a message, unless a pipe's reader has merely gone away."""
    try:
        yield
    except BrokenPipeError:
        raise
    except (OSError, ValueError) as failure:
        full = getattr(failure, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Make room, or choose another place." if full else "Choose another name."
        raise WgcliError(f"{path} cannot be written: {_reason(failure)}. {remedy}") from None


@contextmanager
def _draft(target: Path, contents: bytes) -> Iterator[Path]:
    """A file beside the target with these contents, which is gone after the block."""
    draft = target.with_name(_DRAFT.format(os.urandom(6).hex()))
    try:
        with draft.open("xb") as file:
            with suppress(OSError):  # Some network file systems have no locks.
                _lock(file.fileno())
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def remove_abandoned_drafts(folder: PathLike) -> None:
    """Delete the drafts of a process that was killed as it wrote. Live ones are locked."""
    for draft in Path(folder).glob(_DRAFT.format("[0-9a-f]" * 12)):
        with suppress(OSError):
            with draft.open("r+b") as file:
                _lock(file.fileno())
            draft.unlink()


def _lock(number: int) -> None:
    """Lock an open file until it is closed. Windows needs none, as it deletes no open file."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(number, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _can_stand_for(draft: Path, target: Path) -> bool:
    """Give the draft the target's owner and mode. It cannot take over the target's hard links."""
    if not target.exists():
        return True
    old, new = target.stat(), draft.stat()
    if (old.st_uid, old.st_gid) != (new.st_uid, new.st_gid):
        try:
            os.chown(draft, old.st_uid, old.st_gid)
        except OSError:
            return False
    with suppress(OSError):
        draft.chmod(stat.S_IMODE(old.st_mode))
    return old.st_nlink <= 1


def is_stream(path: PathLike) -> bool:
    """Whether this is a device, a pipe or an open descriptor: written once, and never replaced."""
    return descriptor(path) is not None or (os.path.exists(path) and not os.path.isfile(path))


def descriptor(path: PathLike) -> int | None:
    """The open file that a name such as /dev/stdout or /dev/fd/3 stands for, also through links."""
    name, folders = os.fspath(path), ("/dev/fd", f"/proc/{os.getpid()}/fd")
    with suppress(OSError, ValueError):
        for _ in range(_MOST_LINKS):
            folder, last = os.path.split(name)
            if last.isdecimal() and len(last) < 10 and os.path.realpath(folder) in folders:
                return int(last)
            name = os.path.join(folder, os.readlink(name))
    return None


def _similar_file(path: Path) -> str:
    try:
        return suggest(path.name, os.listdir(path.parent))
    except OSError:
        return ""


def _reason(failure: Exception) -> str:
    return (getattr(failure, "strerror", None) or str(failure)).lower()
