"""Paths as results hold them: from the working folder, so that they tell nothing of the machine."""

import os
from contextlib import suppress
from pathlib import Path

from wgcli.support.files import PathLike, descriptor

_DEEPEST = 100  # No real path has more folders, and the work grows as their square.


def relative_path(path: PathLike) -> str:
    """The path from the working folder that has the fewest "..".

    A symbolic link among its folders is resolved only if that saves one. A file keeps its own
    name, even if it is a link. So does an open descriptor, such as /dev/stdin.
    """
    given = Path(path)
    is_plain = not given.is_absolute() and os.pardir not in given.parts
    if is_plain or len(given.parts) > _DEEPEST or descriptor(path) is not None:
        return str(given)
    with suppress(OSError, ValueError):  # Windows has no path from one drive to another.
        whole = given.absolute()
        folders = list(reversed(whole.parents))
        if whole.is_dir():
            folders.append(whole)
        ways = [
            Path(os.path.relpath(os.path.realpath(folder)), whole.relative_to(folder))
            for folder in folders
        ]
        return str(min(ways, key=lambda way: way.parts.count(os.pardir)))
    return str(given)
