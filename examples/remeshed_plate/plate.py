"""Size a plate with a hole that Gmsh meshes anew in each call and CalculiX solves, then check it by sampling.

    python examples/remeshed_plate/plate.py    # needs Debian's gmsh and calculix-ccx

Each mesh errs in its own way, so the stress is noisy. The method is not told that.
"""

import sys
from pathlib import Path

import numpy as np
from scipy import stats

import bayes_tsm as tsm

HERE = Path(__file__).parent
ALLOWED = 300  # MPa

solver = tsm.CommandModel(
    [sys.executable, "analyse.py"],
    template=HERE / "plate.geo",
    files=[HERE / "analyse.py"],
    outputs={"stress": ("solver.log", r"peak stress = (\S+)")},
    timeout=120,
)

problem = tsm.Problem(
    variables={
        "width": tsm.Normal(mean=tsm.Design(70, 160), std=2),  # mm
        "thickness": tsm.Design(4, 20),
        "radius": tsm.Normal(mean=20, std=0.8),
        "load": tsm.Normal(mean=100e3, cov=0.08),  # N
    },
    cost=lambda width, thickness: 7.85e-6 * thickness * 300 * width + 0.015 * width,  # kg, and a charge for the room
    limit_states={"stress": tsm.LimitState(solver["stress"], upper=ALLOWED, beta=3)},
)


def peak_stress(**inputs):
    return solver.function(**inputs)["stress"]


def sampled_beta(design, meshes, stress=peak_stress):
    """The stress is proportional to the load, so each sampled geometry gives its own failure probability exactly.

    Most failures are of narrow plates with wide holes, so those are drawn more often, and weighted back.
    """
    shift = np.array([-1.0, 0.7])
    normal = shift + stats.qmc.MultivariateNormalQMC([0, 0], rng=0).random(meshes)
    stresses = [
        stress(width=width, radius=radius, thickness=design["thickness"], load=100e3)
        for width, radius in [design["width"], 20] + [2, 0.8] * normal
    ]
    weights = np.exp(shift @ shift / 2 - normal @ shift)
    return stats.norm.isf((weights * stats.norm.sf((ALLOWED / np.array(stresses) - 1) / 0.08)).mean())


def main(seed=0, meshes=64):
    result = tsm.solve(problem, seed=seed)
    print(result, end="\n\n")
    beta = sampled_beta(result.design, meshes)
    print(f"reported beta {result.beta['stress']:.3f}, sampled on {meshes} new meshes {beta:.3f}")
    return result, beta


if __name__ == "__main__":
    sys.exit(not main()[0].converged)
