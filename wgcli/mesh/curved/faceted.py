"""Recognising the circles, cylinders and spheres that flat faces stand for.

A *joint* is two faces that meet at a gentle angle, and a *sheet* is the faces that joints connect.
A round (see rounds.py) is fitted to the vertices about a joint, and then grows over its sheet. The
faces that it reaches are a *patch*. Each pass of the search grows one patch on every sheet at once.
"""

from dataclasses import dataclass

import numpy as np

from wgcli.mesh.curve import MOST_SAG
from wgcli.mesh.curved.rounds import RoundCurve, Rounds, fit_rounds, shortest_curves
from wgcli.mesh.geometry import CURVE_DEGREES, STRAIGHT, TILT, coordinate_error
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.keys import distinct, label_equal, scramble, stable_order
from wgcli.mesh.primitives.loops import edge_keys, following, next_places
from wgcli.mesh.primitives.proximity import MOST_ROUNDING, BoxTree, join_pairs, touching
from wgcli.mesh.primitives.rows import connect, distinct_in_rows, group_values
from wgcli.mesh.primitives.vectors import diameters, dot, length, unit
from wgcli.mesh.refine.chords import LEAST_COSINE, continue_flat
from wgcli.numerics.arrays import Bools, Floats, Ints, Ragged, ranges

# A circle has three parameters, but symmetry puts any isosceles trapezium on one, as at a chamfer.
# So an arc needs this many vertices, and a surface twice as many.
_LEAST_VERTICES = 5
# An edge of a patch spans at most this angle. A heptagon's sides have 51°, and those of a square
# with chamfers of a quarter have 53°. An icosahedron's edges have 63°.
_ARC_DEGREES, _SPHERE_DEGREES = 52, 61
_CAD_ERROR = 1e-7  # Where two surfaces meet, CAD systems miss them by this share of the domain.
_ROUND_OFF = 1e-14  # Computing a vertex moves it by up to this share of the domain.
_FIRMNESS = 10  # A deformation by a tenth must move a patch's vertices beyond their errors.
# A patch grows over all that is within this many tolerances, and must then fit within one. So it
# fails on an ellipse, which leaves a circle gradually.
_REACH = 16
_GROWTH_STEPS = 8  # Each step about triples the width of a patch.
_SAMPLE = 64  # A round is fitted to at most so many vertices.
_MOST_AT_RIDGE = 4  # So many faces share a ridge where two interfaces cross.
_SEEDS = 256, 2048  # A pass tries one joint for each sheet, within these limits.
# The search ends when its passes have cost as much as looking at the first number of faces. A pass
# costs the second number besides the faces, and counts for the third share of that if it finds any.
_PATIENCE, _PASS_COST, _FRUITFUL_SHARE = 240_000, 30_000, 0.1
_AXIS_PIECES = 64  # So many boxes hug an oblique cylinder, of which one would hold the whole mesh.
_ANYWHERE = np.array([0.31, 0.57, 0.83]) ** 0.5  # No symmetry of a box keeps this point in place.


@dataclass(frozen=True, eq=False)
class RoundSurface:
    """A circle, cylinder or sphere, and the faces that stand for it."""

    curve: RoundCurve
    faces: Ints

    @property
    def kind(self) -> str:
        return self.curve.kind

    @property
    def equation(self) -> str:
        """The entry of `mesh.curves` for this surface."""
        return self.curve.name


@np.errstate(all="ignore")
def round_surfaces(mesh: Mesh, faces: Ints) -> list[RoundSurface]:
    """The rounds that some of these faces are chords of, in the order of their first chords."""
    if mesh.dim not in (2, 3) or _have_few_directions(mesh.face_normals.take(faces, axis=0)):
        return []
    error = coordinate_error(mesh.points, mesh.rounding) + _ROUND_OFF * mesh.width
    tolerance = 2 * error + _CAD_ERROR * mesh.width
    patches = _Search(mesh, _bent_faces(mesh, faces, error), error, tolerance).patches()
    if not patches:
        return []
    rounds = Rounds.concatenate([own for own, _ in patches])
    vertices = Ragged.concatenate(own for _, own in patches)
    rounds, samples = _merge(mesh, rounds, vertices, tolerance)
    curves = shortest_curves(rounds, samples, error)
    chords = _chords_among(mesh, faces, curves)
    found = [RoundSurface(curve, chords[i]) for i, curve in enumerate(curves) if len(chords[i])]
    return sorted(found, key=lambda surface: surface.faces[0])


def _have_few_directions(normals: Floats) -> bool:
    """Whether the normals have fewer directions than the chords of the shortest arc."""
    left = np.ones(len(normals), dtype=bool)
    for _ in range(_LEAST_VERTICES - 2):
        if left.any():
            left &= np.abs(dot(normals, normals[left.argmax()])) < np.cos(STRAIGHT)
    return not left.any()


