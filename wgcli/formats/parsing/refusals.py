"""The ways in which a reader refuses a file."""

from collections.abc import Iterator
from contextlib import contextmanager

from wgcli.errors import MeshError

DAMAGED = "The file is damaged; export or copy it again."
SAVE_AS = "Convert the mesh to VTU or Gmsh, with the code that wrote it or with ParaView."


def truncated(what: str) -> MeshError:
    return MeshError(
        f"there is too little data for {what}. The file is truncated, or a count in it is wrong; "
        "export or copy it again."
    )


def damaged(finding: str) -> MeshError:
    return MeshError(f"{finding}. {DAMAGED}")


def surplus(what: str) -> MeshError:
    return damaged(f"there is more data in {what} than its count announces")


def bad_index(cell: int, listed: str, reason: str) -> MeshError:
    """The error for a cell that lists a point or a face that the file does not have."""
    return MeshError(
        f"cell {cell} (as the file numbers it) lists {listed}, which is out of range: {reason}"
    )


def unreadable(feature: str, remedy: str = SAVE_AS) -> MeshError:
    """The error for a sound file that holds something unknown that could change the cells."""
    return MeshError(f"it holds {feature}, which wgcli cannot read. {remedy}")


def quoted(word: bytes | str) -> str:
    """A piece of a file, made short and printable for a message."""
    return repr((word.decode(errors="replace") if isinstance(word, bytes) else word)[:40])


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Put the place ahead of any refusal."""
    try:
        yield
    except MeshError as error:
        raise MeshError(f"{place}: {error}") from None
