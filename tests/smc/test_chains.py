"""Models with many parameters, against closed forms with the scales on a grid."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp
from torch.distributions import HalfNormal, Normal, Uniform

import torchsmc
from tests.support import (
    Answer,
    KnownNoise,
    Z,
    assert_identical,
    assert_matches,
    make_filter,
    warns,
)
from torchsmc import InferenceWarning
from torchsmc.smc.chains import course, drawing, run


class Scaled(torchsmc.Model):
    """y ~ N(mu + tau z[group], 1)."""

    def __init__(self, size, tau=None):
        top = {"mu": Normal(0.0, 3.0), "tau": tau or HalfNormal(2.0)}
        super().__init__({**top, "z": Normal(torch.zeros(size), 1.0)})

    def means(self, theta):
        return theta["mu"][:, None] + theta["tau"][:, None] * theta["z"]

    def log_prob(self, theta, batch):
        return Normal(self.means(theta)[:, batch[0]], 1.0).log_prob(batch[1])


class Centred(Scaled):
    def means(self, theta):
        return theta["z"]

    def log_prior(self, theta):
        top = sum(self.priors[name].log_prob(theta[name]) for name in ("mu", "tau"))
        return top + Normal(theta["mu"][:, None], theta["tau"][:, None]).log_prob(theta["z"]).sum(1)

    def sample_prior(self, num_particles):
        theta = super().sample_prior(num_particles)
        return theta | {"z": super().means(theta)}


def grouped_rows(size, num_rows, tau, seed=0):
    """Groups whose sizes differ a hundredfold."""
    random = np.random.default_rng(seed)
    shares = np.geomspace(1, 100, size)
    group = random.choice(size, num_rows, p=shares / shares.sum())
    y = 1 + tau * random.standard_normal(size)[group] + random.standard_normal(num_rows)
    return torch.from_numpy(group), torch.from_numpy(y).float()


def exact(model, rows):
    """Of log tau and each group's mean."""
    size, group, y = len(model.priors["z"].loc), rows[0].numpy(), rows[1].double().numpy()
    counts, sums = np.bincount(group, minlength=size), np.bincount(group, y, size)
    logs = np.linspace(-9, math.log(4.999), 1500)[:, None]
    variances, scales = np.exp(2 * logs), torch.from_numpy(np.exp(logs[:, 0]))
    pull = 1 / (1 + counts * variances)
    # The means are integrated out first, and then mu.
    precision, slope = (counts * pull).sum(1) + 1 / 9, (sums * pull).sum(1)
    heights = (np.log(pull) + sums**2 * variances * pull).sum(1) / 2
    heights += (slope**2 / precision - np.log(9 * precision)) / 2 + stats.norm.logpdf(y).sum()
    heights += model.priors["tau"].log_prob(scales.to(model.device)).cpu().numpy() + logs[:, 0]
    weights = np.exp(heights - logsumexp(heights))
    means = np.hstack([logs, pull * ((slope / precision)[:, None] + sums * variances)])
    within = np.hstack([0 * logs, pull * variances + pull**2 / precision[:, None]])
    mean = weights @ means
    variance = weights @ (within + (means - mean) ** 2)
    fourth = weights @ ((means - mean) ** 4 + 6 * (means - mean) ** 2 * within + 3 * within**2)
    log_evidence = logsumexp(heights) + math.log(logs[1, 0] - logs[0, 0])
    return Answer(mean, np.sqrt(variance), log_evidence, fourth / variance**2)


def assert_right(posterior, model, rows, evidence_sd=0.1):
    def quantities(theta):
        return {"log_tau": theta["tau"].log(), "means": model.means(theta)}

    assert "chains" in posterior.info["method"] and "could not" not in posterior.info["method"]
    assert_matches(posterior.map(quantities), exact(model, rows), evidence_sd)


@pytest.mark.parametrize(
    ("kind", "num_rows", "tau"),
    [(Scaled, 30_000, 1.0), (Scaled, 3000, 0.0), (Centred, 100, 0.3), (Centred, 3000, 0.0)],
)
def test_either_form_is_right_whether_the_rows_say_little_or_much(kind, num_rows, tau, device):
    model, rows = kind(40).to(device), grouped_rows(40, num_rows, tau)
    posterior = make_filter(model).fit(rows)
    assert_right(posterior, model, rows)
    # A funnel or a ridge that was left in place would take several times as many.
    assert posterior.evaluations < 25_000 * num_rows


def test_a_scale_that_is_no_exponential():
    model, rows = Scaled(40, Uniform(0.0, 5.0)), grouped_rows(40, 10_000, 1.0)
    assert_right(make_filter(model).fit(rows), model, rows)


def test_thousands_of_parameters_have_an_honest_mcse_and_the_evidence_if_asked():
    model, rows = Scaled(1010), grouped_rows(1010, 6000, 1.0)
    posterior = make_filter(model, evidence=True).fit(rows)
    answer = exact(model, rows)
    means = posterior.map(lambda theta: {"means": model.means(theta)})
    errors = (means.mean["means"].numpy() - answer.mean[1:]) / means.mcse["means"].numpy()
    assert 0.5 < errors.std() < 1 + Z / math.sqrt(2 * len(errors))
    assert np.abs(np.log(means.stddev["means"].numpy() / answer.sd[1:])).max() < 0.15
    assert abs(posterior.log_evidence - answer.log_evidence) < Z * 0.2


