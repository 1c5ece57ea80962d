"""The keys of the `mesh` section that describe a mesh: its family or its files, and its curves."""

from __future__ import annotations

import glob
import json
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from wgcli.errors import ConfigError, ExpressionError, MeshError
from wgcli.formulas.constants import parse_number
from wgcli.formulas.formula import Formula
from wgcli.formulas.vocabulary import NAME
from wgcli.mesh.curve import Curve
from wgcli.mesh.families import FAMILIES, Family
from wgcli.mesh.families.domain import FORMS, NAMES, plain_domain
from wgcli.mesh.mesh import Mesh, ReadOptions
from wgcli.mesh.refine.chords import chords
from wgcli.numerics.arrays import Floats
from wgcli.study.config.document import Document, Key, one_or_list
from wgcli.study.config.yaml_text import BACKSLASH
from wgcli.study.sources import Generated, Loaded
from wgcli.support.paths import relative_path
from wgcli.support.text import plural

if TYPE_CHECKING:
    from wgcli.equations.problem import Problem
    from wgcli.formulas.program import Program

# In each dimension, these levels take about a second.
DEFAULT_LEVELS = {1: (8, 16, 32, 64), 2: (4, 8, 16, 32), 3: (2, 4, 8)}
DEFAULT_LEVELS_BEYOND = (2, 4)

_TAGS: Key = ("mesh", "tags")

_CURVES = ("mesh", "curves")


def read_family(document: Document, name: Any, ignored: str = "", n: int | None = None) -> Family:
    """The named family, with the options of the `mesh` section but the ignored one.

    It has its breaks only if it is told the level n, on which they may depend.
    """
    name = document.choice(("mesh", "family"), name, list(FAMILIES))
    dim, domain = document.get("mesh", "dim"), document.get("mesh", "domain")
    options: dict[str, Any] = {"dim": 3 if name == "dented" else 2}
    if dim is not None:
        options = {"dim": document.whole(("mesh", "dim"), dim, 1)}
    elif isinstance(domain, list):
        options = {"dim": len(_domain(document, ("mesh", "domain"), domain))}
    with document.blaming("mesh", "family" if dim is None else "dim"):
        family = Family(name, **options)
    family = replace(family, curves=read_curves(document, family.dim))
    readers = {"domain": _domain, "perturb": Document.real, "grading": _number}
    # The options are added one by one, so that a refusal is blamed on the line that caused it.
    for option in ("domain", "perturb", "lloyd", "seed", "grading"):
        if (value := document.get("mesh", option)) is not None and option != ignored:
            read = readers.get(option, Document.whole)
            options = {option: read(document, ("mesh", option), value)}
            with document.blaming("mesh", option):
                family = replace(family, **options)
    return family if n is None else _with_breaks(document, family, n)


def _number(document: Document, key: Key, value: Any, **level: int) -> float:
    """A number that may use the problem's parameters."""
    if isinstance(value, str):
        with document.blaming("problem"):
            parameters = _problem_with(document.get("problem", "parameters")).parameters or {}
        if level.keys() & parameters.keys() & set(NAME.findall(value)):
            raise document.error(key, "n is both the level and a parameter. Rename the parameter.")
        try:
            value = parse_number(value, {**level, **parameters})
        except ExpressionError as error:
            raise ExpressionError(document.locate(key, f"{_at(level)}{error}")) from None
    return document.real(key, value)


def _problem_with(parameters: Any) -> Problem:
    """A problem with nothing but parameters. It loads SymPy, which most meshes do not need."""
    from wgcli.equations.problem import Problem

    return Problem(parameters=parameters)


def _at(level: dict[str, int]) -> str:
    return "".join(f"with {name} = {value}: " for name, value in level.items())


def _numbers(document: Document, key: Key, value: Any, **level: int) -> Any:
    """Nested lists with their entries evaluated. Their shape is for the family to judge."""
    if isinstance(value, str) and re.fullmatch(r"\([^(),]*,.*\)", value):
        raise document.error(key, f"found {value}. Write lists and points in square brackets.")
    if isinstance(value, list):
        return [_numbers(document, (*key, i), item, **level) for i, item in enumerate(value)]
    return None if value is None else _number(document, key, value, **level)


def _domain(document: Document, key: Key, value: Any) -> Any:
    if isinstance(value, dict):
        known = ("sector", "polygon", "holes")
        return {
            name.lower(): _numbers(document, (*key, name), part) if name.lower() in known else part
            for name, part in value.items()
        }
    if isinstance(value, str) and "," not in value and not value.lower().startswith(("sec", "pol")):
        return document.choice(key, value, NAMES)
    axes = value if isinstance(value, list) else []
    if not axes or not all(isinstance(ends, list) and len(ends) == 2 for ends in axes):
        raise document.error(key, FORMS.replace("Give", "give", 1))
    return [[_number(document, key, end) for end in ends] for ends in axes]


