"""An analysis on the true model, such as `verify=`: what it will cost, and whether that was asked for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from bayes_tsm.checks import whole
from bayes_tsm.cli.settings import Settings
from bayes_tsm.errors import ProblemError
from bayes_tsm.estimators.certify import Certify
from bayes_tsm.estimators.estimate import Estimator, PlannedCalls
from bayes_tsm.estimators.form import FORM
from bayes_tsm.estimators.planning import planned_calls
from bayes_tsm.evaluation.margins import ProblemMargins
from bayes_tsm.models.command import CommandModel
from bayes_tsm.models.model import Model
from bayes_tsm.problem.problem import Problem, compiled

_SOLVER_RUNS = 1_000  # unasked; at a minute each they take most of a day
_POINTWISE_CALLS = 100_000  # unasked; a function of floats may be a formula, but may also wrap a solver
_MOST_JOURNALLED = 100_000  # calls, some 15 MB; a model that is sampled more is cheaper to run again than to read


@dataclass(frozen=True)
class Plan:
    key: str  # of the setting that names the estimator: "verify" or "method"
    estimator: Estimator
    calls: PlannedCalls | None
    is_journalled: bool

    @classmethod
    def checked(
        cls, settings: Settings, key: str, problem: Problem, estimator: Estimator, betas: Sequence[float] = ()
    ) -> Plan:
        """Before the solve, so that a refusal wastes nothing. For the `betas` of a front, it is that of all points."""
        _check_arrays(key, problem, estimator)
        models = list(compiled(problem).inputs)
        calls, limit = _calls(estimator, problem, betas), _limit(settings, key, models, len(betas) or 1)
        # Certify is the check that slow models are told to use, so its plan is printed and not refused.
        is_unlimited = isinstance(estimator, Certify) and settings.config.verify_limit is None
        if calls is not None and calls.count > limit and not is_unlimited:
            raise ProblemError(
                f"{key}: {type(estimator).__name__} would make {calls} model calls, and only {limit:,.0f} are "
                f"allowed. Ask for them with verify_limit={calls.count}, or choose a check that takes tens, such as "
                f"{key}=sorm or {key}=active_learning"
            )
        is_cheap = calls is not None and calls.count > _MOST_JOURNALLED and all(m.vectorized for m in models)
        return cls(key, estimator, calls, not is_cheap)

    def __str__(self) -> str:
        calls = self.calls or "an unknown number of"
        kept = "" if self.is_journalled else ", too many to journal"
        role = "check" if self.key == "verify" else "analysis"
        return f"The {role} by {type(self.estimator).__name__} will make {calls} model calls{kept}"


def _check_arrays(key: str, problem: Problem, estimator: Estimator) -> None:
    """FORM would say so itself, but only after the solve. An array with one bound shows only in its first call."""
    for name, (state, _) in compiled(problem).components.items():
        if isinstance(estimator, FORM) and any(isinstance(bound, tuple) for bound in (state.lower, state.upper)):
            raise ProblemError(
                f"{key}: {type(estimator).__name__} works from one failure point and cannot handle the array of "
                f"{name!r}; choose {key}=certify, {key}=active_learning or {key}=importance_sampling"
            )


def _calls(estimator: Estimator, problem: Problem, betas: Sequence[float]) -> PlannedCalls | None:
    stated = ProblemMargins(compiled(problem))
    each = [stated.aiming_at(dict.fromkeys(problem.limit_states, beta)) for beta in betas] or [stated]
    plans = [plan for margins in each if (plan := planned_calls(estimator, margins))]
    return replace(plans[0], count=sum(plan.count for plan in plans)) if plans else None


def _limit(settings: Settings, key: str, models: list[Model], designs: int) -> float:
    if settings.config.verify_limit is not None:
        return whole("verify_limit", settings.config.verify_limit, 1)
    if all(model.vectorized for model in models):
        return math.inf
    unasked = _SOLVER_RUNS if any(isinstance(model, CommandModel) for model in models) else _POINTWISE_CALLS
    typed = [settings.config[key][size] or 0 for size in ("samples", "max_calls") if settings.given(f"{key}.{size}")]
    return max([unasked, *(count * len(models) * designs for count in typed)])
