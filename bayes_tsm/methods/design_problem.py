"""The deterministic design problem: the cost and constraints, plus whatever a method adds."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from scipy.optimize import nnls
from torch import Tensor

from bayes_tsm.binding import bound_names
from bayes_tsm.errors import ModelError, ProblemError
from bayes_tsm.numerics import DTYPE, TINY, normal_cdf, tensor
from bayes_tsm.optim.blocks import independent_blocks
from bayes_tsm.optim.differences import FORMULA_STEP, MODEL_STEP, differenced
from bayes_tsm.optim.entries import with_entries_held
from bayes_tsm.optim.minimize import FEASIBLE_DISTANCE, Solutions, minimize_over
from bayes_tsm.optim.sqp import Closure, Projection
from bayes_tsm.problem.allowed import ROUNDING, AllowedDesigns
from bayes_tsm.problem.compiled import COST
from bayes_tsm.problem.formula import TRIAL_DESIGNS, Formula
from bayes_tsm.problem.margin_check import check_margin
from bayes_tsm.problem.problem import Problem, compiled
from bayes_tsm.variables.variables import Variables

_TOUCHING = 1e-4  # in the unit box; a bound or constraint this near may hold the design
_RANGE_DESIGNS = 64  # that give the range of the cost, which serves only as a scale
_SIMULATED_DESIGNS = 8  # likewise, where each may be a call
_CAUTION = 2.0  # standard errors
_STEEPEST = 100  # sizes of a constraint over the unit box; a longer gradient comes only from a singularity
_LEAST_COST = 0.01  # of that range; stands in for a cost near zero
_NEARBY = 3  # times a variable's size, to each side; the part of a generous range that is of the design's own order
_NEAR_ZERO = 1e-3  # of its range; a design with no larger variable has no size to go by
_LEAST_PRICE = 1e-6  # of the cost's gradient; less is rounding and sampling noise


Simulated = Callable[[Tensor], Tensor]
"""Physical designs (b, dimension) -> (b, 2): an output of a model at the means, and its standard error."""


class DesignProblem:
    """Works on designs in the unit box, shape (..., dimension), so that no method depends on units.

    An equality c = 0 is the two constraints c >= 0 and -c >= 0, so every method treats it like the others. What comes
    out of a model is NaN until `reading` has said where to find it.
    """

    def __init__(self, problem: Problem) -> None:
        stated = compiled(problem)
        variables = self.variables = stated.variables
        if not variables.designs:
            raise ProblemError("nothing is designed: make a variable or a mean a Design, or use assess")
        if problem.cost is None:
            raise ProblemError("solve needs a cost to minimize")
        self.dimension, self.discrete, self.allowed = len(variables.designs), variables.discrete, AllowedDesigns(stated)
        self._first_equality = 1 + len(problem.constraints or ())
        self.constraint_names = (*(problem.constraints or ()), *2 * tuple(problem.equalities or ()))
        probes = self.physical(self.starts(TRIAL_DESIGNS, 0))
        self._formulas: dict[str, Formula] = {}
        self._columns: dict[str, Tensor] = {}
        self.simulated: Mapping[str, Simulated] = dict.fromkeys(stated.simulated, _unknown)
        for label, function in stated.formulas.items():
            if label in stated.simulated:
                space = variables.space(stated.inputs[stated.simulated[label].model])
            else:
                space = variables.space(bound_names(function, variables.readable))
                self._formulas[label] = Formula(function, space, label, probes)
            self._columns[label] = torch.tensor(self.discrete.with_companions(space.design_columns or [0]))
        for label, formula in self._formulas.items():
            if label != COST:
                check_margin(formula, variables, is_equality=label.startswith("equality"))
        self._calls_model = False  # for what is simulated
        self._measure_formulas()
        self.blocks = torch.zeros(self.dimension, dtype=torch.long)
        self._free: Tensor | None = None  # the columns that an optimization may move, unless all
        self._held = torch.zeros(self.dimension, dtype=DTYPE)  # what a formula gets for a column that it is not given

    def _measure_formulas(self) -> None:
        values = self.formulas(self.starts(_RANGE_DESIGNS, 0))
        self.cost_range = (float(values[:, 0].min()), float(values[:, 0].max()))
        sizes = values.abs().amax(0)
        self._rounding = ROUNDING * sizes.nan_to_num(0.0) * bool(self.discrete)  # an entry cannot make up for it
        self._sizes = torch.cat([sizes[1:], sizes[self._first_equality :]])  # by constraint; NaN if it is simulated

    def within(self, variables: Variables) -> DesignProblem:
        """In the unit box of the same variables with other bounds."""
        other = copy.copy(self)
        other.variables, other.allowed = variables, self.allowed.within(variables)
        other.simulated = dict.fromkeys(self.simulated, _unknown)
        other._measure_formulas()
        return other.reading(self.simulated, self._calls_model)

    def split(self, coupled: Iterable[Sequence[int]]) -> DesignProblem:
        """With its independent `blocks`, where each list of `coupled` has design variables that a margin joins."""
        if self.discrete:
            return self
        joined = [own.tolist() for label, own in self._columns.items() if label != COST or label in self.simulated]
        other = copy.copy(self)
        other.blocks = independent_blocks(self._additive_cost, [*coupled, *joined], self.dimension)
        return other

    def holding(self, unit: Tensor, is_free: Tensor) -> DesignProblem:
        """For optimizing some whole blocks, `is_free` (dimension,). The others stay at `unit`, which they allow."""
        other = copy.copy(self)
        other._free, other._held = is_free.nonzero()[:, 0], unit
        other._columns = {label: own[is_free[own]] for label, own in self._columns.items()}
        if not len(other._columns[COST]):  # its value is still wanted
            other._columns[COST] = self._columns[COST]
        return other

    def _additive_cost(self, unit: Tensor) -> Tensor:
        """A simulated cost joins all that it reads, and so is left out."""
        if COST in self.simulated:
            return unit.new_zeros(len(unit))
        return self._formulas[COST](self.physical(unit), strict=False)

    def reading(self, simulated: Mapping[str, Simulated], calls_model: bool = False) -> DesignProblem:
        """If `simulated` calls the true model, the nearest allowed designs stand in for those that are not."""
        if calls_model and not self.allowed.exist:
            return self
        other = copy.copy(self)
        other.simulated, other._calls_model = simulated, calls_model
        if COST in simulated:
            starts = self.allowed_starts(_SIMULATED_DESIGNS, 0) if calls_model else self.starts(_SIMULATED_DESIGNS, 0)
            costs = other.costs(starts)[0]
            if not len(costs := costs[costs.isfinite()]):
                raise ModelError(f"the model of the cost failed at all of {_SIMULATED_DESIGNS} designs")
            other.cost_range = (float(costs.min()), float(costs.max()))
        return other

    def starts(self, count: int, seed: int) -> Tensor:
        return self.variables.starts(count, seed)

    def allowed_starts(self, count: int, seed: int) -> Tensor:
        """The allowed design nearest to the user's start, then scattered ones."""
        first, others = self.starts(count, seed).tensor_split([1])
        return torch.cat(
            [self.allowed.nearest(first), self.allowed.replaced(others, list(range(self.dimension)), seed)]
        )

    def scattered(self, count: int, seed: int) -> Tensor:
        return self.variables.scattered(count, seed)

    def physical(self, unit: Tensor) -> Tensor:
        return self.variables.from_unit(unit)

    def named(self, unit: Tensor) -> dict[str, float]:
        return dict(zip(self.variables.designs, self.physical(unit).tolist(), strict=True))

    def unit_of(self, design: Mapping[str, float]) -> Tensor:
        return self.variables.to_unit(tensor([design[name] for name in self.variables.designs]))

    def _simulated(self, label: str, unit: Tensor) -> Tensor:
        return self.simulated[label](self.physical(self.allowed.nearest(unit) if self._calls_model else unit))

    def _value(self, label: str, unit: Tensor) -> Tensor:
        if label in self.simulated:
            return self._simulated(label, unit)[:, 0]
        return self._formulas[label](self.physical(unit))

    def formulas(self, unit: Tensor) -> Tensor:
        """The cost, the constraints, then the size of each equality's miss: (b, dimension) -> (b, formulas)."""
        values = torch.stack([self._value(label, unit) for label in self._columns], -1)
        values[:, self._first_equality :].abs_()
        return values

    def cost(self, unit: Tensor) -> float:
        return float(self._value(COST, unit[None]))

    def costs(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """(b, dimension) -> the costs (b,) and their standard errors."""
        if COST in self.simulated:
            return self._simulated(COST, unit).unbind(-1)  # type: ignore[return-value]
        return self._value(COST, unit), unit.new_zeros(len(unit))

    def cost_scale(self, unit: Tensor) -> float:
        """What a relative change in cost refers to. Near a cost of zero, a share of its range stands in.

        That is its range over designs of about this one's size, since generous bounds would make any cost negligible.
        """
        (lowest, highest), cost = self.cost_range, abs(self.cost(unit))
        if not (least := _LEAST_COST * (highest - lowest)) > cost:
            return cost
        sizes = self.physical(unit).abs() / (self.variables.upper - self.variables.lower)
        if sizes.max() < _NEAR_ZERO and cost <= _NEAR_ZERO * least:
            return least
        lower, upper = (unit - _NEARBY * sizes).clamp(min=0), (unit + _NEARBY * sizes).clamp(max=1)
        nearby = torch.lerp(
            lower, upper, self.starts(_SIMULATED_DESIGNS if COST in self.simulated else _RANGE_DESIGNS, 0)
        )
        if COST in self.simulated:
            costs = self.costs(nearby)[0]
        else:
            costs = self._formulas[COST](self.physical(nearby), strict=False)
        if not len(costs := costs[costs.isfinite()]):
            return least
        return max(cost, min(least, _LEAST_COST * float(costs.max() - costs.min())))

    def _differentiable(self, unit: Tensor, optimism: Tensor | None = None) -> list[Tensor]:
        """The cost and the constraints, (b,) each. Differences span only the design variables that each one reads.

        What is simulated is granted `optimism` (b,) standard errors. Without any, a constraint keeps clear by two.
        """

        def of_columns(label: str, values: Tensor) -> Tensor:
            design = self.physical(self._held.repeat(len(values), 1).index_copy_(1, self._columns[label], values))
            if label in self.simulated:
                return self.simulated[label](design)
            return self._formulas[label](design, strict=False)[:, None]  # the line search backs off a singular bound

        values, granted = [], unit.new_zeros(len(unit)) if optimism is None else optimism
        for label, columns in self._columns.items():
            if not len(columns):
                values.append(unit.new_zeros(len(unit)))
                continue
            is_simulated = label in self.simulated
            if is_simulated and self._calls_model and self.allowed:
                found = self.allowed.differenced(partial(self._simulated, label), unit, MODEL_STEP)
            else:
                step = MODEL_STEP if is_simulated else FORMULA_STEP
                found = differenced(partial(of_columns, label), unit[:, columns], step)
            values.append(found[:, 0])
            if is_simulated:
                values[-1] = values[-1] + found[:, 1] * (
                    -granted if label == COST else granted.where(granted > 0, -_CAUTION)
                )
        if not self.discrete:
            return values + [-value for value in values[self._first_equality :]]
        pairs = list(zip(values, self._rounding, strict=True))
        return [
            values[0],
            *(v + room for v, room in pairs[1:]),
            *(room - v for v, room in pairs[self._first_equality :]),
        ]

    def closure(self, margins: Closure, optimism: Tensor | None = None) -> Closure:
        """The cost, `margins`, then the constraints. `optimism` is by row."""

        def closure(unit: Tensor, rows: Tensor) -> Sequence[Tensor]:
            cost, *constraints = self._differentiable(unit, None if optimism is None else optimism[rows])
            return [cost, *margins(unit, rows), *constraints]

        return closure

    def minimize(self, margins: Closure, starts: Tensor, *bounds: Tensor, **settings: Any) -> Solutions:
        """Least cost with `margins` >= 0, from each start, whose entries stay."""
        return self.minimize_closure(self.closure(margins), starts, *bounds, **settings)

    def minimize_closure(self, closure: Closure, starts: Tensor, *bounds: Tensor, **settings: Any) -> Solutions:
        """It is evaluated only at allowed designs. A start that is not allowed gives way to the nearest that is."""
        starts = self.allowed.nearest(self.discrete.snapped(starts))
        return self._minimized(closure, starts, *bounds, projection=self.projection, **settings)

    @property
    def projection(self) -> Projection | None:
        """For an optimizer, onto the cheap constraints."""
        if not self.allowed:
            return None
        return lambda points, rows, lower, upper: self.allowed.projected(points, lower, upper)

    def _minimized(self, closure: Closure, starts: Tensor, *bounds: Tensor, **settings: Any) -> Solutions:
        if self._free is not None:
            return minimize_over(closure, self._free, starts, *bounds, blocks=self.blocks[self._free], **settings)
        blocks = None if self.discrete else self.blocks
        return with_entries_held(closure, self.discrete, starts, *bounds, blocks=blocks, **settings)

    def _linearized(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """The cost and the constraints (1 + c,), and their gradients in the continuous variables."""
        with torch.enable_grad():
            outputs = self._differentiable(point := unit[None].clone().requires_grad_())
            own = torch.cat([torch.autograd.grad(output, point, retain_graph=True)[0] for output in outputs])
        return torch.cat(outputs).detach(), own * ~self.discrete.listed

    def cost_gradient(self, unit: Tensor) -> Tensor:
        return self._linearized(unit)[1][0]

    def in_doubt(self, unit: Tensor, negligible: float) -> list[str]:
        """Of what is simulated, that whose error at this design may be worth a `negligible` cost."""
        if not self.simulated:
            return []
        lengths, labels = self._linearized(unit)[1].norm(dim=-1), []
        for place, label in enumerate(self._columns):
            if label in self.simulated:
                value, error = self.simulated[label](self.physical(unit[None]))[0]
                is_dear = error * lengths[0] >= negligible * lengths[place] and value < (_CAUTION + 1) * error
                labels += [label] * bool(error > negligible if label == COST else is_dear)
        return labels

    def prices(self, unit: Tensor, gradients: Tensor, active: Tensor) -> tuple[Tensor, float]:
        """The Lagrange multipliers (m,) of further constraints with `gradients` (m, dimension), where `active`.

        Also the share of the cost's gradient that they, the bounds and the deterministic constraints leave
        unexplained, which is zero at an optimum.
        """
        values, own = self._linearized(unit)
        identity, lengths = torch.eye(self.dimension, dtype=DTYPE), own.norm(dim=-1)
        normals = torch.cat([gradients.nan_to_num(0, 0, 0) * ~self.discrete.listed, own[1:], identity, -identity])
        holds = torch.cat([active, values[1:] <= _TOUCHING * lengths[1:], unit <= _TOUCHING, unit >= 1 - _TOUCHING])
        sizes = normals.norm(dim=-1).clamp(min=TINY)
        weights, residual = nnls((normals * holds[:, None] / sizes[:, None]).T.numpy(), own[0].numpy())
        lowest, highest = self.cost_range
        weights[weights < _LEAST_PRICE * float(lengths[0])] = 0
        return (tensor(weights) / sizes)[: len(active)], residual / max(
            float(lengths[0]), _LEAST_COST * (highest - lowest), TINY
        )

    def _constraints_hold(self, unit: Tensor, tolerance: float = FEASIBLE_DISTANCE, each: bool = False) -> Tensor:
        """(b, dimension) -> (b, constraints), to within a distance in the unit box.

        Unless `each` is wanted, a design that breaks one by far is not told apart any further.
        """
        if not self.constraint_names:
            return unit[:, :0] > 0
        with torch.no_grad():
            values = torch.stack(self._differentiable(unit)[1:], -1)
        holds, is_far = values >= 0, (values < -_STEEPEST * tolerance * self._sizes).any(-1) & (not each)
        if len(doubted := (~holds.all(-1) & ~is_far).nonzero()[:, 0]):  # only those need a gradient, for their distance
            found = self._minimized(self.closure(lambda x, rows: []), unit[doubted], iterations=0)
            holds[doubted] = found.distance >= -tolerance
        return holds

    def allows(self, unit: Tensor, tolerance: float = FEASIBLE_DISTANCE) -> Tensor:
        """Whether each design (b, dimension) meets the deterministic constraints."""
        return self._constraints_hold(unit, tolerance).all(-1)

    def chances(self, unit: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        """`allows`; and the chance (b,) that it should, which differs where a constraint is simulated."""
        holds = self._constraints_hold(unit, tolerance)
        chances = torch.nn.functional.pad(holds.to(DTYPE), (1, 0), value=1.0)
        for place, label in enumerate(self._columns):
            if label in self.simulated and label != COST:
                value, error = self.simulated[label](self.physical(unit)).unbind(-1)
                chances[:, place] = chances[:, place].maximum(normal_cdf(value / (error + TINY)))
        return holds.all(-1), chances.amin(-1)

    def broken_constraints(self, unit: Tensor) -> list[str]:
        holds = self._constraints_hold(unit[None], each=True)[0].tolist()
        return [name for name, held in zip(self.constraint_names, holds, strict=True) if not held]


def _unknown(designs: Tensor) -> Tensor:
    return designs.new_full((len(designs), 2), torch.nan)
