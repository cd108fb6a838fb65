"""PC-Kriging whose uncertainty allows for its trend, scales and hyperparameters being wrong."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import gpytorch
import numpy as np
import torch
from torch import Tensor

from bayes_tsm.errors import ProblemError, suggestion
from bayes_tsm.numerics import TINY, child_seed, tensor
from bayes_tsm.nuts import nuts
from bayes_tsm.surrogates.evidence import EXACT
from bayes_tsm.surrogates.hypotheses import NU, Hypothesis, HypothesisSpace, is_ample, roughness
from bayes_tsm.surrogates.kriging import checked_data
from bayes_tsm.surrogates.lengthscales import log_posterior
from bayes_tsm.surrogates.model import Fit, Kriging, members_of, mixture_of
from bayes_tsm.surrogates.universal import NUGGET

_TEMPERATURE = 2.0  # none of the hypotheses is true, so their evidence is taken at half its weight
_MAX_RIVALS = 3  # hypotheses in the variance; each costs two more predictions
_LEAST_WEIGHT = 0.02  # a probability; a hypothesis with less lies outside a 95% interval
_WARMUP, _DRAWS, _THINNING = 24, 16, 2  # steps of NUTS; few, since it starts at the mode in whitened coordinates
_TREE_DEPTH = 4  # 16 leapfrog steps cross a whitened posterior
_RULED_OUT = 6.0  # in log posterior; half of it is the prior's doing
_ROUNDING = 1e-12  # of the largest leave-one-out precision
_TEXTURES = {"none": ("smooth", "kinked"), "random": ("noisy",)}
_TEXTURES |= dict.fromkeys(("auto", "numerical"), ("smooth", "kinked", "noisy"))


@dataclass(frozen=True)
class _Search:
    space: HypothesisSpace
    hypotheses: list[Hypothesis]  # best first


class AveragedKriging(Kriging):
    """Predicts with the most probable PC-Kriging; the covariance is its error under all plausible ones:

        cov(x1, x2) = sum_k weight_k [cov_k(x1, x2) + (m_k - m)(x1) (m_k - m)(x2)]

    The members k differ in trend, input scale and texture, weighted by evidence, and in length scales. Those are
    drawn from their Laplace approximation, or by NUTS if `fully_bayesian`. All members predict on one warped scale,
    which keeps the sign of the data; `from_margin` and `to_margin` convert.

    `train_X` is (n, d), `train_Y` (n,) or (n, 1), `bounds` (2, d). `previous`, a fit on the same bounds, warm-starts
    this one. `noise` is as in `Model`: unless it is "none", a nugget competes with the exact fit, and the
    predictions are of the response beneath the noise.

    The GPyTorch modules are the most probable member's, and the others follow them. A `covar_module` takes the Matern
    kernel's place once the members are chosen, and is trained by the restricted likelihood.
    """

    _search: _Search | None = None  # one that was restored from a result or a state has none
    _diagnosis: Diagnosis | None = None

    def __init__(
        self,
        train_X: Any,
        train_Y: Any,
        bounds: Any = None,
        *,
        fully_bayesian: bool = False,
        seed: int = 0,
        previous: AveragedKriging | None = None,
        noise: str = "none",
        covar_module: gpytorch.kernels.Kernel | None = None,
    ) -> None:
        if noise not in _TEXTURES:
            raise ProblemError(f"unknown noise {noise!r}; {suggestion(noise, _TEXTURES)}")
        x, margins, bounds = checked_data(train_X, train_Y, bounds)
        search = previous._search if previous else None
        bounds = previous.bounds if previous and search else bounds
        space = search.space if search else HypothesisSpace(bounds, _TEXTURES[noise])
        hypotheses = space.fit(x, margins, search.hypotheses if search else [])
        members = space.members(*_members(space, hypotheses, x, margins, fully_bayesian, seed))
        # A plateau says nothing of where it ends, so its height stands in for the unknown variation.
        least = (float(margins[0]) ** 2 or 1.0) if margins.max() == margins.min() else TINY
        super().__init__(Fit(x, margins, bounds, members, hypotheses[0].warp, 1.0, least), covar_module, train=True)
        self._search = _Search(space, hypotheses)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *arguments: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *arguments)
        self._search = self._diagnosis = None


def _members(
    space: HypothesisSpace, ranked: list[Hypothesis], x: Tensor, margins: Tensor, fully_bayesian: bool, seed: int
) -> tuple[list[Hypothesis], Tensor]:
    """The leader with no weight, then draws of the length scales for each plausible hypothesis."""
    noisy, warp = ranked[0].texture == "noisy", ranked[0].warp  # an interpolant's errors would be the noise itself
    hypotheses = [replace(h, warp=warp) for h in ranked if not noisy or h.texture == "noisy"]
    scores = tensor([h.under_best_warp for h in hypotheses])
    top = (scores / _TEMPERATURE).softmax(0).topk(min(_MAX_RIVALS, len(scores)))
    weighted = zip(top.indices.tolist(), top.values.tolist(), strict=True)
    plausible = [(hypotheses[index], weight) for index, weight in weighted if weight > _LEAST_WEIGHT]
    if is_ample(x) and not fully_bayesian:  # the length scales are then known, and each member is dear
        others = [(h, weight) for h, weight in plausible if h is not hypotheses[0]] or [(hypotheses[0], 0.0)]
        rest = [weight for _, weight in others]
        return [hypotheses[0], *(h for h, _ in others)], tensor([1 - sum(rest), *rest])
    members, weights = [hypotheses[0]], [0.0]
    for place, (mode, weight) in enumerate(plausible):
        if fully_bayesian and place == 0 and not space.is_exact(x, margins, mode) and margins.std() > 0:
            steps = _nuts_steps(space, x, margins, mode, seed)
        else:
            shape = (2 if len(plausible) == 1 else 1, len(mode.theta))
            normal = tensor(np.random.default_rng(child_seed(seed, place)).standard_normal(shape))
            steps = _coloured(mode, torch.cat([normal, -normal]))
        members += [replace(mode, theta=space.prior.clamped(mode.theta + s)) for s in steps]
        weights += [weight / len(steps)] * len(steps)
    return members, tensor(weights) / sum(weights)


def _nuts_steps(space: HypothesisSpace, x: Tensor, margins: Tensor, mode: Hypothesis, seed: int) -> Tensor:
    """Draws (draws, d) about the mode, sampled in the coordinates that the Laplace approximation whitens."""
    z, regressors = space.regression(x, [mode])
    y = mode.warp(margins)[None]

    def potential(white: Tensor) -> Tensor:
        theta = mode.theta + _coloured(mode, white[None])
        inside = space.prior.clamped(theta.detach())
        value, score, _ = log_posterior(z, y - y.mean(), regressors, inside, roughness([mode]))
        slope = (score * (inside == theta) * (theta - theta.detach())).sum()
        return (theta - inside).square().sum() - value[0] - slope

    draws = nuts(potential, torch.zeros_like(mode.theta), _WARMUP, _THINNING * _DRAWS, seed, depth=_TREE_DEPTH)
    return _coloured(mode, draws[::_THINNING])


@dataclass(frozen=True)
class Diagnosis:
    """What the most probable hypothesis makes of its n points, on the warped scale."""

    texture: str
    log_evidence: float
    is_exact: bool  # the trend alone reproduces the data
    noise_variance: float
    residuals: Tensor  # (n,): leave-one-out errors over their standard deviations
    noise_shares: Tensor  # (n,): of their variances


def diagnosis(model: AveragedKriging) -> Diagnosis:
    """Of the model as it was fitted."""
    if model._diagnosis is None:
        model._diagnosis = _diagnosed(model)
    return model._diagnosis


def _diagnosed(model: AveragedKriging) -> Diagnosis:
    system, members = mixture_of(model).system, members_of(model)
    precision = system.projection[0].diagonal()
    # A point that the trend needs for itself has no residual, and its precision is all rounding.
    precision = precision.clamp(min=_ROUNDING * float(precision.max().clamp(min=TINY)))
    whitened = torch.linalg.solve_triangular(system.cholesky[0], model.train_targets[:, None], upper=False)
    is_exact = bool(system.residual_squares[0] <= EXACT * whitened.square().sum())
    texture = "noisy" if members.nugget[0] > NUGGET else "kinked" if members.nu[0] == NU["kinked"] else "smooth"
    return Diagnosis(
        texture="smooth" if is_exact else texture,
        log_evidence=model._search.hypotheses[0].log_posterior if model._search else math.nan,
        is_exact=is_exact,
        noise_variance=float(system.variance[0] * system.nugget[0]),
        residuals=system.weights[0] / (precision.sqrt() * system.variance[0].sqrt()),
        noise_shares=system.nugget[0] * precision,
    )


def plausible_noise(model: AveragedKriging) -> float:
    """The standard deviation of the noise in the best noisy hypothesis, unless the calls have ruled that out."""
    if (search := model._search) is None:
        return 0.0
    least = search.hypotheses[0].log_posterior - _RULED_OUT
    noisy = [h for h in search.hypotheses if h.texture == "noisy" and h.log_posterior > least][:1]
    if not noisy:
        return 0.0
    system = search.space.system(model.train_X, model.train_Y[:, 0], noisy)
    return float((system.variance * system.nugget).sqrt())


def _coloured(mode: Hypothesis, white: Tensor) -> Tensor:
    """Standard normal rows (b, d) -> steps with the covariance of the Laplace approximation."""
    return torch.linalg.solve_triangular(torch.linalg.cholesky(mode.precision), white, upper=False, left=False)
