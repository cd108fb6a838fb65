"""The designs at which a model may be called: those that the bounds, the choices and the cheap constraints allow."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from bayes_tsm.binding import bound_names
from bayes_tsm.numerics import DTYPE, child_seed, sobol
from bayes_tsm.optim.differences import FORMULA_STEP, BlackBox, differenced
from bayes_tsm.optim.entries import is_enumerated, over_entries
from bayes_tsm.optim.projection import project
from bayes_tsm.problem.compiled import COST, CompiledProblem
from bayes_tsm.problem.formula import TRIAL_DESIGNS, Formula
from bayes_tsm.variables.variables import Variables

ROUNDING = 1e-12  # of the terms of a constraint
_FAR = 1e6  # times the rounding at the trial designs; it leaves room for steeper places between them
_LEAST_SIZE = 1e-3  # of its range; stands in for the size of a variable near zero
_SCATTERED = 1024  # designs among which allowed ones are looked for
_PROJECTED = 64  # of them are projected onto the constraints, if fewer than this are allowed as they are
_ENTRY_SEARCHES = 8  # starts of a search over entries, if none of those is allowed either


class AllowedDesigns:
    """It is false if there are no cheap constraints. Designs are (b, n_design), in the unit box of `variables`.

    A design that is allowed is always handed back as it is.
    """

    def __init__(self, problem: CompiledProblem) -> None:
        self._problem, self.variables = problem, problem.variables
        self._labels = [label for label in problem.formulas if label != COST and label not in problem.simulated]
        self._is_equality = torch.tensor([label.startswith("equality") for label in self._labels], dtype=torch.bool)

    def __bool__(self) -> bool:
        return bool(self._labels)

    def within(self, variables: Variables) -> AllowedDesigns:
        """In the unit box of the same variables with other bounds."""
        other = copy.copy(self)
        other.variables = variables
        for cached in ("examples", "_far_miss"):
            vars(other).pop(cached, None)
        return other

    @cached_property
    def _formulas(self) -> list[Formula]:
        variables, formulas = self._problem.variables, []
        probes = variables.from_unit(variables.starts(TRIAL_DESIGNS, 0))
        for label in self._labels:
            function = self._problem.formulas[label]
            formulas.append(
                Formula(function, variables.space(bound_names(function, variables.readable)), label, probes)
            )
        return formulas

    @cached_property
    def _entry_rounding(self) -> Tensor:
        """(c,). An entry cannot move to make up for rounding, so a constraint on entries alone is granted that much."""
        variables = self._problem.variables
        if not variables.discrete:
            return torch.zeros(len(self._labels), dtype=DTYPE)
        designs = variables.from_unit(variables.starts(_PROJECTED, 0))
        on_entries = torch.stack(
            [variables.discrete.listed[formula.design_columns].all() for formula in self._formulas]
        )
        return ROUNDING * self._at(designs).nan_to_num(0.0).abs().amax(0) * on_entries

    def _at(self, designs: Tensor) -> Tensor:
        return torch.stack([formula(designs, strict=False) for formula in self._formulas], -1)

    def _values(self, unit: Tensor) -> Tensor:
        """(b, c); NaN where a formula breaks down."""
        values = self._at(self.variables.from_unit(unit))
        is_rounding = values.abs() <= self._entry_rounding
        return values.masked_fill(is_rounding, 0.0)

    def _linearized(self, unit: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        variables, (batch, size) = self.variables, unit.shape
        sizes = variables.from_unit(unit).abs() / (variables.upper - variables.lower) + _LEAST_SIZE
        steps = torch.diag_embed(FORMULA_STEP * sizes.clamp(max=1) * ~variables.discrete.listed)
        ends = (unit[:, None] + torch.stack([steps, -steps])).clamp(0, 1)
        ahead, behind = self._at(variables.from_unit(ends.reshape(-1, size))).reshape(2, batch, size, -1)
        jacobian = ((ahead - behind) / (ends[0] - ends[1]).sum(-1, keepdim=True)).nan_to_num(0, 0, 0).mT
        return self._values(unit), jacobian, ROUNDING * (jacobian.abs() * sizes[:, None]).sum(-1)

    def projected(self, unit: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """Allowed designs near these, with the same entries and within the bounds; and whether each was found, (b,)."""
        unit, is_allowed = unit.detach().clone(), torch.ones(len(unit), dtype=torch.bool)
        if not self or not len(unit):
            return unit, is_allowed
        values = self._values(unit)
        is_allowed = torch.where(self._is_equality, values == 0, values >= 0).all(-1)
        if len(rows := (~is_allowed).nonzero()[:, 0]) and len(self.variables.discrete.continuous):
            bounds = (bound.expand_as(unit)[rows] for bound in (lower, upper))
            unit[rows], is_allowed[rows] = project(self._linearized, self._is_equality, unit[rows], *bounds)
        return unit, is_allowed

    def _projected_in_box(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        return self.projected(unit, torch.zeros_like(unit), torch.ones_like(unit))

    def holds(self, unit: Tensor) -> Tensor:
        """(b,): whether each design is allowed, to within rounding."""
        is_allowed = torch.ones(len(unit), dtype=torch.bool)
        if self and len(unit):
            # Rounding is judged by a Jacobian, which is too dear for the many designs that miss by far.
            is_allowed = (self._violations(unit.detach()) <= self._far_miss).all(-1)
            near = unit.detach()[is_allowed]
            is_allowed[is_allowed.clone()] = self.projected(near, near, near)[1]
        return is_allowed

    @cached_property
    def _far_miss(self) -> Tensor:
        """(c,): a violation beyond this is no rounding. It is infinite if the trial designs show no slope."""
        rounding = self._linearized(self.variables.starts(TRIAL_DESIGNS, 0))[2].amax(0)
        return (_FAR * rounding).masked_fill(rounding == 0, torch.inf)

    def broken(self, unit: Tensor) -> list[str]:
        """The labels of the constraints that one design (n_design,) misses."""
        values, _, rounding = (part[0] for part in self._linearized(unit[None]))
        is_met = torch.where(self._is_equality, -values.abs(), values) >= -rounding
        return [label for label, met in zip(self._labels, is_met.tolist(), strict=True) if not met]

    def least_broken(self) -> Tensor:
        """One design (n_design,) to show where none is allowed."""
        designs = self._projected_in_box(self.variables.starts(_PROJECTED, 0))[0]
        return designs[self._violations(designs).sum(-1).argmin()]

    def _violations(self, unit: Tensor) -> Tensor:
        values = self._values(unit)
        return torch.where(self._is_equality, values.abs(), -values).clamp(min=0).nan_to_num(nan=torch.inf)

    @property
    def exist(self) -> bool:
        return not self or len(self.examples) > 0

    @cached_property
    def examples(self) -> Tensor:
        """Allowed designs from all over the range; none if the search finds none."""
        discrete, designs = self.variables.discrete, self.variables.starts(_SCATTERED, 0)
        if discrete and is_enumerated(discrete, thorough=True):
            combinations = discrete.all_from(designs[0])
            designs = torch.cat([combinations, designs]) if len(discrete.continuous) else combinations
        found = designs[self.holds(designs)]
        if len(found) < _PROJECTED and len(discrete.continuous):
            moved, is_allowed = self._projected_in_box(designs if discrete else designs[:_PROJECTED])
            found = torch.cat([found, moved[is_allowed]])
        if not len(found) and discrete and not is_enumerated(discrete, thorough=True):
            starts = designs[self._violations(designs).sum(-1).argsort(stable=True)[:_ENTRY_SEARCHES]]
            ends = torch.cat([over_entries(self._closure, discrete, start, thorough=True).x[:1] for start in starts])
            moved, is_allowed = self._projected_in_box(ends)
            found = moved[is_allowed]
        return found

    def _closure(self, unit: Tensor, rows: Tensor) -> Sequence[Tensor]:
        """The constraints, after an objective that plays no part."""
        values = differenced(self._values, unit, FORMULA_STEP)
        return [0 * unit[:, 0], *values.unbind(-1), *(-values[:, self._is_equality]).unbind(-1)]

    def nearest(self, unit: Tensor, fallback: Tensor | None = None) -> Tensor:
        """Each design's projection. Where that fails, the allowed design `fallback`, or else the nearest example."""
        if not self:
            return unit
        moved, is_allowed = self._projected_in_box(unit)
        if is_allowed.all():
            return moved
        if fallback is not None:
            moved[~is_allowed] = fallback
        elif self.exist:
            moved[~is_allowed] = self.examples[torch.cdist(unit.detach()[~is_allowed], self.examples).argmin(-1)]
        return moved

    def has_design_within(self, lower: Tensor, upper: Tensor) -> Tensor:
        """(b,): whether an allowed design lies between each row of `lower` and of `upper`."""
        lower, upper, discrete = lower.clamp(min=0), upper.clamp(max=1), self.variables.discrete
        starts = torch.zeros_like(lower)
        if self and self.exist:
            gaps = (self.examples - self.examples.clamp(lower[:, None], upper[:, None])).square().sum(-1)
            starts = self.examples[gaps.argmin(-1)]
        starts, has_entries = discrete.within(starts.clamp(lower, upper), lower, upper)
        is_found = has_entries & (lower <= upper).all(-1)
        is_found[is_found.clone()] = self.projected(starts[is_found], lower[is_found], upper[is_found])[1]
        return is_found

    def replaced(self, unit: Tensor, columns: list[int], seed: int) -> Tensor:
        """A sample of designs for a model that reads `columns`, with new ones in place of those that are not allowed.

        A design stays if the model cannot tell it from an allowed one. The new ones are further Sobol points, since a
        projection would heap them on the boundary, where a model is often singular.
        """
        if not self:
            return unit
        is_read = torch.isin(torch.arange(unit.shape[-1]), torch.tensor(columns, dtype=torch.long))
        is_kept = self.holds(unit) | self.has_design_within(unit.where(is_read, 0.0), unit.where(is_read, 1.0))
        if is_kept.all():
            return unit
        return unit.index_put((~is_kept,), self._scattered(int((~is_kept).sum()), child_seed(seed, "allowed")))

    def _scattered(self, count: int, seed: int) -> Tensor:
        designs = self.variables.scattered(max(_SCATTERED, 2 * count), seed)
        found = designs[self.holds(designs)]
        if len(found) >= count:
            return found[:count]
        # The region is thin. Points between two projections lie inside it, or near enough to be projected again.
        first, second = self.nearest(designs[: 2 * count]).chunk(2)
        shares = sobol(count, 1, seed) / 2 * ~self.variables.discrete.listed
        return torch.cat([found, self.nearest(torch.lerp(first, second, shares))])[:count]

    def differenced(self, function: BlackBox, unit: Tensor, step: float, fallback: Tensor | None = None) -> Tensor:
        """As `differenced`, but `function` sees only allowed designs: the `nearest` stand in for the others."""
        if not self:
            return differenced(function, unit, step)
        stand_ins = self.nearest(unit, fallback)
        return differenced(function, stand_ins + (unit - unit.detach()), step, self._stepped)

    def _stepped(self, unit: Tensor, ends: Tensor) -> Tensor:
        """The allowed designs for the `ends` of difference steps from `unit`; both (b, n_design)."""
        moved, is_allowed = self._projected_in_box(unit.where(self.variables.discrete.listed, ends))
        return moved.where(is_allowed[:, None], unit)
