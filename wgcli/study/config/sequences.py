"""What a study runs over: the cases of a sweep, and their sequences of meshes."""

import json
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from itertools import product
from math import comb
from typing import Any

from wgcli.equations.problem import Problem
from wgcli.errors import ExpressionError, WgcliError
from wgcli.findings import Finding
from wgcli.formulas.constants import parse_number
from wgcli.formulas.vocabulary import NAME
from wgcli.mesh.mesh import ReadOptions
from wgcli.method import Method
from wgcli.study.config import meshes
from wgcli.study.config.document import Document, Key
from wgcli.study.config.time import read_schemes
from wgcli.study.results.schema import TIME_SCHEME, Run, is_adaptive
from wgcli.study.sources import Adapted, Generated, Loaded, Refined, Source, hashes_of
from wgcli.support.separators import doubtful_comma
from wgcli.support.text import suggest

PARAMETERS = ("problem", "parameters")
MOST_RUNS = 10_000  # A larger sweep is taken for a mistake.
_TOO_MANY = f"more than {MOST_RUNS} runs. Shorten the lists."
MESH_KEYS = ("domain", "grading", "breaks", "curves")  # These may use parameters.
RANDOM_KEYS = ("perturb", "seed")  # These keys of `mesh` may be swept, as parameters are.

Values = dict[str, float | str]
Section = dict[str, Any]  # This is the section `mesh`, with its defaults filled in.

_ADAPT = ("mesh", "adapt")
DEFAULT_FRACTION = 0.5  # The unknowns then grow by about half at each step, for k = 1.
MOST_STEPS = 1000  # The most singular problems take about a fifth of this.
_ENDS = "Give unknowns, tolerance or steps, as in 'adapt: {unknowns: 20000}'."

MOST_REFINEMENTS = 30  # Even in 1D, that makes a billion cells of one.

# There are four kinds of sequence, and each goes with its own further keys.
_SHARED = ("dim", "curves", "adapt")
KINDS = {
    "family": ("levels", "domain", "perturb", "lloyd", "seed", "grading", "breaks", *_SHARED),
    "tile": ("levels", "domain", "perturb", "seed", "grading", "breaks", "tags", *_SHARED),
    "files": ("tags", "merge_points", *_SHARED),
    "file": ("tags", "merge_points", "refine", *_SHARED),
}


@dataclass(frozen=True)
class Case:
    """The config with one value in the place of each list."""

    document: Document
    parameters: Values  # These are the values of the parameters' lists, as they were written.
    of_mesh: Values = field(default_factory=dict)  # These are those of the `RANDOM_KEYS`.
    of_time: Values = field(default_factory=dict)  # This has the scheme, if `time` lists several.

    @property
    def swept(self) -> Values:
        """All those values. A key of `mesh` has its full name if a parameter has its short one."""
        taken = self.document.get(*PARAMETERS)
        taken = taken if isinstance(taken, dict) else {}
        named = {f"mesh.{key}" if key in taken else key: x for key, x in self.of_mesh.items()}
        return self.parameters | self.of_time | named

    @property
    def name(self) -> str:
        return listed_values(self.swept)

    @contextmanager
    def named(self) -> Iterator[None]:
        """Say with which values any failure within came about."""
        try:
            yield
        except WgcliError as error:
            if not self.swept:
                raise
            raise type(error)(f"{error} (This is with {self.name}.)") from None


def listed_values(values: Values) -> str:
    return ", ".join(f"{name} = {value}" for name, value in values.items())


def read_sweep(document: Document) -> dict[str, list[float | str]]:
    """The distinct values of each parameter that has a list."""
    given, sweep = document.get(*PARAMETERS), {}
    for name, values in given.items() if isinstance(given, dict) else ():
        if isinstance(values, str) and ", " in values and "(" not in values:
            advice = doubtful_comma(values) or f"a sweep needs brackets. Write [{values}]."
            raise document.error((*PARAMETERS, name), advice)
        if not isinstance(values, list):
            continue
        if not values:
            raise document.error((*PARAMETERS, name), "the list is empty. Give at least one value.")
        for index, value in enumerate(values):
            if isinstance(value, bool) or not isinstance(value, int | float | str):
                message = f"found {value!r}. A list is a sweep: give numbers or expressions."
                raise document.error((*PARAMETERS, name, index), message)
        sweep[name] = list(dict.fromkeys(values))
    if math.prod(map(len, sweep.values())) > MOST_RUNS:
        raise document.error(PARAMETERS, _TOO_MANY)
    return sweep


