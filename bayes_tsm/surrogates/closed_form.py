"""A Kriging's mean and variance at a few points, with their gradients in closed form.

An optimizer asks thousands of times, and at that size the time is in the number of operations, not in their
arithmetic. So the factorization of the modules is read as arrays, and all of a prediction is one node for autograd.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from bayes_tsm.numerics import Array
from bayes_tsm.surrogates.base import Surrogate, Wrapper
from bayes_tsm.surrogates.basis import legendre_powers
from bayes_tsm.surrogates.correlation import MaternCorrelation
from bayes_tsm.surrogates.mixture import Mixture
from bayes_tsm.surrogates.predictor import LEAST_VARIANCE
from bayes_tsm.surrogates.scaling import InputScale

_MOST_FLOATS = 2**14  # points times training points times members; from there on Torch's fused operations are quicker
_MOST_WITH_GRADIENT = 2**18  # likewise

Pullback = Callable[..., Array]
"""The gradient in each of a function's results -> the gradient in its argument."""


class _Scales:
    """x (m, d) -> z (s, m, d) on s scales, as `InputScale` gives it, and dz/dx."""

    def __init__(self, scales: list[InputScale]) -> None:
        self._logged, self._centre, self._half_width, self._knee = (
            torch.stack(part)[:, None].numpy()
            for part in zip(*((s.logged, s.centre, s.half_width, s.knee) for s in scales), strict=True)
        )
        self._is_affine = not self._logged.any()

    def __call__(self, x: Array) -> tuple[Array, Array]:
        if self._is_affine:
            return (x - self._centre) / self._half_width, 1 / self._half_width
        clamped = np.where(self._logged, np.maximum(x, self._knee), 1.0)
        bent = np.where(self._logged, np.log(clamped) + (x - clamped) / self._knee, x)
        return (bent - self._centre) / self._half_width, 1 / (clamped * self._half_width)


class _Polynomials:
    """z (s, m, d) -> the terms (s, m, p) of `LegendreBasis`, with a pullback."""

    def __init__(self, exponents: Array) -> None:
        self._degree, dimension = max(int(exponents.max()), 1), exponents.shape[-1]
        values = legendre_powers(self._degree)
        slopes = np.roll(np.arange(len(values))[:, None] * values, -1, 0)
        self._from_powers = np.hstack([values, slopes])
        # A term is the product of q entries of that table. Its slope in one input has that entry's slope in its place.
        count = max(int((exponents > 0).sum(-1).max()), 1)
        inputs = np.argsort(-exponents, -1)[:, :count].T
        self._factors = inputs * 2 * len(values) + np.take_along_axis(exponents.T, inputs, 0)  # (q, p)
        self._slope_factors = self._factors[:, None] + len(values) * np.eye(count, dtype=int)[..., None]
        self._by_input = np.eye(dimension)[inputs.ravel()]

    def __call__(self, z: Array) -> tuple[Array, Pullback]:
        powers = np.ones((*z.shape, self._degree + 1))
        for degree in range(self._degree):
            np.multiply(powers[..., degree], z, out=powers[..., degree + 1])
        table = (powers.reshape(-1, self._degree + 1) @ self._from_powers).reshape(*z.shape[:-1], -1)

        def pullback(by_terms: Array) -> Array:
            slopes = _products(table, self._slope_factors) * by_terms[..., None, :]
            return slopes.reshape(*z.shape[:-1], -1) @ self._by_input

        return _products(table, self._factors), pullback


def _products(table: Array, factors: Array) -> Array:
    product = table.take(factors[0], -1)
    for places in factors[1:]:
        product *= table.take(places, -1)
    return product


class _Materns:
    """z (b, m, d) -> the correlations (b, m, n) with the training points, with a pullback. For stretched points a,

    k = (1 + r + c r^2) exp(-r),   dk/da = -(1 - 2 c + c r) exp(-r) (a - a_j),   r = |a - a_j|
    """

    def __init__(self, correlation: MaternCorrelation, members: slice) -> None:
        self._points = correlation.points[members].numpy()
        self._stretch = math.sqrt(5) / correlation.lengthscale[members, None].numpy()
        self._curvature = np.reshape(np.asarray(correlation.curvature), (-1, 1, 1))[members]
        self._squares, self._across = np.square(self._points).sum(-1)[:, None], -2 * self._points.swapaxes(1, 2)

    def __call__(self, z: Array) -> tuple[Array, Pullback]:
        a = z * self._stretch
        r = np.sqrt(np.maximum(a @ self._across + self._squares + (a * a).sum(-1, keepdims=True), 0.0))
        decay, bent = np.exp(-r), 1 + self._curvature * r

        def pullback(by_correlations: Array) -> Array:
            pulls = by_correlations * (bent - 2 * self._curvature) * decay
            return (pulls @ self._points - a * pulls.sum(-1, keepdims=True)) * self._stretch

        return (1 + r * bent) * decay, pullback


class _Mean:
    """x (m, d) -> the mean (m,) of a `Mixture`."""

    def __init__(self, mixture: Mixture, correlation: MaternCorrelation) -> None:
        self._scale, self._trend = _Scales([mixture.scale]), _Polynomials(mixture.parts.mean.exponents.numpy())
        self._coefficients = mixture.parts.mean.coefficients.detach().numpy()
        self._process = None if mixture.is_exact else _Materns(correlation, slice(1))
        self._weights = mixture.residual_weights.numpy()

    def __call__(self, x: Array) -> tuple[tuple[Array], Pullback]:
        z, slope = self._scale(x)
        terms, from_terms = self._trend(z)
        mean = terms[0] @ self._coefficients
        if self._process is not None:
            correlations, from_correlations = self._process(z)
            mean += correlations[0] @ self._weights

        def pullback(by_mean: Array) -> Array:
            by_z = from_terms(self._coefficients)
            if self._process is not None:
                by_z += from_correlations(self._weights)
            return (by_z * slope)[0] * by_mean[:, None]

        return (mean,), pullback


