"""Each compiled function against torch's own, over its whole range."""

import math

import pytest
import torch
from torch.nn.functional import logsigmoid

from torchsmc.kernels.glm import sum_rows

LINE = torch.cat([torch.linspace(-30, 30, 601), torch.logspace(-9, 0, 50)]).double()
POSITIVE = torch.logspace(-30, 30, 601).double()
FUNCTIONS = {
    "exp": (torch.exp, LINE),
    "log": (torch.log, POSITIVE),
    "log1p": (torch.log1p, torch.cat([POSITIVE, -POSITIVE[:299]])),
    "sigmoid": (torch.sigmoid, LINE),
    "logsigmoid": (logsigmoid, LINE),
    "erfcx": (torch.special.erfcx, torch.cat([LINE / 10, POSITIVE])),
    "log_ndtr": (torch.special.log_ndtr, torch.cat([LINE / 10, -POSITIVE[:400]])),
    "where": (lambda x: torch.where(x > 1, 2 - x, 3 / (x.abs() + 1)), LINE),
}


def compiled(function, points, dtype):
    """One row, and each point as a particle's intercept."""
    coefficients, one = (
        torch.stack([torch.zeros_like(points), points], 1),
        torch.zeros(1, 1, dtype=dtype),
    )
    return sum_rows(
        lambda etas, *_: [function(etas[0])], coefficients, coefficients[:, :0], one, one
    )[0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_function_is_good_to_rounding(name, dtype):
    function, points = FUNCTIONS[name]
    points = torch.cat([points.to(dtype).double(), torch.tensor([math.nan])])
    tolerance = 1e-6 if dtype == torch.float32 else 1e-13
    found = compiled(function, points, dtype)
    torch.testing.assert_close(found, function(points), rtol=tolerance, atol=0, equal_nan=True)


def test_edges_of_the_range():
    edges = torch.tensor([0, -1, math.inf]).double()
    found = compiled(torch.log, edges, torch.float32)
    torch.testing.assert_close(found, edges.log(), equal_nan=True)
    low, high = compiled(torch.exp, torch.tensor([-1e30, 1e30]).double(), torch.float64)
    assert 0 <= low < 1e-200 and high == math.inf
