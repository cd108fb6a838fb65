import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import lars_path

from bayes_tsm.numerics import tensor
from bayes_tsm.surrogates.basis import MAX_CANDIDATES, LegendreBasis, candidate_exponents
from bayes_tsm.surrogates.lar import least_angle_order


def test_the_basis_is_orthonormal():
    nodes, weights = map(tensor, np.polynomial.legendre.leggauss(6))
    values = LegendreBasis(candidate_exponents(3, 5))(torch.cartesian_prod(nodes, nodes, nodes))
    weight = torch.cartesian_prod(weights, weights, weights).prod(-1) / 8
    np.testing.assert_allclose(values.T @ (weight[:, None] * values), np.eye(56), atol=1e-12)


@given(dimension=st.integers(1, 8), degree=st.integers(1, 5))
def test_small_candidate_sets_are_complete_and_ordered(dimension, degree):
    exponents = candidate_exponents(dimension, degree)
    assert len(exponents.unique(dim=0)) == len(exponents) == math.comb(dimension + degree, degree)
    assert (exponents.sum(-1).diff() >= 0).all()


@pytest.mark.parametrize("dimension", [11, 30, 100])
def test_the_candidate_set_does_not_explode(dimension):
    exponents = candidate_exponents(dimension, 5)
    assert len(exponents) <= MAX_CANDIDATES
    assert (exponents.amax(0) == 5).all()


@given(seed=st.integers(0, 10_000))
def test_the_order_is_that_of_scikit_learn(seed):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(80, 30))
    y = x @ generator.normal(size=30)
    centred = (x - x.mean(0)) / x.std(0)
    expected = lars_path(centred, y - y.mean(), method="lar", max_iter=8)[1]
    assert least_angle_order(tensor(x), tensor(y), 8) == list(expected)


def test_the_path_skips_constant_and_repeated_columns_and_ends_at_an_exact_fit():
    x = tensor(np.random.default_rng(0).normal(size=(30, 4)))
    columns = torch.cat([torch.ones(30, 1), x, 2 * x[:, :1]], -1)
    assert least_angle_order(columns, 5 * x[:, 0] + x[:, 2], 5) in ([1, 3], [5, 3])
