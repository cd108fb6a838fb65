"""Evaluations that were paid for before this run, from a journal or a table, as training data."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayes_tsm.errors import ProblemError, naming
from bayes_tsm.evaluation.array_columns import ArrayTable, Value
from bayes_tsm.evaluation.blocks import Outputs, blocks_of
from bayes_tsm.evaluation.bound_model import MAX_ENTRIES
from bayes_tsm.evaluation.dataset import Dataset
from bayes_tsm.evaluation.journal import Journal
from bayes_tsm.evaluation.margins import ModelMargins
from bayes_tsm.evaluation.model_calls import Entry
from bayes_tsm.models.model import tolerates_failure
from bayes_tsm.numerics import Array, tensor
from bayes_tsm.table_sources import TableSource

MAX_EARLIER = 500  # points of each model; a fit grows with their cube
RunsSource = TableSource  # what `earlier_runs=` takes: a path, a DataFrame or a dict of columns
_OTHER_UNITS = 3  # a factor between a whole column and its variable's range; an older study's range is seldom so far
_SPECK = 0.005  # of a range that includes zero; a column that stays this near zero may be in a larger unit


@dataclass(frozen=True)
class Runs:
    """One model's `points` (n, width) with the `outputs` of each, which are None where a run failed."""

    points: Array
    outputs: Sequence[Outputs | None]


TableRuns = Mapping[ModelMargins, Runs]


def table_numbers(table: TableRuns, model: ModelMargins) -> tuple[Array, ...]:
    """All that the table says of a model, for a study's fingerprint."""
    if model not in table:
        return ()
    failed = dict.fromkeys(model.bound.outputs, np.nan)
    values = [np.ravel(value) for outputs in table[model].outputs for value in (outputs or failed).values()]
    return table[model].points, np.concatenate(values)


class EarlierRuns:
    """`reused` counts the evaluations that have been handed out."""

    def __init__(self, journal: Journal | None = None, table: TableRuns | None = None) -> None:
        self._journal, self._table, self.reused = journal, table or {}, 0

    def at_start(self, model: ModelMargins) -> tuple[Dataset, int]:
        """The journal's, then the table's; and how many are the table's."""
        runs = _journalled(model, self._journal.earlier(model.bound) if self._journal else [])
        journalled = len(runs.points)
        if model not in self._table:
            return self._usable(model, runs)[0], 0
        tabled = self._table[model]
        runs = Runs(np.vstack([runs.points, tabled.points]), [*runs.outputs, *tabled.outputs])
        with naming(f"the table of earlier runs of {model.bound.label} gives"):
            data, rows = self._usable(model, runs)
        return data, int((rows >= journalled).sum())

    def in_journal(self, model: ModelMargins) -> int:
        """How many of the journal's earlier runs apply to the model."""
        points = _journalled(model, self._journal.earlier(model.bound) if self._journal else []).points
        return int(_applies(model, points).sum()) if len(points) else 0

    def passed_over(self, model: ModelMargins) -> Dataset:
        """What a resumed run made before it took another path; each evaluation once."""
        entries = self._journal.passed_over(model.bound) if self._journal else []
        return self._usable(model, _journalled(model, entries))[0]

    def _usable(self, model: ModelMargins, runs: Runs) -> tuple[Dataset, np.ndarray]:
        points = runs.points
        rows = np.flatnonzero(_applies(model, points)) if len(points) else np.arange(0)
        rows = rows[distinct_rows(model, points[rows])][-MAX_EARLIER:]
        self.reused += len(rows)
        responses = model.bound.returned.rows(len(rows), blocks_of([runs.outputs[row] for row in rows]))
        return model.dataset(tensor(model.coordinates(points[rows])[0]), responses), rows


def distinct_rows(model: ModelMargins, points: Array) -> np.ndarray:
    """The first row of each point, in order; all rows for a random model, whose repeats are data."""
    if model.bound.model.noise == "random" or not len(points):
        return np.arange(len(points))
    return np.sort(np.unique(points, axis=0, return_index=True)[1])


def _applies(model: ModelMargins, points: Array) -> np.ndarray:
    """Run with this problem's constants, and no further outside the surrogate's box than the box is wide."""
    (x, is_own), (low, high) = model.coordinates(points), model.bounds.numpy()
    return is_own & ((x >= 2 * low - high) & (x <= 2 * high - low)).all(1)


def _journalled(model: ModelMargins, entries: Sequence[Entry]) -> Runs:
    points = np.array([entry.point for entry in entries]).reshape(-1, model.bound.given.width)
    return Runs(points, [entry.outputs for entry in entries])


