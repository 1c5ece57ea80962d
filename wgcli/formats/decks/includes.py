"""Decks that insert the text of other files."""

import os
import re
from collections.abc import Callable

from wgcli.errors import MeshError
from wgcli.formats.parsing.compression import Allowance
from wgcli.formats.parsing.mesh_file import MeshFile

_DEEPEST = 20  # includes within includes; Abaqus allows 5 and Nastran 10
_LEAST_COST = 1 << 12  # bytes that each inclusion counts for, which bounds their number too


def with_includes(
    file: MeshFile,
    pattern: re.Pattern[bytes],
    rewrite: Callable[[re.Match[bytes]], tuple[bytes, str]],
) -> bytes:
    """The text, with each match replaced by what `rewrite` keeps and by the file it names."""
    texts: dict[str, tuple[MeshFile, bytes]] = {}
    allowance = Allowance(len(file.data))

    def expand(within: MeshFile, text: bytes, depth: int) -> bytes:
        def insert(match: re.Match[bytes]) -> bytes:
            kept, name = rewrite(match)
            if depth == _DEEPEST:
                raise MeshError(f"its include {name} includes itself. Remove that line.")
            # The codes look from the job's folder; exporters also from the including file's.
            paths = [folder / name.replace("\\", "/") for folder in (file.folder, within.folder)]
            path = file.first_of(*paths)
            if (key := os.path.normpath(path)) not in texts:
                opened = file.open(path, "include")
                texts[key] = opened, opened.text
                allowance.left += len(opened.data)
            allowance.spend(len(texts[key][1]) + _LEAST_COST)
            return b"\n".join([kept, expand(*texts[key], depth + 1)]).strip(b"\n")

        return pattern.sub(insert, text)

    return expand(file, file.text, 0)
