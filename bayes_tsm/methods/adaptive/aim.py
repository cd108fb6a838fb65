"""How far above its target each index is to lie. Where calls narrow an interval slowly, cost pays instead."""

from __future__ import annotations

import math
from collections.abc import Sequence

from torch import Tensor

from bayes_tsm.evaluation.margins import ModelMargins
from bayes_tsm.learning.audit import FULL_CALLS
from bayes_tsm.learning.settings import WIDEST_INTERVAL
from bayes_tsm.learning.state import LearnerState
from bayes_tsm.methods.adaptive.index_posterior import FAR, IndexPosterior
from bayes_tsm.methods.thresholds.entries import step_prices
from bayes_tsm.methods.thresholds.quantiles import QuantileEstimator
from bayes_tsm.methods.thresholds.shifted import Trial
from bayes_tsm.numerics import TINY, tensor
from bayes_tsm.optim.entries import is_enumerated

_USABLE_TOLERANCE = 0.85  # of the tolerance; the rest is for the sampling error of the final analysis
_CAUTION = 1.2  # on an interval's excess over that; a wide one then leaves as little risk of an unsafe design
_AIM_PARTS = 3  # the usual aim is one in so many of an interval's lower half: safety pays for that much of it
_USUAL_AIM = 0.5  # of the tolerance, at most
_LEAST_PREMIUM = 0.7  # cost tolerances that any design may pay to aim higher by its whole lower half, up to a tolerance
_LARGEST_AIM = 0.5  # in beta; a wider interval is not worth trusting, whatever the cost
_MATURE_CALLS = 4  # for each input, with two added; a smooth model is done by then, and fewer cannot show roughness
_ROUGH_PREMIUM, _LAST_PREMIUM = 1.6, 7.0  # cost tolerances that aiming higher may take: once rough, and at the end
_DOUBLING_PREMIUM = (
    0.35  # more for each doubling of the calls from there, since the next halving of an interval doubles too
)
_WANING, _SPENT = 0.5, 0.85  # of the budget; between them the premium rises to its last value


def maturity(learner: LearnerState, model: ModelMargins) -> float:
    """Its good calls over those that a smooth model would have needed."""
    return int((~learner.datasets[model].failed).sum()) / (_MATURE_CALLS * (len(model.space.names) + 2))


def is_rough(learner: LearnerState) -> bool:
    return any(p.texture != "smooth" and maturity(learner, p.model) >= 1 for p in learner.functions.parts.values())


def premium(learner: LearnerState, for_rough: bool = True) -> float:
    """The cost, in cost tolerances, that may be given up to save calls."""
    ages = [(part, maturity(learner, part.model)) for part in learner.functions.parts.values()]
    mature = [(part, age) for part, age in ages if age >= 1]
    rough = [_ROUGH_PREMIUM + _DOUBLING_PREMIUM * math.log2(age) for part, age in mature if part.texture != "smooth"]
    least = max(rough, default=0.0) * for_rough
    spent = (learner.counts.calls + FULL_CALLS) / learner.budget
    waning = min(max((spent - _WANING) / (_SPENT - _WANING), 0.0), 1.0) if mature else 0.0
    return least + waning * (_LAST_PREMIUM - least)


def needed_aim(index: IndexPosterior, tolerance: float) -> float:
    """The least excess at which this interval can be accepted."""
    drop = index.narrowing * index.drop
    return drop - _USABLE_TOLERANCE * tolerance + (_CAUTION - 1) * max(drop - tolerance, 0.0) * (index.excess < FAR)


def aims(
    indices: Sequence[IndexPosterior],
    learner: LearnerState,
    estimator: QuantileEstimator,
    trial: Trial,
    negligible_cost: float,
    tolerance: float,
) -> tuple[Tensor, Tensor]:
    """What the next design is to aim at, and what the intervals at this one may count on; both (m,).

    A limit state that does not bind has no price, but aiming beyond its present excess is not free. A continuous design
    finds the price by rising a tolerance at a time. Entries may not follow at all, so nothing more is counted on; among
    countless ones, the steps are small enough to give a price.
    """
    discrete, prices, present = estimator.context.design_problem.discrete, trial.price, trial.excess.clamp(min=0)
    if discrete and not is_enumerated(discrete, thorough=True):
        prices = prices.where(prices > 0, step_prices(estimator, trial.design))
    wanted = _affordable(indices, learner, prices, negligible_cost, tolerance)
    reachable = wanted.where(trial.price > 0, wanted.minimum(present if discrete else present + tolerance))
    return wanted if discrete else reachable, reachable


def _affordable(
    indices: Sequence[IndexPosterior], learner: LearnerState, prices: Tensor, negligible_cost: float, tolerance: float
) -> Tensor:
    """(m,), given the cost (m,) of a unit of each beta."""
    drops = tensor([index.drop for index in indices])
    usual = (drops / _AIM_PARTS).clamp(max=_USUAL_AIM * tolerance)
    needed = tensor([needed_aim(index, tolerance) for index in indices])
    smooth, rough = (premium(learner, for_rough) for for_rough in (False, True))
    per_tolerance = negligible_cost / prices[needed > usual].sum().clamp(min=TINY)
    affordable = (tensor([rough if index.rough else smooth for index in indices]) * per_tolerance).clamp(
        max=_LARGEST_AIM
    )
    cheap = min(_LEAST_PREMIUM * negligible_cost / max(float(prices.sum()), TINY), tolerance)
    return usual.maximum(drops.clamp(max=cheap)).maximum(needed.minimum(affordable))


def calls_still_needed(indices: Sequence[IndexPosterior], learner: LearnerState, tolerance: float, aim: Tensor) -> int:
    """A rough guess: an interval narrows with the root of its model's calls, and an audit follows."""
    more: dict[ModelMargins, float] = {}
    for index, own_aim in zip(indices, aim.tolist(), strict=True):
        model = learner.model_of(index.queries[0])
        ratio = min(index.drop, WIDEST_INTERVAL) / (tolerance + max(index.excess, own_aim, 0.0) / _CAUTION)
        more[model] = max(more.get(model, 0.0), len(learner.datasets[model]) * (ratio**2 - 1))
    return math.ceil(sum(more.values())) + FULL_CALLS
