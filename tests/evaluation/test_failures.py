import math
import warnings
import zlib

import numpy as np
import pytest

import bayes_tsm as tsm
from tests.helpers import Counter, fixed
from tests.models.slow_problem import margin, problem


def now_and_then(R, S):
    if zlib.crc32(repr((R, S)).encode()) % 4 == 0:
        raise RuntimeError("mesh failed")
    return margin(R, S)


@pytest.fixture(scope="module")
def plain():
    return tsm.solve(problem())


def test_retry_gives_the_same_design_and_counts_every_attempt_also_on_resume(plain, tmp_path):
    counter = Counter()
    flaky = problem(counter(lambda R, S: math.nan if counter.calls % 3 == 0 else margin(R, S)), on_failure="retry")
    result = tsm.solve(flaky, journal=tmp_path / "runs")
    assert result.design == plain.design
    assert (result.calls, result.failed_calls) == (counter.calls, counter.calls // 3)
    assert f"{result.failed_calls} of the model calls failed" in result.message
    assert tsm.solve(flaky, journal=tmp_path / "runs") == result


def test_retry_stops_when_the_point_keeps_failing():
    counter = Counter()
    with pytest.raises(tsm.ModelError, match=r"ZeroDivisionError.*R=.*S="):
        tsm.solve(problem(counter(lambda R, S: 1 / 0), on_failure="retry", retries=3))
    assert counter.calls == 4


@pytest.mark.parametrize("method", [tsm.AdaptiveTSM(), tsm.DualSurrogateTSM(samples=48)], ids=["adaptive", "dual"])
def test_skip_goes_on_past_sporadic_crashes(plain, method, tmp_path):
    result = tsm.solve(problem(now_and_then, on_failure="skip"), method, journal=tmp_path / "runs")
    assert (result.converged, result.failed_calls > 0) == (True, True)
    assert result.cost == pytest.approx(plain.cost, abs=0.05)
    written = (tmp_path / "runs").read_bytes()
    assert tsm.solve(problem(now_and_then, on_failure="skip"), method, journal=tmp_path / "runs") == result
    assert (tmp_path / "runs").read_bytes() == written


@pytest.mark.parametrize("policy", ["skip", "fail"])
def test_a_design_in_a_region_of_crashes_is_never_called_safe(policy):
    crashing = problem(lambda R, S: margin(R, S) if R > 7 else math.nan, on_failure=policy)
    with warnings.catch_warnings(action="ignore", category=tsm.ReliabilityWarning):
        result = tsm.solve(crashing, tsm.AdaptiveTSM(max_calls=25))
    assert result.failed_calls > 0
    assert not result.converged or result.design["R"] > 7


def test_crashes_beyond_failure_cost_nothing_when_counted_as_failures(plain):
    collapsing = problem(lambda R, S: g if (g := margin(R, S)) > -0.3 else math.nan, on_failure="fail")
    result = tsm.solve(collapsing)
    assert result.converged
    assert result.cost == pytest.approx(plain.cost, abs=0.05)


def test_a_model_that_always_fails_is_an_error_under_any_policy():
    with pytest.raises(tsm.ModelError, match="failed in 15 of 15 calls"):
        tsm.solve(problem(lambda R, S: math.nan, on_failure="skip"))


@pytest.mark.parametrize("policy", ["skip", "fail"])
def test_an_exception_in_a_batch_is_traced_to_its_points_and_sampling_never_counts_them_safe(policy):
    counter = Counter()

    def root(X):
        if (X < 0).any():
            raise ValueError("negative")
        return np.sqrt(X) - 0.5

    variables, method = {"X": tsm.Normal(mean=2, std=1)}, tsm.MonteCarlo(samples=3000)
    estimate = tsm.assess(fixed(variables, tsm.Model(counter(root), on_failure=policy)), {}, method)["g"]
    assert estimate.pf == tsm.assess(fixed(variables, lambda X: X - 0.25), {}, method)["g"].pf
    assert estimate.failed_calls == round(3000 * tsm.assess(fixed(variables, lambda X: X), {}, method)["g"].pf)
    assert estimate.calls == counter.calls


def test_a_wrongly_declared_model_is_not_hidden_by_a_policy():
    with pytest.raises(tsm.ModelError, match="ragged shape"):
        tsm.solve(problem(lambda R, S: [[R, S], [R]], on_failure="fail"))
