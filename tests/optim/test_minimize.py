import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from bayes_tsm.numerics import sobol, tensor
from bayes_tsm.optim.differences import differenced
from bayes_tsm.optim.jacobians import in_one_pass
from bayes_tsm.optim.minimize import minimize
from bayes_tsm.optim.qp import ELASTIC_PENALTY, solve_elastic_qp
from bayes_tsm.optim.sqp import BatchedSQP


def slsqp(function, start):
    def values(x):
        return np.array([float(value) for value in function(tensor(x)[None])])

    constraints = {"type": "ineq", "fun": lambda x: values(x)[1:]}
    bounds = [(0, 1)] * len(start)
    return optimize.minimize(lambda x: values(x)[0], start, bounds=bounds, constraints=constraints, tol=1e-12)


@given(seed=st.integers(0, 10_000), n=st.integers(1, 8), m=st.integers(1, 6))
def test_random_convex_problems_end_where_slsqp_does(seed, n, m):
    generator = np.random.default_rng(seed)
    root, goal = tensor(generator.normal(size=(n + 2, n))), tensor(generator.uniform(-1, 2, n))
    centres = tensor(generator.uniform(0, 1, (m, n)))
    radii = (centres - 0.5).square().sum(-1) + 0.05

    def function(x):
        return [((x - goal) @ root.T).square().sum(-1), *(radii - (x[:, None] - centres).square().sum(-1)).unbind(-1)]

    solutions = minimize(lambda x, rows: function(x), sobol(3, n, seed))
    assert solutions.feasible.all()
    np.testing.assert_allclose(solutions.objective, slsqp(function, np.full(n, 0.5)).fun, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("cost_unit", "constraint_unit"), [(1, 1), (1e11, 1e-9), (1e-9, 1e11)])
def test_hock_schittkowski_71_in_any_units(cost_unit, constraint_unit):
    def closure(unit, rows):
        x = 1 + 4 * unit
        cost = x[:, 0] * x[:, 3] * x[:, :3].sum(-1) + x[:, 2]
        return [cost_unit * cost, constraint_unit * (x.prod(-1) - 25), 40 - x.square().sum(-1)]

    solution = minimize(closure, tensor([[0, 1, 1, 0]]))
    assert solution.stationary.all()
    np.testing.assert_allclose(1 + 4 * solution.x[0], [1, 4.7430, 3.8211, 1.3794], atol=2e-4)


def test_each_row_solves_its_own_problem_and_an_infeasible_one_says_so():
    needed = tensor([0.2, 1.0, 2.5])

    def closure(x, rows):
        return [x.square().sum(-1), x.sum(-1) - needed[rows]]

    solutions = minimize(closure, torch.full((3, 2), 0.9, dtype=torch.float64))
    np.testing.assert_allclose(solutions.x, [[0.1, 0.1], [0.5, 0.5], [1, 1]], atol=1e-6)
    assert solutions.feasible.tolist() == solutions.stationary.tolist() == [True, True, False]


def test_a_constraint_that_nothing_moves_leaves_the_others_met():
    solution = minimize(lambda x, rows: [x[:, 0], x[:, 0] - 0.4, torch.full_like(x[:, 0], -1)], tensor([[0.9]]))
    assert not solution.feasible
    assert float(solution.distance[0, 0]) >= -1e-9


def test_nan_is_neither_entered_nor_called_feasible():
    solutions = minimize(lambda x, rows: [x[:, 0], (x[:, 0] - 0.3).sqrt() - 0.2], tensor([[0.9], [0.1]]))
    assert solutions.feasible.tolist() == [True, False]
    assert float(solutions.best_of(2).x) == pytest.approx(0.34)


def test_the_best_start_finds_the_global_minimum():
    best = minimize(lambda x, rows: [torch.sin(20 * x[:, 0]) + x[:, 0]], sobol(16, 1, 0)).best_of(16)
    assert float(best.x) == pytest.approx((2 * np.pi - np.arccos(-0.05)) / 20, abs=1e-5)


def test_it_is_a_torch_optimizer_that_steps_its_parameter():
    x = tensor([[0.9]])
    optimizer = BatchedSQP(x, tensor(0.0), tensor(1.0), tolerance=1e-12, max_step=1)
    assert isinstance(optimizer, torch.optim.Optimizer)
    for _ in range(10):
        optimizer.step(lambda x, rows: [(x[:, 0] - 0.25) ** 2])
    assert float(x) == pytest.approx(0.25)


def test_differences_match_autograd_stay_in_the_box_and_are_taken_once():
    seen = []

    def function(x):
        seen.append(x)
        return torch.stack([x.prod(-1), x.exp().sum(-1)], -1)

    x = tensor([[0.0, 0.3], [0.6, 1.0]]).requires_grad_()
    values = differenced(function, x, 1e-6)
    gradients = [torch.autograd.grad(column.sum(), x, retain_graph=True)[0] for column in values.T]
    np.testing.assert_allclose(torch.stack(gradients), torch.stack([x.flip(-1), x.exp()]).detach(), atol=1e-5)
    points = torch.cat(seen)
    assert len(points) == 2 + 8
    assert 0 <= points.min() <= points.max() <= 1


@given(seed=st.integers(0, 1000), n=st.integers(1, 4), m=st.integers(0, 5), shift=st.sampled_from([0.0, 3.0]))
def test_the_subproblem_meets_its_optimality_conditions_also_where_constraints_clash(seed, n, m, shift):
    generator = np.random.default_rng(seed)
    root, gradient, values, jacobian = (generator.normal(size=(3, *shape)) for shape in ((n, n), (n,), (m,), (m, n)))
    hessian, values, reach = root @ root.swapaxes(1, 2) + np.eye(n), values - shift, np.ones((3, n))
    found = solve_elastic_qp(*map(tensor, (hessian, gradient, values, jacobian, -reach, reach)))
    step, multipliers = (part.numpy() for part in found)
    reached = values + np.einsum("bmn,bn->bm", jacobian, step)
    slope = np.einsum("bij,bj->bi", hessian, step) + gradient - np.einsum("bm,bmn->bn", multipliers, jacobian)
    np.testing.assert_allclose(np.clip(step - slope, -1, 1), step, atol=1e-4)
    np.testing.assert_allclose(multipliers[reached > 1e-6], 0, atol=1e-9)
    np.testing.assert_allclose(
        multipliers[reached < -1e-6], ELASTIC_PENALTY * (1 - reached[reached < -1e-6]), rtol=1e-6
    )
    assert (multipliers[abs(reached) <= 1e-6] <= ELASTIC_PENALTY * (1 + 1e-5)).all()


def test_one_backward_pass_gives_every_output_its_own_gradient():
    x, powers, passes = (1 + sobol(5, 3, 0)).requires_grad_(), tensor([1.0, 2.0, 3.0])[:, None], []

    def products(copies):
        copies.register_hook(passes.append)
        return copies.prod(-1) ** powers

    outputs = in_one_pass(products, x, 3)
    for value, power in [*zip(outputs, (1, 2, 3), strict=True), (outputs[0] * outputs[2], 4)]:
        (gradient,) = torch.autograd.grad(value.sum(), x, retain_graph=True)
        np.testing.assert_allclose(gradient, (power * x.prod(-1, keepdim=True) ** power / x).detach())
    assert len(passes) == 1
