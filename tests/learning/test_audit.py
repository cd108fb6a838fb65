import pytest

import bayes_tsm as tsm
from bayes_tsm.acquisition import Contour
from bayes_tsm.learning.audit import Audit, Claim, Sample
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
