"""A problem as numbers and digests that a result can carry. Nothing here calls a model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields

from torch import Tensor

from bayes_tsm.binding import bound_names
from bayes_tsm.errors import ProblemError
from bayes_tsm.methods.design_problem import DesignProblem
from bayes_tsm.models.digests import SETTING, Digests, accepted, digests_of
from bayes_tsm.models.model import Model
from bayes_tsm.numerics import tensor
from bayes_tsm.problem.compiled import CompiledProblem
from bayes_tsm.problem.events import Gate
from bayes_tsm.problem.formula import Formula
from bayes_tsm.problem.numbers import bound_numbers, fixed_points, variable_numbers
from bayes_tsm.problem.problem import Problem, compiled
from bayes_tsm.results.origin import Origin, Part, versions
from bayes_tsm.results.result import Result
from bayes_tsm.text import some_of

_NO_BEARING = ("function", "inputs", "vectorized", "retries")  # of a model's settings; the first two enter otherwise


def origin_of(problem: Problem, design: DesignProblem, unit: Tensor, models_before: Mapping[str, Digests]) -> Origin:
    named = design.named(unit)
    return Origin(
        parts=parts_of(problem, design, named),
        models=accepted_models(problem, models_before),
        design=named,
        versions=dict(versions()),
        counts_dropped_terms=True,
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
    parts = {name: Part(numbers) for name, numbers in variable_numbers(stated).items()}
    for name, tree in stated.trees.items():
        if name in stated.targets:
            parts[f"the target of {name!r}"] = Part((stated.targets[name],))
        parts[f"limit state {name!r}"] = Part(bound_numbers(stated, tree), _form(stated, tree))
    designs = stated.variables.from_unit((1 + fixed_points(len(at))) / 2).tolist()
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
