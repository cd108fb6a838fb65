"""The reliability of one design, checked on the true model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from bayes_tsm.problem.margins import TrueMargins


@dataclass(frozen=True)
class Estimate:
    """One limit state's reliability: pf = Phi(-beta).

    `beta_interval` is a 95% interval, or None where the estimator has none. `calls` counts the points run on
    this limit state's model, which its other limit states share. If `converged` is False, `message` says why.
    """

    beta: float
    pf: float
    beta_interval: tuple[float, float] | None
    calls: int
    converged: bool
    message: str = ""


@dataclass(frozen=True, kw_only=True)
class Estimator(ABC):
    """The settings of a reliability analysis, for `assess`."""

    @abstractmethod
    def _estimate(self, margins: TrueMargins, design: Tensor, seed: int) -> dict[str, Estimate]: ...
