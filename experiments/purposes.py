"""Where do the default method's calls go? Mean counts by purpose, on the six benchmarks and in the census.

python experiments/purposes.py
"""

from collections import Counter

import census
from common import publish
from speed import TIMED

import bayes_tsm as tsm

SEEDS = 3
GROUPS = {
    "first design": ["first design"],
    "rivals": ["rival"],
    "intervals": ["interval"],
    "probes and checks": ["far side", "other sides", "reversals", "switches", "weak spots", "all round", "check"],
    "audit": ["audit"],
}


def on_benchmark(name):
    with census.Purposes() as counts:
        for seed in range(SEEDS):
            tsm.solve(tsm.benchmarks.load(name), seed=seed, progress=False)
    return counts


def row(name, counts, runs):
    means = [sum(counts[purpose] for purpose in purposes) / runs for purposes in GROUPS.values()]
    return [name, *(f"{mean:.0f}" for mean in (*means, counts.total() / runs))]


if __name__ == "__main__":
    found = {name: on_benchmark(name) for name in TIMED}
    rows = [row(name, counts, SEEDS) for name, counts in (found | {"the six": sum(found.values(), Counter())}).items()]
    runs = [census.run(census.FIRST_SEED + step) for step in range(census.COUNT)]
    rows.append(row("a run of the census", sum((Counter(run["purposes"]) for run in runs), Counter()), len(runs)))
    publish("purposes", ["problem", *GROUPS, "all"], rows)
