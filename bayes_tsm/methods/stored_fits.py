"""Between fitted surrogates and the records that a result keeps of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import torch
from torch import Tensor

from bayes_tsm.errors import ProblemError
from bayes_tsm.learning.state import LearnerState
from bayes_tsm.methods.thresholds.surrogate import ThresholdSurrogate
from bayes_tsm.numerics import tensor
from bayes_tsm.problem.compiled import CompiledProblem
from bayes_tsm.problem.problem import Problem, compiled
from bayes_tsm.results.result import Result
from bayes_tsm.results.surrogates import Rows, StoredField, StoredKriging, StoredMember, StoredResponse, Surrogates
from bayes_tsm.surrogates.members import Members
from bayes_tsm.surrogates.model import Fit, Kriging, fit_of, made_from
from bayes_tsm.surrogates.scaling import Warp
from bayes_tsm.surrogates.shared import LeastEntry
from bayes_tsm.variables.field import with_terms
from bayes_tsm.variables.stated import StatedVariables

Model = TypeVar("Model", bound=Kriging)


def stored(model: Kriging, with_data: bool = False) -> StoredKriging:
    fit, members = fit_of(model), []
    table, inputs = fit.members, torch.arange(fit.x.shape[-1])
    for row, used in enumerate(table.used):
        terms = tuple(tuple(inputs.repeat_interleave(term).tolist()) for term in table.exponents[used])
        figures = {name: float(getattr(table, name)[row]) for name in ("nu", "nugget", "weight")}
        lengthscale, logarithmic = tuple(table.lengthscale[row].tolist()), bool(table.logarithmic[row])
        members.append(StoredMember(logarithmic=logarithmic, terms=terms, lengthscale=lengthscale, **figures))
    return StoredKriging(
        members=tuple(members),
        bounds=_rows(fit.bounds),
        warp=None if fit.warp is None else (float(fit.warp.pole), float(fit.warp.width)),
        variance_factor=fit.variance_factor,
        least_variance=fit.least_variance,
        data=_rows(torch.cat([fit.x, fit.margins[:, None]], -1)) if with_data else None,
    )


def stored_responses(learner: LearnerState, is_own: bool) -> Mapping[str, StoredResponse]:
    return {
        name: StoredResponse(
            kriging=stored(fit.surrogate) if is_own and isinstance(fit.surrogate, Kriging) else None,
            regimes=tuple(fit.regimes.labels.tolist()) if fit.regimes else None,
            entries=_rows(fit.surrogate.margins) if isinstance(fit.surrogate, LeastEntry) else None,
        )
        for name, fit in learner.fits.items()
    }


def stored_fields(variables: StatedVariables) -> dict[str, StoredField]:
    return {name: StoredField(terms=len(own.terms), weighted=own.is_weighted) for name, own in variables.fields.items()}


def as_solved(problem: Problem, result: Result) -> CompiledProblem:
    """With each field in the terms that the result's surrogates read."""
    stated, fields = compiled(problem), {}
    for name, own in stated.variables.fields.items():
        record = StoredField(terms=len(own.terms), weighted=False)
        record = result.surrogates.random_fields.get(name, record) if result.surrogates else record
        if record.terms < len(own.terms):
            raise ProblemError(f"the result has fewer terms for {name!r} than the field; was it edited?")
        fields[name] = with_terms(own.stated, record.terms, record.weighted)
    return stated.with_fields(fields)


def with_thresholds(record: Surrogates, names: Sequence[str], surrogate: ThresholdSurrogate | None) -> Surrogates:
    """`names` are those of all limit states."""
    if surrogate is None:
        return record
    inputs, models = surrogate.models
    thresholds = {names[place]: stored(model, with_data=True) for place, model in models.items()}
    return replace(record, thresholds=thresholds, threshold_inputs=tuple(names[place] for place in inputs))


def restored(kind: type[Model], record: StoredKriging, x: Tensor, margins: Tensor) -> Model:
    """On the points x (n, d) with `margins` (n,), unless the record has its own."""
    try:
        if record.data is not None:
            x, margins = tensor(record.data)[:, :-1], tensor(record.data)[:, -1]
        terms = list(dict.fromkeys(term for member in record.members for term in member.terms))
        members = Members(
            torch.tensor([member.logarithmic for member in record.members]),
            torch.tensor([[term.count(place) for place in range(x.shape[-1])] for term in terms]),
            torch.tensor([[term in member.terms for term in terms] for member in record.members]),
            *(tensor([getattr(m, name) for m in record.members]) for name in ("lengthscale", "nu", "nugget", "weight")),
        )
        warp, bounds = None if record.warp is None else Warp(*tensor(record.warp)), tensor(record.bounds)
        return made_from(kind, Fit(x, margins, bounds, members, warp, record.variance_factor, record.least_variance))
    except (RuntimeError, IndexError, KeyError, ValueError) as error:
        raise ProblemError(
            f"the result's surrogates do not fit its training calls; was it edited? ({error})"
        ) from error


def _rows(values: Tensor) -> Rows:
    return tuple(map(tuple, values.tolist()))
