"""The map of a subclass of a Pyro or Torch family that states another law than its parent."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from bayes_tsm.errors import ProblemError
from bayes_tsm.numerics import forked_generator, tensor
from bayes_tsm.variables import subclasses
from bayes_tsm.variables.mapped import Standalone, ends
from bayes_tsm.variables.subclasses import DRAWS, SAMPLERS, disagreement, overridden
from bayes_tsm.variables.tabulated import Tabulated

_FAR_U = (7.0, 8.0)  # a table that gives one quantile for both has ended before them
_AT_THE_END = 1e-6  # of the quartile range


class OwnLaw(Tabulated):
    """Its density gives the map, and its samplers must agree with that."""

    def __init__(self, stated: Any) -> None:
        subclasses.require_own_density(stated, SAMPLERS, ["log_prob"])
        with forked_generator(0), torch.no_grad():
            samplers = overridden(stated, SAMPLERS) or ["sample"]
            draws = {name: tensor(getattr(stated, name)(torch.Size([DRAWS]))) for name in samplers}
        quartiles = draws[samplers[0]].quantile(tensor([0.25, 0.5, 0.75]))
        if not stated.support.check(quartiles).all():
            raise ProblemError(f"the {type(stated).__name__} draws outside its support; override support and sample")
        super().__init__(stated, quartiles)
        for name, drawn in draws.items():
            if not subclasses.matches_draws(self, drawn):
                raise disagreement(stated, name)
        self._check_ends(quartiles[2] - quartiles[0])

    def _check_ends(self, width: Tensor) -> None:
        """The table resolves a tail only up to a bound that it knows of."""
        for side, end in zip((-1, 1), ends(self), strict=True):
            inner, outer = self.from_standard(side * tensor(_FAR_U))
            if inner == outer and (outer - end).abs() > _AT_THE_END * width:
                raise ProblemError(
                    f"the density of the {type(self._stated).__name__} ends near {float(outer):.4g}, but its support "
                    f"at {float(end):.4g}; override support too"
                )

    def _moment(self, name: str) -> Tensor:
        if overridden(self._stated, [name]):
            return super()._moment(name)
        return getattr(Standalone, name).fget(self)