def read_cases(document: Document) -> list[Case]:
    """The cases of the parameters, and then of the schemes in time. The last varies fastest."""
    schemes: list[float | str] = [*read_schemes(document)]
    sweep = {"scheme": schemes} if len(schemes) > 1 else {}
    return [
        Case(own, parameters, of_time={TIME_SCHEME: of_time["scheme"]} if sweep else {})
        for case, parameters in _combinations(document, PARAMETERS, read_sweep(document))
        for own, of_time in _combinations(case, ("time",), sweep)
    ]


def _read_mesh_sweep(document: Document) -> dict[str, list[float | str]]:
    """The distinct values of each of the `RANDOM_KEYS` that has a list."""
    sweep: dict[str, list[float | str]] = {}
    for name, read in zip(RANDOM_KEYS, (document.real, document.whole), strict=True):
        key = ("mesh", name)
        if isinstance(given := document.get(*key), str) and (advice := doubtful_comma(given)):
            raise document.error(key, advice)
        if len(values := document.listed(key)) > 1 or isinstance(given, list):
            sweep[name] = list(dict.fromkeys(read(key, value) for value in values))
    return sweep


def read_study_cases(document: Document) -> list[Case]:
    """Each case of the parameters with each of the `RANDOM_KEYS`, which vary faster."""
    cases, sweep = read_cases(document), _read_mesh_sweep(document)
    if len(cases) * math.prod(map(len, sweep.values())) > MOST_RUNS:
        raise document.error(("mesh", next(iter(sweep))), _TOO_MANY)
    return [
        replace(case, document=own, of_mesh=values)
        for case in cases
        for own, values in _combinations(case.document, ("mesh",), sweep)
    ]


def _combinations(
    document: Document, section: Key, sweep: Mapping[str, list[float | str]]
) -> Iterator[tuple[Document, Values]]:
    """Each choice of values for some keys of a section, after the config that has them."""
    for each in product(*sweep.values()):
        values = dict(zip(sweep, each, strict=True))
        yield document.with_values({(*section, name): x for name, x in values.items()}), values


def evaluated(parameters: Mapping[str, float | str]) -> Values:
    """The parameters as numbers, but for those that depend on the coordinates."""
    values = dict(parameters)
    for name, value in parameters.items():
        with suppress(ExpressionError):
            values[name] = parse_number(value, parameters) if isinstance(value, str) else value
    return values


def check_use(case: Case, problem: Problem) -> list[Finding]:
    """Refuse an override of a parameter that nothing uses, and warn of a sweep over one.

    A misspelt name would define a new parameter, and leave the intended one as it was.
    """
    document, parameters = case.document, problem.parameters or {}
    texts = [problem.describe() | {"parameters": None}, list(parameters.values())]
    texts += [document.get("mesh", key) for key in MESH_KEYS]
    texts += [document.get("time", key) for key in ("end", "steps")]
    texts += [document.get(*key) for key in document.in_each_method("stabilization")]
    used = set(NAME.findall(json.dumps(texts, ensure_ascii=False)))
    warnings = []
    for name in (name for name in parameters if name not in used):
        message = f"no expression uses a parameter '{name}'"
        if document.is_new(key := (*PARAMETERS, name)):
            hint = suggest(name, [other for other in parameters if other != name])
            raise document.error(key, f"{message}.{hint}")
        if name in case.parameters:
            statement = f"{message}, so its values give equal runs."
            warnings.append(Finding("unused-sweep", document.place(key), statement, subject=name))
    return warnings


