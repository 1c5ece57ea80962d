"""Imports run one way, as docs/architecture.md says."""

import re
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1] / "wgcli"
HEIGHTS = {
    **dict.fromkeys(["__init__", "__main__", "cli", "api"], 6),
    "report": 5,
    "study": 4,
    "galerkin": 3,
    **dict.fromkeys(["problem", "solvers"], 2),
    "mesh": 1,
}


def test_no_module_imports_from_above():
    upward = []
    for path in PACKAGE.rglob("*.py"):
        home = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        text = path.read_text(encoding="utf-8")
        for imported in re.findall(r"(?:from|import) wgcli(?:\.| import )(\w+)", text):
            if HEIGHTS.get(imported, 0) > HEIGHTS.get(home, 0):
                upward.append(f"{path.relative_to(PACKAGE)} imports {imported}")
    assert upward == []
