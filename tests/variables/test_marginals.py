import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import bayes_tsm as tsm
from bayes_tsm.numerics import tensor
from bayes_tsm.variables.variables import Variables

U = np.array([-9.5, -6, -2, 0, 0.7, 3, 6, 9.5])


def values(variable, u, design=()):
    return Variables({"x": variable}).space(["x"]).inputs(tensor(design), tensor(u)[:, None])[:, 0]


def scipy_values(reference, u):
    return np.where(u < 0, reference.ppf(special.ndtr(u)), reference.isf(special.ndtr(-u)))


def weibull(mean, std):
    shape = optimize.brentq(lambda k: stats.weibull_min(k).std() / stats.weibull_min(k).mean() - std / mean, 0.2, 500)
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


def frechet(mean, std):
    shape = optimize.brentq(lambda k: stats.invweibull(k).std() / stats.invweibull(k).mean() - std / mean, 2.01, 500)
    return stats.invweibull(shape, scale=mean / special.gamma(1 - 1 / shape))


def matched(standard, mean, std):
    scale = std / standard().std()
    return standard(loc=mean - scale * standard().mean(), scale=scale)


REFERENCES = {
    tsm.Normal: stats.norm,
    tsm.LogNormal: lambda m, s: stats.lognorm(math.log(1 + (s / m) ** 2) ** 0.5, scale=m**2 / math.hypot(m, s)),
    tsm.Gumbel: lambda m, s: matched(stats.gumbel_r, m, s),
    tsm.GumbelMin: lambda m, s: matched(stats.gumbel_l, m, s),
    tsm.Weibull: weibull,
    tsm.Uniform: lambda m, s: matched(stats.uniform, m, s),
    tsm.Exponential: lambda m, s: matched(stats.expon, m, s),
    tsm.Gamma: lambda m, s: stats.gamma((m / s) ** 2, scale=s**2 / m),
    tsm.Frechet: frechet,
}


@pytest.mark.parametrize("family", REFERENCES)
@given(mean=st.floats(1e-7, 1e11), cov=st.floats(0.01, 1.5))
def test_quantiles_match_scipy_far_into_both_tails(family, mean, cov):
    reference = REFERENCES[family](mean, cov * mean)
    assert (reference.mean(), reference.std()) == pytest.approx((mean, cov * mean), rel=1e-7)
    expected = scipy_values(reference, U)
    np.testing.assert_allclose(values(family(mean=mean, cov=cov), U), expected, rtol=1e-6, atol=1e-12 * mean)


@pytest.mark.parametrize("family", REFERENCES)
@given(mean=st.floats(1e-7, 1e11), cov=st.floats(0.01, 0.9), u=st.floats(-30, 30))
def test_the_way_back_is_as_exact_as_the_value_allows(family, mean, cov, u):
    distribution = family(mean=mean, cov=cov).distribution()
    x = float(distribution.from_standard(tensor(u)))
    low, high = distribution.to_standard(tensor([x - 1e-12 * abs(x), x + 1e-12 * abs(x)])).tolist()
    assert low - 1e-9 <= u <= high + 1e-9


@pytest.mark.parametrize("family", [*REFERENCES, tsm.Beta, tsm.TruncatedNormal])
def test_the_way_back_is_differentiable_in_the_value_and_the_mean(family):
    marginal = family(mean=tsm.Design(0.4, 0.6), std=0.1, **({"lower": 0.2} if family is tsm.TruncatedNormal else {}))
    mean, x = tensor(0.5).requires_grad_(), tensor([0.45, 0.5, 0.65]).requires_grad_()
    assert torch.autograd.gradcheck(lambda mean, x: marginal.distribution(mean).to_standard(x), (mean, x))


@pytest.mark.parametrize("family", REFERENCES)
@pytest.mark.parametrize("spread", [{"std": 1.5}, {"cov": 0.2}])
def test_values_are_differentiable_in_a_designed_mean(family, spread):
    space = Variables({"x": family(mean=tsm.Design(2, 20), **spread)}).space(["x"])
    design, u = tensor([7.0]).requires_grad_(), tensor(U)[:, None].requires_grad_()
    assert torch.autograd.gradcheck(space.inputs, (design, u))
    np.testing.assert_allclose(space.inputs(design, u).detach()[:, 0], values(family(mean=7, **spread), U), rtol=1e-9)


@pytest.mark.parametrize("family", REFERENCES)
def test_extreme_coordinates_stay_finite_and_ordered(family):
    x = values(family(mean=0.16, std=0.064), np.linspace(-60, 60, 241))
    assert x.isfinite().all()
    assert (x.diff() >= 0).all()


@pytest.mark.parametrize("cov", [1e-7, 1e-4, 5.0])
def test_weibull_keeps_its_moments_at_extreme_scatter(cov):
    nodes, weights = np.polynomial.hermite_e.hermegauss(200)
    x, weights = values(tsm.Weibull(mean=3, cov=cov), nodes).numpy(), weights / weights.sum()
    assert weights @ x == pytest.approx(3)
    assert np.sqrt(weights @ (x - 3) ** 2) == pytest.approx(3 * cov, rel=1e-4)


