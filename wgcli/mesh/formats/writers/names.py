"""Names of groups and regions that a format cannot hold as they are."""

import re
import warnings
from dataclasses import replace
from itertools import count

from wgcli.errors import WgcliWarning
from wgcli.mesh.core import Mesh
from wgcli.numerics.arrays import Ints
from wgcli.support.files import PathLike

NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]|\\s\\Z")
NOT_IN_GMSH = re.compile('["\0-\x08\n-\x1f\x85\xa0\u2028\u2029\ud800-\udfff]|^$')


def with_fit_names(mesh: Mesh, unfit: re.Pattern[str], path: PathLike) -> Mesh:
    """The mesh with those characters replaced and its names still distinct, which is announced."""

    def renamed(kind: str, sets: dict[str, Ints]) -> dict[str, Ints]:
        found: dict[str, Ints] = {}
        for name, members in sets.items():
            new = unfit.sub(_stand_in, name)
            if new != name:
                options = (new + f" ({n})" * (n > 1) for n in count(1))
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
