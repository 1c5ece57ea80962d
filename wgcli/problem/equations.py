"""The name by which a config's curves reach the symbolic layer."""

import json
from functools import lru_cache

from wgcli.problem.reading import LOCK, Reader


@lru_cache(maxsize=32)
def equations_of(parameters: str, dim: int) -> Reader:
    """A reader for a problem that has only parameters, and is given as JSON text."""
    with LOCK:
        return Reader(json.loads(parameters), dim)
