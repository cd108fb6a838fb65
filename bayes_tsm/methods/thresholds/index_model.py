"""The indices of many designs, from the sampled analysis of one."""

from __future__ import annotations

import torch
from torch import Tensor

from bayes_tsm.methods.thresholds.modes import ModeModel
from bayes_tsm.methods.thresholds.quantiles import QuantileEstimator

_POINTS = 8  # for each limit state; a design's entries change its margin far more than the choice of them does
_CHUNK = 1024  # designs; bounds the memory
_MOST_OFFSET = 0.1  # in beta; far from its target, a system's modes say more than its quantile
_FARTHEST = 100.0  # in beta; a margin without scatter is either far above its target or far below


class IndexModel:
    """q(d) = q(anchor) + mean over u of [g(d, u) - g(anchor, u)], for points u on the anchor's target quantile.

    Unlike a sloped threshold it needs no gradient, and follows the scatter from one entry to the next. A system has a
    `ModeModel`.
    """

    def __init__(self, estimator: QuantileEstimator, anchor: Tensor, points: int = _POINTS) -> None:
        quantiles, functions = estimator.quantiles(anchor), estimator.functions
        self._functions, self._slope, self._u, self._systems = functions, quantiles.slope, {}, {}
        self._anchor = anchor
        for i, (event, tail) in enumerate(zip(functions.events, quantiles.tails, strict=True)):
            if functions.has_modes(event) and not quantiles.flat[i]:
                self._systems[i] = ModeModel(functions, event, anchor, tail, float(quantiles.slope[i]))
            else:
                self._u[i] = tail.typical(event.target, points)
        self.is_system = torch.tensor([i in self._systems for i in range(len(functions.events))])
        offset = quantiles.excess - self._raw(anchor[None])[0, : len(self._slope)]
        self._offset = offset.where(~self.is_system, offset.clamp(-_MOST_OFFSET, _MOST_OFFSET))

    def _raw(self, designs: Tensor) -> Tensor:
        events = self._functions.events
        systems = {i: model.excess(designs) for i, model in self._systems.items()}
        plain = {
            i: self._functions.margin(events[i], designs[:, None], u).mean(-1) / self._slope[i]
            for i, u in self._u.items()
        }
        whole = torch.stack([plain[i] if i in plain else systems[i][0] for i in range(len(events))], -1)
        return torch.cat([whole, *(own for _, own in systems.values())], -1)

    def with_modes(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        """beta - target, (b, m); and that of each mode of each system by itself, (b, any). Both are differentiable."""
        raw = self._functions.differenced(
            lambda x: torch.cat([self._raw(chunk) for chunk in x.split(_CHUNK)]), designs, self._anchor
        )
        whole, modes = raw.tensor_split([len(self._slope)], -1)
        return (whole + self._offset).clamp(-_FARTHEST, _FARTHEST), modes.clamp(-_FARTHEST, _FARTHEST)

    def excess(self, designs: Tensor) -> Tensor:
        return self.with_modes(designs)[0]
