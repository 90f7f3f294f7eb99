"""Compiled loops over items and chains, and their torch twin, against plain NumPy."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsmc.kernels import lockstep
from torchsmc.kernels.compiler import torch_twins
from torchsmc.kernels.lockstep import ByLevel, ByRow, Common, Each, Own, Picked, Runs, Total
from torchsmc.kernels.operands import Ladder
from torchsmc.kernels.small import Cholesky, square


def formula(shared, own, common, picked):
    value = shared[0] * own[1] + common[0] * picked[0]
    return [[value, shared[1]], [value], [value * picked[1]]]


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 40), st.sampled_from([1, 3, 8]), st.integers(0, 40), st.booleans())
def test_every_kind_of_input_and_output(count, chains, cut, in_torch):
    random = np.random.default_rng(count)
    shapes = (count, 2), (count, 2, chains), (1, chains), (5, 2, chains)
    shared, own, common, table = (random.normal(size=shape) for shape in shapes)
    levels = random.integers(5, size=count)
    index = torch.tensor(levels, dtype=torch.int32)
    inputs = [Own(torch.tensor(shared)), Own(torch.tensor(own)), Common(torch.tensor(common))]
    with torch_twins() if in_torch else nullcontext():
        each, total, by_level = lockstep.apply(
            formula,
            [*inputs, Picked(torch.tensor(table), index)],
            [Each(2), Total(1), ByLevel(1, index, 5)],
            chains,
            [(0, min(cut, count)), (min(cut, count), count)],
        )
    value = shared[:, :1] * own[:, 1] + common * table[levels, 0]
    np.testing.assert_allclose(each[:, 0], value)
    np.testing.assert_allclose(each[:, 1], shared[:, 1:].repeat(chains, 1))
    np.testing.assert_allclose(total[0], value.sum(0))
    np.testing.assert_allclose(by_level[:, 0], np.eye(5)[levels].T @ (value * table[levels, 1]))


def over_rows(own, rows, rungs):
    """Adds the second table's numbers to the item's own, and scales the item's rows by that."""

    def include(index, old):
        return [old[0] + rungs.most(rungs.running_total(rungs.line(index)[0]))]

    _, (scale,) = rows.repeat(rungs.span(1), include, own)

    def term(values, columns, scale):
        return [(values[0] * columns[1] + values[1]) * scale]

    rows.add(term, scale)
    return [rows.total(term, 1, scale), []]


@pytest.mark.parametrize(("in_torch", "block"), [(False, 1), (True, 1), (True, 100)])
def test_runs_of_rows_and_a_ladder(in_torch, block, monkeypatch):
    monkeypatch.setattr("torchsmc.kernels.lockstep_twin._BLOCK", block)
    random, sizes = np.random.default_rng(0), [1, 4, 2]
    own, values, columns = (random.normal(size=shape) for shape in [(3, 1, 3), (7, 2, 3), (7, 2)])
    values[:, 1] = values[:3, 1].repeat(sizes, 0)
    runs = Runs(torch.tensor(values), torch.tensor(columns), torch.tensor([0, 1, 5, 7]).int(), 1)
    ladder = Ladder(torch.tensor([[9.0], [2.0], [3.0]]).double(), torch.tensor([0, 1, 3]).int())
    inputs, outputs = [Own(torch.tensor(own)), runs, ladder], [Each(1), ByRow(1, 7, torch.float64)]
    with torch_twins() if in_torch else nullcontext():
        totals, by_row = lockstep.apply(over_rows, inputs, outputs, 3, [(0, 1), (1, 3)])
    terms = (values[:, 0] * columns[:, 1:] + values[:, 1]) * (own[:, 0] + 5).repeat(sizes, 0)
    np.testing.assert_allclose(by_row[:, 0], terms)
    np.testing.assert_allclose(totals[:, 0], np.add.reduceat(terms, [0, 1, 5]))


@pytest.mark.parametrize("size", [1, 2, 4])
def test_small_cholesky(size):
    random = np.random.default_rng(0)
    half, vector = random.normal(size=(size, size + 2)), random.normal(size=size)
    root = np.linalg.cholesky(half @ half.T)
    own = Cholesky(square(list(torch.tensor(half @ half.T).flatten())))
    numbers = list(torch.tensor(vector))
    np.testing.assert_allclose(own.solve(numbers), np.linalg.solve(root, vector))
    np.testing.assert_allclose(own.solve_transposed(numbers), np.linalg.solve(root.T, vector))
    np.testing.assert_allclose(own.transposed_times(numbers), root.T @ vector)
