"""Calls that hold some inputs at the same values, as those at one design do.

A linear structure is an exact polynomial of its loads at any one design. Many calls there then vouch for a trend that
merely passes through the other designs, with a term for each.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayes_tsm.numerics import Array

_MOST_LEVERAGE = 0.5  # on average; with more, the trend owes its value at a call mostly to that call
_LEAST_FREEDOM = 2.0  # degrees among the designs of a table, that a trend must leave untouched
_LEVELS = 5  # no more values are the levels of a grid, which a true polynomial may well use up


@dataclass(frozen=True)
class Designs:
    """The design of each call, `labels` (n,), and the number of calls at each, `sizes` (count,)."""

    labels: NDArray[np.intp]
    sizes: NDArray[np.intp]

    @classmethod
    def among(cls, x: Array) -> Designs:
        """Of the calls x (n, d). Held is one input, or those with the fewest values: whichever leaves the most pairs of
        a lone call and a repeat, or else the most designs.
        """
        values = (np.diff(np.sort(x, 0), axis=0) > 0).sum(0) + 1
        found, together = list[Designs](), np.zeros(len(x), dtype=int)
        for column in np.argsort(values, kind="stable")[: (values < len(x)).sum()]:
            own = cls._by(x[:, column])
            found += [own, cls._by(together * len(x) + own.labels)]
            together = found[-1].labels
        return max(
            (designs for designs in found if designs.count < len(x)),
            key=lambda designs: ((designs.sizes == 1).sum() * (len(x) - designs.count), designs.count),
            default=cls(np.arange(len(x)), np.ones(len(x), dtype=int)),
        )

    @classmethod
    def _by(cls, values: NDArray[Any]) -> Designs:
        return cls(*np.unique(values, return_inverse=True, return_counts=True)[1:])

    @property
    def count(self) -> int:
        return len(self.sizes)

    def are_interpolated(self, regressors: Array) -> bool:
        """Whether a trend with these columns (n, k) passes through the designs, so that only repeats test it.

        The leverage of a design is |Q' 1|^2 / size, with Q an orthonormal basis of the columns and 1 marking its calls.
        """
        if self.count == len(self.labels):
            return False
        sums = np.zeros((self.count, regressors.shape[1]))
        np.add.at(sums, self.labels, np.linalg.qr(regressors)[0])
        leverages = np.square(sums).sum(-1) / self.sizes
        if (lone := self.sizes == 1).any():
            return bool(leverages[lone].mean() > _MOST_LEVERAGE)
        return self.count > _LEVELS and bool((1 - leverages).sum() < _LEAST_FREEDOM)
