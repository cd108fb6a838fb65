"""Whether a result answers a given problem."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from torch import Tensor

from bayes_tsm.estimators.estimate import Estimate, evidence_of
from bayes_tsm.methods.design_problem import DesignProblem
from bayes_tsm.methods.statement import check_belongs, model_digests, unit_of
from bayes_tsm.models.digests import SETTING, UNREADABLE, Accepted, Digests, changed, digests_of
from bayes_tsm.numerics import tensor
from bayes_tsm.problem.compiled import COST
from bayes_tsm.problem.events import leaves
from bayes_tsm.problem.numbers import limit_state_numbers
from bayes_tsm.problem.problem import Problem, compiled
from bayes_tsm.report.entries import chosen_entry
from bayes_tsm.results.origin import Part, versions
from bayes_tsm.results.result import Result
from bayes_tsm.text import some_of

_SAME_COST = 1e-6  # relative; far above rounding
_ON_BOUND = 1e-9  # in the unit box; rounding


@dataclass(frozen=True)
class Standing:
    """`doubts` keep a result's own figures from counting, and a check on the true model can make up for them.
    `breaches` are the bounds and constraints that its design breaks, which no such check looks at. Nor does one look
    at the `unproved` constraints: those that come out of a model, of a result with doubts.
    """

    doubts: tuple[str, ...] = ()
    breaches: tuple[str, ...] = ()
    unproved: tuple[str, ...] = ()


def model_changes(then: Mapping[str, Accepted], now: Mapping[str, Digests]) -> list[str]:
    """Which limit states share a model is part of the statement, and is not compared here."""
    found = {name: changed(then[name], digests) for name, digests in now.items() if name in then}
    return [f"{name} differs in {some_of(names)}" for name, names in found.items() if names]


def changes_since(estimates: Mapping[str, Estimate], result: Result, problem: Problem | None) -> list[str]:
    """How the problem, or else the result's models, differ from what the estimates are known to be of."""
    known = {name: evidence for name, estimate in estimates.items() if (evidence := evidence_of(estimate))}
    solved = list(result.origin.models.values()) if result.origin else []
    records = [*solved, *(record for evidence in known.values() for record in evidence.digests.values())]
    # A counter or a cache has moved during the solve or a check, and moves on with every later call.
    moving = {name for record in records for name, digests in record.items() if len(digests) > 1}
    changes, stated = [], compiled(problem) if problem else None
    now = {model: digests_of(model.function) for model in stated.inputs} if stated else {}
    statements = limit_state_numbers(stated) if stated and known else {}
    for name, evidence in known.items():
        if name in statements and (differing := _differing(evidence.statement, statements[name])):
            changes.append(f"{name!r} was assessed with another {some_of(differing)}")
        candidates = {component: [_at_start(record) for record in solved] for component in evidence.digests}
        if stated:
            outputs = {component: stated.components[component][1] for component in leaves(stated.trees[name])}
            if {component: output.name for component, output in outputs.items()} != evidence.outputs:
                changes.append(f"{name!r} reads other outputs")
                continue
            candidates = {component: [now[output.model]] for component, output in outputs.items()}
        for component, then in evidence.digests.items():
            differences = (_differences(then, digests, moving) for digests in candidates[component])
            if names := min(differences, key=len, default=[]):
                changes.append(f"the model of {component!r} differs in {some_of(names)}")
    return changes


def _differing(then: Mapping[str, tuple[float, ...]], now: Mapping[str, tuple[float, ...]]) -> list[str]:
    labels = {**then, **now}
    return [label for label in labels if not Part(then.get(label, ())).agrees_with(Part(now.get(label, ())))]


def _at_start(record: Accepted) -> Digests:
    return {name: digests[0] for name, digests in record.items() if digests and not name.startswith(SETTING)}


def _differences(then: Accepted, now: Digests, moving: Collection[str]) -> list[str]:
    """There are none to be seen in a model that cannot be read, or that is run by hand."""
    if UNREADABLE in then or UNREADABLE in now or now == digests_of(None):
        return []
    return [name for name in changed(then, now) if name not in moving]


def standing_of_fresh(result: Result, problem: Problem | None = None) -> Standing:
    """For a result that was solved just now, which needs no proof of its problem."""
    models = result.origin.models.values() if result.origin else ()
    edited = [name for model in models for name, digests in model.items() if not digests]
    return _standing(problem, [f"While the solve ran, {some_of(edited)} changed."] * bool(edited))


def standing_of(result: Result, problem: Problem) -> Standing:
    check_belongs(result, problem)
    origin, doubts = result.origin, []
    if origin is None:
        doubts.append("The result does not record its problem, so it cannot prove that it answers this one.")
    elif changes := model_changes(origin.models, model_digests(problem)):
        doubts.append(f"Since the result was made, {some_of(changes)}.")
        if (python := origin.versions.get("Python", "")).split(".")[:2] != dict(versions())["Python"].split(".")[:2]:
            doubts.append(f"It was made under Python {python}, which compiles the same code differently.")
    if origin is not None and origin.design == result.design:
        return _standing(problem, doubts)
    if origin is not None:
        doubts.append("The design has been edited since its reliability was found.")
    design, unit = DesignProblem(problem), unit_of(problem, result.design)
    design = design.reading(dict.fromkeys(design.simulated, _as_if_met))
    if COST in design.simulated:
        doubts.append("Its cost comes out of a model, and is not known.")
    elif not math.isclose(cost := design.cost(unit), result.cost, abs_tol=_SAME_COST * design.cost_scale(unit)):
        doubts.append(f"The design costs {cost:.6g} in this problem, not {result.cost:.6g}.")
    outside = [name for name, at in zip(result.design, unit.tolist(), strict=True) if abs(at - 0.5) > 0.5 + _ON_BOUND]
    breaches = [f"the bounds of {name!r}" for name in outside]
    breaches += [f"the list of {o.name!r}" for o in design.discrete.options if chosen_entry(o, result.design) is None]
    breaches += [f"constraint {name!r}" for name in design.broken_constraints(unit.clamp(0, 1))]
    return _standing(problem, doubts, breaches)


def _standing(problem: Problem | None, doubts: Sequence[str], breaches: Sequence[str] = ()) -> Standing:
    simulated = compiled(problem).simulated if problem and doubts else ()
    return Standing(tuple(doubts), tuple(breaches), tuple(label for label in simulated if label != COST))


def _as_if_met(designs: Tensor) -> Tensor:
    """In place of what is simulated, so that the other constraints can be judged without a call."""
    return tensor([1.0, 0.0]).expand(len(designs), 2)
