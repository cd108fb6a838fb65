"""What `solve` returns, and how it prints."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from bayes_tsm.checks import PathLike
from bayes_tsm.frozen import FrozenDict
from bayes_tsm.notebook import as_html
from bayes_tsm.numerics import pf_of
from bayes_tsm.results import storage
from bayes_tsm.results.origin import Origin
from bayes_tsm.results.records import freeze
from bayes_tsm.results.surrogates import Surrogates
from bayes_tsm.text import aligned, interval_text, printable, some_of

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, kw_only=True)
class Iteration:
    """One step of a method, as it saw things then.

    `beta` is the method's working index: exact near the target, and only a guide far from it. `thresholds`
    holds the margin that each limit state had to keep at the means, where the method shifts thresholds.
    """

    calls: int
    cost: float
    design: Mapping[str, float]
    beta: Mapping[str, float]
    beta_interval: Mapping[str, tuple[float, float] | None]
    thresholds: Mapping[str, float]

    def __post_init__(self) -> None:
        freeze(self)


@dataclass(frozen=True, kw_only=True)
class TrainingSet:
    """The calls of one model that surrogate 1 was trained on, by column. A margin is None where the call failed.

    `responses` has those of the limit states with two bounds, whose margins do not tell them.
    """

    inputs: Mapping[str, tuple[float, ...]]
    margins: Mapping[str, tuple[float | None, ...]]
    responses: Mapping[str, tuple[float | None, ...]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        freeze(self)


@dataclass(frozen=True, kw_only=True)
class Result:
    """A design with its reliability. Printing it gives a table.

    status: "converged"; "uncertain" (converged on a surrogate too rough to trust); "deterministic" (optimal at
        the means, and not safe); or, with `converged` False, "infeasible", "budget", "stalled" or "stopped" (by a
        callback or a rule). `message` says what that means and what to do next.
    beta_interval: 95% intervals, or None where a method has none.
    beta_basis: where the indices come from: "surrogate", "simulation" or "first-order".
    beta_spread: for limit states with inferred inputs, where beta would lie (95%) if their parameters were known.
    binding: the limit states that hold the design where it is, or that it misses.
    cost_per_beta: what one more unit of beta would cost, to first order; infinite where the target is missed.
    importance: by limit state, each random input's share in its failure, largest first.
    calls: the true model calls of this study, whether made now or replayed from its journal; `failed_calls` of
        them failed. `reused_calls` came on top, from other studies or a table.
    training_sets: one for each model, where the method has a surrogate.
    origin: what ties the result to its problem, or None for one from a file of version 1. `==` ignores it.
    findings: what `AdaptiveTSM` found each response to be. Each text starts with "smooth", "noisy", "kinked" or
        "jumps", and goes on to any crashes.
    surrogates: what `emulator` makes the fitted surrogates from, if there are any. `==` ignores it.
    choices: the label of the row that each catalogue takes.
    critical_entries: for each array response, the entries that fail first, the most often first.
    field_importance: by limit state and field, that field's importance at each of its points.
    variance_kept: the share of each field's variance that the terms of this run hold. The rest was sampled, or
        tested and counted in `beta` and its interval.
    expected_failure_cost: the sum of c pf, under `failure_cost=`. It is not in `cost`.
    """

    design: Mapping[str, float]
    cost: float
    beta: Mapping[str, float]
    beta_interval: Mapping[str, tuple[float, float] | None]
    beta_basis: str
    beta_spread: Mapping[str, tuple[float, float]]
    target_beta: Mapping[str, float]
    binding: tuple[str, ...]
    cost_per_beta: Mapping[str, float]
    importance: Mapping[str, Mapping[str, float]]
    calls: int
    failed_calls: int
    reused_calls: int
    converged: bool
    status: str
    message: str
    method: str
    seed: int
    history: tuple[Iteration, ...]
    training_sets: tuple[TrainingSet, ...]
    origin: Origin | None = field(default=None, compare=False)
    findings: Mapping[str, str] = field(default_factory=dict)
    surrogates: Surrogates | None = field(default=None, compare=False)
    choices: Mapping[str, str] = field(default_factory=dict)
    critical_entries: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    field_importance: Mapping[str, Mapping[str, tuple[float, ...]]] = field(default_factory=dict)
    variance_kept: Mapping[str, float] = field(default_factory=dict)
    expected_failure_cost: float | None = None

    def __post_init__(self) -> None:
        freeze(self)

    @property
    def pf(self) -> Mapping[str, float]:
        """Phi(-beta), by limit state."""
        return FrozenDict({name: pf_of(beta) for name, beta in self.beta.items()})

    def __str__(self) -> str:
        return result_table(self)

    def __repr__(self) -> str:
        shown = ("status", "cost", "design", "beta", "calls")
        return f"Result({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    def _repr_html_(self) -> str:
        return as_html(headline(self), *result_rows(self), *remarks(self), self.message)

    def to_frame(self) -> pandas.DataFrame:
        """`history` as a flat table of numbers, one row an iteration, with NaN where a step has no such figure.

        The columns are `calls`, `cost`, and by name `design.*`, `beta.*`, `beta_low.*`, `beta_high.*` and
        `threshold.*`.
        """
        import pandas  # a solve does not wait for it

        thresholds = dict.fromkeys(name for step in self.history for name in step.thresholds)
        columns = {"cost": [step.cost for step in self.history]}
        columns |= {f"design.{name}": [step.design[name] for step in self.history] for name in self.design}
        for name in self.beta:
            columns[f"beta.{name}"] = [step.beta.get(name, math.nan) for step in self.history]
            ends = [step.beta_interval.get(name) or (math.nan, math.nan) for step in self.history]
            columns |= {f"beta_low.{name}": [low for low, _ in ends], f"beta_high.{name}": [high for _, high in ends]}
        for name in thresholds:
            columns[f"threshold.{name}"] = [step.thresholds.get(name, math.nan) for step in self.history]
        frame = pandas.DataFrame(columns, dtype="float64").rename_axis("iteration")
        frame.insert(0, "calls", pandas.Series([step.calls for step in self.history], dtype="int64"))
        return frame

    def save(self, path: PathLike) -> None:
        """Write plain, versioned JSON. An existing file is replaced only once the new one is whole."""
        storage.write(self, path, "result", derived={"pf": self.pf})

    @classmethod
    def load(cls, path: PathLike) -> Result:
        """Read what `save` wrote, in this release or an earlier one."""
        return storage.read(cls, path, "result")


def headline(result: Result, unit: str = "") -> str:
    reused = f" and {result.reused_calls:,} earlier ones" if result.reused_calls else ""
    cost = f"{result.cost:.6g} {unit}".strip()
    return f"{result.method}: {result.status}, cost {cost}, {result.calls:,} model calls{reused}"


def result_rows(result: Result) -> list[list[Sequence[str]]]:
    """The design, the limit states, and the spread that is due to limited data if there is any."""
    design: list[Sequence[str]] = [("design variable", "value")]
    design += list(result.choices.items())
    design += [(name, f"{value:.6g}") for name, value in result.design.items()]
    beta_title = "first-order beta" if result.beta_basis == "first-order" else "beta"
    states: list[Sequence[str]] = [
        ("limit state", "target", beta_title, "95% interval", "pf", "cost per beta", "driven by")
    ]
    for name, beta in result.beta.items():
        price = result.cost_per_beta[name]
        price_text = "target missed" if math.isinf(price) else f"{price:.3g}" if price else "not binding"
        drivers = [f"{variable} {share:.0%}" for variable, share in result.importance[name].items() if share >= 0.1]
        figures = (f"{result.target_beta[name]:.3f}", f"{beta:.3f}", interval_text(result.beta_interval[name]))
        states.append((name, *figures, f"{result.pf[name]:.2e}", price_text, ", ".join(drivers[:3])))
    spread: list[Sequence[str]] = [("limit state", "beta if the inferred parameters were known (95%)")]
    spread += [(name, f"{low:.2f} to {high:.2f}") for name, (low, high) in result.beta_spread.items()]
    return [design, states, spread] if result.beta_spread else [design, states]


def remarks(result: Result) -> list[str]:
    """A sentence on each response that is not simply smooth, on each array and on each field."""
    critical = {name: some_of(list(map(str, entries)), 8) for name, entries in result.critical_entries.items()}
    return [
        *(f"{name}: {text}." for name, text in result.findings.items() if text != "smooth"),
        *(f"{name}: the critical entries, counted from 0, are {entries}." for name, entries in critical.items()),
        *(f"{name}: its terms keep {share:.1%} of its variance." for name, share in result.variance_kept.items()),
    ]


def result_table(result: Result) -> str:
    message = textwrap.fill(printable(result.message), 100)
    found = [textwrap.fill(printable(text), 100) for text in remarks(result)]
    return "\n\n".join([headline(result), *map(aligned, result_rows(result)), *found, message])
