"""Updates under drift: they follow it, and state the error that is left."""

import math
import re
import warnings

import numpy as np
import pytest
import torch
from scipy import special
from torch.distributions import Normal

import torchsmc
from experiments.references import Table
from tests.support import (
    Answer,
    Line,
    PlainLogistic,
    Z,
    assert_identical,
    assert_matches,
    design,
    flat,
    line_rows,
    make_filter,
    warns,
)
from torchsmc import InferenceWarning
from torchsmc.models import LogisticRegression, PoissonRegression


def drifting_days(intercepts, num_rows, size=3, family="logistic", seed=0):
    random, days = np.random.default_rng(seed), []
    for intercept in intercepts:
        x = design(random, num_rows, size)
        eta = intercept + x[:, 1:] @ np.linspace(1, -1, size - 1) / math.sqrt(size)
        y = random.logistic(eta) > 0 if family == "logistic" else random.poisson(np.exp(eta))
        days.append((x, y.astype(np.float32)))
    return days


def joined(days):
    return tuple(np.concatenate(column) for column in zip(*days, strict=True))


def answer_for(days, family="logistic"):
    return Answer(**vars(Table(*joined(days), family).reference(400)))


def updated(pf, days):
    for day in days:
        posterior = pf.update(day)
    return posterior


def errors(posterior, answer):
    """In sds, and in the fit's own standard errors."""
    error = np.abs(flat(posterior.mean) - answer.mean)
    return (error / answer.sd).max(), (error / flat(posterior.mcse)).max()


def logistic(size=3):
    return LogisticRegression(size, intercept=False)


@pytest.mark.parametrize(
    ("model", "family", "intercepts", "num_rows"),
    [
        (logistic(), "logistic", np.linspace(-2, -1, 20), 5000),
        (logistic(), "logistic", np.linspace(-2, -1, 40), 200),
        (PoissonRegression(3, intercept=False), "poisson", np.linspace(-0.6, 0, 10), 4000),
        (PlainLogistic(3), "logistic", np.linspace(-2, -1, 6), 5000),
        (logistic(45), "logistic", np.linspace(-2, -1.2, 4), 15_000),
    ],
    ids=["daily", "many small", "counts", "a user's model", "too wide for a full sample"],
)
def test_slow_drift_is_followed_in_silence(model, family, intercepts, num_rows):
    days = drifting_days(intercepts, num_rows, len(model.priors["beta"].mean), family)
    posterior, answer = updated(make_filter(model), days), answer_for(days, family)
    in_sds, in_errors = errors(posterior, answer)
    assert not posterior.exact and in_sds < 0.5 and in_errors < Z
    assert np.abs(np.log(flat(posterior.stddev) / answer.sd)).max() < Z / math.sqrt(2 * 400)


def test_an_update_without_drift_adds_little_to_the_mcse():
    days = drifting_days([-1] * 4, 5000)
    posterior = updated(make_filter(logistic()), days)
    assert 0 < posterior.info["sample_error"] < 0.02
    assert_matches(posterior, answer_for(days))


@pytest.mark.parametrize(
    ("model", "family", "intercepts"),
    [
        (logistic(1), "logistic", [-4, 2]),
        (PoissonRegression(3, intercept=False), "poisson", [-2, 2]),
    ],
)
def test_the_stated_error_of_a_sudden_change_is_the_real_one(model, family, intercepts):
    days = drifting_days(intercepts, 15_000, len(model.priors["beta"].mean), family)
    answer, real, stated, evidence = answer_for(days, family), [], [], []
    for seed in range(12):
        with warnings.catch_warnings(action="ignore", category=InferenceWarning):
            posterior = updated(make_filter(model, 200, seed=seed), days)
        real.append(errors(posterior, answer)[0])
        stated.append(posterior.info["sample_error"])
        assert (" ± " in posterior.summary()) == (posterior.info["evidence_error"] > 0.1)
        evidence.append(
            (posterior.log_evidence - answer.log_evidence, posterior.info["evidence_error"])
        )
    # The stated error allows for having three replicates, which makes it √3 times the real one.
    # A root mean square of 12 real and 36 stated errors has a log sd of 0.24.
    for errors_and_stated in (np.c_[real, stated], evidence):
        found, expected = np.square(errors_and_stated).mean(0) ** 0.5
        assert abs(math.log(found * 3**0.5 / expected)) < Z * 0.24


