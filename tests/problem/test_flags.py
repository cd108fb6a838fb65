"""Conditions that are written as numbers, on listed variables or by a model."""

import numpy as np
import pytest

import bayes_tsm as tsm
from bayes_tsm.methods.design_problem import DesignProblem
from bayes_tsm.report.verification import UNKNOWN, verdict
from tests.helpers import Counter

LOAD = tsm.Normal(mean=10, std=1)
QUICK = tsm.DoubleLoop(samples=2048, starts=2)


def listed(**options):
    variables = {"a": tsm.Choice(range(1, 9)), "b": tsm.Choice(range(1, 9)), "n": tsm.Choice([1, 2]), "load": LOAD}
    state = tsm.LimitState(lambda a, b, n, load: 2 * a + b + n - 0.9 - load, beta=3)
    return tsm.Problem(variables, lambda a, b, n: a + 3 * b + 9 * n, {"g": state}, **options)


CONDITIONS = {
    "cast": lambda a, b: float(a <= b),
    "scaled": lambda a, b: 100.0 * (a <= b),
    "unequal": lambda a, b: int(a != b),
    "equal": lambda a, b: np.where(a == b, 1, 0),
    "two entries": lambda n: float(n == 2),
    "looked up": lambda n: {1: 0, 2: 1}[n],
    "joined": lambda a, b: (a - 4.5) and (b - 4.5),
}


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("kind", ["constraints", "equalities"])
def test_a_condition_on_entries_is_refused(kind, condition):
    with pytest.raises(tsm.ProblemError, match=r"'order'.* truth value"):
        tsm.solve(listed(**{kind: {"order": CONDITIONS[condition]}}))


def test_a_clipped_margin_on_entries_is_refused_only_where_it_would_always_hold():
    clipped = {"order": lambda a, b: max(0, a - b)}
    with pytest.raises(tsm.ProblemError, match="truth value"):
        tsm.solve(listed(constraints=clipped))
    assert tsm.solve(listed(equalities=clipped), QUICK).design == {"a": 4, "b": 5, "n": 1}


@pytest.mark.parametrize(
    "margin",
    [
        lambda a: a - 1,
        lambda n: n - 1,
        lambda a: round(a) - 1,
        lambda a, b: (a - b) ** 2,
        lambda a, n: a * (n - 1),
        lambda a: dict(zip(range(1, 9), range(8), strict=True))[a],
    ],
)
def test_an_honest_margin_may_be_zero_at_some_entries(margin):
    assert DesignProblem(listed(constraints={"least": margin})).constraint_names == ("least",)


def bar(flag, area=None):
    counter = Counter()
    model = tsm.Model(counter(lambda area, load: {"usage": load / area, "fits": 1.0 * flag(area, load)}))
    return {"area": area or tsm.Design(5, 30), "load": LOAD}, model, counter


@pytest.mark.parametrize("area", [None, tsm.Choice(range(5, 31))], ids=["continuous", "listed"])
@pytest.mark.parametrize("method", [tsm.AdaptiveTSM(), QUICK], ids=["adaptive", "double loop"])
def test_a_simulated_constraint_that_is_a_flag_is_refused(method, area):
    variables, model, _ = bar(lambda area, load: area >= 15, area)
    states = {"g": tsm.LimitState(model["usage"], upper=1, beta=3)}
    with pytest.raises(tsm.ProblemError, match="constraint 'fits' has returned only 0 and 1, like a truth value"):
        tsm.solve(tsm.Problem(variables, lambda area: area, states, {"fits": model["fits"]}), method)


@pytest.mark.parametrize("bounds", [{}, {"upper": 1}, {"lower": 0, "upper": 1}])
@pytest.mark.parametrize("method", [tsm.AdaptiveTSM(), tsm.DualSurrogateTSM(samples=12), tsm.SORA()])
def test_a_flag_that_could_never_fail_is_refused_within_a_few_calls(method, bounds):
    variables, model, counter = bar(lambda area, load: area >= load)
    problem = tsm.Problem(variables, lambda area: area, {"g": tsm.LimitState(model["fits"], beta=3, **bounds)})
    with pytest.raises(tsm.ProblemError, match=r"limit state 'g' has returned only .* would never fail"):
        tsm.solve(problem, method)
    assert counter.calls <= 12


def test_an_analysis_refuses_it_too_unless_the_bound_lies_between_its_values():
    variables, model, _ = bar(lambda area, load: area >= load)
    on_bound, between = ({"g": tsm.LimitState(model["fits"], lower=lower)} for lower in (0, 0.5))
    with pytest.raises(tsm.ProblemError, match="truth value"):
        tsm.assess(tsm.Problem(variables, None, on_bound), {"area": 11}, tsm.MonteCarlo(20_000))
    estimate = tsm.assess(tsm.Problem(variables, None, between), {"area": 11}, tsm.MonteCarlo(20_000))["g"]
    assert estimate.beta == pytest.approx(1, abs=0.03)


def test_a_simulated_margin_may_be_0_and_1_at_two_entries():
    problem = listed(constraints={"least": tsm.Model(lambda a, n: n - 1 + 0 * a)})
    assert tsm.solve(problem, QUICK).design == {"a": 6, "b": 1, "n": 1}


@pytest.mark.parametrize(
    ("response", "bounds"),
    [
        (lambda R, S: np.minimum(R - S, 0), {}),
        (lambda R, S: np.where(S > R, -1, 0), {}),
        (lambda R, S: np.maximum(S - R, 0), {"upper": 0}),
        (lambda R, S: np.maximum(S / R, 1), {"upper": 1}),
    ],
)
def test_a_clipped_margin_is_no_flag_before_its_first_failure(response, bounds):
    variables = {"R": LOAD, "S": tsm.Normal(mean=4.7, std=1)}
    clipped, plain = (
        tsm.assess(tsm.Problem(variables, None, {"g": state}), {}, tsm.MonteCarlo(300_000))["g"]
        for state in (tsm.LimitState(response, **bounds), tsm.LimitState(lambda R, S: R - S))
    )
    assert clipped == plain
    assert clipped.beta == pytest.approx(5.3 / 2**0.5, abs=0.15)


def never_fitting():
    variables, model, _ = bar(lambda area, load: area >= 100 + load)
    return tsm.Problem(variables, lambda area: area, {"g": tsm.LimitState(model["fits"], beta=3)})


@pytest.mark.filterwarnings("ignore:invalid value encountered in divide")  # the search for jumps, on level data
@pytest.mark.parametrize("method", [tsm.AdaptiveTSM(max_calls=15), QUICK, tsm.SORA()], ids=["adaptive", "loop", "sora"])
def test_a_solve_whose_response_never_left_its_bound_has_not_converged(method):
    with pytest.warns(tsm.ReliabilityWarning, match="'g' lay exactly on its bound at every call"):
        assert not tsm.solve(never_fitting(), method).converged


@pytest.mark.parametrize("method", [tsm.FORM(), tsm.MonteCarlo(20_000)], ids=["form", "monte carlo"])
def test_an_analysis_whose_response_never_left_its_bound_confirms_nothing(method):
    with pytest.warns(tsm.ReliabilityWarning, match="'g' lay exactly on its bound at every call"):
        estimate = tsm.assess(never_fitting(), {"area": 6}, method)["g"]
    assert (estimate.converged, verdict(estimate, 3)) == (False, UNKNOWN)
