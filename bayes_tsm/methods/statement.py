"""A problem as numbers and digests that a result can carry. Nothing here calls a model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import fields

import torch
from torch import Tensor

from bayes_tsm.binding import bound_names
from bayes_tsm.errors import ProblemError
from bayes_tsm.methods.design_problem import DesignProblem
from bayes_tsm.models.digests import SETTING, Digests, accepted, digests_of
from bayes_tsm.models.model import Model
from bayes_tsm.numerics import on_sphere, tensor
from bayes_tsm.problem.compiled import CompiledProblem
from bayes_tsm.problem.events import Gate, leaves
from bayes_tsm.problem.formula import Formula
from bayes_tsm.problem.limit_state import bounds_of
from bayes_tsm.problem.problem import Problem, compiled
from bayes_tsm.results.origin import Origin, Part, versions
from bayes_tsm.results.result import Result
from bayes_tsm.text import some_of
from bayes_tsm.variables.field import Expansion, with_terms

# Stored results hold values at these points, so neither they nor `_spread` may change.
_RADII = (0.5, 2.0, 4.0, 8.0)  # standard deviations; from the bulk to the highest target
_POINTS = 8  # at which a formula or a program is compared; any change but a very local one shows at the first
_NO_BEARING = ("function", "inputs", "vectorized", "retries")  # of a model's settings; the first two enter otherwise


def origin_of(problem: Problem, design: DesignProblem, unit: Tensor, models_before: Mapping[str, Digests]) -> Origin:
    named = design.named(unit)
    return Origin(
        parts=parts_of(problem, design, named),
        models=accepted_models(problem, models_before),
        design=named,
        versions=dict(versions()),
    )


def model_digests(problem: Problem) -> dict[str, dict[str, str]]:
    """By the first limit state that each model serves, in alphabetical order."""
    found: dict[Model, tuple[str, dict[str, str]]] = {}
    outputs = sorted((name, output) for name, (_, output) in compiled(problem).components.items())
    for name, output in (*outputs, *compiled(problem).simulated.items()):
        if (model := output.model) not in found:
            # Only those that are set, so that a setting of a later release leaves stored results alone.
            chosen = [
                f.name for f in fields(model) if f.name not in _NO_BEARING and getattr(model, f.name) != f.default
            ]
            found[model] = (
                name,
                digests_of(model.function) | {SETTING + key: repr(getattr(model, key)) for key in chosen},
            )
    return {f"the model of {name!r}": digests for name, digests in found.values()}


def accepted_models(problem: Problem, before: Mapping[str, Digests]) -> dict[str, dict[str, tuple[str, ...]]]:
    return {name: accepted(before[name], after) for name, after in model_digests(problem).items()}


def parts_of(problem: Problem, design: DesignProblem, at: Mapping[str, float]) -> dict[str, Part]:
    """All but the models. The cost and the constraints are also taken `at` the result's design."""
    stated = compiled(problem)
    parts = _variables(stated)
    for pair, rho in stated.variables.correlation.items():
        if rho:
            parts["the correlation of {!r} and {!r}".format(*sorted(pair))] = Part((float(rho),))
    for name, tree in stated.trees.items():
        if name in stated.targets:
            parts[f"the target of {name!r}"] = Part((stated.targets[name],))
        parts[f"limit state {name!r}"] = Part(_bounds(stated, tree), _form(stated, tree))
    designs = stated.variables.from_unit((1 + _spread(len(at))) / 2).tolist()
    values = formula_values(problem, design, [*designs, [at[name] for name in stated.variables.designs]])
    for label, output in stated.simulated.items():
        parts[label] = Part((), f"{output.name or 'response'}({', '.join(sorted(stated.inputs[output.model]))})")
    return parts | {label: Part(numbers) for label, numbers in values.items()}


def formula_values(problem: Problem, design: DesignProblem, points: list[list[float]]) -> dict[str, tuple[float, ...]]:
    """The cost and each constraint at physical designs, unless it is simulated; NaN where one breaks down."""
    variables, probes, values = compiled(problem).variables, design.physical(design.starts(2, 0)), {}
    for label, function in compiled(problem).formulas.items():
        if label not in design.simulated:
            formula = Formula(function, variables.space(bound_names(function, variables.readable)), label, probes)
            values[label] = tuple(formula(tensor(points), strict=False).tolist())
    return values


