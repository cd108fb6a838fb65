from dataclasses import replace

import pytest

import bayes_tsm as tsm
from bayes_tsm.acquisition import Contour
from bayes_tsm.learning.queries import Query
from bayes_tsm.methods.adaptive.index_posterior import IndexPosterior
from bayes_tsm.methods.adaptive.query_rule import DefaultQueryRule
from bayes_tsm.numerics import tensor
from tests.helpers import capacity, first_fits


@pytest.mark.parametrize(
    ("probed_at", "drop", "wanted"),
    [(None, 0.15, ["far side"]), (0.2, 0.15, ["interval"]), (0.2, 0.01, ["far side"]), (0.5, 0.01, [])],
)
def test_a_probe_comes_before_the_interval_but_is_made_again_only_after_it(probed_at, drop, wanted):
    *_, state = first_fits(capacity(), tsm.AdaptiveTSM())
    point = tensor([[4.0, 4.0]])
    query = Query("g", tensor([0.5]), Contour(0.0, point, tensor([1.0]), 0.1), point, 1.0)
    state = replace(state, probed={(state.model_of(query), "far side"): tensor([probed_at])} if probed_at else {})
    index = IndexPosterior(0.0, -drop, drop, [query], flat=False, rough=False)
    queries = DefaultQueryRule(0.03).queries([index], state, True, tensor([0.0]))
    assert [query.probe or query.purpose for query in queries] == wanted
