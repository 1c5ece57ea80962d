"""The traits of runs in titles, labels and cells."""

from collections.abc import Sequence

from wgcli.report.typeset import Text, formula, latex_of, math, phrase, symbol
from wgcli.study.results.traits import Sort, Trait

_WORDS = ("auto", "paper")


def name_of(trait: Trait) -> str:
    if not trait.needs_name:
        return trait.name
    prefix, _, name = trait.name.rpartition(" ")
    return phrase(f"{prefix} " if prefix else "", math(name, symbol(name)))


def value_of(trait: Trait, place: int) -> str:
    value = trait.values[place]
    is_word = not trait.needs_name or (trait.sort is Sort.METHOD and value in _WORDS)
    return value if is_word else formula(value)


def label(traits: Sequence[Trait], place: int) -> str:
    """The traits of the run at this place, such as "k = 2, projected"."""
    parts = []
    for trait in traits:
        value = value_of(trait, place)
        if trait.needs_name:
            both = phrase(name_of(trait), value, between=" = ")
            value = Text(both, latex_of(both).replace("$ = $", " = "))
        parts.append(value)
    return phrase(*parts, between=", ")


def title(traits: Sequence[Trait]) -> str:
    """The text of `run_title`, typeset from the traits of one run."""
    family, *others = traits
    others.sort(key=lambda trait: trait.sort is Sort.PARAMETER)
    return phrase(family.values[0], label(others, 0), between=": ")
