"""Mending the cells that a cut has left, by small changes that each lower the penalties.

A vertex may move, or merge into a neighbour. Two cells may merge, and a cell may be split. No
change moves a wall, so the cells stay on their side of every curve.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations

import numpy as np

from wgcli.mesh.cutting.band import (
    Band,
    Cell,
    Change,
    Edge,
    Loop,
    both_ways,
    divided,
    edges_of,
    starting_at,
)
from wgcli.mesh.cutting.penalties import Judge
from wgcli.mesh.cutting.refusals import too_coarse
from wgcli.mesh.tiling.diagonals import TIE_DECIMALS

_TOLERATED = 0.3  # A cell with a lower penalty is left as it is.
_WORTH_SPLITTING = 2.0  # There are many ways to split a cell, so they are tried only above this.
_LEAST_GAIN = 0.05  # A change must lower the penalties by this, which makes the mending end.
# A cell that is wider than h costs the first of these while the slivers go, and then the second,
# which has it split. So the cut leaves h as it was, and the rates are measured as on the family.
_TOO_WIDE = (0.25, 30.0)
_MOST_ROUNDS = 40  # About ten rounds are usual. More are spent only on a mesh that is too coarse.


def mend(band: Band, cut: Iterable[int]) -> None:
    """Mend these cells and those that change with them, and refuse any that stays unfit."""
    judge, changed = Judge(band), set(cut)
    for too_wide in _TOO_WIDE:
        mender = _Mender(band, judge, too_wide)
        waiting = set(changed)
        for _ in range(_MOST_ROUNDS):
            made, waiting = mender.improve(waiting)
            changed = (changed | made) & band.cells.keys()
            if not (waiting := waiting & changed):
                break
    cells = [band.cells[number] for number in sorted(changed)]
    if (unfit := judge(cells, [{}] * len(cells)).unfit).any():
        place = band.points[list(cells[unfit.argmax()].loop)].mean(axis=0)
        raise too_coarse(band.mesh, band.curves[-1], band.curves[-1].project(place[None])[0])


class _Mender:
    def __init__(self, band: Band, judge: Judge, too_wide: float) -> None:
        self.band, self.judge, self.too_wide = band, judge, too_wide
        self._known: dict[Cell, float] = {}

    def improve(self, waiting: set[int]) -> tuple[set[int], set[int]]:
        """Make the best change for each of these cells, unless a better one has got in its way.

        Returns the new cells, and those for which it is worth looking again.
        """
        band, numbers = self.band, sorted(waiting)
        penalties = self._totals([Change((), [band.cells[number]], {}) for number in numbers])
        proposals = [
            (number, change)
            for number, penalty in zip(numbers, penalties.tolist(), strict=True)
            if penalty > _TOLERATED
            for change in _changes(band, number, penalty > _WORTH_SPLITTING)
        ]
        band.place_means()
        before = [Change((), [band.cells[n] for n in change.old], {}) for _, change in proposals]
        gains = self._totals(before) - self._totals([change for _, change in proposals])
        order = np.argsort(-gains.round(TIE_DECIMALS), kind="stable")
        made: set[int] = set()
        again: set[int] = set()
        for index in order[gains[order] > _LEAST_GAIN].tolist():
            number, change = proposals[index]
            if number in again or not all(old in band.cells for old in change.old):
                again.add(number)
            elif band.allows(change):
                made.update(band.apply(change))
        vertices = {vertex for number in made for vertex in band.cells[number].loop}
        return made, again.union(*(band.around[vertex] for vertex in vertices))

    def _totals(self, changes: list[Change]) -> np.ndarray:
        """The sum of the penalties of the new cells of each change."""
        known = self._known
        fresh = {cell: each.walls for each in changes for cell in each.new if cell not in known}
        if fresh:
            verdicts = self.judge(list(fresh), list(fresh.values()))
            widths = self.too_wide * np.where(verdicts.excess > 0, 1 + verdicts.excess, 0)
            known.update(zip(fresh, (verdicts.penalties + widths).tolist(), strict=True))
        return np.array([sum(map(known.__getitem__, change.new)) for change in changes])


def _changes(band: Band, number: int, may_split: bool) -> Iterator[Change]:
    """The changes that might mend a cell."""
    loop = band.cells[number].loop
    for place, vertex in enumerate(loop):
        ways, wall = band.ways(vertex)
        targets = [end for end in (loop[place - 1], loop[(place + 1) % len(loop)]) if end in ways]
        if ways:
            targets.append(band.mean_of(ways, wall))
        yield from filter(None, (_moved(band, vertex, target) for target in targets))
    beside = {band.left_of.get((b, a), number) for a, b in edges_of(loop)} - {number}
    yield from filter(None, (_merged(band, number, other) for other in sorted(beside)))
    if may_split:
        yield from _splits(band, number)


def _moved(band: Band, vertex: int, target: int) -> Change | None:
    """Put another point in the place of a vertex. If that is a neighbour, their edge goes."""
    if target == vertex:
        return None
    old, new, walls = sorted(band.around[vertex]), [], {}
    for loop, parent in map(band.cells.__getitem__, old):
        rest = starting_at(loop, vertex)[1:]
        if target in rest[1:-1]:
            return None
        for end in (rest[0], rest[-1]):
            if wall := band.walls.get((vertex, end)):
                if (target, end) in band.walls:
                    return None
                walls |= both_ways([(vertex, end)], None)
                walls |= both_ways([(target, end)] if end != target else [], wall)
        if len(loop := rest if target in rest else (target, *rest)) > 2:
            new.append(Cell(loop, parent))
    # If a triangle vanishes, its last edge may become a wall of the cell beyond.
    beyond = sorted({band.left_of[edge] for edge in walls if edge in band.left_of} - set(old))
    return Change(old + beyond, new + [band.cells[number] for number in beyond], walls)


def _merged(band: Band, one: int, other: int) -> Change | None:
    """The union of two cells, unless a wall parts them or it would touch itself."""
    cells = band.cells[one], band.cells[other]
    edges = [edge for cell in cells for edge in edges_of(cell.loop)]
    outer = [(a, b) for a, b in edges if (b, a) not in edges]
    after = dict(outer)
    if len(after) < len(outer) or any(edge in band.walls for edge in set(edges) - set(outer)):
        return None
    loop = [outer[0][0]]
    while after[loop[-1]] != loop[0]:
        loop.append(after[loop[-1]])
    if len(loop) < max(len(outer), 3):
        return None
    parent = max((cell.parent for cell in cells), key=band.mesh.cell_measures.__getitem__)
    return Change([one, other], [Cell(tuple(loop), parent)], {})


def _splits(band: Band, number: int) -> Iterator[Change]:
    """Halve a chord, or split the cell between two of its vertices and its edges' middles."""
    loop = band.cells[number].loop
    nodes: list[tuple[int, dict[Edge, Loop]]] = [(vertex, {}) for vertex in loop]
    for edge in edges_of(loop):
        if not band.rim.issuperset(edge):
            middle = band.mean_of(edge, band.walls.get(edge))
            nodes.append((middle, {edge: (middle,)}))
            if edge in band.walls:
                yield band.with_vertices({edge: (middle,)})
    for (a, at_a), (b, at_b) in combinations(nodes, 2):
        old, new, walls = band.with_vertices(at_a | at_b)
        cells = {number: band.cells[number]} | dict(zip(old, new, strict=True))
        parts = divided(cells.pop(number), a, b)
        if min(len(part.loop) for part in parts) > 2:
            yield Change([number, *cells], [*parts, *cells.values()], walls)
