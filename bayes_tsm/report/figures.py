"""Figures that need only a result."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from bayes_tsm.emulation.restoring import Restorer
from bayes_tsm.errors import ProblemError
from bayes_tsm.problem.compiled import COST
from bayes_tsm.report.canvas import MOST_PANELS, REFITTED, label, nearest_limit_states, panels
from bayes_tsm.report.targets import lowered_targets
from bayes_tsm.results.result import Result

_MOST_INPUTS = 8


def plot_convergence(result: Result) -> Figure:
    """The cost, and each beta with its 95% interval, against the calls spent (or the step, if those do not change)."""
    names = nearest_limit_states(result)
    figure, (cost_panel, *beta_panels) = panels(1 + len(names))
    calls = [step.calls for step in result.history] + [result.calls]
    by_calls = len(set(calls)) > 2
    x = calls if by_calls else list(range(1, len(calls) + 1))
    cost_panel.plot(x, [step.cost for step in result.history] + [result.cost], ".-")
    cost_panel.set_title("cost")
    for panel, name in zip(beta_panels, names, strict=True):
        _draw_index(panel, result, name, x)
    beta_panels[0].legend(fontsize="small", frameon=False)
    for panel in (cost_panel, *beta_panels):
        panel.set_xlabel("model calls" if by_calls else "step")
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure


def _draw_index(panel: Axes, result: Result, name: str, x: list[int]) -> None:
    target, final = result.target_beta[name], np.nan_to_num(result.beta[name], nan=result.target_beta[name])
    records = [(step.beta, step.beta_interval) for step in result.history] + [(result.beta, result.beta_interval)]
    betas = np.array([beta.get(name, np.nan) for beta, _ in records])
    ends = np.array([intervals.get(name) or (np.nan, np.nan) for _, intervals in records])
    stated = lowered_targets(result).get(name, target)
    low, high = min(target, final) - 0.6, max(stated, final) + 0.6
    kind = "target" if result.expected_failure_cost is None else "floor"
    panel.axhline(target, color="0.4", linestyle="--", linewidth=1, label=kind)
    if stated > target:
        panel.axhline(stated, color="C3", linestyle="--", linewidth=1, label="stated target")
    panel.vlines(x, *ends.clip(low - 1, high + 1).T, color="C0", alpha=0.35, linewidth=5, label="95% interval")
    inset = 0.02 * (high - low)
    known = ~np.isnan(betas)
    for beyond, edge, marker in ((betas > high, high - inset, "^"), (betas < low, low + inset, "v")):
        panel.plot(np.array(x)[beyond], np.full(beyond.sum(), edge), marker, color="C0", markersize=4)
    within = np.where((betas < low) | (betas > high), np.nan, betas)
    # Beside steps with an interval, one without would look the most certain of all.
    if (rough := known & np.isnan(ends[:, 0])).any() and not np.isnan(ends).all():
        panel.plot(np.array(x)[rough], within[rough], "o", color="C0", mfc="white", ms=4, zorder=3, label="no interval")
    panel.plot(np.array(x)[known], within[known], ".-", color="C0")
    panel.set(title=f"beta of {label(name)}", ylim=(low, high))


def plot_importance(result: Result) -> Figure:
    """Each random input's share in each limit state's failure."""
    names = nearest_limit_states(result)
    figure, axes = panels(len(names), height=2.3)
    for panel, name in zip(axes, names, strict=True):
        shares = list(result.importance[name].items())[:_MOST_INPUTS]
        panel.barh(range(len(shares)), [share for _, share in shares], color="C0" if name in result.binding else "0.65")
        panel.set_yticks(range(len(shares)), [label(variable) for variable, _ in shares])
        panel.set(title=label(name) + ("" if name in result.binding else " (not binding)"), xlim=(0, 1))
        panel.xaxis.set_major_formatter(PercentFormatter(1))
        panel.invert_yaxis()
    return figure


def plot_leave_one_out(result: Result) -> Figure:
    """Each training call's margin against its prediction from the others, by the surrogate that the result rests on."""
    restorer, arrays = Restorer(result), result.surrogates.groups if result.surrogates else {}
    # An array has no surrogate of its own, but one for each group of entries.
    names = [name for calls in result.training_sets for name in calls.margins if name not in arrays]
    names = [name for name in names if restorer.record(name).entries is None]
    if not names:
        raise ProblemError(f"this result of {result.method} has no surrogate")
    names = sorted(names, key=lambda name: not name.startswith(result.binding))[:MOST_PANELS]
    figure, axes = panels(len(names), height=3.2)
    if not all(restorer.record(name).kriging for name in names):
        figure.suptitle(REFITTED, fontsize="small")
    for panel, name in zip(axes, names, strict=True):
        margins = (surrogate := restorer.kriging(name)).train_Y[:, 0]
        panel.axline((float(margins.min()),) * 2 if name == COST else (0, 0), slope=1, color="0.6", linewidth=1)
        panel.plot(margins.numpy(), surrogate.to_margin(surrogate.leave_one_out()).numpy(), ".")
        panel.set(
            title=label(name),
            xlabel="true cost" if name == COST else "true margin",
            ylabel="predicted from the other calls",
        )
        typical = float(margins.abs().median())
        if margins.abs().max() > 30 * typical > 0:  # or the calls near zero, which matter most, would be one dot
            scale = {"value": "symlog", "linthresh": 10 ** np.ceil(np.log10(typical))}
            panel.set_xscale(**scale)
            panel.set_yscale(**scale)
    return figure
