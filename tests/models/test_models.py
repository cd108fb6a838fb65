import functools
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import bayes_tsm as tsm
from bayes_tsm.binding import bound_names
from bayes_tsm.methods.design_problem import DesignProblem
from bayes_tsm.numerics import tensor
from tests.helpers import Counter, capacity, fixed

X = {"x": tsm.Normal(mean=2, std=1)}
FEW = tsm.MonteCarlo(samples=2000)


@pytest.mark.parametrize(
    ("function", "inputs", "expected"),
    [
        (lambda b, a: 0, None, ("b", "a")),
        (lambda a, other=1: 0, None, ("a",)),
        (lambda a, *, c=1: 0, None, ("a", "c")),
        (lambda **values: 0, None, ("a", "b", "c")),
        (lambda **values: 0, ["c"], ("c",)),
        (functools.partial(lambda scale, a: 0, 2.0), None, ("a",)),
    ],
)
def test_parameters_name_the_variables_that_a_function_reads(function, inputs, expected):
    assert bound_names(function, ["a", "b", "c"], inputs) == expected


@pytest.mark.parametrize(
    ("function", "inputs", "message"),
    [
        (lambda laod: 0, None, "'laod' names no variable; did you mean 'load'"),
        (lambda laod, **rest: 0, None, "'laod' names no variable"),
        (lambda **values: 0, ["Load"], "did you mean 'load'"),
        (lambda load, span: 0, ["load"], "'span' is missing from inputs"),
        (lambda load: 0, ["load", "span"], "no parameter for the input 'span'"),
        (lambda load, /: 0, None, "positional only"),
    ],
)
def test_a_parameter_that_cannot_be_filled_is_refused(function, inputs, message):
    with pytest.raises(tsm.ProblemError, match=message):
        bound_names(function, ["load", "span"], inputs)


@pytest.mark.parametrize("function", [lambda x: x - 1 if x > -5 else x, lambda x: math.exp(x) - math.e])
def test_scalar_code_is_told_to_pass_vectorized_false_which_then_works(function):
    with pytest.raises(tsm.ModelError, match="vectorized=False"):
        tsm.assess(fixed(X, function), {}, FEW)
    scalar = tsm.assess(fixed(X, tsm.Model(function, vectorized=False)), {}, FEW)
    assert scalar == tsm.assess(fixed(X, lambda x: x - 1), {}, FEW)


@pytest.mark.parametrize("bad", [np.nan, np.inf, np.ma.masked])
def test_a_response_that_is_no_number_stops_the_run_with_its_inputs(bad):
    def response(x):
        values = np.ma.array(x - 0.25)
        values[x < 0] = bad
        return values

    with pytest.raises(tsm.ModelError, match=r"limit state 'g' returned (nan|inf) \(at x=-") as caught:
        tsm.assess(fixed(X, response), {}, FEW)
    assert caught.value.inputs["x"] < 0


def test_an_exception_keeps_its_cause_and_inputs():
    model = tsm.Model(lambda x, c: math.sqrt(x), vectorized=False)
    with pytest.raises(tsm.ModelError, match="math domain error") as caught:
        tsm.assess(fixed(X | {"c": 7}, model), {}, FEW)
    assert isinstance(caught.value.__cause__, ValueError)
    assert caught.value.inputs["x"] < 0
    assert caught.value.inputs["c"] == 7


@pytest.mark.parametrize(
    ("function", "output", "message"),
    [
        (lambda R: np.ones(3), None, r"shape \(3,\)"),
        (lambda R: np.ones((2, 1, 1)), None, r"shape \(2, 1, 1\)"),
        (lambda R: R.sum(), None, "vectorized=False"),
        (lambda R: None, None, "not None"),
        (lambda R: R > 0, None, "type bool.*`limit - stress`"),
        (lambda R: R + 1j, None, "type complex"),
        (lambda R: {"a": R}, None, "pick one"),
        (lambda R: {"stress": R}, "stres", "did you mean 'stress'"),
        (lambda R: R, "a", "must return a dict"),
    ],
)
def test_a_wrong_response_is_named_before_a_second_call(function, output, message):
    counter = Counter()
    model = tsm.Model(counter(function))
    with pytest.raises(ValueError, match=f"'g'.*{message}"):
        tsm.solve(capacity(model if output is None else model[output]))
    assert counter.calls == 1


def test_a_model_gets_its_own_float64_arrays_with_constants_and_may_return_tensors():
    def response(x, c):
        assert x.dtype == c.dtype == np.float64
        assert x.shape == c.shape == (len(x),)
        x -= c
        return torch.from_numpy(x)

    assert tsm.assess(fixed(X | {"c": 1}, response), {}, FEW) == tsm.assess(fixed(X, lambda x: x - 1), {}, FEW)


def test_outputs_and_limit_states_of_one_function_share_its_calls():
    counter = Counter()
    both, single = counter(lambda x: {"a": x, "b": -x}), counter(lambda x: x)
    states = {
        "a": tsm.LimitState(tsm.Model(both)["a"], beta=1),
        "b": tsm.LimitState(tsm.Model(both)["b"], beta=1),
        "low": tsm.LimitState(single, lower=1, beta=1),
        "high": tsm.LimitState(single, upper=1, beta=1),
    }
    estimates = tsm.assess(tsm.Problem(X, None, states), {}, FEW)
    assert counter.calls == 2 * FEW.samples
    assert estimates["a"].pf + estimates["b"].pf == pytest.approx(1)
    assert estimates["low"].pf + estimates["high"].pf == pytest.approx(1)


@pytest.mark.parametrize(
    "cost",
    [
        lambda R, S: np.sqrt(R) * S,
        lambda R, S: torch.sqrt(R) * S,
        lambda R, S: math.sqrt(R) * S,
        lambda R, S: torch.sqrt(R) * math.fabs(S),
        lambda R, S: np.prod([R**0.5, S]),
        lambda R, S: max(R, 0) ** 0.5 * S,
    ],
)
def test_a_cost_in_numpy_torch_or_math_is_taken_at_the_means(cost):
    values = DesignProblem(capacity(cost=cost, lower=1, upper=9)).formulas(tensor([[0.0], [0.375], [1.0]]))
    np.testing.assert_allclose(values[:, 0], [2, 4, 6])


@pytest.mark.parametrize(
    ("cost", "message"),
    [(lambda R: np.log(R - 6), "is (nan|-inf)"), (lambda R: [R, R], "one number"), (lambda R: R.no, "AttributeError")],
)
def test_a_broken_cost_is_named_before_any_model_call(cost, message):
    counter = Counter()
    with pytest.raises(tsm.ProblemError, match=f"the cost .*{message}"):
        tsm.solve(capacity(counter(lambda R, S: R - S), cost=cost))
    assert counter.calls == 0


@pytest.mark.parametrize("grad", [True, False])
@pytest.mark.parametrize("threads", [False, True])
def test_a_model_runs_in_the_users_gradient_mode(grad, threads):
    modes = set()
    problem = capacity(lambda R, S: modes.add(torch.is_grad_enabled()) or R - S)
    with torch.set_grad_enabled(grad), ThreadPoolExecutor(1) as pool:
        tsm.solve(problem, tsm.SORA(), executor=pool if threads else None)
        tsm.assess(problem, {"R": 6}, tsm.FORM(), executor=pool if threads else None)
    assert modes == {grad}
