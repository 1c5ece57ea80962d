"""A family of meshes, which loads its generator only when a mesh is wanted."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from wgcli.mesh.families.recipe import Recipe

if TYPE_CHECKING:
    from wgcli.mesh.core import Mesh


@dataclass(frozen=True)
class Family(Recipe):
    """A recipe, and the meshes that it gives."""

    def generate(self, n: int) -> Mesh:
        """The mesh with n cells per side; the same one every time."""
        from wgcli.mesh.build import build_mesh
        from wgcli.mesh.families.generate import raw_mesh

        self.check(n)
        return build_mesh(raw_mesh(self, int(n)), trusted=True)
