"""Earlier runs may be in other units or from an older model. A few are made again, and a source that disagrees goes."""

from __future__ import annotations

import itertools
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from bayes_tsm.errors import ReliabilityWarning
from bayes_tsm.evaluation.dataset import Dataset
from bayes_tsm.evaluation.margins import ModelMargins
from bayes_tsm.learning.allowed_inputs import AllowedInputs
from bayes_tsm.learning.queries import nudged
from bayes_tsm.numerics import TINY
from bayes_tsm.surrogates.averaged import AveragedKriging, diagnosis
from bayes_tsm.surrogates.kriging import MIN_POINTS

_ROUNDING = 0.01  # of a typical margin; a table printed with three digits differs by less
_NOISE_REACH = 4.0  # standard deviations of the difference between two calls


@dataclass(frozen=True)
class Source:
    """The `rows` of a model's earlier runs that came from one place, and those of them that are `repeated`.

    `points` (r, d) are the calls to make. Where the model may be called at none of the runs, the source `is_outside`,
    and the calls are at the nearest allowed points.
    """

    name: str
    rows: range
    repeated: tuple[int, ...]
    points: Tensor
    is_outside: bool = False


def sources(earlier: Dataset, tabled: int, allowed: AllowedInputs) -> list[Source]:
    """The first and last allowed run of each are repeated, since a source may have grown while its model changed."""
    found, journalled = [], len(earlier) - tabled
    for name, rows in (("the journal", range(journalled)), ("the table", range(journalled, len(earlier)))):
        if not (good := [row for row in rows if not earlier.failed[row]]):
            continue
        x = earlier.x[good]
        if inside := list(itertools.compress(good, allowed.holds(x).tolist())):
            repeated = list(dict.fromkeys([inside[0], inside[-1]]))
            found.append(Source(name, rows, tuple(repeated), earlier.x[repeated]))
        else:
            moved = allowed.nearest(x)
            nearest = int(((moved - x) / (x.abs() + moved.abs() + TINY)).norm(dim=-1).argmin())
            found.append(Source(name, rows, (good[nearest],), moved[[nearest]], is_outside=True))
    return found


def repeats(model: ModelMargins, found: list[Source], seed: int) -> Tensor:
    """The points (r, d) to run again, source by source."""
    return nudged(model, torch.cat([source.points for source in found]), seed)


def vetted(
    model: ModelMargins, earlier: Dataset, found: list[Source], fresh: Dataset
) -> tuple[Dataset, list[str], int]:
    """The runs that stay, in which `fresh` ones replace their twins; a note on each source that went; and its runs."""
    keep, notes, dropped = torch.ones(len(earlier), dtype=torch.bool), [], 0
    twins = iter(range(len(fresh)))
    for source in found:
        pairs = [(row, twin) for row, twin in zip(source.repeated, twins, strict=False) if not fresh.failed[twin]]
        own = earlier[source.rows.start : source.rows.stop]
        good = own[~own.failed]
        if source.is_outside:
            differences = (_misprediction(model, good, fresh[twin : twin + 1]) for _, twin in pairs)
        else:
            keep[[row for row, _ in pairs]] = model.bound.model.noise == "random"
            differences = (_difference(model, good, earlier[row : row + 1], fresh.margins[twin]) for row, twin in pairs)
        if difference := next(filter(None, differences), None):
            keep[source.rows.start : source.rows.stop], dropped = False, dropped + len(own)
            notes.append(
                f"The {len(own)} earlier runs of {model.bound.label} in {source.name} were set aside: {difference}. "
                "They may be in other units, or from another version of the model."
            )
            warnings.warn(notes[-1], ReliabilityWarning, stacklevel=2)
    return earlier[keep] + fresh, notes, dropped


def _difference(model: ModelMargins, source: Dataset, old: Dataset, new: Tensor) -> str:
    """In words, if the margins `new` (c,) differ from those of the one run `old` by more than rounding and noise."""
    typical = source.margins.abs().median(0).values.maximum(old.margins[0].abs())
    for c in ((new - old.margins[0]).abs() > _ROUNDING * typical).nonzero()[:, 0].tolist():
        pair = torch.stack([old.margins[0, c], new[c]])
        if len(source) >= MIN_POINTS:
            fit = AveragedKriging(source.x, source.margins[:, c], model.bounds, noise=model.bound.model.noise)
            if fit.from_margin(pair).diff().square() <= 2 * _NOISE_REACH**2 * diagnosis(fit).noise_variance:
                continue
        elif model.bound.model.noise == "random":
            continue  # too few to know its scatter, and too few to do harm
        point = _point_text(model, old.x[0])
        return f"at {point}, {model.names[c]!r} had the margin {pair[0]:.4g}, but a new call gives {pair[1]:.4g}"
    return ""


def _misprediction(model: ModelMargins, source: Dataset, new: Dataset) -> str:
    """In words, if a surrogate of the source does not foresee the one call `new`."""
    if len(source) < MIN_POINTS:
        return "none is at an allowed design, and they are too few to be tested at another"
    for c, name in enumerate(model.names):
        fit = AveragedKriging(source.x, source.margins[:, c], model.bounds, noise=model.bound.model.noise)
        mean, variance = fit.predict(new.x)
        found, foreseen = new.margins[:, c], fit.to_margin(mean)
        is_rounding = (found - foreseen).abs() <= _ROUNDING * source.margins[:, c].abs().median()
        is_within_error = (fit.from_margin(found) - mean).square() <= _NOISE_REACH**2 * (
            variance + diagnosis(fit).noise_variance
        )
        if not is_rounding and not is_within_error:
            return (
                f"at {_point_text(model, new.x[0])}, they predict the margin {float(foreseen):.4g} for {name!r}, "
                f"but a new call gives {float(found):.4g}"
            )
    return ""


def _point_text(model: ModelMargins, x: Tensor) -> str:
    return ", ".join(f"{name}={value:g}" for name, value in zip(model.space.names, x.tolist(), strict=True))
