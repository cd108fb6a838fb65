"""Many calls at few designs must not vouch for a trend between the designs."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from bayes_tsm.numerics import tensor
from bayes_tsm.surrogates.averaged import AveragedKriging, diagnosis
from bayes_tsm.surrogates.held_inputs import Designs

BOUNDS = tensor([[0.5] * 4, [2.0] * 4])
# The calls at each design: those of a solve that has settled, and a table of load cases.
LAYOUTS = {"solve": [1] * 10 + [12, 12], "table": [5] * 10}


def shared_loads(x):
    return 1 - x[:, 2] / (x[:, 0] + 0.3 * x[:, 1]) ** 2 + 0.6 * x[:, 3] / (0.4 * x[:, 0] + x[:, 1]) ** 2


def added_loads(x):
    return torch.sin(2 * x[:, 0] + x[:, 1]) / x[:, 0] - x[:, 2] - x[:, 3]


def calls(sizes, seed):
    generator = np.random.default_rng(seed)
    designs = generator.uniform(0.5, 2, (len(sizes), 2)).repeat(sizes, 0)
    return tensor(np.hstack([designs, generator.uniform(0.5, 2, (len(designs), 2))]))


@pytest.mark.parametrize("model", [shared_loads, added_loads])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("seed", range(2))
def test_a_response_that_is_linear_in_its_loads_keeps_its_doubts_at_other_designs(model, layout, seed):
    x, fresh = calls(LAYOUTS[layout], seed), calls([1] * 200, 99)
    fit = AveragedKriging(x, model(x), BOUNDS)
    mean, variance = fit.predict(fresh)
    assert not diagnosis(fit).is_exact
    assert ((fit.from_margin(model(fresh)) - mean).abs() / variance.sqrt()).median() < 3


@pytest.mark.parametrize("layout", [*LAYOUTS, "grid"])
def test_a_true_polynomial_is_still_found(layout):
    def model(x):
        return x[:, 0] ** 2 - x[:, 1] * x[:, 2] - x[:, 3]

    x = tensor(list(itertools.product([0.5, 1.2, 2], repeat=4))) if layout == "grid" else calls(LAYOUTS[layout], 0)
    fit, fresh = AveragedKriging(x, model(x), BOUNDS), calls([1] * 50, 99)
    torch.testing.assert_close(fit.to_margin(fit.predict_mean(fresh)), model(fresh), atol=1e-6, rtol=0)


def test_the_same_load_cases_at_every_design_do_not_hide_the_designs():
    x = calls([5] * 10, 0).numpy()
    x[:, 2:] = np.tile(x[:5, 2:], (10, 1))
    assert Designs.among(x).sizes.tolist() == [5] * 10


@given(st.lists(st.integers(1, 6), min_size=2, max_size=12), st.permutations(range(4)), st.integers(0, 99))
def test_the_designs_are_found_in_any_order_of_calls_and_inputs(sizes, columns, seed):
    x = np.random.default_rng(seed).permutation(calls(sizes, seed).numpy())[:, columns]
    assert sorted(Designs.among(x).sizes) == sorted(sizes)
