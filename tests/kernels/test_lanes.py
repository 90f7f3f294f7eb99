"""Each compiled function against torch's own, over its whole range."""

import math

import pytest
import torch
from torch.nn.functional import logsigmoid

from torchsmc.forms.program import Program
from torchsmc.forms.slopes import differentiable, slopes
from torchsmc.forms.terms import Graph, Varies
from torchsmc.kernels.predictors import Columns, Pick
from torchsmc.kernels.row_sums import Plan, RowSums
from torchsmc.kernels.special import log_rising_ratio

LINE = torch.cat([torch.linspace(-30, 30, 601), torch.logspace(-9, 0, 50)]).double()
POSITIVE = torch.logspace(-30, 30, 601).double()
FUNCTIONS = {
    "exp": (torch.exp, LINE),
    "expm1": (torch.expm1, torch.cat([LINE, -LINE])),
    "log": (torch.log, POSITIVE),
    "log1p": (torch.log1p, torch.cat([POSITIVE, -POSITIVE[:299]])),
    "sigmoid": (torch.sigmoid, LINE),
    "logsigmoid": (logsigmoid, LINE),
    "erfcx": (torch.special.erfcx, torch.cat([LINE / 10, POSITIVE])),
    "log_ndtr": (torch.special.log_ndtr, torch.cat([LINE / 10, -POSITIVE[:400]])),
    "erf": (torch.erf, torch.cat([LINE / 5, -LINE])),
    "sin": (torch.sin, LINE * 37),
    "cos": (torch.cos, LINE * 37),
    "where": (lambda x: torch.where(x > 1, 2 - x, 3 / (x.abs() + 1)), LINE),
}


def compiled(function, points, dtype):
    """One row, which picks a particle's only coefficient."""
    plan = Plan(
        (Pick(0, 1, 0),), (), 0, 0, False,
        before=lambda *_: [], row=lambda etas, _: [function(etas[0])], after=lambda _, zero: [zero],
    )  # fmt: skip
    columns, name = Columns((), (), (torch.zeros(1).long(),)), str(dtype).removeprefix("torch.")
    return torch.from_numpy(RowSums(plan, columns, 1, 1.0, name)(points[:, None].numpy())[0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_function_is_good_to_rounding(name, dtype):
    function, points = FUNCTIONS[name]
    points = torch.cat([points.to(dtype).double(), torch.tensor([math.nan])])
    tolerance = 1e-6 if dtype == torch.float32 else 1e-13
    found = compiled(function, points, dtype)
    torch.testing.assert_close(found, function(points), rtol=tolerance, atol=0, equal_nan=True)


def test_log_gamma():
    found = compiled(torch.lgamma, POSITIVE, torch.float64)
    torch.testing.assert_close(found, POSITIVE.lgamma(), rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("count", [0, 1, 7, 300])
def test_log_rising_ratio_is_its_sum(count):
    found = compiled(lambda x: log_rising_ratio(x, count), POSITIVE, torch.float64)
    expected = (torch.arange(count) / POSITIVE[:, None]).log1p().sum(1)
    torch.testing.assert_close(found, expected, rtol=1e-12, atol=1e-12)


def every_operation(a, b):
    return (
        (a * b).exp() / (2 + b.square()) - 3 / a + logsigmoid(1 - a * 4) * (-b).expm1()
        + (a + b).lgamma() * a.log() + torch.log1p(b / a)
    )  # fmt: skip


@pytest.mark.parametrize("key", [(), (0,), (1,), (0, 0), (0, 1), (1, 1)])
def test_derivatives_of_terms_match_autograd(key):
    points, graph = torch.linspace(0.01, 3, 40).double(), Graph()
    variables = [points.clone().requires_grad_(), (points / 2 + 1).requires_grad_()]
    leaves = [graph.leaf("predictor", k, Varies.BY_BOTH) for k in range(2)]
    expected, term = every_operation(*variables), differentiable(every_operation(*leaves))
    for k in key:
        (expected,) = torch.autograd.grad(expected.sum(), variables[k], create_graph=True)
        (term,) = slopes(term, [leaves[k]])

    def derivative(x):
        return Program.of(leaves, [term])([x, x / 2 + 1], x)[0]

    # torch's trigamma is good to 1e-9 only.
    torch.testing.assert_close(derivative(points), expected)
    torch.testing.assert_close(compiled(derivative, points, torch.float64), expected)


def test_edges_of_the_range():
    edges = torch.tensor([0, -1, math.inf]).double()
    found = compiled(torch.log, edges, torch.float32)
    torch.testing.assert_close(found, edges.log(), equal_nan=True)
    low, high = compiled(torch.exp, torch.tensor([-1e30, 1e30]).double(), torch.float64)
    assert 0 <= low < 1e-200 and high == math.inf
