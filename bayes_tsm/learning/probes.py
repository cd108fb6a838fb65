"""Guards that do not rest on the surrogate's posterior: calls in directions where no failure is known."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from bayes_tsm.evaluation.margins import ModelMargins
from bayes_tsm.learning.arrays import minor_name
from bayes_tsm.learning.crashes import LEAST_CHANCE
from bayes_tsm.learning.queries import Query
from bayes_tsm.learning.state import SAME_SIZE, LearnerState
from bayes_tsm.numerics import MANY_INPUTS, TINY, beta_of, child_seed, on_sphere, pf_of, sobol_normal, tensor

WEAK_SPOTS = "weak spots"
_NEARBY = 0.1  # of an input's range, beyond its scatter; a call this near speaks for the design
_SIZE_SHARES = (1 - 1 / SAME_SIZE, SAME_SIZE - 1)  # of a positive input, below and above it: the most that is near
_BEYOND = 0.5  # in beta, at least; from beta 3 on, a mechanism further out adds little to the failure probability
_HARMLESS = 0.05  # in beta; what a mechanism beyond the probes may take off the index
_SAME_SPOT = 0.7  # in standard deviations; a call this near would have shown the same mechanism
_INERT = 0.1  # of the way to failure; an input with less has 1% of the importance, and its sign may be chance
_TRIES = 4  # at a spot that crashes; so many crashes in one place are no longer taken for chance
_RETREAT = 0.02  # the share of the way to the centre that each try moves
_SAME_LOAD = 1.5  # standard deviations; likewise for a switch, whose point moves with the failure point
# Standard deviations. Roughness hints at several mechanisms, and another is no draw from the posterior of those seen.
_DISTRUST = {"kinked": 12.0, "noisy": 8.0}
_WEAK_COUNT, _SPHERE_POINTS = 4, 1024  # for each design, and the points that they are chosen from
_WEAK_BEYOND = 0.7  # in beta; a mechanism that adds a fifth to the failure probability begins about there
_OFF_CONTOUR = 0.25  # in beta; nearer to the known contour, the audit calls
_APART = 2.2  # standard deviations; about the width of a mechanism's region on that sphere
_TRUSTED = 15.0  # standard deviations of the surrogate; only a fit that is all but exact has more everywhere
_MOST_REVERSED = 6  # inputs; another mechanism mostly shares the signs of the known one, but for one that matters
_CORNER_INPUTS = 6  # a corner of more is drawn in to the distance of theirs; further out it would only spoil the fit
_MINOR, _MOST_SIDES = 0.05, 4  # of a contour, a share that is not worth a call opposite; and the most such calls
_KNOTS = np.linspace(-9, 9, 37)  # standard deviations; past the highest target
_FALLEN = 0.9  # of the central margin; one mechanism is safest on its far side, and a flat one is level there


def _probe_radius(beta: float) -> float:
    """The distance beyond which a further mechanism is harmless. At a low beta that is far beyond the known one."""
    beta = max(beta, 1.0)
    return max(beta + _BEYOND, beta_of(pf_of(beta - _HARMLESS) - pf_of(beta)))


class Surroundings:
    """A model's inputs about the physical `design`, where it is known to fail towards the point `critical` (d,).

    A response may be the larger of several mechanisms, of which the data show only one. A surrogate then fits well
    and is sure of itself, so only a call can find the others. `points` (n, d) are the calls so far.
    """

    def __init__(self, model: ModelMargins, design: Tensor, points: Tensor, critical: Tensor, beta: float) -> None:
        self._space, self._design, self._points, self._radius = model.space, design, points, _probe_radius(beta)
        self._room, self._is_size = _NEARBY * (model.bounds[1] - model.bounds[0]), model.bounds[0] > 0
        coordinates = self._coordinates(critical)
        self._inert = coordinates.abs() < _INERT * coordinates.norm()
        self._towards = torch.where(coordinates < 0, -1.0, 1.0).to(coordinates)
        self._critical = coordinates.where(~self._inert, 0.0)

    def _corners(self, coordinates: Tensor) -> Tensor:
        return self._space.corner(self._design, coordinates)

    def _coordinates(self, point: Tensor) -> Tensor:
        """(k,): the inverse of `_corners`. A skewed input's tail lies far from where its slope at the centre leads."""
        space = self._space
        table = self._corners(tensor(_KNOTS)[:, None].expand(-1, space.dimension))
        rising = torch.where(table[-1] >= table[0], 1, -1)  # a program's site may fall with the sites before it
        columns = dict(
            zip(space.names, zip(point * rising, (table * rising).cummax(0).values.T, strict=True), strict=True)
        )
        return tensor([np.interp(*columns[name], _KNOTS) if name in columns else 0.0 for name in space.random_names])

    @property
    def _far_side(self) -> Tensor:
        """(k,): the corner that turns every input away from the known failure."""
        shrinkage = min(math.sqrt(_CORNER_INPUTS / max(len(self._towards), 1)), 1.0)
        return -self._radius * shrinkage * self._towards

    @property
    def centre_and_far_side(self) -> Tensor:
        """(2, d)."""
        return self._corners(torch.stack([0 * self._towards, self._far_side]))

    def far_side(self) -> list[Tensor]:
        """Unless a call is near. There the known mechanism masks least, so any other one shows."""
        return self._untried(self._far_side[None], _SAME_SPOT) if len(self._towards) else []

    def switches(self) -> list[Tensor]:
        """The known failure point with all inputs that seem inert in one tail, and in the other; less those that a
        call is near. Such an input may switch a mechanism on under load, and there the surrogate is sharp enough to
        show it.
        """
        if not self._inert.any() or len(self._towards) > MANY_INPUTS:
            return []
        ends = self._radius * self._inert * self._towards.new_tensor([[1.0], [-1.0]])
        return self._untried(self._critical + ends, _SAME_LOAD)

    def reversals(self) -> list[Tensor]:
        """The corner beyond the known failure, with each of its weightiest inputs in the other tail in turn."""
        weightiest = self._critical.abs().argsort(descending=True, stable=True)[:_MOST_REVERSED]
        signs = self._towards * (1 - 2 * torch.eye(len(self._towards)))[weightiest]
        return self._untried(self._radius * signs, _SAME_SPOT)

    def all_round(self, triples: bool = False) -> list[Tensor]:
        """Both ends of each of the k random axes, and 2 + 2 ceil(log2 k) corners that put each pair of inputs into all
        four quadrants; less those that a call is near. All lie where a mechanism just ceases to matter.

        Two inputs differ in some binary digit of their places, and the corners of that digit turn them apart. With
        `triples`, the corners of all products of digits put any three inputs into all eight octants, as in a
        fractional factorial design of resolution IV.
        """
        places = torch.arange(len(self._towards))
        digits = [1 - 2 * (places >> digit & 1) for digit in range((len(places) - 1).bit_length())]
        signs = [torch.ones_like(places)]
        for digit in digits:
            signs += [digit * earlier for earlier in signs] if triples else [digit]
        diagonals = self._towards * torch.stack(signs) / math.sqrt(2)
        directions = torch.cat([self._towards.diag(), diagonals])
        return self._untried(self._radius * torch.cat([directions, -directions]), _SAME_SPOT)

    def _untried(self, coordinates: Tensor, reach: float) -> list[Tensor]:
        ends = torch.stack([self._corners(coordinates + step) for step in (-reach, reach)])
        (low, high), is_fixed = ends.aminmax(dim=0), ends[0] == ends[1]
        below, above = (self._room.minimum(low * share).where(self._is_size, self._room) for share in _SIZE_SHARES)
        inside = (self._points[:, None] >= low - below * is_fixed) & (self._points[:, None] <= high + above * is_fixed)
        return list(self._corners(coordinates)[~inside.all(-1).any(0)])


