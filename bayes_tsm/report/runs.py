"""The model calls behind a result, as a report's tables."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from bayes_tsm.estimators.assess import STUDY_PREFIX
from bayes_tsm.estimators.estimate import Estimate, evidence_of
from bayes_tsm.evaluation.call_log import MOST_LISTED, CallLog, CallTable, Column
from bayes_tsm.evaluation.journal import Journal
from bayes_tsm.evaluation.locked_file import LockedFile
from bayes_tsm.evaluation.margins import ProblemMargins
from bayes_tsm.methods.stored_fits import as_solved
from bayes_tsm.numerics import Array, tensor
from bayes_tsm.problem.compiled import COST
from bayes_tsm.problem.problem import Problem, compiled
from bayes_tsm.report import markup
from bayes_tsm.report.units import Units
from bayes_tsm.results.result import Result
from bayes_tsm.variables.stated import StatedVariables

_COLUMNS = 8  # of numbers; so many fit across a printed page
_MOST_LINES = 2 * MOST_LISTED  # over the tables of a solve or a check; the files hold the rest


@dataclass(frozen=True)
class Runs:
    source: str
    tables: Sequence[CallTable]  # one for each model
    label: str = "call"  # the heading of the calls' numbers


def from_result(problem: Problem, result: Result) -> Runs:
    stated, tables = as_solved(problem, result), []
    groups = result.surrogates.groups if result.surrogates else {}
    hidden = {own for name, responses in groups.items() for own in responses if own != name}
    for calls in result.training_sets:
        table = _inputs(stated.variables, calls.inputs)
        for name, values in calls.margins.items():
            if name == COST:
                table.append((name, "cost", values))
            elif name not in hidden:
                table.append((f"{'least ' * (name in groups)}margin of {name}", name, values))
        tables.append(CallTable(len(table[0][2]), table))
    return Runs("The calls that the surrogate was trained on. A negative margin is a failure.", tables)


def _inputs(variables: StatedVariables, inputs: Mapping[str, Sequence[float]]) -> list[Column]:
    """With a field's values in place of its terms."""
    fields = {name: field for name, field in variables.fields.items() if field.terms[0] in inputs}
    terms = {term for field in fields.values() for term in field.terms}
    table: list[Column] = [
        (f"{name} (mean)" if name in fields else name, name, values)
        for name, values in inputs.items()
        if name not in terms
    ]
    for name, field in fields.items():
        z = tensor([inputs[term] for term in field.terms]).T
        level = tensor(inputs[name] if name in inputs else [variables.fixed_means[name]])
        table += _columns(name, name, field.values(level, z).numpy())
    return table


def from_journal(problem: Problem, path: Path) -> Runs:
    """Just after a solve. A check's calls are left out, so that a resumed run lists the same."""
    # As for a solve, so with the models of the cost and the constraints.
    margins, tables = ProblemMargins(compiled(problem), targets={}), []
    with LockedFile(path) as file:
        journal = Journal(file, margins.bound_models, "report")
    for model in margins.models:
        entries = journal.calls[model.bound].as_last_run()
        log = CallLog(model.bound)
        log.add_entries([entry for entry in entries if not (entry.line.study or "").startswith(STUDY_PREFIX)])
        tables.append(log.table())
    return Runs("The calls of the solve, and those of other solves in its journal, with their responses.", tables)


def from_check(estimates: Mapping[str, Estimate]) -> Runs:
    evidence = filter(None, map(evidence_of, estimates.values()))
    tables = {id(table): table for own in evidence for table in own.calls}  # limit states share their models' calls
    return Runs("The calls of the check, with their responses.", list(tables.values()), "check call")


def _columns(title: str, name: str, values: Array) -> list[Column]:
    """Of a field or an array (n, m), only the extremes."""
    if values.ndim == 1:
        return [(title, name, values.tolist())]
    return [(f"least {title}", name, values.min(1).tolist()), (f"greatest {title}", name, values.max(1).tolist())]


def listed(runs: Runs, units: Units) -> list[str]:
    blocks = [
        (table.count, table.columns[start : start + _COLUMNS])
        for table in runs.tables
        for start in range(0, len(table.columns), _COLUMNS)
        if table.count
    ]
    if not blocks:
        return []
    most = min(max(_MOST_LINES // len(blocks), 1), MOST_LISTED)
    cut = f" Each table shows its last {most:,}." if max(count for count, _ in blocks) > most else ""
    parts = [markup.paragraph(runs.source + cut)]
    for count, block in blocks:
        titles = (f"{title} [{units.of(name)}]" if units.of(name) else title for title, name, _ in block)
        rows = list(zip(*(values for *_, values in block), strict=True))[-most:]
        cells = ([str(number), *map(_number, row)] for number, row in enumerate(rows, count - len(rows) + 1))
        parts.append(markup.table([[runs.label, *titles], *cells], small=True))
    return parts


def _number(value: float | None) -> str:
    return "failed" if value is None or math.isnan(value) else f"{value:.6g}"
