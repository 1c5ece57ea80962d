"""The mark of a solution in doubt goes with its picture and its file."""

from pathlib import Path

import meshio
import pytest

import wgcli
from tests.cli.running import run, run_json

# It has more jumps than the integrals follow. XML and matplotlib read more than text in the name.
ROUGH, MESH = "heaviside(sin(1e5*x))", "a$<&$b.json"


@pytest.mark.parametrize(
    ("dim", "source", "is_in_doubt"), [(1, ROUGH, True), (2, ROUGH, True), (2, "1", False)]
)
def test_the_picture_and_the_file_carry_the_mark_and_its_reason(dim, source, is_in_doubt):
    run("mesh", "box", "-n", 2, "--dim", dim, "-o", MESH)
    level = run_json("solve", MESH, "--source", source, "-o", "u.vtu", "--plot", "u.svg")
    reasons = set(level["uncertain"].values())
    assert bool(reasons) is is_in_doubt

    saved = meshio.read("u.vtu")
    assert set(saved.field_data) == {f"uncertain: {why}" for why in reasons}
    assert ("uncertain" in saved.cell_data) is is_in_doubt
    assert wgcli.read_mesh("u.vtu").n_cells == level["cells"]

    # An SVG file has each line of text in a comment.
    picture = Path("u.svg").read_text(encoding="utf-8")
    assert ("in doubt (?)" in picture) is ("? In doubt: a$" in picture) is is_in_doubt
