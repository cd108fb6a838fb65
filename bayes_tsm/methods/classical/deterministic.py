"""Design at the means, as if there were no scatter."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from bayes_tsm.methods.analysis import Analysis
from bayes_tsm.methods.classical.base import FirstOrder
from bayes_tsm.methods.conclude import Conclusion
from bayes_tsm.methods.context import SolveContext
from bayes_tsm.methods.history import Recorder
from bayes_tsm.optim.minimize import Solutions
from bayes_tsm.reliability.design_point import InverseSearch
from bayes_tsm.reliability.point_margin import PointMargin


@dataclass(frozen=True, kw_only=True)
class Deterministic(FirstOrder):
    """min cost with every margin >= 0 at the means. It ignores the targets, and reports FORM's beta to show that."""

    def _optimize(self, recorder: Recorder, searches: list[InverseSearch], start: Tensor) -> Solutions:
        return self._minimize(recorder.context, lambda unit: [search.margin(unit, None) for search in searches], start)

    def _performance(self, margin: PointMargin, unit: Tensor) -> tuple[Callable[[Tensor], Tensor], Tensor]:
        return lambda design: margin(design, None), InverseSearch(margin).u

    def _conclude(self, context: SolveContext, solution: Solutions, analysis: Analysis) -> Conclusion:
        if not solution.feasible or (analysis.excess >= 0).all():
            return super()._conclude(context, solution, analysis)
        message = "This design ignores the scatter and is not safe: it misses its targets. Each beta is first-order."
        return Conclusion(solution.x[0], analysis, "deterministic", message)
