"""Random redundant trusses under a load that reverses, with their members stated in four ways.

python experiments/trusses.py [first_seed count]    # seeds below 2000 were used in development
"""

import sys
import warnings
from statistics import median

import numpy as np
from common import holds, publish, true_betas

import bayes_tsm as tsm

FORMS = ("an array", "an array, sections from a list", "a limit state each", "the largest alone")
TARGET, FALSE_BELOW = 3.0, 0.05
FIRST_SEED, COUNT = 2000, 32


def truss(seed):
    """Three or four bars hold one node. Each can yield or buckle, and which of them does depends on the wind's side."""
    generator, form = np.random.default_rng(seed), FORMS[seed % len(FORMS)]
    count = int(generator.integers(3, 5))
    angles = np.sort(generator.uniform(0.3, 2.8, count) + np.linspace(-0.25, 0.25, count))
    axes, lengths = np.stack([np.cos(angles), np.sin(angles)], -1), generator.uniform(800, 1600, count)
    buckling, names = np.pi**2 * 2.1e5 * generator.uniform(0.05, 0.3) / lengths**2, [f"A{i}" for i in range(count)]

    def usage(weight, wind, strength, **areas):
        area = np.stack([areas[name] for name in names], -1)
        moves = np.linalg.solve(axes.T * (area / lengths)[:, None] @ axes, np.stack([wind, weight], -1)[..., None])
        stress = (axes @ moves)[..., 0] / lengths
        return np.concatenate([abs(stress) / strength[:, None], -stress / (buckling * area)], -1)

    section = tsm.Choice(np.geomspace(60, 1500, 20).round()) if form == FORMS[1] else tsm.Design(60, 1500)
    variables = dict.fromkeys(names, section) | {
        "weight": tsm.Gumbel(mean=generator.choice([6e4, 9e4]), cov=0.15),
        "wind": tsm.Normal(mean=generator.uniform(-2e4, 2e4), std=1.5e4),
        "strength": tsm.LogNormal(mean=300, cov=0.06),
    }
    if form == FORMS[2]:
        model = tsm.Model(lambda **x: {f"g{i}": own for i, own in enumerate(usage(**x).T)})
        responses = {f"g{i}": model[f"g{i}"] for i in range(2 * count)}
    else:
        responses = {"g": (lambda **x: usage(**x).max(-1)) if form == FORMS[3] else usage}
    states = {name: tsm.LimitState(response, upper=1, beta=TARGET) for name, response in responses.items()}
    return tsm.Problem(
        variables, lambda **areas: 7.85e-6 * sum(map(np.multiply, map(areas.get, names), lengths)), states
    )


def run(seed):
    result = tsm.solve(problem := truss(seed), seed=seed)
    true = true_betas(problem, result.design)
    name = min(true, key=true.get)
    low, high = result.beta_interval[name]
    print(seed, result.status, result.calls, name, f"{true[name]:.3f} [{low:.3f}, {high:.3f}]", file=sys.stderr)
    return result.status == "converged", result.calls, TARGET - true[name], holds((low, high), true[name])


def row(form, runs):
    done = [own for own in runs if own[0]]
    shortfalls = [shortfall for _, _, shortfall, _ in done]
    return [
        form,
        f"{len(done)}/{len(runs)}",
        f"{median(calls for _, calls, _, _ in runs):.0f}",
        sum(shortfall > FALSE_BELOW for shortfall in shortfalls),
        f"{max(shortfalls, default=np.nan):.3f}",
        f"{sum(held for *_, held in done)}/{len(done)}",
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", tsm.ReliabilityWarning)
    first, count = map(int, sys.argv[1:] or (FIRST_SEED, COUNT))
    runs = {seed: run(seed) for seed in range(first, first + count)}
    rows = [row(form, [own for seed, own in runs.items() if FORMS[seed % len(FORMS)] == form]) for form in FORMS]
    publish("trusses", ["members as", "converged", "median calls", "false", "worst shortfall", "intervals held"], rows)
