"""From a file of tensile tests to the area of a tie. The figures in coupons.csv are made up for this example."""

from pathlib import Path

import bayes_tsm as tsm

tests = Path(__file__).with_name("coupons.csv")
strength = tsm.infer(tsm.LogNormal, tests, column="strength", censored="run-out")

problem = tsm.Problem(
    variables={"area": tsm.Design(100, 1000), "strength": strength, "load": tsm.Gumbel(mean=80e3, cov=0.1)},
    cost=lambda area: area,
    limit_states={"rupture": tsm.LimitState(lambda area, strength, load: strength - load / area, beta=3.0)},
)

if __name__ == "__main__":
    print(strength, tsm.solve(problem), sep="\n\n")
