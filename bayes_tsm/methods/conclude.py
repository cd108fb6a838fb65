"""From a method's last design to its result."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from bayes_tsm.evaluation.dataset import Dataset
from bayes_tsm.evaluation.margin_evaluator import CallCounts
from bayes_tsm.evaluation.margins import ModelMargins
from bayes_tsm.methods.analysis import Analysis
from bayes_tsm.methods.context import SolveContext
from bayes_tsm.methods.goal import floors
from bayes_tsm.methods.history import History
from bayes_tsm.methods.narrowing import unresolved_message
from bayes_tsm.methods.statement import origin_of, unit_of
from bayes_tsm.numerics import tensor
from bayes_tsm.problem.problem import compiled
from bayes_tsm.reliability.index import Index
from bayes_tsm.results.result import Result, TrainingSet

BINDING = 0.06  # in beta; how near its target a limit state must be to hold the design
MISSED = 0.01  # in beta; a smaller miss is within the sampling error, and is not named as a cause


@dataclass(frozen=True)
class Conclusion:
    design: Tensor  # in the unit box
    analysis: Analysis
    status: str
    message: str
    aim: Tensor | float = 0.0  # (m,): the excess that the design was meant to have
    cost: float | None = None  # from a true call, where the context has only a surrogate's


def result_of(
    context: SolveContext,
    conclusion: Conclusion,
    counts: CallCounts,
    history: History,
    training: Mapping[ModelMargins, Dataset] | None = None,
) -> Result:
    problem, unit, analysis = context.design_problem, conclusion.design, conclusion.analysis
    near, short = (analysis.excess - conclusion.aim).abs() <= BINDING + conclusion.aim, analysis.excess < -BINDING
    if problem.allowed.exist:
        own = problem.prices(unit, analysis.gradients, near)[0]
    else:
        own = analysis.excess.new_zeros(len(near))
    own = own if analysis.step_prices is None else own.where(own > 0, analysis.step_prices)
    prices, stated = context.by_name(own.masked_fill(short, math.inf)), compiled(context.problem)
    betas = {name: index.beta for name, index in analysis.indices.items()}
    cost = problem.cost(unit) if conclusion.cost is None else conclusion.cost
    if problem.allowed.exist:
        conclusion = _with_goal(context, _with_resolution(context, conclusion), cost, betas)
    return Result(
        design=problem.named(unit),
        cost=cost,
        beta=betas,
        beta_interval={name: index.interval for name, index in analysis.indices.items()},
        beta_basis=analysis.basis,
        beta_spread=analysis.spread,
        target_beta=context.by_name(context.targets) if context.goal.failure_costs is None else floors(stated),
        binding=tuple(name for name, price in prices.items() if price > 0),
        cost_per_beta=prices,
        importance=analysis.importance,
        calls=counts.calls,
        failed_calls=counts.failed,
        reused_calls=counts.reused,
        converged=conclusion.status in ("converged", "uncertain", "deterministic"),
        status=conclusion.status,
        message=conclusion.message + (f" {counts.failed:,} of the model calls failed." if counts.failed else ""),
        method=context.method_name,
        seed=context.root_seed,
        history=history,
        training_sets=tuple(_training_set(model, data) for model, data in (training or {}).items()),
        origin=origin_of(context.problem, problem, unit, context.models_before),
        choices=problem.discrete.labels(unit),
        critical_entries=analysis.critical_entries,
        field_importance=analysis.field_importance,
        variance_kept={name: field.stated.variance_kept for name, field in context.margins.variables.fields.items()},
        expected_failure_cost=context.goal.expected_failure_cost(betas),
    )


def front_of(context: SolveContext, results: Mapping[float, Result], counts: CallCounts) -> tuple[Result, ...]:
    """In the order of the user's targets, each with the calls of all."""
    ordered = (results[beta] for beta in context.goal.betas or () if beta in results)
    return tuple(replace(result, calls=counts.calls, failed_calls=counts.failed) for result in ordered)


def _with_resolution(context: SolveContext, conclusion: Conclusion) -> Conclusion:
    """Nothing is known of the optimum, or of its absence, where the range is too wide to resolve the design."""
    analysis = conclusion.analysis
    if conclusion.status == "stopped":
        return conclusion
    if not (message := unresolved_message(context, conclusion.design, analysis.excess, analysis.gradients)):
        return conclusion
    if conclusion.status in ("stalled", "budget"):
        return replace(conclusion, message=f"{conclusion.message} {message}")
    return replace(conclusion, status="stalled", message=f"{message} Read each beta.")


