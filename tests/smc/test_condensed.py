"""A linear regression, whose rows are condensed and never folded, so that updates are exact."""

import numpy as np
import pytest
import torch
from scipy import sparse, special, stats
from torch.distributions import Laplace

from tests.support import (
    Answer,
    KnownNoise,
    assert_matches,
    assert_pooled,
    design,
    make_filter,
    quadrature,
    raises,
)
from torchsmc import InferenceError
from torchsmc.models import LinearRegression


def closed_form(x, y, scale=2.5):
    """Given sigma the coefficients are normal, so their posterior is a mixture over a grid."""
    residuals = y - x @ np.linalg.lstsq(x, y)[0]
    sigmas = residuals.std() * (1 + np.linspace(-6, 6, 61) / np.sqrt(2 * len(y)))
    fits = [KnownNoise(x.shape[1], scale, sigma).answer(x, y) for sigma in sigmas]
    log_joint = [fit.log_evidence for fit in fits] + stats.halfcauchy.logpdf(sigmas, 0, 2.5)
    weights = special.softmax(log_joint)
    means = np.column_stack([[fit.mean for fit in fits], sigmas])
    sds = np.column_stack([[fit.sd for fit in fits], 0 * sigmas])
    mean = weights @ means
    sd = np.sqrt(weights @ (sds**2 + (means - mean) ** 2))
    return Answer(mean, sd, special.logsumexp(log_joint) + np.log(sigmas[1] - sigmas[0]))


def changing_days(sizes, noise=1.0):
    """The coefficients and the noise both change, by hundreds of sds."""
    random, days = np.random.default_rng(0), []
    for day, size in enumerate(sizes):
        x = design(random, size, 3).astype(float)
        drift = noise * (day * (1 - x[:, 1]) + (1 + day) * random.standard_normal(size))
        days.append((x, x @ [1, 0.5, -0.5] + drift))
    return days


def joined(days):
    return tuple(np.concatenate(column) for column in zip(*days, strict=True))


@pytest.mark.parametrize("form", ["plain", "weights and offset", "sparse", "collinear", "few"])
def test_condensed_rows_have_the_likelihood_of_all(form):
    random = np.random.default_rng(0)
    x = random.standard_normal((3 if form == "few" else 500, 4)) * [1, 1e-3, 1e3, 1] + [0, 0, 0, 50]
    batch = {"x": torch.tensor(x), "y": torch.tensor(x.sum(1) + random.standard_normal(len(x)))}
    if form == "weights and offset":
        batch["weights"] = torch.tensor(random.integers(3, size=500) * 0.7)
        batch["offset"] = torch.tensor(random.standard_normal(500))
    elif form == "collinear":
        batch["x"] = torch.tensor(np.c_[x[:, 0], 2 * x[:, 0], np.zeros(500), np.ones(500)])
    model = LinearRegression(4).double()
    theta = {
        "beta": torch.tensor(1 + random.standard_normal((6, 4)) * np.logspace(-6, 1, 6)[:, None]),
        "intercept": torch.tensor(random.standard_normal(6)),
        "sigma": torch.tensor(random.lognormal(size=6)),
    }
    expected = model.log_prob(theta, batch).sum(1)
    if form == "sparse":
        batch["x"] = batch["x"].to_sparse_csr()
    once = model.condensed([batch])
    twice = model.condensed([once, batch])
    assert len(once["y"]) == len(twice["y"]) == 6
    torch.testing.assert_close(model.log_prob(theta, once).sum(1), expected, rtol=1e-9, atol=0)
    torch.testing.assert_close(model.log_prob(theta, twice).sum(1), 2 * expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    ("sizes", "noise"), [([5000, 20, 3000], 1.0), ([300] * 8, 1.0), ([3000] * 2, 1e-9)]
)
def test_updates_are_exact_across_checkpoints(sizes, noise, device):
    days, model = changing_days(sizes, noise), LinearRegression(3, intercept=False).to(device)
    saved = make_filter(model).state_dict()
    for day in days:
        pf = make_filter(model)
        pf.load_state_dict(saved)
        posterior, saved = pf.update(day), pf.state_dict()
        assert posterior.exact
    assert_matches(posterior, closed_form(*joined(days)), evidence_sd=0.05)
    assert saved["state"]["num_kept"] == 5 and pf.verify(joined(days[::-1])).exact


def test_a_stream_is_exact_and_unbiased():
    days, model = changing_days([2000] * 3), LinearRegression(3, intercept=False)
    fits = [make_filter(model, seed=seed).fit(iter(days)) for seed in range(13)]
    assert all(fit.exact for fit in fits)
    assert_pooled(fits, closed_form(*joined(days)))


def test_updates_may_change_their_form():
    (x, y), (later_x, later_y) = days = changing_days([2000, 2000])
    pf = make_filter(LinearRegression(3, intercept=False))
    pf.fit({"x": x, "y": y + 3, "offset": np.full(2000, 3.0)})
    pf.update((sparse.csr_array(later_x[:10]), later_y[:10]))
    twice = {"x": np.tile(later_x[10:], (2, 1)), "y": np.tile(later_y[10:], 2)}
    posterior = pf.update(twice | {"weights": np.full(2 * 1990, 0.5)})
    assert_matches(posterior, closed_form(*joined(days)))


def test_rounding_in_condensed_rows_does_not_pass_for_noise():
    x = np.arange(20_000) % 10.0
    with raises(InferenceError, "improper-posterior"):
        make_filter(LinearRegression(1), 200).fit((x[:, None], 2 * x + 1))


def test_a_carried_cloud_is_exact_too():
    prior = Laplace(0.0, 2.0)
    days = [(x[:, :1], y) for x, y in changing_days([3000] * 3)]
    y = joined(days)[1]

    def log_joint(m, s):
        misfit = y @ y - 2 * m * y.sum() + len(y) * m * m
        priors = prior.log_prob(torch.tensor(m)).numpy() + stats.halfcauchy.logpdf(s, 0, 2.5)
        return priors - misfit / s**2 / 2 - len(y) * np.log(2 * np.pi * s**2) / 2

    answer = quadrature(
        log_joint, *(np.linspace(-0.2, 0.2, 200) + at for at in (y.mean(), y.std()))
    )
    pf = make_filter(LinearRegression(1, intercept=False, prior=prior))
    for day in days:
        posterior = pf.update(day)
    assert posterior.exact
    assert_matches(posterior, answer)
