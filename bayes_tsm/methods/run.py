"""What every method works with during one `solve`."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch import Tensor

from bayes_tsm.errors import ProblemError
from bayes_tsm.methods.design_problem import DesignProblem
from bayes_tsm.methods.result import Iteration, Result, TrainingSet
from bayes_tsm.numerics import child_seed, tensor
from bayes_tsm.problem.earlier import Data, EarlierRuns
from bayes_tsm.problem.margins import ModelMargins, TrueMargins
from bayes_tsm.problem.problem import Problem

if TYPE_CHECKING:
    from bayes_tsm.methods.analysis import Analysis

_HIGHEST_TARGET = 8.0
BINDING = 0.06  # in beta; how near its target a limit state must be to hold the design


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """The settings of a design method, for `solve`."""

    @abstractmethod
    def _solve(self, run: Run) -> Result: ...

    @property
    def _has_surrogate(self) -> bool:
        return False


class Run:
    """The design problem, the counted true margins, the seed and the history."""

    def __init__(self, problem: Problem, method: Method, seed: int) -> None:
        self.design = DesignProblem(problem)
        self.margins = TrueMargins(problem)
        self.earlier = EarlierRuns(self.margins)
        self.events = self.margins.events
        for event in self.events:
            if event.target > _HIGHEST_TARGET:
                raise ProblemError(f"limit state {event.name!r}: solve takes targets up to beta {_HIGHEST_TARGET:g}")
        self.targets = tensor([event.target for event in self.events])
        self.show: Callable[[str], object] = lambda activity: None
        self._method, self._seed = type(method).__name__, seed
        self.training: Mapping[ModelMargins, Data] = {}
        self._history: list[Iteration] = []

    def seed(self, *purpose: object) -> int:
        return child_seed(self._seed, *purpose)

    def by_name(self, values: Tensor) -> dict[str, float]:
        return {event.name: value for event, value in zip(self.events, values.tolist(), strict=True)}

    def record(
        self,
        unit: Tensor,
        excess: Tensor | None = None,
        thresholds: Mapping[str, float] | None = None,
        intervals: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        """Add a step to the history; `excess` (m,) is beta - target, where the method knows it."""
        cost, beta = self.design.cost(unit), {} if excess is None else self.by_name(self.targets + excess)
        self._history.append(
            Iteration(
                calls=self.margins.calls,
                cost=cost,
                design=self.design.named(unit),
                beta=beta,
                beta_interval={name: (intervals or {}).get(name) for name in beta},
                thresholds=thresholds or {},
            )
        )
        self.show(f"iteration {len(self._history)}, cost {cost:.6g}")

    def result(self, unit: Tensor, analysis: Analysis, status: str, message: str) -> Result:
        near, short = analysis.excess.abs() <= BINDING, analysis.excess < -BINDING
        prices = self.by_name(self.design.prices(unit, analysis.gradients, near)[0].masked_fill(short, math.inf))
        failed = sum(model.port.failures for model in self.margins.models)
        return Result(
            design=self.design.named(unit),
            cost=self.design.cost(unit),
            beta={name: index.beta for name, index in analysis.indices.items()},
            beta_interval={name: index.interval for name, index in analysis.indices.items()},
            beta_basis=analysis.basis,
            beta_spread=analysis.spread,
            target_beta=self.by_name(self.targets),
            binding=tuple(name for name, price in prices.items() if price > 0),
            cost_per_beta=prices,
            importance=analysis.importance,
            calls=self.margins.calls,
            failed_calls=failed,
            reused_calls=self.earlier.reused,
            converged=status in ("converged", "uncertain", "deterministic"),
            status=status,
            message=message + (f" {failed:,} of the model calls failed." if failed else ""),
            method=self._method,
            seed=self._seed,
            history=tuple(self._history),
            training_sets=tuple(_training_set(model, *data) for model, data in self.training.items()),
        )

    def unreachable(self, unit: Tensor, analysis: Analysis, aimless: Sequence[str] = (), note: str = "") -> Result:
        """The result for the nearest miss. A limit state in `aimless` gave no direction, so a design may yet exist."""
        causes = [f"constraint {name!r} cannot be met" for name in self.design.broken_constraints(unit)]
        causes += [
            f"the best beta within reach for {event.name!r} is {beta:.2f}, against a target of {event.target:.2f}"
            for event in self.events
            if not (beta := analysis.indices[event.name].beta) >= event.target - 0.01
        ]
        advice = "Widen the bounds, reduce the scatter or lower the target."
        if aimless:
            advice = f"The response of {aimless[0]!r} is flat there, which gives no direction; use a continuous one."
        message = (
            f"No design within the bounds was found to meet every target: {'; '.join(causes) or 'they conflict'}. "
            f"The design shown comes closest and is not safe. {advice} {note}"
        )
        return self.result(unit, analysis, "stalled" if aimless else "infeasible", message.strip())

    def aimless(self, flat: Tensor, excess: Tensor) -> list[str]:
        """The failing limit states whose margin ignores even its random inputs, like a step."""
        failing = zip(self.events, (flat & (excess < 0)).tolist(), strict=True)
        return [event.name for event, fails in failing if fails and event.space.dimension]


def _training_set(model: ModelMargins, x: Tensor, margins: Tensor) -> TrainingSet:
    columns = [tuple(None if math.isnan(value) else value for value in column) for column in margins.T.tolist()]
    inputs = dict(zip(model.space.names, map(tuple, x.T.tolist()), strict=True))
    return TrainingSet(inputs=inputs, margins=dict(zip(model.names, columns, strict=True)))
