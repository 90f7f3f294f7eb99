"""Discounted updates, against closed forms and quadrature with weighted rows."""

import math

import numpy as np
import pytest
import torch
from scipy import special
from torch.distributions import Bernoulli, Beta, Normal

import torchsmc
from tests.support import (
    Answer,
    KnownNoise,
    PlainLogistic,
    Z,
    assert_identical,
    assert_matches,
    design,
    flat,
    line_rows,
    logistic_rows,
    make_filter,
    quadrature,
    raises,
)
from torchsmc.models import LinearRegression, LogisticRegression
from torchsmc.rejuvenators import KernelShrinkage, MetropolisHastings


def weighted(days, discounts):
    """All the rows, and what each of them counts for in the end."""
    weights = np.zeros(0)
    for day, discount in zip(days, discounts, strict=True):
        weights = np.r_[discount * weights, np.ones(len(day[0]))]
    return [np.concatenate(column) for column in zip(*days, strict=True)], weights


def discounted(pf, days, discounts):
    """The last posterior, and then what `weighted` gives."""
    for day, discount in zip(days, discounts, strict=True):
        posterior = pf.update(day, discount=discount)
    rows, weights = weighted(days, discounts)
    assert posterior.info["effective_rows"] == pytest.approx(weights.sum())
    return posterior, rows, weights


def gaussian_answer(model, days, discounts):
    """A row to the power w is one with noise / √w, but for its constant."""
    (x, y), weights = weighted(days, discounts)
    root = np.sqrt(weights)
    answer = model.answer(x * root[:, None], y * root)
    constant = (1 - weights).sum() * math.log(2 * math.pi * model.noise**2) / 2
    return answer._replace(log_evidence=answer.log_evidence + constant)


def drifting_lines(sizes, size=2, step=0.01):
    days = [line_rows(count, size, seed) for seed, count in enumerate(sizes)]
    return [(x, y + step * day) for day, (x, y) in enumerate(days)]


SCHEDULES = {
    "steady": ([1000] + [25] * 30, [1] + [0.95] * 30),
    "sudden": ([3000, 10], [1, 0.1]),
    "drastic": ([3000, 3], [1, 1e-3]),
}


@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("move", [None, MetropolisHastings(max_steps=99)], ids=["default", "own"])
def test_a_gaussian_model_with_a_prior_that_matters(schedule, move):
    (sizes, discounts), model = SCHEDULES[schedule], KnownNoise(scale=0.6)
    pf = make_filter(model, rejuvenator=move)
    posterior = discounted(pf, days := drifting_lines(sizes), discounts)[0]
    assert_matches(posterior, gaussian_answer(model, days, discounts), evidence_sd=0.05)


def test_chains_over_many_parameters():
    model = KnownNoise(32, scale=0.3)
    model.log_prior = lambda theta: Normal(0.0, 0.3).log_prob(theta["beta"]).sum(1)
    days = drifting_lines([600, 50, 2], 32)
    posterior = discounted(make_filter(model), days, discounts := [1, 0.3, 0.99])[0]
    assert "chains" in posterior.info["method"]
    assert_matches(posterior, gaussian_answer(model, days, discounts), evidence_sd=0.2, draws=200)


class Coin(torchsmc.Model):
    def log_prob(self, theta, batch):
        return Bernoulli(theta["p"][:, None]).log_prob(batch[0])


@pytest.mark.parametrize(
    ("sizes", "discounts"),
    [([1000] + [40] * 30, [0.9] * 31), ([20_000, 5], [1, 0.005])],
    ids=["steady", "from folded rows to a skewed posterior"],
)
def test_a_coin_whose_chance_drifts(sizes, discounts):
    random, chances = np.random.default_rng(0), np.linspace(0.1, 0.4, len(sizes))
    days = [
        ((random.random(n) < p).astype(np.float32),) for n, p in zip(sizes, chances, strict=True)
    ]
    pf = make_filter(Coin({"p": Beta(2.0, 3.0)}))
    posterior, (y,), weights = discounted(pf, days, discounts)
    a, b = 2 + weights @ y, 3 + weights @ (1 - y)
    sd = math.sqrt(a * b / (a + b + 1)) / (a + b)
    answer = Answer(a / (a + b), sd, special.betaln(a, b) - special.betaln(2, 3))
    assert_matches(posterior, answer, 0.05 + posterior.info.get("evidence_error", 0))


