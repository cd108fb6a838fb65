"""A quantity that the optimizer chooses."""

from __future__ import annotations

from dataclasses import dataclass

from bayes_tsm.checks import finite
from bayes_tsm.errors import ProblemError


@dataclass(frozen=True)
class Design:
    """A design variable in [lower, upper]: a variable by itself, or the `mean=` of a random one.

    `start` is one of the optimizer's starting points; the default is the middle of the range.
    """

    lower: float
    upper: float
    start: float | None = None

    def __str__(self) -> str:
        start = "" if self.start is None else f", start={self.start}"
        return f"Design({self.lower}, {self.upper}{start})"


def check_design(design: Design) -> None:
    lower, upper = finite("lower", design.lower), finite("upper", design.upper)
    if lower == upper:
        raise ProblemError(
            f"both bounds of the design are {lower:g}. To hold it constant, write the number {lower:g} in place of the "
            f"Design; or write Choice([{lower:g}]), and the result's design still names it"
        )
    if lower > upper:
        raise ProblemError(f"the design's lower bound {lower:g} must be below its upper bound {upper:g}")
    if design.start is not None and not lower <= finite("start", design.start) <= upper:
        raise ProblemError(f"start {design.start:g} lies outside the design range {lower:g} to {upper:g}")
