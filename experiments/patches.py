"""How often `Certify`'s interval holds where the model departs from a plane in a small patch, which calls can miss."""

import sys
import warnings
from statistics import median

import numpy as np
from common import publish
from scipy import stats

import bayes_tsm as tsm

SEEDS = 20
BETA = 3.0
# The share of the contour that lies nearer, and by how much in beta. The search region ends at 0.78.
BANDS = ((0.13, 0.6), (0.05, 0.4), (0.02, 0.75), (0.01, 1.0), (0.01, 1.5))
POCKET = 0.2  # the failure probability that a pocket adds, as a share of the plane's
INPUTS = {name: tsm.Normal(mean=0, std=1) for name in "abcd"}


def band(share, depth, generator):
    """At a random place along the contour."""
    start = generator.uniform(0, 1 - share)
    low, high = stats.norm.ppf([start, start + share])
    pf = (1 - share) * stats.norm.sf(BETA) + share * stats.norm.sf(BETA - depth)
    return lambda a, b, c, d: BETA - a - depth * ((low < b) & (b < high)), pf


def pocket(generator):
    """A thin sheet that fails, at a random depth before the contour."""
    low = BETA - generator.uniform(0.2, 0.75)
    high = stats.norm.isf(stats.norm.sf(low) - POCKET * stats.norm.sf(BETA))
    return lambda a, b, c, d: np.where((low < a) & (a < high), -1, BETA - a), (1 + POCKET) * stats.norm.sf(BETA)


def row(title, make, seeds):
    found = []
    for seed in range(seeds):
        margin, pf = make(np.random.default_rng(seed))
        with warnings.catch_warnings(action="ignore", category=tsm.ReliabilityWarning):
            problem = tsm.Problem(INPUTS, None, {"g": tsm.LimitState(margin)})
            found.append(tsm.assess(problem, {}, tsm.Certify(), seed=seed, progress=False)["g"])
    true = stats.norm.isf(pf)
    held = sum(estimate.beta_interval[0] <= true <= estimate.beta_interval[1] for estimate in found)
    worst = max(0, *(estimate.beta_interval[0] - true for estimate in found))
    converged, calls = sum(estimate.converged for estimate in found), median(estimate.calls for estimate in found)
    return [title, f"{true:.3f}", f"{held}/{seeds}", f"{worst:.3f}", f"{converged}/{seeds}", f"{calls:.0f}"]


if __name__ == "__main__":
    seeds = int(sys.argv[1]) if sys.argv[1:] else SEEDS
    rows = [
        row(f"{share:.0%} of the contour, {depth:g} nearer", lambda g, both=(share, depth): band(*both, g), seeds)
        for share, depth in BANDS
    ]
    rows.append(row("a pocket before the contour", pocket, seeds))
    publish("patches", ["patch", "true beta", "intervals held", "worst miss", "converged", "median calls"], rows)
