"""The part of a design that is picked from lists."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from bayes_tsm.errors import ProblemError
from bayes_tsm.numerics import tensor
from bayes_tsm.variables.choice import Catalogue, Listed, Property
from bayes_tsm.variables.design import Design


@dataclass(frozen=True)
class Options:
    """A `Choice` or a catalogue: e entries for p `columns` of the design. A `Choice` has no `labels`."""

    name: str
    columns: Tensor  # (p,)
    values: Tensor  # (e, p)
    unit: Tensor  # (e, p), in the unit box
    labels: tuple[str, ...] | None

    def nearest(self, unit: Tensor) -> Tensor:
        """(..., n_design) -> (...): the entry."""
        return (unit.detach()[..., None, self.columns] - self.unit).square().sum(-1).argmin(-1)


class Discrete:
    """Among `designs`. It is false if all are continuous. Designs are (..., n_design), in the unit box."""

    def __init__(self, designs: Mapping[str, Design]) -> None:
        members: dict[object, dict[str, Listed]] = {}
        for name, design in designs.items():
            if isinstance(design, Property):
                members.setdefault((design.catalogue.name or design.catalogue,), {})[name] = design
            elif isinstance(design, Listed):
                members[name] = {name: design}
        self.options = [_options(own, list(designs)) for own in members.values()]
        self.listed = torch.tensor([isinstance(design, Listed) for design in designs.values()], dtype=torch.bool)
        self.continuous = (~self.listed).nonzero()[:, 0]
        self.combinations = math.prod(len(options.unit) for options in self.options)

    def __bool__(self) -> bool:
        return bool(self.options)

    def with_companions(self, columns: list[int]) -> list[int]:
        """And the other properties of their catalogues, without which the entry cannot be told."""
        groups = (options.columns.tolist() for options in self.options)
        return sorted({*columns, *(column for group in groups if set(group) & set(columns) for column in group)})

    def entries(self, unit: Tensor) -> Tensor:
        """(..., len(options)): the nearest entry of each."""
        return torch.stack([options.nearest(unit) for options in self.options], -1)

    def with_entries(self, unit: Tensor, entries: Tensor) -> Tensor:
        """`unit` and `entries` (..., len(options)) broadcast."""
        unit = unit.expand(*torch.broadcast_tensors(unit[..., :1], entries[..., :1])[0].shape[:-1], -1).clone()
        for options, entry in zip(self.options, entries.unbind(-1), strict=True):
            unit[..., options.columns] = options.unit[entry]
        return unit

    def snapped(self, unit: Tensor) -> Tensor:
        return self.with_entries(unit, self.entries(unit)) if self else unit

    def within(self, unit: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """Designs (b, n_design) with their nearest entries between those bounds; and whether each has some, (b,)."""
        unit, has_entries = unit.clone(), torch.ones(len(unit), dtype=torch.bool)
        for options in self.options:
            low, high, own = (part[:, None, options.columns] for part in (lower, upper, unit))
            is_inside = ((options.unit >= low) & (options.unit <= high)).all(-1)
            distances = (own - options.unit).square().sum(-1).where(is_inside, torch.inf)
            unit[:, options.columns] = options.unit[distances.argmin(-1)]
            has_entries &= is_inside.any(-1)
        return unit, has_entries

    def spread(self, unit: Tensor) -> Tensor:
        """From uniform points to designs in which each entry is as likely as any other."""
        if not self:
            return unit
        ranks = [(unit[..., o.columns].sum(-1) % 1 * len(o.unit)).long() for o in self.options]
        return self.with_entries(unit, torch.stack(ranks, -1))

    def exact(self, unit: Tensor, physical: Tensor) -> Tensor:
        """`physical` with the very numbers of the entries nearest to `unit`."""
        physical = physical.clone()
        for options in self.options:
            physical[..., options.columns] = options.values[options.nearest(unit)]
        return physical

    def all_from(self, unit: Tensor) -> Tensor:
        """(n_design,) -> (combinations, n_design)."""
        entries = torch.cartesian_prod(*(torch.arange(len(options.unit)) for options in self.options))
        return self.with_entries(unit, entries.reshape(self.combinations, -1))

    def moves_from(self, unit: Tensor, most: int | None = None) -> tuple[Tensor, Tensor]:
        """The designs (b, n_design) that differ from `unit` in at most one entry; and which options each varies.

        Of each list, the `most` nearest entries are taken.
        """
        nearest = [(unit[o.columns] - o.unit).norm(dim=-1).argsort(stable=True)[:most] for o in self.options]
        varied = torch.arange(len(nearest)).repeat_interleave(torch.tensor(list(map(len, nearest))))
        entries = self.entries(unit).repeat(len(varied), 1)
        entries[torch.arange(len(varied)), varied] = torch.cat(nearest)
        return self.with_entries(unit, entries), varied

    def labels(self, unit: Tensor) -> dict[str, str]:
        """By catalogue."""
        return {o.name: o.labels[int(o.nearest(unit))] for o in self.options if o.labels is not None}


def _options(members: Mapping[str, Listed], order: list[str]) -> Options:
    (name, first), *_ = members.items()
    catalogues: list[Catalogue] = [member.catalogue for member in members.values() if isinstance(member, Property)]
    if any(other.labels != catalogues[0].labels for other in catalogues):
        raise ProblemError(f"two different catalogues have the name {catalogues[0].name!r}")
    if len(set(map(id, catalogues))) > 1 and len({repr(member) for member in members.values()}) < len(members):
        raise ProblemError(
            f"two catalogues have the name {catalogues[0].name!r}. Give each member's its own name, or use one "
            "catalogue for members that are to be alike"
        )
    values = tensor([member.values for member in members.values()]).T
    lower, upper = tensor([[member.lower, member.upper] for member in members.values()]).T
    return Options(
        name=(first.catalogue.name or name) if isinstance(first, Property) else name,
        columns=torch.tensor([order.index(member) for member in members]),
        values=values,
        unit=(values - lower) / (upper - lower),
        labels=catalogues[0].labels if catalogues else None,
    )
