"""Minimization where some variables are picked from lists. No point between two entries is ever evaluated."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from bayes_tsm.numerics import TINY, tensor
from bayes_tsm.optim.minimize import Solutions, minimize, minimize_over
from bayes_tsm.optim.sqp import QUICK, Closure
from bayes_tsm.variables.discrete import Discrete

# Combinations that are all tried, in a quick search and in a thorough one.
_ENUMERATED, _ENUMERATED_MIXED = (1024, 10_000), (24, 256)  # the second where each needs an optimization of its own
_POLISH = {"tolerance": 1e-4, "iterations": 12, "lengths": QUICK}
_SLACK = 2e-4  # in the unit box; what that leaves of a violation
_ROUNDS, _NEAREST = (2, 8), (13, 31)  # of the separable model, and its entries of each list; likewise
_OFFSETS = (0.0, *(side * 0.3 / 2**k for k in range(7) for side in (1, -1)))  # of a continuous variable, likewise
_LARGEST_EFFECT = 1e3  # typical effects; more would only cost the solver digits
_ELASTIC = 1e3  # typical steps in the objective, for a typical violation; so that there always is a solution
_PENALTIES = (_ELASTIC, 3.0, 1.5, 0.75)  # likewise; a multiplier is about 1 in these units
_STEPS_PER_VARIABLE, _LEAST_GAIN = 4, 1e-9  # of the exchanges; and in typical steps of the objective
_PAIRED = 100  # changes, the smallest in the objective, that are tried two by two


def with_entries_held(
    closure: Closure, discrete: Discrete, starts: Tensor, *bounds: Tensor, **settings: Any
) -> Solutions:
    """As `minimize`, over the continuous variables."""
    if not discrete:
        return minimize(closure, starts, *bounds, **settings)
    starts, free = discrete.snapped(starts), discrete.continuous
    if not len(free):
        objective, constraints = _values(closure, starts).tensor_split([1], -1)
        distance = torch.where(constraints >= 0, torch.inf, -torch.inf).to(constraints)
        return Solutions(starts, objective[:, 0], constraints, distance, torch.zeros_like(distance), starts[:, 0] >= 0)
    return minimize_over(closure, free, starts, *bounds, **settings)


def is_enumerated(discrete: Discrete, thorough: bool) -> bool:
    return discrete.combinations <= (_ENUMERATED_MIXED if len(discrete.continuous) else _ENUMERATED)[thorough]


def over_entries(closure: Closure, discrete: Discrete, start: Tensor, thorough: bool) -> Solutions:
    """All designs that were tried from `start` (n,), best first. The closure must not depend on its rows.

    Few combinations are all tried. Among many, the effect of every single change is measured, the effects are taken
    to add up, and exchanges of one or two entries find the best design of that model. It is then built anew there,
    and allows fewer changes at once each time that it has misled.
    """
    if is_enumerated(discrete, thorough):
        return ranked(with_entries_held(closure, discrete, discrete.all_from(start), **_POLISH))
    tried = with_entries_held(closure, discrete, start[None], **_POLISH)
    anchor, changes, anchors = tried.x[0], len(discrete.options), list[Tensor]()
    for _ in range(_ROUNDS[thorough]):
        anchors.append(discrete.entries(anchor))
        model, best = _SeparableModel(closure, discrete, anchor, _NEAREST[thorough]), tried.x[0]
        starts = torch.cat([model.optima(changes), model.best_moves()])
        found = with_entries_held(closure, discrete, starts, **_POLISH)
        tried = ranked(Solutions.joined([tried, found]))
        if tried.x[0].equal(best):
            changes = (changes + 1) // 2
        fresh = (x for x in (found.x[0], tried.x[0]) if not any(map(discrete.entries(x).equal, anchors)))
        if (following := next(fresh, None)) is None:
            break
        anchor = following
    return tried


def ranked(solutions: Solutions) -> Solutions:
    """The feasible ones by their objective, then the others by their violation."""
    order = solutions.objective.nan_to_num(nan=torch.inf).argsort(stable=True)
    return solutions[order[violation(solutions)[order].argsort(stable=True)]]


def violation(solutions: Solutions) -> Tensor:
    """(b,), in the constraints' own units."""
    misses = torch.where(solutions.distance >= -_SLACK, 0.0, -solutions.constraints).nan_to_num(nan=torch.inf)
    return misses.sum(-1).where(solutions.objective.isfinite(), torch.inf)


