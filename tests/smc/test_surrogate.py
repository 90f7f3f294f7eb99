"""The default fit on data long enough to be folded, and what it does when folding misleads."""

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.distributions import Normal

import torchsmc
from experiments.benchmarks import hard_cases
from experiments.datasets import load_flights, logistic_reference
from tests.support import (
    ROUGH_BRIDGED_SD,
    Answer,
    KnownNoise,
    Line,
    PlainLogistic,
    Untraced,
    Z,
    assert_matches,
    assert_pooled,
    batches,
    line_rows,
    logistic_rows,
    make_filter,
    quadrature,
    raises,
    warns,
)
from torchsmc import DataError, InferenceWarning
from torchsmc.models import LinearRegression, LogisticRegression
from torchsmc.smc import laplace, step


def newton_answer(x, y, **options):
    return Answer(**vars(logistic_reference(np.asarray(x), np.asarray(y), **options)))


@pytest.mark.parametrize("model", [LogisticRegression(3, intercept=False), PlainLogistic(3)])
def test_exact_in_about_one_pass(model, device):
    rows = logistic_rows(200_000)
    posterior = make_filter(model.to(device)).fit(rows)
    assert posterior.exact and posterior.accesses < 1.6 * 200_000
    assert posterior.evaluations < 0.5 * 200_000 * 1000
    assert_matches(posterior, newton_answer(*rows))


def test_flights_in_file_order(device):
    x, y, _ = load_flights()
    assert x.shape == (327_346, 30)
    posterior = make_filter(LogisticRegression(30).to(device)).fit((x, y))
    laplace = newton_answer(np.c_[x, np.ones(len(x))], y)
    mean = torch.cat([posterior.mean["beta"], posterior.mean["intercept"][None]]).cpu().numpy()
    # The 29-row carrier is skewed: its mean lies 0.1 sd from its mode.
    assert np.abs((mean - laplace.mean) / laplace.sd).max() < 0.25
    assert posterior.log_evidence == pytest.approx(-167928.7, abs=0.5)


@pytest.mark.filterwarnings("ignore:.*prior's tail")
@pytest.mark.parametrize(
    ("case", "num_rows"),
    [
        ("sorted labels, streamed", 5000),
        ("separation", 10_000),
        ("late level, streamed", 20_000),
        ("0.1% positives", 30_000),
        ("collinear", 20_000),
    ],
)
def test_hard_cases(case, num_rows, device):
    x, y = hard_cases.make_case(case, num_rows, seed=0)
    data = hard_cases.InOrder(x, y) if case.endswith("streamed") else (x, y)
    posterior = make_filter(LogisticRegression(x.shape[1], intercept=False).to(device)).fit(data)
    assert posterior.exact
    assert_matches(posterior, Answer(**vars(hard_cases.reference_for(case, x, y))))


def test_one_shot_stream_is_approximate_until_verified():
    rows = logistic_rows(60_000)
    pf, answer = make_filter(LogisticRegression(3, intercept=False)), newton_answer(*rows)
    first = pf.fit(batches(rows, 1000))
    assert not first.exact and first.num_rows == 60_000
    assert_matches(first, answer._replace(log_evidence=None))
    with raises(DataError, "one-shot-data"):
        pf.verify(batches(rows, 1000))
    with raises(DataError, "other-rows"):
        pf.verify((rows[0], 1 - rows[1]))
    verified = pf.verify(rows)
    assert verified.exact and verified.accesses == first.accesses + 60_000
    assert_matches(verified, answer)


def test_updates_cost_only_the_new_rows():
    rows = logistic_rows(100_000)
    days = list(batches(rows, 10_000))
    pf = make_filter(LogisticRegression(3, intercept=False))
    posterior = pf.fit(days[0])
    for day in days[1:]:
        before, posterior = posterior.accesses, pf.update(day)
        sampled = posterior.info["sample_rows"]
        assert not posterior.exact and 0 < sampled < 10_000
        # The sample is swept once, and its roughest sixteenth again, for every particle.
        assert posterior.accesses - before - sampled * 17 / 16 < 1.05 * 10_000
    assert_matches(posterior, newton_answer(*rows)._replace(log_evidence=None))
    assert_matches(pf.verify(rows), newton_answer(*rows))


