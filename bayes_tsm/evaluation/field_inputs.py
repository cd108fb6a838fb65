"""Between the variables that a model reads and what it is given: a field's terms become its values."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from bayes_tsm.evaluation.layout import Layout
from bayes_tsm.numerics import Array, tensor
from bayes_tsm.variables.field import Expansion, Rest
from bayes_tsm.variables.stated import StatedVariables

_ROUNDING = 1e-8  # of a field's largest value, and in a term; what a trip there and back may lose

_GOLDEN, _MIXERS = 0x9E3779B97F4A7C15, ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))  # of SplitMix64

RestOf = Callable[[str, Expansion, Tensor], Rest]
"""A field's name, the field and its terms z (n, terms) -> what its dropped terms add in those n calls."""


def drawn_rest(name: str, field: Expansion, z: Tensor) -> Rest:
    """Independent draws that each row of z fixes, and none where it is all zero.

    A point of standard normal space so keeps its field at every design and in a resumed run, and the means stay the
    means. The generator is SplitMix64 (Steele, Lea and Flood, 2014), since NumPy's cannot be seeded row by row.
    """
    bits = np.ascontiguousarray(z.numpy()).view(np.uint64)
    seeds = _mixed(bits + np.arange(bits.shape[1], dtype=np.uint64)).sum(-1, dtype=np.uint64)

    def normal(count: int) -> Tensor:
        words = _mixed(seeds[:, None] + np.arange(1, count + 1, dtype=np.uint64) * np.uint64(_GOLDEN))
        return torch.special.ndtri(tensor(((words >> np.uint64(12)) + 0.5) / 2**52)) * z.any(-1, keepdim=True)

    return field.rest(normal)


def _mixed(words: np.ndarray) -> np.ndarray:
    for shift, factor in _MIXERS:
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words ^ (words >> np.uint64(31))


class FieldInputs:
    """For the columns `names` of `variables`. Points hold the plain ones, each designed level, and then the fields.

    A journal so keeps what the model really got, and stays true if the field is later stated otherwise.
    """

    def __init__(self, variables: StatedVariables, names: Sequence[str]) -> None:
        self._names = list(names)
        self._fields = {name: field for name, field in variables.fields.items() if name in names}
        self._levels = {name: f"{name} (mean)" for name in self._fields if name in variables.designs}
        self._plain = [name for name in names if name not in variables.with_terms(self._fields)]
        self.unread = tuple(self._levels.values())
        sizes: dict[str, int | None] = dict.fromkeys((*self._plain, *self.unread))
        sizes |= {name: field.modes.shape[1] for name, field in self._fields.items()}
        self.layout = Layout(tuple(sizes), sizes)

    def _columns(self, values: Tensor, names: Sequence[str]) -> Tensor:
        return values[:, [self._names.index(name) for name in names]]

    def points(self, values: Tensor, rest: RestOf | None = None) -> Array:
        """(n, len(names)) -> (n, layout.width). With `rest`, the fields include terms that they drop."""
        if not self._fields:
            return values.numpy()
        fields = []
        for name, field in self._fields.items():
            level, z = self._columns(values, [name])[:, 0], self._columns(values, field.terms)
            fields.append(field.values(level, z, rest(name, field, z) if rest and field.is_truncated else None))
        return torch.cat([self._columns(values, (*self._plain, *self._levels)), *fields], -1).numpy()

    def values(self, points: Array) -> tuple[Array, np.ndarray]:
        """The inverse, and whether each point's fields are spanned by their terms."""
        parts, spanned = {n: tensor(part) for n, part in self.layout.split(points).items()}, np.ones(len(points), bool)
        for name, field in self._fields.items():
            given = parts[name]
            level = parts[self._levels[name]] if name in self._levels else given.new_full([len(given)], field.level)  # type: ignore[arg-type]
            z = field.coordinates(level, given)
            spanned &= ((field.values(level, z) - given).abs().amax(-1) <= _ROUNDING * given.abs().amax(-1)).numpy()
            parts |= {name: level} | dict(zip(field.terms, z.where(z.abs() > _ROUNDING, 0.0).T, strict=True))
        return torch.stack([parts[name] for name in self._names], -1).numpy(), spanned
