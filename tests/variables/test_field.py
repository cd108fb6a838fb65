import dataclasses

import numpy as np
import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy.spatial.distance import cdist

import bayes_tsm as tsm
from bayes_tsm.numerics import forked_generator, sobol_normal, tensor
from bayes_tsm.variables.field import Expansion

LINE = (np.arange(200) + 0.5) / 200


def test_the_eigenvalues_are_those_of_the_exponential_correlation_on_a_line():
    """lambda = 2 c / (w^2 + c^2), where tan(w) = 2 c w / (w^2 - c^2) and c = 1 / length (Ghanem and Spanos)."""
    field = tsm.RandomField(LINE, mean=0, std=1, length=0.5, correlation="exponential", terms=4)
    roots = [
        optimize.brentq(lambda w: (w * w - 4) * np.sin(w) - 4 * w * np.cos(w), k * np.pi + 1e-6, (k + 1) * np.pi)
        for k in range(4)
    ]
    expected = 4 / (np.square(roots) + 4)
    np.testing.assert_allclose(Expansion("E", field).modes.square().mean(-1), expected, rtol=2e-3)
    assert field.variance_kept == pytest.approx(expected.sum(), rel=1e-3)


def test_a_graded_mesh_has_the_terms_of_an_even_one():
    even, graded = (tsm.RandomField(x, mean=0, std=1, length=0.3, terms=2) for x in (LINE, LINE**3))
    assert graded.variance_kept == pytest.approx(even.variance_kept, abs=0.005)
    first = np.interp(LINE, LINE**3, Expansion("E", graded).modes[0])
    np.testing.assert_allclose(first, Expansion("E", even).modes[0], atol=0.01)
    field, z = Expansion("E", graded), sobol_normal(4, 2, 0)
    torch.testing.assert_close(field.coordinates(tensor(0.0), field.values(tensor(0.0), z)), z)


def test_a_refined_corner_of_a_plate_does_not_draw_the_terms_to_itself():
    grid = np.stack(np.meshgrid(LINE[5::10], LINE[5::10]), -1).reshape(-1, 2)
    even, graded = (
        tsm.RandomField(points, mean=0, std=1, length=0.4, terms=4)
        for points in (grid, np.r_[grid, grid / 25, grid / 30])
    )
    on_grid = float(Expansion("E", graded).modes[:, : len(grid)].square().sum(0).mean())
    assert (graded.variance_kept, on_grid) == pytest.approx((even.variance_kept, even.variance_kept), abs=0.03)


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_all_terms_give_the_stated_correlation_with_a_length_for_each_dimension(dimensions):
    points, lengths = np.random.default_rng(0).random((40, dimensions)), np.array([0.3, 0.8, 2.0])[:dimensions]
    modes = Expansion("E", tsm.RandomField(points, mean=1, std=1, length=lengths, share=1)).modes
    np.testing.assert_allclose(modes.T @ modes, np.exp(-(cdist(points / lengths, points / lengths) ** 2)), atol=1e-5)


@given(st.floats(0.5, 0.999), st.floats(0.1, 3))
def test_the_fewest_terms_that_keep_the_share_at_every_point_are_taken(share, length):
    field = tsm.RandomField(LINE[::5], mean=1, cov=0.1, length=length, correlation="matern32", share=share)
    variances = Expansion("E", field).modes.square()
    assert variances[:-1].sum(0).min() < share <= variances.sum(0).min() + 1e-6
    assert dataclasses.replace(field, length=length / 4).variance_kept >= share


@pytest.mark.parametrize("distribution", ["normal", "lognormal"])
def test_each_point_has_its_stated_mean_and_scatter(distribution):
    field = Expansion("E", tsm.RandomField(LINE, mean=5 + LINE, cov=0.3, length=0.3, distribution=distribution))
    z = sobol_normal(2**14, len(field.terms), 0)
    values = field.values(tensor(field.level), z)
    np.testing.assert_allclose(values.mean(0), 5 + LINE, rtol=1e-3)
    np.testing.assert_allclose(values.std(0), 0.3 * (5 + LINE), rtol=0.015)
    torch.testing.assert_close(field.coordinates(tensor(field.level), values), z)


def test_a_field_is_a_site_of_the_input_model():
    field = tsm.RandomField(LINE, mean=tsm.Design(1, 9), std=0.5, length=0.5)
    problem = tsm.Problem({"t": field}, lambda t: t, {"g": tsm.LimitState(lambda t: t.min(-1), beta=3)})
    with forked_generator(0), pyro.plate("draws", 4000):
        values = problem.input_model({"t": 4})()["t"]
    assert values.shape == (4000, 200)
    assert (float(values.mean()), float(values.std())) == pytest.approx((4, 0.5), rel=0.03)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"points": np.zeros((5, 4))}, r"shape \(p,\) or \(p, 1 to 3\)"),
        ({"points": [0, np.nan]}, "finite"),
        ({"cov": 0.1}, "exactly one of std and cov"),
        ({"std": -1}, "std must be a positive number"),
        ({"mean": [1, 2]}, r"one for each point \(200\)"),
        ({"length": [1, 2]}, r"one for each dimension \(1\)"),
        ({"mean": -1, "distribution": "lognormal"}, "positive mean"),
        ({"correlation": "Gaussian"}, "did you mean 'gaussian'"),
        ({"share": 0.9, "terms": 3}, "not both"),
        ({"share": 99}, "at most at 1"),
    ],
)
def test_a_wrong_field_is_refused_with_its_cause(changes, cause):
    with pytest.raises(tsm.ProblemError, match=cause):
        tsm.RandomField(**{"points": LINE, "mean": 1, "std": 1, "length": 0.3} | changes)
