"""The rules, against the moments of a normal."""

import math
from itertools import pairwise

import pytest
import torch

from torchsmc.numerics import quadrature


def test_a_rule_is_exact_below_twice_its_count():
    mean, sd = torch.tensor([[0.0, 2.0], [1.0, 0.5]], dtype=torch.float64)
    fourth = mean**4 + 6 * mean**2 * sd**2 + 3 * sd**4
    assert torch.allclose(quadrature.normal_mean(lambda x: x**4, mean, sd, 3), fourth, rtol=1e-12)
    assert not torch.allclose(quadrature.normal_mean(lambda x: x**4, mean, sd, 2), fourth)


@pytest.mark.parametrize("ladder", [quadrature.hermite, quadrature.grids])
@pytest.mark.parametrize("size", [1, 2, 3])
def test_a_ladder_closes_in_on_a_lognormal_mean(ladder, size):
    table, starts = ladder(size)
    errors = []
    for start, stop in pairwise(starts.tolist()):
        nodes, log_weights = table[start:stop, :size], table[start:stop, size]
        log_mean = (nodes.sum(1) + log_weights - nodes.square().sum(1) / 2).logsumexp(0)
        errors.append(abs(float(log_mean) - size / 2))
    assert errors[-1] < min(1e-9, errors[0])
    assert math.isfinite(sum(errors))
