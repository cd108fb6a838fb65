"""The pairs of features that do not simply work, each with its reason. Any other pair must give the right answer."""

from dataclasses import dataclass
from itertools import combinations, product

from tests.combined.features import CONSTRAINTS, GOALS, RESPONSES

FIRST_ORDER_METHODS = ("RIA", "PMA", "SORA", "SingleLoop", "Deterministic")
FIRST_ORDER = (*FIRST_ORDER_METHODS, "FORM", "SORM")
SAMPLING_ESTIMATORS = ("MonteCarlo", "ImportanceSampling", "SubsetSimulation")
LEARNERS = ("AdaptiveTSM", "ActiveLearning", "Certify")
ON_SURROGATES = ("Study", "earlier_runs", "emulator")  # with arrays or noise, no other method is left for these
NOISES = ("seeded noise", "strong noise")
ARRAYS = tuple(name for name in RESPONSES if name != "scalar")
# An estimator alone does not exercise these, so a case that has one of them also has a design method.
NEED_A_SOLVE = {*list(CONSTRAINTS)[1:], *list(GOALS)[1:], "Choice", "Catalogue", "Study", "emulator", "report"}


def pairs(firsts, seconds, value):
    return {frozenset(pair): value for pair in product(firsts, seconds)}


def entries_for(table, names):
    return [table[pair] for pair in map(frozenset, combinations(names, 2)) if pair in table]


@dataclass(frozen=True)
class Refusal:
    """A `ProblemError` that matches `words`, after at most so many `calls`."""

    words: str
    calls: int = 0


REFUSED = {
    **pairs(FIRST_ORDER, ["Series", "Parallel"], Refusal("cannot handle a system")),
    # A model does not declare its shape, so only its first call shows an array that has one bound for all entries.
    **pairs(FIRST_ORDER, ARRAYS, Refusal("cannot handle an array", calls=1)),
    **pairs(FIRST_ORDER, ["unbounded NaN"], Refusal("cannot handle an array")),
    **pairs([*FIRST_ORDER_METHODS, "DualSurrogateTSM"], ["Choice", "Catalogue"], Refusal("a Choice or a Catalogue")),
    **pairs([*FIRST_ORDER_METHODS, "DualSurrogateTSM"], ["failure_cost", "max_cost"], Refusal("failure_cost or max")),
    **pairs(["DualSurrogateTSM"], ["simulated cost", "simulated constraint"], Refusal("simulated cost or constraint")),
    **pairs(["DualSurrogateTSM"], ["front"], Refusal("cannot handle a front")),
    **pairs([*FIRST_ORDER, *SAMPLING_ESTIMATORS, "DoubleLoop"], ["earlier_runs"], Refusal("for earlier_runs to seed")),
    **pairs([*FIRST_ORDER_METHODS, "DoubleLoop"], ["emulator"], Refusal("has no surrogate")),
    **pairs(["field"], ["earlier_runs"], Refusal("calls of a field|terms of its fields")),
}

# These may end without converging, if they say so. What they do call converged must still be right.
MAY_NOT_CONVERGE = {
    **pairs([*LEARNERS, *ON_SURROGATES], ["strong noise"], "a surrogate takes more than the default budget"),
    **pairs(sorted(NEED_A_SOLVE), ["strong noise"], "no design method is sure to converge on it"),
    **pairs(FIRST_ORDER, NOISES, "noise of more than 1% of the scatter leaves no slope"),
    **pairs(["DoubleLoop"], NOISES, "each call has a new seed, so its differences in the design are mostly noise"),
    **pairs(["DualSurrogateTSM"], NOISES, "its surrogate interpolates the noise"),
    **pairs(["DualSurrogateTSM"], ["skip", "fail"], "it does not learn where a model crashes"),
}

# These may end as "uncertain". The interval must then hold the true index, however wide it is.
MAY_BE_UNCERTAIN = pairs(
    ["DualSurrogateTSM"], [*ARRAYS, "two-sided", "Parallel"], "its one sample may not resolve several ways to fail"
)

NEVER_RUN = pairs(["DoubleLoop"], ["Study"], "it would ask for 100,000 calls, to be told one by one")

# Features and pairs that only experiments/combined.py runs.
SLOW_FEATURES = {"inferred": "NUTS takes seconds", "strong noise": "it takes a hundred calls or more"}
SLOW_PAIRS = {
    **pairs(["DoubleLoop"], ["not vectorized", "journal", "executor"], "100,000 calls or more, in small pieces"),
    **pairs([*LEARNERS, "DualSurrogateTSM"], ["many small entries"], "16 groups of entries, each with a surrogate"),
    **pairs(ON_SURROGATES, ["many small entries"], "as above"),
}
# Each of these makes a slow run two or three times as long, so the quick test gives such a run at most two of them.
COSTLY = {
    "field",
    *ARRAYS,
    *list(GOALS)[1:],
    "Choice",
    "Catalogue",
    "two-sided",
    "Parallel",
    "seeded noise",
    "skip",
    "fail",
}
