import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import bayes_tsm as tsm
from bayes_tsm.numerics import tensor
from bayes_tsm.reliability.index import RareSide, sampled_index, surrogate_index
from bayes_tsm.reliability.margin_sample import MarginSample, adapted
from bayes_tsm.reliability.posterior import LimitStatePosterior
from bayes_tsm.reliability.proposal import BaseSamples, Proposal


@pytest.mark.parametrize(("beta", "dimension"), [(1.3, 1), (3, 11), (6, 2), (6, 11)])
def test_the_quantile_and_slope_of_a_linear_margin(beta, dimension):
    def margin(u):
        return 2 * u.sum(-1) / math.sqrt(dimension)

    noise = BaseSamples.draw(2**15, dimension, seed=0)
    proposal = adapted(margin, Proposal.sphere(dimension, beta, 0), noise, lambda tail: tail.quantile(beta), beta + 2)
    tail = MarginSample.of(margin, proposal, noise)
    assert tail.quantile(beta) == pytest.approx(-2 * beta, abs=0.02)
    assert tail.slope(beta) == pytest.approx(2, rel=0.03)


@pytest.mark.parametrize(
    ("margin", "dimension", "pf"),
    [
        (lambda u: 4 - u[:, 0].abs(), 3, 2 * stats.norm.sf(4)),
        (lambda u: 4 - u.abs().amax(-1), 3, 1 - (1 - 2 * stats.norm.sf(4)) ** 3),
        (lambda u: 20 - u.square().sum(-1), 4, stats.chi2.sf(20, 4)),
        (lambda u: u[:, 0] - 3, 2, stats.norm.cdf(3)),
    ],
    ids=["two regions", "six regions", "all around", "mostly failing"],
)
def test_the_index_finds_every_failure_region(margin, dimension, pf):
    index = sampled_index(margin, dimension, target=3, samples=2**16, seed=0)
    assert index.low <= stats.norm.isf(pf) <= index.high
    assert index.high - index.low < 0.05


def test_a_region_that_only_the_final_sample_meets_is_taken_in():
    def margin(u):
        return torch.minimum(3 - u[:, 0], 3.6 + u[:, 0])

    one_sided = Proposal(tensor([[0.0]]), tensor([[3.3]]), tensor([1.0]), defensive_share=0.07)
    side, _, tail = RareSide(margin, 1.0, one_sided).measured(2**17, seed=0)
    beta, error = side.beta(tail)
    assert error < 0.004
    assert beta == pytest.approx(stats.norm.isf(stats.norm.sf(3) + stats.norm.sf(3.6)), abs=0.004)


def test_an_index_far_above_its_target_is_a_bound():
    index = sampled_index(lambda u: 50 + u[:, 0], 1, target=2, samples=4096, seed=0)
    assert (index.beta, index.low, index.high) == (6, 6, math.inf)


@pytest.mark.parametrize("count", [4, 7])
def test_the_interval_matches_sample_paths_on_a_fine_grid(count):
    x = torch.linspace(-4, 4, count, dtype=torch.float64)[:, None]
    model = tsm.PCKriging(
        x, 2.2 - x + 0.1 * torch.sin(x), exponents=torch.tensor([[0], [1]]), lengthscale=tensor([1.0])
    )
    model.degrees_of_freedom = math.inf
    edges = np.linspace(-6, 6, 1001)
    joint = model.posterior(tensor(edges[1:] + edges[:-1])[:, None] / 2).distribution
    paths = np.random.default_rng(0).multivariate_normal(joint.mean.numpy(), joint.covariance_matrix.numpy(), 4000)
    low, high = np.quantile(stats.norm.isf((paths < 0) @ np.diff(special.ndtr(edges))), [0.025, 0.975])
    index = surrogate_index(
        LimitStatePosterior([model], lambda u: [u], tensor([1.0]), lambda g: g[..., 0]),
        1,
        target=2,
        samples=2**16,
        seed=0,
    )
    assert (index.low, index.high) == pytest.approx((low, high), abs=0.012 + 0.05 * (high - low))


@pytest.mark.parametrize("beta", [1.3, 3.0, 6.0])
def test_a_density_is_efficient_while_it_sits_on_every_failure_region(beta):
    def is_efficient(margin, centre):
        proposal = Proposal(Proposal.sphere(3, beta, 0).defensive_centres, tensor([centre]), tensor([1.0]))
        return MarginSample.of(margin, proposal, BaseSamples.draw(2048, 3, 0)).is_efficient(beta)

    mean = stats.norm.pdf(beta) / stats.norm.sf(beta)
    assert is_efficient(lambda u: beta - u[:, 0], [mean, 0.1, 0])
    assert not is_efficient(lambda u: beta - u[:, 0], [mean, 1, 0])
    assert not is_efficient(lambda u: beta - u[:, 0].abs(), [mean, 0, 0])
