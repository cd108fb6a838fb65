"""Problems beyond the shipped benchmarks: more variables and limit states, extreme scatter, awkward responses.

The first group follows formulations that are common in the design literature; the second is made up to hurt.
"""

import numpy as np

import bayes_tsm as tsm
from bayes_tsm import Design, Gumbel, LimitState, LogNormal, Normal, Uniform, Weibull


def _one_model(function, names, beta):
    model = tsm.Model(function)
    return {name: LimitState(model[name], beta=beta) for name in names}


def three_constraints(std=0.6):
    return tsm.Problem(
        {name: Normal(mean=Design(0.5, 10), std=std) for name in ("x1", "x2")},
        lambda x1, x2: x1 + x2,
        {
            "g1": LimitState(lambda x1, x2: x1**2 * x2 / 20 - 1, beta=2),
            "g2": LimitState(lambda x1, x2: (x1 + x2 - 5) ** 2 / 30 + (x1 - x2 - 12) ** 2 / 120 - 1, beta=2),
            "g3": LimitState(lambda x1, x2: 75 - x1**2 - 8 * x2, beta=2),
        },
    )


def hock_schittkowski_113():
    def cost(x1, x2, x3, x4, x5, x6, x7, x8, x9, x10):
        first = x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + (x3 - 10) ** 2 + 4 * (x4 - 5) ** 2 + (x5 - 3) ** 2
        return first + 2 * (x6 - 1) ** 2 + 5 * x7**2 + 7 * (x8 - 11) ** 2 + 2 * (x9 - 10) ** 2 + (x10 - 7) ** 2 + 45

    def margins(x1, x2, x3, x4, x5, x6, x7, x8, x9, x10):
        return {
            "g1": 105 - 4 * x1 - 5 * x2 + 3 * x7 - 9 * x8,
            "g2": -10 * x1 + 8 * x2 + 17 * x7 - 2 * x8,
            "g3": 12 + 8 * x1 - 2 * x2 - 5 * x9 + 2 * x10,
            "g4": 120 - 3 * (x1 - 2) ** 2 - 4 * (x2 - 3) ** 2 - 2 * x3**2 + 7 * x4,
            "g5": 40 - 5 * x1**2 - 8 * x2 - (x3 - 6) ** 2 + 2 * x4,
            "g6": 30 - 0.5 * (x1 - 8) ** 2 - 2 * (x2 - 4) ** 2 - 3 * x5**2 + x6,
            "g7": -(x1**2) - 2 * (x2 - 2) ** 2 + 2 * x1 * x2 - 14 * x5 + 6 * x6,
            "g8": 3 * x1 - 6 * x2 - 12 * (x9 - 8) ** 2 + 7 * x10,
        }

    variables = {f"x{i}": Normal(mean=Design(0, 10), std=0.02) for i in range(1, 11)}
    return tsm.Problem(variables, cost, _one_model(margins, [f"g{i}" for i in range(1, 9)], 3))


def speed_reducer():
    def mass(b, m, z, l1, l2, d1, d2):
        gears = 0.7854 * b * m**2 * (3.3333 * z**2 + 14.9334 * z - 43.0934) - 1.508 * b * (d1**2 + d2**2)
        return gears + 7.477 * (d1**3 + d2**3) + 0.7854 * (l1 * d1**2 + l2 * d2**2)

    def margins(b, m, z, l1, l2, d1, d2):
        usage = [
            27 / (b * m**2 * z),
            397.5 / (b * m**2 * z**2),
            1.93 * l1**3 / (m * z * d1**4),
            1.93 * l2**3 / (m * z * d2**4),
            np.sqrt((745 * l1 / (m * z)) ** 2 + 16.9e6) / (110 * d1**3),
            np.sqrt((745 * l2 / (m * z)) ** 2 + 157.5e6) / (85 * d2**3),
            m * z / 40,
            5 * m / b,
            b / (12 * m),
            (1.5 * d1 + 1.9) / l1,
            (1.1 * d2 + 1.9) / l2,
        ]
        return {f"g{i}": 1 - value for i, value in enumerate(usage, 1)}

    ranges = {"b": (2.6, 3.6), "m": (0.7, 0.8), "z": (17, 28), "l1": (7.3, 8.3), "l2": (7.3, 8.3)}
    ranges |= {"d1": (2.9, 3.9), "d2": (5.0, 5.5)}
    variables = {name: Normal(mean=Design(*bounds), std=0.005) for name, bounds in ranges.items()}
    return tsm.Problem(variables, mass, _one_model(margins, [f"g{i}" for i in range(1, 12)], 3))


