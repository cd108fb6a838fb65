"""Whether an analysis can learn from the calls that a journal holds of other designs."""

from __future__ import annotations

from collections.abc import Mapping

from bayes_tsm.evaluation.journal import Journal
from bayes_tsm.evaluation.margins import ProblemMargins
from bayes_tsm.evaluation.pinned import PinnedSpace
from bayes_tsm.numerics import tensor
from bayes_tsm.problem.problem import Problem, compiled


def spanning_designs(
    problem: Problem, fixed: ProblemMargins, design: Mapping[str, float], journal: Journal
) -> ProblemMargins | None:
    """Margins whose surrogates also span the design variables without scatter, if the journal has explored those.

    In `fixed` such a variable is a constant, which would leave out nearly all the calls of a solve.
    """
    stated, read = (
        compiled(problem).variables,
        {name for model in fixed.models for name in (*model.space.names, *model.space.constants)},
    )
    sharp = {name: span for name, span in stated.designs.items() if name in read and name not in stated.random}
    if not sharp or not all(span.lower <= design[name] <= span.upper for name, span in sharp.items()):
        return None
    for model in fixed.models:
        columns = [column for column, name in enumerate(model.bound.inputs) if name in sharp]
        tried = {tuple(entry.point[column] for column in columns) for entry in journal.earlier(model.bound)}
        if columns and len(tried) <= len(columns) + 1:  # too few for a slope along each, and a check of it
            return None
    at = tensor([design[name] for name in sharp])
    return ProblemMargins(
        compiled(problem), fixed.variables, lambda own, names: PinnedSpace(own.replaced(sharp).space(names), at)
    )
