"""The features that the common checks combine. A new feature joins by an entry in one of these tables.

Every problem has the design variables a and b, and the cost 10 + a^2 + b^2. Its main mode fails where the excess

    z + 2 - a - b

is positive, and z is standard normal whatever the random variables are. Every other mode has standard normal variables
of its own. So each mode is a plane in standard normal space, the modes are independent, and each entry can state its
part of the failure probability in closed form. The first entry of each table is the plainest.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pyro
import pyro.distributions as dist
from scipy import special, stats

import bayes_tsm as tsm

LOWER, UPPER = 0.5, 4.0  # of a and b
TARGET = 2.0  # low, so that small samples resolve it


def tail(beta):
    return special.ndtr(-beta)


def either(*chances):
    """Of independent events. This form keeps the digits of small chances."""
    return functools.reduce(lambda first, second: first + second * (1 - first), chances)


@dataclass(frozen=True)
class RandomVariable:
    """`draw` samples the inputs without the package, and `standard` turns them into z."""

    stated: Callable[[], dict]
    draw: Callable[[np.random.Generator, int], dict]
    standard: Callable[[dict], np.ndarray]
    keywords: Mapping = field(default_factory=dict)  # for Problem


def single(stated, law, standard):
    return RandomVariable(
        lambda: {"load": stated()},
        lambda generator, count: {"load": law.rvs(count, random_state=generator)},
        lambda x: standard(x["load"]),
    )


LOG_STD = np.sqrt(np.log1p(0.3**2))  # of a lognormal variable with a cov of 0.3
LOG_MEAN = np.log(10) - LOG_STD**2 / 2  # of one that has a mean of 10
COPULA = 0.5 * 0.3 / LOG_STD  # gives that variable and a normal one Pearson's coefficient 0.5


def correlated_draws(generator, count):
    first, second = generator.multivariate_normal([0, 0], [[1, COPULA], [COPULA, 1]], count).T
    return {"load": np.exp(LOG_MEAN + LOG_STD * first), "snow": 5 + second}


def sea_state():
    height = pyro.sample("height", dist.Normal(3.0, 0.5))
    pyro.sample("period", dist.LogNormal(0.5 + 0.25 * height, 0.125))


def sea_state_draws(generator, count):
    height = generator.normal(3, 0.5, count)
    return {"height": height, "period": generator.lognormal(0.5 + 0.25 * height, 0.125)}


POINTS = np.array([0, 0.2, 0.5, 0.9, 1])
COVARIANCE = np.exp(-(np.subtract.outer(POINTS, POINTS) ** 2) / 9)
# A sag and a little of the settlement. The terms that hold 99% of the field's variance miss most of this one's.
SAG = np.array([1, 0, -1.9, 0, 1])

TESTS = np.array([9.1, 10.4, 11.2, 8.7, 10.0, 9.6, 10.9, 9.9, 10.3, 8.9, 11.5, 9.5, 10.6, 9.3, 10.1, 10.2])
PREDICTIVE = stats.t(len(TESTS) - 1, TESTS.mean(), TESTS.std(ddof=1) * np.sqrt(1 + 1 / len(TESTS)))


def predictive_standard(load):
    t = (load - PREDICTIVE.args[1]) / PREDICTIVE.args[2]
    return -np.sign(t) * special.ndtri(special.stdtr(len(TESTS) - 1, -abs(t)))


RANDOM_VARIABLES = {
    "normal": single(lambda: tsm.Normal(mean=10, std=2), stats.norm(10, 2), lambda load: (load - 10) / 2),
    "lognormal": single(
        lambda: tsm.LogNormal(mean=10, cov=0.3),
        stats.lognorm(LOG_STD, scale=np.exp(LOG_MEAN)),
        lambda load: (np.log(load) - LOG_MEAN) / LOG_STD,
    ),
    "Gumbel": single(
        lambda: tsm.Gumbel(loc=10, scale=2),
        stats.gumbel_r(10, 2),
        lambda load: special.ndtri_exp(-np.exp((10 - load) / 2)),
    ),
    "SciPy law": single(
        lambda: stats.logistic(10, 1),
        stats.logistic(10, 1),
        lambda load: special.ndtri_exp(special.log_expit(load - 10)),
    ),
    "Pyro law": single(
        lambda: dist.Weibull(10.0, 5.0),
        stats.weibull_min(5, scale=10),
        lambda load: -special.ndtri_exp(-((load / 10) ** 5)),
    ),
    "correlated": RandomVariable(
        lambda: {"load": tsm.LogNormal(mean=10, cov=0.3), "snow": tsm.Normal(mean=5, std=1)},
        correlated_draws,
        lambda x: ((np.log(x["load"]) - LOG_MEAN) / LOG_STD + x["snow"] - 5) / np.sqrt(2 + 2 * COPULA),
        {"correlation": {("load", "snow"): 0.5}},
    ),
    "program": RandomVariable(
        dict,
        sea_state_draws,
        lambda x: (np.log(x["period"]) + 0.25 * x["height"] - 2) / np.hypot(0.25, 0.125),
        {"program": sea_state},
    ),
    "field": RandomVariable(
        lambda: {"soil": tsm.RandomField(POINTS, mean=10, std=1, length=3)},
        lambda generator, count: {"soil": generator.multivariate_normal(np.full(len(POINTS), 10), COVARIANCE, count)},
        lambda x: (x["soil"] - 10) @ SAG / np.sqrt(SAG @ COVARIANCE @ SAG),
    ),
    "inferred": single(functools.cache(lambda: tsm.infer(tsm.Normal, TESTS)), PREDICTIVE, predictive_standard),
}


@dataclass(frozen=True)
class DesignVariable:
    """How a is stated; b is always a plain `Design`. `entries` has a column for each listed variable."""

    stated: Callable[[], dict]
    std: float = 0.0
    entries: Mapping[str, np.ndarray] | None = None
    cost: Callable = lambda a, b: 10 + a**2 + b**2


SIZES = np.array([0.7, 1.3, 1.8, 2.3, 3.1])
WEIGHTS = SIZES**2 + [0, 0.1, 1.2, 0, 0.3]  # the entry nearest to the continuous optimum is not the cheapest


def catalogue():
    rows = {label: {"a": a, "weight": weight} for label, a, weight in zip("ABCDE", SIZES, WEIGHTS, strict=True)}
    section = tsm.Catalogue(rows, name="section")
    return {"a": section["a"], "weight": section["weight"]}


DESIGN_VARIABLES = {
    "Design": DesignVariable(lambda: {"a": tsm.Design(LOWER, UPPER)}),
    "designed mean": DesignVariable(lambda: {"a": tsm.Normal(mean=tsm.Design(LOWER, UPPER), std=0.4)}, std=0.4),
    "Choice": DesignVariable(lambda: {"a": tsm.Choice(SIZES.tolist())}, entries={"a": SIZES}),
    "Catalogue": DesignVariable(
        catalogue, entries={"a": SIZES, "weight": WEIGHTS}, cost=lambda weight, b: 10 + weight + b**2
    ),
}


@dataclass(frozen=True)
class Response:
    """`entries` spreads the excess (n,) over an array, of which no entry that follows it lies more than `dip` below.

    `pf` is that of the entries that fail by their own `variables`, as a function of b. Those entries are scaled down,
    so that they never reach a lower bound. `bounded` marks the entries that have bounds, unless all do.
    """

    entries: Callable = lambda excess, x: excess
    dip: float = 0.0
    variables: tuple[str, ...] = ()
    pf: Callable = lambda b: 0.0
    bounded: tuple[bool, ...] | None = None


def with_gust(excess, x):
    return np.stack([excess - 0.2, (x["gust"] - x["b"] - 0.5) / 4, excess], -1)


def by_node_and_step(excess, x):
    return with_gust(excess, x)[:, :, None] - [0.1, 0, 0.05, 0.1]


def of_varying_length(excess, x):
    """An adaptive step: the count follows the batch's first point, and is odd so that one step is at the peak."""
    steps = 5 + 2 * int(abs(excess[0]) * 3 % 4)
    return excess[:, None] - 0.2 * (1 - np.sin(np.linspace(0, np.pi, steps)))


