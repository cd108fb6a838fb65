"""A case's models and its `Problem`. The models keep their own log of calls."""

import threading
from collections import Counter
from functools import partial

import numpy as np
from scipy import special

import bayes_tsm as tsm
from tests.combined.features import CRASH_RESERVE, LOWER, TARGET, UPPER, room
from tests.combined.truth import true_cost

SLACK = 1e-6 * (UPPER - LOWER)  # the manual's accuracy for constraints
FLAKY_SHARE = 0.1  # of the points


class Log:
    def __init__(self):
        self.calls = Counter()  # by a model's outputs
        self.forbidden = []
        self.failed_once = set()
        self.lock = threading.Lock()


class Named:
    """A function whose digest is that of its name. The log must not count as a change to the model."""

    def __init__(self, name, function=None):
        self.name, self.function = name, function

    def __call__(self, **inputs):
        return self.function(**inputs)

    def __reduce__(self):
        return Named, (self.name,)


def main_output(case):
    return "g[0]" if case.states.system else "g"


def design_names(case):
    return [*(case.design.entries or ["a"]), "b"]


def standard_normals(case):
    """The variables of the modes other than the main one."""
    return [*case.response.variables, *["heat"] * case.policy.crashes, *["wind"] * bool(case.states.others)]


def models_of(case):
    """The inputs of each model, by its outputs."""
    loads = list(case.variable.draw(np.random.default_rng(0), 1))
    inputs = {main_output(case): [*design_names(case), *loads, *(n for n in standard_normals(case) if n != "wind")]}
    inputs |= {name: ["b", "wind"] for name in case.states.others}
    inputs |= {name: design_names(case) for name in case.constraint.simulated}
    if case.named:
        return {tuple(inputs): list(dict.fromkeys(name for names in inputs.values() for name in names))}
    return {(output,): names for output, names in inputs.items()}


def draws(case, design, generator, count):
    """Every input at `design`, whose values are numbers or arrays (count,)."""
    x = {name: np.full(count, value, dtype=float) for name, value in design.items()}
    x["a"] += case.design.std * generator.standard_normal(count)
    x |= {name: generator.standard_normal(count) for name in standard_normals(case)}
    return x | case.variable.draw(generator, count) | {"seed": generator.integers(1, 2**31, count)}


def noise_of(seeds):
    """Standard normal, by Knuth's multiplicative hash."""
    return special.ndtri((np.asarray(seeds, dtype=np.int64) * 2654435761 % 2**32 + 0.5) / 2**32)


def response(case, output, x):
    if output in case.states.others:
        return case.states.others[output].response(x)
    if output in case.constraint.simulated:
        return true_cost(case, x) if output == "cost" else room(x["a"], x["b"])
    excess = case.variable.standard(x) + 2 - x["a"] - x["b"]
    entries = case.response.entries(excess + (case.call.noise and case.call.noise * noise_of(x["seed"])), x)
    return case.bound.response(entries.T, x["b"]).T


def crashed(case, outputs, x):
    if case.policy.crashes and main_output(case) in outputs:
        return x["heat"] > x["b"] + CRASH_RESERVE
    return np.zeros(len(x["b"]), dtype=bool)


def responses(case, outputs, x, failed):
    return {output: np.where(failed, np.nan, response(case, output, x).T).T for output in outputs}


def forbidden(case, x):
    """By what forbids them, the points whose design is not allowed. A mean cannot be told from a scattered value."""
    found = {"the bounds of b": (x["b"] < LOWER - SLACK) | (x["b"] > UPPER + SLACK)}
    if "a" not in x or case.design.std:
        return found
    found["the bounds of a"] = (x["a"] < LOWER - SLACK) | (x["a"] > UPPER + SLACK)
    if entries := case.design.entries:
        matches = [abs(x[name][:, None] - column) < SLACK for name, column in entries.items()]
        found["the list of entries"] = ~np.all(matches, 0).any(-1)
    if case.constraint.keyword == "constraints" and not case.constraint.simulated:
        found["the constraint"] = room(x["a"], x["b"]) < -2 * SLACK
    return found


def first_attempts(log, x):
    """The point decides whether its first attempt fails, so that the order of calls does not."""
    keys = sum(np.sqrt(2 + place) * x[name].reshape(len(x["b"]), -1).sum(-1) for place, name in enumerate(sorted(x)))
    failed = np.zeros(len(keys), dtype=bool)
    for row in np.flatnonzero(keys * 1e4 % 1 < FLAKY_SHARE):
        failed[row] = keys[row] not in log.failed_once
        log.failed_once.add(keys[row])
    return failed


def simulate(case, log, outputs, **inputs):
    x = inputs if case.call.vectorized else {name: np.asarray(value)[None] for name, value in inputs.items()}
    failed = crashed(case, outputs, x)
    with log.lock:
        log.calls[outputs] += len(failed)
        for rule, rows in forbidden(case, x).items():
            if rows.any():
                design = {name: float(x[name][rows][0]) for name in design_names(case) if name in x}
                log.forbidden.append(f"{design}, against {rule}")
        if case.policy.flaky:
            failed |= first_attempts(log, x)
    if not case.call.vectorized and failed[0]:
        raise RuntimeError("the solver did not converge")
    found = responses(case, outputs, x, failed)
    found = found if case.call.vectorized else {name: value[0] for name, value in found.items()}
    return found if case.named else found[outputs[0]]


def bounds_of(case):
    """The keywords of the main limit state."""
    lower, upper, bounded = case.bound.lower, case.bound.upper, case.response.bounded
    if bounded is None:
        return {"lower": lower, "upper": upper}
    lower = 0 if lower is None and upper is None else lower
    sides = {"lower": (lower, -np.inf), "upper": (upper, np.inf)}
    return {side: np.where(bounded, bound, none) for side, (bound, none) in sides.items() if bound is not None}


def problem_of(case, log):
    sources = {}
    for outputs, inputs in models_of(case).items():
        model = tsm.Model(
            Named(f"{outputs} of {case}", partial(simulate, case, log, outputs)),
            inputs=inputs,
            vectorized=case.call.vectorized,
            on_failure=case.policy.on_failure,
            seed_input="seed" if case.call.noise and main_output(case) in outputs else None,
        )
        sources |= {output: model[output] if case.named else model for output in outputs}

    bounds = {main_output(case): bounds_of(case)} | {name: {} for name in case.states.others}
    target = None if case.states.system else TARGET
    states = {name: tsm.LimitState(sources[name], **keywords, beta=target) for name, keywords in bounds.items()}
    if case.states.system:
        states = {"g": case.states.system(list(states.values()), beta=TARGET)}

    variables = case.design.stated() | {"b": tsm.Design(LOWER, UPPER)} | case.variable.stated()
    variables |= {name: tsm.Normal(mean=0, std=1) for name in standard_normals(case)}
    constraint = {case.constraint.keyword: {"room": sources.get("room", room)}} if case.constraint.keyword else {}
    return tsm.Problem(variables, sources.get("cost", case.design.cost), states, **constraint, **case.variable.keywords)