def _bent_faces(mesh: Mesh, faces: Ints, error: float) -> Ints:
    """The faces at each of whose vertices the surface bends by more than rounding explains."""
    rows = mesh.face_vertices.take(faces)
    owners, normals = rows.owners, mesh.face_normals.take(faces, axis=0)
    # Each face is compared with any one of the faces at each of its vertices.
    one_face = np.zeros(len(mesh.points), dtype=np.int64)
    one_face[rows.values] = owners
    cosines = dot(normals.take(owners, axis=0), normals.take(one_face[rows.values], axis=0))
    tilts = STRAIGHT + TILT * error / mesh.face_measures[faces] ** (1 / (mesh.dim - 1))
    bends = np.zeros(len(mesh.points), dtype=bool)
    bends[rows.values[1 - cosines**2 > (tilts**2)[owners]]] = True
    return faces[np.bincount(owners[~bends[rows.values]], minlength=len(faces)) == 0]


def _joints(mesh: Mesh, faces: Ints) -> Ints:
    """The pairs of these faces that meet at a gentle angle, as places in `faces`, (n, 2)."""
    rows = mesh.face_layers[-1].take(faces)
    ridges, forward = rows.values, np.arange(len(rows.values)) % 2 == 0
    if mesh.dim == 3:
        ridges, forward = edge_keys(ridges, following(rows)), ridges < following(rows)
    order = stable_order(ridges)
    places = np.hstack([[order[:-gap], order[gap:]] for gap in range(1, _MOST_AT_RIDGE)])
    places = places[:, ridges[places[0]] == ridges[places[1]]]
    pairs = rows.owners[places]
    # Two faces are oriented alike if they run through their ridge in opposite ways.
    signs = np.where(forward[places[0]] == forward[places[1]], -1, 1)
    cosines = signs * dot(*mesh.face_normals.take(faces[pairs], axis=0))
    return pairs.T[cosines > np.cos(np.radians(CURVE_DEGREES))]


