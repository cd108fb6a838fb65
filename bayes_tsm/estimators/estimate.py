"""The reliability of one design, checked on the true model."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from bayes_tsm.estimators.evidence import Evidence
from bayes_tsm.evaluation.margin_evaluator import MarginEvaluator
from bayes_tsm.evaluation.margins import ProblemMargins
from bayes_tsm.learning.settings import LearningSettings
from bayes_tsm.notebook import as_html
from bayes_tsm.numerics import child_seed, pf_of
from bayes_tsm.problem.events import Event
from bayes_tsm.reliability.margin_functions import NO_DESIGN, TrueMarginFunctions
from bayes_tsm.text import interval_text


@dataclass(frozen=True, kw_only=True)
class Round:
    """One limit state's index as an estimator saw it after `calls` true calls, counted over all models."""

    calls: int
    beta: float
    beta_interval: tuple[float, float] | None = None


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """One limit state's reliability: pf = Phi(-beta).

    `beta_interval` is a 95% interval, or None where the estimator does not sample. `calls` counts all points run on
    this limit state's models, which other limit states may share; `failed_calls` of them failed. If `converged` is
    False, `message` says why. A run whose calls ran out then gives its last value and interval, and a search that
    failed leaves `beta` and `pf` NaN. FORM and SORM give
    `design_point`, the most probable failure point, and `importance`, each input's share in the variance there.
    `assess` notes the `design` that it analysed, and its `method` with the settings and the seed, for a report.

    `history` has a `Round` for each refit of `ActiveLearning` or stage of `Certify`, also where the calls ran out.
    The other estimators have just one.
    """

    beta: float
    pf: float
    beta_interval: tuple[float, float] | None = None
    calls: int = 0
    failed_calls: int = 0
    converged: bool = True
    message: str = ""
    design_point: Mapping[str, float] | None = None
    importance: Mapping[str, float] | None = None
    design: Mapping[str, float] | None = field(default=None, compare=False, repr=False)
    method: str = field(default="", compare=False, repr=False)
    history: tuple[Round, ...] = field(default=(), compare=False, repr=False)

    def __post_init__(self) -> None:
        # `asdict` turns the rounds into dicts.
        vars(self)["history"] = tuple(Round(**past) if isinstance(past, Mapping) else past for past in self.history)

    def _repr_html_(self) -> str:
        return as_html(self.method, [row[1:] for row in estimate_rows({"": self})], self.message)


def with_evidence(estimate: Estimate, evidence: Evidence) -> Estimate:
    """It is in no field, so `asdict` leaves it out. It rides on the last round, which `replace` and pickling hand on,
    so that a copy cannot vouch for another problem.
    """
    last = replace(estimate.history[-1])
    vars(last)["evidence"] = evidence
    return replace(estimate, history=(*estimate.history[:-1], last))


def evidence_of(estimate: Estimate) -> Evidence | None:
    """None unless it comes from `assess`. It is not stored in any file."""
    return vars(estimate.history[-1]).get("evidence") if estimate.history else None


class Estimates(dict[str, Estimate]):
    """By limit state: a plain dict, but for showing as one table in a notebook."""

    def _repr_html_(self) -> str:
        methods = dict.fromkeys(estimate.method for estimate in self.values())
        notes = (f"{name}: {estimate.message}" for name, estimate in self.items() if estimate.message)
        return as_html(*methods, estimate_rows(self), *notes)


def estimate_rows(estimates: Mapping[str, Estimate]) -> list[Sequence[str]]:
    rows: list[Sequence[str]] = [("limit state", "beta", "95% interval", "pf", "calls", "converged")]
    for name, found in estimates.items():
        beta, pf = ("none", "none") if math.isnan(found.beta) else (f"{found.beta:.3f}", f"{found.pf:.2e}")
        converged = "yes" if found.converged else "no"
        rows.append((name, beta, interval_text(found.beta_interval), pf, f"{found.calls:,}", converged))
    return rows


