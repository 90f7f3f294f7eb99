"""The sample of rows that stands for the exact pass, and attempts to fool it."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.distributions import Normal, StudentT

import torchsmc
from experiments.references import Table
from tests.support import (
    Answer,
    PlainLogistic,
    assert_identical,
    assert_matches,
    batches,
    logistic_rows,
    make_filter,
)
from torchsmc.models import LogisticRegression, PoissonRegression
from torchsmc.runtime import rng
from torchsmc.smc import sample, step

ROWS = 80_000


def answer_for(x, y, family="logistic", draws=400):
    return Answer(**vars(Table(np.asarray(x), np.asarray(y), family).reference(draws)))


def error_of_sample(model, rows, **options):
    """The sampled posterior, and the sd of its log weights less those of a full pass."""
    pf = make_filter(model, 300, **options)
    sampled, full = pf.fit(rows), pf.verify(rows)
    assert full.exact and full.info["sample_rows"] == full.info["sample_error"] == 0
    if not sampled.info["sample_rows"]:
        return sampled, 0.0
    assert full.accesses >= sampled.accesses + sampled.num_rows
    assert all(torch.equal(full.draws[name], sampled.draws[name]) for name in full.draws)
    return sampled, float((sampled.log_weights - full.log_weights).std())


@given(st.integers(0, 1000), st.sampled_from([5, 50, 2000]))
def test_weights_are_unbiased_and_replicates_have_their_variance(seed, expected):
    generator = rng.make_generator(seed, "cpu")
    roughness = rng.normal((500,), generator).exp()
    terms = roughness * rng.normal((500,), generator).sin() + 1
    picks = (sample.choose(roughness, expected, generator) for _ in range(150))
    sums = torch.stack([terms[rows] @ weights for rows, weights in picks])
    sd = sums[:, 1:].square().mean().sqrt()
    assert abs(sums[:, 0].mean() - terms.sum()) <= 4.5 * sd / 150**0.5 + 1e-9
    assert sums[:, 0].std().item() == pytest.approx(sd.item(), rel=0.4, abs=1e-9)


@pytest.mark.parametrize("model", [LogisticRegression(6, intercept=False), PlainLogistic(6)])
def test_reported_error_is_the_real_one(model, device):
    rows, found = logistic_rows(ROWS, 6, intercept=-2.0), []
    for seed in range(3):
        posterior, error = error_of_sample(model.to(device), rows, seed=seed)
        assert posterior.exact and 0 < posterior.info["sample_rows"] < ROWS / 8
        assert posterior.info["sample_error"] <= 0.02 and error < 0.02
        found.append((error, posterior.info["sample_error"]))
    real, reported = np.square(found).mean(0) ** 0.5
    assert reported / 20 < real < 2 * reported


def test_error_counts_in_the_mcse():
    posterior = make_filter(LogisticRegression(3)).fit(logistic_rows(ROWS))
    state = posterior.state_dict()
    state["info"] = {**state["info"], "sample_error": 0.5}
    worse = torchsmc.Posterior.from_state_dict(state, posterior.model)
    assert (worse.mcse["beta"] > 0.5 * worse.stddev["beta"]).all()
    assert (posterior.mcse["beta"] < 0.04 * posterior.stddev["beta"]).all()


def test_full_pass_can_be_asked_for():
    rows = logistic_rows(ROWS)
    posterior = make_filter(LogisticRegression(3, intercept=False), full_pass=True).fit(rows)
    assert posterior.info["sample_rows"] == 0 and posterior.accesses > 2 * ROWS
    assert_matches(posterior, answer_for(*rows))


def test_sample_that_misses_the_probes_gives_way_to_the_full_pass(monkeypatch):
    choose = sample.choose

    def lying(*args):
        rows, weights = choose(*args)
        return rows, weights * weights.new_tensor([30, 0, 0, 0])

    monkeypatch.setattr(sample, "choose", lying)
    rows = logistic_rows(ROWS, intercept=-3.0)
    posterior = make_filter(LogisticRegression(3, intercept=False)).fit(rows)
    assert posterior.info["sample_rows"] == 0
    assert_matches(posterior, answer_for(*rows))


def trap(name):
    x, y = (column.numpy().copy() for column in logistic_rows(ROWS, 4))
    random = np.random.default_rng(1)
    if name == "outliers":  # on the right side, the wrong side, and the edge
        x[-3:, 1:], y[-3:] = [[300, 0, 0], [0, 0, 200], [400, 400, 0]], 1
    elif name == "rare level last":
        x[:, 3] = np.arange(ROWS) >= ROWS - 12
        y[-12:] = np.arange(12) < 2
    elif name == "heavy tails":
        x[:, 1] = random.standard_cauchy(ROWS)
        y = (random.logistic(size=ROWS) < 0.02 * x[:, 1]).astype(np.float32)
    elif name == "drift":
        y = (random.logistic(size=ROWS) < np.linspace(-1, 1, ROWS) * x[:, 1]).astype(np.float32)
    return x, y


@pytest.fixture(scope="module", params=["outliers", "rare level last", "heavy tails", "drift"])
def trapped(request):
    rows = trap(request.param)
    return rows, answer_for(*rows)


@pytest.mark.parametrize("model", [LogisticRegression(4, intercept=False), PlainLogistic(4)])
def test_traps_leave_the_posterior_right(trapped, model):
    rows, answer = trapped
    pf = make_filter(model, shuffle=False)
    posterior = pf.fit(rows)
    assert posterior.exact
    assert_matches(posterior, answer)
    if posterior.info["sample_rows"]:
        assert (pf.verify(rows).log_weights - posterior.log_weights).std() < 0.04


def test_two_modes_keep_their_shares():
    class Signed(torchsmc.Model):
        def log_prob(self, theta, y):
            return StudentT(5.0, theta["a"][:, None].square()).log_prob(y)

    y = 1 + np.random.default_rng(0).standard_t(5, 20_000)
    posterior = make_filter(Signed({"a": Normal(0.5, 1.0)}), 400).fit(y)
    share = posterior.log_weights.exp() @ (posterior.draws["a"] > 0).double()
    assert share == pytest.approx(1 / (1 + np.exp(-1)), abs=4.5 * 0.45 / 160**0.5)


def test_rows_that_are_flat_at_every_probe_are_not_left_to_the_sample():
    class Contaminated(torchsmc.Model):
        def log_prob(self, theta, batch):
            mean = theta["beta"][:, :1] * batch[0] + theta["beta"][:, 1:]
            return (-((batch[1] - mean) ** 2) / 2).logaddexp(floor)

    # One row of a rare level leads the cloud to 8, where its other two pass for outliers.
    floor, level = torch.tensor(-5.0), torch.zeros(100_000)
    y = torch.randn(100_000, generator=torch.Generator().manual_seed(0)).mul(4).round() / 4
    level[-3:], y[-3:] = 1, torch.tensor([8.0, 0, 0])
    posterior = make_filter(Contaminated({"beta": Normal(torch.zeros(2), 20.0)})).fit((level, y))
    assert posterior.info["sample_rows"] == 0
    axis = torch.linspace(-100, 100, 4001)
    rows = (-((y[level == 1] - axis[:, None]) ** 2) / 2).logaddexp(floor).sum(1)
    expected = float((rows - axis**2 / 800).softmax(0) @ (axis.abs() < 4).float())
    found = posterior.log_weights.exp() @ (posterior.draws["beta"][:, 0].abs() < 4).double()
    assert found == pytest.approx(expected, abs=4.5 * (expected * (1 - expected) / 400) ** 0.5)


def test_streams_and_updates_gain_the_correction():
    x, _ = logistic_rows(60_000, 6)
    y = torch.from_numpy(np.random.default_rng(0).poisson(np.exp(x[:, 1].numpy() - 3)))
    pf = make_filter(PoissonRegression(6, intercept=False), 300)
    pf.fit((x[:10_000], y[:10_000]))
    rough = pf.update(batches((x[10_000:], y[10_000:]), 5000))
    exact = pf.verify((x, y))
    assert not rough.exact and rough.info["sample_rows"] and exact.exact
    assert (rough.log_weights - exact.log_weights).std() < exact.log_weights.std() / 3


def test_resumed_run_keeps_its_sample(tmp_path):
    rows, model = logistic_rows(600_000, 2), LogisticRegression(2)

    def save_once(posterior):
        if posterior.num_rows == 2**18:
            pf.save(tmp_path / "run.pt")

    pf = make_filter(model, 100, callbacks=[save_once])
    whole = pf.fit(rows)
    resumed = make_filter(model, 100).load(tmp_path / "run.pt").fit(rows)
    assert resumed.info == whole.info and whole.info["sample_rows"]
    assert_identical(whole, resumed)


def test_a_sample_that_outgrows_its_memory_is_thinned_and_still_right(monkeypatch):
    rows, model = logistic_rows(400_000, 6, intercept=-2.0), LogisticRegression(6, intercept=False)
    whole = make_filter(model, 300).fit(rows).info["sample_rows"]
    row_bytes = 8 * (2 + sample._NUM_REPLICATES) + 6 * rows[0].element_size()
    monkeypatch.setattr(step, "MAX_KEPT_BYTES", int(2 * 0.7 * whole * row_bytes))
    posterior, error = error_of_sample(model, rows)
    assert 0 < posterior.info["sample_rows"] < 0.8 * whole
    assert error <= 3 * posterior.info["sample_error"]


def test_a_sample_stands_for_the_rows_wherever_the_scales_go():
    random = np.random.default_rng(0)
    x = random.uniform(-3, 3, 400_000)
    rows = {"x": x, "y": random.logistic(x / 2) > 0}  # straight, so its sd ranges widely
    sampled, full = (
        torchsmc.regress("y ~ s(x, k=6)", rows, seed=0, progress=False, full_pass=full).posterior
        for full in (False, True)
    )
    assert sampled.info["sample_rows"] and not full.info["sample_rows"]
    assert (sampled.log_weights - full.log_weights).std() <= 3 * sampled.info["sample_error"]
