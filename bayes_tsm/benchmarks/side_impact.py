"""Side impact of a car. The response surfaces of Gu et al. (2001) stand in for the crash simulation."""

from __future__ import annotations

import math

import numpy as np

from bayes_tsm.models.model import Model
from bayes_tsm.problem.limit_state import LimitState
from bayes_tsm.problem.problem import Problem
from bayes_tsm.variables.design import Design
from bayes_tsm.variables.marginals import Normal

# Each term: the numbers of the inputs that it multiplies, and its coefficient.
_SURFACES: dict[str, dict[tuple[int, ...], float]] = {
    "abdomen": {(): 1.16, (2, 4): -0.3717, (2, 10): -0.00931, (3, 9): -0.484, (6, 10): 0.01343},
    "rib_upper": {(): 28.98, (3,): 3.818, (1, 2): -4.2, (5, 10): 0.0207, (6, 9): 6.63, (7, 8): -7.7, (9, 10): 0.32},
    "rib_middle": {(): 33.86, (3,): 2.95, (10,): 0.1792, (1, 2): -5.057, (2, 8): -11.0, (5, 10): -0.0215,
                   (7, 8): -9.98, (8, 9): 22.0},
    "rib_lower": {(): 46.36, (2,): -9.9, (1, 8): -12.9, (3, 10): 0.1107},
    "vc_upper": {(): 0.261, (1, 2): -0.0159, (1, 8): -0.188, (2, 7): -0.019, (3, 5): 0.0144, (5, 10): 8.757e-4,
                 (6, 9): 0.08045, (8, 11): 0.00139, (10, 11): 1.575e-5},
    "vc_middle": {(): 0.214, (5,): 0.00817, (1, 8): -0.131, (1, 9): -0.0704, (2, 6): 0.03099, (2, 7): -0.018,
                  (3, 8): 0.0208, (3, 9): 0.121, (5, 6): -0.00364, (5, 10): 7.715e-4, (6, 10): -5.354e-4,
                  (8, 11): 0.00121},
    "vc_lower": {(): 0.74, (2,): -0.61, (2, 2): 0.227, (3, 8): -0.163, (3, 10): 0.001232, (7, 9): -0.166},
    "pubic": {(): 4.72, (4,): -0.5, (2, 3): -0.19, (4, 10): -0.0122, (6, 10): 0.009325, (11, 11): 1.91e-4},
    "b_pillar": {(): 10.58, (1, 2): -0.674, (2, 8): -1.95, (3, 10): 0.02054, (4, 10): -0.0198, (6, 10): 0.028},
    "door": {(): 16.45, (3, 7): -0.489, (5, 6): -0.843, (9, 10): 0.0432, (9, 11): -0.0556, (11, 11): -7.86e-4},
}  # fmt: skip


def _crash(**inputs: np.ndarray) -> dict[str, object]:
    return {
        name: sum(coefficient * math.prod(inputs[f"x{i}"] for i in factors) for factors, coefficient in terms.items())
        for name, terms in _SURFACES.items()
    }


def _mass(x1: float, x2: float, x3: float, x4: float, x5: float, x7: float) -> float:
    return 1.98 + 4.90 * x1 + 6.67 * x2 + 6.98 * x3 + 4.01 * x4 + 1.78 * x5 + 2.73 * x7


def side_impact(reliability: float, pubic_limit: float) -> Problem:
    """One black box of eleven inputs and ten outputs; `pubic_limit` is in kN."""
    thicknesses = {f"x{i}": Normal(mean=Design(0.5, 1.5), std=0.1) for i in range(1, 8)}
    materials = {name: Normal(mean=Design(0.192, 0.345), std=0.006) for name in ("x8", "x9")}
    barrier = {name: Normal(mean=0, std=10) for name in ("x10", "x11")}
    limits = {"abdomen": 1.0, "pubic": pubic_limit, "b_pillar": 9.9, "door": 15.7}
    for rib in ("upper", "middle", "lower"):
        limits |= {f"rib_{rib}": 32.0, f"vc_{rib}": 0.32}
    crash = Model(_crash)
    return Problem(
        variables=thicknesses | materials | barrier,
        cost=_mass,
        limit_states={name: LimitState(crash[name], upper=limits[name], reliability=reliability) for name in _SURFACES},
    )
