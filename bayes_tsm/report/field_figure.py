"""Where along a random field its scatter matters."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_tsm.errors import ProblemError
from bayes_tsm.methods.statement import check_belongs
from bayes_tsm.numerics import Array
from bayes_tsm.problem.problem import Problem
from bayes_tsm.report.canvas import MOST_PANELS, label, nearest_limit_states, panels
from bayes_tsm.results.result import Result
from bayes_tsm.variables.field import RandomField

_SHARE = "share of each point, %"
_MOST_MARKED = 60  # points of a line; more would hide it
_INK, _LARGEST_DOT = 12_000, 80  # square points, of a scatter's dots together and of one
_MOST_SKEW = 4  # a ratio of two sides, beyond which true proportions would leave a sliver


def plot_field_importance(problem: Problem, result: Result) -> Figure:
    """Each field's share in each limit state's failure, dealt out to its points by the square of how far it departs
    there from its mean. A field in one dimension is a line, and one in two or three a scatter.
    """
    check_belongs(result, problem)
    states = sorted(nearest_limit_states(result), key=lambda name: name not in result.binding)
    pairs = [(state, name) for state in states for name in result.field_importance.get(state, ())][:MOST_PANELS]
    if not pairs:
        raise ProblemError("this result has no importance of a random field")
    figure, axes = panels(len(pairs), height=3.2)
    for panel, (state, name) in zip(axes, pairs, strict=True):
        field, shares = problem.variables[name], 100 * np.array(result.field_importance[state][name])
        assert isinstance(field, RandomField)
        panel = (_line if field.points.shape[1] == 1 else _scatter)(panel, field.points, shares)
        slack = "" if state in result.binding else " (not binding)"
        facts = f"{shares.sum():.0f}% in all; its terms keep {result.variance_kept[name]:.1%} of its variance"
        panel.set_title(f"{label(name)} in {label(state)}{slack}\n{facts}", fontsize="small")
    return figure


def _line(panel: Axes, points: Array, shares: Array) -> Axes:
    order = points[:, 0].argsort()
    panel.plot(points[order, 0], shares[order], ".-" if len(points) <= _MOST_MARKED else "-")
    panel.set(xlabel="position", ylabel=_SHARE)
    panel.set_ylim(bottom=0)
    return panel


def _scatter(panel: Any, points: Array, shares: Array) -> Axes:
    figure, order, sizes = panel.figure, shares.argsort(), min(_INK / len(points), _LARGEST_DOT)
    style: dict[str, Any] = {"s": sizes}
    if points.shape[1] == 3:
        place = panel.get_subplotspec()
        panel.remove()
        panel = figure.add_subplot(place, projection="3d", zlabel="z")
        panel.tick_params(labelsize="x-small", pad=0)
        # Small where it does not matter, or the outer points would hide the inner.
        style = {"s": sizes * (0.1 + shares[order] / (shares.max() or 1)), "depthshade": False}
    elif 0 < (sides := np.ptp(points, axis=0)).max() <= _MOST_SKEW * sides.min():
        panel.set_aspect("equal")
    dots = panel.scatter(*points[order].T, c=shares[order], vmin=0, cmap="viridis_r", linewidths=0, **style)
    panel.set(xlabel="x", ylabel="y")
    figure.colorbar(dots, ax=panel, label=_SHARE, location="bottom", shrink=0.8)
    return panel
