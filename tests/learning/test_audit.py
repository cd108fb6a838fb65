import numpy as np
import pytest

import bayes_tsm as tsm
from bayes_tsm.acquisition import Contour
from bayes_tsm.learning.audit import Audit, Claim, Sample, error_rate
from bayes_tsm.learning.queries import Query
from bayes_tsm.numerics import tensor
from tests.helpers import capacity, first_fits


@pytest.mark.parametrize(("size", "stated", "is_erratic"), [(0.1, 0.03, True), (0.1, 0.1, False), (0.01, 0.001, False)])
def test_errors_are_erratic_if_they_are_large_and_were_not_foreseen(size, stated, is_erratic):
    """All are on the safe side, so their bound alone would pass."""
    rows = tuple((size * factor, stated**2, 0.0) for factor in (0.2, 0.5, 1.5, 2.2))
    sample = Sample(Claim("g", 3.03, 0.08, []), (), False, True, 0, rows=rows)
    assert sample.shift(0.95)[1] < sample.slack
    assert sample.is_erratic == is_erratic


def passes(rows, is_smooth, everywhere=()):
    *_, state = first_fits(capacity(), tsm.AdaptiveTSM())
    point = tensor([[5.0, 5.0]])
    draw = Query("g", tensor([0.5]), Contour(0.0, point, tensor([1.0]), 0.1), point, 1.0)
    sample = Sample(Claim("g", 3.03, 0.08, [draw]), (draw,), False, is_smooth, 0, rows=rows, everywhere=everywhere)
    return Audit(state, {"g": sample}, 0.03).passes(sample)


@pytest.mark.parametrize(("is_smooth", "repeats", "passed"), [(True, 1, True), (False, 1, False), (False, 3, True)])
def test_wide_errors_of_a_rough_response_pass_only_a_full_audit(is_smooth, repeats, passed):
    assert passes(tuple((error, 0.1**2, 0.0) for error in (0.02, 0.05, 0.1, 0.14)) * repeats, is_smooth) == passed


@pytest.mark.parametrize(("elsewhere", "passed"), [((1e-4,) * 3, True), ((1e-4, 1e-4, 0.02), False), ((), False)])
def test_one_call_is_enough_where_the_models_other_calls_are_as_exact(elsewhere, passed):
    assert passes(((1e-4, 1e-5, 0.0),), True, (1e-4, *elsewhere)) == passed


def test_all_audits_of_a_limit_state_share_an_error_rate_of_five_percent():
    assert sum(map(error_rate, range(10_000))) == pytest.approx(0.05, abs=1e-6)


def test_auditing_an_unsafe_design_again_and_again_does_not_pass_it_by_luck():
    """Its true index lies just on the limit. With 5% for each of eight audits, a third of such designs would pass.

    A rate of 5% shows over 70 of 1,000 in 0.2% of such tests.
    """
    generator, passed = np.random.default_rng(0), 0
    for _ in range(1000):
        for failures in range(8):
            rows = tuple((error, 1e-4, 0.0) for error in generator.normal(-0.08, 0.01, 6))
            sample = Sample(Claim("g", 0.0, 0.08, []), (), False, True, failures, rows=rows)
            if sample.shift(sample.confidence)[1] <= sample.slack:
                passed += 1
                break
    assert 25 <= passed <= 70
