"""The tree keeps the rules of docs/architecture.md."""

import ast
import re
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from itertools import permutations
from pathlib import Path

import pytest

from wgcli.solvers.catalogue import SOLVERS

ROOT = Path(__file__).resolve().parents[1]
# Within a package, each of these may import only from those after it.
ORDERS = {
    "wgcli": [
        *("cli", "api", "report", "study", "plugin", "drivers", "equations", "measure", "core"),
        *(
            "cost",
            "problem",
            "integrate",
            "method",
            "stepping",
            "schemes",
            "cell",
            "tracing",
            "bounds",
            "formulas",
            "solvers",
            "formats",
        ),
        *("formats", "mesh", "numerics", "support", "findings", "errors", "version"),
    ],
    "wgcli.report": ["drawing", "tabular"],
    "wgcli.study": ["run", "config", "sources", "results"],
    "wgcli.drivers": ["transient", "spectral", "nonlinear"],
    "wgcli.equations": ["elliptic"],
    "wgcli.equations.elliptic": ["estimate", "soundness"],
    "wgcli.core": ["system"],
    "wgcli.problem": ["on_mesh"],
    "wgcli.problem.on_mesh": ["soundness"],
    "wgcli.integrate": ["narrow"],
    "wgcli.formats": [
        *("writers", "borrowed", "polytopal", "classical", "decks", "vtk"),
        *("containers", "parsing"),
    ],
    "wgcli.mesh": ["families", "cutting", "curved", "refine", "repair", "tiling", "primitives"],
}


def name_of(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


SOURCES = {name_of(p): p.read_text(encoding="utf-8") for p in (ROOT / "wgcli").rglob("*.py")}
PACKAGES = {name_of(path) for path in (ROOT / "wgcli").rglob("__init__.py")}


def imports_of(text, modules):
    """Which of the modules a text imports, also within functions and for types alone."""
    found = set()
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            whole = [f"{node.module}.{alias.name}" for alias in node.names]
            found |= {name if name in modules else node.module for name in whole}
    return found & set(modules)


IMPORTS = {name: imports_of(text, SOURCES) for name, text in SOURCES.items()}
HOMES = [home for entry in SOLVERS.values() for home in (entry.home, entry.saddle_home) if home]
IMPORTS["wgcli.solvers.linear"] |= {home.split(":")[0] for home in HOMES}


def circle_in(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def within(module, package):
    return f"{module}.".startswith(f"{package}.")


def test_there_is_no_circle_of_imports():
    assert circle_in(IMPORTS) is None


@pytest.mark.parametrize(
    "back", ["import p.a", "def f():\n from p import a", "if TYPE_CHECKING:\n from p.a import X"]
)
def test_a_circle_is_seen_wherever_its_imports_stand(back):
    texts = {"p": "", "p.a": "from p.b import y", "p.b": back}
    graph = {name: imports_of(text, texts) for name, text in texts.items()}
    assert set(circle_in(graph)) == {"p.a", "p.b"}


@pytest.mark.parametrize("package", ORDERS)
def test_siblings_import_only_downward(package):
    order = [f"{package}.{name}" for name in ORDERS[package]]
    upward = [
        f"{module} imports {imported}"
        for low, high in permutations(order, 2)
        if order.index(low) > order.index(high)
        for module in IMPORTS
        for imported in IMPORTS[module]
        if within(module, low) and within(imported, high)
    ]
    assert upward == []


def test_every_folder_has_its_place_in_the_order_and_in_the_manual():
    ordered = {f"{package}.{name}" for package, names in ORDERS.items() for name in names}
    assert PACKAGES - {"wgcli"} <= ordered <= SOURCES.keys()
    tree = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8").split("```")[1]
    drawn = Counter(re.findall(r"(?m)^ *(\w+)/", tree))
    assert drawn == Counter(name.split(".")[-1] for name in PACKAGES)
