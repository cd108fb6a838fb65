"""True calls, drawn at random where a fixed design's failure is decided, that test what the surrogates say of it.

A call's error e, in units of beta, is how far the true failure contour lies beyond the predicted one there. To second
order the true index is then beta + mean(e) - beta (var(e) - the known noise) / 2, whatever the surrogate.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from bayes_tsm.evaluation.margin_evaluator import Observation
from bayes_tsm.evaluation.margins import ModelMargins
from bayes_tsm.learning.loop import Batch
from bayes_tsm.learning.queries import Query, nudged, random_points
from bayes_tsm.learning.state import LearnerState
from bayes_tsm.numerics import ENDS_95, Array, child_seed, tensor

UNSAFE = 5 / 3  # tolerances; a design further below its target, 0.05 by default, must not pass
LEAST_CALLS = 4  # for each model; with fewer, Student's t is too wide to pass anything
FULL_CALLS = 12  # for a limit state; they show errors twice their stated size nine times in ten
_MORE_CALLS, _MOST_CALLS = 6, 48  # after each failed audit; six more cut the chance that such errors pass to a third
_LEAST_STEP = 2  # further calls; fewer hardly move a bound
_DRAWS = 64  # prepared for each limit state; the rest replace crashed calls and fill batches
_ERROR_RATE = 0.05  # one-sided, of the bound that needs no surrogate, over all audits of a limit state together
_FIRST_SHARE = 0.9  # of that rate, for the first audit, which is usually the only one
_UNUSUAL = 0.01  # the chance of such errors under the posterior, below which it is not believed
_UNDERSTATED = 2.0  # a factor on its errors that a smooth surrogate's audit must rule out, to end before it is full
_NEGLIGIBLE = 0.1  # of the tolerance; where errors are smaller, one call serves all limit states of its model
_WIDE = 0.5  # of the room; errors with less scatter leave room for some that are twice as large
_OPPOSED = 0.5  # of beta; a contour whose mean is nearer to the centre lies on several sides of it
_MINOR = 0.05  # of the contour; a part with less cannot move the index by a tolerance


def error_rate(failures: int) -> float:
    """What an audit may spend after so many have failed. The sum over all audits is `_ERROR_RATE`, so that trying again
    is no way to pass by luck (alpha spending; Lan and DeMets, 1983).
    """
    if not failures:
        return _FIRST_SHARE * _ERROR_RATE
    return (1 - _FIRST_SHARE) * _ERROR_RATE / (failures * (failures + 1))


@dataclass(frozen=True)
class Claim:
    """That the index of `event` is at most `room` below `beta`; or above it, if `room` is negative."""

    event: str
    beta: float
    room: float
    queries: Sequence[Query]  # one for each part

    @property
    def fails_all_round(self) -> bool:
        """One response fails in opposed directions. Each region then has its own error, which a few draws miss."""
        return any(query.share > _MINOR and query.lean < _OPPOSED * self.beta for query in self.queries)


@dataclass(frozen=True)
class Sample:
    """The `draws` for one claim, each with one candidate. Of the first `made`, those that ran gave the `rows`."""

    claim: Claim
    draws: tuple[Query, ...]
    needs_posterior: bool  # a boundary shows only the sign of its errors, so they cannot be averaged
    is_smooth: bool
    failures: int  # of earlier audits of this limit state
    wanted: int = 0
    made: int = 0
    rows: tuple[tuple[float, float, float], ...] = ()  # in beta: the error, its stated variance, the known noise
    everywhere: tuple[float, ...] = ()  # likewise, of a claim of one part: its errors at all of the model's calls

    @property
    def least(self) -> int:
        return min(LEAST_CALLS + _LEAST_STEP * self.failures, FULL_CALLS)

    @property
    def full(self) -> int:
        return min(FULL_CALLS + _MORE_CALLS * self.failures, _MOST_CALLS)

    @property
    def confidence(self) -> float:
        return 1 - error_rate(self.failures)

    @property
    def errors(self) -> Array:
        return np.array([error for error, _, _ in self.rows])

    def shift(self, confidence: float) -> tuple[float, float]:
        """The true index less the claimed one, and how far that may be off to one side."""
        count, noise = len(self.rows), np.mean([noise for _, _, noise in self.rows])
        if count < 2:
            return float(self.errors.sum()), math.inf
        variance, beta = self.errors.var(ddof=1), max(self.claim.beta, 0)
        shift = self.errors.mean() - beta * max(variance - noise, 0) / 2
        error = math.sqrt(variance / count + (beta * noise) ** 2 / (2 * (count - 1)))  # var(e) scatters about the noise
        return float(shift), float(stats.t.ppf(confidence, count - 1) * error)

    @property
    def slack(self) -> float:
        """What the shift leaves of the room."""
        return abs(self.claim.room) + math.copysign(1, self.claim.room) * self.shift(self.confidence)[0]

    @property
    def plausibility(self) -> float:
        """The chance of errors this large if the surrogates' variances are right."""
        return float(stats.chi2.sf(self._squares, len(self.rows)))

    @property
    def is_wide(self) -> bool:
        """The errors scatter by much of the room. Their bound then rests on their being normal, which those of a mesh
        or a kink are not: they are largest in rare places.
        """
        return len(self.rows) > 1 and bool(self.errors.std(ddof=1) > _WIDE * abs(self.claim.room))

    @property
    def is_erratic(self) -> bool:
        """They are wide, and more so than the surrogate foresaw."""
        return self.is_wide and self.plausibility < _UNUSUAL

    @property
    def is_calibrated(self) -> bool:
        """The errors are too small to have come from deviations `_UNDERSTATED` times the stated ones."""
        return bool(stats.chi2.sf(self._squares / _UNDERSTATED**2, len(self.rows)) >= self.confidence)

    @property
    def _squares(self) -> float:
        return sum(error**2 / variance for error, variance, _ in self.rows)


