"""Over many data sets, does a design from ten strength tests fail as often as its target says?"""

import warnings

import numpy as np
from common import publish
from scipy import stats

import bayes_tsm as tsm

DATA_SETS, TESTS, TARGET = 80, 10, 2.0
TRUTH = stats.weibull_min(12, scale=400)


def achieved(strength):
    """The true failure probability of the largest stress that meets the target for this model of the strength."""
    state = tsm.LimitState(lambda strength, stress: strength - stress, beta=TARGET)
    problem = tsm.Problem({"strength": strength, "stress": tsm.Design(50, 450)}, lambda stress: -stress, {"g": state})
    return TRUTH.cdf(tsm.solve(problem, tsm.PMA()).design["stress"])  # with one random input, FORM is exact


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "NUTS mixed poorly")  # short chains are enough to place the quadrature
    outcomes = {"posterior predictive": [], "maximum likelihood, plugged in": []}
    for seed, data in enumerate(TRUTH.rvs((DATA_SETS, TESTS), random_state=0)):
        fitted = stats.weibull_min(*stats.weibull_min.fit(data, floc=0))
        variables = tsm.infer(tsm.Weibull, data, draws=10, seed=seed), tsm.Weibull(mean=fitted.mean(), std=fitted.std())
        for results, variable in zip(outcomes.values(), variables, strict=True):
            results.append(achieved(variable))
    rows = [
        [name, f"{stats.norm.sf(TARGET):.4f}", f"{np.mean(pf):.4f}", f"{stats.sem(pf):.4f}"]
        for name, pf in outcomes.items()
    ]
    publish("few_data", ["strength from", "target pf", "mean true pf", "standard error"], rows)
