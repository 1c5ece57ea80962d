"""A config, from YAML or from a dict, as values that are checked, and blamed where they stand."""

import copy
import math
import os
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from wgcli.errors import ConfigError, WgcliError
from wgcli.formulas.constants import parse_number
from wgcli.formulas.formula import Key, is_sympy, stand_in
from wgcli.mesh.mesh import Mesh
from wgcli.problem.definition import LISTS
from wgcli.study.config import yaml_text
from wgcli.study.results.view import ARRANGEMENTS, COLUMNS, View
from wgcli.support.files import PathLike, read_bytes
from wgcli.support.paths import relative_path
from wgcli.support.separators import doubtful_comma, doubtful_sign, doubtful_thousands
from wgcli.support.text import decode, plain_dashes, suggest

MOST_VALUES = 100_000  # No config holds so many, but aliases may expand without end.
MOST_DEPTH = 12  # The deepest value, an entry of a region's tensor, is half as deep.
_WHOLE_NUMBERS = (
    *(("method", name) for name in ("k", "q", "r", "quadrature")),
    *(("mesh", name) for name in ("dim", "levels", "lloyd", "seed", "refine")),
    *(("mesh", "adapt", name) for name in ("unknowns", "steps")),
    ("time", "steps"),
)
_MESHES = (("mesh", "file"), ("mesh", "files"), ("mesh", "tile"))  # These keys name meshes.
_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def key_name(key: Key) -> str:
    """The path of a key as text, such as "problem.boundary[0].on"."""
    parts = (f"[{part}]" if isinstance(part, int) else f".{part}" for part in key)
    return "".join(parts).removeprefix(".")


