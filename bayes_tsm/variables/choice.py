"""Design variables that take only listed values: one number, or a row of a catalogue."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from bayes_tsm.checks import finite
from bayes_tsm.errors import ProblemError, naming, suggestion
from bayes_tsm.summaries import named_statistic
from bayes_tsm.table_sources import TableSource, is_table, refuse_encoding
from bayes_tsm.tables import Table, column_names
from bayes_tsm.variables.design import Design

MAX_ENTRIES = 10_000  # of one choice; each round of a search predicts at all of them


@dataclass(frozen=True)
class Listed(Design):
    """A `Design` that takes one of `values`. Its bounds enclose them, with a range even if all are equal."""

    values: tuple[float, ...] = ()

    def _list(self, values: tuple[float, ...], start: float | None = None) -> None:
        low, high = min(values), max(values)
        parts = {"lower": low, "upper": high if high > low else low + (abs(low) / 2 or 1.0), "start": start}
        for name, value in (parts | {"values": values}).items():
            object.__setattr__(self, name, value)


class Choice(Listed):
    """A design variable that takes one of `values`. It goes wherever a `Design` does, also as `mean=`."""

    def __init__(self, values: Iterable[float], start: float | None = None) -> None:
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) != 1:
            raise ProblemError(f"a Choice takes a list of numbers, not {values!r:.60}; for labels use a Catalogue")
        listed = tuple(sorted({finite("each value of a Choice", value) for value in values}))
        _check_count(len(listed), "a Choice")
        if start is not None and finite("start", start) not in listed:
            raise ProblemError(f"start {start:g} is none of the Choice's values")
        self._list(listed, start)

    def __repr__(self) -> str:
        return f"Choice([{', '.join(f'{value:g}' for value in self.values)}])"

    __str__ = __repr__


class Catalogue:
    """Rows with a label and several properties, of which a design takes one row.

    `catalogue["A"]` goes wherever a `Design` does, and all properties of one catalogue move together.
    `result.choices[name]` is the label. For several members, make a catalogue of its own name for each.

    entries: `{label: {property: value}}`; or a DataFrame, a dict of columns or the path of a table.
    name: by default, that of the first variable that takes a property.
    label: the table's column of labels. By default, a DataFrame's index or the column that names the rows.
    encoding: of a text file that is not in Unicode, such as "cp1251".
    """

    __iter__ = None  # or __getitem__ would make iteration endless

    def __init__(
        self,
        entries: Mapping[Any, Mapping[str, float]] | TableSource,
        name: str | None = None,
        *,
        label: str | None = None,
        encoding: str | None = None,
    ) -> None:
        if name is not None and (not isinstance(name, str) or not name):
            raise ProblemError(f"a catalogue's name must be a non-empty string, not {name!r}")
        self.name = name
        self._subject = "the catalogue" if name is None else f"catalogue {name!r}"
        with naming(self._subject):
            self._rows: list[Mapping[str, Any]] | Table
            if label is not None and not isinstance(label, str):
                raise ProblemError(f"label must be the title of a column, not {label!r:.60}")
            if isinstance(entries, Mapping) and all(isinstance(row, Mapping) for row in entries.values()):
                refuse_encoding(encoding)
                if label is not None:
                    raise ProblemError("label= has no effect on a dict by label, whose keys are the labels")
                self.labels, self._rows = tuple(map(str, entries)), [dict(row) for row in entries.values()]
            elif is_table(entries):
                self._rows = Table(entries, column_names(entries, encoding), has_summaries=False, encoding=encoding)
                self.labels = self._rows.labels(label)
            else:
                raise ProblemError(f"expected a dict by label, a DataFrame or a path, not {entries!r:.60}")
            _check_count(len(self.labels), "it")
            if len(set(self.labels)) < len(self.labels):
                hint = "; name the column that tells them apart with label=" if isinstance(self._rows, Table) else ""
                raise ProblemError(
                    f"two of its rows have the label {Counter(self.labels).most_common(1)[0][0]!r}{hint}"
                )

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, name: str) -> Design:
        with naming(self._subject):
            if not isinstance(name, str):
                raise ProblemError(f"a property is picked by name, not by {name!r}")
            if isinstance(self._rows, Table):
                values = self._rows.columns([name])[name]
            else:
                values = [_property(row, label, name) for label, row in zip(self.labels, self._rows, strict=True)]
            checked = tuple(finite(f"{name!r} of {label!r}", v) for label, v in zip(self.labels, values, strict=True))
            if isinstance(self._rows, Table):
                _refuse_summaries(self.labels, checked, name)
            return Property(self, name, checked)

    def __repr__(self) -> str:
        return f"Catalogue({len(self)} entries, name={self.name!r})"


@dataclass(frozen=True, init=False, repr=False)
class Property(Listed):
    """One column of a catalogue, row for row."""

    catalogue: Catalogue = field(kw_only=True)
    column: str = ""

    def __init__(self, catalogue: Catalogue, column: str, values: tuple[float, ...]) -> None:
        object.__setattr__(self, "catalogue", catalogue)
        object.__setattr__(self, "column", column)
        self._list(values)

    def __repr__(self) -> str:
        return f"{self.catalogue!r}[{self.column!r}]"

    __str__ = __repr__


def _property(row: Mapping[str, Any], label: str, name: str) -> Any:
    if name not in row:
        raise ProblemError(f"row {label!r} has no property {name!r}; {suggestion(name, row)}")
    return row[name]


def _refuse_summaries(labels: tuple[str, ...], values: tuple[float, ...], name: str) -> None:
    """Label and value must agree: a real size may be the sum of the smaller ones, and a real pipe is called STD."""
    for row, label in enumerate(labels):
        if statistic := named_statistic(label, values[row], values[:row]):
            raise ProblemError(f"{name!r} of {label!r} is the {statistic} of the rows above; remove or rename that row")


def _check_count(count: int, subject: str) -> None:
    if not 1 <= count <= MAX_ENTRIES:
        raise ProblemError(f"{subject} must have 1 to {MAX_ENTRIES:,} entries, not {count:,}")
