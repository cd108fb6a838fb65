"""What a design method works on."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial

from torch import Tensor

from bayes_tsm.errors import ProblemError
from bayes_tsm.evaluation.margin_evaluator import MarginEvaluator
from bayes_tsm.evaluation.margins import ModelMargins, ProblemMargins
from bayes_tsm.methods.design_problem import DesignProblem
from bayes_tsm.methods.goal import Goal
from bayes_tsm.methods.statement import model_digests
from bayes_tsm.numerics import HIGHEST_TARGET, child_seed, tensor
from bayes_tsm.problem.problem import Problem, compiled
from bayes_tsm.reliability.margin_functions import TrueMarginFunctions
from bayes_tsm.reliability.proposal import BaseSamples
from bayes_tsm.results.result import Iteration


class SolveContext:
    """The design problem, the limit states and the seed. `show` names the current activity to the user, and
    `callback` says of each iteration whether to stop.
    """

    def __init__(
        self,
        problem: Problem,
        method_name: str,
        seed: int,
        show: Callable[[str], object] = lambda activity: None,
        callback: Callable[[Iteration], bool] = lambda iteration: False,
        goal: Goal | None = None,
    ) -> None:
        self.design_problem, self.goal = DesignProblem(problem), goal or Goal()
        self.margins = ProblemMargins(compiled(problem), targets=self.goal.first_targets(compiled(problem)))
        self.events = self.margins.events
        for event in self.events:
            if event.target > HIGHEST_TARGET:
                raise ProblemError(f"limit state {event.name!r}: solve takes targets up to beta {HIGHEST_TARGET:g}")
        self.targets = tensor([event.target for event in self.events])
        self.method_name, self.root_seed, self.show = method_name, seed, show
        self.problem, self.callback = problem, callback
        self._drawn: dict[tuple[str, int], BaseSamples] = {}
        self.models_before = model_digests(problem)  # now, since their files may be edited while the run lasts

    def aiming_at(self, targets: Tensor) -> SolveContext:
        other = copy.copy(self)
        other.margins, other.targets = self.margins.aiming_at(self.by_name(targets)), targets
        other.events = other.margins.events
        return other

    def on(self, margins: ProblemMargins) -> SolveContext:
        """For the same problem with other terms in its random fields."""
        if margins is self.margins:
            return self
        other = copy.copy(self)
        other.margins, other.events, other.design_problem = margins, margins.events, copy.copy(self.design_problem)
        other.design_problem.variables = margins.variables
        other.design_problem.allowed = self.design_problem.allowed.within(margins.variables)
        return other

    def within(self, lower: Tensor, upper: Tensor, start: Tensor) -> SolveContext:
        """With these physical bounds as its unit box, and this start. The models and their surrogates stay the same."""
        other, variables = copy.copy(self), self.design_problem.variables.within(lower, upper, start)
        other.margins, other.design_problem = copy.copy(self.margins), self.design_problem.within(variables)
        other.margins.variables = variables
        return other

    def reading(
        self, simulated: Callable[[ModelMargins, str, Tensor], Tensor], calls_model: bool = True
    ) -> SolveContext:
        """`simulated` gives a model's cost or constraint of that name at its inputs (b, d), with its error: (b, 2)."""
        if not self.design_problem.simulated:
            return self

        def at_means(name: str, designs: Tensor) -> Tensor:
            model = self.margins.model_of[name]
            return simulated(model, name, model.space.means(designs.detach()))

        other = copy.copy(self)
        other.design_problem = self.design_problem.reading(
            {n: partial(at_means, n) for n in self.design_problem.simulated}, calls_model
        )
        return other

    def split(self) -> SolveContext:
        """With the design variables in blocks that no model, constraint or term of the cost joins."""
        other = copy.copy(self)
        other.design_problem = self.design_problem.split(self.margins.design_columns.values())
        return other

    def among(self, rows: list[int], unit: Tensor, is_free: Tensor) -> SolveContext:
        """With these of its limit states alone, and the design variables that are not free held at `unit`."""
        other = copy.copy(self)
        other.margins, other.targets = self.margins.among(rows), self.targets[rows]
        other.events, other.design_problem = other.margins.events, self.design_problem.holding(unit, is_free)
        return other

    def true_functions(self, evaluator: MarginEvaluator) -> TrueMarginFunctions:
        """The margins on the true models, in this context's unit box and at its allowed designs."""
        return TrueMarginFunctions(evaluator, self.design_problem.allowed).aiming_at(self.margins)

    def seed(self, *purpose: object) -> int:
        return child_seed(self.root_seed, *purpose)

    def base_samples(self, purpose: str, count: int, dimension: int) -> BaseSamples:
        """The same for every limit state and in every round, so they are drawn once."""
        key = (purpose, dimension)
        if key not in self._drawn or len(self._drawn[key].choice) < count:
            self._drawn[key] = BaseSamples.draw(count, dimension, self.seed(purpose))
        return self._drawn[key].first(count)

    def by_name(self, values: Tensor) -> dict[str, float]:
        return {event.name: value for event, value in zip(self.events, values.tolist(), strict=True)}
