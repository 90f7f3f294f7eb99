"""The filter's contract: errors, warnings, reproducibility and control of a run."""

import math
import re

import pytest
import torch
from torch.distributions import Bernoulli, Distribution, Normal, Poisson

import torchsmc
from tests.support import (
    KnownNoise,
    Line,
    PlainLogistic,
    Untraced,
    assert_identical,
    assert_matches,
    batches,
    line_rows,
    logistic_rows,
    make_filter,
    raises,
    warns,
)
from torchsmc import DataError, InferenceError, InferenceWarning
from torchsmc.models import LinearRegression, LogisticRegression
from torchsmc.problems import Entry


class Location(torchsmc.Model):
    def __init__(self, spoil=lambda mu, values: values):
        super().__init__({"mu": Normal(0.0, 1.0)})
        self.spoil = spoil

    def log_prob(self, theta, y):
        mu = theta["mu"][:, None]
        return self.spoil(mu, Normal(mu, 1.0).log_prob(y))


@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize("streamed", [False, True])
def test_nonfinite_value_names_its_row(value, streamed):
    x, y = line_rows(3000)
    x[2345, 1] = value
    with raises(DataError, "bad-row", saying=rf"row 2345: {value} in column 1"):
        make_filter(Line(), 100).fit(batches((x, y), 100) if streamed else (x, y))


def test_wrong_label_in_a_users_model_names_its_row():
    x, y = logistic_rows(500)
    y[321] = 2
    with raises(DataError, "bad-row", saying=r"row 321: .*Bernoulli"):
        make_filter(PlainLogistic(3)).fit((x, y))


@pytest.mark.parametrize("data", [(torch.empty(0, 2), torch.empty(0)), [], iter(())])
def test_no_rows(data):
    with raises(DataError, "no-rows"):
        make_filter(Line()).fit(data)


def test_columns_of_different_lengths():
    with raises(DataError, "unequal-rows", saying=r"\(5, 2\), \(4,\)"):
        make_filter(Line()).fit((torch.zeros(5, 2), torch.zeros(4)))


@pytest.mark.parametrize("spoil", [lambda _, v: v.sum(1), lambda _, v: v.T, lambda _, v: v[:1]])
def test_log_prob_of_the_wrong_shape(spoil):
    with raises(ValueError, "wrong-shape", saying=r"\[particles, rows\] = \[2, 100\], got"):
        make_filter(Location(spoil), 100).fit(torch.zeros(100))


def test_nan_for_some_particles_is_counted_and_left_out():
    model = Location(lambda mu, values: values.where(mu > 0, math.nan))
    with warns(InferenceWarning, "undefined-likelihood") as found:
        posterior = make_filter(model).fit(torch.zeros(3))
    assert re.search(r"\b[45]\d\d particles", str(found[0]))
    half_normal_mean = 0.5 * math.sqrt(2 / math.pi)
    assert abs(posterior.mean["mu"] - half_normal_mean) < 4.5 * 0.3 / 20


def test_nan_for_all_particles_names_the_row_and_keeps_the_state():
    class Picky(Location):
        def log_prob(self, theta, y):
            return super().log_prob(theta, y).where(y != 7, math.nan)

    pf, y = make_filter(Picky(), 100, shuffle=False), torch.zeros(1500)
    y[1400] = 7
    with raises(InferenceError, "no-likelihood") as caught:
        pf.fit(y)
    assert "[[7.0]]" in str(caught.value) and pf.posterior.num_rows == 1024


def test_unscaled_data_warn():
    x, y = line_rows(2000)
    with warns(InferenceWarning, "prior-conflict", "intercept"):
        make_filter(LinearRegression(1), 200).fit((x[:, 1:], y + 30))


def test_collapsed_importance_sampler_warns():
    with warns(InferenceWarning, "few-independent-draws") as found:
        make_filter(KnownNoise(), ess_threshold=0).fit(line_rows(500))
    assert " 1 independent" in str(found[0])


def test_a_conflict_names_its_entry_apart_from_the_text():
    x, y = line_rows(2000)
    with warns(InferenceWarning, "prior-conflict", "beta[1]") as found:
        make_filter(KnownNoise(scale=1.0), 200).fit((x, y + 30 * x[:, 1]))
    assert found[0].problem.entries == [Entry("beta", (1,))]


def test_more_dimensions_than_particles_is_right_or_warns():
    rows, model = line_rows(200, 20), KnownNoise(20)
    answer, posterior = model.answer(*rows), make_filter(model, 16).fit(rows)
    standard = (posterior.draws["beta"].numpy() - answer.mean) / answer.sd
    # Pooled over 16 draws of 20 nearly independent coefficients, of which half are credited.
    assert abs(standard.std(0, ddof=1).mean() - 1) < 4.5 / (2 * 160) ** 0.5
    assert abs(standard.mean(0)).max() < 4.5 / 8**0.5
    assert posterior.log_evidence == pytest.approx(answer.log_evidence, abs=0.5)
    with warns(InferenceWarning, "few-particles"):
        make_filter(model, 30, surrogate=False).fit(line_rows(20, 20))


