"""Responses that feel the terms which a random field drops."""

import json
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

import bayes_tsm as tsm
from bayes_tsm.evaluation.field_inputs import drawn_rest
from bayes_tsm.numerics import sobol_normal, tensor
from bayes_tsm.variables.field import Expansion, with_terms
from tests.helpers import Counter

X = np.linspace(0, 10, 21)
TILT, MIDDLE = np.eye(21)[0] - np.eye(21)[-1], np.eye(21)[10]


class Settlement:
    """A weighted sum of the field, or of its logarithm, and an error of construction. Both are normal."""

    def __init__(self, weights, length, x=X, **field):
        self.weights, self.counter = weights, Counter()
        self.is_lognormal = field.get("distribution") == "lognormal"
        distances = np.abs(x[:, None] - x) / length
        correlations = np.exp(-(distances if field.get("correlation") == "exponential" else distances**2))
        sigma = np.sqrt(np.log1p(0.25**2)) if self.is_lognormal else 0.25
        self.mean = weights.sum() * (-(sigma**2) / 2 if self.is_lognormal else 1)
        self.std = np.hypot(0.02, sigma * np.sqrt(weights @ correlations @ weights))
        variables = {
            "room": tsm.Design(0.01, 3),
            "soil": tsm.RandomField(x, mean=1, std=0.25, length=length, **field),
            "error": tsm.Normal(mean=0, std=0.02),
        }
        state = tsm.LimitState(self.counter(lambda room, soil, error: self.margin(room, soil, error)), beta=3)
        self.problem = tsm.Problem(variables, lambda room: room, {"g": state})
        self.on_target = {"room": self.mean + 3 * self.std}

    def margin(self, room, soil, error):
        return room - error - (np.log(soil) if self.is_lognormal else soil) @ self.weights

    def beta(self, room):
        return (room - self.mean) / self.std


@pytest.mark.parametrize("distribution", ["normal", "lognormal"])
@pytest.mark.parametrize(
    "method",
    [tsm.AdaptiveTSM(), tsm.SORA(), tsm.DoubleLoop(samples=2**14, starts=1)],
    ids=lambda method: type(method).__name__,
)
def test_a_tilt_that_the_kept_terms_cannot_show_decides_the_design(method, distribution):
    case = Settlement(TILT, 80, distribution=distribution)
    result = tsm.solve(case.problem, method)
    assert case.problem.variables["soil"].terms == 1
    assert (result.status, result.calls) == ("converged", case.counter.calls)
    assert case.beta(**result.design) == pytest.approx(result.beta["g"], abs=0.02)
    assert 2.97 < case.beta(**result.design) < 3.06
    assert result.variance_kept["soil"] > case.problem.variables["soil"].variance_kept


ESTIMATORS = [
    tsm.MonteCarlo(400_000),
    tsm.ImportanceSampling(),
    tsm.SubsetSimulation(50_000),
    tsm.FORM(),
    tsm.ActiveLearning(),
    tsm.Certify(),
]


@pytest.mark.parametrize("method", ESTIMATORS, ids=lambda method: type(method).__name__)
def test_every_estimator_gives_the_beta_of_the_whole_field(method):
    case = Settlement(TILT, 80)
    estimate = tsm.assess(case.problem, case.on_target, method)["g"]
    assert (estimate.beta, estimate.calls) == (pytest.approx(3, abs=0.05), case.counter.calls)


def test_a_response_that_only_the_dropped_terms_move_is_not_taken_to_be_safe():
    field = tsm.RandomField(X, mean=1, std=0.25, length=80)
    problem = tsm.Problem({"soil": field}, None, {"g": tsm.LimitState(lambda soil: 0.1 - soil @ TILT)})
    std = 0.25 * np.sqrt(2 - 2 * np.exp(-((10 / 80) ** 2)))
    assert tsm.assess(problem, {}, tsm.FORM())["g"].beta == pytest.approx(0.1 / std, abs=0.01)


def test_a_small_effect_is_counted_without_further_terms():
    case = Settlement(MIDDLE, 5)
    result = tsm.solve(case.problem)
    low, high = result.beta_interval["g"]
    assert result.variance_kept["soil"] == case.problem.variables["soil"].variance_kept < 0.999
    assert 2.97 <= low <= case.beta(**result.design) <= high


def test_a_run_that_cannot_take_enough_terms_does_not_converge():
    x = np.linspace(0, 10, 300)
    case = Settlement(np.eye(300)[150] - np.eye(300)[151], 2, x, correlation="exponential", terms=3)
    with pytest.warns(tsm.ReliabilityWarning, match="dropped terms of 'soil'"):
        result = tsm.solve(case.problem)
    assert (result.status, result.converged) == ("stalled", False)
    assert result.beta_interval["g"][0] < case.beta(**result.design) < 2
    with pytest.warns(tsm.ReliabilityWarning, match="dropped terms of 'soil'"):
        assert tsm.assess(case.problem, result.design, tsm.Certify())["g"].beta_interval[0] < 2


def test_a_mechanism_of_the_dropped_terms_that_the_known_one_masks_is_found():
    """The tilt fails beyond 2.2 of its standard deviations, and is far from failing wherever the load is near to it."""
    std = 0.25 * np.sqrt(2 - 2 * np.exp(-((10 / 80) ** 2)))
    variables = {"soil": tsm.RandomField(X, mean=1, std=0.25, length=80), "load": tsm.Normal(mean=0, std=1)}
    state = tsm.LimitState(lambda soil, load: np.minimum(3 - load, 5 * (2.2 - soil @ TILT / std)))
    with warnings.catch_warnings(action="ignore", category=tsm.ReliabilityWarning):
        estimate = tsm.assess(tsm.Problem(variables, None, {"g": state}), {}, tsm.ActiveLearning(tolerance=0.1))["g"]
    assert estimate.beta == pytest.approx(stats.norm.ppf(stats.norm.cdf(3) * stats.norm.cdf(2.2)), abs=0.1)


