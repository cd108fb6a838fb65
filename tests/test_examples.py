import runpy
import shutil
from pathlib import Path

import pytest
from scipy import stats

import bayes_tsm as tsm

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX is not installed (Debian: apt-get install calculix-ccx)")
def test_the_calculix_beam_solves_in_few_runs_and_an_independent_analysis_agrees():
    result, checks = runpy.run_path(str(EXAMPLES / "calculix" / "beam.py"))["main"]()
    assert result.converged
    assert result.calls <= 100
    for name, check in checks.items():
        assert check.beta == pytest.approx(result.beta[name], abs=0.03)
    load = stats.gumbel_r(2730, 467.8).isf(stats.norm.sf(3))
    assert result.design["root"] == pytest.approx((6 * load * 600 / (20 * 280)) ** 0.5, rel=0.05)  # beam theory


def test_a_file_of_test_results_becomes_a_design():
    problem = runpy.run_path(str(EXAMPLES / "coupons.py"))["problem"]
    result = tsm.solve(problem)
    assert tsm.assess(problem, result.design)["rupture"].beta == pytest.approx(3, abs=0.04)
