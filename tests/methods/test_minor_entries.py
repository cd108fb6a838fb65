"""Entries of an array that each add little to the failure probability, and much together."""

import numpy as np
import pytest
import torch
from scipy import stats

import bayes_tsm as tsm
from bayes_tsm.numerics import sobol, tensor
from bayes_tsm.surrogates.shared import LeastEntry

LOADS = {f"u{i}": tsm.Normal(mean=0, std=1) for i in range(6)}


def on_unit_sphere(count, seed):
    rows = np.random.default_rng(seed).standard_normal((count, len(LOADS)))
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


class Planes:
    """Entry j fails beyond a plane in a random direction, at the distance t + offsets[j]."""

    def __init__(self, count, offset):
        self.directions, self.offsets = on_unit_sphere(count, 3), np.r_[0, np.full(count - 1, offset)]
        self.limits = 10 ** np.linspace(0, 3, count)
        state = tsm.LimitState(self.responses, upper=self.limits, beta=3)
        self.problem = tsm.Problem({"t": tsm.Design(2, 5)} | LOADS, lambda t: t, {"g": state})

    def responses(self, t, **loads):
        along = np.stack([loads[name] for name in LOADS], -1) @ self.directions.T
        return self.limits * (1 + (along - t[:, None] - self.offsets) / 10)

    def beta(self, t):
        """By directional sampling, to about 0.002."""
        nearest = (on_unit_sphere(100_000, 4) @ self.directions.T / (t + self.offsets)).max(1)
        return stats.norm.isf(stats.chi.sf(1 / nearest.clip(1e-9), len(LOADS)).mean())


MINOR = Planes(150, 1.3)


@pytest.fixture(scope="module")
def solved():
    return tsm.solve(MINOR.problem)


def test_a_solve_counts_them(solved):
    assert MINOR.beta(3) < 2.87
    assert solved.status == "converged"
    assert MINOR.beta(**solved.design) == pytest.approx(solved.beta["g"], abs=0.03)
    assert 2.97 < MINOR.beta(**solved.design) < 3.07


def test_a_loaded_result_emulates_and_reports_them(solved, tmp_path):
    solved.save(tmp_path / "result.json")
    loaded = tsm.Result.load(tmp_path / "result.json")
    emulator = tsm.emulator(MINOR.problem, loaded)
    assert emulator.assess({"t": 3})["g"].beta == pytest.approx(MINOR.beta(3), abs=0.03)
    inputs = {"t": np.full(5, 3.0)} | dict(zip(LOADS, on_unit_sphere(5, 5).T, strict=True))
    assert emulator.predict(inputs)["g"].value.min() > 0
    assert tsm.report.plot_leave_one_out(loaded).axes
    assert tsm.report.plot_design_space(MINOR.problem, loaded).axes


@pytest.mark.parametrize("method", [tsm.ActiveLearning(), tsm.Certify(tolerance=0.1)], ids=["learning", "certify"])
@pytest.mark.parametrize("planes", [MINOR, Planes(60, 0.7)], ids=["each negligible", "more than have a group"])
def test_an_estimate_counts_them(planes, method):
    estimate = tsm.assess(planes.problem, {"t": 3}, method)["g"]
    assert estimate.beta == pytest.approx(planes.beta(3), abs=0.04)


@pytest.mark.parametrize("method", [None, tsm.DoubleLoop(samples=2**13, starts=1)], ids=["default", "double loop"])
def test_an_entry_that_always_lies_on_its_bound_is_safe(method):
    """The span's end cannot lift off its support, and the clearance elsewhere is least at mid-span."""
    shape = np.array([0, 0.7, 1, 0.7, 0])
    state = tsm.LimitState(lambda camber, sag: np.outer(camber - sag, shape), beta=2.5)
    variables = {"camber": tsm.Design(2, 20), "sag": tsm.Normal(mean=4, std=2)}
    result = tsm.solve(tsm.Problem(variables, lambda camber: camber, {"g": state}), method)
    assert (result.status, result.cost) == ("converged", pytest.approx(9, rel=0.01))


def test_the_covariance_of_the_least_entry_agrees_with_its_variance_and_vanishes_at_the_calls():
    x, new = sobol(20, 2, 0), sobol(12, 2, 1)
    surrogate = LeastEntry(x, (x @ tensor([[3, 1, -2], [1, -3, 2]])).sin(), tensor([[0, 0], [1, 1]]))
    variance = surrogate.predict(new)[1]
    torch.testing.assert_close(surrogate.covariance(new, new).diagonal(), variance, rtol=1e-4, atol=1e-10)
    torch.testing.assert_close(surrogate.covariance(new[:, None], new)[:, 0], surrogate.covariance(new, new))
    assert surrogate.predict(x)[1].max() < 0.01 * variance.mean()
