"""The map from a design and standard normal coordinates to physical inputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping

import torch
from torch import Tensor
from torch.distributions import Distribution

from bayes_tsm.checks import finite, is_number
from bayes_tsm.errors import ProblemError, naming, suggestion
from bayes_tsm.numerics import DTYPE, sobol, tensor
from bayes_tsm.variables import nataf
from bayes_tsm.variables.design import Design
from bayes_tsm.variables.marginals import Marginal, Normal
from bayes_tsm.variables.quantiles import checked_scalar, quantile_map

Variable = float | Design | Marginal | Distribution
_ColumnMap = Callable[[Tensor, Tensor], Tensor]  # (means, normal coordinates) -> values


class Variables:
    """A problem's variables, checked and sorted into constants, designed and random ones."""

    def __init__(self, variables: Mapping[str, Variable], correlation: nataf.Correlation | None = None) -> None:
        self.names = tuple(variables)
        self.designs: dict[str, Design] = {}
        self.fixed_means: dict[str, float] = {}
        self.random: dict[str, Marginal | Callable[[Tensor], Tensor]] = {}
        for name, variable in variables.items():
            with naming(f"variable {name!r}"):
                self._add(name, variable)
        self.correlation = nataf.checked_pairs({} if correlation is None else correlation, list(self.random))
        self.lower = tensor([design.lower for design in self.designs.values()])
        self.upper = tensor([design.upper for design in self.designs.values()])
        if self.correlation:
            designs = self.from_unit(torch.cat([sobol(32, len(self.designs), 0).round(), self.start[None]]))
            self.space(self.names).copula_factor(designs)

    def _add(self, name: str, variable: Variable) -> None:
        mean: object = variable
        if isinstance(variable, Marginal):
            variable._check()
            mean = variable.mean
            if variable.std or variable.cov:
                self.random[name] = variable
        elif isinstance(variable, Distribution):
            distribution = checked_scalar(variable)
            self.random[name] = quantile = quantile_map(distribution)
            mean = _mean(distribution, quantile)
        elif not isinstance(variable, Design) and not is_number(variable):
            raise ProblemError(
                f"expected a number, a Design, a marginal such as Normal or a Pyro distribution, not {variable!r}"
            )
        if isinstance(mean, Design):
            mean._check()
            self.designs[name] = mean
        else:
            self.fixed_means[name] = finite("its value", mean)

    @property
    def start(self) -> Tensor:
        """The user's starting design in the unit box, shape (n_design,)."""
        designs = self.designs.values()
        return tensor([0.5 if d.start is None else (d.start - d.lower) / (d.upper - d.lower) for d in designs])

    def from_unit(self, unit: Tensor) -> Tensor:
        return torch.lerp(self.lower, self.upper, unit)

    def design_tensor(self, design: Mapping[str, float]) -> Tensor:
        """A user's design in the order of `designs`. It may lie outside the bounds."""
        if not isinstance(design, Mapping):
            raise ProblemError(f"the design must be a dict by variable name, not {type(design).__name__}")
        for name in design:
            if name not in self.designs:
                raise ProblemError(f"{name!r} is no design variable; {suggestion(name, self.designs)}")
        values = []
        for name in self.designs:
            with naming(f"design variable {name!r}"):
                if name not in design:
                    raise ProblemError("the design gives no value for it")
                values.append(finite("its value", design[name]))
                if isinstance(marginal := self.random.get(name), Marginal):
                    marginal._check_means(values[-1], values[-1])
        return tensor(values)

    def space(self, names: Collection[str]) -> InputSpace:
        return InputSpace(self, names)


def _mean(distribution: Distribution, quantile: Callable[[Tensor], Tensor]) -> float:
    """The mean; the median where there is none, as for a Cauchy variable."""
    try:
        mean = float(distribution.mean)
    except NotImplementedError:
        mean = float(quantile(nataf.NODES) @ nataf.WEIGHTS)
    return mean if math.isfinite(mean) else float(quantile(tensor(0.0)))


