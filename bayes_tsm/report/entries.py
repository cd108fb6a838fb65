"""What a problem states entry by entry, as a report's tables: choices, catalogues and the bounds of arrays."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import torch

from bayes_tsm.numerics import tensor
from bayes_tsm.problem.limit_state import LimitState, bounds_of, shape_of_bounds
from bayes_tsm.problem.problem import Problem, compiled
from bayes_tsm.report.markup import Rows
from bayes_tsm.report.units import Units
from bayes_tsm.results.result import Result
from bayes_tsm.variables.discrete import Options

_MOST_ROWS = 50  # of one table, about a printed page
_SAME_VALUE = 1e-9  # relative; rounding


def chosen_entry(options: Options, design: Mapping[str, float]) -> int | None:
    """None for a design that has been edited off the list."""
    values = tensor(list(design.values()))[options.columns]
    matches = torch.isclose(options.values, values, _SAME_VALUE, 0).all(-1).nonzero()
    return int(matches[0]) if len(matches) else None


def design_rows(problem: Problem, result: Result, units: Units) -> list[Rows]:
    """The variables that are picked from lists, and those that have a range."""
    variables, names = compiled(problem).variables, list(result.design)
    sources = {
        names[column]: _source(options, chosen_entry(options, result.design))
        for options in variables.discrete.options
        for column in options.columns.tolist()
    }
    listed: list[Sequence[str]] = [("design variable", "value", "chosen from")]
    listed += [(units.heading(name), f"{result.design[name]:.6g}", source) for name, source in sources.items()]
    ranged: list[Sequence[str]] = [("design variable", "value", "lower bound", "upper bound")]
    ranged += [
        (units.heading(name), *(f"{x:.6g}" for x in (result.design[name], design.lower, design.upper)))
        for name, design in variables.designs.items()
        if name not in sources
    ]
    return [rows for rows in (listed, ranged) if len(rows) > 1]


def _source(options: Options, entry: int | None) -> str:
    if entry is None:
        return "none of its entries"
    if options.labels is None:
        return f"a list of {len(options.values):,} values"
    return f"row {options.labels[entry]} of catalogue {options.name}, which has {len(options.labels):,}"


def listings(problem: Problem, result: Result, units: Units) -> Iterator[tuple[str, Rows]]:
    """A caption and a table for each choice, each catalogue and each array of bounds."""
    stated = compiled(problem)
    for options in stated.variables.discrete.options:
        yield _entries(options, result, units)
    for name, (state, _) in stated.components.items():
        if isinstance(state.lower, tuple) or isinstance(state.upper, tuple):
            bounds = torch.stack(torch.broadcast_tensors(*bounds_of(state)), -1).reshape(-1, 2).tolist()
            # Bounds that broadcast are fewer than the entries, and their rows are then not the entries' own.
            critical = result.critical_entries.get(name, ())
            yield _bounds(name, bounds, critical if _is_by_entry(state, critical) else (), units)


def _is_by_entry(state: LimitState, critical: Sequence[int]) -> bool:
    shape = shape_of_bounds(state)
    return 1 not in shape and max(critical, default=0) < math.prod(shape)


def _entries(options: Options, result: Result, units: Units) -> tuple[str, Rows]:
    names, count, chosen = list(result.design), len(options.values), chosen_entry(options, result.design)
    first = max(min((chosen or 0) - _MOST_ROWS // 2, count - _MOST_ROWS), 0)
    labels = options.labels or [str(number + 1) for number in range(count)]
    rows: list[Sequence[str]] = [("entry", *(units.heading(names[c]) for c in options.columns.tolist()), "")]
    rows += [
        (labels[row], *(f"{value:.10g}" for value in options.values[row].tolist()), "chosen" * (row == chosen))
        for row in range(first, min(first + _MOST_ROWS, count))
    ]
    cut = f": {_MOST_ROWS} of {count:,}, around the chosen one" * (count > _MOST_ROWS)
    return f"The {'rows of catalogue' if options.labels else 'values of'} {options.name}{cut}.", rows


def _bounds(name: str, bounds: list[list[float]], critical: Sequence[int], units: Units) -> tuple[str, Rows]:
    shown = sorted(list(dict.fromkeys([*critical, *range(len(bounds))]))[:_MOST_ROWS])
    unit = f" [{units.of(name)}]" * bool(units.of(name))
    rows: list[Sequence[str]] = [("entry", f"lower bound{unit}", f"upper bound{unit}", "")]
    rows += [
        (str(row), *("none" if math.isinf(b) else f"{b:.10g}" for b in bounds[row]), "critical" * (row in critical))
        for row in shown
    ]
    cut = f": the critical and the first of {len(bounds):,}" * (len(bounds) > _MOST_ROWS)
    return f"The bounds of {name}, by entry from 0{cut}.", rows
