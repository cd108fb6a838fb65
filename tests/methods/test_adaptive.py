import logging
import warnings

import numpy as np
import pytest
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

import bayes_tsm as tsm
from tests.helpers import capacity, capacity_beta, varying_scatter


def curved(margin=lambda R, S: R - S - np.sin(S) / 2, beta=3.0):
    return tsm.Problem(
        {"R": tsm.Design(0, 15), "S": tsm.Normal(mean=2, std=1)}, lambda R: R, {"g": tsm.LimitState(margin, beta=beta)}
    )


def curved_beta(design):
    loads = np.linspace(-5, 15, 20_001)
    return np.interp(design["R"], loads + np.sin(loads) / 2, loads) - 2


@pytest.mark.parametrize(("name", "budget"), [("sine", 40), ("axle", 32), ("roof_truss_3", 44), ("short_column", 40)])
def test_the_default_finds_the_true_optimum_in_few_calls(name, budget):
    problem = tsm.benchmarks.load(name)
    result = tsm.solve(problem)
    assert (result.method, result.status) == ("AdaptiveTSM", "converged")
    assert result.calls <= budget
    assert result.cost == pytest.approx(tsm.benchmarks.OPTIMAL_COST[name], rel=0.005)
    with warnings.catch_warnings(action="ignore", category=tsm.ReliabilityWarning):
        estimates = tsm.assess(problem, result.design, tsm.MonteCarlo(samples=4_000_000))
    for state, estimate in estimates.items():
        assert estimate.beta >= result.target_beta[state] - 0.05
        assert result.beta_interval[state][0] >= result.target_beta[state] - 0.03


def test_sloped_thresholds_reach_the_optimum_that_constant_ones_miss():
    assert tsm.solve(varying_scatter()).cost == pytest.approx(144 / 17, rel=2e-3)


def test_intervals_hold_the_true_beta():
    results = [tsm.solve(curved(), seed=seed) for seed in range(10)]
    held = [r.beta_interval["g"][0] <= curved_beta(r.design) <= r.beta_interval["g"][1] for r in results]
    assert sum(held) >= 9


def test_a_target_of_six():
    assert curved_beta(tsm.solve(curved(beta=6)).design) == pytest.approx(6, abs=0.03)


def test_a_finer_tolerance_is_met():
    result = tsm.solve(curved(), tsm.AdaptiveTSM(tolerance=0.005))
    assert result.beta_interval["g"][0] >= 2.995
    assert curved_beta(result.design) == pytest.approx(3, abs=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_a_second_mechanism_behind_the_first_is_found(seed):
    """The second decides the design, yet it is the larger only in a corner of the range."""
    variables = {"R": tsm.Design(0, 10), "p": tsm.Normal(mean=0, std=1), "q": tsm.Normal(mean=0, std=1)}
    state = tsm.LimitState(lambda R, p, q: R - np.maximum(2 + p / 2, -4 * q - 7.5), beta=3)
    with warnings.catch_warnings(action="ignore", category=tsm.ReliabilityWarning):
        result = tsm.solve(tsm.Problem(variables, lambda R: R, {"g": state}), tsm.AdaptiveTSM(max_calls=30), seed=seed)
    R = result.design["R"]
    assert stats.norm.ppf(stats.norm.cdf(2 * R - 4) * stats.norm.cdf((R + 7.5) / 4)) >= 2.9


@pytest.mark.parametrize("degrees", [0, 45])
@pytest.mark.parametrize("seed", range(2))
def test_four_mechanisms_behind_a_minimum_are_all_found(degrees, seed):
    """Safe while |p| < k + q^2 / 5 and |q| < k + 0.4, with p and q the inputs turned by `degrees`."""
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))

    def margin(k, x, y):
        p, q = cosine * x + sine * y, cosine * y - sine * x
        return np.minimum(k + q**2 / 5 - np.abs(p), np.sqrt(2) * (k + 0.4 - np.abs(q)))

    variables = {"k": tsm.Design(1, 6), "x": tsm.Normal(mean=0, std=1), "y": tsm.Normal(mean=0, std=1)}
    result = tsm.solve(tsm.Problem(variables, lambda k: k, {"g": tsm.LimitState(margin, beta=3)}), seed=seed)
    k = result.design["k"]
    safe = stats.norm.expect(lambda q: 1 - 2 * stats.norm.sf(k + q**2 / 5), lb=-k - 0.4, ub=k + 0.4)
    assert stats.norm.ppf(safe) == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize(("load", "audited"), [(lambda S: S**2, 12), (lambda S: 3 * S, 4)], ids=["both", "one"])