def test_failed_update_absorbs_nothing():
    x, y = logistic_rows(20_000)
    pf = make_filter(LogisticRegression(3), 100)
    pf.fit((x[:2000], y[:2000]))
    y[-1] = 5
    with raises(DataError, "bad-row", saying="row 17999"):
        pf.update(batches((x[2000:], y[2000:]), 500))
    assert pf.posterior.num_rows == 2000 and pf.posterior.exact


def test_textbook_filter_cannot_update():
    pf = make_filter(KnownNoise(), 100, surrogate=False)
    pf.fit(line_rows(50))
    with raises(DataError, "needs-old-rows"):
        pf.update(line_rows(50))


def drifting_rows():
    x, y = logistic_rows(12_000, intercept=-2.0)
    later = logistic_rows(12_000, intercept=2.0, seed=1)
    return torch.cat([x, later[0]]), torch.cat([y, later[1]])


def test_drift_warns_and_verify_recovers():
    x, y = drifting_rows()
    pf = make_filter(LogisticRegression(3, intercept=False))
    pf.fit((x[:12_000], y[:12_000]))
    with warns(InferenceWarning, "update-error"):
        pf.update((x[12_000:], y[12_000:]))
    assert_matches(pf.verify((x, y)), newton_answer(x, y))


def test_exact_moves_recover_where_recentring_cannot(monkeypatch):
    monkeypatch.setattr(laplace, "find_mode", lambda *_: None)
    x, y = drifting_rows()
    posterior = make_filter(LogisticRegression(3, intercept=False), shuffle=False).fit((x, y))
    assert posterior.accesses > 10 * len(y)
    assert_matches(posterior, newton_answer(x, y))


@pytest.mark.parametrize(
    "model", [Line(1), LinearRegression(1, intercept=False, prior=Normal(0, 10))]
)
def test_late_outlier_makes_every_earlier_fold_stale(model):
    x, y = line_rows(20_000, size=1)
    y[-5] = 1e4
    sums, squares = float(y.double().sum()), float(y.double().square().sum())

    def log_joint(m, s):
        prior = stats.norm.logpdf(m, 0, 10) + stats.halfcauchy.logpdf(s, 0, 2.5)
        misfit = squares - 2 * m * sums + len(y) * m * m
        return prior - misfit / s**2 / 2 - len(y) * np.log(2 * np.pi * s**2) / 2

    answer = quadrature(log_joint, np.linspace(-2, 5, 200), np.linspace(68, 74, 200))
    assert_matches(make_filter(model, shuffle=False).fit((x, y)), answer)


def test_funnel_of_a_nearly_perfect_fit():
    random = np.random.default_rng(0)
    x = random.standard_normal((60, 6))
    y = x.sum(1) + 1e-3 * random.standard_normal(60)
    log_sigmas = np.linspace(-9, -5, 200)
    fits = [KnownNoise(6, 2.5, np.exp(s)).answer(x, y) for s in log_sigmas]
    log_joint = np.array([fit.log_evidence for fit in fits]) + log_sigmas
    log_joint += stats.halfcauchy.logpdf(np.exp(log_sigmas), 0, 2.5)
    scale = quadrature(lambda _: log_joint, log_sigmas)
    # Given sigma the coefficients are normal, so their posterior is a mixture over the grid.
    weights = special.softmax(log_joint)[:, None]
    means = np.column_stack([[fit.mean for fit in fits], np.exp(log_sigmas)])
    sds = np.column_stack([[fit.sd for fit in fits], 0 * log_sigmas])
    mean = (weights * means).sum(0)
    answer = Answer(mean, np.sqrt((weights * (sds**2 + (means - mean) ** 2)).sum(0)), kurtosis=3.5)
    model = LinearRegression(6, intercept=False)
    posteriors = [make_filter(model, seed=seed).fit((x, y)) for seed in range(12)]
    assert_pooled(posteriors, answer)
    # The fit keeps an evidence from Laplace's Gaussian only if its sd is under 0.05.
    errors = np.array([each.log_evidence for each in posteriors]) - scale.log_evidence
    assert np.abs(errors).max() < Z * 0.05 and abs(errors.mean()) < Z * 0.05 / len(errors) ** 0.5


