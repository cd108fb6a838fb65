import math
import warnings

import numpy as np
import pytest
from scipy import stats

import bayes_tsm as tsm
from tests.estimators.public_problems import PROBLEMS, standard
from tests.helpers import Counter, fixed

SAMPLING = [tsm.MonteCarlo(samples=200_000), tsm.ImportanceSampling(), tsm.SubsetSimulation(), tsm.ActiveLearning()]
EVERY = [*SAMPLING, tsm.FORM(), tsm.SORM()]
PUBLISHED_ERROR = 0.01  # in beta: several published values are themselves simulated, to 5% of pf


def name_of(method):
    return type(method).__name__


def assert_matches(estimate, pf):
    """Within twice the 95% interval, which is itself narrow enough to mean something."""
    low, high = estimate.beta_interval
    assert estimate.converged
    assert high - low < 0.2
    assert abs(estimate.beta - stats.norm.isf(pf)) <= high - low + PUBLISHED_ERROR


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("method", [tsm.ImportanceSampling(), tsm.SubsetSimulation()], ids=name_of)
def test_published_failure_probabilities(method, name):
    problem, pf = PROBLEMS[name]
    assert_matches(tsm.assess(problem, {}, method)["g"], pf)


@pytest.mark.parametrize("name", [name for name, (_, pf) in PROBLEMS.items() if pf > 1e-5])
def test_monte_carlo_on_published_failure_probabilities(name):
    problem, pf = PROBLEMS[name]
    assert_matches(tsm.assess(problem, {}, tsm.MonteCarlo(samples=1_000_000 if pf > 1e-4 else 5_000_000))["g"], pf)


@pytest.mark.parametrize("name", ["RP14", "RP22", "RP25", "RP31", "RP33", "RP89", "RP107", "four branch"])
def test_active_learning_on_published_failure_probabilities(name):
    problem, pf = PROBLEMS[name]
    estimate = tsm.assess(problem, {}, tsm.ActiveLearning(max_calls=120))["g"]
    assert_matches(estimate, pf)


@pytest.mark.parametrize(
    "method", [tsm.ImportanceSampling(samples=2000), tsm.SubsetSimulation(samples=2000)], ids=name_of
)
def test_intervals_cover_at_about_their_rate(method):
    problem, pf = PROBLEMS["RP22"]
    intervals = [tsm.assess(problem, {}, method, seed=seed)["g"].beta_interval for seed in range(200)]
    assert 0.9 <= np.mean([low <= stats.norm.isf(pf) <= high for low, high in intervals]) <= 0.99


@pytest.mark.parametrize("method", EVERY, ids=name_of)
def test_unused_and_zero_std_variables_change_nothing_and_every_call_is_counted(method):
    counter = Counter()
    variables = {"R": tsm.Normal(mean=5, std=1), "S": tsm.Normal(mean=2, std=1)}
    variables |= {"unused": tsm.Gumbel(mean=1, std=1), "k": tsm.LogNormal(mean=1, std=0)}
    estimate = tsm.assess(fixed(variables, counter(lambda R, S, k: k * R - S)), {}, method)["g"]
    assert estimate.beta == pytest.approx(2.12132, abs=1e-5 if estimate.beta_interval is None else 0.04)
    assert estimate.calls == counter.calls


@pytest.mark.parametrize("method", EVERY, ids=name_of)
def test_a_failing_mean_gives_a_negative_index(method):
    assert tsm.assess(fixed(standard(2), lambda x1, x2: x1 - 1 + 0 * x2), {}, method)["g"].beta == pytest.approx(
        -1, abs=0.04
    )


@pytest.mark.parametrize("method", SAMPLING, ids=name_of)
@pytest.mark.parametrize("margin", [lambda x1: -1 - x1**2, lambda x1: np.full_like(x1, -1)], ids=["curved", "constant"])
def test_a_margin_that_is_negative_everywhere_gives_pf_one(method, margin):
    assert tsm.assess(fixed(standard(1), margin), {}, method)["g"].pf == 1


@pytest.mark.parametrize("method", EVERY[1:], ids=name_of)
def test_a_margin_that_never_fails_gives_no_probability(method):
    variables = {"R": tsm.Uniform(mean=2.5, std=12**-0.5), "S": tsm.Uniform(mean=0.5, std=12**-0.5)}
    with pytest.warns(tsm.ReliabilityWarning, match="limit state 'g'"):
        estimate = tsm.assess(fixed(variables, lambda R, S: R - S), {}, method)["g"]
    assert not estimate.converged
    assert math.isnan(estimate.beta)
    assert math.isnan(estimate.pf)


@pytest.mark.parametrize("method", EVERY, ids=name_of)
def test_nan_stops_by_default_and_can_count_as_failure(method):
    def margin(X):
        with np.errstate(invalid="ignore"):
            return np.sqrt(X) - 0.5

    variables = {"X": tsm.Normal(mean=2, std=1)}
    with pytest.raises(tsm.ModelError, match="returned nan") as caught:
        tsm.assess(fixed(variables, margin), {}, method)
    assert caught.value.inputs["X"] < 0
    estimate = tsm.assess(fixed(variables, tsm.Model(margin, on_failure="fail")), {}, method)["g"]
    assert estimate.pf == pytest.approx(0.0401, rel=0.1)
    assert estimate.failed_calls > 0


def test_active_learning_out_of_budget_gives_its_last_probability():
    with pytest.warns(tsm.ReliabilityWarning, match="raise max_calls"):
        estimate = tsm.assess(PROBLEMS["four branch"][0], {}, tsm.ActiveLearning(max_calls=8))["g"]
    assert (estimate.converged, estimate.calls, 0 < estimate.pf < 1) == (False, 8, True)


def test_subset_simulation_on_a_step_does_not_invent_a_probability():
    with warnings.catch_warnings(action="ignore", category=tsm.ReliabilityWarning):
        estimate = tsm.assess(fixed(standard(1), lambda x1: np.sign(5 - x1)), {}, tsm.SubsetSimulation())["g"]
    assert math.isnan(estimate.pf)


def test_importance_sampling_finds_its_way_on_a_pass_or_fail_response():
    estimate = tsm.assess(fixed(standard(2), lambda x1, x2: np.sign(4 - x1)), {}, tsm.ImportanceSampling())["g"]
    assert estimate.beta == pytest.approx(4, abs=0.02)


def test_many_subset_samples_run_as_several_simulations():
    problem, pf = PROBLEMS["RP22"]
    assert_matches(tsm.assess(problem, {}, tsm.SubsetSimulation(samples=100_000))["g"], pf)