def _with_breaks(document: Document, family: Family, n: int) -> Family:
    key = ("mesh", "breaks")
    if (breaks := document.get(*key)) is None:
        return family
    if isinstance(breaks, dict):
        breaks = {name: _numbers(document, (*key, name), e, n=n) for name, e in breaks.items()}
    if family.domain == "unit" and document.get("mesh", "domain") is not None:
        family = replace(family, domain=((0, 1),) * family.dim)  # A box keeps its ends.
    try:
        family = replace(family, breaks=breaks)
        family.check(n)
    except MeshError as error:
        level = "" if f"n = {n}" in str(error) else _at({"n": n})
        raise MeshError(document.locate(key, f"{level}{error}")) from None
    return family


def read_families(document: Document) -> tuple[list[tuple[Generated, ...]], dict[str, Any]]:
    """The levels of each family, and the section with its defaults filled in."""
    names = [str(name).lower() for name in document.listed(("mesh", "family"))]
    # In a sweep, `lloyd` is meant for the one family that takes it.
    families = [
        read_family(document, name, "lloyd" if "voronoi" in names and name != "voronoi" else "")
        for name in dict.fromkeys(names)
    ]
    families = list(dict.fromkeys(families))
    first, key = families[0], ("mesh", "levels")
    if any(family.dim != first.dim for family in families):
        raise document.error(("mesh", "family"), "these differ in dimension. Set mesh.dim.")
    default = DEFAULT_LEVELS.get(first.dim, DEFAULT_LEVELS_BEYOND)
    levels = [document.whole(key, n, 1) for n in document.listed(key, default)]
    runs = [tuple(Generated(_with_breaks(document, f, n), n) for n in levels) for f in families]
    domain, *others = dict.fromkeys(source.family.domain for source in runs[0])
    if others:
        message = "their ends change with n, and the domain with them. Give ends without n."
        raise document.error(("mesh", "breaks"), message)
    section = {
        "family": one_or_list([family.name for family in families]),
        "dim": first.dim,
        "levels": levels,
        "domain": plain_domain(domain),
        "perturb": first.perturb,
        "lloyd": next((family.lloyd for family in families if family.lloyd is not None), None),
        "seed": first.seed,
        "grading": first.grading,
    }
    if breaks := document.get("mesh", "breaks"):
        section["breaks"] = breaks
    return runs, section


def named_files(document: Document) -> Iterator[str]:
    """The mesh files that a config names. A name that stands for no file is passed over."""
    for key in (("mesh", "file"), ("mesh", "files"), _TAGS):
        value = document.get(*key)
        for pattern in value if isinstance(value, list) else [value]:
            with suppress(ConfigError):
                yield from paths_of(document, key, pattern)


def natural_order(path: str) -> list[tuple[int, str]]:
    """A sort key that puts mesh_2 before mesh_10."""
    parts = re.split(r"([0-9]+)", path)
    return [(int(part), "") if i % 2 else (0, part.lower()) for i, part in enumerate(parts)]


def paths_of(document: Document, key: Key, pattern: Any) -> list[str]:
    """The files that a name or a glob stands for, as paths from the working folder."""
    pattern = str(pattern) if type(pattern) in (int, float) else pattern
    if not isinstance(pattern, str) or not pattern:
        raise document.error(key, f"found {pattern!r}. Give the name of a mesh file.")
    pattern = os.path.expanduser(pattern)
    # What is typed on the command line is first looked for from there.
    folders = [Path(), document.folder] if document.is_overridden(key) else [document.folder]
    for folder in folders:
        for spelling in () if "\0" in pattern else (pattern, pattern.replace("\\", "/")):
            if os.path.exists(folder / spelling):
                return [relative_path(folder / spelling)]
            if found := glob.glob(spelling, root_dir=folder, recursive=True):
                paths = [relative_path(folder / name) for name in sorted(found, key=natural_order)]
                return _without_companions(paths)
    if not pattern.isprintable():
        raise document.error(key, f"found {pattern!r}. {BACKSLASH}")
    if len(parts := re.split(r"\s*,\s*", pattern)) > 1:
        return [path for part in parts for path in paths_of(document, key, part)]
    if glob.escape(pattern) != pattern:
        folder = document.folder.resolve()
        raise document.error(key, f"no file matches '{pattern}', looking from {folder}.")
    return [str((document.folder / pattern).absolute())]


