import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from hypothesis import given
from hypothesis import strategies as st

from bayes_tsm.numerics import sobol, tensor
from bayes_tsm.surrogates.adapters import Believing, Inflated
from bayes_tsm.surrogates.averaged import AveragedKriging
from bayes_tsm.surrogates.foreign import as_surrogate
from bayes_tsm.surrogates.scaling import InputScale, Warp


def box(dimension, low=1.0, high=6.0):
    return tensor([[low], [high]]).expand(2, dimension)


def points(count, dimension, seed=0):
    return 1 + 5 * sobol(count, dimension, seed)


def bumpy(x):
    return torch.sin(x[:, 0]) * torch.sqrt(x[:, 1]) + 0.1 * x[:, 2]


@given(margins=st.lists(st.floats(-1e6, 1e6).filter(lambda g: g == 0 or abs(g) > 1e-3), min_size=3, max_size=9))
def test_every_warp_keeps_the_sign_has_the_stated_slope_and_can_be_undone(margins):
    margins = tensor(margins)
    warps = Warp.family(margins)
    grid = margins[:, None].repeat(1, len(warps.pole)).requires_grad_()
    warped = warps(grid)
    assert (warped.sign() == grid.sign()).all()
    np.testing.assert_allclose(
        torch.autograd.grad(warped.sum(), grid)[0].log(), warps.log_slope(grid.detach()), atol=1e-8
    )
    np.testing.assert_allclose(
        warps.inverse(warped.detach()), grid.detach(), atol=1e-9 * (1 + float(margins.abs().max()))
    )


def test_the_log_scale_maps_the_bounds_and_rises_through_zero():
    scale = InputScale(tensor([[1.0, -1.0], [100.0, 3.0]]), logarithmic=True)
    np.testing.assert_allclose(scale(tensor([[1, -1], [10, 1], [100, 3]])), [[-1, -1], [0, 0], [1, 1]], atol=1e-12)
    assert (scale(torch.linspace(-5, 5, 41, dtype=torch.float64)[:, None].expand(-1, 2)).diff(dim=0) > 0).all()


def test_a_power_law_over_four_decades_is_learnt_from_a_dozen_points():
    def margin(x):
        return 1 - 9 * x[:, 0] / (x[:, 1] * x[:, 2] ** 3)

    x, new = points(12, 3), points(500, 3, seed=1)
    model = AveragedKriging(x, margin(x), box(3))
    near = margin(new).abs() < 0.5
    assert (model.to_margin(model.predict_mean(new)) - margin(new))[near].abs().max() < 0.05


def test_a_sparse_quadratic_in_eleven_inputs_is_recovered_from_forty_points():
    def margin(x):
        return 3 - x[:, 0] * x[:, 4] + 0.3 * x[:, 9] ** 2 - 0.05 * x[:, 2] * x[:, 7] + x[:, 10]

    x, new = points(40, 11), points(50, 11, seed=1)
    model = AveragedKriging(x, margin(x), box(11))
    np.testing.assert_allclose(model.predict_mean(new), margin(new), atol=1e-6)


def test_intervals_from_few_points_hold_the_true_function():
    inside = []
    for seed in range(10):
        x, new = points(14, 3, seed), points(200, 3, seed=99)
        model = AveragedKriging(x, bumpy(x), box(3))
        mean, variance = model.predict(new)
        inside.append(float(((mean - model.from_margin(bumpy(new))).abs() <= 2.2 * variance.sqrt()).double().mean()))
    assert np.mean(inside) >= 0.85


def test_a_plateau_is_not_taken_to_go_on_for_ever():
    x = 1 + sobol(6, 2, 0)
    mean, variance = AveragedKriging(x, torch.ones(6, dtype=torch.float64), box(2)).predict(tensor([6.0, 6.0]))
    assert mean == pytest.approx(1)
    assert variance.sqrt() > 0.5


@pytest.mark.parametrize("kind", ["averaged", "botorch"])
def test_variance_covariance_and_pending_points_agree_with_gaussian_conditioning(kind):
    x, new = sobol(15, 3, 0), sobol(7, 3, 1)
    y = bumpy(1 + 5 * x)
    model = AveragedKriging(x, y, box(3, 0, 1)) if kind == "averaged" else as_surrogate(SingleTaskGP(x, y[:, None]))
    with torch.no_grad():
        joint = model.covariance(new, new)
        np.testing.assert_allclose(joint.diagonal(), model.predict(new)[1], rtol=1e-6)
        np.testing.assert_allclose(model.predict_mean(new), model.predict(new)[0], atol=1e-8)
        of_calls = joint[:2, :2] + model.noise_variance(new[:2]).diag()
        expected = 3 * (joint[2:, 2:] - joint[2:, :2] @ torch.linalg.solve(of_calls, joint[:2, 2:]))
        adjusted = Inflated(Believing(model, new[:2]), 3)
        np.testing.assert_allclose(adjusted.covariance(new[2:], new[2:]), expected, atol=1e-9)
        np.testing.assert_allclose(adjusted.predict(new[2:])[1], expected.diagonal(), atol=1e-9)


def test_a_first_fit_to_very_many_sorted_points_finds_their_noise():
    x, new = points(600, 3), points(200, 3, seed=1)
    x = x[x[:, 0].argsort()]
    model = AveragedKriging(x, bumpy(x) + 0.05 * tensor(np.random.default_rng(0).normal(size=600)), noise="auto")
    assert float(model.noise_variance(new).mean().sqrt()) == pytest.approx(0.05, rel=0.15)
    assert (model.to_margin(model.predict_mean(new)) - bumpy(new)).std() < 0.02