class _Search:
    """The search for patches among some faces, which it numbers by their places in `faces`.

    The file may have moved a vertex by `error`, and a patch's vertices lie within `tolerance`.
    """

    def __init__(self, mesh: Mesh, faces: Ints, error: float, tolerance: float) -> None:
        self.points, self.error, self.tolerance = mesh.points, error, tolerance
        self.vertices, self.normals = mesh.face_vertices.take(faces), mesh.face_normals[faces]
        self.enough = _LEAST_VERTICES * (mesh.dim - 1)  # A patch needs so many vertices.
        joints = _joints(mesh, faces)
        # The order is scrambled so that the first joints of a sheet are spread all over it.
        self.joints = joints[np.argsort(scramble(np.arange(len(joints))))]
        # A joint within a plane shows no curvature, so nothing starts from it.
        self.bent = np.abs(dot(*self.normals[self.joints.T])) < np.cos(STRAIGHT)
        self.untried = self.bent.copy()

    def patches(self) -> list[tuple[Rounds, Ragged]]:
        """The rounds that each fruitful pass has found, with the vertices of their patches."""
        found, patience = [], float(_PATIENCE)
        while patience > 0 and self.untried.any():
            sheets = connect(len(self.vertices), *self.joints.T)
            seeds, rounds = self._seed(sheets)
            cost = float(_PASS_COST + len(sheets))
            if len(seeds):
                patches, rounds = self._grow(sheets, seeds, rounds)
                patches = self._trim(seeds, patches, rounds)
                vertices = self._vertices_of(patches)
                rounds, good = self._judge(vertices, rounds.axes)
                self.untried &= (patches[self.joints] < 0).any(axis=1)
                if good.any():
                    found.append((rounds.take(good), vertices.take(np.flatnonzero(good))))
                    self._remove(np.isin(patches, np.flatnonzero(good)), sheets)
                    cost *= _FRUITFUL_SHARE
            patience -= cost
        return found

    def _seed(self, sheets: Ints) -> tuple[Ints, Rounds]:
        """Try some joints. Returns at most one face of each sheet, and the round about it."""
        untried = np.flatnonzero(self.untried)
        by_sheet = group_values(sheets[self.joints[untried, 0]], untried, len(sheets))
        # Every sheet has its first joint tried before any has its second.
        ranks = ranges(np.zeros(len(by_sheet), dtype=np.int64), by_sheet.sizes)
        joints = by_sheet.values[stable_order(ranks)[: np.clip((ranks == 0).sum(), *_SEEDS)]]
        faces, is_enough = self._surroundings(joints)
        samples = _sample(self.points, _union(self.vertices, faces))

        # Two circles of a cylinder also lie on a sphere, so cylinders come first.
        guesses = [np.zeros_like(samples[:, 0])]
        if self.points.shape[1] == 3:
            # The normals vary least along the axis, or in a very short cylinder second least.
            normals = _sample(self.normals, faces)
            directions = np.linalg.eigh(normals.mT @ normals).eigenvectors
            guesses = [directions[:, :, 0], directions[:, :, 1], *guesses]
        fits = [fit_rounds(samples, axes) for axes in guesses]
        good = is_enough & np.array([fit.misses(samples) <= self.tolerance for fit in fits])
        self.untried[joints[~good.any(axis=0)]] = False
        places = np.flatnonzero(good)
        seeds = joints[places % len(joints)]
        first = label_equal(sheets[self.joints[seeds, 0]])[1]
        self.untried[seeds[first]] = False
        return self.joints[seeds[first], 0], Rounds.concatenate(fits).take(places[first])

    def _surroundings(self, joints: Ints) -> tuple[Ragged, Bools]:
        """The faces about each joint, out to enough vertices, and whether there are enough."""
        one, other = self.joints.ravel(), self.joints[:, ::-1].ravel()
        neighbours = group_values(one, other, len(self.vertices))
        faces = Ragged.from_table(self.joints[joints])
        for _ in range(_LEAST_VERTICES):
            short = _union(self.vertices, faces).sizes < self.enough
            further = _union(neighbours, faces)
            more = short[further.owners]
            owners = np.append(faces.owners, further.owners[more])
            values = np.append(faces.values, further.values[more])
            faces = distinct_in_rows(group_values(owners, values, len(joints)))
        return faces, ~short

    def _grow(self, sheets: Ints, seeds: Ints, rounds: Rounds) -> tuple[Ints, Rounds]:
        """Grow a patch from each seed. Returns each face's patch or -1, and the patches' rounds."""
        numbers = np.full(len(sheets), -1)
        numbers[sheets[seeds]] = np.arange(len(seeds))
        faces = np.flatnonzero(numbers[sheets] >= 0)
        rows = self.vertices.take(faces)
        corners = self.points.take(rows.values, axis=0)[:, None]
        owners = numbers[sheets[faces]][rows.owners]
        patches = np.full(len(sheets), -1)
        for _ in range(_GROWTH_STEPS):
            near = _greatest(rounds.take(owners).misses(corners), rows) <= _REACH * self.tolerance
            before, patches = patches, self._reached(seeds, faces[near])
            if (patches <= before).all():
                break
            rounds = fit_rounds(_sample(self.points, self._vertices_of(patches)), rounds.axes)
        return patches, rounds

    def _trim(self, seeds: Ints, patches: Ints, rounds: Rounds) -> Ints:
        """End the patches at faces that span too wide an angle to be evidence of a round."""
        faces = np.flatnonzero(patches >= 0)
        rows = self.vertices.take(faces)
        rounds = rounds.take(patches[faces][rows.owners])
        normals = unit(rounds.spokes(self.points[rows.values, None])[:, 0])
        is_sphere = ~rounds.are_cylinders & (self.points.shape[1] == 3)
        least = np.cos(np.radians(np.where(is_sphere, _SPHERE_DEGREES, _ARC_DEGREES)))
        excess = least - dot(normals, normals[next_places(rows)])
        return self._reached(seeds, faces[_greatest(excess, rows) <= 0])

    def _judge(self, vertices: Ragged, axes: Floats) -> tuple[Rounds, Bools]:
        """The round that fits the vertices of each patch, and whether they surely lie on it."""
        samples = _sample(self.points, vertices)
        rounds = fit_rounds(samples, axes)
        misses = rounds.take(vertices.owners).misses(self.points[vertices.values, None])
        misses = _greatest(misses, vertices)
        is_firm = rounds.firmness(samples) >= _FIRMNESS * np.maximum(misses, self.error)
        return rounds, is_firm & (misses <= self.tolerance) & (vertices.sizes >= self.enough)

    def _remove(self, is_done: Bools, sheets: Ints) -> None:
        """Take these faces out of the search. Without them, their sheets deserve another try."""
        self.untried |= self.bent & np.isin(sheets, sheets[is_done])[self.joints[:, 0]]
        left = ~is_done[self.joints].any(axis=1)
        self.joints, self.bent = self.joints[left], self.bent[left]
        self.untried = self.untried[left]

    def _reached(self, seeds: Ints, faces: Ints) -> Ints:
        """For each face, the number of the seed that these faces connect it to, or -1."""
        is_open = np.zeros(len(self.vertices), dtype=bool)
        is_open[faces] = True
        one, other = self.joints.T
        both = is_open[one] & is_open[other]
        pieces, numbers = connect(len(is_open), one[both], other[both]), np.full(len(is_open), -1)
        numbers[pieces[seeds]] = np.arange(len(seeds))
        return numbers[pieces]

    def _vertices_of(self, patches: Ints) -> Ragged:
        faces = np.flatnonzero(patches >= 0)
        return _union(self.vertices, group_values(patches[faces], faces, patches.max() + 1))


