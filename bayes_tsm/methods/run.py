"""What every method works with during one `solve`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torch import Tensor
from tqdm.auto import tqdm

from bayes_tsm.methods.design_problem import DesignProblem
from bayes_tsm.methods.result import Iteration, Result
from bayes_tsm.numerics import child_seed, tensor
from bayes_tsm.problem.margins import TrueMargins
from bayes_tsm.problem.problem import Problem
from bayes_tsm.reliability.index import Index


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """The settings of a design method, for `solve`."""

    @abstractmethod
    def _solve(self, run: Run) -> Result: ...


class Run:
    """The design problem, the counted true margins, the seed, the history and the progress bar."""

    def __init__(self, problem: Problem, method: Method, seed: int, bar: tqdm) -> None:
        self.design = DesignProblem(problem)
        self.margins = TrueMargins(problem, on_calls=bar.update)
        self.names = tuple(self.margins.targets)
        self.targets = tensor(list(self.margins.targets.values()))
        self._method, self._seed, self._bar = type(method).__name__, seed, bar
        self._history: list[Iteration] = []

    def seed(self, *purpose: object) -> int:
        return child_seed(self._seed, *purpose)

    def show(self, activity: str) -> None:
        self._bar.set_postfix_str(activity)

    def record(
        self,
        unit: Tensor,
        beta: Mapping[str, float],
        thresholds: Mapping[str, float],
        intervals: Mapping[str, tuple[float, float]] | None = None,
    ) -> None:
        cost = self.design.cost(unit)
        self._history.append(
            Iteration(
                calls=self.margins.calls,
                cost=cost,
                design=self.design.named(unit),
                beta=beta,
                beta_interval={name: (intervals or {}).get(name) for name in beta},
                thresholds=thresholds,
            )
        )
        self.show(f"iteration {len(self._history)}, cost {cost:.6g}")

    def by_name(self, values: Tensor) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def result(self, unit: Tensor, indices: Mapping[str, Index], status: str, message: str) -> Result:
        return Result(
            design=self.design.named(unit),
            cost=self.design.cost(unit),
            beta={name: index.beta for name, index in indices.items()},
            beta_interval={name: (index.low, index.high) for name, index in indices.items()},
            target_beta=self.margins.targets,
            calls=self.margins.calls,
            converged=status in ("converged", "uncertain"),
            status=status,
            message=message,
            method=self._method,
            seed=self._seed,
            history=tuple(self._history),
        )

    def unreachable(
        self, unit: Tensor, indices: Mapping[str, Index], aimless: Sequence[str] = (), note: str = ""
    ) -> Result:
        """The result for the nearest miss. A limit state in `aimless` gave no direction, so a design may yet exist."""
        targets = self.margins.targets
        causes = [f"constraint {name!r} cannot be met" for name in self.design.broken_constraints(unit)]
        causes += [
            f"the best beta within reach for {name!r} is {index.beta:.2f}, against a target of {targets[name]:.2f}"
            for name, index in indices.items()
            if index.beta < targets[name] - 0.01
        ]
        advice = "Widen the bounds, reduce the scatter or lower the target."
        if aimless:
            advice = f"The response of {aimless[0]!r} is flat there, which gives no direction; use a continuous one."
        message = (
            f"No design within the bounds was found to meet every target: {'; '.join(causes) or 'they conflict'}. "
            f"The design shown comes closest and is not safe. {advice} {note}"
        )
        return self.result(unit, indices, "stalled" if aimless else "infeasible", message.strip())

    def aimless(self, flat: Tensor, excess: Tensor) -> list[str]:
        """The failing limit states whose margin ignores even its random inputs, like a step."""
        failing = zip(self.names, (flat & (excess < 0)).tolist(), strict=True)
        return [name for name, fails in failing if fails and self.margins.model_of[name].space.dimension]
