"""A new format is a reader and a row."""

import gzip
from pathlib import Path

import numpy as np
import pytest

from tests.formats.samples import mesh_files
from wgcli.errors import MeshError
from wgcli.formats import read_mesh, reading
from wgcli.formats.parsing.mesh_file import MeshFile
from wgcli.formats.reading import FORMATS, Format, detect_format
from wgcli.mesh.mesh import RawMesh
from wgcli.numerics.arrays import Ragged


def read_polygon(file):
    points = np.array(file.data.split()[1:], dtype=float).reshape(-1, 2)
    return RawMesh(points, 2, (Ragged.from_rows([list(range(len(points)))]),))


def test_a_new_format_is_unpacked_repaired_hashed_and_listed(tmp_path, monkeypatch):
    def read_with_names(file):
        file.open(file.folder / "names", "list of names")
        return read_polygon(file)

    row = Format("Loop", read_with_names, rb"\ALOOP")
    monkeypatch.setattr(reading, "FORMATS", [*FORMATS, row])
    monkeypatch.chdir(tmp_path)
    path, names = Path("a.gz"), Path("names")
    path.write_bytes(gzip.compress(b"loop 0 0  0 2  3 2  3 0"))
    names.write_text("no mesh")
    mesh = read_mesh(path)
    assert (mesh.cell_measures.tolist(), mesh.source) == ([6.0], str(path))
    assert "clockwise" in mesh.repairs[0]
    assert mesh_files(path) == [path, names]
    with pytest.raises(MeshError, match=r"no known mesh format.* Loop, "):
        read_mesh(names)


def test_the_surest_sign_wins_whatever_the_order_of_the_rows(tmp_path):
    file = MeshFile(b"# remark\nword 1 2\n", tmp_path / "a.X.gz")
    rows = [
        Format("loose suffix", read_polygon, loose_suffixes=(".x",)),
        Format("hint", read_polygon, hint=lambda file, text: text.split()[0] == b"word"),
        Format("suffix", read_polygon, suffixes=(".x",)),
        Format("keyword", read_polygon, keyword=rb"\A\s*WORD"),
        Format("mark", read_polygon, mark=rb"remark"),
    ]
    for count in range(1, len(rows) + 1):
        assert detect_format(file, rows[:count]) is rows[count - 1]
    in_a_comment = Format("commented", read_polygon, keyword=rb"remark", hint=rb"remark")
    assert detect_format(file, [in_a_comment, rows[0]]) is rows[0]
