"""A problem's variables, checked and sorted into constants, designed and random ones."""

from __future__ import annotations

import copy
import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions import Distribution

from bayes_tsm.checks import finite, is_number
from bayes_tsm.errors import ProblemError, naming, suggestion
from bayes_tsm.numerics import sobol, tensor
from bayes_tsm.variables import nataf
from bayes_tsm.variables.adoption import adopted, checked_scalar
from bayes_tsm.variables.choice import Catalogue
from bayes_tsm.variables.design import Design, check_design
from bayes_tsm.variables.discrete import Discrete
from bayes_tsm.variables.field import Expansion, RandomField
from bayes_tsm.variables.mapped import Mapped
from bayes_tsm.variables.marginal import Marginal, check_marginal, has_scatter, is_native
from bayes_tsm.variables.marginals import Normal
from bayes_tsm.variables.scipy_laws import ScipyDistribution, ScipyLaw, is_scipy

Variable = float | Design | Marginal | Distribution | ScipyLaw | RandomField


class StatedVariables:
    """The variables that the user names, without the sites of a program.

    A field stands under its own name for its level, and adds a standard normal variable for each of its terms.
    """

    def __init__(self, variables: Mapping[str, Variable], correlation: nataf.Correlation | None = None) -> None:
        self.stated, self.names = dict(variables), tuple(variables)
        self.designs: dict[str, Design] = {}
        self.fixed_means: dict[str, float] = {}
        self.random: dict[str, Marginal | Mapped] = {}
        self.lower = self.upper = tensor([])
        self.fields = {name: Expansion(name, v) for name, v in variables.items() if isinstance(v, RandomField)}
        self.readable = self.names  # what a user's function may name
        for name, variable in variables.items():
            self._add(name, self.fields[name].level if name in self.fields else variable)
        for term in self.with_terms(self.fields)[len(self.fields) :]:
            if term in variables:
                raise ProblemError(f"variable {term!r}: a field's term has that name")
            self.names += (term,)
            self._add(term, Normal(mean=0, std=1))
        self.discrete = Discrete(self.designs)
        self.correlation = nataf.checked_pairs({} if correlation is None else correlation, list(self.random))

    def _add(self, name: str, variable: Variable) -> None:
        for known in (self.designs, self.fixed_means, self.random):
            known.pop(name, None)
        with naming(f"variable {name!r}"):
            mean: object = variable
            if isinstance(variable, Marginal):
                check_marginal(variable)
                mean = variable.mean
                if is_native(variable):  # its moments may be infinite, and would round its bounds
                    self.random[name] = distribution = variable.distribution()
                    mean = _mean(distribution) if mean == math.inf else mean
                elif has_scatter(variable):
                    self.random[name] = variable
            elif isinstance(variable, Distribution) or is_scipy(variable):
                self.random[name] = distribution = (
                    adopted(checked_scalar(variable))
                    if isinstance(variable, Distribution)
                    else ScipyDistribution(variable)
                )
                mean = _mean(distribution)
            elif isinstance(variable, Catalogue):
                raise ProblemError("a variable is one property of a catalogue, as in catalogue['A']")
            elif not isinstance(variable, Design) and not is_number(variable):
                raise ProblemError(
                    "expected a number, a Design, a marginal such as Normal, or a Pyro or SciPy distribution, "
                    f"not {variable!r}"
                )
            if isinstance(mean, Design):
                check_design(mean)
                self.designs[name] = mean
            else:
                self.fixed_means[name] = finite("its value", mean)
        self.lower = tensor([design.lower for design in self.designs.values()])
        self.upper = tensor([design.upper for design in self.designs.values()])

    @property
    def start(self) -> Tensor:
        """The user's starting design in the unit box, shape (n_design,)."""
        designs = self.designs.values()
        unit = tensor([0.5 if d.start is None else (d.start - d.lower) / (d.upper - d.lower) for d in designs])
        return self.discrete.snapped(unit)

    def starts(self, count: int, seed: int) -> Tensor:
        """The user's start, then Sobol points, in the unit box."""
        return torch.cat([self.start[None], self.scattered(count - 1, seed)])

    def scattered(self, count: int, seed: int) -> Tensor:
        return self.discrete.spread(sobol(count, len(self.designs), seed))

    @property
    def corners(self) -> Tensor:
        """Physical designs (b, n_design) that stand for the whole range: the start and many corners."""
        unit = torch.cat([self.start[None], sobol(32, len(self.designs), 0).round()])
        return torch.cat([self.from_unit(unit), self.lower[None], self.upper[None]])

    def from_unit(self, unit: Tensor) -> Tensor:
        """A listed variable takes its nearest entry, so nothing downstream ever sees a value between two."""
        physical = torch.lerp(self.lower, self.upper, unit)
        return self.discrete.exact(unit, physical) if self.discrete else physical

    def to_unit(self, design: Tensor) -> Tensor:
        return (design - self.lower) / (self.upper - self.lower)

    def within(self, lower: Tensor, upper: Tensor, start: Tensor) -> Self:
        """A copy whose continuous design variables have these physical bounds and this start, each (n_design,)."""
        clone, names = copy.copy(self), list(self.designs)
        clone.lower, clone.upper, clone.designs = lower, upper, dict(self.designs)
        for column in self.discrete.continuous.tolist():
            clone.designs[names[column]] = Design(float(lower[column]), float(upper[column]), float(start[column]))
        return clone

    def with_terms(self, names: Collection[str]) -> tuple[str, ...]:
        return (*names, *(term for name in names if name in self.fields for term in self.fields[name].terms))

    def at_means(self) -> Self:
        """With no variable random."""
        still = self.replaced(
            self.designs | {name: self.fixed_means[name] for name in self.random.keys() - self.designs}
        )
        still.correlation = {}
        return still

    def replaced(self, changes: Mapping[str, Variable]) -> Self:
        """A copy in which some variables are others; the rest keep their tables and their order."""
        clone = copy.copy(self)
        clone.designs, clone.fixed_means, clone.random = dict(self.designs), dict(self.fixed_means), dict(self.random)
        clone.stated = self.stated | dict(changes)
        for name, variable in changes.items():
            clone._add(name, variable)
        if clone.designs != self.designs:
            clone.discrete = Discrete(clone.designs)
        return clone

    def with_fields(self, fields: Mapping[str, RandomField]) -> Self:
        """A copy in which these fields have other terms, and no fewer."""
        if not fields:
            return self
        clone = self.replaced({})
        clone.fields = self.fields | {name: Expansion(name, field) for name, field in fields.items()}
        old, new = (own.with_terms(self.fields)[len(self.fields) :] for own in (self, clone))
        for term in new:
            clone._add(term, Normal(mean=0, std=1))
        start = self.names.index(old[0])
        clone.names = (*self.names[:start], *new, *self.names[start + len(old) :])
        return clone

    def spelt_out(self, design: Mapping[str, Any]) -> dict[str, Any]:
        """With the properties of a catalogue in place of a label that is given under its name."""
        spelt, names = dict(design), list(self.designs)
        for options in self.discrete.options:
            if options.labels and (isinstance(label := design.get(options.name), str)):
                if label not in options.labels:
                    raise ProblemError(f"{options.name!r} has no entry {label!r}; {suggestion(label, options.labels)}")
                del spelt[options.name]
                for column, value in zip(options.columns, options.values[options.labels.index(label)], strict=True):
                    if spelt.setdefault(names[column], float(value)) != float(value):
                        raise ProblemError(f"{names[column]!r} is not that of {label!r}, which is {float(value):g}")
        return spelt

    def fixed_at(self, design: Mapping[str, float]) -> Self:
        """With a user's design put in, so that nothing is designed. It may lie outside the bounds."""
        if not isinstance(design, Mapping):
            raise ProblemError(f"the design must be a dict by variable name, not {type(design).__name__}")
        design = self.spelt_out(design)
        for name in design:
            if name not in self.designs:
                raise ProblemError(f"{name!r} is no design variable; {suggestion(name, self.designs)}")
        changes: dict[str, Variable] = {}
        for name in self.designs:
            if name not in design:
                raise ProblemError(f"design variable {name!r}: the design gives no value for it")
            value, stated = finite(f"design variable {name!r}", design[name]), self.stated[name]
            changes[name] = replace(stated, mean=value) if isinstance(stated, Marginal) else value
        return self.replaced(changes)


def _mean(distribution: Mapped) -> float:
    """The mean; the median where there is none, as for a Cauchy variable."""
    mean = float(distribution.mean)
    return mean if math.isfinite(mean) else float(distribution.from_standard(tensor(0.0)))
