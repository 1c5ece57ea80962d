"""The objects of the API in a caller's config, put as the keys that they stand for."""

from collections.abc import Mapping
from typing import Any

from wgcli.equations.problem import Problem
from wgcli.mesh.mesh import Mesh
from wgcli.method import Method
from wgcli.stepping import Time


def with_keys_for_objects(config: Mapping[str, Any]) -> dict[str, Any]:
    """The config with a mapping for each section. A Mesh stays, in the place of a file's name."""
    return {name: _section(str(name).lower(), value) for name, value in config.items()}


def _section(name: str, value: Any) -> Any:
    is_list = isinstance(value, list | tuple)
    if name == "problem" and isinstance(value, Problem):
        return {"equation": value.equation, **value.values}
    if name == "time" and isinstance(value, Time):
        return value.describe()
    if name == "method" and isinstance(value, Method):
        return value.describe()
    if name == "method" and is_list:
        return [entry.describe() if isinstance(entry, Method) else entry for entry in value]
    if name == "mesh" and isinstance(value, Mesh):
        return {"file": value}
    if name == "mesh" and is_list and any(isinstance(entry, Mesh) for entry in value):
        return {"files": value}
    return value
