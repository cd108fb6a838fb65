import numpy as np
import pytest
import torch
from botorch.optim import optimize_acqf
from scipy import integrate, special, stats

import bayes_tsm as tsm
from bayes_tsm.acquisition import Contour, ExpectedFeasibility, Straddle, UFunction, VarianceReduction
from bayes_tsm.acquisition.selection import CRITERIA, best_candidate
from bayes_tsm.numerics import forked_generator, tensor

BOUNDS = tensor([[0.0], [1.0]])
GRID = torch.linspace(0.005, 0.995, 100, dtype=torch.float64)[:, None]
CONTOUR = Contour(0.3, GRID, torch.full((100,), 0.01, dtype=torch.float64), bandwidth=0.05)


@pytest.fixture(scope="module")
def model():
    x = tensor([[0.0], [0.2], [0.7], [0.85], [1.0]])
    return tsm.PCKriging(x, x**3 * 4, BOUNDS, exponents=torch.tensor([[0]]), lengthscale=tensor([3.0]))


def test_pointwise_criteria_follow_their_definitions(model):
    x = tensor([[[0.45]]])
    mean, variance = map(float, model.predict(x))
    std = variance**0.5
    expected = integrate.quad(
        lambda f: (2 * std - abs(f - 0.3)) * stats.norm.pdf(f, mean, std), 0.3 - 2 * std, 0.3 + 2 * std, points=[0.3]
    )[0]
    assert float(ExpectedFeasibility(model, 0.3)(x)) == pytest.approx(expected)
    assert float(UFunction(model, 0.3)(x)) == pytest.approx(-abs(mean - 0.3) / std)
    assert float(Straddle(model, CONTOUR)(x)) == pytest.approx(1.96 * std - abs(mean - 0.3))


def test_variance_reduction_matches_nested_simulation(model):
    joint = model.posterior(torch.cat([GRID, tensor([[0.5]])])).distribution
    paths = np.random.default_rng(0).multivariate_normal(joint.mean.numpy(), joint.covariance_matrix.numpy(), 100_000)
    probability = special.ndtr((0.3 - paths[:, :-1]) / 0.05).mean(1)
    by_outcome = probability[paths[:, -1].argsort()].reshape(200, -1).mean(1)
    assert float(VarianceReduction(model, CONTOUR)(tensor([[[0.5]]]))) == pytest.approx(by_outcome.var(), rel=0.05)


@pytest.mark.parametrize("name", CRITERIA)
def test_each_criterion_picks_a_point_near_the_contour_on_a_grid_and_by_gradient(model, name):
    crossing = (0.3 / 4) ** (1 / 3)
    assert float(best_candidate(name, model, CONTOUR, GRID, seed=0)) == pytest.approx(crossing, abs=0.08)
    with forked_generator(0):
        point, _ = optimize_acqf(CRITERIA[name](model, CONTOUR), BOUNDS, 1, 2, 64, retry_on_optimization_warning=False)
    assert float(point) == pytest.approx(crossing, abs=0.08)
