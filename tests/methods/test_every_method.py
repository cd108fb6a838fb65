"""What holds for each design method."""

import dataclasses
import math
import random

import numpy as np
import pytest
import torch

import bayes_tsm as tsm
from tests.helpers import SQRT2, Counter, capacity, capacity_beta, column_beta

METHODS = {
    "adaptive": tsm.AdaptiveTSM(),
    "dual": tsm.DualSurrogateTSM(samples=32, threshold_samples=8),
    "dual on the true model": tsm.DualSurrogateTSM(surrogate=False, threshold_samples=8),
    "double loop": tsm.DoubleLoop(),
    "RIA": tsm.RIA(),
    "PMA": tsm.PMA(),
    "SORA": tsm.SORA(),
    "single loop": tsm.SingleLoop(),
}


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]


def test_the_closed_form_optimum_with_every_call_counted(method):
    counter = Counter()
    result = tsm.solve(capacity(counter(lambda R, S: R - S)), method)
    assert (result.converged, result.status, result.calls) == (True, "converged", counter.calls)
    assert capacity_beta(result.design) == pytest.approx(3, abs=0.01)
    assert result.beta["g"] == pytest.approx(capacity_beta(result.design), abs=0.01)
    assert result.cost == result.design["R"]
    assert result.history[-1].cost == pytest.approx(result.cost, rel=0.01)


def test_the_column_ends_at_its_exact_optimum_on_its_constraint(method):
    result = tsm.solve(tsm.benchmarks.load("column"), method)
    assert column_beta(result.design) == pytest.approx(1.645, abs=0.03)
    assert result.design["b"] == pytest.approx(result.design["h"], abs=1e-4)
    assert result.design["b"] == pytest.approx(238.45, rel=1e-3)


def test_the_seed_decides_the_result_and_no_global_state_changes(method):
    def state():
        numpy_state = np.random.get_state()[1].tolist()  # noqa: NPY002
        flags = (torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(), np.geterr())
        return torch.get_rng_state().tolist(), numpy_state, random.getstate(), flags

    problem = capacity(lambda R, S: R - S - 0.1 * np.sin(S))
    before = state()
    first = tsm.solve(problem, method, seed=3)
    assert state() == before
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(99)
        assert tsm.solve(problem, method, seed=3) == first
    if first.beta_basis != "first-order":
        assert tsm.solve(problem, method, seed=4).design != first.design


def test_the_result_says_why(method):
    """R - S - T has the variance 1 + 4 + 0.25, and R costs 10 a unit."""
    variables = dict(capacity(upper=20).variables) | {"S": tsm.Normal(mean=2, std=2), "T": tsm.Normal(mean=0, std=0.5)}
    states = {"g": tsm.LimitState(lambda R, S, T: R - S - T, beta=3), "far": tsm.LimitState(lambda R: R - 4, beta=3)}
    result = tsm.solve(tsm.Problem(variables, lambda R: 10 * R, states), method)
    assert result.binding == ("g",)
    assert dict(result.cost_per_beta) == pytest.approx({"g": 10 * 5.25**0.5, "far": 0}, rel=0.03)
    assert list(result.importance["g"]) == ["S", "R", "T"]
    assert list(result.importance["g"].values()) == pytest.approx(np.array([4, 1, 0.25]) / 5.25, abs=0.02)
    assert "driven by" in str(result)


def test_units_do_not_change_the_design(method):
    def problem(modulus, area, force):
        variables = {
            "A": tsm.Normal(mean=tsm.Design(1 * area, 9 * area), cov=0.05),
            "E": tsm.LogNormal(mean=7 * modulus, cov=0.1),
            "F": tsm.Gumbel(mean=10 * force, cov=0.2),
        }
        strain = tsm.LimitState(lambda A, E, F: F / (E * A), upper=force / modulus / area, beta=3)
        return tsm.Problem(variables, lambda A: A, {"strain": strain})

    plain, extreme = (tsm.solve(problem(*units), method) for units in ((1, 1, 1), (1e10, 1e-7, 1e-3)))
    assert extreme.design["A"] * 1e7 == pytest.approx(plain.design["A"], rel=1e-4)


