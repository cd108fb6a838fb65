import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import bayes_tsm as tsm
from bayes_tsm.acquisition import Contour
from bayes_tsm.evaluation.margins import ProblemMargins
from bayes_tsm.learning.probes import Surroundings, all_round_probes
from bayes_tsm.learning.queries import Query
from bayes_tsm.numerics import sobol_normal, tensor
from bayes_tsm.problem.problem import compiled
from tests.helpers import first_fits, fixed


def all_round(count, points):
    problem = fixed({f"x{i}": tsm.Normal(mean=0, std=1) for i in range(count)}, lambda **x: sum(x.values()))
    critical = sobol_normal(1, count, seed=count)[0]
    return Surroundings(ProblemMargins(compiled(problem)).models[0], tensor([]), points, critical, beta=3).all_round()


@pytest.mark.parametrize("count", [2, 3, 4, 5, 9])
def test_all_round_shows_each_pair_of_inputs_in_eight_directions_and_only_once(count):
    spots = torch.stack(all_round(count, tensor([[0.0] * count])))
    for pair in itertools.combinations(range(count), 2):
        seen = spots[:, pair][(spots[:, pair].norm(dim=-1) - 3.5).abs() < 1e-9]
        assert len(seen.sign().unique(dim=0)) == 8
    assert all_round(count, spots + 0.1) == []


def test_a_second_mechanism_beside_the_first_is_found():
    """It lies at right angles to the first and adds 40% to pf, so calls on the known contour seldom touch it."""
    variables = {name: tsm.Normal(mean=0, std=1) for name in "xyz"}
    problem = fixed(variables, lambda x, y, z: np.minimum(2.2 - (x + y) / 2**0.5, 2.55 - (x - y + 2 * z) / 6**0.5))
    true = stats.norm.isf(1 - stats.norm.cdf(2.2) * stats.norm.cdf(2.55))
    assert tsm.assess(problem, {}, tsm.ActiveLearning(tolerance=0.05))["g"].beta == pytest.approx(true, abs=0.05)


def test_a_switch_is_tried_at_the_failure_point_of_a_skewed_load():
    variables = {"load": tsm.Gumbel(mean=200, cov=0.15), "friction": tsm.LogNormal(mean=0.3, cov=0.15)}
    problem = tsm.Problem(variables, None, {"g": tsm.LimitState(lambda load, friction: 335 - load, beta=3)})
    (model,), none = ProblemMargins(compiled(problem)).models, torch.zeros(0, 2, dtype=torch.float64)
    spots = torch.stack(Surroundings(model, none[:, 0], none, none.new_tensor([335, 0.297]), 3).switches())
    assert spots[:, 0].tolist() == pytest.approx([335, 335], rel=0.005)
    assert sorted(spots[:, 1].tolist()) == pytest.approx([0.176, 0.5], rel=0.01)  # 3.5 standard deviations


@pytest.mark.parametrize(("far_share", "probes"), [(0.8, True), (1.0, False), (2.0, False)])
def test_a_margin_that_sags_on_its_far_side_is_probed_all_round(far_share, probes):
    """It is 3 at the centre, and `far_share` of that at the far corner."""
    bend = (10 - 3 * far_share) / 49
    variables = {name: tsm.Normal(mean=0, std=1) for name in "xy"}
    problem = fixed(variables, lambda x, y: 3 - (x + y) - bend * (x + y) ** 2)
    *_, state = first_fits(problem, tsm.ActiveLearning(first_samples=12))
    point = tensor([[1.1, 1.1]])
    query = Query("g", tensor([]), Contour(0.0, point, tensor([1.0]), 0.1), point, 1.0)
    assert bool(all_round_probes(state, query, beta=3)) == probes


def test_each_of_several_entries_has_a_call_on_its_far_side():
    """Two fail in opposite quadrants, so neither's far side is new. Only the third's shows the last quadrant."""
    variables = {name: tsm.Normal(mean=0, std=1) for name in "xy"}
    seen = []

    def margins(x, y):
        seen.append(np.stack([x, y], -1))
        return 3.2 - np.stack([x + y, -x - y, 0.9 * (x - y)], -1) / 2**0.5

    tsm.assess(fixed(variables, margins), {}, tsm.ActiveLearning())
    x, y = np.concatenate(seen).T
    assert ((x < -2.7) & (y > 2.7)).any()


@pytest.mark.parametrize(("before", "now", "holds"), [(130, 60, False), (70, 60, True), (1070, 1000, True)])
def test_a_probe_does_not_speak_for_a_member_of_half_the_size(before, now, holds):
    """Each move is under 5% of the range."""
    variables = {"A": tsm.Design(60, 1500), "P": tsm.Normal(mean=0, std=1)}
    problem = tsm.Problem(variables, lambda A: A, {"g": tsm.LimitState(lambda A, P: A / 30 - P, beta=3)})
    *_, state = first_fits(problem, tsm.AdaptiveTSM())
    (model,), unit = state.margins.models, (tensor([[before], [now]]) - 60) / 1440
    assert replace(state, probed={(model, "far side"): unit[0]}).is_probed(model, "far side", unit[1]) == holds
    spots = Surroundings(model, tensor([now]), tensor([[before, -3.5]]), tensor([now, 3.0]), 3).far_side()
    assert len(spots) == (not holds)
