"""Structural problems: three from Goswami et al., and two columns."""

from __future__ import annotations

import math
from collections.abc import Callable
from inspect import Parameter, Signature
from typing import Any

import numpy as np

from bayes_tsm.checks import whole
from bayes_tsm.models.model import Model
from bayes_tsm.problem.limit_state import LimitState
from bayes_tsm.problem.problem import Problem
from bayes_tsm.variables.design import Design
from bayes_tsm.variables.marginals import Gumbel, LogNormal, Normal, Weibull

Values = Any  # a NumPy array or a float

_GRAVITY, _STRUT_ANGLE = 9.81, math.radians(60)


def _von_mises_stress(a: Values, b: Values, t: Values, h: Values, M: Values, T: Values) -> Values:
    clear_height = h - 2 * t
    bending_modulus = (b * h**3 - (b - a) * clear_height**3) / (6 * h)
    torsion_modulus = 0.8 * b * t**2 + 0.4 * a**3 * clear_height / t
    return np.hypot(M / bending_modulus, math.sqrt(3) * T / torsion_modulus)


def axle() -> Problem:
    """The I-section of a front axle under bending and torsion, in N and mm."""
    return Problem(
        variables={
            "a": Normal(mean=Design(10, 20), std=0.060),  # web thickness
            "b": Normal(mean=Design(60, 100), std=0.325),  # flange width
            "t": Normal(mean=Design(10, 20), std=0.070),  # flange thickness
            "h": Normal(mean=Design(70, 120), std=0.425),  # height
            "M": Normal(mean=3.5e6, cov=0.05),
            "T": Normal(mean=3.1e6, cov=0.05),
        },
        cost=lambda a, b, t, h: a * (h - 2 * t) + 2 * b * t,
        limit_states={"stress": LimitState(_von_mises_stress, upper=460, beta=3)},
    )


def _beam_weight(w_cd: Values, t: Values, rho: Values, L: Values) -> Values:
    """In kN."""
    return 1e-9 * _GRAVITY * rho * w_cd * t * L


def _yield_margin(w_cd: Values, t: Values, P: Values, sigma_y: Values, rho: Values, L: Values) -> Values:
    """In MPa."""
    moment = L * (P / 3 + _beam_weight(w_cd, t, rho, L) / 18)  # kN m
    return sigma_y - 1e6 * moment / (w_cd * t**2 / 6)


def _buckling_margin(w_ab: Values, w_cd: Values, t: Values, P: Values, E: Values, rho: Values, L: Values) -> Values:
    """In kN."""
    strut_length = 2 * L / (3 * math.sin(_STRUT_ANGLE))
    euler_load = 1e-6 * math.pi**2 * E * (t * w_ab**3 / 12) / strut_length**2
    return euler_load - (3 * P / 2 + 3 * _beam_weight(w_cd, t, rho, L) / 4) / math.cos(_STRUT_ANGLE)


def bracket() -> Problem:
    """A beam CD propped by a strut AB; the cost is their mass in kg."""
    return Problem(
        variables={name: Normal(mean=Design(50, 300), cov=0.05) for name in ("w_ab", "w_cd", "t")}  # mm
        | {
            "P": Gumbel(mean=100, cov=0.15),  # kN
            "E": Gumbel(mean=200, cov=0.08),  # GPa
            "sigma_y": LogNormal(mean=225, cov=0.08),  # MPa
            "rho": Weibull(mean=7860, cov=0.10),  # kg/m^3
            "L": Normal(mean=5, cov=0.05),  # m
        },
        cost=lambda w_ab, w_cd, t, rho, L: 1e-6 * rho * t * L * (w_cd + 2 * w_ab / (3 * math.sin(_STRUT_ANGLE))),
        limit_states={"yielding": LimitState(_yield_margin, beta=2), "buckling": LimitState(_buckling_margin, beta=2)},
    )


def _deflection(As: Values, Ac: Values, q: Values, l: Values, Es: Values, Ec: Values) -> Values:
    return 0.5 * q * l**2 * (3.81 / (Ec * Ac) + 1.13 / (Es * As))


