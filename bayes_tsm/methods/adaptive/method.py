"""`AdaptiveTSM`: its settings."""

from __future__ import annotations

from dataclasses import dataclass

from bayes_tsm.acquisition.contour import Criterion
from bayes_tsm.acquisition.selection import check_criterion
from bayes_tsm.checks import positive, whole
from bayes_tsm.errors import ProblemError
from bayes_tsm.methods.adaptive.learner import Learner, SurrogateFactory
from bayes_tsm.methods.adaptive.loop import Goals, Loop
from bayes_tsm.methods.result import Result
from bayes_tsm.methods.run import Method, Run

_FINEST_TOLERANCE = 0.005


@dataclass(frozen=True, kw_only=True)
class AdaptiveTSM(Method):
    """Threshold shift with sloped thresholds, active learning of surrogate 1 and a Bayesian stopping rule.

    It converges once every 95% interval of beta reaches no more than `tolerance` below its target, new true
    calls at the design have borne the surrogate out, and no cheaper design is plausibly feasible.

    max_calls: the budget of true calls over all models; by default 20 (inputs + 2) for each.
    tolerance: in units of beta.
    cost_tolerance: the relative saving that is no longer worth looking for.
    batch_size: calls chosen together, for simulations that run side by side.
    criterion: "variance_reduction", "u", "expected_feasibility", "straddle", or a function
        (model, contour) -> BoTorch acquisition function.
    surrogate: a function (train_X, train_Y, bounds) -> fitted BoTorch model, in place of the averaged PC-Kriging.
    """

    max_calls: int | None = None
    tolerance: float = 0.03
    cost_tolerance: float = 0.005
    batch_size: int = 1
    criterion: str | Criterion = "variance_reduction"
    surrogate: SurrogateFactory | None = None

    def __post_init__(self) -> None:
        if self.max_calls is not None:
            object.__setattr__(self, "max_calls", whole("max_calls", self.max_calls, 1))
        object.__setattr__(self, "batch_size", whole("batch_size", self.batch_size, 1))
        if positive("tolerance", self.tolerance) < _FINEST_TOLERANCE:
            raise ProblemError(f"tolerance must be at least {_FINEST_TOLERANCE}, the limit of sampling the surrogate")
        positive("cost_tolerance", self.cost_tolerance)
        check_criterion(self.criterion)
        if self.surrogate is not None and not callable(self.surrogate):
            raise ProblemError(f"surrogate must be a function (train_X, train_Y, bounds), not {self.surrogate!r}")

    def _solve(self, run: Run) -> Result:
        budget = self.max_calls or sum(20 * (len(model.space.names) + 2) for model in run.margins.models)
        goals = Goals(budget, self.tolerance, self.cost_tolerance, self.batch_size)
        return Loop(run, Learner(run, self.criterion, self.surrogate), goals).solve()