def welded_beam():
    load, length, young, shear = 2.6688e4, 355.6, 2.0685e5, 8.274e4

    def margins(h, l, t, b):
        direct, radius = load / (2**0.5 * h * l), np.hypot(l, h + t) / 2
        twist = load * (length + l / 2) * radius / (2**0.5 * h * l * (l**2 / 12 + (h + t) ** 2 / 4))
        buckling = 4.013 * t * b**3 * (young * shear) ** 0.5 / (6 * length**2)
        return {
            "shear": 1 - np.sqrt(direct**2 + direct * twist * l / radius + twist**2) / 93.77,
            "bending": 1 - 6 * load * length / (t**2 * b) / 206.85,
            "weld": 1 - h / b,
            "deflection": 1 - 4 * load * length**3 / (young * t**3 * b) / 6.35,
            "buckling": buckling * (1 - t / (4 * length) * (young / shear) ** 0.5) / load - 1,
        }

    return tsm.Problem(
        {
            "h": Normal(mean=Design(3.175, 50.8), std=0.1693),
            "l": Normal(mean=Design(10, 254), std=0.1693),
            "t": Normal(mean=Design(10, 254), std=0.0107),
            "b": Normal(mean=Design(2, 50.8), std=0.0107),
        },
        lambda h, l, t, b: 6.74135e-5 * h**2 * l + 2.93585e-6 * t * b * (length + l),
        _one_model(margins, ["shear", "bending", "weld", "deflection", "buckling"], 3),
    )


def cantilever():
    def displacement(w, t, X, Y, E):
        return 4e6 / (E * w * t) * np.hypot(Y / t**2, X / w**2)

    return tsm.Problem(
        {"w": Design(1, 5), "t": Design(1, 5), "X": Normal(mean=500, std=100), "Y": Normal(mean=1000, std=100)}
        | {"R": Normal(mean=4e4, std=2e3), "E": Normal(mean=2.9e7, std=1.45e6)},
        lambda w, t: w * t,
        {
            "stress": LimitState(lambda w, t, X, Y, R: R - 600 * (Y / t + X / w) / (w * t), beta=3),
            "displacement": LimitState(displacement, upper=2.2535, beta=3),
        },
    )


def spring():
    def margins(d, D, N):
        return {
            "deflection": D**3 * N / (71785 * d**4) - 1,
            "shear": 1 - (4 * D**2 - d * D) / (12566 * (D * d**3 - d**4)) - 1 / (5108 * d**2),
            "surge": 140.45 * d / (D**2 * N) - 1,
            "diameter": 1.5 - D - d,
        }

    ranges = {"d": (0.05, 0.2), "D": (0.25, 1.3), "N": (2, 15)}
    return tsm.Problem(
        {name: Normal(mean=Design(*bounds), cov=0.01) for name, bounds in ranges.items()},
        lambda d, D, N: (N + 2) * D * d**2,
        _one_model(margins, ["deflection", "shear", "surge", "diameter"], 3),
    )


def steel_column():
    def margin(B, D, H, Fs, P1, P2, P3, F0, E):
        load, euler = P1 + P2 + P3, np.pi**2 * E * B * D * H**2 / (2 * 7500**2)
        return Fs - load * (1 / (2 * B * D) + F0 / (B * D * H) * euler / np.maximum(euler - load, 0.05 * euler))

    return tsm.Problem(
        {
            "B": LogNormal(mean=Design(200, 400), std=3),
            "D": LogNormal(mean=Design(10, 30), std=2),
            "H": LogNormal(mean=Design(100, 500), std=5),
            "Fs": LogNormal(mean=400, std=35),
            "P1": Normal(mean=5e5, std=5e4),
            "P2": Gumbel(mean=6e5, std=9e4),
            "P3": Gumbel(mean=6e5, std=9e4),
            "F0": Normal(mean=30, std=10),
            "E": Weibull(mean=2.1e5, std=4200),
        },
        lambda B, D, H: B * D + 5 * H,
        {"stress": LimitState(margin, beta=3)},
    )