class InputSpace:
    """Some of the variables as a function of the whole design and of their own standard normal space.

    Inputs have the columns `names`, in the problem's order, and u has the columns `random_names`. Constants are
    kept apart in `constants`, so that no surrogate spans them.
    """

    def __init__(self, variables: Variables, names: Collection[str]) -> None:
        self._variables = variables
        families: dict[object, list[str]] = {}
        for name, variable in variables.random.items():
            if name in names:
                families.setdefault(type(variable) if isinstance(variable, Marginal) else name, []).append(name)
        self.random_names = tuple(name for family in families.values() for name in family)
        designed = [name for name in variables.designs if name in names and name not in self.random_names]
        grouped = [*self.random_names, *designed]
        self.names = tuple(name for name in variables.names if name in grouped)
        self._grouping = torch.tensor([self.names.index(name) for name in grouped], dtype=torch.long)
        self._ungrouping = self._grouping.argsort()
        self.constants = {name: variables.fixed_means[name] for name in names if name not in self.names}
        self.dimension = len(self.random_names)
        self._offset = tensor([variables.fixed_means.get(name, 0.0) for name in self.names])
        self._selection = tensor([[float(name == design) for name in self.names] for design in variables.designs])
        self._selection = self._selection.reshape(len(variables.designs), len(self.names))
        self._widths = [len(family) for family in families.values()]
        self._maps = [self._family_map(family) for family in families.values()]
        self._placement = torch.eye(len(self.names), dtype=DTYPE)[self._grouping[: self.dimension]]
        self._normal = None  # std and cov by column, where all are normal: the optimizers call this very often
        normals = [v for name in self.random_names if isinstance(v := variables.random[name], Normal)]
        if len(normals) == self.dimension:
            spreads = tensor([[v.std or 0.0 for v in normals], [v.cov or 0.0 for v in normals]])
            self._normal = (spreads @ self._placement).unbind()
        self._pairs = {pair: rho for pair, rho in variables.correlation.items() if set(pair) <= set(names)}
        self._fixed_factor: Tensor | None = None
        if self._pairs and not any(name in variables.designs for pair in self._pairs for name in pair):
            self._fixed_factor = self.copula_factor(variables.lower)

    def _family_map(self, names: list[str]) -> _ColumnMap:
        """One vectorized Pyro distribution serves all variables of a family."""
        members = [self._variables.random[name] for name in names]
        marginals = [member for member in members if isinstance(member, Marginal)]
        std, cov = tensor([m.std or 0.0 for m in marginals]), tensor([m.cov or 0.0 for m in marginals])

        def quantile_at(means: Tensor) -> Callable[[Tensor], Tensor]:
            return quantile_map(marginals[0]._from_moments(means, std + cov * means.abs()))

        if any(name in self._variables.designs for name in names):
            return lambda means, z: quantile_at(means)(z)
        first = members[0]
        fixed = quantile_at(tensor([m.mean for m in marginals])) if isinstance(first, Marginal) else first
        return lambda means, z: fixed(z)

    def means(self, design: Tensor) -> Tensor:
        """(..., n_design) -> (..., len(names))."""
        return self._offset + design @ self._selection

    def inputs(self, design: Tensor, u: Tensor) -> Tensor:
        """Design (..., n_design) and independent normal u (..., dimension), broadcast -> (..., len(names))."""
        if self._pairs:
            u = (u.unsqueeze(-2) @ self.copula_factor(design).mT).squeeze(-2)
        return self._through_marginals(design, u)

    def _through_marginals(self, design: Tensor, z: Tensor) -> Tensor:
        if self._normal is not None:
            mean = self.means(design)
            return torch.addcmul(mean, self._normal[0] + self._normal[1] * mean.abs(), z @ self._placement)
        *means, deterministic = self.means(design)[..., self._grouping].split(
            [*self._widths, len(self.names) - self.dimension], -1
        )
        parts = z.split(self._widths, -1) if self._widths else ()
        columns = [through(mean, part) for through, mean, part in zip(self._maps, means, parts, strict=True)]
        batch = torch.broadcast_tensors(design[..., :0], z[..., :0])[0].shape[:-1]
        return torch.cat([column.expand(*batch, -1) for column in (*columns, deterministic)], -1)[..., self._ungrouping]

    def copula_factor(self, design: Tensor) -> Tensor:
        if self._fixed_factor is not None:
            return self._fixed_factor
        values = self._through_marginals(design.unsqueeze(-2), nataf.NODES[:, None].expand(-1, self.dimension))
        return nataf.copula_factor(values[..., self._grouping[: self.dimension]], self.random_names, self._pairs)

    def extremes(self, design: Tensor, radius: float) -> Tensor:
        """Each input by itself at u = -radius and +radius: (..., n_design) -> (..., 2, len(names))."""
        return self._through_marginals(design.unsqueeze(-2), tensor([[-radius], [radius]]).expand(2, self.dimension))

    def box(self, radius: float) -> Tensor:
        """Bounds (2, len(names)) of the design range plus each marginal's scatter out to u = -+radius."""
        corners = self.extremes(torch.stack([self._variables.lower, self._variables.upper]), radius).flatten(0, 1)
        return torch.stack([corners.amin(0), corners.amax(0)])

    def sobol_inputs(self, count: int, radius: float, seed: int) -> Tensor:
        """Sobol points (count, len(names)) that fill `box(radius)`.

        One coordinate moves a variable's mean and its scatter together, so each input is covered from end to
        end, and a skewed one most densely where it is likely.
        """
        unit = sobol(count, len(self.names), seed)
        z = radius * (2 * unit[:, self._grouping[: self.dimension]] - 1)
        return self._through_marginals(self._variables.from_unit(unit @ self._selection.T), z)
