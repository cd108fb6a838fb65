"""The two mathematical problems of Goswami et al."""

from __future__ import annotations

import numpy as np

from bayes_tsm.problem.limit_state import LimitState
from bayes_tsm.problem.problem import Problem
from bayes_tsm.variables.design import Design
from bayes_tsm.variables.marginals import Normal


def sine() -> Problem:
    """A wavy limit state whose feasible set falls into islands."""
    return Problem(
        variables={"x1": Normal(mean=Design(0, 3.7), std=0.1), "x2": Normal(mean=Design(0, 4), std=0.1)},
        cost=lambda x1, x2: (3.7 - x1) ** 2 + (4 - x2) ** 2,
        limit_states={
            "g1": LimitState(lambda x1, x2: x1 * np.sin(4 * x1) + 1.1 * x2 * np.sin(2 * x2), upper=0, beta=2),
            "g2": LimitState(lambda x1, x2: x1 + x2, lower=3, beta=2),
        },
    )


def _rotated_quartic(x1: np.ndarray, x2: np.ndarray) -> np.ndarray:
    cosine, sine = 0.9063, 0.4226
    along, across = cosine * x1 + sine * x2 - 6, sine * x1 - cosine * x2
    return across + np.polynomial.polynomial.polyval(along, [0, 0, 1, 1, -0.6])


def quartic() -> Problem:
    """Three limit states, one of them strongly curved at the optimum."""
    return Problem(
        variables={name: Normal(mean=Design(0, 10), std=0.3) for name in ("x1", "x2")},
        cost=lambda x1, x2: -((x1 + x2 - 10) ** 2 / 30 + (x1 - x2 + 10) ** 2 / 120),
        limit_states={
            "g1": LimitState(lambda x1, x2: x2 * x1**2 / 20, lower=1, beta=3),
            "g2": LimitState(_rotated_quartic, upper=1, beta=3),
            "g3": LimitState(lambda x1, x2: 80 / (5 + x1**2 + 8 * x2), lower=1, beta=3),
        },
    )
