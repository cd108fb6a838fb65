import pytest

import bayes_tsm as tsm
from bayes_tsm.acquisition import Contour
from bayes_tsm.numerics import tensor
from bayes_tsm.problem.earlier import EarlierRuns
from bayes_tsm.problem.margins import TrueMargins
from bayes_tsm.reliability.learner import Learner
from bayes_tsm.reliability.questions import Question

VARIABLES = {"R": tsm.Design(0, 10), "Q": tsm.Design(0, 10), "S": tsm.Normal(mean=2, std=1)}
FIRST, SECOND = tsm.LimitState(lambda R, S: R - S, beta=3), tsm.LimitState(lambda Q, S: Q - S, beta=3)


@pytest.mark.parametrize(
    ("states", "component", "outlives_a_move_of_q"),
    [({"g": FIRST, "h": SECOND}, "g", True), ({"g": tsm.Parallel([FIRST, SECOND], beta=3)}, "g[0]", False)],
)
def test_a_check_lasts_until_a_variable_of_its_limit_state_moves(states, component, outlives_a_move_of_q):
    margins = TrueMargins(tsm.Problem(VARIABLES, lambda R, Q: R + Q, states))
    learner = Learner(margins, EarlierRuns(margins), tsm.AdaptiveTSM(), seed=0)
    learner.start(lambda model: 3.0)
    point, design = tensor([[5.0, 5.0]]), tensor([0.5, 0.5])
    learner.ask([Question(component, design, Contour(0.0, point, tensor([1.0]), 0.1), point, slope=1.0)])
    assert learner.bears_out(component, design, room=0.1)
    assert not learner.bears_out(component, tensor([0.6, 0.5]), room=0.1)
    assert learner.bears_out(component, tensor([0.5, 0.6]), room=0.1) == outlives_a_move_of_q
