"""Ways to fail that read the same inputs, evaluated together."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from bayes_tsm.numerics import TINY, on_sphere, tensor
from bayes_tsm.optim.jacobians import in_one_pass
from bayes_tsm.problem.events import Event
from bayes_tsm.reliability.margin_functions import SurrogateMarginFunctions

# Of a boundary's standard deviation. Where labels have settled the side, the Gaussian that stands for them may still
# lie only one from zero, and further calls there would not move it. So plausibility must end short of that.
_OPEN = 0.4
_LEAST_SCATTER = 1e-3  # of the design range; the search is too coarse to tell less from none
_DESCENT_STEPS = 3  # on the sphere; each tries three lengths, and the next round goes on from there
_SHORTEST_STEP = 3  # parts of the old point to one of the new, where a concave margin would overshoot
_ROUNDING = 1e-6  # of a margin; less scatter than this is none


class ModeBatch:
    """g `modes` of one part each on one space, or a single mode of several parts. `places` are theirs among all modes.

    Points u are (g, ..., k), and designs (g or 1, ..., n_design).
    """

    def __init__(self, functions: SurrogateMarginFunctions, modes: Sequence[Event], places: list[int]) -> None:
        self._functions, self.modes, self.places, self._first = functions, modes, places, modes[0]
        parts = [functions.parts[name] for mode in modes for name in mode.components]
        self._surrogates = [part.sampled for part in parts]
        self._openness = tensor([_OPEN if part.texture == "boundary" else 1.0 for part in parts])

    @classmethod
    def all_of(cls, functions: SurrogateMarginFunctions, modes: Sequence[Event]) -> list[ModeBatch]:
        places: dict[object, list[int]] = {}
        for place, mode in enumerate(modes):
            places.setdefault(place if mode.is_system else mode.space.names, []).append(place)
        return [cls(functions, [modes[place] for place in own], own) for own in places.values()]

    def _own_inputs(self, designs: Tensor, u: Tensor) -> list[Tensor]:
        pairs = zip(self.modes, self._functions.inputs(self._first, designs, u).unbind(), strict=True)
        return [self._functions.own_inputs(mode, x)[0] for mode, x in pairs]

    def margins(self, designs: Tensor, u: Tensor) -> Tensor:
        """(g, ...)."""
        if self._first.is_system:
            return self._functions.margin(self._first, designs, u)
        pairs = zip(self._surrogates, self._own_inputs(designs, u), strict=True)
        return torch.stack([surrogate.predict_mean(x) for surrogate, x in pairs])

    def moments(self, designs: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """The means and standard deviations (g, ...)."""
        if self._first.is_system:
            posterior = self._functions.posterior(self._first, designs)
            means, stds = posterior.predict(u)
            return posterior.summary(means, stds * self._openness)
        pairs = zip(self._surrogates, self._own_inputs(designs, u), strict=True)
        mean, variance = map(torch.stack, zip(*(surrogate.predict(x) for surrogate, x in pairs), strict=True))
        return mean, (variance + TINY).sqrt() * self._openness.reshape(-1, *[1] * (mean.ndim - 1))

    def least(self, designs: Tensor, u: Tensor, optimism: Tensor, scale: Tensor) -> Sequence[Tensor]:
        """For each mode, the least of mean + optimism std (b,) over its points u (g, b, j, k), over `scale` (g,).

        `designs` (b, n_design) and `optimism` (b,) are common to all.
        """

        def of_copies(copies: Tensor) -> Tensor:
            mean, std = self.moments(copies[:, :, None], u)
            return torch.addcmul(mean, optimism[:, None], std).amin(-1) / scale[:, None]

        return in_one_pass(of_copies, designs, len(self.modes))

    def critical_points(
        self, designs: Tensor, radii: Tensor, known: Sequence[Tensor | None], starts: Sequence[Tensor | None]
    ) -> tuple[Tensor, Tensor]:
        """Where each mode's margin is lowest on its sphere, for designs (b, n_design): u (g, b, k), and |dg/du| (g, b).

        Steepest descent, with shorter steps beside each full one, and the directions `known` (j, k) of each mode. From
        `starts` (b, k) or (k,), which were critical for a design or a surrogate much like this, it takes one step.
        """
        u, radii = designs.new_zeros(len(self.modes), len(designs), self._first.space.dimension), radii[:, None, None]
        options = [u[:, :, None][:, :, :0]]
        if directions := self._if_all_fit(known):
            turns = torch.arange(max(map(len, directions)))
            options.append(torch.stack([own[turns % len(own)].expand(len(designs), -1, -1) for own in directions]))
        if warm := self._if_all_fit(starts):
            u = on_sphere(torch.stack([start.expand_as(u[0]) for start in warm]), radii)
            options.append(u[:, :, None])
        for _ in range(_DESCENT_STEPS if u.shape[-1] and not warm else 1):
            with torch.enable_grad():
                variables = (designs.repeat(len(u), 1, 1).requires_grad_(), u.clone().requires_grad_())
                margin = self.margins(*variables)
                by_design, gradient = torch.autograd.grad(margin.sum(), variables, materialize_grads=True)
            target = -on_sphere(gradient, radii)
            options.append(torch.stack([target, u + target, _SHORTEST_STEP * u + target], 2))
            tried = on_sphere(torch.cat(options, 2), radii[..., None])
            lowest = self.margins(designs[None, :, None], tried).argmin(-1)
            options = [tried.take_along_dim(lowest[..., None, None], 2)]
            u = options[0][:, :, 0]
        least = (_LEAST_SCATTER * by_design.norm(dim=-1)).maximum(_ROUNDING * margin.detach().abs())
        return u, gradient.norm(dim=-1).maximum(least).clamp(min=TINY**0.5)

    def _if_all_fit(self, points: Sequence[Tensor | None]) -> list[Tensor]:
        """A surrogate that has since gained or lost a latent coordinate has another space."""
        fitting = [own for own in points if own is not None and own.shape[-1] == self._first.space.dimension]
        return fitting if len(fitting) == len(points) and all(map(len, fitting)) else []
