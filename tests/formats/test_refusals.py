"""A damaged file gives a mesh or a clean refusal: no traceback, hang or huge allocation."""

import base64
import gzip
import random
import re
import shutil
import struct
import tracemalloc
import zlib
from contextlib import suppress

import pytest

from tests.formats.samples import (
    FIXTURES,
    FOLDERS,
    IN_A_PROCESS,
    NAMES,
    TEXT_NAMES,
    edited,
    entry,
    expected,
    facts,
    mutate,
    read_as,
)
from wgcli.errors import MeshError
from wgcli.formats import read_mesh
from wgcli.formats.parsing import mesh_file


def refusal(folder, name, contents):
    """The message, which must name the file and come without a large allocation."""
    tracemalloc.start()
    try:
        with pytest.raises(MeshError) as caught:
            read_as(folder, name, contents)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
    assert name in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("name", NAMES)
def test_mutated_fixture_gives_a_mesh_or_a_refusal(name, tmp_path, capfd):
    rng, refused = random.Random(name), 0
    for _ in range(6 if name in IN_A_PROCESS else 120):
        data = (FIXTURES / name).read_bytes()
        for _ in range(rng.randint(1, 2)):
            data = mutate(data, rng)
        try:
            assert read_as(tmp_path, name, data).cell_measures.min() > 0
        except MeshError as error:
            assert name in str(error)
            refused += 1
    assert refused > 0
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", FOLDERS)
def test_mutated_or_truncated_file_of_a_folder_gives_a_mesh_or_a_refusal(name, tmp_path, capfd):
    rng, refused = random.Random(name), 0
    folder = shutil.copytree(FIXTURES / name, tmp_path / name)
    for turn in range(8 if name in IN_A_PROCESS else 240):
        path = rng.choice(sorted(folder.iterdir()))
        data, cut = path.read_bytes(), turn % 4 == 0
        end = len(data[: rng.randrange(len(data))].rstrip(b"0123456789."))  # not inside a number
        path.write_bytes(data[:end] if cut else mutate(data, rng))
        try:
            mesh = read_mesh(entry(folder))
            assert mesh.cell_measures.min() > 0
            assert not cut or facts(mesh) == expected(name)
        except MeshError as error:
            assert name in str(error)
            refused += 1
        path.write_bytes(data)
    assert refused > 0
    assert capfd.readouterr() == ("", "")


