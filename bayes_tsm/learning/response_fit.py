"""One response as the calls explain it: smooth, kinked or noisy, in one regime or in two."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from bayes_tsm.evaluation.margins import ModelMargins
from bayes_tsm.numerics import TINY, tensor
from bayes_tsm.problem.events import Gate
from bayes_tsm.reliability.parts import Part
from bayes_tsm.surrogates.adapters import Inflated, Sliced
from bayes_tsm.surrogates.averaged import AveragedKriging, diagnosis, plausible_noise
from bayes_tsm.surrogates.base import Surrogate
from bayes_tsm.surrogates.classifier import BoundaryClassifier, Predictive
from bayes_tsm.surrogates.closed_form import with_closed_form
from bayes_tsm.surrogates.hypotheses import is_ample
from bayes_tsm.surrogates.model import unchanging
from bayes_tsm.surrogates.noise import NoisyResponse, WithNoise
from bayes_tsm.surrogates.regimes import LEAST_CALLS, step_labels
from bayes_tsm.surrogates.shared import LeastEntry

_REGIME_COST = 4.0  # -ln of the prior odds of two regimes against one
_LEAST_GAIN = 8.0  # in log evidence; a step that adds less cannot pay for that and for its labels
_GAIN_SHORTFALL = 4.0  # in log evidence; so much the full model may gain beyond the quick search
_DROPPED = 6.0  # in log evidence; regimes this far behind are not followed further
_LEAST_STEP = 0.03  # of a typical margin, which is seldom more than one unit of beta
_ROUNDING = 1e-8  # of a typical margin; an exact fit that errs by less stands
_GROWTH = (
    1.25  # of the calls; until then, only one among few that errs by a step is a reason to search for regimes again
)
_OUTLIER = 3.0  # standard deviations; a call that far from its regime is tried in the other
_WRONG_SIDE = 2.0  # standard deviations; a regime this far below a call in the other shows a jump
_TAILS = 3.0  # degrees of freedom of a new call's error; heavy, since it may lie outside both regimes' variance
_LEAST_CHANCE = 0.01  # that the boundary gives either regime, so that a clear margin overrules it

Fit = Callable[[Tensor, Tensor, Tensor, Surrogate | None], Surrogate]
"""(x, margins, bounds, a fit to start from) -> a fit."""


@dataclass(frozen=True)
class Regimes:
    """`joint` reads the label of each call as a last input. `boundary` is positive where it is False."""

    labels: Tensor  # (n,)
    joint: AveragedKriging
    boundary: BoundaryClassifier

    @property
    def log_evidence(self) -> float:
        return diagnosis(self.joint).log_evidence + self.boundary.log_evidence - _REGIME_COST

    def likelier_labels(self, x: Tensor, margins: Tensor) -> Tensor:
        """Of new calls, by their margins and by their side of the boundary."""
        scores = []
        for label, chance in enumerate((inside := self.boundary.probability(x), 1 - inside)):
            mean, variance = Sliced(self.joint, label).predict(x)
            variance = variance + diagnosis(self.joint).noise_variance + TINY
            student = torch.distributions.StudentT(tensor(_TAILS), mean, variance.sqrt(), validate_args=False)
            scores.append(student.log_prob(self.joint.from_margin(margins)) + chance.clamp(min=_LEAST_CHANCE).log())
        return scores[1] > scores[0]


@dataclass(frozen=True)
class ResponseFit:
    """The good calls `x` (n, d) and `margins` (n,) of the response `name`, and the likeliest `surrogate` of them.

    That is the joint one of `regimes`, if there are any. The next fit starts from `whole` and `best_regimes`.
    """

    name: str
    model: ModelMargins
    x: Tensor
    margins: Tensor
    surrogate: Surrogate
    regimes: Regimes | None = None
    whole: Surrogate | None = None
    best_regimes: Regimes | None = None
    _: KW_ONLY
    inflation: float = 1.0  # of the variance, in a result of format 2
    searched_at: int = 0  # the calls at the last search for regimes

    @cached_property
    def texture(self) -> str:
        """Within a regime."""
        return diagnosis(self.surrogate).texture if isinstance(self.surrogate, AveragedKriging) else "smooth"

    @property
    def is_exact(self) -> bool:
        return isinstance(self.surrogate, AveragedKriging) and diagnosis(self.surrogate).is_exact

    @property
    def has_plateau(self) -> bool:
        """Most calls gave the very same safe margin, so its slope does not show where it may fail."""
        value = self.margins.mode().values
        return bool(value >= 0 and 2 * (self.margins == value).sum() > len(self.margins))

    @cached_property
    def plausible_noise(self) -> float:
        """A standard deviation, also if an interpolant explains the calls somewhat better."""
        return plausible_noise(self.surrogate) if isinstance(self.surrogate, AveragedKriging) else 0.0

    @cached_property
    def _surrogate(self) -> Surrogate:
        if self.texture == "noisy" and isinstance(self.surrogate, AveragedKriging):
            return NoisyResponse(self.surrogate, self.surrogate.train_X)
        return unchanging(self.surrogate)

    @cached_property
    def _clearances(self) -> Tensor:
        """(n,): by how many standard deviations the other regime lies above each call."""
        assert self.regimes is not None
        other = labelled(self.x, ~self.regimes.labels)
        mean, variance = self._surrogate.predict(other)
        spread = (variance + self._surrogate.noise_variance(other) + TINY).sqrt()
        return (mean - self._surrogate.from_margin(self.margins)) / spread

    @property
    def jumps(self) -> bool:
        """Two regimes make a mere kink if the margin is always the lower of them."""
        return self.regimes is not None and bool(self._clearances.min() < -_WRONG_SIDE)

    @cached_property
    def lower_label(self) -> bool:
        """Of the regime that lies below the other where it holds."""
        assert self.regimes is not None
        labels = self.regimes.labels
        return bool(self._clearances[labels].median() > self._clearances[~labels].median())

    @property
    def part_names(self) -> tuple[str, str, str]:
        """Of the upper or only regime, of the lower one, and of the boundary between them."""
        return self.name, f"{self.name} (second regime)", f"{self.name} (change of regime)"

    @property
    def tree(self) -> Gate | str:
        upper, lower, boundary = self.part_names
        if self.regimes is None:
            return upper
        if not self.jumps:
            return Gate(True, (upper, lower))
        if self._is_upper_aside:
            return Gate(False, (lower, Gate(True, (boundary, upper))))
        return Gate(True, (upper, Gate(False, (lower, boundary))))

    @property
    def _is_upper_aside(self) -> bool:
        """Most calls are in the lower regime, and none of the others lies below it.

        Either tree is then right, but only the one that leads with the lower regime lets a call there end the doubts
        about the upper one, which no such call can measure.
        """
        assert self.regimes is not None
        in_upper = self.regimes.labels != self.lower_label
        is_below = self._clearances > _WRONG_SIDE * (self.margins > 0)  # a failure gets no benefit of the doubt
        return bool(2 * in_upper.sum() < len(in_upper) and not is_below[in_upper].any())

    @cached_property
    def parts(self) -> dict[str, Part]:
        upper, lower, boundary = self.part_names
        if self.regimes is None:
            return {upper: self._part(())}
        label = float(self.lower_label)
        parts = {upper: self._part((1 - label,)), lower: self._part((label,))}
        if self.jumps:
            classifier = self.regimes.boundary if self.lower_label else self._reversed_boundary
            parts[boundary] = boundary_part(self.model, classifier, boundary)
        return parts

    @cached_property
    def _reversed_boundary(self) -> BoundaryClassifier:
        assert self.regimes is not None
        return BoundaryClassifier(self.x, self.regimes.labels, self.model.bounds)

    def _part(self, label: tuple[float, ...]) -> Part:
        def in_regime(surrogate: Surrogate) -> Surrogate:
            sliced = Sliced(surrogate, *label) if label else surrogate
            is_inflated = self.inflation > 1 and not isinstance(surrogate, NoisyResponse)
            return Inflated(sliced, self.inflation) if is_inflated else sliced

        source, response = self._surrogate, in_regime(self._surrogate)
        texture = "kinked" if label and self.texture == "smooth" else self.texture
        if isinstance(source, NoisyResponse) and self.model.bound.model.noise != "numerical":
            return Part(self.model, response, WithNoise(response, source, label), f"noise in {self.name}", texture)
        return Part(self.model, response, in_regime(with_closed_form(source)), None, texture)

    def believed_model(self) -> Surrogate:
        """With two regimes, each point gets that which is believed to hold there."""
        return self.surrogate if self.regimes is None else Sliced(self.surrogate, self._believed_label)

    def _believed_label(self, x: Tensor) -> Tensor:
        upper, lower, *boundary = (part.response.predict_mean(x) for part in self.parts.values())
        return ((boundary[0] < 0 if boundary else lower < upper) == self.lower_label).to(x)

    def believed_margins(self, x: Tensor) -> Tensor:
        if isinstance(self.surrogate, LeastEntry):
            return self.surrogate.least_margin(x)
        return self.surrogate.to_margin(self.believed_model().predict_mean(x))

    def in_lower_regime(self, x: Tensor, margins: Tensor) -> Tensor:
        """(m,), of new calls."""
        if self.regimes is None:
            return torch.zeros(len(x), dtype=torch.bool)
        return self.regimes.likelier_labels(x, margins) == self.lower_label


def boundary_part(model: ModelMargins, classifier: BoundaryClassifier, name: str) -> Part:
    return Part(model, classifier, Predictive(classifier), name, "boundary")


def fit_response(
    name: str, model: ModelMargins, x: Tensor, margins: Tensor, fit: Fit, previous: ResponseFit | None, regimes: bool
) -> ResponseFit:
    """`previous` was fitted to the first of these calls. With `regimes`, `fit` must give an `AveragedKriging`."""
    miss = _miss(previous, x, margins) if previous else math.inf
    # A constant response is fitted exactly too, but stays in doubt wherever its surrogate has seen no call.
    if previous and miss < _ROUNDING and previous.is_exact and margins.max() > margins.min():
        return replace(previous, x=x, margins=margins)
    whole = fit(x, margins, model.bounds, previous.whole if previous else None)
    if not regimes or not isinstance(whole, AveragedKriging) or diagnosis(whole).is_exact:
        return ResponseFit(name, model, x, margins, whole, whole=whole)
    is_quiet = miss < _LEAST_STEP or is_ample(x)
    if previous and not previous.best_regimes and is_quiet and len(x) < _GROWTH * previous.searched_at:
        return ResponseFit(name, model, x, margins, whole, whole=whole, searched_at=previous.searched_at)
    best = _best_regimes(model, x, margins, fit, previous.best_regimes if previous else None)
    lead = best.log_evidence - diagnosis(whole).log_evidence if best and _matters(best, x, margins) else -torch.inf
    if best and lead > 0:
        return ResponseFit(name, model, x, margins, best.joint, best, whole, best, searched_at=len(x))
    return ResponseFit(
        name, model, x, margins, whole, None, whole, best if lead > -_DROPPED else None, searched_at=len(x)
    )


def _miss(previous: ResponseFit, x: Tensor, margins: Tensor) -> float:
    """The largest error of a fit in one regime on the calls since, over a typical margin."""
    known = len(previous.x)
    if previous.regimes is not None or len(x) <= known or not margins[:known].equal(previous.margins):
        return math.inf
    surrogate = unchanging(previous.surrogate)
    errors = surrogate.to_margin(surrogate.predict_mean(x[known:])) - margins[known:]
    return float(errors.abs().max() / margins.abs().median().clamp(min=TINY))


def _matters(regimes: Regimes, x: Tensor, margins: Tensor) -> bool:
    """A fit that is all but exact favours any step, however small, that takes up its far points."""
    other = regimes.joint.to_margin(regimes.joint.predict_mean(labelled(x, ~regimes.labels)))
    return bool((other - margins).abs().median() > _LEAST_STEP * margins.abs().median())


def _best_regimes(model: ModelMargins, x: Tensor, margins: Tensor, fit: Fit, old: Regimes | None) -> Regimes | None:
    """Out of the old labels carried on, those with their worst call moved, and those of a fresh search."""
    bounds, tried = torch.cat([model.bounds, tensor([[0.0], [1.0]])], -1), list[Regimes]()

    def attempt(labels: Tensor, start: Regimes | None, gain: float = torch.inf) -> None:
        known = any(labels.equal(r.labels) or labels.equal(~r.labels) for r in tried)
        if not known and min(labels.sum(), (~labels).sum()) >= LEAST_CALLS:
            boundary = BoundaryClassifier(x, ~labels, model.bounds)
            if gain + boundary.log_evidence - _REGIME_COST > -_GAIN_SHORTFALL:
                joint = fit(labelled(x, labels), margins, bounds, start.joint if start else None)
                assert isinstance(joint, AveragedKriging)
                tried.append(Regimes(labels, joint, boundary))

    if old is not None:
        count = len(old.labels)
        attempt(
            torch.cat([old.labels, old.likelier_labels(x[count:], margins[count:])]) if len(x) > count else old.labels,
            old,
        )
    for carried in tried[:1]:
        if diagnosis(carried.joint).is_exact:
            return carried
        if (sizes := diagnosis(carried.joint).residuals.abs()).max() > _OUTLIER:
            attempt(carried.labels ^ (torch.arange(len(x)) == sizes.argmax()), carried)
    if (found := step_labels(x, margins, model.bounds)) and found.gain > max(_LEAST_GAIN, found.cost):
        attempt(found.labels, None, found.gain)
    return max(tried, key=lambda regimes: regimes.log_evidence, default=None)


def labelled(x: Tensor, labels: Tensor) -> Tensor:
    return torch.cat([x, labels[:, None]], -1)