class Document:
    """A config's values, with the line or the option that each came from."""

    def __init__(self, text: str = "", name: str = "config", folder: Path = Path()) -> None:
        self.name = name
        self.folder = folder
        self._places: dict[Key, str] = {(): name}
        self._overridden: set[Key] = set()
        self._added: set[Key] = set()
        self._count = 0
        values = self._parse(text, (), None) if text else None
        if values is not None and not isinstance(values, dict):
            raise ConfigError(
                f"{name} is not a config: it should hold keys such as 'problem:' and 'mesh:'. "
                "`wgcli init` prints an example."
            )
        self.values: dict[str, Any] = values or {}

    @classmethod
    def read(cls, path: PathLike) -> "Document":
        """The config in a file, or on standard input for "-"."""
        text = decode(read_bytes(path, ConfigError))
        return cls(text, "stdin" if path == "-" else relative_path(path), Path(path).parent)

    @classmethod
    def from_dict(cls, config: Mapping[str, Any]) -> "Document":
        """A caller's config, which may hold arrays, paths, SymPy objects, callables and meshes."""
        document = cls()
        document.values = document._from_python(config, ())
        return document

    def get(self, *key: str | int) -> Any:
        """The value at a key, or None."""
        value: Any = self.values
        for part in key:
            if isinstance(value, dict):
                value = value.get(part)
            elif isinstance(value, list) and isinstance(part, int) and part < len(value):
                value = value[part]
            else:
                return None
        return value

    def set(self, key: Key, value: Any, origin: str) -> None:
        """Override a value. `origin` is the option that did, for messages."""
        if isinstance(value, str) and (ambiguity := _ambiguity_of_text(key, value)):
            raise ConfigError(f"{origin}: {ambiguity}")
        methods = self.get("method")
        if (
            isinstance(methods, list)
            and key[:1] == ("method",)
            and key[1:]
            and isinstance(key[1], str)
        ):
            for index in range(len(methods)):  # An override with no index is for every method.
                self.set(("method", index, *key[1:]), value, origin)
            return
        if self.get(*key) is None:
            self._added.add(key)
        holder: Any = self.values
        for depth, part in enumerate(key, 1):
            is_item = isinstance(holder, list) and isinstance(part, int) and part < len(holder)
            if not is_item and not isinstance(holder, dict):
                raise ConfigError(f"{origin}: {key_name(key[: depth - 1])} has no part '{part}'.")
            if depth == len(key):
                holder[part] = value
            elif self.get(*key[:depth]) is None:
                holder[part] = {}
                self._places[key[:depth]] = origin
            holder = holder[part]
        self._places = {at: text for at, text in self._places.items() if at[: len(key)] != key}
        self._places[key] = origin
        self._overridden.add(key)

    def give(self, key: Key, value: Any, origin: str) -> None:
        """Override a value by a caller's, which is taken as in `from_dict`."""
        self.set(key, None, origin)
        self.set(key, self._from_python(value, key), origin)

    def assign(self, assignment: str, origin: str | None = None) -> Key:
        """Apply an override such as "method.k=[1, 2]", and return its key."""
        origin = origin or f"--set {assignment}"
        name, equals, text = assignment.partition("=")
        parts = re.findall(r"[^.\[\]]+", name.strip())
        if not equals or not parts:
            raise ConfigError(f"{origin}: write KEY=VALUE, such as --set method.k=2.")
        if not text.strip():
            raise ConfigError(f"{origin}: the value is empty. Give one, or null for the default.")
        key: Key = ()
        for part in parts:
            is_index = part.isdecimal() and len(part) < 10 and isinstance(self.get(*key), list)
            key = (*key, int(part) if is_index else part)
            key = (*key[:-1], _fold_case(key))
        is_datum = len(key) > 1 and key[0] == "problem" and not (len(key) == 2 and _in_list(key))
        if is_datum and not _holds_name(key):
            text = re.sub(r"^\s*-\s+(?=[^[])", "-", text)  # The dash is a sign, and starts no list.
        self.set(key, self._parse(text, key, origin), origin)
        return key

    def apply_option(self, *key: str, value: Any, flag: str = "", is_scalar: bool = False) -> None:
        """Override a value by the option that is named after its key, if that was given."""
        flag = flag or ("-" if len(key[-1]) == 1 else "--") + key[-1].replace("_", "-")
        # A value in pieces is read as YAML, and so is a list, unless the value is a scalar formula.
        openings = ("{",) if is_scalar else ("{", "[")
        if isinstance(value, str) and value.lstrip().startswith(openings):
            self.assign(f"{'.'.join(key)}={value}", flag)
        elif value is not None:
            self.set(key, value, flag)

    def with_values(self, values: Mapping[Key, Any]) -> "Document":
        """A copy in which some keys that this one has, each within mappings, have these values."""
        other = copy.copy(self)
        for key, value in values.items():
            for depth in reversed(range(len(key))):
                value = other.get(*key[:depth]) | {key[depth]: value}
            other.values = value
        return other

    def in_each_method(self, name: str) -> list[Key]:
        """Where a key of `method` stands: once, or once for each entry of a list of methods."""
        methods = self.get("method")
        places = [(index,) for index in range(len(methods))] if isinstance(methods, list) else [()]
        return [("method", *place, name) for place in places]

    def is_overridden(self, key: Key) -> bool:
        return any(key[: len(at)] == at for at in self._overridden)

    def is_new(self, key: Key) -> bool:
        """Whether an override set this very key, which the config itself does not have."""
        return key in self._added

    def place(self, key: Key) -> str:
        """Where a key was given, such as "study.yaml, line 7, method.k"."""
        known = next(key[:n] for n in range(len(key), -1, -1) if key[:n] in self._places)
        if not key or self.is_overridden(key):
            return self._places[known]
        return f"{self._places[known]}, {key_name(key)}"

    def locate(self, key: Key, message: str) -> str:
        """The message after its key's place. The problem's messages name their own keys."""
        place = self.place(key)
        if len(key) > 1 and key[0] == "problem" and message.startswith(str(key[1])):
            line, named, _ = place.rpartition(f", {key_name(key)}")
            if named:
                return f"{line}, problem.{message}"
            if place == f"--{key[1]}":
                return f"--{message}"
        return f"{place}: {message}"

    def error(self, key: Key, message: str) -> ConfigError:
        return ConfigError(self.locate(key, message))

    @contextmanager
    def blaming(self, *key: str | int) -> Iterator[None]:
        """Put the key's place before the message of any failure within."""
        try:
            yield
        except WgcliError as error:
            inner = tuple(getattr(error, "key", None) or ())
            raise type(error)(self.locate(key + inner, str(error))) from None

    def listed(self, key: Key, default: Sequence[Any] = ()) -> list[Any]:
        """The values of a key that takes one or several."""
        value = self.get(*key)
        if value is None:
            return list(default)
        if value == []:
            raise self.error(key, "the list is empty. Give at least one value.")
        entries = value if isinstance(value, list) else [value]
        return [item for entry in entries for item in _separated(entry)]

    def whole(self, key: Key, value: Any, least: int = 0) -> int:
        """A whole number from `least` up."""
        if isinstance(value, str) and value.isascii() and value.isdecimal() and len(value) < 30:
            value = int(value)
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        if isinstance(value, bool) or not isinstance(value, int) or value < least:
            # The ends and the step of a range mean something else in each language.
            is_range = re.search(r"[0-9]\s*(:|\.\.|-|–|to )|range|\^|\*", str(value))
            hint = " For several, list each one, as in [4, 8, 16]." if is_range else ""
            raise self.error(key, f"found {value!r}. Give a whole number from {least} up.{hint}")
        return value

    def real(self, key: Key, value: Any) -> float:
        """A finite number, which may be written as 4/3 or pi."""
        if isinstance(value, str):
            with self.blaming(*key):
                value = parse_number(value)
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        if not is_number or not math.isfinite(value):
            raise self.error(key, f"found {value!r}. Give one number.")
        return float(value)

    def choice(self, key: Key, value: Any, options: Sequence[str], remedy: str = "") -> str:
        """One of the options, whatever its letter case, and with - and _ alike."""
        spellings = {option.lower().replace("_", "-"): option for option in options}
        word = plain_dashes(str(value)).lower().replace("_", "-")
        if word not in spellings:
            hint, known = suggest(value, options), ", ".join(options)
            raise self.error(key, f"unknown value '{value}'.{hint} Choose from {known}.{remedy}")
        return spellings[word]

    def setting(self, name: str, options: Sequence[str]) -> str:
        """A top-level choice, whose default is the first option."""
        value = self.get(name)
        return options[0] if value is None else self.choice((name,), value, options)

    def truth(self, key: Key, default: bool) -> bool:
        value = self.get(*key)
        if value is not None and str(value).lower() not in _TRUTH:
            raise self.error(key, f"found {value!r}. Give true or false.")
        return default if value is None else _TRUTH[str(value).lower()]

    def view(self, view: View) -> View:
        """The view with what this config changes in it."""
        table, columns = self.get("table"), self.get("columns")
        is_empty = columns is not None and str(columns).lower() in ("[]", "", "none")
        listed = [] if is_empty else self.listed(("columns",), view.columns)
        return View(
            view.table if table is None else self.choice(("table",), table, ARRANGEMENTS),
            self.truth(("relative",), view.relative),
            tuple(dict.fromkeys(self.choice(("columns",), name, COLUMNS) for name in listed)),
        )

    def _count_value(self, key: Key) -> None:
        self._count += 1
        if self._count > MOST_VALUES or len(key) > MOST_DEPTH:
            raise self.error(key[:2], "too large or nested too deeply for a config.")

    def _from_python(self, value: Any, key: Key) -> Any:
        """The value as a file would give it, if each text stood in quotes. Callables stay."""
        self._count_value(key)
        if isinstance(value, Mesh) and key[:2] in _MESHES:
            return value
        if is_sympy(value):
            from wgcli.formulas.sympy_text import plain_value

            value = plain_value(value, key)
        if isinstance(value, Mapping):
            return self._from_mapping(value, key)
        if callable(value):
            if len(key) < 2 or key[0] != "problem":
                message = "only the problem's data can be callables. Give a number or text."
                raise self.error(key, message)
            return value
        value = value.tolist() if hasattr(value, "tolist") else value
        value = os.fspath(value) if isinstance(value, os.PathLike) else value
        if isinstance(value, list | tuple):
            return [self._from_python(item, (*key, i)) for i, item in enumerate(value)]
        if isinstance(value, str):
            text = value.replace("\xa0", " ").strip()
            if ambiguity := _ambiguity_of_text(key, text):
                raise self.error(key, ambiguity)
            return text
        if not isinstance(value, int | float | None):
            found = type(value).__name__
            raise self.error(key, f"found a {found}. Give a number, text, a list or a dict.")
        if value is not None and not abs(value) <= sys.float_info.max:
            raise self.error(key, "the number is not finite in floating point.")
        return value

    def _from_mapping(self, mapping: Mapping[Any, Any], key: Key) -> dict[Any, Any]:
        values = {}
        for given, value in mapping.items():
            name = self._from_python(given, key)
            is_selector = callable(name) and len(key) == 2  # It selects a piece of a datum.
            if not is_selector:
                if not isinstance(name, str | int | float):
                    raise self.error(key, f"found the key {given!r}. A key must be text.")
                name = _fold_case((*key, str(name)))
            inner = (*key, stand_in(name) if is_selector else name)
            if name in values:
                raise self.error(inner, "this key is repeated. Keep one.")
            values[name] = self._from_python(value, inner)
        return values

    def _parse(self, text: str, key: Key, origin: str | None) -> Any:
        self._count = 0
        nodes = yaml_text.compose(text, self.name, origin)
        if len(nodes) > 1:
            place = origin or self._line(nodes[1])
            raise ConfigError(f"{place}: a second document begins. Keep one study to a file.")
        try:
            return self._from_node(nodes[0], key, origin) if nodes else None
        except RecursionError:
            message = "a mapping takes itself in with <<, or too many in turn. Write its keys out."
            raise ConfigError(f"{origin or self.name}: {message}") from None

    def _line(self, node: yaml.Node) -> str:
        return f"{self.name}, line {node.start_mark.line + 1}"

    def _from_node(self, node: yaml.Node, key: Key, origin: str | None) -> Any:
        self._count_value(key)
        if node.tag not in yaml_text.TAGS:
            tag = node.tag.replace("tag:yaml.org,2002:", "!!")
            raise self.error(key, f"the tag {tag} has no meaning here. Remove it.")
        if ambiguity := _ambiguity_of_node(key, node):
            place = origin or f"{self._line(node)}, {key_name(key)}"
            raise ConfigError(f"{place}: {ambiguity}")
        if isinstance(node, yaml.ScalarNode):
            return yaml_text.scalar(node, _holds_name(key))
        if isinstance(node, yaml.MappingNode):
            return self._from_mapping_node(node, key, origin)
        for index, item in enumerate(node.value):
            self._places[*key, index] = origin or self._line(item)
        return [self._from_node(item, (*key, i), origin) for i, item in enumerate(node.value)]

    def _from_mapping_node(
        self, node: yaml.MappingNode, key: Key, origin: str | None
    ) -> dict[str, Any]:
        values: dict[str, Any] = {}
        inherited: dict[str, Any] = {}
        if comma := yaml_text.stray_comma(node):
            raise ConfigError(f"{origin or self._line(comma[0])}, {key_name(key)}: {comma[1]}")
        for name_node, value_node in node.value:
            place = origin or self._line(name_node)
            if not isinstance(name_node, yaml.ScalarNode):
                raise ConfigError(f"{place}: a key must be plain text. Put it in quotes.")
            name = str(_fold_case((*key, name_node.value.strip())))
            if name == "<<":
                inherited |= self._merged(value_node, key, origin)
                continue
            if name in values:
                raise ConfigError(
                    f"{place}, {key_name((*key, name))}: this key is repeated (first at "
                    f"{self._places[*key, name]}). Keep one; for several values, write a list."
                )
            self._places[*key, name] = place
            values[name] = self._from_node(value_node, (*key, name), origin)
        return inherited | values

    def _merged(self, node: yaml.Node, key: Key, origin: str | None) -> dict[str, Any]:
        """What `<<` takes from a mapping, or from a list of them, of which the first wins."""
        merged: dict[str, Any] = {}
        for part in node.value if isinstance(node, yaml.SequenceNode) else [node]:
            if not isinstance(part, yaml.MappingNode):
                raise self.error(key, "<< takes a mapping or a list of them, such as <<: *common.")
            for name, value in self._from_node(part, key, origin).items():
                merged.setdefault(name, value)
        return merged