class _Moments:
    """x (m, d) -> the mean and the variance (m,) of a `Mixture`."""

    def __init__(self, mixture: Mixture, correlation: MaternCorrelation) -> None:
        predictor, regression = mixture.predictor, mixture.regression
        self._scales, self._rows = _Scales(regression.scales), regression.rows.numpy()
        self._trends, self._processes = (
            _Polynomials(regression.basis.exponents.numpy()),
            _Materns(correlation, slice(None)),
        )
        self._by_correlation, self._by_trend = predictor.by_correlation.numpy(), predictor.by_trend.numpy()
        self._signs, self._weights, self._offset = (
            predictor.signs.numpy(),
            mixture.weights.numpy(),
            float(mixture.offset),
        )
        self._variances = self._weights * predictor.variance.numpy()
        self._by_scale = np.eye(len(regression.scales))[:, self._rows]

    def _summed_by_scale(self, values: Array) -> Array:
        """(b, m, k) -> (s, m, k)."""
        return (self._by_scale @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def __call__(self, x: Array) -> tuple[tuple[Array, Array], Pullback]:
        z, slope = self._scales(x)
        (terms, from_terms), (correlations, from_correlations) = self._trends(z), self._processes(z[self._rows])
        factors = correlations @ self._by_correlation + terms[self._rows] @ self._by_trend
        relative, errors = (factors * factors) @ self._signs + 1, factors[..., 0] - factors[0, :, 0]

        def pullback(by_mean: Array, by_variance: Array) -> Array:
            by_relative = 2 * self._variances[:, None] * by_variance * (relative > LEAST_VARIANCE)
            by_factors = factors * self._signs * by_relative[..., None]
            by_factors[..., 0] = by_errors = 2 * self._weights[:, None] * errors * by_variance
            by_factors[0, :, 0] += by_mean - by_errors.sum(0)
            by_z = self._summed_by_scale(from_correlations(by_factors @ self._by_correlation.swapaxes(1, 2)))
            by_z += from_terms(self._summed_by_scale(by_factors @ self._by_trend.swapaxes(1, 2)))
            return (by_z * slope).sum(0)

        variance = self._variances @ np.maximum(relative, LEAST_VARIANCE) + self._weights @ (errors * errors)
        return (factors[0, :, 0] + self._offset, variance), pullback


def _evaluated(function: _Mean | _Moments, x: Tensor) -> tuple[tuple[Tensor, ...], Pullback]:
    with np.errstate(all="ignore"):  # as in Torch, what is not finite passes through
        values, pullback = function(x.numpy(force=True).reshape(-1, x.shape[-1]))
    return tuple(torch.from_numpy(value.reshape(x.shape[:-1])) for value in values), pullback


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, function: _Mean | _Moments, x: Tensor) -> tuple[Tensor, ...]:
        values, context.pullback = _evaluated(function, x)
        return values

    @staticmethod
    @once_differentiable
    def backward(context: Any, *upstream: Tensor) -> tuple[None, Tensor]:
        with np.errstate(all="ignore"):
            gradient = context.pullback(*(part.numpy().reshape(-1) for part in upstream))
        return None, torch.from_numpy(gradient.reshape(*upstream[0].shape, -1))


class _ClosedForm(Wrapper):
    def __init__(self, mixture: Mixture, correlation: MaternCorrelation) -> None:
        super().__init__(mixture)
        self._source, self._is_exact, self._shape = (mixture, correlation), mixture.is_exact, mixture.system.y.shape

    @cached_property
    def _mean(self) -> _Mean:
        return _Mean(*self._source)

    @cached_property
    def _moments(self) -> _Moments:
        return _Moments(*self._source)

    def predict_mean(self, x: Tensor) -> Tensor:
        return _applied(self._mean, x)[0] if _is_few(x, self._shape[1]) else self._source[0].predict_mean(x)

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self._is_exact:
            return (mean := self.predict_mean(x)), torch.full_like(mean, self._source[0].prior_variance)
        mean, variance = _applied(self._moments, x) if _is_few(x, self._shape.numel()) else self._source[0].predict(x)
        return mean, variance


def _is_few(x: Tensor, floats_per_point: int) -> bool:
    return 0 < x.shape[:-1].numel() * floats_per_point <= (_MOST_WITH_GRADIENT if x.requires_grad else _MOST_FLOATS)


def _applied(function: _Mean | _Moments, x: Tensor) -> tuple[Tensor, ...]:
    return _Node.apply(function, x) if x.requires_grad else _evaluated(function, x)[0]


def with_closed_form(surrogate: Surrogate) -> Surrogate:
    """The same predictions, differentiable once. Only a PCE mean with the package's own kernel has the closed form."""
    if isinstance(surrogate, Mixture) and surrogate.has_pce:
        correlation = surrogate.system.correlation
        return _ClosedForm(surrogate, correlation) if isinstance(correlation, MaternCorrelation) else surrogate
    return surrogate
