import numpy as np
import pandas as pd
import pytest

import bayes_tsm as tsm
from bayes_tsm.evaluation.earlier import read_runs
from bayes_tsm.evaluation.margins import ProblemMargins
from bayes_tsm.problem.problem import compiled

RUNS = {"area": [200, 400, 800, 500], "load": [70e3, 130e3, 60e3, 101e3], "stress": [350, 325, 75, 202]}


def bar(on_failure="stop", least_area=100):
    variables = {"area": tsm.Design(least_area, 900), "load": tsm.Gumbel(mean=80e3, cov=0.15)}
    model = tsm.Model(lambda area, load: np.where(area < 170, np.nan, load / area), on_failure=on_failure)
    return tsm.Problem(variables, lambda area: area, {"stress": tsm.LimitState(model, upper=300, beta=3)})


def read(source, **more):
    (runs,) = read_runs(source, ProblemMargins(compiled(bar(**more))).models).values()
    return np.column_stack([runs.points, [outputs["stress"] if outputs else np.nan for outputs in runs.outputs]])


@pytest.mark.parametrize("word", ["NaN", "-nan(ind)", "", "#N/A", "#DIV/0!", "*****", "failed", "inf"])
@pytest.mark.parametrize(("policy", "failed"), [("stop", 0), ("retry", 0), ("skip", 1), ("fail", 1)])
def test_a_failed_run_is_a_failed_call_only_where_the_policy_has_those(tmp_path, word, policy, failed):
    (tmp_path / "runs.csv").write_text(f"stress,area,load\n350,200,70000\n{word},150,120000\n,,9e4\n")
    expected = [[200, 70e3, 350], [150, 120e3, np.nan]][: 1 + failed]
    np.testing.assert_array_equal(read(tmp_path / "runs.csv", on_failure=policy), expected)


WITH_A_FAILED_RUN = pd.concat([pd.DataFrame(RUNS), pd.DataFrame({"area": [150], "load": [120e3]})])


def test_a_frame_with_a_failed_run_seeds_the_surrogate():
    with pytest.warns(tsm.ReliabilityWarning, match="budget"):
        result = tsm.solve(bar("fail"), tsm.AdaptiveTSM(max_calls=4), earlier_runs=WITH_A_FAILED_RUN)
    assert result.reused_calls == 5
    assert result.training_sets[0].margins["stress"].count(None) == result.failed_calls + 1


def test_crashes_far_from_the_design_do_not_keep_it_from_converging():
    result = tsm.solve(bar("fail"), earlier_runs=WITH_A_FAILED_RUN)
    assert result.status == "converged"
    assert 454.6 < result.cost < 454.6 * 1.035  # the Gumbel's quantile at beta 3, over 300; and the largest premium


def test_a_response_without_its_input_is_refused():
    with pytest.raises(tsm.ProblemError, match="row 2, column 'load' is empty"):
        read(RUNS | {"load": [70e3, 130e3, None, 101e3]})


@pytest.mark.parametrize(("name", "factor"), [("load", 1e-3), ("load", 1 / 9.81), ("area", 1e-2), ("area", 1e3)])
def test_an_input_in_other_units_is_named(name, factor):
    with pytest.raises(tsm.ProblemError, match=f"column '{name}' runs from .* check the units"):
        read(RUNS | {name: np.multiply(RUNS[name], factor)})


@pytest.mark.parametrize(("areas", "least_area"), [([950, 1000, 1400, 1100], 100), ([2e-4, 4e-4, 8e-4, 5e-4], 0)])
def test_a_doubtful_input_is_used_with_a_warning(areas, least_area):
    with pytest.warns(UserWarning, match="column 'area' .* check the units"):
        assert len(read(RUNS | {"area": areas}, least_area=least_area)) == 4