def test_a_response_that_fails_on_both_sides_gets_a_full_audit(load, audited, caplog):
    variables = {"R": tsm.Design(0, 15), "S": tsm.Normal(mean=0, std=1)}
    state = tsm.LimitState(lambda R, S: R - load(S), beta=3)
    with caplog.at_level(logging.DEBUG, "bayes_tsm"):
        result = tsm.solve(tsm.Problem(variables, lambda R: R, {"g": state}))
    assert result.converged
    assert sum(record.args.get("audit", 0) for record in caplog.records if record.levelname == "DEBUG") == audited


def test_nothing_binding_takes_few_calls():
    assert tsm.solve(capacity(lower=9)).calls <= 8


def test_a_step_stops_at_the_budget_and_says_so():
    with pytest.warns(tsm.ReliabilityWarning, match="budget of 20 calls ran out.*larger max_calls"):
        result = tsm.solve(capacity(lambda R, S: np.where(R > S, 1.0, -1.0)), tsm.AdaptiveTSM(max_calls=20))
    assert (result.converged, result.status, result.calls) == (False, "budget", 20)


@pytest.mark.parametrize("budget", [3, 5])
def test_a_budget_that_leaves_no_check_is_not_convergence(budget):
    with pytest.warns(tsm.ReliabilityWarning, match="not confirmed"):
        result = tsm.solve(capacity(), tsm.AdaptiveTSM(max_calls=budget))
    assert (result.converged, result.calls) == (False, budget)


@pytest.mark.parametrize("criterion", ["u", "expected_feasibility", "straddle"])
def test_the_classical_criteria_converge(criterion):
    assert curved_beta(tsm.solve(curved(), tsm.AdaptiveTSM(criterion=criterion)).design) == pytest.approx(3, abs=0.03)


def test_a_batch_is_one_call_of_distinct_points():
    batches = []

    def margin(R, S):
        batches.append(np.c_[R, S])
        return R - S - np.sin(S) / 2

    result = tsm.solve(curved(margin), tsm.AdaptiveTSM(batch_size=3))
    assert curved_beta(result.design) == pytest.approx(3, abs=0.03)
    assert [len(batch) for batch in batches[2:] if len(batch) > 3] == [6]  # the audit's four, in whole batches
    assert len(np.unique(np.vstack(batches), axis=0)) == result.calls


def test_a_researchers_criterion_chooses_the_points():
    run, offered = [], []

    class Highest(tsm.acquisition.Straddle):
        def forward(self, X):
            offered.append(float(X[:, 0, 1].max()))
            return X[:, 0, 1]

    def margin(R, S):
        run.extend(S)
        return R - S - np.sin(S) / 2

    tsm.solve(curved(margin), tsm.AdaptiveTSM(criterion=Highest))
    assert offered
    assert set(offered) <= set(run)


@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")
def test_a_researchers_botorch_model_is_the_surrogate():
    sizes = []

    def fit(train_X, train_Y, bounds):
        sizes.append(len(train_X))
        model = SingleTaskGP(train_X, train_Y, input_transform=Normalize(2, bounds=bounds))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model

    result = tsm.solve(capacity(), tsm.AdaptiveTSM(surrogate=fit, tolerance=0.2, cost_tolerance=0.05))
    assert (sizes[0], sizes[-1]) == (5, result.calls)
    assert capacity_beta(result.design) == pytest.approx(result.beta["g"], abs=0.2)
    assert result.beta["g"] == pytest.approx(3.1, abs=0.25)  # it may aim up to one tolerance higher


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"max_calls": 2}, "needs at least 3"),
        ({"tolerance": 1e-4}, "at least 0.005"),
        ({"batch_size": 0}, "batch_size"),
        ({"criterion": "optimum"}, "unknown criterion"),
        ({"surrogate": True}, "must be a function"),
        ({"surrogate": lambda x, y, bounds: None}, "must be a BoTorch model"),
    ],
)
def test_wrong_settings_are_refused(settings, message):
    with pytest.raises(tsm.ProblemError, match=message):
        tsm.solve(capacity(), tsm.AdaptiveTSM(**settings))


def test_very_many_design_variables_reach_the_closed_form():
    """The least |a|^2 with w'a >= 5, the load's quantile, is 25 / |w|^2."""
    weights = {f"a{i}": 0.2 + i / 50 for i in range(22)}
    variables = {name: tsm.Design(0, 2) for name in weights} | {"S": tsm.Normal(mean=2, std=1)}
    state = tsm.LimitState(lambda S, **a: sum(w * a[name] for name, w in weights.items()) - S, beta=3)
    problem = tsm.Problem(variables, lambda **a: sum(a[name] ** 2 for name in weights), {"g": state})
    result = tsm.solve(problem)
    assert result.cost == pytest.approx(25 / sum(w**2 for w in weights.values()), rel=0.005)


def test_models_that_share_no_design_variable_do_not_wait_for_each_other():
    few, many = (tsm.solve(tsm.benchmarks.stepped_cantilever(segments)) for segments in (1, 4))
    assert (few.status, many.status) == ("converged", "converged")
    assert len(many.history) <= 2 * len(few.history)
