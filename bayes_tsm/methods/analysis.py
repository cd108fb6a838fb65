"""The final analysis of a design: its indices, and why they are what they are."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial

import torch
from torch import Tensor

from bayes_tsm.evaluation.margins import columns_for
from bayes_tsm.inference.predictive import Predictive
from bayes_tsm.methods.thresholds.entries import step_prices
from bayes_tsm.methods.thresholds.quantiles import QuantileEstimator
from bayes_tsm.numerics import DTYPE, ENDS_95, TINY, child_seed, tensor
from bayes_tsm.problem.events import Event
from bayes_tsm.reliability.index import Index, sampled_index
from bayes_tsm.reliability.margin_functions import MarginFunctions, SurrogateMarginFunctions
from bayes_tsm.reliability.margin_sample import ADAPTATION_POINTS, MarginSample
from bayes_tsm.reliability.proposal import BaseSamples
from bayes_tsm.variables.latent_space import with_latent

_POSTERIOR_DRAWS = 200  # five of them lie beyond each end of the spread
_SLACK, _SLACK_SAMPLES = 1.0, 2**12  # an index this far above its target is wanted only to 0.01
_KEPT_DRAWS = 3  # sets of points: to search, and to measure a binding and a slack limit state
_ENTRY_POINTS = 128  # an entry that fails first in under 1% of the failures may go unnamed
_CHAIN_OFFSET = 61  # draws; far beyond a chain's memory, and coprime to their number


@dataclass(frozen=True)
class Analysis:
    basis: str  # of the indices: "surrogate", "simulation" or "first-order"
    indices: Mapping[str, Index]
    excess: Tensor  # (m,): beta - target, finite also for a margin without scatter
    gradients: Tensor  # (m, n_design): of beta, in the unit box
    importance: Mapping[str, Mapping[str, float]]
    spread: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    field_importance: Mapping[str, Mapping[str, tuple[float, ...]]] = field(default_factory=dict)
    critical_entries: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    step_prices: Tensor | None = None  # (m,), where entries are picked


def analyse(estimator: QuantileEstimator, unit: Tensor, samples: int) -> Analysis:
    """The indices come from `samples` points that had no part in choosing the design."""
    context, functions = estimator.context, estimator.functions
    context.show("final reliability analysis")
    quantiles = estimator.quantiles(unit)
    counts = [min(samples, _SLACK_SAMPLES) if excess > _SLACK else samples for excess in quantiles.excess.tolist()]
    tails, design = dict(zip(functions.events, quantiles.tails, strict=True)), functions.physical(unit)
    directions = {event: _directions(tail, event.target) for event, tail in tails.items()}
    draw = lru_cache(_KEPT_DRAWS)(BaseSamples.draw)  # they cost as much as a surrogate, so limit states share them
    analysis = Analysis(
        basis="simulation",
        indices={
            event.name: functions.index(event, unit, count, context.seed("index"), draw)
            for event, count in zip(functions.events, counts, strict=True)
        },
        excess=quantiles.excess,
        gradients=estimator.gradients(unit) / quantiles.slope[:, None],
        importance={e.name: e.space.importance(design, directions[e]) for e in tails},
        field_importance={e.name: e.space.importance_along(design, directions[e]) for e in tails if e.space.fields},
        critical_entries=_critical_entries(functions, unit, quantiles.tails),
        step_prices=step_prices(estimator, unit) if context.design_problem.discrete else None,
    )
    if not isinstance(functions, SurrogateMarginFunctions):
        return analysis
    return replace(analysis, basis="surrogate", spread=_spread_from_data(functions, unit, context.seed("spread")))


def _directions(tail: MarginSample, target: float) -> Tensor:
    """E[u u' | tail] - I: proportional to alpha alpha' for a plane, and the mean of that over several regions."""
    weight = tail.weight * (tail.value <= tail.quantile(max(target, 1.0)))
    moments = tail.u.T @ (tail.u * weight[:, None]) / weight.sum().clamp(min=TINY)
    return moments - torch.eye(len(moments), dtype=DTYPE)


def _critical_entries(
    functions: MarginFunctions, unit: Tensor, tails: list[MarginSample]
) -> dict[str, tuple[int, ...]]:
    """By component, the entries that are the worst at some of the points where failure begins; the most often first."""
    found = {}
    for stated, event, tail in zip(functions.margins.events, functions.events, tails, strict=True):
        for name in stated.components:
            if (model := functions.margins.model_of[name]).is_array(name):
                x = functions.inputs(event, unit, tail.typical(event.target, _ENTRY_POINTS))
                if (margins := functions.entries(name, columns_for(model, event.space.names, x))) is not None:
                    entries, counts = margins[~margins[:, 0].isnan()].argmin(-1).unique(return_counts=True)
                    found[name] = tuple(entries[counts.argsort(descending=True, stable=True)].tolist())
    return found


def _spread_from_data(functions: SurrogateMarginFunctions, unit: Tensor, seed: int) -> dict[str, tuple[float, float]]:
    """The central 95% of the index that the design would have if the inferred parameters were known."""
    variables = functions.margins.variables
    inferred = {
        name: v.given_draws(_POSTERIOR_DRAWS) for name, v in variables.stated.items() if isinstance(v, Predictive)
    }
    events = [event for event in functions.events if inferred.keys() & set(event.space.random_names)]
    betas: dict[Event, list[float]] = {event: [] for event in events}
    for draw in range(_POSTERIOR_DRAWS if events else 0):
        # Each variable starts elsewhere in its chain, so that two inferred with one seed are independent.
        known = variables.replaced(
            {n: draws[(draw + _CHAIN_OFFSET * i) % len(draws)] for i, (n, draws) in enumerate(inferred.items())}
        )
        for event in events:
            latent = tuple(name for name in event.space.names if name not in known.names)
            given = replace(event, space=with_latent(known.space(event.space.names), latent))
            margin, k = partial(functions.margin, given, unit), event.space.dimension
            betas[event].append(sampled_index(margin, k, event.target, ADAPTATION_POINTS, child_seed(seed, draw)).beta)
    ends = {event.name: tensor(values).quantile(tensor(ENDS_95)).tolist() for event, values in betas.items()}
    return {name: (low, high) for name, (low, high) in ends.items()}
