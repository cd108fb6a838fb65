"""A run that finds a design, or takes a finished one, and checks and reports it."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayes_tsm.cli.exits import NOT_CONVERGED, explained
from bayes_tsm.cli.from_file import path_and_name
from bayes_tsm.cli.run import Run
from bayes_tsm.cli.settings import Settings, of_kind
from bayes_tsm.cli.stored import stored_result
from bayes_tsm.cli.verify import Plan
from bayes_tsm.errors import ProblemError
from bayes_tsm.estimators.assess import assess
from bayes_tsm.estimators.estimate import Estimator, learns
from bayes_tsm.methods.classical.base import FirstOrder
from bayes_tsm.methods.goal import Goal
from bayes_tsm.methods.method import Method, has_surrogate
from bayes_tsm.methods.solve import solve
from bayes_tsm.models.digests import file_digest
from bayes_tsm.problem.problem import Problem, compiled
from bayes_tsm.report import check_file, runs
from bayes_tsm.report.belonging import standing_of, standing_of_fresh
from bayes_tsm.report.page import Report
from bayes_tsm.report.targets import aimed_at, lowered_targets, relied_on
from bayes_tsm.report.units import Units
from bayes_tsm.report.verification import Check, Judgement, check_of, judge, verification_notes, verification_rows
from bayes_tsm.results.result import Result
from bayes_tsm.text import aligned, printable, settings_text

_MOST_LISTED = 20_000  # calls; a longer journal is not read again only to show its end


class DesignRun(Run):
    def __init__(self, settings: Settings, folder: Path, problem: Problem) -> None:
        if settings.config.get("verify") is None:
            settings.refuse(["verify_limit"], "without verify=")
        self._betas = sorted(set(Goal.checked(compiled(problem), **settings.goal).betas or ()))
        super().__init__(settings, folder, problem, self._betas)
        self._subject, self._record = self._sources()
        if isinstance(method := settings.built("method"), Estimator):
            raise ProblemError(
                f"method: {type(method).__name__} designs nothing; to check a design, give it as verify="
            )
        self._method: Method = of_kind("method", method, Method)
        self._units, self._source = Units.checked(problem, settings.plain("units")), settings.path("result")
        self._stored = self._source and stored_result(self._source, settings, problem, self._method)
        if self._stored and self._plan and not learns(check := self._plan.estimator):
            settings.refuse(["earlier_runs"], f"with result=, since {type(check).__name__} has no surrogate")

    def _sources(self) -> tuple[str, list[tuple[str, str]]]:
        """The problem's short name, and what was read, as it is now and not as it may be hours later."""
        node, settings = self._settings.config.problem, self._settings
        if "path" in node and isinstance(node.path, str):
            path, name = path_and_name(node.path, str(node.get("name", "problem")))
            if name != node.get("name", name):
                settings.refuse(["problem.name"], f"beside {node.path}")
            files, subject = {"Problem file": Path(path).expanduser()}, Path(path).name
            subject += f":{name}" * (name != "problem")
        else:
            files, subject = {}, str(node.get("name", node["_target_"]))
        for title, key in (("Result file", "result"), ("Earlier runs", "earlier_runs")):
            files |= {title: file} if (file := settings.path(key)) else {}
        record = [("Problem", subject)]
        for title, file in files.items():
            record += [(title, str(file.resolve())), ("Its SHA-256", file_digest(file))] if file.is_file() else []
        typed = (o.lstrip("+") for o in settings.overrides if not o.startswith(("hydra.mode=", "++units.")))
        return subject, [*record, ("Settings given", " ".join(typed))]

    def finish(self) -> int:
        if self._plan:
            print(self._plan, flush=True)
        with self._settings.built("executor") or nullcontext() as executor:
            (result,), journal = ((self._stored,), None) if self._stored else self._solved(executor)
            self._save(result, self._folder)
            print(result, flush=True)
            (report,) = self._reports([result], journal)
            check = self._concluded(report, self._folder, executor)
        print(f"\nWrote result.json{', verification.json' * bool(check)} and report.html in {self._folder}")
        ends_well = self._ends_well(result, judge(result, report.standing, check))
        return 0 if ends_well and not lowered_targets(result) else NOT_CONVERGED

    def _ends_well(self, result: Result, judgement: Judgement) -> bool:
        # Scripts run the methods that make no claim to safety for comparison, and rely on their ending well.
        return judgement.passed or (result.converged and not (self._stored or self._plan))

    def _results(self, **options: Any) -> Sequence[Result]:
        return [solve(self._problem, self._method, **options)]

    def _solved(self, executor: Executor | None) -> tuple[Sequence[Result], Path | None]:
        # Sampling the true model would write millions of lines, and presumes a cheap one.
        is_frugal = has_surrogate(self._method) or isinstance(self._method, FirstOrder)
        journal = self.journal if self.journal and (is_frugal or self.journal.is_named) else None
        with self._running(journal, executor) as options:
            results = self._results(earlier_runs=self._table, **self._settings.goal, **options)
        text = settings_text(self._method)
        return [replace(r, origin=r.origin and replace(r.origin, settings=text)) for r in results], options["journal"]

    def _save(self, result: Result, folder: Path) -> None:
        target = folder / "result.json"
        if not (self._source and target.exists() and target.samefile(self._source)):
            result.save(target)

    def _reports(self, results: Sequence[Result], journal: Path | None) -> list[Report]:
        calls = runs.from_journal(self._problem, journal) if journal and results[0].calls <= _MOST_LISTED else None
        is_kept = journal or (self._plan and self._plan.is_journalled)
        record = [*self._record, ("Journal", str(self.journal.path.resolve()) if self.journal and is_kept else "")]
        standing = standing_of if self._stored else standing_of_fresh
        return [
            Report(self._problem, result, standing(result, self._problem), self._units, self._subject, record, calls)
            for result in results
        ]

    def _concluded(self, report: Report, folder: Path, executor: Executor | None) -> Check | None:
        """Checks the design if that was asked for, and gives its verdict on the terminal and in `folder`."""
        check = None
        if self._plan:
            check = self._checked(self._plan, report, folder, executor)
            rows, notes = verification_rows(report.result, check.estimates), verification_notes(check.estimates)
            title = f"\n{type(self._plan.estimator).__name__} on the true model:"
            print(title, aligned(rows), *map(printable, notes), sep="\n")
        self._write(report, folder, check)
        judgement = judge(report.result, report.standing, check)
        print("\n" + textwrap.fill(printable(" ".join([f"Verdict: {judgement.title}.", *judgement.reasons])), 100))
        return check

    def _unfinished(self, plan: Plan, why: str = "has not finished") -> Check:
        return Check(f"{settings_text(plan.estimator)}, seed {self._settings.config.seed}", unfinished=why)

    def _checked(self, plan: Plan, report: Report, folder: Path, executor: Executor | None) -> Check:
        table, problem = self._table if self._stored else None, aimed_at(self._problem, relied_on(report.result))
        try:
            self._write(report, folder, self._unfinished(plan))  # so even a kill leaves a true report
            with self._running(self.journal if plan.is_journalled else None, executor) as options:
                estimates = assess(problem, report.result.design, plan.estimator, earlier_runs=table, **options)
        except BaseException as error:
            cause = explained(error)[0].partition("\n")[0]
            self._write(report, folder, self._unfinished(plan, f"did not finish: {cause}"))
            raise
        return check_of(report.result, estimates, self._problem)

    def _write(self, report: Report, folder: Path, check: Check | None) -> None:
        if check:
            check_file.save(report.result, check, judge(report.result, report.standing, check), folder)
        report.write(folder / "report.html", check)
