import itertools

import pytest
import torch

from bayes_tsm.evaluation.margins import ProblemMargins
from bayes_tsm.learning.response_fit import fit_response
from bayes_tsm.numerics import tensor
from bayes_tsm.problem.events import Event
from bayes_tsm.problem.problem import compiled
from bayes_tsm.surrogates.averaged import AveragedKriging
from tests.helpers import capacity


def test_a_search_for_regimes_that_finds_none_leaves_the_posterior_as_it_was_fitted():
    (model,) = ProblemMargins(compiled(capacity())).models
    x, new = (model.space.scattered_inputs(count, 3, seed) for count, seed in ((14, 0), (5, 1)))
    margins = x[:, 0] - x[:, 1] + torch.sin(x[:, 0] / 2)
    fit = fit_response("g", model, x, margins, lambda *data: AveragedKriging(*data[:3]), None, regimes=True)
    assert (fit.regimes, fit.searched_at) == (None, 14)
    torch.testing.assert_close(fit.parts["g"].response.predict(new), fit.surrogate.predict(new), rtol=1e-9, atol=0)


@pytest.mark.parametrize(("step", "rare_above"), [(3.0, True), (-3.0, False)])
def test_a_regime_that_is_seldom_seen_cannot_fail_where_the_usual_one_is_known_to_hold(step, rare_above):
    (model,) = ProblemMargins(compiled(capacity())).models
    x = model.space.scattered_inputs(40, 3, 0)
    margins = x[:, 0] - x[:, 1] + step * (x[:, 0] > 10.5)
    fit = fit_response("g", model, x, margins, lambda *data: AveragedKriging(*data[:3]), None, regimes=True)
    event, (upper, lower, boundary) = Event("g", 3.0, fit.tree, model.space), fit.part_names

    def fails(**values):
        by_part = {upper: values["upper"], lower: values["lower"], boundary: values["boundary"]}
        return bool(event.combine(tensor([by_part[name] for name in event.components])) < 0)

    for above, below, side in itertools.product((1, -1), repeat=3):
        if above >= below:
            assert fails(upper=above, lower=below, boundary=side) == ((above if side > 0 else below) < 0)
    usual = {"upper": -1, "lower": 1, "boundary": -1} if rare_above else {"upper": 1, "lower": -1, "boundary": 1}
    assert not fails(**usual)
    # A regime that most calls are in fails by itself, whatever the other is thought to do.
    assert fails(upper=-1, lower=1, boundary=1) != rare_above
