"""One self-contained HTML page for a checking engineer."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property, partial

from matplotlib.figure import Figure

from bayes_tsm.checks import PathLike
from bayes_tsm.estimators.estimate import Estimate
from bayes_tsm.problem.problem import Problem
from bayes_tsm.report import markup, runs
from bayes_tsm.report.belonging import Standing, standing_of
from bayes_tsm.report.design_space import plot_design_space
from bayes_tsm.report.entries import design_rows, listings
from bayes_tsm.report.field_figure import plot_field_importance
from bayes_tsm.report.figures import plot_convergence, plot_importance, plot_leave_one_out
from bayes_tsm.report.markup import facts, paragraph, section, table, text
from bayes_tsm.report.statement import formula_rows, model_facts, problem_rows
from bayes_tsm.report.targets import has_own_targets
from bayes_tsm.report.units import Units
from bayes_tsm.report.verification import RULE, Check, check_of, judge, verification_notes, verification_rows
from bayes_tsm.results.origin import versions
from bayes_tsm.results.result import Result, headline, remarks, result_rows
from bayes_tsm.results.storage import write_whole

_SIGNATURES = (
    '<table class="signatures"><thead><tr><th></th><th>Name</th><th>Date</th><th>Signature</th></tr></thead><tbody>'
    + "".join(f"<tr><th>{role}</th><td></td><td></td><td></td></tr>" for role in ("Prepared", "Checked"))
    + "</tbody></table>"
)


def write_report(
    problem: Problem,
    result: Result,
    path: PathLike,
    verification: Mapping[str, Estimate] | None = None,
    *,
    units: Mapping[str, str] | None = None,
) -> None:
    """One verdict, the result, the problem as it was understood, the figures and the model calls.

    A result of a problem that is stated otherwise is refused. One that cannot prove that the models are its own is
    shown as not confirmed, unless `verification` confirms every limit state. One that was solved for lower targets than
    the problem states is shown as below them.

    verification: what `assess` returned for the result's design. An estimate of another model confirms nothing.
    units: labels for variables, for limit states' responses and for "cost", by name.
    """
    report = Report(problem, result, standing_of(result, problem), Units.checked(problem, units))
    report.write(path, check_of(result, verification, problem) if verification else None)


@dataclass(frozen=True)
class Report:
    """It may be written more than once, as a check goes on. `subject`, `record` and `calls` are the command's."""

    problem: Problem
    result: Result
    standing: Standing
    units: Units
    subject: str = ""
    record: Sequence[tuple[str, str]] = ()
    calls: runs.Runs | None = None

    def write(self, path: PathLike, check: Check | None) -> None:
        judgement, date = judge(self.result, self.standing, check), f"{datetime.now().astimezone():%Y-%m-%d %H:%M %z}"
        line = ", ".join(filter(None, [self.subject, date]))
        record = facts([("Date", date), *self.record, *self._making()])
        parts = [
            paragraph(line),
            f'<p class="{"good" if judgement.passed else "bad"}"><b>Verdict: {text(judgement.title)}</b>',
            f"<br>{text(' '.join(judgement.reasons))}</p>",
            section("Design", self._design()),
            section("Check on the true model", self._check(check)),
            section("What the design method reported", self._account()),
            f'<div class="whole">{section("Record", [record, _SIGNATURES])}</div>',
            *self._annexes,
            section("Solver runs", [*self._solves_calls, *self._checks_calls(check)]),
        ]
        write_whole(markup.document("Design report", f"{line}: {judgement.title}", parts), path)

    def _design(self) -> list[str]:
        subject = (self.problem, self.result, self.units)
        return [*map(table, design_rows(*subject)), table(formula_rows(*subject))]

    def _check(self, check: Check | None) -> list[str]:
        if check is None:
            return [paragraph("None was made.")]
        if check.unfinished:
            return [paragraph(f"Method: {check.method}. It {check.unfinished}.")]
        notes = [*verification_notes(check.estimates), RULE]
        rows = verification_rows(self.result, check.estimates)
        return [paragraph(f"Method: {check.method}."), table(rows), paragraph(" ".join(notes))]

    def _account(self) -> list[str]:
        doubt = [paragraph("These figures may not hold for this problem.")] if self.standing.doubts else []
        summary = paragraph(f"{headline(self.result, self.units.of('cost'))}. {self.result.message}")
        notes = remarks(self.result)
        if self.result.expected_failure_cost is not None:
            notes.insert(0, "The targets are only floors: the design has the least cost with its failures counted in.")
        elif has_own_targets(self.result):
            notes.insert(0, "The targets are those that were solved for, and not those that the problem states.")
        return [*doubt, summary, *map(table, result_rows(self.result)[1:]), *map(paragraph, notes)]

    def _making(self) -> list[tuple[str, str]]:
        result, origin = self.result, self.result.origin
        then, now = (
            ", ".join(f"{name} {version}" for name, version in pairs)
            for pairs in (origin.versions.items() if origin else (), versions())
        )
        return [
            ("Design method", f"{(origin and origin.settings) or result.method}, seed {result.seed}"),
            (
                "Model calls",
                f"{result.calls:,}, of which {result.failed_calls:,} failed; {result.reused_calls:,} reused",
            ),
            ("Solved with", then or "not recorded"),
            ("Reported with", "" if now == then else now),
        ]

    @cached_property
    def _annexes(self) -> list[str]:
        plots = {
            "Convergence": partial(plot_convergence, self.result),
            "Design space": partial(plot_design_space, self.problem, self.result),
            "What drives each limit state": partial(plot_importance, self.result),
        }
        if self.result.field_importance:
            plots["Where each field matters"] = partial(plot_field_importance, self.problem, self.result)
        if self.result.training_sets:
            plots["The surrogate's leave-one-out fit"] = partial(plot_leave_one_out, self.result)
        subject = (self.problem, self.result, self.units)
        lists = [paragraph(caption) + table(rows, small=True) for caption, rows in listings(*subject)]
        return [
            section("The problem as it was understood", [*map(table, problem_rows(*subject)), *lists]),
            section("Models", map(facts, model_facts(self.problem))),
            section("Figures", [_figure(title, plot) for title, plot in plots.items()]),
        ]

    @cached_property
    def _solves_calls(self) -> list[str]:
        calls = runs.listed(self.calls or runs.from_result(self.problem, self.result), self.units)
        return calls or [paragraph("The result does not hold this method's calls.")]

    def _checks_calls(self, check: Check | None) -> list[str]:
        return runs.listed(runs.from_check(check.estimates), self.units) if check else []


def _figure(title: str, plot: Callable[[], Figure]) -> str:
    try:
        return markup.image(plot(), title)
    except (ValueError, RuntimeError, ArithmeticError) as error:  # a picture is not worth the verdict
        return paragraph(f"{title}: it could not be drawn ({error}).")
