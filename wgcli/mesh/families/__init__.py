"""The generated meshes. Light to import, so that a config can be checked first."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from wgcli.mesh.families.domain import is_outlined
from wgcli.mesh.families.recipe import FAMILIES, Recipe

if TYPE_CHECKING:
    from wgcli.mesh.mesh import Mesh

__all__ = ["FAMILIES", "Family"]


@dataclass(frozen=True)
class Family(Recipe):
    """A recipe, and the meshes that it gives."""

    def generate(self, n: int) -> Mesh:
        """The mesh with n cells per side; the same one every time."""
        from wgcli.mesh.families.generate import raw_mesh, slit_parts
        from wgcli.mesh.repair import build_mesh

        self.check(n)
        mesh = build_mesh(raw_mesh(self, int(n)), trusted=True)
        if self.layout.slit:
            is_disk = self.domain != "slit"
            names = ("start", "end", "arc") if is_disk else ("upper", "lower", "outer")
            mesh = replace(mesh, groups=dict(zip(names, slit_parts(mesh), strict=True)))
        own = self.outline.contour.curves if is_outlined(self.domain) else ()
        return replace(mesh, curves=tuple({c.name: c for c in (*self.curves, *own)}.values()))