# These have no counts and no end mark, so whole lines can be lost without a trace.
@pytest.mark.parametrize("name", [name for name in NAMES if name not in ("strip.obj", "mixed.inp")])
def test_truncated_file_never_gives_another_mesh(name, tmp_path):
    data = (FIXTURES / name).read_bytes()
    ends = {match.end() for match in re.finditer(b"\n", data)} | set(range(0, len(data), 13))
    for end in [len(data) // 2, len(data) - 1] if name in IN_A_PROCESS else ends:
        inside_a_number = re.fullmatch(rb"[\d.]{2}", data[max(end - 1, 0) : end + 1])
        with suppress(MeshError):
            assert inside_a_number or facts(read_as(tmp_path, name, data[:end])) == expected(name)
    if name in TEXT_NAMES:
        assert "truncated" in refusal(tmp_path, name, data[: int(0.3 * len(data)) + 30])


HUGE = "900000000000"


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("strip.off", "7 3 9", f"{HUGE} 3 9", "count"),
        ("strip.off", "7 3 9", f"7 {HUGE} 9", "count"),
        ("strip.off", "7 3 9", "7 2 9", "more data"),
        ("strip.off", "3 6 3 4", "3 6 3 7", "cell 2 .* point 7, which is out of range"),
        ("strip.obj", "f 1 2", "f 0 2", "cell 1 .* point 0, .* counts from 1"),
        ("strip.typ2", "\n7\n", f"\n{HUGE}\n", "count"),
        ("strip.typ2", "cells\n3", "cells\n2", "more data"),
        ("strip.typ2", "1.25", "1,25", "line 9, .*'1,25'"),
        ("strip.typ2", "3 7 4 5", "3 7 4.5 5", "4.5 is no valid"),
        ("strip.typ1", "triangles\n1", f"triangles\n{HUGE}", "count"),
        ("strip.vtk", "POINTS 7", f"POINTS {HUGE}", "count"),
        ("strip.vtk", "CELLS 3 15", f"CELLS {HUGE} 15", "count"),
        ("strip.vtk", "7\n9\n5", "7\n9\n99", "cell 2 .* type 99"),
        ("strip.vtk", "7\n9\n5", "9\n9\n5", "cell 0 .* 5 points"),
        ("mixed.mesh", "Triangles\n2", f"Triangles\n{HUGE}", "count"),
        ("mixed-v22.msh", "$Nodes\n6", f"$Nodes\n{HUGE}", "count"),
        ("mixed-v22.msh", "$Elements\n4", f"$Elements\n{HUGE}", "count"),
        ("mixed-v22.msh", "20 40 50", "20 40 55", "cell 9 .* node 55"),
        ("mixed-v22.msh", "\n20 1.0", "\n10 1.0", "node 10 is defined twice"),
        ("mixed-v22.msh", "2.2 0 8", "5.0 0 8", "format 5 cannot be read"),
        ("house.ele", "2 0\n", f"{HUGE} 0\n", "count"),
        ("house.ele", "1 5\n", f"1 {HUGE}\n", "count"),
        ("house.node", "9 3 0 0", f"{HUGE} 3 0 0", "count"),
        ("house-fvca6.msh", "5 6 7 8 9 10", "5 6 7 8 9 11", "cell 2 .* face 11"),
        ("house-old.vtu", 'Points="9"', f'Points="{HUGE}"', "count"),
        ("house-old.vtu", "\n5\n", f"\n{HUGE}\n", "cell 1 .* counts"),
        ("house-old.vtu", "<VTKFile", '<!DOCTYPE a [<!ENTITY b "c">]><VTKFile', "entities"),
    ],
)
def test_refusal_says_what_is_wrong(name, old, new, message, tmp_path):
    assert re.search(message, refusal(tmp_path, name, edited(name, old, new)))


@pytest.mark.parametrize(
    ("name", "contents", "message"),
    [
        ("a.msh", "", "empty"),
        ("a.msh", "Dear colleague,\nhere is the mesh.\n", "no known mesh format"),
        ("a.vtu", "version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("a.node", "3 2 0 0\n0 0 0\n1 1 0\n2 0 1\n", "a.ele, is missing"),
        ("a.mat", b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "-v7"),
        ("a.obj", "v 0 0 0\nv 1 0 0\n", "no cells"),
        # meshio looks for the end of this header for ever.
        ("a.ply", "ply\nformat ascii 1.0\nelement vertex 3\n", "truncated"),
    ],
)
def test_what_is_no_mesh_is_refused(name, contents, message, tmp_path):
    assert message in refusal(tmp_path, name, contents)


def test_missing_file_suggests_the_nearest_name():
    with pytest.raises(MeshError, match=r"no such file. Did you mean 'strip.typ2'"):
        read_mesh(FIXTURES / "stirp.typ2")


def test_compression_bombs_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(mesh_file, "_ALWAYS_ALLOWED", 1 << 20)
    zeros = bytes(40_000_000)
    assert "unpack to over" in refusal(tmp_path, "a.gz", gzip.compress(zeros))

    packed = zlib.compress(zeros)
    header = (FIXTURES / "house.mat").read_bytes()[:128] + struct.pack("<2I", 15, len(packed))
    assert "unpack to over" in refusal(tmp_path, "a.mat", header + packed)

    for declared, message in ((len(zeros), "unpack to over"), (216, "size that it declares")):
        array = struct.pack("<4I", 1, declared, 0, len(packed)) + packed
        text = (FIXTURES / "house-zlib.vtu").read_text()
        text = re.sub(r"(?<=\s)AQAAA\S+", base64.b64encode(array).decode(), text, count=1)
        assert message in refusal(tmp_path, "a.vtu", text)
