"""A case's true indices and optimum, from NumPy and SciPy alone."""

import numpy as np
from scipy import special

from tests.combined.features import CRASH_RESERVE, LOWER, UPPER, either, room, tail

GRID = np.linspace(LOWER, UPPER, 351)  # its best point costs at most 0.3% more than the optimum


def true_betas(case, design, first_order=False):
    """By limit state, for numbers or arrays. A first-order index is the distance to the response's nearest bound."""
    a, b = design["a"], design["b"]
    reserve, std = a + b - 2, np.sqrt(1 + case.design.std**2 + case.call.noise**2)
    sides = tail(reserve / std), tail((case.bound.width(b) - case.response.dip - reserve) / std)
    crash = tail(b + CRASH_RESERVE) if case.policy.crashes and not first_order else 0.0
    main = np.maximum(*sides) if first_order else either(np.minimum(sum(sides), 1), case.response.pf(b))
    # A crash fails every response of its model.
    own_crash, shared_crash = (0.0, crash) if case.named else (crash, 0.0)
    pfs = {"g": either(main, own_crash)} | {name: other.pf(b) for name, other in case.states.others.items()}
    if case.states.system:
        pfs = {"g": case.states.join(*pfs.values())}
    return {name: -special.ndtri(either(pf, shared_crash)) for name, pf in pfs.items()}


def true_cost(case, design):
    cost = case.design.cost
    return cost(*(design[name] for name in cost.__code__.co_varnames))


def allowed_designs(case):
    """Flat arrays by design variable."""
    columns = case.design.entries or {"a": GRID}
    if case.constraint.keyword == "equalities":
        designs = {**columns, "b": -room(columns["a"], 0)}
    else:
        designs = {name: np.repeat(column, len(GRID)) for name, column in columns.items()}
        designs["b"] = np.tile(GRID, len(columns["a"]))
    keep = designs["b"] <= UPPER
    if case.constraint.keyword:
        keep &= room(designs["a"], designs["b"]) > -1e-9
    return {name: column[keep] for name, column in designs.items()}


def objective(case, design, first_order=False):
    """The cost, with the expected cost of failure where the goal has one."""
    pfs = sum(map(tail, true_betas(case, design, first_order).values()))
    return true_cost(case, design) + case.goal.get("failure_cost", 0) * pfs


def least_beta(case, design, first_order=False):
    return np.min(np.broadcast_arrays(*true_betas(case, design, first_order).values()), 0)


def optimum(case, target, first_order=False):
    designs = allowed_designs(case)
    values = np.where(least_beta(case, designs, first_order) >= target, objective(case, designs, first_order), np.inf)
    assert np.isfinite(values.min()), f"no design of this case reaches beta {target:.3f}"
    return {name: float(column[values.argmin()]) for name, column in designs.items()}


def highest_affordable_beta(case, max_cost):
    designs = allowed_designs(case)
    return least_beta(case, designs)[true_cost(case, designs) <= max_cost].max()
