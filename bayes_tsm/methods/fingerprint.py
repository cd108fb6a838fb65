"""Telling a resumed study from a new one on the same journal."""

from __future__ import annotations

import hashlib
import re
from dataclasses import fields

from bayes_tsm.evaluation.earlier import TableRuns, table_numbers
from bayes_tsm.methods.context import SolveContext
from bayes_tsm.methods.goal import Goal
from bayes_tsm.methods.method import Method
from bayes_tsm.models.model import tolerates_failure
from bayes_tsm.problem.events import Gate

_FIRST_ORDER = "starts step max_iterations"
# Stored journals hold hashes of these settings in this order, so no line here may change.
_ALWAYS_HASHED = {
    "AdaptiveTSM": "max_calls first_samples tolerance batch_size criterion surrogate cost_tolerance sloped",
    "DualSurrogateTSM": "samples surrogate joint screening rescale criterion threshold_samples tolerance "
    "max_iterations",
    "DoubleLoop": "samples starts",
} | dict.fromkeys(("Deterministic", "PMA", "RIA", "SORA", "SingleLoop"), _FIRST_ORDER)


def fingerprint(context: SolveContext, method: Method, table: TableRuns) -> str:
    """A hash of all that steers the run. Functions enter by their values at fixed points, to nine digits."""
    problem, models = context.design_problem, context.margins.models
    numbers = [problem.formulas(problem.starts(4, 0)).numpy(), context.targets.numpy()]
    for model in models:
        numbers.append(model.points(model.space.scattered_inputs(4, 2.0, 0)))
        numbers.append(model.margins_of([0.0, 1.0, 2.0]))
        numbers += table_numbers(table, model)
    parts = [
        repr(_method_text(method)),
        repr(context.seed()),
        f"[{', '.join(_tree_text(event.tree) for event in context.events)}]",
        repr([model.bound.model.on_failure if tolerates_failure(model.bound.model) else "" for model in models]),
        repr([f"{value:.9g}" for array in numbers for value in array.flat]),
    ]
    scatter = [(model.bound.model.noise, model.bound.model.seed_input) for model in models]
    if any(stated != ("auto", None) for stated in scatter):
        parts.append(repr(scatter))
    if context.goal != Goal():
        parts.append(repr(context.goal))
    if problem.discrete:
        parts.append(repr([options.values.tolist() for options in problem.discrete.options]))
    return hashlib.sha256(f"[{', '.join(parts)}]".encode()).hexdigest()[:16]


def _method_text(method: Method) -> str:
    """A setting that is not always hashed enters only where it differs from its default."""
    names = _ALWAYS_HASHED.get(type(method).__name__, "").split()
    names += sorted(f.name for f in fields(method) if f.name not in names and getattr(method, f.name) != f.default)
    settings = ", ".join(f"{name}={getattr(method, name)!r}" for name in names)
    return re.sub(r" at 0x[0-9a-f]+", "", f"{type(method).__name__}({settings})")


def _tree_text(node: Gate | str) -> str:
    if isinstance(node, str):
        return repr(node)
    members = ", ".join(map(_tree_text, node.members)) + "," * (len(node.members) == 1)
    return f"Gate(series={node.series}, members=({members}))"