def _values(closure: Closure, x: Tensor) -> Tensor:
    with torch.no_grad():
        return torch.stack(list(closure(x, torch.arange(len(x)))), -1)


class _SeparableModel:
    """f(x) = f(anchor) + the sum of what each variable's change does by itself."""

    def __init__(self, closure: Closure, discrete: Discrete, anchor: Tensor, nearest: int) -> None:
        self._discrete, self._anchor, free = discrete, anchor, discrete.continuous
        moves, varied = discrete.moves_from(anchor, nearest)
        steps = (tensor(_OFFSETS)[:, None] * torch.eye(len(anchor))[free][:, None]).flatten(0, 1)
        slid = len(discrete.options) + torch.arange(len(free)).repeat_interleave(len(_OFFSETS))
        designs = torch.cat([moves, (anchor + steps).clamp(0, 1)])
        values = _values(closure, torch.cat([anchor[None], designs]))
        usable = values[1:].isfinite().all(-1) | (designs == anchor).all(-1)
        self._designs, self._varied, values = (
            designs[usable],
            torch.cat([varied, slid])[usable],
            values.nan_to_num(0, 0, 0),
        )
        effects = (values[1:] - values[0])[usable]
        typical = effects.abs().where(effects != 0, torch.nan).nanmedian(0).values
        scale = typical.nan_to_num(0.0).maximum(values[0].abs() / _LARGEST_EFFECT).clamp(min=TINY)
        self._base, self._effects = values[0] / scale, (effects / scale).clamp(-_LARGEST_EFFECT, _LARGEST_EFFECT)
        self._is_entry = self._varied < len(discrete.options)

    def best_moves(self) -> Tensor:
        """Single changes of entry, which are known exactly: for each list the best cheaper and the best dearer one."""
        merit, rows = _merit(self._base + self._effects), []
        for place in range(len(self._discrete.options)):
            for side in (self._effects[:, 0] < 0, self._effects[:, 0] > 0):
                if len(own := ((self._varied == place) & side).nonzero()[:, 0]):
                    rows.append(int(own[merit[own].argmin()]))
        return self._designs[rows]

    def optima(self, changes: int) -> Tensor:
        """(b, n), best first, with at most so many entries changed.

        A mild penalty lets the exchanges cut across infeasible designs, before the full one brings them back.
        """
        is_changed = (self._designs != self._anchor).any(-1)
        start = torch.zeros(int(self._varied.max()) + 1, dtype=torch.long)
        start[self._varied[~is_changed]] = (~is_changed).nonzero()[:, 0]
        effects = torch.cat([self._effects, -_ELASTIC * (is_changed & self._is_entry)[:, None].to(self._effects)], -1)
        base = torch.cat([self._base, self._base.new_tensor([_ELASTIC * changes])])
        ends = [
            self._exchanged(base, effects, self._exchanged(base, effects, start, mild), _ELASTIC) for mild in _PENALTIES
        ]
        picked = torch.stack(ends).unique(dim=0)
        picked = picked[_merit(base + effects[picked].sum(1)).argsort(stable=True)]
        return self._discrete.snapped(self._anchor + (self._designs[picked] - self._anchor).sum(1))

    def _exchanged(self, base: Tensor, effects: Tensor, picked: Tensor, penalty: float) -> Tensor:
        """After the best single change, or else the best pair, for as long as any helps."""
        for _ in range(_STEPS_PER_VARIABLE * len(picked)):
            now, steps = base + effects[picked].sum(0), effects - effects[picked[self._varied]]
            to_beat, (merit, rows) = (
                _merit(now, penalty) - _LEAST_GAIN,
                _merit(now + steps, penalty).min(0, keepdim=True),
            )
            if not merit < to_beat:
                near = steps[:, 0].abs().argsort()[:_PAIRED]
                pairs = _merit(now + steps[near, None] + steps[near], penalty)
                pairs = pairs.where(self._varied[near, None] != self._varied[near], torch.inf)
                merit, rows = pairs.min(), near[list(divmod(int(pairs.argmin()), len(near)))]
            if not merit < to_beat:
                break
            picked = picked.index_put((self._varied[rows],), rows)
        return picked


def _merit(values: Tensor, penalty: float = _ELASTIC) -> Tensor:
    """(..., 1 + c) -> (...)."""
    return values[..., 0] - penalty * values[..., 1:].clamp(max=0).sum(-1)
