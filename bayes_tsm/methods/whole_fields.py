"""A design method works on some terms of each random field, and its result must hold for all of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from bayes_tsm.evaluation.margin_evaluator import MarginEvaluator
from bayes_tsm.learning.settings import LearningSettings
from bayes_tsm.methods.context import SolveContext
from bayes_tsm.methods.goal import Goal
from bayes_tsm.methods.stored_fits import stored_fields
from bayes_tsm.numerics import tensor
from bayes_tsm.reliability.index import Index
from bayes_tsm.reliability.truncation import Checked, IndexClaim, with_enough_terms
from bayes_tsm.results.result import Result
from bayes_tsm.results.surrogates import remember_factory, remembered_factory

Results = tuple[Result, ...]


def for_whole_fields(
    run: Callable[[MarginEvaluator], Results],
    context: SolveContext,
    evaluator: MarginEvaluator,
    most_inputs: float,
    settings: LearningSettings,
) -> Results:
    """The results of `run`, with enough terms, and with the effect of the others counted in each index."""
    if not evaluator.margins.variables.fields:
        return run(evaluator)
    claims: list[list[IndexClaim]] = []

    def claims_of(results: Results) -> list[IndexClaim]:
        claims[:] = [_claims(result, settings.tolerance) for result in results]
        return [claim for own in claims for claim in own]

    checked = with_enough_terms(run, claims_of, evaluator, most_inputs, settings.max_calls, context.root_seed)
    own = claims if checked.effects else [[]] * len(checked.outcome)
    added = {
        name: len(field.terms)
        for name, field in checked.evaluator.margins.variables.fields.items()
        if len(field.terms) > len(evaluator.margins.variables.fields[name].terms)
    }
    notes = [
        f"The dropped terms of {name!r} mattered, so the run went on with {count}." for name, count in added.items()
    ]
    results = (
        _with_effects(result, found, checked, context.goal) for result, found in zip(checked.outcome, own, strict=True)
    )
    return tuple(_with_fields(result, checked, notes) for result in results)


def _claims(result: Result, tolerance: float) -> list[IndexClaim]:
    """Only a design that is called safe needs the test. A slack limit state may lose half of its room."""
    if result.status not in ("converged", "uncertain"):
        return []
    design, claims = tensor(list(result.design.values())), []
    for name, target in result.target_beta.items():
        index = Index(result.beta[name], result.beta_interval[name])
        floor = max(target, (index.low + target) / 2) - tolerance
        # A method without such a stopping rule may have ended lower, which is no fault of the terms.
        claims.append(IndexClaim(name, design, index, floor if floor <= index.low else index.low - tolerance))
    return claims


def _with_effects(result: Result, claims: list[IndexClaim], checked: Checked[Results], goal: Goal) -> Result:
    if not claims:
        return _untested(result) if checked.evaluator.margins.truncated_fields else result
    counted = {claim.event: checked.counted_in(claim.index, claim) for claim in claims}
    betas = {name: index.beta for name, index in counted.items()}
    result = replace(
        result,
        beta=betas,
        beta_interval={name: index.interval for name, index in counted.items()},
        expected_failure_cost=goal.expected_failure_cost(betas),
    )
    for claim in claims:
        if doubt := checked.doubt(claim):
            status = "budget" if checked.effects[claim] is None else "stalled"
            message = f"The design shown is not confirmed as safe. For {claim.event!r}, {doubt}."
            return replace(result, status=status, converged=False, message=message)
    return result


def _untested(result: Result) -> Result:
    message = f"{result.message} No beta counts the terms that a random field drops."
    return replace(result, message=message, origin=result.origin and replace(result.origin, counts_dropped_terms=False))


def _with_fields(result: Result, checked: Checked[Results], notes: list[str]) -> Result:
    counts, record = checked.evaluator.counts, result.surrogates
    if record is not None:
        factory = remembered_factory(record)
        record = replace(record, random_fields=stored_fields(checked.evaluator.margins.variables))
        if factory:
            remember_factory(record, factory)
    message = " ".join([result.message, *notes])
    return replace(result, calls=counts.calls, failed_calls=counts.failed, surrogates=record, message=message)