def test_nothing_binding_gives_the_unconstrained_optimum(method):
    result = tsm.solve(capacity(cost=lambda R: (R - 9) ** 2 + 1), method)
    assert result.converged
    assert result.design["R"] == pytest.approx(9, abs=0.02)
    assert result.beta["g"] == pytest.approx(7 / SQRT2, abs=0.03)


def test_a_curved_deterministic_constraint_binds_beside_the_limit_state(method):
    variables = {"a": tsm.Design(0.1, 9), "b": tsm.Design(0.1, 9), "S": tsm.Normal(mean=2, std=1)}
    states, circle = {"g": tsm.LimitState(lambda a, b, S: a + b - S, beta=3)}, {"circle": lambda a, b: 17 - a**2 - b**2}
    result = tsm.solve(tsm.Problem(variables, lambda a, b: a + 3 * b, states, circle), method)
    assert dict(result.design) == pytest.approx({"a": 4, "b": 1}, abs=0.02)
    assert result.cost_per_beta["g"] == pytest.approx(11 / 3, rel=0.05)


def test_a_cost_that_is_singular_on_a_bound(method):
    result = tsm.solve(capacity(cost=lambda R: -R - math.log(12 - R) / 10), method)
    assert result.design["R"] == pytest.approx(11.9, abs=0.02)


def test_a_target_out_of_reach_is_named_with_the_best_beta(method):
    with pytest.warns(tsm.ReliabilityWarning, match="best beta within reach for 'g' is 1.4[12]"):
        result = tsm.solve(capacity(upper=4), method)
    assert (result.converged, result.status) == (False, "infeasible")
    assert result.design["R"] == pytest.approx(4)


def test_a_violated_limit_state_that_no_design_affects_is_named(method):
    states = {"g": tsm.LimitState(lambda R, S: R - S, beta=3), "load": tsm.LimitState(lambda S: S, upper=3, beta=3)}
    with pytest.warns(tsm.ReliabilityWarning, match=r"best beta within reach for 'load' is (1.0|0.99)"):
        result = tsm.solve(capacity(limit_states=states), method)
    assert (result.converged, result.status) == (False, "infeasible")


def test_an_impossible_constraint_is_named(method):
    with pytest.warns(tsm.ReliabilityWarning, match="constraint 'space' cannot be met"):
        assert not tsm.solve(capacity(constraints={"space": lambda R: -1 - R}), method).converged


def test_an_output_without_scatter_ends_on_its_safe_side(method):
    variables = {"a": tsm.Design(0, 5), "b": tsm.Design(0, 5), "S": tsm.Normal(mean=0, std=0.5)}
    model = tsm.Model(lambda a, b, S: {"random": a - S, "fixed": a * b - 2})
    problem = tsm.Problem(
        variables, lambda a, b: a + b, {n: tsm.LimitState(model[n], beta=2) for n in ("random", "fixed")}
    )
    result = tsm.solve(problem, method)
    assert result.converged
    assert 2 <= result.design["a"] * result.design["b"] <= 2.01
    assert result.cost == pytest.approx(2 * SQRT2, rel=2e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"problem": dataclasses.replace(capacity(), cost=None)}, "needs a cost"),
        ({"problem": capacity(variables={"R": 5, "S": tsm.Normal(mean=0, std=1)})}, "nothing is designed"),
        ({"problem": capacity(beta=90)}, "'g': solve takes targets up to beta 8"),
        ({"problem": "bracket"}, "needs a Problem"),
        ({"method": tsm.AdaptiveTSM}, "settings object"),
        ({"method": tsm.MonteCarlo()}, "settings object"),
        ({"seed": -1}, "seed"),
        ({"seed": None}, "seed"),
    ],
)
def test_solve_refuses_what_it_cannot_use(arguments, message):
    with pytest.raises(tsm.ProblemError, match=message):
        tsm.solve(**{"problem": capacity()} | arguments)


def test_progress_shows_only_when_watched_or_asked_for(capsys):
    tsm.solve(capacity(), tsm.DoubleLoop())
    assert capsys.readouterr() == ("", "")
    tsm.solve(capacity(), tsm.DoubleLoop(), progress=True)
    assert "model calls" in capsys.readouterr().err