def _without_companions(paths: list[str]) -> list[str]:
    """The paths without each .node that has its .ele, since the two are one mesh."""
    return [p for p in paths if not (p.endswith(".node") and p[:-4] + "ele" in paths)]


def listed_paths(document: Document, key: Key) -> list[tuple[Key, str]]:
    """The files that a name, a glob or a list of them stands for, each with the key to blame."""
    if (value := document.get(*key)) is None:
        return []
    patterns = {key: value}
    if isinstance(value, list) and value:
        patterns = {(*key, index): pattern for index, pattern in enumerate(value)}
    return [(at, path) for at in patterns for path in paths_of(document, at, patterns[at])]


def read_options(document: Document, allow_outside: bool) -> ReadOptions:
    """The options for reading, with the files of tags of all the meshes together."""
    tags = tuple(path for _, path in listed_paths(document, _TAGS))
    return ReadOptions(document.truth(("mesh", "merge_points"), True), tags, allow_outside)


def dealt_options(document: Document, options: ReadOptions, paths: list[str]) -> list[ReadOptions]:
    """The options of each mesh. The files of tags are dealt out to the meshes in turn."""
    if len(options.tags) % len(paths):
        raise document.error(
            _TAGS,
            f"found {plural(len(options.tags), 'file')} of tags for {len(paths)} meshes. Give one "
            "for each mesh, in the same order.",
        )
    return [replace(options, tags=options.tags[i :: len(paths)]) for i in range(len(paths))]


def options_for(document: Document, path: str, allow_outside: bool) -> ReadOptions:
    """How to read a mesh that is named on the command line.

    If the config has meshes of its own, then its files of tags go only with those.
    """
    options = read_options(document, allow_outside)
    if not options.tags or document.is_overridden(_TAGS):
        return options
    paths = [p for kind in ("file", "files") for _, p in listed_paths(document, ("mesh", kind))]
    paths = list(map(os.path.realpath, paths or [path]))
    by_path = dict(zip(paths, dealt_options(document, options, paths), strict=True))
    return by_path.get(os.path.realpath(path), replace(options, tags=()))


@dataclass(frozen=True)
class WrittenCurve(Curve):
    """A curve from a config. It holds only text, so that it can be pickled and hashed."""

    parameters: str  # This is the JSON of a problem that has nothing else.

    def program(self, dim: int) -> Program:
        problem = _problem_with(json.loads(self.parameters).get("parameters"))
        return problem.symbolic(dim).surface(Formula(self.name, ()))

    def level(self, points: Floats) -> tuple[Floats, Floats]:
        found = self.program(points.shape[1])(points.T)
        value, *slopes = (np.broadcast_to(values, len(points)) for values in found)
        return value, np.column_stack(slopes)


def check_curves(document: Document, mesh: Mesh) -> None:
    """Refuse a curve that refinement would have nothing to move onto."""
    for curve in mesh.curves:
        if isinstance(curve, WrittenCurve) and not len(chords(mesh, curve)):
            why = " Only 2D families are cut along their curves." if mesh.dim == 3 else ""
            raise document.error(
                _CURVES,
                f"no face of {mesh.source} lies along '{curve.name}'. Such a face has all its "
                "vertices on the curve, and the boundary or a cell on each side. Correct the "
                f"equation, or give a mesh that follows it.{why}",
            )


def with_curves(document: Document, loaded: Loaded) -> Loaded:
    """The file's mesh with the config's curves. A flat geometry takes its cells by the corners."""
    is_flat = "flat" in (
        str(own).lower() for own in document.listed(("method", "geometry"), ["curved"])
    )
    return loaded.following(read_curves(document, loaded.dim), keeps_own=not is_flat)


def read_curves(document: Document, dim: int) -> tuple[Curve, ...]:
    given = document.get(*_CURVES)
    if given in (None, []):
        return ()
    if dim not in (2, 3):
        raise document.error(_CURVES, f"a mesh in {dim}D has no curves to follow. Remove this key.")
    with document.blaming("problem"):
        problem = _problem_with(document.get("problem", "parameters"))
        problem.check(dim)
    curves = []
    for index, text in enumerate(given if isinstance(given, list) else [given]):
        key = (*_CURVES, index) if isinstance(given, list) else _CURVES
        if not isinstance(text, str):
            raise document.error(key, f"found {text!r}. Give an equation, such as r == 1.")
        curves.append(WrittenCurve(text.strip(), json.dumps(problem.describe())))
        with document.blaming(*key):
            curves[-1].program(dim)
    return tuple(dict.fromkeys(curves))
