"""Error in beta and in cost against calls, for each criterion and for plain Sobol points."""

from statistics import median

import numpy as np
from common import OUTPUT, problem_named, publish, runs, true_betas
from matplotlib.figure import Figure

import bayes_tsm as tsm

SEEDS = 5
CRITERIA = ("variance_reduction", "u", "expected_feasibility", "straddle")
CALLS = {"axle": (12, 16, 20, 24, 32, 48), "roof_truss_3": (12, 16, 20, 24, 32, 48)}  # each has one model


def errors(run, design, cost):
    betas = true_betas(problem_named(run.problem), design, tsm.ImportanceSampling(samples=50_000))
    best = tsm.benchmarks.OPTIMAL_COST[run.problem]
    return abs(min(beta - run.result.target_beta[name] for name, beta in betas.items())), abs(cost / best - 1)


def curve(run):
    """The errors of the design that the run held after each number of calls, or of its result once it had ended."""
    steps = [*run.result.history, run.result]
    held = [[step for step in steps if step.calls <= calls][-1] for calls in CALLS[run.problem]]
    return [errors(run, step.design, step.cost) for step in held]


def sobol_curves(name):
    """The same surrogate with no point chosen. Its last step comes before it backs away from the target."""
    groups = [runs(name, f"method.first_samples={n}", f"method.max_calls={n}", seeds=SEEDS) for n in CALLS[name]]
    return [
        [errors(run, run.result.history[0].design, run.result.history[0].cost) for run in seed]
        for seed in zip(*groups, strict=True)
    ]


if __name__ == "__main__":
    figure, rows = Figure(figsize=(8.5, 6), layout="constrained"), []
    for name, panels in zip(CALLS, figure.subplots(2, len(CALLS), sharex="col").T, strict=True):
        groups = {
            c: runs(name, f"acquisition={c}", f"method.max_calls={CALLS[name][-1]}", seeds=SEEDS) for c in CRITERIA
        }
        curves = {c: [curve(run) for run in group] for c, group in groups.items()} | {"plain Sobol": sobol_curves(name)}
        for criterion, values in curves.items():
            low, middle, high = np.percentile(np.clip(values, [1e-3, 1e-5], 10), [0, 50, 100], axis=0)
            for column, panel in enumerate(panels):
                (line,) = panel.semilogy(CALLS[name], middle[:, column], ".-", label=criterion)
                panel.fill_between(CALLS[name], low[:, column], high[:, column], color=line.get_color(), alpha=0.12)
            group, at = groups.get(criterion, []), CALLS[name].index(24)
            ended = (
                [f"{sum(r.result.converged for r in group)}/{SEEDS}", median(r.result.calls for r in group)]
                if group
                else ["", ""]
            )
            rows.append([name, criterion, *ended, f"{middle[at, 0]:.3f}", f"{middle[at, 1]:.2%}"])
        panels[0].set(title=name, ylabel="|true beta - target|")
        panels[1].set(xlabel="model calls", ylabel="relative error in cost")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    publish("acquisition", ["problem", "criterion", "converged", "calls", "error in beta at 24 calls", "in cost"], rows)
    figure.savefig(OUTPUT / "acquisition.png", dpi=100)
