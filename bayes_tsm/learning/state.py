"""What has been learnt of the models at one moment."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial

import torch
from torch import Tensor

from bayes_tsm.evaluation.dataset import Dataset
from bayes_tsm.evaluation.margin_evaluator import CallCounts
from bayes_tsm.evaluation.margins import ModelMargins, ProblemMargins
from bayes_tsm.learning.arrays import LEFT_OUT, Focus, Groups
from bayes_tsm.learning.queries import Query
from bayes_tsm.learning.response_fit import ResponseFit, boundary_part
from bayes_tsm.learning.vetting import Source
from bayes_tsm.numerics import TINY
from bayes_tsm.problem.events import Gate
from bayes_tsm.reliability.margin_functions import SurrogateMarginFunctions
from bayes_tsm.reliability.parts import Part
from bayes_tsm.surrogates.base import Surrogate
from bayes_tsm.surrogates.classifier import BoundaryClassifier

_SAME_DESIGN = 0.05  # of each design range; a check or probe says as much about a design this near
SAME_SIZE = 4 / 3  # a ratio; near the foot of a wide positive range, a small share of it can double a member's size


@dataclass(frozen=True)
class Check:
    """A call that was made for `design` (n_design,), and the surrogate's `error` there in units of beta."""

    design: Tensor
    error: float


@dataclass(frozen=True)
class Errors:
    """New calls less their predictions, NaN where a call says nothing of the part, with their variances; all (n,)."""

    values: Tensor
    variances: Tensor
    noise: Tensor  # the part of the variances that no call can remove

    @classmethod
    def of_margins(cls, part: Part, x: Tensor, margins: Tensor) -> Errors:
        """A user's own model may have noise that beta does not count, which must not excuse its errors."""
        mean, variance = part.response.predict(x)
        noise = part.response.noise_variance(x) * (part.texture == "noisy")
        return cls(part.response.from_margin(margins) - mean, (variance + noise).clamp(min=TINY), noise)

    @classmethod
    def of_labels(cls, boundary: Surrogate, x: Tensor, sides: Tensor) -> Errors:
        """The least errors that put the calls on their `sides`, which are 1 or -1."""
        mean, variance = boundary.predict(x)
        return cls(sides * (-sides * mean).clamp(min=0), variance, torch.zeros_like(mean))