def _ambiguity_of_node(key: Key, node: yaml.Node) -> str:
    """What to say if a comma, a point or a space in a value may not mean what it does here."""
    if not key or _holds_name(key) or isinstance(node, yaml.MappingNode):
        return ""
    if isinstance(node, yaml.ScalarNode):
        if key[:-1] == ("problem", "parameters"):  # It may be a sweep that lacks its brackets.
            return doubtful_sign(yaml_text.plain_text(node), is_only_item=False)
        return _ambiguity_of_text(key, node.value)
    assert isinstance(node, yaml.SequenceNode)
    text = yaml_text.listed_text(node)
    if _holds_whole_numbers(key):
        return _ambiguity_of_text(key, text)
    has_no_comma = bool(node.flow_style) and len(node.value) == 1
    signs = (doubtful_sign(yaml_text.plain_text(item), has_no_comma) for item in node.value)
    return doubtful_comma(text) or next(filter(None, signs), "")


def _ambiguity_of_text(key: Key, text: str) -> str:
    """What to say of whole numbers that are listed unclearly. Other texts are judged later."""
    if not _holds_whole_numbers(key):
        return ""
    return doubtful_comma(text.replace(";", ", "), is_whole=True) or doubtful_thousands(text)


def _holds_whole_numbers(key: Key) -> bool:
    return any(_without_entry(key)[: len(start)] == start for start in _WHOLE_NUMBERS)


