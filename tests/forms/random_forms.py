"""Forms written by hand, and random ones, with autograd in float64 as their reference."""

import random

import torch

from torchsmc.forms.form import Columns, Form, Pick, Product, Shared
from torchsmc.forms.formula import Formula, Step
from torchsmc.forms.stages import stages_of
from torchsmc.forms.sums import FormRows

PREDICTORS = (Shared(0), Shared(1), Product(2, 3, 0), Product(5, 3, 0), Product(7, 5, 1))
PREDICTORS += (Pick(12, 4, 0), Pick(12, 4, 1), Pick(15, 4, 0, 2), Pick(3, 12, 1))
SIZE = 22


def formula_of(tree):
    """From nested tuples of an operation and its arguments. "p0" is a predictor, "c0" a column."""
    steps = []

    def place(node):
        if isinstance(node, str):
            steps.append(Step({"p": "predictor", "c": "column"}[node[0]], (), int(node[1:])))
        elif isinstance(node, tuple):
            steps.append(Step(node[0], tuple(map(place, node[1:]))))
        else:
            steps.append(Step("constant", (), float(node)))
        return len(steps) - 1

    place(tree)
    return Formula(tuple(steps))


def form_of(tree, predictors=PREDICTORS, size=SIZE):
    return Form(
        lambda theta: theta["all"], size, lambda rows: Columns(*rows), predictors, formula_of(tree)
    )


def random_tree(rng: random.Random, depth: int):
    """Smooth, and of moderate size, for moderate arguments."""
    if depth == 0:
        leaves = [f"p{rng.randrange(len(PREDICTORS))}"] * 4 + [
            "c0",
            "c1",
            rng.choice([0, 1, -1, 0.7]),
        ]
        return rng.choice(leaves)
    a, b, c = (random_tree(rng, rng.randrange(depth // 2, depth)) for _ in range(3))
    positive = rng.choice(
        [("exp", ("sin", b)), ("add", ("mul", b, b), 0.5), ("sigmoid", ("cos", b))]
    )
    unary = rng.choice(["neg", "abs", "sigmoid", "log_sigmoid", "log_ndtr", "erf", "sin", "cos"])
    return rng.choice([
        ("add", a, b), ("sub", a, b), ("mul", a, b), ("sub", ("add", a, b), c),
        ("div", a, positive), (unary, a), (unary, a), ("expm1", ("erf", a)),
        ("mul", a, (rng.choice(["log", "log1p", "sqrt", "lgamma"]), positive)),
        ("where", ("less", a, 0.1), b, c), ("where", ("equal", "c1", 1), a, b),
        ("mul", ("less", "c0", 0), a), ("logsumexp", a, b, c),
    ])  # fmt: skip


def random_columns(num_rows, dtype=torch.float64):
    sparse = (torch.randn(num_rows, 5) * (torch.rand(num_rows, 5) < 0.4)).to(dtype).to_sparse_csr()
    numbers = torch.randn(num_rows).to(dtype), torch.randint(3, (num_rows,)).to(dtype)
    levels = tuple(torch.randint(4, (2, num_rows)))
    return Columns(numbers, (torch.randn(num_rows, 3).to(dtype), sparse), levels)


def form_rows(form, columns, weights=None):
    stages, like = stages_of(form.formula, form.predictors), columns.numbers[0]
    return FormRows.of(stages, columns, len(like), weights, like.new_empty(()))


def plain_sum(form, coefficients, columns, weights=None):
    numbers = tuple(each.double() for each in columns.numbers)
    matrices = tuple(each.to_dense().double() for each in columns.matrices)
    values = form.log_prob(coefficients, Columns(numbers, matrices, columns.levels))
    return (values if weights is None else values * weights).sum(1) + 0 * coefficients.sum(1)


def by_autograd(form, coefficients, columns, weights=None):
    tracked = coefficients.clone().requires_grad_()
    value = plain_sum(form, tracked, columns, weights)
    return value.detach(), torch.autograd.grad(value.sum(), tracked)[0]