class Untraceable(KnownNoise):
    def log_prob(self, theta, batch):
        return super().log_prob(theta, batch) if theta["beta"].isfinite().any() else None


def test_strong_correlations_in_a_model_that_is_not_traced():
    random = np.random.default_rng(0)
    x = random.standard_normal((300, 120)).cumsum(1) * np.geomspace(0.01, 100, 120)
    y = x @ random.standard_normal(120) + random.standard_normal(300)
    model = Untraceable(120).double()
    posterior = make_filter(model).fit((x, y))
    assert "Hamiltonian chains" in posterior.info["method"]
    assert_matches(posterior, model.answer(x, y), 0.05)


def test_a_long_table_is_folded_in_its_effects_and_goes_on(monkeypatch, tmp_path):
    monkeypatch.setattr(course, "_UNFOLDED_ROWS", 20_000)
    monkeypatch.setattr(course, "_HEAD_ROWS", 4096)
    model, rows = Scaled(32), grouped_rows(32, 120_000, 1.0)
    first = tuple(column[:100_000] for column in rows)
    pf = make_filter(model)
    posterior = pf.fit(first)
    assert_right(posterior, model, first)
    assert posterior.exact and posterior.evaluations < 2000 * posterior.num_rows
    pf.save(tmp_path / "run.pt")
    new_rows = tuple(column[100_000:] for column in rows)
    updated = make_filter(model).load(tmp_path / "run.pt").update(new_rows)
    assert_right(updated, model, rows)
    assert updated.info["method"].startswith("Traced")
    assert_identical(updated, pf.update(new_rows))


def test_updates_of_kept_rows_and_a_discount():
    model, (group, y) = Scaled(40), grouped_rows(40, 2000, 1.0)
    pf = make_filter(model)
    pf.fit((group[:1000].repeat(2), y[:1000].repeat(2)))
    pf.update((group[1000:1995], y[1000:1995]), discount=0.5)
    assert_right(pf.update((group[1995:], y[1995:])), model, (group, y))


class Mirrored(torchsmc.Model):
    def __init__(self, size):
        super().__init__({"a": Normal(0.0, 2.0), "others": Normal(torch.zeros(size), 1.0)})

    def log_prob(self, theta, y):
        return Normal(theta["a"][:, None].square(), 1.0).log_prob(y)


@pytest.mark.filterwarnings("ignore:the log evidence may be off")
def test_a_second_mode_is_carried_or_reported(monkeypatch):
    y = torch.full((5000,), 4.0)
    posterior = make_filter(Mirrored(32)).fit(y)
    share = posterior.log_weights.exp() @ (posterior.draws["a"] > 0).double()
    assert posterior.history[0].num_rows == 1024 and posterior.num_rows == 5000
    assert abs(share - 0.5) < Z * 0.5 / math.sqrt(100)
    monkeypatch.setattr(run, "_MAX_CARRIED", 0)
    with warns(InferenceWarning, "other-mode", saying="roughly 0"):
        monkeypatch.setattr(run, "_MAX_WEIGHED", 0)
        assert math.isnan(make_filter(Mirrored(32)).fit(y).log_evidence)


class Clusters(torchsmc.Model):
    def log_prob(self, theta, x):
        return Normal(theta["centres"][:, None], 1.0).log_prob(x[:, None]).sum(-1).logsumexp(-1)


def test_the_best_of_many_peaks_is_not_taken_for_the_only_one(monkeypatch):
    line = torch.arange(-12.0, 13.0, 8.0)
    centres = torch.cartesian_prod(line, line)
    x = centres.repeat(50, 1) + torch.randn(800, 2, generator=torch.Generator().manual_seed(0))
    model = Clusters({"centres": Normal(torch.zeros(16, 2), 10.0)})
    found = make_filter(model, num_particles=200).fit(x).mean["centres"].float()
    assert torch.cdist(centres, found).amin(1).max() < Z * math.sqrt(2 / 50)
    monkeypatch.setattr(run, "_MAX_CARRIED", 0)
    monkeypatch.setattr(run, "_MAX_WEIGHED", 0)
    monkeypatch.setattr(drawing, "_MAX_PASSES", 0)
    with warns(InferenceWarning, "other-mode", saying="many modes"):
        make_filter(model).fit(x)


class Ring(torchsmc.Model):
    def log_prob(self, theta, y):
        return Normal(theta["x"].square().sum(1, keepdim=True), 0.01).log_prob(y)


@pytest.mark.parametrize("num_particles", [40, 1000])
def test_chains_that_do_not_mix_say_so(num_particles, monkeypatch):
    monkeypatch.setattr(run, "_MAX_CARRIED", 0)
    monkeypatch.setattr(drawing, "_MAX_PASSES", 0)
    monkeypatch.setattr("torchsmc.smc.chains.walking._MAX_KICKS", 2)
    model = Ring({"x": Normal(torch.zeros(32), 1.0)})
    with warns(InferenceWarning, "not-mixed"):
        make_filter(model, num_particles=num_particles).fit(torch.full((1,), 30.0))
