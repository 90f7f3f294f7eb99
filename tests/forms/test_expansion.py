import random
from dataclasses import replace

import pytest
import torch
from torch.distributions import LogNormal, Normal

import torchsmc
from tests.forms.random_forms import SIZE, form_of, plain_sum, random_columns, random_tree
from torchsmc.core.by_form import ByForm
from torchsmc.core.space import Space
from torchsmc.data.batch import take
from torchsmc.forms.form import Columns, Product
from torchsmc.kernels.compiler import torch_twins

LINE = ("add", ("add", "p2", "c0"), "p0")


def by_form(tree, prior=Normal, size=SIZE, **options):
    model = torchsmc.Model({"all": prior(torch.zeros(size), 1.0)})
    return ByForm(model, form_of(tree, size=size, **options)), Space(model)


def exact(path, space, columns, weights=None):
    return lambda x: plain_sum(
        path.form, space.constrain(x[None])["all"], Columns(*columns), weights
    )[0]


def taylor(function, centre):
    return (
        function(centre),
        torch.autograd.functional.jacobian(function, centre),
        torch.autograd.functional.hessian(function, centre),
    )


@pytest.mark.parametrize("seed", range(8))
def test_random_formulas_agree_with_autograd(seed):
    rng, _ = random.Random(seed), torch.manual_seed(seed)
    path, space = by_form(random_tree(rng, 3), LogNormal if seed % 2 else Normal)
    columns, centre = tuple(random_columns(53)), torch.randn(SIZE).double() / 2
    rows, weights = torch.randperm(53)[:37].sort().values, torch.randn(37).double()
    expected = taylor(exact(path, space, take(columns, rows), weights), centre)
    torch.testing.assert_close(
        path.expander(space, centre, None)(columns).total(rows, weights), expected
    )
    with torch_twins():
        found = path.expander(space, centre, None)(columns).total(rows, weights)
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("shift", [0.0, 300.0])
def test_a_softmax_of_float32_rows_keeps_its_least_curvature(shift):
    torch.manual_seed(0)
    predictors = tuple(Product(7 * k, 7, 0) for k in range(5))
    tree = ("sub", "p0", ("logsumexp", 0, *(f"p{k}" for k in range(5))))
    path, space = by_form(tree, size=35, predictors=predictors)
    columns, centre = (
        ((), (torch.randn(500, 7) + shift,), ()),
        torch.randn(35).double() / (5 + shift * 5),
    )
    expected = taylor(exact(path, space, columns), centre)[2]
    found = path.expander(space, centre, None)(columns).total(None, None)[2]
    torch.testing.assert_close(
        torch.linalg.solve(expected, found), torch.eye(35).double(), rtol=0, atol=1e-5
    )


@pytest.mark.parametrize(
    "eta", [LINE, ("sub", "p0", "p4"), ("add", "p2", ("add", "p5", "p0")), ("mul", "p2", "p5")]
)
def test_averaging_finds_the_mean_gradient_and_roughness_the_rough_rows(eta):
    torch.manual_seed(0)
    path, space = by_form(("sub", ("mul", "c1", eta), ("exp", eta)))
    columns, centre = tuple(random_columns(200)), torch.randn(SIZE).double() / 2
    factor = (torch.eye(SIZE) + torch.randn(SIZE, SIZE).tril() / 10).double() / 20
    offsets = torch.randn(2000, SIZE).double() @ factor.T
    points = centre + torch.cat([offsets, -offsets])
    mean = path.row_sums(points, columns, None, True)[1].mean(0)
    expansion, at_centre = (path.expander(space, centre, each)(columns) for each in (factor, None))
    errors = [
        ((each.total(None, None)[1] - mean) @ factor).norm() for each in (expansion, at_centre)
    ]
    # Along a line the average is exact. Eight pairs of points leave their own noise.
    assert errors[0] < errors[1] * (1 if "p5" in str(eta) else 0.2)

    values = path.form.log_prob(points, Columns(*columns))
    for row in expansion.roughness.topk(5).indices[:, None]:
        _, gradient, hessian = expansion.total(row, None)
        steps = points - centre
        error = (
            values[:, row[0]] - steps @ gradient - ((steps @ hessian) * steps).sum(1) / 2
        ).std()
        assert 0.2 < expansion.roughness[row] / error < 8
    with torch_twins():
        torch.testing.assert_close(
            path.expander(space, centre, factor)(columns).roughness, expansion.roughness
        )


@pytest.mark.parametrize(
    ("tree", "prior", "is_proved"),
    [
        (("sub", ("log_sigmoid", LINE), ("mul", ("sub", 1, "c1"), LINE)), Normal, True),
        (("sub", ("mul", "c1", ("log", ("exp", LINE))), ("exp", LINE)), Normal, True),
        (
            ("sub", ("where", ("equal", "c1", 0), "p2", "p3"), ("logsumexp", "p2", "p3")),
            Normal,
            True,
        ),
        (("div", ("mul", LINE, LINE), -2), Normal, True),
        (("log_sigmoid", LINE), LogNormal, False),
        (("mul", "c0", ("log_sigmoid", LINE)), Normal, False),
        (("log_sigmoid", ("mul", "p2", "p5")), Normal, False),
        (("logsumexp", "p2", "p3"), Normal, False),
        (("where", ("less", "p0", 0), "p2", "p3"), Normal, False),
        (("neg", ("exp", ("neg", ("mul", LINE, LINE)))), Normal, False),
    ],
)
def test_concavity_is_claimed_only_where_proved(tree, prior, is_proved):
    assert by_form(tree, prior)[0].concave_block() == (SIZE if is_proved else None)


@pytest.mark.parametrize("bend", [torch.abs, torch.square, lambda x: x.clamp(-50, 50)])
def test_bent_coefficients_are_not_called_concave(bend):
    path, _ = by_form(("log_sigmoid", LINE))
    bent = replace(path.form, coefficients=lambda theta: bend(theta["all"]))
    assert ByForm(path.model, bent).concave_block() is None
