"""Telling whether a model is still the same, without calling it.

A function enters by its instructions, so comments and layout do not count, and by all that it names: values, the
user's other functions and classes, and files. A library's code enters by its name.
"""

from __future__ import annotations

import ast
import copyreg
import dis
import hashlib
import importlib.util
import os
import random
import site
import sys
import sysconfig
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property, partial
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

Digests = Mapping[str, str]  # by the name of a function, a value or a file
Accepted = Mapping[str, tuple[str, ...]]  # the digests that each may have; "" stands for its absence

NAMED_FILE, SOLVER_FILE, UNREADABLE = "the file ", "the solver's file ", "what could not be read"
SETTING = "its setting "  # begins the name of a digest that is of how a model is used, not of what it returns
_WRITTEN = "the time of "  # a named file; it only shows whether a run wrote to it
_DIGITS = 16  # hexadecimal; no two versions of a model will share them by chance
_MOST_OBJECTS = 200_000  # about a second's work; a model that holds more is not vouched for
_MOST_NAMED, _DEEPEST = 32, 3  # entries and levels that get a digest of their own, so that a message can name them
_LONGEST_PATH = 1024  # characters; longer text is no file's name
_NO_BEARING = ("timeout", "root", "keep")  # settings of a solver that change no response
_PLAIN = (type(None), bool, int, float, complex, bytes, range, np.generic)
_NAMING = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_CONST")  # the instructions that may name a module's attribute
# Their state differs from process to process. Each of SciPy's distributions holds a generator.
_OF_THE_PROCESS = (random.Random, np.random.RandomState, np.random.Generator, torch.Generator, type(os.environ))
_PACKAGE = Path(__file__).parents[1]
_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    *site.getsitepackages(),
    site.getusersitepackages(),
)


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digests_of(function: object) -> dict[str, str]:
    walk = _Walk(getattr(function, "__globals__", None))
    try:
        walk.take("its code", function, 0)
    except Exception:  # a user's objects may do anything when looked at, and that must not cost a run
        return {UNREADABLE: ""}
    found = {name: digest.hexdigest() for name, digest in walk.digests.items()} | walk.files
    return {name: digest[:_DIGITS] for name, digest in found.items()}


def combined(digests: Digests) -> str:
    return hashlib.sha256(
        ascii(sorted(item for item in digests.items() if not item[0].startswith(_WRITTEN))).encode()
    ).hexdigest()[:_DIGITS]


def accepted(before: Digests, after: Digests) -> dict[str, tuple[str, ...]]:
    """From the two ends of a run. A value that the model itself changes, such as a counter, may be as at either."""
    found: dict[str, tuple[str, ...]] = {}
    for name in {**before, **after}:
        ends = tuple(dict.fromkeys((before.get(name, ""), after.get(name, ""))))
        if name.startswith(SOLVER_FILE):
            found[name] = ends if len(ends) == 1 else ()  # edited meanwhile: the calls are of no one model
        elif before.get(_WRITTEN + name) != after.get(_WRITTEN + name) or name.startswith(_WRITTEN):
            continue  # a file that was written meanwhile is the model's output
        elif len(ends) == 1 or not name.startswith(NAMED_FILE):
            found[name] = ends
    return found


def changed(then: Accepted, now: Digests) -> list[str]:
    if UNREADABLE in now:
        return [UNREADABLE]
    names = [*then, *(name for name in now if name not in then and not name.startswith((NAMED_FILE, _WRITTEN)))]
    return [name for name in names if now.get(name, "") not in then.get(name, ())]


def _is_users(file: str | None) -> bool:
    if not file or file.startswith("<frozen"):
        return False
    if Path(file).is_relative_to(_PACKAGE):
        return Path(file).parent.name == "benchmarks"
    return not any(Path(file).is_relative_to(folder) for folder in _LIBRARY_FOLDERS)


def _is_users_module(module: ModuleType) -> bool:
    places = [vars(module).get("__file__"), *vars(module).get("__path__", ())]
    return any(map(_is_users, places))


def _is_users_class(kind: type) -> bool:
    """The module of a problem file is gone once it has run, and that of a notebook has no file."""
    module = sys.modules.get(kind.__module__)
    if module is None or kind.__module__ == "__main__" or _is_users_module(module):
        return True
    methods = [member for member in vars(kind).values() if isinstance(member, FunctionType)]
    # Generated methods, such as a dataclass's, say nothing about whose class it is.
    files = [method.__code__.co_filename for method in methods if not method.__code__.co_filename.startswith("<")]
    return any(map(_is_users, files))


def _instructions(code: CodeType) -> Iterator[tuple[str, Any]]:
    for step in dis.get_instructions(code):
        if isinstance(step.argval, CodeType):
            yield from _instructions(step.argval)
        elif step.opname not in ("NOP", "EXTENDED_ARG"):
            # Python 3.11 gives a call's keywords only as a place among the constants.
            yield step.opname, code.co_consts[step.arg or 0] if step.opname == "KW_NAMES" else step.argval


