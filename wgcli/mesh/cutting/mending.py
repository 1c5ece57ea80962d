"""Mending the cells that a cut has left, by small changes that each lower the penalties.

A vertex may move, or merge into a neighbour. Two cells may merge, and a cell may be split. No
change moves a fence, so the cells stay on their side of every curve.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations

import numpy as np

from wgcli.mesh.cutting.band import (
    Band,
    Cell,
    Change,
    Edge,
    Fences,
    Loop,
    both_ways,
    divided,
    edges_of,
    starting_at,
)
from wgcli.mesh.cutting.penalties import Judge
from wgcli.mesh.cutting.refusals import too_coarse_to_cut
from wgcli.mesh.tiling.diagonals import TIE_DECIMALS

_TOLERATED = 0.5  # A cell with a lower penalty is left as it is.
_WORTH_SPLITTING = 2.0  # There are many ways to split a cell, so they come last, and above this.
_LEAST_GAIN = 0.05  # A change must lower the penalties by this, which makes the mending end.
# A cell that is wider than h costs the first of these while the thin pieces go, and then the
# second, which has it split. So the cut leaves h as it was, and rates are as on the family.
_TOO_WIDE = (0.25, 30.0)
_FAR_TOO_WIDE = 0.1  # That cost doubles at this excess, so that a first split of several pays.
_MOST_ROUNDS = 60  # About ten rounds are usual. More are spent only on a mesh that is too coarse.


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
    verdicts = judge(cells, [{}] * len(cells))
    if verdicts.unfit.any():
        worst = cells[(verdicts.penalties * verdicts.unfit).argmax()]
        raise too_coarse_to_cut(
            band.mesh, band.curves[-1], band.points[list(worst.loop)].mean(axis=0)
        )


class _Mender:
    def __init__(self, band: Band, judge: Judge, too_wide: float) -> None:
        self.band, self.judge, self.too_wide = band, judge, too_wide
        self._penalties: dict[Cell, float] = {}
        self._stuck: set[int] = set()  # Nothing but a split can mend these cells.

    def improve(self, waiting: set[int]) -> tuple[set[int], set[int]]:
        """Make the best change for each of these cells, unless a better one has got in its way.

        Returns the new cells, and those for which it is worth looking again.
        """
        band, cells, penalty = self.band, self.band.cells, self._penalties.__getitem__
        self._judge([Change((), [cells[number] for number in waiting], {})])
        poor = [number for number in sorted(waiting) if penalty(cells[number]) > _TOLERATED]
        proposals = [
            (number, change)
            for number in poor
            for change in (_splits if number in self._stuck else _changes)(band, number)
        ]
        band.place_means()
        old = {number for _, change in proposals for number in change.old}
        self._judge([Change((), [cells[n] for n in old], {}), *(c for _, c in proposals)])
        before = {number: penalty(cells[number]) for number in old}.__getitem__
        gains = np.array([sum(map(before, c.old)) - sum(map(penalty, c.new)) for _, c in proposals])
        order = np.argsort(-gains.round(TIE_DECIMALS), kind="stable")
        made: set[int] = set()
        again: set[int] = set()
        for index in order[gains[order] > _LEAST_GAIN].tolist():
            number, change = proposals[index]
            if number in again or not all(old in cells for old in change.old):
                again.add(number)
            elif band.allows(change):
                made.update(band.apply(change))
        left = (set(poor) - again - self._stuck) & cells.keys()
        stuck = {number for number in left if penalty(cells[number]) > _WORTH_SPLITTING}
        self._stuck = stuck | (self._stuck & again)
        vertices = {vertex for number in made for vertex in cells[number].loop}
        return made, again.union(stuck, *(band.around[vertex] for vertex in vertices))

    def _judge(self, changes: list[Change]) -> None:
        """Find the penalties of the new cells of these changes, all at once."""
        known = self._penalties
        fresh = {cell: each.fences for each in changes for cell in each.new if cell not in known}
        if fresh:
            verdicts = self.judge(list(fresh), list(fresh.values()))
            widths = self.too_wide * (
                (verdicts.excess > 0) + (verdicts.excess / _FAR_TOO_WIDE) ** 2
            )
            known.update(zip(fresh, (verdicts.penalties + widths).tolist(), strict=True))


def _changes(band: Band, number: int) -> Iterator[Change]:
    """The changes that might mend a cell without splitting it."""
    loop = band.cells[number].loop
    for place, vertex in enumerate(loop):
        ways, fence = band.ways(vertex)
        targets = [end for end in (loop[place - 1], loop[(place + 1) % len(loop)]) if end in ways]
        if ways:
            targets.append(band.mean_of(ways, fence))
        yield from filter(None, (_moved(band, vertex, target) for target in targets))
    beside = {band.left_of.get((b, a), number) for a, b in edges_of(loop)} - {number}
    yield from filter(None, (_merged(band, number, other) for other in sorted(beside)))


def _moved(band: Band, vertex: int, target: int) -> Change | None:
    """Put another point in the place of a vertex. If that is a neighbour, their edge goes."""
    if target == vertex:
        return None
    old, new = sorted(band.around[vertex]), []
    fences: Fences = {}
    for loop, parent in map(band.cells.__getitem__, old):
        rest = starting_at(loop, vertex)[1:]
        if target in rest[1:-1]:
            return None
        for end in (rest[0], rest[-1]):
            if fence := band.fences.get((vertex, end)):
                if (target, end) in band.fences:
                    return None
                fences |= both_ways([(vertex, end)], None)
                fences |= both_ways([(target, end)] if end != target else [], fence)
        if len(loop := rest if target in rest else (target, *rest)) > 2:
            new.append(Cell(loop, parent))
    # If a triangle vanishes, its last edge may become a fence of the cell beyond.
    beyond = sorted({band.left_of[edge] for edge in fences if edge in band.left_of} - set(old))
    return Change(old + beyond, new + [band.cells[number] for number in beyond], fences)


def _merged(band: Band, one: int, other: int) -> Change | None:
    """The union of two cells, unless a fence parts them or it would touch itself."""
    cells = band.cells[one], band.cells[other]
    edges = [edge for cell in cells for edge in edges_of(cell.loop)]
    outer = [(a, b) for a, b in edges if (b, a) not in edges]
    after = dict(outer)
    if len(after) < len(outer) or any(edge in band.fences for edge in set(edges) - set(outer)):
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
            middle = band.mean_of(edge, band.fences.get(edge))
            nodes.append((middle, {edge: (middle,)}))
            if edge in band.fences:
                yield band.with_vertices({edge: (middle,)})
    for (a, at_a), (b, at_b) in combinations(nodes, 2):
        old, new, fences = band.with_vertices(at_a | at_b)
        cells = {number: band.cells[number]} | dict(zip(old, new, strict=True))
        parts = divided(cells.pop(number), a, b)
        if min(len(part.loop) for part in parts) > 2:
            yield Change([number, *cells], [*parts, *cells.values()], fences)
