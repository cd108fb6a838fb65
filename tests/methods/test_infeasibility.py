"""The status "infeasible" rests on a search of the whole range, and not on a descent that failed."""

import numpy as np
import pytest
from scipy import optimize

import bayes_tsm as tsm

LOAD = tsm.Normal(mean=2, std=1)
METHODS = [tsm.DoubleLoop(samples=2048, starts=1), tsm.DualSurrogateTSM(surrogate=False, threshold_samples=4)]
METHODS += [tsm.AdaptiveTSM(), tsm.SORA(), tsm.PMA(), tsm.RIA()]


def name_of(method):
    return type(method).__name__


def hump(x):
    """A local maximum of about 4 near x = 2, short of the 5 that beta 3 needs; beyond x = 8 it rises again."""
    return 4 * np.exp(-((x - 2) ** 2) / 8) + 7 * np.exp(-((x - 10) ** 2) / 2)


def humped(upper):
    variables = {"x": tsm.Design(0, upper, start=1), "S": LOAD}
    return tsm.Problem(variables, lambda x: x, {"g": tsm.LimitState(lambda x, S: hump(x) - S, beta=3)})


@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_a_start_below_a_local_maximum_of_beta_does_not_decide(method):
    result = tsm.solve(humped(10), method)
    assert result.cost == pytest.approx(optimize.brentq(lambda x: hump(x) - 5, 7, 10), rel=0.003)


@pytest.mark.parametrize("method", METHODS[:4], ids=name_of)
def test_without_the_far_side_it_is_infeasible(method):
    with pytest.warns(tsm.ReliabilityWarning, match=r"best beta within reach for 'g' is (2.0|1.9)"):
        assert tsm.solve(humped(8), method).status == "infeasible"


def test_a_front_and_max_cost_go_on_from_the_most_reliable_design_too():
    results = tsm.front(humped(10), [3, 4], tsm.SORA())
    assert [hump(result.cost) for result in results] == pytest.approx([5, 6], abs=0.01)
    state = tsm.LimitState(lambda x, S: hump(x) - 2.5 - S, beta=3)
    result = tsm.solve(tsm.Problem(humped(10).variables, lambda x: x, {"g": state}), METHODS[0], max_cost=9.5)
    assert result.beta["g"] == pytest.approx(hump(9.5) - 4.5, abs=0.03)


def test_the_papers_method_finds_a_design_that_is_safer_by_less_scatter():
    """The margin at the means falls as x rises, so no constant threshold leads there. Its quantile is 2 x - 4."""
    state = tsm.LimitState(lambda x, u: 5 - x + (3 - x) * u, beta=3)
    problem = tsm.Problem({"x": tsm.Design(0, 2.9), "u": tsm.Normal(mean=0, std=1)}, lambda x: x, {"g": state})
    assert tsm.solve(problem, tsm.DualSurrogateTSM(samples=16, threshold_samples=4)).cost == pytest.approx(2, rel=0.005)


@pytest.mark.parametrize("method", [tsm.AdaptiveTSM(max_calls=20), tsm.DualSurrogateTSM(samples=24)], ids=name_of)
def test_a_corner_that_no_sample_came_near_is_called_first(method, recwarn):
    """Only the corner of the upper bounds is safe, with beta 7, and all the rest of the range slopes away from it."""
    sizes = dict.fromkeys("abcde", tsm.Design(0, 1))
    state = tsm.LimitState(lambda a, b, c, d, e, S: 3.5 - a / 2 + 6 * np.exp(8 * (a + b + c + d + e - 5)) - S, beta=3)
    problem = tsm.Problem(sizes | {"S": LOAD}, lambda a, b, c, d, e: a + b + c + d + e, {"g": state})
    assert tsm.solve(problem, method).status != "infeasible"


def test_a_descent_that_ends_on_a_plateau_gives_way_to_a_safe_design():
    """Each entry is exactly 1 once its spring is soft, and the descent steps onto that plateau."""
    shears = np.array([5.0, 4, 3, 2, 1])

    def drifts(a, b, c, d, e, load):
        return np.tanh(load[:, None] * shears / np.stack([a, b, c, d, e], -1))

    variables = dict.fromkeys("abcde", tsm.Design(1, 400)) | {"load": tsm.Normal(mean=10, std=1)}
    states = {"g": tsm.LimitState(drifts, upper=np.tanh(1), beta=3)}
    problem = tsm.Problem(variables, lambda a, b, c, d, e: a + b + c + d + e, states)
    with pytest.warns(tsm.ReliabilityWarning, match="appears to be feasible"):
        result = tsm.solve(problem, tsm.DoubleLoop(samples=2048, starts=2))
    assert result.status == "stalled"
    assert (np.array(list(result.design.values())) >= 13 * shears).all()


def test_a_feasible_design_that_no_descent_can_use_is_shown_as_stalled():
    """The margin is level on either side of its step, so it shows no way to the optimum at x = 9."""
    state = tsm.LimitState(lambda x, S: np.where(x > 9, 6, 4) - S, beta=3)
    problem = tsm.Problem({"x": tsm.Design(0, 10), "S": LOAD}, lambda x: x, {"g": state})
    with pytest.warns(tsm.ReliabilityWarning):
        assert tsm.solve(problem, tsm.SORA()).status == "stalled"
