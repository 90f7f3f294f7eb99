"""A kernel that starts as plain Python gives the same bits once it is compiled."""

import gc
import math
from unittest.mock import patch

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from torchsmc.data import cursor
from torchsmc.data.checksum import checksum
from torchsmc.kernels import compiler, markov
from torchsmc.kernels.assignment import assign

SEEDS = st.integers(0, 2**63 - 1)


def both_ways(function):
    results = []
    for steps in (math.inf, 0):
        with patch.object(compiler, "_INTERPRETED_STEPS", steps):
            results.append(function())
    np.testing.assert_equal(*results)
    return results[0]


@given(st.integers(0, 300), SEEDS)
def test_shuffle(size, seed):
    order = both_ways(lambda: cursor._permutation.__wrapped__(size, seed))
    assert sorted(order) == list(range(size))


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@given(SEEDS)
def test_checksum(seed):
    rows = torch.randn(9, 4, generator=torch.Generator().manual_seed(seed))
    rows = rows * (rows.abs() > 0.5).float() + 0.0
    dense = both_ways(lambda: checksum((rows, rows[:, 0])))
    assert both_ways(lambda: checksum((rows.to_sparse_csr(), rows[:, 0]))) == dense


@given(st.integers(1, 6), st.sampled_from([3, 1000]), SEEDS)
def test_assignment(size, num_values, seed):
    costs = np.random.default_rng(seed).integers(num_values, size=(8, size, size)) / 7
    for cost, items in zip(costs, both_ways(lambda: assign(costs)), strict=True):
        assert sorted(items) == list(range(size))
        assert math.isclose(cost[items, range(size)].sum(), cost[linear_sum_assignment(cost)].sum())


@given(st.sampled_from([2, 200]), SEEDS)  # 200² overflows the int16 that holds a state
def test_markov_likelihood(num_states, seed):
    generator = torch.Generator().manual_seed(seed)
    states = torch.randint(-1, num_states, (6, 5), generator=generator)
    table = -torch.rand(2, 2, num_states**2 + 1, generator=generator, dtype=torch.float64)
    both_ways(lambda: [part.numpy() for part in markov.sweep(table, states, markov.EXPECTED)])
    assert gc.isenabled()
