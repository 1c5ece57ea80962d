"""Checks against the curve itself, for what a cut has lost or cannot follow."""

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.curve import Curve
from wgcli.mesh.cutting.band import Band
from wgcli.mesh.cutting.sides import sides_of
from wgcli.mesh.locate import Locator
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.proximity import TOUCHING, BoxTree, bounds
from wgcli.mesh.primitives.vectors import cross_2d, dot, length
from wgcli.mesh.refine.chords import vertex_slack
from wgcli.numerics.arrays import Bools, Floats
from wgcli.support.text import format_point

# Newton's method only halves the distance to a component that is far smaller than that distance.
# So many steps find one that is a millionth of its cell.
_STEPS = 30
_DIFFERENCE = 1e-4  # Second derivatives are differences over this share of a cell.
_SAMPLES = np.arange(1, 8) / 8  # Each face near the curve is checked at these fractions of it.
_LEAST_COSINE = 0.75  # An arc's normal stays within about 40° of its chord's.
_WITHIN = 1e-3  # A point is within the domain if it stays so when moved by this share of its cell.


def too_coarse_to_cut(mesh: Mesh, curve: Curve, place: Floats) -> MeshError:
    return MeshError(
        f"{mesh.source} is too coarse to follow the curve {curve.name} near "
        f"{format_point(place)}: it bends too sharply there, or comes too close to itself, to "
        "another curve, to a break or to the boundary. Use a larger n. No n will do if the curve "
        "has a corner or an end there, or touches one of those without crossing it."
    )


def check_real(mesh: Mesh, curve: Curve) -> None:
    """Refuse a curve whose equation does not put every vertex on one of its sides."""
    if (unreal := np.isnan(curve.level(mesh.points)[0])).any():
        raise MeshError(
            f"The equation {curve.name} is not real at {format_point(mesh.points[unreal][0])}, so "
            f"{mesh.source} cannot be cut along it. Write it in a form that is real in the whole "
            "domain, as in y^2 == x for y == sqrt(x)."
        )


def check_simple(mesh: Mesh, curve: Curve, seeds: Floats, sizes: Floats) -> None:
    """Refuse a curve that crosses itself: at a saddle of ψ, found by Newton's method from seeds."""
    x = seeds
    for _ in range(_STEPS):
        steps = _DIFFERENCE * sizes[:, None]
        values, slopes = curve.level(x)
        by_x, by_y = ((curve.level(x + steps * axis)[1] - slopes) / steps for axis in np.eye(2))
        determinants = cross_2d(by_x, by_y)
        moves = np.column_stack([cross_2d(slopes, by_y), cross_2d(by_x, slopes)])
        moves /= determinants[:, None]
        # The two branches are about √(|ψ| / |ψ''|) apart.
        reach = TOUCHING * sizes
        meet = (np.abs(values) <= np.sqrt(-determinants) * reach**2) & (length(moves) <= reach)
        if meet.any() and (within := _within(mesh, x[meet], sizes[meet])).any():
            place = np.where(np.abs(x) < reach[:, None], 0, x)[meet][within][0]
            raise MeshError(
                f"The curve {curve.name} crosses itself near {format_point(place)}, so "
                f"{mesh.source} cannot be cut along it. Give each branch as a curve of its own, "
                "as in [x == 0, y == 0] for x*y == 0."
            )
        going = ~meet & (length(x - moves - seeds) < 2 * sizes)
        x, seeds, sizes = (x - moves)[going], seeds[going], sizes[going]
        if not len(x):
            return


def check_chords(band: Band) -> None:
    """Refuse wiggles between the vertices: of an arc, or of the curve across another edge."""
    curve, edges = band.curves[-1], [edge for edge in band.left_of if edge not in band.fences]
    a, b = band.points[np.array(edges, dtype=np.int64).reshape(-1, 2).T]
    x = a[:, None] + _SAMPLES[:, None] * (b - a)[:, None]
    reach = TOUCHING * length(b - a).repeat(len(_SAMPLES))
    sides = sides_of(curve, x.reshape(-1, 2), reach).reshape(x.shape[:2])
    if (crossed := (sides > 0).any(axis=1) & (sides < 0).any(axis=1)).any():
        raise too_coarse_to_cut(band.mesh, curve, x[crossed][0].mean(axis=0))

    a, b = band.points[band.chords().T]
    x = np.concatenate([a + fraction * (b - a) for fraction in (0, *_SAMPLES, 1)])
    on = curve.project(x)
    chords = np.tile(b - a, (len(_SAMPLES) + 2, 1))
    cosines = cross_2d(chords, curve.offsets(on)[1]) / length(chords)
    cosines *= np.tile(np.sign(cosines[: len(a)]), len(_SAMPLES) + 2)
    if not (follows := (cosines > _LEAST_COSINE) & (length(on - x) < length(chords))).all():
        raise too_coarse_to_cut(band.mesh, curve, x[follows.argmin()])


def check_complete(mesh: Mesh, curve: Curve, seeds: Floats, sizes: Floats) -> None:
    """Refuse a part of the curve that no face stands for, as Newton's method finds from seeds."""
    x = seeds
    for _ in range(_STEPS):
        distances, normals = curve.offsets(x)
        if (settled := ~(np.abs(distances) > _DIFFERENCE * TOUCHING * sizes)).all():
            break
        x = x - distances[:, None] * normals
    found = settled & np.isfinite(distances)
    x, sizes = x[found], sizes[found]
    lost = ~_beside_chords(mesh, curve, x)
    lost[lost] = _within(mesh, x[lost], sizes[lost])
    if lost.any():
        raise MeshError(
            f"{mesh.source} is too coarse to follow the curve {curve.name} near "
            f"{format_point(x[lost][0])}: a part of it lies between the vertices there, and would "
            "be lost. Use a larger n, so that this part is a few cells wide."
        )


def _beside_chords(mesh: Mesh, curve: Curve, x: Floats) -> Bools:
    """Which of these points of the curve are on the arc of a face whose ends are on it."""
    on, ends = sides_of(curve, mesh.points, vertex_slack(mesh)) == 0, mesh.face_vertices.values
    ends = ends.reshape(-1, 2)[on[ends[::2]] & on[ends[1::2]]]
    beside = np.zeros(len(x), dtype=bool)
    if not len(ends) or not len(x):
        return beside
    starts, chords = mesh.points[ends[:, 0]], np.diff(mesh.points[ends], axis=1)[:, 0]
    (lows, highs), lengths = bounds(mesh.points[ends]), length(chords)
    for i, j in BoxTree(lows - lengths[:, None], highs + lengths[:, None]).meeting(x, x):
        fractions = dot(x[i] - starts[j], chords[j]) / lengths[j] ** 2
        feet = starts[j] + fractions.clip(0, 1)[:, None] * chords[j]
        gaps = (
            2 * np.nan_to_num(np.abs(curve.offsets(feet)[0])) + 2 * vertex_slack(mesh)[ends[j, 0]]
        )
        beside[i[length(x[i] - feet) <= gaps]] = True
    return beside


def _within(mesh: Mesh, x: Floats, sizes: Floats) -> Bools:
    """Which points are in the mesh, and not just on its boundary."""
    if not len(x):
        return np.zeros(0, dtype=bool)
    steps = _WITHIN * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    around = x[:, None] + sizes[:, None, None] * steps
    return Locator(mesh).find(around.reshape(-1, 2)).reshape(len(x), -1).min(axis=1) >= 0
