"""The keys of `mesh` that describe a mesh: its family, tile or files, and its curves."""

from __future__ import annotations

import glob
import json
import os
import re
from collections.abc import Iterator, Sequence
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
from wgcli.mesh.families.recipe import TILE
from wgcli.mesh.families.tile import Tile
from wgcli.mesh.mesh import Mesh, ReadOptions, announce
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
_TILE: Key = ("mesh", "tile")
_CURVES = ("mesh", "curves")
_OWN = " To repeat a mesh of your own, give it as mesh.tile or --tile."
_STAND_IN = "<Mesh "  # Results name a caller's Mesh by its repr, which begins so.

Given = str | Mesh  # A mesh is given by the path of its file, or by a caller as it is.


def read_family(document: Document, name: Any, ignored: str = "", n: int | None = None) -> Family:
    """The family of a name or a `Tile`, with the options of `mesh` but the ignored one.

    It has its breaks only if it is told the level n, on which they may depend.
    """
    tile = name if isinstance(name, Tile) else None
    name = TILE if tile else document.choice(("mesh", "family"), name, list(FAMILIES), _OWN)
    dim, domain = document.get("mesh", "dim"), document.get("mesh", "domain")
    options: dict[str, Any] = {"dim": 3 if name == "dented" else 2}
    if dim is not None:
        options = {"dim": document.whole(("mesh", "dim"), dim, 1)}
    elif tile:
        options = {"dim": tile.mesh.dim}
    elif isinstance(domain, list):
        options = {"dim": len(_domain(document, ("mesh", "domain"), domain))}
    with document.blaming("mesh", "family" if dim is None else "dim"):
        family = Family(name, tile=tile, **options)
    curves = read_curves(document, family.dim)
    with document.blaming(*_CURVES):
        family = replace(family, curves=curves)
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


def read_tiles(document: Document, options: ReadOptions) -> dict[Tile, Loaded]:
    """Each tile of the config, with the mesh that it was made from."""
    tiles, meshes = {}, given_meshes(document, _TILE)
    if not (meshes := list({given: (key, given) for key, given in meshes}.values())):
        return {}
    for (key, _), loaded in zip(meshes, load_meshes(document, meshes, options), strict=True):
        mesh = loaded.mesh
        if mesh.groups:
            names = ", ".join(map(repr, mesh.groups))
            mesh = announce(mesh, f"Left out its groups ({names}), which copies of a tile lack.")
        with document.blaming(*key):
            tiles[Tile.of(mesh, loaded.name)] = replace(loaded, mesh=replace(mesh, groups={}))
    return tiles