def unit_of(problem: Problem, design: Mapping[str, float]) -> Tensor:
    variables = compiled(problem).variables
    return (tensor([design[name] for name in variables.designs]) - variables.lower) / (
        variables.upper - variables.lower
    )


def _variables(stated: CompiledProblem) -> dict[str, Part]:
    """A variable by its quantiles at both ends of the design range, and a program's site by its values."""
    variables = stated.variables
    space, ends = variables.space(variables.stated), torch.stack([variables.lower, variables.upper])
    quantiles = torch.cat([space.extremes(ends, radius).flatten(0, 1) for radius in _RADII])
    values = dict(zip(space.names, quantiles.T.tolist(), strict=True))
    values |= {name: [value] for name, value in space.constants.items()}
    if sites := [name for name in variables.names if name not in variables.stated]:
        space = variables.space(sites)
        points = space.inputs(ends.mean(0), _RADII[2] * _spread(space.dimension))
        values |= dict(zip(space.names, points.T.tolist(), strict=True))
    for options in variables.discrete.options:
        for column, entries in zip(options.columns.tolist(), options.values.T.tolist(), strict=True):
            values[list(variables.designs)[column]] += entries
    for name, own in variables.fields.items():
        # Its terms are taken from the points, so that their signs and order do not matter. Stored results have values
        # from before uneven points were weighted.
        field = Expansion(name, with_terms(own.stated, len(own.terms), weighted=False))
        weights = _spread(field.modes.shape[1])
        samples = field.values(tensor(values[name][0]), on_sphere(weights @ field.modes.T, _RADII[1]))
        values[name] += [len(field.terms), *(samples * (2 + weights)).mean(-1).tolist()]
    return {f"variable {name!r}": Part(tuple(numbers)) for name, numbers in values.items()}


def _spread(dimension: int) -> Tensor:
    """(_POINTS, dimension) in [-1, 1], the same under every release of every library."""
    return tensor(
        [[math.sin(row * column**1.5) for column in range(2, dimension + 2)] for row in range(1, _POINTS + 1)]
    )


def _bounds(stated: CompiledProblem, tree: Gate | str) -> tuple[float, ...]:
    bounds: list[float] = []
    for state, _ in (stated.components[name] for name in leaves(tree)):
        for bound in bounds_of(state):
            bounds += bound.reshape(-1).tolist()
            if bound.ndim > 1:  # the same numbers along another axis are other bounds
                bounds += bound.shape
    return tuple(map(float, bounds))


def _form(stated: CompiledProblem, node: Gate | str) -> str:
    if isinstance(node, Gate):
        return f"{'any' if node.series else 'all'}({', '.join(_form(stated, member) for member in node.members)})"
    output = stated.components[node][1]
    first = min(name for name, (_, other) in stated.components.items() if other.model is output.model)
    return f"{first}.{output.name or 'response'}({', '.join(sorted(stated.inputs[output.model]))})"


def check_belongs(result: Result, problem: Problem) -> None:
    """Refuse a result that is known to be of a problem stated otherwise."""
    stated = compiled(problem)
    if (list(result.design), list(result.beta)) != (list(stated.variables.designs), list(problem.limit_states)):
        raise ProblemError(
            "the result belongs to another problem: its design variables or limit states differ in name or order"
        )
    if result.origin is None:
        stated.require_targets()
        then = {f"the target of {name!r}": Part((target,)) for name, target in result.target_beta.items()}
        now = {f"the target of {name!r}": Part((target,)) for name, target in stated.targets.items()}
    else:
        then, now = dict(result.origin.parts), parts_of(problem, DesignProblem(problem), result.origin.design)
    both = then.keys() & now.keys()
    if differing := [name for name in now | then if name not in both or not then[name].agrees_with(now[name])]:
        raise ProblemError(
            f"the result belongs to another problem, which differs in {some_of(differing)}. "
            "Solve this one, or analyse the old design with assess"
        )