@dataclass(frozen=True)
class Adapt:
    """The limits of an adaptive run, which ends at the first that it reaches."""

    unknowns: int | None = None  # The first level with more is the last.
    tolerance: float | None = None  # The first level whose η is within it is the last.
    steps: int | None = None  # The mesh is refined at most so many times.
    fraction: float = DEFAULT_FRACTION  # The marked cells hold this share of η².

    def describe(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def size(self, first: Source, method: Method) -> tuple[float, float]:
        """The least number of cells of a last mesh with `unknowns`, and the faces of a cell."""
        cells, faces = first.size()
        each = faces / 2 * comb(method.q + first.dim - 1, method.q)
        return max(cells, min(self.unknowns or 0, 10**100) / each), faces


def _read_adapt(document: Document) -> Adapt | None:
    if (section := document.get(*_ADAPT)) is None:
        return None
    given: dict[str, Any] = {}
    for name, value in section.items():
        key = (*_ADAPT, name)
        if value is None:
            continue
        if name in ("unknowns", "steps"):
            given[name] = document.whole(key, value, 1)
            continue
        given[name] = document.real(key, value)
        if given[name] <= 0 or (name == "fraction" and given[name] > 1):
            wanted = "a number above 0" if name == "tolerance" else "a share above 0, up to 1"
            raise document.error(key, f"found {value!r}. Give {wanted}.")
    if not given.keys() - {"fraction"}:
        raise document.error(_ADAPT, f"nothing says when to stop. {_ENDS}")
    if given.get("steps", 0) > MOST_STEPS:
        raise document.error((*_ADAPT, "steps"), f"the limit is {MOST_STEPS}. Give fewer.")
    return Adapt(**given)


@dataclass(frozen=True, eq=False)
class MeshSequence:
    """The meshes of a run. One that is adaptive lists only its first."""

    name: str
    sources: tuple[Source, ...]
    key: Key  # This key is to be changed if a level is too large.
    adapt: Adapt | None = None
    swept: Values = field(default_factory=dict)  # It is for the case of a sweep with these values.

    @property
    def finest(self) -> Source:
        return max(reversed(self.sources), key=lambda source: source.size()[0])


def read_sequences(
    cases: list[Case], allow_outside: bool
) -> tuple[list[list[MeshSequence]], Section]:
    """The sequences of each case, with every file read, and the section with its defaults."""
    written = cases[0].document.get("mesh") or {}
    may_vary = any(written.get(name) is not None for name in MESH_KEYS)
    if may_vary or cases[0].of_mesh:
        found = []
        for case in cases:
            with case.named():
                found.append(_read_case(case.document, allow_outside))
    else:
        found = [_read_case(cases[0].document, allow_outside)] * len(cases)
    section = {
        name: value if all(other[name] == value for _, other in found) else written.get(name)
        for name, value in found[0][1].items()
    }
    section |= {
        name: list(dict.fromkeys(c.of_mesh[name] for c in cases)) for name in cases[0].of_mesh
    }
    pairs = zip(cases, found, strict=True)
    return [[replace(s, swept=case.swept) for s in own] for case, (own, _) in pairs], section


def check_seeds(cases: list[Case], sequences: list[MeshSequence]) -> list[Finding]:
    """Warn of a sweep of the seed in which nothing is random."""
    bases = (sequence.sources[0] for sequence in sequences)
    is_random = any(isinstance(base, Generated) and base.family.is_random for base in bases)
    if is_random or "seed" not in cases[0].of_mesh:
        return []
    place = cases[0].document.place(("mesh", "seed"))
    statement = "nothing in these meshes is random, so the seeds give equal runs."
    return [Finding("unused-sweep", place, statement, "Set mesh.perturb.", subject="mesh.seed")]


def _read_case(document: Document, allow_outside: bool) -> tuple[list[MeshSequence], Section]:
    kind, adapt = _kind(document), _read_adapt(document)
    options = meshes.read_options(document, allow_outside)
    if kind in ("family", "tile"):
        runs, section = meshes.read_families(document, options)
        sequences = [MeshSequence(run[0].family.title, run, ("mesh", "levels")) for run in runs]
    else:
        sequence, section = (_files if kind == "files" else _refinements)(document, options)
        _check_dimensions(document, sequence)
        sequences, section = [sequence], section | {"merge_points": options.merge_points}
    if options.tags:
        section["tags"] = list(options.tags)
    if curves := meshes.read_curves(document, sequences[0].sources[0].dim):
        section["curves"] = [curve.name for curve in curves]
    if adapt:
        sequences = [_adaptive(document, sequence, adapt) for sequence in sequences]
        section |= {name: section[name][:1] for name in ("levels", "refine") if name in section}
        section["adapt"] = adapt.describe()
    return sequences, section


def _adaptive(document: Document, sequence: MeshSequence, adapt: Adapt) -> MeshSequence:
    """The sequence that adapts its first mesh, by default the family's coarsest level."""
    first, key = sequence.sources[0], sequence.key
    if first.dim > 3:
        message = f"a mesh in {first.dim} dimensions cannot be refined. Remove this key."
        raise document.error(("mesh", "adapt"), message)
    if len(sequence.sources) > 1 and document.get(*key) is not None:
        message = "'adapt' starts from one mesh, and makes the others. Give only the first."
        raise document.error(key, message)
    return replace(sequence, sources=(first,), adapt=adapt)


def drop_other_kinds(document: Document, kind: str) -> None:
    """Let an override of the kind of sequence replace the config's own."""
    for name in list(document.get("mesh")):
        if name not in (kind, *KINDS[kind]) and not document.is_overridden(("mesh", name)):
            del document.values["mesh"][name]


def _kind(document: Document) -> str:
    given = [name for name, value in (document.get("mesh") or {}).items() if value is not None]
    kinds = [name for name in given if name in KINDS]
    if not kinds:
        raise document.error(
            ("mesh",),
            "no meshes are given. Under 'mesh:', write 'family: zigzag', 'tile: a.msh', "
            "'files: [a.msh, b.msh]', or 'file: a.msh' with 'refine: 3'. `wgcli init` prints an "
            "example.",
        )
    for name in given:
        if name != kinds[0] and name not in KINDS[kinds[0]]:
            others = ", ".join(KINDS[kinds[0]])
            message = f"'{name}' does not go with '{kinds[0]}', which takes {others}. Remove one."
            raise document.error(("mesh", name), message)
    return kinds[0]


def _load(
    document: Document, given: list[tuple[Key, meshes.Given]], options: ReadOptions
) -> tuple[Loaded, ...]:
    loaded = meshes.load_meshes(document, given, options)
    return tuple(meshes.with_curves(document, each) for each in loaded)


def _files(document: Document, options: ReadOptions) -> tuple[MeshSequence, Section]:
    key: Key = ("mesh", "files")
    given = meshes.given_meshes(document, key)
    sources = _load(document, given, options)
    title = sources[0].name if len(sources) == 1 else f"{sources[0].name} to {sources[-1].name}"
    return MeshSequence(title, sources, key), {"files": meshes.as_saved(given)}


def _refinements(document: Document, options: ReadOptions) -> tuple[MeshSequence, Section]:
    key, count_key = ("mesh", "file"), ("mesh", "refine")
    is_list = isinstance(document.get(*key), list)
    if is_list or len(given := meshes.given_meshes(document, key)) > 1:
        raise document.error(key, "this is a list of files. For a sequence, write 'files:'.")
    counts = [document.whole(count_key, n) for n in document.listed(count_key, [0])]
    if max(counts) > MOST_REFINEMENTS:
        raise document.error(count_key, f"{max(counts)} refinements cannot fit in memory.")
    is_count = len(counts) == 1 and not isinstance(document.get(*count_key), list)
    if is_count and document.get("mesh", "adapt") is None:
        counts = list(range(counts[0] + 1))
    (base,), (saved,) = _load(document, given, options), meshes.as_saved(given)
    if max(counts) > 0 and base.dim > 3:
        raise document.error(count_key, f"a mesh in {base.dim} dimensions cannot be refined.")
    sources = tuple(Refined(base, count) if count else base for count in counts)
    return MeshSequence(base.name, sources, count_key), {"file": saved, "refine": counts}


def _check_dimensions(document: Document, sequence: MeshSequence) -> None:
    first, stated = sequence.sources[0], document.get("mesh", "dim")
    if stated is not None and document.whole(("mesh", "dim"), stated) != first.dim:
        raise document.error(("mesh", "dim"), f"{first.name} is {first.dim}D. Remove this key.")
    for source in sequence.sources:
        if source.dim != first.dim:
            fact = f"{first.name} is {first.dim}D but {source.name} is {source.dim}D."
            raise document.error(("mesh", "files"), f"{fact} Remove one.")


def source_of(run: Run, place: int, sequences: list[MeshSequence]) -> Source | None:
    """The source of one of a run's levels, unless its file has gone or changed since."""
    levels = run["levels"]
    first = levels[0 if is_adaptive(run) else place]
    own = [sequence for sequence in sequences if sequence.swept == run.get("swept", {})]
    for source in (source for sequence in own for source in sequence.sources):
        same_files = list(hashes_of(source).values()) == list(first["hashes"].values())
        if source.name == first["mesh"] and same_files:
            for level in levels[:place] if is_adaptive(run) else ():
                source = Adapted.after(source, level.get("marked", ""), level["cells"])
            return source
    return None
