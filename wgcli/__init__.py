"""Convergence studies with the auto-stabilized weak Galerkin method.

Each name is imported when it is first used, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from wgcli.errors import WgcliError
from wgcli.version import __version__

if TYPE_CHECKING:
    from wgcli.api import generate_mesh, measure_errors, run_study, solve
    from wgcli.galerkin.method import Method
    from wgcli.galerkin.solution import Solution
    from wgcli.mesh.core import Mesh
    from wgcli.mesh.formats import read_mesh, write_mesh
    from wgcli.mesh.refine import refine
    from wgcli.problem import Problem
    from wgcli.report.formats import format_results
    from wgcli.study.inspection import inspect_mesh

__all__ = [
    "Mesh",
    "Method",
    "Problem",
    "Solution",
    "WgcliError",
    "__version__",
    "format_results",
    "generate_mesh",
    "inspect_mesh",
    "measure_errors",
    "read_mesh",
    "refine",
    "run_study",
    "solve",
    "write_mesh",
]

_HOMES = {
    "api": ("generate_mesh", "measure_errors", "run_study", "solve"),
    "galerkin.method": ("Method",),
    "galerkin.solution": ("Solution",),
    "mesh.core": ("Mesh",),
    "mesh.formats": ("read_mesh", "write_mesh"),
    "mesh.refine": ("refine",),
    "problem": ("Problem",),
    "report.formats": ("format_results",),
    "study.inspection": ("inspect_mesh",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"wgcli.{module}"), name)
    raise AttributeError(f"module 'wgcli' has no attribute '{name}'")


def __dir__() -> list[str]:
    return list(__all__)
