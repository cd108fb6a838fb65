"""A converged run costs what the optimum does, however generous the range."""

import pytest

import bayes_tsm as tsm

LOAD = tsm.Normal(mean=10, std=1)
METHODS = [tsm.AdaptiveTSM(), tsm.DoubleLoop(samples=2048, starts=2), tsm.SORA(), tsm.RIA()]
METHODS += [tsm.DualSurrogateTSM(samples=16, threshold_samples=4)]


def name_of(method):
    return type(method).__name__


def member(lower, upper, cost=lambda size: size, margin=lambda size, load: size - load):
    """It needs a size of 13."""
    return tsm.Problem({"size": tsm.Design(lower, upper), "load": LOAD}, cost, {"g": tsm.LimitState(margin, beta=3)})


@pytest.mark.parametrize("bounds", [(1, 1e6), (-1e6, 20)])
@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_a_far_bound_leaves_the_optimum_alone(method, bounds):
    assert tsm.solve(member(*bounds), method).cost == pytest.approx(13, rel=0.005)


@pytest.mark.parametrize("method", METHODS[1:3], ids=name_of)
def test_on_the_true_model_a_range_of_a_billion_is_resolved(method):
    problem = member(1, 1e9, margin=lambda size, load: 1 - load / size)
    assert tsm.solve(problem, method).cost == pytest.approx(13, rel=0.005)


def test_the_papers_method_does_not_trust_a_design_far_below_all_its_samples():
    with pytest.warns(tsm.ReliabilityWarning, match="range of 'size' is so wide"):
        assert tsm.solve(member(1, 1e6, margin=lambda size, load: 1 - load / size), METHODS[4]).status == "stalled"


def test_a_cost_that_grows_fast_makes_no_saving_negligible():
    assert tsm.solve(member(1, 1e3, cost=lambda size: size**3)).cost == pytest.approx(13**3, rel=0.005)


def test_a_front_moves_its_narrowed_bounds_with_it():
    problem = member(0, 1e5, margin=lambda size, load: size - 10 * (load - 10) - 1)
    assert [result.cost for result in tsm.front(problem, [0.5, 3])] == pytest.approx([6, 31], abs=0.2)


def test_a_range_that_is_not_resolved_is_not_converged(monkeypatch):
    monkeypatch.setattr("bayes_tsm.methods.stages.MOST_NARROWINGS", 0)
    with pytest.warns(tsm.ReliabilityWarning, match="range of 'size' is too wide"):
        assert tsm.solve(member(1, 1e9), METHODS[1]).status == "stalled"


@pytest.mark.parametrize("method", METHODS[:3], ids=name_of)
def test_an_optimum_of_zero_is_no_sign_of_a_wide_range(method):
    assert tsm.solve(member(0, 5, margin=lambda size, load: size + 20 - load), method).cost == 0
    assert tsm.solve(member(-5, 9, margin=lambda size, load: size + 13 - load), method).cost == pytest.approx(
        0, abs=0.03
    )


def test_equal_bounds_are_refused_with_the_way_to_state_a_constant():
    with pytest.raises(tsm.ProblemError, match=r"'size'.* write the number 2 .* Choice\(\[2\]\)"):
        member(2, 2)