@pytest.mark.parametrize("policy", ["fail", "skip"])
def test_crashes_that_only_the_dropped_terms_cause_are_found(policy):
    std = 0.25 * np.sqrt(2 - 2 * np.exp(-((10 / 80) ** 2)))
    variables = {"soil": tsm.RandomField(X, mean=1, std=0.25, length=80), "load": tsm.Normal(mean=0, std=1)}
    model = tsm.Model(lambda soil, load: np.where(soil @ TILT > 1.5 * std, np.nan, 3 - load), on_failure=policy)
    problem = tsm.Problem(variables, None, {"g": tsm.LimitState(model)})
    with warnings.catch_warnings(action="ignore", category=tsm.ReliabilityWarning):
        estimate = tsm.assess(problem, {}, tsm.ActiveLearning(tolerance=0.2))["g"]
    assert estimate.beta == pytest.approx(1.5, abs=0.25)


def test_the_test_stays_within_the_budget():
    case = Settlement(MIDDLE, 5)
    calls = tsm.solve(case.problem).history[-1].calls + 4
    with pytest.warns(tsm.ReliabilityWarning, match="ran out"):
        result = tsm.solve(case.problem, tsm.AdaptiveTSM(max_calls=calls))
    assert (result.status, result.calls <= calls) == ("budget", True)
    assert result.beta_interval["g"][0] == -np.inf


def test_a_run_with_added_terms_resumes_is_told_by_hand_and_is_emulated(tmp_path):
    case, journal = Settlement(TILT, 80), tmp_path / "journal"
    result = tsm.solve(case.problem, journal=journal)
    assert "went on with" in result.message
    assert tsm.solve(case.problem, journal=journal) == result
    assert case.counter.calls == result.calls

    by_hand = {"g": tsm.LimitState(tsm.Model(None, inputs=["room", "soil", "error"]), beta=3)}
    problem = tsm.Problem(case.problem.variables, case.problem.cost, by_hand)
    study = tsm.Study(problem, tsm.AdaptiveTSM(batch_size=8), journal=tmp_path / "by hand")
    while requests := study.ask():
        for request in requests:
            study.tell(request.number, case.margin(**request.inputs))
    assert case.beta(**study.result().design) == pytest.approx(3.01, abs=0.04)

    result.save(tmp_path / "result.json")
    emulator = tsm.emulator(case.problem, tsm.Result.load(tmp_path / "result.json"))
    assert emulator.assess(case.on_target)["g"].beta == pytest.approx(3, abs=0.02)
    last = json.loads([line for line in journal.read_text().splitlines() if '"outputs": {' in line][-1])
    assert emulator.predict(last["inputs"])["g"].value == pytest.approx(last["outputs"]["g"], abs=1e-4)


def test_calls_and_results_from_before_uneven_points_were_weighted_still_serve(tmp_path):
    x = np.linspace(0, 1, 30) ** 3 * 10
    case, journal = Settlement(np.gradient(x) / 10, 5, x, terms=5), tmp_path / "journal"
    unweighted = with_terms(case.problem.variables["soil"], 5, weighted=False)
    earlier = tsm.Problem({**case.problem.variables, "soil": unweighted}, case.problem.cost, case.problem.limit_states)
    old = tsm.solve(earlier, journal=journal)
    assert tsm.solve(case.problem, journal=journal).reused_calls >= old.history[-1].calls
    inputs = {
        "room": 1.5,
        "error": 0.0,
        "soil": Expansion("soil", unweighted).values(tensor(1.0), torch.ones(5).double()),
    }
    expected = case.margin(**inputs | {"soil": inputs["soil"].numpy()})
    assert tsm.emulator(case.problem, old).predict(inputs)["g"].value == pytest.approx(expected, abs=1e-4)


def test_a_field_of_more_points_than_terms_has_its_whole_variance_in_a_check():
    x = np.linspace(0, 1, 1100)
    field = Expansion("E", tsm.RandomField(x, mean=0, std=1, length=1e-3, correlation="exponential", terms=4))
    z = sobol_normal(2048, 4, 0)
    values = field.values(tensor(0.0), z, drawn_rest("E", field, z))
    assert float(values.var(0).min()) > 0.85  # 1,100 variances of 2,048 draws scatter by 3%
    assert float((values[:, 1:] * values[:, :-1]).mean()) == pytest.approx(np.exp(-1000 / 1099), abs=0.01)
    assert stats.kstest(values[:, 500], "norm").pvalue > 0.001
    assert not drawn_rest("E", field, 0 * z).values.any()


def test_monte_carlo_takes_a_field_beside_a_designed_size():
    points = np.random.default_rng(2).uniform(0, 4, (25, 2))
    std = np.exp(-(((points[:, None] - points) / 3) ** 2).sum(-1)).mean() ** 0.5
    variables = {"room": tsm.Design(1, 9), "q": tsm.RandomField(points, mean=2, std=1, length=3)}
    problem = tsm.Problem(variables, None, {"g": tsm.LimitState(lambda room, q: room - q.mean(-1))})
    estimate = tsm.assess(problem, {"room": 2 + 2 * std}, tsm.MonteCarlo(100_000))["g"]
    assert estimate.beta == pytest.approx(2, abs=0.03)