def ten_bar_truss():
    nodes = 360.0 * np.array([[2, 1], [2, 0], [1, 1], [1, 0], [0, 1], [0, 0]])
    bars = [(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)]
    lengths = np.array([np.linalg.norm(nodes[b] - nodes[a]) for a, b in bars])
    elongation = np.zeros((10, 6, 2))
    for bar, (a, b) in enumerate(bars):
        elongation[bar, [a, b]] = np.outer([-1, 1], nodes[b] - nodes[a]) / lengths[bar]
    elongation = elongation.reshape(10, 12)[:, :8]
    areas = [f"A{i}" for i in range(10)]

    def tip_deflection(P, E, **values):
        stiffness = np.stack([values[name] for name in areas], -1) / lengths
        matrix = np.einsum("bi,nb,bj->nij", elongation, stiffness, elongation)
        return np.linalg.solve(matrix, np.eye(8)[3] + np.eye(8)[7])[:, 3] * P / E

    return tsm.Problem(
        {name: LogNormal(mean=Design(2, 40), cov=0.05) for name in areas}
        | {"P": Gumbel(mean=1e5, cov=0.05), "E": LogNormal(mean=1e7, cov=0.05)},
        lambda **values: 0.1 * sum(length * values[name] for name, length in zip(areas, lengths, strict=True)),
        {"deflection": LimitState(tip_deflection, upper=2.5, beta=3)},
    )


def concave():
    return tsm.Problem(
        {name: Normal(mean=Design(0, 10), std=0.8) for name in ("x1", "x2")},
        lambda x1, x2: 20 - x1 - x2,
        {"g": LimitState(lambda x1, x2: 10 - np.exp(x1 - 7) - x2, beta=3)},
    )


def beta_six():
    return tsm.Problem(
        {"a": Design(1, 30), "b": Design(1, 30), "R": LogNormal(mean=1, cov=0.1)}
        | {"G": Normal(mean=10, cov=0.1), "Q": Gumbel(mean=5, cov=0.3)},
        lambda a, b: 2 * a + b,
        {"g": LimitState(lambda a, b, R, G, Q: R * (a * b + np.sqrt(a)) - G - Q, beta=6)},
    )


def fatigue():
    """A life that spans eight orders of magnitude, with large scatter."""
    return tsm.Problem(
        {"w": Design(5, 80), "t": Normal(mean=Design(2, 20), cov=0.03), "C": LogNormal(mean=1e15, cov=0.8)}
        | {"F": Weibull(mean=2e4, cov=0.3)},
        lambda w, t: w * t + 4 * t**2,
        {"life": LimitState(lambda w, t, C, F: C / (F / (w * t) * (1 + 3 / t)) ** 4, lower=2e6, beta=3.5)},
    )


def two_sided():
    return tsm.Problem(
        {"gap": Normal(mean=Design(0, 2), std=0.05), "grade": Design(0.2, 2), "e": Normal(mean=0, std=0.1)}
        | {"T": Uniform(mean=0, std=0.4)},
        lambda gap, grade: 1 / grade + 0.5 * gap,
        {"fit": LimitState(lambda gap, grade, e, T: gap + grade * e + 0.1 * np.sin(T), lower=0.6, upper=1.3, beta=3)},
    )


def two_directions():
    """One response that hides two mechanisms behind a maximum."""
    return tsm.Problem(
        {"a": Design(1, 10), "b": Design(1, 10), "p": Normal(mean=2, std=0.5), "q": Normal(mean=0, std=1)},
        lambda a, b: a + 2 * b,
        {"g": LimitState(lambda a, b, p, q: np.maximum(p**2 / (a * np.sqrt(b)), (1 - q) / b), upper=1, beta=3)},
    )


def four_branches():
    """Four mechanisms behind a minimum, in four directions."""

    def margin(k, x, y):
        return np.minimum(k + 0.1 * (x - y) ** 2 - np.abs(x + y) / np.sqrt(2), (k + 0.4) * np.sqrt(2) - np.abs(x - y))

    variables = {"k": Design(1, 6), "x": Normal(mean=0, std=1), "y": Normal(mean=0, std=1)}
    return tsm.Problem(variables, lambda k: k, {"g": LimitState(margin, beta=3)})


def rounded():
    """A solver that prints four digits."""

    def stress(w, t, P, L):
        return np.array([float(f"{value:.4g}") for value in 6 * P * L / (w * t**2) + 2 * P / (w * t)])

    return tsm.Problem(
        {"w": Normal(mean=Design(10, 50), std=0.3), "t": Normal(mean=Design(20, 100), std=0.3)}
        | {"P": Gumbel(mean=5e3, cov=0.15), "L": Normal(mean=500, std=10)},
        lambda w, t: w * t + 0.3 * t**2,
        {"stress": LimitState(stress, upper=250, beta=3)},
    )


PROBLEMS = {
    problem.__name__: problem
    for problem in (
        *(three_constraints, hock_schittkowski_113, speed_reducer, welded_beam, cantilever, spring, steel_column),
        *(ten_bar_truss, concave, beta_six, fatigue, two_sided, two_directions, four_branches, rounded),
    )
}
