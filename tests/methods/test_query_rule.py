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


@pytest.mark.parametrize(("lesser_share", "checked"), [(0.001, []), (0.07, ["g[1]"]), (0.4, [])])
def test_a_member_that_the_audit_would_pass_over_gets_a_call(lesser_share, checked):
    members = [tsm.LimitState(lambda R, S: R - S), tsm.LimitState(lambda R, S: R + S - 4)]
    *_, state = first_fits(capacity(limit_states={"g": tsm.Series(members, beta=3)}), tsm.AdaptiveTSM())
    point, shares = tensor([[4.0, 4.0]]), {"g[0]": 1 - lesser_share, "g[1]": lesser_share}
    contour = Contour(0.0, point, tensor([1.0]), 0.1)
    own = [Query(part, tensor([0.5]), contour, point, 1.0, share) for part, share in shares.items()]
    state = replace(state, cleared=(tensor([0.5]),))
    queries = DefaultQueryRule(0.03).queries(
        [IndexPosterior(0.0, -0.01, 0.01, own, False, False)], state, True, tensor([0.0])
    )
    assert [query.part for query in queries] == checked
