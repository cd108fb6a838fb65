"""The closed forms are those of the models. No part of the package is used to show that."""

import numpy as np
import pytest
from scipy import stats

from tests.combined.checks import fails
from tests.combined.features import AXES, TARGET, Case, tail
from tests.combined.simulator import bounds_of, crashed, draws, main_output, models_of, response
from tests.combined.truth import optimum, true_betas, true_cost

SAMPLES = 100_000
ALONE = [Case(name) for axis in ("variable", "design", "response", "bound", "states", "call") for name in AXES[axis]]
TOGETHER = [
    Case("designed mean", "strong noise", "two-sided", array, states, outputs, "fail")
    for array, states in [("node and step", "Parallel"), ("many small entries", "binding and slack")]
    for outputs in AXES["named"]
]


@pytest.mark.parametrize("case", {str(case) or "plain": case for case in ALONE + TOGETHER}.values(), ids=str)
def test_the_true_beta_is_that_of_a_sample_of_the_model(case):
    """Each count lies outside its interval with a chance of one in a million."""
    design = optimum(case, TARGET)
    x, failed = draws(case, design, np.random.default_rng(0), SAMPLES), {}
    for outputs in models_of(case):
        for name in outputs:
            bounds = bounds_of(case) if name == main_output(case) else {}
            failed[name] = fails(response(case, name, x), **bounds) | crashed(case, outputs, x)
    if case.states.system:
        failed = {"g": case.states.join(*(member.astype(int) for member in failed.values()))}
    for name, beta in true_betas(case, design).items():
        least, most = stats.binom(SAMPLES, tail(beta)).interval(1 - 1e-6)
        assert least <= failed[name].sum() <= most, name


@pytest.mark.parametrize(
    ("feature", "cost"),
    [("no constraint", 18), ("cheap constraint", 18.18), ("equality", 18.18), ("Choice", 18.08), ("Catalogue", 18.18)],
)
def test_the_optimum_is_the_one_found_by_hand(feature, cost):
    """a + b = 4, with a = 2 if it is free, 1.7 under the constraint, 1.8 from the list and 2.3 from the catalogue."""
    assert true_cost(Case(feature), optimum(Case(feature), TARGET)) == pytest.approx(cost, rel=0.003)
