"""A model is called only at designs that the bounds, the choices and the cheap constraints allow."""

import math

import numpy as np
import pytest

import bayes_tsm as tsm
from bayes_tsm.numerics import sobol
from bayes_tsm.problem.allowed import AllowedDesigns
from bayes_tsm.problem.problem import compiled

LOAD = tsm.Normal(mean=10, std=1)
GENERAL = [tsm.AdaptiveTSM(), tsm.DoubleLoop(samples=2048, starts=3)]
METHODS = [*GENERAL, tsm.DualSurrogateTSM(samples=24, threshold_samples=4), tsm.PMA(starts=2), tsm.SingleLoop()]


def name_of(method):
    return type(method).__name__


class Recorded:
    """The capacity a b against a load, whose quantile at beta 3 is 13."""

    def __init__(self):
        self.points = []

    def __call__(self, a, b, load):
        self.points.append(np.column_stack([a, b, load]))
        return {"usage": load / (a * b), "mass": a + 2 * b}

    @property
    def designs(self):
        return np.concatenate(self.points)[:, :2].T


def plate(recorded, a=None, b=None, simulated_cost=False, **options):
    model = tsm.Model(recorded, inputs=["a", "b", "load"])
    variables = {"a": a or tsm.Design(1, 8), "b": b or tsm.Design(1, 8), "load": LOAD}
    cost = model["mass"] if simulated_cost else lambda a, b: a + 2 * b
    return tsm.Problem(variables, cost, {"g": tsm.LimitState(model["usage"], upper=1, beta=3)}, **options)


# Without a constraint a = 2 b is best. Each of these holds the design at a = b = sqrt(13) instead.
REGIONS = {
    "curved": ("constraints", lambda a, b: b**3 - 13 * a),
    "thin": ("constraints", lambda a, b: 1e-6 - (b - a - 1e-3) ** 2),
    "equality": ("equalities", lambda a, b: b**2 - a * math.sqrt(13)),
}


@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("method", METHODS, ids=name_of)
def test_no_call_breaks_a_constraint_that_binds(method, region):
    recorded, (kind, constraint) = Recorded(), REGIONS[region]
    result = tsm.solve(plate(recorded, **{kind: {"shape": constraint}}), method)
    assert result.cost == pytest.approx(3 * math.sqrt(13), rel=0.005)
    values = constraint(*recorded.designs)
    assert values.min() >= 0 if kind == "constraints" else np.abs(values).max() < 1e-9


@pytest.mark.parametrize("method", [*GENERAL, tsm.SORA(), tsm.Deterministic()], ids=name_of)
def test_nor_does_a_call_for_the_cost(method, recwarn):
    recorded = Recorded()
    result = tsm.solve(plate(recorded, simulated_cost=True, constraints={"shape": lambda a, b: b - a - 1e-9}), method)
    assert result.cost == pytest.approx(3 * math.sqrt(10 if result.status == "deterministic" else 13), rel=0.005)
    a, b = recorded.designs
    assert (b > a).all()


@pytest.mark.parametrize("b", [tsm.Choice(range(1, 9)), tsm.Design(1, 8)], ids=["listed", "mixed"])
@pytest.mark.parametrize("method", GENERAL, ids=name_of)
def test_nor_does_a_search_over_entries(method, b):
    recorded = Recorded()
    result = tsm.solve(plate(recorded, tsm.Choice(range(1, 9)), b, constraints={"shape": lambda a, b: b - a}), method)
    assert result.cost == pytest.approx(12 if isinstance(b, tsm.Choice) else 3 + 26 / 3, rel=0.005)
    a, b = recorded.designs
    assert (b >= a).all()
    assert set(a) <= set(range(1, 9))


@pytest.mark.parametrize("method", [tsm.AdaptiveTSM(first_samples=16), METHODS[2]], ids=name_of)
def test_the_first_sample_keeps_its_allowed_points(method):
    free, held = Recorded(), Recorded()
    tsm.solve(plate(free), method)
    tsm.solve(plate(held, constraints={"shape": lambda a, b: b - a}), method)
    before, after = (np.concatenate(recorded.points)[:16] for recorded in (free, held))
    is_allowed = before[:, 1] >= before[:, 0]
    assert 0 < is_allowed.sum() < len(is_allowed)
    assert (after[is_allowed] == before[is_allowed]).all()
    assert (after[:, 1] > after[:, 0]).all()


@pytest.mark.parametrize("method", METHODS[:4], ids=name_of)
def test_where_no_design_is_allowed_nothing_is_called(method, tmp_path):
    problem = plate(Recorded(), constraints={"small": lambda a, b: 1 - a - b})
    with pytest.warns(tsm.ReliabilityWarning, match="constraint 'small' cannot be met"):
        result = tsm.solve(problem, method)
    assert (result.status, result.calls, result.design) == ("infeasible", 0, {"a": 1, "b": 1})
    result.save(tmp_path / "result.json")
    assert tsm.Result.load(tmp_path / "result.json").message == result.message


def earlier_runs(a, b, factor=1.0):
    load = np.random.default_rng(0).normal(10, 1.5, len(a))
    return {"a": a, "b": b, "load": load, "usage": factor * load / (a * b)}


@pytest.mark.parametrize("method", [METHODS[0], METHODS[2]], ids=name_of)
def test_an_earlier_run_is_repeated_only_where_it_is_allowed(method):
    recorded = Recorded()
    table = earlier_runs(np.array([7.0, 2, 3, 4, 2.5, 5, 3]), np.array([2.0, 6, 5, 4.5, 3, 7, 9]))
    result = tsm.solve(plate(recorded, constraints={"shape": lambda a, b: b - a}), method, earlier_runs=table)
    a, b = recorded.designs
    assert ((a <= b + 1e-9) & (b <= 8)).all()
    assert (result.status, result.reused_calls) == ("converged", 7)


def test_earlier_runs_between_the_entries_are_tested_at_an_entry():
    a, b = np.random.default_rng(1).uniform(2, 7, (2, 20))
    recorded = Recorded()
    problem = plate(recorded, tsm.Choice(range(1, 9)))
    assert tsm.solve(problem, earlier_runs=earlier_runs(a, b)).reused_calls == 20
    with pytest.warns(tsm.ReliabilityWarning, match="were set aside"):
        result = tsm.solve(problem, earlier_runs=earlier_runs(a, b, factor=0.5))
    assert (result.reused_calls, result.cost) == (0, pytest.approx(5 + 26 / 5, rel=0.005))
    assert set(recorded.designs[0]) <= set(range(1, 9))


def test_designs_that_miss_by_far_are_told_from_rounding_without_a_jacobian():
    seen = []

    def sum_is_nine(a, b):
        seen.append(np.size(a))
        return (a + b) / 10 - 0.9

    allowed = AllowedDesigns(compiled(plate(lambda a, b, load: {"usage": load}, equalities={"sum": sum_is_nine})))
    unit = sobol(1000, 2, 0)
    unit[:10, 1] = 1 - unit[:10, 0] + 1e-15
    assert allowed.holds(unit).nonzero()[:, 0].tolist() == list(range(10))
    assert sum(seen) < 1200
