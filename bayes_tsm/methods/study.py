"""Ask and tell, for simulations that are run by hand or through a queue."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from bayes_tsm.checks import PathLike, whole
from bayes_tsm.errors import ProblemError
from bayes_tsm.frozen import FrozenDict
from bayes_tsm.methods.adaptive.method import AdaptiveTSM
from bayes_tsm.methods.result import Result
from bayes_tsm.methods.run import Method
from bayes_tsm.methods.solve import opened, warned
from bayes_tsm.models.evaluator import AwaitingResults, Evaluator
from bayes_tsm.models.model import Model
from bayes_tsm.problem.problem import Problem


@dataclass(frozen=True, kw_only=True)
class Request:
    """One simulation to run. `outputs` names what is wanted of it, and so tells the models apart."""

    number: int
    inputs: Mapping[str, float]
    outputs: tuple[str, ...]


@dataclass(frozen=True)
class Study:
    """`solve`, stopping wherever it would call a model. All state is in `journal`, so any process can go on.

        while requests := study.ask():
            for request in requests:
                study.tell(request.number, simulate(**request.inputs))
        print(study.result())

    `ask` and `result` run the method again from the start on the journal, which takes up to as long as a `solve`
    with a free model.
    """

    problem: Problem
    method: Method = field(default_factory=AdaptiveTSM)
    _: KW_ONLY
    journal: PathLike
    seed: int = 0
    earlier_runs: PathLike | None = None

    def __post_init__(self) -> None:
        if self.journal is None:
            raise ProblemError("a Study needs a journal to keep its state in")

    def _advance(self) -> Result | list[Request]:
        with opened(self.problem, self.method, self.seed, self.journal, self.earlier_runs) as (run, journal):
            assert journal is not None
            run.margins.evaluator = Evaluator(journal=journal, by_hand=True)
            try:
                return self.method._solve(run)
            except AwaitingResults as awaiting:
                return [
                    Request(
                        number=journal.number(port, point),
                        inputs=FrozenDict(zip(port.inputs, point.tolist(), strict=True)),
                        outputs=port.outputs,
                    )
                    for port, points in awaiting.points.items()
                    for point in points
                ]

    def ask(self) -> list[Request]:
        """The simulations that are needed next and have not been told; none once the study has ended."""
        state = self._advance()
        return [] if isinstance(state, Result) else state

    def tell(self, number: int, response: Any) -> None:
        """What simulation `number` gave: a number, a dict by output, or None if it failed.

        Telling a number again corrects it. A failed simulation is asked for again, unless its model's `on_failure`
        is "skip" or "fail".
        """
        with opened(self.problem, self.method, self.seed, self.journal, self.earlier_runs) as (_, journal):
            assert journal is not None
            if whole("number", number, 1) > len(journal.asked):
                raise ProblemError(f"request {number} has not been asked for; there are {len(journal.asked)}")
            port, point = journal.asked[int(number) - 1]
            points, responses = np.array([point]), np.full((1, len(port.outputs)), np.nan)
            if response is not None:
                by_name = port.named or (isinstance(response, Mapping) and port.outputs[0] in response)
                told = replace(port, model=Model(None, inputs=port.inputs, vectorized=False), named=by_name).responses(
                    response, points
                )
                responses = told if np.isfinite(told).all() else responses
            journal.record(port, points, responses)

    def result(self) -> Result:
        state = self._advance()
        if not isinstance(state, Result):
            raise ProblemError(f"the study has not ended: requests {[request.number for request in state]} are open")
        return warned(state)
