"""How often is "converged" false under a real mesh's errors? The plate of the examples, whose true beta needs a table.

    python experiments/remeshed_plate.py [first_seed count]    # the first run needs Gmsh and CalculiX

The stress is proportional to load over thickness, so 1,440 meshes tabulate it in width and radius. The model is the
handbook formula times its ratio to the nearest mesh; beyond the table, that ratio is mirrored. Seeds below 200 were
used in development.
"""

import runpy
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from census import CHECK_ERROR, HEADER, summary
from common import OUTPUT, publish

import bayes_tsm as tsm

FIRST_SEED, COUNT = 200, 60
EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "remeshed_plate" / "plate.py"))
WIDTHS, RADII = 96 + 0.5 * np.arange(48), 17.5 + 0.2 * np.arange(30)  # mm; a mesh keeps its error over several steps


def handbook(width, thickness, radius, load):
    """Heywood's stress concentration on the net section."""
    return load / thickness / (width - 2 * radius) * (2 + (1 - 2 * radius / width) ** 3)


def ratios():
    if not (path := OUTPUT / "plate_meshes.npy").exists():
        cases = [{"width": w, "thickness": 10, "radius": r, "load": 1e5} for w in WIDTHS for r in RADII]
        table = [EXAMPLE["solver"].function(**case)["stress"] / handbook(**case) for case in cases]
        OUTPUT.mkdir(parents=True, exist_ok=True)
        np.save(path, np.reshape(table, (len(WIDTHS), len(RADII))))
    return np.load(path)


def nearest(values, grid):
    places = np.round((values - grid[0]) / (grid[1] - grid[0])).astype(int) % (2 * len(grid))
    return np.minimum(places, 2 * len(grid) - 1 - places)


def run(table, seed):
    def stress(width, thickness, radius, load):
        return table[nearest(width, WIDTHS), nearest(radius, RADII)] * handbook(width, thickness, radius, load)

    real, start = EXAMPLE["problem"], time.process_time()
    problem = tsm.Problem(
        real.variables, real.cost, {"stress": tsm.LimitState(stress, upper=EXAMPLE["ALLOWED"], beta=3)}
    )
    result = tsm.solve(problem, seed=seed, progress=False)
    row = {"status": result.status, "calls": result.calls, "seconds": time.process_time() - start}
    true, (low, high) = EXAMPLE["sampled_beta"](result.design, 2**14, stress), result.beta_interval["stress"]
    return row | {"shortfall": 3 - true, "held": low - CHECK_ERROR <= true <= high + CHECK_ERROR}


if __name__ == "__main__":
    warnings.simplefilter("ignore", tsm.ReliabilityWarning)
    (first, count), table = map(int, sys.argv[1:] or (FIRST_SEED, COUNT)), ratios()
    publish(
        "remeshed_plate",
        HEADER,
        [summary("remeshed plate", [run(table, seed) for seed in range(first, first + count)])],
    )
