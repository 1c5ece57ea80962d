"""The names that a file's sets go by. Different sets that are spelt alike are never joined."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from wgcli.numerics.arrays import Ints


class SetKey(NamedTuple):
    """How a file calls a set. Each kind, such as "name" or "number", has its own words."""

    word: str
    kind: str = "name"
    is_alias: bool = False  # whether it is the number of a set that has a name too


def unique_names(sets: Mapping[SetKey, Ints], noun: str) -> tuple[dict[str, Ints], list[str]]:
    """The sets by their names, and a notice for each word that stands for different sets.

    Those sets go by "kind:word", so that the word alone selects nothing. But if all of them but
    one are aliases, that one keeps the word. The members of each set must be ascending.
    """
    by_word: dict[str, list[SetKey]] = {}
    for key in sets:
        by_word.setdefault(key.word, []).append(key)
    named, notices = {}, []
    for word, keys in by_word.items():
        if all(np.array_equal(sets[key], sets[keys[0]]) for key in keys[1:]):
            named[word] = sets[keys[0]]
            continue
        owners = [key for key in keys if not key.is_alias]
        names = {key: word if owners == [key] else f"{key.kind}:{word}" for key in keys}
        named |= {name: sets[key] for key, name in names.items()}
        listed = " and ".join(map(repr, names.values()))
        notices.append(f"In the file, {word!r} stands for different {noun}. They go by {listed}.")
    return named, notices
