"""How far a cell is from a good one, as a penalty that is 0 for most cells of any family.

A cell's *clearance* is the least distance from a vertex to an edge that does not end in it. So it
is small beside the diameter if the cell has a short face, a sharp angle or a neck, or is thin.
A chord's *bend* at one of its ends is the angle between it and the curve. Points are complex here.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from wgcli.mesh.curve import Curve
from wgcli.mesh.cutting.band import NO_CURVE, Band, Cell, Fences, edges_of
from wgcli.mesh.primitives.loops import following, next_places
from wgcli.mesh.tiling.diagonals import batches
from wgcli.numerics.arrays import Bools, Floats, Ragged, Table

Complexes = NDArray[np.complexfloating]

# A cell should have this clearance, as a share of its diameter. The U-shaped cells have 0.18.
_CLEARANCE = 0.2
_NO_CLEARANCE = 1e-9  # With less than this share of what it should have, a cell touches itself.
_SHORT = 1 / 18  # The solver guards a face that is shorter than 1/20 of its cell's diameter.
_STRETCHED = 1 / 40  # A parent with |T| / h_T² below this has short faces on purpose.
_LEAST_AREA, _MOST_AREA, _MOST_WIDTH = 0.2, 1.5, 1.3  # These are multiples of the parent's.
_MOST_FACES = 5  # More faces raise r, so a cell should have no more unless its parent has.
_BLUNT = 0.25  # Faces nearly in line raise r too. The boundary turns less than this between them.
_IN_A_ROW = 2  # Three faces in one line are worse, and count as so many more blunt corners.
_BEND = 0.25  # A chord should bend no more, which gives a circle 13 chords and a sag of 0.06.
_MOST_BEND = 0.6  # With more, the tangents at its ends no longer tell where the arc runs.
# The sag should be less than this share of the clearance of the cell that the arc bulges into.
# With twice as much, the pieces of a narrow cell can fold when it is refined.
_SAG = 0.08
# The arc must stay clear of the cell's other faces even if it bulges so many times as far.
_SAG_MARGIN = 1.5
_SAME_WIDTH = 1e-12  # Two diameters that differ by less than this share are equal.

# A departure by the factor e from a wanted measure costs _STEEP, and the other weights are chosen
# beside it: a folded cell is worse than any other, and a short face worse than any slight fault.
_STEEP, _PER_FACE, _PER_BLUNT, _PER_SHORT = 4, 0.3, 0.15, 10
_CROSSED, _OVERBENT, _FOLDED = 50, 1000, 2000


@dataclass(frozen=True, eq=False)
class Verdicts(Table):
    penalties: Floats
    excess: Floats  # The diameter exceeds the uncut mesh's h by this share, or it is 0.
    unfit: Bools  # These cells are folded, or cannot follow an arc.


@dataclass(frozen=True, eq=False)
class _Shapes(Table):
    areas: Floats
    diameters: Floats
    clearances: Floats  # It is 0 for a polygon that crosses itself or runs clockwise.
    faces: Floats
    short_faces: Floats
    blunt_corners: Floats  # The reflex corners count too.


class Judge:
    """Compares cells with their parents, so that graded and stretched meshes stay so."""

    def __init__(self, band: Band) -> None:
        self.band, self.h = band, band.mesh.h
        self._numbers = np.unique([cell.parent for cell in band.cells.values()])
        self._parents = _measured(band.points, band.mesh.cell_vertices.take(self._numbers))

    def __call__(self, cells: Sequence[Cell], fences: Sequence[Fences]) -> Verdicts:
        """Judge cells, each with some fences that the band does not have yet."""
        loops = Ragged.from_rows([cell.loop for cell in cells])
        own = _measured(self.band.points, loops)
        parent = self._parents.take(self._numbers.searchsorted([cell.parent for cell in cells]))
        fullness = parent.areas / parent.diameters**2
        wanted = np.minimum(_CLEARANCE, fullness) * own.diameters
        folded = ~(own.clearances > _NO_CLEARANCE * wanted)
        clearances = np.where(folded, wanted, own.clearances)

        bends = self._bends(loops, cells, fences)
        greatest = np.abs(bends).max(axis=(1, 2))
        overbent = np.bincount(loops.owners, np.maximum(greatest / _MOST_BEND - 1, 0))
        z = _complex(self.band.points, loops.values)
        chords = _complex(self.band.points, following(loops)) - z
        slopes = np.tan(bends.max(axis=2).clip(0, _MOST_BEND))
        sags = np.maximum.reduceat(np.abs(chords) * slopes.max(axis=1) / 4, loops.offsets[:-1])
        crossed = ~folded & (4 * _SAG_MARGIN * sags > clearances)  # Other arcs are surely clear.
        if len(rows := np.flatnonzero(crossed)):
            places = loops.positions(rows)
            bulged = _with_arcs(z[places], chords[places], slopes[places], loops.sizes_of(rows))
            crossed[rows] = ~(_measured(*bulged).clearances > _NO_CLEARANCE * wanted[rows])

        # Each end at which an arc leaves the cell counts, so that they can be mended one by one.
        after = next_places(loops)
        angles = np.angle(-chords * chords[after].conjugate()) % (2 * np.pi)
        pinched = np.arctan(_SAG_MARGIN * slopes[:, 1]) + np.arctan(_SAG_MARGIN * slopes[after, 0])
        crossings = crossed * (1 + np.bincount(loops.owners, pinched > angles))

        areas = np.where(folded, 1, own.areas / parent.areas)
        ratios = [wanted / clearances, _LEAST_AREA / areas, areas / _MOST_AREA]
        ratios += [own.diameters / (_MOST_WIDTH * parent.diameters), sags / (_SAG * clearances)]
        penalties = (
            _STEEP * (np.log(np.fmax(ratios, 1)) ** 2).sum(axis=0)
            + _PER_FACE * np.maximum(own.faces - np.maximum(parent.faces, _MOST_FACES), 0) ** 2
            + _PER_BLUNT * np.maximum(own.blunt_corners - parent.blunt_corners, 0) ** 2
            + _PER_SHORT * own.short_faces * (fullness > _STRETCHED)
            + _STEEP * np.bincount(loops.owners, np.log(np.maximum(greatest / _BEND, 1)) ** 2)
            + _CROSSED * crossings
            + _OVERBENT * overbent
            + _FOLDED * folded
        )
        excess = np.fmax(own.diameters / self.h - 1 - _SAME_WIDTH, 0)
        return Verdicts(penalties, excess, folded | crossed | (overbent > 0))

    def _bends(self, loops: Ragged, cells: Sequence[Cell], fences: Sequence[Fences]) -> Floats:
        """The bends at the two ends of each edge, positive where its arc runs into the cell.

        Each is found in two ways, (n, 2, 2): from the tangent, and from the parabola that has the
        arc's height a third of the way along. The second shows an arc that swings out and back.
        """
        band, known = self.band, self.band.fences
        curves = np.array(
            [
                fence.curve if (fence := known.get(edge) or new.get(edge)) else NO_CURVE
                for cell, new in zip(cells, fences, strict=True)
                for edge in edges_of(cell.loop)
            ]
        )
        ends = np.column_stack([loops.values, following(loops)])
        bends = np.zeros((len(curves), 2, 2))
        for number, curve in enumerate(band.curves):
            if (own := curves == number).any():
                bends[own] = bends_of(curve, band.points[ends[own]])
        return bends


def bends_of(curve: Curve, points: Floats) -> Floats:
    """The bends of chords between points (n, 2, 2), positive where the arc is on their left."""
    ends = points @ [1, 1j]
    chords = np.diff(ends, axis=1)
    z = np.hstack([ends, ends + chords * [1 / 3, -1 / 3]]).ravel()
    distances, normals = curve.offsets(np.column_stack([z.real, z.imag]))
    # These are in axes along each chord, in which its length is 1.
    across = (normals @ [1, 1j]).reshape(-1, 4) * chords.conjugate() / np.abs(chords)
    heights = -distances.reshape(-1, 4)[:, 2:] * np.sign(across[:, 2:].imag) / np.abs(chords)
    tangents = -1j * across[:, :2] * np.where(across.imag.sum(axis=1, keepdims=True) < 0, -1, 1)
    # The parabola t = m s (1 - s) has the height 2 m / 9 at s = 1/3.
    bends = np.stack([np.angle(tangents) * [1, -1], np.arctan(9 / 2 * heights)], axis=2)
    return np.nan_to_num(bends, nan=np.pi)


def _complex(points: Floats, vertices: np.ndarray) -> Complexes:
    return np.ascontiguousarray(points).view(complex)[vertices, 0]


def _with_arcs(
    starts: Complexes, chords: Complexes, slopes: Floats, sizes: np.ndarray
) -> tuple[Floats, Ragged]:
    """Polygons in which each edge gives way to the control polygon of its cubic Bézier arc."""
    lifts = 1j * _SAG_MARGIN * slopes
    steps = np.column_stack([np.zeros(len(starts)), 1 + lifts[:, 0], 2 + lifts[:, 1]]) / 3
    z = (starts[:, None] + steps * chords[:, None]).ravel()
    return np.column_stack([z.real, z.imag]), Ragged.from_sizes(np.arange(len(z)), 3 * sizes)


def _measured(points: Floats, loops: Ragged) -> _Shapes:
    found = np.empty((6, len(loops)))
    for rows, table in batches(loops):
        # With the polygons on the last axis, NumPy's inner loops are long.
        z, size = _complex(points, table.T.copy()), table.shape[1]
        z = z - z[0]
        edges = np.roll(z, -1, axis=0) - z
        lengths, areas = np.abs(edges), (z.conjugate() * edges).imag.sum(axis=0) / 2
        # Entry (i, j) is vertex j in axes that start at vertex i and run along edge i.
        seen = (z - z[:, None]) * (edges.conjugate() / lengths)[:, None]
        x, y = seen.real, seen.imag
        diameters = np.sqrt((x * x + y * y).max(axis=(0, 1)))
        steps = (np.arange(size) - np.arange(size)[:, None]) % size
        squares = (x - x.clip(0, lengths[:, None])) ** 2 + y * y
        clearances = np.sqrt(squares[steps > 1].min(axis=0))
        # Edges in one line are off it by round-off, which must not count as straddling it.
        straddles = y * np.roll(y, -1, axis=1) < -((_NO_CLEARANCE * clearances) ** 2)
        apart = (steps > 1) & (steps < size - 1)
        crosses = (straddles & straddles.transpose(1, 0, 2))[apart].any(axis=0)
        turns = np.angle(edges * np.roll(edges, 1, axis=0).conjugate())
        straight = np.abs(turns) < _BLUNT
        found[:, rows] = (
            areas,
            diameters,
            np.where(crosses | (areas <= 0), 0, clearances),
            np.full(len(rows), size),
            (lengths < _SHORT * diameters).sum(axis=0),
            (turns < _BLUNT).sum(axis=0) + _IN_A_ROW * (straight & np.roll(straight, 1, 0)).sum(0),
        )
    return _Shapes(*found)
