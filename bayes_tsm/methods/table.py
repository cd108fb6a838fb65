"""A result as text for an engineer."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bayes_tsm.methods.result import Result


def printable(text: str) -> str:
    """A user's name with control characters spelt out, so that it cannot steer the terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Columns with the first flush left and the others flush right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join(
        "  ".join([first.ljust(widths[0]), *(c.rjust(w) for c, w in zip(rest, widths[1:], strict=True))]).rstrip()
        for first, *rest in cells
    )


def interval_text(interval: tuple[float, float] | None) -> str:
    if interval is None:
        return "none"
    low, high = interval
    if math.isinf(high):
        return "unbounded" if math.isinf(low) else f"above {low:.3f}"
    return f"below {high:.3f}" if math.isinf(low) else f"{low:.3f} to {high:.3f}"


def headline(result: Result) -> str:
    reused = f" and {result.reused_calls:,} earlier ones" if result.reused_calls else ""
    return f"{result.method}: {result.status}, cost {result.cost:.6g}, {result.calls:,} model calls{reused}"


def result_rows(result: Result) -> list[list[Sequence[str]]]:
    """The design, the limit states, and the spread that is due to limited data if there is any."""
    design: list[Sequence[str]] = [("design variable", "value")]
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


def result_table(result: Result) -> str:
    message = textwrap.fill(printable(result.message), 100)
    return "\n\n".join([headline(result), *map(aligned, result_rows(result)), message])