def read_families(
    document: Document, options: ReadOptions | None = None
) -> tuple[list[tuple[Generated, ...]], dict[str, Any]]:
    """The levels of each family, and the section with its defaults. Tiles need `options`."""
    tiles = read_tiles(document, options) if options else {}
    names = [str(name).lower() for name in document.listed(("mesh", "family"))]
    families: dict[Family, Loaded | None] = {read_family(document, t): tiles[t] for t in tiles}
    for name in names:
        # In a sweep, `lloyd` is meant for the one family that takes it.
        ignored = "lloyd" if "voronoi" in names and name != "voronoi" else ""
        families[read_family(document, name, ignored)] = None
    first, key = next(iter(families)), ("mesh", "levels")
    if any(family.dim != first.dim for family in families):
        at, remedy = (_TILE, "Remove one.") if tiles else (("mesh", "family"), "Set mesh.dim.")
        raise document.error(at, f"these differ in dimension. {remedy}")
    default = DEFAULT_LEVELS.get(first.dim, DEFAULT_LEVELS_BEYOND)
    levels = [document.whole(key, n, 1) for n in document.listed(key, default)]
    runs = [
        tuple(Generated(_with_breaks(document, family, n), n, tile) for n in levels)
        for family, tile in families.items()
    ]
    domain, *others = dict.fromkeys(source.family.domain for source in runs[0])
    if others:
        message = "their ends change with n, and the domain with them. Give ends without n."
        raise document.error(("mesh", "breaks"), message)
    listed = as_saved(given_meshes(document, _TILE)) or [family.name for family in families]
    section = {
        "tile" if tiles else "family": one_or_list(listed),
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
    for key in (("mesh", "file"), ("mesh", "files"), _TILE, _TAGS):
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
    if pattern.startswith(_STAND_IN):
        raise document.error(
            key,
            f"{pattern} only names a Mesh of a Python script, which results cannot hold. Save it "
            "with wgcli.write_mesh, and give that file.",
        )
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


def given_meshes(document: Document, key: Key) -> list[tuple[Key, Given]]:
    """What a name, a glob, a Mesh or a list of them stands for, each with the key to blame."""
    if (value := document.get(*key)) is None:
        return []
    entries = {key: value}
    if isinstance(value, list) and value:
        entries = {(*key, index): entry for index, entry in enumerate(value)}
    return [
        (at, given)
        for at, entry in entries.items()
        for given in ([entry] if isinstance(entry, Mesh) else paths_of(document, at, entry))
    ]


def as_saved(meshes: Sequence[tuple[Key, Given]]) -> list[str]:
    """The meshes as the config of the results lists them."""
    return [repr(given) if isinstance(given, Mesh) else given for _, given in meshes]


def load_meshes(
    document: Document, meshes: Sequence[tuple[Key, Given]], options: ReadOptions
) -> list[Loaded]:
    """The meshes, each with a short name that tells it from the others."""
    loaded, listed = [], [given for _, given in meshes]
    dealt = dealt_options(document, options, len(meshes))
    for (key, given), name, own in zip(meshes, _names(listed), dealt, strict=True):
        if not isinstance(given, Mesh):
            with document.blaming(*key):
                loaded.append(replace(Loaded.read(given, own), name=name))
        elif own.tags or not own.merge_points:
            message = "a Mesh is read already. Give tags and merge_points to wgcli.read_mesh."
            raise document.error(key, message)
        else:
            loaded.append(Loaded(name, replace(given, source=name)))
    return loaded


def _names(meshes: list[Given]) -> list[str]:
    """A file's path from the folder of them all. A Mesh gets its number if it has a namesake."""
    folders = [os.path.dirname(os.path.abspath(path)) for path in meshes if isinstance(path, str)]
    root = os.path.commonpath(folders or [os.curdir])
    names = [
        os.path.basename(given.source) if isinstance(given, Mesh) else os.path.relpath(given, root)
        for given in meshes
    ]
    return [
        f"{name} #{number}" if isinstance(given, Mesh) and names.count(name) > 1 else name
        for number, (given, name) in enumerate(zip(meshes, names, strict=True), 1)
    ]


def read_options(document: Document, allow_outside: bool) -> ReadOptions:
    """The options for reading, with the files of tags of all the meshes together."""
    tags = tuple(as_saved(given_meshes(document, _TAGS)))
    return ReadOptions(document.truth(("mesh", "merge_points"), True), tags, allow_outside)


def dealt_options(document: Document, options: ReadOptions, count: int) -> list[ReadOptions]:
    """The options of each mesh. The files of tags are dealt out to the meshes in turn."""
    if len(options.tags) % count:
        raise document.error(
            _TAGS,
            f"found {plural(len(options.tags), 'file')} of tags for {count} meshes. Give one "
            "for each mesh, in the same order.",
        )
    return [replace(options, tags=options.tags[i::count]) for i in range(count)]


def options_for(document: Document, path: str, allow_outside: bool) -> ReadOptions:
    """How to read a mesh that is named on the command line.

    If the config has meshes of its own, then its files of tags go only with those.
    """
    options = read_options(document, allow_outside)
    if not options.tags or document.is_overridden(_TAGS):
        return options
    kinds = ("file", "files", "tile")
    paths = [p for kind in kinds for p in as_saved(given_meshes(document, ("mesh", kind)))]
    paths = list(map(os.path.realpath, paths or [path]))
    by_path = dict(zip(paths, dealt_options(document, options, len(paths)), strict=True))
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
    """The mesh with the config's curves. If all methods are flat, cells go by their corners."""
    geometries = (document.listed(at, ["curved"])[0] for at in document.in_each_method("geometry"))
    is_flat = all(str(geometry).lower() == "flat" for geometry in geometries)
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
