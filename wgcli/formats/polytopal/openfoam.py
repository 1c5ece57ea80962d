"""OpenFOAM's polyMesh: patches and face zones are groups, and cell zones are regions."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from wgcli.errors import MeshError
from wgcli.formats.parsing.listing import Listing
from wgcli.formats.parsing.mesh_file import MeshFile, blaming, stored_as
from wgcli.formats.parsing.scanning import damaged
from wgcli.formats.polytopal.foam_files import Entries, FoamFile
from wgcli.mesh.primitives.rows import distinct, group_values, set_keys
from wgcli.mesh.raw import RawMesh
from wgcli.numerics.arrays import Ints, Ragged
from wgcli.support.text import plural

T = TypeVar("T")

# Any other type is a constraint, as empty, wedge, symmetry, cyclic, processor and overset are.
_ORDINARY = re.compile(r".*(patch|wall)|mapped.*", re.IGNORECASE)
_ONE_PART = (
    "Warning: The mesh is one processor's part of a decomposed case. To solve on the whole, name "
    "the case's own constant/polyMesh."
)


def is_foam_folder(folder: Path) -> bool:
    names = ("faces", "owner", "polyMesh", "constant")
    return any(stored_as(folder / name) or (folder / name).is_dir() for name in names)


def _mesh_folder(file: MeshFile) -> Path | None:
    """The folder itself, or the polyMesh of the `constant` or the case that it is."""
    folders = (file.folder, file.folder / "polyMesh", file.folder / "constant" / "polyMesh")
    path = file.first_of(*(folder / name for folder in folders for name in ("faces", "owner")))
    return path.parent if not file.reaches(path) or stored_as(path) else None


def read_openfoam(file: MeshFile) -> RawMesh:
    if (folder := _mesh_folder(file)) is None:
        raise MeshError(
            "no OpenFOAM polyMesh is there. Name the folder with 'points', 'faces' and 'owner'; "
            "make one with blockMesh, or from a decomposed case with reconstructParMesh."
        )

    def read(name: str, part: Callable[[FoamFile], T]) -> T:
        data = file.open(folder / name, "polyMesh file").data
        with blaming(f"its file {name}"):
            return part(FoamFile(data))

    def sets(name: str) -> list[tuple[str, Entries]]:
        listed = name == "boundary" or stored_as(folder / name)
        return read(name, lambda foam: list(foam.dictionaries())) if listed else []

    points, faces = read("points", FoamFile.vectors), read("faces", FoamFile.faces)
    owner, neighbour = read("owner", FoamFile.labels), read("neighbour", FoamFile.labels)
    neighbour = neighbour[: np.count_nonzero(neighbour != -1)]  # early versions pad it
    listing = Listing()
    cells = _add_cells(listing, faces, owner, neighbour)
    boundary = sets("boundary")
    patches = [(name, _patch_faces(name, patch, len(owner))) for name, patch in boundary]
    if len(neighbour) + sum(len(rows) for _, rows in patches) != len(owner):
        raise damaged("its neighbours and patches do not add up to its faces")
    zones = [(name, _zone(name, zone, "face", len(owner))) for name, zone in sets("faceZones")]
    for kind, named in (("patch", patches), ("zone", zones)):
        for name, rows in named:
            listing.name(name, listing.add_polygons(faces.take(rows)), kind)
    for name, zone in sets("cellZones"):
        listing.name(name, cells[_zone(name, zone, "cell", len(cells))])
    outer_faces = faces.take(np.arange(len(neighbour), len(owner)))
    listing.notices += _notices(file.folder, folder, outer_faces)
    if any(name.startswith("procBoundary") for name, _ in patches):
        listing.notices.append(_ONE_PART)
    raw = listing.mesh(points)
    types = {name: str(patch.get("type", "patch")).strip('"') for name, patch in boundary}
    typed = [name for name, rows in patches if len(rows) and not _ORDINARY.fullmatch(types[name])]
    # A patch goes by "patch:name" if a face zone has its name too.
    groups = {name: name if name in raw.groups else f"patch:{name}" for name in typed}
    return replace(raw, patch_types={groups[name]: types[name] for name in typed})


def _add_cells(listing: Listing, faces: Ragged, owner: Ints, neighbour: Ints) -> Ints:
    """A face's normal points out of its owner and into its neighbour."""
    cells = np.append(owner, neighbour)
    if not len(neighbour) <= len(owner) <= len(faces) or not cells.min(initial=0) >= 0:
        raise damaged("its owners and neighbours do not fit its faces")
    if cells.max(initial=0) >= len(cells):
        raise damaged("an owner or neighbour is out of range")
    uses = group_values(cells, np.arange(len(cells)), int(cells.max()) + 1)
    inward = uses.values >= len(owner)
    listed = Ragged(uses.values - len(owner) * inward, uses.offsets)
    return listing.add_polyhedra(faces, listed, inward=inward)


def _patch_faces(name: str, patch: Entries, n_faces: int) -> Ints:
    start, count = (str(patch.get(key)) for key in ("startFace", "nFaces"))
    if not all(n.isascii() and n.isdigit() and len(n) < len(str(2**63)) for n in (start, count)):
        raise damaged(f"its patch {name!r} has no startFace or no nFaces")
    if int(count) and int(start) + int(count) > n_faces:
        raise damaged(f"its patch {name!r} has faces that are out of range")
    return int(start) + np.arange(int(count))


def _zone(name: str, zone: Entries, noun: str, count: int) -> Ints:
    rows = zone.get(f"{noun}Labels")
    if not isinstance(rows, np.ndarray) or ((rows < 0) | (rows >= count)).any():
        raise damaged(f"its zone {name!r} has no {noun}Labels, or some that are out of range")
    return rows


def _notices(named: Path, folder: Path, boundary: Ragged) -> list[str]:
    notices = []
    keys = set_keys(boundary)
    if baffles := len(keys) - len(distinct(keys)):
        notices.append(
            f"Warning: Joined the cells on either side of {plural(baffles, 'baffle face')}. To "
            "keep a wall there, give its sides points of their own and pass --no-merge-points."
        )
    others = (path for path in sorted(named.glob("*/polyMesh")) if path != folder)
    if folder.parent.parent == named and (other := next(others, None)):
        notices.append(f"Warning: Read constant/polyMesh. The case also has {other}.")
    return notices