def roof_truss(beta: float) -> Problem:
    """A truss of concrete and steel bars, in N and m."""
    return Problem(
        variables={
            "As": Normal(mean=Design(6e-4, 12e-4), std=5.9853e-5),
            "Ac": Normal(mean=Design(0.018, 0.063), std=0.0048),
            "q": Normal(mean=20_000, cov=0.07),
            "l": Normal(mean=12, cov=0.01),
            "Es": Normal(mean=1e11, cov=0.06),
            "Ec": Normal(mean=2e10, cov=0.06),
        },
        cost=lambda As, Ac: 20224 * As + 364 * Ac,
        limit_states={"deflection": LimitState(_deflection, upper=0.03, beta=beta)},
    )


def _column_capacity(b: Values, h: Values, k: Values, E: Values, L: Values) -> Values:
    return k * E * (b * h**3 / 12) * (math.pi / L) ** 2


def column() -> Problem:
    """Euler buckling, in N and mm, from UQLab's RBDO manual. The capacity is lognormal: the optimum is exact."""
    return Problem(
        variables={
            "b": Design(150, 350),
            "h": Design(150, 350),
            "k": LogNormal(mean=0.6, cov=0.10),
            "E": LogNormal(mean=1e4, cov=0.05),
            "L": LogNormal(mean=3000, cov=0.01),
        },
        cost=lambda b, h: b * h,
        limit_states={"buckling": LimitState(_column_capacity, lower=1.4622e6, pf=0.05)},
        constraints={"weak_axis": lambda b, h: b - h},
    )


def _plastic_utilization(b: Values, h: Values, P: Values, M: Values, Y: Values) -> Values:
    squash_load = b * h * Y
    return M / (squash_load * h / 4) + (P / squash_load) ** 2


def short_column() -> Problem:
    """A rectangular section under correlated axial load and moment, as in Dakota's examples."""
    return Problem(
        variables={
            "b": Design(5, 15),
            "h": Design(15, 25),
            "P": Normal(mean=500, cov=0.2),
            "M": Normal(mean=2000, cov=0.2),
            "Y": LogNormal(mean=5, cov=0.1),
        },
        cost=lambda b, h: b * h,
        limit_states={"plastic": LimitState(_plastic_utilization, upper=1, beta=2.5)},
        correlation={("P", "M"): 0.5},
    )


def stepped_cantilever(segments: int) -> Problem:
    """A 500 cm beam under an end load in N, with a width and a height for each segment; the cost is its volume.

    Each segment's root stress is a limit state, and its height is at most 20 widths (after Vanderplaats, 1984).
    """
    length, places = 500 / whole("segments", segments, 1), range(1, segments + 1)

    def stress_margin(i: int) -> Model:
        def margin(P: Values, strength: Values, **section: Values) -> Values:
            return strength - 6 * P * length * (segments + 1 - i) / (section[f"b{i}"] * section[f"h{i}"] ** 2)

        return Model(margin, inputs=[f"b{i}", f"h{i}", "P", "strength"])

    return Problem(
        variables={f"b{i}": Normal(mean=Design(0.5, 5), cov=0.02) for i in places}
        | {f"h{i}": Normal(mean=Design(10, 100), cov=0.02) for i in places}
        | {"P": Gumbel(mean=5e4, cov=0.1), "strength": LogNormal(mean=1.4e4, cov=0.05)},
        cost=lambda **sizes: length * sum(sizes[f"b{i}"] * sizes[f"h{i}"] for i in places),
        limit_states={f"stress{i}": LimitState(stress_margin(i), beta=3) for i in places},
        constraints={f"aspect{i}": _aspect(f"b{i}", f"h{i}") for i in places},
    )


def _aspect(width: str, height: str) -> Callable[..., Values]:
    def constraint(**sizes: Values) -> Values:
        return 20 * sizes[width] - sizes[height]

    names = [Parameter(name, Parameter.KEYWORD_ONLY) for name in (width, height)]
    constraint.__signature__ = Signature(names)  # type: ignore[attr-defined]  # so that it is given only these two
    return constraint
