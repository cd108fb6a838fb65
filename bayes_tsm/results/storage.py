"""The result file: plain JSON with a version, checked against the record's annotations when read."""

from __future__ import annotations

import dataclasses
import json
import math
import os
import typing
from collections.abc import Mapping
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, TypeVar

from bayes_tsm.checks import PathLike
from bayes_tsm.errors import ProblemError, naming

# The version that each kind of file is written in. So far a version has only added fields that have a default.
VERSIONS = {"result": 4, "verification": 2, "estimates": 1, "references": 1}
Record = TypeVar("Record")


def write(record: Any, path: PathLike, name: str, derived: Mapping[str, Any] | None = None) -> None:
    """`derived` is written for other programs' convenience and not read back."""
    document = {"format": f"bayes_tsm.{name}", "version": VERSIONS[name]} | _encoded(derived or {}) | _encoded(record)
    write_whole(json.dumps(document, indent=1, allow_nan=False) + "\n", path)


def write_whole(text: str, path: PathLike) -> None:
    """An existing file is replaced only once the new one is whole."""
    target = Path(path).resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        with partial.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read(kind: type[Record], path: PathLike, name: str) -> Record:
    """A file of an earlier version may lack any field that has a default, at any depth."""
    content = Path(path).read_bytes()
    with naming(str(path)):
        try:
            document = json.loads(content)  # given bytes, it detects UTF-8, -16 and -32 and their marks
        except (ValueError, RecursionError) as error:
            raise ProblemError(f"not a JSON file ({error})") from None
        if not isinstance(document, dict) or document.get("format") != f"bayes_tsm.{name}":
            raise ProblemError(f"not a bayes_tsm {name} file")
        version, latest = document.get("version"), VERSIONS[name]
        if type(version) is not int or not 1 <= version <= latest:
            raise ProblemError(
                f"its format version is {version!r}, but this release reads versions up to {latest}; upgrade bayes_tsm"
            )
        return _decoded(kind, document, name, older=version < latest)


def _encoded(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        names = (field.name for field in dataclasses.fields(value))
        return {name: _encoded(getattr(value, name)) for name in names if _is_stored(name)}
    if isinstance(value, Mapping):
        return {name: _encoded(item) for name, item in value.items()}
    if isinstance(value, tuple):
        return [_encoded(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)  # JSON has no such numbers
    return value


def _is_stored(name: str) -> bool:
    return not name.startswith("_")


def _has_default(field: dataclasses.Field[Any]) -> bool:
    return field.default is not dataclasses.MISSING or field.default_factory is not dataclasses.MISSING


def _decoded(kind: Any, value: Any, where: str, older: bool) -> Any:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin is UnionType:
        return None if value is None and NoneType in arguments else _decoded(arguments[0], value, where, older)
    if dataclasses.is_dataclass(kind) and isinstance(value, dict):
        hints = {name: hint for name, hint in typing.get_type_hints(kind).items() if _is_stored(name)}
        optional = {field.name for field in dataclasses.fields(kind) if older and _has_default(field)}
        if missing := [name for name in hints if name not in value and name not in optional]:
            raise ProblemError(f"{where} lacks {missing[0]!r}")
        parts = {name: _decoded(hints[name], value[name], f"{where}.{name}", older) for name in hints if name in value}
        return kind(**parts)  # type: ignore[operator]
    if origin is Mapping and isinstance(value, dict):
        return {name: _decoded(arguments[1], item, f"{where}[{name!r}]", older) for name, item in value.items()}
    if origin is tuple and isinstance(value, list) and (arguments[-1] is ... or len(value) == len(arguments)):
        return tuple(_decoded(arguments[0], item, f"{where}[{place}]", older) for place, item in enumerate(value))
    if kind is float and (type(value) in (int, float) or value in ("inf", "-inf", "nan")):
        return float(value)
    if kind in (int, str, bool) and type(value) is kind:
        return value
    raise ProblemError(f"{where} cannot be {json.dumps(value)[:60]}")