@dataclass(frozen=True)
class Audit:
    """The surrogates of `learner` stay as they were when the design was fixed."""

    learner: LearnerState
    samples: Mapping[str, Sample]
    tolerance: float

    @classmethod
    def of(
        cls, learner: LearnerState, claims: Sequence[Claim], tolerance: float, failed: Sequence[str], seed: int
    ) -> Audit:
        """`failed` has a limit state's name once for each audit that it has failed."""
        samples, parts = {}, learner.functions.parts
        models = [learner.model_of(claim.queries[0]) for claim in claims]
        for claim, model in zip(claims, models, strict=True):
            draws = _draws(learner, claim, child_seed(seed, claim.event, learner.counts.calls))
            needs_posterior = sum(q.share for q in claim.queries if parts[q.part].texture == "boundary") > _MINOR
            is_smooth = all(parts[q.part].texture == "smooth" for q in claim.queries)
            sample, query = (
                Sample(claim, draws, needs_posterior, is_smooth, failed.count(claim.event)),
                claim.queries[0],
            )
            variance = parts[query.part].response.noise_variance(query.candidates[:1])
            noise = float(variance.sqrt()) / query.slope if parts[query.part].texture == "noisy" else 0.0
            too_noisy = noise * stats.norm.ppf(sample.confidence) > abs(claim.room) * math.sqrt(sample.full)
            in_full = needs_posterior or too_noisy or claim.fails_all_round
            wanted = sample.full if in_full else -(-sample.least // models.count(model))
            samples[claim.event] = replace(sample, wanted=wanted)
        return cls(learner, samples, tolerance)

    @property
    def lacking(self) -> int:
        return sum(min(max(s.wanted - len(s.rows), 0), len(s.draws) - s.made) for s in self.samples.values())

    def batch(self, count: int) -> Batch:
        """The next `count` draws, each for the claim that lacks most."""
        points: dict[ModelMargins, Tensor] = {}
        reasons, taken = [], dict.fromkeys(self.samples, 0)
        for _ in range(count):
            if not (left := [s for s in self.samples.values() if s.made + taken[s.claim.event] < len(s.draws)]):
                break
            sample = max(left, key=lambda s: s.wanted - len(s.rows) - taken[s.claim.event])
            draw = sample.draws[sample.made + taken[sample.claim.event]]
            taken[sample.claim.event] += 1
            model = self.learner.model_of(draw)
            points[model] = torch.cat([points.get(model, draw.candidates[:0]), draw.candidates])
            reasons.append((draw, len(points[model]) - 1))
        return Batch(points, tuple(reasons))

    def observed(self, batch: Batch, observation: Observation) -> Audit:
        errors = {p: e for m, new in observation.results.items() for p, e in self.learner.errors(m, new).items()}
        samples = {}
        for name, sample in self.samples.items():
            own = [(draw, row) for draw, row in batch.reasons if any(draw is other for other in sample.draws)]
            rows = []
            for draw, row in own:
                found = errors[draw.part]
                if not math.isnan(error := float(found.values[row]) / draw.slope):
                    variance, noise = (float(part[row]) / draw.slope**2 for part in (found.variances, found.noise))
                    rows.append((error, variance + (_NEGLIGIBLE * self.tolerance) ** 2, noise))
            first, *others = sample.claim.queries
            seen = errors[first.part].values / first.slope if first.part in errors and not others else tensor([])
            everywhere = (*sample.everywhere, *seen[~seen.isnan()].tolist())
            samples[name] = replace(
                sample, made=sample.made + len(own), rows=(*sample.rows, *rows), everywhere=everywhere
            )
        audit = replace(self, samples=samples)
        return replace(audit, samples={name: audit._extended(sample) for name, sample in samples.items()})

    def _extended(self, sample: Sample) -> Sample:
        """A claim that is still open asks for as many calls as its errors suggest."""
        count = len(sample.rows)
        if count < sample.wanted or self.passes(sample) or count >= sample.full:
            return sample
        if count < sample.least:
            return replace(sample, wanted=sample.least)
        needed = count * (sample.shift(sample.confidence)[1] / sample.slack) ** 2 if sample.slack > 0 else math.inf
        if needed > sample.full and sample.plausibility < _UNUSUAL:
            return sample
        if sample.is_smooth:
            return replace(sample, wanted=min(count + _LEAST_STEP, sample.full))
        # Student's factor falls as calls are added, so half the way is a fair next step.
        return replace(sample, wanted=int(min(max((count + needed) / 2, count + _LEAST_STEP), sample.full)))

    def passes(self, sample: Sample) -> bool:
        """By its own bound, if the errors are small. Where they are not, by being no larger than was stated."""
        if not sample.rows or sample.is_erratic:
            return False
        if not sample.needs_posterior:
            model = self.learner.model_of(sample.draws[0])
            peers = [s.errors for s in self.samples.values() if self.learner.model_of(s.draws[0]) is model]
            for errors in (np.concatenate(peers), np.array(sample.everywhere)):
                if len(errors) >= sample.least and abs(errors).max() < _NEGLIGIBLE * self.tolerance:
                    return True
            enough = sample.least if sample.is_smooth or not sample.is_wide else sample.full
            if len(sample.rows) >= enough and sample.shift(sample.confidence)[1] <= sample.slack:
                return True
            if len(sample.rows) >= sample.least and sample.is_smooth and sample.slack > 0 and sample.is_calibrated:
                return True
        return len(sample.rows) >= sample.full and sample.plausibility >= _UNUSUAL

    @property
    def unproven(self) -> list[str]:
        return [name for name, sample in self.samples.items() if not self.passes(sample)]

    def in_view_of(self, learner: LearnerState) -> Audit:
        """In full for each claim whose response, as now refitted, may have noise that matters.

        A mesh often errs in one way over most of the inputs and in another over the rest, which a few calls miss.
        """
        samples = dict(self.samples)
        for name, sample in self.samples.items():
            query = max(sample.claim.queries, key=lambda query: query.share)
            fits = (fit for fit in learner.fits.values() if query.part in fit.part_names[:2])
            if self.passes(sample) and any(fit.plausible_noise > self.tolerance * query.slope for fit in fits):
                samples[name] = replace(sample, wanted=sample.full)
        return replace(self, samples=samples)

    def with_more(self, events: Sequence[str]) -> Audit:
        """Asking for further calls for these claims, up to a full audit."""
        samples = dict(self.samples)
        for name in events:
            samples[name] = replace(
                samples[name], wanted=min(len(samples[name].rows) + _LEAST_STEP, samples[name].full)
            )
        return replace(self, samples=samples)

    def widened(self, event: str, beta: float, low: float, high: float) -> tuple[float, float]:
        """The posterior's interval about `beta`, and the audit's own 95% interval too if that rules `beta` out."""
        if event not in self.samples or self.samples[event].needs_posterior or not self.samples[event].rows:
            return low, high
        shift, error = self.samples[event].shift(ENDS_95[1])
        own = self.samples[event].claim.beta + shift
        return (low, high) if abs(own - beta) <= error else (min(low, own - error), max(high, own + error))


def _draws(learner: LearnerState, claim: Claim, seed: int) -> tuple[Query, ...]:
    """Distinct random points, with each part's share of any first few as near to its share of the contour as can be.

    Minor parts would all come last, however much of the contour they hold together. Each gets a random place instead.
    """
    draws, generator = [], np.random.default_rng(child_seed(seed, "minor parts"))
    for query in claim.queries:
        points = random_points(query, _DRAWS, child_seed(seed, query.part))
        model = learner.model_of(query)
        points = points if model.space.dimension else nudged(model, points, seed)  # or all are the design itself
        known = learner.datasets[model].x
        points = points[~(points[:, None] == known).all(-1).any(-1)]
        single = (replace(query, candidates=point[None], checks_design=False, purpose="audit") for point in points)
        offset = 0.5 if query.share > _MINOR else generator.random()
        draws += [((place + offset) / max(query.share, 1e-9), draw) for place, draw in enumerate(single)]
    return tuple(draw for _, draw in sorted(draws, key=lambda pair: pair[0])[:_DRAWS])