def _without_entry(key: Key) -> Key:
    """A key within a list of methods, as it would be for a single method."""
    is_listed = len(key) > 1 and key[0] == "method" and isinstance(key[1], int)
    return ("method", *key[2:]) if is_listed else key


def _in_list(key: Key) -> bool:
    return len(key) > 1 and key[0] == "problem" and key[1] in LISTS


def _fold_case(key: Key) -> str | int:
    """The key's last part, in lower case unless it is the user's own name for something."""
    ours = len(_without_entry(key)) <= 2 or (len(key) == 4 and _in_list(key))
    ours |= key[:-1] == ("mesh", "adapt")
    return key[-1].lower() if ours and isinstance(key[-1], str) else key[-1]


def _holds_name(key: Key) -> bool:
    """Whether the value is the name of a group, a region, a file or a method, or one of such."""
    is_selector = _in_list(key) and key[3:4] == LISTS[key[1]][0][:1]
    is_label = _without_entry(key) == ("method", "name")
    return is_selector or is_label or key[:2] in (*_MESHES, ("mesh", "tags"))


def _separated(value: Any) -> list[Any]:
    """The parts of "4, 8, 16", of "4; 8; 16", and of "4 8 16" as MATLAB and shells write it."""
    if not isinstance(value, str):
        return [value]
    parts = [part.strip() for part in re.split(r"[,;](?![^()]*\))", value)]
    words = re.compile(r"\w[\w-]*(\s+(?!0\d)\w[\w-]*)+")  # It spares "k - 1" and "1 024".
    return [word for part in parts for word in (part.split() if words.fullmatch(part) else [part])]


def one_or_list(given: Sequence[Any]) -> Any:
    """Values as a config writes them: a list only if there are several."""
    distinct = list(dict.fromkeys(given))
    return distinct[0] if len(distinct) == 1 else distinct