@pytest.mark.parametrize(
    "options",
    [
        {"num_particles": 0},
        {"ess_threshold": -0.1},
        {"ess_threshold": 5000},
        {"resampling": "best"},
        {"start_rows": -1},
        {"tolerance": {"gamma": 0.1}},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError) as caught:
        make_filter(Line(), **options)
    assert [caught.value.parameter] == list(options)


def test_a_cloud_too_large_for_memory_is_refused_at_once():
    with raises(MemoryError, "too-large", "num_particles"):
        make_filter(Line(), 10**13)


@pytest.mark.parametrize("prior", [Bernoulli(0.5), Poisson(1.0)])
def test_discrete_priors_are_refused(prior):
    with raises(ValueError, "discrete-prior"):
        torchsmc.Model({"k": prior})


def test_own_prior_draws_need_their_density():
    class HalfDone(Location):
        def sample_prior(self, num_particles):
            return {"mu": torch.zeros(num_particles)}

    with raises(TypeError, "missing-method", "log_prior"):
        make_filter(HalfDone())


def global_state():
    return (
        torch.get_rng_state().tolist(),
        torch.get_num_threads(),
        torch.get_default_dtype(),
        torch.is_grad_enabled(),
        torch.get_float32_matmul_precision(),
        Distribution._validate_args,
    )


@pytest.mark.parametrize("seed", [None, 3])
def test_global_state_is_untouched(seed, device):
    dataset = torch.utils.data.TensorDataset(*logistic_rows(3000))
    before = global_state()
    model = LogisticRegression(3).to(device)
    loader = torch.utils.data.DataLoader(dataset, batch_size=64, shuffle=True)
    make_filter(model, 100, seed=seed).fit(loader).sample(5)
    assert global_state() == before


def test_reduced_precision_is_off_inside_and_back_afterwards():
    seen, before = [], torch.get_float32_matmul_precision()
    pf = make_filter(
        Line(), 50, callbacks=[lambda _: seen.append(torch.get_float32_matmul_precision())]
    )
    torch.set_float32_matmul_precision("medium")
    try:
        pf.fit(line_rows(20))
        assert (seen, torch.get_float32_matmul_precision()) == (["highest"], "medium")
    finally:
        torch.set_float32_matmul_precision(before)


def test_one_seed_gives_one_result_whatever_the_surroundings(device):
    rows = line_rows(3000)

    def fit(seed=1):
        return make_filter(Line().to(device), 100, seed=seed).fit(rows)

    first = fit()
    with torch.random.fork_rng(), torch.autocast(device.type), torch.inference_mode():
        torch.manual_seed(99)
        assert_identical(first, fit())
    assert not torch.equal(first.mean["beta"], fit(2).mean["beta"])


@pytest.mark.parametrize("surrogate", [True, False])
def test_interrupted_fit_goes_on_to_the_same_result(surrogate):
    class Interrupted(Untraced):
        calls_left = math.inf

        def log_prob(self, theta, batch):
            self.calls_left -= 1
            if self.calls_left == 0:
                raise KeyboardInterrupt
            return super().log_prob(theta, batch)

    rows, model = line_rows(9000), Interrupted()
    model.calls_left = 10**6
    whole = make_filter(model, 100, surrogate=surrogate).fit(rows)
    model.calls_left = (10**6 - model.calls_left) * 4 // 5
    pf = make_filter(model, 100, surrogate=surrogate)
    with pytest.raises(KeyboardInterrupt):
        pf.fit(rows)
    assert 0 < pf.posterior.accesses < whole.accesses
    assert_identical(pf.fit(rows), whole)


@pytest.mark.parametrize("surrogate", [True, False])
def test_fit_continues_after_the_rows_absorbed(surrogate):
    (x, y), model = line_rows(6000), KnownNoise()
    pf = make_filter(model, surrogate=surrogate)
    pf.fit((x[:2500], y[:2500]))
    posterior = pf.fit((x, y))
    assert_matches(posterior, model.answer(x, y))
    assert_identical(pf.fit((x, y)), posterior)
    with raises(DataError, "other-rows"):
        pf.fit((x, y + 1))
    with raises(DataError, "other-rows"):
        pf.fit((x[:10], y[:10]))


def test_tolerance_stops_early_and_a_later_fit_goes_on():
    rows, model = line_rows(20_000), KnownNoise()
    pf = make_filter(model, tolerance=0.02)
    posterior = pf.fit(rows)
    assert posterior.exact and posterior.num_rows == 4096
    assert (posterior.stddev["beta"] < 0.02).all()
    rest = make_filter(model)
    rest.load_state_dict(pf.state_dict())
    assert_matches(rest.fit(rows), model.answer(*rows))


def test_callbacks_see_each_step_and_can_stop():
    seen = []
    callbacks = [lambda p: seen.append(p.num_rows), lambda p: p.num_rows >= 4000]
    assert make_filter(Line(), 100, callbacks=callbacks).fit(line_rows(9000)).num_rows == 4096
    assert seen == [1024, 4096]


@pytest.mark.parametrize("surrogate", [True, False])
def test_no_evaluation_goes_uncounted(surrogate, monkeypatch):
    # Checks of the model itself, on a handful of rows, are no part of the count.
    monkeypatch.setattr("torchsmc.smc.run.check_independence", lambda *_: None)
    monkeypatch.setattr("torchsmc.smc.run.is_too_coarse", lambda *_: False)
    monkeypatch.setattr("torchsmc.core.traced._gains_by_a_trace", lambda _: False)
    monkeypatch.setattr("torchsmc.smc.run.fingerprint", lambda *_: {})

    class Counting(KnownNoise):
        evaluations = 0

        def check(self, batch):
            pass

        def log_prob(self, theta, batch):
            self.evaluations += len(theta["beta"]) * len(batch[1])
            return super().log_prob(theta, batch)

    model = Counting(size=1)
    posterior = make_filter(model, 100, surrogate=surrogate).fit(line_rows(5000, 1))
    assert posterior.evaluations == model.evaluations
    profile = posterior.access_profile()
    assert sum((stop - start) * n for start, stop, n in profile) == pytest.approx(
        posterior.accesses
    )
