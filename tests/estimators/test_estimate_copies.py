"""An estimate is plain data, and its copies still know which model they are of."""

import copy
import dataclasses
import json
import pickle

import pytest

import bayes_tsm as tsm
from bayes_tsm.report.belonging import changes_since


def bar(factor):
    variables = {"area": tsm.Design(5, 30), "load": tsm.Normal(mean=10, std=1)}
    state = tsm.LimitState(lambda area, load: area - factor * load, beta=3)
    return tsm.Problem(variables, lambda area: area, {"g": state})


def test_an_estimate_goes_through_asdict_and_back():
    estimate = tsm.assess(bar(1), {"area": 11}, tsm.MonteCarlo(1000))["g"]
    plain = dataclasses.asdict(estimate)
    assert len(json.dumps(plain)) < 1000
    assert (tsm.Estimate(**plain), tsm.Estimate(**plain).history) == (estimate, estimate.history)


@pytest.mark.parametrize(
    "copied", [copy.deepcopy, lambda e: pickle.loads(pickle.dumps(e)), lambda e: dataclasses.replace(e, message="mine")]
)
def test_a_copy_of_an_estimate_does_not_vouch_for_another_model(copied):
    result = tsm.solve(bar(1), tsm.SORA())
    estimates = {"g": copied(tsm.assess(bar(1), result.design, tsm.FORM())["g"])}
    assert not changes_since(estimates, result, bar(1))
    assert "the model of 'g' differs" in changes_since(estimates, result, bar(1.2))[0]