def read_runs(source: RunsSource, models: Sequence[ModelMargins]) -> TableRuns:
    """A model with an output in the table needs all of its outputs and inputs there, except constants."""
    names = dict.fromkeys(name for model in models for name in (*model.bound.inputs, *model.bound.outputs))
    table = ArrayTable(source, list(names))
    found = {}
    for model in models:
        if clash := set(model.bound.inputs) & set(model.bound.outputs):
            raise ProblemError(f"{table.label}: {clash.pop()!r} names both an input and an output")
        if any(map(table.has, model.bound.outputs)):
            found[model] = _runs_of(model, table)
            _check_units(model, found[model].points, table.label)
    if not found:
        outputs = ", ".join(name for model in models for name in model.bound.outputs)
        raise ProblemError(f"{table.label}: it has no column for any output ({outputs})")
    return found


def _runs_of(model: ModelMargins, table: ArrayTable) -> Runs:
    """A run that lacks a response has failed. It is kept, as a failed call, only if the model's policy has those."""
    bound = model.bound
    absent = {
        name: value for name, value in model.space.constants.items() if name in bound.inputs and not table.has(name)
    }
    absent = {name: value for name, value in absent.items() if name not in model.space.fields}
    columns = table.columns([name for name in (*bound.inputs, *bound.outputs) if name not in absent])
    count = len(columns[bound.outputs[0]])
    columns |= {name: [value] * count for name, value in absent.items()}
    inputs = {name: _input(table, name, columns[name], size) for name, size in (bound.given.sizes or {}).items()}
    calls = [{name: columns[name][row] for name in bound.outputs} for row in range(count)]
    good = np.array([bound.returned.is_good_call(call) for call in calls])
    for name, values in inputs.items():
        if (unplaced := np.isnan(values).any(1) & good).any():
            raise ProblemError(table.gap(name, int(unplaced.argmax())))
    if not good.any():
        name = next(name for name in bound.outputs if not bound.returned.is_good_call({name: calls[0][name]}))
        raise ProblemError(f"{table.gap(name, 0)}, and no other run has all its responses")
    with naming(table.label):
        _check_shapes(model, [call for call, is_good in zip(calls, good, strict=True) if is_good])
    points = np.hstack(list(inputs.values()))
    kept = np.flatnonzero(~np.isnan(points).any(1) if tolerates_failure(bound.model) else good)
    return Runs(points[kept], [calls[row] if good[row] else None for row in kept])


def _input(table: ArrayTable, name: str, values: Sequence[Value], size: int | None) -> Array:
    """(n, size or 1), which is NaN where a value is missing."""
    for value in values:
        if np.shape(value) != (() if size is None else (size,)) and not np.isnan(value).all():
            needed = "one number" if size is None else f"the field's {size:,} values"
            raise ProblemError(f"{table.label}: each row of {name!r} must hold {needed}, not shape {np.shape(value)}")
    found = np.full((len(values), size or 1), np.nan)
    for row, value in enumerate(values):
        if np.isfinite(value).all():
            found[row] = value
    return found


def _check_shapes(model: ModelMargins, calls: Sequence[Outputs]) -> None:
    for block in blocks_of(calls):
        if (entries := sum(values[0].size for values in block.outputs.values())) > MAX_ENTRIES:
            raise ProblemError(f"a run has {entries:,} entries, but the limit is {MAX_ENTRIES:,}")
        with naming("its runs do not fit"):
            model.bound.returned.check_bounds(block.shapes)
            model.bound.returned.check_axes(block.shapes)


def _check_units(model: ModelMargins, points: Array, label: str) -> None:
    """Refuse an input that is far from its variable's range in every run, and warn of one that is doubtful."""
    doubts = []
    columns = model.bound.given.split(points)
    for name, (low, high) in zip(model.space.names, model.bounds.T.tolist(), strict=True):
        if name not in columns or (column := columns[name]).ndim > 1:  # of a field
            continue
        least, most = column.min(), column.max()
        doubt = (
            f"{label}: column {name!r} runs from {least:.4g} to {most:.4g}, but this problem takes it from {low:.4g} "
            f"to {high:.4g}; check the units, which are never converted"
        )
        if most < low or least > high:
            value, end = (most, low) if most < low else (least, high)
            if value * end > 0 and not 1 / _OTHER_UNITS < value / end < _OTHER_UNITS:
                raise ProblemError(doubt)
            doubts.append(doubt)
        elif least < most and low <= 0 <= high and max(-least, most) < _SPECK * (high - low):
            doubts.append(doubt)
    if not _applies(model, points).any():
        if model.space.fields and not model.coordinates(points)[1].any():
            raise ProblemError(
                f"{label}: no row has this problem's constants, and values that the terms of its fields can give"
            )
        raise ProblemError(
            doubts[0] if doubts else f"{label}: no row lies near this problem's inputs and constants; check the units"
        )
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
