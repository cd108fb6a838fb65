import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from bayes_tsm.numerics import sobol, tensor
from bayes_tsm.surrogates.averaged import AveragedKriging
from bayes_tsm.surrogates.closed_form import with_closed_form
from bayes_tsm.surrogates.model import unchanging

RESPONSES = {
    "bumpy": lambda x: torch.sin(x[:, 0]) * x[:, 1].sqrt() + 0.1 * x[:, 2] ** 2,
    "kinked": lambda x: (x[:, 0] - 3).abs() + 0.3 * x[:, 1] * x[:, 2],
    "noisy": lambda x: x[:, 0] / x[:, 1] + 0.1 * x[:, 2] + 0.05 * torch.sin(1e5 * x[:, 0]),
    "exact": lambda x: 2 - x[:, 0] * x[:, 1] * x[:, 2] + x[:, 2] ** 2,
}


def fitted(response, seed, **options):
    bounds = tensor([[1.0, 1.0, -2.0], [6.0, 6.0, 2.0]])
    x = torch.lerp(*bounds, sobol(24, 3, seed))
    return unchanging(AveragedKriging(x, RESPONSES[response](x), bounds, noise="auto", seed=seed, **options))


def with_gradients(function, x):
    values = function(point := x.clone().requires_grad_())
    weights = torch.linspace(1, 2, values.numel(), dtype=x.dtype).reshape(values.shape)
    return values.detach(), torch.autograd.grad(values, point, weights)[0]


@pytest.mark.parametrize("response", RESPONSES)
@settings(max_examples=5)
@given(seed=st.integers(0, 1000), shape=st.sampled_from([(), (7,), (2, 1, 4)]))
def test_values_and_gradients_are_those_of_autograd_through_the_modules(response, seed, shape):
    plain = fitted(response, seed)
    quick = with_closed_form(plain)
    x = (9 * sobol(int(np.prod(shape)), 3, seed + 1) - 2).reshape(*shape, 3)  # beyond the bounds, and below zero
    assert quick is not plain
    for read in (lambda s, x: s.predict_mean(x), lambda s, x: s.predict(x)[0], lambda s, x: sum(s.predict(x))):
        ours, theirs = (with_gradients(lambda x, s=s, read=read: read(s, x), x) for s in (quick, plain))
        for found, expected in (*zip(ours, theirs, strict=True), (read(quick, x), theirs[0])):
            np.testing.assert_allclose(found, expected, atol=1e-6 * float(expected.abs().max()))


def test_the_gradient_of_the_variance_is_that_of_differences():
    quick, x = with_closed_form(fitted("bumpy", 0)), 1 + sobol(4, 3, 5)
    assert torch.autograd.gradcheck(lambda x: quick.predict(x)[1].log(), x.requires_grad_(), eps=1e-4, rtol=1e-2)


def test_another_kernel_is_left_to_its_module():
    plain = fitted("bumpy", 0, covar_module=gpytorch.kernels.RBFKernel())
    assert with_closed_form(plain) is plain
