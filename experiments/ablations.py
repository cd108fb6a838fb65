"""The paper's three ablations, then sloped thresholds and active learning on and off."""

from statistics import median

from common import publish, runs

SEEDS = {"sine": 5, "bracket": 5, "roof_truss_3": 5, "side_impact_9987_pubic45": 1}
# Without active learning, each model gets this many Sobol points and no more: the paper's calls, shared evenly.
ONE_SHOT = {"sine": (21, 2), "bracket": (96, 2), "roof_truss_3": (164, 1), "side_impact_9987_pubic45": (256, 1)}


def variants(samples, models):
    one_shot = (f"method.first_samples={samples}", f"method.max_calls={samples * models}")
    return {
        "dual surrogate": ("method=dual_surrogate",),
        "(a) thresholds set separately": ("method=dual_surrogate", "method.joint=false"),
        "(b) no surrogate 1": ("method=dual_surrogate", "method.surrogate=false"),
        "(c) no screening": ("method=dual_surrogate", "method.screening=false"),
        "plain PC-Kriging, as in the paper": ("method=dual_surrogate", "method.rescale=false"),
        "sloped, one shot": one_shot,
        "constant, active learning": ("method.sloped=false",),
        "sloped, active learning": (),
    }


def cell(group):
    gap, calls = median(run.gap for run in group), median(run.result.calls for run in group)
    steps = median(len(run.result.history) for run in group)
    return f"{gap:+.1%} / {max(run.shortfall for run in group):.2f} / {calls:,.0f} / {steps:.0f}"


if __name__ == "__main__":
    columns = {name: variants(*counts) for name, counts in ONE_SHOT.items()}
    rows = [[v, *(cell(runs(name, *columns[name][v], seeds=SEEDS[name])) for name in columns)] for v in variants(0, 0)]
    publish("ablations", ["variant", *columns], rows)
