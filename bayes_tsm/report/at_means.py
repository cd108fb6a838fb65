"""What a result's calls and surrogates say of a design at its means."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from bayes_tsm.emulation.restoring import Restorer
from bayes_tsm.evaluation.margins import ProblemMargins
from bayes_tsm.methods.stored_fits import as_solved
from bayes_tsm.numerics import tensor
from bayes_tsm.problem.problem import Problem
from bayes_tsm.results.result import Result

_SAME_POINT = 1e-9  # relative; rounding


class AtMeans:
    """For a result with training sets. A name is that of a component, or of a simulated cost or constraint."""

    def __init__(self, problem: Problem, result: Result) -> None:
        self.margins = ProblemMargins(as_solved(problem, result), targets=result.target_beta)
        self._result, self._restorer = result, Restorer(result)

    def predicted(self, name: str, designs: Tensor) -> Tensor:
        """Physical designs (b, n_design) -> margins (b,). Of an array it is the least among the learnt entries."""
        model, stored = self.margins.model_of[name], self._result.surrogates
        x = model.space.means(designs) if name in model.simulated else model.space.centre(designs)
        responses = stored.groups.get(name, (name,)) if stored else (name,)
        return torch.stack([self._restorer.fit(own, model).believed_margins(x) for own in responses]).amin(0).detach()

    def called(self, name: str) -> float | None:
        """The true margin at the result's design, if a call was made there."""
        x, margins = self._restorer.good_calls(name)
        means = self.margins.model_of[name].space.means(tensor(list(self._result.design.values())))
        value = float(margins[torch.isclose(x, means, _SAME_POINT, 0).all(-1)].mean())
        return None if math.isnan(value) else value