@pytest.mark.parametrize("model", [logistic(), PlainLogistic(3)], ids=["followed", "carried"])
def test_a_large_error_warns_with_its_size_until_it_is_verified(model):
    days = drifting_days([-3, 2, 2], 5000)
    days[2] = tuple(column[:50] for column in days[2])
    pf = make_filter(model)
    with warns(InferenceWarning, "update-error") as found:
        posterior = updated(pf, days[:2])
    size = float(re.search(r"([\d.]+) sds", str(found[0]))[1])
    assert size == pytest.approx(posterior.info["sample_error"], rel=0.05)
    assert "verify" in found[0].remedy and errors(posterior, answer_for(days[:2]))[1] < Z
    order = np.random.default_rng(0).permutation(10_000)
    verified = pf.verify(tuple(column[order] for column in joined(days[:2])))
    assert verified.exact and verified.info["sample_error"] == 0
    assert_matches(verified, answer_for(days[:2]))
    assert_matches(pf.update(days[2]), answer_for(days))


def test_saving_between_updates_changes_nothing(tmp_path):
    days = drifting_days(np.linspace(-2, -1, 5), 5000)
    for day in days:
        pf = make_filter(logistic(), 200)
        posterior = (pf if day is days[0] else pf.load(tmp_path / "run.pt")).update(day)
        pf.save(tmp_path / "run.pt")
    whole = updated(make_filter(logistic(), 200), days)
    assert_identical(posterior, whole)
    assert make_filter(logistic(), 200).load(tmp_path / "run.pt").posterior.info == whole.info


def test_a_stream_that_drifts_is_followed_too():
    days = drifting_days(np.linspace(-2, -1, 20), 5000)
    in_sds, in_errors = errors(make_filter(logistic()).fit(iter(days)), answer_for(days))
    assert in_sds < 0.5 and in_errors < Z


def test_an_older_checkpoint_without_a_sample_warns_of_slow_drift():
    days = drifting_days([-2, -2, *np.linspace(-2, -1, 10)], 5000)
    pf = make_filter(logistic())
    pf.fit(days[0])
    saved = pf.state_dict() | {"version": 3}
    saved["state"]["sample"] = saved["shards"][0]["sample"] = None
    del saved["state"]["origin"]
    pf.load_state_dict(saved)
    assert pf.update(days[1]).info["sample_error"] == 0
    with warns(InferenceWarning, "update-error"):
        posterior = updated(pf, days[2:])
    in_sds, in_errors = errors(posterior, answer_for(days))
    assert in_sds > 1 > in_errors


def test_a_change_that_the_sample_cannot_follow_is_admitted():
    days = [line_rows(4000), line_rows(1000, seed=1)]
    days[1][1][5] = 3000
    with warns(InferenceWarning, "update-error"):
        posterior = updated(make_filter(Line(), 100), days)
    x, y = joined(days)
    residuals = y - x @ np.linalg.lstsq(x, y)[0]
    assert abs(posterior.mean["sigma"] - residuals.std()) < Z * posterior.mcse["sigma"]
    assert posterior.mean["beta"].abs().max() < 3


def test_drift_is_followed_in_both_modes():
    class Signed(torchsmc.Model):
        """A few rows see a², and the rest are counts."""

        def log_prob(self, theta, batch):
            (sees_a, y), a, b = batch, theta["a"][:, None], theta["log_rate"][:, None]
            return torch.where(sees_a, -((y - a * a) ** 2) / 2, y * b - b.exp())

    random, prior = np.random.default_rng(0), Normal(0.0, 10.0)
    counts = [random.poisson(rate, 5000).astype(np.float32) for rate in (1.0, 1.7)]
    sees_a = np.arange(5000) < 40
    days = [(sees_a, np.where(sees_a, 4, counts[0])), *((sees_a & False, y) for y in counts[1:])]
    # The search may take the cloud's own second mode for a rival.
    with warnings.catch_warnings(action="ignore", category=InferenceWarning):
        posterior = updated(make_filter(Signed({"a": prior, "log_rate": prior}), 200), days)
    # Beside so many events the prior is flat, and the rate has a gamma posterior.
    mean = special.digamma(np.concatenate(counts)[40:].sum(dtype=float)) - math.log(10_000 - 40)
    assert abs(posterior.mean["log_rate"] - mean) < Z * posterior.mcse["log_rate"]
    assert posterior.info["sample_error"] < 0.5
    share = posterior.log_weights.exp() @ (posterior.draws["a"] > 0).double()
    assert abs(share - 0.5) < Z * 0.5 / 80**0.5
