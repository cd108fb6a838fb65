import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bayes_tsm.numerics import on_sphere, sobol_normal, tensor
from bayes_tsm.reliability.series_bound import increments


@given(st.floats(0.5, 4), st.floats(0, 1), st.floats(-0.999, 0.999))
def test_two_members_give_the_bivariate_normal_probability(index, gap, correlation):
    directions = tensor([[correlation, np.sqrt(1 - correlation**2)], [1, 0]])
    both = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]]).cdf([-index - gap, -index])
    union = stats.norm.sf(index + gap) + stats.norm.sf(index) - both
    assert float(increments(directions, tensor([index + gap, index])).sum()) == pytest.approx(union, rel=1e-4)


@given(st.integers(0, 1000))
def test_leaving_members_out_loses_no_more_than_their_increments(seed):
    generator = np.random.default_rng(seed)
    directions = on_sphere(tensor(generator.standard_normal((30, 3)) + np.array([2, 0, 0])), 1.0)
    indices, is_left_out = tensor(generator.uniform(1, 2, 30)), generator.random(30) < 0.7
    failing = sobol_normal(2**13, 3, seed) @ directions.T > indices
    lost = (failing.any(-1) & ~failing[:, ~is_left_out].any(-1)).double().mean()
    assert lost <= increments(directions, indices)[is_left_out].sum() + 0.003  # the error of the sample


def test_the_bound_does_not_grow_with_a_finer_mesh():
    """Along an arc of one radian, Rice's formula adds exp(-beta^2 / 2) / (2 pi) to the first member's probability."""
    for count in (50, 2000):
        angles = np.linspace(0, 1, count)
        found = increments(tensor(np.c_[np.cos(angles), np.sin(angles)]), tensor(np.full(count, 3.0)))
        assert float(found.sum()) == pytest.approx(stats.norm.sf(3) + np.exp(-4.5) / (2 * np.pi), rel=0.002)
