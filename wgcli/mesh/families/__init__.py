"""The generated meshes. Light to import, so that a config can be checked first."""

from wgcli.mesh.families.family import FAMILIES, Family

__all__ = ["FAMILIES", "Family"]
