"""The course of a method that makes its own calls: it is repeated in narrower bounds until those resolve its design."""

from __future__ import annotations

from collections.abc import Callable

from bayes_tsm.methods.conclude import Conclusion, none_allowed
from bayes_tsm.methods.history import Recorder
from bayes_tsm.methods.narrowing import MOST_NARROWINGS, narrowed

_WIDEST = 30  # times a variable's size; well within what counts as resolved, since a further stage takes few calls


def in_stages(recorder: Recorder, optimize: Callable[[], Conclusion]) -> Conclusion:
    """`optimize` works in the context that `recorder` has at the time, and the conclusion belongs to the last one."""
    if not recorder.context.design_problem.allowed.exist:
        return none_allowed(recorder.context)
    conclusion = optimize()
    for _ in range(MOST_NARROWINGS):
        analysis = conclusion.analysis
        context = narrowed(recorder.context, conclusion.design, analysis.excess, analysis.gradients, _WIDEST)
        if context is None or conclusion.status == "stopped":
            break
        recorder.context = context
        conclusion = optimize()
    return conclusion
