"""The search of the whole design range: for the best design, and for cheaper ones that may be feasible."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from bayes_tsm.acquisition.contour import Contour
from bayes_tsm.learning.queries import Query, part_query
from bayes_tsm.methods.adaptive.index_posterior import FAR
from bayes_tsm.methods.adaptive.mode_batch import ModeBatch
from bayes_tsm.methods.adaptive.screen import RESOLUTION, DesignScreen
from bayes_tsm.methods.adaptive.simulated import at_means
from bayes_tsm.methods.context import SolveContext
from bayes_tsm.methods.thresholds.modes import additive, joint_excess
from bayes_tsm.methods.thresholds.shifted import Trial
from bayes_tsm.numerics import normal_cdf, sobol_normal, tensor
from bayes_tsm.optim.entries import is_enumerated, over_entries
from bayes_tsm.optim.minimize import Solutions, minimize
from bayes_tsm.optim.sqp import QUICK, Closure
from bayes_tsm.reliability.margin_functions import SurrogateMarginFunctions
from bayes_tsm.reliability.proposal import Proposal

_OPTIMISM = (0.0, 1.0, 2.0)  # standard deviations granted to each margin; beyond two, feasibility is implausible
_SCREENED = 256  # Sobol designs; screening them costs about as much as one optimization
_GLANCED = 64  # of them, in a search that follows up the last one
_STARTS = 4  # fresh ones for each degree of optimism
_KEPT_STARTS = 3  # from earlier rounds: the refined design, the best and the most promising
_KEPT_DIRECTIONS = 3  # of failure, for each limit state; the heaviest
_ROUNDS = 3  # of adding critical points; more seldom move a design
_STEPS, _FOLLOWING_STEPS = 7, 2  # of the optimizer: from fresh starts, and from the last search's ends
_VARIABLES_PER_STEP = 3  # of a block, for which it takes one step more: BFGS learns one direction a step
_UNFINISHED, _DEAR_BETA = 0.5, 0.2  # in beta; and a share of the cost that a unit of beta seldom exceeds
_ROUGHLY = 0.1  # in beta; a search that follows up may end this far from the contour
_FEW_VARIABLES = 20  # design variables; among more, a fresh start is dear and almost never wins
_DISTINCT = 0.05  # in the unit box; one call informs designs this near each other
_CROWD = 3  # modes; with fewer, their sum at a rival is about what it is at the design that set the radius
_RUNNERS_UP = 8  # of each search over entries; the best may be in no doubt, and hide one that is
_MOST_RIVALS = 8  # in one round; they only fill a batch
_TOLERANCE = 1e-4  # in the unit box, of its rough optimizations
_SLACK = 2 * _TOLERANCE  # on the deterministic constraints, for an optimization that stopped early
_LEAST_RADIUS = 0.01  # in beta; a sphere needs a direction, also for a target of zero
_RADIUS_BELOW, _RADIUS_ABOVE = 1, 1.5  # in beta from the target; a larger first-order error is not believed
_UNBEATABLE = 100  # cost ranges; against such a saving, only the chance of being feasible counts
_ALSO_ASKED = 0.15  # of the greatest risk about a design; a model with less would not change the verdict
_OUTLIERS = 4  # among many failure modes, one in so many is passed over for that, or it would get a round to itself
_CLOUD_POINTS, _CLOUD_STD = 32, 0.3  # candidates about a critical point, and their scatter in u: about its own error
_RETREATS = (0.0, 0.3, 0.5, 0.65, 0.8, 0.9, 1.1, 1.25)  # of the way from the centre to a critical point


@dataclass(frozen=True)
class SearchMemory:
    """What one search hands to the next. Designs are in the unit box."""

    radii: Tensor  # (m,), at which the first-order quantiles match the sampled ones at the current design
    directions: tuple[Tensor | None, ...]  # of failure, (j, k) for each limit state
    starts: Tensor  # (b, n_design)
    leads: Tensor  # the most promising design under each optimism above none
    critical: Mapping[tuple[str, ...], Tensor] = field(default_factory=dict)  # (k,) of the best, by a mode's parts
    searches: int = 0

    @classmethod
    def first(cls, context: SolveContext) -> SearchMemory:
        start = context.design_problem.starts(1, 0)
        return cls(context.targets.clamp(min=_LEAST_RADIUS), (None,) * len(context.events), start, start.repeat(2, 1))

    def shifted(self, shift: Tensor) -> SearchMemory:
        """For targets that have moved by `shift` (m,)."""
        return replace(self, radii=(self.radii + shift).clamp(min=_LEAST_RADIUS))


def has_crowd(functions: SurrogateMarginFunctions) -> bool:
    return any(len(event.modes) >= _CROWD for event in functions.events)


class GlobalSearch:
    """First-order quantiles on each limit state's sphere. A series system counts as its modes, all on that sphere."""

    def __init__(self, context: SolveContext, functions: SurrogateMarginFunctions, memory: SearchMemory) -> None:
        self._context, self._functions, self._memory = context, functions, memory
        self._modes = [(i, mode) for i, event in enumerate(functions.events) for mode in event.modes]
        self._batches = ModeBatch.all_of(functions, [mode for _, mode in self._modes])
        self._owners = owners = torch.tensor([i for i, _ in self._modes])
        self._crowds = [
            (owners == i, max(e.target, 1.0)) for i, e in enumerate(functions.events) if len(e.modes) >= _CROWD
        ]
        self._has_boundary = any(map(functions.has_boundary, functions.events))
        self._few_variables = context.design_problem.dimension <= _FEW_VARIABLES

    def excess(self, screen: DesignScreen, row: int) -> Tensor:
        """beta - target (m,) by limit state."""
        by_mode = (screen.mean / screen.slope)[row]
        return self._memory.radii.scatter_reduce(0, self._owners, by_mode, "amin", include_self=False)

    def calibrated(self, proposals: Mapping[str, Proposal], trial: Trial) -> SearchMemory:
        """With what a sampled analysis shows: its failure directions, and the first-order error."""
        targets, memory = self._context.targets, self._memory
        directions = tuple(proposals[event.name].centres[:_KEPT_DIRECTIONS] for event in self._context.events)
        directed = GlobalSearch(self._context, self._functions, replace(memory, directions=directions))
        guesses = [memory.critical.get(mode.components) for _, mode in self._modes]
        error = self.excess(directed._screened(trial.design[None], guesses), 0) - trial.excess
        radii = torch.where((trial.excess.abs() < FAR) & ~trial.flat, memory.radii + error, memory.radii)
        radii = radii.clamp(targets - _RADIUS_BELOW, targets + _RADIUS_ABOVE).clamp(min=_LEAST_RADIUS)
        starts = torch.cat([trial.design[None], memory.starts])[:_KEPT_STARTS]
        return replace(memory, radii=radii, directions=directions, starts=starts)

    def _cost_to_beat(self, screen: DesignScreen, known_cost: float = math.inf) -> float:
        """Where nothing is feasible, any design that may be is worth a call."""
        lowest, highest = self._context.design_problem.cost_range
        unbeatable = highest + _UNBEATABLE * (highest - lowest or abs(highest) or 1)
        discrete = self._context.design_problem.discrete
        if discrete and is_enumerated(discrete, thorough=True) and math.isfinite(known_cost):
            return known_cost  # an entry that just passes to first order may well have failed its sampled analysis
        return min(float(screen.cost[screen.best]) if screen.feasible.any() else unbeatable, known_cost)

    def search(self, known_cost: float, ample: float, whole: bool) -> tuple[DesignScreen, SearchMemory]:
        """The optimal designs under each degree of optimism. It ends early on a rival that promises an `ample` saving
        on the best of them, or on `known_cost`: any such rival is worth a call, and the next search starts from it.

        Unless it is to cover the `whole` range, it follows up the last search with a few steps from a few starts.
        """
        memory, searches = self._memory, self._memory.searches + 1
        seed = self._context.seed("scout", searches)
        starts, others = self._range_starts(seed) if whole else self._following_starts(seed)
        each = len(starts.cost) // len(_OPTIMISM)
        if discrete := self._context.design_problem.discrete:  # a search over entries is dear, and goes far by itself
            kept = [0] if is_enumerated(discrete, whole) or not whole else [0, len(memory.starts)]
            starts, each = starts[[level * each + row for level in range(len(_OPTIMISM)) for row in kept]], len(kept)
        for optimized in self._optimized(starts, tensor(_OPTIMISM).repeat_interleave(each), whole):
            screen = (optimized if whole else self._as_if_finished(optimized, each)) + others
            # Until it has met all its critical points, the cheapest design without optimism is only a bound.
            bound = min(float(screen.cost[:each].min()), known_cost)
            unsettled = float(screen.cost[screen.best]) - bound if screen.feasible.any() else math.inf
            if screen.prospects(bound).max() > max(ample, unsettled):
                break
        prospects = screen.prospects(self._cost_to_beat(screen))
        levels = torch.arange(len(starts.cost)).reshape(len(_OPTIMISM), -1)[1:]
        leads = screen.designs[levels[:, 0] + prospects[levels].argmax(-1)]
        best = screen.designs[[screen.best, int(prospects.argmax())]]
        critical = {mode.components: u[screen.best] for (_, mode), u in zip(self._modes, screen.critical, strict=True)}
        return screen, replace(memory, starts=best, leads=leads, critical=critical, searches=searches)

    def _as_if_finished(self, screen: DesignScreen, count: int) -> DesignScreen:
        """The first `count` designs, where a few steps have left them just short, at a cost that would make that up.

        Or a needlessly safe design would be the one to beat.
        """
        design, shortfall = self._context.design_problem, (-screen.mean / screen.slope).amax(-1).clamp(min=0)
        is_near = (torch.arange(len(shortfall)) < count) & (shortfall < _UNFINISHED) & (not design.discrete)
        dearer = screen.cost + _DEAR_BETA * design.cost_scale(screen.designs[0]) * shortfall
        return replace(
            screen,
            cost=dearer.where(is_near, screen.cost),
            mean=screen.mean.clamp(min=0).where(is_near[:, None], screen.mean),
        )

    def _following_starts(self, seed: int) -> tuple[DesignScreen, DesignScreen]:
        """For each optimism its last design and the best of a small screen; and that screen's safest."""
        memory = self._memory
        designs = torch.cat([memory.starts[:1], memory.leads, self._context.design_problem.scattered(_GLANCED, seed)])
        both = self._screened(designs, [memory.critical.get(mode.components) for _, mode in self._modes])
        spread, fresh = both[torch.arange(_GLANCED) + len(_OPTIMISM)], int(self._few_variables)
        picked = [(len(_OPTIMISM) + self._promising(spread, kappa)[:fresh]).tolist() for kappa in _OPTIMISM]
        return both[[row for own, best in enumerate(picked) for row in (own, *best)]], spread[[spread.safest]]

    def _range_starts(self, seed: int) -> tuple[DesignScreen, DesignScreen]:
        """The best designs so far and those of a screen of the range; and that screen's most hopeful and safest."""
        kept = list(range(len(self._memory.starts)))
        both = self._screened(torch.cat([self._memory.starts, self._context.design_problem.scattered(_SCREENED, seed)]))
        spread = both[torch.arange(_SCREENED) + len(kept)]
        rows = [row for kappa in _OPTIMISM for row in (*kept, *(len(kept) + self._promising(spread, kappa)).tolist())]
        return both[rows], spread[
            [*spread.prospects(self._cost_to_beat(spread)).topk(_STARTS).indices.tolist(), spread.safest]
        ]

    def _promising(self, screen: DesignScreen, kappa: float) -> Tensor:
        """Rows, of which half are the cheapest plausible designs, or the nearest to that; half are random."""
        violation = (-(screen.mean + kappa * screen.std) / screen.slope).clamp(min=0).sum(-1)
        order = screen.cost.argsort()
        order = order[(violation + ~screen.allowed)[order].argsort(stable=True)]
        half, first = _STARTS // 2 if self._few_variables else 1, _STARTS * _OPTIMISM.index(kappa)
        return torch.cat([order[:half], torch.arange(first, first + half)])

    def _optimized(self, screen: DesignScreen, optimism: Tensor, whole: bool) -> Iterator[DesignScreen]:
        """min cost with mean + optimism std >= 0 at the critical points, from the designs of `screen`, round by round.

        The critical points move with the design. Each round adds the new ones to those already imposed, so the
        rounds cannot cycle, as they would on a concave limit state.
        """
        rows, count = torch.arange(len(optimism)), len(optimism)
        imposed, scale = self._by_batch(screen), screen.slope.median(0).values
        scales = [scale[batch.places] for batch in self._batches]

        def margins(imposed: list[Tensor], optimism: Tensor, unit: Tensor, picked: Tensor) -> list[Tensor]:
            batches, granted = zip(self._batches, imposed, scales, strict=True), optimism[picked]
            own = self._by_mode(batch.least(unit, u[:, picked], granted, size) for batch, u, size in batches)
            joint = [(joint_excess(torch.stack(own, -1)[:, modes], beta), beta) for modes, beta in self._crowds]
            return own + [additive(*pair) if self._context.design_problem.discrete else pair[0] for pair in joint]

        runners_up = screen[[]]
        for _ in range(_ROUNDS):
            closure = self._context.design_problem.closure(partial(margins, imposed, optimism[rows]), optimism[rows])
            solutions, next_best = self._minimized(closure, screen.designs[rows], whole)
            runners_up = runners_up + self._screened(next_best) if len(next_best) else runners_up
            moved = self._screened(solutions.x, None if whole else screen[rows].critical)
            screen = (screen + moved)[torch.arange(count).index_put((rows,), count + torch.arange(len(rows)))]
            yield screen + runners_up
            met = (moved.mean + optimism[rows, None] * moved.std) / moved.slope
            promised = (solutions.constraints[:, : len(scale)] * scale / moved.slope).clamp(max=0)
            # A further critical point can only make a design dearer.
            may_win = moved.cost <= (screen.cost[screen.best] if screen.feasible.any() else math.inf)
            again = (met < promised - RESOLUTION / 2).any(-1) & may_win
            if not whole:
                again = again | (may_win & (met < -_ROUGHLY).any(-1) & ~solutions.stationary)
            if not again.any():
                return
            rows = rows[again]
            imposed = [torch.cat(pair, 2)[:, again] for pair in zip(imposed, self._by_batch(moved), strict=True)]

    def _by_batch(self, screen: DesignScreen) -> list[Tensor]:
        """Its critical points (g, b, 1, k) for each batch of modes."""
        return [torch.stack([screen.critical[j] for j in batch.places])[:, :, None] for batch in self._batches]

    def _by_mode(self, batches: Iterable[Iterable[Tensor]]) -> list[Tensor]:
        found = {
            j: own
            for batch, all_own in zip(self._batches, batches, strict=True)
            for j, own in zip(batch.places, all_own, strict=True)
        }
        return [found[j] for j in range(len(found))]

    def _minimized(self, closure: Closure, starts: Tensor, whole: bool) -> tuple[Solutions, Tensor]:
        """A solution for each start; and where entries are picked, the designs that come next."""
        design = self._context.design_problem
        if not design.discrete:
            steps = (_STEPS if whole else _FOLLOWING_STEPS) + int(design.blocks.bincount().max()) // _VARIABLES_PER_STEP
            found = minimize(
                closure, starts, tolerance=_TOLERANCE, iterations=steps, lengths=QUICK, blocks=design.blocks
            )
            return found, starts[:0]
        pools = [
            over_entries(lambda x, rows, row=row: closure(x, torch.full_like(rows, row)), design.discrete, start, whole)  # type: ignore[misc]
            for row, start in enumerate(starts)
        ]
        next_best = torch.cat([pool.x[1 : 1 + _RUNNERS_UP] for pool in pools]).unique(dim=0)
        return Solutions.joined([pool[torch.arange(1)] for pool in pools]), next_best

    def _screened(self, designs: Tensor, starts: Sequence[Tensor | None] | None = None) -> DesignScreen:
        """`starts` has a guess at each mode's critical points."""
        points, columns, memory = [], [], self._memory
        for batch in self._batches:
            owners, guesses = self._owners[batch.places], [starts[j] if starts else None for j in batch.places]
            known = [memory.directions[i] for i in owners.tolist()]
            u, slope = batch.critical_points(designs, memory.radii[owners], known, guesses)
            points.append(u)
            columns.append(torch.stack([*batch.moments(designs[None], u), slope], 1))
        design, critical = self._context.design_problem, self._by_mode(points)
        mean, std, slope = torch.stack(self._by_mode(columns), -1)
        for modes, beta in self._crowds:  # each mode must leave room for the others
            own = (mean / slope)[:, modes]
            mean[:, modes] -= (own.amin(-1) - joint_excess(own, beta))[:, None] * slope[:, modes]
        return DesignScreen(
            designs, *design.costs(designs), *design.chances(designs, _SLACK), critical, mean, std, slope
        )

    def rivals(self, screen: DesignScreen, least_prospect: float, known_cost: float) -> list[list[Query]]:
        """For each distinct design that promises more than `least_prospect`, best first: a query to each model
        that leaves it in real doubt. `known_cost` is that of a feasible design that the screen may have missed.
        """
        design, to_beat = self._context.design_problem, self._cost_to_beat(screen, known_cost)
        prospects = worth = screen.prospects(to_beat)
        if design.discrete and is_enumerated(design.discrete, thorough=True):
            # There is no design in between to try first, so any plausible entry counts in full
            entries = design.discrete.entries(screen.designs)
            is_other = (entries != entries[screen.best]).any(-1) | (not len(design.discrete.continuous))
            worth = screen.savings(to_beat).where(is_other & (prospects > 0), prospects)
        risks = screen.std / screen.slope * normal_cdf(-screen.safety) * (screen.std > RESOLUTION * screen.slope)
        rivals: list[list[Query]] = []
        for row in prospects.where(worth > least_prospect, 0.0).argsort(descending=True).tolist():
            if worth[row] <= least_prospect or len(rivals) == _MOST_RIVALS:
                break
            if all((screen.designs[row] - rival[0].design).abs().max() > _DISTINCT for rival in rivals):
                by_model: dict[object, Query] = {}
                ranked, order = risks[row].sort(descending=True)
                unit = design.allowed.nearest(screen.designs[[row]])[0]  # the search meets the constraints only roughly
                asked = [
                    self._query(screen, row, int(j), unit)
                    for j in order[ranked > _ALSO_ASKED * ranked[len(ranked) // _OUTLIERS]]
                ]
                for query in (*asked, *at_means(self._context, unit, least_prospect)):
                    by_model.setdefault(self._functions.parts[query.part].model, replace(query, purpose="rival"))
                rivals += [list(by_model.values())] if by_model else []
        return rivals

    def failure_queries(self, designs: Tensor) -> list[Query]:
        """At each of these allowed designs, a query to each model that misses its target there, for its worst mode."""
        if not len(designs):
            return []
        screen = self._screened(designs)
        queries: dict[object, Query] = {}
        for row, excess in enumerate(screen.mean / screen.slope):
            for j in excess.argsort(stable=True)[: int((excess < 0).sum())].tolist():
                query = replace(self._query(screen, row, j, designs[row]), purpose="rival")
                queries.setdefault((row, self._functions.parts[query.part].model), query)
        return list(queries.values())

    def _query(self, screen: DesignScreen, row: int, j: int, design: Tensor) -> Query:
        """About the neighbourhood of mode j's critical point at `design`, to its least certain component."""
        mode, u = self._modes[j][1], screen.critical[j][row]
        posterior = self._functions.posterior(mode, design)
        c = int(posterior.predict(u)[1].argmax()) if mode.is_system else 0
        cloud = _CLOUD_STD * sobol_normal(_CLOUD_POINTS, len(u), self._context.seed("cloud", self._memory.searches))
        points, scale = posterior.inputs(torch.cat([u[None], u + cloud]))[c], float(posterior.scales[c])
        candidates = points
        if self._has_boundary:  # a call on its far side tells next to nothing, so it may be drawn back
            candidates = torch.cat([points, posterior.inputs(tensor(_RETREATS)[:, None] * u)[c]])
        weights = torch.full_like(points[:, 0], 1 / len(points))
        contour = Contour(0.0, points, weights, bandwidth=scale * float(screen.std[row, j]))
        return part_query(
            mode.components[c],
            self._functions.parts[mode.components[c]],
            design,
            contour,
            candidates,
            scale * float(screen.slope[row, j]),
        )