class _Walk:
    """`home` holds the globals of the model's own function, whose module counts as the user's wherever it lies."""

    def __init__(self, home: object) -> None:
        self._home, self._objects = home, 0
        self._seen: dict[int, tuple[str, object]] = {}  # each is kept, or its id could be used again
        self._attributes: dict[str, None] = {}  # every name that the code so far has read
        self._modules: dict[ModuleType, set[str]] = {}  # the user's, with the attributes that have been taken
        self.digests: dict[str, Any] = defaultdict(hashlib.sha256)
        self.files: dict[str, str] = {}

    def _note(self, label: str, *facts: object) -> None:
        self.digests[label].update(ascii(facts).encode())

    def take(self, label: str, value: Any, depth: int) -> None:
        self._objects += 1
        if self._objects > _MOST_OBJECTS:
            raise OverflowError
        if isinstance(value, str | PurePath):
            self._text(label, str(value))
        elif isinstance(value, _PLAIN):
            self._note(label, value.item() if isinstance(value, np.generic) else value)
        elif isinstance(value, tuple | list) and all(type(item) in (int, float) for item in value):
            self._note(label, *value)
        elif isinstance(value, tuple):  # whether equal tuples are one object is the compiler's choice
            self._each(label, value)
        elif id(value) in self._seen:
            self._note(label, "as", self._seen[id(value)][0])
        else:
            self._seen[id(value)] = (label, value)
            self._compound(label, value, depth)

    def _compound(self, label: str, value: Any, depth: int) -> None:
        if isinstance(value, FunctionType):
            self._function(label, value)
        elif isinstance(value, MethodType):
            self._each(label, (value.__func__,))
            self.take(label, value.__self__, depth)
        elif isinstance(value, partial):
            self._each(label, (value.func, value.args, value.keywords))
        elif isinstance(value, staticmethod | classmethod):
            self._each(label, (value.__func__,))
        elif isinstance(value, property | cached_property):
            self._each(label, (value.fget if isinstance(value, property) else value.func,))
        elif isinstance(value, ModuleType):
            self._module(label, value)
        elif isinstance(value, type):
            self._class(label, value)
        elif isinstance(value, torch.Tensor) and value.layout is torch.strided:
            self.take(label, value.detach().cpu().numpy(), depth)
        elif type(value) is np.ndarray and not value.dtype.hasobject:
            self._note(label, value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest())
        elif isinstance(value, dict):
            self._note(label, "dict")
            self._entries(label, value, depth)
        elif isinstance(value, list | set | frozenset):
            self._each(label, value if isinstance(value, list) else sorted(value, key=repr))
        elif type(value).__module__.startswith("bayes_tsm.models") and hasattr(value, "__dict__"):
            self._solver(value)
        else:
            self._object(label, value, depth)

    def _each(self, label: str, items: Iterable[object]) -> None:
        self._note(label, "[")
        for item in items:
            self.take(label, item, _DEEPEST)
        self._note(label, "]")

    def _entries(self, label: str, entries: Mapping[Any, Any], depth: int) -> None:
        apart = depth < _DEEPEST and len(entries) <= _MOST_NAMED
        for key, item in list(entries.items()):
            if apart and isinstance(key, str):
                self.take(f"{label}.{key}".removeprefix("its code."), item, depth + 1)
            else:
                self._each(label, (key, item))

    def _text(self, label: str, text: str) -> None:
        # A file counts by its content, so that a project may move.
        is_located = os.path.isabs(text) and not os.path.isdir(text) and len(text) < _LONGEST_PATH and "\n" not in text
        self._note(label, os.path.basename(text) if is_located else text)
        if len(text) < _LONGEST_PATH and os.path.isfile(text) and os.access(text, os.R_OK):
            self._file(name := NAMED_FILE + os.path.basename(text), Path(text))
            self._note(_WRITTEN + name, os.stat(text).st_mtime_ns)

    def _file(self, name: str, path: Path) -> None:
        digest = file_digest(path)
        if self.files.setdefault(name, digest) != digest:  # another file of the same name
            self.files[name] = hashlib.sha256((self.files[name] + digest).encode()).hexdigest()

    def _function(self, label: str, function: FunctionType) -> None:
        code = function.__code__
        if function.__globals__ is self._home or _is_users(code.co_filename):
            self._code(label, function)
        else:
            self._note(label, function.__module__, function.__qualname__)
        self._each(label, (function.__defaults__, function.__kwdefaults__))
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            try:
                content = cell.cell_contents
            except ValueError:  # not yet assigned
                continue
            self.take(name, content, 0)

    def _code(self, label: str, function: FunctionType) -> None:
        code, steps = function.__code__, list(_instructions(function.__code__))
        self._note(label, code.co_varnames[: code.co_argcount + code.co_kwonlyargcount])
        for operation, argument in steps:
            self._note(label, operation)
            if "CONST" in operation and isinstance(argument, str | tuple | frozenset):
                self.take(label, sorted(argument, key=repr) if isinstance(argument, frozenset) else argument, _DEEPEST)
            else:
                self._note(label, argument)
            if operation == "IMPORT_NAME":
                self._imported(argument.partition(".")[0] or function.__module__.partition(".")[0])
        self._attributes |= dict.fromkeys(
            argument for step, argument in steps if step in _NAMING and type(argument) is str
        )
        for name in dict.fromkeys(argument for operation, argument in steps if operation == "LOAD_GLOBAL"):
            if name in function.__globals__ and not name.startswith("__"):
                self.take(name, function.__globals__[name], 0)
        self._read_modules()

    def _module(self, label: str, module: ModuleType) -> None:
        self._note(label, module.__name__)
        if _is_users_module(module):
            self._modules[module] = set()
            self._read_modules()

    def _read_modules(self) -> None:
        """Of the user's modules only what some code names, so that an edit elsewhere in them does not count."""
        for module, taken in list(self._modules.items()):
            for name in list(self._attributes):
                if name in vars(module) and name not in taken and not name.startswith("__"):
                    taken.add(name)
                    self.take(f"{module.__name__}.{name}", vars(module)[name], 0)

    def _imported(self, name: str) -> None:
        """A module that a function imports may not be loaded yet, so it enters by its source."""
        try:
            spec = importlib.util.find_spec(name)
        except (ImportError, ValueError):
            return
        folders = [Path(folder) for folder in (spec and spec.submodule_search_locations) or () if _is_users(folder)]
        files = [file for folder in folders if folder != _PACKAGE for file in sorted(folder.rglob("*.py"))]
        if spec and not folders and _is_users(spec.origin) and str(spec.origin).endswith(".py"):
            files = [Path(str(spec.origin))]
        for file in files:
            self._note(f"the module {name}", ast.dump(ast.parse(file.read_bytes())))

    def _class(self, label: str, kind: type) -> None:
        self._note(label, kind.__name__)
        if _is_users_class(kind):
            for name, member in list(vars(kind).items()):
                is_machinery = name.startswith(("__", "_abc_")) and not isinstance(member, FunctionType)
                if not is_machinery and name != "__repr__":
                    self.take(f"{kind.__name__}.{name}", member, 1)
            self._each(label, kind.__bases__)

    def _object(self, label: str, value: object, depth: int) -> None:
        """By the state that a copy of it would get. A lock, a connection or the like has none to give."""
        self.take(label, type(value), depth)
        if isinstance(value, _OF_THE_PROCESS):
            return
        if (wrapped := getattr(value, "__dict__", {}).get("__wrapped__")) and not _is_users_class(type(value)):
            self._each(label, (wrapped,))  # the rest is a library's cache or compiler
            return
        try:
            reducer = copyreg.dispatch_table.get(type(value))
            recipe: Any = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception:
            recipe = (None, (), getattr(value, "__dict__", None))
        if isinstance(recipe, str):  # a global, such as a built-in function
            self._note(label, recipe)
            return
        _, arguments, *rest = recipe
        state, *items = rest or [None]
        self._each(label, (arguments, *(list(part) for part in items[:2] if part is not None)))
        self.take(label, state, depth)

    def _solver(self, solver: object) -> None:
        """The package's own objects around an external program. Their files are inputs of every run."""
        for name, setting in vars(solver).items():
            if name in _NO_BEARING:
                continue
            items = sorted(setting) if isinstance(setting, frozenset) else setting
            if isinstance(items, Mapping):
                for place, item in items.items():
                    self._solver_part(f"its {name}", item, place)
            else:
                for item in items if isinstance(items, tuple | list) else (items,):
                    self._solver_part(f"its {name}", item)

    def _solver_part(self, label: str, item: Any, place: str | Path | None = None) -> None:
        """`place` is a file's in the run's folder. A relative name is one there too, not in the working folder."""
        if isinstance(item, Path) and item.is_absolute():
            self._file(SOLVER_FILE + Path(place or item.name).as_posix(), item)
        elif isinstance(place, Path):  # a template, as it was read
            digest = hashlib.sha256(item.text.encode(errors="surrogateescape")).hexdigest()
            self.files[SOLVER_FILE + place.as_posix()] = digest
        elif place is not None or (isinstance(item, str | Path) and not os.path.isabs(item)):
            self._note(label, place, item.as_posix() if isinstance(item, Path) else item)
        else:
            self.take(label, item, 0)
