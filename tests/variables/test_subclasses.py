"""A subclass of a family keeps its own law, or is refused."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from torch import distributions as td

import bayes_tsm as tsm
from bayes_tsm.numerics import tensor
from bayes_tsm.variables.adoption import adopted
from bayes_tsm.variables.scipy_laws import ScipyDistribution

U = tensor([-5.0, -3, 0, 3, 5])
ONE = tensor(1.0)
SHIFT = 40.0


class Shifted:
    """Only `rsample` and `log_prob`, as Pyro's own samplers need no more."""

    def rsample(self, sample_shape=()):
        return SHIFT + super().rsample(sample_shape)

    def log_prob(self, value):
        return super().log_prob(value - SHIFT)


def subclass(*bases, **members):
    return type("Mine", bases, members | {"__module__": __name__})


def shifted(family, *parameters):
    plain = family(*parameters)
    lower = getattr(plain.support, "lower_bound", None)
    support = dist.constraints.real if lower is None else dist.constraints.greater_than(lower + SHIFT)
    return subclass(Shifted, family, support=support)(*parameters, validate_args=False)


def has_law(mapped, law, shift=0.0):
    quantiles = law.ppf(stats.norm.cdf(U)) + shift
    assert mapped.from_standard(U).tolist() == pytest.approx(quantiles, rel=1e-5)
    assert float(mapped.mean) == pytest.approx(law.mean() + shift, rel=1e-4)


@pytest.mark.parametrize(
    ("family", "parameters", "law"),
    [
        (dist.Normal, (3.0, 2.0), stats.norm(3, 2)),
        (td.Gumbel, (3.0, 2.0), stats.gumbel_r(3, 2)),
        (dist.Weibull, (3.0, 2.0), stats.weibull_min(2, scale=3)),
        (dist.Gamma, (3.0, 2.0), stats.gamma(3, scale=0.5)),
        (td.Exponential, (2.0,), stats.expon(scale=0.5)),
        (dist.Pareto, (1.0, 9.0), stats.pareto(9)),
    ],
)
def test_a_subclass_has_its_own_quantiles_and_mean(family, parameters, law):
    has_law(adopted(shifted(family, *parameters)), law, SHIFT)


def test_it_keeps_them_inside_another_distribution():
    own = shifted(dist.Normal, 3.0, 2.0)
    has_law(adopted(own.mask(True)), stats.norm(43, 2))
    has_law(adopted(dist.TransformedDistribution(own, [td.AffineTransform(1.0, 2.0)])), stats.norm(87, 4))
    has_law(adopted(dist.MaskedMixture(torch.tensor(True), dist.Normal(0.0, 1.0), own)), stats.norm(43, 2))


def test_a_transform_that_init_adds_counts():
    class Located(dist.Gumbel):
        def __init__(self):
            super().__init__(ONE, ONE)
            self.transforms.append(td.AffineTransform(SHIFT, 1.0))

    with pytest.raises(tsm.ProblemError, match="sample of the Located does not match its density"):
        adopted(Located())


def test_a_subclass_that_keeps_the_law_keeps_the_exact_map_also_where_it_varies():
    class ByCov(dist.Normal):
        def __init__(self, mean, cov):
            super().__init__(mean, mean * cov)

        def log_prob(self, value):
            return super().log_prob(value)

        def cdf(self, value):
            return torch.special.ndtr((value - self.loc) / self.scale)

    means = tensor([10.0, 20])
    assert torch.equal(adopted(ByCov(means, 0.5), varying=True).from_standard(ONE), 1.5 * means)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (subclass(dist.Normal, rsample=lambda self, shape=(): torch.randn(shape).clamp(max=5)), "inherits its density"),
        (subclass(dist.Normal, log_prob=lambda self, x: dist.Normal(ONE, 2).log_prob(x)), "sample of the Mine"),
        (subclass(dist.Normal, cdf=lambda self, x: dist.Normal(ONE, 2).cdf(x)), "cdf of the Mine"),
        (subclass(dist.Normal, icdf=lambda self, p: dist.Normal(ONE, 2).icdf(p)), "icdf of the Mine"),
        (subclass(Shifted, dist.Weibull), "override support too|integrates to"),
        (subclass(Shifted, dist.Beta), "outside its support"),
        (subclass(dist.Normal, log_prob=lambda self, x: -x if x > 0 else x), "raised RuntimeError on an array"),
    ],
)
def test_a_subclass_that_states_two_laws_is_refused(law, message):
    with pytest.raises(tsm.ProblemError, match=f"variable 'x': .*({message})"):
        tsm.Problem({"x": law(2.0, 2.0)}, limit_states={"g": tsm.LimitState(lambda x: x, beta=3)})


def test_a_site_has_its_own_law_if_its_parameters_are_constant():
    def problem(program):
        state = tsm.LimitState(lambda load: load, upper=49, beta=3)
        return tsm.Problem({"wind": tsm.Normal(mean=3, std=1)}, limit_states={"g": state}, program=program)

    constant = problem(lambda: pyro.sample("load", shifted(dist.Normal, 3.0, 2.0)))
    assert tsm.assess(constant, {}, tsm.FORM())["g"].beta == pytest.approx(3, abs=1e-3)
    with pytest.raises(tsm.ProblemError, match=r"site 'load': .*parameters must be constants"):
        problem(lambda wind: pyro.sample("load", shifted(dist.Normal, wind, 2.0)))


def test_a_marginal_that_overrides_its_distribution_is_refused():
    mine = subclass(tsm.Normal, distribution=lambda self, mean=None: dist.Normal(SHIFT, 1.0))
    with pytest.raises(tsm.ProblemError, match="overrides distribution"):
        tsm.Problem({"x": mine(mean=1, std=1)}, limit_states={"g": tsm.LimitState(lambda x: x, beta=3)})


WIDER = stats.norm(SHIFT, 2)


def formula(name):
    return lambda self, x: getattr(WIDER, name)(x)


def test_a_scipy_family_with_all_its_formulas_replaced_has_its_own_law():
    formulas = {f"_{name}": formula(name) for name in ("pdf", "logpdf", "cdf", "sf", "ppf", "isf")}
    has_law(ScipyDistribution(subclass(type(stats.norm), **formulas)(name="mine")()), WIDER)
    has_law(ScipyDistribution(subclass(type(stats.gumbel_r))(name="mine")(3, 2)), stats.gumbel_r(3, 2))


@pytest.mark.parametrize(
    "law",
    [
        lambda: subclass(type(stats.norm), _pdf=lambda self, x: WIDER.pdf(x))(name="mine")(),
        lambda: subclass(type(stats.norm), _cdf=lambda self, x: WIDER.cdf(x))(name="mine")(),
        lambda: subclass(type(stats.norm), _rvs=lambda self, size=None, random_state=None: 0)(name="mine")(),
        lambda: subclass(type(stats.norm()), rvs=lambda self, **options: WIDER.rvs(**options))(stats.norm),
        lambda: subclass(type(stats.norm()), pdf=lambda self, x: WIDER.pdf(x))(stats.norm),
        lambda: subclass(stats.Normal, _pdf_formula=lambda self, x, **_: WIDER.pdf(x))(mu=1.0, sigma=2.0),
        lambda: 2 * subclass(stats.Normal, _pdf_formula=lambda self, x, **_: WIDER.pdf(x))(mu=1.0, sigma=2.0),
    ],
)
def test_a_scipy_family_with_only_some_replaced_is_refused(law):
    with pytest.raises(tsm.ProblemError, match="Mine"):
        ScipyDistribution(law())
