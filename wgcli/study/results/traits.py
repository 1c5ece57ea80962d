"""The traits that set runs apart, from which tables and plots make their labels."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property

from wgcli.method import LOADS
from wgcli.study.results import Run
from wgcli.study.results.origins import differences, swept_values
from wgcli.study.results.schema import (
    METHOD_TRAITS,
    TIME_SCHEME,
    file_of,
    is_adaptive,
    is_imported,
    method_texts,
    parameter_label,
    parameter_text,
)

FAMILY, NAME, FILE = "mesh", "method", "file"  # These are the names of three traits.


class Sort(Enum):
    FAMILY = auto()
    PARAMETER = auto()
    METHOD = auto()


@dataclass(frozen=True)
class Trait:
    """Something in which runs may differ, with its value in each run, or "" if it has none."""

    name: str
    sort: Sort
    values: tuple[str, ...]
    is_implied: bool = False  # It follows from a method's name, so labels need not give it.

    @cached_property
    def varies(self) -> bool:
        return len(set(self.values)) > 1

    @cached_property
    def width(self) -> int:
        """The length of its longest value."""
        return max(map(len, self.values))

    @property
    def is_degree(self) -> bool:
        return self.name == "k"

    @property
    def is_partial(self) -> bool:
        return "" in self.values

    @property
    def needs_name(self) -> bool:
        """Whether a label must name it. A family or a scheme is known by its value alone."""
        return self.name not in (FAMILY, NAME, FILE, "scheme", TIME_SCHEME)

    def follows_from(self, traits: Sequence["Trait"]) -> bool:
        """Whether runs that agree in those traits agree in this one."""
        places = range(len(self.values))
        return len(grouped(places, traits)) == len(grouped(places, [*traits, self]))

    def at(self, places: Iterable[int]) -> "Trait":
        """The trait of the runs at these places alone."""
        return replace(self, values=tuple(self.values[place] for place in places))


def traits_of(runs: Sequence[Run]) -> list[Trait]:
    """The family, the swept values and the method, and the file where labels need it."""
    traits = _mesh_traits(runs)
    for name, values in swept_values(runs).items():
        texts = tuple("" if value is None else parameter_text(value) for value in values)
        traits.append(Trait(parameter_label(name), Sort.PARAMETER, texts))
    names = Trait(NAME, Sort.METHOD, _names(runs))
    traits = [trait for trait in (*traits, names, *_method_traits(runs)) if any(trait.values)]
    if names.varies:
        traits = [replace(trait, is_implied=_is_implied(trait, names)) for trait in traits]
    if _needs_files(runs, traits, names):
        pairs = zip(map(file_of, runs), names.values, strict=True)
        traits.append(Trait(FILE, Sort.METHOD, tuple("" if f == name else f for f, name in pairs)))
    return traits


def _mesh_traits(runs: Sequence[Run]) -> list[Trait]:
    """The family. If each run has one level, that is a trait too."""
    family = Trait(FAMILY, Sort.FAMILY, tuple(run["family"] or "" for run in runs))
    if not is_on_one_mesh(runs):
        return [family]
    meshes = tuple(run["meshes"][0] for run in runs)
    sides = tuple(found[1] for mesh in meshes if (found := re.search(r"\bn=([0-9]+)$", mesh)))
    if len(sides) < len(runs):
        return [replace(family, values=meshes)]
    return [family, Trait("n", Sort.FAMILY, sides)]


def _given_name(run: Run) -> str:
    """The user's name for a run's method, or else that of the file that it was imported from."""
    return run.get("name") or (file_of(run) if is_imported(run) else "")


def _names(runs: Sequence[Run]) -> tuple[str, ...]:
    """Beside runs that have a name, one that has none goes by its scheme."""
    given = [_given_name(run) for run in runs]
    if not (taken := set(given) - {""}):
        return tuple(given)
    schemes = (
        f"unnamed {run['scheme']}" if run["scheme"] in taken else run["scheme"] for run in runs
    )
    return tuple(name or scheme for name, scheme in zip(given, schemes, strict=True))


def _method_traits(runs: Sequence[Run]) -> list[Trait]:
    methods = list(map(method_texts, runs))
    weighted = {run["scheme"] for run in runs if "stabilization" in run}
    for run, method, q in zip(runs, methods, _face_degrees(runs), strict=True):
        method["q"] = q
        if run["scheme"] in weighted:
            method.setdefault("stabilization", "default")
        for key, default in (("load", LOADS[0]), ("pressure_degree", "default")):
            if any(key in other for other in runs):
                method.setdefault(key, default)
    return [
        Trait(key, Sort.METHOD, tuple(method.get(key, "") for method in methods))
        for key in METHOD_TRAITS
    ]


def _face_degrees(runs: Sequence[Run]) -> list[str]:
    """The q of each run, written as "k", "k-1" or "k+1" if it follows k within the methods."""
    methods = [(run.get("name"), run["scheme"]) for run in runs]
    fixed = ["" if run["q"] is None else str(run["q"]) for run in runs]
    following = [
        q if None in (run["k"], run["q"]) else f"k{run['q'] - run['k']:+d}".removesuffix("+0")
        for run, q in zip(runs, fixed, strict=True)
    ]
    return min(fixed, following, key=lambda texts: len(set(zip(methods, texts, strict=True))))


def _is_implied(trait: Trait, names: Trait) -> bool:
    """A name stands for the details of its method, and for what an imported file does not say."""
    is_detail = trait.sort is Sort.METHOD or trait.is_partial
    is_own = trait.name != NAME and not trait.is_degree
    return is_detail and is_own and trait.varies and trait.follows_from([names])


def _needs_files(runs: Sequence[Run], traits: Sequence[Trait], names: Trait) -> bool:
    """Whether runs of different files would pass for the same, or for one method, unlabelled."""
    places = range(len(runs))

    def is_mixed(group: list[int]) -> bool:
        return len({file_of(runs[place]) for place in group}) > 1

    if not is_mixed(list(places)):
        return False
    unchecked = [g for g in grouped(places, [names]) if any(is_imported(runs[p]) for p in g)]
    return bool(differences(runs)) or any(map(is_mixed, grouped(places, traits) + unchecked))


def side_by_side(traits: Sequence[Trait]) -> list[Trait]:
    """Those of the varying traits whose runs stand side by side in a wide table.

    They are the method's, or else the swept values, or else the family. Where there are several
    methods, each k has its own rows. A trait by which no two runs would share rows has none.
    """
    sorts = ([trait for trait in traits if trait.sort is sort] for sort in reversed(Sort))
    across = next(filter(None, sorts), [])
    across = [trait for trait in across if not trait.is_degree] or across
    return [trait for trait in traits if trait.is_partial or trait.follows_from(across)]


def grouped(places: Iterable[int], traits: Sequence[Trait]) -> list[list[int]]:
    """The runs at these places, in groups that agree in the traits."""
    groups: dict[tuple[str, ...], list[int]] = {}
    for place in places:
        groups.setdefault(tuple(trait.values[place] for trait in traits), []).append(place)
    return list(groups.values())


def is_on_one_mesh(runs: Sequence[Run]) -> bool:
    """Whether the study is a sweep with one level to a run, and so with no rates."""
    return len(runs) > 1 and all(len(run["meshes"]) == 1 and not is_adaptive(run) for run in runs)
