"""`Certify` at the benchmarks' optima, with its own surrogate and with one that is biased on purpose."""

import sys
import warnings
from dataclasses import dataclass
from statistics import median

from common import holds, problem_named, publish, run

import bayes_tsm as tsm

PROBLEMS = ("sine", "quartic", "axle", "bracket", "roof_truss_3", "side_impact_9987")
SEEDS = 2


@dataclass(frozen=True)
class Flattering:
    """Overstates each margin by a tenth of the margins' scatter, and does not know it."""

    def __call__(self, x, y, bounds):
        return tsm.surrogates.AveragedKriging(x, y + y.std() / 10, bounds)


def cell(name, method, seeds):
    solved, found = run(name), []
    for seed in range(1, seeds + 1):
        with warnings.catch_warnings(action="ignore", category=tsm.ReliabilityWarning):
            estimates = tsm.assess(problem_named(name), solved.result.design, method, seed=seed, progress=False)
        near = [n for n, beta in solved.true_beta.items() if beta < solved.result.target_beta[n] + 0.5]
        # Limit states on one model share its calls.
        calls = max if name.startswith("side") else sum
        found.append((calls(e.calls for e in estimates.values()), [(estimates[n], solved.true_beta[n]) for n in near]))
    pairs = [pair for _, own in found for pair in own]
    widest = max(max(abs(end - e.beta) for end in e.beta_interval) for e, _ in pairs)
    held = sum(holds(e.beta_interval, truth) for e, truth in pairs)
    return [f"{median(calls for calls, _ in found):.0f}", f"{widest:.3f}", f"{held}/{len(pairs)}"]


if __name__ == "__main__":
    methods = tsm.Certify(), tsm.Certify(surrogate=Flattering())
    rows = [[name, *(text for m in methods for text in cell(name, m, SEEDS))] for name in sys.argv[1:] or PROBLEMS]
    columns = ["calls", "widest half-interval", "intervals held"]
    publish("certification", ["problem", *columns, f"biased: {columns[0]}", *columns[1:]], rows)