def _with_goal(context: SolveContext, conclusion: Conclusion, cost: float, betas: Mapping[str, float]) -> Conclusion:
    if (risk := context.goal.expected_failure_cost(betas)) is not None:
        note = f"Failures are expected to cost {risk:.4g}, which makes {cost + risk:.6g} in all."
        return replace(conclusion, message=f"{conclusion.message} {note}")
    if (limit := context.goal.max_cost) is None or conclusion.status == "stopped":
        return conclusion
    if cost > limit:
        message = f"No design within max_cost {limit:g} was found; with a target of 0, the cheapest costs {cost:.6g}."
        if conclusion.status in ("stalled", "budget"):
            return replace(conclusion, message=f"{conclusion.message} It costs more than max_cost {limit:g}.")
        return replace(conclusion, status="infeasible", message=f"{message} The design shown is not safe.")
    shift = context.events[0].target - compiled(context.problem).targets[context.events[0].name]
    note = f"max_cost {limit:g} allows targets {abs(shift):.2f} {'below' if shift < 0 else 'above'} the stated ones"
    note += ", so the design does not meet those." if shift < 0 else "."
    return replace(conclusion, message=f"{note} {conclusion.message}")


def unreachable(
    context: SolveContext, unit: Tensor, analysis: Analysis, aimless: Sequence[str] = (), note: str = ""
) -> Conclusion:
    """For the nearest miss. A limit state in `aimless` gave no direction, so a design may yet exist."""
    causes = [f"constraint {name!r} cannot be met" for name in context.design_problem.broken_constraints(unit)]
    causes += [
        f"the best beta within reach for {event.name!r} is {beta:.2f}, against a target of {event.target:.2f}"
        for event in context.events
        if not (beta := analysis.indices[event.name].beta) >= event.target - MISSED
    ]
    advice = "Widen the bounds, reduce the scatter or lower the target."
    if aimless:
        advice = f"The response of {aimless[0]!r} is flat there, which gives no direction; use a continuous one."
    message = (
        f"No design within the bounds was found to meet every target: {'; '.join(causes) or 'they conflict'}. "
        f"The design shown comes closest and is not safe. {advice} {note}"
    )
    return Conclusion(unit, analysis, "stalled" if aimless else "infeasible", message.strip())


def none_allowed(context: SolveContext) -> Conclusion:
    """Where no design meets the cheap constraints, no model may be called."""
    allowed = context.design_problem.allowed
    unit = allowed.least_broken()
    causes = "; ".join(f"constraint {label.partition(' ')[2]} cannot be met" for label in allowed.broken(unit))
    message = (
        f"No design within the bounds was found to meet the constraints: {causes or 'they conflict'}. No model was "
        "called, so the design shown has no beta and is not safe. Widen the bounds or relax the constraints."
    )
    return Conclusion(unit, _without_gradients(context, "simulation", {}), "infeasible", message)


def _without_gradients(context: SolveContext, basis: str, betas: Mapping[str, float]) -> Analysis:
    indices = {event.name: Index(betas.get(event.name, math.nan), None) for event in context.events}
    excess = tensor([index.beta for index in indices.values()]) - context.targets
    gradients = excess.new_zeros(len(excess), context.design_problem.dimension)
    return Analysis(basis, indices, excess, gradients, {name: {} for name in indices})


def stopped(unit: Tensor, analysis: Analysis, by: str = "callback") -> Conclusion:
    message = f"The {by} stopped the run. The design shown is the best so far and is not confirmed as safe."
    return Conclusion(unit, analysis, "stopped", message)


def stopped_on_true_model(context: SolveContext, history: History, basis: str) -> Conclusion:
    """The cheapest step that met its targets, or else the last. A further analysis would cost calls."""
    targets = context.by_name(context.targets)
    safe = [s for s in history if all(s.beta.get(name, -math.inf) > t - BINDING for name, t in targets.items())]
    allowed = [s for s in safe if not context.design_problem.broken_constraints(unit_of(context.problem, s.design))]
    step = min(allowed, key=lambda step: step.cost, default=history[-1])
    return stopped(unit_of(context.problem, step.design), _without_gradients(context, basis, step.beta))


def aimless(context: SolveContext, flat: Tensor, excess: Tensor) -> list[str]:
    """The failing limit states whose margin ignores even its random inputs, like a step."""
    failing = zip(context.events, (flat & (excess < 0)).tolist(), strict=True)
    return [event.name for event, fails in failing if fails and event.space.dimension]


def as_column(values: Tensor) -> tuple[float | None, ...]:
    return tuple(None if math.isnan(value) else value for value in values.tolist())


def _training_set(model: ModelMargins, data: Dataset) -> TrainingSet:
    def by_name(values: Tensor) -> dict[str, tuple[float | None, ...]]:
        return dict(zip(model.names, map(as_column, values.T), strict=True))

    inputs = dict(zip(model.space.names, map(tuple, data.x.T.tolist()), strict=True))
    banded = {name for name in model.two_sided if name not in data.entries}
    responses = {name: column for name, column in by_name(data.responses).items() if name in banded}
    return TrainingSet(inputs=inputs, margins=by_name(data.margins), responses=responses)
