"""What an estimate rests on: which models it is of, and their calls."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bayes_tsm.evaluation.call_log import CallLog, CallTable
from bayes_tsm.evaluation.evaluator import Evaluator
from bayes_tsm.evaluation.margins import ProblemMargins
from bayes_tsm.models.digests import Accepted, accepted, digests_of
from bayes_tsm.problem.compiled import CompiledProblem
from bayes_tsm.problem.numbers import limit_state_numbers


@dataclass(frozen=True)
class Evidence:
    """`digests` and the names of `outputs` are by the limit state's components, and `calls` by model.

    `statement` has its variables and bounds as numbers.
    """

    digests: Mapping[str, Accepted]
    outputs: Mapping[str, str | None]
    calls: Sequence[CallTable]
    statement: Mapping[str, tuple[float, ...]]


class Witness:
    """Gathers the evidence of one analysis. It is made before the first call, since a model's files may be edited."""

    def __init__(self, problem: CompiledProblem) -> None:
        self._problem = problem
        self._before = {model: digests_of(model.function) for model in problem.inputs}

    def follow(self, margins: ProblemMargins, evaluator: Evaluator) -> None:
        self._margins, self._evaluator = margins, evaluator
        evaluator.logs = {model.bound: CallLog(model.bound) for model in margins.models}

    def evidence(self) -> dict[str, Evidence]:
        """By limit state, once the analysis has ended."""
        digests = {model: accepted(before, digests_of(model.function)) for model, before in self._before.items()}
        journal, tables = self._evaluator.journal, {}
        for bound, log in self._evaluator.logs.items():
            log.add_entries(journal.made_again(bound) if journal else [])
            tables[bound] = log.table()
        found, statements = {}, limit_state_numbers(self._problem)
        for event in self._margins.events:
            outputs = {name: self._problem.components[name][1] for name in event.components}
            found[event.name] = Evidence(
                digests={name: digests[output.model] for name, output in outputs.items()},
                outputs={name: output.name for name, output in outputs.items()},
                calls=tuple(tables[model.bound] for model in self._margins.models_of(event)),
                statement=statements[event.name],
            )
        return found
