"""An estimator with few calls works on some terms of each random field, and its estimate must hold for all of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

from bayes_tsm.estimators.estimate import Estimate
from bayes_tsm.evaluation.margin_evaluator import MarginEvaluator
from bayes_tsm.evaluation.margins import ProblemMargins
from bayes_tsm.numerics import HIGHEST_TARGET, pf_of
from bayes_tsm.reliability.index import Index
from bayes_tsm.reliability.margin_functions import NO_DESIGN
from bayes_tsm.reliability.truncation import IndexClaim, with_enough_terms

_CLEAR = 1.0  # in beta above the target; from there on, half the distance beyond it is tolerance too


def for_whole_fields(
    run: Callable[[MarginEvaluator], dict[str, Estimate]],
    evaluator: MarginEvaluator,
    most_inputs: float,
    tolerance: float,
    max_calls: int | None,
    seed: int,
) -> dict[str, Estimate]:
    """The estimates of `run`, with enough terms, and with the effect of the others counted."""

    def claims_of(estimates: Mapping[str, Estimate]) -> list[IndexClaim]:
        indices = {name: Index(own.beta, own.beta_interval) for name, own in estimates.items()}
        return claims(evaluator.margins, indices, tolerance / 2)

    checked = with_enough_terms(run, claims_of, evaluator, most_inputs, max_calls, seed)
    estimates = dict(checked.outcome)
    for claim in checked.effects:
        estimate = estimates[claim.event]
        if math.isfinite(estimate.beta):
            index = checked.counted_in(Index(estimate.beta, estimate.beta_interval), claim)
            estimate = replace(estimate, beta=index.beta, pf=pf_of(index.beta), beta_interval=index.interval)
        if estimate.converged and (doubt := checked.doubt(claim)):
            estimate = replace(estimate, converged=False, message=doubt)
        estimates[claim.event] = estimate
    return estimates


def claims(margins: ProblemMargins, indices: Mapping[str, Index], room: float) -> list[IndexClaim]:
    """Each interval may reach `room` further down, and more where it is far above a target.

    A run that found no failure is tested too, since the dropped terms may be all that can cause one.
    """
    found = []
    for name, index in indices.items():
        if not index.beta < HIGHEST_TARGET:
            index = Index(HIGHEST_TARGET, None)
        found.append(IndexClaim(name, NO_DESIGN, index, index.low - room - leniency(margins, name, index.low)))
    return found


def leniency(margins: ProblemMargins, event: str, beta: float) -> float:
    """The tolerance that is added far above a target. Without a target, all digits are of interest."""
    return max(min(beta, HIGHEST_TARGET) - margins.stated_targets.get(event, math.inf) - _CLEAR, 0.0) / 2