SIDES = 24
ANGLES = 2 * np.pi * np.arange(SIDES) / SIDES
RINGS = (("east", "north"), ("roll", "pitch"))
RING_RESERVE = 1.3  # at the optimum each side has under 2% of the failure probability, and all together over 20%


def with_rings(excess, x):
    rings = [np.outer(x[first], np.cos(ANGLES)) + np.outer(x[second], np.sin(ANGLES)) for first, second in RINGS]
    return np.column_stack([excess, (np.hstack(rings) - x["b"][:, None] - RING_RESERVE) / 4])


def outside_rings(b):
    """Owen's T gives the probability beyond half a side of a regular polygon."""
    return either(*[2 * SIDES * special.owens_t(b + RING_RESERVE, np.tan(np.pi / SIDES))] * len(RINGS))


RESPONSES = {
    "scalar": Response(),
    "array": Response(with_gust, 0.2, ("gust",), lambda b: tail(b + 0.5)),
    "node and step": Response(by_node_and_step, 0.3, ("gust",), lambda b: tail(b + 0.5)),
    "varying length": Response(of_varying_length, 0.2),
    "unbounded NaN": Response(
        lambda excess, x: np.stack([excess - 0.2, np.nan * excess, excess, excess + 9], -1),
        0.2,
        bounded=(True, False, True, False),
    ),
    "many small entries": Response(with_rings, 0.0, sum(RINGS, ()), outside_rings),
}


