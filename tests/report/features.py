"""Problems with every kind of variable and response, whose answers are closed forms. A command can load this file."""

import numpy as np

import bayes_tsm as tsm

SIZES = {"S": 5.0, "M": 6.0, "=L": 7.0, "XL": 8.5}
POINTS = np.linspace(0, 1, 21)
BOUNDS = [9.0, 0.0, np.inf]
calls = []


def solver(R, S):
    calls.extend(R)
    return {"excess": np.stack([S - R, S - R, S], -1), "mass": R**2, "room": 30 - R}


def rod(R=None, beta=3, **more):
    """Its beta is (R - 2) / 2^0.5."""
    variables = {"R": tsm.Normal(mean=R or tsm.Design(0, 12), std=1), "S": tsm.Normal(mean=2, std=1)}
    return tsm.Problem(variables, lambda R: R, {"g": tsm.LimitState(lambda R, S: R - S, beta=beta)}, **more)


def listed():
    return rod(tsm.Catalogue({label: {"R": size} for label, size in SIZES.items()}, name="bar")["R"])


def untargeted():
    return rod(beta=None)


def simulated(function=solver):
    """The rod again: of its array only entry 1 can fail."""
    model = tsm.Model(function)
    state = tsm.LimitState(model["excess"], upper=BOUNDS, beta=3)
    return tsm.Problem(rod().variables, model["mass"], {"g": state}, {"room": model["room"]})


def ground(points=POINTS, designed=True, terms=2):
    """Only the field's first point matters, so its beta is R - 2."""
    field = tsm.RandomField(points, mean=2, std=1, length=1.0, terms=terms)
    state = tsm.LimitState(lambda R, S: R - S[:, 0], beta=2)
    return tsm.Problem({"R": tsm.Design(0, 12) if designed else 5.0, "S": field}, lambda R: R, {"g": state})


def fixed_ground():
    return ground(designed=False)
