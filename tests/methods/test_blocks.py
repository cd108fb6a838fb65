"""Designs that fall into independent members, against the closed form."""

import dataclasses

import numpy as np
import pytest
from scipy import optimize

import bayes_tsm as tsm
from bayes_tsm.methods.adaptive.moving_blocks import MovingBlocks


def rippled(c):
    return c + 0.4 * np.sin(2.5 * c)


# The plain member is learnt at once, and the rippled one over several rounds. Both carry S ~ N(2, 1) at beta 3.
PLAIN = tsm.LimitState(lambda a, b, S: a + 2 * b - S, beta=3)
RIPPLED = tsm.LimitState(lambda c, S: np.tanh(0.3 * (rippled(c) - S)), beta=3)
VARIABLES = {name: tsm.Design(0.2, 8) for name in "abc"} | {"S": tsm.Normal(mean=2, std=1)}
PROBLEM = tsm.Problem(VARIABLES, lambda a, b, c: a**2 + b**2 + c, {"plain": PLAIN, "rippled": RIPPLED})
LEAST_C = optimize.brentq(lambda c: rippled(c) - 5, 4, 6)
CASES = {
    "free": ({}, 5 + LEAST_C),
    "constrained": ({"constraints": {"wide": lambda a: a - 2}}, 6.25 + LEAST_C),
    "tied": ({"equalities": {"square": lambda a, b: a - b}}, 50 / 9 + LEAST_C),
    "simulated": ({"constraints": {"wide": tsm.Model(lambda a: {"room": a - 2})["room"]}}, 6.25 + LEAST_C),
    "costless member": ({"cost": lambda a, b: a**2 + b**2, "constraints": {"short": lambda c: 5.2 - c}}, 5),
}


@pytest.fixture
def held(monkeypatch):
    """For each refinement, whether any block was held."""
    found, original = [], MovingBlocks.of
    monkeypatch.setattr(MovingBlocks, "of", lambda *all: found.append(original(*all)) or found[-1])
    return found


@pytest.mark.parametrize("case", CASES)
def test_a_member_that_has_settled_is_held_and_the_optimum_is_still_reached(case, held):
    changes, least = CASES[case]
    result = tsm.solve(dataclasses.replace(PROBLEM, **changes))
    assert result.status == "converged"
    assert result.cost == pytest.approx(least, rel=0.01)
    assert min(result.design["a"] + 2 * result.design["b"], rippled(result.design["c"])) > 5 - 0.03
    assert any(held)


def test_nothing_is_held_where_the_cost_joins_the_members(held):
    result = tsm.solve(dataclasses.replace(PROBLEM, cost=lambda a, b, c: (a**2 + b**2) * c))
    assert result.cost == pytest.approx(5 * LEAST_C, rel=0.01)
    assert held
    assert not any(held)
