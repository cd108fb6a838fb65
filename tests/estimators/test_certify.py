import math
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

import bayes_tsm as tsm
from bayes_tsm.estimators.corrected import CorrectedProbability
from bayes_tsm.numerics import normal_pdf, tensor
from tests.helpers import Biased, Counter, fixed, white

PLANE = {"p": tsm.Normal(mean=0, std=1), "q": tsm.Normal(mean=0, std=1)}
PARABOLA = stats.norm.isf(stats.norm.expect(lambda q: stats.norm.sf(3 - q**2 / 10)))


def parabola(p, q):
    return 3 - p - q**2 / 10


def holds(estimate, beta):
    return estimate.beta_interval[0] <= beta <= estimate.beta_interval[1]


def intervals(errors_of, stages, seeds=100):
    """The surrogate says 3 - p, on a grid. `errors_of` gives the true margins less that, at points p and random q."""
    grid = tensor(np.linspace(-6, 6, 3001))
    for seed in range(seeds):
        probability = CorrectedProbability(3 - grid, normal_pdf(grid) * 0.004, stated=0.01 + 0 * grid, least=0.01)
        for stage, count in enumerate(stages):
            probability = probability.drawn(count, 10 * seed + stage, 0.05, 0.05)
            p, q = grid[probability.pending], tensor(np.random.default_rng([seed, stage]).standard_normal(count))
            errors = errors_of(p, q)
            probability = probability.observed(3 - p + errors < 0, errors)
        yield probability.index()[1:]


# An interval that holds 95% of the time misses over 12 of 100 in 0.15% of such tests; one that holds 80% passes 2.5%.
@pytest.mark.parametrize(("bias", "tilt"), [(0.0, 0.0), (0.5, 0.0), (-0.3, 0.1), (0.1, 0.3)])
def test_the_corrected_interval_covers_whatever_the_surrogates_error(bias, tilt):
    true = (3 - bias) / math.hypot(1, tilt)
    found = intervals(lambda p, q: -bias - tilt * q, (3, 3, 6, 12, 24))
    assert sum(low - 0.001 <= true <= high + 0.001 for low, high in found) >= 88


@pytest.mark.parametrize(("share", "depth"), [(0.13, 0.6), (0.03, 0.75), (0.1, -1.0)])
@pytest.mark.parametrize("stages", [(3, 3), (3, 12, 45)], ids=["6 calls", "60 calls"])
def test_the_interval_allows_for_a_patch_that_the_calls_may_have_missed(share, depth, stages):
    true = stats.norm.isf((1 - share) * stats.norm.sf(3) + share * stats.norm.sf(3 - depth))
    found = intervals(lambda p, q: -depth * (q > stats.norm.isf(share)).double(), stages)
    assert sum(low <= true <= high for low, high in found) >= 88


def test_calls_that_all_agree_give_the_bound_of_a_poisson_count_of_zero():
    """The nine tenths of the search region that are rated safe get n calls, so 3.69 / n of them may still fail."""
    grid = tensor(np.linspace(-6, 6, 60_001))
    exact = CorrectedProbability(3 - grid, normal_pdf(grid) * 0.0002, stated=0 * grid, least=1e-5)
    drawn = exact.drawn(200, 0, 0.05, 0.05)
    rated_safe = int((grid[drawn.pending] < 3).sum())
    _, low, _ = drawn.observed(grid[drawn.pending] > 3, torch.zeros(200).double()).index()
    assert stats.norm.sf(low) / stats.norm.sf(3) - 1 == pytest.approx(9 * -math.log(0.025) / rated_safe, rel=0.03)


@pytest.mark.parametrize(
    ("margin", "pf"),
    [
        (lambda p, q: 3 - p - 0.5 * (abs(q + 1) < 0.3), np.dot([0.8548, 0.1452], stats.norm.sf([3, 2.5]))),
        (lambda p, q: np.where(abs(p - 2.5) < 0.02, -1, 3 - p + 0 * q), stats.norm.sf([3, 2.48, 2.52]) @ [1, 1, -1]),
    ],
    ids=["the contour is nearer in a band", "a pocket fails before the contour"],
)
def test_a_local_error_of_the_surrogate_is_found(margin, pf):
    with warnings.catch_warnings(action="ignore", category=tsm.ReliabilityWarning):
        estimate = tsm.assess(fixed(PLANE, margin), {}, tsm.Certify())["g"]
    assert estimate.beta_interval[0] <= stats.norm.isf(pf)
    assert estimate.beta < 2.96


