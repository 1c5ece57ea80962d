"""Which inner faces each interface takes, and its jumps as functions of points on those."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wgcli.findings import Finding
from wgcli.formulas.conditions import Truth, means_everywhere
from wgcli.formulas.symbolic import TIME
from wgcli.integrate.datum import Datum
from wgcli.numerics.arrays import Bools, Floats, Ints, largest
from wgcli.problem.on_mesh.evaluation import Evaluator, Read
from wgcli.problem.on_mesh.selection import Partition, Selection
from wgcli.problem.on_mesh.survey import Survey, spread
from wgcli.problem.symbolic import InterfaceRule
from wgcli.support.text import format_point

# YAML needs no quotes around such a text.
_PLAIN = re.compile(r"(?!(?i:null|true|false)$)[A-Za-z(][\w .<>=+*/^()-]*")
_MOST_SUGGESTED = 12  # A message suggests so many entries at most.


class Claim(NamedTuple):
    """The faces that an entry of `interfaces` takes."""

    rule: InterfaceRule
    faces: Ints  # They are in ascending order.
    cells: Ints  # Each face has this cell on side A.
    in_a: Bools  # It tells for each cell of the mesh whether it is on side A.


def assign_interfaces(survey: Survey) -> tuple[list[Claim], list[Finding]]:
    """Give each face to the first entry between whose sides it lies, and warn of overlaps."""
    mesh, rules = survey.mesh, survey.problem.interfaces
    claims, warnings = [], []
    owners = np.full(mesh.n_faces if rules else 0, -1)
    for index, rule in enumerate(rules):
        faces, in_a = _faces_between(survey, rule)
        earlier = owners[faces]
        faces = faces[earlier < 0]
        if not len(faces):
            statement = f"{rule.formula} has no effect: earlier entries take all its faces."
            warnings.append(Finding("no-effect", "", statement, subject=str(rule.formula)))
            continue
        for other in (rules[i] for i in np.unique(earlier[earlier >= 0])):
            # Jumps that are left out are the same in any entry.
            if rule.jump or rule.flux_jump or other.jump or other.flux_jump:
                warnings.append(_overlap_warning(rule, other))
        owners[faces] = index
        one, two = mesh.face_cells[faces].T
        claims.append(Claim(rule, faces, np.where(in_a[one], one, two), in_a))
    return claims, warnings


def _overlap_warning(rule: InterfaceRule, earlier: InterfaceRule) -> Finding:
    overlap = f"{rule.formula} shares faces with {earlier.formula}"
    statement = f"{overlap}, which comes first and so sets their jumps."
    remedy = "Narrow the sides of one of them."
    return Finding("interfaces-overlap", "", statement, remedy, subject=overlap)


def _faces_between(survey: Survey, rule: InterfaceRule) -> tuple[Ints, Bools]:
    """The faces between the two sides of an entry, and which cells are on side A."""
    mesh = survey.mesh
    (in_a, meets_a), (in_b, meets_b) = _sides(survey, rule)
    inner = np.flatnonzero(mesh.face_cells[:, 1] >= 0)
    one, two = mesh.face_cells[inner].T
    faces = inner[(meets_a[one] & meets_b[two]) | (meets_b[one] & meets_a[two])]
    beside = mesh.face_cells[faces].ravel()
    cut = np.concatenate([np.flatnonzero(meets_a & meets_b), beside[~(in_a | in_b)[beside]]])
    if len(cut):
        raise rule.formula.error(
            f"{mesh.source} does not follow this interface: a side ends within "
            f"{mesh.name_cell(int(cut[0]))}, near {format_point(survey.centres[:, cut[0]])}, and "
            "a jump can lie only on faces. Any 2D family is cut along mesh.curves, as in "
            "[r == 0.5]. For a plane such as x = 0.3, a family on a box also takes mesh.breaks, as "
            "in {x: [0, 0.3, 1]}; voronoi takes none. Any other interface needs a mesh file with "
            "faces along it, and if it is curved, mesh.curves, so that refinement follows it."
        )
    if not len(faces):
        empty = [side for side, met in zip(rule.sides, (in_a, in_b), strict=True) if not met.any()]
        reason = f": the other side leaves no cell to '{empty[0].formula.text}'" if empty else ""
        raise rule.formula.error(
            f"Its sides share no face of {mesh.source}{reason}. Name two sides that meet, or "
            "remove the entry."
        )
    return faces, in_a


def _sides(survey: Survey, rule: InterfaceRule) -> list[Truth]:
    """For A and for B, the cells that lie within it, and those that it meets."""
    is_rest = [
        side.name not in survey.mesh.regions and means_everywhere(side.name, survey.mesh.regions)
        for side in rule.sides
    ]
    if all(is_rest):
        raise rule.formula.error("Only one side can be all the rest. Name the other.")
    for side in rule.sides:
        kinds = {leaf.kind for leaf in side.leaves()}
        if kinds == {"=="} and side.name not in survey.mesh.regions:
            raise side.formula.error(
                "It is the interface itself. Name the cells on its sides, as in [x < 0.5, else]."
            )
    # The first match wins, so a side that stands for all the rest comes second.
    conditions = rule.sides[::-1] if is_rest[0] else rule.sides
    first, (within, meets) = map(Selection(survey, conditions).cells_of, conditions)
    second = within & ~first[1], meets & ~first[0]
    return [second, first] if is_rest[0] else [first, second]


def entries_for(partitions: Sequence[Partition], faces: Ints) -> str:
    """The entries of `interfaces`, as YAML, for some faces that lie between two pieces."""
    entries = []
    for partition in partitions:
        pieces = np.sort(partition.of_cells[partition.survey.mesh.face_cells[faces]], axis=1)
        apart = pieces[:, 0] != pieces[:, 1]
        for pair in np.unique(pieces[apart], axis=0):
            texts = (partition.conditions[piece].formula.text for piece in pair)
            sides = (t if _PLAIN.fullmatch(t) else json.dumps(t, ensure_ascii=False) for t in texts)
            entries.append(f"{{between: [{', '.join(sides)}]}}")
        faces = faces[~apart]
    return f"[{', '.join(entries[:_MOST_SUGGESTED])}]"


@dataclass(frozen=True, eq=False)
class TwoSided:
    """A field's value on side A, or that less its value on side B. The normal is from A to B."""

    claim: Claim
    field: Evaluator
    is_difference: bool

    def datum(self) -> Datum:
        lift = self._lifted
        features = tuple(
            replace(f, present=lift(f.present), narrow=lift(f.narrow), has_jump=lift(f.has_jump))
            for f in self.field.features
        )
        at_time = self._at if self.field.uses(TIME) else None
        return Datum(self.values, features, two_sided=True, at_time=at_time)

    def _at(self, time: float) -> Datum:
        return replace(self, field=self.field.at(time)).datum()

    def _lifted(self, mask: Bools) -> Bools:
        """The mask, with both cells of each face marked if either is."""
        pairs, lifted = self.field.survey.mesh.face_cells[self.claim.faces], mask.copy()
        lifted[pairs[mask[pairs].any(axis=1)]] = True
        return lifted

    def values(self, x: Floats, cells: Ints, normals: Floats, others: Ints) -> Floats:
        """The values at points of faces. The normals point out of `cells`, on either side."""
        first, *second = self._sides(Evaluator.like_u, x, cells, normals, others)
        return first - second[0] if second else first

    def on_faces(self, read: Read, x: Floats, faces: Ints, normals: Floats) -> list[Floats]:
        """The components on each side, (c, n), at one point of each face, (d, n, 1)."""
        cells, others = self.field.survey.mesh.face_cells[faces].T
        return [values[:, :, 0] for values in self._sides(read, x, cells, normals, others)]

    def size(self) -> float:
        """The size of the values on the two sides, in a sample of the faces."""
        survey, faces = self.field.survey, spread(self.claim.faces)
        x, normals = survey.flat_points(faces), survey.mesh.face_normals[faces].T
        sides = self.on_faces(Evaluator.sampled, x[:, :, None], faces, normals[:, :, None])
        return largest(np.array(sides))

    def _sides(
        self, read: Read, x: Floats, cells: Ints, normals: Floats, others: Ints
    ) -> list[Floats]:
        """The value on side A, and for a difference that on side B."""
        in_a = self.claim.in_a[cells]
        a, b = np.where(in_a, cells, others), np.where(in_a, others, cells)
        normals = np.where(in_a[:, None], normals, -normals)
        if not self.is_difference:
            return [read(self.field, x, a, normals)]
        from_a = self.field.from_within(read, x, a, normals, -1)
        return [from_a, self.field.from_within(read, x, b, normals, 1)]