class Changepoint(torchsmc.Model):
    def __init__(self):
        super().__init__({"at": Normal(0.0, 1.0)})

    def log_prob(self, theta, batch):
        t, y = batch
        return Normal((t > theta["at"][:, None]) * 0.3, 1.0).log_prob(y)


def test_step_function_likelihood():
    random = np.random.default_rng(0)
    t = np.sort(random.uniform(-1, 1, 5000))
    y = 0.3 * (t > 0.2) + random.standard_normal(5000)
    gains = np.r_[np.cumsum((0.3 * y - 0.045)[::-1])[::-1], 0] + stats.norm.logpdf(y).sum()
    answer = quadrature(
        lambda at: stats.norm.logpdf(at) + gains[np.searchsorted(t, at)],
        np.linspace(-1, 1, 200_001),
    )
    assert_matches(make_filter(Changepoint()).fit((t, y)), answer, ROUGH_BRIDGED_SD)


def test_rows_too_many_to_keep_are_replayed(monkeypatch):
    monkeypatch.setattr(step, "MAX_KEPT_BYTES", 1000)
    rows, model = line_rows(5000), Untraced()
    assert_matches(make_filter(model).fit(rows), model.answer(*rows))
    with raises(DataError, "one-shot-data"):
        make_filter(model).fit(batches(rows, 100))


def test_recovery_keeps_both_modes():
    class Signed(torchsmc.Model):
        """A few rows see a², and the rest a log scale that drifts."""

        def __init__(self):
            super().__init__({"a": Normal(0.0, 2.0), "log_scale": Normal(0.0, 2.0)})

        def log_prob(self, theta, batch):
            sees_a, y = batch
            a, scale = theta["a"][:, None], theta["log_scale"][:, None].exp()
            return Normal(a * a * sees_a, scale.where(~sees_a, 1.0)).log_prob(y)

    sees_a, noise = np.arange(8000) < 40, np.random.default_rng(0).standard_normal(8000)
    y = np.where(sees_a, 4 + noise, noise * np.linspace(1, 2, 8000)).astype(np.float32)
    posterior = make_filter(Signed(), 500, shuffle=False).fit((sees_a, y))
    share = posterior.log_weights.exp() @ (posterior.draws["a"] > 0).double()
    assert posterior.stddev["log_scale"] == pytest.approx((2 * 7960) ** -0.5, rel=4.5 / 20)
    assert abs(share - 0.5) < 4.5 * 0.5 / 200**0.5


def test_tail_that_a_quadratic_cuts_off():
    class Coin(torchsmc.Model):
        def __init__(self):
            super().__init__({"p": torch.distributions.Beta(1.0, 1.0)})

        def log_prob(self, theta, y):
            return torch.distributions.Bernoulli(theta["p"][:, None]).log_prob(y)

    shares, edge = [], stats.beta(1, 20_001).ppf(0.05)
    for seed in range(6):
        posterior = make_filter(Coin().double(), 500, seed=seed).fit(np.zeros(20_000))
        shares.append(float(posterior.log_weights.exp() @ (posterior.draws["p"] < edge).double()))
    assert abs(np.mean(shares) - 0.05) < 4.5 * (0.05 * 0.95 / (6 * 400)) ** 0.5
