"""The fixtures, and what they hold.

`strip`, `mixed` and `triangles` fill the rectangle (0, 2) x (0, 1). `house` is the unit cube
under a pyramid of height 3/8.
"""

import re
from pathlib import Path

import numpy as np
import pytest

from wgcli.errors import MeshError
from wgcli.formats import read_mesh
from wgcli.formats.reading import read_raw

ROOT = Path(__file__).parents[2]
FIXTURES = Path(__file__).parent / "fixtures"
# Cells, measure and boundary measure.
FACTS = {"strip": (3, 2, 6), "mixed": (3, 2, 6), "triangles": (4, 2, 6), "house": (2, 1.125, 6.25)}
NAMES = sorted(file.name for file in FIXTURES.glob("[a-z]*") if file.is_file())
FOLDERS = sorted(file.name for file in FIXTURES.iterdir() if file.is_dir())
TEXT_NAMES = [name for name in NAMES if b"\0" not in (FIXTURES / name).read_bytes()]
IN_HDF5 = ["house.med", "house.vtkhdf", "triangles-dolfinx"]
IN_A_PROCESS = IN_HDF5 + [name for name in NAMES if name.endswith(".mat")]  # slow to start
ODD_WORDS = [b"0", b"1", b"2", b"3", b"-1", b"42", b"0.5", b"nan", b"inf", b"1e308", b"1e-320"]
ODD_WORDS += [b"2147483647", b"4000000000", b"9" * 15, b"9" * 30, b"", b"x", b"-", b"[]", b"null"]
ODD_BYTES = [b"\xff\xff\xff\x7f", b"\xff" * 4, b"\xff" * 8, bytes(4), b"\0\0\0\x10", b"\x10\0\0\0"]


def expected(name):
    return pytest.approx(FACTS[Path(name).stem.partition("-")[0]], rel=1e-13)


def mesh_files(path):
    """The files that a mesh is read from, starting with the one named."""
    return list(read_raw(path).files)


def facts(mesh):
    return mesh.n_cells, mesh.cell_measures.sum(), mesh.face_measures[mesh.boundary_faces].sum()


def repairs(mesh):
    """Other than dropping the coordinates that a format forces on a 1D or 2D mesh."""
    return [note for note in mesh.repairs if "constant coordinate" not in note]


def set_measures(mesh):
    """The measure of each region and of each group."""
    regions = {name: mesh.cell_measures[cells].sum() for name, cells in mesh.regions.items()}
    return regions, {name: mesh.face_measures[faces].sum() for name, faces in mesh.groups.items()}


def read_as(folder, name, contents, **options):
    """Read contents under a file name, beside the fixture that completes that name, if any."""
    path = folder / name
    other = {".node": ".ele", ".ele": ".node"}.get(path.suffix)
    if other and (partner := FIXTURES / path.with_suffix(other).name).exists():
        (folder / partner.name).write_bytes(partner.read_bytes())
    path.write_bytes(contents.encode() if isinstance(contents, str) else contents)
    return read_mesh(path, **options)


def refused(folder, name, contents, message):
    """A sound file must be refused for this reason, and not be called damaged."""
    with pytest.raises(MeshError, match=message) as caught:
        read_as(folder, name, contents)
    reason = str(caught.value).removeprefix(str(folder))
    assert "damaged" not in reason and "truncated" not in reason


def entry(path):
    """What to give to wgcli for a fixture, or for a copy of it."""
    return next(path.glob("*.xdmf"), path)


def edited(name, old, new):
    text = (FIXTURES / name).read_text()
    assert old in text
    return text.replace(old, new, 1)


def vertex_sets(mesh):
    """Each cell as the sorted coordinates of its vertices."""
    return [np.unique(mesh.points[row], axis=0).tolist() for row in mesh.cell_vertices.tolist()]


def mutate(data, rng):
    at, lines = rng.randrange(len(data) + 1), data.split(b"\n")
    numbers = list(re.finditer(rb"[\d.]+", data))
    line, way = rng.randrange(len(lines)), rng.randrange(9)
    if way < 3 and numbers:
        number = rng.choice(numbers)
        return data[: number.start()] + rng.choice(ODD_WORDS) + data[number.end() :]
    if way == 3:
        patch = rng.choice(ODD_BYTES)
        return data[:at] + patch + data[at + len(patch) :]
    if way == 4:
        return data[:at] + data[at + rng.randrange(1, 40) :]
    if way == 5:
        return b"\n".join(lines[:line] + lines[line + 1 :])
    if way == 6:
        return b"\n".join([*lines[:line], rng.choice(lines), *lines[line:]])
    return data[:at] + bytes([rng.choice([rng.randrange(256), rng.randrange(16)])]) + data[at + 1 :]
