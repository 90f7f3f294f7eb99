import gc
import math
import random

import pytest
import torch

import torchsmc
from tests.forms.random_forms import (
    SIZE,
    by_autograd,
    form_of,
    form_rows,
    plain_sum,
    random_columns,
    random_tree,
)
from torchsmc.core import evaluation
from torchsmc.forms.form import Columns, Pick, Shared
from torchsmc.forms.held import Held
from torchsmc.forms.quadratics import RowQuadratics
from torchsmc.forms.stages import Stages
from torchsmc.kernels.compiler import torch_twins


@pytest.mark.parametrize("seed", range(12))
def test_random_formulas_agree_with_autograd(seed):
    rng, _ = random.Random(seed), torch.manual_seed(seed)
    form, dtype = form_of(random_tree(rng, 4)), rng.choice([torch.float32, torch.float64])
    num_rows, count = rng.choice([1, 47, 130]), rng.choice([1, 16, 21, 70])
    columns, coefficients = random_columns(num_rows, dtype), torch.randn(count, SIZE).double() / 2
    weights = torch.rand(num_rows).double() if seed % 2 else None
    expected, rows = (
        by_autograd(form, coefficients, columns, weights),
        form_rows(form, columns, weights),
    )
    error = 2e-6 if dtype == torch.float32 else 1e-11
    tolerances = {"rtol": 10 * error, "atol": 10 * error * num_rows}
    torch.testing.assert_close(rows.total(coefficients, True), expected, **tolerances)
    torch.testing.assert_close(rows.total(coefficients)[0], expected[0], **tolerances)
    with torch_twins():
        torch.testing.assert_close(rows.total(coefficients, True), expected, **tolerances)


@pytest.mark.parametrize(
    "name",
    [
        "exp",
        "expm1",
        "log",
        "log1p",
        "sqrt",
        "lgamma",
        "sigmoid",
        "log_sigmoid",
        "log_ndtr",
        "erf",
        "sin",
        "cos",
    ],
)
def test_operations_at_extreme_arguments(name):
    sizes = torch.tensor(
        [1e-200, 1e-9, 0.3, 0.99, 1.5, 7.3, 35.2, 600.5, 1e6 + 0.5], dtype=torch.float64
    )
    points = torch.cat([sizes, -sizes])[:, None]
    form = form_of((name, "p0"), (Pick(0, 1, 0),), 1)
    columns = Columns((torch.zeros(1).double(),), (), (torch.zeros(1).long(),))
    (value, slope), expected = (
        form_rows(form, columns).total(points, True),
        by_autograd(form, points, columns),
    )
    torch.testing.assert_close(value, expected[0], rtol=1e-9, atol=1e-12, equal_nan=True)
    known = value.isfinite() & (points[:, 0] > -1e6)  # beyond, torch's own slopes lose digits
    torch.testing.assert_close(slope[known], expected[1][known], rtol=1e-7, atol=1e-12)


def test_the_side_not_taken_stays_out_of_the_gradient():
    power = ("where", ("equal", "c0", 0), 0, ("exp", ("mul", "p0", ("log", "c0"))))
    unused = ("where", ("less", "c0", 0), ("mul", "c0", ("sqrt", "p1")), 0)
    form = form_of(("add", power, unused), (Shared(0), Shared(1)), 2)
    rows = form_rows(form, Columns((torch.tensor([0.0, 2.0]).double(),), (), ()))
    point = torch.tensor([[3.0, -1.0]]).double()
    expected = (
        torch.tensor([8.0]).double(),
        torch.tensor([[8 * math.log(2), 0]], dtype=torch.float64),
    )
    torch.testing.assert_close(rows.total(point, True), expected)
    with torch_twins():
        torch.testing.assert_close(rows.total(point, True), expected)


@pytest.mark.parametrize("centre", [3.0, 1e4])
def test_rounding_that_all_rows_share_does_not_add_up(centre):
    torch.manual_seed(0)
    z = ("div", ("sub", "c0", "p0"), "p1")
    form = form_of(("sub", ("mul", ("mul", z, z), -0.5), ("log", "p1")), (Shared(0), Shared(1)), 2)
    columns = Columns((centre + 0.9 * torch.randn(10**6),), (), ())
    points = torch.tensor([centre, 0.9]).double() + 1e-3 * torch.randn(4, 2).double()
    errors = form_rows(form, columns).total(points)[0] - plain_sum(form, points, columns)
    assert errors.abs().max() < 2e-3  # a float32 1 / sigma alone would make 0.05


def test_sums_do_not_depend_on_the_threads():
    torch.manual_seed(0)
    form = form_of(("log_sigmoid", ("mul", "p0", ("add", "p2", "p5"))))
    rows, points = (
        form_rows(form, random_columns(20_000, torch.float32)),
        torch.randn(40, SIZE).double(),
    )
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(rows.total(points, True))
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*results, rtol=0, atol=0)


def test_a_level_out_of_range_never_reaches_the_kernel():
    columns = Columns((torch.zeros(2),), (), (torch.tensor([0, -1]),))
    with pytest.raises(IndexError):
        form_rows(form_of("p0", (Pick(0, 2, 0),), 2), columns).total(torch.zeros(1, 2).double())


def test_held_rows_are_worked_out_again_once_written_to_and_go_with_their_tensors():
    held, calls, x = Held(), [], torch.ones(3, 2)

    def make(batch, _):
        calls.append(float(batch.sum()))
        return batch[:, 0]

    first = held.get(x, None, make)
    assert held.get(x, None, make) is first
    x[0] = 0
    held.get(x, None, make)
    assert calls == [6, 4]
    del x
    gc.collect()
    assert not held._entries


def test_autograd_still_follows_a_sum_over_rows():
    model, rows = torchsmc.models.LogisticRegression(1), (torch.ones(3, 1), torch.ones(3))
    theta = {
        "beta": torch.zeros(1, 1).double().requires_grad_(),
        "intercept": torch.zeros(1).double(),
    }
    evaluation.log_likelihood(model, theta, rows).backward()
    assert theta["beta"].grad.item() == 1.5


def test_a_sigmoid_written_out_neither_overflows_nor_cancels():
    chance = ("div", 1, ("add", 1, ("exp", ("neg", "p0"))))
    form = form_of(
        ("add", ("log", chance), ("mul", "c0", ("log", ("sub", 1, chance)))), (Shared(0),), 1
    )
    rows, points = (
        form_rows(form, Columns((torch.ones(1),), (), ())),
        torch.tensor([[-900.0], [900.0]]).double(),
    )
    torch.testing.assert_close(rows.total(points, True), (-points.abs()[:, 0], -points.sign()))


def test_the_code_does_not_depend_on_what_was_asked_for_before():
    form = form_of(random_tree(random.Random(1), 4))
    used, fresh = (Stages(form.formula, form.predictors) for _ in range(2))
    RowQuadratics(used, None)
    assert used.plan_for_each and used.plan(True) == fresh.plan(True)


def test_rows_sorted_by_a_large_table_keep_their_weights():
    torch.manual_seed(0)
    form = form_of(
        ("log_sigmoid", ("mul", "c0", ("sub", "p0", "p1"))), (Pick(0, 1500, 0), Pick(0, 9, 1)), 1500
    )
    columns = Columns(
        (torch.randn(300).double(),), (), (torch.randint(1500, (300,)), torch.randint(9, (300,)))
    )
    points, weights = torch.randn(3, 1500).double(), torch.randn(300).double()
    found = form_rows(form, columns, weights).total(points, True)
    torch.testing.assert_close(found, by_autograd(form, points, columns, weights))
