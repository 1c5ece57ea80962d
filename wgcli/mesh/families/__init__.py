"""The generated meshes. Light to import, so that a config can be checked first."""

from wgcli.mesh.families.family import Family
from wgcli.mesh.families.recipe import FAMILIES

__all__ = ["FAMILIES", "Family"]
