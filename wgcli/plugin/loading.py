"""Running a plug-in's file, and entering its schemes and equations in the catalogues."""

import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from types import ModuleType
from typing import Any

from wgcli.core import Equation, Scalar, Tensor, Vector
from wgcli.equations.catalogue import EQUATIONS
from wgcli.errors import PluginError, WgcliError
from wgcli.formulas.constants import parse_number
from wgcli.plugin.guards import EQUATION_JUDGES, SCHEME_JUDGES, blaming, guarded
from wgcli.plugin.imports import imported_hashes
from wgcli.problem.definition import keys_of
from wgcli.schemes.catalogue import SCHEMES
from wgcli.schemes.scheme import Scheme
from wgcli.support.files import PathLike, read_bytes
from wgcli.support.paths import relative_path
from wgcli.support.plugin_file import PluginFile

Part = Scheme | Equation

_NAME = re.compile(r"[a-z][a-z0-9-]*")  # A config's choices ignore case, and take _ for -.
_KEY = re.compile(r"[a-z][a-z0-9_]*")


def load_plugins(paths: Iterable[PathLike]) -> list[Part]:
    """Run these files, and let configs name their schemes and equations.

    What an earlier call has loaded under one of the names gives way.
    """
    files = (PluginFile(relative_path(path), read_bytes(path, PluginError)) for path in paths)
    parts: dict[tuple[bool, str], Part] = {}
    for file in dict.fromkeys(files):
        for part in _parts_of(file):
            earlier = parts.setdefault((isinstance(part, Scheme), part.name), part)
            if earlier is not part:
                raise _name_taken(file, part, earlier)
            listed = _catalogue(part).get(part.name)
            if listed and not listed.plugin:
                raise _name_taken(file, part, listed)
    for part in parts.values():
        _catalogue(part)[part.name] = part
    return list(parts.values())


@contextmanager
def plugins_loaded(paths: Iterable[PathLike]) -> Iterator[None]:
    """Load these files for the time of one command."""
    parts = load_plugins(paths)
    try:
        yield
    finally:
        for part in parts:
            _catalogue(part).pop(part.name, None)


def _catalogue(part: Part) -> dict[str, Any]:
    return SCHEMES if isinstance(part, Scheme) else EQUATIONS


def _name_taken(file: PluginFile, part: Part, holder: Part) -> PluginError:
    owner = holder.plugin.name if holder.plugin else "wgcli"
    kind = "a scheme" if isinstance(part, Scheme) else "an equation"
    return PluginError(
        f"{file.name}: {owner} already has {kind} named '{part.name}'. Give "
        f"{type(part).__name__} another name."
    )


@cache
def _parts_of(file: PluginFile) -> list[Part]:
    """The schemes and equations that the file defines. A process runs the same code only once."""
    module = ModuleType(f"wgcli_plugin_{file.sha256[:16]}")
    module.__file__ = os.path.abspath(file.name)
    sys.modules[module.__name__] = module  # Dataclasses look their module up there.
    with blaming(file):
        exec(compile(file.code, file.name, "exec", dont_inherit=True), vars(module))
    # Its imports are looked up only now, since the code may have added to sys.path.
    file = replace(file, imported=imported_hashes(file.code))
    classes = [
        own
        for own in dict.fromkeys(own for own in vars(module).values() if isinstance(own, type))
        if own.__module__ == module.__name__ and issubclass(own, Scheme | Equation)
    ]
    # A class with no name of its own may serve as the base of others.
    bases = {base for own in classes for base in own.__mro__[1:] if "name" not in vars(base)}
    if not classes:
        raise PluginError(
            f"{file.name} defines no scheme and no equation. Write a subclass of Scheme or of "
            "Equation, from wgcli.plugin, and give it a name."
        )
    return [_instance(file, own) for own in classes if own not in bases]


def _instance(file: PluginFile, given: type) -> Part:
    """The one object of a plug-in's class. Its pickle carries the file to other processes."""
    is_scheme = issubclass(given, Scheme)
    base, judges = (Scheme, SCHEME_JUDGES) if is_scheme else (Equation, EQUATION_JUDGES)
    own = {name: getattr(given, name) for name in judges}
    own = {name: function for name, function in own.items() if function != getattr(base, name)}
    fault_of_members = _fault_of_scheme if is_scheme else _fault_of_equation
    if fault := _fault_of_class(given, own) or fault_of_members(given):
        raise PluginError(f"{file.name}, class {given.__name__}: {fault}.")
    members: dict[str, Any] = {
        name: guarded(file, function, judges[name]) for name, function in own.items()
    }
    members["plugin"] = file
    members["__reduce__"] = lambda part: (_restored, (file, is_scheme, part.name))
    with blaming(file):
        part: Part = type(given.__name__, (given,), members)()
    return part


def _restored(file: PluginFile, is_scheme: bool, name: str) -> Part:
    found = (part for part in _parts_of(file) if isinstance(part, Scheme) == is_scheme)
    part = next(part for part in found if part.name == name)
    _catalogue(part).setdefault(name, part)
    return part


def _fault_of_class(given: type, functions: dict[str, Any]) -> str:
    name = vars(given).get("name")
    if not (isinstance(name, str) and _NAME.fullmatch(name)):
        return "give it a name of small letters, digits and hyphens, as in name = 'my-scheme'"
    for key, function in functions.items():
        if not callable(function):
            return f"{key} must be a function, and not {function!r}"
    return ""


def _fault_of_scheme(given: Any) -> str:
    if given.stabilization is None:
        return "gaps needs a stabilizer. Set stabilization = '1/h'" if "gaps" in vars(given) else ""
    try:
        is_weight = parse_number(given.stabilization, {"h": 0.1, "h_T": 0.1, "k": 1}) > 0
    except WgcliError:
        is_weight = False
    return "" if is_weight else "stabilization must be a positive formula in h and k, such as '1/h'"


def _fault_of_equation(given: Any) -> str:
    for name in ("flux", "form"):
        if getattr(given, name) is getattr(Equation, name):
            return f"an equation needs the function {name}"
    kinds = given.keys.values() if isinstance(given.keys, dict) else [None]
    if not all(isinstance(kind, Scalar | Vector | Tensor) for kind in kinds):
        return "keys must be a dict of coefficients, such as {'kappa': Scalar(default=1)}"
    taken = {*keys_of(Equation()), "equation", "gradient", "law", "values"}
    for key in given.keys:
        if not (isinstance(key, str) and _KEY.fullmatch(key)) or key in taken:
            return f"{key!r} cannot be a coefficient's key. Take another word, in small letters"
    return ""
