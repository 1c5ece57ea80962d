"""What a scheme may choose: its degrees, its gradient, its stabilizer and its potential."""

from __future__ import annotations

from typing import TYPE_CHECKING

from wgcli.support.plugin_file import PluginFile

if TYPE_CHECKING:
    from wgcli.numerics.arrays import Floats
    from wgcli.schemes.cells import Cells


class Scheme:
    """The paper's scheme. Another is a subclass with a `name`, which changes what it needs to.

    A scheme serves every equation, since it says what `grad` and `stabilizer` mean in a form.
    """

    name = "auto-stabilized"
    projected = False  # Whether the weak gradient sees Q_b v0 on the faces, and not v0.
    stabilization: str | None = None  # This is the stabilizer's default weight, if there is one.
    plugin: PluginFile | None = None

    def check(self, k: int, q: int) -> str | None:
        """A sentence that says why these degrees do not suit the scheme, or None if they do."""
        return None

    def order(self, k: int, q: int) -> int:
        """The order of the gradient's error for a smooth solution; 0 if nothing converges."""
        return min(k, q + 1 if self.projected else q)

    def r(self, k: int, q: int) -> int | None:
        """The degree of the gradient if the scheme fixes it, or None if `method.r` chooses it."""
        return None

    def degree(self, k: int, q: int) -> int:
        """The highest degree of the scalar polynomials that it works with, such as a potential."""
        return k

    def gradient(self, cells: Cells) -> Floats:
        """The vector field that `grad` makes of each local unknown."""
        return cells.weak_gradient

    def gaps(self, cells: Cells) -> Floats:
        """What the stabilizer penalises on the faces, for each local unknown."""
        return cells.trace(cells.v0) - cells.vb

    def potential(self, cells: Cells) -> Floats:
        """The polynomial that stands for u in errors and pictures, for each local unknown."""
        return cells.v0

    def defines(self, name: str) -> bool:
        """Whether the scheme has its own function of this name."""
        return getattr(type(self), name) is not getattr(Scheme, name)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))


class Projected(Scheme):
    """The weak gradient has Q_b v0 in place of v0 in its boundary term."""

    name = "projected"
    projected = True

    def check(self, k: int, q: int) -> str | None:
        return None if k else f"The {self.name} scheme needs k >= 1. Raise k."


class Stabilized(Projected):
    """The classical scheme, with the stabilizer Σ_T h_T⁻¹ <Q_b u0 − ub, Q_b v0 − vb>_∂T."""

    name = "stabilized"
    stabilization = "1/h"