@pytest.mark.parametrize("surrogate", ["averaged", Biased(0.4), Biased(-0.4)], ids=["own", "optimistic", "pessimistic"])
def test_it_is_within_its_tolerance_in_a_few_hundred_calls_also_on_a_biased_surrogate(surrogate):
    counter = Counter()
    estimate = tsm.assess(fixed(PLANE, counter(parabola)), {}, tsm.Certify(surrogate=surrogate))["g"]
    low, high = estimate.beta_interval
    assert estimate.calls == counter.calls <= 330
    assert estimate.beta - 0.05 <= low <= PARABOLA <= high <= estimate.beta + 0.05


def test_a_design_that_mostly_fails_gets_its_negative_index():
    estimate = tsm.assess(fixed(PLANE, lambda p, q: -2 - p + 0 * q), {}, tsm.Certify())["g"]
    assert estimate.beta_interval == pytest.approx((-2.05, -1.95), abs=0.015)


def test_a_budget_that_leaves_no_random_calls_gives_a_wide_interval():
    with pytest.warns(tsm.ReliabilityWarning, match="raise max_calls"):
        estimate = tsm.assess(fixed(PLANE, parabola), {}, tsm.Certify(max_calls=5))["g"]
    assert math.isfinite(estimate.beta)
    assert estimate.beta_interval[0] < PARABOLA - 0.5


def test_its_calls_come_in_whole_batches():
    sizes = []

    def margin(p, q):
        sizes.append(len(p))
        return parabola(p, q)

    estimate = tsm.assess(fixed(PLANE, margin), {}, tsm.Certify(batch_size=8))["g"]
    assert holds(estimate, PARABOLA)
    assert sizes[-1] % 8 == 0
    assert len(sizes) <= 2 + estimate.calls / 4


def test_a_system_over_two_models():
    members = [tsm.LimitState(lambda p: 2.5 - p), tsm.LimitState(lambda q: 2.8 + q)]
    estimate = tsm.assess(tsm.Problem(PLANE, None, {"g": tsm.Series(members, beta=2)}), {}, tsm.Certify())["g"]
    assert holds(estimate, stats.norm.ppf(stats.norm.cdf(2.5) * stats.norm.cdf(2.8)))


def test_under_noise_a_spent_budget_still_gives_an_interval():
    problem = fixed(PLANE, lambda p, q: 3 - p + white(p, q) / 2)
    with pytest.warns(tsm.ReliabilityWarning, match="raise max_calls.*noisy"):
        estimate = tsm.assess(problem, {}, tsm.Certify(max_calls=60))["g"]
    assert (estimate.converged, estimate.calls) == (False, 60)
    assert holds(estimate, 3 / math.hypot(1, 0.5))


@pytest.mark.parametrize("estimator", [tsm.Certify(), tsm.ActiveLearning(tolerance=0.05)], ids=["certify", "learning"])
def test_a_region_of_collapse_counts(estimator):
    model = tsm.Model(lambda p, q: np.where(q > 2.5, np.nan, 3 - p), on_failure="fail")
    with warnings.catch_warnings(action="ignore", category=tsm.ReliabilityWarning):
        estimate = tsm.assess(fixed(PLANE, model), {}, estimator)["g"]
    assert holds(estimate, stats.norm.ppf(stats.norm.cdf(2.5) * stats.norm.cdf(3)))
    assert "crashes where q is high" in estimate.message


def test_active_learning_counts_noise():
    problem = fixed(PLANE, lambda p, q: 3 - p + white(p, q) / 4)
    estimate = tsm.assess(problem, {}, tsm.ActiveLearning(tolerance=0.1, max_calls=200))["g"]
    assert holds(estimate, 3 / math.hypot(1, 0.25))
    assert "noisy" in estimate.message
