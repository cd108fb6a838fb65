"""Which entries of an array response are worth a surrogate of their own.

Each call gives all entries, so one can be taken up at any time without a call. A shared Kriging says which of them can
fail near the designs in question. Entries that are almost perfectly correlated, as neighbours in a mesh are, form
a group whose least margin is smooth. The other entries may each add little to the failure probability and yet add up,
so they are left out only as far as a bound on their sum allows. The rest share a Kriging of their own.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from bayes_tsm.evaluation.margins import ModelMargins
from bayes_tsm.numerics import DTYPE, HIGHEST_TARGET, TINY, normal_cdf, on_sphere, pf_of
from bayes_tsm.reliability.series_bound import increments
from bayes_tsm.surrogates.shared import LeastEntry, SharedKriging

LEFT_OUT = 0.01  # of the failure probability, for all entries without a surrogate together: 0.003 in beta at beta 3
MOST_GROUPS = 16  # each costs a fit in every round; further entries count among the minor ones
_BEYOND = 1.2  # in beta; an entry that fails only further out is not worth a fit of its own
_DOUBT = 2.0  # standard deviations that an entry's margin may lie below its prediction
_ALIKE = 0.25  # of an entry's scatter over the calls; another that differs by less may be in its group
_SAME_WAY = 0.95  # a cosine between two directions of failure
_HIDDEN = 0.4  # in beta; an entry that fails this much later than another in the same direction gets no fit


@dataclass(frozen=True)
class Focus:
    """A physical design whose failures are wanted. If it is a `candidate`, also those that are merely plausible."""

    design: Tensor
    candidate: bool


@dataclass(frozen=True)
class Groups:
    """`members` has the entries of each group, its leader first, by the name of its response.

    The group of the minor entries, if there is one, has no leader. It comes with its surrogate, in `minor`.
    """

    members: Mapping[str, Tensor]
    shared: SharedKriging
    bounded: Tensor  # the entries that `shared` predicts: those that can fail at all
    minor: Mapping[str, LeastEntry]
    has_plateau: bool  # an entry has lain on its bound in every call, and would give no warning before it fails

    @property
    def leaders(self) -> Tensor:
        return torch.stack([own[0] for name, own in self.members.items() if name not in self.minor])

    def margins(self, entries: Tensor) -> dict[str, Tensor]:
        """(n, m) -> (n,) by group."""
        return {
            name: self.minor[name].least(entries[:, own]) if name in self.minor else entries[:, own].amin(-1)
            for name, own in self.members.items()
        }

    def predicted(self, x: Tensor, least: Mapping[str, Tensor]) -> Tensor:
        """(p, m), infinite outside the groups. Within each, the worst entry has the margin `least` (p,) of its fit."""
        rough = x.new_full((len(x), int(self.bounded[-1]) + 1), torch.inf)
        rough[:, self.bounded] = self.shared.warp.inverse(self.shared.means(x))
        found = torch.full_like(rough, torch.inf)
        for name, members in self.members.items():
            found[:, members] = rough[:, members] + (least[name] - rough[:, members].amin(-1))[:, None]
        return found


@dataclass(frozen=True)
class _Outlook:
    """Of each entry at one design, to first order."""

    directions: Tensor  # (m, k), of failure
    index: Tensor  # (m,)
    can_fail: Tensor  # (m,)
    cautious_index: Tensor  # (m,), which counts the surrogate's error as further scatter

    @classmethod
    def at(cls, shared: SharedKriging, model: ModelMargins, focus: Focus, target: float) -> _Outlook:
        space, radius = model.space, max(target, 1.0)
        axes = radius * torch.eye(space.dimension, dtype=DTYPE)
        values = shared.means(space.inputs(focus.design, torch.cat([axes.new_zeros(1, len(axes)), axes, -axes])))
        centre, ahead, behind = values.split([1, len(axes), len(axes)])
        # An entry such as |force| has no slope at the centre, but falls to both sides.
        falls = (centre - ahead.minimum(behind)).maximum((ahead - behind).abs() / 2) / radius
        directions, slopes = on_sphere((falls * (behind - ahead).sign()).T, 1.0), falls.norm(dim=0) + TINY**0.5
        reach = min(max(radius, float((centre[0] / slopes).min())) + _BEYOND, HIGHEST_TARGET + _BEYOND)
        mean, std = shared.each_at_its_own(space.inputs(focus.design, reach * directions))
        index, error = reach + mean / slopes, focus.candidate * std / slopes
        cautious = (index / (1 + error**2).sqrt()).maximum(index - _DOUBT * error)
        return cls(directions, index, mean < _DOUBT * focus.candidate * std, cautious)

    def added_shares(self, target: float) -> Tensor:
        """(m,): a bound on what each entry adds to the failure probability, as a share of that.

        An array that fails more often than its target allows may be part of a parallel system, so the share is then
        of the target's probability.
        """
        reference = pf_of(min(max(float(self.index.min()), target), HIGHEST_TARGET))
        shares = normal_cdf(-self.cautious_index) / reference
        rows = shares > LEFT_OUT / (2 * len(shares))  # the others cannot add up, so their overlap does not matter
        shares[rows] = increments(self.directions[rows], self.cautious_index[rows]) / reference
        return shares

    def same_way(self, entry: int) -> Tensor:
        """(m,)."""
        return (self.directions @ self.directions[entry] > _SAME_WAY) | (not self.directions.shape[1])


def grouped(
    name: str,
    model: ModelMargins,
    x: Tensor,
    entries: Tensor,
    focuses: Sequence[Focus],
    target: float,
    old: Groups | None,
) -> Groups:
    """From the good calls x (n, d) with the margins `entries` (n, m). The last focus is the latest.

    The groups cover the entries that can fail at a focus, and each call at which any entry failed.
    """
    bounded = _able_to_fail(entries)
    shared = SharedKriging(x, entries[:, bounded], model.bounds)
    outlooks = [_Outlook.at(shared, model, focus, target) for focus in reversed(focuses)]
    cover = _Cover(shared.values, outlooks[0])
    before = torch.isin(bounded, old.leaders if old else bounded[:0])
    for outlook in outlooks:
        cover.take_those_that_can_fail(outlook, before)
    if not cover.groups:
        cover.take(int((outlooks[0].index - _HIDDEN * before).argmin()))
    cover.take_those_that_failed(before)
    led = (bounded[torch.cat([torch.tensor([leader]), rest])] for leader, rest in cover.others().items())
    members, minor = {f"{name} (entry {int(own[0])})": own for own in led}, {}
    shares = [outlook.added_shares(target) * ~cover.taken for outlook in outlooks]
    is_minor = cover.overflow | torch.stack([_beyond_allowance(own) for own in shares]).any(0)
    if is_minor.any():
        members[minor_name(name)] = bounded[is_minor]
        minor[minor_name(name)] = LeastEntry(x, entries[:, bounded[is_minor]], model.bounds)
    return Groups(members, shared, bounded, minor, len(bounded) < int(entries[0].isfinite().sum()))


def minor_name(component: str) -> str:
    return f"{component} (minor entries)"


def _able_to_fail(entries: Tensor) -> Tensor:
    """The entries that have a bound, less those that hold it exactly in every call, as at a support or at the start."""
    has_bound = entries[0].isfinite()
    is_off_bound = has_bound & (entries != 0).any(0)
    return (is_off_bound if is_off_bound.any() else has_bound).nonzero()[:, 0]


def _beyond_allowance(shares: Tensor) -> Tensor:
    """(m,): the entries that remain when the smallest `shares` (m,) are left out, as many as their sum allows."""
    rising, order = shares.sort(stable=True)
    return (rising.cumsum(0) > LEFT_OUT)[order.argsort()]


class _Cover:
    """Groups of the entries whose `values` (n, m) are given, chosen greedily."""

    def __init__(self, values: Tensor, latest: _Outlook) -> None:
        self._values, self._latest = values, latest
        self._scatter = (values - values.mean(0)).norm(dim=0) + TINY
        self.groups: dict[int, Tensor] = {}  # by leader, (m,)
        self.taken = torch.zeros(values.shape[1], dtype=torch.bool)
        self.overflow = torch.zeros_like(self.taken)  # those that were taken when no further group was allowed

    def _distances(self, entry: int) -> Tensor:
        return (self._values - self._values[:, [entry]]).norm(dim=0) / self._scatter[entry]

    def take(self, entry: int) -> None:
        members = (self._distances(entry) < _ALIKE) & self._latest.same_way(entry) & ~self.taken
        members[entry] = True
        if len(self.groups) < MOST_GROUPS:
            self.groups[entry] = members
        else:
            self.overflow = self.overflow | members
        self.taken = self.taken | members

    def take_those_that_can_fail(self, outlook: _Outlook, before: Tensor) -> None:
        """The soonest to fail first. A leader from `before` is favoured, since its fit can go on."""
        left, order = outlook.can_fail.clone(), outlook.index - _HIDDEN * before
        while (left := left & ~self.taken).any():
            entry = int(order.where(left, torch.inf).argmin())
            ahead = self.taken & outlook.same_way(entry) & (outlook.index < order[entry] - _HIDDEN)
            if ahead.any():
                left = left & ~(outlook.same_way(entry) & (order >= order[entry]) & (self._distances(entry) < _ALIKE))
                left[entry] = False
            else:
                self.take(entry)

    def take_those_that_failed(self, before: Tensor) -> None:
        failing = self._values < 0
        while (unexplained := failing[~failing[:, self.taken].any(-1)]).any():
            counts = unexplained.sum(0)
            self.take(int((counts + before * (counts > 0) * len(failing)).argmax()))

    def others(self) -> dict[int, Tensor]:
        """By leader."""
        found = {leader: members.nonzero()[:, 0] for leader, members in self.groups.items()}
        return {leader: own[own != leader] for leader, own in found.items()}
