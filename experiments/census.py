"""How often is "converged" false on rough models? The default method, told nothing, on generated problems.

    python experiments/census.py [first_seed count]

Seeds below 5000 were used in development. Runs are kept, so several processes can share the work.
"""

import json
import logging
import sys
import time
import warnings
from collections import Counter
from statistics import median

from common import RUNS, publish
from rough_problems import KINDS, generate

import bayes_tsm as tsm

FIRST_SEED, COUNT = 5000, 207
UNSAFE, CHECK_ERROR = 0.05, 0.01  # in beta; the second is twice the error of the true beta
HEADER = ["kind", "converged", "falsely", "worst shortfall", "intervals held", "calls", "s"]


class Purposes(logging.Handler):
    """Counts a run's calls by what they were made for."""

    def __enter__(self):
        self.counts, self.logger = Counter(), logging.getLogger("bayes_tsm.learning.loop")
        self.logger.addHandler(self)
        self.logger.setLevel(logging.DEBUG)
        return self.counts

    def __exit__(self, *error):
        self.logger.removeHandler(self)

    def emit(self, record):
        self.counts.update(record.args)


def run(seed, label="census"):
    path = RUNS / f"{label}-{seed}.json"
    if not path.exists():
        rough, start = generate(seed), time.process_time()
        with warnings.catch_warnings(action="ignore", category=tsm.ReliabilityWarning), Purposes() as purposes:
            result = tsm.solve(rough.problem, seed=seed, progress=False)
        row = {"kind": rough.kind, "status": result.status, "calls": result.calls, "cost": result.cost}
        row |= {"seconds": time.process_time() - start, "finding": result.findings["usage"], "purposes": purposes}
        true, (low, high) = rough.true_beta(result.design), result.beta_interval["usage"]
        row |= {
            "shortfall": result.target_beta["usage"] - true,
            "held": low - CHECK_ERROR <= true <= high + CHECK_ERROR,
        }
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(row))
        print(label, seed, path.read_text(), file=sys.stderr, flush=True)
    return json.loads(path.read_text())


def summary(name, rows):
    done = [row for row in rows if row["status"] == "converged"]
    return [
        name,
        f"{len(done)}/{len(rows)}",
        sum(row["shortfall"] > UNSAFE for row in done),
        f"{max(row['shortfall'] for row in done):.3f}" if done else "",
        f"{sum(row['held'] for row in rows)}/{len(rows)}",
        f"{median(row['calls'] for row in rows):.0f}",
        f"{median(row['seconds'] for row in rows):.0f}",
    ]


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:] or (FIRST_SEED, COUNT))
    rows = [run(seed) for seed in range(first, first + count)]
    groups = {kind: [row for row in rows if row["kind"] == kind] for kind in KINDS} | {"all": rows}
    publish("census", HEADER, [summary(name, group) for name, group in groups.items() if group])
