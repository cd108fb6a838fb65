import numpy as np
import pytest

import bayes_tsm as tsm

FRAME = {name: tsm.LogNormal(mean=tsm.Design(50, 400), cov=0.1) for name in "AB"}
FRAME |= {"H": tsm.Gumbel(mean=50, cov=0.3), "V": tsm.Gumbel(mean=60, cov=0.2)}
MECHANISMS = [
    lambda A, B, H, V: 4 * A - 5 * H,
    lambda A, B, H, V: 4 * B - 5 * V,
    lambda A, B, H, V: 2 * A + 4 * B - 5 * H - 5 * V,
]


def weakest(A, B, H, V):
    return np.min([mechanism(A, B, H, V) for mechanism in MECHANISMS], 0)


def remeshed(A, B, H, V):
    return weakest(A, B, H, V) + np.sin(4e3 * A + 7e3 * B)


def frame(state):
    return tsm.Problem(FRAME, lambda A, B: A + B, {"g": state})


@pytest.mark.parametrize("margin", [weakest, remeshed])
def test_a_kink_or_noise_at_the_means_does_not_pass_for_infeasibility(margin):
    problem = frame(tsm.LimitState(margin, beta=3))
    result = tsm.solve(problem, tsm.DoubleLoop())
    assert result.status == "converged"
    assert tsm.assess(problem, result.design, tsm.MonteCarlo(4_000_000))["g"].beta == pytest.approx(3, abs=0.015)


def test_the_entries_of_an_array_are_followed_where_the_margin_levels_off():
    """Each drift levels off as its spring gets soft. With one load, all entries are equally bad at the optimum."""
    shears, names = np.array([5.0, 4, 3, 2, 1]), "abcde"

    def drifts(a, b, c, d, e, load):
        return np.arctan(load[:, None] * shears / np.stack([a, b, c, d, e], -1))

    variables = dict.fromkeys(names, tsm.Design(1, 400)) | {"load": tsm.Normal(mean=10, std=1)}
    state = tsm.LimitState(drifts, upper=np.arctan(1), beta=3)
    problem = tsm.Problem(variables, lambda a, b, c, d, e: a + b + c + d + e, {"g": state})
    assert tsm.solve(problem, tsm.DoubleLoop(samples=2048, starts=2)).cost == pytest.approx(
        13 * shears.sum(), rel=0.005
    )


def test_a_minimum_of_mechanisms_has_the_optimum_of_their_series_system():
    states = tsm.LimitState(weakest, beta=3), tsm.Series([tsm.LimitState(m) for m in MECHANISMS], beta=3)
    kinked, smooth = (tsm.solve(frame(state), tsm.DoubleLoop()).cost for state in states)
    assert kinked == pytest.approx(smooth, rel=2e-3)
