"""A problem's variables and bounds as numbers, by which a result or an estimate can be tied to it."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from bayes_tsm.numerics import on_sphere, tensor
from bayes_tsm.problem.compiled import CompiledProblem
from bayes_tsm.problem.events import Gate, leaves
from bayes_tsm.problem.limit_state import bounds_of
from bayes_tsm.variables.field import Expansion, with_terms

# Stored results hold values at these points, so neither they nor `fixed_points` may change.
_RADII = (0.5, 2.0, 4.0, 8.0)  # standard deviations; from the bulk to the highest target
_POINTS = 8  # at which a formula or a program is compared; any change but a very local one shows at the first


def variable_numbers(stated: CompiledProblem) -> dict[str, tuple[float, ...]]:
    """The variables and their correlations, by the words that name them in messages."""
    return {label: numbers for label, (_, numbers) in _by_variable(stated).items()}


def _by_variable(stated: CompiledProblem) -> dict[str, tuple[set[str], tuple[float, ...]]]:
    """Each with the names that it concerns.

    A variable is known by its quantiles at both ends of the design range, and a program's site by its values.
    """
    variables = stated.variables
    space, ends = variables.space(variables.stated), torch.stack([variables.lower, variables.upper])
    quantiles = torch.cat([space.extremes(ends, radius).flatten(0, 1) for radius in _RADII])
    values = dict(zip(space.names, quantiles.T.tolist(), strict=True))
    values |= {name: [value] for name, value in space.constants.items()}
    if sites := [name for name in variables.names if name not in variables.stated]:
        space = variables.space(sites)
        points = space.inputs(ends.mean(0), _RADII[2] * fixed_points(space.dimension))
        values |= dict(zip(space.names, points.T.tolist(), strict=True))
    for options in variables.discrete.options:
        for column, entries in zip(options.columns.tolist(), options.values.T.tolist(), strict=True):
            values[list(variables.designs)[column]] += entries
    for name, own in variables.fields.items():
        # Its terms are taken from the points, so that their signs and order do not matter. Stored results have values
        # from before uneven points were weighted.
        field = Expansion(name, with_terms(own.stated, len(own.terms), weighted=False))
        weights = fixed_points(field.modes.shape[1])
        samples = field.values(tensor(values[name][0]), on_sphere(weights @ field.modes.T, _RADII[1]))
        values[name] += [len(field.terms), *(samples * (2 + weights)).mean(-1).tolist()]
    found = {f"variable {name!r}": ({name}, tuple(numbers)) for name, numbers in values.items()}
    for pair, rho in variables.correlation.items():
        if rho:
            found["the correlation of {!r} and {!r}".format(*sorted(pair))] = (set(pair), (float(rho),))
    return found


def fixed_points(dimension: int) -> Tensor:
    """(_POINTS, dimension) in [-1, 1], the same under every release of every library."""
    return tensor(
        [[math.sin(row * column**1.5) for column in range(2, dimension + 2)] for row in range(1, _POINTS + 1)]
    )


def bound_numbers(stated: CompiledProblem, tree: Gate | str) -> tuple[float, ...]:
    bounds: list[float] = []
    for state, _ in (stated.components[name] for name in leaves(tree)):
        for bound in bounds_of(state):
            bounds += bound.reshape(-1).tolist()
            if bound.ndim > 1:  # the same numbers along another axis are other bounds
                bounds += bound.shape
    return tuple(map(float, bounds))


def limit_state_numbers(stated: CompiledProblem) -> dict[str, dict[str, tuple[float, ...]]]:
    """By limit state, all that its index rests on but its models: their variables, and its bounds and gates."""
    found, variables = {}, _by_variable(stated)
    for name, tree in stated.trees.items():
        read = {own for leaf in leaves(tree) for own in stated.inputs[stated.components[leaf][1].model]}
        found[name] = {label: numbers for label, (names, numbers) in variables.items() if names <= read}
        found[name][f"limit state {name!r}"] = (*bound_numbers(stated, tree), *_gates(tree))
    return found


def _gates(node: Gate | str) -> list[float]:
    if isinstance(node, str):
        return [0.0]
    return [len(node.members) * (1.0 if node.series else -1.0), *(n for member in node.members for n in _gates(member))]
