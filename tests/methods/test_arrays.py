import json

import numpy as np
import pytest
from scipy import optimize, stats

import bayes_tsm as tsm

LOADS = {"P": tsm.Normal(mean=1, std=0.2), "Q": tsm.Normal(mean=1, std=0.3)}
SIZES = {"a": tsm.Design(1, 4), "b": tsm.Design(1, 4)}


def usages(a, b, P, Q):
    """Entries 1 and 4 fail independently; the others never come first."""
    return np.stack([0.5 * P / a, P / a, 0.1 * (P + Q), 0.6 * Q / b, Q / b, 0.2 + 0 * P], -1)


def true_beta(a, b):
    return stats.norm.ppf(stats.norm.cdf((a - 1) / 0.2) * stats.norm.cdf((b - 1) / 0.3))


def two_bars(response=usages, **bounds):
    return tsm.Problem(
        SIZES | LOADS, lambda a, b: a + b, {"u": tsm.LimitState(response, beta=3, **bounds or {"upper": 1})}
    )


OPTIMUM = optimize.minimize(sum, [2, 2], constraints={"type": "ineq", "fun": lambda d: true_beta(*d) - 3}).fun


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    journal = tmp_path_factory.mktemp("arrays") / "journal"
    return tsm.solve(two_bars(), journal=journal), journal


def assert_optimal(result):
    assert (result.status, result.cost) == ("converged", pytest.approx(OPTIMUM, rel=0.007))
    assert result.beta["u"] == pytest.approx(true_beta(**result.design), abs=0.02)
    assert result.critical_entries == {"u": (4, 1)}  # the dearer bar to strengthen is left the larger share


def test_the_default_method_finds_the_optimum_and_names_the_critical_entries(solved):
    assert_optimal(solved[0])
    assert "critical entries, counted from 0, are 4, 1" in str(solved[0])


def test_the_double_loop_does_too():
    assert_optimal(tsm.solve(two_bars(), tsm.DoubleLoop(samples=2**14, starts=2)))


def test_a_journal_keeps_every_entry_and_resumes(solved):
    result, journal = solved
    last = json.loads(journal.read_text().splitlines()[-1])
    assert last["outputs"]["u"] == usages(**last["inputs"]).tolist()
    written = journal.read_bytes()
    assert (tsm.solve(two_bars(), journal=journal), journal.read_bytes()) == (result, written)


def test_a_loaded_result_emulates_the_worst_entry(solved, tmp_path):
    solved[0].save(tmp_path / "result.json")
    emulator, design = tsm.emulator(two_bars(), tsm.Result.load(tmp_path / "result.json")), solved[0].design
    inputs = {name: np.full(2, value) for name, value in design.items()} | {
        "P": np.array([1.6, 1]),
        "Q": np.array([1, 1.9]),
    }
    np.testing.assert_allclose(emulator.predict(inputs)["u"].value, usages(**inputs).max(-1), rtol=0.01)
    assert emulator.assess(design)["u"].beta == pytest.approx(true_beta(**design), abs=0.02)


@pytest.mark.parametrize("method", [tsm.ImportanceSampling(), tsm.ActiveLearning(), tsm.Certify()])
def test_each_entry_may_have_its_own_bounds(method):
    inf = np.inf
    problem = two_bars(lower=[-inf, -1, -inf, -inf, -inf, 0], upper=np.array([inf, 0.8, inf, inf, 0.9, 1]))
    estimate = tsm.assess(problem, {"a": 2, "b": 2}, method)["u"]
    assert estimate.beta == pytest.approx(true_beta(1.6, 1.8), abs=0.04)


def test_thousands_of_entries_along_a_beam_are_learnt_as_a_few():
    x = np.linspace(0, 1, 4001)
    variables = {"W": tsm.Design(1, 9), "P": tsm.Normal(mean=10, std=2), "at": tsm.Normal(mean=0.4, std=0.02)}

    def stress(W, P, at):
        return (P / W)[:, None] * np.exp(-(((x - at[:, None]) / 0.3) ** 2))

    result = tsm.solve(tsm.Problem(variables, lambda W: W, {"s": tsm.LimitState(stress, upper=4, beta=3)}))
    assert (result.status, result.cost) == ("converged", pytest.approx(4, rel=0.007))
    assert np.median(x[list(result.critical_entries["s"])]) == pytest.approx(0.4, abs=0.03)
    assert result.calls < 60


def test_a_study_is_told_arrays_and_a_first_wrong_one_can_be_corrected(tmp_path):
    study = tsm.Study(two_bars(tsm.Model(None, inputs=["a", "b", "P", "Q"])), journal=tmp_path / "journal")
    first, second, *_ = study.ask()
    study.tell(first.number, 0.7)
    with pytest.raises(tsm.ProblemError, match="6 entries for 'u', where an earlier call gave one number"):
        study.tell(second.number, usages(**second.inputs))
    for request in (first, second):
        study.tell(request.number, list(usages(**request.inputs)))
    assert not {first.number, second.number} & {request.number for request in study.ask()}


def test_a_crash_may_return_one_nan_for_the_whole_array():
    def crashing(a, b, P, Q):
        return np.nan if P > 1.4 else usages(a, b, P, Q)

    problem = two_bars(tsm.Model(crashing, vectorized=False, on_failure="fail"))
    estimate = tsm.assess(problem, {"a": 4, "b": 4}, tsm.MonteCarlo(samples=6000))["u"]
    assert estimate.beta == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("problem", "method", "cause"),
    [
        (lambda: two_bars(upper=[1, 1]), None, "has 2 bounds, but its model returned 6 entries"),
        (lambda: two_bars(lambda a, P: P / a, upper=[1, 1]), None, "has 2 bounds, but its model returned one number"),
        (lambda: two_bars(lower=[0, 2], upper=1), None, r"lower \(2\) must be below upper \(1\)"),
        (lambda: two_bars(upper=[np.inf]), None, "cannot fail"),
        (lambda: two_bars(lambda a, P: np.outer(P / a, np.ones(20_001))), None, "the limit is 20,000"),
        (lambda: two_bars(lambda a, P: P[:, None] / a), None, "entries for 'u', where an earlier call gave 1 entries"),
        (lambda: two_bars(lambda a, P: np.ones((len(P), 2, 3)), upper=[1, 2]), None, r"need the shape \(2, 1\)"),
        (lambda: two_bars(lambda a, P: np.ones((len(P), 0))), None, "holds no number"),
        (lambda: two_bars(upper=[[1, 2], [3]]), None, "or an array of them"),
        (lambda: two_bars(lower=[[0, 0]] * 3, upper=[1, 1, 1]), None, "do not broadcast"),
        (two_bars, tsm.SORA(), "cannot handle an array"),
    ],
)
def test_what_does_not_fit_is_refused_with_its_cause(problem, method, cause):
    with pytest.raises(tsm.ProblemError, match=cause):
        tsm.solve(problem(), method)
