import warnings

import numpy as np
import pytest

import bayes_tsm as tsm

VARIABLES = {"size": tsm.Design(1, 9), "P": tsm.Normal(mean=2, std=0.5), "T": tsm.Normal(mean=20, std=5)}
STRENGTH = tsm.LimitState(lambda size, P: size - P, beta=3)


def with_gap(gap):
    return tsm.Problem(VARIABLES, lambda size: size, {"strength": STRENGTH, "gap": tsm.LimitState(gap, beta=3)})


def test_a_response_that_is_constant_and_safe_does_not_hold_up_the_run():
    result = tsm.solve(with_gap(lambda size, P, T: 2 + 0 * T))
    assert (result.status, result.cost) == ("converged", pytest.approx(3.5, rel=0.007))
    assert result.calls < 70


@pytest.mark.parametrize("side", [1, -1])
def test_one_that_is_constant_up_to_a_cliff_is_not_taken_to_go_on(side):
    """The cliff lies at a beta of 2.6 for every design, and no first sample reaches it."""
    problem = with_gap(lambda size, P, T: np.where(side * (T - 20) > 13, -1.0, 2.0))
    with warnings.catch_warnings(action="ignore", category=tsm.ReliabilityWarning):
        result = tsm.solve(problem, tsm.AdaptiveTSM(max_calls=45))
    assert not result.converged
    assert result.beta_interval["gap"][0] < 2.9