@pytest.mark.parametrize(
    ("variable", "reference"),
    [
        (dist.Normal(0.1, 0.003), stats.norm(0.1, 0.003)),
        (dist.Exponential(2.0), stats.expon(scale=0.5)),
        (dist.Gamma(2.5, 0.1), stats.gamma(2.5, scale=10)),
        (dist.Gamma(0.4, 3.0), stats.gamma(0.4, scale=1 / 3)),
        (dist.Beta(2.0, 5.0), stats.beta(2, 5)),
        (dist.StudentT(3.0, 7e10, 2e9), stats.t(3, 7e10, 2e9)),
        (dist.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
        (dist.HalfNormal(2.0), stats.halfnorm(scale=2)),
        (dist.Pareto(1.5, 3.0), stats.pareto(3, scale=1.5)),
        (dist.InverseGamma(3.0, 2.0), stats.invgamma(3, scale=2)),
        (
            dist.TransformedDistribution(dist.Gumbel(0.0, 1.0), [dist.transforms.AffineTransform(1.0, -2.0)]),
            stats.gumbel_l(1, 2),
        ),
    ],
    ids=lambda item: type(item).__name__,
)
def test_any_continuous_pyro_distribution_is_a_variable(variable, reference):
    u = np.array([-7, -4, -1, 0.3, 2, 5, 7])
    np.testing.assert_allclose(values(variable, u), scipy_values(reference, u), rtol=1e-5, atol=1e-14)
    centre = reference.mean() if np.isfinite(reference.mean()) else reference.median()
    assert Variables({"x": variable}).fixed_means["x"] == pytest.approx(centre, rel=1e-6)


@pytest.mark.parametrize(
    ("family", "reference", "bounds"),
    [
        (tsm.Beta, stats.beta(2, 5), {}),
        (tsm.Beta, stats.beta(0.7, 3, loc=-4, scale=10), {"lower": -4, "upper": 6}),
        (tsm.TruncatedNormal, stats.truncnorm(-1, np.inf, 2, 2), {"lower": 0}),
        (tsm.TruncatedNormal, stats.truncnorm(-np.inf, -2, 5, 1), {"upper": 3}),
        (tsm.TruncatedNormal, stats.truncnorm(-0.5, 1.5, 7e10, 2e9), {"lower": 6.9e10, "upper": 7.3e10}),
    ],
)
def test_bounded_families_match_scipy_and_are_differentiable_in_their_mean(family, reference, bounds):
    mean, std, u = reference.mean(), reference.std(), np.array([-6.0, -2, 0, 1, 6])
    variable = family(mean=mean, std=std, **bounds)
    np.testing.assert_allclose(values(variable, u), scipy_values(reference, u), atol=1e-6 * std)
    assert float(variable.distribution().log_prob(tensor(mean))) == pytest.approx(reference.logpdf(mean), abs=1e-6)
    space = Variables({"x": family(mean=tsm.Design(mean - std / 100, mean + std / 100), std=std, **bounds)}).space(
        ["x"]
    )
    assert torch.autograd.gradcheck(
        lambda shift: space.inputs(mean + std * shift, tensor(u)[:, None]) / std,
        tensor([0.0]).requires_grad_(),
        eps=1e-4,
        atol=1e-4,
    )


def test_an_exponential_without_scatter_given_starts_at_zero():
    np.testing.assert_allclose(values(tsm.Exponential(mean=2), U), scipy_values(stats.expon(scale=2), U))


def test_printing_shows_moments_and_native_parameters():
    assert repr(tsm.Gumbel(mean=0.16, std=0.064)) == "Gumbel(mean=0.16, std=0.064; loc=0.131197, scale=0.0499006)"
    assert str(tsm.LogNormal(mean=10, std=2)) == "LogNormal(mean=10, std=2; loc=2.28297, scale=0.198042)"
    assert str(tsm.Normal(mean=tsm.Design(1, 2), cov=0.1)) == "Normal(mean=Design(1, 2), cov=0.1)"


def test_cov_of_a_negative_mean_gives_a_positive_std():
    assert values(tsm.Normal(mean=-1, cov=0.1), [1.0]).item() == pytest.approx(-0.9)


@pytest.mark.parametrize(
    ("variable", "cause"),
    [
        (tsm.Normal(mean=0, cov=0.1), "mean of 0"),
        (tsm.Normal(mean=tsm.Design(-1, 1), cov=0.1), "mean of 0"),
        (tsm.Normal(mean=1, std=-1), "std must not be negative"),
        (tsm.Normal(mean=1), "exactly one of std and cov"),
        (tsm.Normal(mean=1, std=1, cov=1), "exactly one of std and cov"),
        (tsm.Normal(mean=math.nan, std=1), "finite"),
        (tsm.Normal(mean="1", std=1), "finite number"),
        (tsm.LogNormal(mean=tsm.Design(0, 1), std=1), "positive mean"),
        (tsm.Weibull(mean=-2, std=1), "positive mean"),
        (tsm.Beta(mean=0.5, std=0.6), "no Beta on 0 to 1"),
        (tsm.TruncatedNormal(mean=1, std=1.5, lower=0), "so much scatter"),
        (tsm.TruncatedNormal(mean=-1, std=1, lower=0), "must lie between"),
        (tsm.Exponential(mean=-1), "positive mean"),
        (tsm.Design(3, 2), "below its upper bound"),
        (tsm.Design(2, 2), "To hold it constant"),
        (tsm.Design(0, math.inf), "finite"),
        (tsm.Design(0, 1, start=2), "outside"),
        (dist.Poisson(2.0), "discrete"),
        (dist.Normal(torch.zeros(2), 1.0), "scalar"),
        (dist.Delta(torch.tensor(1.0)), "density"),
        ("1.5", "expected a number"),
        (True, "expected a number"),
    ],
)
def test_a_wrong_variable_is_refused_by_name(variable, cause):
    with pytest.raises(tsm.ProblemError, match=f"variable 'load'.*{cause}"):
        tsm.Problem({"load": variable}, limit_states={"g": tsm.LimitState(lambda load: load, beta=3)})
