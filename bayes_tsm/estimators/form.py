"""The first- and second-order reliability methods."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from bayes_tsm.checks import positive
from bayes_tsm.errors import ProblemError, suggestion
from bayes_tsm.estimators.estimate import Estimate, OneAtATime, no_estimate
from bayes_tsm.estimators.whole_fields import for_whole_fields
from bayes_tsm.evaluation.margin_evaluator import MarginEvaluator
from bayes_tsm.frozen import FrozenDict
from bayes_tsm.numerics import DTYPE, beta_of, normal_pdf, pf_of, tensor
from bayes_tsm.problem.events import Event
from bayes_tsm.reliability.design_point import DesignPoint, design_point
from bayes_tsm.reliability.margin_functions import NO_DESIGN, TrueMarginFunctions
from bayes_tsm.reliability.point_margin import PointMargin
from bayes_tsm.reliability.roughness import Verdict, widen_if_rough

_REACH = 30.0
_FIELD_TOLERANCE = 0.05  # in beta, for a field's dropped terms; a curved limit state errs by as much
_ROUGH_CURVATURE_STEP = 0.7  # standard deviations; a second difference divides the noise by its square
_FORMULAS = ("breitung", "hohenbichler")


@dataclass(frozen=True, kw_only=True)
class FORM(OneAtATime):
    """beta is the distance to the most probable failure point in standard normal space.

    That is exact only for a plane limit state, and the search is local. `step` is that of the forward differences,
    in standard deviations. Where the solver's rounding or noise spoils them, the search is repeated with wider,
    central ones, and gives no estimate if that does not help.
    """

    step: float = 1e-3

    def __post_init__(self) -> None:
        positive("step", self.step)

    def _estimate(self, evaluator: MarginEvaluator, seed: int) -> dict[str, Estimate]:
        for event in evaluator.margins.events:  # refuse a system before any call is spent
            PointMargin(evaluator, event, self.step, type(self).__name__)
        return super()._estimate(evaluator, seed)

    def _of_whole_fields(self, evaluator: MarginEvaluator, seed: int) -> dict[str, Estimate]:
        return for_whole_fields(partial(self._estimate, seed=seed), evaluator, math.inf, _FIELD_TOLERANCE, None, seed)

    def _of(self, functions: TrueMarginFunctions, event: Event, seed: int) -> Estimate:
        margin = PointMargin(functions.evaluator, event, self.step, type(self).__name__)
        origin = torch.zeros(event.space.dimension, dtype=DTYPE)
        verdict: Verdict = "widened"
        while verdict == "widened":
            point = design_point(margin, NO_DESIGN, origin, _REACH)
            verdict = widen_if_rough(margin, NO_DESIGN, point.u, stuck=point.status == "lost")
        if verdict == "too rough":
            return no_estimate("the response is too coarsely rounded, noisy or broken to have a slope; use MonteCarlo")
        if point.status != "found":
            return no_estimate("the search found no point on the limit state; it may never fail, or always")
        if abs(point.beta) > 1e-3 and (point.beta > 0) != (float(margin(NO_DESIGN, origin)) > 0):
            return no_estimate("the search ended on the far side of a failure region; use ImportanceSampling")
        x = event.space.inputs(NO_DESIGN, point.beta * point.alpha)
        estimate = Estimate(
            beta=point.beta,
            pf=pf_of(point.beta),
            message="first-order",
            design_point=FrozenDict(zip(event.space.names, x.tolist(), strict=True)),
            importance=FrozenDict(event.space.importance(NO_DESIGN, torch.outer(point.alpha, point.alpha))),
        )
        estimate = self._corrected(estimate, margin, point)
        note = f"; the response is rounded or noisy, so the step was widened to {margin.step:.2g}"
        return replace(estimate, message=estimate.message + note) if margin.widened else estimate

    def _corrected(self, estimate: Estimate, margin: PointMargin, point: DesignPoint) -> Estimate:
        return estimate


@dataclass(frozen=True, kw_only=True)
class SORM(FORM):
    """FORM corrected for the principal curvatures kappa at the design point, for k (k - 1) more calls.

    pf = Phi(-beta) prod_i (1 + c kappa_i)^(-1/2). `formula` is "breitung" (1984), with c = beta, or
    "hohenbichler" (Hohenbichler and Rackwitz, 1988), with c = phi(beta) / Phi(-beta), which is better at low beta.
    """

    formula: str = "breitung"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.formula not in _FORMULAS:
            raise ProblemError(f"unknown formula {self.formula!r}; {suggestion(self.formula, _FORMULAS)}")

    def _corrected(self, estimate: Estimate, margin: PointMargin, point: DesignPoint) -> Estimate:
        # Where the origin fails, the formula applies to the safe side.
        sign, beta = math.copysign(1.0, point.beta), abs(point.beta)
        weight = beta if self.formula == "breitung" else float(normal_pdf(tensor(beta))) / pf_of(beta)
        step = _ROUGH_CURVATURE_STEP if margin.widened else math.sqrt(margin.step)
        factors = 1 + weight * sign * _curvatures(margin, point, step)
        rare = pf_of(beta) * float(factors.rsqrt().prod())
        if not (factors > 0.01).all() or not rare < 1:
            return no_estimate("the limit state curves towards the origin too strongly; use ImportanceSampling")
        pf = rare if sign > 0 else 1 - rare
        return replace(estimate, beta=sign * beta_of(rare), pf=pf, message="second-order")


def _curvatures(margin: PointMargin, point: DesignPoint, step: float) -> Tensor:
    """The eigenvalues (k - 1,) of the Hessian in the tangent plane over |grad g|, from central differences."""
    tangents = torch.linalg.qr(point.alpha[:, None], mode="complete").Q[:, 1:].T
    pairs = list(itertools.combinations(range(len(tangents)), 2))
    if not len(tangents):
        return tangents.new_zeros(0)
    directions = torch.stack([*tangents, *(tangents[i] + tangents[j] for i, j in pairs)])
    ahead, behind = margin.values(NO_DESIGN, point.u + step * torch.cat([directions, -directions])).chunk(2)
    second = (ahead + behind - 2 * point.value) / step**2
    hessian = torch.diag(second[: len(tangents)])
    for (i, j), value in zip(pairs, second[len(tangents) :], strict=True):
        hessian[i, j] = hessian[j, i] = (value - second[i] - second[j]) / 2
    return torch.linalg.eigvalsh(hessian) / point.slope if hessian.isfinite().all() else second
