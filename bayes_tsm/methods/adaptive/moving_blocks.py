"""Where a design falls into independent blocks, a round refines only those that it has a reason to move."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from bayes_tsm.methods.adaptive.state import AdaptiveState, Refined

Item = TypeVar("Item")


@dataclass(frozen=True)
class MovingBlocks:
    """The `rows` of their limit states, and `is_free` (n_design,) for their design variables."""

    rows: list[int]
    is_free: Tensor

    @classmethod
    def of(cls, state: AdaptiveState, start: Tensor, tolerance: float) -> MovingBlocks | None:
        """Those with new calls, or with an index off its aim. None, unless that is some of them but not all."""
        last, context, margins = state.refined, state.context, state.learner.margins
        blocks = context.design_problem.blocks
        if last is None or not last.trial.feasible or not start.equal(last.trial.design) or not blocks.any():
            return None
        if context.goal.moves_targets or last.learner.margins is not margins:
            return None
        called = [m for m, data in state.learner.datasets.items() if len(data) != len(last.learner.datasets[m])]
        is_off = (~last.trial.at_aim(state.aim, tolerance)).tolist()
        models = [margins.models_of(event) for event in context.events]
        stirred = [*called, *(own[0] for own, off in zip(models, is_off, strict=True) if off)]
        is_free = torch.isin(blocks, blocks[[column for model in stirred for column in margins.design_columns[model]]])
        # A limit state that reads no design variable belongs to no block, and is always analysed.
        rows = [i for i, own in enumerate(models) if is_free[margins.design_columns[own[0]]].all()]
        return cls(rows, is_free) if rows and is_free.any() and not is_free.all() else None

    def restricted(self, state: AdaptiveState) -> AdaptiveState:
        """The state of the problem that has these blocks alone."""
        assert state.refined is not None
        context, search = state.context.among(self.rows, state.refined.trial.design, self.is_free), state.search
        return replace(
            state,
            context=context,
            learner=replace(state.learner, margins=context.margins),
            search=replace(search, radii=search.radii[self.rows], directions=self._picked(search.directions)),
            aim=state.aim[self.rows],
            refined=None,
        )

    def merged(self, state: AdaptiveState, part: AdaptiveState) -> AdaptiveState:
        """`state`, with what the refinement of its restricted `part` has found."""
        assert state.refined is not None
        assert part.refined is not None
        last, found = state.refined, part.refined
        search = replace(
            part.search,
            radii=state.search.radii.index_put((torch.tensor(self.rows),), part.search.radii),
            directions=self._put(state.search.directions, part.search.directions),
        )
        indices = self._put(last.indices, found.indices)
        refined = Refined(state.learner, last.trial.updated(self.rows, found.trial), indices)
        return replace(state, search=search, proposals={**state.proposals, **part.proposals}, refined=refined)

    def _picked(self, every: tuple[Item, ...]) -> tuple[Item, ...]:
        return tuple(every[row] for row in self.rows)

    def _put(self, every: tuple[Item, ...], own: tuple[Item, ...]) -> tuple[Item, ...]:
        new = dict(zip(self.rows, own, strict=True))
        return tuple(new.get(row, item) for row, item in enumerate(every))
