"""A limit state as the surrogates see it: a system of smooth parts.

A response that jumps fails where its upper regime does, or where its lower one both holds and fails (see
`ResponseFit.tree`). A region of crashes is one more way to fail. Noise is one more random input.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from bayes_tsm.evaluation.margins import ModelMargins
from bayes_tsm.problem.events import Event, Gate, leaves
from bayes_tsm.surrogates.base import Surrogate
from bayes_tsm.variables.latent_space import with_latent


@dataclass(frozen=True)
class Part:
    """`response` predicts on the inputs of `model`. `sampled` reads the coordinate `latent` too, if there is one.

    `sampled` is for the optimizers and samplers alone, and may be differentiable only once.
    """

    model: ModelMargins
    response: Surrogate
    sampled: Surrogate
    latent: str | None = None
    texture: str = "smooth"  # or "kinked", "noisy", or "boundary" for a classifier

    @property
    def without_latent(self) -> Surrogate:
        """`response`, in the form that is quickest to optimize on."""
        return self.response if self.latent else self.sampled

    @property
    def names(self) -> tuple[str, ...]:
        """The inputs of `sampled`."""
        return (*self.model.space.names, self.latent) if self.latent else self.model.space.names


def expanded(event: Event, trees: Mapping[str, Gate | str], parts: Mapping[str, Part]) -> Event:
    """`event` with each component replaced by its tree of parts, in a space with their latent coordinates."""

    def grown(node: Gate | str) -> Gate | str:
        return trees.get(node, node) if isinstance(node, str) else Gate(node.series, tuple(map(grown, node.members)))

    tree = grown(event.tree)
    latent = tuple(dict.fromkeys(name for leaf in leaves(tree) if (name := parts[leaf].latent)))
    return replace(event, tree=tree, space=with_latent(event.space, latent))