def far_side_probes(state: LearnerState, query: Query, beta: float) -> list[Query]:
    """A call opposite to the known failure, once for each design."""
    return _as_probes(state, query, "far side", lambda: _surroundings(state, query, beta).far_side())


def other_side_probes(state: LearnerState, queries: Sequence[Query], beta: float) -> list[Query]:
    """Where several responses of one model share a limit state, a call opposite to each, once for each design.

    The far side of one is often just where another fails, as when a load reverses, and then it has shown nothing new.
    """
    sharing = [query for query in queries if query.share > _MINOR and query.part in state.fits]
    sharing = [query for query in sharing if state.model_of(query) is state.model_of(sharing[0])]

    def spots() -> list[Tensor]:
        every = [spot for query in sharing for spot in _surroundings(state, query, beta).far_side()]
        return list({tuple(spot.tolist()): spot for spot in every}.values())[:_MOST_SIDES]

    return _as_probes(state, sharing[0], "other sides", spots) if len(sharing) > 1 else []


def switch_probes(state: LearnerState, query: Query, beta: float) -> list[Query]:
    """Calls for a mechanism that inputs switch on which seem inert, once for each design."""
    return _as_probes(state, query, "switches", lambda: _surroundings(state, query, beta).switches())


def reversal_probes(state: LearnerState, query: Query, beta: float) -> list[Query]:
    """Where a crash is a failure and none has been seen, once for each design. No margin warns of a collapse."""
    model = state.model_of(query)
    if model.bound.model.on_failure != "fail" or model in state.crash_regions:
        return []
    return _as_probes(state, query, "reversals", lambda: _surroundings(state, query, beta).reversals())


