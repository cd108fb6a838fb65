"""The map from a design and standard normal coordinates to physical inputs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection

import torch
from torch import Tensor

from bayes_tsm.numerics import DTYPE, TINY, sobol, tensor
from bayes_tsm.variables import nataf
from bayes_tsm.variables.columns import Columns, placement
from bayes_tsm.variables.stated import StatedVariables

Replacement = Callable[[Tensor], Tensor]
"""A sample of designs (b, n_design) in the unit box -> the designs to take in their place."""


class Space(ABC):
    """Some of the variables as a function of the whole design and of their own standard normal space.

    Inputs x have the columns `names`, in the problem's order, and u has the columns `random_names`. Constants are
    kept apart in `constants`, so that no surrogate spans them. Designs are physical, shape (..., n_design).
    """

    random_names: tuple[str, ...]

    def __init__(self, variables: StatedVariables, names: Collection[str]) -> None:
        self._variables = variables
        fixed = {name: value for name, value in variables.fixed_means.items() if name not in variables.random}
        self.constants = {name: value for name, value in fixed.items() if name in names}
        self.names = tuple(name for name in variables.names if name in names and name not in fixed)
        self.fields = {name: field for name, field in variables.fields.items() if field.terms[0] in self.names}

    @property
    def dimension(self) -> int:
        return len(self.random_names)

    @property
    def design_columns(self) -> list[int]:
        """The design variables that the inputs depend on."""
        return [column for column, name in enumerate(self._variables.designs) if name in self.names]

    @abstractmethod
    def inputs(self, design: Tensor, u: Tensor) -> Tensor:
        """Design and independent normal u (..., dimension), broadcast -> (..., len(names))."""

    @abstractmethod
    def means(self, design: Tensor) -> Tensor:
        """(..., len(names))."""

    def centre(self, design: Tensor) -> Tensor:
        """Where thresholds apply: the means, or a point near them that is cheaper to find."""
        return self.means(design)

    @abstractmethod
    def corner(self, design: Tensor, coordinates: Tensor) -> Tensor:
        """Like `inputs`, but each variable takes its own coordinate, whatever the correlation."""

    @abstractmethod
    def extremes(self, design: Tensor, radius: float) -> Tensor:
        """Each input's own quantiles at u = -radius and +radius, (..., 2, len(names))."""

    def box(self, radius: float) -> Tensor:
        """Bounds (2, len(names)) of the design range plus the scatter out to u = -+radius."""
        corners = self.extremes(self._variables.corners, radius).flatten(0, 1)
        return torch.stack([corners.amin(0), corners.amax(0)])

    def scattered_inputs(self, count: int, radius: float, seed: int) -> Tensor:
        """Sobol points (count, len(names)): designs from all over their range, each scattered out to `radius`."""
        return self.scattered_inputs_among(lambda unit: unit, count, radius, seed)

    def scattered_inputs_among(self, replaced: Replacement, count: int, radius: float, seed: int) -> Tensor:
        """Likewise, about the designs that `replaced` gives."""
        unit, u = sobol(count, len(self._variables.designs) + self.dimension, seed).tensor_split(
            [len(self._variables.designs)], -1
        )
        design = self._variables.from_unit(replaced(self._variables.discrete.spread(unit)))
        return self.inputs(design, radius * (2 * u - 1))

    def filling_inputs(self, count: int, radius: float, seed: int, replaced: Replacement = lambda unit: unit) -> Tensor:
        """Sobol points (count, len(names)) that reach as far into the corners of `box(radius)` as inputs can."""
        return self.scattered_inputs_among(replaced, count, radius, seed)

    def to_own_coordinates(self, design: Tensor) -> Tensor:
        """The matrix (dimension, dimension) that turns a gradient in u into one in each variable's own coordinate."""
        return torch.eye(self.dimension, dtype=DTYPE)

    def importance(self, design: Tensor, directions: Tensor) -> dict[str, float]:
        """Each random variable's share, summing to 1, given alpha alpha' (dimension, dimension) or a mean of such.

        With correlation these are the squared gamma factors (Der Kiureghian, 2005), which do not depend on the
        order of the variables. A field counts as one.
        """
        turn = self.to_own_coordinates(design)
        shares = (turn @ directions @ turn.T).diagonal().clamp(min=0)
        by_name = dict(zip(self.random_names, (shares / shares.sum().clamp(min=TINY)).tolist(), strict=True))
        for name, field in self.fields.items():
            by_name[name] = sum(by_name.pop(term) for term in field.terms)
        return dict(sorted(by_name.items(), key=lambda item: -item[1]))

    def importance_along(self, design: Tensor, directions: Tensor) -> dict[str, tuple[float, ...]]:
        """Each field's share, dealt out to its points by the square of how far it departs there at failure."""
        shares, found = self.importance(design, directions), {}
        for name, field in self.fields.items():
            columns = [self.random_names.index(term) for term in field.terms]
            squares = (directions[columns][:, columns] @ field.modes * field.modes).sum(0).clamp(min=0)
            found[name] = tuple((shares[name] * squares / squares.sum().clamp(min=TINY)).tolist())
        return found


class MarginalSpace(Space):
    """Variables with their own marginals, joined by a Gaussian copula."""

    def __init__(self, variables: StatedVariables, names: Collection[str]) -> None:
        super().__init__(variables, names)
        self.random_names = tuple(name for name in self.names if name in variables.random)
        self._columns = Columns(variables, self.names, self.random_names)
        self._offset = tensor([variables.fixed_means.get(name, 0.0) for name in self.names])
        self._selection = placement(tuple(variables.designs), self.names)
        self._placement = placement(self.random_names, self.names)
        self._pairs = {pair: rho for pair, rho in variables.correlation.items() if set(pair) <= set(names)}
        self._fixed_factor: Tensor | None = None
        if self._pairs and not any(name in variables.designs for pair in self._pairs for name in pair):
            self._fixed_factor = self.copula_factor(variables.lower)

    def means(self, design: Tensor) -> Tensor:
        return self._offset + design @ self._selection

    def inputs(self, design: Tensor, u: Tensor) -> Tensor:
        if self._pairs:
            u = (u.unsqueeze(-2) @ self.copula_factor(design).mT).squeeze(-2)
        return self.corner(design, u)

    def corner(self, design: Tensor, coordinates: Tensor) -> Tensor:
        return self._columns(design, coordinates)

    def copula_factor(self, design: Tensor) -> Tensor:
        if self._fixed_factor is not None:
            return self._fixed_factor
        values = self.corner(design.unsqueeze(-2), nataf.NODES[:, None].expand(-1, self.dimension))
        return nataf.copula_factor(values @ self._placement.T, self.random_names, self._pairs)

    def extremes(self, design: Tensor, radius: float) -> Tensor:
        return self.corner(design.unsqueeze(-2), tensor([[-radius], [radius]]).expand(2, self.dimension))

    def filling_inputs(self, count: int, radius: float, seed: int, replaced: Replacement = lambda unit: unit) -> Tensor:
        """One coordinate moves a variable's mean and its scatter together, so each input is covered end to end."""
        unit = sobol(count, len(self.names), seed)
        design = self._variables.from_unit(replaced(unit @ self._selection.T))
        return self.corner(design, radius * (2 * unit @ self._placement.T - 1))

    def to_own_coordinates(self, design: Tensor) -> Tensor:
        return self.copula_factor(design).T.inverse() if self._pairs else super().to_own_coordinates(design)