def _union(rows: Ragged, groups: Ragged) -> Ragged:
    """For each group of row numbers, the distinct values of those rows."""
    taken = rows.take(groups.values)
    return distinct_in_rows(Ragged(taken.values, taken.offsets[groups.offsets]))


def _greatest(values: Floats, rows: Ragged) -> Floats:
    """The greatest in each row of the values, which lie beside `rows.values`."""
    return np.maximum.reduceat(values, rows.offsets[:-1])


def _sample(points: Floats, rows: Ragged) -> Floats:
    """Equally many points from each row, (n, m, d). A short row repeats its own."""
    sizes = rows.sizes[:, None]
    counts = np.arange(np.clip(sizes.max(), 2 * _LEAST_VERTICES, _SAMPLE))
    scattered = (scramble(counts) >> 1).astype(np.int64)
    places = np.where(sizes > _SAMPLE, scattered, counts) % sizes
    return points.take(rows.values[rows.offsets[:-1, None] + places], axis=0)


def _merge(mesh: Mesh, rounds: Rounds, vertices: Ragged, tolerance: float) -> tuple[Rounds, Floats]:
    """One round for all the patches that lie on it, and a sample of their vertices."""
    # Sorting by the distance from any one point brings the patches of a round together.
    point = mesh.points.min(axis=0) + mesh.width * _ANYWHERE[: mesh.dim]
    order = np.lexsort([rounds.distances(point[None, None])[:, 0], rounds.are_cylinders])
    pairs = np.column_stack([order, np.roll(order, 1)])
    samples = np.hstack(list(_sample(mesh.points, vertices)[pairs.T]))
    fits = fit_rounds(samples, rounds.axes[order]).misses(samples) <= tolerance
    roots = connect(len(order), *pairs[fits].T)
    labels, first = label_equal(roots)
    groups = group_values(labels, np.arange(len(labels)), len(first))
    samples = _sample(mesh.points, _union(vertices, groups))
    return fit_rounds(samples, rounds.axes[first]), samples


def _chords_among(mesh: Mesh, faces: Ints, curves: list[RoundCurve]) -> Ragged:
    """Which of the faces are chords of each curve, by the rules of `chords`.

    That function looks at the whole mesh for each curve, which is too slow for many holes.
    """
    faces, rounds = distinct(faces), Rounds.of(curves)
    starts = mesh.points[mesh.face_vertices.values[mesh.face_vertices.offsets[faces]]]
    slack = touching(starts, np.full(len(faces), mesh.width), mesh.rounding)
    slack = np.minimum(slack, MOST_ROUNDING * mesh.cell_diameters[mesh.face_cells[faces, 0]])
    owners, places = _points_on(rounds, starts, slack)

    rounds, faces = rounds.take(owners), faces[places]
    rows = mesh.face_vertices.take(faces)
    corners = mesh.points[rows.values]
    on = _greatest(rounds.take(rows.owners).misses(corners[:, None]), rows) <= slack[places]
    middles = np.add.reduceat(corners, rows.offsets[:-1]) / rows.sizes[:, None]
    spokes = rounds.spokes(middles[:, None])[:, 0]
    on &= rounds.radii - length(spokes) <= MOST_SAG * diameters(mesh.points, rows)
    along = on & (np.abs(dot(unit(spokes), mesh.face_normals[faces])) >= LEAST_COSINE)
    along[on] &= ~continue_flat(mesh, faces[on])
    return distinct_in_rows(group_values(owners[along], faces[along], len(curves)))


def _points_on(rounds: Rounds, points: Floats, slack: Floats) -> tuple[Ints, Ints]:
    """The pairs of a round and a point that is within its slack of it. A pair may be repeated."""
    # A cylinder's boxes follow its axis both ways from the first point, past all the others.
    counts = np.where(rounds.are_cylinders, _AXIS_PIECES, 1)
    owners = np.repeat(np.arange(len(counts)), counts)
    own, step = rounds.take(owners), 2 * length(np.ptp(points, axis=0)) / (_AXIS_PIECES - 1)
    heights = dot(points[0] - own.centres, own.axes) + step * ranges(-counts // 2, counts)
    middles = own.centres + (heights + step / 2)[:, None] * own.axes
    reach = own.radii[:, None] + slack.max() + np.abs(own.axes) * step / 2
    pairs = []
    for boxes, places in BoxTree(points, points).meeting(middles - reach, middles + reach):
        on = own.take(boxes).misses(points[places, None]) <= slack[places]
        pairs.append((owners[boxes[on]], places[on]))
    return join_pairs(pairs)
