"""Do the 95% intervals hold the true beta: on further problems, and with each surrogate?"""

from common import SUMMARY, coverage, publish, runs, summary
from further_problems import PROBLEMS

SEEDS = 3


def further_problems():
    groups = {name: runs(name, seeds=2) for name in PROBLEMS}
    sizes = {name: f"{len(group[0].result.design)} / {len(group[0].result.beta)}" for name, group in groups.items()}
    rows = [[name, sizes[name], *summary(group)[:-1], coverage(group)] for name, group in groups.items()]
    return ["problem", "design variables / limit states", *SUMMARY[:-1], "intervals held"], rows


def surrogates():
    rows = []
    for surrogate in ("averaged", "fully_bayesian", "pc_kriging"):
        overrides = (f"surrogate={surrogate}", "method.max_calls=60")
        group = [
            run for name in ("axle", "roof_truss_3", "short_column") for run in runs(name, *overrides, seeds=SEEDS)
        ]
        rows.append([surrogate, *summary(group), coverage(group)])
    return ["surrogate", *SUMMARY, "intervals held"], rows


if __name__ == "__main__":
    for table in (further_problems, surrogates):
        publish(table.__name__, *table())