@dataclass(frozen=True)
class Bound:
    """`response` turns the excess into what the model returns. The excess is safe from -`width(b)` to 0."""

    response: Callable
    lower: float | None = None
    upper: float | None = None
    width: Callable = lambda b: np.inf


BOUNDS = {
    "no bound": Bound(lambda excess, b: -excess),
    "upper": Bound(lambda excess, b: 300 + 40 * excess, upper=300),
    "lower": Bound(lambda excess, b: 0.02 - excess / 1000, lower=0.02),
    "two-sided": Bound(lambda excess, b: 1 + excess / b, lower=-1.4, upper=1, width=lambda b: 2.4 * b),
    "infinite bound": Bound(lambda excess, b: 8 + excess, lower=-np.inf, upper=8),
}


@dataclass(frozen=True)
class Margin:
    """A further response, which fails below 0."""

    response: Callable
    pf: Callable


def against_wind(reserve):
    return Margin(lambda x: x["b"] + reserve - x["wind"], lambda b: tail(b + reserve))


@dataclass(frozen=True)
class LimitStates:
    """The main response is "g", or the first member of the `system` "g". `join` gives that system's pf."""

    others: Mapping[str, Margin] = field(default_factory=dict)
    system: type | None = None
    join: Callable | None = None


LIMIT_STATES = {
    "one limit state": LimitStates(),
    "Series": LimitStates({"g[1]": against_wind(0.4)}, tsm.Series, either),
    "Parallel": LimitStates({"g[1]": against_wind(-1.9)}, tsm.Parallel, np.multiply),
    "binding and slack": LimitStates({"binding": against_wind(-0.3), "slack": against_wind(2.0)}),
    "constant": LimitStates({"constant": Margin(lambda x: 0 * x["wind"] + 0.5, lambda b: 0.0)}),
}


@dataclass(frozen=True)
class Constraint:
    """`room` is stated under the `keyword` of `Problem`. `simulated` names what comes out of a model."""

    keyword: str | None = None
    simulated: tuple[str, ...] = ()


def room(a, b):
    return b - a - 0.6


