"""Problems with closed-form answers, and a call counter that is independent of the library's."""

import dataclasses
import functools
import math
import zlib

import numpy as np

import bayes_tsm as tsm
from bayes_tsm.evaluation.evaluator import Evaluator
from bayes_tsm.evaluation.margin_evaluator import MarginEvaluator
from bayes_tsm.evaluation.margins import ProblemMargins
from bayes_tsm.learning.learner import Learner
from bayes_tsm.problem.problem import compiled

SQRT2 = math.sqrt(2)


class Counter:
    def __init__(self):
        self.calls = 0

    def __call__(self, function):
        @functools.wraps(function)
        def counted(**inputs):
            self.calls += np.size(next(iter(inputs.values())))
            return function(**inputs)

        return counted


def white(*inputs):
    """Standard normal noise that the inputs fix."""
    return np.array(
        [np.random.default_rng(zlib.crc32(row.tobytes())).standard_normal() for row in np.stack(inputs, -1)]
    )


@dataclasses.dataclass(frozen=True)
class Biased:
    """A surrogate that overstates every margin by `offset`, and does not know it."""

    offset: float

    def __call__(self, x, y, bounds):
        return tsm.PCKriging.fit(x, y + self.offset, bounds)


def capacity(margin=lambda R, S: R - S, beta=3.0, lower=0.0, upper=12.0, **more):
    """R ~ N(design, 1) against S ~ N(2, 1): the optimum of the plain margin is 2 + beta sqrt(2)."""
    variables = {"R": tsm.Normal(mean=tsm.Design(lower, upper), std=1), "S": tsm.Normal(mean=2, std=1)}
    problem = tsm.Problem(variables, lambda R: R, {"g": tsm.LimitState(margin, beta=beta)})
    return dataclasses.replace(problem, **more)


def first_fits(problem, settings):
    """A learner, its evaluator, and its state after the first design."""
    margins = ProblemMargins(compiled(problem))
    learner, evaluator = Learner(margins, settings, 0, 3.0), MarginEvaluator(margins, Evaluator())
    state = learner.init(evaluator.at_start())
    while not state.fits:
        state = learner.observe(state, batch := learner.first_design(state), evaluator.observe(batch.points))
    return learner, evaluator, state


def stored_noisy_problem():
    """That of the stored result and journal of format 2."""

    def margin(R, S, seed):
        return R - S - 0.05 * np.random.default_rng(seed).standard_normal()

    state = tsm.LimitState(tsm.Model(margin, vectorized=False, seed_input="seed"), beta=2)
    return tsm.Problem({"R": tsm.Design(1, 10), "S": tsm.Normal(mean=2, std=1)}, lambda R: R, {"g": state})


def stored_array_problem():
    """That of the stored result and journal of format 3."""

    def usage(R, thickness, S):
        return np.stack([S / (R * thickness), (4 - S) / (2 * R)], -1)

    variables = {"R": tsm.Design(1, 10), "thickness": tsm.Choice([0.8, 1.0]), "S": tsm.Normal(mean=2, std=1)}
    return tsm.Problem(variables, lambda R, thickness: R + thickness, {"g": tsm.LimitState(usage, upper=1, beta=2)})


def stored_field_problem():
    """That of the stored result of format 4, which has a field and minor entries."""

    def margins(R, S, q):
        return np.stack([R - 2 - S, R - 0.6 + S, R - 0.6 - q[..., 0], R - 0.6 + q[..., 0], R - 0.6 - q[..., -1]], -1)

    field = tsm.RandomField(np.linspace(0, 1, 6) ** 2, mean=0, std=1, length=2)
    variables = {"R": tsm.Design(1, 10), "S": tsm.Normal(mean=0, std=1), "q": field}
    return tsm.Problem(variables, lambda R: R, {"g": tsm.LimitState(margins, beta=2)})


def stored_revised_problem(factor=1.5):
    """That of the stored journal of format 4, which also holds calls with a factor of 1."""

    def bar(R, S):
        usage = np.array([[factor * S / R, math.nan], [S / R / 2, 0.0]])
        return {"usage": usage, "mass": 2 * R}

    state = tsm.LimitState(tsm.Model(bar, vectorized=False)["usage"], upper=[1, math.inf], beta=2)
    return tsm.Problem({"R": tsm.Design(1, 10), "S": tsm.Normal(mean=2, std=1)}, lambda R: R, {"g": state})


def capacity_beta(design):
    return (design["R"] - 2) / SQRT2


def varying_scatter():
    """g = a + b - 3 + a u / 4 has the quantile a / 4 + b - 3 at beta 3, so a^2 + b^2 is least at (12, 48) / 17.

    A constant threshold sees a + b alone and ends at a = b = 2.4, which costs 36% more.
    """
    variables = {"a": tsm.Design(0.1, 5), "b": tsm.Design(0.1, 5), "u": tsm.Normal(mean=0, std=1)}
    limit_state = tsm.LimitState(lambda a, b, u: a + b - 3 + a * u / 4, beta=3)
    return tsm.Problem(variables, lambda a, b: a**2 + b**2, {"g": limit_state})


def fixed(variables, response, **keywords):
    """A problem with nothing designed."""
    correlation = keywords.pop("correlation", None)
    return tsm.Problem(variables, None, {"g": tsm.LimitState(response, beta=3, **keywords)}, correlation=correlation)


def column_beta(design):
    """The column's capacity is a product of lognormals."""
    variances = np.log1p(np.square([0.10, 0.05, 0.01]))
    medians = np.log([0.6, 1e4, 3000]) - variances / 2
    log_capacity = medians @ [1, 1, -2] + math.log(math.pi**2 * design["b"] * design["h"] ** 3 / 12)
    return (log_capacity - math.log(1.4622e6)) / math.sqrt(variances @ [1, 1, 4])
