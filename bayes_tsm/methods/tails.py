"""Each limit state's target quantile, followed from design to design."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from torch import Tensor

from bayes_tsm.methods.responses import Responses
from bayes_tsm.numerics import TINY, tensor
from bayes_tsm.reliability.proposal import Noise, Proposal
from bayes_tsm.reliability.tail import ADAPTATION_POINTS, Tail, adapted

# A margin without scatter has no index. It is given the scatter of this share of the design range, and is kept
# FLAT_ROOM of those units on the safe side, beyond the optimizer's own tolerance.
_LEAST_SCATTER, FLAT_ROOM = 2e-5, 3.0


@dataclass(frozen=True)
class Quantiles:
    """The margins' target quantiles at one design. A limit state meets its target where its quantile is >= 0."""

    tails: list[Tail]
    value: Tensor  # (m,)
    slope: Tensor  # (m,): margin per unit of beta; positive
    flat: Tensor  # (m,): the margin has next to no scatter
    at_means: Tensor  # (m,)
    gradients: Tensor  # (m, n_design), of `at_means`

    @property
    def excess(self) -> Tensor:
        """beta - target, to first order. Unlike beta it is finite and smooth, also where no sample fails."""
        return self.value / self.slope


class Tails:
    """Importance sampling with common Sobol points.

    A proposal is kept while the design stays near the one it was fitted for, so that the estimates are smooth
    there and a tolerance far below their sampling error can be met.
    """

    def __init__(self, responses: Responses, samples: int, previous: Tails | None = None) -> None:
        self.responses, run = responses, responses.run
        self._targets = run.margins.targets
        self.noise: dict[str, Noise] = {}
        self.proposals: dict[str, Proposal] = {}
        for name, target in self._targets.items():
            dimension = responses.dimension(name)
            self.noise[name] = Noise.draw(samples, dimension, run.seed("tail", name))
            fresh = Proposal.sphere(dimension, max(target, 1.0), run.seed("scouts", name))
            self.proposals[name] = previous.proposals[name] if previous else fresh
        self._fitted_at: dict[str, Tensor] = {}
        self._latest: tuple[Tensor, Quantiles] | None = None

    def tail(self, name: str, unit: Tensor, precise: bool = True) -> Tail:
        margin, target, noise = partial(self.responses.margin, name, unit), self._targets[name], self.noise[name]
        if name not in self._fitted_at or (unit - self._fitted_at[name]).abs().max() > 0.01:
            proposal = self.proposals[name]
            self.proposals[name] = adapted(margin, proposal, noise, lambda tail: tail.quantile(target), target + 2)
            self._fitted_at[name] = unit
        rough = Tail.of(margin, self.proposals[name], noise.first(ADAPTATION_POINTS))
        # More digits matter only near the target.
        if precise and len(noise.choice) > ADAPTATION_POINTS and abs(rough.quantile(target)) < rough.slope(target):
            return Tail.of(margin, self.proposals[name], noise)
        return rough

    def quantiles(self, unit: Tensor, precise: bool = True) -> Quantiles:
        if precise and self._latest is not None and unit.equal(self._latest[0]):
            return self._latest[1]
        tails = [self.tail(name, unit, precise) for name in self._targets]
        pairs = list(zip(tails, self._targets.values(), strict=True))
        value = tensor([tail.quantile(target) for tail, target in pairs])
        slope = tensor([tail.slope(target) for tail, target in pairs])
        at_means, gradients = self.responses.linearized(unit)
        least = (_LEAST_SCATTER * gradients.norm(dim=-1)).maximum(1e-9 * value.abs()).clamp(min=TINY**0.5)
        lacking = (least - slope).clamp(min=0)
        quantiles = Quantiles(tails, value - FLAT_ROOM * lacking, slope + lacking, lacking > slope, at_means, gradients)
        self._latest = (unit, quantiles) if precise else None
        return quantiles