CONSTRAINTS = {
    "no constraint": Constraint(),
    "cheap constraint": Constraint("constraints"),
    "equality": Constraint("equalities"),
    "simulated constraint": Constraint("constraints", ("room",)),
    "simulated cost": Constraint(None, ("cost",)),
}

# Whether one model returns all responses by name.
OUTPUTS = {"separate models": False, "named outputs": True}


@dataclass(frozen=True)
class Call:
    vectorized: bool = True
    noise: float = 0.0  # the standard deviation that a seed adds to the excess


CALLS = {
    "vectorized": Call(),
    "not vectorized": Call(vectorized=False),
    "seeded noise": Call(noise=0.03),
    "strong noise": Call(noise=0.4),  # it lowers beta by 0.14
}


@dataclass(frozen=True)
class Policy:
    """With `crashes`, the main model fails where heat > b + CRASH_RESERVE. A `flaky` one fails some first attempts."""

    on_failure: str
    crashes: bool = False
    flaky: bool = False


CRASH_RESERVE = 0.6

POLICIES = {
    "stop": Policy("stop"),
    "retry": Policy("retry", flaky=True),
    "skip": Policy("skip", crashes=True),
    "fail": Policy("fail", crashes=True),
}

# Keywords of Study. The cost of failure raises beta above the stated target, and the limit on the cost lowers it.
GOALS = {
    "targets": {},
    "front": {"betas": (1.6, 2.3)},
    "failure_cost": {"failure_cost": 200.0},
    "max_cost": {"max_cost": 16.8},
}

METHODS = {
    "AdaptiveTSM": tsm.AdaptiveTSM(),
    "DoubleLoop": tsm.DoubleLoop(samples=2048, starts=2),
    "DualSurrogateTSM": tsm.DualSurrogateTSM(samples=64, threshold_samples=8),
    "RIA": tsm.RIA(),
    "PMA": tsm.PMA(),
    "SORA": tsm.SORA(),
    "SingleLoop": tsm.SingleLoop(),
    "Deterministic": tsm.Deterministic(),
}

ESTIMATORS = {
    "MonteCarlo": tsm.MonteCarlo(samples=10_000),
    "ImportanceSampling": tsm.ImportanceSampling(samples=2000),
    "SubsetSimulation": tsm.SubsetSimulation(),  # on a flat margin it is Monte Carlo, and needs as many points
    "FORM": tsm.FORM(),
    "SORM": tsm.SORM(),
    "ActiveLearning": tsm.ActiveLearning(),
    "Certify": tsm.Certify(),
}

# Each route is a function of that name in routes.py, and each use of a result one in checks.py.
AXES = {
    "variable": RANDOM_VARIABLES,
    "design": DESIGN_VARIABLES,
    "response": RESPONSES,
    "bound": BOUNDS,
    "states": LIMIT_STATES,
    "constraint": CONSTRAINTS,
    "named": OUTPUTS,
    "call": CALLS,
    "policy": POLICIES,
    "goal": GOALS,
    "route": {name: name for name in ("plain", "journal", "Study", "executor", "earlier_runs")},
    "method": METHODS,
    "estimator": ESTIMATORS,
    "use": {name: name for name in ("emulator", "report")},
}
OPTIONAL = ("method", "estimator", "use")  # a case may leave these axes out
AXIS_OF = {name: axis for axis, features in AXES.items() for name in features}


class Case:
    """The named features as attributes by axis. Any other axis has its plainest feature, or None if it is optional.

    Of two names on one axis, the later counts.
    """

    def __init__(self, *names, seed=0):
        given = {AXIS_OF[name]: name for name in names}
        self.seed, self.names = seed, []
        for axis, features in AXES.items():
            name = given.get(axis, None if axis in OPTIONAL else next(iter(features)))
            setattr(self, axis, features.get(name))
            self.names += [name] if name else []

    def __str__(self):
        plainest = {next(iter(features)) for axis, features in AXES.items() if axis not in OPTIONAL}
        return ", ".join(name for name in self.names if name not in plainest)
