"""Competing explanations of a margin: a scale for the inputs, a warp, a trend, a texture and length scales."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.constants
import scipy.linalg
import torch
from torch import Tensor

from bayes_tsm.numerics import tensor
from bayes_tsm.surrogates import evidence, lengthscales
from bayes_tsm.surrogates.basis import LegendreBasis, candidate_exponents
from bayes_tsm.surrogates.held_inputs import Designs
from bayes_tsm.surrogates.kernel import CURVATURE
from bayes_tsm.surrogates.kriging import PCKriging, optimal_fit
from bayes_tsm.surrogates.members import Members
from bayes_tsm.surrogates.model import made_from
from bayes_tsm.surrogates.scaling import Warp, input_scales
from bayes_tsm.surrogates.stepwise import sparse_trends
from bayes_tsm.surrogates.universal import NUGGET, UniversalKriging

_MAX_DEGREE = 5  # of a trend, as in the paper
_SPARE_POINTS = 3  # beyond a trend's terms: the constant, and two degrees of freedom for the variance
_LEAST_SPARSE_POINTS = 5  # the fewest at which a search for terms can keep one
_NEWTON_STEPS, _WARM_STEPS = 6, 2  # on the length scales: to end a first fit; and before that, or in a later fit
_MANY_TERMS = 20  # inputs; a search for terms finds no more squares than this if each explains only a little
_COLLINEAR = 1e-7  # of the most varied input; less independent variation is rounding
_WARP_COST = 3.0  # -ln of the prior odds of any one distinguishable warp against none
# -ln of each texture's prior odds. A few calls cannot tell a bend from noise; the audit catches what is missed.
_TEXTURE_COST = {"smooth": 0.0, "kinked": 3.0, "noisy": 3.0}
_HOPELESS = 25.0  # in log posterior; a hypothesis this far behind the best is not refitted on many points
_MANY_POINTS = 48  # from here on a fit's time is in its factorizations
_OUT_OF_SIGHT = 75.0  # in log posterior, beyond hopeless
_AMPLE_POINTS, _AMPLE_PER_INPUT = 128, 16  # so many settle the length scales and the ranking
_PILOT_PARTS = 3  # a first fit starts from a fit to one in so many of the points, if those are ample
_RETRIES = 2  # of the hopeless hypotheses among ample points, each time that those double
NU = {"smooth": 2.5, "kinked": 1.5, "noisy": 2.5}


@dataclass(frozen=True)
class Hypothesis:
    scale: int  # into `HypothesisSpace.scales`
    kind: str  # "constant", "linear", "squares" (linear, and each input's square) or "sparse"
    texture: str  # "smooth", "kinked" or "noisy"
    terms: tuple[int, ...]  # into `HypothesisSpace.exponents`, without the constant
    warp: Warp
    theta: Tensor  # (d + 1,): ln(lengthscale), then ln(nugget), which counts only if it is noisy
    precision: Tensor  # (d + 1, d + 1)
    log_posterior: float = 0.0
    under_best_warp: float = 0.0  # its log posterior with the warp of the best hypothesis
    is_exact: bool = False  # the trend alone reproduced the data
    points: int = 0  # that it was fitted to

    @property
    def form(self) -> tuple[int, str, str]:
        """What tells it from the others of one fit."""
        return self.scale, self.kind, self.texture


class HypothesisSpace:
    """The hypotheses for a margin on `bounds` (2, d), and their fit to data."""

    def __init__(self, bounds: Tensor, textures: tuple[str, ...] = ("smooth",)) -> None:
        self.dimension = bounds.shape[-1]
        self.textures = textures
        self.prior = lengthscales.Prior.on(self.dimension, with_nugget=True)
        self.scales = input_scales(bounds)
        self.exponents = candidate_exponents(self.dimension, _MAX_DEGREE)
        self._pool, self._costs = LegendreBasis(self.exponents), evidence.term_costs(self.exponents)
        self._latest: tuple[Tensor, Tensor, Tensor] | None = None

    @torch.inference_mode()
    def fit(self, x: Tensor, margins: Tensor, previous: list[Hypothesis]) -> list[Hypothesis]:
        """The hypotheses after the data x (n, d) and margins (n,), best first. `previous` warm-starts them.

        Trend, warp and length scales are improved in turn, all by the same evidence.
        """
        warps = Warp.family(margins)
        if margins.max() == margins.min():
            return self._fresh(x, warps[0])[:1]
        if previous and max(len(h.terms) for h in previous) + 2 > len(x):
            previous = []
        steps = _WARM_STEPS if previous else _NEWTON_STEPS
        if not previous and is_ample(x[rows := _spread_rows(len(x), len(x) // _PILOT_PARTS)]):
            previous = self.fit(x[rows], margins[rows], [])
        if previous and previous[0].is_exact and self.is_exact(x, margins, previous[0]):
            return previous
        known = {h.form: h for h in previous}
        hypotheses = [
            h if old is None else replace(old, terms=old.terms if h.kind == "sparse" else h.terms)
            for h in self._fresh(x, warps[0])
            for old in [known.get(h.form)]
        ]
        if (
            previous
            and is_ample(x)
            and int(_RETRIES * math.log2(len(x))) == int(_RETRIES * math.log2(previous[0].points or 1))
        ):
            hypotheses = [h for h in hypotheses if h.form in known]
        for newton_steps in (steps,) if previous else (_WARM_STEPS, steps):
            system = self.system(x, margins, hypotheses)
            factors = dict(zip((h.form for h in hypotheses), system.cholesky, strict=True))
            hypotheses = self._rewarped(system, margins, hypotheses, warps)
            hypotheses = self._contenders(hypotheses) if previous and len(x) > _MANY_POINTS else hypotheses
            hypotheses = self._with_terms(x, margins, hypotheses, factors, warps[0], bool(previous))
            hypotheses = self._with_lengthscales(x, margins, hypotheses, newton_steps)
        hypotheses = self._rewarped(self.system(x, margins, hypotheses), margins, hypotheses, warps)
        return sorted(hypotheses, key=lambda h: -h.log_posterior)

    def _fresh(self, x: Tensor, identity: Warp) -> list[Hypothesis]:
        fresh, precision = [], torch.diag(self.prior.std**-2)
        for place, scale in enumerate(self.scales):
            trends: dict[str, tuple[int, ...]] = {"constant": ()}
            trends |= {"linear": independent_inputs(scale(x))} if len(x) >= self.dimension + _SPARE_POINTS else {}
            trends |= {"sparse": ()} if len(x) >= _LEAST_SPARSE_POINTS else {}
            if self.dimension > _MANY_TERMS and len(x) >= 2 * self.dimension + _SPARE_POINTS:
                squares = ((self.exponents == 2).any(-1) & (self.exponents.sum(-1) == 2)).nonzero()[:, 0]
                terms = torch.cat([1 + torch.arange(self.dimension), squares])
                trends["squares"] = tuple(
                    terms[[t - 1 for t in independent_inputs(self._evaluated(x)[1][place][:, terms])]].tolist()
                )
            plain = "linear" if "linear" in trends else "constant"
            kinds = {"smooth": trends.keys(), "kinked": {plain}, "noisy": {plain, "sparse"}}
            fresh += [
                Hypothesis(place, kind, texture, terms, identity, self.prior.mean, precision)
                for texture in self.textures
                for kind, terms in trends.items()
                if kind in kinds[texture]
            ]
        return fresh

    def _contenders(self, hypotheses: list[Hypothesis]) -> list[Hypothesis]:
        """Those near the best, and the best of each texture; but an interpolant cannot catch up with much noise.

        The others start afresh in a later fit.
        """
        best = {h.texture: h for h in sorted(hypotheses, key=lambda h: h.log_posterior)}
        least = max(h.log_posterior for h in hypotheses) - _HOPELESS
        return [
            h
            for h in hypotheses
            if h.log_posterior >= least
            or (h is best[h.texture] and (h.texture == "noisy" or h.log_posterior > least - _OUT_OF_SIGHT))
        ]

    def regression(self, x: Tensor, hypotheses: list[Hypothesis]) -> tuple[Tensor, Tensor]:
        """Each hypothesis's scaled points (b, n, d) and regressors (b, n, p), which end in zeros where it has fewer."""
        (z, pools), rows = self._evaluated(x), torch.tensor([h.scale for h in hypotheses])
        most = max(len(h.terms) for h in hypotheses)
        terms = torch.from_numpy(np.array([(0, *h.terms, *[-1] * (most - len(h.terms))) for h in hypotheses]))
        return z[rows], (pools.mT[rows[:, None], terms] * (terms >= 0)[..., None]).mT

    def _evaluated(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For each scale, the points (s, n, d) and all candidate terms there (s, n, P). A fit asks many times."""
        if self._latest is None or self._latest[0] is not x:
            z = torch.stack([scale(x) for scale in self.scales])
            self._latest = x, z, self._pool(z)
        return self._latest[1:]

    def members(self, hypotheses: list[Hypothesis], weights: Tensor) -> Members:
        union, theta = _union(hypotheses), torch.stack([h.theta for h in hypotheses])
        return Members(
            logarithmic=torch.tensor([bool(h.scale) for h in hypotheses]),
            exponents=self.exponents[union],
            used=_used(hypotheses, union) > 0,
            lengthscale=theta[:, :-1].exp(),
            nu=tensor([NU[h.texture] for h in hypotheses]),
            nugget=torch.where(roughness(hypotheses).noisy, theta[:, -1].exp(), NUGGET),
            weight=weights,
        )

    def system(self, x: Tensor, margins: Tensor, hypotheses: list[Hypothesis]) -> UniversalKriging:
        z, regressors = self.regression(x, hypotheses)
        y = _warped(margins, hypotheses)
        return roughness(hypotheses).system(z, y, regressors, torch.stack([h.theta for h in hypotheses]))

    def _log_posteriors(
        self, system: UniversalKriging, margins: Tensor, hypotheses: list[Hypothesis], warps: Warp
    ) -> Tensor:
        """(b, w), with the length scales integrated out by Laplace's method."""
        likelihood = evidence.warp_evidence(system, margins, warps)
        theta, precision = torch.stack([h.theta for h in hypotheses]), torch.stack([h.precision for h in hypotheses])
        forms = [
            (evidence.log_prior_of(self._costs[list(h.terms)]) if h.kind == "sparse" else 0.0)
            - _TEXTURE_COST[h.texture]
            for h in hypotheses
        ]
        priors = tensor(forms) + self.prior.log_density(theta) - torch.logdet(precision) / 2
        return (likelihood + priors[:, None]).nan_to_num(nan=-torch.inf)

    def is_exact(self, x: Tensor, margins: Tensor, hypothesis: Hypothesis) -> bool:
        """The trend alone reproduces the data, so there is nothing to refit."""
        return bool(hypothesis.terms) and bool(_are_exact(self.system(x, margins, [hypothesis])))

    def _rewarped(
        self, system: UniversalKriging, margins: Tensor, hypotheses: list[Hypothesis], warps: Warp
    ) -> list[Hypothesis]:
        scores = self._log_posteriors(system, margins, hypotheses, warps)
        scores[:, 1:] -= _WARP_COST
        best, choice = scores.max(-1)
        columns = (own.tolist() for own in (choice, best, scores[:, choice[best.argmax()]], _are_exact(system)))
        return [
            replace(
                h, warp=warps[index], log_posterior=score, under_best_warp=shared, is_exact=exact, points=len(margins)
            )
            for h, index, score, shared, exact in zip(hypotheses, *columns, strict=True)
        ]

    def _with_terms(
        self,
        x: Tensor,
        margins: Tensor,
        hypotheses: list[Hypothesis],
        factors: dict[tuple[int, str, str], Tensor],
        identity: Warp,
        warm: bool,
    ) -> list[Hypothesis]:
        """Each sparse trend is searched anew. On one input scale, the textures behind the best take over its terms.

        `factors` has the Cholesky factor (n, n) of each form's correlation.
        """
        found: dict[int, Hypothesis] = {}
        ranked = sorted(hypotheses, key=lambda h: -h.log_posterior)
        for h in (h for h in ranked if h.kind == "sparse"):
            twin = next((other for other in found.values() if other.scale == h.scale), None)
            if twin is None or not warm or h.texture == "smooth":
                found[id(h)] = self._resparsified(x, margins, h, factors[h.form], [identity, h.warp, ranked[0].warp])
            else:
                found[id(h)] = replace(h, terms=twin.terms, warp=twin.warp)
        return [found.get(id(h), h) for h in hypotheses]

    def _resparsified(
        self, x: Tensor, margins: Tensor, old: Hypothesis, factor: Tensor, warps: list[Warp]
    ) -> Hypothesis:
        """With the best of the trends that `warps` lead to. The first of those is the identity.

        If it merely passes through the designs, it is searched anew with the calls at one design counting as one.
        """
        warps = list({(float(w.pole), float(w.width)): w for w in warps}.values())
        stacked = _stacked(warps)
        pool, slopes = self._evaluated(x)[1][old.scale], stacked.log_slope(margins).mean(-1).numpy()
        columns, y = (
            torch.linalg.solve_triangular(factor, own, upper=False).numpy() for own in (pool, stacked(margins).T)
        )
        designs, starts = Designs.among(x.numpy()), [old.terms, tuple(range(1, self.dimension + 1))]
        for points in (len(x), designs.count):
            found = sparse_trends(columns, y, self._costs, starts, points)
            scores = slopes * (points - 1) + [score for _, score in found]
            scores[1:] -= _WARP_COST
            terms, warp = found[scores.argmax()][0], warps[scores.argmax()]
            if not designs.are_interpolated(pool.numpy()[:, [0, *terms]]):
                break
        return replace(old, terms=terms, warp=warp)

    def _with_lengthscales(
        self, x: Tensor, margins: Tensor, hypotheses: list[Hypothesis], steps: int
    ) -> list[Hypothesis]:
        z, regressors = self.regression(x, hypotheses)
        y = _warped(margins, hypotheses)
        start = torch.stack([h.theta for h in hypotheses])
        fit = lengthscales.fit_lengthscales(
            z, y - y.mean(-1, keepdim=True), regressors, start, steps, roughness(hypotheses)
        )
        return [
            replace(h, theta=theta, precision=precision)
            for h, theta, precision in zip(hypotheses, fit.log_lengthscale, fit.precision, strict=True)
        ]


def is_ample(x: Tensor) -> bool:
    return len(x) >= max(_AMPLE_POINTS, _AMPLE_PER_INPUT * x.shape[-1])


def _spread_rows(total: int, count: int) -> Tensor:
    """Evenly, but with no period: every third of a grid or of Sobol points may lie to one side."""
    return torch.from_numpy(np.sort(np.argsort(np.arange(total) * scipy.constants.golden % 1)[:count]))


def _are_exact(system: UniversalKriging) -> Tensor:
    return system.residual_squares <= evidence.EXACT * system.whitened_y.square().sum((-2, -1))


def _stacked(warps: list[Warp]) -> Warp:
    """It takes margins (n,) to (b, n)."""
    return Warp(torch.stack([w.pole for w in warps])[:, None], torch.stack([w.width for w in warps])[:, None])


def _warped(margins: Tensor, hypotheses: list[Hypothesis]) -> Tensor:
    return _stacked([h.warp for h in hypotheses])(margins)


def _union(hypotheses: list[Hypothesis]) -> list[int]:
    return sorted({0}.union(*(h.terms for h in hypotheses)))


def _used(hypotheses: list[Hypothesis], union: list[int]) -> Tensor:
    used = np.zeros((len(hypotheses), len(union)))
    for row, h in enumerate(hypotheses):
        used[row, np.searchsorted(union, (0, *h.terms))] = 1
    return tensor(used)


def roughness(hypotheses: list[Hypothesis]) -> lengthscales.Roughness:
    noisy = torch.tensor([h.texture == "noisy" for h in hypotheses])
    return lengthscales.Roughness(noisy, tensor([CURVATURE[NU[h.texture]] for h in hypotheses]))


def independent_inputs(z: Tensor) -> tuple[int, ...]:
    """The linear terms that the points can tell apart: an input may be constant in them, or follow from others."""
    triangle, order = scipy.linalg.qr((z - z.mean(0)).numpy(), mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    return tuple(sorted((1 + order[sizes > _COLLINEAR * sizes.max()]).tolist()))


def rescaled_kriging(x: Tensor, margins: Tensor, bounds: Tensor) -> PCKriging:
    """Optimal PC-Kriging on the input scale and the warp that have the most evidence."""
    best = HypothesisSpace(bounds).fit(x, margins, [])[0]
    return made_from(PCKriging, optimal_fit(x, margins, bounds, _MAX_DEGREE, NUGGET, bool(best.scale), best.warp))
