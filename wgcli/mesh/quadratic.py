"""The curve that the nodes of a file's second-order cells define, patch by patch."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from wgcli.mesh.curve import Charts, Curve
from wgcli.mesh.primitives.keys import label_equal, point_keys
from wgcli.mesh.primitives.proximity import BoxTree, bounds, join_pairs
from wgcli.mesh.primitives.vectors import cross, dot, length, unit
from wgcli.mesh.quadratic_patches import SETTLED, QuadraticPatches
from wgcli.numerics.arrays import Bools, Floats, Ints

# A patch's box is widened by this share of its size. A vertex that a patch shares with the chord
# of a written curve lies on that curve, and so a little off the patch.
_MARGIN = 0.02


@dataclass(frozen=True, kw_only=True)
class QuadraticCurve(Curve):
    """Quadratic patches. They are known by coordinates, so they serve every refinement alike."""

    name: str = "<the file's curved sides>"
    patches: QuadraticPatches

    def identity(self) -> Any:
        data = self.patches.corners.tobytes() + self.patches.bulges.tobytes()
        return hashlib.sha256(data).hexdigest()

    @cached_property
    def _boxes(self) -> BoxTree:
        """A box around each patch, which holds its flat face and all its chords as well."""
        (lows, highs), bulges = bounds(self.patches.corners), self.patches.bulges
        margins = (_MARGIN * self.patches.sizes + self.patches.noise)[:, None]
        below, above = np.minimum(bulges, 0).sum(axis=1), np.maximum(bulges, 0).sum(axis=1)
        return BoxTree(lows + below - margins, highs + above + margins)

    @cached_property
    def _centres(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.patches.corners.mean(axis=1))

    def are_near(self, points: Floats) -> Bools:
        """Which points may be vertices of chords. The test is quick, and admits others too."""
        held = join_pairs(list(self._boxes.meeting(points, points)))[0]
        return np.bincount(held, minlength=len(points)) > 0

    def locate(self, tiles: Floats) -> tuple[Ints, Floats, Floats]:
        """The patch of each tile (n, d, d), its corners' parameters, and their greatest gap.

        A corner's *gap* is its distance from the patch or from the patch's flat face, whichever is
        less. The patch with the least product of gaps wins, so a corner that is exactly on a patch
        outweighs one that was left on a chord, near the other side of a thin shell. A tile that is
        far from all patches has the patch −1, and NaN for the rest.
        """
        patches, dim = self.patches, self.patches.dim
        lows, highs = bounds(tiles)
        # With its bounds exchanged, a tile meets only the boxes that hold all of it.
        owners, rows = join_pairs(list(self._boxes.meeting(highs, lows)))
        points, own = tiles[owners].reshape(-1, dim), rows.repeat(dim)
        labels, firsts = label_equal(point_keys(points, own))  # Tiles share their corners.
        points, own, labels = points[firsts], own[firsts], labels.reshape(-1, dim)
        parameters, gaps = patches.nearest(own, points)
        off = np.flatnonzero(gaps > patches.noise[own])
        gaps[off] = np.minimum(gaps[off], patches.flat.nearest(own[off], points[off])[1])
        floors = patches.noise.max()  # One floor serves all, or small patches would be favoured.
        best = _least(owners, rows, np.log(np.maximum(gaps, floors))[labels].sum(axis=1))

        used = np.unique(labels[best])
        parameters[used] = patches.with_edges_kept(own[used], points[used], parameters[used])
        found, widest = np.full(len(tiles), -1), np.full(len(tiles), np.nan)
        places, held = np.full((len(tiles), dim, dim - 1), np.nan), owners[best]
        found[held], places[held] = rows[best], parameters[labels[best]]
        widest[held] = gaps[labels[best]].max(axis=1)
        return found, places, widest

    def images(self, charts: Charts, barycentric: Floats) -> tuple[Floats, Floats]:
        """The patches at parameters that are linear on each tile. Only its corners matter."""
        rows, corners, _ = self.locate(charts.corners)
        points, slopes = self.patches.at(rows, barycentric @ corners)
        edges = corners[:, 1:] - corners[:, :1]
        terms = (edges[:, None, :, i, None] * slopes[:, :, None, i] for i in range(edges.shape[2]))
        return points, np.asarray(sum(terms))

    def placed(self, rows: Ints, points: Floats) -> Floats:
        """The images on these patches of points of their chords, were they corners of tiles."""
        nearest = self.patches.nearest(rows, points)[0]
        parameters = self.patches.with_edges_kept(rows, points, nearest)
        return self.patches.at(rows, parameters[:, None])[0][:, 0]

    def level(self, points: Floats) -> tuple[Floats, Floats]:
        """The distance from the nearest patch, and its gradient. Each patch has its own sign."""
        patches = self.patches
        guesses = self._centres.query(np.where(np.isfinite(points), points, 0))[1]
        guessed, bound = patches.nearest(guesses, points)
        reaches = bound[:, None]
        owners, rows = join_pairs(list(self._boxes.meeting(points - reaches, points + reaches)))
        is_new = rows != guesses[owners]
        owners, rows = owners[is_new], rows[is_new]
        parameters, distances = patches.nearest(rows, points[owners])
        owners, rows = np.append(np.arange(len(points)), owners), np.append(guesses, rows)
        best = _least(owners, rows, np.append(bound, distances))

        nearest, tangents = patches.at(rows[best], np.vstack([guessed, parameters])[best, None])
        offsets, normals = points - nearest[:, 0], unit(cross(tangents[:, 0]))
        # Beyond a patch's edge the way to the nearest point is not along the normal.
        aside = length(offsets - dot(offsets, normals)[:, None] * normals)
        is_beyond = aside > (SETTLED * patches.sizes + patches.noise)[rows[best]]
        signs = np.where(dot(offsets, normals) < 0, -1.0, 1.0)[:, None]
        normals = np.where(is_beyond[:, None], signs * unit(offsets), normals)
        return dot(offsets, normals), normals

    def project(self, points: Floats) -> Floats:
        distances, normals = self.level(points)
        return points - distances[:, None] * normals


@dataclass(frozen=True, kw_only=True)
class CutQuadraticCurve(QuadraticCurve):
    """The same curve for chords that have been cut, with their new vertices left on them.

    Each point keeps the image that it had before the cut. Nearest points would not do in 3D,
    where they can fold the image of a thin piece.
    """

    uncut: QuadraticCurve  # Its patches are flat. They are the tiles before the cut.

    @classmethod
    def of(cls, curve: QuadraticCurve, tiles: Floats) -> QuadraticCurve:
        """The curve for the pieces of these tiles, (n, d, d)."""
        if isinstance(curve, cls) or not len(tiles):
            return curve
        count, dim = tiles.shape[:2]
        corners = tiles[:, np.minimum(np.arange(2 * dim - 2), dim - 1)]
        flat = QuadraticPatches(corners, np.zeros((count, 2 * dim - 1, dim)))
        return cls(patches=curve.patches, uncut=QuadraticCurve(patches=flat))

    @cached_property
    def _before(self) -> tuple[Ints, Floats, Floats]:
        return super().locate(self.uncut.patches.corners[:, : self.patches.dim])

    def locate(self, tiles: Floats) -> tuple[Ints, Floats, Floats]:
        """As before the cut. The tiles must be pieces of the uncut ones, so there are no gaps."""
        (rows, parameters, _), dim = self._before, self.patches.dim

        def holders(points: Floats, wanted: Ints | None) -> tuple[Ints, Floats]:
            """The uncut tile of each point, on the wanted patch, and the point's place in it."""
            owners, own = join_pairs(list(self.uncut._boxes.meeting(points, points)))
            places, gaps = self.uncut.patches.nearest(own, points[owners])
            is_other = False if wanted is None else rows[own] != wanted[owners]
            best = _least(owners, own, np.where(is_other, np.inf, gaps))
            return own[best], places[best]

        found = rows[holders(tiles.mean(axis=1), None)[0]]
        own, places = holders(tiles.reshape(-1, dim), found.repeat(dim))
        barycentric = np.column_stack([1 - places.sum(axis=1), places])[:, None]
        corners = (barycentric @ parameters[own]).reshape(len(tiles), dim, dim - 1)
        return found, corners, np.zeros(len(tiles))


def _least(owners: Ints, rows: Ints, scores: Floats) -> Ints:
    """The place of each owner's least score, in ascending order of owner. Ties go by the row."""
    order = np.lexsort((rows, scores, owners))
    return order[np.diff(owners[order], prepend=-1) > 0]