def weak_spot_probes(state: LearnerState, query: Query, beta: float) -> list[Query]:
    """Calls, once for each design, where safety rests on the fewest of the surrogate's standard deviations.

    Another mechanism is no draw from the posterior of those seen, but a far call that touched it has left the posterior
    wide on that side. The spots lie apart on a sphere beyond the target, away from the known contour.
    """
    return _as_probes(state, query, WEAK_SPOTS, partial(_weak_spots, state, query, beta))


def _weak_spots(state: LearnerState, query: Query, beta: float) -> list[Tensor]:
    part = state.functions.parts[query.part]
    space, design = part.model.space, state.margins.variables.from_unit(query.design)
    if space.dimension < 2 or part.texture == "boundary":
        return []
    radius = max(beta, 1.0) + _WEAK_BEYOND
    u = on_sphere(
        sobol_normal(
            _SPHERE_POINTS, space.dimension, child_seed(state.seed, WEAK_SPOTS, len(state.datasets[part.model]))
        ),
        radius,
    )
    failing = on_sphere(-part.response.predict_mean(space.inputs(design, u)) @ (u - u.mean(0)), radius)
    # Among many inputs, a random direction is at right angles to the known one.
    u = on_sphere(u + torch.linspace(0, 1, len(u), dtype=u.dtype)[:, None] * failing, radius)
    mean, variance = part.response.predict(x := space.inputs(design, u))
    safety = (mean / (variance + TINY).sqrt()).where(mean > _OFF_CONTOUR * query.slope, torch.inf)
    spots: list[Tensor] = []
    count = _WEAK_COUNT - state.is_probed(part.model, "switches", query.design)  # those have looked sideways too
    while len(spots) < count and safety.min() < _TRUSTED:
        spots.append(x[weakest := safety.argmin()])
        safety = safety.where((u - u[weakest]).norm(dim=-1) > _APART, torch.inf)
    return spots


def all_round_probes(state: LearnerState, query: Query, beta: float) -> list[Query]:
    """A margin that also falls on its far side may fail anywhere, so it is tried all round, once for each design.
    Between two bounds it must fall there, which is no sign of a hidden mechanism. A margin that is constant so far
    may also fail anywhere.

    A rough one is otherwise tried at those spots whose safety rests on the surrogate's tails.
    """
    return _as_probes(state, query, "all round", partial(_all_round, state, query, beta))


def _all_round(state: LearnerState, query: Query, beta: float) -> list[Tensor]:
    part = state.functions.parts[query.part]
    fits = [fit for name, fit in state.fits.items() if fit.model is part.model and name not in part.model.simulated]
    arrays = [groups for name, groups in state.groups.items() if name in part.model.names]
    if part.model.space.dimension and (any(f.has_plateau for f in fits) or any(a.has_plateau for a in arrays)):
        return _surroundings(state, query, beta).all_round(triples=True)
    if part.model.space.dimension < 2:
        return []  # the far side is all there is
    surroundings = _surroundings(state, query, beta)
    centre, far = part.response.predict_mean(surroundings.centre_and_far_side)
    is_banded = any(
        query.part in (name, minor_name(name)) or query.part.startswith(f"{name} (entry")
        for name in part.model.two_sided
    )
    if far < min(centre * _FALLEN, centre) and not is_banded and part.texture != "boundary":
        return surroundings.all_round()
    if part.texture not in _DISTRUST or not (spots := surroundings.all_round()):
        return []
    mean, variance = part.response.predict(torch.stack(spots))
    return list(itertools.compress(spots, ((mean > 0) & (mean < _DISTRUST[part.texture] * variance.sqrt())).tolist()))


def _surroundings(state: LearnerState, query: Query, beta: float) -> Surroundings:
    model, design = state.model_of(query), state.margins.variables.from_unit(query.design)
    data = state.datasets[model]
    return Surroundings(model, design, data.x[~data.failed], query.candidates[0], beta)


def _as_probes(state: LearnerState, query: Query, kind: str, spots: Callable[[], list[Tensor]]) -> list[Query]:
    """A spot in a region of crashes is left out, and one that a crash by chance has spoilt moves inwards."""
    model = state.model_of(query)
    if state.is_probed(model, kind, query.design):
        return []
    data, centre = state.datasets[model], model.space.centre(state.margins.variables.from_unit(query.design))
    probes = []
    for spot in spots():
        lost = int(((data.x[data.failed] - spot).abs() <= _NEARBY * (model.bounds[1] - model.bounds[0])).all(-1).sum())
        if lost < _TRIES and state.chance_of_running(model, spot[None]) >= LEAST_CHANCE:
            probes.append(
                replace(
                    query, candidates=torch.lerp(spot, centre, _RETREAT * lost)[None], checks_design=False, probe=kind
                )
            )
    return probes