@dataclass(frozen=True, kw_only=True)
class LearnerState:
    """`fits` are by response: a component, or a group of an array's entries. `checks` are
    by part. There are no fits until the first design is complete.
    """

    margins: ProblemMargins
    seed: int
    budget: int
    counts: CallCounts
    datasets: Mapping[ModelMargins, Dataset]
    first_sizes: Mapping[ModelMargins, int]  # the good calls that the first design is to reach
    unvetted: Mapping[ModelMargins, list[Source]]  # earlier runs, before some have been made again
    notes: tuple[str, ...] = ()  # on those that were set aside
    set_aside: int = 0
    first_attempts: int = 0
    fits: Mapping[str, ResponseFit] = field(default_factory=dict)
    crash_regions: Mapping[ModelMargins, BoundaryClassifier] = field(default_factory=dict)
    groups: Mapping[str, Groups] = field(default_factory=dict)  # by component
    focuses: tuple[Focus, ...] = ()  # the latest few designs that calls were made for
    checks: Mapping[str, Check] = field(default_factory=dict)  # the latest
    probed: Mapping[tuple[ModelMargins, str], Tensor] = field(default_factory=dict)  # by kind, the latest design
    cleared: tuple[Tensor, ...] = ()  # designs of a front that have passed all probes
    mispredicted: frozenset[ModelMargins] = frozenset()  # those for which a call of the latest batch was news

    @property
    def calls_left(self) -> int:
        return max(self.budget - self.counts.calls, 0)

    @cached_property
    def functions(self) -> SurrogateMarginFunctions:
        names = {name: tuple(groups.members) for name, groups in self.groups.items()}
        arrays = {name: partial(_entries, self.fits, groups) for name, groups in self.groups.items()}
        return surrogate_functions(self.margins, self.fits, self.crash_regions, names, arrays)

    def responses(self, model: ModelMargins, data: Dataset) -> dict[str, tuple[str, Tensor]]:
        """Each response of the model with its component, and its margins (n,) in `data`."""
        found: dict[str, tuple[str, Tensor]] = {}
        for name, margins in zip(model.names, data.margins.T, strict=True):
            own = self.groups[name].margins(data.entries[name]) if name in self.groups else {name: margins}
            found |= {response: (name, values) for response, values in own.items()}
        return found

    def model_of(self, query: Query) -> ModelMargins:
        return self.functions.parts[query.part].model

    def chance_of_running(self, model: ModelMargins, x: Tensor) -> Tensor:
        """(b, d) -> (b,), apart from crashes by chance."""
        return self.crash_regions[model].probability(x) if model in self.crash_regions else x.new_ones(len(x))

    def errors(self, model: ModelMargins, new: Dataset) -> dict[str, Errors]:
        """Of each part of `model`, on calls that it has not seen."""
        parts, found = self.functions.parts, {}
        if model in self.crash_regions:
            found[_crash_name(model)] = Errors.of_labels(self.crash_regions[model], new.x, 1 - 2 * new.failed.double())
        for name, (_, margins) in self.responses(model, new).items():
            in_lower = self.fits[name].in_lower_regime(new.x, margins)
            upper, lower, boundary = self.fits[name].part_names
            for part, holds in ((upper, ~in_lower), (lower, in_lower)):
                if part in parts:
                    found[part] = Errors.of_margins(parts[part], new.x, margins.where(holds, torch.nan))
            if boundary in parts:
                sides = (1 - 2 * in_lower.double()).where(~new.failed, torch.nan)
                found[boundary] = Errors.of_labels(parts[boundary].response, new.x, sides)
        return found

    def is_validated(self, part: str, design: Tensor, room: float) -> bool:
        """The latest call for this part was made at about `design`, and predicted to within `room` of beta."""
        check, model = self.checks.get(part), self.functions.parts[part].model
        return check is not None and self._same(model, check.design, design) and abs(check.error) <= room

    def is_probed(self, model: ModelMargins, kind: str, design: Tensor) -> bool:
        """At about this design, or at two between which it lies."""
        if (model, kind) in self.probed and self._same(model, self.probed[model, kind], design):
            return True
        for first, second in itertools.combinations_with_replacement(self.cleared, 2):
            share = (design - first) @ (second - first) / (second - first).square().sum().clamp(min=TINY)
            if self._same(model, torch.lerp(first, second, share.clamp(0, 1)), design):
                return True
        return False

    def _same(self, model: ModelMargins, first: Tensor, second: Tensor) -> bool:
        """Whether two designs are about one, to the limit states that `model` serves."""
        variables, columns = self.margins.variables, self.margins.design_columns[model]
        least, most = variables.from_unit(torch.stack([first, second])).aminmax(dim=0)
        is_resized = (variables.lower > 0) & (most > SAME_SIZE * least)
        return bool((((first - second).abs() <= _SAME_DESIGN) & ~is_resized)[columns].all())


def surrogate_functions(
    margins: ProblemMargins,
    fits: Mapping[str, ResponseFit],
    crash_regions: Mapping[ModelMargins, BoundaryClassifier],
    groups: Mapping[str, tuple[str, ...]],
    arrays: Mapping[str, Callable[[Tensor], Tensor]] | None = None,
) -> SurrogateMarginFunctions:
    """`groups` has the responses of each array."""
    parts = {_crash_name(m): boundary_part(m, region, _crash_name(m)) for m, region in crash_regions.items()}
    for fit in fits.values():
        parts |= fit.parts
    trees: dict[str, Gate | str] = {}
    for name, model in margins.model_of.items():
        members = [fits[response].tree for response in groups.get(name, (name,))]
        members += [_crash_name(model)] * (model in crash_regions)
        trees[name] = Gate(True, tuple(members)) if len(members) > 1 else members[0]
    left_out = {event.name: LEFT_OUT for event in margins.events if groups.keys() & set(event.components)}
    return SurrogateMarginFunctions(margins, parts, trees, arrays, left_out)


def _entries(fits: Mapping[str, ResponseFit], groups: Groups, x: Tensor) -> Tensor:
    """No method of the state, or a cycle of references would keep each round's fits in memory."""
    return groups.predicted(x, {name: fits[name].believed_margins(x) for name in groups.members})


def _crash_name(model: ModelMargins) -> str:
    return f"{model.names[0]} (crashes)"
