"""`infer`: the entry point for measured data."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from pyro.ops import stats
from torch import Tensor
from torch.distributions import Distribution

from bayes_tsm.checks import whole
from bayes_tsm.errors import ProblemError, ReliabilityWarning, naming, suggestion
from bayes_tsm.inference.families import FAMILIES, Family
from bayes_tsm.inference.posterior import Posterior
from bayes_tsm.inference.predictive import Predictive
from bayes_tsm.numerics import child_seed, sobol_normal, tensor
from bayes_tsm.nuts import nuts
from bayes_tsm.table_sources import is_table, label_of, refuse_encoding
from bayes_tsm.tables import Table
from bayes_tsm.variables.adoption import checked_scalar
from bayes_tsm.variables.marginal import Marginal

_CHAINS, _LEAST_DATA = 4, 3
_WORST_R_HAT, _LEAST_EFFECTIVE_SIZE = 1.05, 200
_YES = ("1", "1.0", "true", "yes", "y", "x", "ja", "oui", "si", "sí", "wahr", "vrai")
_NO = ("0", "0.0", "false", "no", "n", "nein", "non", "falsch", "faux", "", "-", "nan", "<na>")  # pandas' blank is NaN
_ANSWERS = dict.fromkeys(_YES, True) | dict.fromkeys(_NO, False)


def infer(
    family: type[Marginal],
    data: Any,
    *,
    column: str | None = None,
    censored: Any = None,
    priors: Mapping[str, Distribution] | None = None,
    draws: int = 400,
    seed: int = 0,
    encoding: str | None = None,
) -> Predictive:
    """A variable with the posterior predictive distribution of `family`, given measurements.

    family: `Normal`, `LogNormal`, `Gumbel`, `GumbelMin`, `Weibull` or `Frechet`.
    data: numbers, or a table with `column`: the path of a text file or workbook, a DataFrame or a dict.
    censored: marks the run-outs, whose true value is larger than the one recorded: booleans, or a column's name.
    priors: Pyro distributions by native parameter, as printing a marginal names them. The default is flat in the
        location and in the logarithm of the scale.
    draws: in each of four NUTS chains. A `ReliabilityWarning` says if they mixed poorly.
    encoding: of a text file that is not in Unicode, such as "cp1251"; it matters only for titles and words.
    """
    if not isinstance(family, type) or family not in FAMILIES:
        known = ", ".join(marginal.__name__ for marginal in FAMILIES)
        raise ProblemError(f"infer takes one of the classes {known}, not {getattr(family, '__name__', family)}")
    kind, draws, seed = FAMILIES[family], whole("draws", draws, 10), whole("seed", seed, 0)
    values, run_outs = _measurements(kind, *_from_table(data, column, censored, encoding))
    posterior = Posterior(kind, values.log() if kind.logarithmic else values, run_outs, _checked(kind, priors or {}))
    starts = [
        start if posterior.log_density(start).isfinite() else 0 * start for start in sobol_normal(_CHAINS, 2, seed)
    ]
    chains = torch.stack(
        [
            nuts(lambda white: -posterior.log_density(white), start, max(draws // 4, 30), draws, child_seed(seed, c), 6)
            for c, start in enumerate(starts)
        ]
    )
    parameters = kind.native(*posterior.location_and_log_scale(chains))[0]
    # Ranks, because with few data the posterior has no variance (Vehtari et al., 2021).
    ranks = {name: part.flatten().argsort().argsort().reshape(part.shape).double() for name, part in parameters.items()}
    r_hat = {name: float(stats.split_gelman_rubin(part)) for name, part in ranks.items()}
    sizes = {name: float(stats.effective_sample_size(part)) for name, part in ranks.items()}
    if not (max(r_hat.values()) <= _WORST_R_HAT and min(sizes.values()) >= _LEAST_EFFECTIVE_SIZE):
        message = (
            f"NUTS mixed poorly (R-hat {max(r_hat.values()):.3f}, effective sample size {min(sizes.values()):.0f})"
        )
        warnings.warn(f"{message}; use more draws, or check the priors", ReliabilityWarning, stacklevel=2)
    nodes, log_weights = posterior.quadrature(chains.reshape(-1, 2))
    mixture = (*posterior.location_and_log_scale(nodes), log_weights)
    return Predictive(kind, mixture, {name: part.flatten() for name, part in parameters.items()}, r_hat, sizes)


def _from_table(
    data: Any, column: str | None, censored: Any, encoding: str | None
) -> tuple[Any, Any, list[str] | None]:
    """The values and flags, and for a table the words that name each value's place."""
    if not is_table(data):
        if column is not None or isinstance(censored, str):
            raise ProblemError("a column can be named only where data is a table: a path, a DataFrame or a dict")
        refuse_encoding(encoding)
        return data, censored, None
    if column is None:
        raise ProblemError(f"{label_of(data)}: say which column holds the measurements, with column=")
    table = Table(data, [column, censored] if isinstance(censored, str) else [column], encoding=encoding)
    if isinstance(censored, str):
        cells = table.cells(censored)
        for cell in cells:
            if cell.text.casefold() not in _ANSWERS:
                raise ProblemError(f"{table.label}: {cell.where}: {cell.text!r} is neither yes nor no")
        censored = [_ANSWERS[cell.text.casefold()] for cell in cells]
    elif censored is not None and np.shape(censored) != (len(table.cells(column)),):
        count = len(table.cells(column))
        raise ProblemError(f"censored must be {count} booleans, one for each measurement in {table.label}")
    return table.columns([column])[column], censored, [f"{table.label}: {cell.where}" for cell in table.cells(column)]


def _measurements(family: Family, data: Any, censored: Any, places: list[str] | None) -> tuple[Tensor, Tensor]:
    try:
        values = np.ma.filled(np.ma.asanyarray(data, dtype=np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"data must be numbers: {error}") from None
    flags = np.zeros(values.shape, dtype=bool) if censored is None else np.asarray(censored)
    if values.ndim != 1:
        raise ProblemError(f"data must be one-dimensional, not of shape {values.shape}")
    if flags.shape != values.shape or not np.isin(flags, (0, 1)).all():
        raise ProblemError(f"censored must be {len(values)} booleans, one for each value")
    for place, value in enumerate(values):
        if not np.isfinite(value) or (family.logarithmic and value <= 0):
            where = places[place] if places else f"data[{place}]"
            raise ProblemError(f"{where} is {value:g}, outside the support of a {family.marginal.__name__}")
    observed = values[~flags.astype(bool)]
    if len(observed) < _LEAST_DATA:
        raise ProblemError(f"too few data: {len(observed)} uncensored values, but at least {_LEAST_DATA} are needed")
    if np.ptp(observed) <= 1e-12 * np.abs(observed).max():
        raise ProblemError(f"the data are constant ({observed[0]:g}), so they say nothing of the scatter")
    return tensor(values.copy()), torch.from_numpy(flags.astype(bool))


def _checked(family: Family, priors: Mapping[str, Distribution]) -> dict[str, Distribution]:
    names, checked = list(family.native(tensor(0.0), tensor(0.0))[0]), {}
    if not isinstance(priors, Mapping):
        raise ProblemError(f"priors must be a dict by parameter: {', '.join(names)}")
    for name, prior in priors.items():
        with naming(f"the prior of {name!r}"):
            if name not in names:
                raise ProblemError(f"a {family.marginal.__name__} has no such parameter; {suggestion(name, names)}")
            if not isinstance(prior, Distribution):
                raise ProblemError(f"it must be a Pyro distribution, not {prior!r}")
            checked[name] = checked_scalar(prior)
    return checked
