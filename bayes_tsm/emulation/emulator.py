"""`emulator`: the entry point for a result's surrogates."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from bayes_tsm.checks import whole
from bayes_tsm.emulation.prediction import Prediction, Response, as_margin, worst_of
from bayes_tsm.emulation.restoring import Restorer
from bayes_tsm.errors import ProblemError, ReliabilityWarning, suggestion
from bayes_tsm.estimators.estimate import Estimate, Estimates, with_interval
from bayes_tsm.evaluation.margins import ModelMargins, ProblemMargins
from bayes_tsm.frozen import FrozenDict
from bayes_tsm.learning.crashes import crash_region
from bayes_tsm.learning.state import surrogate_functions
from bayes_tsm.methods.statement import check_belongs, unit_of
from bayes_tsm.methods.stored_fits import as_solved, restored
from bayes_tsm.numerics import Array, child_seed, tensor
from bayes_tsm.problem.problem import Problem, compiled
from bayes_tsm.reliability.margin_functions import SurrogateMarginFunctions
from bayes_tsm.results.result import Result
from bayes_tsm.surrogates.classifier import BoundaryClassifier
from bayes_tsm.surrogates.foreign import Foreign, SurrogateFactory
from bayes_tsm.surrogates.kriging import PCKriging
from bayes_tsm.variables.choice import Listed
from bayes_tsm.variables.design import Design
from bayes_tsm.variables.field import Expansion

METHOD = "emulator"
"""Begins the `method` of its estimates, so that no report takes them for a check on the true model."""

_SAMPLES = 2**16  # they give beta to about 0.002


class Emulator:
    """What `emulator` returns. It calls no model, and is accurate only near the calls; the intervals say how much.

    Its mappings are by limit state, and by member for a system, as in "frame[0]". Of an array, `models` has those
    of the groups of entries that were learnt, as in "stress (entry 12)".
    """

    _problem: Problem
    _restorer: Restorer

    @cached_property
    def _margins(self) -> ProblemMargins:
        return ProblemMargins(as_solved(self._problem, self._restorer.result)).aiming_at(
            self._restorer.result.target_beta
        )

    @cached_property
    def _groups(self) -> Mapping[str, tuple[str, ...]]:
        stored = self._restorer.result.surrogates
        return stored.groups if stored else {}

    @cached_property
    def _model_of(self) -> dict[str, ModelMargins]:
        """By response."""
        return {own: model for name, model in self._margins.model_of.items() for own in self._groups.get(name, (name,))}

    @cached_property
    def _responses(self) -> dict[str, Response]:
        components, restorer = compiled(self._problem).components, self._restorer
        with torch.no_grad():
            return {
                own: Response(restorer.fit(own, model), state, data)
                for model in self._margins.models
                for data in [restorer.dataset(model)]
                for name in model.names
                for state in [as_margin(components[name][0], name in self._restorer.result.critical_entries)]
                for own in self._groups.get(name, (name,))
            }

    @cached_property
    def _crash_regions(self) -> dict[ModelMargins, BoundaryClassifier]:
        stored = self._restorer.result.surrogates
        models = self._margins.models if stored is None or stored.learns_crashes else []
        return {m: region for m in models if (region := crash_region(m, self._restorer.dataset(m))) is not None}

    @cached_property
    def _functions(self) -> SurrogateMarginFunctions:
        fits = {name: response.fit for name, response in self._responses.items()}
        return surrogate_functions(self._margins, fits, self._crash_regions, self._groups)

    @cached_property
    def models(self) -> Mapping[str, Model]:
        """Surrogate 1 as BoTorch models of the margins, on the physical `inputs`. They are yours to change.

        Ours predict on a warped scale that keeps the sign; `to_margin` undoes that.
        """
        with torch.no_grad():
            fresh = {name: self._restorer.fit(name, m).believed_model() for name, m in self._model_of.items()}
        return FrozenDict({name: m.model if isinstance(m, Foreign) else m for name, m in fresh.items()})

    @property
    def inputs(self) -> Mapping[str, tuple[str, ...]]:
        """The columns that each of `models` reads."""
        return FrozenDict({name: model.space.names for name, model in self._model_of.items()})

    @cached_property
    def threshold_models(self) -> Mapping[str, Model]:
        """Surrogate 2, where the run needed it: beta less its target, on the thresholds of `threshold_inputs`.

        Those are on the scale that `models` predict.
        """
        stored, none = self._restorer.result.surrogates, tensor([])
        records = stored.thresholds if stored else {}
        return FrozenDict({name: restored(PCKriging, record, none, none) for name, record in records.items()})

    @property
    def threshold_inputs(self) -> tuple[str, ...]:
        stored = self._restorer.result.surrogates
        return stored.threshold_inputs if stored else ()

    def predict(self, inputs: Any) -> dict[str, Prediction]:
        """Each response at `inputs`: a dict or a DataFrame by variable, of numbers or arrays that broadcast.

        Of an array it gives the worst entry; or the least margin, unless all entries share one bound.
        """
        columns, shape = _columns(inputs, self._margins)
        predictions = {}
        with torch.no_grad():
            for name, model in self._margins.model_of.items():
                responses = [self._responses[own] for own in self._groups.get(name, (name,))]
                x = torch.stack([columns[variable] for variable in model.space.names], -1)
                region = self._crash_regions.get(model)
                crash = x.new_zeros(len(x)) if region is None else 1 - region.probability(x)
                value, low, high, chance = (part.reshape(shape).numpy() for part in (*worst_of(responses, x), crash))
                predictions[name] = Prediction(value=value, low=low, high=high, crash_probability=chance)
        return predictions

    def assess(self, design: Mapping[str, float], *, seed: int = 0) -> dict[str, Estimate]:
        """As `assess`, on the surrogates. An index is resolved from -6 to 4 above its target."""
        compiled(self._problem).variables.fixed_at(design)
        design = compiled(self._problem).variables.spelt_out(design)
        unit, seed, estimates = unit_of(self._problem, design), whole("seed", seed, 0), Estimates()
        at = FrozenDict({name: float(value) for name, value in design.items()})
        variables = self._margins.variables
        for (name, stated), value in zip(variables.designs.items(), variables.from_unit(unit).tolist(), strict=True):
            if isinstance(stated, Listed) and not math.isclose(value, design[name]):
                raise ProblemError(
                    f"{name!r} is {design[name]:g}, which is not among its entries; the nearest is {value:g}"
                )
        with torch.no_grad():
            for event in self._functions.events:
                index = self._functions.index(event, unit, _SAMPLES, child_seed(seed, event.name))
                found = with_interval(index.beta, index.low, index.high, "from the surrogates, with no true call")
                estimates[event.name] = replace(found, design=at, method=f"{METHOD}, seed {seed}")
        return estimates


def emulator(problem: Problem, result: Result, *, surrogate: SurrogateFactory | None = None) -> Emulator:
    """The surrogates that `result` rests on, also if it was loaded from a file.

    surrogate: for a loaded result that was solved with a surrogate of your own, that same function or class.
    """
    if not isinstance(problem, Problem) or not isinstance(result, Result):
        raise ProblemError(
            f"emulator needs a Problem and a Result, not {type(problem).__name__} and {type(result).__name__}"
        )
    check_belongs(result, problem)
    restorer, stored = Restorer(result, surrogate), result.surrogates
    if not result.training_sets and not (stored and stored.thresholds):
        raise ProblemError(f"this result of {result.method} has no surrogate")
    if stored is None:
        message = "This result is from a release that kept no surrogates, so they are fitted to its calls again."
        warnings.warn(message, ReliabilityWarning, stacklevel=2)
    elif not restorer.is_faithful:
        raise ProblemError(
            "this result rests on a surrogate of your own, which no file can hold; pass it as surrogate="
        )
    elif surrogate is not None and not any(response.is_users_own for response in stored.responses.values()):
        raise ProblemError("surrogate= has no effect: this result holds its own")
    emulated = Emulator()
    emulated._problem, emulated._restorer = problem, restorer
    return emulated


def _columns(inputs: Any, margins: ProblemMargins) -> tuple[dict[str, Tensor], tuple[int, ...]]:
    """Flat, by variable; and the shape that they were given in."""
    if not hasattr(inputs, "items"):
        raise ProblemError(f"inputs must be a dict or a DataFrame by variable, not {type(inputs).__name__}")
    names, arrays = margins.variables.names, {}
    for name, values in inputs.items():
        if name not in names and name.removesuffix(" (mean)") not in margins.variables.fields:
            raise ProblemError(f"{name!r} is no variable; {suggestion(name, names)}")
        try:
            arrays[name] = np.asarray(values.detach() if isinstance(values, Tensor) else values).astype(float)
        except (TypeError, ValueError):
            raise ProblemError(f"the values of {name!r} must be numbers") from None
        if not np.isfinite(arrays[name]).all():
            raise ProblemError(f"the values of {name!r} must be finite")
    for name, field in margins.variables.fields.items():
        if name in arrays:
            arrays |= _terms(name, field, arrays.pop(name), arrays.pop(f"{name} (mean)", field.level))
    for model in margins.models:
        if missing := [name for name in model.space.names if name not in arrays]:
            lacking = next(
                (name for name, field in model.space.fields.items() if missing[0] in field.terms), missing[0]
            )
            raise ProblemError(f"inputs lacks {lacking!r}, which the model of {model.bound.label} reads")
        for name, value in model.space.constants.items():
            if not np.allclose(arrays.get(name, value), value, rtol=1e-9, atol=0):
                raise ProblemError(f"{name!r} was {value:g} in every call, so the surrogates know no other value")
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise ProblemError(f"the inputs' shapes do not broadcast: {shapes}") from None
    return {name: tensor(np.broadcast_to(array, shape).flatten()) for name, array in arrays.items()}, shape


def _terms(name: str, field: Expansion, values: Array, level: Any) -> dict[str, Array]:
    """The field's level and terms that come nearest to its `values` (..., p)."""
    if isinstance(level, Design):
        raise ProblemError(f"the mean of {name!r} is designed, so inputs needs it too, as {name + ' (mean)'!r}")
    if values.shape[-1:] != field.modes.shape[1:]:
        raise ProblemError(f"the values of {name!r} must have shape (..., {field.modes.shape[1]}), not {values.shape}")
    if not (z := field.coordinates(tensor(level), tensor(values))).isfinite().all():
        raise ProblemError(f"the values of {name!r} must be positive")
    return {name: np.asarray(level)} | dict(zip(field.terms, map(np.asarray, z.movedim(-1, 0).numpy()), strict=True))
