"""Cases that cover every pair of features, by the greedy method of Cohen, Dalal, Fredman and Patton (AETG)."""

import functools
import random
from itertools import combinations

from tests.combined.features import AXES, AXIS_OF, ESTIMATORS, METHODS, OPTIONAL, Case
from tests.combined.limits import (
    COSTLY,
    LEARNERS,
    MAY_NOT_CONVERGE,
    NEED_A_SOLVE,
    NEVER_RUN,
    REFUSED,
    SAMPLING_ESTIMATORS,
    SLOW_FEATURES,
    SLOW_PAIRS,
)

CANDIDATES = 20  # for each case
# Roughly a solve's time, where a check alone takes 1. A first-order solve is quick.
QUICK = 1.5
EFFORT = dict.fromkeys(METHODS, QUICK) | {"AdaptiveTSM": 8, "DoubleLoop": 5, "DualSurrogateTSM": 4, None: 1}


def pairs_in(names):
    return {frozenset(pair) for pair in combinations(names, 2) if AXIS_OF[pair[0]] != AXIS_OF[pair[1]]}


def is_quick(names):
    if "not vectorized" in names and {*names} & {*SAMPLING_ESTIMATORS} and {*names} & {"journal", "Study", "executor"}:
        return False  # thousands of calls, each written or sent by itself
    return len(COSTLY.intersection(names)) <= 2 or set(names).isdisjoint([*LEARNERS, "DoubleLoop", "DualSurrogateTSM"])


@functools.cache
def covering_cases(seed, slow=False, method=None):
    """With a `method`, every case is solved by it.

    Unless `slow`, a pair that only a slow solve can hold is left to chance, unless one of the two is a method.

    A run that is refused or gives up says nothing of its other features, so no case here has such a pair.
    """
    barred = {*REFUSED, *MAY_NOT_CONVERGE, *NEVER_RUN, *(() if slow else SLOW_PAIRS)}
    features = [name for name in AXIS_OF if slow or name not in SLOW_FEATURES]
    fits = {name: {other for other in features if {name, other} not in barred} for name in features}
    fits |= {name: fits[name] - METHODS.keys() | {name} for name in METHODS}
    fits[None] = set(features) - METHODS.keys() - NEED_A_SOLVE
    methods = [method] if method else [*METHODS, None]

    def methods_for(pair):
        can_be_assessed = any(fits[name].issuperset(pair) for name in ESTIMATORS)
        return [name for name in methods if fits[name].issuperset(pair) and (name or can_be_assessed)]

    # A pair weighs as much as the quickest run that can cover it, so that the slow runs are packed with such pairs.
    uncovered = {
        frozenset(pair): min(map(EFFORT.get, methods_for(pair)))
        for pair in combinations(features, 2)
        if pairs_in(pair) - barred and methods_for(pair)
    }
    if not slow:
        uncovered = {pair: weight for pair, weight in uncovered.items() if weight <= QUICK or pair & METHODS.keys()}
    generator, cases = random.Random(seed), []

    def gain(name, names):
        return sum(uncovered.get(frozenset((name, other)), 0) for other in names)

    def candidate(pair):
        solver = generator.choice(methods_for(pair))
        names = list(dict.fromkeys(filter(None, [solver, *sorted(pair)])))
        open_axes = [axis for axis in AXES if axis != "method" and axis not in map(AXIS_OF.get, names)]
        for axis in generator.sample(open_axes, len(open_axes)):
            options = [name for name in AXES[axis] if all(name in fits[other] for other in (solver, *names))]
            options = [name for name in options if slow or is_quick([*names, name])]
            best = max(generator.sample(options, len(options)), key=lambda name: gain(name, names), default=None)
            if best and gain(best, names):
                names.append(best)
            elif axis not in OPTIONAL or (axis == "estimator" and not solver):
                if not options:
                    return 0, []
                names.append(options[0])
        return sum(uncovered.get(pair, 0) for pair in pairs_in(names)) / EFFORT[solver], names

    while uncovered:
        most = max(uncovered.values())
        heaviest = [pair for pair, weight in uncovered.items() if weight == most]
        _, names = max(candidate(generator.choice(heaviest)) for _ in range(CANDIDATES))
        assert names, f"no case can hold any of {heaviest}"
        for pair in pairs_in(names):
            uncovered.pop(pair, None)
        cases.append(Case(*names, seed=generator.randrange(2**16)))
    return cases


def limit_cases(seed, slow=False):
    """Each pair that is refused or may not converge, in an otherwise plain problem."""
    cases = []
    for pair in map(sorted, (*REFUSED, *MAY_NOT_CONVERGE)):
        runs = {"method", "estimator"} & set(map(AXIS_OF.get, pair))
        if slow or SLOW_FEATURES.keys().isdisjoint(pair):
            cases.append(Case(*pair, *(() if runs else ["AdaptiveTSM"]), seed=seed))
    return cases