@dataclass(frozen=True)
class Histories:
    """Each limit state's rounds so far. A later word on the same calls replaces an earlier one."""

    rounds: Mapping[str, tuple[Round, ...]] = field(default_factory=dict)

    def noting(self, calls: int, indices: Mapping[str, tuple[float, float, float]]) -> Histories:
        """`indices` holds beta and the ends of its interval."""
        rounds = dict(self.rounds)
        for name, (beta, low, high) in indices.items():
            before = (past for past in rounds.get(name, ()) if past.calls < calls)
            rounds[name] = (*before, Round(calls=calls, beta=beta, beta_interval=(low, high)))
        return Histories(rounds)

    def ending_in(self, calls: int, estimates: Mapping[str, Estimate]) -> dict[str, Estimate]:
        """The estimates with their histories. One that gives no figure keeps the last that there was."""
        final = {name: (e.beta, *e.beta_interval) for name, e in estimates.items() if e.beta_interval}
        rounds = self.noting(calls, final).rounds
        return {name: replace(estimate, history=rounds.get(name, ())) for name, estimate in estimates.items()}


@dataclass(frozen=True)
class PlannedCalls:
    """How many true calls an estimator will make, over all models."""

    count: int
    qualifier: Literal["", "about", "at most"] = ""

    def __str__(self) -> str:
        return f"{self.qualifier} {self.count:,}".strip()


def no_estimate(message: str) -> Estimate:
    return Estimate(beta=math.nan, pf=math.nan, converged=False, message=message)


def with_interval(beta: float, low: float, high: float, message: str = "") -> Estimate:
    return Estimate(beta=beta, pf=pf_of(beta), beta_interval=(low, high), message=message)


def unconverged(beta: float, low: float, high: float, message: str) -> Estimate:
    return replace(with_interval(beta, low, high, message), converged=False)


@dataclass(frozen=True, kw_only=True)
class Estimator(ABC):
    """The settings of a reliability analysis, for `assess`."""

    @abstractmethod
    def _estimate(self, evaluator: MarginEvaluator, seed: int) -> dict[str, Estimate]:
        """The evaluator's margins have the design put in."""

    def _of_whole_fields(self, evaluator: MarginEvaluator, seed: int) -> dict[str, Estimate]:
        """With the terms that its random fields drop. By default the model is sampled, and each call draws them."""
        return self._estimate(evaluator.with_whole_fields(), seed)

    def _planned_calls(self, margins: ProblemMargins) -> PlannedCalls | None:
        """Known before any call, and before the design is. By default, the budget of an estimator that has one."""
        budget = getattr(self, "max_calls", None)
        return None if budget is None else PlannedCalls(budget, "at most")

    @property
    def _has_surrogate(self) -> bool:
        """Whether earlier runs are of use to it."""
        return isinstance(self, LearningSettings)


def own_plan(estimator: Estimator, margins: ProblemMargins) -> PlannedCalls | None:
    return estimator._planned_calls(margins)


def learns(estimator: Estimator) -> bool:
    return estimator._has_surrogate


def estimates_by(estimator: Estimator, evaluator: MarginEvaluator, seed: int) -> dict[str, Estimate]:
    return estimator._of_whole_fields(evaluator, seed)


@dataclass(frozen=True, kw_only=True)
class OneAtATime(Estimator):
    """An estimator that follows each limit state into its own tail."""

    def _estimate(self, evaluator: MarginEvaluator, seed: int) -> dict[str, Estimate]:
        functions = TrueMarginFunctions(evaluator)
        return {
            event.name: self._of(functions, event, child_seed(seed, event.name))
            if event.space.dimension
            else _certain(float(functions.fixed(event)(NO_DESIGN[None])))
            for event in evaluator.margins.events
        }

    @abstractmethod
    def _of(self, functions: TrueMarginFunctions, event: Event, seed: int) -> Estimate: ...


def calls_for_each(margins: ProblemMargins, points: Callable[[Event], int]) -> PlannedCalls:
    """The plan of a `OneAtATime` that takes about `points(event)` for a limit state with scatter."""
    counts = (len(margins.models_of(e)) * (points(e) if e.space.dimension else 1) for e in margins.events)
    return PlannedCalls(sum(counts), "about")


def _certain(margin: float) -> Estimate:
    beta = math.inf if margin >= 0 else -math.inf
    return with_interval(beta, beta, beta, "it reads no random variable")
