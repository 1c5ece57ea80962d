"""Convergence studies with the auto-stabilized weak Galerkin method.

Each name is imported when it is first used, so that the command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from wgcli.errors import WgcliError, WgcliWarning
from wgcli.version import __version__

if TYPE_CHECKING:
    from wgcli.api import (
        format_results,
        generate_mesh,
        inspect_mesh,
        load_plugin,
        make_mesh,
        measure_errors,
        plot_mesh,
        plot_results,
        plot_solution,
        read_mesh,
        refine,
        run_study,
        solve,
        write_mesh,
        write_solution,
    )
    from wgcli.equations.problem import Problem
    from wgcli.measure.solution import Solution
    from wgcli.mesh.mesh import Mesh
    from wgcli.method import Method
    from wgcli.stepping import Time

__all__ = [
    "Mesh",
    "Method",
    "Problem",
    "Solution",
    "Time",
    "WgcliError",
    "WgcliWarning",
    "__version__",
    "format_results",
    "generate_mesh",
    "inspect_mesh",
    "load_plugin",
    "make_mesh",
    "measure_errors",
    "plot_mesh",
    "plot_results",
    "plot_solution",
    "read_mesh",
    "refine",
    "run_study",
    "solve",
    "write_mesh",
    "write_solution",
]

_HOMES = {
    "Method": "method",
    "Solution": "measure.solution",
    "Time": "stepping",
    "Mesh": "mesh.mesh",
    "Problem": "equations.problem",
}


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module(f"wgcli.{_HOMES.get(name, 'api')}"), name)
    raise AttributeError(f"module 'wgcli' has no attribute '{name}'")


def __dir__() -> list[str]:
    return list(__all__)
