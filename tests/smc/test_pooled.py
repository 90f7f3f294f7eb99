"""The key cases over so many seeds that an sd which is 5% off would show.

One fit is credited with 400 draws, and so passes with an sd that is 15% off.
"""

import json
import math

import numpy as np
import pytest
import torch
from torch.distributions import Gamma, Normal, Poisson

import torchsmc
from experiments.references import Table
from tests.support import (
    Answer,
    KnownNoise,
    PlainLogistic,
    Z,
    assert_pooled,
    line_rows,
    logistic_rows,
    make_filter,
    quadrature,
)
from torchsmc.models import LogisticRegression, PoissonRegression


def assert_unbiased(model, rows, answer, **options):
    # `assert_pooled` allows Z standard errors of a log sd, which this many make under 4.5%.
    num_seeds = math.ceil((Z / 0.045) ** 2 * (np.max(answer.kurtosis) - 1) / (4 * 400))
    fits = [make_filter(model, seed=seed, **options).fit(rows) for seed in range(num_seeds)]
    assert_pooled(fits, answer)


@pytest.mark.parametrize(
    "model", [LogisticRegression(3, intercept=False), PlainLogistic(3)], ids=["followed", "carried"]
)
def test_folded_rows(model):
    x, y = logistic_rows(3000, intercept=-2.5)
    assert_unbiased(model, (x, y), Answer(**vars(Table(x.numpy(), y.numpy()).reference(10_000))))


def test_textbook_filter():
    rows, model = line_rows(40), KnownNoise()
    assert_unbiased(model, rows, model.answer(*rows), surrogate=False)


def test_skewed_posterior_by_its_mode():
    counts = np.arange(2000) < 3
    answer = quadrature(lambda b: 3 * b - 2000 * np.exp(b) - b * b / 200, np.linspace(-20, 0, 4001))
    model = PoissonRegression(1, intercept=False, prior=Normal(0, 10))
    assert_unbiased(model, (np.ones((2000, 1)), counts.astype(float)), answer)


class Rate(torchsmc.Model):
    def log_prob(self, theta, y):
        return Poisson(theta["rate"][:, None]).log_prob(y)


@pytest.mark.parametrize("surrogate", [True, False], ids=["carried", "textbook"])
def test_skewed_posterior_by_moves(surrogate):
    counts, shape, rate = torch.tensor([0.0, 2, 0, 1, 0]), 1 + 3, 0.1 + 5
    answer = Answer(shape / rate, shape**0.5 / rate, kurtosis=3 + 6 / shape)
    assert_unbiased(Rate({"rate": Gamma(1.0, 0.1)}), counts, answer, surrogate=surrogate)


def test_german_credit_by_its_mode(data_dir):
    table = np.loadtxt(data_dir / "german.data-numeric")
    x = (table[:, :24] - table[:, :24].mean(0)) / table[:, :24].std(0)
    stan = json.loads((data_dir / "german_logit.reference.json").read_text()).values()
    answer = Answer(*(np.array([entry[key] for entry in stan]) for key in ("mean", "sd")))
    assert_unbiased(LogisticRegression(24, prior=Normal(0, 1)), (x, table[:, 24] == 2), answer)
