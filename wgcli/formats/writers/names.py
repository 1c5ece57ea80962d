"""Names of groups and regions that a format cannot hold as they are."""

import re
import sys
import warnings
from dataclasses import replace
from itertools import count
from typing import NamedTuple

from wgcli.errors import WgcliWarning
from wgcli.mesh.mesh import Mesh
from wgcli.numerics.arrays import Ints
from wgcli.support.files import PathLike


class NameRule(NamedTuple):
    unfit: re.Pattern[str]  # A name cannot have these characters.
    most_bytes: int = sys.maxsize


XML_NAMES = NameRule(re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]|\\s\\Z"))
GMSH_NAMES = NameRule(re.compile('["\0-\x08\n-\x1f\x85\xa0\u2028\u2029\ud800-\udfff]|^$'), 128)


def with_fit_names(mesh: Mesh, rule: NameRule, path: PathLike) -> Mesh:
    """The mesh with names that keep the rule and are still distinct. Each change is announced."""

    def fitted(name: str, ending: str = "") -> str:
        data = rule.unfit.sub(_stand_in, name).encode()
        return data[: rule.most_bytes - len(ending)].decode(errors="ignore") + ending

    def renamed(kind: str, sets: dict[str, Ints]) -> dict[str, Ints]:
        found: dict[str, Ints] = {}
        for name, members in sets.items():
            new = fitted(name)
            if new != name:
                options = (fitted(name, f" ({n})" if n > 1 else "") for n in count(1))
                new = next(each for each in options if each not in sets and each not in found)
                text = f"{path} cannot hold the name {name!r}, so that {kind} is renamed {new!r}."
                warnings.warn(text, WgcliWarning, stacklevel=1)
            found[new] = members
        return found

    return replace(
        mesh, groups=renamed("group", mesh.groups), regions=renamed("region", mesh.regions)
    )


def _stand_in(match: re.Match[str]) -> str:
    """Readers drop a space at the end."""
    return "'" if match[0] == '"' else "_" if match.end() == len(match.string) else " "
