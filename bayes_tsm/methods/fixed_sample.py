"""What a surrogate that is trained once cannot show: that no design is feasible, or that one far from its calls is."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from bayes_tsm.evaluation.dataset import Dataset
from bayes_tsm.evaluation.margin_evaluator import MarginEvaluator
from bayes_tsm.evaluation.margins import ModelMargins
from bayes_tsm.methods.conclude import Conclusion
from bayes_tsm.methods.context import SolveContext
from bayes_tsm.methods.most_reliable import belied, generous_corners
from bayes_tsm.methods.narrowing import generous_ranges
from bayes_tsm.methods.thresholds.quantiles import QuantileEstimator
from bayes_tsm.surrogates.kriging import PCKriging

_EXACT = 1e-5  # of a response's spread; only a trend that fits it exactly leaves a smaller error
_NEAR_SIZES = 2  # times a variable's size; a call further from the design says little about it
_CORNER_CALLS = 4  # for each limit state; they stand for the points on its target quantile


def with_corners_called(estimator: QuantileEstimator, evaluator: MarginEvaluator, conclusion: Conclusion) -> Conclusion:
    """An infeasible conclusion stands only if each generous corner fails on the true model too."""
    context, functions = estimator.context, estimator.functions
    for corner in generous_corners(context):
        quantiles = estimator.quantiles(corner)
        for place in quantiles.excess.argsort(stable=True).tolist():
            event = context.events[place]
            u = quantiles.tails[place].typical(event.target, _CORNER_CALLS if event.space.dimension else 1)
            margins = context.true_functions(evaluator).components(event, functions.inputs(event, corner, u))
            if (event.combine(margins) < 0).any():
                break
        else:
            return belied(context, conclusion, corner)
    return conclusion


def beyond_doubt(context: SolveContext, conclusion: Conclusion) -> Conclusion:
    """A miss that lies within the interval of beta does not show that the problem is infeasible."""
    indices = conclusion.analysis.indices
    if conclusion.status != "infeasible" or any(indices[event.name].high < event.target for event in context.events):
        return conclusion
    message = (
        "No design was found to meet every target, but the intervals of beta leave open whether the one shown does. "
        "It is not known to be safe. Train on more samples, or check it with assess."
    )
    return replace(conclusion, status="stalled", message=message)


def unsampled(
    context: SolveContext, design: Tensor, training: Mapping[ModelMargins, Dataset], fits: Mapping[str, PCKriging]
) -> list[str]:
    """The variables of a physical design that are far smaller than in all calls, unless the fits are exact.

    A response such as load / area is all but level over most of a generous range, and its surrogate is then sure of
    itself at the foot of that range too.
    """
    variables, found = context.design_problem.variables, dict[str, bool]()
    is_generous = generous_ranges(context, variables.to_unit(design))
    for model, data in training.items() if is_generous.any() else ():
        centre, good = model.space.centre(design)[None], data[~data.failed]
        errors = torch.cat([fits[name].predict(centre)[1].sqrt() for name in model.names])
        spreads = torch.stack([fits[name].predict_mean(good.x).std() for name in model.names])
        if (errors <= _EXACT * spreads).all():
            continue
        for column, name in enumerate(variables.designs):
            if is_generous[column] and name in model.space.names:
                nearest = (good.x[:, model.space.names.index(name)] - design[column]).abs().min()
                found[repr(name)] = found.get(repr(name), False) or bool(nearest > _NEAR_SIZES * design[column].abs())
    return [name for name, is_far in found.items() if is_far]