@pytest.mark.parametrize(
    "model", [LogisticRegression(2, intercept=False), PlainLogistic(2)], ids=["built-in", "own"]
)
def test_a_logistic_model_follows_a_drifting_truth_in_flat_memory(model):
    random, days = np.random.default_rng(0), []
    for intercept in np.linspace(-1, 1, 40):
        x = design(random, 100, 2)
        days.append((x, (random.logistic(size=100) < intercept + x[:, 1]).astype(np.float32)))
    pf = make_filter(model)
    posterior, (x, y), weights = discounted(pf, days, [0.85] * 40)

    def log_joint(a, b):
        eta = (a[:, None] + b[:, None] * x[:, 1]) * (2 * y - 1)
        return special.log_expit(eta) @ weights - (a * a + b * b) / 12.5 - math.log(12.5 * math.pi)

    answer = quadrature(log_joint, np.linspace(0, 1.4, 29), np.linspace(0.3, 1.7, 29))
    assert_matches(posterior, answer, 0.05 + posterior.info["evidence_error"])
    assert (np.abs(flat(posterior.mean) - answer.mean) < Z * flat(posterior.mcse)).all()
    saved = pf.state_dict()["state"]
    assert saved["num_kept"] + saved["sample"]["num_rows"] < 0.75 * len(weights)


def test_a_linear_regression_stays_exact():
    days, discounts = drifting_lines([3000, 8, 8, 2000, 8], step=0.1), [1, 0.9, 0.5, 0.3, 0.99]
    pf = make_filter(LinearRegression(2, intercept=False))
    posterior, (x, y), weights = discounted(pf, days, discounts)
    whole = make_filter(LinearRegression(2, intercept=False), 20_000, seed=1)
    whole = whole.fit({"x": x, "y": y, "weights": weights})
    assert posterior.exact
    assert_matches(
        posterior, Answer(flat(whole.mean), flat(whole.stddev), whole.log_evidence), 0.05
    )


def test_rows_that_cannot_be_folded_are_let_go():
    """Two mirrored modes, which no quadratic stands for."""

    class Square(torchsmc.Model):
        def log_prob(self, theta, batch):
            return Normal(theta["a"][:, None].abs(), 1.0).log_prob(batch[0])

    random = np.random.default_rng(0)
    days = [(random.normal(3 + day / 4, 1, 20).astype(np.float32),) for day in range(4)]
    pf = make_filter(Square({"a": Normal(0.0, 3.0)}), 400)
    posterior, (y,), weights = discounted(pf, days, [1e-3] * 4)
    precision = weights.sum() + 1 / 9
    found = posterior.log_weights.exp() @ posterior.draws["a"].abs()
    assert abs(found - weights @ y / precision) * precision**0.5 < Z / math.sqrt(160)
    assert abs(posterior.mean["a"]) < Z * posterior.stddev["a"] / math.sqrt(160)
    assert pf.state_dict()["state"]["num_kept"] == 40


def test_what_counts_every_row_in_full_refuses(tmp_path):
    rows, pf = line_rows(200), make_filter(LinearRegression(2), 50)
    first = pf.update(tuple(each[:100] for each in rows), discount=0.5)
    assert "effective_rows" not in first.info  # there were no earlier rows
    posterior = pf.update(tuple(each[100:] for each in rows), discount=0.5)
    assert "200 rows discounted to 150" in posterior.summary()
    pf.save(tmp_path / "run.pt")
    pf = make_filter(pf.model, 50).load(tmp_path / "run.pt")
    posterior.save(tmp_path / "posterior.pt")
    posterior = torchsmc.Posterior.load(tmp_path / "posterior.pt", pf.model)
    for method in (pf.fit, pf.verify, posterior.loo):
        with raises(ValueError, "discounted"):
            method(rows)
    assert_identical(pf.posterior, posterior)


@pytest.mark.parametrize("discount", [0, -0.5, 1.01, math.nan, torch.tensor(2.0)])
def test_a_discount_out_of_range(discount):
    with raises(ValueError, "out-of-range", "discount"):
        make_filter(KnownNoise()).update(line_rows(5), discount=discount)


@pytest.mark.parametrize("options", [{"ess_threshold": 0}, {"rejuvenator": KernelShrinkage()}])
def test_a_filter_that_keeps_no_likelihood_refuses(options):
    with raises(ValueError, "needs-old-rows", "discount"):
        make_filter(KnownNoise(), **options).update(line_rows(5), discount=0.9)


def test_a_small_update_discounts_a_fit_that_has_no_evidence():
    """As that of chains over 1,000 parameters."""
    (x, y), model = logistic_rows(20_001), LogisticRegression(3)
    known, unknown = make_filter(model), make_filter(model)
    known.fit((x[:-1], y[:-1]))
    saved = known.state_dict()
    state = saved["state"]
    cloud, _, *rest = state["corrected"]
    state["log_evidence"], state["corrected"] = math.nan, (cloud, math.nan, *rest)
    unknown.load_state_dict(saved)
    first, second = (pf.update((x[-1:], y[-1:]), discount=0.9) for pf in (known, unknown))
    torch.testing.assert_close(second.log_weights, first.log_weights)
