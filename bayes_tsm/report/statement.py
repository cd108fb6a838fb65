"""The problem and its models as a report's tables."""

from __future__ import annotations

import re
import shlex
from collections.abc import Sequence
from typing import Any

from bayes_tsm.binding import bound_names
from bayes_tsm.methods.design_problem import DesignProblem
from bayes_tsm.methods.statement import formula_values, model_digests
from bayes_tsm.models.digests import NAMED_FILE, SOLVER_FILE, combined
from bayes_tsm.models.model import Model, Output
from bayes_tsm.numerics import pf_of, tensor
from bayes_tsm.problem.compiled import COST
from bayes_tsm.problem.events import Gate
from bayes_tsm.problem.problem import Problem, compiled
from bayes_tsm.report.at_means import AtMeans
from bayes_tsm.report.markup import Rows
from bayes_tsm.report.targets import has_own_targets
from bayes_tsm.report.units import Units
from bayes_tsm.results.result import Result

_MOST_FILES = 20  # of a model; the rest enter its digest all the same
_LONG_CHOICE = re.compile(r"(Choice\(\[(?:[^],]+,){12})[^]]+")  # its own table goes on


def problem_rows(problem: Problem, result: Result, units: Units) -> list[Rows]:
    stated, known = compiled(problem), compiled(problem).variables
    terms = {term for field in known.fields.values() for term in field.terms}
    variables: list[Sequence[str]] = [("variable", "stated as")]
    variables += [
        (units.heading(name), _stated_text(problem.variables.get(name, "a site of the program")))
        for name in known.names
        if name not in terms
    ]
    variables += [(f"{a} with {b}", f"correlation {rho:g}") for (a, b), rho in known.correlation.items()]
    has_moved = has_own_targets(result) and result.expected_failure_cost is None
    states: list[Sequence[str]] = [
        ("limit state", "fails when", "target beta", "target pf", *["beta solved for"] * has_moved)
    ]
    for name, tree in stated.trees.items():
        beta = stated.targets.get(name)
        figures = ["none", "none"] if beta is None else [f"{beta:.3f}", f"{pf_of(beta):.2e}"]
        figures += [f"{result.target_beta[name]:.3f}"] * has_moved
        states.append((name, _failure_text(problem, result, tree, units), *figures))
    return [variables, states]


def formula_rows(problem: Problem, result: Result, units: Units) -> Rows:
    """The cost and the constraints of this problem at the result's design."""
    stated = compiled(problem)
    values = formula_values(problem, DesignProblem(problem), [list(result.design.values())])
    rows: list[Sequence[str]] = [("at the means", "value", "reads")]
    for name, function in stated.formulas.items():
        if name in stated.simulated:
            value, source = _simulated(problem, result, name)
            reads = f"{_call_text(problem, stated.simulated[name])}, {source}"
        else:
            value, reads = values[name][0], ", ".join(bound_names(function, stated.variables.readable))
        rows.append((name, "none" if value is None else units.after(f"{value:.6g}", "cost" * (name == COST)), reads))
    if (risk := result.expected_failure_cost) is not None:
        rows.insert(2, ("expected cost of failure", units.after(f"{risk:.6g}", "cost"), "the pf of each limit state"))
        rows.insert(3, ("both together", units.after(f"{result.cost + risk:.6g}", "cost"), ""))
    return rows


def _simulated(problem: Problem, result: Result, name: str) -> tuple[float | None, str]:
    """Its value, and where that is from."""
    if result.origin is not None and result.origin.design != result.design:
        return None, "not run at this design"
    if not result.training_sets:
        return (result.cost, "from a call") if name == COST else (None, "whose value the result does not keep")
    known = AtMeans(problem, result)
    if (value := known.called(name)) is not None:
        return value, "from a call"
    return float(known.predicted(name, tensor([list(result.design.values())]))), "from its surrogate"


def _stated_text(variable: Any) -> str:
    if not hasattr(variable, "kwds"):
        return _LONG_CHOICE.sub(r"\1 ...", str(variable))
    # A frozen SciPy distribution prints only its address.
    parameters = [*map(str, variable.args), *(f"{name}={value}" for name, value in variable.kwds.items())]
    return f"scipy.stats.{variable.dist.name}({', '.join(parameters)})"


def _failure_text(problem: Problem, result: Result, node: Gate | str, units: Units) -> str:
    if isinstance(node, Gate):
        members = (f"[{_failure_text(problem, result, member, units)}]" for member in node.members)
        return (" or " if node.series else " and ").join(members)
    state, output = compiled(problem).components[node]
    lower = 0 if state.lower is None and state.upper is None else state.lower
    bounds = {sign: bound for sign, bound in (("<", lower), (">", state.upper)) if bound is not None}
    sides = [
        f"{sign} {'its own bound' if isinstance(bound, tuple) else units.after(f'{bound:.10g}', node)}"
        for sign, bound in bounds.items()
    ]
    is_array = node in result.critical_entries or any(isinstance(bound, tuple) for bound in bounds.values())
    return f"{'any entry of ' * is_array}{_call_text(problem, output)} {' or '.join(sides)}"


def _call_text(problem: Problem, output: Output) -> str:
    stated = compiled(problem)
    name = output.name or getattr(output.model.function, "__name__", "response").replace("<lambda>", "response")
    terms = {term for field in stated.variables.fields.values() for term in field.terms}
    return f"{name.lstrip('_')}({', '.join(read for read in stated.inputs[output.model] if read not in terms)})"


def model_facts(problem: Problem) -> list[list[tuple[str, str]]]:
    served: dict[Model, list[str]] = {}
    for name, (_, output) in sorted(compiled(problem).components.items()):
        served.setdefault(output.model, []).append(name)
    for name, output in compiled(problem).simulated.items():
        served.setdefault(output.model, []).append(name)
    tables = []
    for (model, names), digests in zip(served.items(), model_digests(problem).values(), strict=True):
        files = [
            ("File", f"{name.removeprefix(kind)}, SHA-256 {digest}\u2026")
            for name, digest in digests.items()
            for kind in (SOLVER_FILE, NAMED_FILE)
            if name.startswith(kind)
        ]
        policy = ("On a failed call", model.on_failure)
        digest = ("Digest of code and data", combined(digests))
        tables.append([("Model of", ", ".join(names)), _runs(model), *files[:_MOST_FILES], policy, digest])
    return tables


def _runs(model: Model) -> tuple[str, str]:
    if model.function is None:
        return "Solver", "run by hand"
    if isinstance(command := getattr(model.function, "command", None), tuple):
        return "Solver command", shlex.join(map(str, command))
    return "Python function", getattr(model.function, "__qualname__", type(model.function).__name__)
