"""The settings that every user of active learning has."""

from __future__ import annotations

from dataclasses import dataclass

from bayes_tsm.acquisition.contour import Criterion
from bayes_tsm.acquisition.selection import check_criterion
from bayes_tsm.checks import positive, whole
from bayes_tsm.errors import ProblemError, suggestion
from bayes_tsm.surrogates.foreign import SurrogateFactory
from bayes_tsm.surrogates.kriging import MAX_POINTS, MIN_POINTS

SURROGATES = ("averaged", "fully_bayesian")
WORKING_SAMPLES = 2**12  # of the surrogate, where the last digit is not wanted; they give beta to about 0.01
FRESH_FACTOR = 4  # times the precise samples go into a reported index, which halves their error
WIDEST_INTERVAL = 2.0  # in beta; of a wider interval nothing can be said about the calls that it needs
_MOST_SAMPLES = 2**19  # bounds the memory
_ERRORS_IN_TOLERANCE = 3.8  # in beta: over six times the error of one sample
_FINEST_TOLERANCE = 0.005  # in beta; finer than this, the most samples no longer resolve it
_LARGEST_BATCH = MAX_POINTS // 8  # calls; leaves a surrogate room for several rounds


@dataclass(frozen=True, kw_only=True)
class LearningSettings:
    max_calls: int | None = None
    first_samples: int | None = None
    tolerance: float = 0.03
    batch_size: int = 1
    criterion: str | Criterion = "variance_reduction"
    surrogate: str | SurrogateFactory = "averaged"

    def __post_init__(self) -> None:
        if self.max_calls is not None:
            object.__setattr__(self, "max_calls", whole("max_calls", self.max_calls, 1))
        if self.first_samples is not None:
            object.__setattr__(self, "first_samples", whole("first_samples", self.first_samples, MIN_POINTS))
        object.__setattr__(self, "batch_size", whole("batch_size", self.batch_size, 1))
        if self.batch_size > _LARGEST_BATCH:
            raise ProblemError(f"batch_size may be at most {_LARGEST_BATCH}, not {self.batch_size}")
        if positive("tolerance", self.tolerance) < _FINEST_TOLERANCE:
            raise ProblemError(f"tolerance must be at least {_FINEST_TOLERANCE}, the limit of sampling the surrogate")
        check_criterion(self.criterion)
        if not callable(self.surrogate) and self.surrogate not in SURROGATES:
            raise ProblemError(
                f"surrogate must be a function (train_X, train_Y, bounds) or a name, not {self.surrogate!r}; "
                + suggestion(self.surrogate, SURROGATES)
            )


def precise_samples(tolerance: float) -> int:
    """Importance samples whose error in beta, at most 0.6 / sqrt(samples), is a sixth of the tolerance."""
    return min(max(int((_ERRORS_IN_TOLERANCE / tolerance) ** 2), WORKING_SAMPLES), _MOST_SAMPLES)
