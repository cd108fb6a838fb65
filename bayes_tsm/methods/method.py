"""What `solve` asks of a design method."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch

from bayes_tsm.errors import ProblemError
from bayes_tsm.evaluation.margin_evaluator import MarginEvaluator
from bayes_tsm.learning.settings import LearningSettings
from bayes_tsm.methods.conclude import front_of, result_of, stopped_on_true_model
from bayes_tsm.methods.context import SolveContext
from bayes_tsm.methods.history import Stopped
from bayes_tsm.methods.whole_fields import Results, for_whole_fields
from bayes_tsm.reliability.margin_functions import TrueMarginFunctions
from bayes_tsm.results.result import Result
from bayes_tsm.surrogates.kriging import MAX_INPUTS


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """The settings of a design method, for `solve`."""

    _beta_basis: ClassVar[str] = "simulation"
    _is_general: ClassVar[bool] = False  # it handles entries, simulated costs and targets that move
    _samples_model: ClassVar[bool] = False  # its indices come from sampling the true model

    @abstractmethod
    def _solve(self, context: SolveContext, evaluator: MarginEvaluator) -> Result: ...

    def _front(self, context: SolveContext, evaluator: MarginEvaluator) -> tuple[Result, ...]:
        results: dict[float, Result] = {}
        for beta in dict.fromkeys(context.goal.betas or ()):
            results[beta] = _solved(self, context.aiming_at(torch.full_like(context.targets, beta)), evaluator)
            if results[beta].status == "stopped":
                break
        return front_of(context, results, evaluator.counts)

    @property
    def _has_surrogate(self) -> bool:
        return False


def check_fits(method: Method, context: SolveContext) -> None:
    """Before any call."""
    design, goal = context.design_problem, context.goal
    beyond = {
        "a Choice or a Catalogue": bool(design.discrete),
        "a simulated cost or constraint": bool(design.simulated) and method._has_surrogate,
        "failure_cost or max_cost": goal.moves_targets,
        "a front from shared calls": goal.betas is not None and method._has_surrogate,
    }
    for what in () if method._is_general else filter(beyond.get, beyond):
        raise ProblemError(f"{type(method).__name__} cannot handle {what}; use AdaptiveTSM or DoubleLoop")


Run = Callable[[SolveContext, MarginEvaluator], Results]


def solve_by(method: Method, context: SolveContext, evaluator: MarginEvaluator, run: Run | None = None) -> Results:
    """One result, or those of a front. `run` stands in for the method's own run."""

    def solved(own: MarginEvaluator) -> Results:
        return (run or partial(_solved_all, method))(context.on(own.margins), own)

    if method._samples_model:
        return solved(evaluator.with_whole_fields())
    most_inputs = MAX_INPUTS if method._has_surrogate else math.inf
    settings = method if isinstance(method, LearningSettings) else LearningSettings()
    return for_whole_fields(solved, context, evaluator, most_inputs, settings)


def _solved_all(method: Method, context: SolveContext, evaluator: MarginEvaluator) -> Results:
    if not method._has_surrogate:
        context = context.reading(TrueMarginFunctions(evaluator).simulated)
    return (_solved(method, context, evaluator),) if context.goal.betas is None else method._front(context, evaluator)


def _solved(method: Method, context: SolveContext, evaluator: MarginEvaluator) -> Result:
    try:
        return method._solve(context, evaluator)
    except Stopped as stop:  # a method with surrogates concludes on those by itself
        conclusion = stopped_on_true_model(context, stop.history, method._beta_basis)
        return result_of(context, conclusion, evaluator.counts, stop.history)


def has_surrogate(method: Method) -> bool:
    return method._has_surrogate
