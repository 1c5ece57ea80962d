"""The name by which a config's curves reach the symbolic layer."""

from wgcli.problem.symbolic import equations_of

__all__ = ["equations_of"]
