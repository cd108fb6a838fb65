"""Pyro's No-U-Turn sampler on a plain log density, leaving Pyro's and Torch's global state alone."""

from __future__ import annotations

from collections.abc import Callable

import torch
from pyro.infer import MCMC, NUTS
from torch import Tensor

from bayes_tsm.numerics import forked_generator


def nuts(
    potential: Callable[[Tensor], Tensor], start: Tensor, warmup: int, draws: int, seed: int, depth: int
) -> Tensor:
    """One chain (draws, d) from exp(-potential), which should be scaled to about a standard normal."""
    kernel = NUTS(potential_fn=lambda state: potential(state["x"]), adapt_mass_matrix=False, max_tree_depth=depth)
    with forked_generator(seed), torch.enable_grad():
        chain = MCMC(kernel, draws, warmup, initial_params={"x": start}, disable_progbar=True)
        chain.run()
    return chain.get_samples()["x"].detach()
