import numpy as np
import pytest

import bayes_tsm as tsm
from bayes_tsm.acquisition import Contour
from bayes_tsm.learning.loop import Batch
from bayes_tsm.learning.queries import Query
from bayes_tsm.numerics import tensor
from tests.helpers import first_fits

VARIABLES = {"R": tsm.Design(0, 10), "Q": tsm.Design(0, 10), "S": tsm.Normal(mean=2, std=1)}
FIRST, SECOND = tsm.LimitState(lambda R, S: R - S, beta=3), tsm.LimitState(lambda Q, S: Q - S, beta=3)


def trained(states):
    return first_fits(tsm.Problem(VARIABLES, lambda R, Q: R + Q, states), tsm.AdaptiveTSM())


@pytest.mark.parametrize(
    ("states", "component", "outlives_a_move_of_q"),
    [({"g": FIRST, "h": SECOND}, "g", True), ({"g": tsm.Parallel([FIRST, SECOND], beta=3)}, "g[0]", False)],
)
def test_a_check_lasts_until_a_variable_of_its_limit_state_moves(states, component, outlives_a_move_of_q):
    learner, evaluator, state = trained(states)
    point, design = tensor([[5.0, 5.0]]), tensor([0.5, 0.5])
    batch = learner.propose(state, [Query(component, design, Contour(0.0, point, tensor([1.0]), 0.1), point, 1.0)], 1)
    checked = learner.observe(state, batch, evaluator.observe(batch.points))
    assert not state.is_validated(component, design, room=0.1)
    assert checked.is_validated(component, design, room=0.1)
    assert not checked.is_validated(component, tensor([0.6, 0.5]), room=0.1)
    assert checked.is_validated(component, tensor([0.5, 0.6]), room=0.1) == outlives_a_move_of_q


def test_a_call_for_a_part_that_a_refit_has_dropped_is_ordinary_data():
    learner, evaluator, state = trained({"g": FIRST})
    (model,), point = state.margins.models, tensor([[5.0, 5.0]])
    query = Query("g (change of regime)", tensor([0.5, 0.5]), Contour(0.0, point, tensor([1.0]), 0.1), point, 1.0)
    later = learner.observe(state, Batch({model: point}, ((query, 0),)), evaluator.observe({model: point}))
    assert len(later.fits["g"].x) == len(state.fits["g"].x) + 1


@pytest.mark.parametrize(("deviations", "slope_parts", "is_news"), [(3, 1, True), (1.5, 1, False), (3, 30, False)])
def test_an_error_is_news_only_if_it_is_large_and_was_not_foreseen(deviations, slope_parts, is_news):
    planted = {}
    state = tsm.LimitState(lambda R, S: planted.get("margin", np.sin(R) + 3 - S) + 0 * R, beta=3)
    learner, evaluator, state = trained({"g": state, "h": SECOND})
    part, point = state.functions.parts["g"], tensor([[5.0, 5.0]])
    mean, variance = part.response.predict(point)
    planted["margin"] = float(part.response.to_margin(mean + deviations * variance.sqrt()))
    contour, slope = Contour(0.0, point, tensor([1.0]), 0.1), slope_parts * float(variance.sqrt())
    batch = learner.propose(state, [Query("g", tensor([0.5, 0.5]), contour, point, slope)], 1)
    assert learner.observe(state, batch, evaluator.observe(batch.points)).mispredicted == (
        {part.model} if is_news else set()
    )
