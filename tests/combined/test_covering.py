"""The cases cover what they are meant to."""

import bayes_tsm as tsm
from bayes_tsm.estimators.estimate import Estimator
from bayes_tsm.methods.method import Method
from tests.combined.covering import covering_cases, limit_cases, pairs_in
from tests.combined.features import AXES, AXIS_OF, ESTIMATORS, METHODS
from tests.combined.limits import COSTLY, MAY_NOT_CONVERGE, NEED_A_SOLVE, NEVER_RUN, REFUSED, SLOW_FEATURES, SLOW_PAIRS


def pairs_of(cases):
    return set().union(*(pairs_in(case.names) for case in cases))


LIMITED = {*REFUSED, *MAY_NOT_CONVERGE}


def test_the_long_run_takes_each_pair_to_its_answer_unless_a_table_says_why_not():
    assert pairs_of(covering_cases(1, slow=True)) == pairs_in(AXIS_OF) - LIMITED - NEVER_RUN.keys()
    assert pairs_of(limit_cases(1, slow=True)) >= LIMITED


def test_the_quick_test_leaves_out_only_pairs_that_need_a_slow_solve():
    cases, every = covering_cases(seed=0), pairs_in(AXIS_OF.keys() - SLOW_FEATURES.keys())
    assert pairs_of(limit_cases(seed=0)) >= every & LIMITED
    assert all(case.method or (case.estimator and NEED_A_SOLVE.isdisjoint(case.names)) for case in cases)
    for pair in every - LIMITED - NEVER_RUN.keys() - SLOW_PAIRS.keys() - pairs_of(cases):
        assert pair.isdisjoint(METHODS), pair
        assert pair & NEED_A_SOLVE, pair
        assert pairs_in([*pair, "RIA"]) & LIMITED, pair


def test_each_public_method_and_estimator_takes_part():
    public = [kind for name in tsm.__all__ if isinstance(kind := getattr(tsm, name), type)]
    runnable = {kind for kind in public if issubclass(kind, Method | Estimator)} - {Method, Estimator}
    assert runnable == {type(settings) for settings in (METHODS | ESTIMATORS).values()}


def test_the_tables_name_features_and_no_name_is_on_two_axes():
    assert len(AXIS_OF) == sum(map(len, AXES.values()))
    named = set().union(*REFUSED, *MAY_NOT_CONVERGE, *NEVER_RUN, *SLOW_PAIRS, SLOW_FEATURES, NEED_A_SOLVE, COSTLY)
    assert named <= AXIS_OF.keys()
