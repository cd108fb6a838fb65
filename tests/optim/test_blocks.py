import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from bayes_tsm.numerics import tensor
from bayes_tsm.optim.blocks import SharedPasses, independent_blocks
from bayes_tsm.optim.minimize import minimize


@pytest.mark.parametrize(
    ("objective", "coupled", "expected"),
    [
        (lambda x: x.square().sum(-1), [], [0, 1, 2, 3]),
        (lambda x: x.sum(-1), [[0, 1], [1, 2], []], [0, 0, 0, 1]),
        (lambda x: x[:, 0] * x[:, 1] + x[:, 2:].sum(-1), [[0, 1]], [0, 0, 1, 2]),
        (lambda x: x[:, 0] * x[:, 2] + x[:, 3], [[0, 1]], [0, 0, 0, 1]),
        (lambda x: x.sum(-1).sqrt(), [], [0, 0, 0, 0]),
        (lambda x: x.amax(-1), [[0, 1], [2, 3]], [0, 0, 0, 0]),
        (lambda x: (x.sum(-1) - 2).log(), [], [0, 0, 0, 0]),
    ],
)
def test_variables_share_a_block_if_anything_joins_them(objective, coupled, expected):
    blocks, expected = independent_blocks(objective, coupled, 4), torch.tensor(expected)
    assert (blocks[:, None] == blocks).equal(expected[:, None] == expected)


@pytest.mark.parametrize("count", [2, 40])
def test_many_blocks_take_no_more_steps_than_few(count):
    """In each, the least a + w b with a b >= 0.04 is at b = 0.2 / sqrt(w)."""
    weights = torch.linspace(0.5, 4, count, dtype=torch.float64)

    def closure(x, rows):
        a, b = x[:, ::2], x[:, 1::2]
        return [(a + weights * b).sum(-1), *(a * b - 0.04).unbind(-1)]

    found = minimize(closure, tensor([[0.5] * 2 * count]), iterations=12, blocks=torch.arange(2 * count) // 2)
    torch.testing.assert_close(found.x[0, 1::2], 0.2 / weights.sqrt(), atol=1e-4, rtol=0)


@given(st.lists(st.integers(0, 3), min_size=1, max_size=8), st.integers(0, 99))
def test_shared_passes_give_the_whole_jacobian(owners, seed):
    """Also if some gradients were zero at first, or the objective's lay in one block."""
    generator, blocks = np.random.default_rng(seed), torch.arange(8) // 2
    pattern = torch.cat([torch.ones(1, 8), torch.tensor(owners)[:, None] == blocks])
    first, later = tensor(generator.normal(size=(2, 1, *pattern.shape))) * pattern
    first = first * tensor(generator.random(pattern.shape) < 0.4)
    passes = SharedPasses.of(first, (blocks[:, None] == blocks).double())
    assert passes.parted(torch.stack([later[:, own].sum(1) for own in passes.outputs], 1)).equal(later)
